"""Each bead's own motion about its anchor: a variance and a correlation time.

They follow from how far the bead moves within a block, and how far the blocks' means scatter. Neither depends on single
steps, so neither depends on the frame rate, on gaps or on coarse pixels.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, nan_median
from ..blocks import nan_mean
from .witnesses import Blocks

_LAG = 4  # Blocks so far apart are independent for any tether, and the drift between them is still straight.
_FEWEST_TRIPLES = 6
_MOST_OF_ONE_TRIPLE = 8.0  # Times the median. A jump or a passing bead must not count for more.
_BEST_PRECISION_NM2 = 1.0  # Nothing holds still better than this against the slide.
_CORRELATION_TIMES = np.geomspace(1e-3, 4, 60)  # In blocks.


class OwnMotion(NamedTuple):
    """Each array has an entry for each bead.

    ``variance_nm2`` is its mean squared distance from its anchor. The mean of k whole blocks errs by a mean square of
    ``noise_nm2`` / k.
    """

    variance_nm2: Array
    noise_nm2: Array

    @classmethod
    def of(cls, blocks: Blocks) -> "OwnMotion":
        within_nm2 = np.nan_to_num(_robust_mean(blocks.scatter_nm2))
        between_nm2 = _variance_of_the_means(blocks.means_nm)
        variance_nm2 = within_nm2 + between_nm2 + _BEST_PRECISION_NM2

        # For a correlation time of tau blocks, this share of the variance is that of a block's mean.
        tau = _CORRELATION_TIMES
        share_between = 2 * tau * (1 + tau * np.expm1(-1 / tau))
        correlation_time = np.interp(between_nm2 / variance_nm2, share_between, tau)
        return cls(variance_nm2, 2 * correlation_time * variance_nm2 + _BEST_PRECISION_NM2)

    def weights(self, blocks: Blocks) -> Array:
        """Return the (n_beads, n_blocks) inverse mean squared errors of the blocks' means."""
        usual_counts = nan_median(np.where(blocks.counts > 0, blocks.counts, np.nan), 1)
        filled = np.minimum(blocks.counts / np.nan_to_num(usual_counts, nan=1.0)[:, None], 1)
        return filled / self.noise_nm2[:, None]


def _variance_of_the_means(means_nm: Array) -> Array:
    """Second differences do not feel a steady drift. A brief track has too few of them, but little drift either."""
    about_their_mean = means_nm - (nan_mean(means_nm.real, 1) + 1j * nan_mean(means_nm.imag, 1))[:, None]
    plain_nm2 = np.nan_to_num(nan_mean(np.abs(about_their_mean) ** 2, 1))
    if means_nm.shape[1] <= 2 * _LAG:
        return plain_nm2
    bends_nm = means_nm[:, 2 * _LAG :] - 2 * means_nm[:, _LAG:-_LAG] + means_nm[:, : -2 * _LAG]
    has_enough = np.isfinite(bends_nm).sum(axis=1) >= _FEWEST_TRIPLES
    return np.where(has_enough, _robust_mean(np.abs(bends_nm) ** 2) / 6, plain_nm2)


def _robust_mean(squares: Array) -> Array:
    """Average each row's squares."""
    return nan_mean(np.minimum(squares, _MOST_OF_ONE_TRIPLE * nan_median(squares, 1)[:, None]), 1)

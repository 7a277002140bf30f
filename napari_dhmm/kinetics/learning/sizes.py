"""Which of a bead's levels is which of the shared states.

A bead that keeps one range may be small and unlooped, or typical and looped. Its likelihood is summed over these
*modes* of its scale. In mode k, the level at which it usually is is state k:

    sum_k P_k ((1 - e) N(size_k | centre, sd) + e)

P_k is the likelihood over that of keeping to the usual level throughout. Which state has the better step shape for that
level is thus left out of it: real beads differ in shape by more than states do.

A size is ln of the bead's ranges over the shared ones, and beads of one preparation have much the same. A share e are
outliers, of any size: another bead, another DNA, two of either. The centre, the SD and e are summed over too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from ...arrays import Array
from ..evidence import DECISIVE, STRONG

USUAL_SD = 0.03  # By which real beads on one construct differ. It is taken to hold within a factor of about two.
_OUTLIER_SHARES = np.array([0.02, 0.1, 0.3, 0.5])  # Each is as much less probable as it is larger.
_RARER_IF_SWITCHING = 0.95  # Most outliers are junk, so it is the beads that switch that tell the typical size.


@dataclass(frozen=True)
class Placement:
    """``modes`` (n_beads, K) is the probability of each mode, and ``sd`` is that of the typical sizes.

    ``ln_odds_by_size`` (n_beads, K) is how a bead's size alone, in each mode that was tried, speaks for an outlier.
    """

    modes: Array
    p_outlier: Array
    sd: float
    ln_odds_by_size: Array


def place(sizes: Array, evidence: Array, control_sizes: Array) -> Placement:
    """Per bead and mode: its size, and ln P over that of never switching (-inf if not tried). NaN is no control."""
    # Real steps are not quite the model's, so a gain counts less and less: as if its unit were itself uncertain.
    ln_p = np.minimum(evidence, 0) + STRONG * np.log1p(np.maximum(evidence, 0) / (2 * DECISIVE))
    # Many a real bead never loops, whatever the others do.
    ln_p[:, 0] = np.where(np.isfinite(ln_p[:, 0]), np.maximum(ln_p[:, 0], np.log(0.5)), -np.inf)
    ln_p -= np.nan_to_num((sizes - control_sizes[:, None]) / (USUAL_SD / 2)) ** 2 / 2
    likelihoods = softmax(ln_p, axis=1)

    # Axes: share of outliers, centre, SD, bead, mode.
    centres = np.arange(sizes.min() - USUAL_SD, sizes.max() + USUAL_SD, USUAL_SD / 2)[:, None, None, None]
    doublings, shares = np.arange(-1, 3, 0.5), _OUTLIER_SHARES[:, None, None, None]
    sds = USUAL_SD * 2 ** doublings[:, None, None]
    normal = np.exp(-(((sizes - centres) / sds) ** 2) / 2) / (np.sqrt(2 * np.pi) * sds)
    outlying = shares * (1 - _RARER_IF_SWITCHING * expit(evidence.max(axis=1) - DECISIVE))
    of_bead = (1 - shares) * np.sum(likelihoods * normal, axis=-1) + outlying
    posterior = softmax(np.log(of_bead).sum(axis=-1) - doublings**2 - np.log(shares[..., 0]))
    weights = posterior[..., None] / of_bead  # Of what the other beads say.
    by_size = np.einsum("csb,csbk->bk", np.sum(weights * (1 - shares), axis=0), normal)
    p_typical, p_outlier = by_size * likelihoods, np.sum(weights * outlying, axis=(0, 1, 2))
    return Placement(
        modes=p_typical + p_outlier[:, None] * likelihoods,
        p_outlier=p_outlier,
        sd=float(posterior.sum(axis=(0, 1)) @ sds.ravel()),
        ln_odds_by_size=np.where(np.isfinite(evidence), np.log(p_outlier[:, None] / (by_size + 1e-300)), np.inf),
    )


def ln_junk_odds(rms_nm: Array, levels_nm: Array) -> Array:
    """For beads of these (n,) sizes with given models: by how far each lies from the nearest of its (n, K) levels."""
    sizes = np.log(rms_nm[:, None] / levels_nm)
    nearest = np.take_along_axis(sizes, np.abs(sizes).argmin(axis=1, keepdims=True), axis=1)
    return np.minimum(
        place(nearest, np.zeros_like(nearest), np.full(len(nearest), np.nan)).ln_odds_by_size[:, 0], DECISIVE
    )

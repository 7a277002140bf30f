"""Where the beads agree that the stage is, block by block.

A block's mean is the stage plus the bead's anchor plus noise. Least squares give the stage and the anchors together, so
the result does not jump when a bead arrives or leaves. Each bead counts by its precision, which makes a stuck bead a
fiducial.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...arrays import Array, nan_median
from .witnesses import Blocks

_WINDOW = 20  # Blocks, over which beads are compared.
_OUTVOTED = 5.0  # Standard errors, in one window.
_NOT_ON_THE_STAGE = 2.0  # Standard errors, in half of all windows.
_MOST_ROUNDS = 10


class Consensus(NamedTuple):
    """The stage's position in each block, and the inverse of its mean squared error."""

    z_nm: Array
    weights: Array

    @classmethod
    def of(cls, means_nm: Array, weights: Array) -> "Consensus":
        """Both are (n_beads, n_blocks). A bead is left out wherever two or more others outvote it."""
        means_nm, weights = np.nan_to_num(means_nm), weights.copy()
        anchors_nm = _anchors_nm(means_nm, weights)
        blocks = np.arange(weights.shape[1])
        for _ in range(_MOST_ROUNDS):
            stage_nm = _weighted_mean(means_nm - anchors_nm[:, None], weights, axis=0)
            surprise = _surprise(means_nm - anchors_nm[:, None] - stage_nm, weights)
            surprise *= np.count_nonzero(weights, axis=0) > 2
            worst = np.argmax(surprise, axis=0)
            # The worst times go first, because they also bias the anchors that judge the rest.
            is_outvoted = surprise[worst, blocks] > max(_OUTVOTED, surprise.max() / 3)
            if not is_outvoted.any():
                break
            weights[worst[is_outvoted], blocks[is_outvoted]] = 0
            anchors_nm = _anchors_nm(means_nm, weights)
        return cls(_weighted_mean(means_nm - anchors_nm[:, None], weights, axis=0), weights.sum(axis=0))


def follow_the_tethers(blocks: Blocks, weights: Array) -> Array:
    """Mark the beads that are on the stage. Dirt on the camera stays behind, and a loosely stuck bead creeps."""
    follows = np.ones(len(weights), bool)
    if blocks.is_stuck.all() or not blocks.is_stuck.any():
        return follows
    tethers = Consensus.of(blocks.means_nm[~blocks.is_stuck], weights[~blocks.is_stuck])
    for bead in np.flatnonzero(blocks.is_stuck):
        apart_nm = np.nan_to_num(blocks.means_nm[bead] - tethers.z_nm)
        precision = weights[bead] * tethers.weights / (weights[bead] + tethers.weights + 1e-300)
        apart_nm -= _weighted_mean(apart_nm, precision, axis=0)
        surprise = _in_standard_errors(apart_nm, precision)
        follows[bead] = not nan_median(np.where(precision > 0, surprise, np.nan), 0) > _NOT_ON_THE_STAGE
    return follows


def _weighted_mean(values: Array, weights: Array, axis: int) -> Array:
    return np.sum(values * weights, axis=axis) / (np.sum(weights, axis=axis) + 1e-300)


def _anchors_nm(means_nm: Array, weights: Array) -> Array:
    """Beads and blocks play the same part in the least squares, so solve for whichever are fewer."""
    centres_nm = _weighted_mean(means_nm, weights, axis=1)
    centred_nm = means_nm - centres_nm[:, None]
    if len(weights) <= weights.shape[1]:
        return centres_nm + _terms_of_the_rows(centred_nm, weights)
    stage_nm = _terms_of_the_rows(centred_nm.T, weights.T)
    return _weighted_mean(means_nm - stage_nm, weights, axis=1)


def _terms_of_the_rows(values: Array, weights: Array) -> Array:
    """Fit the values as a term for each row plus a term for each column."""
    shares = weights / (weights.sum(axis=0) + 1e-300)
    apart = values - np.sum(shares * values, axis=0)
    coupling = np.diag(weights.sum(axis=1) * (1 + 1e-9) + 1e-300) - weights @ shares.T
    pulls = np.sum(weights * apart, axis=1)
    x, y = np.linalg.solve(coupling, np.column_stack([pulls.real, pulls.imag])).T
    return x + 1j * y


def _surprise(residuals_nm: Array, weights: Array) -> Array:
    """Say how many standard errors each bead lies from the others."""
    total = weights.sum(axis=0)
    others_share = (total - weights) / (total + 1e-300)
    from_the_others_nm = residuals_nm / np.maximum(others_share, 1e-9)
    return _in_standard_errors(from_the_others_nm, weights * others_share) * (weights > 0)


def _in_standard_errors(z_nm: Array, weights: Array) -> Array:
    """Give the mean over the window around each block, in units of its RMS error."""
    total, weighted = (
        _WINDOW * uniform_filter1d(values, _WINDOW, mode="constant") for values in (weights, weights * z_nm)
    )
    return np.abs(weighted) / np.sqrt(np.maximum(total, 1e-12))

"""Which beads of two recordings of one slide are the same, where their ids do not say."""

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, length

_BEADS_THAT_PROPOSE = 8
_FEWEST_FOR_A_SHIFT = 3  # Fewer beads line up by chance under some shift.
_SAME_PLACE = 0.2  # Of the reach. Once a shift of the stage is taken out, anchors agree at least this well.


def same_beads(first: Array, second: Array, reach: float) -> dict[int, int]:
    """Pair anchors one to one, allowing for a shift of the stage or of the image's edge between the recordings.

    Parameters
    ----------
    first, second : (n_beads, 2)
        The anchors in each recording.
    reach
        How far apart the two anchors of one bead can lie, in the same unit.

    Returns
    -------
    By a bead's row in ``first``, its row in ``second``. A bead without a partner is left out.
    """
    if not len(first) or not len(second):
        return {}
    shifted = first + _common_shift(first, second, _SAME_PLACE * reach)
    distances, nearest = KDTree(second).query(shifted)
    nearest_in_turn = KDTree(shifted).query(second)[1]
    is_paired = (nearest_in_turn[nearest] == np.arange(len(first))) & (distances < reach)
    return {int(row): int(nearest[row]) for row in np.flatnonzero(is_paired)}


def _common_shift(first: Array, second: Array, tolerance: float) -> Array:
    """Find the least shift that puts the most beads on each other. It is zero unless that is most of them."""
    proposing = first[np.argsort(length(first - first.mean(axis=0)))[:_BEADS_THAT_PROPOSE]]
    shifts = np.concatenate([np.zeros((1, 2)), (second[:, None] - proposing).reshape(-1, 2)])
    shifts = shifts[np.argsort(length(shifts), kind="stable")]
    voters, tree = first[:: len(first) // 50 + 1], KDTree(second)
    distances = tree.query(voters + shifts[:, None], distance_upper_bound=tolerance)[0]
    votes = np.isfinite(distances).sum(axis=1)
    needed = max(_FEWEST_FOR_A_SHIFT, len(voters) * min(len(second) / len(first), 1) / 2)
    if votes[0] >= needed or votes.max() < needed:
        return np.zeros(2)
    return shifts[np.argmax(votes)]

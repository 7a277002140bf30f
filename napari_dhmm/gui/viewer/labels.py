"""Places for the beads' ids where they cover no mark and no other id. All lengths are in pixels of the screen."""

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array, length

# As (right, down), in order of preference.
_SIDES = np.array([(1, -1), (-1, -1), (1, 1), (-1, 1), (1, 0), (-1, 0), (0, -1), (0, 1)])
_NEIGHBOURS = 10
_CHARACTER_PX, _LINE_PX = 10, 14
_BETWEEN_PX = np.array([10, 2])  # Or 14 and 15 would read as 1415.


def text_sizes(texts: list[str]) -> Array:
    """(n, 2) width and height."""
    return np.array([(_CHARACTER_PX * len(text), _LINE_PX) for text in texts]).reshape(-1, 2)


def place_labels(centres: Array, radii: Array, sizes: Array, frame: Array, first: int | None) -> Array:
    """(n, 2) centres of the labels of these circles, NaN where there is no room.

    Places within ``frame``, the image's width and height, are preferred. The label ``first`` chooses first.
    """
    half, n = sizes[:, None] / 2, len(centres)
    outwards = _SIDES / length(_SIDES.astype(float))[:, None]
    places = centres[:, None] + outwards * (radii[:, None, None] + 1) + _SIDES * half  # [bead, side, axis]
    near = KDTree(centres).query(places, list(range(1, min(_NEIGHBOURS, n) + 1)))[1]
    gaps = np.maximum(np.abs(centres[near] - places[:, :, None]) - half[:, :, None], 0)
    free = (length(gaps) >= radii[near]).all(axis=2)
    outside = ((places < half) | (places > frame - half)).any(axis=2)
    chosen = np.full((n, 2), np.nan)
    for at in sorted(np.flatnonzero(free.any(axis=1)), key=lambda at: at != first):
        sides = np.flatnonzero(free[at])
        for side in sides[np.argsort(outside[at, sides], kind="stable")]:
            if not (np.abs(chosen - places[at, side]) < half[at] + half[:, 0] + _BETWEEN_PX).all(axis=1).any():
                chosen[at] = places[at, side]
                break
    return chosen

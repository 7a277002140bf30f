"""What is known about each bead that is being followed, as the rows of one array, and who neighbours whom."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...arrays import Array, kernel, length
from .refine import AMPLITUDE, FIT_SIZE, MAX_SHAPES, N_PROBES, QUALITY, X, Y

# A bead's state is its last fit, followed by these. Distances are in pixels.
(
    KIND,  # Which bead image it has.
    HOME_X,  # Its recent mean position.
    HOME_Y,
    FIRST_HOME_X,  # Its home once it was established; NaN until then.
    FIRST_HOME_Y,
    SPREAD,  # Mean squared distance from home.
    STEP,  # Mean squared step.
    ROOM,  # How far from home no other bead is to be expected.
    USUAL_QUALITY,
    TIMES_FOUND,
    TIMES_MISSED,  # In a row.
    ON_TRIAL,  # For so many more fields. What is found after a long absence may be a passer-by.
    DOUBT,  # The variance that the last position has because it may be another bead's.
    ROUGHNESS,  # The variance that its last two probes show.
    USUAL_DISTURBANCE,  # That of all its probes, while nothing passes by.
    USUAL_AMPLITUDE,  # The first of the usual amounts of its shapes.
) = range(FIT_SIZE, FIT_SIZE + 16)
USUAL_SIZE = USUAL_AMPLITUDE + 1
AMOUNT_VARIANCES = USUAL_AMPLITUDE + MAX_SHAPES
PROBE_MEANS = AMOUNT_VARIANCES + MAX_SHAPES
STATE_SIZE = PROBE_MEANS + N_PROBES
HOME, FIRST_HOME, POSITION = [HOME_X, HOME_Y], [FIRST_HOME_X, FIRST_HOME_Y], [X, Y]
OUTPUT_SIZE = QUALITY + 1  # The part of a fit that a track keeps.


def new_states(xy: Array, kind: Array | int) -> Array:
    states = np.zeros((len(xy), STATE_SIZE))
    states[:, POSITION], states[:, KIND], states[:, FIRST_HOME] = xy, kind, np.nan
    return at_home(states)


def at_home(states: Array) -> Array:
    """Takes each bead's present fit as its usual one."""
    states[:, [*HOME, USUAL_AMPLITUDE, USUAL_QUALITY]] = states[:, [*POSITION, AMPLITUDE, QUALITY]]
    states[:, AMOUNT_VARIANCES:PROBE_MEANS] = (0.3 * states[:, [AMPLITUDE]]) ** 2
    return states


@kernel
def likely_spread(spread: Any, times_found: Any, reach_px: float) -> Any:
    """A new bead's range is taken to be wide. Of two tracks, that with the smaller one has the better claim."""
    return spread + 4 * reach_px**2 / (times_found + 1)


def kinds_of(states: Array) -> Array:
    return states[:, KIND].astype(np.int64)


def neighbour_lists(xy: Array, radii: Array) -> tuple[Array, Array]:
    """Of circles that overlap. Bead b's are ``neighbours[starts[b] : starts[b + 1]]``; returns (starts, neighbours)."""
    pairs = KDTree(xy).query_pairs(2 * radii.max(initial=0), output_type="ndarray")
    pairs = pairs[length(xy[pairs[:, 0]] - xy[pairs[:, 1]]) <= radii[pairs].sum(axis=1)]
    pairs = np.vstack([pairs, pairs[:, ::-1]]).astype(np.int64)
    pairs = pairs[np.lexsort(pairs.T[::-1])]
    return np.searchsorted(pairs[:, 0], np.arange(len(xy) + 1)).astype(np.int64), pairs[:, 1].copy()


def clusters_of(neighbours: tuple[Array, Array], order: Array) -> tuple[Array, Array]:
    """Neighbours affect each other's fits, so they are followed together, in this ``order``.

    In the form of ``neighbour_lists``.
    """
    starts, others = neighbours
    labels = np.arange(n := len(starts) - 1)
    if len(others):
        labels = connected_components(csr_array((np.ones(len(others)), others, starts), shape=(n, n)))[1]
    return np.r_[0, np.cumsum(np.bincount(labels))].astype(np.int64), np.lexsort((order, labels)).astype(np.int64)

"""What is known about each bead that is being followed, and who neighbours whom."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array, length
from .refine import AMPLITUDE, FIT
from .tables import MAX_SHAPES, MAX_TERMS, N_PROBES, Kinds

State = Any  # One record of STATE. Distances are in pixels.
STATE = np.dtype(
    [
        ("fit", FIT),  # The last one.
        ("kind", int),  # Which bead image it has.
        ("home", float, 2),  # Its recent mean position.
        ("first_home", float, 2),  # Its home once it was established; NaN until then.
        ("spread", float),  # Mean squared distance from home.
        ("step", float),  # Mean squared step.
        ("room", float),  # How far from home no other bead is to be expected.
        ("times_found", int),
        ("times_missed", int),  # In a row.
        ("on_trial", int),  # For so many more fields. What is found after a long absence may be a passer-by.
        ("usual_quality", float),
        ("usual_amounts", float, MAX_SHAPES),
        ("amount_variances", float, MAX_SHAPES),
        ("probe_means", float, N_PROBES),
        ("roughness", float),  # The variance that its last two probes show.
        ("usual_disturbance", float),  # That of all its probes, while nothing passes by.
        ("neighbours", int, 2),  # Where they start and stop in the list of all beads' neighbours.
        # These hold for one field.
        ("xy_before", float, 2),
        ("missed_before", int),
        ("crowded", int),
        ("doubt", float),  # The variance that its position has because it may be another bead's.
    ]
)
OUTPUT_SIZE = 4  # A track keeps the first numbers of each fit: x, y, error and quality.


class Search(NamedTuple):
    """The searches from home cover at least ``reach_px``, and none is wider than ``farthest_px``.

    A ``lenient`` one keeps poor fits, as those are through dirt that has not been learned yet.
    """

    noise: float
    reach_px: float
    farthest_px: float
    lenient: bool = False


class Work(NamedTuple):
    """All that one thread needs to follow beads. The last four are its scratch."""

    kinds: Kinds
    limits: Search
    states: Array
    neighbours: Array
    pixels: Array
    terms: Array
    numbers: Array
    fits: Array

    @classmethod
    def on(cls, kinds: Kinds, limits: Search, states: Array, neighbours: Array) -> "Work":
        of_a_pair, n_terms = 4 * int(kinds.layouts["half_columns"].max()) + 10, 2 * MAX_TERMS
        pixels = np.empty((3, (of_a_pair + 2 * int(limits.farthest_px)) ** 2), np.float32)
        terms, numbers = np.empty((n_terms, of_a_pair**2), np.float32), np.empty((n_terms, n_terms))
        return cls(kinds, limits, states, neighbours, pixels, terms, numbers, np.zeros(1, FIT))


def new_states(xy: Array, kind: int) -> Array:
    states = np.zeros(len(xy), STATE)
    states["fit"]["xy"], states["kind"], states["first_home"] = xy, kind, np.nan
    return states


def at_home(states: Array) -> Array:
    """Takes each bead's present fit as its usual one."""
    states["home"], states["usual_quality"] = positions(states), states["fit"]["quality"]
    states["usual_amounts"][:, AMPLITUDE] = amplitudes(states)
    states["amount_variances"] = (0.3 * amplitudes(states)[:, None]) ** 2
    return states


def positions(states: Array) -> Array:
    return states["fit"]["xy"]


def amplitudes(states: Array) -> Array:
    return states["fit"]["amounts"][:, AMPLITUDE]


def likely_spread(spread: Any, times_found: Any, reach_px: float) -> Any:
    """A new bead's range is taken to be wide. Of two tracks, that with the smaller one has the better claim."""
    return spread + 4 * reach_px**2 / (times_found + 1)


def link_neighbours(states: Array, xy: Array, radii: Array) -> Array:
    """Those whose circles overlap. Returns the list of all beads' neighbours, and tells each state its part of that."""
    pairs = KDTree(xy).query_pairs(2 * radii.max(initial=0), output_type="ndarray")
    pairs = pairs[length(xy[pairs[:, 0]] - xy[pairs[:, 1]]) <= radii[pairs].sum(axis=1)]
    pairs = np.concatenate([pairs, pairs[:, ::-1]])
    pairs = pairs[np.lexsort(pairs.T[::-1])]
    states["neighbours"] = np.searchsorted(pairs[:, 0], np.arange(len(xy))[:, None] + [0, 1])
    return pairs[:, 1].astype(np.int64)

"""Bead images as the kernels read them: tabulated at each sub-pixel phase, and laid end to end.

The model of a patch is a sloping background, the mean bead with its changes of size and focus (its *shapes*), and its
two slopes. For each phase there are, in this order, flat patterns of:

- the model's terms, made orthonormal;
- *probes*, as fine as the slopes but made by no round bead. What they pick up from the residual is what disturbs the
  position. The first two are a stretch;
- *stamps*: the shapes and the two slopes as they are.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...compiling import inner
from ..imaging.windows import Window

BACKGROUND_TERMS, N_PROBES = 3, 4
MAX_SHAPES = 4  # The mean bead, a change of its size, and two modes of focus.
MAX_TERMS = BACKGROUND_TERMS + MAX_SHAPES + 2

Layout = Any  # One record of LAYOUT.
LAYOUT = np.dtype(
    [
        *((name, int) for name in ("half_rows", "half_columns", "row_step", "phases", "n_terms")),
        ("size", int),  # Of a pattern. Its corners are zero, which leaves
        ("n_pixels", int),
        ("detail_px", int),  # A step short enough not to miss the match.
        ("diameter_px", float),
        ("first_pattern", int),
        ("first_phase", int),
    ]
)


class Tables(NamedTuple):
    """Of one bead image. ``inverse`` turns projections on the orthonormal terms into amounts of the true ones.

    Both arrays are indexed by the row phase and the column phase first.
    """

    layout: Layout
    patterns: Array
    inverse: Array

    @property
    def centred(self) -> Array:
        """The patterns of a bead in the middle of its patch."""
        return self.patterns[len(self.patterns) // 2, self.patterns.shape[1] // 2]


class Kinds(NamedTuple):
    """The tables of all bead images."""

    layouts: Array
    patterns: Array
    inverses: Array

    @classmethod
    def of(cls, all_tables: Sequence[Tables]) -> "Kinds":
        """An image that comes several times is held once."""
        distinct = {id(tables): tables for tables in all_tables}
        layouts = np.array([tables.layout for tables in distinct.values()], LAYOUT)
        patterns = [tables.patterns.ravel() for tables in distinct.values()]
        inverses = [tables.inverse.reshape(-1, MAX_TERMS, MAX_TERMS) for tables in distinct.values()]
        layouts["first_pattern"][1:] = np.cumsum([len(own) for own in patterns[:-1]])
        layouts["first_phase"][1:] = np.cumsum([len(own) for own in inverses[:-1]])
        chosen = [list(distinct).index(id(tables)) for tables in all_tables]
        return cls(layouts[chosen], np.concatenate(patterns), np.concatenate(inverses))


class Patch(NamedTuple):
    """Where a bead's patch begins in a window, and the tabulated position that is nearest to the bead's.

    For that position: where its terms, probes and stamps begin among the patterns, and which inverse is its own.
    """

    top: int
    left: int
    x: float
    y: float
    terms: int
    probes: int
    stamps: int
    phase: int


@inner
def patch_at(layout: Layout, window: Window, x: float, y: float) -> Patch:
    phases, per_row = layout.phases, layout.phases * layout.row_step
    across, down = math.floor(x * phases + 0.5), math.floor(y * phases + 0.5)
    column, row = across + phases // 2, down - window.first_row * phases + per_row // 2
    phase = row % per_row * phases + column % phases
    terms = layout.first_pattern + phase * (2 * layout.n_terms + N_PROBES - BACKGROUND_TERMS) * layout.size
    probes = terms + layout.n_terms * layout.size
    top, left = row // per_row - layout.half_rows - window.top, column // phases - layout.half_columns - window.left
    stamps = probes + N_PROBES * layout.size
    return Patch(top, left, across / phases, down / phases, terms, probes, stamps, layout.first_phase + phase)

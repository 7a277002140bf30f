"""Spells in which a bead moves more widely than at some level."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array, true_spans
from ..evidence import DECISIVE
from ..inference.recursions import viterbi
from ..learning.sizes import USUAL_SD
from .decoded import NOT_QUITE_MARKOV, Decoded

WIDER = 0.2  # In ln RMS: by how much the slightest disturbance that matters is wider, and by how much they differ.


class Spell(NamedTuple):
    """``ln_width`` is ln of its RMS over the bead's size, and ``variance`` the error of that."""

    bead: str
    start_s: float
    duration_s: float
    ln_width: float
    variance: float


def spells(name: str, bead: Decoded, points: Array) -> Iterator[Spell]:
    """One for each run of these (n,) points."""
    for start, stop in true_spans(points):
        if n := np.count_nonzero(bead.known[start:stop]):
            ln_width = np.log(np.sum(np.abs(bead.points[start:stop]) ** 2) / n / bead.levels_nm[-1] ** 2) / 2
            variance = USUAL_SD**2 + bead.points_per_independent_square / (4 * n)
            yield Spell(name, bead.time_s(start), (stop - start) * bead.dt_s, ln_width, variance)


def wider_than_state_0(bead: Decoded) -> Array:
    """The (n,) points of spells that were too few or too unlike to be learned as a state.

    It is the Viterbi path between state 0 and a wider one, in which rho^2 is taken as normal. Each spell must be
    decisive at both of its ends.
    """
    if not bead.known.any():
        return bead.known
    squares, largest = bead.squares_nm2, 2.5**2  # Points farther out are outliers.
    relative = np.minimum(squares / np.square(bead.levels_nm)[bead.states], largest)[bead.known]
    variance = NOT_QUITE_MARKOV * relative.var() * bead.points_per_independent_square + 1e-9
    excess = np.minimum(squares / (bead.levels_nm[0] ** 2 * max(relative.mean(), 1)), largest) - 1
    step, change = np.expm1(2 * WIDER), np.exp(-DECISIVE)
    densities = np.ones((len(squares), 2))
    densities[:, 1] = np.exp(np.clip(step * (excess - step / 2) / variance, -DECISIVE, DECISIVE) * bead.known)
    is_first = (np.arange(len(squares)) == 0).astype(np.int8)
    return viterbi(densities, is_first, np.array([[[1, change], [change, 1]], [[1, change]] * 2])) == 1

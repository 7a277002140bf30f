"""Whether the two fields of a frame can be read as one series, at half the time step."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from .bead import Bead
from .learning.em import Refined

# In ln of the ratio of two mean squared steps. Fields that were swapped, or mixed by compression, differ by far more.
_EQUAL_STEPS = 0.08
_STANDARD_ERRORS = 4.0
_ITERATIONS = 6


def woven_if_in_order(beads: Sequence[Bead]) -> tuple[Bead, ...]:
    """All beads as one series each, or else as they are. A given model holds for whole frames only."""
    with_controls = [*beads, *(bead.control for bead in beads if bead.control)]
    if any(len(bead.fields) != 2 or bead.model or not evenly_spaced(bead.fields) for bead in with_controls):
        return tuple(beads)
    return tuple(bead.as_one_series() for bead in beads)


def evenly_spaced(fields: Array) -> bool:
    """In a consistent order, a bead moves as far from the first field to the second as from there to the next first."""
    first, second = fields
    within, between = (np.sum((b - a) ** 2, axis=1) for a, b in ((first[:-1], second[:-1]), (second[:-1], first[1:])))
    both = np.isfinite(within + between)
    if not (within[both].sum() > 0 and between[both].sum() > 0):
        return False
    ln_ratio = math.log(within[both].sum() / between[both].sum())
    return abs(ln_ratio) < _EQUAL_STEPS + _STANDARD_ERRORS * math.sqrt(2 / both.sum())


def field_by_field(learned: Refined) -> Refined:
    """The same states and readings of woven beads, with the step models of a whole frame."""
    candidate = learned.candidate
    memories = np.array([state.equilibrium.lag_one_correlation for state in candidate.model.states])
    return replace(
        candidate,
        beads=tuple(bead.as_two_fields() for bead in candidate.beads),
        shapes=candidate.shapes.at_twice_the_step(memories),
        jumps=2 * candidate.jumps,
    ).refined(_ITERATIONS)

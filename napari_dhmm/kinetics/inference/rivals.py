"""Which other graphs the intervals must hold, beside the best (Method, equation 9)."""

from collections.abc import Sequence

import numpy as np

from ..model import priors
from . import starts
from .contenders import Contender, Family, best_in, best_of, is_as_without_protein
from .em import Expectation
from .schemes import with_best_schemes


def within_doubt(families: Sequence[Family], n_levels: int | None) -> list[Family]:
    """List the families that are not decisively worse than the best, and those that no score can rule out.

    The first is the one to be shown. That has the fewest levels, since no bead is to be called looped while in doubt.
    """
    best = best_of(families, n_levels)
    if n_levels:
        families = [family for family in families if family[0].n_levels == best.n_levels]
    as_loops = _with_steps_as_loops(best)
    beyond_any_score = [as_loops, _without_the_rare_widest_levels(best, families)]
    families = [*families, as_loops] if as_loops else families
    best_score = best_of(families, n_levels).score

    def is_held(family: Family) -> bool:
        its_best = best_in(family)
        return its_best.score > best_score - its_best.doubt or any(family is other for other in beyond_any_score)

    def order(family: Family) -> tuple[bool, int, float]:
        its_best = best_in(family)
        return not (n_levels or its_best.goes_to_and_fro), its_best.n_levels, -its_best.score

    return sorted(filter(is_held, families), key=order)


def _with_steps_as_loops(best: Contender) -> Family:
    """Read each step to one of the levels as a dwell in that level. The family is empty if there is no such step.

    Two kinds of dwell cannot make the longest tails that real dwells have, so no score rules this reading out.
    """
    if best.steps is None or best.n_levels == 1:
        return []
    candidate = best.steps.candidate
    levels = candidate.emissions.sizes - candidate.emissions.sizes[0]
    changed = {}
    for bead, makeup, own in starts.best_readings(best.steps):
        for stray in () if makeup.junk else makeup.strays:
            is_at_a_level = np.abs(own[makeup.names_of(stray)[0]] - levels).min() < priors.SAME_SIZE
            if stray in (priors.BEFORE_A_STEP, priors.AFTER_A_STEP) and is_at_a_level:
                makeup, own = makeup.without_stray(stray, own)
                changed[bead] = bead, makeup, own
    if len(changed) <= priors.TOO_FEW_STEPS_TO_MATTER * len(candidate.dataset):
        return []
    others = [reading for reading in candidate.each_reading() if reading[0] not in changed]
    return with_best_schemes(Expectation.of(candidate.with_readings([*others, *changed.values()])), converged=True)


def _without_the_rare_widest_levels(best: Contender, families: Sequence[Family]) -> Family:
    """Choose the family that has loops too, but takes the best one's widest common level for the unlooped one.

    A slight disturbance of many beads gains without limit as a rare widest level, so no score rules this reading out.
    """
    if best.steps is None:
        return []
    rare = priors.RARE_BESIDE_A_CONTROL if is_as_without_protein(best.steps) else priors.RARELY_UNLOOPED
    is_common = np.cumsum(best.steps.candidate.kinetics.flows().occupancy) > rare
    sizes = best.steps.candidate.emissions.sizes

    def lacks_them(other: Contender) -> bool:
        if other.steps is None or not 1 < other.n_levels < best.n_levels:
            return False
        return bool(is_common[np.argmin(np.abs(sizes - other.steps.candidate.emissions.sizes[0]))])

    found = [] if is_common.all() else [family for family in families if lacks_them(family[0])]
    return max(found, key=lambda family: best_in(family).score, default=[])

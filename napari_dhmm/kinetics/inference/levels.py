"""The search over the number of levels (Method, equation 9)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...progress import Progress
from ..dataset import Dataset
from ..model import priors
from ..model.step_models import MAX_STATES
from . import starts
from .climbing import Climber
from .em import Candidate, Expectation
from .schemes import Contender, shortest_dwell_s, with_best_schemes
from .windows import Windows

_TRIAL_ITERATIONS = 4
_MOST_GUESSES_COMPLETED = 2


@dataclass(frozen=True)
class Search:
    """``contenders`` holds every maximum that makes sense.

    A level that was refused only because its dwells are too brief to follow is ``too_fast``.
    """

    contenders: list[Contender]
    too_fast: bool


def search_levels(dataset: Dataset, n_levels: int | None, reference_nm: float, progress: Progress) -> Search:
    """Add one level at a time, until a further one is decisively worse or there are the ``n_levels`` asked for."""
    windows = [Windows.of(bead) for bead in dataset.beads]
    climber = Climber(windows, progress)
    plain = climber.iterate(starts.one_level(dataset, windows, reference_nm))[0]
    simpler = _Level(plain, *climber.with_strays(plain))
    contenders = with_best_schemes(simpler.complete, simpler.converged, climber)
    for _ in range(1, n_levels or MAX_STATES):
        tried = _with_one_more(simpler, climber, is_wanted=n_levels is not None)
        sensible = [level for level in tried if _makes_sense(level.complete)]
        usable = sensible or (tried if n_levels else [])
        if not usable:
            return Search(contenders, too_fast=any(_is_too_fast(level, simpler) for level in tried))
        larger = max(usable, key=lambda level: _penalised(level.complete))
        if n_levels:
            contenders = with_best_schemes(larger.complete, larger.converged, climber)
        elif _is_in_reach(larger.complete, simpler.complete):
            contenders += with_best_schemes(larger.complete, larger.converged, climber)
        best = max(contenders, key=lambda contender: (contender.every_level_is_left, contender.score))
        if best.kinetics.scheme.n_levels < larger.complete.candidate.emissions.n_levels:
            break
        simpler = larger
    return Search(contenders, too_fast=False)


@dataclass(frozen=True)
class _Level:
    """The maximum for one number of levels: ``plain`` before any bead had strays, and ``complete`` with them."""

    plain: Expectation
    complete: Expectation
    converged: bool


def _with_one_more(simpler: _Level, climber: Climber, is_wanted: bool) -> list[_Level]:
    """Try every guess briefly, and take the best to their maxima."""
    guesses = starts.with_one_more_level(simpler.complete, climber.windows)
    trials = [climber.iterate(guess, _TRIAL_ITERATIONS)[0] for guess in guesses]
    found: list[_Level] = []
    for trial in sorted(trials, key=lambda trial: -trial.objective)[:_MOST_GUESSES_COMPLETED]:
        plain = climber.iterate(_with_fresh_readings(trial, climber.windows))[0]
        if any(_same_levels(plain, level.plain) for level in found):
            continue
        # Strays take from a further level what they can explain, so one that gains too little now never will.
        if not (is_wanted or _is_in_reach(plain, simpler.plain)):
            found.append(_Level(plain, plain, True))
            continue
        found.append(_Level(plain, *climber.with_strays(plain)))
        is_decisive = _penalised(found[-1].complete) > _penalised(simpler.complete) + priors.LEVEL_PENALTY
        if is_decisive and _makes_sense(found[-1].complete):
            break
    return found


def _with_fresh_readings(seen: Expectation, windows: Sequence[Windows]) -> Candidate:
    """Readings that were dropped while the levels were far from their places may now be the best."""
    own = [values for _, _, values in starts.best_readings(seen)]
    fresh = starts.plain_readings(seen.candidate, windows, own)
    return seen.candidate.with_readings([*seen.candidate.each_reading(), *fresh])


def _same_levels(one: Expectation, other: Expectation) -> bool:
    return bool(np.abs(one.candidate.emissions.sizes - other.candidate.emissions.sizes).max() < priors.SIZE_SD / 2)


def _penalised(seen: Expectation) -> float:
    return Contender.of(seen, converged=True, chains=[]).score


def _is_in_reach(larger: Expectation, simpler: Expectation) -> bool:
    return _penalised(larger) > _penalised(simpler) - priors.DOUBT_ABOUT_LEVELS


def _dwells_over_shortest(seen: Expectation) -> float:
    """Divide each level's mean dwell by the shortest that is believed, and return the least. A deep one may be briefer."""
    candidate = seen.candidate
    is_deep = np.r_[False, -np.diff(candidate.emissions.sizes) > priors.DEEP]
    shortest_s = np.where(is_deep, shortest_dwell_s(candidate, leniency=2), shortest_dwell_s(candidate))
    return float(np.min(candidate.kinetics.flows().mean_dwell_s / shortest_s))


def _makes_sense(seen: Expectation) -> bool:
    """Each level outlasts the bead's correlation time, and is not merely held apart from the next by the prior."""
    depths = -np.diff(seen.candidate.emissions.sizes)
    return _dwells_over_shortest(seen) > 1 and bool(depths.min() > 1.2 * priors.LEAST_DEPTH)


def _is_too_fast(refused: _Level, simpler: _Level) -> bool:
    """Say whether a level that was refused is too deep, too common and too well supported to pass over in silence."""
    candidate = refused.complete.candidate
    is_deep = -np.diff(candidate.emissions.sizes).max() > priors.DEEP
    is_common = candidate.kinetics.flows().occupancy.min() > 0.02
    gain = refused.plain.objective - simpler.plain.objective
    return bool(is_deep and is_common and gain > 3 * priors.LEVEL_PENALTY)

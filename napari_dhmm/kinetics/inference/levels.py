"""The search over the number of levels (Method, equation 9)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...progress import Progress
from ..dataset import Dataset
from ..model import priors
from ..model.step_models import MAX_STATES
from . import samples, starts
from .candidates import Candidate
from .climbing import Climber
from .contenders import Contender, Family, best_of
from .em import Expectation
from .samples import FAR_BEHIND, TRIAL_ITERATIONS, same_levels
from .schemes import can_be_followed, with_best_schemes
from .windows import Windows

_FIRST_ITERATIONS = 3


@dataclass(frozen=True)
class Search:
    """``families`` holds, for each set of levels that makes sense, its graphs with and without options.

    A level that was refused only because its dwells are too brief to follow is ``too_fast``.
    """

    families: list[Family]
    too_fast: bool


@dataclass(frozen=True)
class _Level:
    """The maximum for one number of levels: ``plain`` before any bead had strays, and ``complete`` with them."""

    plain: Expectation
    complete: Expectation
    converged: bool


def search_levels(dataset: Dataset, n_levels: int | None, reference_nm: float, progress: Progress) -> Search:
    """Add one level at a time, until a further one is decisively worse or there are the ``n_levels`` asked for."""
    windows = [Windows.of(bead) for bead in dataset.beads]
    climber = Climber(windows, progress)
    plain = climber.iterate(starts.one_level(dataset, windows, reference_nm), _FIRST_ITERATIONS)[0]
    # Strays would explain much of the looping as best they can, at great cost. So two levels are tried first.
    simpler = _Level(plain, plain, converged=False)
    tried = _with_one_more(simpler, climber, is_wanted=bool(n_levels)) if n_levels != 1 else []
    rival = max((level.complete for level in tried if _can_be_best(level.complete)), key=_penalised, default=None)
    to_beat = _penalised(rival) if rival else -np.inf
    if not (rival and samples.one_level_is_beaten(plain, rival, climber)):
        simpler = _Level(plain, *climber.with_strays(plain, to_beat - priors.DOUBT_ABOUT_LEVELS))
    families = [with_best_schemes(simpler.complete, simpler.converged)]
    if abs(to_beat - _penalised(simpler.complete)) < FAR_BEHIND:  # One level may have shown strays that two missed.
        tried = [
            _Level(level.plain, *climber.with_strays(level.complete)) if _is_in_reach(level.plain, plain) else level
            for level in tried
        ]

    too_fast, all_tried = False, []
    while tried:
        all_tried += [level.complete for level in tried]
        sensible = [level for level in tried if _makes_sense(level.complete)]
        usable = tried if n_levels and not sensible else sensible
        if not usable:
            too_fast = any(_is_too_fast(level, simpler) for level in tried)
            break
        larger = max(usable, key=lambda level: _penalised(level.complete))
        for level in usable:
            in_reach = _is_in_reach(level.complete, simpler.complete) and _is_in_reach(level.complete, larger.complete)
            if in_reach or (n_levels and level is larger):
                families.append(with_best_schemes(level.complete, level.converged))
        size = larger.complete.candidate.emissions.n_levels
        has_paid = n_levels is not None or best_of(families).n_levels == size
        if size == (n_levels or MAX_STATES) or not (has_paid or _is_matched_only_by_strays(larger, simpler)):
            break
        known_strays = set(climber.found)
        simpler, tried = larger, _with_one_more(larger, climber, is_wanted=bool(n_levels))
        if set(climber.found) > known_strays:  # The further level must not win by strays that these levels missed.
            again, converged = climber.with_strays(simpler.complete)
            if again.objective > simpler.complete.objective + priors.DOUBT_ABOUT_LEVELS:
                simpler = _Level(simpler.plain, again, converged)
                families.append(with_best_schemes(again, converged))
    if n_levels is None:
        families += _with_strays_for_rare_levels(all_tried, families, climber)
        varies_much = any(seen.objective > plain.objective + FAR_BEHIND for seen in all_tried)
        families += _with_a_level_beside_the_strays(families, varies_much, climber)
        families += _with_stairs_for_a_trend(best_of(families), climber)
    return Search(families, too_fast)


def _is_matched_only_by_strays(larger: _Level, simpler: _Level) -> bool:
    """Two levels that are both too few for the data may do no better than one with strays, and a third far better."""
    is_near = _penalised(larger.complete) > _penalised(simpler.complete) - 2 * priors.LEVEL_PENALTY
    gains_much = larger.plain.objective > simpler.plain.objective + FAR_BEHIND
    return simpler.plain.candidate.emissions.n_levels == 1 and is_near and gains_much and _can_be_best(larger.complete)


def _with_strays_for_rare_levels(
    tried: Sequence[Expectation], families: Sequence[Family], climber: Climber
) -> list[Family]:
    """Levels are first tried without strays, so some may have gone to gross artefacts. Their penalties go with them."""
    if not tried:
        return []
    closest = max(tried, key=lambda seen: seen.objective)
    known = [plain.steps.candidate.emissions.sizes for plain, *_ in families if plain.steps]
    found = []
    for guess in starts.without_its_rare_levels(closest, climber.windows):
        sizes = guess.emissions.sizes
        if any(len(other) == len(sizes) and np.abs(other - sizes).max() < priors.SAME_SIZE for other in known):
            continue
        known.append(sizes)
        seen, converged = climber.with_strays(Expectation.of(guess.with_its_openness()))
        if _makes_sense(seen):
            found.append(with_best_schemes(seen, converged))
    return found


def _with_a_level_beside_the_strays(families: Sequence[Family], varies_much: bool, climber: Climber) -> list[Family]:
    """The first guesses of a further level may all have gone to artefacts, and left its loops unseen or as strays.

    The range ``varies_much`` if any of them gained much over one level without strays.
    """
    best = best_of(families)
    assert best.steps is not None
    if best.n_levels == MAX_STATES:
        return []
    guess = starts.with_strays_as_a_level(best.steps, climber.windows)
    if guess is None and best.n_levels == 1 and varies_much:
        guess = starts.split_beside_its_strays(best.steps, climber.windows)
    if guess is None:
        return []
    needed = best.steps.objective + priors.LEVEL_PENALTY - priors.DOUBT_ABOUT_LEVELS
    seen, converged = climber.with_strays(climber.iterate(guess, TRIAL_ITERATIONS)[0], needed)
    known = [family[0].steps for family in families if family[0].n_levels == best.n_levels + 1]
    is_known = any(other and same_levels(seen, other) and other.objective > seen.objective - 1 for other in known)
    if is_known or not (_makes_sense(seen) and _is_in_reach(seen, best.steps)):
        return []
    return [with_best_schemes(seen, converged)]


def _with_stairs_for_a_trend(best: Contender, climber: Climber) -> list[Family]:
    """Loops on a steady change can imitate stairs that beads only ever go down, each at its own times."""
    assert best.steps is not None
    if best.n_levels == 1:
        return []
    for guess in starts.as_stairs(best.steps, climber.windows):
        seen, converged = climber.iterate(guess, TRIAL_ITERATIONS)
        if not Contender.of(seen, converged).goes_one_way:
            continue
        seen, converged = climber.with_strays(seen, needed=best.steps.objective)
        stairs = Contender.of(seen, converged)
        if stairs.goes_one_way and _makes_sense(seen) and stairs.score > best.score:
            return [with_best_schemes(seen, converged)]
    return []


def _with_one_more(simpler: _Level, climber: Climber, is_wanted: bool) -> list[_Level]:
    """Try every guess briefly, and take the best to their maxima."""
    trials = samples.best_trials(simpler.complete, climber)
    if not is_wanted and simpler.plain.candidate.emissions.n_levels > 1:
        trials = samples.trials_that_gain(trials, simpler.plain, simpler.complete, climber)
    # Strays take from a further level what they can explain, so one that gains too little without them never will.
    needed = -np.inf if is_wanted else simpler.plain.objective + priors.LEVEL_PENALTY - priors.DOUBT_ABOUT_LEVELS
    found: list[_Level] = []
    for trial in trials:
        is_far_behind = trial.objective < trials[0].objective - FAR_BEHIND
        if is_far_behind and _makes_sense(found[0].complete) and _is_in_reach(found[0].complete, simpler.complete):
            break
        plain = climber.iterate(trial.on_all_beads, _FIRST_ITERATIONS, needed)[0]
        # A bead's likely sizes follow from the levels, and one that is vouched for may have been given an odd one.
        has_moved = np.abs(plain.candidate.emissions.sizes - trial.guessed_sizes).max() > priors.SIZE_SD
        is_vouched_for = any(bead.insisted for bead in plain.candidate.dataset.beads)
        candidate = _with_fresh_readings(plain, climber.windows) if has_moved or is_vouched_for else plain.candidate
        plain = climber.iterate(candidate, needed=needed)[0]
        if still := starts.without_its_flow(plain.candidate):
            plain = max(plain, climber.iterate(still, needed=needed)[0], key=lambda seen: seen.objective)
        if any(same_levels(plain, level.plain) for level in found):
            continue
        if is_wanted or _is_in_reach(plain, simpler.plain):
            found.append(_Level(plain, *climber.with_strays(plain)))
        else:
            found.append(_Level(plain, plain, converged=True))
    return found


def _with_fresh_readings(seen: Expectation, windows: Sequence[Windows]) -> Candidate:
    """Readings that were dropped while the levels were far from their places may now be the best."""
    own = [values for _, _, values in starts.best_readings(seen)]
    settled = starts.settled_beads(seen)
    fresh = [
        reading for reading in starts.plain_readings(seen.candidate, windows, own, settled) if reading[0] not in settled
    ]
    beads = seen.candidate.dataset.beads
    # One that the user vouches for is of odd size only if it fits none of the levels, which were not known before.
    earlier = [
        reading for reading in seen.candidate.each_reading() if reading[0] in settled or not beads[reading[0]].insisted
    ]
    return seen.candidate.with_readings([*earlier, *fresh])


def _penalised(seen: Expectation) -> float:
    return Contender.of(seen).score


def _is_in_reach(larger: Expectation, simpler: Expectation) -> bool:
    contender = Contender.of(larger)
    return contender.score > _penalised(simpler) - contender.doubt


def _makes_sense(seen: Expectation) -> bool:
    """Each level outlasts the bead's correlation time, moves as a tether does, and is not merely held apart."""
    emissions = seen.candidate.emissions
    is_a_tether = emissions.values["mobility per size"] < priors.MOST_MOBILITY_PER_SIZE
    is_a_tether |= any(bead.kept for bead in seen.candidate.dataset.beads)
    is_apart = np.min(-np.diff(emissions.sizes)) > priors.HELD_APART
    return bool(can_be_followed(seen.candidate, seen.candidate.kinetics.flows()) and is_a_tether and is_apart)


def _can_be_best(seen: Expectation) -> bool:
    return _makes_sense(seen) and Contender.of(seen).goes_to_and_fro


def _is_too_fast(refused: _Level, simpler: _Level) -> bool:
    """Say whether a level that was refused is too deep, too common and too well supported to pass over in silence."""
    candidate = refused.complete.candidate
    flows, model = candidate.kinetics.flows(), candidate.emissions.model(candidate.dataset.dt_s)
    is_deep = np.min(-np.diff(candidate.emissions.sizes)) > priors.DEEP
    is_common = flows.occupancy.min() > priors.TOO_FAST_SHARE
    # A widest level that the bead has no time to explore is only a longer tail of its steps.
    is_explored = flows.mean_dwell_s[0] > model.correlation_time_s
    gain = refused.plain.objective - simpler.plain.objective
    return bool(is_deep and is_common and is_explored and gain > priors.TOO_FAST_GAIN)

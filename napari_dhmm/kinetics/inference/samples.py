"""What the search over levels first tries on some of a field's beads, to spare passes over all of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..model import priors
from ..model.emissions import Makeup
from . import starts
from .candidates import Candidate
from .climbing import Climber
from .contenders import Contender
from .em import Expectation
from .windows import Windows

TRIAL_ITERATIONS = 7
FAR_BEHIND = 100.0  # In ln P.
_MOST_TRIALS = 2
_POINTS_FOR_TRIALS = 60_000
_POINTS_FOR_A_FURTHER_LOOP, _SHARE_FOR_A_FURTHER_LOOP = 300_000, 0.1  # The sample has at least both.
_FEWEST_BEADS = 4
_SMALL_SAMPLE = 0.4  # A share of the points. A larger one spares too little.


class Trial(NamedTuple):
    """A guess after a few iterations on a sample, and its objective there. Its readings suit ``guessed_sizes``."""

    on_all_beads: Candidate
    objective: float
    guessed_sizes: Array


def best_trials(simpler: Expectation, climber: Climber) -> list[Trial]:
    """Try each guess of one more level on the beads whose range varies most. List the best that differ."""
    guesses = list(starts.with_one_more_level(simpler, climber.windows))
    sample = _most_varied(climber.windows, _POINTS_FOR_TRIALS)
    tried = [climber.iterate(guess.of_beads(sample), TRIAL_ITERATIONS)[0] for guess in guesses]
    ranked = sorted(zip(tried, guesses, strict=True), key=lambda pair: -pair[0].objective)
    distinct = [
        pair for at, pair in enumerate(ranked) if not any(same_levels(pair[0], better) for better, _ in ranked[:at])
    ]
    trials = []
    for seen, guess in distinct[:_MOST_TRIALS]:
        if len(sample) == len(guess.dataset):
            trials.append(Trial(seen.candidate, seen.objective, guess.emissions.sizes))
            continue
        # The readings of one bead differ only in its size, which is guessed anew unless the bead is settled.
        by_bead = {bead: own for bead, _, own in guess.each_reading()}
        own = [by_bead[bead] for bead in range(len(guess.dataset))]
        readings = starts.plain_readings(seen.candidate, climber.windows, own, starts.settled_beads(simpler))
        trials.append(Trial(seen.candidate.with_readings(readings), seen.objective, seen.candidate.emissions.sizes))
    return trials


def trials_that_gain(trials: list[Trial], simpler: Expectation, complete: Expectation, climber: Climber) -> list[Trial]:
    """In a large field, keep the trials of a further loop that could be a rival on the beads likeliest to show it.

    Those are the ones whose range varies most, and all that are junk or have a stray in the ``complete`` fit of the
    ``simpler`` levels. They must make the whole gain, so a level that is faint in every bead can be missed.
    """
    n_points = max(_POINTS_FOR_A_FURTHER_LOOP, _SHARE_FOR_A_FURTHER_LOOP * simpler.candidate.dataset.lengths.sum())
    unexplained = {bead for bead, makeup, _ in starts.best_readings(complete) if makeup != Makeup()}
    sample = sorted({*_most_varied(climber.windows, n_points), *unexplained})
    if _share(sample, simpler) > _SMALL_SAMPLE:
        return trials
    without_it = climber.iterate(simpler.candidate.of_beads(sample))[0]
    needed = without_it.objective + priors.LEVEL_PENALTY - priors.DOUBT_ABOUT_LEVELS
    with_it = [climber.iterate(trial.on_all_beads.of_beads(sample), needed=needed)[0] for trial in trials]
    return [trial for trial, seen in zip(trials, with_it, strict=True) if seen.objective > needed]


def one_level_is_beaten(one_level: Expectation, rival: Expectation, climber: Climber) -> bool:
    """Say whether one level stays far behind on a few beads of a large field, even with all their strays."""
    sample = _fair_sample(climber.windows, _POINTS_FOR_TRIALS)
    share = _share(sample, rival)
    if share > _SMALL_SAMPLE:
        return False
    its_penalty = share * (rival.objective - Contender.of(rival).score)
    needed = rival.rates.ln_p_of_beads[sample].sum() - its_penalty - FAR_BEHIND
    on_the_sample = Expectation.of(one_level.candidate.of_beads(sample))
    return bool(replace(climber, found={}).with_strays(on_the_sample, needed)[0].objective < needed)


def same_levels(one: Expectation, other: Expectation) -> bool:
    return bool(np.abs(one.candidate.emissions.sizes - other.candidate.emissions.sizes).max() < priors.SIZE_SD / 2)


def _share(sample: list[int], seen: Expectation) -> float:
    lengths = seen.candidate.dataset.lengths
    return float(lengths[sample].sum() / lengths.sum())


def _most_varied(windows: Sequence[Windows], most_points: float) -> list[int]:
    """Choose the beads whose range changes most, up to about so many points in all."""
    order = _by_variation(windows)
    points_before = np.cumsum([0, *(len(windows[number].bead) for number in order[:-1])])
    return order[points_before < most_points].tolist()


def _fair_sample(windows: Sequence[Windows], n_points: int) -> list[int]:
    """Choose beads with about so many points in all, whose ranges change as little and as much as those of the rest."""
    mean_length = np.mean([len(of_a_bead.bead) for of_a_bead in windows])
    n_beads = min(max(round(n_points / mean_length), _FEWEST_BEADS), len(windows))
    return [int(alike[len(alike) // 2]) for alike in np.array_split(_by_variation(windows), n_beads)]


def _by_variation(windows: Sequence[Windows]) -> Array:
    return np.argsort([-of_a_bead.variation for of_a_bead in windows], kind="stable")

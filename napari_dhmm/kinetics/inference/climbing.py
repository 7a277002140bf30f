"""Climb from a first guess to a maximum, while readings that may matter are added and those that cannot are dropped."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...progress import Progress
from ..model import priors
from ..model.emissions import PLACE, TRENDS, Emissions, Makeup
from ..model.priors import Stray
from .calculus import TOLERANCE
from .candidates import Candidate, Reading, Readings
from .em import Expectation
from .windows import Part, Windows

MOST_ITERATIONS, _MOST_FALLS, _SLIGHT_FALL = 60, 3, 1.5
_SAME_SIZE, _UNUSUAL = 0.02, 0.08
_GAINS_TO_COME = 10  # At most about so many times the last one.
_HOPELESS = 25.0  # In ln P, behind the bead's best reading. Other rates may still make up for less.
_LIKELY = 3.0  # Behind it, too. Only so near does a reading keep its strays.
_SURPRISING = 6.0  # Chance makes some part of most traces nearly this surprising.
_SLACK_FOR_A_NEW_STRAY = (6.0, 3.0, 1.5)  # How far behind it may be, after each of its first iterations.


@dataclass(frozen=True)
class Climber:
    """``windows`` are those of each bead of the dataset.

    Each stray that a climb has ``found`` is a guess for the later ones, so that no graph wins by a luckier search.
    """

    windows: Sequence[Windows]
    progress: Progress
    found: dict[tuple[int, Stray], Part] = field(default_factory=dict)

    def iterate(
        self, candidate: Candidate, most_iterations: int = MOST_ITERATIONS, needed: float = -np.inf
    ) -> tuple[Expectation, bool]:
        """Alternate the E-step and the M-step, and say whether they converged.

        They stop early once the objective rises too slowly to reach what is ``needed``.
        """
        tolerance = _tolerance(candidate)
        best = seen = Expectation.of(candidate.with_its_openness())
        to_beat, n_falls = best.objective, 0
        for _ in range(most_iterations):
            self.progress(f"Trying {candidate.emissions.n_levels} states", 0, 1)
            is_kept = _still_of_use(seen)
            # Readings that climb to one place count it twice until they meet. What goes with the copy is no fall.
            dropped = seen.rates.loss_without(~is_kept)
            to_beat -= dropped
            seen = Expectation.of(seen.improved().of_readings(is_kept))
            gain = seen.objective - to_beat
            n_falls += gain < -tolerance  # The M-step is not exact, so the objective can fall on its way up.
            if gain > -_SLIGHT_FALL:
                best, to_beat = seen, seen.objective
            if to_beat + _GAINS_TO_COME * abs(gain) < needed:
                break
            if max(abs(gain), dropped) < tolerance or n_falls == _MOST_FALLS:
                return best, True
        return best, False

    def with_strays(self, seen: Expectation, needed: float = -np.inf) -> tuple[Expectation, bool]:
        """Give each bead every stray that it can use, one more at a time, and climb to the maximum."""
        tried: set[Hashable] = set()
        for _ in priors.STRAYS:
            new = self._promising(seen, list(self._guesses(seen, tried)))
            if not new:
                break
            before, candidate = seen, seen.candidate.with_readings([*seen.candidate.each_reading(), *new])
            seen = self.iterate(candidate, most_iterations=2)[0]
            self._remember(seen)
            if 2 * seen.objective - before.objective < needed:  # No further stray gains as much as the last one did.
                return seen, True
            if abs(seen.objective - before.objective) < _tolerance(candidate):
                break
        seen, converged = self.iterate(seen.candidate, needed=needed)
        self._remember(seen)
        return seen, converged

    def _remember(self, seen: Expectation) -> None:
        for bead, makeup, own in seen.candidate.of_readings(seen.rates.weights > 0.5).each_reading():
            of_the_bead = [seen.candidate.emissions.values["size"] + own["size"], *(own[name] for name in PLACE)]
            for stray in makeup.strays:
                size, *place = np.add(of_the_bead, [own[name] for name in makeup.names_of(stray)])
                self.found[bead, stray] = Part(size, np.array(place[:2]), np.array(place[2:]), np.inf)

    def _guesses(self, seen: Expectation, tried: set[Hashable]) -> Iterator[Reading]:
        """Yield readings with one stray more. Only the likely ones are searched for a stray that is not known yet."""
        candidate = seen.candidate
        for (bead, makeup, own), weight in zip(candidate.each_reading(), seen.rates.weights, strict=True):
            if candidate.dataset.beads[bead].kept:
                continue
            is_likely = weight > 0.2
            yield from self._with_each_stray(candidate, (bead, makeup, own), is_likely, tried)
            if is_likely and not makeup.strays and (bead, "anchor") not in tried:
                tried.add((bead, "anchor"))
                yield from self._held_for_most_of_the_time(candidate, (bead, makeup, own))
            if is_likely and (bead, makeup.strays) not in tried and _is_unusual(candidate.emissions, makeup, own):
                tried.add((bead, makeup.strays))
                for usual in self._as_a_usual_bead(candidate.emissions, (bead, makeup, own)):
                    yield from self._with_each_stray(candidate, usual, is_likely, tried=set())

    def _held_for_most_of_the_time(self, candidate: Candidate, reading: Reading) -> Iterator[Reading]:
        """Its centre has then gone to where it is held. So start it again on the anchor that its widest spells show."""
        bead, makeup, own = reading
        anchor = self.windows[bead].anchor
        if anchor.surprise > _SURPRISING:
            on_the_anchor = own | dict(zip(PLACE, anchor.centre.tolist(), strict=False))
            guesses = self._with_each_stray(candidate, (bead, makeup, on_the_anchor), searching=True, tried=set())
            yield from (guess for guess in guesses if "narrow" in guess[1].strays[0].guesses)

    def _as_a_usual_bead(self, emissions: Emissions, reading: Reading) -> Iterator[Reading]:
        """A bead may seem junk, odd or changing only for want of a stray. So start it again as none of those."""
        bead, makeup, own = reading
        steady = own | {name: -emissions.values[name] for name in TRENDS}
        if makeup.strays:
            yield bead, replace(makeup, junk=False), steady
            return
        usual = steady | dict.fromkeys(("size", "hardness", *PLACE), 0.0)
        yield bead, Makeup(), usual
        widest = max(part.size for part in self.windows[bead].first_and_last) - emissions.values["size"]
        if abs(widest) > _UNUSUAL and (emissions.n_levels == 1 or emissions.is_alone):
            yield bead, Makeup(), usual | {"size": widest}

    def _with_each_stray(
        self, candidate: Candidate, reading: Reading, searching: bool, tried: set[Hashable]
    ) -> Iterator[Reading]:
        bead, makeup, own = reading
        sizes = candidate.emissions.sizes[: 1 if makeup.junk else None] + own["size"]
        for stray in priors.STRAYS:
            key = bead, makeup, round(own["size"] / (2 * _SAME_SIZE)), stray
            if key in tried or any(other.guesses == stray.guesses for other in makeup.strays):
                continue
            if (bead, stray) in self.found:
                parts = [self.found[bead, stray]]
            elif searching:
                parts = [self.windows[bead].part(name, sizes) for name in stray.guesses]
                parts = [part for part in parts if _could_be(stray, part, own, sizes[0])]
            else:
                continue
            tried.add(key)
            for part in parts[:1] if stray.roams else parts:  # Of one that roams, only the size is guessed.
                guess = np.r_[part.size - sizes[0], part.centre, part.oval]
                yield bead, *_with_stray(makeup, own, stray, guess)

    def _promising(self, seen: Expectation, guesses: list[Reading]) -> list[Reading]:
        """Improve the guesses with all shared parameters held, and drop those that stay far behind."""
        for slack in _SLACK_FOR_A_NEW_STRAY:
            if not guesses:
                break
            trial = Expectation.of(seen.candidate.with_readings(guesses))
            reach = trial.rates.ln_evidence + 1.5 * trial.by_reading("promise")
            keep = reach > seen.rates.ln_p_of_beads[trial.rates.beads] - slack
            guesses = list(trial.with_own_improved().of_readings(keep).each_reading())
        return guesses


def _tolerance(candidate: Candidate) -> float:
    """Give the least change of the objective that matters. Each bead adds a little noise to it."""
    return float(TOLERANCE * np.sqrt(len(np.unique(candidate.beads))))


def departure(place: Array) -> float:
    """Measure how far a centre and an oval together are from nothing, as ``Stray.least_departure`` does."""
    return float(np.sqrt(place**2 @ [1, 1, 2, 2]))


def _is_unusual(emissions: Emissions, makeup: Makeup, own: dict[str, float]) -> bool:
    trend = max(abs(emissions.values[name] + own[name]) for name in TRENDS)
    oval = np.hypot(own["oval 1"], own["oval 2"])
    return makeup.junk or max(abs(own["size"]), 2 * trend, oval) > _UNUSUAL


def _could_be(stray: Stray, part: Part, own: dict[str, float], unlooped_size: float) -> bool:
    place = np.r_[part.centre, part.oval] - [own[name] for name in PLACE]
    differs = departure(place) >= stray.least_departure / 2 and abs(part.size - unlooped_size) >= stray.least_change / 2
    return differs and part.surprise > _SURPRISING


def _with_stray(makeup: Makeup, own: dict[str, float], stray: Stray, guess: Array) -> tuple[Makeup, dict[str, float]]:
    """``guess`` holds the stray's size against the unlooped one, its centre and its oval."""
    larger, values = makeup.with_stray(stray, own)
    size = np.clip(np.copysign(max(abs(guess[0]), stray.least_change), guess[0]), *stray.sizes)
    place = (guess[1:] - [own[name] for name in PLACE]) * (stray.centre.sd > 0.01)
    place *= max(stray.least_departure / (departure(place) + 1e-9), 1)
    return larger, values | dict(zip(larger.names_of(stray), [size, *place], strict=True))


def _behind(seen: Expectation) -> Array:
    """Say how far each reading is behind its bead's ln P, even after what its own parameters promise to gain."""
    rates = seen.rates
    return rates.ln_p_of_beads[rates.beads] - rates.ln_evidence - 2 * seen.by_reading("promise")


def _still_of_use(seen: Expectation) -> Array:
    """Mark the readings to keep. Two that have climbed to the same place would count it twice."""
    groups, behind, ln_evidence = seen.candidate.readings, _behind(seen), seen.rates.ln_evidence
    numbers, keep = seen.candidate.by_group(np.arange(len(behind))), np.zeros(len(behind), bool)
    for makeup in {readings.makeup for readings in groups}:
        its_groups = [at for at, readings in enumerate(groups) if readings.makeup == makeup]
        readings, rows = (
            Readings.joined([groups[at] for at in its_groups]),
            np.hstack([numbers[at] for at in its_groups]),
        )
        order = np.lexsort([-ln_evidence[rows], readings.beads])
        order = order[behind[rows[order]] < (_LIKELY if makeup.strays else _HOPELESS)]
        keep[rows[order]] = ~_is_a_copy(readings[order])
    return keep


def _is_a_copy(readings: Readings) -> Array:
    """Mark those that have the sizes of an earlier reading of their bead. The readings of a bead are together."""
    beads, sizes = readings.beads, readings.values_of(name for name in readings.makeup.names if name.startswith("size"))
    is_a_copy = np.zeros(len(readings), bool)
    for lag in range(1, np.bincount(beads, minlength=1).max()):
        is_near = np.abs(sizes[lag:] - sizes[:-lag]).max(axis=1) < _SAME_SIZE
        is_a_copy[lag:] |= is_near & (beads[lag:] == beads[:-lag])
    return is_a_copy

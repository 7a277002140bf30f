"""Climb from a first guess to a maximum, while readings that may matter are added and those that cannot are dropped."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...progress import Progress
from ..model import priors
from ..model.emissions import Kind
from ..model.priors import Stray
from .calculus import TOLERANCE
from .em import Candidate, Expectation
from .windows import Windows

Reading = tuple[int, Kind, dict[str, float]]  # The bead's number, what it is taken to be, and its own parameters.

MOST_ITERATIONS, _MOST_FALLS, _SLIGHT_FALL = 60, 3, 1.5
_HOPELESS = 25.0  # In ln P, behind the bead's best reading. Other rates may still make up for less.
_WORTH_A_STRAY = 6.0  # In ln P, both of a part's surprise and behind the bead's best reading.
_SLACK_FOR_A_NEW_STRAY = (10.0, 5.0, 3.0)  # How far behind that it may be, after each of its first iterations.


@dataclass(frozen=True)
class Climber:
    """``windows`` are those of each bead of the dataset."""

    windows: Sequence[Windows]
    progress: Progress
    strays: tuple[Stray, ...] = priors.STRAYS

    def iterate(self, candidate: Candidate, most_iterations: int = MOST_ITERATIONS) -> tuple[Expectation, bool]:
        """Alternate the E-step and the M-step, and say whether they converged."""
        tolerance = TOLERANCE * np.sqrt(len(candidate.dataset))
        best = seen = Expectation.of(candidate.with_its_openness())
        n_falls = 0
        for _ in range(most_iterations):
            self.progress(f"Trying {candidate.emissions.n_levels} states", 0, 1)
            seen = Expectation.of(seen.improved().of_readings(_still_of_use(seen)))
            gain = seen.objective - best.objective
            # The M-step is not exact, and dropping a reading loses a little, so the objective can fall on its way up.
            n_falls += gain < 0
            best = seen if gain > -_SLIGHT_FALL else best
            if abs(gain) < tolerance or n_falls == _MOST_FALLS:
                return best, True
        return best, False

    def with_strays(self, seen: Expectation) -> tuple[Expectation, bool]:
        """Give each bead every stray that it can use, one more at a time, and climb to the maximum."""
        tried: set[tuple[int, Kind]] = set()
        for _ in self.strays:
            new = self._promising(seen, list(self._guesses(seen, tried)))
            if not new:
                break
            candidate = seen.candidate.with_readings([*seen.candidate.each_reading(), *new])
            seen = self.iterate(candidate, most_iterations=4)[0]
        return self.iterate(seen.candidate)

    def _guesses(self, seen: Expectation, tried: set[tuple[int, Kind]]) -> Iterator[Reading]:
        """Yield the likely readings, each with one stray more."""
        candidate, likely = seen.candidate, _behind(seen) < _WORTH_A_STRAY
        before = {*tried, *((bead, kind) for bead, kind, _ in candidate.each_reading())}
        for (bead, kind, own), is_likely in zip(candidate.each_reading(), likely, strict=True):
            if not is_likely or candidate.dataset.beads[bead].kept:
                continue
            sizes = candidate.emissions.sizes[: 1 if kind.junk else None] + own["size"]
            for stray in self.strays:
                if stray in kind.strays or (bead, kind.with_stray(stray)) in before:
                    continue
                tried.add((bead, kind.with_stray(stray)))
                parts = [self.windows[bead].part(name, sizes) for name in stray.guesses]
                parts = [part for part in parts if part.surprise > _WORTH_A_STRAY]
                for part in parts[: 1 if stray.roams else None]:  # Only its size is guessed.
                    guess = np.r_[part.size - sizes[0], part.centre, part.oval]
                    yield bead, *_with_stray(kind, own, stray, guess)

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


def _with_stray(kind: Kind, own: dict[str, float], stray: Stray, guess: Array) -> tuple[Kind, dict[str, float]]:
    """``guess`` holds the stray's size against the unlooped one, its centre and its oval."""
    larger, values = kind.with_stray(stray), dict(own)
    for earlier in kind.strays:
        values |= {new: own[old] for new, old in zip(larger.names_of(earlier), kind.names_of(earlier), strict=True)}
    size = np.clip(guess[0], *stray.sizes)
    departure = (guess[1:] - [own["centre x"], own["centre y"], own["oval 1"], own["oval 2"]]) * (not stray.roams)
    departure[2:] = np.clip(departure[2:] / 2, -0.3, 0.3)  # The steps are less oval than the range.
    departure *= max(stray.least_departure / (np.sqrt(departure**2 @ [1, 1, 2, 2]) + 1e-9), 1)
    return larger, values | dict(zip(larger.names_of(stray), [size, *departure], strict=True))


def _behind(seen: Expectation) -> Array:
    """Say how far each reading is behind its bead's ln P, even after what its own parameters promise to gain."""
    rates = seen.rates
    return rates.ln_p_of_beads[rates.beads] - rates.ln_evidence - 2 * seen.by_reading("promise")


def _still_of_use(seen: Expectation) -> Array:
    """Mark the readings to keep. Two that have climbed to the same place would count it twice."""
    behind, listed = _behind(seen), list(seen.candidate.each_reading())
    keep = np.zeros(len(listed), bool)
    kept: dict[tuple[int, Kind], list[Array]] = {}
    for at in np.argsort(-seen.rates.ln_evidence).tolist():
        bead, kind, own = listed[at]
        place = np.array([value for name, value in own.items() if name.startswith("size")])
        others = kept.setdefault((bead, kind), [])
        is_a_copy = any(np.abs(place - other).max() < 0.02 for other in others)
        keep[at] = not is_a_copy and behind[at] < (_WORTH_A_STRAY if kind.strays else _HOPELESS)
        if keep[at]:
            others.append(place)
    return keep

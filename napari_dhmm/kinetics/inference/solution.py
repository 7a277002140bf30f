"""What a search has found, kept so that the fit after a small edit can start from there.

Leaving out a few ordinary beads, or some of their time, can bring no new level or stray to light. So the graph that had
a clear lead is only climbed again. Any other edit gets the whole search.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...arrays import Array, true_spans
from ...progress import Progress
from ..bead import Bead
from ..dataset import Dataset
from ..model import priors
from ..model.emissions import Emissions, Makeup
from ..model.transitions import Kinetics
from .candidates import Candidate, Readings
from .climbing import Climber
from .contenders import Contender, Family, best_in
from .em import Expectation
from .schemes import with_best_schemes
from .starts import best_readings, plain_scheme

# Another drift changes a trace a little: its RMS by up to the first, in ln, and which time is flagged by the second.
_SAME_RMS, _SAME_TIME_S = 0.01, 1.0
_MOST_TOUCHED = 0.25  # A share of the steps.
_CLEAR_LEAD = 100.0  # In ln P.
_CLEAR_MAJORITY = 2.0  # Times as many ordinary beads as others, or those might now be the pool.
_MANY_ROUND_TRIPS = 20


class _Change(Enum):
    NONE = auto()
    LESS_TIME = auto()
    OTHER = auto()


class _Seen(NamedTuple):
    """How a bead was when the search saw it.

    ``spans_s`` holds the (n, 2) starts and ends of the time in which it had steps. ``vouched`` holds its time step and
    what the user said of it.
    """

    spans_s: Array
    rms_nm: float
    vouched: tuple[float, bool, bool, bool]

    @classmethod
    def of(cls, bead: Bead) -> "_Seen":
        spans_s = bead.start_s + bead.dt_s * np.array(true_spans(bead.known_steps))
        return cls(spans_s, bead.rms_nm, (bead.dt_s, bead.insisted, bead.kept, bead.control is not None))

    @property
    def seen_s(self) -> float:
        return float(np.diff(self.spans_s).sum())

    def change_to(self, now: "_Seen") -> _Change:
        durations_s = np.diff(self.spans_s).ravel()
        seen_until_s = np.cumsum(durations_s)[:, None] - np.outer(durations_s, [1, 0])
        in_both_s = np.diff(np.interp(now.spans_s, self.spans_s.ravel(), seen_until_s.ravel())).sum()
        if now.vouched != self.vouched or now.seen_s - in_both_s > _SAME_TIME_S:
            return _Change.OTHER
        if self.seen_s - in_both_s > _SAME_TIME_S:
            return _Change.LESS_TIME
        return _Change.NONE if abs(np.log(now.rms_nm / self.rms_nm)) < _SAME_RMS else _Change.OTHER


@dataclass(frozen=True)
class Solution:
    """It holds no trace. The arrays have a last axis of the beads of that search.

    Attributes
    ----------
    n_levels_asked
        That of the search, or None if it was free.
    beads
        By name, in the order of their numbers.
    is_ordinary
        Whether a bead was sound, of a usual size and without strays. Any other may have misled the search.
    leads, leads_by_bead
        How far the score was above that of each other graph, and what each bead added to that.
    """

    emissions: Emissions
    kinetics: Kinetics
    readings: tuple[Readings, ...]
    n_levels_asked: int | None
    beads: dict[str, _Seen]
    is_ordinary: Array
    leads: Array
    leads_by_bead: Array

    @classmethod
    def of(cls, family: Family, families: Sequence[Family], n_levels_asked: int | None) -> "Solution":
        """Keep the one of these ``families`` that had no rival."""
        best, others = best_in(family), [best_in(other) for other in families if other is not family]
        assert best.steps is not None
        candidate, readings = best.steps.candidate, best_readings(best.steps)
        is_ordinary = [makeup == Makeup() and abs(own["size"]) < 2 * priors.SAME_SIZE for _, makeup, own in readings]
        by_bead = [best.rates.ln_p_of_beads - other.rates.ln_p_of_beads for other in others]
        return cls(
            emissions=candidate.emissions,
            kinetics=candidate.kinetics,
            readings=candidate.readings,
            n_levels_asked=n_levels_asked,
            beads={bead.name: _Seen.of(bead) for bead in best.dataset.beads},
            is_ordinary=np.array(is_ordinary),
            leads=np.array([best.score - other.score for other in others]),
            leads_by_bead=np.reshape(by_bead, (len(others), len(readings))),
        )

    def climbed_again(self, dataset: Dataset, n_levels_asked: int | None, progress: Progress) -> Family:
        """Fit its graph to these beads. The family is empty unless that is as good as a search."""
        is_the_same_task = n_levels_asked == self.n_levels_asked and self.emissions.is_alone == (len(dataset) == 1)
        if not (is_the_same_task and all(bead.name in self.beads for bead in dataset.beads)):
            return []
        changes = {bead.name: self.beads[bead.name].change_to(_Seen.of(bead)) for bead in dataset.beads}
        is_touched = np.array([changes.get(name) is not _Change.NONE for name in self.beads])
        if _Change.OTHER in changes.values() or (is_touched.any() and not self._holds_without(is_touched)):
            return []
        seen, converged = Climber((), progress).iterate(self._as_a_guess(dataset))
        if is_touched.any() and not _has_common_levels(seen):
            return []
        return with_best_schemes(seen, converged)

    def _holds_without(self, is_touched: Array) -> bool:
        is_slight = np.average(is_touched, weights=[bead.seen_s for bead in self.beads.values()]) <= _MOST_TOUCHED
        stays_the_pool = np.sum(self.is_ordinary & ~is_touched) > _CLEAR_MAJORITY * np.sum(~self.is_ordinary)
        still_leads = np.all(self.leads - self.leads_by_bead @ is_touched > _CLEAR_LEAD)
        has_loops = self.emissions.n_levels > 1
        return bool(has_loops and is_slight and self.is_ordinary[is_touched].all() and stays_the_pool and still_leads)

    def _as_a_guess(self, dataset: Dataset) -> Candidate:
        now = {bead.name: number for number, bead in enumerate(dataset.beads)}
        numbers = np.array([now.get(name, -1) for name in self.beads])
        readings = tuple(Readings(group.makeup, numbers[group.beads], group.own) for group in self.readings)
        scheme = plain_scheme(dataset, self.emissions.n_levels)
        kinetics = Kinetics.of(scheme, self.kinetics.named, self.kinetics.openness)
        guess = Candidate(dataset, self.emissions, kinetics, readings)
        return guess.of_readings(guess.beads >= 0)


def _has_common_levels(seen: Expectation) -> bool:
    """A level that an edit has made rare must compete again with the graphs that lack it."""
    occupancy = seen.candidate.kinetics.flows().occupancy
    may_be_a_disturbance = len(occupancy) > 2 and occupancy[0] <= priors.RARELY_UNLOOPED
    return Contender.of(seen).n_round_trips > _MANY_ROUND_TRIPS and not may_be_a_disturbance

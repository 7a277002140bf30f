"""What a search has found, kept so that the fit after a small edit can start from there.

Leaving out a few ordinary beads, or some of their time, can bring no new level or stray to light. So the graph that had
a clear lead is only climbed again. Any other edit gets the whole search.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...progress import Progress
from ..bead import Bead
from ..dataset import Dataset
from ..model import priors
from ..model.emissions import Emissions, Makeup
from ..model.transitions import Kinetics
from .candidates import Candidate, Readings
from .climbing import Climber
from .contenders import Contender, Family, best_in
from .schemes import with_best_schemes
from .starts import best_readings, plain_scheme

_SAME_TRACE = 0.01  # In ln of the RMS and of the number of steps. Another drift changes both a little.
_MOST_TOUCHED = 0.25  # A share of the steps.
_CLEAR_LEAD = 100.0  # In ln P.
_MANY_ROUND_TRIPS = 20


class _Seen(NamedTuple):
    """How a bead was when the search saw it. ``vouched`` holds its time step and what the user said of it."""

    number: int
    n_steps: float
    rms_nm: float
    vouched: tuple[float, bool, bool, bool]


def _vouched(bead: Bead) -> tuple[float, bool, bool, bool]:
    return bead.dt_s, bead.insisted, bead.kept, bead.control is not None


@dataclass(frozen=True)
class Solution:
    """It holds no trace. The arrays have a last axis of the beads of that search.

    Attributes
    ----------
    beads
        By name.
    is_ordinary
        Whether a bead was sound, of a usual size and without strays. Any other may have misled the search.
    leads, leads_by_bead
        How far the score was above that of each other graph, and what each bead added to that.
    """

    emissions: Emissions
    kinetics: Kinetics
    readings: tuple[Readings, ...]
    beads: dict[str, _Seen]
    is_ordinary: Array
    leads: Array
    leads_by_bead: Array

    @classmethod
    def of(cls, family: Family, families: Sequence[Family]) -> "Solution":
        """Keep the one of these ``families`` that had no rival."""
        best, others = best_in(family), [best_in(other) for other in families if other is not family]
        assert best.steps is not None
        candidate, listed = best.steps.candidate, enumerate(best.dataset.beads)
        beads = {bead.name: _Seen(number, bead.n_steps, bead.rms_nm, _vouched(bead)) for number, bead in listed}
        is_ordinary = [
            makeup == Makeup() and abs(own["size"]) < 2 * priors.SAME_SIZE
            for _, makeup, own in best_readings(best.steps)
        ]
        leads = np.array([best.score - other.score for other in others])
        by_bead = np.reshape(
            [best.rates.ln_p_of_beads - other.rates.ln_p_of_beads for other in others], (-1, len(beads))
        )
        return cls(
            candidate.emissions, candidate.kinetics, candidate.readings, beads, np.array(is_ordinary), leads, by_bead
        )

    def climbed_again(self, dataset: Dataset, progress: Progress) -> Family:
        """Fit its graph to these beads. The family is empty unless that is as good as a search."""
        is_touched = self._touched_by(dataset)
        if is_touched is None or (is_touched.any() and not self._holds_without(is_touched)):
            return []
        seen, converged = Climber((), progress).iterate(self._as_a_guess(dataset))
        occupancy = seen.candidate.kinetics.flows().occupancy if seen.candidate.emissions.n_levels > 2 else [1]
        is_thinned_out = Contender.of(seen, converged, []).n_round_trips < _MANY_ROUND_TRIPS
        if is_touched.any() and (is_thinned_out or occupancy[0] <= priors.RARELY_UNLOOPED):
            return []
        return with_best_schemes(seen, converged)

    def _touched_by(self, dataset: Dataset) -> Array | None:
        """Mark the beads that have lost steps or are gone. There is no answer if anything else has changed."""
        is_touched = np.ones(len(self.beads), bool)
        for bead in dataset.beads:
            before = self.beads.get(bead.name)
            if before is None or before.vouched != _vouched(bead):
                return None
            if (more_steps := np.log(bead.n_steps / before.n_steps)) < -_SAME_TRACE:
                continue
            if max(more_steps, abs(np.log(bead.rms_nm / before.rms_nm))) > _SAME_TRACE:
                return None
            is_touched[before.number] = False
        return is_touched if self.emissions.is_alone == (len(dataset) == 1) else None

    def _holds_without(self, is_touched: Array) -> bool:
        is_slight = np.average(is_touched, weights=[bead.n_steps for bead in self.beads.values()]) <= _MOST_TOUCHED
        still_leads = np.all(self.leads - self.leads_by_bead @ is_touched > _CLEAR_LEAD)
        return bool(self.emissions.n_levels > 1 and is_slight and self.is_ordinary[is_touched].all() and still_leads)

    def _as_a_guess(self, dataset: Dataset) -> Candidate:
        numbers = np.full(len(self.beads), -1)
        numbers[[self.beads[bead.name].number for bead in dataset.beads]] = np.arange(len(dataset))
        readings = tuple(Readings(group.makeup, numbers[group.beads], group.own) for group in self.readings)
        scheme = plain_scheme(dataset, self.emissions.n_levels)
        kinetics = Kinetics.of(scheme, self.kinetics.named, self.kinetics.openness)
        guess = Candidate(dataset, self.emissions, kinetics, readings)
        return guess.of_readings(guess.beads >= 0)

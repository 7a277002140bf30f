"""The beads that are fitted together, and the period that each of their points is in."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .all_steps import AllSteps, Traits
from .bead import Bead
from .model import priors


@dataclass(frozen=True)
class Dataset:
    """The periods are those that the user gave, or else the times between the ``changes_s`` that were found.

    A bead is ``blurred`` if what is left of the stage's motion could pass for brief dwells. The user may say that
    each level has only ``one_kind_of_dwell``.
    """

    beads: tuple[Bead, ...]
    changes_s: tuple[float, ...] = ()
    blurred: bool = False
    one_kind_of_dwell: bool = False

    def __len__(self) -> int:
        return len(self.beads)

    @cached_property
    def all_steps(self) -> AllSteps:
        return AllSteps.of(self.beads)

    @cached_property
    def traits(self) -> Traits:
        return Traits.of(self.beads)

    @cached_property
    def lengths(self) -> Array:
        return np.array([len(bead) for bead in self.beads])

    @cached_property
    def leaves(self) -> Array:
        return np.array([bead.leaves for bead in self.beads])

    @cached_property
    def dt_s(self) -> float:
        return float(np.median([bead.dt_s for bead in self.beads]))

    @cached_property
    def step_s(self) -> float:
        """Return the mean time that a step takes, which is longer than ``dt_s`` where many points are missing."""
        return float(np.median([bead.seen_s / np.count_nonzero(bead.steps.lags) for bead in self.beads]))

    @cached_property
    def shortest_dwell_s(self) -> float:
        """Give the shortest mean dwell that is believed, as the traces tell it without any step model."""
        return priors.shortest_dwell_s(float(np.median([bead.correlation_time_s for bead in self.beads])), self.step_s)

    @cached_property
    def duration_s(self) -> float:
        return max(len(bead) * bead.dt_s for bead in self.beads)

    @cached_property
    def seen_s(self) -> float:
        return sum(bead.seen_s for bead in self.beads)

    @cached_property
    def given_periods(self) -> list[tuple[str, int]]:
        """List each period's name, and how often that name came before. Each recording may have it at another time."""
        return list(dict.fromkeys(key for bead in self.beads for key in _numbered(bead)))

    @property
    def n_periods(self) -> int:
        return len(self.given_periods) or len(self.changes_s) + 1

    def periods_of(self, beads: Array) -> Array:
        """Give the number of the period at each point of these beads, end to end."""
        if self.n_periods == 1:
            return np.zeros(self.lengths[beads].sum(), np.uint16)
        return np.concatenate([self.periods_of_one(self.beads[number]) for number in beads]).astype(np.uint16)

    def periods_of_one(self, bead: Bead) -> Array:
        """Time between given periods is a gap, and joins the next."""
        if not self.given_periods:
            return np.searchsorted(self.changes_s, bead.times_s)
        numbers = [self.given_periods.index(key) for key in _numbered(bead)] or [0]
        ends_s = [end_s for _, _, end_s in bead.periods[:-1]]
        return np.array(numbers)[np.searchsorted(ends_s, bead.times_s + 1e-6)]


def _numbered(bead: Bead) -> list[tuple[str, int]]:
    before: Counter[str] = Counter()
    keys = []
    for name, _, _ in bead.periods:
        keys.append((name, before[name]))
        before[name] += 1
    return keys

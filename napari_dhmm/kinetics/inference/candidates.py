"""A value for every parameter: the shared ones, and those of each reading of each bead."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ..dataset import Dataset
from ..model.emissions import TRENDS, Emissions, Makeup
from ..model.transitions import Kinetics

Reading = tuple[int, Makeup, dict[str, float]]  # The bead's number, what it is taken to be, and its own parameters.

# The work on a batch of readings, in points. A smaller one is not worth a thread, and a larger one only fills memory.
# It does not depend on the number of cores, so that any machine rounds alike.
_LEAST_WORK, _MOST_WORK = 60_000, 300_000
_WORK_OF_A_PART = 100  # Its tables cost as much as so many points.


@dataclass(frozen=True)
class Readings:
    """Readings of one ``makeup``. Each has its bead's number, and a row of ``own`` in the order of its names."""

    makeup: Makeup
    beads: Array
    own: Array

    @classmethod
    def joined(cls, groups: Sequence["Readings"]) -> "Readings":
        beads, own = np.concatenate([one.beads for one in groups]), np.concatenate([one.own for one in groups])
        return cls(groups[0].makeup, beads, own)

    def __len__(self) -> int:
        return len(self.beads)

    def __getitem__(self, chosen: Array | slice) -> "Readings":
        return Readings(self.makeup, self.beads[chosen], self.own[chosen])

    def values_of(self, names: Iterable[str]) -> Array:
        """Return the (n_readings, n_names) values of these parameters."""
        return self.own[:, [self.makeup.names.index(name) for name in names]]


@dataclass(frozen=True)
class Candidate:
    """A value for every parameter of one graph, and for those of each reading."""

    dataset: Dataset
    emissions: Emissions
    kinetics: Kinetics
    readings: tuple[Readings, ...]

    def each_reading(self) -> Iterator[Reading]:
        """Yield them in the order of all arrays by reading."""
        for readings in self.readings:
            for bead, own in zip(readings.beads.tolist(), readings.own.tolist(), strict=True):
                yield bead, readings.makeup, dict(zip(readings.makeup.names, own, strict=True))

    def with_readings(self, listed: Iterable[Reading]) -> "Candidate":
        by_makeup: dict[Makeup, list[tuple[int, list[float]]]] = {}
        for bead, makeup, own in listed:
            by_makeup.setdefault(makeup, []).append((bead, [own[name] for name in makeup.names]))
        grouped = []
        for makeup, rows in by_makeup.items():
            beads, own_values = zip(*rows, strict=True)
            grouped.append(Readings(makeup, np.array(beads), np.array(own_values)))
        return replace(self, readings=tuple(grouped))

    @property
    def beads(self) -> Array:
        """Give the number of each reading's bead."""
        return np.concatenate([readings.beads for readings in self.readings])

    @property
    def sizes(self) -> Array:
        """Give each reading's own size."""
        return np.concatenate([readings.own[:, 0] for readings in self.readings])

    def by_group(self, by_reading: Array) -> list[Array]:
        """Split an array that has an entry for each reading."""
        return np.split(by_reading, np.cumsum([len(readings) for readings in self.readings])[:-1])

    def of_readings(self, chosen: Array) -> "Candidate":
        pairs = zip(self.readings, self.by_group(chosen), strict=True)
        return replace(self, readings=tuple(readings[marks] for readings, marks in pairs if marks.any()))

    def of_beads(self, beads: Collection[int]) -> "Candidate":
        return self.of_readings(np.isin(self.beads, list(beads)))

    def n_segments(self, readings: Readings) -> Array:
        return self.emissions.n_segments(readings.values_of(TRENDS), self.dataset.traits.of_beads(readings.beads))

    def in_batches(self) -> "Candidate":
        """Regroup the readings for the E-step. Those of a batch have the same time step and the same segments."""
        traits, lengths = self.dataset.traits, self.dataset.lengths
        most_work = np.clip(lengths[self.beads].sum() / 4, _LEAST_WORK, _MOST_WORK)
        batches = []
        for makeup in dict.fromkeys(readings.makeup for readings in self.readings):
            readings = Readings.joined([readings for readings in self.readings if readings.makeup == makeup])
            dt_s, n_segments = traits.dt_s[readings.beads], self.n_segments(readings)
            work = lengths[readings.beads] + _WORK_OF_A_PART * n_segments * traits.n_kinds[readings.beads]
            for its_dt_s, its_n_segments in sorted(set(zip(dt_s.tolist(), n_segments.tolist(), strict=True))):
                rows = np.flatnonzero((dt_s == its_dt_s) & (n_segments == its_n_segments))
                n_batches = np.clip(round(work[rows].sum() / most_work), 1, len(rows))
                batches += [readings[its_rows] for its_rows in np.array_split(rows, n_batches)]
        return replace(self, readings=tuple(batches))

    def centred_on(self, reading: int) -> "Candidate":
        """Put the shared levels at those of one reading. No step density changes."""
        size = float(self.sizes[reading])
        centred = [replace(one, own=one.own - size * np.eye(1, one.own.shape[1])) for one in self.readings]
        return replace(self, readings=tuple(centred), emissions=self.emissions.with_sizes(self.emissions.sizes + size))

    def with_its_openness(self) -> "Candidate":
        """Work out anew how often the gate is open, which the iterations hold fixed."""
        openness = self.emissions.model(self.dataset.dt_s).openness
        return replace(self, kinetics=replace(self.kinetics, openness=openness))

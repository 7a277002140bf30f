"""Tracks that are cleaned together, as the rows of one array."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, runs
from ..raw_tracks import RawTracks, Track

_MOST_POINTS = 100_000  # What is worked out for so many stays in the processor's cache.
_BRIEF_GAP = 20  # Frames.
_MANY_GAPS = 0.1  # A share of the frames.


@dataclass(frozen=True)
class Batch:
    """Its tracks have the same slots, and ``numbers`` are their places in the recording.

    A track with many brief gaps is a batch of its own. Its ``points`` are those that are in none, and the rules then
    see a slower camera that loses nothing.
    """

    numbers: list[int]
    tracks: list[Track]
    dt_s: float
    points: Array | None

    def __len__(self) -> int:
        return len(self.tracks)

    @property
    def slots(self) -> slice:
        return self.tracks[0].slots

    @property
    def n_points(self) -> int:
        return self.tracks[0].xy_nm.shape[1]

    @cached_property
    def names(self) -> list[str]:
        return [str(track.bead) for track in self.tracks]

    @property
    def xy_nm(self) -> Array:
        """Return a new (n_beads, n_fields, n, 2) array."""
        return np.array([track.xy_nm for track in self.tracks], float)

    @property
    def error_nm(self) -> Array | None:
        return None if self.tracks[0].error_nm is None else np.array([track.error_nm for track in self.tracks])

    @property
    def step_s(self) -> float:
        """Return the time between points once they are ``packed``."""
        return self.dt_s if self.points is None else self.dt_s * self.n_points / len(self.points)

    def packed(self, xy_nm: Array) -> Array:
        """Close the brief gaps of (..., n, 2) positions."""
        return xy_nm if self.points is None else xy_nm[..., self.points, :]

    def unpacked(self, marks: Array) -> Array:
        return marks if self.points is None else marks.repeat(np.diff(self.points, append=self.n_points), axis=-1)

    def point_of(self, packed_point: int) -> int:
        return packed_point if self.points is None else int(self.points[packed_point])

    def of_rows(self, rows: list[int]) -> "Batch":
        return replace(self, numbers=[self.numbers[row] for row in rows], tracks=[self.tracks[row] for row in rows])


def in_batches(recording: RawTracks) -> Iterator[Batch]:
    alike: dict[Hashable, list[int]] = {}
    for number, track in enumerate(recording.tracks):
        if (points := _without_brief_gaps(track.xy_nm)) is None:
            key = track.first, track.xy_nm.shape, track.error_nm is None, track.quality is None
            alike.setdefault(key, []).append(number)
        else:
            yield Batch([number], [track], recording.dt_s, points)
    for numbers in alike.values():
        size = max(2 * _MOST_POINTS // recording.tracks[numbers[0]].xy_nm.size, 1)
        for some in (numbers[first : first + size] for first in range(0, len(numbers), size)):
            yield Batch(some, [recording.tracks[number] for number in some], recording.dt_s, None)


def _without_brief_gaps(xy_nm: Array) -> Array | None:
    """List the points of (n_fields, n, 2) positions that are in no brief gap, unless few are."""
    is_missing = np.logical_and.reduce(np.isnan(xy_nm[..., 0]))
    if np.count_nonzero(is_missing) <= _MANY_GAPS * len(is_missing):
        return None
    starts, stops = runs(is_missing)
    is_dropped = (is_missing[starts] & (stops - starts <= _BRIEF_GAP) & (starts > 0)).repeat(stops - starts)
    return np.flatnonzero(~is_dropped) if is_dropped.mean() > _MANY_GAPS else None

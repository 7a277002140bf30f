"""Frames that a movie repeats because it was saved at a higher rate than it was filmed at."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import DhmmError
from .movie import Movie

_CLIPS, _CLIP_FRAMES = 3, (12, 60)
_SAMPLE_PIXELS = 80_000_000
_COMPARED_PIXELS = 100_000  # Of a frame. Noise alone tells a new one from a repeat.
_FEWEST, _MOST = 0.015, 0.85  # Share of the frames. More is a still scene whose compression only now and then differs.


def without_repeats(movie: Movie) -> Movie:
    """The movie itself, unless a sample of it shows repeats. Only then is all of it read."""
    if isinstance(movie, Distinct):
        return movie
    length = int(np.clip(_SAMPLE_PIXELS / _CLIPS / math.prod(movie.shape[1:]), *_CLIP_FRAMES))
    starts = np.linspace(0, len(movie) - length, _CLIPS).astype(int)
    if len(movie) <= _CLIPS * length:
        starts, length = np.zeros(1, int), len(movie)
    try:
        sample = np.concatenate([_changes(movie, start, start + length) for start in starts])
    except DhmmError:  # It is damaged. The user may want only its intact part, and tracking says where that ends.
        return movie
    if _limit(sample) is None:
        return movie
    changes = _changes(movie, 0, len(movie))
    if (limit := _limit(changes)) is None:
        return movie
    return Distinct(movie, np.flatnonzero(np.r_[True, changes > limit]))


def _changes(movie: Movie, start: int, stop: int) -> Array:
    """Give the mean square change from each frame to the next, flicker apart."""
    every = math.isqrt(math.prod(movie.shape[1:]) // _COMPARED_PIXELS) | 1  # Odd, so that both fields are compared.
    frames = (movie[index][::every, ::every].astype(np.float32) for index in range(start, stop))
    return np.array([float(np.var(frame - before)) for before, frame in pairwise(frames)])


def _limit(changes: Array) -> float | None:
    """Between repeats and new frames, if there is a clear valley. A bead that happens to move little leaves none."""
    if len(changes) < 20 or not (typical := np.percentile(changes, 88)) > 0:
        return None
    limits = typical * np.geomspace(0.12, 0.002, 13)
    near = np.array([np.count_nonzero((changes > limit / 2) & (changes < 2 * limit)) for limit in limits])
    below = np.array([np.count_nonzero(changes <= limit / 2) for limit in limits])
    best = int(np.argmin((near + 0.5) / (below + 0.5)))
    clear = near[best] < 0.2 * below[best] and _FEWEST < below[best] / len(changes) < _MOST
    return float(limits[best]) if clear else None


class Distinct(Movie):
    """A movie without its repeats. ``kept`` holds the stored number of each frame."""

    def __init__(self, movie: Movie, kept: Array) -> None:
        super().__init__(movie.path, (len(kept), *movie.shape[1:]), movie.dtype)
        self._movie, self.kept = movie, kept
        self.pixel_size_nm, self.pixel_aspect = movie.pixel_size_nm, movie.pixel_aspect
        self.playback_rate, self.interval_is_requested = movie.playback_rate, movie.interval_is_requested
        self.interval_s, self.first_frame = movie.interval_s, movie.first_frame
        self.files_when_opened = movie.files_when_opened
        self.times_s = None if movie.times_s is None else movie.times_s[kept]
        self.frame_numbers = (kept if movie.frame_numbers is None else movie.frame_numbers[kept]).astype(float)
        self.warnings = [
            *movie.warnings,
            f"{len(movie) - len(kept)} of the {len(movie)} frames of '{self.name}' only repeat the one before, as in "
            "a movie that was saved at another rate. They were removed, and frames are counted without them.",
        ]

    def _frame(self, index: int) -> Array:
        return self._movie[int(self.kept[index])]

    def stored_at(self, index: int) -> tuple[Path, int] | None:
        return self._movie.stored_at(int(self.kept[index]))

    def close(self) -> None:
        self._movie.close()

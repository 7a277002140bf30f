"""Frames that a video repeats because it was saved at a higher rate than it was filmed at."""

import numpy as np

from ...arrays import Array
from .movie import Movie

_CLIPS, _CLIP_FRAMES = 3, 60
_FEWEST, _MOST = 0.015, 0.85  # Share of the frames. More is a still scene whose compression only now and then differs.


def without_repeats(movie: Movie) -> Movie:
    """The movie itself, unless a sample of it shows repeats. Only then is all of it read."""
    starts = np.linspace(0, max(len(movie) - _CLIP_FRAMES, 0), _CLIPS).astype(int) if len(movie) > 180 else [0]
    length = _CLIP_FRAMES if len(starts) > 1 else len(movie)
    sample = np.concatenate([_changes(movie, start, start + length) for start in starts])
    if _limit(sample) is None:
        return movie
    changes = _changes(movie, 0, len(movie))
    if (limit := _limit(changes)) is None:
        return movie
    return _Distinct(movie, np.flatnonzero(np.r_[True, changes > limit]))


def _changes(movie: Movie, start: int, stop: int) -> Array:
    """The mean square change from each frame to the next, flicker apart."""
    changes, before = [], movie[start].astype(np.float32)
    for index in range(start + 1, stop):
        frame = movie[index].astype(np.float32)
        changes.append(float(np.var(frame - before)))
        before = frame
    return np.array(changes)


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


class _Distinct(Movie):
    def __init__(self, movie: Movie, kept: Array) -> None:
        super().__init__(movie.path, (len(kept), *movie.shape[1:]), movie.dtype)
        self._movie, self._kept = movie, kept
        self.playback_rate, self.interval_with_repeats_s = True, movie.interval_s
        self.pixel_aspect = movie.pixel_aspect
        if movie.times_s is not None:
            self.times_s = movie.times_s[kept]
        else:
            self.times_s = kept * movie.interval_s if movie.interval_s else None
        self.warnings = [
            *movie.warnings,
            f"{len(movie) - len(kept)} of the {len(movie)} frames of '{self.name}' only repeat the one before, as in "
            "a video that was saved at another rate. They were removed, and frames are counted without them.",
        ]

    def _frame(self, index: int) -> Array:
        return self._movie[int(self._kept[index])]

    def close(self) -> None:
        self._movie.close()

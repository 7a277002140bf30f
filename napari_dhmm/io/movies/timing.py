"""A movie's scale and clock, from the options or else from its metadata. Neither is ever guessed."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...raw_tracks import missing_interval
from ...settings import Settings
from ..clock import UnevenTimes, time_grid
from .movie import Movie


@dataclass(frozen=True)
class Timing:
    """``slots`` places each stored frame on the regular time grid."""

    dt_s: float
    slots: Array
    source: str
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, movie: Movie, settings: Settings) -> "Timing":
        slots, stated_s, warnings = np.arange(len(movie)), movie.interval_s, []
        try:
            if _usable(movie.times_s):
                slots, measured_s = time_grid(np.asarray(movie.times_s), movie.name)
                # A stated interval is exact where it agrees with the rounded, jittering stamps.
                stated_s = stated_s if stated_s and abs(measured_s / stated_s - 1) < 1e-3 else measured_s
            elif _usable(movie.frame_numbers):
                slots = time_grid(np.asarray(movie.frame_numbers), movie.name)[0]
        except UnevenTimes:
            if not settings.frame_interval:
                raise
            warnings.append(f"The time stamps of '{movie.name}' are uneven and were ignored. Check the frame rate.")
        if dropped := int(slots[-1]) + 1 - len(movie):
            warnings.append(f"{dropped} frames were dropped during recording; they are left as gaps in time.")
        if settings.frame_interval:
            if stated_s and not movie.playback_rate and abs(stated_s / settings.frame_interval - 1) > 0.02:
                warnings.append(
                    f"The frame interval given ({settings.frame_interval:g} s) is used, but the file states "
                    f"{stated_s:g} s. Every lifetime scales with it."
                )
            return cls(settings.frame_interval, slots, "option", tuple(warnings))
        if not stated_s:
            raise missing_interval(movie.name)
        if movie.playback_rate:
            warnings.append(
                f"The frame interval ({stated_s:g} s) is the video's playback rate. If the camera ran at another "
                "rate, give --frame-interval: every lifetime scales with it."
            )
        return cls(stated_s, slots, "playback rate" if movie.playback_rate else "metadata", tuple(warnings))


def _usable(stamps: Array | None) -> bool:
    if stamps is None or len(stamps) < 2:
        return False
    gaps = np.diff(stamps)
    return bool(np.all(gaps >= 0) and gaps.sum() > 0)

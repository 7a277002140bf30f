"""A movie's scale and clock, from the options or else from its metadata. Neither is ever guessed."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...raw_tracks import missing_interval
from ...settings import Settings
from ..clock import UnevenTimes, in_order, time_grid
from .movie import Movie

_REQUESTED = ("requested", "only what was requested of the camera; the file has no measured times")


@dataclass(frozen=True)
class Timing:
    """``slots`` places each stored frame on the regular time grid."""

    dt_s: float
    slots: Array
    source: str
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, movie: Movie, settings: Settings) -> "Timing":
        slots, stated_s, measured, warnings = _from_stamps(movie, settings.frame_interval)
        if dropped := int(slots[-1]) + 1 - len(movie):
            warnings.append(f"{dropped} frames were dropped during recording; they are left as gaps in time.")
        if given_s := settings.frame_interval:
            with_repeats_s = movie.interval_with_repeats_s
            if stated_s and with_repeats_s and math.isclose(given_s, with_repeats_s, rel_tol=0.02):
                given_s *= stated_s / with_repeats_s  # It was given for the frames as they are stored.
            if stated_s and not movie.playback_rate and abs(stated_s / given_s - 1) > 0.02:
                warnings.append(
                    f"The frame interval given ({given_s:g} s) is used, but the file states {stated_s:g} s. Every "
                    "lifetime scales with it."
                )
            return cls(given_s, slots, "option", tuple(warnings))
        if not stated_s:
            raise missing_interval(movie.name)
        source = "metadata"
        if movie.playback_rate or (movie.interval_is_requested and not measured):
            source, what = ("playback rate", "the video's playback rate") if movie.playback_rate else _REQUESTED
            warnings.append(
                f"The frame interval ({stated_s:g} s) is {what}. If the camera ran at another rate, give "
                "--frame-interval: every lifetime scales with it."
            )
        return cls(stated_s, slots, source, tuple(warnings))


def _from_stamps(movie: Movie, given_s: float | None) -> tuple[Array, float | None, bool, list[str]]:
    """The slots, the file's interval, whether its stamps measure that, and warnings."""
    times_s, numbers = (None if own is None else in_order(own) for own in (movie.times_s, movie.frame_numbers))
    stated_s, warnings = movie.interval_s, []
    try:
        if times_s is not None:
            slots, measured_s = time_grid(times_s, movie.name)
            # A stated interval is exact where it agrees with the rounded, jittering stamps.
            return slots, stated_s if stated_s and abs(measured_s / stated_s - 1) < 1e-3 else measured_s, True, []
        if movie.times_s is not None and np.any(np.diff(movie.times_s) < 0):
            warnings.append(f"The time stamps of '{movie.name}' are out of order and were ignored.")
        if numbers is not None:
            return time_grid(numbers, movie.name)[0], stated_s, False, warnings
    except UnevenTimes:
        if not given_s:
            raise
        warnings.append(f"The time stamps of '{movie.name}' are uneven and were ignored. Check the frame rate.")
    return np.arange(len(movie)), stated_s, False, warnings

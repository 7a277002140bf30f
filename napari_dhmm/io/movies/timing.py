"""A movie's scale and clock, from the options or else from its metadata. Neither is ever guessed."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...arrays import Array
from ...raw_tracks import UnconfirmedInterval, missing_interval, missing_pixel_size
from ...settings import Settings
from ..clock import in_order, time_grid
from .movie import Movie
from .repeats import Distinct

# Intervals that a file may state without their being the camera's.
DOUBTFUL_INTERVALS = {"playback rate": "the video's playback rate", "requested": "what was requested of the camera"}
_TELEVISION_S = (1 / 25, 1 / 29.97)
_SQUARE = 0.01  # Pixels whose sides differ by less are square.


class StatesPixels(Protocol):
    """A movie or a live source, with what it says of its pixels."""

    pixel_size_nm: tuple[float, float] | None
    pixel_aspect: float

    @property
    def name(self) -> str: ...


def pixel_size_of(source: StatesPixels, settings: Settings) -> tuple[tuple[float, float], tuple[str, ...]]:
    """Return the width and the height of a pixel in nm, and any note on how the height was found."""
    if (size_nm := settings.pixel_size or source.pixel_size_nm) is None:
        raise missing_pixel_size(source.name)
    width_nm, height_nm = size_nm
    if width_nm != height_nm or abs(source.pixel_aspect - 1) < _SQUARE:
        return size_nm, ()
    height_nm = round(width_nm / source.pixel_aspect, 3)
    note = f"'{source.name}' states that its pixels are not square, so they are {width_nm:g} x {height_nm:g} nm."
    return (width_nm, height_nm), (note,)


@dataclass(frozen=True)
class Timing:
    """``slots`` places each stored frame on the regular time grid."""

    dt_s: float
    slots: Array
    source: str
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, movie: Movie, settings: Settings, is_interlaced: bool = False) -> "Timing":
        """Raises ``UnconfirmedInterval`` if no interval is given and the file's need not be the camera's."""
        slots, stated_s, measured, warnings = _from_stamps(movie)
        if dropped := int(slots[-1]) + 1 - len(movie):
            warnings.append(f"{dropped} frames were dropped during recording; they are left as gaps in time.")
        doubt = None
        if movie.playback_rate:
            doubt = DOUBTFUL_INTERVALS["playback rate"]
        elif movie.interval_is_requested and not measured:
            doubt = DOUBTFUL_INTERVALS["requested"]
        if given_s := settings.frame_interval:
            if isinstance(movie, Distinct) and _is_that_of_the_stored_frames(given_s, movie, is_interlaced):
                given_s *= _stored_frames_in_a_slot(movie)
                warnings.append(f"Without the repeats, the frames are {given_s:.4g} s apart.")
            if stated_s and not doubt:
                warnings += overruled_interval(given_s, stated_s)
            return cls(given_s, slots, "option", tuple(warnings))
        if not stated_s:
            raise missing_interval(movie.name)
        if doubt:
            raise UnconfirmedInterval(movie.name, stated_s, doubt)
        return cls(stated_s, slots, "metadata", tuple(warnings))


def _stored_frames_in_a_slot(movie: Distinct) -> float:
    return time_grid(movie.kept.astype(float), movie.name)[1]


def _is_that_of_the_stored_frames(given_s: float, movie: Distinct, is_interlaced: bool) -> bool:
    """A given interval may be that of the frames with their repeats, or else the camera's."""
    stored_s = movie.interval_s
    if stored_s is None and movie.times_s is not None:
        stored_s = float(np.ptp(movie.times_s) / np.ptp(movie.kept))
    if stored_s:
        return math.isclose(given_s, stored_s, rel_tol=0.02)
    # Interlaced cameras run at a television standard's rate.
    return not (is_interlaced and any(math.isclose(given_s, usual_s, rel_tol=0.02) for usual_s in _TELEVISION_S))


def overruled_interval(given_s: float, stated_s: float) -> list[str]:
    """Word the note that the option and the source disagree, if they do."""
    if math.isclose(given_s, stated_s, rel_tol=0.02):
        return []
    return [f"The frame interval is {given_s:g} s as you gave it, and not the {stated_s:g} s that the source states."]


def _from_stamps(movie: Movie) -> tuple[Array, float | None, bool, list[str]]:
    """Return the slots, the file's interval, whether its stamps measure that, and any warnings."""
    times_s, numbers = (None if stamps is None else in_order(stamps) for stamps in (movie.times_s, movie.frame_numbers))
    stated_s, warnings = movie.interval_s, []
    if times_s is not None:
        slots, measured_s = time_grid(times_s, movie.name)
        # A stated interval is exact where it agrees with the rounded, jittering stamps.
        return slots, stated_s if stated_s and abs(measured_s / stated_s - 1) < 1e-3 else measured_s, True, []
    if movie.times_s is not None and np.any(np.diff(movie.times_s) < 0):
        warnings.append(f"The time stamps of '{movie.name}' are out of order and were ignored.")
    slots = np.arange(len(movie)) if numbers is None else time_grid(numbers, movie.name)[0]
    if stated_s and isinstance(movie, Distinct):
        stated_s *= _stored_frames_in_a_slot(movie)
    return slots, stated_s, False, warnings

"""Raw positions on a regular time grid: what tracking and the table readers both produce."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .arrays import Array
from .errors import DhmmError

BeadId = int | str
PROGRESSIVE = ("all",)
EVEN_FIRST = ("even", "odd")
ODD_FIRST = ("odd", "even")


@dataclass(frozen=True)
class Track:
    """One bead from slot ``first`` on. ``xy_nm`` is (n_fields, n, 2), NaN where the bead was not found."""

    bead: BeadId
    first: int
    xy_nm: Array
    error_nm: Array | None = None
    quality: Array | None = None

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + self.xy_nm.shape[1])

    def within(self, first: int, stop: int) -> "Track":
        """The part in these slots, counted from ``first``."""
        part = slice(max(first - self.first, 0), max(stop - self.first, 0))
        error_nm, quality = (None if extra is None else extra[:, part] for extra in (self.error_nm, self.quality))
        return Track(self.bead, max(self.first - first, 0), self.xy_nm[:, part], error_nm, quality)


@dataclass(frozen=True)
class RawTracks:
    """A slot is one frame interval. ``frames`` gives each slot's stored frame, or -1 where one was dropped.

    ``fields`` are in time order. ``found`` is what was read from the file or found from the data.
    """

    tracks: list[Track]
    dt_s: float
    fields: tuple[str, ...]
    frames: Array
    pixel_size_nm: tuple[float, float] | None
    start_s: float = 0.0
    found: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    background: Array | None = None  # Of a movie, as it was at the end.
    first_frame: Array | None = None

    @property
    def from_movie(self) -> bool:
        return "frame_shape" in self.found

    def times_s(self, slots: slice = slice(None)) -> Array:
        """(n_fields, n) times."""
        offsets = np.arange(len(self.fields))[:, None] / len(self.fields)
        return self.start_s + (np.arange(*slots.indices(len(self.frames))) + offsets) * self.dt_s

    def rescaled(self, pixel_size_nm: tuple[float, float] | None, dt_s: float | None) -> "RawTracks":
        """The same pixels and frames with a corrected scale or clock."""
        if pixel_size_nm and pixel_size_nm[0] == pixel_size_nm[1]:
            pixel_size_nm = pixel_size_nm[0], pixel_size_nm[0] / self.found.get("pixel_aspect", 1)
        pixel_size_nm, dt_s = pixel_size_nm or self.pixel_size_nm, dt_s or self.dt_s
        if pixel_size_nm == self.pixel_size_nm and math.isclose(dt_s, self.dt_s, rel_tol=1e-6):
            return self
        factor = np.divide(pixel_size_nm, self.pixel_size_nm) if pixel_size_nm and self.pixel_size_nm else np.ones(2)
        tracks = [
            replace(
                track,
                xy_nm=track.xy_nm * factor,
                error_nm=None if track.error_nm is None else track.error_nm * factor.mean(),
            )
            for track in self.tracks
        ]
        note = f"The scale and clock given replace those of the result ({self.pixel_size_nm}, {self.dt_s:g} s)."
        return replace(
            self,
            tracks=tracks,
            dt_s=dt_s,
            start_s=self.start_s * dt_s / self.dt_s,
            pixel_size_nm=pixel_size_nm,
            warnings=(*self.warnings, note),
        )

    def between(self, start_s: float | None, end_s: float | None) -> "RawTracks":
        first, stop = slot_range(len(self.frames), self.dt_s, start_s, end_s, self.start_s)
        parts = (track.within(first, stop) for track in self.tracks)
        tracks = [track for track in parts if np.isfinite(track.xy_nm).any()]
        if not tracks:
            raise DhmmError("No bead has a position between --start and --end. Widen the range.")
        return replace(self, tracks=tracks, frames=self.frames[first:stop], start_s=self.start_s + first * self.dt_s)


def slot_range(
    n_slots: int, dt_s: float, start_s: float | None, end_s: float | None, zero_s: float = 0.0
) -> tuple[int, int]:
    first = 0 if start_s is None else max(math.ceil((start_s - zero_s) / dt_s - 1e-6), 0)
    stop = n_slots if end_s is None else min(math.ceil((end_s - zero_s) / dt_s - 1e-6), n_slots)
    if first >= stop:
        raise DhmmError(
            f"--start and --end select nothing: the recording runs from {zero_s:g} to {zero_s + n_slots * dt_s:g} s."
        )
    return first, stop


def missing_pixel_size(name: str, *, table: bool = False) -> DhmmError:
    other = " If the positions are not in pixels, set --units to nm or um." if table else ""
    return DhmmError(f"'{name}' does not state its pixel size. Give --pixel-size in nm, such as 65 or 65x62.5.{other}")


def missing_interval(name: str) -> DhmmError:
    return DhmmError(f"'{name}' does not state its frame interval. Give --frame-interval in seconds, such as 0.04.")


class UnconfirmedInterval(DhmmError):
    """The file states a frame interval that need not be the camera's. ``origin`` says what it is instead."""

    def __init__(self, name: str, interval_s: float, origin: str) -> None:
        super().__init__(name, interval_s, origin)
        self.name, self.interval_s, self.origin = name, float(f"{interval_s:.6g}"), origin

    def __str__(self) -> str:
        return (
            f"The frame interval of '{self.name}' is only {self.origin}, and every lifetime scales with it. If the "
            f"camera really took {1 / self.interval_s:.4g} frames a second, confirm that with --frame-interval "
            f"{self.interval_s:g}. Otherwise give the camera's interval."
        )

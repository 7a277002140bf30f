"""Interlacing: how a frame divides into fields, and how to tell from the frames."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter, uniform_filter1d

from ...arrays import Array
from ...raw_tracks import EVEN_FIRST, ODD_FIRST, PROGRESSIVE
from ...threads import in_threads

_COMB_RATIO = 2.6
_COMB_IN_DOUBT = 1.8  # Where a few clips show more than this, all are looked at.
_NEARBY_FREQUENCY = 0.25
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class FieldLayout:
    """One of the values of ``--fields``. Tracking works on frames turned so that fields are rows."""

    name: str

    @classmethod
    def interlaced(cls, columns: bool, even_first: bool) -> "FieldLayout":
        return cls((("bottom-first", "top-first"), ("right-first", "left-first"))[columns][even_first])

    @property
    def columns(self) -> bool:
        return self.name in ("left-first", "right-first")

    @property
    def names(self) -> tuple[str, ...]:
        """In time order."""
        if self.name == "progressive":
            return PROGRESSIVE
        return EVEN_FIRST if self.name in ("top-first", "left-first") else ODD_FIRST

    @property
    def first_rows(self) -> Array:
        return np.array([name == "odd" for name in self.names], np.int64)

    @property
    def row_step(self) -> int:
        return len(self.names)

    def turned(self, frames: Array) -> Array:
        """Contiguous, and of a type that the kernels take."""
        kind = frames.dtype if frames.dtype in (np.uint8, np.uint16) else np.float32
        frames = np.ascontiguousarray(frames.swapaxes(-1, -2) if self.columns else frames, kind)
        return np.nan_to_num(frames, posinf=0, neginf=0) if kind == np.float32 else frames

    def swapped(self, xy: Array) -> Array:
        """Between the coordinates of the stored frame and of the turned one."""
        return xy[..., ::-1] if self.columns else xy


def _comb_strength(image: Array) -> float:
    """On the objects in an image, the power that alternates from row to row over that at a nearby frequency.

    Noise and sharp edges give about 1, and smooth objects less. Only interlacing gives much more.
    """
    image = uniform_filter1d(image, 3, axis=1)[:, ::2]
    rows = np.arange(len(image) - 2)[:, None]

    def power(signal: Array) -> Array:
        local = gaussian_filter1d(signal, 2.5, axis=0, truncate=3)[::2]
        return uniform_filter(np.abs(local) ** 2, (5, 5))

    def power_at(frequency: float) -> Array:
        curvature = (image[1:-1] - (image[2:] + image[:-2]) / 2) / np.float32(1 - np.cos(2 * np.pi * frequency))
        wave = curvature * np.exp(2j * np.pi * frequency * rows).astype(np.complex64)
        # The mean is a difference in gain between the fields, which says nothing about their times.
        return power(wave - wave.mean())

    structure = power(np.gradient(image[1:-1], axis=1))
    objects = structure > max(8 * np.median(structure), 1e-3 * structure.max())
    if objects.sum() < 10:
        return 0.0
    # A DIC bead whose lobes lie across the rows has none of its comb at the highest frequency, but beside it.
    comb = np.maximum(power_at(0.5), power_at(0.4))
    ratio = comb[objects] / (power_at(_NEARBY_FREQUENCY)[objects] + 1e-3 * structure[objects])
    return float(np.percentile(ratio, 75))


def _comb_strengths(clips: list[Array]) -> tuple[float, float]:
    """Give the median over the clips, for the rows and for the columns."""
    # Differences leave only what moves; a still has to be taken as it is.
    images = [clip[-1].astype(np.float32) - (clip[0] if len(clip) > 1 else 0) for clip in clips]
    strengths = list(in_threads(_comb_strength, [turned for image in images for turned in (image, image.T)]))
    return float(np.median(strengths[::2])), float(np.median(strengths[1::2]))


def find_interlacing(clips: list[Array]) -> str | None:
    """Whether moving things are combed in "rows" or in "columns"; None if in neither."""
    if min(clips[0].shape[1:]) < 16:
        return None
    rows, columns = _comb_strengths(clips[:: max(len(clips) // 3, 1)])
    if _COMB_IN_DOUBT < max(rows, columns) < _COMB_RATIO:
        rows, columns = _comb_strengths(clips)
    # Fields comb one direction only; a sensor's or a codec's pattern shows in both.
    if max(rows, columns) < max(_COMB_RATIO, 1.3 * min(rows, columns)):
        return None
    return "rows" if rows > columns else "columns"


def _squared_steps(positions: list[Array], later: int, earlier: int, frames_apart: int) -> Array:
    steps = [xy[frames_apart:, later] - xy[: len(xy) - frames_apart, earlier] for xy in positions]
    return np.concatenate([np.sum(step**2, axis=-1).ravel() for step in steps])


def even_comes_first(positions: list[Array]) -> bool | None:
    """From (frames, (even, odd), beads, 2) clips: the later field lies nearer the next frame. None if unclear."""
    lead = _squared_steps(positions, 1, 0, 1) - _squared_steps(positions, 0, 1, 1)
    lead = lead[np.isfinite(lead)]
    if len(lead) < 10 or abs(lead.mean()) <= _SIGNIFICANT * lead.std() / np.sqrt(len(lead)):
        return None
    return bool(lead.mean() > 0)


def fields_are_mixed(positions: list[Array]) -> bool:
    """From clips in time order: unmixed, a bead moves as far within a frame as from its last field to the next."""
    within, between = (
        steps[np.isfinite(steps)] for steps in (_squared_steps(positions, 1, 0, 0), _squared_steps(positions, 0, 1, 1))
    )
    return min(len(within), len(between)) > 50 and bool(within.mean() < 0.55 * between.mean())

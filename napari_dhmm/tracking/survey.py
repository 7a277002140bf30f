"""Everything that tracking needs to know, found from a few short clips of the movie."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..errors import DhmmError
from ..io.movies.movie import Movie
from ..settings import Settings
from .appearance import find_appearance, noise_level
from .bead_image import BeadImage
from .detect import Detector
from .fields import FieldLayout, even_comes_first, fields_are_mixed, find_interlacing
from .follow import MIN_QUALITY, OUTPUT_SIZE, follow, neighbour_lists, new_states
from .refine import X, Y
from .tracker import Tracker

_CLIPS, _CLIP_FRAMES, _CLIP_BYTES = 8, 10, 200_000_000
_MOST_PATCHES, _MOST_BEADS, _ROUNDS = 500, 120, 4
_LONGEST_STEP_NM = 700.0


class NoBeads(DhmmError):
    def __init__(self) -> None:
        super().__init__(
            "No beads were found in the movie. If there are some, give --contrast and --bead-diameter, lower "
            "--threshold, and check any --region."
        )


@dataclass(frozen=True)
class Survey:
    layout: FieldLayout
    detector: Detector
    reach_px: float
    added: Array
    warnings: tuple[str, ...]

    def tracker(self, pool: Executor | None = None) -> Tracker:
        return Tracker(self.detector, self.layout, self.reach_px, self.added, pool)

    def preview(self, frame: Array) -> Array:
        """(n, 2) x and y of the beads that tracking would start with in this frame."""
        xy = self.tracker().feed(frame[None])[0].values[0, 0, :, :2]
        return xy[np.isfinite(xy[:, 0])]

    @property
    def found(self) -> dict[str, Any]:
        image = self.detector.image
        shear = (90 - image.shear_degrees if self.layout.columns else image.shear_degrees) % 360
        return {
            "fields": self.layout.name,
            "contrast": image.contrast,
            "bead_diameter": round(image.diameter_px, 1),
            "shear_degrees": round(shear, 1) if image.contrast == "dic" else None,
            "threshold": self.detector.threshold,
            "noise": float(f"{self.detector.noise:.3g}"),
            "focus_modes": len(image.shapes) - 1,
        }


def sample_clips(movie: Movie, first: int, stop: int) -> list[Array]:
    """Clips from all over the movie, so that the bead is learned at every focus."""
    frame_bytes = movie.size // len(movie) * movie.dtype.itemsize
    frames = min(int(np.clip(_CLIP_BYTES // frame_bytes // _CLIPS, 2, _CLIP_FRAMES)), stop - first)
    count = int(np.clip(min(_CLIP_BYTES // frame_bytes, stop - first) // frames, 1, _CLIPS))
    return [
        movie.read(start, start + frames) for start in np.linspace(first, stop - frames, count).astype(int).tolist()
    ]


def survey(clips: list[Array], settings: Settings) -> Survey:
    with threadpool_limits(1, "blas"):  # The matrices are small; threads make them several times slower.
        return _survey(clips, settings)


def _survey(clips: list[Array], settings: Settings) -> Survey:
    clips = [clip for clip in clips if clip[0].max() > clip[0].min() and min(clip.shape[1:]) >= 12]
    if not clips:
        raise NoBeads
    layout = FieldLayout(settings.fields)
    if settings.fields == "auto":
        combed = find_interlacing(clips[:: max(len(clips) // 3, 1)])
        layout = FieldLayout.interlaced(combed == "columns", True) if combed else FieldLayout("progressive")
    clips = [layout.turned(clip) for clip in clips]
    noise = float(np.median([noise_level(clip[0]) for clip in clips]))
    allowed = _allowed(clips[0].shape[1:], layout, settings, 0)
    pairs = [
        np.array([_full_height(frame, layout.row_step) for frame in clip[[0, -1]]])
        for clip in clips[:: max(len(clips) // 2, 1)]
    ]
    appearance = find_appearance(
        pairs, allowed, noise * np.sqrt(layout.row_step), settings.contrast, settings.bead_diameter
    )
    if appearance is None:
        raise NoBeads
    pixel_nm = layout.swapped(np.array(settings.pixel_size or (np.inf, np.inf)))
    aspect = pixel_nm[1] / pixel_nm[0] if settings.pixel_size else 1.0
    diameter = appearance.diameter_px
    image = BeadImage(appearance.contrast, diameter, layout.row_step, aspect, appearance.image[None]).centred()
    reach_px = float(np.clip(_LONGEST_STEP_NM / pixel_nm.min(), min(diameter, 20), 3 * diameter))
    detector = Detector(image, noise, settings.threshold, _allowed(allowed.shape, layout, settings, reach_px))
    detector, positions = _learn(detector, clips, layout, reach_px)
    layout, warnings = _check_fields(layout, positions, settings)
    return Survey(layout, detector, reach_px, layout.swapped(np.reshape(settings.add_bead, (-1, 2))), warnings)


def _full_height(frame: Array, row_step: int) -> Array:
    """The even field, with the missing rows filled in."""
    image = frame.astype(np.float32)
    if row_step == 2:
        even = image[::2]
        image[1::2] = ((even + np.vstack([even[1:], even[-1:]])) / 2)[: len(image) // 2]
    return image


def _allowed(shape: tuple[int, ...], layout: FieldLayout, settings: Settings, reach_px: float) -> Array:
    y, x = np.ogrid[: shape[0], : shape[1]]
    x, y = (y, x) if layout.columns else (x, y)
    left, top, right, bottom = settings.region or (0, 0, max(shape), max(shape))
    allowed = (x >= left) & (x < right) & (y >= top) & (y < bottom)
    for at_x, at_y in settings.remove_bead:
        allowed &= np.hypot(x - at_x, y - at_y) > 1.3 * reach_px
    return allowed


def _learn(
    detector: Detector, clips: list[Array], layout: FieldLayout, reach_px: float
) -> tuple[Detector, list[Array]]:
    """Alternate between fitting the beads and averaging them. Also their (frames, fields, beads, 2) positions."""
    first_rows = layout.first_rows
    starts = [_starting_places(detector, clip[0], first_rows[0]) for clip in clips]
    every = max(sum(map(len, starts)) * len(clips[0]) * len(first_rows) // _MOST_PATCHES, 1)
    for _ in range(_ROUNDS):
        image = detector.image
        positions = [
            _follow_clip(detector, clip, first_rows, xy, reach_px) for clip, xy in zip(clips, starts, strict=True)
        ]
        fields = [
            (frame[first_row :: layout.row_step], first_row, xy)
            for clip, own in zip(clips, positions, strict=True)
            for frame, by_field in zip(clip, own, strict=True)
            for first_row, xy in zip(first_rows.tolist(), by_field, strict=True)
        ]
        patches = np.concatenate(
            [image.cut_out(field, row, xy[np.isfinite(xy[:, 0])]) for field, row, xy in fields[::every]]
        )
        if not len(patches):
            raise NoBeads
        detector = replace(detector, image=image.relearned(patches))
    return detector, positions


def _starting_places(detector: Detector, frame: Array, first_row: int) -> Array:
    """Beads far from the usual focus fit poorly at first, and are the ones that teach how focus looks."""
    fits = detector.beads(frame, first_row, MIN_QUALITY / 3)
    return fits[:: -(-len(fits) // _MOST_BEADS) or 1, [X, Y]]


def _follow_clip(detector: Detector, clip: Array, first_rows: Array, xy: Array, reach_px: float) -> Array:
    image, beads = detector.image, np.arange(len(xy))
    values = np.empty((len(clip), len(first_rows), len(xy), OUTPUT_SIZE), np.float32)
    neighbours = neighbour_lists(xy, 2.0 * image.radius)
    follow(
        clip,
        first_rows,
        image.tables,
        detector.noise,
        reach_px,
        image.diameter_px,
        new_states(xy),
        beads,
        *neighbours,
        values,
    )
    return values[..., :2].astype(float)


def _check_fields(
    layout: FieldLayout, positions: list[Array], settings: Settings
) -> tuple[FieldLayout, tuple[str, ...]]:
    if layout.row_step == 1:
        steps = np.concatenate([np.abs(np.diff(xy, axis=0)).ravel() for xy in positions])
        if settings.fields == "auto" and not np.any(steps > 1):
            return layout, (
                "The beads move too little to show interlacing; if the movie is interlaced, give --fields.",
            )
        return layout, ()
    warnings, in_order = [], even_comes_first(positions)
    other = FieldLayout.interlaced(layout.columns, layout.names[0] == "odd")
    if in_order is False:
        positions = [xy[:, ::-1] for xy in positions]
        if settings.fields == "auto":
            layout = other
        else:
            warnings.append(f"The motion says {other.name}, but --fields {layout.name} was used as you asked.")
    elif in_order is None and settings.fields == "auto":
        warnings.append(
            f"The movie does not show which field comes first; {layout.name} is assumed. Otherwise give --fields "
            f"{other.name}."
        )
    if fields_are_mixed(positions):
        warnings.append(
            "The two fields of a frame are more alike than they should be: compression or scaling has mixed them, "
            "which blurs the motion. Record losslessly, or with an interlaced codec such as DV."
        )
    return layout, tuple(warnings)

"""Everything that tracking needs to know, found from a few short clips of the movie."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import DhmmError
from ..io.movies.movie import Movie
from ..io.sources import open_movie
from ..settings import Settings
from ..threads import in_threads, one_blas_thread
from .imaging.appearance import noise_level
from .imaging.background import Background
from .imaging.fields import FieldLayout, even_comes_first, fields_are_mixed, find_interlacing
from .imaging.motion import width_of_things_px
from .imaging.processing import noise_memory, require_unmixed_fields
from .learn.clips import Clip
from .learn.kinds import Wishes, busiest_part, learn_beads
from .learn.learning import FEWEST_FRAMES
from .link.tracker import Tracker
from .locate.detect import Detector

_CLIPS, _CLIP_FRAMES, _CLIP_BYTES = 16, 10, 210_000_000


class NoBeads(DhmmError):
    def __str__(self) -> str:
        return (
            "No beads were found in the movie. If there are some, give --contrast and --bead-diameter, lower "
            "--threshold, and check any --region."
        )


@dataclass(frozen=True)
class Survey:
    layout: FieldLayout
    detector: Detector
    background: Background
    added: Array
    n_passed_over: int
    warnings: tuple[str, ...]
    noise_memory: float

    @property
    def diameter_px(self) -> float:
        return self.detector.images[0].diameter_px

    def tracker(self, *, eager: bool = False) -> Tracker:
        return Tracker(self.detector, self.layout, self.background.copy(), self.added, eager=eager)

    def as_stored(self, background: Background) -> Array | None:
        """Its image, the way round that the movie is. None if nothing was learned."""
        level = background.level
        return np.array(level.T if self.layout.columns else level, order="C") if np.ptp(level) else None

    def preview(self, frame: Array) -> Array:
        """(n, 2) x and y of the beads that tracking would start with in this frame."""
        xy = self.tracker().feed(frame[None])[0].values[0, 0, :, :2]
        return xy[np.isfinite(xy[:, 0])]

    @property
    def found(self) -> dict[str, Any]:
        image = self.detector.images[0]
        shear = (90 - image.shear_degrees if self.layout.columns else image.shear_degrees) % 360
        return {
            "fields": self.layout.name,
            "contrast": image.contrast,
            "bead_diameter": round(image.diameter_px, 1),
            "shear_degrees": round(shear, 1) if image.contrast == "dic" else None,
            "threshold": self.detector.threshold,
            "noise": float(f"{self.background.noise:.3g}"),
            "focus_modes": len(image.shapes) - 1,
            "bead_images": len(self.detector.images),
            "objects_not_tracked": self.n_passed_over,
            "bad_pixels": int(np.sum(self.background.weight == 0)),
        }


def sample_clips(movie: Movie, first: int, stop: int) -> list[Array]:
    """Clips from all over the movie, so that the bead is learned at every focus."""
    frame_bytes = movie.size // len(movie) * movie.dtype.itemsize
    frames = int(np.clip(_CLIP_BYTES // frame_bytes // 4, 2, _CLIP_FRAMES))
    frames = min(frames, stop - first)
    count = int(np.clip(min(_CLIP_BYTES // frame_bytes, stop - first) // frames, 1, _CLIPS))
    return [
        movie.read(start, start + frames) for start in np.linspace(first, stop - frames, count).astype(int).tolist()
    ]


@one_blas_thread()
def survey(clips: list[Array], settings: Settings) -> Survey:
    clips = [clip for clip in clips if clip[0].max() > clip[0].min() and min(clip.shape[1:]) >= 12]
    if not clips:
        raise NoBeads
    layout = _layout(clips, settings.fields)
    clips = [layout.turned(clip) for clip in clips]
    noise = float(np.median([noise_level(clip[0]) for clip in clips[:: max(len(clips) // 4, 1)]]))
    wishes = Wishes(
        contrast=settings.contrast,
        diameter_px=settings.bead_diameter,
        threshold=settings.threshold,
        pixel_nm=layout.swapped(np.array(settings.pixel_size or (np.inf, np.inf))),
    )
    shape = clips[0].shape[1:]
    start = Background(_first_level(clips[0][0], layout, settings.background), layout.row_step, noise)
    if len(clips) * len(clips[0]) >= FEWEST_FRAMES:
        start.add_bad_pixels([clip[at] for clip in clips for at in (0, -1)])
    seen = list(in_threads(lambda clip: Clip.of(clip, layout.row_step, noise), clips))
    if settings.background is None and (moving := [clip for clip in seen if clip.motion.moving.any()]):
        some = moving[:: max(len(moving) // 4, 1)]
        cells = [clip.motion.moving for clip in some]
        start.add_light_around([clip.frames[0] for clip in some], cells, width_of_things_px(cells))
    if (learned := learn_beads(seen, start, _allowed(shape, layout, settings.region), wishes)) is None:
        raise NoBeads
    lesson, n_passed_over = learned
    detector = lesson.detector
    for x, y in layout.swapped(np.reshape(settings.remove_bead, (-1, 2))):
        rows, columns = np.ogrid[: shape[0], : shape[1]]
        outside = np.hypot(columns - x, rows - y) > 1.3 * detector.limits.reach_px
        detector = replace(detector, allowed=detector.allowed & outside)
    layout, warnings = _check_fields(layout, [fitted["xy"] for fitted in lesson.fits], settings.fields)
    if n_passed_over:
        things = "moving object(s)" if any(clip.movers.any() for clip in lesson.clips) else "object(s)"
        warnings += (
            f"About {n_passed_over} {things} were seen and passed over, as too faint or unlike the beads. If they are "
            "beads, lower --threshold, or give their --bead-diameter and --contrast.",
        )
    added = layout.swapped(np.reshape(settings.add_bead, (-1, 2)))
    return Survey(
        layout,
        detector,
        lesson.background,
        added,
        n_passed_over,
        warnings,
        noise_memory(clips[:: max(len(clips) // 4, 1)]),
    )


def _layout(clips: list[Array], fields: str) -> FieldLayout:
    """Which field comes first is settled later, from the positions."""
    if fields != "auto":
        return FieldLayout(fields)
    whole_clips = clips[:: max(len(clips) // 8, 1)]
    if max(clips[0].shape[1:]) > 1024:
        first = FieldLayout("progressive").turned(clips[0])
        rows, columns = busiest_part(Clip.of(first, 1, noise_level(first[0])).motion.moving)
        clips = [clip[:, rows, columns] for clip in clips]
    if not (combed := find_interlacing(clips)):
        require_unmixed_fields(whole_clips)
    return FieldLayout.interlaced(combed == "columns", True) if combed else FieldLayout("progressive")


def _first_level(frame: Array, layout: FieldLayout, recorded: str | None) -> Array:
    """A clean slide, unless the user has recorded the background."""
    if recorded is None:
        return np.full(frame.shape, np.percentile(frame[::8, ::8], 60), np.float32)
    with open_movie(recorded, Settings()) as movie:
        clips = sample_clips(movie, 0, len(movie))
    # The median between clips is free of beads if the stage was moved meanwhile.
    level = layout.turned(np.median([clip.mean(axis=0, dtype=np.float32) for clip in clips], axis=0))
    if level.shape != frame.shape:
        size, wanted = (
            " x ".join(map(str, layout.swapped(np.array(picture.shape[::-1])))) for picture in (level, frame)
        )
        raise DhmmError(
            f"The background '{movie.name}' has {size} pixels, and the movie {wanted}. Record it with the same region "
            "and binning, or leave out --background."
        )
    return level


def _allowed(shape: tuple[int, ...], layout: FieldLayout, region: tuple[int, int, int, int] | None) -> Array:
    y, x = np.ogrid[: shape[0], : shape[1]]
    x, y = (y, x) if layout.columns else (x, y)
    left, top, right, bottom = region or (0, 0, max(shape), max(shape))
    return ((x >= left) & (x < right)) & ((y >= top) & (y < bottom))


def _check_fields(layout: FieldLayout, positions: list[Array], fields: str) -> tuple[FieldLayout, tuple[str, ...]]:
    """``positions`` have the even field first, whatever the layout."""
    if layout.row_step == 1:
        steps = np.concatenate([np.abs(np.diff(xy, axis=0)).ravel() for xy in positions])
        if fields == "auto" and not np.any(steps > 1):
            return layout, (
                "The beads move too little to show interlacing; if the movie is interlaced, give --fields.",
            )
        return layout, ()
    warnings, even_first = [], even_comes_first(positions)
    other = FieldLayout.interlaced(layout.columns, layout.names[0] == "odd")
    if even_first is None:
        even_first = layout.names[0] == "even"
        if fields == "auto":
            warnings.append(
                f"The movie does not show which field comes first; {layout.name} is assumed. Otherwise give --fields "
                f"{other.name}."
            )
    elif even_first == (other.names[0] == "even"):
        if fields == "auto":
            layout = other
        else:
            warnings.append(f"The motion says {other.name}, but --fields {layout.name} was used as you asked.")
    if fields_are_mixed([xy if even_first else xy[:, ::-1] for xy in positions]):
        raise DhmmError(
            "The two fields of a frame are more alike than they should be: compression, scaling or deinterlacing has "
            "mixed them, which falsifies the beads' motion. Give the movie as the camera recorded it; lossless formats "
            "and interlaced codecs such as DV keep the fields apart."
        )
    return layout, tuple(warnings)

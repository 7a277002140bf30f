"""Which bead images a movie needs: one more for as long as things move that the others do not explain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.spatial import KDTree

from ...arrays import Array, nan_median
from ...threads import in_threads
from ..imaging import motion
from ..imaging.appearance import Appearance, find_appearance, near_a_rim
from ..imaging.background import Background
from ..imaging.windows import corrected
from ..locate.bead_image import BeadImage
from ..locate.detect import Detector
from ..locate.find import MIN_QUALITY
from ..locate.states import Search, amplitudes, positions
from .averaging import SHADINGS
from .clips import Clip, find_starts, of_another_size
from .learning import Lesson, learn_image, settle

_MOST_KINDS, _MOST_FAILURES = 6, 2
_POORLY_FITTED, _NOT_FITTED = 0.03, 0.5  # Shares of a thing's motion that are left unexplained.
_MOST_ROUNDS, _TRIAL_ROUNDS = 9, 2
_MOST_TIMES_WIDER = 4  # Than the first bead image. What is wider still is uneven light.
_NEGLIGIBLE = 0.01
_IRREGULAR = 0.12
_VIEW_PX, _TEACHING_PIXELS = 512, 4_000_000
_LONGEST_STEP_NM = 700.0
_FARTHEST_NM = 3 * 2000.0  # Three times the RMS of the longest tether.


@dataclass(frozen=True)
class Wishes:
    """What the user said about the beads. ``pixel_nm`` is x and y of the turned frame, or inf if not known."""

    contrast: str
    diameter_px: float | None
    threshold: float
    pixel_nm: Array

    @property
    def aspect(self) -> float:
        return float(self.pixel_nm[1] / self.pixel_nm[0]) if np.isfinite(self.pixel_nm[0]) else 1.0

    def limits(self, diameter_px: float, noise: float) -> Search:
        reach_px = float(np.clip(_LONGEST_STEP_NM / self.pixel_nm.min(), min(diameter_px, 20), 3 * diameter_px))
        return Search(
            noise, reach_px, float(np.clip(_FARTHEST_NM / self.pixel_nm.min(), 3 * reach_px, 300 + 3 * reach_px))
        )


def busiest_part(cells: Array) -> tuple[slice, slice]:
    """The square of a large frame with most of these cells. A part is enough to see what beads look like."""
    size = _VIEW_PX // motion.CELL_PX
    if max(cells.shape) <= 2 * size or not cells.any():
        return slice(None), slice(None)
    density = uniform_filter(cells[::2, ::2].astype(np.float32), size // 3, mode="constant")
    middle = 2 * np.array(np.unravel_index(np.argmax(density), density.shape))
    top, left = np.clip(middle - size // 2, 0, np.maximum(np.array(cells.shape) - size, 0)) * motion.CELL_PX
    return slice(top, top + _VIEW_PX), slice(left, left + _VIEW_PX)


def _residual_motion(lesson: Lesson, *, strict: bool) -> list[motion.Motion]:
    """If ``strict``, a bead of another size than its image is left in; otherwise what fits too poorly to track."""

    def one(at: int) -> motion.Motion:
        fits = lesson.fits[at].copy()
        left_in = of_another_size(fits) if strict else nan_median(fits["quality"][:, 0], 0) < 1.2 * MIN_QUALITY
        fits[:, :, left_in] = np.nan
        return lesson.clips[at].residual_motion(lesson.detector, lesson.background, fits)

    return list(in_threads(one, range(len(lesson.clips))))


def _power_in(motions: list[motion.Motion], cells: list[Array]) -> float:
    return sum(float(motion.power[chosen].sum()) for motion, chosen in zip(motions, cells, strict=True))


def _motion_left(lesson: Lesson) -> float:
    return _power_in(_residual_motion(lesson, strict=False), [clip.motion.moving for clip in lesson.clips])


def _full_height(field: Array, row_step: int) -> Array:
    """With the missing rows filled in."""
    image = field.repeat(row_step, axis=0)
    if row_step == 2:
        image[1:-1:2] = (field[:-1] + field[1:]) / 2
    return image


class _Finder:
    def __init__(self, clips: list[Clip], start: Background, allowed: Array, wishes: Wishes) -> None:
        self.clips, self.start, self.allowed, self.wishes = clips, start, allowed, wishes
        self.widest_px, self._n_looks = np.inf, 0

    def appearance(
        self, background: Background, places: list[Array] | None, contrast: str, diameter_px: float | None
    ) -> Appearance | None:
        """Of what is in these cells of each clip, or else of anything. Each look is at other clips."""
        pairs, distances = [], []
        chosen = [at for at in range(len(self.clips)) if places is None or places[at].any()]
        chosen, self._n_looks = np.roll(chosen, -self._n_looks).tolist(), self._n_looks + 1
        for at in chosen[:: max(len(chosen) // 2, 1)][:3]:
            part, far = np.s_[:, :], np.zeros(self.allowed.shape, np.float32)
            if places is not None:
                part = busiest_part(places[at]) if (diameter_px or 0) < _VIEW_PX / 8 else part
                far = motion.distances_px(places[at], far.shape)
            ends = (corrected(background.field(self.clips[at].frames[end], 0)) for end in (0, -1))
            pairs.append(np.array([_full_height(field, background.row_step)[: len(far)][part] for field in ends]))
            distances.append(np.where(self.allowed[part], far[part], np.inf))
        noise = background.noise * np.sqrt(background.row_step)
        return find_appearance(pairs, distances, noise, contrast, diameter_px, self.widest_px) if pairs else None

    def taught(self, seen: Appearance | None, background: Background, places: list[Array] | None) -> Detector | None:
        """A detector with one image, learned from the things in these cells that look like this."""
        if seen is None:
            return None
        wishes = self.wishes
        image = BeadImage(seen.contrast, seen.diameter_px, background.row_step, wishes.aspect, seen.image[None])
        limits = wishes.limits(seen.diameter_px, background.noise)
        detector = Detector((image.centred(),), limits, wishes.threshold, self.allowed)
        chosen = [at for at in range(len(self.clips)) if places is None or places[at].any()]
        chosen = chosen[:: -(-len(chosen) * self.allowed.size // _TEACHING_PIXELS)]
        clips = find_starts(detector, background, [self.clips[at] for at in chosen])
        if places is not None:
            for row, at in enumerate(chosen):
                xy = positions(clips[row].starts)
                there = motion.sums_around(places[at], xy, np.full(len(xy), image.radius / 2 + 2)) > 0
                clips[row] = clips[row].only(clips[row].movers & there)
        return learn_image(detector, background, clips)

    def new_image(self, places: list[Array] | None, contrast: str, diameter_px: float | None) -> Detector | None:
        return self.taught(self.appearance(self.start, places, contrast, diameter_px), self.start, places)

    def second_look(self, lesson: Lesson, places: list[Array]) -> Lesson:
        """Dirt can mislead the first look about the beads' contrast and size."""
        first = lesson.detector.images[0]
        seen = self.appearance(lesson.background, places, self.wishes.contrast, self.wishes.diameter_px)
        if seen is None or (seen.contrast == first.contrast and 0.87 < seen.diameter_px / first.diameter_px < 1.15):
            return lesson
        if (detector := self.taught(seen, lesson.background, places)) is None:
            return lesson
        return min(lesson, self.settled(detector), key=_motion_left)

    def settled(self, detector: Detector, rounds: int = _MOST_ROUNDS) -> Lesson:
        image, start = detector.images[0], self.start.copy()
        start.bead_px, start.bead_contrast = image.diameter_px, float(np.abs(image.shapes[0]).max())
        # A bead that outshines its background gives its own light, and the dirt in that background does not dim it.
        start.shading = 1.0 if np.median(start.level[::8, ::8]) > start.bead_contrast else SHADINGS[0]
        start.reweigh()
        return settle(detector, start, self.clips, rounds)


def _unexplained(lesson: Lesson, residuals: list[motion.Motion], share: float) -> list[Array]:
    allowed = lesson.detector.allowed[motion.CELL_PX // 2 :: motion.CELL_PX, motion.CELL_PX // 2 :: motion.CELL_PX]
    width_px = 0.75 * lesson.detector.diameters_px.max()
    cells = [
        clip.motion.left_in(residual, share, width_px) for clip, residual in zip(lesson.clips, residuals, strict=True)
    ]
    return [marked & allowed[: len(marked), : marked.shape[1]] for marked in cells]


def _members(lesson: Lesson) -> Array:
    movers = np.concatenate([clip.starts[clip.movers]["kind"] for clip in lesson.clips])
    return np.bincount(movers, minlength=len(lesson.detector.images))


def _true_beads(lesson: Lesson) -> list[int]:
    """The kinds that are beads, the commonest first. A clump is not round, and a fleck is too faint."""
    images, members = lesson.detector.images, _members(lesson)
    irregular = np.array([image.irregularity > _IRREGULAR for image in images])
    movers = np.concatenate([clip.starts[clip.movers] for clip in lesson.clips])
    depths = np.array([np.ptp(image.shapes[0]) for image in images])[movers["kind"]] * amplitudes(movers)
    least = lesson.detector.threshold * np.percentile(depths, 40, method="lower")
    order = np.argsort(-members * np.where(irregular, 0.4, 1), kind="stable").tolist()
    order = [kind for kind in order if members[kind] and np.median(depths[movers["kind"] == kind]) >= least] or order
    return [kind for kind in order if kind == order[0] or not irregular[kind]]


def learn_beads(clips: list[Clip], start: Background, allowed: Array, wishes: Wishes) -> tuple[Lesson, int] | None:
    """Also how many things were seen that are not tracked. None if there is no bead."""
    finder = _Finder(clips, start, allowed, wishes)
    moving = [clip.motion.moving for clip in clips]
    if (detector := finder.new_image(moving, wishes.contrast, wishes.diameter_px)) is None:
        # Without motion to go by, the notches of a rim would pass for beads.
        finder.allowed = allowed & ~near_a_rim(clips[0].frames[0], min(wishes.diameter_px or 10, 15))
        if (detector := finder.new_image(None, wishes.contrast, wishes.diameter_px)) is None:
            return None
    lesson = finder.settled(detector)
    if lesson.dirty or 0 < 2 * _members(lesson).sum() < len(clips):
        lesson = finder.second_look(lesson, moving)
    if not _members(lesson).any():
        return lesson, _unlike_the_beads(lesson)
    lesson, residuals = _with_more_kinds(finder, lesson)
    if several := len(lesson.detector.images) > 1:
        images = tuple(lesson.detector.images[kind] for kind in _true_beads(lesson))
        limits = wishes.limits(images[0].diameter_px, start.noise)
        lesson = finder.settled(replace(lesson.detector, images=images, limits=limits))
    if several or any(marked.any() for marked in _unexplained(lesson, residuals, _NOT_FITTED)):
        residuals = _residual_motion(lesson, strict=False)
    return lesson, _moving_and_not_fitted(lesson, residuals)


def _with_more_kinds(finder: _Finder, lesson: Lesson) -> tuple[Lesson, list[motion.Motion]]:
    """Adds each image that explains much of the motion that is left. Also returns what is left in the end."""
    # Focus can turn a bright bead dark, but all are seen through one microscope.
    contrast = lesson.detector.images[0].contrast
    contrast = "round" if finder.wishes.contrast == "auto" and contrast != "dic" else contrast
    finder.widest_px = _MOST_TIMES_WIDER * lesson.detector.diameters_px[0]
    residuals, failures = _residual_motion(lesson, strict=True), 0
    tried = [np.zeros_like(clip.motion.moving) for clip in lesson.clips]
    while len(lesson.detector.images) < _MOST_KINDS and failures < _MOST_FAILURES:
        for share in (_NOT_FITTED, _POORLY_FITTED):
            places = [marked & ~old for marked, old in zip(_unexplained(lesson, residuals, share), tried, strict=True)]
            if another := np.mean([marked.any() for marked in places]) >= 0.5 and finder.new_image(
                places, contrast, None
            ):
                break
        if not another:
            break
        images = (*lesson.detector.images, *another.images)
        richer = finder.settled(replace(lesson.detector, images=images), _TRIAL_ROUNDS)
        after, theirs = _residual_motion(richer, strict=True), _cells_of_last_kind(richer)
        if not (before := _power_in(residuals, theirs)):
            break
        if helps := _power_in(after, theirs) < 0.6 * before and 2 * _members(richer)[-1] >= len(lesson.clips):
            lesson, residuals = richer, after
        else:
            failures += 1
        if not helps or richer.detector.images[-1].irregularity > _IRREGULAR:  # No image will ever fit a clump.
            tried = [old | marked for old, marked in zip(tried, theirs, strict=True)]
    return lesson, residuals


def _moving_and_not_fitted(lesson: Lesson, residuals: list[motion.Motion]) -> int:
    """In a typical clip. What stirs the image far less than a bead does is not counted."""
    powers = np.concatenate(
        [motion.at(clip.motion.power, positions(clip.starts[clip.movers])) for clip in lesson.clips]
    )
    least, width_px = _NEGLIGIBLE * np.median(powers) if len(powers) else 0, lesson.detector.diameters_px[0]
    places = zip(_unexplained(lesson, residuals, _NOT_FITTED), residuals, strict=True)
    return int(np.median([motion.count_things(cells & (left.power > least), width_px) for cells, left in places]))


def _cells_of_last_kind(lesson: Lesson) -> list[Array]:
    image, all_cells = lesson.detector.images[-1], []
    for clip in lesson.clips:
        cells = np.zeros_like(clip.motion.moving)
        own = positions(clip.starts)[clip.starts["kind"] == len(lesson.detector.images) - 1]
        for left, top in np.maximum((own - 1.3 * image.radius) // motion.CELL_PX, 0).astype(int).tolist():
            size = int(2.6 * image.radius / motion.CELL_PX) + 2
            cells[top : top + size, left : left + size] = True
        all_cells.append(cells)
    return all_cells


def _unlike_the_beads(lesson: Lesson) -> int:
    """Where nothing moves: the things that match the bead image strongly, and yet are not fitted by it."""
    detector, field = lesson.detector, lesson.background.field(lesson.clips[0].frames[0], 0)
    things = detector.best_of_each(detector.fits(field, detector.spots(corrected(field), 0), 0))
    things = things[amplitudes(things) > detector.threshold]
    apart_px = KDTree(positions(detector.beads(field))).query(positions(things))[0]
    return int(np.sum(apart_px > detector.diameters_px[0] / 2))

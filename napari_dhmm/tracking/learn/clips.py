"""Short stretches of a movie, and the beads in them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.spatial import KDTree

from ...arrays import Array, length, nan_median
from ...threads import in_threads
from ..imaging import motion
from ..imaging.background import TILE_PX, Background, hide
from ..imaging.motion import Motion
from ..imaging.windows import Window, corrected, loaded
from ..locate.crowd import Crowd, ranges_px
from ..locate.detect import Detector
from ..locate.find import MIN_QUALITY
from ..locate.refine import AMPLITUDE, SIZE, erase, found
from ..locate.states import STATE, amplitudes, positions
from ..locate.tables import BACKGROUND_TERMS

_LEFT_OF_A_BEAD = 0.6  # The share of the motion around it that even a poor fit leaves at most.
_SIGNIFICANT = 6.0
_OTHER_SIZE = 0.35  # The size term against the mean bead: about three tenths wider or narrower.


@dataclass(frozen=True)
class Clip:
    """Turned frames, the states of the beads to follow from the first one, and which of those move."""

    frames: Array
    motion: Motion
    starts: Array
    movers: Array

    @classmethod
    def of(cls, frames: Array, row_step: int, noise: float) -> "Clip":
        itself = Background(frames[0], row_step, noise)  # So that a flickering lamp is no motion.
        fields = [corrected(itself.field(frames[at], 0)) for at in _three(frames)]
        return cls(frames, Motion.of(fields, row_step, noise), np.zeros(0, STATE), np.zeros(0, bool))

    def only(self, kept: Array) -> "Clip":
        return replace(self, starts=self.starts[kept], movers=self.movers[kept])

    def blind_tiles(self, detector: Detector, background: Background) -> Array:
        """Where something moves that is not among the starts. It would leave its ghost in the background."""
        stirred, per_tile = self.motion.moving.copy(), TILE_PX // motion.CELL_PX
        if not stirred.any():
            return np.zeros(background.tiles, bool)
        stirred &= self.motion.power > 0.3 * maximum_filter(
            self.motion.power, 2 * int(detector.diameters_px[0] / motion.CELL_PX) + 3
        )
        reach_px = ranges_px(detector, self.starts) + detector.limits.reach_px / 2
        hide(stirred, positions(self.starts), reach_px, motion.CELL_PX)
        stirred = maximum_filter(stirred, 2 * int(0.5 * detector.radii_px[0] / motion.CELL_PX) + 1)
        blind = np.zeros(background.tiles, bool)
        blind[tuple(cells // per_tile for cells in np.nonzero(stirred))] = True
        return blind

    def follow(self, detector: Detector, background: Background) -> Array:
        """(frames, fields, beads) fits, the even field first."""
        states = self.starts.copy()
        return Crowd(detector, np.arange(background.row_step), states, lenient=True).follow(
            self.frames, background, states
        )

    def residual_motion(self, detector: Detector, background: Background, fits: Array) -> Motion:
        """What still moves once the fitted beads are erased."""
        fields = []
        for at in _three(self.frames):
            fields.append(corrected(background.field(self.frames[at], 0)))
            erase(Window.of(fields[-1], 0), detector.kinds, self.starts["kind"], fits[at, 0])
        return Motion.of(fields, background.row_step, background.noise)

    def with_starts(self, detector: Detector, background: Background) -> "Clip":
        """Whole things that move, and things that stand still. A piece of something larger is neither.

        Beads far from the usual focus, or over dirt, fit poorly at first. They are the ones that teach the most.
        """
        starts = detector.beads(background.field(self.frames[0], 0), MIN_QUALITY / 3)
        xy, radii = positions(starts), detector.radii_px[starts["kind"]]
        stirred = motion.sums_around(self.motion.moving, xy, np.maximum(radii / 2, motion.CELL_PX)) > 0
        clip = replace(self, starts=starts, movers=stirred)
        if not stirred.any():
            return clip
        fits = clip.follow(detector, background)
        residual = clip.residual_motion(detector, background, fits)
        whole, left = (motion.sums_around(own.power, xy, 1.5 * radii) for own in (self.motion, residual))
        explained = stirred & (left < _LEFT_OF_A_BEAD * whole)
        still = ~stirred | trembling(fits, explained)
        movers = explained & ~still & mostly_found(fits)
        return replace(clip, movers=movers).only(movers | still)


def trembling(fits: Array, movers: Array) -> Array:
    """What moves far less than these do, as dust seems to when a bead is beside it."""
    travel = nan_median(length(fits["xy"][1:, 0] - fits["xy"][0, 0]), 0)
    return travel < 0.15 * (nan_median(travel[movers], 0) if movers.any() else 0)


def mostly_found(fits: Array) -> Array:
    return found(fits).mean(axis=(0, 1)) > 0.7


def _three(frames: Array) -> list[int]:
    return [0, len(frames) // 2, len(frames) - 1]


def follow_all(detector: Detector, background: Background, clips: list[Clip]) -> list[Array]:
    return list(in_threads(lambda clip: clip.follow(detector, background), clips))


def find_starts(detector: Detector, background: Background, clips: list[Clip]) -> list[Clip]:
    return list(in_threads(lambda clip: clip.with_starts(detector, background), clips))


def of_another_size(fits: Array) -> Array:
    """The beads in a clip's fits that need another image."""
    return np.abs(nan_median(fits["amounts"][:, 0, :, SIZE] / fits["amounts"][:, 0, :, AMPLITUDE], 0)) > _OTHER_SIZE


def without_dust(detector: Detector, background: Background, clips: list[Clip]) -> list[Clip]:
    """What stands still is a stuck bead if it drifts, and dust if other things do and it does not.

    Where nothing drifts, it must look just like the moving beads. Beside one of those it is of no use.
    """
    if not any(clip.movers.any() for clip in clips):
        return [clip.only(clip.starts["fit"]["quality"] > MIN_QUALITY) for clip in clips]
    movers, others = (
        np.concatenate([clip.starts[clip.movers == moving] for clip in clips]) for moving in (True, False)
    )
    diameter = detector.diameters_px[0]
    apart = KDTree(positions(movers)).query(positions(others))[0] / diameter
    shortfall = np.percentile(movers["fit"]["quality"], 25) - others["fit"]["quality"]
    similar = (apart > 1.3) & (shortfall < 0.25) & (others["fit"]["quality"] > MIN_QUALITY) & (amplitudes(others) > 0.5)
    # A moving bead's image reaches further than it could be mistaken.
    stuck = similar & (apart > 1.9)
    # A few clips show no drift, as in live mode. Then a bead's shape will do; the tracker drops it if it is dust.
    if len(clips) > 2:
        stuck[stuck] = _drifting(detector, background, clips, others[stuck])
    same_size = np.abs(others["fit"]["amounts"][:, SIZE]) < _OTHER_SIZE * amplitudes(others)
    alike = similar & (shortfall < 0.05) & (amplitudes(others) > 0.75) & same_size
    stuck |= alike & (apart <= 1.9) if stuck.any() else alike
    places = KDTree(positions(others[stuck]))  # A stuck bead must be erased from all clips or from none.
    tethers, kept = KDTree(positions(movers)), []
    for clip in clips:
        xy = positions(clip.starts)
        # Where other clips have a moving bead and this one has none, the bead is resting, as when it sticks.
        resting = (tethers.query(xy)[0] < diameter) & (KDTree(xy[clip.movers]).query(xy)[0] > 1.9 * diameter)
        resting &= (clip.starts["fit"]["quality"] > MIN_QUALITY) & (amplitudes(clip.starts) > 0.5)
        kept.append(clip.only(clip.movers | resting | (places.query(xy)[0] < diameter / 2)))
    return kept


def _drifting(detector: Detector, background: Background, clips: list[Clip], things: Array) -> Array:
    """Whether a bead's terms see a change at each thing's place between the mean frames of a few clips."""
    if not len(things):
        return np.zeros(0, bool)
    layout, chosen = detector.images[0].tables.layout, np.unique(np.linspace(0, len(clips) - 1, 7).astype(int))
    terms = detector.images[0].tables.centred[BACKGROUND_TERMS : layout["n_terms"]]
    halves = np.array([layout["half_columns"], layout["half_rows"]])
    corners = np.rint(positions(things) / [1, layout["row_step"]]).astype(int) - halves
    pixels, seen = np.empty(2 * halves[::-1] + 1, np.float32), np.zeros((len(chosen), len(things), len(terms)))
    for row, at in enumerate(chosen):
        for field in (background.field(frame, 0) for frame in clips[at].frames):
            for thing, (left, top) in enumerate(corners.tolist()):
                loaded(field, Window.of(pixels, 0, top, left))
                seen[row, thing] += terms @ pixels.ravel() / max(field.light, 1e-6) / len(clips[at].frames)
    change = np.percentile(np.linalg.norm(seen - np.median(seen, axis=0), axis=-1), 70, axis=0)
    return change > _SIGNIFICANT * background.noise / np.sqrt(len(clips[0].frames))

"""Learn bead images and the background from clips, by turns: fit the beads, then average what the fits leave."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array, length, nan_median
from ..imaging.background import Background
from ..imaging.windows import Window
from ..locate.detect import Detector
from ..locate.find import MIN_QUALITY
from ..locate.refine import erase, found
from ..locate.states import positions
from .averaging import Averager
from .clips import Clip, find_starts, follow_all, mostly_found, of_another_size, trembling, without_dust

_MOST_PATCHES, _MOST_TEACHERS = 500, 120
_IMAGE_ROUNDS, _SYMMETRIC_ROUNDS = 3, 3
FEWEST_FRAMES = 16  # Fewer would put too much of their noise into the background.
_SETTLED = 0.4  # A round moves the beads by less than this share of their error.
_DIRT_PATTERNS = 10  # About so many patterns under a bead share the power of the dirt.
_LEAST_DOUBT = 0.003


@dataclass(frozen=True)
class Lesson:
    """``fits`` are those of each clip. The slide is ``dirty`` if the background made a difference to them."""

    detector: Detector
    background: Background
    clips: list[Clip]
    fits: list[Array]
    dirty: bool = False


def learn_image(detector: Detector, background: Background, clips: list[Clip]) -> Detector | None:
    """Improve a lone bead image from the starts of these clips. None if no bead can be followed with it."""
    every = -(-sum(len(clip.starts) for clip in clips) // _MOST_TEACHERS) or 1
    clips = [clip.only(np.arange(len(clip.starts)) % every == 0) for clip in clips]
    for _ in range(_IMAGE_ROUNDS):
        fits = follow_all(detector, background, clips)
        if not any(found(fitted).any() for fitted in fits):
            return None
        detector = _with_relearned_images(detector, background, clips, fits)
    return detector


def _with_relearned_images(
    detector: Detector, background: Background, clips: list[Clip], fits: list[Array]
) -> Detector:
    images, any_move = [], any(clip.movers.any() for clip in clips)
    for kind, image in enumerate(detector.images):
        teachers = [(clip.starts["kind"] == kind) & (clip.movers | (not any_move)) for clip in clips]
        alike = [teaches & ~of_another_size(fitted) for teaches, fitted in zip(teachers, fits, strict=True)]
        teachers = alike if any(marked.any() for marked in alike) else teachers
        usable = [found(fitted) & teaches for teaches, fitted in zip(teachers, fits, strict=True)]
        share, rng, patches = _MOST_PATCHES / max(sum(map(np.sum, usable)), 1), np.random.default_rng(0), []
        for clip, fitted, own in zip(clips, fits, usable, strict=True):
            wanted = own & (rng.random(own.shape) < share)
            for at, first_row in np.argwhere(wanted.any(axis=2)).tolist():
                beads, here = np.flatnonzero(wanted[at, first_row]), fitted[at, first_row]
                clear = partial(_erase_neighbours, detector, clip.starts["kind"], here, beads)
                field = background.field(clip.frames[at], first_row)
                patches.append(image.cut_out(field, here["xy"][beads], clear))
        images.append(image.relearned(np.concatenate(patches)) if patches else image)
    return replace(detector, images=tuple(images))


def _erase_neighbours(detector: Detector, kinds: Array, fits: Array, beads: Array, index: int, window: Window) -> None:
    """Otherwise a close neighbour would be learned as a change of focus."""
    apart = length(fits["xy"] - fits["xy"][beads[index]])
    if (near := (apart > 0) & (apart < window.n_columns)).any():
        erase(window, detector.kinds, kinds[near], fits[near])


def settle(detector: Detector, start: Background, clips: list[Clip], rounds: int) -> Lesson:
    """Learn the background and refine the images, from a background that holds nothing of the beads.

    Under a bead that moves little, dirt and bead are hard to tell apart. Starting from a clean slide, such doubt is
    settled in favour of the bead, whose motion would otherwise come out too large.
    """
    background = start.copy()
    clips = without_dust(detector, background, find_starts(detector, background, clips))
    fits = follow_all(detector, background, clips)
    if sum(len(clip.frames) for clip in clips) < FEWEST_FRAMES or not any(clip.movers.any() for clip in clips):
        detector = _with_relearned_images(detector, background, clips, fits)
        return Lesson(detector, background, clips, follow_all(detector, background, clips))
    background.add_uneven_light([clip.frames[0] for clip in clips])
    averager, on_a_clean_slide, dirty, change = Averager(background), fits, False, np.inf
    for number in range(rounds):
        # The first rounds are too far from the truth for Newton's step.
        trust, shading = (
            [of_a_clip * (number >= 2) for of_a_clip in _trust(detector, on_a_clean_slide, fits)],
            background.shading,
        )
        averager.improve(detector, clips, fits, trust, level_is_close=number >= 3 and change < 8)
        before, fits = fits, follow_all(detector, background, clips)
        change = _largest_change(before, fits, clips)
        if number == 0:
            dirty = _is_dirty(np.concatenate(_trust(detector, on_a_clean_slide, fits)), change)
        detector = _with_relearned_images(detector, background, clips, fits)
        if dirty and number < min(_SYMMETRIC_ROUNDS, rounds - 1):
            # The first images hold the mean of the dirt under the beads, which motion alone is slow to sort out.
            detector = replace(detector, images=tuple(image.symmetric() for image in detector.images))
        if dirty and number in (1, 4):  # The dirt may have hidden some beads, and passed for others.
            clips = _with_movers_renewed(detector, background, clips, fits)
            on_a_clean_slide = follow_all(detector, start, clips)
        fits = follow_all(detector, background, clips)
        if not dirty or (
            number >= _SYMMETRIC_ROUNDS and change < _SETTLED and abs(background.shading - shading) < 0.07
        ):
            break
    return Lesson(detector, background, clips, fits, dirty)


def _trust(detector: Detector, on_a_clean_slide: list[Array], fits: list[Array]) -> list[Array]:
    """For each bead, the dirt's share in the mean residual under it. Near 1 if there is much dirt.

    The rest is noise, which every frame averages down, and what the image misses of the bead, which only clips do.
    """
    n_frames, noise_power, trust = sum(map(len, fits)), detector.limits.noise**2, []
    per_pattern = detector.images[0].tables.layout["n_pixels"] / _DIRT_PATTERNS
    for first, now in zip(on_a_clean_slide, fits, strict=True):
        before, after = _typical_residual(first), np.nan_to_num(_typical_residual(now), nan=noise_power)
        # The mean of the frames also takes a little of their own noise.
        gain = np.nan_to_num(before / after - 1 - 2 / n_frames, nan=1.0)
        dirt = np.maximum(gain - 0.05, 0) * per_pattern
        missed = np.maximum(1 - 2 * noise_power / after, 0) * per_pattern
        trust.append(dirt / (dirt * (1 + _LEAST_DOUBT) + 1 / n_frames + missed / len(fits)))
    return trust


def _is_dirty(trust: Array, change: float) -> bool:
    """Whether more than a stray bead lies on dirt. Less certainty will do if the first round has moved the fits."""
    return bool(np.sum(trust > (0.9 if change > 1 else 0.98)) > max(0.01 * len(trust), 1))


def _typical_residual(fits: Array) -> Array:
    return nan_median(np.concatenate(fits["residual"]), 0)


def _largest_change(before: list[Array], after: list[Array], clips: list[Clip]) -> float:
    """How far the fits of the most affected beads moved, in units of their error."""
    changes = [
        nan_median((length(new["xy"] - old["xy"]) / new["error"])[:, 0, clip.movers], 0)
        for old, new, clip in zip(before, after, clips, strict=True)
    ]
    joined = np.concatenate(changes)
    return float(np.nanpercentile(joined, 90)) if np.isfinite(joined).any() else 0.0


def _with_movers_renewed(
    detector: Detector, background: Background, clips: list[Clip], fits: list[Array]
) -> list[Clip]:
    renewed = []
    for old, new, own in zip(clips, find_starts(detector, background, clips), fits, strict=True):
        proven = old.starts[old.movers & mostly_found(own) & ~trembling(own, old.movers)]
        stuck, nearby_px = old.starts[~old.movers], detector.diameters_px[0] / 2
        movers = new.starts[new.movers & (new.starts["fit"]["quality"] > 0.8 * MIN_QUALITY)]
        movers = _apart_from(stuck, movers, nearby_px)
        starts = np.concatenate([movers, _apart_from(movers, proven, 2 * nearby_px), stuck])
        renewed.append(replace(old, starts=starts, movers=np.arange(len(starts)) < len(starts) - len(stuck)))
    return renewed


def _apart_from(others: Array, states: Array, distance_px: float) -> Array:
    return states[KDTree(positions(others)).query(positions(states))[0] > distance_px]

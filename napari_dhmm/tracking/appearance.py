"""A first look at the beads, with no template yet: their size, their contrast, and a few of their places."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates, maximum_filter

from ..arrays import Array

MARGIN = 4  # Pixels around a bead's patch, so that it can be interpolated at any phase.
_SEEDS = 6
_NOISE_MULTIPLE = 6.0
_DIAMETER_PER_SCALE, _DIAMETER_PER_LOBE_DISTANCE = 3.0, 2.0
_MOTION_BONUS = 20
_SHARPEST = 0.62
# The scale-normalised curvature of white noise of unit SD, times the scale.
_NOISE_RESPONSE = 0.2


@dataclass(frozen=True)
class Appearance:
    """``image`` is a mean bead, centred in a square of odd size."""

    contrast: str
    diameter_px: float
    image: Array


@dataclass(frozen=True)
class _Blob:
    image: int
    x: float
    y: float
    score: float


def noise_level(image: Array) -> float:
    """SD of the pixel noise, from differences along the rows; never below that of rounding."""
    image = image[:: max(len(image) // 100, 1)].astype(np.float32)
    curvature = np.abs(image[:, 2:] + image[:, :-2] - 2 * image[:, 1:-1])
    # A trimmed mean, because the median of whole numbers is too coarse.
    kept = curvature[curvature <= np.percentile(curvature, 90)]
    floor = 0.3 if np.array_equal(image, np.rint(image)) else 1e-4 * float(np.ptp(image))
    return max(float(kept.mean()) / (0.657 * np.sqrt(6)), floor, 1e-12)


def _without_hot_pixels(image: Array, noise: float) -> Array:
    padded = np.pad(image, ((0, 0), (2, 2)), mode="reflect")
    near, far = np.maximum(padded[:, 1:-3], padded[:, 3:-1]), np.minimum(padded[:, :-4], padded[:, 4:])
    return np.where(image - near > 6 * noise + 3 * np.abs(near - far), near, image)


def _scale_space(image: Array) -> Iterator[tuple[float, int, Array]]:
    """(scale, pixel spacing, blob strength): positive for bright blobs, and zero along edges and lines."""
    spacing, smooth, reached = 1, image, 0.0
    for scale in 2 ** np.arange(0, np.log2(min(image.shape) / 5), 0.5):
        smooth = gaussian_filter(smooth, np.sqrt(scale**2 - reached**2) / spacing, mode="nearest", truncate=3)
        reached = scale
        if scale / spacing > 2.5:
            smooth, spacing = smooth[::2, ::2], spacing * 2
        centre = smooth[1:-1, 1:-1]
        xx = smooth[1:-1, 2:] + smooth[1:-1, :-2] - 2 * centre
        yy = smooth[2:, 1:-1] + smooth[:-2, 1:-1] - 2 * centre
        xy = (smooth[2:, 2:] + smooth[:-2, :-2] - smooth[2:, :-2] - smooth[:-2, 2:]) / 4
        strength = np.sqrt(np.maximum(xx * yy - xy**2, 0)) * -np.sign(xx) * np.float32((scale / spacing) ** 2)
        yield float(scale), spacing, np.pad(strength, 1)


def _patch(image: Array, x: float, y: float, offsets: Array) -> Array:
    return map_coordinates(image, np.meshgrid(y + offsets, x + offsets, indexing="ij"), order=1, mode="nearest")


def _bead_likeness(pair: Array, x: float, y: float, scale: float, noise: float) -> float:
    """High for a round thing that moves between two images: dust stays put, and text and scratches are not round."""
    offsets = np.linspace(-3.5, 3.5, 15)
    ring = np.rint(2 * np.hypot(*np.meshgrid(offsets, offsets))).astype(int)
    values, later = (_patch(image, x, y, offsets * scale)[ring <= 7] for image in pair)
    ring = ring[ring <= 7]
    explained = (np.bincount(ring, values) / np.bincount(ring))[ring].var()
    structure = max(values.var() - 0.4 * noise**2, explained, 1e-30)
    changed = np.clip((np.var(later - values) - 2.6 * noise**2) / (0.05 * values.var() + 1e-30), 0, 1)
    half = int(2 * scale) + 2
    pixels = pair[0, max(int(y) - half, 0) : int(y) + half + 1, max(int(x) - half, 0) : int(x) + half + 1]
    # No image that came through a lens swings over its whole range from one pixel to the next.
    drawn = np.abs(np.diff(pixels)).max() - 4 * noise > _SHARPEST * np.ptp(pixels)
    return float((explained / structure) ** 2 * (0.1 if drawn else 1 + _MOTION_BONUS * changed))


def _summit(heights: Array, row: int, column: int) -> Array:
    """x and y of a local maximum, between the samples."""
    before, after = heights[[row, row - 1], [column - 1, column]], heights[[row, row + 1], [column + 1, column]]
    bend = np.maximum(2 * heights[row, column] - before - after, 1e-20)
    return np.array([column, row]) + np.clip((after - before) / (2 * bend), -0.5, 0.5)


def _blobs(
    pairs: list[Array], allowed: Array, noise: float, scales: tuple[float, float]
) -> dict[tuple[float, int], list[_Blob]]:
    """The strongest blobs of each scale and sign."""
    found: dict[tuple[float, int], list[_Blob]] = {}
    for index, pair in enumerate(pairs):
        for scale, spacing, strength in _scale_space(pair[0]):
            if not scales[0] <= scale <= scales[1]:
                continue
            size = np.abs(strength) * allowed[::spacing, ::spacing]
            rows, columns = np.nonzero(
                (size > _NOISE_MULTIPLE * _NOISE_RESPONSE * noise / scale) & (size == maximum_filter(size, 3))
            )
            inside = np.minimum(
                np.minimum(rows, len(size) - 1 - rows), np.minimum(columns, size.shape[1] - 1 - columns)
            )
            for sign in (1, -1):
                heights = sign * strength[rows, columns] * (inside * spacing > 1.5 * scale)
                for at in np.argsort(-heights)[: min(2 * _SEEDS, np.sum(heights > 0))]:
                    x, y = _summit(sign * strength, rows[at], columns[at]) * spacing
                    # Between contrast, which favours specks, and total signal, which favours uneven light.
                    score = heights[at] ** 1.5 * scale * _bead_likeness(pair, x, y, scale, noise)
                    found.setdefault((scale, sign), []).append(_Blob(index, x, y, score))
    return {key: sorted(blobs, key=lambda blob: -blob.score)[: _SEEDS * len(pairs)] for key, blobs in found.items()}


def find_appearance(
    pairs: list[Array], allowed: Array, noise: float, contrast: str, diameter_px: float | None
) -> Appearance | None:
    """From a few pairs of full-height images, moments apart, looking only where ``allowed``.

    None if nothing stands out of the noise.
    """
    pairs = [np.array([_without_hot_pixels(image, noise) for image in pair]) for pair in pairs]
    scales = (0.0, np.inf) if diameter_px is None else (diameter_px / 5.5, max(diameter_px / 2.3, 1))
    signs = {"bright": (1,), "dark": (-1,)}.get(contrast, (1, -1))
    groups = {key: blobs for key, blobs in _blobs(pairs, allowed, noise, scales).items() if key[1] in signs}
    if not groups:
        return None
    # Further examples count less and less, so that the texture of one large bead does not outvote it.
    votes = {
        key: sum(blob.score * 0.6 ** (rank // len(pairs)) for rank, blob in enumerate(blobs))
        for key, blobs in groups.items()
    }
    scale, sign = max(votes, key=votes.__getitem__)
    blobs = [blob for blob in groups[scale, sign] if blob.score > 0.25 * groups[scale, sign][0].score]

    def mean_bead(shift: Array, radius: int) -> Array:
        offsets = np.arange(-radius, radius + 1)
        return np.median(
            [_patch(pairs[blob.image][0], blob.x + shift[0], blob.y + shift[1], offsets) for blob in blobs], axis=0
        )

    to_other_lobe, has_two_lobes = _opposite_lobe(sign * mean_bead(np.zeros(2), int(6 * scale)), scale)
    if contrast == "auto":
        contrast = "dic" if has_two_lobes else "bright" if sign > 0 else "dark"
    shift, measured_px = to_other_lobe / 2, _DIAMETER_PER_LOBE_DISTANCE * np.hypot(*to_other_lobe)
    if contrast != "dic":
        near = [key for key in votes if key[1] == sign and 0.6 < key[0] / scale < 1.6]
        weights = [(votes[key] / votes[scale, sign] * scale / key[0]) ** 4 for key in near]
        shift, measured_px = np.zeros(2), _DIAMETER_PER_SCALE * np.average([key[0] for key in near], weights=weights)
    diameter_px = float(diameter_px or max(measured_px, 3))
    return Appearance(contrast, diameter_px, mean_bead(shift, patch_radius(diameter_px) + MARGIN))


def patch_radius(diameter_px: float) -> int:
    return max(round(0.9 * diameter_px), 4)


def _opposite_lobe(around_bright: Array, scale: float) -> tuple[Array, bool]:
    """The way to the darkest spot near a bright one, and whether it is a lobe rather than a ring or a slope."""
    smooth = gaussian_filter(around_bright, scale / 2)
    middle = len(smooth) // 2
    y, x = np.indices(smooth.shape) - middle
    outer = np.hypot(x, y) > 5 * scale
    plane = np.stack([np.ones_like(x), x, y], axis=-1)
    smooth = smooth - plane @ np.linalg.lstsq(plane[outer], smooth[outer])[0]
    darkest = np.unravel_index(np.argmin(np.where(np.hypot(x, y) < 4.5 * scale, smooth, np.inf)), smooth.shape)
    depth, mirrored = -smooth[darkest], -smooth[::-1, ::-1][darkest]
    return np.array([x[darkest], y[darkest]]), bool(depth > 0.3 * smooth[middle, middle] and mirrored < 0.4 * depth)

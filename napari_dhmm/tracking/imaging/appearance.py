"""A first look at the beads, with no template yet: their size, their contrast, and a few of their places."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter, label, map_coordinates, maximum_filter, minimum_filter, uniform_filter

from ...arrays import Array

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
    height: float
    score: float


_Groups = dict[tuple[float, int], list[_Blob]]  # By scale and sign, the best first.


def noise_level(image: Array) -> float:
    """SD of the pixel noise, from differences along the rows; never below that of rounding."""
    image = image[:: max(len(image) // 100, 1)].astype(np.float32)
    curvature = np.abs(image[:, 2:] + image[:, :-2] - 2 * image[:, 1:-1])
    # A trimmed mean, because the median of whole numbers is too coarse.
    kept = curvature[curvature <= np.percentile(curvature, 90)]
    floor = 0.3 if np.array_equal(image, np.rint(image)) else 1e-4 * float(np.ptp(image))
    return max(float(kept.mean()) / (0.657 * np.sqrt(6)), floor, 1e-12)


def near_a_rim(image: Array, width_px: float) -> Array:
    """Where the light ends within this distance, as at a field stop or a black border."""
    smooth = uniform_filter(image.astype(np.float32), 3)
    light = np.percentile(smooth[::4, ::4], 85)
    areas = label(smooth < 0.3 * light)[0]
    at_border = np.unique(np.r_[areas[[0, -1]].ravel(), areas[:, [0, -1]].ravel()])
    size = 2 * round(width_px) + 1
    lit = minimum_filter(smooth > 0.5 * light, size)
    # Bright beads on a dark ground are not wide enough to be a lit area.
    wide = minimum_filter(lit, max(min(image.shape) // 8, size))
    if not wide.any():
        return np.zeros(image.shape, bool)
    return maximum_filter(np.isin(areas, at_border[at_border > 0]), size) & maximum_filter(lit, 4 * size)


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


_OFFSETS = np.stack(np.meshgrid(*[np.linspace(-3.5, 3.5, 15)] * 2), axis=-1).reshape(-1, 2)
_OFFSETS = _OFFSETS[np.rint(2 * np.hypot(*_OFFSETS.T)) <= 7]  # In units of a blob's scale.
_RINGS = np.rint(2 * np.hypot(*_OFFSETS.T)) == np.arange(8)[:, None]


def _discs(image: Array, xy: Array, scale: float) -> Array:
    """(n, points) values around (n, 2) places."""
    return map_coordinates(image, (xy[:, None] + scale * _OFFSETS).T[::-1], order=1, mode="nearest").T


def _roundness(discs: Array, noise: float) -> Array:
    """The share of each disc's structure that depends on the radius alone."""
    explained = (discs @ _RINGS.T / _RINGS.sum(axis=1) @ _RINGS).var(axis=1)
    return explained / np.maximum(np.maximum(discs.var(axis=1) - 0.4 * noise**2, explained), 1e-30)


def _bead_likeness(pair: Array, xy: Array, scale: float, noise: float, sharpest: float) -> Array:
    """High for a round thing that moves between two images: dust stays put, and text and scratches are not round."""
    discs, later = (_discs(image, xy, scale) for image in pair)
    changed = np.clip(((later - discs).var(axis=1) - 2.6 * noise**2) / (0.05 * discs.var(axis=1) + 1e-30), 0, 1)
    half, drawn = int(2 * scale) + 2, []
    for x, y in xy.astype(int).tolist():
        pixels = pair[0, max(y - half, 0) : y + half + 1, max(x - half, 0) : x + half + 1]
        # No image that came through a lens swings over its whole range from one pixel to the next.
        drawn.append(np.abs(np.diff(pixels)).max() - 4 * noise > sharpest * np.ptp(pixels))
    return _roundness(discs, noise) ** 2 * np.where(drawn, 0.1, 1 + _MOTION_BONUS * changed)


def _recentred(blob: _Blob, image: Array, scale: float, noise: float) -> _Blob:
    """At the roundest place nearby. The darkest spot of a ring is not its middle."""
    nearby = [blob.x, blob.y] + 0.4 * scale * _OFFSETS
    roundness = _roundness(_discs(image, nearby, scale), noise)
    here = roundness[len(nearby) // 2]
    x, y = nearby[np.argmax(roundness)] if 1 - roundness.max() < 0.7 * (0.95 - here) else (blob.x, blob.y)
    return replace(blob, x=x, y=y)


def _summit(heights: Array, row: int, column: int) -> Array:
    """x and y of a local maximum, between the samples."""
    before, after = heights[[row, row - 1], [column - 1, column]], heights[[row, row + 1], [column + 1, column]]
    bend = np.maximum(2 * heights[row, column] - before - after, 1e-20)
    return np.array([column, row]) + np.clip((after - before) / (2 * bend), -0.5, 0.5)


def _blobs(
    pairs: list[Array], distances_px: list[Array], noise: float, scales: tuple[float, float], sharpest: float
) -> _Groups:
    """The strongest blobs of each scale and sign."""
    found: _Groups = {}
    for index, pair in enumerate(pairs):
        for scale, spacing, strength in _scale_space(pair[0]):
            if scale > scales[1]:
                break
            if scale < scales[0]:
                continue
            size = np.abs(strength) * (distances_px[index][::spacing, ::spacing] <= scale)
            rows, columns = np.nonzero(
                (size > _NOISE_MULTIPLE * _NOISE_RESPONSE * noise / scale) & (size == maximum_filter(size, 3))
            )
            inside = np.minimum(
                np.minimum(rows, len(size) - 1 - rows), np.minimum(columns, size.shape[1] - 1 - columns)
            )
            for sign in (1, -1):
                heights = sign * strength[rows, columns] * (inside * spacing > 1.5 * scale)
                if not len(best := np.argsort(-heights)[: min(2 * _SEEDS, np.sum(heights > 0))]):
                    continue
                signed = sign * strength
                xy = np.array([_summit(signed, rows[at], columns[at]) for at in best]) * spacing
                # Between contrast, which favours specks, and total signal, which favours uneven light.
                scores = heights[best] ** 1.5 * scale * _bead_likeness(pair, xy, scale, noise, sharpest)
                found.setdefault((scale, sign), []).extend(
                    _Blob(index, x, y, height, score)
                    for (x, y), height, score in zip(xy, heights[best], scores, strict=True)
                )
    return {key: sorted(blobs, key=lambda blob: -blob.score)[: _SEEDS * len(pairs)] for key, blobs in found.items()}


def _without_the_strongest(groups: _Groups) -> _Groups:
    """If two other things move. It may be a clump, or a speck that a bead is passing."""
    (scale, _), blobs = max(groups.items(), key=lambda group: group[1][0].score)
    top = blobs[0]
    others = {
        key: apart
        for key, blobs in groups.items()
        if (apart := [blob for blob in blobs if np.hypot(blob.x - top.x, blob.y - top.y) > 4 * scale])
    }
    rivals = (
        sum(blob.image == top.image and blob.score > 0.1 * top.score for blob in blobs) for blobs in others.values()
    )
    return others if max(rivals, default=0) >= 2 else groups


def find_appearance(
    pairs: list[Array],
    distances_px: list[Array],
    noise: float,
    contrast: str,
    diameter_px: float | None,
    widest_px: float,
) -> Appearance | None:
    """From a few pairs of full-height images, moments apart, at blobs that reach to where ``distances_px`` is 0.

    ``contrast`` may also be "round", for bright or dark. None if nothing stands out of the noise.
    """
    pairs = [np.array([_without_hot_pixels(image, noise) for image in pair]) for pair in pairs]
    scales = (
        (0.0, widest_px / _DIAMETER_PER_SCALE)
        if diameter_px is None
        else (diameter_px / 5.5, max(diameter_px / 2.3, 1))
    )
    signs = {"bright": (1,), "dark": (-1,)}.get(contrast, (1, -1))
    # A small bead has sharp edges too, and a known size already rules out most text.
    sharpest = _SHARPEST if diameter_px is None else 0.9
    groups = {
        key: blobs for key, blobs in _blobs(pairs, distances_px, noise, scales, sharpest).items() if key[1] in signs
    }
    if not groups:
        return None
    if any(np.any(first != last) for first, last in pairs):
        groups = _without_the_strongest(groups)
    # Further examples count less and less, so that the texture of one large bead does not outvote it.
    votes = {
        key: sum(blob.score * 0.6 ** (rank // len(pairs)) for rank, blob in enumerate(blobs))
        for key, blobs in groups.items()
    }
    scale, sign = max(votes, key=votes.__getitem__)
    best = groups[scale, sign][0]
    blobs = [blob for blob in groups[scale, sign] if blob.score > 0.25 * best.score and blob.height > 0.4 * best.height]

    def mean_bead(shift: Array, radius: int) -> Array:
        offsets = np.arange(-radius, radius + 1)
        return np.median(
            [_patch(pairs[blob.image][0], blob.x + shift[0], blob.y + shift[1], offsets) for blob in blobs], axis=0
        )

    to_other_lobe, has_two_lobes = _opposite_lobe(sign * mean_bead(np.zeros(2), int(6 * scale)), scale)
    # A speck beside a round bead also makes two lobes, but adds nothing to the change between frames.
    parity = np.median([_parity_of_change(pairs[blob.image], blob, scale) for blob in blobs])
    has_two_lobes = parity > 0.12 or (has_two_lobes and parity > -0.2)
    if contrast in ("auto", "round"):
        contrast = "dic" if has_two_lobes and contrast == "auto" else "bright" if sign > 0 else "dark"
    shift, measured_px = to_other_lobe / 2, _DIAMETER_PER_LOBE_DISTANCE * np.hypot(*to_other_lobe)
    if contrast != "dic":
        blobs = [_recentred(blob, pairs[blob.image][0], scale, noise) for blob in blobs]
        near = [key for key in votes if key[1] == sign and 0.6 < key[0] / scale < 1.6]
        weights = [(votes[key] / votes[scale, sign] * scale / key[0]) ** 4 for key in near]
        shift, measured_px = np.zeros(2), _DIAMETER_PER_SCALE * np.average([key[0] for key in near], weights=weights)
        with_rings_px = _diameter_with_rings(mean_bead(shift, int(10 * scale)), scale)
        measured_px = float(np.clip(with_rings_px, measured_px, 2.2 * measured_px))
    diameter_px = float(diameter_px or max(measured_px, 3))
    return Appearance(contrast, diameter_px, mean_bead(shift, patch_radius(diameter_px) + MARGIN))


def _diameter_with_rings(bead: Array, scale: float) -> float:
    """From the radius that holds 97% of the squared slopes, which for a plain blob is 2.3 times its scale."""
    middle = len(bead) // 2
    around = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    radii = np.arange(middle)[:, None]
    polar = map_coordinates(bead, [middle + radii * np.sin(around), middle + radii * np.cos(around)], order=1)
    # Opposite points cancel a slope of the light, and the median leaves out a neighbour.
    profile = gaussian_filter(np.median(polar + np.roll(polar, 12, axis=1), axis=1), scale / 3)
    squared = np.diff(profile) ** 2
    power = np.cumsum(np.maximum(squared - 3 * np.median(squared), 0) * (np.arange(middle - 1) + 0.5))
    return _DIAMETER_PER_SCALE * (float(np.searchsorted(power, 0.97 * power[-1])) + 0.5) / 2.1


def _parity_of_change(pair: Array, blob: _Blob, scale: float) -> float:
    """About -0.4 where a round bead has moved, as that change is odd about a point; about 0.3 in DIC; 0 if unclear."""
    offsets = np.linspace(-6, 6, 33) * scale
    change = gaussian_filter(np.subtract(*(_patch(image, blob.x, blob.y, offsets) for image in pair)), 1)
    spectrum = np.fft.rfft2(change := change - np.median(change), (66, 66))
    mirrored = np.fft.irfft2(spectrum**2)
    high, low = mirrored.max(), mirrored.min()
    return float((high + low) / (high - low)) if max(high, -low) > 0.6 * np.sum(change**2) > 0 else 0.0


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

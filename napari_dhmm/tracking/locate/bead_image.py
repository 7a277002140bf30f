"""The bead image learned from the movie, and its tables for fitting at any sub-pixel position."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import eigh
from scipy.ndimage import gaussian_filter, map_coordinates

from ...arrays import Array, nan_median
from ..imaging.appearance import MARGIN, patch_radius
from ..imaging.windows import Field, Window, loaded
from .tables import BACKGROUND_TERMS, LAYOUT, MAX_SHAPES, MAX_TERMS, N_PROBES, Tables

N_HARMONICS = 3
_ANGLES = 16
_MODE_BLUR = 0.07  # Of the diameter.
_MIN_PATCHES_FOR_MODES = 40
_NEARLY_ROUND = 0.1
_MODE_OVER_NOISE = 1.8
_RINGS_REACH = 1.5  # Times the patch's radius. The bead seldom takes its patch further.


@cache
def _cardinal_spline(n: int) -> BSpline:
    return make_interp_spline(np.arange(n), np.eye(n), k=3)


def _resampling(n: int, at: Array, derivative: int = 0) -> Array:
    """(..., n) weights that give a cubic spline through n samples, or its slope, at fractional indices."""
    return _cardinal_spline(n)(np.clip(at, 0, n - 1), derivative)


@dataclass(frozen=True)
class BeadImage:
    """``shapes`` holds the mean bead and then its modes of change with focus, on the pixel grid of the full frame."""

    contrast: str
    diameter_px: float
    row_step: int
    aspect: float  # Height of a pixel over its width.
    shapes: Array

    @property
    def radius(self) -> int:
        return patch_radius(self.diameter_px)

    @property
    def _offsets(self) -> Array:
        return np.arange(-self.radius - MARGIN, self.radius + MARGIN + 1)

    def _slopes(self, image: Array) -> Array:
        slope = _resampling(len(image), np.arange(len(image)), 1)
        return np.array([image @ slope.T, slope @ image])

    @property
    def _radii(self) -> Array:
        return np.arange(0.5, self.radius, max(0.5, self.radius / 40))

    @cached_property
    def _polar_points(self) -> Array:
        angles, middle = np.arange(_ANGLES) * 2 * np.pi / _ANGLES, self.radius + MARGIN
        return middle + np.multiply.outer(self._radii, [np.sin(angles) / self.aspect, np.cos(angles)]).swapaxes(0, 1)

    def _harmonics(self, image: Array) -> Array:
        """[radius, m]: the image's angular harmonics about its centre, weighted by area."""
        polar = map_coordinates(image, self._polar_points, mode="nearest")
        return np.fft.rfft(polar, axis=1) * np.sqrt(self._radii)[:, None]

    @property
    def shear_degrees(self) -> float:
        """Direction from the dark lobe to the bright one, from +x towards +y."""
        first = self._harmonics(self.shapes[0])[:, 1]
        return float(np.degrees(-np.angle(first @ np.abs(first))))

    def _off_centre(self, image: Array, slopes: Array, innocent: list[Array]) -> Array:
        """How much of ``image`` is really a shift of the bead, as multiples of its x and y slopes.

        A shifted DIC bead looks much like a defocused one, so least squares alone cannot tell the two apart.
        Symmetry can: focus changes a round bead alike in all directions, whereas a shift adds the next harmonic.
        ``innocent`` images have that harmonic for other reasons.
        """
        harmonic = 2 if self.contrast == "dic" else 1
        columns = np.array([self._harmonics(part)[:, harmonic] for part in (*slopes, *innocent, image)])
        columns = np.hstack([columns.real, columns.imag]).T
        sizes = np.linalg.norm(columns[:, :-1], axis=0) + 1e-30
        return (np.linalg.lstsq(columns[:, :-1] / sizes, columns[:, -1], rcond=0.02)[0] / sizes)[:2]

    def _shear_effects(self, shapes: Array) -> tuple[list[Array], list[Array]]:
        """For the mean and for the modes: what DIC itself elongates. The shear smears the focus ring along its
        direction, and the intensity has a term in the square of the phase gradient."""
        if self.contrast != "dic":
            return [], []
        squared_gradient = (shapes[0] - shapes[0, ::-1, ::-1]) ** 2
        if len(shapes) == 1:
            return [squared_gradient], []
        radii = self._radii
        profile = self._harmonics(shapes[1])[:, 0].real / np.sqrt(radii)
        smeared = np.interp(np.hypot(*np.meshgrid(self._offsets, self._offsets * self.aspect)), radii, profile)
        angle = np.radians(self.shear_degrees)
        for _ in range(2):
            smeared = np.tensordot([np.cos(angle), np.sin(angle)], self._slopes(smeared), 1)
        return [squared_gradient, smeared], [smeared]

    def _flattened(self, images: Array) -> Array:
        """Less the plane that fits their rim."""
        x, y = np.meshgrid(self._offsets, self._offsets)
        plane = np.stack([np.ones_like(x), x, y], axis=-1)
        rim = (np.hypot(x, y) >= self.radius) & (np.hypot(x, y) <= self.radius + 2)
        return images - np.tensordot(images[:, rim] @ np.linalg.pinv(plane[rim]).T, plane, (1, 2))

    def _with(self, shapes: Array) -> "BeadImage":
        return replace(self, shapes=shapes)

    def widened(self, factor: float) -> "BeadImage":
        """With the same sum of squares, so that a bead has the same amplitude in both."""
        wider, size = replace(self, diameter_px=factor * self.diameter_px), len(self._offsets)
        weights = _resampling(size, size // 2 + wider._offsets / factor)
        return wider._with(weights @ self.shapes @ weights.T / factor)

    def centred(self) -> "BeadImage":
        """With the centre of symmetry in the middle, and with modes that do not move it."""
        shapes, index = self._flattened(self.shapes), np.arange(self.shapes.shape[1])
        for _ in range(3):
            shift = np.clip(
                self._off_centre(shapes[0], self._slopes(shapes[0]), self._shear_effects(shapes)[0]),
                -self.radius / 8,
                self.radius / 8,
            )
            shapes = _resampling(len(index), index - shift[1]) @ shapes @ _resampling(len(index), index - shift[0]).T
        slopes, innocent = self._slopes(shapes[0]), self._shear_effects(shapes)[1]
        for mode in shapes[1:]:
            mode -= np.tensordot(self._off_centre(mode, slopes, innocent), slopes, 1)
        return self._with(shapes)

    def symmetric(self) -> "BeadImage":
        """Only what a sphere can make: rings, and in DIC their first two harmonics along the shear."""
        middle, shear = self.radius + MARGIN, np.radians(self.shear_degrees)
        radii, angles = np.arange(0, 1.5 * middle, 0.5), np.arange(2 * _ANGLES) * np.pi / _ANGLES
        points = middle + np.multiply.outer(radii, [np.sin(angles) / self.aspect, np.cos(angles)]).swapaxes(0, 1)
        x, y = np.meshgrid(self._offsets, self._offsets * self.aspect)
        shapes, inside = np.zeros_like(self.shapes), np.hypot(x, y) <= self.radius
        for shape, whole in zip(shapes, self.shapes, strict=True):
            polar = map_coordinates(whole, points, mode="nearest")
            for m in range(3 if self.contrast == "dic" else 1):
                profile = make_interp_spline(
                    radii, polar @ np.cos(m * (angles - shear)) * (2 if m else 1) / len(angles)
                )
                shape += profile(np.minimum(np.hypot(x, y), radii[-1])) * np.cos(m * (np.arctan2(y, x) - shear))
        mostly_kept = np.sum(shapes[:, inside] ** 2, axis=1) > 0.5 * np.sum(self.shapes[:, inside] ** 2, axis=1)
        return self._with(shapes[mostly_kept | (np.arange(len(shapes)) == 0)])

    def cut_out(self, field: Field, xy: Array, clear: Callable[[int, Window], None]) -> Array:
        """Corrected patches of a field, resampled so that each bead is in the middle.

        ``clear`` takes the neighbours out. It gets the bead's index and its window.
        """
        reach = self.radius + MARGIN + 2

        def axis(centres: Array, step: int) -> tuple[list[int], Array]:
            half, nearest = reach // step + 1, np.rint(centres).astype(int)
            weights = _resampling(2 * half + 1, half + (centres - nearest)[:, None] + self._offsets / step)
            return (nearest - half).tolist(), weights

        (tops, down), (lefts, across) = (
            axis((xy[:, 1] - field.first_row) / self.row_step, self.row_step),
            axis(xy[:, 0], 1),
        )
        windows = np.empty((len(xy), down.shape[2], across.shape[2]), np.float32)
        for index, (top, left, pixels) in enumerate(zip(tops, lefts, windows, strict=True)):
            loaded(field, window := Window.of(pixels, field.first_row, top, left))
            clear(index, window)
        return down @ windows @ across.swapaxes(1, 2)

    def _elongation(self, images: Array, inside: Array) -> Array:
        """How much of each image is a stretch of the bead along one line."""
        along_x, along_y = (self._slopes(slope) for slope in self._slopes(gaussian_filter(self.shapes[0], 0.7)))
        stretches = np.array([along_x[0] - along_y[1], 2 * along_x[1]])
        known = np.array([*stretches, along_x[0] + along_y[1], *self.shapes, *self._slopes(self.shapes[0])])
        return np.hypot(*(images[:, inside] @ np.linalg.pinv(known[:, inside]))[:, :2].T)

    def _irregular_power(self, images: Array) -> tuple[Array, Array]:
        """Of each image: the power that a sphere cannot make, and the whole. The finest detail is left out as noise."""
        points = np.clip(self._polar_points, 0, images.shape[1] - 1.001)
        (rows, columns), (down, across) = points.astype(int), points % 1
        above, below = (
            images[:, at, columns] * (1 - across) + images[:, at, columns + 1] * across for at in (rows, rows + 1)
        )
        harmonics = np.fft.rfft(above + down * (below - above))[..., :6] * np.sqrt(self._radii)[:, None]
        power = np.sum(np.abs(harmonics) ** 2, axis=1) * [1, 2, 2, 2, 2, 2]
        return power[:, 3 if self.contrast == "dic" else 2 :].sum(axis=1), power.sum(axis=1) + 1e-30

    @property
    def irregularity(self) -> float:
        """The share of the image, with its changes, that a sphere cannot make."""
        irregular, whole = self._irregular_power(self.shapes)
        return float(irregular.sum() / whole.sum())

    def relearned(self, patches: Array) -> "BeadImage":
        """The mean of aligned patches, and those principal components of the rest that stand out of the noise."""
        patches = self._flattened(patches)
        inside = np.hypot(*np.meshgrid(self._offsets, self._offsets)) <= self.radius
        # A piece of a ring, of a clump or of a rim can match well enough, but is not round.
        irregular = np.divide(*self._irregular_power(patches))
        patches = patches[irregular < _NEARLY_ROUND + 2 * np.percentile(irregular, 2)]
        # A bright bead gets no more say than a typical one.
        brightness = patches[:, inside] @ self.shapes[0][inside]
        patches /= np.maximum(brightness / max(np.median(brightness), 1e-30), 1)[:, None, None]
        # Patches with a neighbour or a passing bead in them would teach its image too.
        # They are lopsided around the rim, where a change of focus is not.
        unusual = patches - nan_median(patches, 0)
        lopsided = np.std((unusual - unusual[:, ::-1, ::-1])[:, ~inside], axis=1)
        even = lopsided <= 2 * np.median(lopsided)
        # Nor is a dimer a change of focus.
        elongation = self._elongation(unusual[even], inside)
        patches = patches[even][elongation <= 3 * np.median(elongation)]
        mean = patches.mean(axis=0)
        if len(patches) < _MIN_PATCHES_FOR_MODES:
            return self._with(mean[None]).centred()
        known = np.array([mean, *self._slopes(mean)])
        rest = patches - np.tensordot(patches[:, inside] @ np.linalg.pinv(known[:, inside]), known, 1)
        # Focus changes the image smoothly, so it stands out better without the finest noise.
        smooth = gaussian_filter(rest, _MODE_BLUR * self.diameter_px, axes=(1, 2))[:, inside]
        variances, loadings = eigh(smooth @ smooth.T, subset_by_index=(len(rest) - 8, len(rest) - 1))
        n_modes = int(
            np.sum(variances[-(MAX_SHAPES - 2) :] > _MODE_OVER_NOISE * max(variances[-8], 1e-4 * variances[-1]))
        )
        modes = np.tensordot(loadings[:, ::-1][:, :n_modes].T, rest, 1) / np.sqrt(len(patches))
        return self._with(np.concatenate([mean[None], modes])).centred()

    @cached_property
    def tables(self) -> Tables:
        # About 64 phases across a bead are enough, and keep the tables in the processor's cache.
        phases = 2 ** int(np.clip(round(np.log2(64 / self.diameter_px)), 0, 3))
        step, size, half_rows = self.row_step, len(self._offsets), -(-self.radius // self.row_step)
        columns, rows = np.arange(-self.radius, self.radius + 1), np.arange(-half_rows, half_rows + 1) * step
        # Phase p puts the bead p / phases pixels beyond the patch's middle, less half a (field) pixel.
        at_x = size // 2 + columns - (np.arange(phases) - phases // 2)[:, None] / phases
        at_y = size // 2 + rows - (np.arange(phases * step) - phases * step // 2)[:, None] / phases

        def sampled(images: Array, by_x: int = 0, by_y: int = 0) -> Array:
            down, across = _resampling(size, at_y, by_y), _resampling(size, at_x, by_x).swapaxes(1, 2)
            patches = (down[:, None] @ images)[:, None] @ across[None, :, None]
            return patches.reshape(*patches.shape[:3], -1)

        x, y = (grid.ravel() for grid in np.meshgrid(columns, rows))
        mask = np.hypot(x, y) <= self.radius + 0.5
        slopes = [-sampled(self.shapes[:1], by_x=1), -sampled(self.shapes[:1], by_y=1)]
        stamps = np.concatenate([sampled(self._with_size()), *slopes], axis=2) * mask
        plane = np.broadcast_to([mask, x * mask, y * mask], (*stamps.shape[:2], BACKGROUND_TERMS, len(x)))
        basis = np.concatenate([plane, stamps, sampled(self._probes()) * mask], axis=2)
        # Gram-Schmidt, by way of Cholesky's factors. The small ridge is for a pattern that the pixels cannot resolve.
        products = basis @ basis.swapaxes(2, 3)
        inverse = np.linalg.inv(np.linalg.cholesky(products + 1e-9 * (products + 1e-9) * np.eye(basis.shape[2])))
        steepness = np.sqrt(np.sum(self._slopes(self.shapes[0]) ** 2, axis=0).mean())
        detail_px, n_terms = max(round(1.1 * float(np.std(self.shapes[0]) / steepness)), 1), basis.shape[2] - N_PROBES
        layout = half_rows, self.radius, step, phases, n_terms, len(mask), mask.sum(), detail_px, self.diameter_px, 0, 0
        to_amounts = np.zeros((*stamps.shape[:2], MAX_TERMS, MAX_TERMS))
        to_amounts[..., :n_terms, :n_terms] = inverse[..., :n_terms, :n_terms].swapaxes(2, 3)
        patterns = np.concatenate([inverse @ basis, stamps], axis=2, dtype=np.float32)
        return Tables(np.array([layout], LAYOUT)[0], patterns, to_amounts)

    @cached_property
    def rings(self) -> tuple[Array, Array]:
        """For each pixel around a bead: the number of its ring, and the ways in which a sphere varies along that."""
        reach = round(_RINGS_REACH * self.radius)
        x, y = np.meshgrid(np.arange(-reach, reach + 1), np.arange(-reach, reach + 1) * self.aspect)
        rings = np.rint(np.minimum(np.hypot(x, y), reach) / max(self.radius / 20, 1))
        harmonics = np.cos(np.multiply.outer(np.arctan2(y, x) - np.radians(self.shear_degrees), range(N_HARMONICS)))
        harmonics[(rings < 2) | (self.contrast != "dic"), 1:] = 0
        return rings.astype(np.uint8), harmonics.astype(np.float32)

    def _with_size(self) -> Array:
        """The mean bead, its change per share that it widens, and what the modes add to those two."""
        along_x, along_y = self._slopes(gaussian_filter(self.shapes[0], 0.5))
        widening = -along_x * self._offsets - along_y * self._offsets[:, None]
        inside = np.hypot(*np.meshgrid(self._offsets, self._offsets)) <= self.radius
        # What little is left of a mode that is nearly a widening is mostly noise, which in DIC resembles a shift.
        shapes, least_new = [self.shapes[0]], 0.2 if self.contrast == "dic" else 0.15
        for shape in (widening, *self.shapes[1:]):
            known = np.array(shapes)
            rest = shape - np.tensordot(shape[inside] @ np.linalg.pinv(known[:, inside]), known, 1)
            if len(shapes) == 1:
                shapes.append(rest)
            elif np.linalg.norm(rest[inside]) > least_new * np.linalg.norm(shape[inside]):
                shapes.append(rest * np.linalg.norm(shapes[0][inside]) / (np.linalg.norm(rest[inside]) + 1e-30))
        return np.array(shapes)

    def _probes(self) -> Array:
        """The slopes' radial profile with two lobes around, and with three: in DIC four, as motion makes three."""
        x, y = np.meshgrid(self._offsets, self._offsets * self.aspect)
        distance = np.hypot(x, y)
        ring = np.rint(distance).astype(int).ravel()
        power = np.bincount(ring, np.sum(self._slopes(self.shapes[0]) ** 2, axis=0).ravel())
        profile = np.interp(distance, np.arange(len(power)), np.sqrt(power / np.maximum(np.bincount(ring), 1)))
        angles = np.multiply.outer([2, 4 if self.contrast == "dic" else 3], np.arctan2(y, x))
        lobes = np.array([wave(angle) for angle in angles for wave in (np.cos, np.sin)])
        return profile * np.minimum(distance / (0.3 * self.radius), 1) * lobes

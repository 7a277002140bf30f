"""The bead image learned from the movie, and its tables for fitting at any sub-pixel position."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import eigh
from scipy.ndimage import map_coordinates

from ..arrays import Array
from .appearance import MARGIN, patch_radius
from .refine import BACKGROUND_TERMS, MAX_SHAPES, Tables

_ANGLES = 16
_MIN_PATCHES_FOR_MODES = 40
_MODE_OVER_NOISE = 1.8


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

    def _harmonics(self, image: Array) -> Array:
        """[radius, m]: the image's angular harmonics about its centre, weighted by area."""
        radii, angles = np.arange(0.5, self.radius, 0.5)[:, None], np.arange(_ANGLES) * 2 * np.pi / _ANGLES
        middle = len(image) // 2
        polar = map_coordinates(
            image, [middle + radii * np.sin(angles) / self.aspect, middle + radii * np.cos(angles)], mode="nearest"
        )
        return np.fft.rfft(polar, axis=1) * np.sqrt(radii)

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
        radii = np.arange(0.5, self.radius, 0.5)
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
        return BeadImage(self.contrast, self.diameter_px, self.row_step, self.aspect, shapes)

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

    def cut_out(self, field: Array, first_row: int, xy: Array) -> Array:
        """Patches of a field, resampled so that each bead is in the middle. Those at the edge repeat its pixels."""
        reach = self.radius + MARGIN + 2

        def axis(centres: Array, step: int, size: int) -> tuple[Array, Array]:
            half = reach // step + 1
            nearest = np.rint(centres).astype(int)[:, None]
            weights = _resampling(2 * half + 1, half + centres[:, None] - nearest + self._offsets / step)
            return np.clip(nearest + np.arange(-half, half + 1), 0, size - 1), weights

        rows, down = axis((xy[:, 1] - first_row) / self.row_step, self.row_step, field.shape[0])
        columns, across = axis(xy[:, 0], 1, field.shape[1])
        return down @ field[rows[:, :, None], columns[:, None, :]] @ across.swapaxes(1, 2)

    def relearned(self, patches: Array) -> "BeadImage":
        """The mean of aligned patches, and those principal components of the rest that stand out of the noise."""
        patches = self._flattened(patches)
        inside = np.hypot(*np.meshgrid(self._offsets, self._offsets)) <= self.radius
        # Patches with a neighbour or a passing bead in them would teach its image too.
        # They are lopsided around the rim, where a change of focus is not.
        unusual = patches - np.median(patches, axis=0)
        lopsided = np.std((unusual - unusual[:, ::-1, ::-1])[:, ~inside], axis=1)
        patches = patches[lopsided <= 2 * np.median(lopsided)]
        mean = patches.mean(axis=0)
        if len(patches) < _MIN_PATCHES_FOR_MODES:
            return self._with(mean[None]).centred()
        known = np.array([mean, *self._slopes(mean)])
        rest = patches - np.tensordot(patches[:, inside] @ np.linalg.pinv(known[:, inside]), known, 1)
        variances, loadings = eigh(rest[:, inside] @ rest[:, inside].T, subset_by_index=(len(rest) - 8, len(rest) - 1))
        n_modes = int(
            np.sum(variances[-(MAX_SHAPES - 1) :] > _MODE_OVER_NOISE * max(variances[-8], 1e-4 * variances[-1]))
        )
        modes = np.tensordot(loadings[:, ::-1][:, :n_modes].T, rest, 1) / np.sqrt(len(patches))
        return self._with(np.concatenate([mean[None], modes])).centred()

    @cached_property
    def tables(self) -> Tables:
        phases = 8 if self.diameter_px < 24 else 4 if self.diameter_px < 48 else 2 if self.diameter_px < 96 else 1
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
        shapes = sampled(self.shapes)
        background = np.broadcast_to([np.ones_like(x), x, y], (*shapes.shape[:2], BACKGROUND_TERMS, len(x)))
        basis = np.concatenate(
            [background, shapes, -sampled(self.shapes[:1], by_x=1), -sampled(self.shapes[:1], by_y=1)], axis=2
        )
        orthonormal, triangle = np.linalg.qr((basis * mask).swapaxes(2, 3))
        signs = np.where(np.einsum("...ii->...i", triangle) < 0, -1, 1)
        return Tables(
            np.ascontiguousarray(orthonormal.swapaxes(2, 3) * signs[..., None], np.float32),
            np.ascontiguousarray(np.linalg.pinv(triangle * signs[..., None])),
            np.ascontiguousarray(shapes * mask, np.float32),
            mask.astype(np.float32),
            half_rows,
            self.radius,
            step,
            phases,
            max(
                round(
                    1.1
                    * float(np.std(self.shapes[0]) / np.sqrt(np.sum(self._slopes(self.shapes[0]) ** 2, axis=0).mean()))
                ),
                1,
            ),
        )

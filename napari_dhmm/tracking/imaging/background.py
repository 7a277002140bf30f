"""What the camera sees without beads: uneven light, mottle, dust, and bad pixels.

A frame is modelled as light * level + beads / weight. ``level`` is the background image. ``weight`` undoes the dimming
of a bead that is seen through dust, and is 0 on a hot or dead pixel. All images are those of turned frames.
"""

import math

import numpy as np
from scipy.ndimage import gaussian_filter

from ...arrays import Array
from ...compiling import inner, kernel
from .motion import CELL_PX
from .windows import Field, Window, clear, copy_rows, load

TILE_PX = 16
_COARSE_PX = 5  # Odd, so that both fields are sampled.
_LIGHT_PIXELS = 301
_LIT = 10.0  # Times the noise. A darker background cannot tell how bright the lamp is.
_GAINS = (0.25, 3.0)
_SMOOTHINGS = 6
_BAD_PIXEL = 6.0  # Times the noise.
_BRIDGE_ROWS, _BRIDGE_COLUMNS = 2, 3  # A bad pixel is bridged from so far around it.


class Background:
    """``shading`` is how much a bead dims where the background does: 1 in transmitted light if black is at 0.

    ``bead_px`` and ``bead_contrast`` are the size and the depth in grey levels of a bead's image.
    """

    def __init__(
        self,
        level: Array,
        row_step: int,
        noise: float,
        bead_px: float = 1.0,
        bead_contrast: float = 1.0,
        shading: float = 0.0,
    ) -> None:
        self.level, self.row_step, self.noise = np.array(level, np.float32, order="C"), row_step, noise
        self.bead_px, self.bead_contrast, self.shading = bead_px, bead_contrast, shading
        self.weight = np.ones_like(self.level)
        self._stuck: tuple[Array, Array] = np.zeros(0, int), np.zeros(0, int)
        self._choose_light_pixels()

    def copy(self) -> "Background":
        twin = Background(self.level, self.row_step, self.noise, self.bead_px, self.bead_contrast, self.shading)
        twin.weight, twin.light_pixels, twin._stuck = self.weight.copy(), self.light_pixels, self._stuck
        return twin

    @property
    def tiles(self) -> tuple[int, int]:
        return -(-self.level.shape[0] // TILE_PX), -(-self.level.shape[1] // TILE_PX)

    def _choose_light_pixels(self) -> None:
        """(n, 2) rows of a field and columns, spread over the brighter half, which leaves out a field stop."""
        n_rows, n_columns = self.level.shape[0] // self.row_step, self.level.shape[1]
        spread = np.arange(2 * _LIGHT_PIXELS)[:, None] * [0.7548776662, 0.5698402910] % 1  # The R2 sequence.
        pixels = (spread * [n_rows, n_columns]).astype(np.int64)
        levels = self.level[pixels[:, 0] * self.row_step, pixels[:, 1]]
        lit = levels >= max(np.median(levels), _LIT * self.noise)
        self.light_pixels = pixels[lit][: _LIGHT_PIXELS if lit.sum() >= _LIGHT_PIXELS // 2 else 0]

    def add_bad_pixels(self, frames: list[Array]) -> None:
        """From frames at different times."""
        mean = np.asarray(np.mean(frames, axis=0, dtype=np.float32))
        self._stuck = _stuck_pixels(frames, mean, self.noise)
        _weigh(mean, 0.0, 1.0, self.noise, weight := np.ones_like(mean))
        weight[self._stuck] = 0
        self.level[weight == 0], self.weight[weight == 0] = mean[weight == 0], 0

    def add_light_around(self, frames: list[Array], moving: list[Array], width_px: float) -> None:
        """Give the level the smooth light that lies around the moving things, before anything is known of beads.

        Each frame comes with the cells in which something moves. Those things are about this wide.
        """
        coarse = np.s_[::_COARSE_PX, ::_COARSE_PX]
        rows, columns = (np.arange(0, size, _COARSE_PX) // CELL_PX for size in self.level.shape)
        is_still = [~cells.take(rows, axis=0, mode="clip").take(columns, axis=1, mode="clip") for cells in moving]
        weights = np.array(is_still, np.float32) + np.float32(1e-3)
        lacking = np.sum(weights * [frame[coarse] - self.level[coarse] for frame in frames], axis=0)
        weights = weights.sum(axis=0)

        def smoothed(image: Array) -> Array:
            return gaussian_filter(image, width_px / _COARSE_PX, mode="constant", truncate=2.5)

        # One smoothing flattens a glow, and bends a slope at the frame's edge. Each further one restores most of that.
        light, total_weights = np.zeros_like(weights), smoothed(weights)
        for _ in range(_SMOOTHINGS):
            light += smoothed(lacking - weights * light) / total_weights
        _add_enlarged(light, self.level)

    def add_uneven_light(self, frames: list[Array]) -> None:
        """Give the level what it lacks on a scale of several beads, too coarse to hold anything of them."""
        lacking = (
            np.mean([frame[::_COARSE_PX, ::_COARSE_PX] for frame in frames], axis=0)
            - self.level[::_COARSE_PX, ::_COARSE_PX]
        )
        smooth = gaussian_filter(
            lacking.astype(np.float32), 2 * self.bead_px / _COARSE_PX, mode="nearest", truncate=2.5
        )
        _add_enlarged(smooth, self.level)

    def reweigh(self) -> None:
        """Bring ``weight`` up to date with ``level``."""
        coarse = self.level[::_COARSE_PX, ::_COARSE_PX]
        self.weight.fill(0)
        _add_enlarged(gaussian_filter(coarse, 2 * self.bead_px / _COARSE_PX, mode="nearest", truncate=2.5), self.weight)
        _weigh(self.level, self.shading, self.bead_contrast, self.noise, self.weight)
        self.weight[self._stuck] = 0
        self._choose_light_pixels()

    def lights(self, frames: Array) -> Array:
        """[frame, first row]: the brightness of the lamp, against that in ``level``."""
        lights = np.ones((len(frames), self.row_step))
        _lights(frames, self.level, self.light_pixels, np.empty(_LIGHT_PIXELS), lights)
        return lights

    def fields(self, frame: Array) -> list[Field]:
        """By their first row."""
        lights = self.lights(frame[None])[0].tolist()
        return [Field(frame, self.level, self.weight, light, row, self.row_step) for row, light in enumerate(lights)]

    def field(self, frame: Array, first_row: int) -> Field:
        return self.fields(frame)[first_row]


def _stuck_pixels(frames: list[Array], mean: Array, noise: float) -> tuple[Array, Array]:
    """Rows and columns of lines and small clusters that never change, and stand out from the pixels on both sides."""
    constant = np.ones(mean.shape, bool)
    for frame in frames[1:]:
        constant &= frame == frames[0]
    rows, columns = (index + 2 for index in np.nonzero(constant[2:-2, 2:-2]))
    own, stands_out = mean[rows, columns], np.zeros(len(rows), bool)
    for down, across in ((2, 0), (0, 2)):
        sides = (rows - down, columns - across), (rows + down, columns + across)
        before, after = (mean[side] for side in sides)
        alive = ~constant[sides[0]] & ~constant[sides[1]]  # A codec freezes whole areas.
        jump = np.maximum(own - np.maximum(before, after), np.minimum(before, after) - own)
        stands_out |= alive & (jump > _BAD_PIXEL * noise + 0.3 * np.maximum(before, after))
    return rows[stands_out], columns[stands_out]


@kernel
def _lights(frames: Array, level: Array, pixels: Array, ratios: Array, lights: Array) -> None:
    """The mean ratio, without those pixels that a bead is on. ``ratios`` is scratch."""
    for at in range(len(frames) if len(pixels) else 0):
        for first_row in range(lights.shape[1]):
            for pixel in range(len(pixels)):
                row, column = pixels[pixel, 0] * lights.shape[1] + first_row, pixels[pixel, 1]
                ratios[pixel] = frames[at, row, column] / (level[row, column] + 1e-12)
            centre, limit = 0.0, np.inf
            for _ in range(4):
                total, squares, count = 0.0, 0.0, 0.0
                for pixel in range(len(pixels)):
                    near = 1.0 * (abs(ratios[pixel] - centre) <= limit)
                    total, squares, count = (
                        total + near * ratios[pixel],
                        squares + near * ratios[pixel] ** 2,
                        count + near,
                    )
                centre = total / count
                limit = 2 * math.sqrt(abs(squares / count - centre**2)) + 1e-6
            lights[at, first_row] = centre


def _add_enlarged(coarse: Array, image: Array) -> None:
    """Bilinear, from every _COARSE_PX-th pixel."""
    shares, padded = np.arange(_COARSE_PX, dtype=np.float32) / _COARSE_PX, np.pad(coarse, (0, 1), mode="edge")
    lines = (padded[:, :-1, None] + np.diff(padded)[..., None] * shares).reshape(len(padded), -1)[:, : image.shape[1]]
    rises = np.diff(lines, axis=0)
    for offset, share in enumerate(shares):
        rows = image[offset::_COARSE_PX]
        rows += lines[: len(rows)] + share * rises[: len(rows)]


@kernel
def _weigh(level: Array, shading: float, darkest: float, noise: float, weight: Array) -> None:
    """``weight`` comes in holding the level of each pixel's surroundings."""
    n_columns = level.shape[1]
    for row in range(len(level)):
        levels, weights = level[row], weight[row]
        for column in range(n_columns):
            gain = 1 + shading * (levels[column] - weights[column]) / max(weights[column], darkest)
            weights[column] = 1 / min(max(gain, _GAINS[0]), _GAINS[1])
        # Whatever came through a lens also shows in the next pixels.
        for column in range(n_columns - 4):
            before, after = levels[column + 1], levels[column + 3]
            slopes = abs(before - levels[column]) + abs(after - levels[column + 4]) + abs(after - before)
            if abs(levels[column + 2] - (before + after) / 2) > _BAD_PIXEL * noise + slopes:
                weights[column + 2] = 0


def runs_of_tiles(tiles: Array) -> Array:
    """List the marked tiles as (n, 3) runs: the row of each, its first column, and the column after its last."""
    edges = np.zeros((len(tiles), tiles.shape[1] + 1), bool)
    edges[:, :-1] = tiles
    edges[:, 1:] ^= tiles
    rows, columns = np.nonzero(edges)
    return np.column_stack([rows[::2], columns[::2], columns[1::2]])


@inner
def _pixels_of(run: Array, row_step: int, residual: Array) -> tuple[int, int, int, int]:
    """Give the first and the stop row of a run of tiles in its field, and its first and its stop column."""
    n_rows, (height, width) = TILE_PX // row_step, residual.shape
    return run[0] * n_rows, min((run[0] + 1) * n_rows, height), run[1] * TILE_PX, min(run[2] * TILE_PX, width)


def correct_tiles(field: Field, runs: Array, residual: Array) -> None:
    """Write these runs of a field's tiles, without their background, into an image of the whole field."""
    _correct_tiles(field, runs, np.empty((TILE_PX + 2 * _BRIDGE_ROWS) * residual.shape[1], np.float32), residual)


@kernel
def _correct_tiles(field: Field, runs: Array, scratch: Array, residual: Array) -> None:
    pixels, width = residual.reshape(-1), residual.shape[1]
    for run in runs:
        top, bottom, left, right = _pixels_of(run, field.row_step, residual)
        first, stop = max(top - _BRIDGE_ROWS, 0), min(bottom + _BRIDGE_ROWS, len(residual))
        start, end = max(left - _BRIDGE_COLUMNS, 0), min(right + _BRIDGE_COLUMNS, width)
        load(field, Window(scratch, first, start, stop - first, end - start, field.first_row))
        at, target = (top - first) * (end - start) + left - start, pixels[top * width + left :]
        copy_rows(scratch, at, end - start, target, width, max(bottom - top, 0), right - left)


def tile_power(residual: Array, row_step: int, power: Array, runs: Array | None = None) -> None:
    """Fill in the mean square of a field in each tile, or in those of these ``runs``."""
    runs = runs_of_tiles(np.ones(power.shape, bool)) if runs is None else runs
    _tile_power(residual, row_step, runs, np.empty(residual.shape[1], np.float32), power)


@kernel
def _tile_power(residual: Array, row_step: int, runs: Array, squares: Array, power: Array) -> None:
    for run in runs:
        top, bottom, left, right = _pixels_of(run, row_step, residual)
        clear(squares, right - left)
        for row in range(top, bottom):
            pixels = residual[row, left:right]
            for column in range(len(pixels)):
                squares[column] += pixels[column] * pixels[column]
        for across in range(run[2] - run[1]):
            total, width = np.float32(0), min(TILE_PX, right - left - across * TILE_PX)
            for column in range(np.uintp(width)):
                total += squares[np.uintp(across * TILE_PX) + column]
            power[run[0], run[1] + across] = total / (width * max(bottom - top, 1))


def add_residual(field: Field, residual: Array, shares: Array, target: Array) -> None:
    """Add what a field says that the level lacks to ``target``, times each tile's share."""
    by_column = (shares / np.float32(field.light)).repeat(TILE_PX, axis=1)
    _add_residual(residual, field.weight, field.first_row, field.row_step, runs_of_tiles(shares > 0), by_column, target)


@kernel
def _add_residual(
    residual: Array, weight: Array, first_row: int, row_step: int, runs: Array, shares: Array, target: Array
) -> None:
    for run in runs:
        top, bottom, left, right = _pixels_of(run, row_step, residual)
        for row in range(np.uintp(top), np.uintp(bottom)):
            line, down = np.uintp(row * np.uintp(row_step) + np.uintp(first_row)), np.uintp(run[0])
            for column in range(np.uintp(left), np.uintp(right)):
                change = shares[down, column] * residual[row, column] / weight[line, column]
                target[line, column] += change if weight[line, column] else np.float32(0)


def hide(tiles: Array, xy: Array, radii_px: Array, size_px: int = TILE_PX) -> None:
    """Set the tiles around these places to 0."""
    if not len(xy):
        return
    low, high = (np.maximum((xy + sign * radii_px[:, None]) // size_px, 0).astype(int) for sign in (-1, 1))
    for (left, top), (right, bottom) in zip(low.tolist(), high.tolist(), strict=True):
        tiles[top : bottom + 1, left : right + 1] = 0

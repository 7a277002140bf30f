"""What the camera sees without beads: uneven light, mottle, dust, and bad pixels.

A frame is modelled as light * level + beads / weight. ``level`` is the background image. ``weight`` undoes the dimming
of a bead that is seen through dust, and is 0 on a hot or dead pixel. All images are those of turned frames.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from ...arrays import Array, kernel

TILE_PX = 16
_COARSE_PX = 5  # Odd, so that both fields are sampled.
_LIGHT_PIXELS = 301
_LIT = 10.0  # Times the noise. A darker background cannot tell how bright the lamp is.
_GAINS = (0.25, 3.0)
_BAD_PIXEL = 6.0  # Times the noise.


class Field(NamedTuple):
    """One field of a frame, with what is needed to correct any part of it."""

    frame: Array
    level: Array
    weight: Array
    light: float
    first_row: int
    row_step: int


@kernel
def load(field: Field, top: int, left: int, window: Array) -> tuple[int, int, int, int]:
    """Corrected pixels from a row and column of the field on. Returns the part of the window that is in the frame.

    The rest gets the mean of that part.
    """
    frame, level, weight, _, first_row, step = field
    light = np.float32(field.light)
    n_rows, n_columns = window.shape
    first, last = max(-top, 0), min((frame.shape[0] - first_row + step - 1) // step - top, n_rows)
    start, stop = max(-left, 0), min(frame.shape[1] - left, n_columns)
    if first >= last or start >= stop:
        window.fill(0)
        return 0, 0, 0, 0
    # Unsigned, or every index is checked for a sign.
    source, target, width = np.uintp(left + start), np.uintp(start), np.uintp(stop - start)
    n_bad = 0
    for row in range(first, last):
        at, to = np.uintp((top + row) * step + first_row), np.uintp(row)
        for offset in range(width):
            own = weight[at, source + offset]
            pixel = np.float32(frame[at, source + offset]) - light * level[at, source + offset]
            window[to, target + offset] = pixel * own
            n_bad += own == 0
    if n_bad:
        _bridge(window[first:last, start:stop], weight[(top + first) * step + first_row :: step, left + start :])
    if (last - first) * (stop - start) < window.size:
        mean = 0.0
        for row in range(first, last):
            for column in range(start, stop):
                mean += window[row, column] / ((last - first) * (stop - start))
        for row in range(n_rows):
            for column in range(n_columns):
                if not (first <= row < last and start <= column < stop):
                    window[row, column] = mean
    return first, last, start, stop


@kernel
def _bridge(pixels: Array, weights: Array) -> None:
    """Give each bad pixel the value of a polynomial through its neighbours: in its row, or else in its column."""
    for row in range(len(pixels)):
        across, good = pixels[row], weights[row]
        for at in range(3, len(across) - 3):
            if good[at]:
                continue
            if good[at - 1] and good[at + 1]:
                near, further = across[at - 1] + across[at + 1], across[at - 2] + across[at + 2]
                across[at] = (15 * near - 6 * further + across[at - 3] + across[at + 3]) / 20
            elif 2 <= row < len(pixels) - 2 and weights[row - 1, at] and weights[row + 1, at]:
                near, further = pixels[row - 1, at] + pixels[row + 1, at], pixels[row - 2, at] + pixels[row + 2, at]
                across[at] = (4 * near - further) / 6
            else:
                across[at] = (across[at - 2] + across[at + 2]) / 2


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
        return _lights(frames, self.level, self.light_pixels, self.row_step)

    def field(self, frame: Array, first_row: int) -> Field:
        light = float(self.lights(frame[None])[0, first_row])
        return Field(frame, self.level, self.weight, light, int(first_row), self.row_step)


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


def corrected(field: Field, scratch: Array | None = None) -> Array:
    """The whole field without its background. ``scratch`` is an array like the level, to be overwritten."""
    shape = field.level[field.first_row :: field.row_step].shape
    image = np.empty(shape, np.float32) if scratch is None else scratch[: shape[0]]
    load(field, 0, 0, image)
    return image


@kernel
def _lights(frames: Array, level: Array, pixels: Array, row_step: int) -> Array:
    """The mean ratio, without those pixels that a bead is on."""
    lights, ratios = np.ones((len(frames), row_step)), np.empty(len(pixels))
    for at in range(len(frames) if len(pixels) else 0):
        for first_row in range(row_step):
            for pixel in range(len(pixels)):
                row, column = pixels[pixel, 0] * row_step + first_row, pixels[pixel, 1]
                ratios[pixel] = frames[at, row, column] / max(level[row, column], 1e-12)
            centre, limit = 0.0, np.inf
            for _ in range(4):
                total, deviation, count = 0.0, 0.0, 0
                for ratio in ratios:
                    near = int(abs(ratio - centre) <= limit)
                    total, deviation, count = total + near * ratio, deviation + near * ratio**2, count + near
                centre = total / count
                limit = 2 * np.sqrt(max(deviation / count - centre**2, 0.0)) + 1e-6
            lights[at, first_row] = centre
    return lights


@kernel
def _add_enlarged(coarse: Array, image: Array) -> None:
    """Bilinear, from every _COARSE_PX-th pixel."""
    line = np.empty(coarse.shape[1] * _COARSE_PX, np.float32)
    for row in range(len(image)):
        above, share = coarse[row // _COARSE_PX], np.float32(row % _COARSE_PX / _COARSE_PX)
        between = above + share * (coarse[min(row // _COARSE_PX + 1, len(coarse) - 1)] - above)
        for at in range(len(between)):
            rise = (between[min(at + 1, len(between) - 1)] - between[at]) / np.float32(_COARSE_PX)
            for offset in range(_COARSE_PX):
                line[at * _COARSE_PX + offset] = between[at] + rise * np.float32(offset)
        target = image[row]
        for column in range(len(target)):
            target[column] += line[column]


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


@kernel
def tile_power(residual: Array, row_step: int, power: Array) -> None:
    """The mean square of a field in each tile."""
    rows_per_tile, columns = TILE_PX // row_step, np.empty(residual.shape[1], np.float32)
    for down in range(power.shape[0]):
        rows = range(down * rows_per_tile, min((down + 1) * rows_per_tile, len(residual)))
        columns.fill(0)
        for row in rows:
            values = residual[row]
            for column in range(len(columns)):
                columns[column] += values[column] * values[column]
        for across in range(power.shape[1]):
            own = columns[across * TILE_PX : (across + 1) * TILE_PX]
            power[down, across] = own.sum() / (len(own) * max(len(rows), 1))


@kernel
def add_residual(field: Field, residual: Array, shares: Array, target: Array) -> None:
    """Add what a field says that the level lacks to ``target``, times each tile's share."""
    spread = np.empty(residual.shape[1], np.float32)
    for row in range(len(residual)):
        at = row * field.row_step + field.first_row
        if at % TILE_PX < field.row_step:
            for column in range(len(spread)):
                spread[column] = shares[at // TILE_PX, column // TILE_PX] / field.light
        values, weights, levels = residual[row], field.weight[at], target[at]
        for column in range(len(spread)):
            levels[column] += spread[column] * values[column] / weights[column] if weights[column] else np.float32(0)


def hide(tiles: Array, xy: Array, radii_px: Array, size_px: int = TILE_PX) -> None:
    """Set the tiles around these places to 0."""
    low, high = (np.maximum((xy + sign * radii_px[:, None]) // size_px, 0).astype(int) for sign in (-1, 1))
    for (left, top), (right, bottom) in zip(low.tolist(), high.tolist(), strict=True):
        tiles[top : bottom + 1, left : right + 1] = 0

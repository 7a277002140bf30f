"""Where things move in a clip, whatever they look like."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt, label, maximum_filter, uniform_filter

from ...arrays import Array, binned
from ...compiling import kernel

CELL_PX = 4
# Noise changes each pixel alone, however bright it is; a thing that moves changes its neighbours alike.
_MIN_CORRELATION = 0.35


@dataclass(frozen=True)
class Motion:
    """By cell of CELL_PX: the change that neighbouring pixels share, and whether it is more than noise."""

    power: Array
    moving: Array

    @classmethod
    def of(cls, fields: list[Array], row_step: int, noise: float) -> "Motion":
        """From one corrected field at three times."""
        (first, second, third), n_rows = fields, CELL_PX // row_step
        _changes(first, second, third, n_rows, sums := np.zeros((2, len(first) // n_rows, first.shape[1]), np.float32))
        shared, whole = (uniform_filter(binned(of_a_clip, 1, CELL_PX) / (3 * n_rows), 3) for of_a_clip in sums)
        # Compression makes all noise a little alike.
        floor = max(6 * float(np.percentile(shared[:: len(shared) // 64 + 1], 20)), 0.7 * noise**2)
        return cls(shared, (shared > _MIN_CORRELATION * whole) & (shared > floor))

    def left_in(self, residual: "Motion", share: float, width_px: float) -> Array:
        """The cells in which more than this share of a thing's motion is still in the residual."""
        if not residual.moving.any():
            return residual.moving
        peaks = maximum_filter(self.power, 2 * round(width_px / CELL_PX) + 1)
        return self.moving & residual.moving & (residual.power > share * peaks)


def at(cells: Array, xy: Array) -> Array:
    """The values of these cells at (n, 2) places."""
    column, row = np.clip(xy // CELL_PX, 0, np.array(cells.shape[::-1]) - 1).astype(int).T
    return cells[row, column]


def sums_around(cells: Array, xy: Array, radii_px: Array, cell_px: int = CELL_PX) -> Array:
    """The sum of the cells in a square about each place."""
    totals = np.zeros((cells.shape[0] + 1, cells.shape[1] + 1))
    totals[1:, 1:] = cells.cumsum(axis=1, dtype=float).cumsum(axis=0)
    (left, top), (right, bottom) = (
        np.rint((xy + sign * radii_px[:, None]) / cell_px).clip(0, cells.shape[::-1]).astype(int).T for sign in (-1, 1)
    )
    return totals[bottom, right] - totals[top, right] - totals[bottom, left] + totals[top, left]


def distances_px(cells: Array, shape: tuple[int, ...]) -> Array:
    """From each pixel to the nearest of these cells."""
    rows, columns = (np.minimum(np.arange(size) // CELL_PX, n - 1) for size, n in zip(shape, cells.shape, strict=True))
    return (CELL_PX * distance_transform_edt(~cells)).astype(np.float32)[rows][:, columns]


def count_things(cells: Array, width_px: float) -> int:
    """Cells closer than this belong to one thing."""
    return int(label(maximum_filter(cells, round(width_px / CELL_PX) + 1))[1]) if cells.any() else 0


def width_of_things_px(clips_cells: list[Array]) -> float:
    """Give the width of the patch that a typical one of these cells is in."""
    areas = np.concatenate([np.bincount(label(cells)[0].ravel())[1:] for cells in clips_cells])
    return CELL_PX * float(np.sqrt(np.sum(areas**2) / np.sum(areas)))


@kernel
def _changes(first: Array, second: Array, third: Array, rows_per_cell: int, sums: Array) -> None:
    """Over the rows of each cell, add up each pixel's change times that of the next pixel, and times itself."""
    for row in range(sums.shape[1] * rows_per_cell):
        one, two, three, down = first[row], second[row], third[row], np.uintp(row // rows_per_cell)
        for at in range(len(one) - 1):
            early, late = two[at] - one[at], three[at] - two[at]
            next_early, next_late = two[at + 1] - one[at + 1], three[at + 1] - two[at + 1]
            sums[0, down, at] += early * next_early + late * next_late + (early + late) * (next_early + next_late)
            sums[1, down, at] += early * early + late * late + (early + late) * (early + late)

"""Least-squares fit of the bead image to one small window of a field.

The model is a sloping background, the mean bead, its focus modes, and its two slopes. It is linear, and its
factorisation is tabulated per sub-pixel phase, so one Gauss-Newton step is a few short dot products.
Coordinates here are those of the window, in pixels of the full frame.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, kernel

BACKGROUND_TERMS = 3
MAX_SHAPES = 3
# A fit is a row of these, followed by the amplitude of each shape.
X, Y, ERROR, QUALITY, SIGNAL, AMPLITUDE = range(6)
FIT_SIZE = AMPLITUDE + MAX_SHAPES


class Tables(NamedTuple):
    """The first three are indexed [row phase, column phase, term, ...]."""

    orthonormal: Array
    inverse: Array
    shapes: Array
    mask: Array
    half_rows: int
    half_columns: int
    row_step: int
    phases: int
    detail_px: int  # A step short enough not to miss the match.


@kernel
def place(tables: Tables, x: float, y: float) -> tuple[int, int, int, int]:
    """Row and column of the patch's middle, and the row and column phase."""
    per_row = tables.phases * tables.row_step
    row, row_phase = divmod(math.floor(y * tables.phases + 0.5) + per_row // 2, per_row)
    column, column_phase = divmod(math.floor(x * tables.phases + 0.5) + tables.phases // 2, tables.phases)
    return row, column, row_phase, column_phase


@kernel
def _gather(window: Array, top: int, left: int, n_rows: int, n_columns: int, patch: Array) -> None:
    for row in range(n_rows):
        source, target = window[top + row, left : left + n_columns], patch[row * n_columns : (row + 1) * n_columns]
        for column in range(n_columns):
            target[column] = source[column]


@kernel
def _dot(first: Array, second: Array) -> float:
    total = np.float32(0)
    for at in range(len(first)):
        total += first[at] * second[at]
    return float(total)


@kernel
def fit_at(
    window: Array, tables: Tables, x: float, y: float, noise: float, patch: Array, projections: Array, fit: Array
) -> bool:
    """Refine from (x, y) into ``fit``. False if it does not settle on a bead inside the window."""
    n_terms, n_shapes = tables.orthonormal.shape[2], tables.shapes.shape[2]
    longest = 1.5 * tables.detail_px
    for attempt in range(8):
        row, column, row_phase, column_phase = place(tables, x, y)
        top, left = row - tables.half_rows, column - tables.half_columns
        if (
            top < 0
            or left < 0
            or row + tables.half_rows >= window.shape[0]
            or column + tables.half_columns >= window.shape[1]
        ):
            return False
        _gather(window, top, left, 2 * tables.half_rows + 1, 2 * tables.half_columns + 1, patch)
        basis, inverse = tables.orthonormal[row_phase, column_phase], tables.inverse[row_phase, column_phase]
        for term in range(BACKGROUND_TERMS, n_terms):
            projections[term] = _dot(basis[term], patch)
        for shape in range(n_shapes):
            fit[AMPLITUDE + shape] = 0.0
            for term in range(BACKGROUND_TERMS + shape, n_terms):
                fit[AMPLITUDE + shape] += inverse[BACKGROUND_TERMS + shape, term] * projections[term]
        if not fit[AMPLITUDE] > 0:
            return False
        by_x = (inverse[-2, -2] * projections[n_terms - 2] + inverse[-2, -1] * projections[n_terms - 1]) / fit[
            AMPLITUDE
        ]
        by_y = inverse[-1, -1] * projections[n_terms - 1] / fit[AMPLITUDE]
        distance = math.sqrt(by_x * by_x + by_y * by_y)
        shrink = min(1.0, longest / max(distance, 1e-9)) * (1.0 if attempt < 4 else 0.6)
        x = math.floor(x * tables.phases + 0.5) / tables.phases + by_x * shrink
        y = math.floor(y * tables.phases + 0.5) / tables.phases + by_y * shrink
        if max(abs(by_x), abs(by_y)) <= (0.75 + 0.5 * max(attempt - 2, 0)) / tables.phases:
            fit[X], fit[Y] = x + by_x * (1 - shrink), y + by_y * (1 - shrink)
            _judge(tables, basis, inverse, noise, patch, projections, fit)
            return True
    return False


@kernel
def _judge(
    tables: Tables, basis: Array, inverse: Array, noise: float, patch: Array, projections: Array, fit: Array
) -> None:
    """The error per axis, the signal in units of the noise, and the share of the structure that the model explains."""
    n_terms, mask = len(basis), tables.mask
    n_pixels = _dot(mask, mask)
    level = np.float32(_dot(mask, patch) / n_pixels)
    for at in range(len(patch)):
        patch[at] = (patch[at] - level) * mask[at]
    signal = 0.0
    for term in range(BACKGROUND_TERMS, n_terms):
        signal += projections[term] ** 2
    residual = max(_dot(patch, patch) - _dot(basis[1], patch) ** 2 - _dot(basis[2], patch) ** 2 - signal, 0.0)
    freedom = n_pixels - n_terms
    spread = (inverse[-2, -2] ** 2 + inverse[-2, -1] ** 2 + inverse[-1, -1] ** 2) / 2
    fit[ERROR] = math.sqrt(spread * residual / freedom) / fit[AMPLITUDE]
    fit[QUALITY] = signal / (signal + max(residual - freedom * noise**2, 0.0))
    fit[SIGNAL] = projections[BACKGROUND_TERMS] / noise


@kernel
def search(window: Array, tables: Tables, x: float, y: float, reach: float, patch: Array) -> tuple[float, float]:
    """The best match within ``reach`` of (x, y). Between equal beads, the nearer one wins."""
    step = tables.row_step
    template = tables.orthonormal[tables.phases * step // 2, tables.phases // 2, BACKGROUND_TERMS]
    stride = tables.detail_px
    best, best_x, best_y = -np.inf, x, y
    for row in range(tables.half_rows, window.shape[0] - tables.half_rows, max(stride // step, 1)):
        for column in range(tables.half_columns, window.shape[1] - tables.half_columns, stride):
            apart = ((column - x) ** 2 + (row * step - y) ** 2) / reach**2
            if apart <= 1:
                _gather(
                    window,
                    row - tables.half_rows,
                    column - tables.half_columns,
                    2 * tables.half_rows + 1,
                    2 * tables.half_columns + 1,
                    patch,
                )
                score = _dot(template, patch) * (1 - 0.4 * apart)
                if score > best:
                    best, best_x, best_y = score, float(column), float(row * step)
    return best_x, best_y


@kernel
def paint(
    window: Array, tables: Tables, x: float, y: float, fit: Array, sign: float, hole: tuple[int, int, int, int]
) -> None:
    """Add a fitted bead at (x, y), except in the rows and columns of ``hole`` (top, bottom, left, right)."""
    row, column, row_phase, column_phase = place(tables, x, y)
    top, left, width = row - tables.half_rows, column - tables.half_columns, 2 * tables.half_columns + 1
    shapes = tables.shapes[row_phase, column_phase]
    for shape in range(len(shapes)):
        amplitude = np.float32(sign * fit[AMPLITUDE + shape])
        for at_row in range(max(top, 0), min(row + tables.half_rows + 1, window.shape[0])):
            for at_column in range(max(left, 0), min(left + width, window.shape[1])):
                if not (hole[0] <= at_row < hole[1] and hole[2] <= at_column < hole[3]):
                    window[at_row, at_column] += amplitude * shapes[shape, (at_row - top) * width + at_column - left]

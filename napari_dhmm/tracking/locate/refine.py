"""Least-squares fit of the bead image to one small window of a field.

The model is a sloping background, the mean bead, its focus modes, and its two slopes. It is linear, and its
factorisation is tabulated per sub-pixel phase, so one Gauss-Newton step is a few short dot products.
Coordinates here are those of the window, in pixels of the full frame.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.typed import List

from ...arrays import Array, kernel

BACKGROUND_TERMS = 3
MAX_SHAPES = 4  # The mean bead, a change of its size, and two modes of focus.
# A fit is a row of these. RESIDUAL is a variance per pixel, and UNIT_ERROR the error under noise of SD 1.
# From AMPLITUDE on come the amounts of the shapes.
X, Y, ERROR, QUALITY, SIGNAL, RESIDUAL, UNIT_ERROR, PROBES = range(8)
N_PROBES = 4
AMPLITUDE = PROBES + N_PROBES
SIZE = AMPLITUDE + 1
FIT_SIZE = AMPLITUDE + MAX_SHAPES


class Tables(NamedTuple):
    """The first four are indexed [row phase, column phase, term, ...].

    ``stamps`` are the shapes and then the two slopes. ``probes`` are patterns as fine as the slopes that no round
    bead makes: what they pick up from the residual is what disturbs the position. The first two are a stretch.
    """

    orthonormal: Array
    inverse: Array
    stamps: Array
    probes: Array
    mask: Array
    n_pixels: int
    half_rows: int
    half_columns: int
    row_step: int
    phases: int
    detail_px: int  # A step short enough not to miss the match.
    diameter_px: float


Kinds = Any  # A numba list of Tables, one for each bead image.


def listed(all_tables: Sequence[Tables]) -> Kinds:
    """Built in kernels, which are cached; numba's own methods would be compiled in every process."""
    kinds = _list_of(all_tables[0])
    for tables in all_tables[1:]:
        _append(kinds, tables)
    return kinds


@kernel
def _list_of(tables: Tables) -> Kinds:
    kinds = List()
    kinds.append(tables)
    return kinds


@kernel
def _append(kinds: Kinds, tables: Tables) -> None:
    kinds.append(tables)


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
        source, target = np.uintp(left), np.uintp(row * n_columns)  # Unsigned, or every index is checked for a sign.
        for column in range(np.uintp(n_columns)):
            patch[target + column] = window[np.uintp(top + row), source + column]


@kernel
def dot(first: Array, second: Array) -> float:
    total = np.float32(0)
    for at in range(len(first)):
        total += first[at] * second[at]
    return float(total)


@kernel
def fit_at(
    window: Array, tables: Tables, x: float, y: float, noise: float, patch: Array, projections: Array, fit: Array
) -> bool:
    """Refine from (x, y) into ``fit``. False if it does not settle on a bead inside the window."""
    n_terms, n_shapes = tables.orthonormal.shape[2], tables.stamps.shape[2] - 2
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
            projections[term] = dot(basis[term], patch)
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
            for probe in range(N_PROBES):
                fit[PROBES + probe] = dot(tables.probes[row_phase, column_phase, probe], patch)
            return True
    return False


@kernel
def _judge(
    tables: Tables, basis: Array, inverse: Array, noise: float, patch: Array, projections: Array, fit: Array
) -> None:
    """The error per axis, the signal in units of the noise, and the share of the structure that the model explains."""
    n_terms, mask, n_pixels = len(basis), tables.mask, tables.n_pixels
    level = np.float32(dot(mask, patch) / n_pixels)
    for at in range(len(patch)):
        patch[at] = (patch[at] - level) * mask[at]
    signal = 0.0
    for term in range(BACKGROUND_TERMS, n_terms):
        signal += projections[term] ** 2
    residual = max(dot(patch, patch) - dot(basis[1], patch) ** 2 - dot(basis[2], patch) ** 2 - signal, 0.0)
    freedom = n_pixels - n_terms
    spread = (inverse[-2, -2] ** 2 + inverse[-2, -1] ** 2 + inverse[-1, -1] ** 2) / 2
    fit[UNIT_ERROR] = math.sqrt(spread) / fit[AMPLITUDE]
    fit[RESIDUAL] = residual / freedom
    fit[ERROR] = fit[UNIT_ERROR] * math.sqrt(fit[RESIDUAL])
    fit[QUALITY] = signal / (signal + max(residual - freedom * noise**2, 0.0))
    fit[SIGNAL] = projections[BACKGROUND_TERMS] / noise


@kernel
def search(window: Array, tables: Tables, x: float, y: float, reach: float, patch: Array) -> tuple[float, float]:
    """The best match within ``reach`` of (x, y). Between equal beads, the nearer one wins."""
    step = tables.row_step
    template = tables.orthonormal[tables.phases * step // 2, tables.phases // 2, BACKGROUND_TERMS]
    stride = 3 * tables.detail_px // 2  # The fit finds its way from further off than that.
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
                score = dot(template, patch) * (1 - 0.4 * apart)
                if score > best:
                    best, best_x, best_y = score, float(column), float(row * step)
    return best_x, best_y


@kernel
def paint(window: Array, tables: Tables, x: float, y: float, fit: Array, sign: float) -> None:
    """Add a fitted bead at (x, y)."""
    row, column, row_phase, column_phase = place(tables, x, y)
    top, left, width = row - tables.half_rows, column - tables.half_columns, 2 * tables.half_columns + 1
    start, stop = max(left, 0), min(left + width, window.shape[1])
    if start >= stop:
        return
    stamps = tables.stamps[row_phase, column_phase]
    for term in range(len(stamps)):
        if term < len(stamps) - 2:
            amount = fit[AMPLITUDE + term]
        else:  # The slopes make up the distance from the nearest tabulated phase.
            exact = x if term == len(stamps) - 2 else y
            amount = fit[AMPLITUDE] * (exact - math.floor(exact * tables.phases + 0.5) / tables.phases)
        strength = np.float32(sign * amount)
        for at in range(max(top, 0), min(row + tables.half_rows + 1, window.shape[0])):
            source, target = stamps[term, (at - top) * width + start - left :], window[at, start:stop]
            for pixel in range(stop - start):
                target[pixel] += strength * source[pixel]


@kernel
def take_up(image: Array, tables: Tables, x: float, y: float, first_row: int, share: float, taken: Array) -> None:
    """Add to ``taken`` a share of what a fit at (x, y) would mistake for its bead in this image of a whole frame."""
    row, column, row_phase, column_phase = place(tables, x, y - first_row)
    top, left = (row - tables.half_rows) * tables.row_step + first_row, column - tables.half_columns
    n_rows, width = 2 * tables.half_rows + 1, 2 * tables.half_columns + 1
    if top < 0 or left < 0 or top + (n_rows - 1) * tables.row_step >= len(image) or left + width > image.shape[1]:
        return
    basis, inverse = tables.orthonormal[row_phase, column_phase], tables.inverse[row_phase, column_phase]
    patch, projections = np.empty(n_rows * width, np.float32), np.zeros(len(basis))
    for at in range(n_rows):
        _copy(image[top + at * tables.row_step, left : left + width], patch[at * width :])
    for term in range(BACKGROUND_TERMS, len(basis)):
        projections[term] = dot(basis[term], patch)
    patch.fill(0)
    for term in range(BACKGROUND_TERMS, len(basis)):
        amount = 0.0
        for later in range(term, len(basis)):
            amount += inverse[term, later] * projections[later]
        _add(tables.stamps[row_phase, column_phase, term - BACKGROUND_TERMS], share * amount, patch)
    for at in range(n_rows):
        _add(patch[at * width : (at + 1) * width], 1.0, taken[top + at * tables.row_step, left:])


@kernel
def _copy(source: Array, target: Array) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@kernel
def _add(source: Array, factor: float, target: Array) -> None:
    for at in range(len(source)):
        target[at] += np.float32(factor) * source[at]


@kernel
def erase(field: Array, first_row: int, kinds: Kinds, kind_of: Array, fits: Array) -> None:
    """Take the beads that were found out of a whole field."""
    for bead in range(len(fits)):
        if np.isfinite(fits[bead, X]):
            paint(field, kinds[kind_of[bead]], float(fits[bead, X]), float(fits[bead, Y]) - first_row, fits[bead], -1.0)

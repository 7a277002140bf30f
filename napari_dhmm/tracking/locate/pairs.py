"""One least-squares fit of two beads whose images overlap.

Fitted in turns, each would take some of the other's light. Here each is also held near its usual brightness and
focus, as far as those vary, which keeps the two apart when they nearly merge.
"""

import math

import numpy as np

from ...arrays import Array, kernel
from ..imaging.background import Field, load
from .refine import AMPLITUDE, BACKGROUND_TERMS, ERROR, RESIDUAL, UNIT_ERROR, Kinds, Tables, X, Y, dot, paint, place
from .states import AMOUNT_VARIANCES, KIND, TIMES_MISSED, USUAL_AMPLITUDE

_MOST_STEPS = 8


@kernel
def _lay(stamp: Array, tables: Tables, row: int, column: int, image: Array) -> None:
    """Add a flat patch to an image, with its middle at this row and column."""
    top, left, width = row - tables.half_rows, column - tables.half_columns, 2 * tables.half_columns + 1
    start, stop = max(left, 0), min(left + width, image.shape[1])
    for at in range(max(top, 0), min(row + tables.half_rows + 1, len(image))):
        source, target = stamp[(at - top) * width + start - left :], image[at, start:stop]
        for pixel in range(stop - start):
            target[pixel] += source[pixel]


@kernel
def _design(kinds: Kinds, states: Array, pair: tuple[int, int], left: int, origin_y: int, terms: Array) -> None:
    """Images of a sloping background under the two patches, and then of each bead's shapes and slopes."""
    terms.fill(0)
    first = BACKGROUND_TERMS
    for bead in pair:
        tables = kinds[int(states[bead, KIND])]
        row, column, row_phase, column_phase = place(tables, states[bead, X] - left, states[bead, Y] - origin_y)
        _lay(tables.mask, tables, row, column, terms[0])
        for term in range(tables.stamps.shape[2]):
            _lay(tables.stamps[row_phase, column_phase, term], tables, row, column, terms[first + term])
        first += tables.stamps.shape[2]
    for row in range(terms.shape[1]):
        for column in range(terms.shape[2]):
            inside = terms[0, row, column] > 0
            terms[0, row, column], terms[1, row, column], terms[2, row, column] = inside, inside * row, inside * column


@kernel
def fit_pair(field: Field, kinds: Kinds, states: Array, pair: tuple[int, int], others: Array) -> None:
    """Improve the last fits of two beads, with the images of the ``others`` taken out."""
    one, two = kinds[int(states[pair[0], KIND])], kinds[int(states[pair[1], KIND])]
    step, margin = field.row_step, max(one.half_columns, two.half_columns) + 1
    xs, ys = (states[pair[0], X], states[pair[1], X]), (states[pair[0], Y], states[pair[1], Y])
    left, top = max(int(min(xs)) - margin, 0), max(int(min(ys)) - margin, 0) // step
    right = min(int(max(xs)) + margin + 2, field.frame.shape[1])
    bottom = min(int(max(ys)) + margin + 2, field.frame.shape[0]) // step
    window, origin_y = np.empty((bottom - top, right - left), np.float32), top * step + field.first_row
    load(field, top, left, window)
    for other in others:
        near = max(abs(states[other, X] - xs[0]), abs(states[other, Y] - ys[0])) < 5 * margin
        if near and other != pair[0] and other != pair[1] and states[other, TIMES_MISSED] == 0:
            own = kinds[int(states[other, KIND])]
            paint(window, own, states[other, X] - left, states[other, Y] - origin_y, states[other], -1.0)
    n_terms = BACKGROUND_TERMS + one.stamps.shape[2] + two.stamps.shape[2]
    terms = np.empty((n_terms, bottom - top, right - left), np.float32)
    flat, pixels = terms.reshape(n_terms, window.size), window.reshape(window.size)
    variance = min(states[pair[0], RESIDUAL], states[pair[1], RESIDUAL])
    normal, projections = np.empty((n_terms, n_terms)), np.empty(n_terms)
    for _ in range(_MOST_STEPS):
        _design(kinds, states, pair, left, origin_y, terms)
        for term in range(n_terms):
            projections[term] = dot(flat[term], pixels)
            for earlier in range(term + 1):
                normal[term, earlier] = normal[earlier, term] = dot(flat[term], flat[earlier])
            normal[term, term] = normal[term, term] * (1 + 1e-6) + 1e-12
        first = BACKGROUND_TERMS
        for bead in pair:
            n_shapes = kinds[int(states[bead, KIND])].stamps.shape[2] - 2
            for shape in range(n_shapes):
                term = first + shape
                # The usual amount counts as a measurement, at best as good as one of the bead alone.
                weight = 1 / (states[bead, AMOUNT_VARIANCES + shape] / (variance + 1e-30) + 1 / normal[term, term])
                normal[term, term] += weight
                projections[term] += weight * states[bead, USUAL_AMPLITUDE + shape]
            first += n_shapes + 2
        covariance, first, settled = np.linalg.inv(normal), BACKGROUND_TERMS, True
        for bead in pair:
            tables = kinds[int(states[bead, KIND])]
            settled &= _take_step(tables, covariance, projections, first, states[bead])
            first += tables.stamps.shape[2]
        if settled:
            break


@kernel
def _take_step(tables: Tables, covariance: Array, projections: Array, first: int, fit: Array) -> bool:
    """One bead's part of the solution, whose terms begin at ``first``. Returns whether the step was small."""
    n_shapes = tables.stamps.shape[2] - 2
    amounts = np.zeros(n_shapes + 2)
    for term in range(n_shapes + 2):
        for other in range(len(projections)):
            amounts[term] += covariance[first + term, other] * projections[other]
    if not amounts[0] > 0:
        fit[TIMES_MISSED] = 1
        return True
    for shape in range(n_shapes):
        fit[AMPLITUDE + shape] = amounts[shape]
    by_x, by_y, slope = amounts[-2] / amounts[0], amounts[-1] / amounts[0], first + n_shapes
    shrink = min(1.0, 0.5 * tables.detail_px / max(math.hypot(by_x, by_y), 1e-9))
    fit[X] = math.floor(fit[X] * tables.phases + 0.5) / tables.phases + by_x * shrink
    fit[Y] = math.floor(fit[Y] * tables.phases + 0.5) / tables.phases + by_y * shrink
    fit[UNIT_ERROR] = math.sqrt(abs(covariance[slope, slope] + covariance[slope + 1, slope + 1]) / 2) / amounts[0]
    fit[ERROR] = fit[UNIT_ERROR] * math.sqrt(fit[RESIDUAL])
    return max(abs(by_x), abs(by_y)) <= 1 / tables.phases

"""One least-squares fit of two beads whose images overlap.

Fitted in turns, each would take some of the other's light. Here each is also held near its usual brightness and
focus, as far as those vary, which keeps the two apart when they nearly merge.
"""

import math

from ...arrays import Array
from ...compiling import inner
from ..imaging.windows import Field, Window, clear, dot, load
from .refine import AMPLITUDE, lay, paint
from .states import State, Work
from .tables import BACKGROUND_TERMS, Layout, patch_at

_MOST_STEPS = 8


@inner
def fit_pair(field: Field, work: Work, one: int, two: int, others: Array) -> None:
    """Improve the last fits of two beads, with the images of the ``others`` taken out."""
    first, second, layouts = work.states[one], work.states[two], work.kinds.layouts
    margin, step = max(layouts[first.kind].half_columns, layouts[second.kind].half_columns) + 1, field.row_step
    x, y, other_x, other_y = int(first.fit.xy[0]), int(first.fit.xy[1]), int(second.fit.xy[0]), int(second.fit.xy[1])
    left, right = max(min(x, other_x) - margin, 0), min(max(x, other_x) + margin + 2, field.frame.shape[1])
    top, bottom = max(min(y, other_y) - margin, 0) // step, min(max(y, other_y) + margin + 2, len(field.frame)) // step
    window = Window(work.pixels[0], top, left, bottom - top, right - left, field.first_row)
    load(field, window)
    for at in range(len(others)):
        other = work.states[others[at]]
        if others[at] != one and others[at] != two and other.times_missed == 0:
            paint(window, work.kinds, layouts[other.kind], other.fit, -1.0, work.pixels[1])
    # The terms are a sloping background, and then each bead's shapes and slopes.
    terms, system, size = work.terms, work.numbers, window.n_rows * window.n_columns
    of_second = layouts[first.kind].n_terms
    n_terms = of_second + layouts[second.kind].n_terms - BACKGROUND_TERMS
    variance = min(first.fit.residual, second.fit.residual) + 1e-30
    for _ in range(_MOST_STEPS):
        clear(terms[0], size)
        _lay_terms(window, work, first, terms, BACKGROUND_TERMS)
        _lay_terms(window, work, second, terms, of_second)
        for at in range(size):
            inside = terms[0, at] > 0
            terms[0, at], terms[1, at], terms[2, at] = (
                inside,
                inside * (at // window.n_columns),
                inside * (at % window.n_columns),
            )
        for term in range(n_terms):
            system[term, n_terms] = dot(terms[term], 0, window.pixels, size)
            for earlier in range(term + 1):
                system[term, earlier] = system[earlier, term] = dot(terms[term], 0, terms[earlier], size)
            system[term, term] = system[term, term] * (1 + 1e-6) + 1e-12
        _hold_near_the_usual(first, BACKGROUND_TERMS, of_second - 2, variance, system, n_terms)
        _hold_near_the_usual(second, of_second, n_terms - 2, variance, system, n_terms)
        _invert(system, n_terms)
        settled = _take_step(first, layouts[first.kind], window, BACKGROUND_TERMS, system, n_terms)
        if _take_step(second, layouts[second.kind], window, of_second, system, n_terms) and settled:
            break


@inner
def _lay_terms(window: Window, work: Work, bead: State, terms: Array, first: int) -> None:
    """Its shapes and slopes from row ``first`` on. The place of its patch is added to row 0."""
    layout, patterns = work.kinds.layouts[bead.kind], work.kinds.patterns
    patch = patch_at(layout, window, bead.fit.xy[0], bead.fit.xy[1])
    lay(patterns, layout.first_pattern, 1.0, layout, patch, window, terms[0])
    for term in range(layout.n_terms - BACKGROUND_TERMS):
        clear(terms[first + term], window.n_rows * window.n_columns)
        lay(patterns, patch.stamps + term * layout.size, 1.0, layout, patch, window, terms[first + term])


@inner
def _hold_near_the_usual(bead: State, first: int, stop: int, variance: float, system: Array, n_terms: int) -> None:
    """The usual amount of each shape counts as a measurement, at best as good as one of the bead alone."""
    for term in range(first, stop):
        weight = 1 / (bead.amount_variances[term - first] / variance + 1 / system[term, term])
        system[term, term] += weight
        system[term, n_terms] += weight * bead.usual_amounts[term - first]


@inner
def _invert(system: Array, n: int) -> None:
    """Gauss-Jordan elimination: the n normal equations become their inverse, and column n the solution."""
    for pivot in range(n):
        scale, system[pivot, pivot] = 1 / system[pivot, pivot], 1.0
        for column in range(n + 1):
            system[pivot, column] *= scale
        for row in range(n):
            if row != pivot:
                factor, system[row, pivot] = system[row, pivot], 0.0
                for column in range(n + 1):
                    system[row, column] -= factor * system[pivot, column]


@inner
def _take_step(bead: State, layout: Layout, window: Window, first: int, system: Array, n_terms: int) -> bool:
    """One bead's part of the solution, whose terms begin at ``first``. Returns whether the step was small."""
    fit, slope = bead.fit, first + layout.n_terms - BACKGROUND_TERMS - 2
    if not system[first, n_terms] > 0:
        bead.times_missed = 1
        return True
    for term in range(first, slope):
        fit.amounts[term - first] = system[term, n_terms]
    by_x, by_y = system[slope, n_terms] / fit.amounts[AMPLITUDE], system[slope + 1, n_terms] / fit.amounts[AMPLITUDE]
    shrink = min(1.0, 0.5 * layout.detail_px / math.sqrt(by_x * by_x + by_y * by_y + 1e-18))
    patch = patch_at(layout, window, fit.xy[0], fit.xy[1])
    fit.xy[0], fit.xy[1] = patch.x + by_x * shrink, patch.y + by_y * shrink
    fit.unit_error = math.sqrt(abs(system[slope, slope] + system[slope + 1, slope + 1]) / 2) / fit.amounts[AMPLITUDE]
    fit.error = fit.unit_error * math.sqrt(fit.residual)
    return max(abs(by_x), abs(by_y)) <= 1 / layout.phases

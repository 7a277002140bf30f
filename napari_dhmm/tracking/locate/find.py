"""Find one bead in one field: where it is expected, or else by searching about its home."""

import math

import numpy as np

from ...arrays import Array
from ...compiling import inner, kernel
from ..imaging.windows import Field, Window, clear, in_the_frame, load
from .refine import AMPLITUDE, fit_at, paint, search
from .states import Search, State, Work

MIN_SIGNAL = 6.0  # In units of the noise; the best of a search through noise alone reaches about 4.
MIN_QUALITY = 0.5
_QUALITY_DROP = 0.2
# Times a bead's usual amplitude. In a clump, fits that are each made without the others can grow without end.
_DIMMEST, _BRIGHTEST = 0.2, 10.0
NEW_FIELDS = 30  # Until then a bead's range is not known.
LOST_FIELDS = 16  # After that it is only awaited at home.


@inner
def squared_distance(one: Array, other: Array) -> float:
    return (one[0] - other[0]) ** 2 + (one[1] - other[1]) ** 2


@inner
def _locate(field: Field, work: Work, bead: State, x: float, y: float, radius: float) -> bool:
    """Fit a bead into the scratch fit, without its neighbours: from (x, y), or from the best match within a radius."""
    kinds, layout, fit, patch = work.kinds, work.kinds.layouts[bead.kind], work.fits[0], work.pixels[1]
    margin = radius + 3 if radius else 0.45 * layout.half_columns + 1
    half_rows, half_columns = (
        layout.half_rows + math.ceil(margin / field.row_step),
        layout.half_columns + math.ceil(margin),
    )
    top, left = round((y - field.first_row) / field.row_step) - half_rows, round(x) - half_columns
    window = Window(work.pixels[0], top, left, 2 * half_rows + 1, 2 * half_columns + 1, field.first_row)
    load(field, window)
    for at in range(bead.neighbours[0], bead.neighbours[1]):
        other = work.states[work.neighbours[at]]
        if other.times_missed == 0:
            paint(window, kinds, kinds.layouts[other.kind], other.fit, -1.0, patch)
    if radius:
        x, y = search(window, kinds, layout, x, y, radius, patch)
    filled, to_the_edge = window, 0.0
    for _ in range(9):
        if not fit_at(filled, kinds, layout, x, y, work.limits.noise, patch, work.numbers[0], fit):
            return False
        x, y = fit.xy[0], fit.xy[1]
        to_the_edge = min(min(x, field.frame.shape[1] - 1 - x), min(y, len(field.frame) - 1 - y))
        if to_the_edge >= layout.half_columns:
            break
        # What lies outside the frame is filled in from the model, until the two agree.
        filled = Window(work.pixels[2], top, left, window.n_rows, window.n_columns, field.first_row)
        clear(filled.pixels, window.n_rows * window.n_columns)
        paint(filled, kinds, layout, fit, 1.0, patch)
        first, last, start, stop = in_the_frame(field, window)
        for row in range(window.n_rows):
            for column in range(window.n_columns):
                at, outside = row * window.n_columns + column, not (first <= row < last and start <= column < stop)
                filled.pixels[at] = window.pixels[at] + outside * filled.pixels[at]
    return to_the_edge > 0.3 * layout.half_columns


@inner
def _radii(bead: State, limits: Search) -> tuple[float, float, float, float]:
    """How far to search in each attempt: not at all, from the last position, from home, and as a last resort."""
    if bead.times_missed > LOST_FIELDS:
        return 0.0, limits.reach_px, limits.reach_px, limits.reach_px
    step = min(2.2 * math.sqrt(bead.step) + 2, limits.farthest_px) if bead.times_found > 3 else limits.reach_px
    is_new, rms = bead.times_found < NEW_FIELDS, math.sqrt(bead.spread)
    usual = min(max(2.8 * rms, limits.reach_px / (1 if is_new else 2)), limits.farthest_px)
    # The range may have grown, as when a loop opens. Where another bead lives, a find would prove nothing.
    grown = min(np.inf if is_new else 6 * rms, min(bead.room, limits.farthest_px))
    return 0.0, step, usual, max(grown, max(usual, limits.reach_px))


@inner
def find(field: Field, work: Work, bead: State, final: bool) -> None:
    """Update a bead's last fit: from where it is expected if that fits as usual, else by ever wider searches."""
    fit, limits, radii = work.fits[0], work.limits, _radii(bead, work.limits)
    leash = max(max(1.5 * limits.reach_px, 5 * math.sqrt(bead.spread)), radii[3])
    # A tethered bead forgets this share of its excursion with each step. A first turn has placed it already.
    is_known = bead.times_found > 3 and bead.spread > 0 and not (final and bead.crowded)
    pull, last, best = min(0.5 * bead.step / bead.spread, 1.0) if is_known else 0.0, bead.fit.xy, 0.0
    x, y = last[0] + pull * (bead.home[0] - last[0]), last[1] + pull * (bead.home[1] - last[1])
    for attempt in range(0 if bead.times_missed == 0 else 2, 4):
        if attempt == 3 and (best > 0 or radii[3] == radii[2]):
            break
        if attempt == 2:
            x, y = bead.home[0], bead.home[1]
        if not _locate(field, work, bead, x, y, radii[attempt]):
            continue
        least = max((final or attempt == 3) * (bead.usual_quality - _QUALITY_DROP), 0.8 * MIN_QUALITY)
        least = MIN_QUALITY / 3 if limits.lenient and attempt < 3 else least
        from_home, amplitude = (
            squared_distance(fit.xy, bead.home),
            fit.amounts[AMPLITUDE] / bead.usual_amounts[AMPLITUDE],
        )
        is_as_bright = _DIMMEST < amplitude < _BRIGHTEST
        if not (from_home <= leash**2 and fit.signal > MIN_SIGNAL and fit.quality > least and is_as_bright):
            continue
        # Far from home it may be a passing bead, so what is at home gets its chance too.
        away = from_home / max(6 * bead.spread, 0.25 * limits.reach_px**2)
        score = fit.quality / max(away, 1.0)
        if score > best:
            best, bead.fit = score, fit
        if away <= 1 and (attempt > 1 or (fit.quality > bead.usual_quality - 0.05 and amplitude > 0.6)):
            break
    bead.times_missed = 0 if best > 0 else max(bead.times_missed, 1)


@kernel
def examine(field: Field, work: Work) -> None:
    """Fit candidates, all missed so far, where they stand, and then again without each other."""
    for repeat in range(3):
        for index in range(len(work.states)):
            bead = work.states[index]
            if repeat and bead.neighbours[0] == bead.neighbours[1]:
                continue
            bead.times_missed = 1
            for attempt in range(2):
                radius = attempt * work.kinds.layouts[bead.kind].diameter_px / 2
                if _locate(field, work, bead, bead.fit.xy[0], bead.fit.xy[1], radius):
                    bead.times_missed, bead.fit = 0, work.fits[0]
                    break

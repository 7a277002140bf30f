"""Follow beads from field to field, each about its own home, with its neighbours' images taken out."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array, kernel
from ..imaging.background import Field, load
from .pairs import fit_pair
from .refine import (
    AMPLITUDE,
    ERROR,
    FIT_SIZE,
    MAX_SHAPES,
    N_PROBES,
    PROBES,
    QUALITY,
    RESIDUAL,
    SIGNAL,
    UNIT_ERROR,
    Kinds,
    Tables,
    X,
    Y,
    fit_at,
    paint,
    search,
)
from .states import (
    AMOUNT_VARIANCES,
    DOUBT,
    HOME_X,
    HOME_Y,
    KIND,
    ON_TRIAL,
    PROBE_MEANS,
    ROOM,
    ROUGHNESS,
    SPREAD,
    STEP,
    TIMES_FOUND,
    TIMES_MISSED,
    USUAL_AMPLITUDE,
    USUAL_DISTURBANCE,
    USUAL_QUALITY,
    likely_spread,
)

MIN_SIGNAL = 6.0  # In units of the noise; the best of a search through noise alone reaches about 4.
MIN_QUALITY = 0.5
_QUALITY_DROP = 0.2
_MEMORY_FIELDS, _IMAGE_MEMORY_FIELDS = 200, 50
_NEW_FIELDS = 30  # Until then a bead's range is not known.
LOST_FIELDS = 16  # After that it is only awaited at home.
TRIAL_FIELDS = 100
_CLOSE = 0.75  # Of the sum of two patches' radii. Further apart, it is enough to fit the beads in turns.
_DISTURBED = 4.0  # Times the probes' usual variance. Noise alone exceeds it in 3 of 1,000 fields.
_CLEARLY = 4.0  # A difference in log-likelihood.
_UNLIKE = 4.5  # Standard deviations of a bead's brightness or size.


class Search(NamedTuple):
    """The searches from home cover at least ``reach_px``, and none is wider than ``farthest_px``.

    A ``lenient`` one keeps poor fits, as those are through dirt that has not been learned yet.
    """

    noise: float
    reach_px: float
    farthest_px: float
    lenient: bool = False


class _Workspace(NamedTuple):
    window: Array  # Flat, since its shape depends on the bead.
    filled: Array
    patch: Array
    projections: Array
    fit: Array


@kernel
def _window_shape(tables: Tables, radius: float) -> tuple[int, int]:
    margin = radius + 3 if radius else 0.45 * tables.half_columns + 1
    return 2 * (tables.half_rows + math.ceil(margin / tables.row_step)) + 1, 2 * (
        tables.half_columns + math.ceil(margin)
    ) + 1


@kernel
def _workspace(kinds: Kinds, farthest_px: float) -> _Workspace:
    size = n_pixels = 0
    for tables in kinds:
        rows, columns = _window_shape(tables, max(farthest_px, tables.half_columns))
        size, n_pixels = max(size, rows * columns), max(n_pixels, len(tables.mask))
    windows = np.empty((2, size), np.float32)
    return _Workspace(windows[0], windows[1], np.empty(n_pixels, np.float32), np.zeros(16), np.zeros(FIT_SIZE))


@kernel
def _locate(
    field: Field,
    kinds: Kinds,
    tables: Tables,
    noise: float,
    states: Array,
    others: Array,
    x: float,
    y: float,
    radius: float,
    work: _Workspace,
) -> bool:
    """Fit one bead into the workspace's fit: from (x, y) of the frame, or from the best match within a radius."""
    rows, columns = _window_shape(tables, radius)
    window, patch, fit = work.window[: rows * columns].reshape(rows, columns), work.patch[: len(tables.mask)], work.fit
    top, left = round((y - field.first_row) / field.row_step) - rows // 2, round(x) - columns // 2
    origin_y = top * field.row_step + field.first_row
    first, last, start, stop = load(field, top, left, window)
    for other in others:
        if states[other, TIMES_MISSED] == 0:
            own = kinds[int(states[other, KIND])]
            paint(window, own, states[other, X] - left, states[other, Y] - origin_y, states[other], -1.0)
    x, y = search(window, tables, x - left, y - origin_y, radius, patch) if radius else (x - left, y - origin_y)
    if not fit_at(window, tables, x, y, noise, patch, work.projections, fit):
        return False
    right, bottom = field.frame.shape[1] - 1, field.frame.shape[0] - 1
    if min(fit[X] + left, right - fit[X] - left, fit[Y] + origin_y, bottom - fit[Y] - origin_y) < tables.half_columns:
        # What lies outside the frame is filled in from the model, until the two agree.
        filled = work.filled[: rows * columns].reshape(rows, columns)
        for _ in range(8):
            filled.fill(0)
            paint(filled, tables, fit[X], fit[Y], fit, 1.0)
            for row in range(rows):
                for column in range(columns):
                    outside = not (first <= row < last and start <= column < stop)
                    filled[row, column] = window[row, column] + outside * filled[row, column]
            if not fit_at(filled, tables, fit[X], fit[Y], noise, patch, work.projections, fit):
                return False
    fit[X] += left
    fit[Y] += origin_y
    return min(fit[X], right - fit[X], fit[Y], bottom - fit[Y]) > 0.3 * tables.half_columns


@kernel
def _radii(bead: Array, limits: Search) -> tuple[float, float, float]:
    """How far to search from the last position, from home, and from home as a last resort."""
    if bead[TIMES_MISSED] > LOST_FIELDS:
        return limits.reach_px, limits.reach_px, limits.reach_px
    step = min(2.2 * math.sqrt(bead[STEP]) + 2, limits.farthest_px) if bead[TIMES_FOUND] > 3 else limits.reach_px
    narrowest = limits.reach_px / (1 if bead[TIMES_FOUND] < _NEW_FIELDS else 2)
    usual = min(max(2.8 * math.sqrt(bead[SPREAD]), narrowest), limits.farthest_px)
    # The range may have grown, as when a loop opens. Where another bead lives, a find would prove nothing.
    grown = np.inf if bead[TIMES_FOUND] < _NEW_FIELDS else 6 * math.sqrt(bead[SPREAD])
    return step, usual, max(min(grown, bead[ROOM], limits.farthest_px), usual, limits.reach_px)


@kernel
def _plausible(fit: Array, bead: Array, final: bool, lenient: bool) -> bool:
    least = MIN_QUALITY / 3 if lenient else max(final * (bead[USUAL_QUALITY] - _QUALITY_DROP), 0.8 * MIN_QUALITY)
    return fit[SIGNAL] > MIN_SIGNAL and fit[QUALITY] > least and fit[AMPLITUDE] > 0.2 * bead[USUAL_AMPLITUDE]


@kernel
def _find(
    field: Field,
    kinds: Kinds,
    limits: Search,
    states: Array,
    index: int,
    others: Array,
    final: bool,
    again: bool,
    work: _Workspace,
) -> None:
    """Update a bead's last fit: from where it is expected if that fits as usual, else by ever wider searches."""
    bead, fit = states[index], work.fit
    tables = kinds[int(bead[KIND])]
    step, usual, widest = _radii(bead, limits)
    leash = max(1.5 * limits.reach_px, 5 * math.sqrt(bead[SPREAD]), widest)
    # A tethered bead forgets this share of its excursion with each step.
    pull = min(0.5 * bead[STEP] / bead[SPREAD], 1.0) if bead[TIMES_FOUND] > 3 and bead[SPREAD] > 0 else 0.0
    if again:
        pull = 0.0  # The first turn has placed it already.
    expected_x, expected_y = bead[X] + pull * (bead[HOME_X] - bead[X]), bead[Y] + pull * (bead[HOME_Y] - bead[Y])
    best = 0.0
    for attempt in range(0 if bead[TIMES_MISSED] == 0 else 2, 4):
        if attempt == 3 and (best > 0 or widest == usual):
            break
        x, y = (bead[HOME_X], bead[HOME_Y]) if attempt >= 2 else (expected_x, expected_y)
        if not _locate(
            field, kinds, tables, limits.noise, states, others, x, y, (0.0, step, usual, widest)[attempt], work
        ):
            continue
        from_home = math.hypot(fit[X] - bead[HOME_X], fit[Y] - bead[HOME_Y])
        if from_home > leash or not _plausible(fit, bead, final or attempt == 3, limits.lenient and attempt < 3):
            continue
        # Far from home it may be a passing bead, so what is at home gets its chance too.
        away = from_home**2 / max(6 * bead[SPREAD], 0.25 * limits.reach_px**2)
        score = fit[QUALITY] / max(away, 1.0)
        if score > best:
            best = score
            for entry in range(FIT_SIZE):
                bead[entry] = fit[entry]
        as_usual = fit[QUALITY] > bead[USUAL_QUALITY] - 0.05 and fit[AMPLITUDE] > 0.6 * bead[USUAL_AMPLITUDE]
        if away <= 1 and (attempt > 1 or as_usual):
            break
    bead[TIMES_MISSED] = 0 if best > 0 else max(bead[TIMES_MISSED], 1)


@kernel
def _strangeness(bead: Array, fit: Array, reach_px: float) -> float:
    """Minus the log-likelihood that the bead is where this fit is."""
    spread = likely_spread(bead[SPREAD], bead[TIMES_FOUND], reach_px)
    return ((fit[X] - bead[HOME_X]) ** 2 + (fit[Y] - bead[HOME_Y]) ** 2) / spread + math.log(spread)


@kernel
def _untangle(first: Array, second: Array, diameter: float, reach_px: float) -> None:
    """Each of two neighbours gets the position that suits its own range, so a tether's track stays with its anchor."""
    if second[TIMES_MISSED]:
        return
    theirs, mine = _strangeness(second, second, reach_px), _strangeness(first, second, reach_px)
    apart = math.hypot(first[X] - second[X], first[Y] - second[Y])
    if first[TIMES_MISSED]:
        own_spread = likely_spread(first[SPREAD], first[TIMES_FOUND], reach_px)
        if mine < theirs and own_spread < 2 * likely_spread(second[SPREAD], second[TIMES_FOUND], reach_px):
            second[TIMES_MISSED] = 1
        elif apart < diameter and first[TIMES_MISSED] <= 3:  # The two may have merged.
            second[DOUBT] = (diameter / 8) ** 2
        return
    gain = _strangeness(first, first, reach_px) + theirs - mine - _strangeness(second, first, reach_px)
    if apart < 0.25 * diameter or (gain > _CLEARLY and first[KIND] != second[KIND]):
        first[TIMES_MISSED] = second[TIMES_MISSED] = 1
    elif gain > 0 and first[KIND] == second[KIND]:
        for entry in range(FIT_SIZE):
            first[entry], second[entry] = second[entry], first[entry]
    if abs(gain) < _CLEARLY:
        first[DOUBT] = max(first[DOUBT], apart**2 / (1 + math.exp(abs(gain))) / 2)


@kernel
def _remember(bead: Array, last_x: float, last_y: float) -> None:
    bead[ON_TRIAL] = max(bead[ON_TRIAL] - 1, 0)
    if bead[ON_TRIAL]:
        return
    bead[TIMES_FOUND] += 1
    rate = 1 / min(bead[TIMES_FOUND], _MEMORY_FIELDS)
    bead[SPREAD] += rate * ((bead[X] - bead[HOME_X]) ** 2 + (bead[Y] - bead[HOME_Y]) ** 2 - bead[SPREAD])
    bead[STEP] += rate * ((bead[X] - last_x) ** 2 + (bead[Y] - last_y) ** 2 - bead[STEP])
    for usual, latest in ((HOME_X, X), (HOME_Y, Y), (USUAL_QUALITY, QUALITY)):
        bead[usual] += rate * (bead[latest] - bead[usual])
    rate = 1 / min(bead[TIMES_FOUND] + 1, _IMAGE_MEMORY_FIELDS)
    for shape in range(MAX_SHAPES):
        change = bead[AMPLITUDE + shape] - bead[USUAL_AMPLITUDE + shape]
        variance = bead[AMOUNT_VARIANCES + shape] + (0.005 * bead[USUAL_AMPLITUDE]) ** 2
        if shape < 2 and change**2 > _UNLIKE**2 * variance:  # Another bead has merged with it, or taken its place.
            bead[DOUBT] = max(bead[DOUBT], (_UNLIKE * bead[ERROR]) ** 2)
        bead[USUAL_AMPLITUDE + shape] += rate * change
        bead[AMOUNT_VARIANCES + shape] += rate * (min(change**2, 9 * variance) - bead[AMOUNT_VARIANCES + shape])


@kernel
def _widen_error(bead: Array) -> None:
    """Dirt, compression and passers-by disturb whole patches of pixels, and so the position, more than their variance
    tells. The probes show how much; what they always show is the bead's own shape."""
    n_seen = max(bead[TIMES_FOUND], 1.0)
    rate, stretch, rough = 1 / min(n_seen, _MEMORY_FIELDS), 0.0, 0.0
    for probe in range(N_PROBES):
        power = (bead[PROBES + probe] - bead[PROBE_MEANS + probe]) ** 2 / 2
        stretch, rough = stretch + power * (probe < 2), rough + power * (probe >= 2)
    disturbance, limit = (stretch + rough) / 2, _DISTURBED * max(bead[USUAL_DISTURBANCE], bead[RESIDUAL])
    # A passer-by must not become usual, but a lasting change does.
    share = limit / disturbance if disturbance > limit else 1.0
    for probe in range(N_PROBES):
        bead[PROBE_MEANS + probe] += rate * math.sqrt(share) * (bead[PROBES + probe] - bead[PROBE_MEANS + probe])
    bead[USUAL_DISTURBANCE] += rate * (min(disturbance, limit / 2) - bead[USUAL_DISTURBANCE])
    # Blur by motion stretches a bead without displacing it, so the lasting error is judged without the stretch.
    bead[ROUGHNESS] += (share * rough - bead[ROUGHNESS]) / min(n_seen, _IMAGE_MEMORY_FIELDS)
    passing = 2.5 * max(disturbance - limit, 0.0) if n_seen > 3 else 0.0
    bead[ERROR] = math.sqrt(bead[UNIT_ERROR] ** 2 * (max(bead[RESIDUAL], bead[ROUGHNESS]) + passing) + bead[DOUBT])


@kernel
def _closest(kinds: Kinds, states: Array, bead: int, others: Array) -> tuple[int, float]:
    """The nearest neighbour that is not lost, and its distance over the sum of the two patches' radii."""
    closest, least = -1, np.inf
    for other in others:
        if states[other, TIMES_MISSED] <= LOST_FIELDS:
            radii = kinds[int(states[bead, KIND])].half_columns + kinds[int(states[other, KIND])].half_columns
            apart = math.hypot(states[bead, X] - states[other, X], states[bead, Y] - states[other, Y]) / radii
            if apart < least:
                closest, least = other, apart
    return closest, least


@kernel
def _fit_close_pairs(field: Field, kinds: Kinds, states: Array, beads: Array, neighbours: tuple[Array, Array]) -> None:
    starts, near = neighbours
    for bead in beads:
        other, apart = _closest(kinds, states, bead, near[starts[bead] : starts[bead + 1]])
        if apart < _CLOSE and states[bead, TIMES_MISSED] + states[other, TIMES_MISSED] == 0:
            mutual = _closest(kinds, states, other, near[starts[other] : starts[other + 1]])[0] == bead
            if bead < other or not mutual:
                fit_pair(field, kinds, states, (bead, other), beads)


@kernel
def follow(
    frames: Array,
    first_rows: Array,
    background: tuple[Array, Array, Array],
    kinds: Kinds,
    limits: Search,
    states: Array,
    clusters: tuple[Array, Array],
    neighbours: tuple[Array, Array],
    output: Array,
) -> None:
    """Track the beads of these clusters into output[frame, field, bead]; NaN where lost.

    ``background`` is the level, the weight and the lights. One cluster goes through all frames before the next begins,
    so that its part of the background stays in the processor's cache.
    """
    (level, weight, lights), (cluster_starts, members), (starts, near) = background, clusters, neighbours
    work, crowded = _workspace(kinds, limits.farthest_px), np.zeros(len(states), np.bool_)
    before, missed_before = np.empty((len(states), 2)), np.empty(len(states))
    for cluster in range(len(cluster_starts) - 1):
        beads = members[cluster_starts[cluster] : cluster_starts[cluster + 1]]
        for index in range(len(frames) * len(first_rows)):
            at, turn = divmod(index, len(first_rows))
            field = Field(frames[at], level, weight, lights[at, first_rows[turn]], first_rows[turn], len(first_rows))
            any_crowded = False
            for bead in beads:
                apart = _closest(kinds, states, bead, near[starts[bead] : starts[bead + 1]])[1]
                crowded[bead] = apart < 1.15 and states[bead, TIMES_MISSED] <= LOST_FIELDS
                any_crowded |= crowded[bead]
                before[bead, 0], before[bead, 1], states[bead, DOUBT] = states[bead, X], states[bead, Y], 0.0
                missed_before[bead] = states[bead, TIMES_MISSED]
            # Overlapping beads take two turns, each without the others' latest images; only the last is judged.
            for final in (False, True):
                for bead in beads:
                    if final or crowded[bead]:
                        others = near[starts[bead] : starts[bead + 1]]
                        _find(field, kinds, limits, states, bead, others, final, final and crowded[bead], work)
                if any_crowded:
                    _fit_close_pairs(field, kinds, states, beads, neighbours)
            for bead in beads:
                for other in near[starts[bead] : starts[bead + 1]]:
                    _untangle(states[bead], states[other], kinds[int(states[bead, KIND])].diameter_px, limits.reach_px)
            for bead in beads:
                found = states[bead, TIMES_MISSED] == 0
                if missed_before[bead] > LOST_FIELDS:
                    states[bead, ON_TRIAL] = TRIAL_FIELDS
                if not found:
                    states[bead, TIMES_MISSED] = missed_before[bead] + 1
                else:
                    _remember(states[bead], before[bead, 0], before[bead, 1])
                    _widen_error(states[bead])
                for entry in range(FIT_SIZE):
                    output[at, turn, bead, entry] = states[bead, entry] if found else np.nan


@kernel
def examine(field: Field, kinds: Kinds, noise: float, states: Array, neighbours: tuple[Array, Array]) -> None:
    """Fit candidates where they stand, then again without each other. TIMES_MISSED marks those that fail."""
    work, (starts, near) = _workspace(kinds, 0.0), neighbours
    for index in range(len(states)):
        states[index, TIMES_MISSED] = 1
    for repeat in range(3):
        for index in range(len(states)):
            bead, others = states[index], near[starts[index] : starts[index + 1]]
            if repeat and not len(others):
                continue
            bead[TIMES_MISSED], tables = 1, kinds[int(bead[KIND])]
            for radius in (0.0, tables.diameter_px / 2):
                if _locate(field, kinds, tables, noise, states, others, bead[X], bead[Y], radius, work):
                    bead[TIMES_MISSED] = 0
                    for entry in range(FIT_SIZE):
                        bead[entry] = work.fit[entry]
                    break

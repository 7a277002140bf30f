"""Follow beads from field to field, each about its own home, with its neighbours' images taken out."""

import math

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, kernel
from .refine import AMPLITUDE, FIT_SIZE, QUALITY, SIGNAL, Tables, X, Y, fit_at, paint, search

# A bead's state is its last fit, followed by these.
HOME_X, HOME_Y, SPREAD, USUAL_AMPLITUDE, USUAL_QUALITY, TIMES_FOUND, TIMES_MISSED = range(FIT_SIZE, FIT_SIZE + 7)
STATE_SIZE = TIMES_MISSED + 1
OUTPUT_SIZE = QUALITY + 1

MIN_SIGNAL = 6.0  # In units of the noise; the best of a search through noise alone reaches about 4.
MIN_QUALITY = 0.5
_QUALITY_DROP = 0.2
_MEMORY_FIELDS = 200
_ROUNDS = 4
# A window to refine in, one to search in, a patch, its projections, and a fit.
_Workspace = tuple[Array, Array, Array, Array, Array]


def new_states(xy: Array, fits: Array | None = None) -> Array:
    states = np.zeros((len(xy), STATE_SIZE))
    if fits is not None:
        states[:, :FIT_SIZE] = fits
    states[:, [X, Y]] = states[:, [HOME_X, HOME_Y]] = xy
    states[:, [USUAL_AMPLITUDE, USUAL_QUALITY]] = states[:, [AMPLITUDE, QUALITY]]
    return states


def neighbour_lists(xy: Array, distance: float) -> tuple[Array, Array]:
    """Bead b's neighbours are ``neighbours[starts[b] : starts[b + 1]]``. Returns (starts, neighbours)."""
    pairs = KDTree(xy).query_pairs(distance, output_type="ndarray")
    pairs = np.vstack([pairs, pairs[:, ::-1]]).astype(np.int64)
    pairs = pairs[np.lexsort(pairs.T[::-1])]
    return np.searchsorted(pairs[:, 0], np.arange(len(xy) + 1)).astype(np.int64), pairs[:, 1].copy()


@kernel
def _load(frame: Array, first_row: int, step: int, top: int, left: int, window: Array) -> tuple[int, int, int, int]:
    """Copy part of a field. Returns the part of the window that lies in the frame; the rest gets its mean."""
    n_rows, n_columns = window.shape
    first, last = max(-top, 0), min((frame.shape[0] - first_row + step - 1) // step - top, n_rows)
    start, stop = max(-left, 0), min(frame.shape[1] - left, n_columns)
    if first >= last or start >= stop:
        window.fill(0)
        return 0, 0, 0, 0
    # Single precision keeps its digits for the bead once the camera's offset is gone.
    level = np.float32(frame[(top + first) * step + first_row, left + start])
    for row in range(first, last):
        source, target = frame[(top + row) * step + first_row, left + start : left + stop], window[row, start:stop]
        for column in range(stop - start):
            target[column] = np.float32(source[column]) - level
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
def _plausible(fit: Array, bead: Array, leash: float, final: bool) -> bool:
    return (
        fit[SIGNAL] > MIN_SIGNAL
        and fit[QUALITY] > max(final * (bead[USUAL_QUALITY] - _QUALITY_DROP), 0.8 * MIN_QUALITY)
        and fit[AMPLITUDE] > 0.2 * bead[USUAL_AMPLITUDE]
        and math.hypot(fit[X] - bead[HOME_X], fit[Y] - bead[HOME_Y]) < leash
    )


@kernel
def _locate(
    frame: Array,
    first_row: int,
    tables: Tables,
    noise: float,
    reach: float,
    states: Array,
    others: Array,
    x: float,
    y: float,
    searching: bool,
    work: _Workspace,
) -> bool:
    """Fit one bead near (x, y) of the frame, into the workspace's fit."""
    near, wide, patch, projections, fit = work
    window = wide if searching else near
    step = tables.row_step
    top, left = round((y - first_row) / step) - window.shape[0] // 2, round(x) - window.shape[1] // 2
    origin_y = top * step + first_row
    seen = _load(frame, first_row, step, top, left, window)
    for other in others:
        if states[other, TIMES_MISSED] == 0:
            paint(
                window, tables, states[other, X] - left, states[other, Y] - origin_y, states[other], -1.0, (0, 0, 0, 0)
            )
    x, y = search(window, tables, x - left, y - origin_y, reach, patch) if searching else (x - left, y - origin_y)
    if not fit_at(window, tables, x, y, noise, patch, projections, fit):
        return False
    clearance = min(
        fit[X] + left, frame.shape[1] - 1 - fit[X] - left, fit[Y] + origin_y, frame.shape[0] - 1 - fit[Y] - origin_y
    )
    if clearance < tables.half_columns:
        # What lies outside the frame is filled in from the model, until the two agree.
        for _ in range(8):
            filled = window.copy()
            paint(filled, tables, fit[X], fit[Y], fit, 1.0, seen)
            if not fit_at(filled, tables, fit[X], fit[Y], noise, patch, projections, fit):
                return False
    fit[X] += left
    fit[Y] += origin_y
    return min(fit[X], frame.shape[1] - 1 - fit[X], fit[Y], frame.shape[0] - 1 - fit[Y]) > 0.3 * tables.half_columns


@kernel
def _find(
    frame: Array,
    first_row: int,
    tables: Tables,
    noise: float,
    reach: float,
    states: Array,
    index: int,
    others: Array,
    final: bool,
    work: _Workspace,
) -> None:
    """Update a bead's last fit: from where it was if that fits as usual, else by a search there, else at its home."""
    bead, fit = states[index], work[-1]
    leash = max(1.5 * reach, 4 * math.sqrt(bead[SPREAD]))
    last_x, last_y, best = bead[X], bead[Y], 0.0
    for attempt in range(0 if bead[TIMES_MISSED] == 0 else 2, 3):
        x, y = (bead[HOME_X], bead[HOME_Y]) if attempt == 2 else (last_x, last_y)
        if not _locate(frame, first_row, tables, noise, reach, states, others, x, y, attempt > 0, work):
            continue
        if not _plausible(fit, bead, leash, final):
            continue
        # Far from home it may be a passing bead, so what is at home gets its chance too.
        away = ((fit[X] - bead[HOME_X]) ** 2 + (fit[Y] - bead[HOME_Y]) ** 2) / max(6 * bead[SPREAD], 0.25 * reach**2)
        score = fit[QUALITY] / max(away, 1.0)
        if score > best:
            best = score
            for entry in range(FIT_SIZE):
                bead[entry] = fit[entry]
        as_usual = fit[QUALITY] > bead[USUAL_QUALITY] - 0.05 and fit[AMPLITUDE] > 0.6 * bead[USUAL_AMPLITUDE]
        if away <= 1 and (attempt > 0 or as_usual):
            break
    bead[TIMES_MISSED] = 0 if best > 0 else max(bead[TIMES_MISSED] + final, 1)


@kernel
def _untangle(first: Array, second: Array, diameter: float) -> None:
    """Two neighbours: give each the position nearer its own home, and neither a position that both claim."""
    if first[TIMES_MISSED] or second[TIMES_MISSED]:
        return
    if math.hypot(first[X] - second[X], first[Y] - second[Y]) < 0.45 * diameter:
        first[TIMES_MISSED] = second[TIMES_MISSED] = 1
    elif (first[X] - second[X]) * (first[HOME_X] - second[HOME_X]) + (first[Y] - second[Y]) * (
        first[HOME_Y] - second[HOME_Y]
    ) < 0:
        for entry in range(FIT_SIZE):
            first[entry], second[entry] = second[entry], first[entry]


@kernel
def _remember(bead: Array) -> None:
    bead[TIMES_FOUND] += 1
    rate = 1 / min(bead[TIMES_FOUND], _MEMORY_FIELDS)
    bead[SPREAD] += rate * ((bead[X] - bead[HOME_X]) ** 2 + (bead[Y] - bead[HOME_Y]) ** 2 - bead[SPREAD])
    for usual, latest in ((HOME_X, X), (HOME_Y, Y), (USUAL_AMPLITUDE, AMPLITUDE), (USUAL_QUALITY, QUALITY)):
        bead[usual] += rate * (bead[latest] - bead[usual])


@kernel
def _workspace(tables: Tables, reach: float) -> _Workspace:
    def window(margin: float) -> Array:
        rows, columns = tables.half_rows + math.ceil(margin / tables.row_step), tables.half_columns + math.ceil(margin)
        return np.empty((2 * rows + 1, 2 * columns + 1), np.float32)

    patch = np.empty(len(tables.mask), np.float32)
    return window(0.45 * tables.half_columns + 1), window(reach + 3), patch, np.zeros(16), np.zeros(FIT_SIZE)


@kernel
def follow(
    frames: Array,
    first_rows: Array,
    tables: Tables,
    noise: float,
    reach: float,
    diameter: float,
    states: Array,
    beads: Array,
    neighbour_starts: Array,
    neighbours: Array,
    output: Array,
) -> None:
    """Track ``beads``, which must include their neighbours, into output[frame, field, bead]; NaN where lost."""
    work, crowded = _workspace(tables, reach), np.zeros(len(states), np.bool_)
    for at in range(len(frames)):
        for turn in range(len(first_rows)):
            frame, first_row = frames[at], first_rows[turn]
            for bead in beads:
                others = neighbours[neighbour_starts[bead] : neighbour_starts[bead + 1]]
                crowded[bead] = _overlaps(states, bead, others, 2.3 * tables.half_columns)
            # Overlapping beads take turns, each without the others' latest images; only the last turn is judged.
            for left in range(_ROUNDS - 1, -1, -1):
                for bead in beads:
                    if left == 0 or crowded[bead]:
                        others = neighbours[neighbour_starts[bead] : neighbour_starts[bead + 1]]
                        _find(frame, first_row, tables, noise, reach, states, bead, others, left == 0, work)
            for bead in beads:
                for other in neighbours[neighbour_starts[bead] : neighbour_starts[bead + 1]]:
                    _untangle(states[bead], states[other], diameter)
            for bead in beads:
                found = states[bead, TIMES_MISSED] == 0
                for entry in range(OUTPUT_SIZE):
                    output[at, turn, bead, entry] = states[bead, entry] if found else np.nan
                if found:
                    _remember(states[bead])


@kernel
def _overlaps(states: Array, bead: int, others: Array, distance: float) -> bool:
    close = False
    for other in others:
        close |= math.hypot(states[bead, X] - states[other, X], states[bead, Y] - states[other, Y]) < distance
    return close


@kernel
def examine(
    frame: Array,
    first_row: int,
    tables: Tables,
    noise: float,
    reach: float,
    states: Array,
    neighbour_starts: Array,
    neighbours: Array,
) -> None:
    """Fit candidates where they stand, then again without each other. TIMES_MISSED marks those that fail."""
    work = _workspace(tables, reach)
    fit = work[-1]
    for index in range(len(states)):
        states[index, TIMES_MISSED] = 1
    for repeat in range(3):
        for index in range(len(states)):
            bead = states[index]
            others = neighbours[neighbour_starts[index] : neighbour_starts[index + 1]]
            if repeat and not len(others):
                continue
            bead[TIMES_MISSED] = 1
            for attempt in range(2):
                if _locate(frame, first_row, tables, noise, reach, states, others, bead[X], bead[Y], attempt > 0, work):
                    bead[TIMES_MISSED] = 0
                    for entry in range(FIT_SIZE):
                        bead[entry] = fit[entry]
                    break

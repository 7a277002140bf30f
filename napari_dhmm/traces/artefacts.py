"""Sticking, jumps and tether breakage. Every threshold is relative to the bead's own motion.

Each function takes a batch of beads, which is the first axis of what it is given and of what it returns.
"""

import numpy as np

from ..arrays import Array, length, nan_median, squared_length, true_spans
from ..compiling import kernel
from .blocks import centres_and_spreads, in_blocks, moving_means, nan_mean, percentiles, widened

# Step sizes as a share of the free one. A loop shortens steps much less than it shortens the range, so the
# first three cover every looped state, and the last two are a bead on the glass.
_STEP_LEVELS = np.array([1.0, 0.7, 0.5, 0.27, 0.1])
_FIRST_STUCK_LEVEL = 3
_LEVEL_CHANGE_COST = 6.0  # In ln P.
_STEP_S = 0.03
_MARGIN_S = 0.15
_BLOCK_S = 2.0
_SPIKE = 4.5  # Local RMS; a Gaussian exceeds it once in 1e9 points.
_BEYOND_TETHER = 2.5  # Times the widest sustained RMS.


def _with_margins(marks: Array, dt_s: float) -> Array:
    return widened(marks, 2 * round(_MARGIN_S / dt_s) + 1)


def likeliest_levels(squared: Array, variances: Array, weight: float) -> Array:
    """Find the Viterbi paths of (n_beads, n) squares among these variances. Each point counts for ``weight``."""
    return _likeliest_levels(np.ascontiguousarray(squared), 1 / variances, np.log(variances), weight)


@kernel
def _likeliest_levels(squared: Array, precisions: Array, logs: Array, weight: float) -> Array:
    n_beads, n = squared.shape
    paths, came_from = np.empty((n_beads, n), np.int8), np.empty((n, len(logs)), np.int8)
    for bead in range(n_beads):
        cost, best, least = np.zeros(len(logs)), 0, 0.0
        for t in range(n):
            source, changing, least = best, least + _LEVEL_CHANGE_COST, np.inf
            for level in range(len(cost)):
                came_from[t, level] = level if cost[level] <= changing else source
                own = min(cost[level], changing)
                if abs(squared[bead, t]) < np.inf:
                    own += weight * (logs[level] + min(squared[bead, t] * precisions[level], 12.0))
                cost[level], best, least = own, level if own < least else best, min(own, least)
        for t in range(n - 1, -1, -1):
            paths[bead, t] = best
            best = int(came_from[t, best])
    return paths


def quiet_points(xy_nm: Array, dt_s: float) -> Array:
    """Mark the (n,) points at which the steps of (n_fields, n, 2) positions collapse. Drift does not matter to this."""
    n_beads, _, n, _ = xy_nm.shape
    lag, size = min(max(round(_STEP_S / dt_s), 1), n - 1), max(round(_BLOCK_S / dt_s), 20)
    squared = np.full((n_beads, n), np.nan)
    squared[:, : n - lag] = nan_mean(squared_length(xy_nm[:, :, lag:] - xy_nm[:, :, :-lag]), 1)
    typical = percentiles(nan_median(in_blocks(squared, size, axis=1), 2), 80)[:, None]
    typical[typical == 0] = np.nan
    is_free = moving_means(np.minimum(squared, 3 * typical), size) > 0.8 * typical
    of_free_steps = nan_mean(np.where(is_free, np.minimum(squared, 10 * typical), np.nan), 1)[:, None]
    scale = np.where(of_free_steps > 0, of_free_steps, typical)
    return _with_margins(likeliest_levels(squared / scale, _STEP_LEVELS**2, 1 / lag) >= _FIRST_STUCK_LEVEL, dt_s)


def sticking(quiet: Array, centred_nm: Array, dt_s: float) -> Array:
    """Mark the (n,) points at which a bead sticks, given the ``quiet`` ones and its (n_fields, n, 2) positions."""
    stuck = _held_off_anchor(centred_nm[:, 0], dt_s)
    for bead in np.flatnonzero(np.any(quiet | stuck, axis=1)):
        stuck[bead] |= _without_tight_loops(quiet[bead], centred_nm[bead], dt_s)
        for start, stop in true_spans(~stuck[bead]):
            # A bead that is loosely stuck rattles; it has not come free for so short a time.
            stuck[bead, start:stop] = start > 0 and stop < stuck.shape[1] and (stop - start) * dt_s < _BLOCK_S / 2
    return stuck


def _without_tight_loops(quiet: Array, centred_nm: Array, dt_s: float) -> Array:
    """This is for one bead. It sticks anywhere in its range, whereas a tight loop is always on the anchor."""
    margin = round(_MARGIN_S / dt_s) + 1
    spans, centred = [], []
    for start, stop in true_spans(quiet):
        points = centred_nm[:, start + margin : max(stop - margin, 0)].reshape(-1, 2)
        points = points[np.isfinite(points[:, 0])]
        if len(points) * dt_s >= len(centred_nm):
            spans.append(slice(start, stop))
            centred.append(length(points.mean(axis=0)) < np.sqrt(points.var(axis=0).sum()))
    if not (sum(centred) >= 3 and np.mean(centred) > 0.6):
        return quiet
    stuck = np.zeros_like(quiet)
    for span, on_anchor in zip(spans, centred, strict=True):
        stuck[span] = not on_anchor
    return stuck


def _held_off_anchor(centred_nm: Array, dt_s: float) -> Array:
    """Mark where a bead stays to one side for many correlation times, which no tether allows however short it is."""
    squares_nm2 = squared_length(centred_nm)
    spread_nm2 = percentiles(squares_nm2, 50)
    step_nm2 = percentiles(squared_length(np.diff(centred_nm, axis=1)), 50)
    moves = step_nm2 > 0
    correlation_points = np.divide(2 * spread_nm2, step_nm2, out=np.zeros(len(moves)), where=moves)
    windows = np.rint(np.clip(10 * correlation_points, 1 / dt_s, 10 / dt_s)).astype(int) + 5
    offset_nm2 = moving_means(centred_nm[..., 0], windows) ** 2 + moving_means(centred_nm[..., 1], windows) ** 2
    variance_nm2 = moving_means(squares_nm2, windows) - offset_nm2
    is_held = (offset_nm2 > 4 * variance_nm2) & (variance_nm2 < spread_nm2[:, None] / 2) & moves[:, None]
    if is_held.any():
        is_held &= moving_means(np.isfinite(squares_nm2), windows) > 0.8
    return _with_margins(widened(is_held, windows), dt_s)


def outliers(centred_nm: Array, dt_s: float) -> Array:
    """Mark, as (n_fields, n), the points beyond the tether's reach with their surroundings, and single spikes."""
    size = max(round(2 * _BLOCK_S / dt_s), 20)
    centres, spreads = centres_and_spreads(centred_nm[:, 0], size)
    # A passing bead pulls a block off the anchor; a rare unlooped spell does not.
    off_anchor = np.fmax(length(centres), length(nan_mean(in_blocks(centred_nm[:, 0], size, axis=1), 2)))
    widest = percentiles(np.where(off_anchor < 0.6 * spreads, spreads, np.nan), 99.5)
    beyond = squared_length(centred_nm) > (_BEYOND_TETHER * widest[:, None, None]) ** 2
    found = beyond | _spikes(centred_nm.reshape(-1, *centred_nm.shape[2:]), size // 8).reshape(beyond.shape)
    if beyond.any():
        anywhere = np.logical_or.reduce(beyond, axis=1)
        lasting = _with_margins(anywhere & np.pad(anywhere[:, 1:], ((0, 0), (0, 1))), dt_s)
        crowded = moving_means(anywhere, size // 4) > 0.2
        found |= (lasting | crowded)[:, None]
    return found


def _spikes(xy_nm: Array, window: int) -> Array:
    """Mark them in each row of (n_rows, n, 2) positions."""
    squared = np.full(xy_nm.shape[:2], np.nan)
    squared[:, 1:-1] = squared_length(xy_nm[:, 1:-1] - (xy_nm[:, 2:] + xy_nm[:, :-2]) / 2)
    typical = percentiles(squared, 50)[:, None] / np.log(2)
    spikes = np.zeros(squared.shape, bool)
    rows, points = np.nonzero(squared > _SPIKE**2 * 0.7 * typical)
    if not len(rows):
        return spikes
    window = max(window, 12)
    beside = window // 2 + 2  # The windows on either side leave the spike out.
    padding = ((0, 0), (beside, beside))
    local = np.pad(moving_means(np.minimum(squared, 6 * typical), window), padding, constant_values=np.nan)
    # Both hold where there is only NaN to compare with.
    is_high = ~(squared[rows, points] <= _SPIKE**2 * np.fmax(local[rows, points], local[rows, points + 2 * beside]))
    is_a_peak = ~(squared[rows, points] < np.fmax(squared[rows, points - 1], squared[rows, points + 1]))
    spikes[rows, points] = is_high & is_a_peak
    return spikes


def wandering_from(xy_nm: Array, dt_s: float) -> Array:
    """Give the point of each (n, 2) series from which its bead diffuses freely to the end, or else n."""
    n_beads, n, _ = xy_nm.shape
    size = max(min(round(_BLOCK_S / dt_s), n // 10), 4)
    centres, spreads = centres_and_spreads(xy_nm, size)
    blocks = np.argsort(np.isnan(spreads), axis=1, kind="stable")  # The empty ones go to the end.
    centres, spreads = np.take_along_axis(centres, blocks[..., None], 1), np.take_along_axis(spreads, blocks, 1)
    # A free bead's next block lies about two spreads away, a tethered one's well under one.
    moves = length(np.diff(centres, axis=1))
    moved_on = (moves > (spreads[:, 1:] + spreads[:, :-1]) / 2) & (moves > 0.5 * percentiles(spreads, 50)[:, None])
    evidence = np.cumsum(((moved_on - 0.5) * np.isfinite(moves))[:, ::-1], axis=1)[:, ::-1]
    found = np.full(n_beads, n)
    for bead in np.flatnonzero(evidence.max(axis=1, initial=0) >= 1.5):
        tail = slice(int(np.argmax(evidence[bead])), np.count_nonzero(np.isfinite(spreads[bead])))
        if np.sqrt(centres[bead, tail].var(axis=0).sum()) >= 1.8 * np.median(spreads[bead, tail]):
            found[bead] = blocks[bead, tail.start] * size
    return found

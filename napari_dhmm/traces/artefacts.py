"""Sticking, jumps and tether breakage. Every threshold is relative to the bead's own motion."""

from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..arrays import Array, length, moving_mean, nan_median, true_spans
from ..compiling import kernel
from .blocks import centres_and_spreads, in_blocks, nan_mean, percentile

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


def _widen(mask: Array, dt_s: float) -> Array:
    return _spread(mask, 2 * round(_MARGIN_S / dt_s) + 1)


def _spread(mask: Array, width: int) -> Array:
    return maximum_filter1d(mask, width) if mask.any() else mask  # Most traces have nothing flagged.


def likeliest_levels(squared: Array, variances: Array, weight: float) -> Array:
    """The Viterbi path of (n,) squares among these variances. Each point counts for ``weight``."""
    path, came_from = np.empty(len(squared), np.int8), np.empty((len(squared), len(variances)), np.int8)
    _likeliest_levels(squared, 1 / variances, np.log(variances), weight, np.zeros(len(variances)), came_from, path)
    return path


@kernel
def _likeliest_levels(
    squared: Array, precisions: Array, logs: Array, weight: float, cost: Array, came_from: Array, path: Array
) -> None:
    best, least = 0, 0.0
    for t in range(len(squared)):
        source, changing, least = best, least + _LEVEL_CHANGE_COST, np.inf
        for level in range(len(cost)):
            came_from[t, level] = level if cost[level] <= changing else source
            own = min(cost[level], changing)
            if abs(squared[t]) < np.inf:
                own += weight * (logs[level] + min(squared[t] * precisions[level], 12.0))
            cost[level], best, least = own, level if own < least else best, min(own, least)
    for t in range(len(squared) - 1, -1, -1):
        path[t] = best
        best = int(came_from[t, best])


def quiet_points(xy_nm: Array, dt_s: float) -> Array:
    """(n,) where the steps of (n_fields, n, 2) positions collapse. Drift does not matter to this."""
    lag = min(max(round(_STEP_S / dt_s), 1), xy_nm.shape[1] - 1)
    squared = np.full(xy_nm.shape[1], np.nan)
    squared[: len(squared) - lag] = nan_mean(length(xy_nm[:, lag:] - xy_nm[:, :-lag]) ** 2, 0)
    size = max(round(_BLOCK_S / dt_s), 20)
    typical = percentile(nan_median(in_blocks(squared, size), 1), 80)
    if not typical > 0:
        return np.zeros(len(squared), bool)
    free = squared[moving_mean(np.minimum(squared, 3 * typical), size) > 0.8 * typical]
    scale = float(np.nanmean(np.minimum(free, 10 * typical))) if np.isfinite(free).any() else typical
    return _widen(likeliest_levels(squared / scale, _STEP_LEVELS**2, 1 / lag) >= _FIRST_STUCK_LEVEL, dt_s)


def sticking(quiet: Array, centred_nm: Array, dt_s: float) -> Array:
    """The quiet spans that are sticking. A bead sticks anywhere in its range; a tight loop is always on the anchor."""
    margin = round(_MARGIN_S / dt_s) + 1
    spans, centred = [], []
    for start, stop in true_spans(quiet):
        points = centred_nm[:, start + margin : max(stop - margin, 0)].reshape(-1, 2)
        points = points[np.isfinite(points[:, 0])]
        if len(points) * dt_s >= len(centred_nm):
            spans.append(slice(start, stop))
            centred.append(length(points.mean(axis=0)) < np.sqrt(points.var(axis=0).sum()))
    stuck = quiet.copy()
    if sum(centred) >= 3 and np.mean(centred) > 0.6:
        stuck[:] = False
        for span, on_anchor in zip(spans, centred, strict=True):
            stuck[span] = not on_anchor
    stuck |= _held_off_anchor(centred_nm[0], dt_s)
    for start, stop in true_spans(~stuck):
        # A bead that is loosely stuck rattles; it has not come free for so short a time.
        stuck[start:stop] = start > 0 and stop < len(stuck) and (stop - start) * dt_s < _BLOCK_S / 2
    return stuck


def _held_off_anchor(centred_nm: Array, dt_s: float) -> Array:
    """Where the bead stays to one side for many correlation times, which no tether allows however short it is."""
    spread = percentile(length(centred_nm), 50)
    step = percentile(length(np.diff(centred_nm, axis=0)), 50)
    if not step > 0:
        return np.zeros(len(centred_nm), bool)
    correlation_points = 2 * (spread / step) ** 2
    window = round(np.clip(10 * correlation_points, 1 / dt_s, 10 / dt_s)) + 5
    offset = sum(moving_mean(axis, window) ** 2 for axis in centred_nm.T)
    variance = moving_mean(length(centred_nm) ** 2, window) - offset
    seen = moving_mean(np.isfinite(centred_nm[:, 0]).astype(float), window) > 0.8
    return _widen(_spread(seen & (offset > 4 * variance) & (variance < spread**2 / 2), window), dt_s)


def outliers(centred_nm: Array, dt_s: float) -> Array:
    """(n_fields, n): points beyond the tether's reach, with their surroundings, and single spikes."""
    size = max(round(2 * _BLOCK_S / dt_s), 20)
    centres, spreads = centres_and_spreads(centred_nm[0], size)
    # A passing bead pulls a block off the anchor; a rare unlooped spell does not.
    off_anchor = np.fmax(length(centres), length(nan_mean(in_blocks(centred_nm[0], size), 1)))
    widest = percentile(spreads[off_anchor < 0.6 * spreads], 99.5)
    beyond = length(centred_nm) > _BEYOND_TETHER * widest
    anywhere: Any = beyond.any(axis=0)
    lasting = _widen(anywhere & np.r_[anywhere[1:], False], dt_s)
    crowded = moving_mean(anywhere.astype(float), size // 4) > 0.2
    return beyond | lasting | crowded | np.array([_spikes(field, size // 8) for field in centred_nm])


def _spikes(xy_nm: Array, window: int) -> Array:
    squared = np.full(len(xy_nm), np.nan)
    squared[1:-1] = length(xy_nm[1:-1] - (xy_nm[2:] + xy_nm[:-2]) / 2) ** 2
    typical = percentile(squared, 50) / np.log(2)
    window = max(window, 12)
    local = np.pad(moving_mean(np.minimum(squared, 6 * typical), window), window // 2 + 2, constant_values=np.nan)
    before, after = local[: len(squared)], local[-len(squared) :]
    high = squared > _SPIKE**2 * np.fmax(np.fmax(before, after), 0.7 * typical)
    return high & (squared >= maximum_filter1d(np.nan_to_num(squared), 3)) if high.any() else high


def wandering_from(xy_nm: Array, dt_s: float) -> int | None:
    """The point of an (n, 2) series from which the bead diffuses freely to the end, if there is one."""
    size = max(min(round(_BLOCK_S / dt_s), len(xy_nm) // 10), 4)
    centres, spreads = centres_and_spreads(xy_nm, size)
    blocks = np.flatnonzero(np.isfinite(spreads))
    if len(blocks) < 4:
        return None
    centres, spreads = centres[blocks], spreads[blocks]
    # A free bead's next block lies about two spreads away, a tethered one's well under one.
    moves = length(np.diff(centres, axis=0))
    moved_on = (moves > (spreads[1:] + spreads[:-1]) / 2) & (moves > 0.5 * percentile(spreads, 50))
    evidence = np.cumsum((moved_on - 0.5)[::-1])[::-1]
    first = int(np.argmax(evidence))
    tail = centres[first:]
    if evidence[first] < 1.5 or np.sqrt(tail.var(axis=0).sum()) < 1.8 * np.median(spreads[first:]):
        return None
    return int(blocks[first]) * size

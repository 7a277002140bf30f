"""Statistics of series with gaps: in blocks of time, in moving windows, and as a whole."""

import math

import numpy as np

from ..arrays import Array
from ..compiling import inner, kernel


def in_blocks(values: Array, size: int, axis: int = 0) -> Array:
    """Split one axis into (n_blocks, size), padded with NaN."""
    before, n, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    padding = np.full((*before, -n % size, *after), np.nan)
    return np.concatenate([values, padding], axis=axis).reshape(*before, -(-n // size), size, *after)


def centres_and_spreads(xy: Array, size: int) -> tuple[Array, Array]:
    """Give each block's median of (..., n, 2) positions, and a robust RMS about it. A mostly empty block has NaN."""
    blocks = in_blocks(xy, size, axis=xy.ndim - 2)
    medians = _medians(blocks.reshape(-1, 2), size).reshape(*blocks.shape[:-2], 3)
    # In 2D the median distance of a Gaussian is sqrt(ln 2) times its RMS.
    return medians[..., :2], medians[..., 2] / math.sqrt(math.log(2))


@kernel
def _medians(xy: Array, size: int) -> Array:
    """(n_blocks, 3): of x, of y, and of the distance from those two."""
    medians, known = np.empty((-(-len(xy) // size), 3)), np.empty((1, size))[0]
    for block in range(len(medians)):
        for part in range(3):
            count = 0
            for t in range(block * size, min((block + 1) * size, len(xy))):
                if part < 2:
                    known[count] = xy[t, part]
                else:
                    known[count] = math.sqrt((xy[t, 0] - medians[block, 0]) ** 2 + (xy[t, 1] - medians[block, 1]) ** 2)
                count += abs(xy[t, 0]) < np.inf
            medians[block, part] = _median(known, count) if count >= size / 2 else np.nan
    return medians


@inner
def _median(values: Array, count: int) -> float:
    """Of the first values, which it reorders. Quickselect without branches, which noise would make unpredictable."""
    middle, start, stop = count // 2, 0, count
    while stop - start > 1:
        pivot, below = values[(start + stop) // 2], start
        for at in range(start, stop):
            value = values[at]
            values[at], values[below] = values[below], value
            below += value < pivot
        if middle < below:
            stop = below
            continue
        start = below
        for at in range(start, stop):
            value = values[at]
            values[at], values[below] = values[below], value
            below += not value > pivot
        if middle < below:
            break
        start = below
    lower = values[middle] if count % 2 else -np.inf
    for at in range(middle):
        lower = max(lower, values[at])
    return (lower + values[middle]) / 2


def nan_mean(values: Array, axis: int) -> Array:
    """numpy's nanmean, without its warning on an empty slice."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    stacked = np.ascontiguousarray(values, float).reshape(math.prod(before), values.shape[axis], math.prod(after))
    return _mean_of_middle_axis(stacked).reshape(before + after)


@kernel
def _mean_of_middle_axis(values: Array) -> Array:
    means = np.empty((values.shape[0], values.shape[2]))
    for i in range(values.shape[0]):
        for k in range(values.shape[2]):
            total, count = 0.0, 0
            for j in range(values.shape[1]):
                known = abs(values[i, j, k]) < np.inf
                total += values[i, j, k] if known else 0.0
                count += known
            means[i, k] = total / count if count else np.nan
    return means


def percentiles(values: Array, level: float) -> Array:
    """Do as numpy's nanpercentile along the last axis, which is far slower and warns where nothing is known."""
    if values.shape[-1] == 0:
        return np.full(values.shape[:-1], np.nan)
    ordered = np.sort(values, axis=-1)
    last = np.maximum(np.count_nonzero(np.isfinite(ordered), axis=-1, keepdims=True) - 1, 0)
    place = level / 100 * last
    below, above = (np.take_along_axis(ordered, rounded(place).astype(int), -1) for rounded in (np.floor, np.ceil))
    return (below + place % 1 * (above - below))[..., 0]


def percentile(values: Array, level: float) -> float:
    return float(percentiles(values, level))


def moving_means(values: Array, widths: Array | int) -> Array:
    """Average each row of (n_rows, n) values in centred windows, which may have another width for each.

    Gaps are left out, and the mean is NaN where a window holds nothing.
    """
    return _moving_means(np.ascontiguousarray(values, float), np.zeros(len(values), np.int64) + widths)


@kernel
def _moving_means(values: Array, widths: Array) -> Array:
    means, n = np.empty(values.shape), values.shape[1]
    totals, counts = np.zeros(n + 1), np.zeros(n + 1)
    for row in range(len(values)):
        total, count = 0.0, 0.0
        for t in range(n):
            is_known = abs(values[row, t]) < np.inf
            total += values[row, t] if is_known else 0.0
            count += is_known
            totals[t + 1], counts[t + 1] = total, count
        for t in range(n):
            first = t - widths[row] // 2
            start, stop = np.uintp(max(first, 0)), np.uintp(min(first + widths[row], n))
            means[row, t] = (totals[stop] - totals[start]) / (counts[stop] - counts[start])
    return means


def widened(marks: Array, widths: Array | int) -> Array:
    """Mark, in each of (n_rows, n), the points whose centred window holds a mark."""
    return moving_means(marks, widths) > 0 if marks.any() else marks  # Most traces have nothing marked.

"""Statistics of a series in consecutive blocks of time."""

import math

import numpy as np

from ..arrays import Array, kernel


def in_blocks(values: Array, size: int) -> Array:
    """(n, ...) as (n_blocks, size, ...), padded with NaN."""
    padding = np.full((-len(values) % size, *values.shape[1:]), np.nan)
    return np.concatenate([values, padding]).reshape(-1, size, *values.shape[1:])


def block_centres(xy: Array, size: int) -> Array:
    """Per block of an (n, 2) series, the median position. NaN for a mostly empty block."""
    return _medians(np.ascontiguousarray(xy, float), size, False)[0]


def centres_and_spreads(xy: Array, size: int) -> tuple[Array, Array]:
    """``block_centres``, and a robust RMS about each."""
    return _medians(np.ascontiguousarray(xy, float), size, True)


@kernel
def _medians(xy: Array, size: int, with_spreads: bool) -> tuple[Array, Array]:
    n_blocks = -(-len(xy) // size)
    centres, spreads, known = np.full((n_blocks, 2), np.nan), np.full(n_blocks, np.nan), np.empty((3, size))
    for block in range(n_blocks):
        points, count = xy[block * size : (block + 1) * size], 0
        for t in range(len(points)):
            known[0, count], known[1, count] = points[t, 0], points[t, 1]
            count += np.isfinite(points[t, 0])
        if count < size / 2:
            continue
        for axis in range(2):
            for t in range(count):
                known[2, t] = known[axis, t]
            centres[block, axis] = _median(known[2], count)
        if with_spreads:
            for t in range(count):
                known[2, t] = math.sqrt((known[0, t] - centres[block, 0]) ** 2 + (known[1, t] - centres[block, 1]) ** 2)
            # In 2D the median distance of a Gaussian is sqrt(ln 2) times its RMS.
            spreads[block] = _median(known[2], count) / math.sqrt(math.log(2))
    return centres, spreads


@kernel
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
    return values[middle] if count % 2 else (values[:middle].max() + values[middle]) / 2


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


def percentile(values: Array, level: float) -> float:
    """As numpy's, of the known values. One partition is far faster than the several that numpy makes."""
    known = values[np.isfinite(values)]
    if not len(known):
        return np.nan
    below, share = divmod(level / 100 * (len(known) - 1), 1)
    known.partition(at := int(below))
    return float(known[at] + share * (known[at + 1 :].min() - known[at]) if share else known[at])

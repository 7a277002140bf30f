"""Statistics of a series in consecutive blocks of time."""

import math

import numpy as np

from ..arrays import Array
from ..compiling import inner, kernel


def in_blocks(values: Array, size: int) -> Array:
    """(n, ...) as (n_blocks, size, ...), padded with NaN."""
    padding = np.full((-len(values) % size, *values.shape[1:]), np.nan)
    return np.concatenate([values, padding]).reshape(-1, size, *values.shape[1:])


def centres_and_spreads(xy: Array, size: int) -> tuple[Array, Array]:
    """Give each block's median of (n, 2) positions, and a robust RMS about it. A mostly empty block has NaN."""
    medians = _medians(np.ascontiguousarray(xy, float), size)
    # In 2D the median distance of a Gaussian is sqrt(ln 2) times its RMS.
    return medians[:, :2], medians[:, 2] / math.sqrt(math.log(2))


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


def percentile(values: Array, level: float) -> float:
    """As numpy's, of the known values. One partition is far faster than the several that numpy makes."""
    known = values[np.isfinite(values)]
    if not len(known):
        return np.nan
    below, share = divmod(level / 100 * (len(known) - 1), 1)
    known.partition(at := int(below))
    return float(known[at] + share * (known[at + 1 :].min() - known[at]) if share else known[at])

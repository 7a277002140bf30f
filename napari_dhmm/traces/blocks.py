"""Statistics of a series in consecutive blocks of time."""

import math

import numpy as np

from ..arrays import Array, kernel, length, nan_median


def in_blocks(values: Array, size: int) -> Array:
    """(n, ...) as (n_blocks, size, ...), padded with NaN."""
    padding = np.full((-len(values) % size, *values.shape[1:]), np.nan)
    return np.concatenate([values, padding]).reshape(-1, size, *values.shape[1:])


def block_centres(xy: Array, size: int) -> Array:
    """Per block of an (n, 2) series, the median position. NaN for a mostly empty block."""
    blocks = in_blocks(xy, size)
    centres = nan_median(blocks, 1)
    centres[np.count_nonzero(np.isfinite(blocks[..., 0]), axis=1) < size / 2] = np.nan
    return centres


def centres_and_spreads(xy: Array, size: int) -> tuple[Array, Array]:
    """``block_centres``, and a robust RMS about each."""
    centres = block_centres(xy, size)
    distances = length(xy - np.repeat(centres, size, axis=0)[: len(xy)])
    # In 2D the median distance of a Gaussian is sqrt(ln 2) times its RMS.
    return centres, nan_median(in_blocks(distances, size), 1) / np.sqrt(np.log(2))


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

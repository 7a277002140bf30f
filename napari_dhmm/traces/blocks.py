"""Statistics of a series in consecutive blocks of time."""

import numpy as np

from ..arrays import Array, length, nan_median


def in_blocks(values: Array, size: int) -> Array:
    """(n, ...) as (n_blocks, size, ...), padded with NaN."""
    padding = np.full((-len(values) % size, *values.shape[1:]), np.nan)
    return np.concatenate([values, padding]).reshape(-1, size, *values.shape[1:])


def centres_and_spreads(xy: Array, size: int) -> tuple[Array, Array]:
    """Per block of an (n, 2) series, the median position and a robust RMS about it. NaN for a mostly empty block."""
    blocks = in_blocks(xy, size)
    centres = nan_median(blocks, 1)
    centres[np.isfinite(blocks[..., 0]).mean(axis=1) < 0.5] = np.nan
    # In 2D the median distance of a Gaussian is sqrt(ln 2) times its RMS.
    return centres, nan_median(length(blocks - centres[:, None]), 1) / np.sqrt(np.log(2))


def nan_mean(values: Array, axis: int) -> Array:
    """numpy's nanmean, without its warning on an empty slice."""
    known = np.isfinite(values)
    count = known.sum(axis=axis)
    return np.where(count > 0, np.where(known, values, 0).sum(axis=axis) / np.maximum(count, 1), np.nan)


def percentile(values: Array, level: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, level)) if len(known) else np.nan

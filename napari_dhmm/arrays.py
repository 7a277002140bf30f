"""Array helpers that several stages share."""

import ctypes
import math
import sys
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

Array = NDArray[Any]


def return_freed_memory() -> None:
    """glibc keeps what many small arrays have freed, though a large array cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def runs(values: Array, bounds: Array | None = None) -> tuple[Array, Array]:
    """Return where each run of equal values starts, and where the next one does.

    Where several series lie end to end, no run goes across their ``bounds``.
    """
    if len(values) == 0:
        return np.zeros(0, int), np.zeros(0, int)
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    edges = np.concatenate([[0], changes, [len(values)]])
    edges = edges if bounds is None else np.union1d(edges, bounds)
    return edges[:-1], edges[1:]


def series_of(points: Array, bounds: Array) -> Array:
    """Say in which of the series between these ``bounds`` each point lies."""
    return np.searchsorted(bounds, points, side="right") - 1


def ranges(firsts: Array, lengths: Array) -> Array:
    """List the indices of several runs, end to end."""
    return np.arange(lengths.sum()) + np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths)


def true_spans(mask: Array) -> list[tuple[int, int]]:
    return [(int(start), int(stop)) for start, stop in zip(*runs(mask), strict=True) if mask[start]]


def moving_mean(values: Array, width: int) -> Array:
    """Average a 1D array in centred windows, without its gaps. The mean is NaN where a window holds nothing."""
    is_known = np.isfinite(values)
    share_known = uniform_filter1d(is_known, width, output=float, mode="constant")
    mean_with_zeros = uniform_filter1d(np.where(is_known, values, 0), width, output=float, mode="constant")
    return mean_with_zeros / np.where(share_known > 0.5 / width, share_known, np.nan)


def binned(image: Array, n_rows: int, n_columns: int) -> Array:
    """Average an image in blocks of this size. What does not fill a block is left out."""
    height, width = image.shape[0] // n_rows, image.shape[1] // n_columns
    rows = image[: height * n_rows, : width * n_columns].reshape(height, n_rows, -1).sum(axis=1)
    # Summing along a short last axis is slow.
    return reduce(np.add, (rows[:, at::n_columns] for at in range(n_columns))) / np.float32(n_rows * n_columns)


def nan_median(values: Array, axis: int) -> Array:
    """Do as numpy's nanmedian, but without its warning on an empty slice, which threads cannot silence safely."""
    ordered = np.array(np.moveaxis(values, axis, -1), order="C")  # Contiguous rows sort several times faster.
    rows = ordered.reshape(math.prod(ordered.shape[:-1]), ordered.shape[-1])
    rows.sort()
    count, row = np.full(len(rows), rows.shape[1]), np.arange(len(rows))
    with_gaps = np.isnan(rows[:, -1])
    count[with_gaps] -= np.isnan(rows[with_gaps]).sum(axis=1)
    return ((rows[row, np.maximum(count - 1, 0) // 2] + rows[row, count // 2]) / 2).reshape(ordered.shape[:-1])


def ln_sum(ln_values: Array, axis: int = -1) -> Array:
    """Do as scipy's logsumexp for finite values, at a tenth of its cost on small arrays."""
    largest = ln_values.max(axis=axis, keepdims=True)
    return np.log(np.exp(ln_values - largest).sum(axis=axis)) + largest.squeeze(axis)


def length(vectors: Array) -> Array:
    """Return the length of each of (..., 2) vectors."""
    return np.sqrt(squared_length(vectors))


def squared_length(vectors: Array) -> Array:
    return vectors[..., 0] ** 2 + vectors[..., 1] ** 2

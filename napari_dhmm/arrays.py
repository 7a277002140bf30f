"""Array helpers that several stages share."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def kernel(function: _Function) -> _Function:
    """Compile with numba. Kernels are serial and run in thread pools: parallel=True can abort beside napari."""
    # Reordering sums allows SIMD. The flags that assume no NaN stay off, because NaN marks a gap.
    compiled = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp"})
    return cast(_Function, compiled(function))


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def runs(values: Array) -> tuple[Array, Array]:
    """Start and stop (exclusive) of each run of equal values."""
    if len(values) == 0:
        return np.zeros(0, int), np.zeros(0, int)
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    return np.r_[0, changes], np.r_[changes, len(values)]


def true_spans(mask: Array) -> list[tuple[int, int]]:
    return [(int(start), int(stop)) for start, stop in zip(*runs(mask), strict=True) if mask[start]]


def moving_mean(values: Array, width: int) -> Array:
    """Centred mean of a 1D array that skips NaN; NaN where the window holds nothing."""
    known = np.isfinite(values)
    sums = np.r_[0.0, np.cumsum(np.where(known, values, 0.0))]
    counts = np.r_[0, np.cumsum(known)]
    first = np.arange(len(values)) - width // 2
    stop = np.minimum(first + width, len(values))
    first = np.maximum(first, 0)
    count = counts[stop] - counts[first]
    return np.where(count > 0, (sums[stop] - sums[first]) / np.maximum(count, 1), np.nan)


def nan_median(values: Array, axis: int) -> Array:
    """numpy's nanmedian, without its warning on an empty slice (which cannot be silenced safely in threads)."""
    ordered = np.sort(values, axis=axis)
    count = np.sum(~np.isnan(values), axis=axis, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis)
    high = np.take_along_axis(ordered, count // 2, axis)
    return np.squeeze((low + high) / 2, axis)


def length(vectors: Array) -> Array:
    """Length of (..., 2) vectors."""
    return np.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2)


def in_threads(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """Results in order, computed on all cores. Work not yet begun is dropped if the caller stops early."""
    if len(items) < 2:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(n_cores())
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)

"""Sudden, lasting shifts that the beads share."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array, length, nan_median
from .blocks import block_centres, percentile

_BLOCK_S = 1.0
_BLOCKS_EACH_SIDE = 12  # A passing bead displaces a track for a few seconds; a stage stays where it went.
_THRESHOLD = 6.0  # Times the median shift.
_OVER_JITTER = 3.0  # Times the usual move from one block to the next, below which no moment can be singled out.
_SMALLEST_NM = 30.0
_MOST_BEADS = 30


def find_stage_jumps(series: list[tuple[int, Array]], n_slots: int, dt_s: float) -> list[int]:
    """The first slot after each jump, from (first slot, (n, 2) positions) per bead."""
    size = max(round(_BLOCK_S / dt_s), 5)
    if n_slots < 6 * size:
        return []
    longest = sorted(series, key=lambda item: -len(item[1]))[:_MOST_BEADS]
    xy = np.full((len(longest), n_slots, 2), np.nan, np.float32)
    for bead, (first, own) in enumerate(longest):
        xy[bead, first : first + len(own)] = own
    centres = np.array([block_centres(own, size) for own in xy])
    side = int(np.clip(centres.shape[1] // 6, 3, _BLOCKS_EACH_SIDE))
    windows = sliding_window_view(np.pad(centres, ((0, 0), (side, side), (0, 0)), constant_values=np.nan), side, axis=1)
    levels = np.where(np.isfinite(windows).sum(axis=-1) >= 3, nan_median(windows, -1), np.nan)
    before, after = levels[:, :-side], levels[:, side:]
    shifts = nan_median(after - before, 0)
    # Steady drift shifts every pair of windows alike.
    sizes = length(shifts - np.nan_to_num(nan_median(shifts, 0)))
    jitter = percentile(length(nan_median(np.diff(centres, axis=1), 0)), 50)
    threshold = np.nanmax([_THRESHOLD * percentile(sizes, 40), _OVER_JITTER * jitter, _SMALLEST_NM])
    sizes, jumps = np.nan_to_num(sizes), []
    while sizes.max() > threshold:
        block = int(np.argmax(sizes))
        sizes[max(block - side, 0) : block + side + 1] = 0
        near = slice(max((block - side) * size, 0), (block + side) * size)
        closer_to_after = length(xy[:, near] - before[:, block, None]) - length(xy[:, near] - after[:, block, None])
        slot = near.start + int(np.argmin(np.cumsum(np.nansum(closer_to_after, axis=0)))) + 1
        if slot < n_slots and _is_sudden(xy, slot, 2 * size, shifts[block]):
            jumps.append(slot)
    return sorted(set(jumps))


def _is_sudden(xy: Array, slot: int, width: int, shift: Array) -> bool:
    """Fast drift also moves the levels, but only a little of it happens at any one moment."""
    across = nan_median(xy[:, slot : slot + width], 1) - nan_median(xy[:, max(slot - width, 0) : slot], 1)
    return not nan_median(across, 0) @ shift < 0.5 * shift @ shift

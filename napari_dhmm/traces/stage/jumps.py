"""The stage's jumps: sudden, lasting shifts that most beads share."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays import Array, nan_median
from ..blocks import percentile
from .witnesses import Blocks, Witness

_BLOCKS_EACH_SIDE = 12  # A passing bead displaces a track for a few seconds; a stage stays where it went.
_FEWEST_BLOCKS = 3
_OVER_USUAL_SHIFTS = 6.0
_OVER_JITTER = 3.0  # Times the usual move from one block to the next, below which no moment can be singled out.
_SMALLEST_NM = 30.0
_MOST_BEADS = 30


def find_jumps(witnesses: Sequence[Witness], n_slots: int, dt_s: float) -> list[int]:
    """Return the first slot after each jump."""
    # Tethers are surely on the sample, while a stuck thing may be dirt on the camera.
    witnesses = [bead for bead in witnesses if not bead.is_stuck] or witnesses
    witnesses = sorted(witnesses, key=lambda bead: -bead.z_nm.shape[1])[:_MOST_BEADS]
    blocks = Blocks.of(witnesses, n_slots, dt_s)
    n_blocks = len(blocks.centres)
    if n_blocks < 2 * _FEWEST_BLOCKS:
        return []

    # Each bead's level before and after the start of each block.
    side = int(np.clip(n_blocks // 6, _FEWEST_BLOCKS, _BLOCKS_EACH_SIDE))
    padded_nm = np.pad(blocks.means_nm, ((0, 0), (side, side)), constant_values=complex(np.nan, np.nan))
    windows_nm = sliding_window_view(padded_nm, side, axis=1)
    has_enough = np.isfinite(windows_nm).sum(axis=-1) >= max(side / 2, _FEWEST_BLOCKS)
    levels_nm = np.where(has_enough, median(windows_nm, -1), complex(np.nan, np.nan))
    before_nm, after_nm = levels_nm[:, :-side], levels_nm[:, side:]

    shifts_nm = median(after_nm - before_nm, 0)
    sizes_nm = np.abs(shifts_nm - np.nan_to_num(median(shifts_nm, 0)))  # A steady drift shifts all windows alike.
    moves_nm = np.abs(median(np.diff(blocks.means_nm, axis=1), 0))
    usual_nm = [_OVER_USUAL_SHIFTS * percentile(sizes_nm, 40), _OVER_JITTER * percentile(moves_nm, 50)]
    least_nm = np.nanmax([*usual_nm, _SMALLEST_NM])

    sizes_nm, jumps = np.nan_to_num(sizes_nm), set()
    while sizes_nm.max() > least_nm:
        block = int(np.argmax(sizes_nm))
        around = slice(max(block - side, 0), block + side + 1)
        is_amid_sway = sizes_nm[block] < _OVER_JITTER * percentile(moves_nm[around], 75)
        sizes_nm[around] = 0
        if is_amid_sway:
            continue
        start, stop = blocks.edges[[max(block - side, 0), min(block + side, n_blocks)]]
        near_nm = np.array([_between(bead, start, stop) for bead in witnesses])
        closer_to_after = np.abs(near_nm - before_nm[:, [block]]) - np.abs(near_nm - after_nm[:, [block]])
        at = int(np.argmin(np.cumsum(np.nansum(closer_to_after, axis=0)))) + 1
        if at < stop - start and _is_sudden(near_nm, at, 2 * blocks.edges[1], shifts_nm[block]):
            jumps.add(int(start + at))
    return sorted(jumps)


def median(z_nm: Array, axis: int) -> Array:
    """Take that of x and that of y."""
    return nan_median(z_nm.real, axis) + 1j * nan_median(z_nm.imag, axis)


def _between(bead: Witness, start: int, stop: int) -> Array:
    """Return the first field's positions in these slots, with NaN outside the track."""
    points = np.arange(start, stop) - bead.first
    is_inside = (points >= 0) & (points < bead.z_nm.shape[1])
    return np.where(is_inside, bead.z_nm[0].take(points, mode="clip"), complex(np.nan, np.nan))


def _is_sudden(z_nm: Array, at: int, width: int, shift_nm: complex) -> bool:
    """Fast drift also moves the levels, but only a little of it happens at any one moment."""
    across_nm = median(median(z_nm[:, at : at + width], 1) - median(z_nm[:, max(at - width, 0) : at], 1), 0)
    return not (across_nm / shift_nm).real < 0.5

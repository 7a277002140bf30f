"""Lasting changes of how fast all beads diffuse, as when the buffer is exchanged or the chamber warms up."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, length, nan_median
from .blocks import in_blocks, nan_mean

_BLOCK_S, _FEWEST_FRAMES = 2.0, 20
_FEWEST_BLOCKS = 10  # On each side of a change.
_LEAST_FACTOR, _STANDARD_ERRORS = 1.25, 6.0
ENOUGH_BEADS = 30
# A narrower range makes a bead forget its position sooner, as a power of its mean square. That is no change of
# viscosity. These are the usual power, and the least and the most that it can be.
_POWERS = np.array([0.75, 0.0, 1.0])


def paces(beads: Sequence[tuple[slice, Array]], n_slots: int, dt_s: float) -> Array | None:
    """Give, for each slot, the beads' diffusion coefficient over its usual value; or None if it is constant.

    Each bead comes as its slots and its (n_fields, n, 2) positions about its anchor.
    """
    size = max(round(_BLOCK_S / dt_s), _FEWEST_FRAMES)
    if not beads or n_slots < 2 * _FEWEST_BLOCKS * size:
        return None
    ln_paces = np.array([_ln_diffusion(slots, xy_nm[0], n_slots, size) for slots, xy_nm in beads])
    ln_paces = nan_median(ln_paces - nan_median(ln_paces, 1)[:, None], 0)
    parts = _steady_parts(np.flatnonzero(np.isfinite(ln_paces[:, 0])), ln_paces)
    if len(parts) < 2:
        return None
    levels = np.array([np.mean(ln_paces[part, 0]) for part in parts])
    usual = levels[np.argmax([len(part) for part in parts])]
    first_slots = [part[0] * size for part in parts[1:]]
    return np.exp(levels - usual)[np.searchsorted(first_slots, np.arange(n_slots), side="right")]


def _ln_diffusion(slots: slice, xy_nm: Array, n_slots: int, size: int) -> Array:
    """Estimate it as [block, power], but for a constant, from the correlation of one position with the next."""
    squares = np.full((n_slots, 2), np.nan)
    steps_nm2, ends_nm2 = length(np.diff(xy_nm, axis=0)) ** 2, length(xy_nm[1:]) ** 2 + length(xy_nm[:-1]) ** 2
    squares[slots.start : slots.stop - 1] = np.column_stack([steps_nm2, ends_nm2])
    steps_nm2, ends_nm2 = nan_mean(in_blocks(squares, size), 1).T
    rates = -np.log1p(-np.clip(steps_nm2 / (ends_nm2 + 1e-9), 1e-6, 0.9))
    return np.log(rates)[:, None] + np.outer(np.log(ends_nm2 + 1e-9), _POWERS)


def _steady_parts(blocks: Array, ln_paces: Array) -> list[Array]:
    """Split these blocks where the means of the two sides differ most, again and again while that is clear."""
    n, values = len(blocks), ln_paces[blocks]
    if n < 2 * _FEWEST_BLOCKS:
        return [blocks]
    n_before = np.arange(_FEWEST_BLOCKS, n - _FEWEST_BLOCKS + 1)
    sums, n_before = np.cumsum(values, axis=0), n_before[:, None]
    before = sums[_FEWEST_BLOCKS - 1 : n - _FEWEST_BLOCKS]
    differences = before / n_before - (sums[-1] - before) / (n - n_before)
    sds = np.sqrt(np.mean(np.diff(values, axis=0) ** 2, axis=0) / 2) + 1e-9
    scores = np.abs(differences) / sds * np.sqrt(n_before * (n - n_before) / n)
    best = int(np.argmax(scores[:, 0]))
    at_any_power = np.min(differences[best] * np.sign(differences[best, 0]))
    if scores[best, 0] < _STANDARD_ERRORS or at_any_power < np.log(_LEAST_FACTOR):
        return [blocks]
    return [part for side in np.split(blocks, [_FEWEST_BLOCKS + best]) for part in _steady_parts(side, ln_paces)]

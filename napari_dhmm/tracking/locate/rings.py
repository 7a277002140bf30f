"""Keep the beads out of the background.

No fit takes all of a bead: its rings reach beyond the patch, and its focus is never quite the learned one. What is left
is the same in frame after frame, so the background would collect it, and then pull the bead towards its anchor or push
it away. But it is centred on the bead, which dirt is not. So all that a sphere could make is taken out of the residual.
"""

import numpy as np

from ...arrays import Array, kernel
from .refine import N_HARMONICS, Kinds, Tables, X, Y


@kernel
def remove_rings(residual: Array, first_row: int, kinds: Kinds, kind_of: Array, fits: Array) -> None:
    """From a whole field, around each bead that was found."""
    for bead in range(len(fits)):
        if np.isfinite(fits[bead, X]):
            _remove(residual, kinds[kind_of[bead]], round(fits[bead, X]), round(fits[bead, Y]) - first_row)


@kernel
def _remove(residual: Array, tables: Tables, x: int, y: int) -> None:
    rings, harmonics, step = tables.rings, tables.harmonics, tables.row_step
    half = len(rings) // 2
    rows = range(max((y - half + step - 1) // step, 0), min((y + half) // step + 1, len(residual)))
    start, stop = max(x - half, 0), min(x + half + 1, residual.shape[1])
    corners = rings[0, 0]  # They lie beyond the last ring.
    # The harmonics are as good as orthogonal on a ring, so one pass measures them all.
    sums, norms = np.zeros((corners + 1, N_HARMONICS), np.float32), np.zeros((corners + 1, N_HARMONICS), np.float32)
    for row in rows:
        values, at = residual[row, start:stop], row * step - y + half
        ring, patterns = rings[at, start - x + half :], harmonics[at, start - x + half :]
        for pixel in range(len(values)):
            own, value = ring[pixel], values[pixel]
            for order in range(N_HARMONICS):
                pattern = patterns[pixel, order]
                sums[own, order] += pattern * value
                norms[own, order] += pattern * pattern
    around = sums[corners, 0] / max(norms[corners, 0], 1)  # This light belongs to the background.
    for own in range(corners + 1):
        for order in range(N_HARMONICS):
            mean = sums[own, order] / max(norms[own, order], 1) - around * (order == 0)
            sums[own, order] = mean * (own < corners)
    for row in rows:
        values, at = residual[row, start:stop], row * step - y + half
        ring, patterns = rings[at, start - x + half :], harmonics[at, start - x + half :]
        for pixel in range(len(values)):
            own, symmetric = ring[pixel], np.float32(0)
            for order in range(N_HARMONICS):
                symmetric += patterns[pixel, order] * sums[own, order]
            values[pixel] -= symmetric

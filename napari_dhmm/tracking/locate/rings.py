"""Keep the beads out of the background.

No fit takes all of a bead: its rings reach beyond the patch, and its focus is never quite the learned one. What is left
is the same in frame after frame, so the background would collect it, and then pull the bead towards its anchor or push
it away. But it is centred on the bead, which dirt is not. So all that a sphere could make is taken out of the residual.
"""

import numpy as np

from ...arrays import Array, kernel
from .refine import Kinds, Tables, X, Y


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
    sums, norms = np.empty(corners + 1, np.float32), np.empty(corners + 1, np.float32)
    for order in range(len(harmonics)):
        sums.fill(0)
        norms.fill(1e-6)
        for row in rows:
            values, at = residual[row, start:stop], row * step - y + half
            ring, pattern = rings[at, start - x + half :], harmonics[order, at, start - x + half :]
            for pixel in range(len(values)):
                sums[ring[pixel]] += pattern[pixel] * values[pixel]
                norms[ring[pixel]] += pattern[pixel] * pattern[pixel]
        # The light around the bead belongs to the background.
        around = sums[corners] / norms[corners] if order == 0 else 0.0
        for index in range(corners):
            sums[index] = sums[index] / norms[index] - around
        sums[corners] = 0
        for row in rows:
            values, at = residual[row, start:stop], row * step - y + half
            ring, pattern = rings[at, start - x + half :], harmonics[order, at, start - x + half :]
            for pixel in range(len(values)):
                values[pixel] -= pattern[pixel] * sums[ring[pixel]]

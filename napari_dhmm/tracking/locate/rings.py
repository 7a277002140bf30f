"""Keep the beads out of the background.

No fit takes all of a bead: its rings reach beyond the patch, and its focus is never quite the learned one. What is left
is the same in frame after frame, so the background would collect it, and then pull the bead towards its anchor or push
it away. But it is centred on the bead, which dirt is not. So all that a sphere could make is taken out of the residual.
"""

import numpy as np

from ...arrays import Array, kernel
from .bead_image import N_HARMONICS, BeadImage
from .refine import X


def remove_rings(residual: Array, first_row: int, images: tuple[BeadImage, ...], kind_of: Array, fits: Array) -> None:
    """From a whole field, around each bead that was found."""
    for kind in set(kind_of.tolist()):
        xy = np.rint(fits[(kind_of == kind) & np.isfinite(fits[:, X]), :2]).astype(np.int64) - (0, first_row)
        rings, harmonics = images[kind].rings
        _remove_all(residual, images[kind].row_step, rings, harmonics, xy)


@kernel
def _remove_all(residual: Array, step: int, rings: Array, harmonics: Array, xy: Array) -> None:
    for x, y in xy:
        _remove(residual, step, rings, harmonics, x, y)


@kernel
def _remove(residual: Array, step: int, rings: Array, harmonics: Array, x: int, y: int) -> None:
    half = len(rings) // 2
    rows = range(max((y - half + step - 1) // step, 0), min((y + half) // step + 1, len(residual)))
    start, stop = max(x - half, 0), min(x + half + 1, residual.shape[1])
    corners = rings[0, 0]  # They lie beyond the last ring.
    # The harmonics are as good as orthogonal on a ring, so one pass measures them all.
    shape = (corners + 1, N_HARMONICS)
    sums, norms = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    # Unsigned, or every index is checked for a sign.
    source, target, width = np.uintp(start), np.uintp(start - x + half), np.uintp(stop - start)
    for row in rows:
        line, at = np.uintp(row), np.uintp(row * step - y + half)
        for pixel in range(width):
            own, value = rings[at, target + pixel], residual[line, source + pixel]
            for order in range(N_HARMONICS):
                pattern = harmonics[at, target + pixel, order]
                sums[own, order] += pattern * value
                norms[own, order] += pattern * pattern
    around = sums[corners, 0] / max(norms[corners, 0], 1)  # This light belongs to the background.
    for own in range(corners + 1):
        for order in range(N_HARMONICS):
            mean = sums[own, order] / max(norms[own, order], 1) - around * (order == 0)
            sums[own, order] = mean * (own < corners)
    for row in rows:
        line, at = np.uintp(row), np.uintp(row * step - y + half)
        for pixel in range(width):
            own, symmetric = rings[at, target + pixel], np.float32(0)
            for order in range(N_HARMONICS):
                symmetric += harmonics[at, target + pixel, order] * sums[own, order]
            residual[line, source + pixel] -= symmetric

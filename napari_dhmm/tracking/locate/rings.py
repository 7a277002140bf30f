"""Keep the beads out of the background.

No fit takes all of a bead: its rings reach beyond the patch, and its focus is never quite the learned one. What is left
is the same in frame after frame, so the background would collect it, and then pull the bead towards its anchor or push
it away. But it is centred on the bead, which dirt is not. So all that a sphere could make is taken out of the residual.
"""

import numpy as np

from ...arrays import Array
from ...compiling import kernel
from .bead_image import N_HARMONICS, BeadImage
from .refine import found


def reach_of_the_rings_px(images: tuple[BeadImage, ...]) -> Array:
    return np.array([len(image.rings[0]) // 2 + 1 for image in images])


def remove_rings(residual: Array, first_row: int, images: tuple[BeadImage, ...], kind_of: Array, fits: Array) -> None:
    """From a whole field, around each bead that was found."""
    for kind in set(kind_of.tolist()):
        xy = np.rint(fits["xy"][(kind_of == kind) & found(fits)]).astype(np.int64) - (0, first_row)
        rings, harmonics = images[kind].rings
        scratch = np.empty((2, int(rings[0, 0]) + 1, N_HARMONICS), np.float32)
        _remove(residual, images[kind].row_step, rings, harmonics, xy, *scratch)


@kernel
def _remove(residual: Array, step: int, rings: Array, harmonics: Array, xy: Array, sums: Array, norms: Array) -> None:
    half, corners = len(rings) // 2, len(sums) - 1  # The corners lie beyond the last ring.
    for bead in range(len(xy)):
        x, y = xy[bead, 0], xy[bead, 1]
        rows = range(max((y - half + step - 1) // step, 0), min((y + half) // step + 1, len(residual)))
        start, stop = max(x - half, 0), min(x + half + 1, residual.shape[1])
        source, target, width = np.uintp(start), np.uintp(start - x + half), np.uintp(stop - start)
        for ring in range(len(sums)):
            for order in range(N_HARMONICS):
                sums[ring, order] = norms[ring, order] = 0
        # The harmonics are as good as orthogonal on a ring, so one pass measures them all.
        for row in rows:
            line, at = np.uintp(row), np.uintp(row * step - y + half)
            for pixel in range(width):
                own, value = rings[at, target + pixel], residual[line, source + pixel]
                for order in range(N_HARMONICS):
                    sums[own, order] += harmonics[at, target + pixel, order] * value
                    norms[own, order] += harmonics[at, target + pixel, order] ** 2
        around = sums[corners, 0] / max(norms[corners, 0], 1)  # This light belongs to the background.
        for ring in range(len(sums)):
            for order in range(N_HARMONICS):
                mean = sums[ring, order] / max(norms[ring, order], 1) - around * (order == 0)
                sums[ring, order] = mean * (ring < corners)
        for row in rows:
            line, at = np.uintp(row), np.uintp(row * step - y + half)
            for pixel in range(width):
                own, symmetric = rings[at, target + pixel], np.float32(0)
                for order in range(N_HARMONICS):
                    symmetric += harmonics[at, target + pixel, order] * sums[own, order]
                residual[line, source + pixel] -= symmetric

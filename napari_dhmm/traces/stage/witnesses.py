"""The beads that show how the stage moves, and their mean positions in blocks of time.

In this package a position is the complex number x + iy, in nm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...arrays import Array
from ...compiling import kernel
from ..blocks import nan_mean

_BLOCK_S, _FEWEST_FRAMES = 1.0, 5


@dataclass(frozen=True)
class Witness:
    """``z_nm`` holds one bead's (n_fields, n) positions from slot ``first`` on, with NaN where they must not count."""

    first: int
    z_nm: Array
    is_stuck: bool

    @classmethod
    def of_all(cls, first: int, xy_nm: Array, is_stuck: bool) -> list["Witness"]:
        """Take (n_beads, n_fields, n, 2) positions. Fields are never quite aligned, so both are put on the first."""
        if xy_nm.shape[1] > 1:
            xy_nm = xy_nm - np.nan_to_num(nan_mean(xy_nm - xy_nm[:, :1], 2))[:, :, None]
        # All beads are held at once, and single precision still resolves a tenth of a nm across a millimetre.
        return [cls(first, z_nm, is_stuck) for z_nm in as_complex(xy_nm)]

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + self.z_nm.shape[1])


def as_complex(xy_nm: Array) -> Array:
    return np.ascontiguousarray(xy_nm, np.float32).view(np.complex64)[..., 0]


def as_xy(z_nm: Array) -> Array:
    return np.stack([z_nm.real, z_nm.imag], axis=-1).astype(float)


@dataclass(frozen=True)
class Blocks:
    """Each bead's positions, summed up in blocks of about a second. So the frame rate matters no further.

    Attributes
    ----------
    edges : (n_blocks + 1,)
        The first slot of each block. No block spans a break.
    segments
        The blocks from each break to the next.
    counts, means_nm, scatter_nm2 : (n_beads, n_blocks)
        The number of positions, their mean, and their mean squared distance from it. The last two are NaN for none.
    is_stuck : (n_beads,)
    """

    edges: Array
    segments: list[slice]
    counts: Array
    means_nm: Array
    scatter_nm2: Array
    is_stuck: Array

    @classmethod
    def of(cls, witnesses: Sequence[Witness], n_slots: int, dt_s: float, breaks: Sequence[int] = ()) -> "Blocks":
        """``breaks`` are the slots, in order, at which the stage may be somewhere new."""
        starts: list[int] = []
        segments = []
        for start, stop in pairwise([0, *breaks, n_slots]):
            n_blocks = max(round((stop - start) / frames_in_a_block(dt_s)), 1)
            segments.append(slice(len(starts), len(starts) + n_blocks))
            starts += np.linspace(start, stop, n_blocks, endpoint=False).astype(int).tolist()
        edges = np.array([*starts, n_slots])

        counts, scatter_nm2 = np.empty((2, len(witnesses), len(starts)))
        means_nm = np.empty(counts.shape, complex)
        for at, bead in enumerate(witnesses):
            its_edges = np.clip(edges - bead.first, 0, bead.z_nm.shape[1])
            _sum_up(bead.z_nm, its_edges, counts[at], means_nm[at], scatter_nm2[at])
        return cls(edges, segments, counts, means_nm, scatter_nm2, np.array([bead.is_stuck for bead in witnesses]))

    @property
    def centres(self) -> Array:
        """Return the slot in the middle of each block."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2


def frames_in_a_block(dt_s: float) -> int:
    return max(round(_BLOCK_S / dt_s), _FEWEST_FRAMES)


@kernel
def _sum_up(z_nm: Array, edges: Array, counts: Array, means_nm: Array, scatter_nm2: Array) -> None:
    """Fill in the last three for one bead."""
    for block in range(len(counts)):
        count, sum_x, sum_y, sum_of_squares = 0, 0.0, 0.0, 0.0
        for field in range(len(z_nm)):
            for t in range(edges[block], edges[block + 1]):
                x, y = np.float64(z_nm[field, t].real), np.float64(z_nm[field, t].imag)
                if not np.isnan(x):
                    count += 1
                    sum_x += x
                    sum_y += y
                    sum_of_squares += x * x + y * y
        mean_x, mean_y = sum_x / np.float64(count), sum_y / np.float64(count)
        counts[block] = count
        means_nm[block] = complex(mean_x, mean_y)
        scatter_nm2[block] = sum_of_squares / np.float64(count) - mean_x * mean_x - mean_y * mean_y

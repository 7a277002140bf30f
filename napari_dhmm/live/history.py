"""Everything tracked so far, in blocks that are only ever appended to, so that other threads can read them."""

from array import array
from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..tracking.link.tracker import Positions
from ..tracking.locate.states import OUTPUT_SIZE

_BLOCK_FRAMES = 256
NOT_DECODED, STUCK = -1, -2


@dataclass
class _Block:
    first: int
    ids: Array
    values: Array
    rho_nm: Array
    states: Array
    filled: int = 0


class History:
    """Indexed by tracked frame; ``slots`` gives each one's place in time."""

    def __init__(self) -> None:
        self._blocks: list[_Block] = []
        self._firsts: list[int] = []
        self._slots = array("q")

    def __len__(self) -> int:
        return len(self._slots)

    def slot(self, frame: int) -> int:
        return self._slots[frame]

    def slots(self, start: int, stop: int) -> Array:
        return np.array(self._slots[start:stop], np.int64)

    def frame_at(self, slot: int) -> int | None:
        frame = bisect_right(self._slots, slot) - 1
        return frame if frame >= 0 and self._slots[frame] == slot else None

    def append(self, slot: int, ids: Array, values: Array, rho_nm: Array, states: Array) -> None:
        """``values`` is (fields, beads, 4); the other two are (fields, beads)."""
        block = self._blocks[-1] if self._blocks else None
        if block is None or block.filled == _BLOCK_FRAMES or not np.array_equal(block.ids, ids):
            shape = (_BLOCK_FRAMES, *states.shape)
            block = _Block(
                len(self),
                ids,
                np.empty((*shape, OUTPUT_SIZE), np.float32),
                np.empty(shape, np.float16),
                np.empty(shape, np.int8),
            )
            self._blocks.append(block)
            self._firsts.append(block.first)
        block.values[block.filled], block.rho_nm[block.filled], block.states[block.filled] = (
            values,
            np.minimum(rho_nm, 6e4),
            states,
        )
        block.filled += 1
        self._slots.append(slot)

    def _block(self, frame: int) -> tuple[_Block, int]:
        block = self._blocks[bisect_right(self._firsts, frame) - 1]
        return block, frame - block.first

    def settle(self, frame: int, ids: Array, states: Array) -> None:
        """Replace the states first given to a frame by those that hindsight gives."""
        block, row = self._block(frame)
        _, there, here = (
            (None, slice(None), slice(None))
            if block.ids is ids
            else np.intersect1d(block.ids, ids, return_indices=True)
        )
        before = block.states[row][:, there]
        block.states[row][:, there] = np.where(
            (before >= 0) & (states[:, here] != NOT_DECODED), states[:, here], before
        )

    def at(self, frame: int) -> tuple[Array, Array, Array]:
        """Ids, (fields, beads, 4) fits and (fields, beads) states."""
        block, row = self._block(frame)
        return block.ids, block.values[row], block.states[row]

    def first_frame_from(self, slot: int) -> int:
        return bisect_left(self._slots, slot)

    def positions(self, start: int, stop: int) -> list[Positions]:
        """Of these frames, counted from ``start``."""
        parts = []
        for block in self._blocks[max(bisect_right(self._firsts, start) - 1, 0) : bisect_left(self._firsts, stop)]:
            skipped = max(start - block.first, 0)
            values = block.values[skipped : min(block.filled, stop - block.first)]
            parts.append(Positions(block.first + skipped - start, block.ids, values))
        return parts

    def trace(self, bead: int, start: int, stop: int) -> tuple[Array, Array]:
        """(n, fields) distances from the anchor, and states, of one bead in these frames."""
        n_fields = self._blocks[0].states.shape[1]
        rho_nm, states = np.full((stop - start, n_fields), np.nan), np.full((stop - start, n_fields), NOT_DECODED)
        for block in self._blocks[max(bisect_right(self._firsts, start) - 1, 0) : bisect_right(self._firsts, stop - 1)]:
            first, last = max(start, block.first), min(stop, block.first + block.filled)
            for column in np.flatnonzero(block.ids == bead):
                rows = slice(first - block.first, last - block.first)
                rho_nm[first - start : last - start] = block.rho_nm[rows, :, column]
                states[first - start : last - start] = block.states[rows, :, column]
        return rho_nm, states

"""Uncompressed Norpix StreamPix sequences.

pims reads them too, but trackpy imports pims wherever it is installed, which slows every start by a quarter.
"""

import struct
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import DhmmError
from .movie import Movie

_MAGIC = 0xFEED
_GREY, _BAYER = 100, 101  # Formats of the pixels.
# Magic, version; width, height, bits, format, frames promised; bytes from frame to frame, rate; compression.
_HEADER = struct.Struct("<I24xi516x3I8x2I4xId28xI")


class SeqMovie(Movie):
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            header = _HEADER.unpack(file.read(_HEADER.size))
        magic, version, width, height, bits, layout, promised, self._stride, rate, compression = header
        if magic != _MAGIC:
            raise ValueError("it has no Norpix header")
        if layout == _BAYER:
            raise DhmmError(
                f"'{path.name}' holds a colour camera's raw Bayer mosaic, which would pull beads towards certain "
                "pixels. Export it from StreamPix as TIFF or AVI."
            )
        if compression or layout != _GREY or bits not in (8, 16):
            raise DhmmError(f"'{path.name}' is compressed or in colour. Export it from StreamPix as TIFF or AVI.")
        self._source, self._start = path, 8192 if version >= 5 else 1024
        frame_bytes = width * height * bits // 8
        # Each frame is followed by its time: seconds, milliseconds and, from version 5, microseconds.
        complete = (path.stat().st_size - self._start - frame_bytes - 8) // self._stride + 1
        super().__init__(path, (min(complete, promised or complete), height, width), f"u{bits // 8}")
        if len(self) < promised:
            self.note_cut_short(promised)
        stamps = []
        with path.open("rb", buffering=0) as file:
            for index in range(len(self)):
                file.seek(self._offset(index) + frame_bytes)
                stamps.append(struct.unpack("<IHH", file.read(8)))
        self.times_s = (np.array(stamps) - (stamps[0][0], 0, 0)) @ (1, 1e-3, 1e-6 * (version >= 5))
        self.interval_s, self.interval_is_requested = 1 / rate if rate > 0 else None, True

    def _offset(self, index: int) -> int:
        return self._start + index * self._stride

    def _frame(self, index: int) -> Array:
        pixels = np.fromfile(
            self._source, self.dtype.newbyteorder("<"), self.size // len(self), offset=self._offset(index)
        )
        return pixels.reshape(self.shape[1:])

    def stored_at(self, index: int) -> tuple[Path, int] | None:
        return (self._source, self._offset(index)) if self.dtype.newbyteorder("<").isnative else None

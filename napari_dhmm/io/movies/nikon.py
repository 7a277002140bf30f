"""Nikon ND2, through the optional nd2 package."""

from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import missing_extra
from ...settings import Settings
from .movie import Movie, chosen_index, time_series, to_grey
from .tiff_metadata import calibrated


class Nd2Movie(Movie):
    def __init__(self, path: Path, settings: Settings) -> None:
        try:
            import nd2
        except ImportError as error:
            raise missing_extra("Reading ND2", "formats") from error
        self._file = file = nd2.ND2File(path)
        try:
            sizes = file.sizes
            # The channels of a frame are stored together, so they are no axis of the sequence.
            self._channel = chosen_index(path.name, "channel", sizes.get("C", 1), settings)
            planes = time_series(path.name, {axis: n for axis, n in sizes.items() if axis not in "CYXS"}, settings)
            self._planes = planes[planes < file.attributes.sequenceCount]
            super().__init__(path, (len(self._planes), sizes["Y"], sizes["X"]), file.dtype)
            if len(self) < len(planes):
                self.note_cut_short(len(planes))
            voxel = file.voxel_size()
            self.pixel_size_nm = calibrated(voxel.x * 1e3, voxel.y * 1e3)
            events = {event.get("Index"): event.get("Time [s]") for event in file.events()}
            times_s = np.array([events.get(plane) for plane in self._planes], float)
            self.times_s = times_s if np.isfinite(times_s).all() else None
        except BaseException:
            file.close()
            raise

    def _frame(self, index: int) -> Array:
        frame = self._file.read_frame(int(self._planes[index]))
        return to_grey(frame[self._channel] if "C" in self._file.sizes else frame)

    def close(self) -> None:
        self._file.close()

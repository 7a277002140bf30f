"""What a live run writes as it goes, so that a kill or a full disk loses nothing already recorded."""

import os
import queue
import threading
from array import array
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import tifffile

from ..arrays import Array
from ..io.busy_files import move
from ..io.result_folder.own_files import JOURNAL_FILES
from ..settings import Settings
from .history import History
from .sources import Frame

FRAMES_FILE = "frames.tif"
_SOFTWARE = "napari-dhmm live"
_HEADER = b"bead,field,frame,time_s,x_px,y_px,error_nm,fit_quality,flag\n"
_QUEUE_BYTES = 1_000_000_000


class Journal:
    """Positions as a track table that grows by whole lines. A write that fails is undone and tried again later."""

    def __init__(self, folder: Path) -> None:
        self._positions, self._settings_path = (folder / name for name in JOURNAL_FILES)
        self._frames_written = self._size = 0
        self._settings: Settings | None = None

    def flush(self, history: History, fields: tuple[str, ...], settings: Settings) -> None:
        stop = len(history)
        if not (lines := _lines(history, self._frames_written, stop, fields, settings)):
            return
        with self._positions.open("r+b" if self._size else "wb", buffering=0) as file:
            try:
                file.seek(self._size)
                data = memoryview((b"" if self._size else _HEADER) + lines)
                while data:
                    data = data[file.write(data) :]
                os.fsync(file.fileno())
                self._size, self._frames_written = file.tell(), stop
            finally:
                file.truncate(self._size)
        if settings != self._settings:
            partial = self._settings_path.with_suffix(".partial")
            settings.save(partial)
            move(partial, self._settings_path)
            self._settings = settings


def _lines(history: History, start: int, stop: int, fields: tuple[str, ...], settings: Settings) -> bytes:
    """Write the positions in these frames as text. Arrow does that without holding up the thread of the frames."""
    assert settings.frame_interval and settings.pixel_size
    text, slots = pa.BufferOutputStream(), history.slots(start, stop)
    for block in history.positions(start, stop):
        frames, turns, beads = np.nonzero(np.isfinite(block.values[..., 0]))
        x_px, y_px, error_px, quality = block.values[frames, turns, beads].astype(float).T
        its_slots = slots[block.first + frames]
        columns = {
            "bead": block.ids[beads],
            "field": pa.array(fields).take(turns),
            "frame": its_slots,
            "time_s": ((its_slots + turns / len(fields)) * settings.frame_interval).round(6),
            "x_px": x_px.round(4),
            "y_px": y_px.round(4),
            "error_nm": (error_px * np.mean(settings.pixel_size)).round(2),
            "fit_quality": quality.round(3),
            "flag": pa.repeat("ok", len(frames)),
        }
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns), text, options)
    return bytes(text.getvalue())


def was_recorded_live(path: Path) -> bool:
    """Whether a ``Recorder`` wrote this file, as its first page says."""
    try:
        with tifffile.TiffFile(path) as file:
            return bool(file.pages.first.software == _SOFTWARE)
    except Exception:  # Whatever cannot be read is not ours to replace.
        return False


class Recorder:
    """Frames to a TIFF, on a thread of its own. A missed frame is written blank, so that page n is slot n."""

    def __init__(self, folder: Path) -> None:
        self.path, self.trouble = folder / FRAMES_FILE, ""
        self._queue: queue.SimpleQueue[Frame | None] = queue.SimpleQueue()
        self._offsets = array("q")
        self._blank = np.zeros((0, 0))
        self._thread = threading.Thread(target=self._run, name="dhmm-recorder", daemon=True)
        self._thread.start()

    def add(self, frame: Frame) -> None:
        if self._queue.qsize() * frame.image.nbytes >= _QUEUE_BYTES:
            self.trouble = (
                f"The disk is too slow: some frames are blank in {FRAMES_FILE}. They were tracked all the same."
            )
        elif self._thread.is_alive():
            self._queue.put(frame)

    def _run(self) -> None:
        try:
            if (frame := self._queue.get()) is None:
                return
            self._blank = np.zeros_like(frame.image)
            with tifffile.TiffWriter(self.path, bigtiff=True) as file:
                while frame is not None:
                    for image in [self._blank] * (frame.slot - len(self._offsets)) + [frame.image]:
                        written: Any = file.write(
                            image, photometric="minisblack", metadata=None, software=_SOFTWARE, returnoffset=True
                        )
                        file.filehandle.flush()
                        self._offsets.append(written[0])
                    frame = self._queue.get()
        except OSError as error:
            self.trouble = (
                f"Recording stopped after {len(self._offsets)} frames ({error.strerror}); the disk may be full. "
                "Those frames are kept, and tracking goes on."
            )

    def reread(self, slot: int) -> Array | None:
        if slot >= len(self._offsets):
            return None
        return np.fromfile(self.path, self._blank.dtype, self._blank.size, offset=self._offsets[slot]).reshape(
            self._blank.shape
        )

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join()

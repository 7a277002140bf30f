"""Frames that another program is writing: to one TIFF, or as files in a folder."""

import os
import re
import statistics
import struct
import threading
import time
from abc import abstractmethod
from array import array
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..arrays import Array
from ..errors import DhmmError
from ..io.movies.images import counter_place, numbers_in, one_series, read_image
from ..io.movies.tiff import grey_page
from ..io.movies.tiff_metadata import read_metadata
from ..settings import Settings
from .sources import Frame, FrameSource

_POLL_S = 0.004
_RELIST_S = 0.5
_GIVE_UP_S = 2.0
_FILES_TO_LEARN_NUMBERING = 8


class Polled(FrameSource):
    """What was complete when it was stopped is still read, but a writer that goes on cannot hold it for ever."""

    def __init__(self, path: Path) -> None:
        self.name, self.path = path.name, path
        self._stopped_at = float("inf")

    @abstractmethod
    def _try(self) -> Frame | None: ...

    def next_frame(self, timeout_s: float) -> Frame | None:
        deadline = time.monotonic() + timeout_s
        while not self.finished and (frame := self._try()) is None:
            self.finished = time.monotonic() > self._stopped_at
            if time.monotonic() >= deadline:
                return None
            time.sleep(_POLL_S)
        if self.finished:
            return None
        self.finished = time.monotonic() > self._stopped_at + 5 * _GIVE_UP_S
        self.trouble = f"'{self.name}' may hold later frames; analyse it offline to include them." * self.finished
        return frame

    def stop(self) -> None:
        self._stopped_at = min(self._stopped_at, time.monotonic())


class GrowingTiff(Polled):
    """Follows the chain of pages itself: reopening the file for each frame would get slower as it grows."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._source, self._lock = path, threading.Lock()
        self._file: Any = None
        self._pages = array("q")  # Where each page of the chain lies.
        self._delivered, self._size_before = 0, 0

    def _open(self) -> bool:
        try:
            handle = self._source.open("rb", buffering=0)
        except FileNotFoundError:
            self.trouble = f"'{self.name}' does not exist yet."
            return False
        except PermissionError:
            self.trouble = f"'{self.name}' is locked by another program, or may not be read."
            return False
        try:
            # tifffile would otherwise refuse everything beyond the size that the file has now.
            file = tifffile.TiffFile(handle, size=2**62, is_ome=False, is_mmstack=False)
            first: Any = file.pages.first
            if not self._complete(first, os.fstat(handle.fileno()).st_size):
                raise ValueError
        except Exception:  # Half a header fails in many ways.
            handle.close()
            self.trouble = f"The first frame of '{self.name}' is only half written, or it is no TIFF."
            return False
        self._file, self._handle = file, handle
        self._pages.append(first.offset)
        header = file.imagej_metadata or {}
        summary = (file.micromanager_metadata or {}).get("Summary", {}) if file.is_micromanager else {}
        if max(header.get("channels", 1), *(summary.get(name, 1) for name in ("Channels", "Positions", "Slices"))) > 1:
            raise DhmmError(
                f"'{self.name}' interleaves several channels, positions or planes. Record one to follow it live."
            )
        self.pixel_size_nm, self.interval_s, _ = read_metadata(file, 0, {}, Settings(), 0)
        if file.is_micromanager:
            self.requested_interval_s, self.interval_s = self.interval_s, None
        return True

    @staticmethod
    def _complete(page: Any, size: int) -> bool:
        return all(
            offset > 0 and count > 0 and offset + count <= size
            for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)
        )

    def _number(self, at: int, layout: str) -> int:
        self._handle.seek(at)
        return struct.unpack(layout, self._handle.read(struct.calcsize(layout)))[0]

    def _following(self, offset: int) -> int:
        tiff = self._file.tiff
        return self._number(
            offset + tiff.tagnosize + self._number(offset, tiff.tagnoformat) * tiff.tagsize, tiff.offsetformat
        )

    def _read(self, index: int) -> Array | None:
        size = os.fstat(self._handle.fileno()).st_size
        while len(self._pages) <= index and 0 < (following := self._following(self._pages[-1])) < size:
            self._pages.append(following)
        if index < len(self._pages):
            self._file.filehandle.seek(self._pages[index])
            page = tifffile.TiffPage(self._file, index)
            if not self._complete(page, size):
                raise ValueError
            return grey_page(page)
        # ImageJ-style writers append bare frames, and the other pages only when they close. Using the size of
        # the poll before keeps those pages from being taken for a frame.
        first, size, self._size_before = self._file.pages.first, self._size_before, size
        if len(self._pages) == 1 and first.is_final and first.samplesperpixel == 1:
            if size >= first.dataoffsets[0] + max(index + 1, 3) * first.nbytes:
                self._handle.seek(first.dataoffsets[0] + index * first.nbytes)
                pixels = np.frombuffer(self._handle.read(first.nbytes), self._file.byteorder + first.dtype.char)
                return pixels.reshape(first.shape).astype(first.dtype)
        elif following:
            raise ValueError
        return None

    def _try(self) -> Frame | None:
        if self._file is None and not self._open():
            return None
        try:
            with self._lock:
                image = self._read(self._delivered)
        except Exception:  # Half a page fails in many ways; it is tried again.
            self.trouble = f"Frame {self._delivered} of '{self.name}' is only half written."
            return None
        if image is None:
            return None
        self._delivered += 1
        return Frame(image, self._delivered - 1)

    def reread(self, slot: int) -> Array | None:
        with self._lock:
            return self._read(slot) if slot < self._delivered and not self._handle.closed else None

    def close(self) -> None:
        if self._file is not None:
            with self._lock:
                self._handle.close()


class FillingFolder(Polled):
    """Guesses the next file's name, and lists the folder only when that fails: listing gets slower as it fills."""

    def __init__(self, path: Path, settings: Settings) -> None:
        super().__init__(path)
        self._folder, self._settings = path, settings
        self._waiting: deque[Path] = deque()
        self._names: dict[int, str] = {}
        self._last: Path | None = None
        self._place: int | None = None  # Of the frame counter among the numbers in a name.
        self._first_number = self._stride = 0
        self._progress_at = self._listed_at = 0.0

    def _number(self, path: Path) -> int:
        return numbers_in(path)[self._place or 0]

    def _guess(self) -> Path | None:
        if self._last is None or self._stride != 1:
            return None
        stem, counter = self._last.stem, list(re.finditer(r"\d+", self._last.stem))[self._place or 0]
        following = str(int(counter[0]) + 1).zfill(len(counter[0]))
        guess = self._last.with_stem(stem[: counter.start()] + following + stem[counter.end() :])
        return guess if guess.exists() else None

    def _list(self) -> None:
        self._listed_at = time.monotonic()
        if not self._folder.is_dir():
            self.trouble = f"The folder '{self.name}' does not exist yet."
            return
        paths = one_series(self._folder, self._settings)
        if self._place is None:
            if len(paths) < (_FILES_TO_LEARN_NUMBERING if self._listed_at < self._stopped_at else 2):
                return
            if (place := counter_place(paths)) is None:
                raise DhmmError(f"The files in '{self.name}' are not numbered in sequence. Save frames with a counter.")
            self._place = place
            numbers = [self._number(path) for path in paths]
            self._first_number, self._stride = numbers[0], statistics.median_low(np.diff(numbers).tolist())
        self._waiting = deque(
            path for path in paths if self._last is None or self._number(path) > self._number(self._last)
        )

    def _try(self) -> Frame | None:
        now = time.monotonic()
        overdue = now - max(self._progress_at, self._listed_at) > _RELIST_S or self._listed_at < self._stopped_at < now
        if not self._waiting and (guess := self._guess()):
            self._waiting.append(guess)
        elif len(self._waiting) < 2 and overdue:
            self._list()
        if not self._waiting:
            return None
        path = self._waiting[0]
        try:
            image: Array | None = read_image(path)
        except Exception:  # Half a file fails in many ways; it is tried again.
            self.trouble = f"'{path.name}' is only half written."
            if len(self._waiting) < 2 or (now - self._progress_at < _GIVE_UP_S and now < self._stopped_at):
                return None
            image = None  # The writer has moved on, so it will stay so: a gap.
        self._last, self._progress_at = self._waiting.popleft(), now
        if image is None:
            return self._try()
        slot = round((self._number(path) - self._first_number) / self._stride)
        slot = max(slot, next(reversed(self._names), -1) + 1)
        self._names[slot] = path.name
        return Frame(image, slot)

    def reread(self, slot: int) -> Array | None:
        return read_image(self._folder / self._names[slot]) if slot in self._names else None

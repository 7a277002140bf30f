"""Frames from a pymmcore-plus core: its acquisitions, and its continuous mode."""

import sys
import time
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DhmmError, missing_extra
from ..io.clock import RunClock
from ..io.movies.movie import chosen_index
from ..io.movies.tiff_metadata import calibrated
from ..io.sources import existing
from ..settings import Settings
from .sources import Frame, PushSource

_POLL_S = 0.004
_SETTLING_S = 1.0  # napari-micromanager resets the sliders just after an acquisition.
_FRAMES_TO_COMPARE, _SAME_RATE = 24, 0.1


def shared_core() -> Any:
    """napari-micromanager's core if that plugin has one, else the global one. It can be swapped, so ask each time."""
    try:
        from pymmcore_plus import CMMCorePlus
    except ImportError as error:
        raise missing_extra("A camera", "live") from error
    try:
        from napari_micromanager import get_core

        return get_core()
    except (ImportError, RuntimeError):
        return CMMCorePlus.instance()


class CameraSource(PushSource):
    """Listens to whatever ``core`` acquires, and takes nothing out of its buffer.

    With ``acquire``, it also starts the camera's continuous mode if that is not running, and stops it again.
    """

    name = "camera"

    def __init__(self, core: Any = None, settings: Settings | None = None, *, acquire: bool = False) -> None:
        super().__init__()
        self._core, self._settings, self._acquire = core or shared_core(), settings or Settings(), acquire
        self._started_here = self._listening = False
        self._error: DhmmError | None = None
        self._run: Any = None  # The acquisition that the last frame belonged to.
        self._number, self._slot, self._arrived = -1, -1, 0.0
        self._acquired_at = -np.inf
        self._first_slot = 0  # Of the present frame rate.
        self._newest_interval_s: float | None = None  # Ahead of ``interval_s``, which is that of the frames delivered.
        self._clock = RunClock(0, timed=False)
        self._held: list[tuple[Any, int]] | None = None
        if not self._core.getCameraDevice():
            raise DhmmError("No camera is loaded. Load a Micro-Manager configuration first, or give its .cfg file.")

    @classmethod
    def from_configuration(cls, path: Path, settings: Settings) -> "CameraSource":
        core = shared_core()
        try:
            core.loadSystemConfiguration(str(existing(path)))
        except (OSError, RuntimeError) as error:
            raise DhmmError(
                f"Micro-Manager could not load '{path.name}' ({error}). Check it in Micro-Manager."
            ) from error
        return cls(core, settings, acquire=True)

    @property
    def acquiring(self) -> bool:
        if self._core.mda.is_running():
            self._acquired_at = time.monotonic()
        return time.monotonic() - self._acquired_at < _SETTLING_S

    def start(self) -> None:
        if self._listening or self._closed:
            return
        size_nm = self._core.getPixelSizeUm() * 1e3
        self.pixel_size_nm = calibrated(size_nm, size_nm)
        events, qt = self._core.mda.events, sys.modules.get("qtpy.QtCore")
        # Inside napari the signal is Qt's, and by default would wait for the window's event loop.
        direct = [qt.Qt.ConnectionType.DirectConnection] if qt and isinstance(events, qt.QObject) else []
        events.frameReady.connect(self._on_frame, *direct)
        self._listening = True
        if self._acquire and not (self._core.isSequenceRunning() or self._core.mda.is_running()):
            self._core.startContinuousSequenceAcquisition()
            self._started_here = True

    def _take(self, image: Any, run: Any, number: int, stamp_ms: float | None, *, timed: bool = False) -> None:
        if self._error:
            return
        interval_s = self._newest_interval_s or self._settings.frame_interval
        if run != self._run or number <= self._number:
            # Between two runs only the computer's clock knows how much time passed.
            idle_s = time.monotonic() - self._arrived
            first_slot = self._slot + (max(round(idle_s / interval_s), 1) if interval_s and self._slot >= 0 else 1)
            self._clock, self._held = RunClock(first_slot, timed), [] if self._newest_interval_s else None
        self._run, self._number, self._arrived = run, number, time.monotonic()
        if (slot := self._clock.place(number, None if stamp_ms is None else stamp_ms / 1e3)) is None:
            return
        self._slot = slot
        if self._held is None:
            self._newest_interval_s = self._clock.interval_s or self._newest_interval_s
            if not self._changes_ahead:
                self.interval_s = self._newest_interval_s
            self.push(image, slot - self._first_slot)
            return
        self._held.append((np.array(image), slot))
        if len(self._held) >= _FRAMES_TO_COMPARE:
            self._release(self._held)

    def _release(self, held: list[tuple[Any, int]]) -> None:
        """A later run joins the earlier ones only once it is known to have their frame rate."""
        before_s, now_s = self._newest_interval_s, self._clock.interval_s
        if before_s and now_s and abs(now_s / before_s - 1) > _SAME_RATE:
            self._change_rate(before_s, now_s)
            self._first_slot, self._newest_interval_s = held[0][1], now_s
        self._held = None
        for image, slot in held:
            self.push(image, slot - self._first_slot)

    def _on_frame(self, image: Any, event: Any, metadata: Any) -> None:
        """On the acquisition's thread, so it only queues, and never raises."""
        try:
            sizes, index = event.sequence.sizes if event.sequence else {}, event.index
            n_tiles = max(sizes.get("g", 1), index.get("g", 0) + 1)  # Each tile of a grid is a position.
            places = {
                "position": (index.get("p", 0) * n_tiles + index.get("g", 0), max(sizes.get("p", 1), 1) * n_tiles),
                "channel": (index.get("c", 0), sizes.get("c", 1)),
                "plane": (index.get("z", 0), sizes.get("z", 1)),
            }
            if all(at == chosen_index("The acquisition", name, n, self._settings) for name, (at, n) in places.items()):
                run, timed = event.sequence.uid if event.sequence else "events", not metadata.get("hardware_triggered")
                self._take(image, run, index.get("t", self._number + 1), metadata.get("runner_time_ms"), timed=timed)
        except DhmmError as error:
            self._error = error

    def _peek(self) -> None:
        """Continuous mode sends no signal. Its new frames are those at the end of the buffer with a higher number."""
        newest: dict[int, tuple[Any, float | None]] = {}
        # A frame that arrives meanwhile moves the others back, so the buffer's length is asked each time.
        for back in takewhile(lambda back: back < self._core.getRemainingImageCount(), count()):
            try:
                image, metadata = self._core.getNBeforeLastImageAndMD(back)
            except (IndexError, RuntimeError):
                break  # The buffer was emptied meanwhile.
            number = int(metadata["ImageNumber"])
            if self._run == "continuous" and (
                number == self._number or (back and number < self._number <= max(newest))
            ):
                break
            newest[number] = image, float(metadata["ElapsedTime-ms"]) if "ElapsedTime-ms" in metadata else None
            if self._run is None and not self._started_here:
                break  # What was acquired before the start is not part of this run.
        for number, (image, stamp_ms) in sorted(newest.items()):
            self._take(image, "continuous", number, stamp_ms)

    def next_frame(self, timeout_s: float) -> Frame | None:
        deadline = time.monotonic() + timeout_s
        while True:
            if self._error and self._queue.empty():
                raise self._error
            if (
                self._listening
                and not self._error
                and self._core.isSequenceRunning()
                and not self._core.mda.is_running()
            ):
                self._peek()
            if (frame := super().next_frame(min(_POLL_S, timeout_s))) or self.finished or time.monotonic() >= deadline:
                return frame

    def stop(self) -> None:
        if self._listening:
            self._listening = False
            self._core.mda.events.frameReady.disconnect(self._on_frame)
            if self._started_here:
                self._core.stopSequenceAcquisition()
        super().stop()

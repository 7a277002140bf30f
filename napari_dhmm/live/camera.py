"""Frames from a pymmcore-plus core: its acquisitions, and its continuous mode."""

import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DhmmError, missing_extra
from ..io.clock import RunClock
from ..io.movies.movie import chosen_index
from ..io.movies.tiff_metadata import calibrated
from ..io.sources import existing
from ..settings import Settings
from .camera_buffer import BufferReader
from .sources import Frame, PushSource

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
        self._buffer = BufferReader(self._core, self._on_buffered, lambda: self._clock.interval_s)
        self._stopping = threading.Lock()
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
        qt = sys.modules.get("qtpy.QtCore")
        # Inside napari the signals are Qt's, and by default would wait for the window's event loop.
        direct = [qt.Qt.ConnectionType.DirectConnection] if qt and isinstance(self._core.events, qt.QObject) else []
        for signal, listener in self._listeners():
            signal.connect(listener, *direct)
        self._buffer.start()
        self._listening = True
        if self._acquire and not (self._core.isSequenceRunning() or self._core.mda.is_running()):
            self._core.startContinuousSequenceAcquisition()
            self._started_here = True

    def _listeners(self) -> list[tuple[Any, Any]]:
        return [
            (self._core.mda.events.frameReady, self._on_frame),
            (self._core.events.sequenceAcquisitionStopped, self._buffer.end_the_run),
        ]

    def _take(self, image: Any, run: Any, number: int, stamp_ms: float | None, *, timed: bool = False) -> None:
        if self._error:
            return
        interval_s = self._newest_interval_s or self._settings.frame_interval
        if run != self._run or number <= self._number:
            self._end_the_run()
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

    def _end_the_run(self) -> None:
        """Frames that are still held back count if there are enough to tell their rate. Otherwise they are a gap."""
        if self._held and self._clock.interval_s:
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

    def _on_buffered(self, image: Any, run: int, number: int, time_ms: float) -> None:
        try:
            self._take(image, run, number, time_ms)
        except DhmmError as error:
            self._error = error

    def next_frame(self, timeout_s: float) -> Frame | None:
        frame = super().next_frame(0 if self._error else timeout_s)
        if frame is None and self._error:
            raise self._error
        return frame

    def stop(self) -> None:
        with self._stopping:
            if self._listening:
                self._listening = False
                self._buffer.stop()
                for signal, listener in self._listeners():
                    signal.disconnect(listener)
                was_running = self._core.isSequenceRunning()
                if self._started_here:
                    self._core.stopSequenceAcquisition()
                if was_running:
                    self._buffer.read()
                self._end_the_run()
            super().stop()

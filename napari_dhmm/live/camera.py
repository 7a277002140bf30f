"""Frames from a pymmcore-plus core: its acquisitions, and its continuous mode."""

import sys
import time
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from ..errors import DhmmError, missing_extra
from ..io.movies.movie import chosen_index
from ..io.movies.tiff_metadata import calibrated
from ..io.sources import existing
from ..settings import Settings
from .sources import Frame, PushSource

_POLL_S = 0.004
_AXES = {"p": "position", "c": "channel", "z": "plane"}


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
        self._first_stamp = (0, 0.0)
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

    def start(self) -> None:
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

    def _take(self, image: Any, run: Any, number: int, stamp_ms: float | None) -> None:
        now, step = time.monotonic(), number - self._number
        if run != self._run or step <= 0:
            # Between two acquisitions only the computer's clock knows how much time passed.
            interval_s = self._settings.frame_interval or self.interval_s
            step = max(round((now - self._arrived) / interval_s), 1) if interval_s and self._slot >= 0 else 1
            self._first_stamp = (number, stamp_ms or 0.0)
        elif stamp_ms is not None and number - self._first_stamp[0] >= 10:
            self.interval_s = (stamp_ms - self._first_stamp[1]) / (number - self._first_stamp[0]) / 1e3 or None
        self._run, self._number, self._slot, self._arrived = run, number, self._slot + step, now
        self.push(image, self._slot)

    def _on_frame(self, image: Any, event: Any, metadata: Any) -> None:
        """On the acquisition's thread, so it only queues, and never raises."""
        try:
            sizes = event.sequence.sizes if event.sequence else {}
            if all(
                event.index.get(axis, 0) == chosen_index("The acquisition", name, sizes.get(axis, 1), self._settings)
                for axis, name in _AXES.items()
            ):
                run = event.sequence.uid if event.sequence else "events"
                self._take(image, run, event.index.get("t", self._number + 1), metadata.get("runner_time_ms"))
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
            if self._error:
                raise self._error
            if self._listening and self._core.isSequenceRunning() and not self._core.mda.is_running():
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

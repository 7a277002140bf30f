"""Read the frames of a camera's continuous mode, which sends no signal, from the core's buffer.

Micro-Manager wipes that buffer whenever it is full, so it is read often, and by a thread that does nothing else. Some
versions then number and time the frames from zero again, though the camera has kept its pace.
"""

import threading
import time
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

_POLL_S = 0.002


class _Label(NamedTuple):
    """What the core says of a frame. Labels sort in the order in which the frames came."""

    received: datetime
    number: int
    elapsed_ms: float

    @classmethod
    def of(cls, metadata: Any) -> "_Label":
        received = datetime.fromisoformat(metadata["TimeReceivedByCore"])
        return cls(received, int(metadata["ImageNumber"]), float(metadata["ElapsedTime-ms"]))


class BufferReader:
    """Calls ``take`` with each new image, its run, and its number and time in ms, which count on through wipes.

    ``interval_s`` returns the frame interval, once that is known. Nothing is taken out of the buffer, since other
    programs show its frames too.
    """

    def __init__(
        self, core: Any, take: Callable[[Any, int, int, float], None], interval_s: Callable[[], float | None]
    ) -> None:
        self._core, self._take, self._interval_s = core, take, interval_s
        self._run = 0
        self._last: _Label | None = None
        self._in_a_new_run = True
        self._number, self._time_ms, self._read_at = 0, 0.0, 0.0
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._keep_reading, name="dhmm-camera", daemon=True)

    def start(self) -> None:
        """What was acquired before now is passed over."""
        self._last = max(self._unseen(most=1), default=None)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def end_the_run(self, *_: object) -> None:
        """Hand over the last frames of a camera that has stopped. It may start again at another rate."""
        self.read()
        with self._lock:
            self._run += 1
            self._in_a_new_run = True

    def read(self) -> None:
        """Hand over the frames that have come since the last call. An acquisition sends its own."""
        with self._lock:
            if self._core.mda.is_running():
                return
            before, self._read_at = self._read_at, time.monotonic()
            images = self._unseen()
            for label in sorted(images):
                self._count(label, unwatched_s=time.monotonic() - before)
                self._take(images[label], self._run, self._number, self._time_ms)

    def _keep_reading(self) -> None:
        # Asking whether the camera runs would make a core with Python devices lose one that is just starting.
        while not self._stopped.wait(_POLL_S):
            self.read()

    def _unseen(self, most: float = float("inf")) -> dict[_Label, Any]:
        """Go back from the newest frame to the last one that was read, or else to the start of the buffer."""
        images: dict[_Label, Any] = {}
        back = 0
        # A frame that arrives meanwhile moves the others back, so the buffer's length is asked each time.
        while back < min(self._core.getRemainingImageCount(), most):
            try:
                image, metadata = self._core.getNBeforeLastImageAndMD(back)
            except (IndexError, RuntimeError):
                break  # The buffer was wiped meanwhile.
            if (label := _Label.of(metadata)) == self._last:
                break
            images[label] = image
            back += 1
        return images

    def _count(self, label: _Label, unwatched_s: float) -> None:
        """Advance the number and the time to those of this frame."""
        last, self._last = self._last, label
        if self._in_a_new_run or last is None:
            self._number, self._time_ms, self._in_a_new_run = 0, 0.0, False
        elif label.number > last.number:
            self._number += label.number - last.number
            self._time_ms += label.elapsed_ms - last.elapsed_ms
        else:
            # The count began again. Frames can have been lost only while the buffer was not watched.
            passed_s, interval_s = max((label.received - last.received).total_seconds(), 0), self._interval_s()
            self._number += max(round(passed_s / interval_s), 1) if interval_s and unwatched_s > interval_s else 1
            self._time_ms += 1e3 * passed_s

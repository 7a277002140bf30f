"""Where live frames come from."""

import queue
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import DhmmError
from ..io.movies.movie import Movie, to_grey
from ..io.movies.timing import Timing
from ..settings import Settings

_LONGEST_GAP = 500_000  # Frames: hours of a video camera.
_QUEUE_BYTES = 1_000_000_000


@dataclass(frozen=True)
class Frame:
    """``slot`` counts frame intervals from the start, so a missed frame shows as a skipped slot."""

    image: Array
    slot: int
    arrived: float = field(default_factory=time.monotonic)


def require_believable_gap(slot: int, expected: int) -> None:
    """A stray frame number or stamp would otherwise cost memory for all the time up to it."""
    if slot - expected > _LONGEST_GAP:
        raise DhmmError(
            f"Frame {slot} would leave a gap of {slot - expected:,} frames. Check its number or its time stamp, and "
            "count from 0 at the start of the run. The frames before it are kept."
        )


class RateChanged(DhmmError):
    """Comes between the frames of two rates. Those after it count their slots from 0 again."""

    def __init__(self, before_s: float, now_s: float) -> None:
        super().__init__(f"The frame interval changed from {before_s:.3g} to {now_s:.3g} s.")
        self.before_s, self.now_s = before_s, now_s


class FrameSource(ABC):
    """``pixel_size_nm`` and ``interval_s`` are what the source itself states, once frames have come."""

    name = "live frames"
    path: Path | None = None
    pixel_size_nm: tuple[float, float] | None = None
    pixel_aspect = 1.0
    interval_s: float | None = None
    requested_interval_s: float | None = None  # The camera need not have kept it.
    warnings: tuple[str, ...] = ()
    mistimed = False  # Its time stamps have shown that the slots of its frames are not their times.
    finished = False  # No frame will ever come again.
    trouble = ""  # Why no frame is coming, if the source knows.

    @property
    def acquiring(self) -> bool:
        """Whether another plugin is running an acquisition, during which it moves the viewer's sliders."""
        return False

    def start(self) -> None:  # noqa: B027 - optional
        """Begin to deliver frames."""

    @abstractmethod
    def next_frame(self, timeout_s: float) -> Frame | None:
        """The oldest frame not yet delivered, or None if there is none within the timeout."""

    def reread(self, slot: int) -> Array | None:
        """An earlier frame, if the source keeps it. Called from any thread."""
        return None

    def stop(self) -> None:
        """Take no new frames. Those that have arrived are still delivered."""
        self.finished = True

    def close(self) -> None:  # noqa: B027 - optional
        """Release files."""


class PushSource(FrameSource):
    """Frames handed over from Python. ``push`` never waits: if tracking is a gigabyte behind, the frame is a gap."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[Frame | RateChanged] = queue.SimpleQueue()
        self._next_slot, self._closed = 0, False
        self._changes_ahead: list[RateChanged] = []

    def _change_rate(self, before_s: float, now_s: float) -> None:
        self._changes_ahead.append(change := RateChanged(before_s, now_s))
        self._next_slot = 0
        self._queue.put(change)

    def push(self, image: ArrayLike, frame: int | None = None) -> None:
        """``frame`` is the camera's own count from 0, where frames may have been skipped."""
        pixels, slot = np.array(image), self._next_slot if frame is None else frame
        if pixels.ndim not in (2, 3) or (pixels.ndim == 3 and pixels.shape[-1] > 4):
            raise DhmmError(f"Push one frame of (rows, columns) at a time, not an array of shape {pixels.shape}.")
        if slot < self._next_slot:
            raise DhmmError(f"Frame {slot} was pushed after frame {self._next_slot - 1}. Push frames in order.")
        require_believable_gap(slot, self._next_slot)
        self._next_slot = slot + 1
        if not self._closed and self._queue.qsize() * pixels.nbytes < _QUEUE_BYTES:
            self._queue.put(Frame(to_grey(pixels), slot))

    def next_frame(self, timeout_s: float) -> Frame | None:
        closed = self._closed  # Read first: a last frame may come between an empty queue and the closing.
        try:
            coming = self._queue.get(timeout=timeout_s)
        except queue.Empty:
            self.finished = closed
            return None
        if isinstance(coming, RateChanged):
            self.interval_s = coming.now_s
            self._changes_ahead.remove(coming)
            raise coming
        return coming

    def stop(self) -> None:
        self._closed = True


class ReplaySource(FrameSource):
    """A finished movie, delivered at the pace at which it was recorded, or ``speed`` times that."""

    def __init__(self, movie: Movie, settings: Settings, speed: float = 1.0, *, owned: bool = True) -> None:
        self._owned = owned  # Otherwise somebody else still uses the movie, and closes it.
        self._movie, self._timing, self._speed = movie, Timing.of(movie, settings), speed
        self.name, self.path = movie.name, movie.path
        self.pixel_size_nm, self.interval_s = movie.pixel_size_nm, self._timing.dt_s
        self.pixel_aspect = movie.pixel_aspect
        self.warnings = (*movie.warnings, *self._timing.warnings)
        self._index, self._began = 0, 0.0

    def start(self) -> None:
        self._began = time.monotonic()

    def next_frame(self, timeout_s: float) -> Frame | None:
        self.finished |= self._index == len(self._movie)
        if self.finished:
            return None
        slot = int(self._timing.slots[self._index])
        due = self._began + slot * self._timing.dt_s / self._speed
        if (wait_s := due - time.monotonic()) > 0:
            time.sleep(min(wait_s, timeout_s))
        if wait_s > timeout_s:
            return None
        self._index += 1
        return Frame(self._movie[self._index - 1], slot, due)

    def reread(self, slot: int) -> Array | None:
        return self._movie[min(int(np.searchsorted(self._timing.slots, slot)), len(self._movie) - 1)]

    def close(self) -> None:
        if self._owned:
            self._movie.close()

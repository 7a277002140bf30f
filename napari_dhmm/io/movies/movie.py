"""What every movie format offers: grey frames, read lazily and by block."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...errors import DhmmError
from ...settings import Settings
from ..limits import MAX_FRAME_PIXELS, require_at_most

_MEANINGS = {"C": "channel", "R": "position", "P": "position", "M": "position", "Z": "plane"}
MOST_CHANNELS = 16  # Or positions, in a file that has no time axis.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class ChoiceNeeded(DhmmError):
    """The file has several positions, channels or planes. ``setting`` names the one to set."""

    def __init__(self, name: str, setting: str, count: int) -> None:
        super().__init__(name, setting, count)  # An error comes back from a cluster as its type and these arguments.
        self.name, self.setting, self.count = name, setting, count

    def __str__(self) -> str:
        choice = f"Choose one with --{self.setting}, from 0 to {self.count - 1}."
        return f"'{self.name}' has {self.count} {self.setting}s. {choice}"


class Movie(ABC):
    """Also a lazy (frames, rows, columns) array, which napari can show. Reading is safe from any thread."""

    ndim = 3

    def __init__(self, path: Path | None, shape: tuple[int, int, int], dtype: Any) -> None:
        self.path = path
        require_at_most(shape[1] * shape[2], MAX_FRAME_PIXELS, "pixels in a frame", "Crop the movie.")
        if min(shape) < 1:
            raise DhmmError(f"'{self.name}' holds no complete frame. Check that it was copied in full.")
        self.shape = shape
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.pixel_size_nm: tuple[float, float] | None = None
        self.pixel_aspect = 1.0  # Width over height, where the file states that but no size.
        self.interval_s: float | None = None
        self.times_s: Array | None = None
        self.frame_numbers: Array | None = None  # A count in which dropped frames show.
        self.playback_rate = False  # The times are a container's, which need not be the camera's.
        self.interval_is_requested = False  # What the camera was asked for, which it may not have managed.
        self.first_frame: tuple[Path, int] | None = None  # Its file and offset, where a set has several files.
        self.files_when_opened: list[tuple[str, int, int, int]] = []  # To tell whether they have changed since.
        self.warnings: list[str] = []
        self._lock = threading.Lock()

    @property
    def name(self) -> str:
        return self.path.name if self.path else "the movie"

    @abstractmethod
    def _frame(self, index: int) -> Array: ...

    def _fill(self, start: int, block: Array) -> None:
        for offset in range(len(block)):
            block[offset] = self._frame(start + offset)

    def read(self, start: int, stop: int, out: Array | None = None) -> Array:
        """Frames ``start`` to ``stop``, in the front of ``out`` if it is given."""
        count = min(stop, len(self)) - start
        block = np.empty((count, *self.shape[1:]), self.dtype) if out is None else out[:count]
        try:
            with self._lock:
                self._fill(start, block)
        except DhmmError:
            raise
        except Exception as error:  # Each decoder has exceptions of its own.
            raise DhmmError(
                f"'{self.name}' is damaged between frames {start} and {start + count - 1} ({error}). "
                "Use --start or --end to analyse the part that is intact."
            ) from error
        return block

    def stored_at(self, index: int) -> tuple[Path, int] | None:
        """Give the file and the offset of a frame, if it lies there byte for byte as ``read`` gives it."""
        return None

    def note_cut_short(self, expected: int | None) -> None:
        of = f" of {expected}" if expected else ""
        self.warnings.append(f"'{self.name}' is cut short: {len(self)}{of} frames are complete, and those are used.")

    def close(self) -> None:  # noqa: B027 - most formats hold nothing open
        """Release the file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, key: Any) -> Array:
        first, *rest = key if isinstance(key, tuple) else (key,)
        if first is Ellipsis:
            first, rest = slice(None), [Ellipsis, *rest]
        chosen = range(len(self))[first]
        if isinstance(chosen, int):
            return self.read(chosen, chosen + 1)[(0, *rest)]
        return np.stack([self.read(index, index + 1)[(0, *rest)] for index in chosen])


class ArrayMovie(Movie):
    """Any array-like of (frames, rows, columns), with or without a last colour axis."""

    def __init__(self, frames: Any, path: Path | None = None) -> None:
        shape = tuple(frames.shape)
        if (
            not (len(shape) == 3 or (len(shape) == 4 and shape[-1] in (3, 4)))
            or np.dtype(frames.dtype).kind not in "uifb"
        ):
            raise DhmmError(
                f"A movie must be numbers of shape (frames, rows, columns), not {frames.dtype} of shape {shape}. "
                "Pick one position, channel or plane first."
            )
        super().__init__(path, (shape[0], shape[1], shape[2]), frames.dtype)
        self._frames = frames

    def _frame(self, index: int) -> Array:
        return to_grey(np.asarray(self._frames[index]))

    def _fill(self, start: int, block: Array) -> None:
        frames = np.asarray(self._frames[start : start + len(block)])
        block[:] = frames if frames.ndim == 3 else [to_grey(frame) for frame in frames]


def to_grey(frame: Array) -> Array:
    """Luma of a colour frame whose last axis is the colour; the type stays."""
    if frame.ndim == 2:
        return frame
    if frame.shape[-1] < 3:
        return frame[..., 0]
    luma = frame[..., :3] @ _LUMA
    return (luma if frame.dtype.kind == "f" else np.rint(luma)).astype(frame.dtype)


def chosen_index(name: str, setting: str, count: int, settings: Settings) -> int:
    index = getattr(settings, setting)
    if count > 1 and (index is None or index >= count):
        raise ChoiceNeeded(name, setting, count)
    return index if count > 1 else 0


def mislabelled_time(sizes: Mapping[str, int], settings: Settings) -> str | None:
    """The only axis of a file, if it is too long to be what it is called. Some writers call frames channels."""
    long_axes = [axis for axis, size in sizes.items() if size > 1]
    if len(long_axes) != 1 or _MEANINGS.get(axis := long_axes[0], "plane") == "plane":
        return None
    return axis if sizes[axis] > MOST_CHANNELS and getattr(settings, _MEANINGS[axis]) is None else None


def time_series(name: str, sizes: Mapping[str, int], settings: Settings) -> Array:
    """Flat indices of the planes that make up the movie, given the sizes of the axes outside the frame."""
    long_axes = [axis for axis, size in sizes.items() if size > 1]
    # ImageJ calls the frames of a plain stack slices, so Z is time where nothing else can be.
    unnamed = [axis for axis in long_axes if axis not in _MEANINGS]
    time = "T" if "T" in long_axes else unnamed[0] if unnamed else mislabelled_time(sizes, settings) or "Z"
    if len(unnamed) > 1:
        raise DhmmError(f"'{name}' has several axes of unknown meaning. Save one time series of it as its own file.")
    key = tuple(
        slice(None) if axis == time else chosen_index(name, _MEANINGS[axis], size, settings) if size > 1 else 0
        for axis, size in sizes.items()
    )
    return np.atleast_1d(np.arange(math.prod(sizes.values())).reshape(tuple(sizes.values()))[key])

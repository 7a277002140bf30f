"""TIFF stacks: plain, BigTIFF, ImageJ, OME and Micro-Manager."""

import json
import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...arrays import Array
from ...errors import DhmmError
from ...settings import Settings
from ..limits import MAX_POINTS, require_at_most
from .movie import MOST_CHANNELS, Movie, chosen_index, mislabelled_time, time_series, to_grey
from .tiff_metadata import read_metadata, times_of_images

_PAGES_COMPARED = 2 * MOST_CHANNELS + 2


class TiffMovie(Movie):
    def __init__(self, path: Path, settings: Settings) -> None:
        self._file = tifffile.TiffFile(path)
        try:
            self._open(path, settings)
        except BaseException:
            self._file.close()
            raise

    def _open(self, path: Path, settings: Settings) -> None:
        file = self._file
        self._first: Any = file.pages.first
        self._offset: int | None = None  # Of the frames, where they are stored as one block.
        self._pages: Any = file.pages
        series_index, sizes = 0, None
        frame_by_frame = file.is_ome and settings.position is None and _is_image_per_frame(file)
        if frame_by_frame:
            _require_same_size(file)
        elif file.is_ome or file.is_micromanager:
            series_index = chosen_index(path.name, "position", len(file.series), settings)
            self._pages = series = file.series[series_index]
            self._first, self._offset = series.keyframe, series.dataoffset if series.keyframe.is_final else None
            sizes = _outer_sizes(series.axes, series.shape, self._first)
        elif (sizes := _declared_sizes(file)) is None or math.prod(sizes.values()) == 1:
            sizes = None
            _require_same_size(file)
        understated = sizes is not None and self._pages is file.pages and _frames_were_added(file, sizes)
        sizes = None if understated else sizes
        first, broken = self._first, _chain_is_broken(file)
        if self._pages is file.pages and (sizes or broken) and _is_one_block(file):
            self._offset = first.dataoffsets[0]
        stored = len(self._pages) if self._offset is None else (file.filehandle.size - self._offset) // first.nbytes
        require_at_most(math.prod((sizes or {}).values()), MAX_POINTS, "frames", "Its header is probably damaged.")
        planes = time_series(path.name, sizes or {"T": stored}, settings)
        self._planes = planes[planes < stored]
        while self._offset is None and len(self._planes) and self._page(self._planes[-1]) is None:
            self._planes = self._planes[:-1]
        super().__init__(path, (len(self._planes), first.imagelength, first.imagewidth), first.dtype)
        if len(self) < len(planes) or (broken and not sizes):
            self.note_cut_short(len(planes) if sizes else None)
        if broken and not sizes:
            self._require_one_series()
            self.warnings[-1] += " Any metadata at its end are lost, so every page is taken as one time point."
        if file.is_micromanager or file.is_ome:
            self._note_missing()
        if understated:
            self.warnings.append(f"'{self.name}' has more frames than its header says. All {len(self)} are used.")
        if frame_by_frame or mislabelled_time(sizes or {}, settings):
            self.warnings.append(f"'{self.name}' has no time axis. Its {len(self)} images are taken as frames.")
        if (page := self._page(self._planes[0]) if self._offset is None else first) is not None:
            self.first_frame = (Path(page.parent.filehandle.path).resolve(), page.dataoffsets[0])
        self.interval_is_requested = file.is_micromanager
        stated = read_metadata(file, series_index, sizes or {}, settings, len(self))
        self.pixel_size_nm, self.interval_s, self.times_s = stated
        if frame_by_frame:
            self.times_s = times_of_images(file.ome_metadata, len(self))
        width, height = first.resolution[::-1]  # Resolutions count pixels per length.
        if self.pixel_size_nm is None and width > 0 and height > 0:
            self.pixel_aspect = width / height

    def _require_one_series(self) -> None:
        """Where the metadata are lost, channels or positions show as pages that are most alike some way apart."""
        pages = self.read(0, _PAGES_COMPARED).astype(np.float32)
        changes = [np.mean((pages[lag:] - pages[:-lag]) ** 2) for lag in range(1, len(pages) // 2)]
        if changes and min(changes) < changes[0] / 2:
            raise DhmmError(
                f"'{self.name}' is cut short, and its pages take turns between several channels, positions or planes "
                "that it no longer names. Save one of them as a file of its own, in ImageJ for example."
            )

    def _note_missing(self) -> None:
        if self._offset is None and (missing := sum(self._page(plane) is None for plane in self._planes)):
            self.warnings.append(
                f"{missing} frames of '{self.name}' are missing and left as gaps. Check that all files of the set "
                "are in the folder."
            )

    def _page(self, plane: int) -> Any:
        """The page, if all of it is in the file."""
        try:
            page = self._pages[int(plane)]
            complete = (
                page is not None and page.dataoffsets[-1] + page.databytecounts[-1] <= page.parent.filehandle.size
            )
        except (IndexError, ValueError, RuntimeError, struct.error):
            return None
        return page if complete else None

    def _frame(self, index: int) -> Array:
        page = self._page(self._planes[index])
        if page is None:
            return np.zeros(self.shape[1:], self.dtype)
        with page.parent.filehandle.lock:
            if page.parent.filehandle.closed:  # tifffile closes the other files of a set.
                page.parent.filehandle.open()
            return grey_page(page)

    @property
    def _stored_type(self) -> np.dtype[Any]:
        return np.dtype(self._file.byteorder + self.dtype.char)

    @property
    def _is_native_grey(self) -> bool:
        """Say whether its pixels need no converting once they are read."""
        return bool(self._stored_type.isnative and self._first.samplesperpixel == 1)

    def _fill(self, start: int, block: Array) -> None:
        if self._offset is None:
            return super()._fill(start, block)
        handle, first = self._file.filehandle, self._first
        stored, direct = self._stored_type, self._is_native_grey
        planes = self._planes[start : start + len(block)]
        # One read of all the frames leaves the interpreter to the tracker meanwhile.
        at_once = direct and block.flags.c_contiguous and np.all(np.diff(planes) == 1)
        for plane, part in zip(planes, [block] if at_once else block, strict=False):
            handle.seek(self._offset + int(plane) * first.nbytes)
            target = part if direct else np.empty(first.shape, stored)
            if handle.readinto(target.view(np.uint8)) != target.nbytes:
                raise OSError("the file has shrunk")
            if not direct:
                part[:] = _grey(target, first)

    def stored_at(self, index: int) -> tuple[Path, int] | None:
        assert self.path is not None
        first, plane = self._first, int(self._planes[index])
        if not (self._is_native_grey and first.is_final):
            return None
        if self._offset is not None:
            return self.path, self._offset + plane * first.nbytes
        with self._lock:
            page = self._page(plane)
        if page is None or not page.is_final or page.dtype != first.dtype:
            return None
        return self.path.with_name(page.parent.filehandle.name), page.dataoffsets[0]

    def close(self) -> None:
        self._file.close()


def _grey(frame: Array, page: Any) -> Array:
    return to_grey(np.moveaxis(frame, 0, -1) if page.keyframe.axes[0] == "S" else frame)


def grey_page(page: Any) -> Array:
    return _grey(page.asarray(maxworkers=1), page)


def _outer_sizes(axes: str, shape: tuple[int, ...], page: Any) -> dict[str, int]:
    outer = list(zip(axes, shape, strict=True))[: len(shape) - len(page.shape)]
    return {axis if axis not in axes[:at] else f"{axis}{at}": size for at, (axis, size) in enumerate(outer)}


def _declared_sizes(file: Any) -> dict[str, int] | None:
    """The stack that an ImageJ or tifffile header promises.

    It is read directly: cut short, their series is one frame.
    """
    first = file.pages.first
    if file.is_imagej:
        header = file.imagej_metadata
        sizes = {axis: int(header.get(name, 1)) for axis, name in (("T", "frames"), ("Z", "slices"), ("C", "channels"))}
        return (
            sizes
            if math.prod(sizes.values()) > 1 and first.samplesperpixel == 1
            else {"T": int(header.get("images", 1))}
        )
    if (first.shaped_description or "").startswith("{"):
        header = json.loads(first.shaped_description)
        shape = tuple(header["shape"])
        if shape[-len(first.shape) :] == first.shape and not _more_stacks_follow(file, math.prod(shape) // first.size):
            return _outer_sizes(header.get("axes", "Q" * len(shape)), shape, first)
    return None


def _is_image_per_frame(file: Any) -> bool:
    """An OME writer that is handed one frame at a time makes an image of each."""
    return len(file.series) > MOST_CHANNELS and all(len(series) == 1 for series in file.series)


def _frames_were_added(file: Any, sizes: dict[str, int]) -> bool:
    """To a plain series, after its header was written."""
    return math.prod(sizes.values()) == max(sizes.values()) > MOST_CHANNELS and len(file.pages) > max(sizes.values())


def _more_stacks_follow(file: Any, n_planes: int) -> bool:
    return len(file.pages) > n_planes


def _is_one_block(file: Any) -> bool:
    first = file.pages.first
    if not first.is_final:
        return False
    try:
        return bool(file.pages[1].dataoffsets[0] == first.dataoffsets[0] + first.nbytes)
    except (IndexError, ValueError, struct.error):
        return True  # One page only, as in ImageJ files over 4 GB, or the other pages are cut off.


def _require_same_size(file: Any) -> None:
    pages = file.pages
    if len(pages) > 2 and pages[1].shape != pages.first.shape:
        raise DhmmError(f"The pages of '{file.filename}' differ in size. Save one time series of it as its own file.")


def _chain_is_broken(file: Any) -> bool:
    """A whole file ends its list of pages with a zero."""
    file.filehandle.seek(file.pages.next_page_offset)
    return file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize)

"""Micro-Manager's stacks: MMStack and NDTiff, in one file or a set of them, finished or not.

Each frame is followed by its own JSON, which holds its measured time. That is written last, so a frame whose JSON is
whole is whole, and nothing that is only written on closing is needed.
"""

import json
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ...arrays import Array
from ...errors import DhmmError
from ...settings import Settings
from .movie import ChoiceNeeded, Movie, chosen_index, to_grey
from .tiff_metadata import calibrated, read_metadata

_SET = re.compile(r"(.*?_?(?:MMStack|NDTiffStack)).*\.tiff?", re.IGNORECASE)
_NDTIFF_INDEX = "NDTiff.index"
_NDTIFF_ENTRY = struct.Struct("<IiiiiIii")
_NDTIFF_GREY_8, _NDTIFF_RGB_8 = 0, 2  # All other types of pixel take 16 bits.
_STRIP_OFFSETS, _METADATA = 273, 51123  # TIFF tags.
_ELAPSED = re.compile(rb'"ElapsedTime-ms"\s*:\s*"?([-+.\deE]+)')
# In the order of the index map, with the keys that name them in a frame's own JSON.
_AXES = {
    "channel": "ChannelIndex",
    "plane": "SliceIndex",
    "time": "(?:Frame|FrameIndex|time)",
    "position": "PositionIndex",
}


@dataclass(frozen=True)
class Plane:
    """``place`` is its index on each of the axes."""

    path: Path
    offset: int
    place: dict[str, Any]
    time_s: float
    metadata: tuple[int, int]
    page: int = 0  # Where its page begins, or its entry in an NDTiff index.
    indexed_as: tuple[tuple[int, ...], str] | None = None

    def stored_as(self) -> tuple[tuple[int, ...], np.dtype[Any]]:
        """The shape and type of its pixels. An NDTiff page may state 16 bits for 8, so its index decides."""
        if self.indexed_as:
            return self.indexed_as[0], np.dtype(self.indexed_as[1])
        with tifffile.TiffFile(self.path, is_mmstack=False, is_ndtiff=False, is_ome=False) as file:
            page: Any = file.pages.first
            return page.shape, np.dtype(file.byteorder + page.dtype.char)

    def pixel_size_nm(self) -> tuple[float, float] | None:
        with self.path.open("rb") as file:
            try:
                size_nm = float(json.loads(_whole_json(file, *self.metadata) or b"{}").get("PixelSizeUm", 0)) * 1e3
            except (ValueError, TypeError):
                return None
        return calibrated(size_nm, size_nm)


def files_of_set(path: Path) -> list[Path]:
    """All files of the set that this file or folder belongs to; none if it is no set."""
    if path.is_file() and not _SET.fullmatch(path.name):
        return []
    sets: dict[str, list[Path]] = {}
    for file in sorted((path if path.is_dir() else path.parent).iterdir()):
        if (named := _SET.fullmatch(file.name)) and file.name[0] != ".":
            sets.setdefault(named[1], []).append(file)
    if path.is_file():
        return next((files for files in sets.values() if path in files), [])
    if len(sets) > 1:
        raise DhmmError(f"'{path.name}' holds several recordings ({', '.join(sets)}). Give a file of the one you want.")
    return next(iter(sets.values()), [])


def first_part(path: Path) -> Path:
    """Name the file that this one continues, as NAME_2.ome.tif continues NAME.ome.tif, or else this one."""
    earlier = path.with_name(re.sub(r"_\d+((\.ome)?\.tiff?)$", r"\1", path.name, flags=re.IGNORECASE))
    return earlier if earlier.exists() else path


def open_stack(path: Path, settings: Settings) -> "Stack | None":
    """None if the frames carry no Micro-Manager metadata."""
    files = files_of_set(path) or [path] * path.is_file()
    if files and (index := ndtiff_index(files[0])):
        planes = list(ndtiff_planes(index, files[0]))
    else:
        planes = [plane for file in files for plane in stack_planes(file)]
    return Stack(path, planes, settings) if planes else None


def _whole_json(file: BinaryIO, offset: int, count: int) -> bytes | None:
    file.seek(offset)
    text = file.read(max(min(count, 1 << 24), 0)).rstrip(b"\0 \r\n")
    return text if text.startswith(b"{") and text.endswith(b"}") else None


def elapsed_s(text: bytes) -> float:
    return float(found[1]) / 1e3 if (found := _ELAPSED.search(text)) else np.nan


def stack_planes(path: Path, after: Plane | None = None) -> Iterator[Plane]:
    """The whole frames of a file, or those ``after`` one. tifffile is too slow to reach each page's metadata."""
    with path.open("rb") as file:
        header = file.read(8)
        if len(header) < 8 or header[:4] not in (b"II*\0", b"MM\0*"):
            return
        order = "<" if header[0] == ord("I") else ">"
        places: dict[int, list[int]] | None = None
        following, last = after.page if after else struct.unpack(order + "I", header[4:])[0], 0
        while following > last:
            file.seek(last := following)
            try:
                (n_tags,) = struct.unpack(order + "H", file.read(2))
                table = file.read(12 * n_tags + 4)
                tags = {code: (count, at) for code, _, count, at in struct.iter_unpack(order + "HHII", table[:-4])}
                (following,) = struct.unpack(order + "I", table[-4:])
                (count, at), (n_strips, offset) = tags[_METADATA], tags[_STRIP_OFFSETS]
            except (struct.error, KeyError):
                return
            if n_strips != 1 or (text := _whole_json(file, at, count)) is None:
                return
            if after and last == after.page:
                continue
            if places is None and _index_in(text, _AXES["time"]) is None:
                places = _index_map(file)
            place = (places or {}).get(last) or [_index_in(text, key) or 0 for key in _AXES.values()]
            yield Plane(path, offset, dict(zip(_AXES, place, strict=True)), elapsed_s(text), (at, count), last)


def _index_map(file: BinaryIO) -> dict[int, list[int]]:
    """By the offset of a page, its index on each axis. For frames whose own JSON does not say."""
    try:
        rows = tifffile.read_micromanager_metadata(file, {"IndexMap"})["IndexMap"].tolist()
    except (KeyError, ValueError, struct.error):
        return {}
    return {row[4]: row[:4] for row in rows}


def _index_in(text: bytes, key: str) -> int | None:
    return int(found[1]) if (found := re.search(rf'"{key}"\s*:\s*"?(\d+)'.encode(), text)) else None


def ndtiff_index(path: Path) -> Path | None:
    """The index that lies beside this file, if it is an NDTiff file."""
    index = path.with_name(_NDTIFF_INDEX)
    return index if "ndtiff" in path.name.lower() and index.exists() else None


def _index_entries(index: Path, start: int) -> Iterator[tuple[int, dict[str, Any], str, tuple[int, ...]]]:
    """Where each whole entry begins, with its axes, file and numbers. tifffile cannot go on where it left off."""
    with index.open("rb") as file:
        file.seek(start)

        def text() -> bytes:
            return file.read(min(struct.unpack("<I", file.read(4))[0], 1 << 16))

        with suppress(struct.error, ValueError):
            while True:
                yield file.tell(), json.loads(text()), text().decode(), _NDTIFF_ENTRY.unpack(file.read(32))


def ndtiff_planes(index: Path, first_file: Path, after: Plane | None = None) -> Iterator[Plane]:
    """The whole frames of the set that begins with ``first_file``, or those ``after`` one."""
    with ExitStack() as closing:
        opened = cache(lambda path: closing.enter_context(path.open("rb")) if path.is_file() else None)
        for begins, axes, name, numbers in _index_entries(index, after.page if after else 0):
            offset, width, height, pixel_type, _, at, count, _ = numbers
            path = index.with_name(PureWindowsPath(name).name)
            if _set_name(path) != _set_name(first_file):
                raise _foreign_index(first_file, f"it lists '{path.name}'")
            if (after and begins == after.page) or not (file := opened(path)):
                continue
            if (text := _whole_json(file, at, count)) is None:
                file.seek(at)
                if (found := file.read(1)) not in (b"", b"\0", b"{"):  # Otherwise it has not been written in full.
                    raise _foreign_index(first_file, f"it points to {found!r} for the metadata of a frame")
                continue
            # Tiles of a grid, and any axis of the user's own, are positions.
            others = tuple(axes[axis] for axis in sorted(axes) if axis not in ("channel", "z", "time"))
            place = {"channel": axes.get("channel", 0), "plane": axes.get("z", 0), "time": axes.get("time", 0)}
            shape = (height, width, 3) if pixel_type == _NDTIFF_RGB_8 else (height, width)
            stored = shape, "u1" if pixel_type in (_NDTIFF_GREY_8, _NDTIFF_RGB_8) else "<u2"
            yield Plane(path, offset, {**place, "position": others}, elapsed_s(text), (at, count), begins, stored)


def _set_name(path: Path) -> str:
    return named[1] if (named := _SET.fullmatch(path.name)) else path.name


def _foreign_index(path: Path, sign: str) -> DhmmError:
    return DhmmError(
        f"The {_NDTIFF_INDEX} beside '{path.name}' is that of another recording: {sign}. Keep each recording in its "
        "own folder, with its own index and its files' names unchanged."
    )


def _one_series(path: Path, planes: list[Plane], settings: Settings) -> list[Plane]:
    def values(axis: str, among: list[Plane]) -> list[Any]:
        found = list(dict.fromkeys(plane.place[axis] for plane in among))
        return sorted(found) if all(isinstance(value, int) for value in found) else found

    def only(axis: str, value: Any) -> list[Plane]:
        return [plane for plane in planes if plane.place[axis] == value]

    positions, own = values("position", planes), values("position", [plane for plane in planes if plane.path == path])
    if settings.position is None and len(own) == 1:
        planes = only("position", own[0])
    elif len(positions) > 1 and isinstance(positions[0], int):  # By their own numbers, whichever files are at hand.
        if settings.position not in positions:
            raise ChoiceNeeded(path.name, "position", positions[-1] + 1)
        planes = only("position", settings.position)
    else:
        planes = only("position", positions[chosen_index(path.name, "position", len(positions), settings)])
    clock = "time" if len(values("time", planes)) > 1 or settings.plane is not None else "plane"
    for axis in ("channel", "plane"):
        if axis != clock:
            found = values(axis, planes)
            planes = only(axis, found[chosen_index(path.name, axis, len(found), settings)])
    return sorted(planes, key=lambda plane: plane.place[clock])


class Stack(Movie):
    def __init__(self, path: Path, planes: list[Plane], settings: Settings) -> None:
        self._planes = _one_series(path, planes, settings)
        self._open: dict[Path, BinaryIO] = {}
        first = self._planes[0]
        self._stored = shape, stored = first.stored_as()
        super().__init__(path, (len(self._planes), shape[0], shape[1]), stored.newbyteorder("="))
        with tifffile.TiffFile(first.path, is_mmstack=False, is_ndtiff=False) as file:
            summary = (file.micromanager_metadata or {}).get("Summary", {}) if file.is_micromanager else {}
            pixel_size_nm, _, times_s = read_metadata(file, 0, {}, settings, len(self))
        self.first_frame = (first.path.resolve(), first.offset)
        self.pixel_size_nm = first.pixel_size_nm() or pixel_size_nm
        self.interval_s, self.interval_is_requested = float(summary.get("Interval_ms") or 0) / 1e3 or None, True
        measured_s = np.array([plane.time_s for plane in self._planes])
        self.times_s = measured_s if np.isfinite(measured_s).any() else times_s
        self.frame_numbers = np.array([plane.place["time"] for plane in self._planes], float)
        self._note_missing(int(summary.get("Frames") or 0))

    def _note_missing(self, promised: int) -> None:
        assert self.frame_numbers is not None
        n_slots = int(self.frame_numbers[-1]) + 1
        if n_slots > len(self):
            self.warnings.append(
                f"{n_slots - len(self)} frames of '{self.name}' are missing. Check that all files of the set are in "
                "the folder."
            )
        if 1 < n_slots < promised:
            self.note_cut_short(promised)

    def _frame(self, index: int) -> Array:
        plane, (shape, stored) = self._planes[index], self._stored
        if plane.path not in self._open:
            self._open[plane.path] = plane.path.open("rb", buffering=0)
        self._open[plane.path].seek(plane.offset)
        pixels = self._open[plane.path].read(int(np.prod(shape)) * stored.itemsize)
        return to_grey(np.frombuffer(pixels, stored).reshape(shape))

    def stored_at(self, index: int) -> tuple[Path, int] | None:
        plane, (shape, stored) = self._planes[index], self._stored
        return (plane.path, plane.offset) if len(shape) == 2 and stored.isnative else None

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

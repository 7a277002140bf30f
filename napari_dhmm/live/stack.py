"""A Micro-Manager stack that is being written, followed from each file of its set into the next."""

import re
from collections import deque
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import DhmmError
from ..io.clock import UnevenTimes, in_order, time_grid
from ..io.movies.micromanager import Plane, files_of_set, first_part, ndtiff_index, ndtiff_planes, stack_planes
from ..io.movies.movie import ChoiceNeeded, to_grey
from ..settings import Settings
from .files import Polled
from .sources import Frame

_MEASURE_EVERY = 16  # Frames at first, and then whenever they have doubled.
_HARMLESS_DROPS = 0.01  # This share of the frames changes a lifetime by as much.


def first_file(path: Path) -> Path | None:
    """Of the stack that a file, which need not exist yet, or a folder belongs to. None if it is no such stack."""
    if path.is_dir():
        firsts = {first_file(file) for file in files_of_set(path)}
        if len(firsts) > 1:
            raise DhmmError(f"'{path.name}' holds several positions. Give the first file of the one to follow.")
        return next(iter(firsts), None)
    if not re.search(r"(MMStack|NDTiffStack).*\.tiff?$", path.name, re.IGNORECASE):
        return None
    return first_part(path)


class GrowingStack(Polled):
    """Its files are sized in advance, so only a frame's own metadata show that it has been written."""

    def __init__(self, path: Path, settings: Settings) -> None:
        super().__init__(path)
        self._first_file, self._settings, self._part = path, settings, 0
        self._last: Plane | None = None
        self._waiting: deque[Plane] = deque()
        self._planes: dict[int, Plane] = {}  # By slot.
        self._seen: dict[str, dict[Any, int]] = {}
        self._measure_at = _MEASURE_EVERY

    def _file(self, part: int) -> Path:
        name = re.sub(r"(\.ome)?\.tiff?$", rf"_{part}\g<0>", self._first_file.name, flags=re.IGNORECASE)
        return self._first_file.with_name(name) if part else self._first_file

    def _look(self) -> None:
        if index := ndtiff_index(self._first_file):  # It alone has the axes, and it names each frame's file.
            if new := list(ndtiff_planes(index, self._first_file, self._last)):
                self._waiting += filter(self._is_wanted, map(self._numbered, new))
                self._last = new[-1]
            return
        # Asked first: once the next file has a frame, this one is complete.
        moved_on = self._file(self._part + 1).exists() and any(stack_planes(self._file(self._part + 1)))
        new = list(stack_planes(self._file(self._part), self._last))
        self._waiting += filter(self._is_wanted, new)
        if moved_on:
            self._part, self._last = self._part + 1, None
        elif new:
            self._last = new[-1]

    def _numbered(self, plane: Plane) -> Plane:
        """An NDTiff index may name channels and positions. They are numbered in the order in which they come."""
        place = dict(plane.place)
        for axis in ("channel", "plane", "position"):
            seen = self._seen.setdefault(axis, {})
            place[axis] = seen.setdefault(place[axis], len(seen))
        return replace(plane, place=place)

    def _is_wanted(self, plane: Plane) -> bool:
        for axis in ("channel", "plane"):
            if (chosen := getattr(self._settings, axis)) is None and plane.place[axis] > 0:
                raise ChoiceNeeded(self.name, axis, plane.place[axis] + 1)
            if plane.place[axis] != (chosen or 0):
                return False
        return self._settings.position in (None, plane.place["position"])

    def _try(self) -> Frame | None:
        try:
            if not self._waiting:
                self._look()
            if not self._waiting:
                return None
            if not self._planes:
                self._describe(self._waiting[0])
            image = self._read(self._waiting[0])
        except (FileNotFoundError, PermissionError) as error:
            cause = "does not exist yet" if isinstance(error, FileNotFoundError) else "is locked by another program"
            self.trouble = f"'{self._file(self._part).name}' {cause}."
            return None
        plane = self._waiting.popleft()
        if (slot := plane.place["time"]) in self._planes:
            raise DhmmError(f"'{self.name}' holds several frames for one time. Choose a --position or --channel.")
        self._planes[slot] = plane
        if len(self._planes) >= self._measure_at:
            self._measure_at *= 2
            self._measure()
        return Frame(image, slot)

    def _describe(self, first: Plane) -> None:
        self._shape, self._dtype = first.stored_as()
        self.pixel_size_nm = first.pixel_size_nm()

    def _read(self, plane: Plane) -> Array:
        pixels = np.fromfile(plane.path, self._dtype, int(np.prod(self._shape)), offset=plane.offset)
        return to_grey(pixels.reshape(self._shape).astype(self._dtype.newbyteorder("=")))

    def _measure(self) -> None:
        if (times_s := in_order(np.array([plane.time_s for plane in self._planes.values()]))) is None:
            return
        try:
            slots, self.interval_s = time_grid(times_s, self.name)
        except UnevenTimes:
            self.mistimed = True
            self.warnings = ("The frame rate changed, so no lifetimes are given.",)
            return
        unnumbered = slots[-1] - (max(self._planes) - min(self._planes))
        self.mistimed = bool(unnumbered > _HARMLESS_DROPS * len(slots))
        dropped = f"The camera dropped {unnumbered} frames without numbering them."
        if self.mistimed:
            dropped += " There are no lifetimes until the end, when the file is read again by its time stamps."
        self.warnings = (dropped,) if unnumbered > 0 else ()

    def reread(self, slot: int) -> Array | None:
        with suppress(KeyError, OSError):
            return self._read(self._planes[slot])
        return None

    def close(self) -> None:
        self._measure()

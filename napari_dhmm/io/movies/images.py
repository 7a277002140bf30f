"""A folder of numbered images, or a single still."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from ...arrays import Array
from ...errors import DhmmError
from ...settings import Settings
from .micromanager import elapsed_s, stack_planes
from .movie import Movie, chosen_index, to_grey
from .tiff import grey_page

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
STILL_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".pgm")
TIMES_FILE = "metadata.txt"
_AXIS_IN_NAME = {
    "position": re.compile(r"(?:position|pos|(?<![a-z])xy)_?(\d+)"),
    "channel": re.compile(r"(?:channel|(?<![a-z])ch?)_?(\d+)"),
    "plane": re.compile(r"(?<![a-z])z_?(\d+)"),
}


def image_files(folder: Path) -> list[Path]:
    """In natural order: 2 before 10."""
    paths = [p for p in folder.iterdir() if p.suffix.lower() in TIFF_SUFFIXES + STILL_SUFFIXES and p.name[0] != "."]
    return sorted(
        paths, key=lambda p: [int(s) if at % 2 else s for at, s in enumerate(re.split(r"(\d+)", p.name.lower()))]
    )


def first_of_ome_set(folder: Path) -> Path | None:
    """If the folder's images are the files of one OME-TIFF."""
    paths = image_files(folder)
    if not paths or not all(".ome." in path.name.lower() for path in paths):
        return None
    with tifffile.TiffFile(paths[0]) as file:
        xml = file.ome_metadata or ""
    return paths[0] if xml and all(path.name in xml for path in paths[1:]) else None


def numbers_in(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", path.stem)]


def counter_place(paths: list[Path]) -> int | None:
    """Which number in the names of one series counts the frames: the first that changes from each to the next."""
    for place, numbers in enumerate(zip(*map(numbers_in, paths), strict=True)):
        if all(earlier < later for earlier, later in pairwise(numbers)):
            return place
    return None


def read_image(path: Path) -> Array:
    if path.suffix.lower() in TIFF_SUFFIXES:
        with tifffile.TiffFile(path) as file:
            if len(file.pages) > 1:
                raise DhmmError(f"'{path.name}' is a stack, not one frame. Give that file instead of its folder.")
            return grey_page(file.pages.first)
    with Image.open(path) as image:
        return to_grey(np.asarray(image.convert("RGB") if image.mode in ("P", "CMYK") else image))


def one_series(folder: Path, settings: Settings) -> list[Path]:
    paths = image_files(folder)
    for setting, pattern in _AXIS_IN_NAME.items():
        labels = [int(match[1]) if (match := pattern.search(path.stem.lower())) else -1 for path in paths]
        if len(values := sorted(set(labels))) > 1:
            wanted = values[chosen_index(folder.name, setting, len(values), settings)]
            paths = [path for path, label in zip(paths, labels, strict=True) if label == wanted]
    if len(names := sorted({re.sub(r"\d+", "#", path.name.lower()) for path in paths})) > 1:
        raise DhmmError(
            f"'{folder.name}' holds more than one series of images ({names[0]}, {names[1]}). "
            "Move each series to a folder of its own."
        )
    return paths


def measured_times_s(paths: list[Path]) -> Array | None:
    """Micro-Manager writes each image's ElapsedTime-ms to metadata.txt beside them, and into the image itself."""
    if (listing := paths[0].with_name(TIMES_FILE)).is_file():
        # Read in pieces and not as JSON, which it only becomes when the acquisition ends well.
        entries = re.split(rb'"((?:FrameKey|Metadata|Coords)-[^"]*)"\s*:', listing.read_bytes())
        by_name = {}
        for key, entry in zip(entries[1::2], entries[2::2], strict=True):
            named = re.search(rb'"FileName"\s*:\s*"([^"]*)"', entry)
            if np.isfinite(time_s := elapsed_s(entry)):
                by_name[re.split(rb"[/\\]|^Metadata-", named[1] if named else key)[-1]] = time_s
        if np.isfinite(times_s := np.array([by_name.get(path.name.encode(), np.nan) for path in paths])).any():
            return times_s
    if paths[0].suffix.lower() in TIFF_SUFFIXES and np.isfinite(_own_time_s(paths[0])):
        return np.array([_own_time_s(path) for path in paths])
    return None


def _own_time_s(path: Path) -> float:
    """From Micro-Manager's tag, or else from ImageJ's Info."""
    if plane := next(stack_planes(path), None):
        return plane.time_s
    with tifffile.TiffFile(path) as file:
        return elapsed_s(str((file.imagej_metadata or {}).get("Info", "")).encode())


class ImageSeries(Movie):
    def __init__(self, path: Path, settings: Settings) -> None:
        self._paths = one_series(path, settings) if path.is_dir() else [path]
        if not self._paths:
            raise DhmmError(
                f"The folder '{path}' holds no images. Give files, a folder of numbered frames, or one result folder."
            )
        first, expected = read_image(self._paths[0]), len(self._paths)
        try:
            read_image(self._paths[-1])
        except Exception:  # Each decoder has exceptions of its own.
            self._paths.pop()
        super().__init__(path, (len(self._paths), first.shape[0], first.shape[1]), first.dtype)
        if len(self) < expected:
            self.note_cut_short(expected)
        if (place := counter_place(self._paths)) is not None:
            self.frame_numbers = np.array([numbers_in(path)[place] for path in self._paths], float)
        if len(self) > 1:
            self.times_s = measured_times_s(self._paths)

    def _frame(self, index: int) -> Array:
        frame = read_image(self._paths[index])
        if frame.shape != self.shape[1:] or frame.dtype.newbyteorder("=") != self.dtype:
            raise DhmmError(f"'{self._paths[index].name}' differs in size or depth from the first frame. Move it away.")
        return frame

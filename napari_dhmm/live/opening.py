"""Choose the live source for a path."""

from pathlib import Path

import tifffile

from ..errors import DhmmError
from ..io.movies.images import TIFF_SUFFIXES
from ..io.sources import open_movie
from ..settings import Settings
from .camera import CameraSource
from .files import FillingFolder, GrowingTiff
from .sources import FrameSource, ReplaySource
from .stack import GrowingStack, first_file


def open_source(path: Path, settings: Settings, replay_speed: float | None = None) -> FrameSource:
    if replay_speed is not None:
        return ReplaySource(open_movie(path, settings), settings, replay_speed)
    if path.suffix.lower() == ".cfg":
        return CameraSource.from_configuration(path, settings)
    if (first := first_file(path)) and not _is_bare(first):
        return GrowingStack(first, settings)
    if path.suffix.lower() in TIFF_SUFFIXES:
        return GrowingTiff(path)
    if path.is_dir() or not path.suffix:
        return FillingFolder(path, settings)
    raise DhmmError(
        f"'{path.name}' cannot be followed while it is written; a TIFF or a folder can. A finished movie can be "
        "replayed (on the command line, --replay)."
    )


def _is_bare(path: Path) -> bool:
    """Whether it has Micro-Manager's name only, as when another program has saved it again."""
    try:
        with tifffile.TiffFile(path, is_mmstack=False, is_ome=False) as file:
            return not file.is_micromanager
    except Exception:  # Not there yet, or half a header, which fails in many ways.
        return False

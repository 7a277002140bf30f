"""Which files make up the recording that a file or a folder opens."""

import html
import re
from contextlib import suppress
from pathlib import Path

import tifffile

from ..settings import Settings
from .movies.images import TIFF_SUFFIXES, TIMES_FILE, image_files
from .movies.micromanager import files_of_set, first_part, ndtiff_index
from .result_folder.own_files import JOURNAL_FILES, RUN_FILE
from .track_tables.position_files import info_file, position_files


def recording_files(path: Path, settings: Settings) -> list[Path]:
    """List every file that the recording's positions, scale or clock are read from, in the order of their names."""
    files = set()
    for listing in (_of_a_result, _of_position_files, _of_a_stack, _of_a_folder, _of_an_ome_set):
        files = {file for file in listing(path, settings) if file.is_file()}
        if files:
            break
    return sorted(files) or [path] * path.is_file()


def file_states(files: list[Path]) -> list[tuple[str, int, int, int]]:
    """Give what the file system knows of each file, which changes whenever the file is written."""
    states = []
    for file in files:
        with suppress(FileNotFoundError):
            status = file.stat()
            states.append((file.name, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return states


def _of_a_result(path: Path, settings: Settings) -> list[Path]:
    names = (RUN_FILE, "tracks.csv") if (path / RUN_FILE).is_file() else ()
    return [path / name for name in (*names, *JOURNAL_FILES)]


def _of_position_files(path: Path, settings: Settings) -> list[Path]:
    files = [] if settings.columns else list(position_files(path).values())
    return [*files, info_file(files[0])] if files else []


def _of_a_stack(path: Path, settings: Settings) -> list[Path]:
    """A position's own file of a Micro-Manager set opens that position alone."""
    files = files_of_set(path)
    if files and (index := ndtiff_index(files[0])):
        return [*files, index]
    if path.is_file() and settings.position is None:
        return [file for file in files if first_part(file) == first_part(path)]
    return files


def _of_a_folder(path: Path, settings: Settings) -> list[Path]:
    return [*image_files(path), path / TIMES_FILE] if path.is_dir() else []


def _of_an_ome_set(path: Path, settings: Settings) -> list[Path]:
    if path.suffix.lower() not in TIFF_SUFFIXES:
        return []
    try:
        with tifffile.TiffFile(path) as file:
            xml = file.ome_metadata or ""
    except Exception:  # A damaged file fails in many ways, and its reader will say so.
        return []
    names = set(re.findall(r'(?:FileName|MetadataFile)="([^"]+)"', xml))
    # A lone file names itself, by the name that it had when it was written.
    others = [path.parent / html.unescape(name) for name in names] if len(names) > 1 or "BinaryOnly" in xml else []
    return [path, *others]

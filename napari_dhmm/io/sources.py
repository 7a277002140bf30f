"""Tell movies from tables, and open a movie with the right reader."""

import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DhmmError
from ..settings import Settings
from .movies.images import STILL_SUFFIXES, TIFF_SUFFIXES, ImageSeries, first_of_ome_set
from .movies.micromanager import open_stack
from .movies.movie import ArrayMovie, Movie
from .movies.norpix import SeqMovie
from .movies.repeats import without_repeats
from .recording_files import file_states, recording_files
from .track_tables.position_files import position_files

VIDEO_SUFFIXES = (".avi", ".mov", ".mp4", ".m4v", ".mkv", ".dv", ".mpg", ".mpeg")
MOVIE_SUFFIXES = (*TIFF_SUFFIXES, *VIDEO_SUFFIXES, *STILL_SUFFIXES, ".nd2", ".seq")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".gz", ".xlsx", ".mat", ".npy", "")


def existing(source: str | Path) -> Path:
    path = Path(source)
    if not path.exists():
        raise DhmmError(f"'{path}' does not exist. Check the name and the folder.")
    if path.is_file() and path.stat().st_size == 0:
        raise DhmmError(f"'{path}' is empty. Check that it was saved or copied in full.")
    return path


def load_npy(path: Path) -> Any:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise DhmmError(
            f"'{path.name}' is not a complete .npy file of plain numbers; pickled objects are never loaded. "
            "Save a numeric array with numpy.save."
        ) from error


def is_movie(source: Any) -> bool:
    if isinstance(source, Movie):
        return True
    if not isinstance(source, str | Path):
        shape = source.shape if hasattr(source, "shape") else np.shape(source)
        return len(shape) > 2 and shape[-1] != 2
    path = existing(source)
    suffix = path.suffix.lower()
    if path.is_dir():
        return not position_files(path)
    if suffix in MOVIE_SUFFIXES:
        return True
    if suffix not in TABLE_SUFFIXES:
        raise DhmmError(
            f"'{path.name}' is of a kind that napari-dhmm does not read. Movies: {' '.join(MOVIE_SUFFIXES)}, or a "
            f"folder of images. Tables: {' '.join(TABLE_SUFFIXES).strip()}."
        )
    return suffix == ".npy" and is_movie(load_npy(path))


def open_movie(source: Any, settings: Settings) -> Movie:
    """From a path or an array. The caller closes it."""
    if not isinstance(source, str | Path):
        return ArrayMovie(source if hasattr(source, "shape") else np.asarray(source))
    path = existing(source)
    try:
        states = file_states(recording_files(path, settings))
        movie = _open_file(path, settings)
        movie.files_when_opened = states
        with ExitStack() as unless_all_goes_well:
            unless_all_goes_well.enter_context(movie)
            distinct = without_repeats(movie)
            unless_all_goes_well.pop_all()
        return distinct
    except (DhmmError, PermissionError):
        raise
    except Exception as error:  # Each decoder has exceptions of its own.
        raise DhmmError(
            f"'{path.name}' cannot be read as a movie ({error}). Check that it is complete and that its name has "
            "the right ending."
        ) from error


def recording_identity(path: Path, settings: Settings) -> object:
    """The same for every file and folder that opens one recording."""
    with suppress(DhmmError, OSError):  # Reading it will say what is wrong.
        if files := position_files(path):
            return files[min(files)].resolve()
        if path.is_dir() or re.search(r"\.ome\.|MMStack|NDTiff", path.name, re.IGNORECASE):
            with open_movie(path, settings) as movie:
                return movie.first_frame or path.resolve()
    return path.resolve()


def _open_file(path: Path, settings: Settings) -> Movie:
    # Readers are imported on use: each brings a large library.
    suffix = path.suffix.lower()
    if (path.is_dir() or suffix in TIFF_SUFFIXES) and (stack := open_stack(path, settings)):
        return stack
    if path.is_dir() and (first := first_of_ome_set(path)):
        return _open_file(first, settings)
    if path.is_dir() or suffix in STILL_SUFFIXES:
        return ImageSeries(path, settings)
    if suffix == ".npy":
        return ArrayMovie(load_npy(path), path)
    if suffix in TIFF_SUFFIXES:
        from .movies.tiff import TiffMovie

        return TiffMovie(path, settings)
    if suffix == ".nd2":
        from .movies.nikon import Nd2Movie

        return Nd2Movie(path, settings)
    if suffix == ".seq":
        return SeqMovie(path)
    from .movies.video import VideoMovie

    return VideoMovie(path)

"""Any input to raw tracks: a movie is tracked, a table or an earlier result is read."""

from pathlib import Path
from typing import Any

from ..analysis import load
from ..io.movies.movie import Movie
from ..io.result_folder.folder import is_result
from ..io.sources import is_movie, open_movie
from ..io.track_tables.table import read_table
from ..progress import Progress, silent
from ..raw_tracks import RawTracks
from ..settings import Settings


def is_result_folder(source: Any) -> bool:
    return isinstance(source, str | Path) and is_result(Path(source))


def read_recording(
    source: Any, settings: Settings, progress: Progress = silent, checkpoints: Path | None = None
) -> RawTracks:
    if is_result_folder(source):
        recording = load(source).recording().rescaled(settings.pixel_size, settings.frame_interval)
        return recording.between(settings.start, settings.end)
    if not is_movie(source):
        return read_table(source, settings).between(settings.start, settings.end)
    from ..tracking.movie import track_movie  # Imported on use: a table needs none of it.

    if isinstance(source, Movie):
        return track_movie(source, settings, progress, checkpoints)
    with open_movie(source, settings) as movie:
        return track_movie(movie, settings, progress, checkpoints)

"""Any input to raw tracks: a movie is tracked, a table or an earlier result is read."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..analysis import load
from ..io.checksums import Checksum
from ..io.inputs import Description, changed_while_read, described_while_read
from ..io.movies.movie import Movie
from ..io.movies.timing import DOUBTFUL_INTERVALS
from ..io.result_folder.folder import is_result
from ..io.sources import is_movie, open_movie
from ..io.track_tables.table import read_table
from ..progress import Progress, silent
from ..raw_tracks import RawTracks, UnconfirmedInterval
from ..settings import Settings
from ..tables.result import ResultTables


def is_result_folder(source: Any) -> bool:
    return isinstance(source, str | Path) and is_result(Path(source))


def read_input(
    source: Any, settings: Settings, progress: Progress = silent, checkpoints: Path | None = None
) -> tuple[RawTracks, Description]:
    """Read a recording, and describe the files that it was read from."""
    with described_while_read(source, settings) as (description, checksum):
        recording = read_recording(source, settings, progress, checkpoints, checksum)
    if changed_while_read(description):
        note = (
            f"'{description['name']}' was still being written. This result holds the {len(recording.frames)} frames "
            "that were there when it was opened."
        )
        recording = replace(recording, warnings=(note, *recording.warnings))
    return recording, description


def read_recording(
    source: Any,
    settings: Settings,
    progress: Progress = silent,
    checkpoints: Path | None = None,
    checksum: Checksum | None = None,
) -> RawTracks:
    if is_result_folder(source):
        return stored_recording(load(source), settings).between(settings.start, settings.end)
    if not is_movie(source):
        return read_table(source, settings).between(settings.start, settings.end)
    from ..tracking.movie import track_movie  # Imported on use: a table needs none of it.

    if isinstance(source, Movie):
        return track_movie(source, settings, progress, checkpoints, checksum)
    with open_movie(source, settings) as movie:
        return track_movie(movie, settings, progress, checkpoints, checksum)


def stored_recording(result: ResultTables, settings: Settings) -> RawTracks:
    """Take the tracks of an earlier result. A pixel size or an interval other than it was made with corrects them."""
    recording, then = result.recording(), Settings(**result.run["requested"])
    doubt = DOUBTFUL_INTERVALS.get(recording.found.get("frame_interval_source", ""))
    if doubt and not settings.frame_interval:  # Releases before 0.3.0 took such an interval unasked.
        raise UnconfirmedInterval(result.run["input"]["name"], recording.dt_s, doubt)
    pixel_size = settings.pixel_size if settings.pixel_size != then.pixel_size else None
    interval_s = settings.frame_interval if settings.frame_interval != then.frame_interval else None
    return recording.rescaled(pixel_size, interval_s)

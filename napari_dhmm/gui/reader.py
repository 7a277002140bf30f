"""What napari calls when a file or folder is dropped on it, and for File > Open Sample."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QInputDialog

from ..errors import DhmmError
from ..io.movies.images import image_files
from ..io.movies.movie import ChoiceNeeded, Movie
from ..io.result_folder.folder import is_result
from ..io.result_folder.own_files import RUN_FILE
from ..io.sources import MOVIE_SUFFIXES, TABLE_SUFFIXES, is_movie, open_movie
from ..io.track_tables.position_files import position_files
from ..settings import Settings
from ..simulate.sample import sample_movie
from ..study.jobs import read_study_sheet
from ..study.plan import is_study
from .viewer.layers import image_options
from .viewer.workspace import Workspace
from .widgets.docks import side_frames
from .widgets.jobs import plain_errors, show_error

LayerData = list[tuple[Any, ...]]
CHOICES = "dhmm_choices"  # In a layer's metadata: which position, channel and plane of its file it shows.
_NO_LAYERS: LayerData = [(None,)]


def get_reader(path: str | list[str]) -> Callable[[str], LayerData] | None:
    if not isinstance(path, str):
        return None
    source = Path(path)
    if source.is_dir():
        return (
            _read_dropped
            if is_result(source) or is_study(source) or image_files(source) or position_files(source)
            else None
        )
    return (
        _read_dropped if source.suffix.lower() in MOVIE_SUFFIXES + TABLE_SUFFIXES or source.name == RUN_FILE else None
    )


def _read_dropped(path: str) -> LayerData:
    try:
        return read(path)
    except DhmmError as error:
        if QApplication.instance() is None or (viewer := napari.current_viewer()) is None:
            raise
        if not side_frames(viewer):
            Workspace.of(viewer).dock("Track")
        show_error(error)
        return _NO_LAYERS


def read(path: str, settings: Settings | None = None) -> LayerData:
    source = Path(path).parent if Path(path).name == RUN_FILE else Path(path)
    if is_result(source):
        _then(lambda workspace: workspace.open_result(source) if workspace.review.may_discard() else None)
        return _NO_LAYERS
    if source.is_dir() and is_study(source):
        _then(lambda workspace: workspace.dock("Study").open_study(source))
        return _NO_LAYERS
    remarks: list[str] = []
    if jobs := read_study_sheet(source, remarks.append):
        _then(lambda workspace: workspace.dock("Study").begin(jobs, remarks))
        return _NO_LAYERS
    if not is_movie(source):
        _then(lambda workspace: workspace.dock("DHMM").open_table(source))
        return _NO_LAYERS
    settings = settings or Settings()
    while True:
        try:
            return _movie_layer(open_movie(source, settings), source.name, settings)
        except ChoiceNeeded as needed:
            if QApplication.instance() is None or napari.current_viewer() is None:
                raise
            choices = [str(index) for index in range(needed.count)]
            chosen, accepted = QInputDialog.getItem(
                None, "napari-dhmm", f"Which {needed.setting} of the file?", choices, 0, False
            )
            if not accepted:
                return _NO_LAYERS
            settings = settings.replace(**{needed.setting: int(chosen)})


def open_sample() -> LayerData:
    return _movie_layer(sample_movie(), "simulated looping", Settings())


def _movie_layer(movie: Movie, name: str, settings: Settings) -> LayerData:
    _then(lambda workspace: workspace.dock("Track"))
    metadata = {CHOICES: settings.model_dump(include={"position", "channel", "plane"})}
    return [(movie, {**image_options(napari.current_viewer(), movie, name), "metadata": metadata}, "image")]


def _then(action: Callable[[Workspace], Any]) -> None:
    """Once napari has added the layers, if there is a window."""
    if QApplication.instance() is not None and (viewer := napari.current_viewer()) is not None:
        QTimer.singleShot(0, plain_errors(lambda: action(Workspace.of(viewer))))

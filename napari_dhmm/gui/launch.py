"""napari with the docks open, for the command line."""

import os
import sys
from pathlib import Path
from typing import Any

import napari

from ..errors import DhmmError
from ..live.session import LiveSession
from ..settings import Settings
from .reader import read
from .viewer.workspace import Workspace


def open_viewer(source: Path | None, settings: Settings, session: LiveSession | None = None) -> Any:
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"} & set(os.environ):
        raise DhmmError("There is no display to open a window on. Use 'napari-dhmm analyze', or 'live --headless'.")
    viewer = napari.Viewer(title="napari-dhmm")
    workspace = Workspace.of(viewer)
    workspace.given = settings.model_dump(exclude_defaults=True)
    workspace.settings = workspace.settings.replace(**workspace.given)
    for name in ("Track", "DHMM", "Study", "Live"):
        workspace.dock(name)
    if session:
        workspace.dock("Live").live.start(session)
        return viewer
    workspace.dock("Track")
    for data, *rest in read(str(source), settings) if source else ():
        if data is not None:
            viewer.add_image(data, **rest[0])
    return viewer


def launch(source: Path | None, settings: Settings, session: LiveSession | None = None) -> None:
    open_viewer(source, settings, session)
    napari.run()

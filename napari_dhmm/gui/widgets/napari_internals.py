"""All that is taken from napari's private interface, because it has no public way. Check this after an upgrade."""

from contextlib import AbstractContextManager
from typing import Any


def main_window(viewer: Any) -> Any:
    """Return the QMainWindow, which arranges the docks and gets the event of closing."""
    return viewer.window._qt_window


def canvas_widget(viewer: Any) -> Any:
    return viewer.window._qt_viewer.canvas.native


def file_taker(viewer: Any) -> Any:
    """Return the widget that opens the files that are dropped on it."""
    return viewer.window._qt_viewer


def layer_docks(viewer: Any) -> tuple[Any, Any]:
    """Return napari's own docks: the layer controls and the layer list."""
    return viewer.window._qt_viewer.dockLayerControls, viewer.window._qt_viewer.dockLayerList


def without_redrawing(layer: Any) -> AbstractContextManager[None]:
    """Each property of a layer that is set would draw the layer again."""
    return layer._block_refresh()

"""Opening the docks, each only once: as tabs of one another on the right, and the plots in time along the bottom."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QWidget

from .napari_internals import main_window

_CLASSES = {
    "Track": ("track.dock", "TrackDock"),
    "DHMM": ("fit.dock", "FitDock"),
    "Study": ("study.dock", "StudyDock"),
    "Live": ("live.dock", "LiveDock"),
}
_BELOW = {"Time": ("fit.time_dock", "TimeDock"), "Live plots": ("live.plots", "LivePlots")}


def _title(name: str) -> str:
    """As the Plugins menu makes it, which otherwise would not know that the dock is open."""
    return f"{name} (DHMM looping kinetics)"


def frame_of(widget: QWidget | None) -> Any:
    while widget is not None and not isinstance(widget, QDockWidget):
        widget = widget.parentWidget()
    return widget


def open_dock(viewer: Any, name: str) -> Any:
    if (widget := viewer.window.dock_widgets.get(_title(name))) is None:
        module, kind = (_CLASSES | _BELOW)[name]
        widget = getattr(import_module(f"..{module}", __package__), kind)(viewer)
        place = {"area": "bottom"} if name in _BELOW else {"tabify": True}
        viewer.window.add_dock_widget(widget, name=_title(name), add_vertical_stretch=False, **place)
    frame = frame_of(widget)
    frame.show()
    frame.raise_()
    QTimer.singleShot(0, frame.raise_)  # A dock that has just been tabbed can be raised only once it is laid out.
    return widget


def opened(viewer: Any, name: str) -> Any:
    return viewer.window.dock_widgets.get(_title(name))


def hide_dock(viewer: Any, name: str) -> None:
    if frame := frame_of(opened(viewer, name)):
        frame.hide()


def side_frames(viewer: Any) -> list[Any]:
    frames = [frame_of(opened(viewer, name)) for name in _CLASSES]
    return [frame for frame in frames if frame and not frame.isFloating()]


def go_to_the_bottom(widget: QWidget, name: str) -> None:
    """The Plugins menu opens every dock on the right."""

    def move() -> None:
        if (frame := frame_of(widget)) is not None:
            frame.setWindowTitle(name)
            if (window := frame.parentWidget()).dockWidgetArea(frame) != Qt.DockWidgetArea.BottomDockWidgetArea:
                window.addDockWidget(Qt.DockWidgetArea.BottomDockWidgetArea, frame)

    _soon(widget, move)


def _soon(widget: QWidget, action: Callable[[], None]) -> None:
    """Once the widget is in its dock, unless it is gone by then."""
    timer = QTimer(widget, singleShot=True)
    timer.timeout.connect(action)
    timer.start(0)


def join_the_others(viewer: Any, widget: QWidget, name: str) -> None:
    """The Plugins menu stacks docks, and ours would then be taller than a small screen."""

    def tabify() -> None:
        own, docks = frame_of(widget), viewer.window.dock_widgets
        others = [frame_of(docks[_title(other)]) for other in _CLASSES if other != name and _title(other) in docks]
        others = [frame for frame in others if not frame.isFloating()]
        if own:
            own.setWindowTitle(name)  # The whole title does not fit on a tab.
        if own and others and not own.parentWidget().tabifiedDockWidgets(own):
            own.parentWidget().tabifyDockWidget(others[0], own)
            QTimer.singleShot(0, own.raise_)

    _soon(widget, tabify)


def while_it_lasts(widget: QWidget, event: Any, slot: Callable[[], Any]) -> None:
    """napari's events would go on calling a widget that Qt has deleted."""

    def call(_: Any) -> None:
        slot()

    event.connect(call)
    widget.destroyed.connect(lambda: event.disconnect(call))


class CloseGuard(QObject):
    """Keeps the window open unless ``may_close``. A script's ``viewer.close()`` removes the layers first."""

    def __init__(self, owner: QObject, viewer: Any, may_close: Callable[[], bool]) -> None:
        super().__init__(owner)
        self._viewer, self._may_close = viewer, may_close
        main_window(viewer).installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        closing = event.type() == QEvent.Type.Close and (event.spontaneous() or len(self._viewer.layers))
        if closing and not self._may_close():
            event.ignore()
            return True
        return False

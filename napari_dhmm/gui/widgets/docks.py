"""Opening the docks, each only once, as tabs of one another."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtWidgets import QDockWidget, QWidget

_CLASSES = {
    "Track": ("track.dock", "TrackDock"),
    "DHMM": ("fit.dock", "FitDock"),
    "Study": ("study.dock", "StudyDock"),
    "Live": ("live.dock", "LiveDock"),
}


def _title(name: str) -> str:
    """As the Plugins menu makes it, which otherwise would not know that the dock is open."""
    return f"{name} (DHMM looping kinetics)"


def _frame_of(widget: QWidget | None) -> Any:
    while widget is not None and not isinstance(widget, QDockWidget):
        widget = widget.parentWidget()
    return widget


def open_dock(viewer: Any, name: str) -> Any:
    if (widget := viewer.window.dock_widgets.get(_title(name))) is None:
        module, kind = _CLASSES[name]
        widget = getattr(import_module(f"..{module}", __package__), kind)(viewer)
        viewer.window.add_dock_widget(widget, name=_title(name), tabify=True)
    frame = _frame_of(widget)
    frame.show()
    frame.raise_()
    QTimer.singleShot(0, frame.raise_)  # A dock that has just been tabbed can be raised only once it is laid out.
    return widget


def join_the_others(viewer: Any, widget: QWidget, name: str) -> None:
    """The Plugins menu stacks docks, and ours would then be taller than a small screen."""

    def tabify() -> None:
        own, docks = _frame_of(widget), viewer.window.dock_widgets
        others = [_frame_of(docks[_title(other)]) for other in _CLASSES if other != name and _title(other) in docks]
        others = [frame for frame in others if not frame.isFloating()]
        if own:
            own.setWindowTitle(name)  # The whole title does not fit on a tab.
        if own and others and not own.parentWidget().tabifiedDockWidgets(own):
            own.parentWidget().tabifyDockWidget(others[0], own)
            QTimer.singleShot(0, own.raise_)

    timer = QTimer(widget, singleShot=True)
    timer.timeout.connect(tabify)
    timer.start(0)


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
        viewer.window._qt_window.installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        closing = event.type() == QEvent.Type.Close and (event.spontaneous() or len(self._viewer.layers))
        if closing and not self._may_close():
            event.ignore()
            return True
        return False

"""How the window is shared between napari's canvas and the plots."""

from typing import Any

from qtpy.QtCore import QEvent, QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import QWidget

from ..widgets.docks import frame_of, side_frames
from ..widgets.napari_internals import file_taker, layer_docks, main_window

_SIDE_PX = 520
_BELOW_PX, _SHARE_BELOW_A_MOVIE, _ABOVE_PX = 245, 0.3, 425  # The last is what the answer needs without a movie.
_ROOMY_PX = 900  # From this height on, napari's two docks on the left fit above ours.


class Room(QObject):
    """Without a movie, the canvas and the layer docks give way. They return with the next layer that shows anything."""

    changed = Signal()

    def __init__(self, owner: QObject, viewer: Any) -> None:
        super().__init__(owner)
        self._viewer, self._window = viewer, main_window(viewer)
        self.without_movie = self._canvas_wanted = False
        self._hidden: list[QWidget] = []
        self._below: QWidget | None = None
        self._timer = QTimer(self._window, singleShot=True)  # Sizes can be set only once Qt has laid the docks out.
        self._timer.timeout.connect(self._share_out)
        self._window.setAcceptDrops(True)
        self._window.installEventFilter(self)

    @property
    def canvas_is_hidden(self) -> bool:
        return bool(self._hidden)

    @property
    def has_height_to_spare(self) -> bool:
        """Say whether a second plot fits under the trace."""
        return self.without_movie or self._window.height() >= _ROOMY_PX

    def want_canvas(self, wanted: bool) -> None:
        self._canvas_wanted = wanted
        self.arrange(self.without_movie)

    def arrange(self, without_movie: bool) -> None:
        """Soon, not at once: drawing the canvas amid a change of layers can crash Mesa's OpenGL."""
        if (without_movie, without_movie and not self._canvas_wanted) != (self.without_movie, self.canvas_is_hidden):
            self.without_movie = without_movie
            self._timer.start(0)

    def restore(self) -> None:
        """napari's own parts, if they were hidden."""
        hidden, self._hidden = self._hidden, []
        for part in hidden:
            part.show()

    def _hide_or_restore(self) -> None:
        if not self.without_movie or self._canvas_wanted:
            self.restore()
        elif not self._hidden:
            self._hidden = [part for part in (self._window.centralWidget(), *self._layer_docks) if not part.isHidden()]
            for part in self._hidden:
                part.hide()

    @property
    def _layer_docks(self) -> list[Any]:
        return [dock for dock in layer_docks(self._viewer) if not dock.isFloating()]

    def before_opening_below(self) -> None:
        """On a small screen the layer controls become a tab of the layer list, or the window would outgrow it."""
        if self._window.height() < _ROOMY_PX and len(docks := self._layer_docks) == 2:
            self._window.tabifyDockWidget(*docks)

    def opened_below(self, widget: QWidget) -> None:
        self._below = widget
        widget.destroyed.connect(lambda: setattr(self, "_below", None if self._below is widget else self._below))
        self._timer.start(0)

    def _share_out(self) -> None:
        self._hide_or_restore()
        self._window.layout().activate()
        window, beside, below = self._window, side_frames(self._viewer), frame_of(self._below)
        if below is not None and not below.isFloating():
            height = window.height()
            wanted = min(height - _ABOVE_PX, height / 2) if self.canvas_is_hidden else _SHARE_BELOW_A_MOVIE * height
            # Qt's resizeDocks has no effect that can be foreseen while the central widget is hidden.
            lowest, highest = below.minimumHeight(), below.maximumHeight()
            below.setFixedHeight(max(round(wanted), min(_BELOW_PX, height // 2 - 90), lowest))
            window.layout().activate()
            below.setMinimumHeight(lowest)
            below.setMaximumHeight(highest)
        if beside and not self.canvas_is_hidden:
            window.resizeDocks(beside, [max(_SIDE_PX, window.width() // 3)] * len(beside), Qt.Orientation.Horizontal)
        self.changed.emit()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        """It is the canvas that takes dropped files, so the window stands in for it."""
        if event.type() == QEvent.Type.DragEnter and self.canvas_is_hidden:
            file_taker(self._viewer).dragEnterEvent(event)
        elif event.type() == QEvent.Type.Drop and self.canvas_is_hidden:
            file_taker(self._viewer).dropEvent(event)
        else:
            return False
        return True

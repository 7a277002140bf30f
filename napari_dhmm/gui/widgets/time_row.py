"""What the plots that share an axis of time have in common: margins, the cursor, and the mouse."""

import math
from typing import Any

import pyqtgraph as pg
from qtpy.QtCore import Qt, Signal

from ...report.plots import GREY
from .theme import faint

LEFT_PX, RIGHT_PX = 46, 50  # Beside the data, for the axis and for the trace's histogram.
_LOW_PX, _NUMBER_PX = 150, 14
_KEYS = Qt.KeyboardModifier


class TimeBox(pg.ViewBox):
    """A drag pans; with Shift it marks a span, and with Ctrl a period. A click picks a time, and the wheel zooms."""

    span_dragged = Signal(float, float)
    period_dragged = Signal(float, float)
    time_clicked = Signal(float)
    time_shift_clicked = Signal(float)

    def __init__(self) -> None:
        super().__init__(enableMenu=False)
        self.setMouseEnabled(x=True, y=False)
        self.drags: dict[Any, Any] = {}  # The signal that a drag ends in, by the key that is held.
        self._ending: Any = None
        self._marking = pg.LinearRegionItem(movable=False, brush=faint(GREY, 110), pen=pg.mkPen(GREY))
        self._marking.hide()
        self.addItem(self._marking, ignoreBounds=True)

    def mouseDragEvent(self, event: Any, axis: Any = None) -> None:
        if event.isStart():
            on_the_data = axis is None and event.button() == Qt.MouseButton.LeftButton
            self._ending = self.drags.get(event.modifiers()) if on_the_data else None
        if self._ending is None:
            return super().mouseDragEvent(event, axis)
        event.accept()
        span = sorted(self.mapSceneToView(point).x() for point in (event.buttonDownScenePos(), event.scenePos()))
        self._marking.setRegion(span)
        self._marking.setVisible(not event.isFinish())
        if event.isFinish() and span[1] > span[0]:
            self._ending.emit(*span)

    def mouseClickEvent(self, event: Any) -> None:
        event.accept()
        clicked = self.time_shift_clicked if event.modifiers() == _KEYS.ShiftModifier else self.time_clicked
        clicked.emit(self.mapSceneToView(event.scenePos()).x())


class SecondsAxis(pg.AxisItem):
    """The unit stands with each number, which spares a line for the label."""

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        return [f"{round(value, 3):.10g} s" for value in values]


class LowAxis(pg.AxisItem):
    """pyqtgraph's own prints its numbers over each other in a low plot."""

    def tickSpacing(self, low: float, high: float, size: float) -> list[tuple[float, float]]:
        if size > _LOW_PX or high == low:
            return super().tickSpacing(low, high, size)
        least = abs(high - low) * _NUMBER_PX / max(size, _NUMBER_PX)
        decade = 10.0 ** math.floor(math.log10(least))
        return [(next(step * decade for step in (1, 2, 5, 10) if step * decade >= least), 0)]


def cursor_line(movable: bool) -> Any:
    """Upright, in ink and with a pointer, where levels lie flat and are in their states' colours."""
    line = pg.InfiniteLine(movable=movable)
    line.addMarker("v", 1.0, 9)
    line.setZValue(20)
    return line


def show_times(plot: Any, shown: bool) -> None:
    """Only the lowest of several plots needs the numbers."""
    axis = plot.getAxis("bottom")
    axis.setStyle(showValues=shown, tickLength=3)
    axis.setTicks(None if shown else [])
    axis.setHeight(20 if shown else 1)

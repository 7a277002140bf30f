"""The selected bead's distance from its anchor against time, with its states."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QGraphicsItem

from ..arrays import Array
from ..report.plots import GREY, RHO, STATE_COLOURS, envelope, rho_limit_nm, state_spans
from ..results.tables import BeadView
from .theme import colours, dress, faint

_BINS = 600
_ALERT = "#d55e00"


class _SpanBox(pg.ViewBox):
    """A left drag marks a span, a click picks a time, the wheel zooms and a middle drag pans."""

    span_dragged = Signal(float, float)
    time_clicked = Signal(float)

    def __init__(self) -> None:
        super().__init__(enableMenu=False)
        self.setMouseEnabled(x=True, y=False)
        self._marking = pg.LinearRegionItem(movable=False, brush=faint(_ALERT, 90))
        self._marking.hide()
        self.addItem(self._marking, ignoreBounds=True)

    def mouseDragEvent(self, event: Any, axis: Any = None) -> None:
        if event.button() != Qt.MouseButton.LeftButton or axis is not None:
            return super().mouseDragEvent(event, axis)
        event.accept()
        span = sorted(self.mapSceneToView(point).x() for point in (event.buttonDownScenePos(), event.scenePos()))
        self._marking.setRegion(span)
        self._marking.setVisible(not event.isFinish())
        if event.isFinish() and span[1] > span[0]:
            self.span_dragged.emit(*span)

    def mouseClickEvent(self, event: Any) -> None:
        event.accept()
        self.time_clicked.emit(self.mapSceneToView(event.scenePos()).x())


class TracePlot(pg.GraphicsLayoutWidget):
    time_picked = Signal(float)

    def __init__(self, viewer: Any, posterior: bool = True) -> None:
        super().__init__()
        self._viewer, self.box = viewer, _SpanBox()
        self.ci.setContentsMargins(0, 4, 6, 0)
        self.ci.setSpacing(5)
        self._top = self.addPlot(0, 0, viewBox=self.box)
        self._below = pg.PlotItem()
        if posterior:
            self.addItem(self._below, 1, 0)
            self._below.setXLink(self._top)
            self._below.setMouseEnabled(x=True, y=False)
            self._below.setYRange(0, 1, padding=0.15)
            self._below.getAxis("left").setTicks([[(0, "0"), (1, "1")]])
            self._below.setFixedHeight(76)
            self._top.hideAxis("bottom")
        self._lines = [pg.PlotCurveItem(connect="finite") for _ in range(2)]
        self._shades: list[Any] = []
        self._data: tuple[Array, ...] = ()
        self.cursor_line = pg.InfiniteLine(movable=True, pen=pg.mkPen(_ALERT, width=2))
        self.cursor_line.setZValue(10)
        self._top.addItem(self.cursor_line, ignoreBounds=True)
        for plot, line in zip((self._top, self._below), self._lines, strict=True):
            plot.addItem(line)
            plot.getAxis("left").setWidth(48)
            plot.hideButtons()
            # Moving the cursor then costs a copy of the picture, not drawing the curve again.
            line.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)
        self._posterior = posterior
        self.cursor_line.sigDragged.connect(self._cursor_dragged)
        self.box.time_clicked.connect(self.time_picked)
        self.box.sigXRangeChanged.connect(self._resample)
        viewer.events.theme.connect(self._apply_theme)
        self._apply_theme()

    def _cursor_dragged(self, *_: Any) -> None:
        self.time_picked.emit(self.cursor_line.value())

    def _apply_theme(self, *_: Any) -> None:
        background, ink = colours(self._viewer)
        self.setBackground(background)
        dress(self._top, ink, None if self._posterior else "time (s)", RHO)
        dress(self._below, ink, "time (s)", "P(loop)")
        for line, alpha in zip(self._lines, (120, 220), strict=True):  # The states must show through a dense trace.
            line.setPen(faint(ink, alpha))

    def set_time(self, time_s: float) -> None:
        self.cursor_line.setValue(time_s)
        low, high = self.box.viewRange()[0]
        if (
            self._data
            and self._posterior
            and not low <= time_s <= high
            and self._data[0][0] <= time_s <= self._data[0][-1]
        ):
            self.box.setXRange(time_s - (high - low) / 2, time_s + (high - low) / 2, padding=0)

    def show_bead(self, view: BeadView | None, keep_zoom: bool = False) -> None:
        for shade in self._shades:
            self._top.removeItem(shade)
        self._shades, self._data = [], ()
        if view is None:
            return self._resample()
        self._data, limit_nm = (view.times_s[0], view.rho_nm[0], view.p_looped[0]), rho_limit_nm(view)
        for state, spans in state_spans(view).items():
            brush = faint(STATE_COLOURS[state] if state >= 0 else GREY, 170)
            bars = pg.BarGraphItem(
                x0=spans[:, 0], x1=spans[:, 1], y0=0, height=limit_nm, brush=brush, pen=pg.mkPen(None)
            )
            bars.setZValue(-10)
            self._shades.append(bars)
        self._shades += [
            pg.InfiniteLine(time_s, pen=pg.mkPen(_ALERT, width=2, style=Qt.PenStyle.DashLine))
            for time_s in view.changes_s
        ]
        for shade in self._shades:
            self._top.addItem(shade)
        first_s, last_s = view.times_s[0, 0], view.times_s[0, -1] + 1e-3
        self.box.setLimits(xMin=first_s, xMax=last_s)
        self.box.setYRange(0, limit_nm, padding=0)
        if not keep_zoom:
            self.box.setXRange(first_s, last_s, padding=0)
        self._resample()

    def _resample(self, *_: Any) -> None:
        times_s, *series = self._data or (np.zeros(0),) * 3
        first, stop = np.searchsorted(times_s, self.box.viewRange()[0])
        part = slice(max(first - 1, 0), stop + 1)
        for line, values in zip(self._lines, series, strict=True):
            line.setData(*envelope(times_s[part], values[part], _BINS), connect="finite")

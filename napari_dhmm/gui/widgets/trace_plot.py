"""The selected bead's windowed RMS against time, with its states. Zoomed in, the single points appear."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QGraphicsItem

from ...arrays import Array
from ...report.plots import ALERT, GREY, STATE_COLOURS, envelope
from ...report.trace import LEFT_OUT, WINDOW_S, Windowed, left_out_spans, level_lines, state_spans
from ...tables.result import BeadView
from ...traces.trace import Flag
from .docks import while_it_lasts
from .theme import colours, dress, faint

_BINS = 600
_MOST_RAW_POINTS = 800
_MOST_REASONS, _NARROWEST_WITH_REASON = 8, 0.02  # The second is a share of the time in view.


class _SpanBox(pg.ViewBox):
    """A drag pans, and with Shift it marks a span. A click picks a time, and the wheel zooms."""

    span_dragged = Signal(float, float)
    time_clicked = Signal(float)
    time_shift_clicked = Signal(float)

    def __init__(self, editable: bool) -> None:
        super().__init__(enableMenu=False)
        self.setMouseEnabled(x=True, y=False)
        self._editable, self._marking = editable, pg.LinearRegionItem(movable=False, brush=faint(ALERT, 90))
        self._marking.hide()
        self.addItem(self._marking, ignoreBounds=True)

    def _edits(self, event: Any) -> bool:
        shift = bool(event.modifiers() & Qt.KeyboardModifier.ShiftModifier)
        return self._editable and shift and event.button() == Qt.MouseButton.LeftButton

    def mouseDragEvent(self, event: Any, axis: Any = None) -> None:
        if not (self._marking.isVisible() or (event.isStart() and axis is None and self._edits(event))):
            return super().mouseDragEvent(event, axis)
        event.accept()
        span = sorted(self.mapSceneToView(point).x() for point in (event.buttonDownScenePos(), event.scenePos()))
        self._marking.setRegion(span)
        self._marking.setVisible(not event.isFinish())
        if event.isFinish() and span[1] > span[0]:
            self.span_dragged.emit(*span)

    def mouseClickEvent(self, event: Any) -> None:
        event.accept()
        clicked = self.time_shift_clicked if self._edits(event) else self.time_clicked
        clicked.emit(self.mapSceneToView(event.scenePos()).x())


class TracePlot(pg.GraphicsLayoutWidget):
    """A ``live`` one cannot be edited, has no posterior, and does not scroll to its cursor."""

    time_picked = Signal(float)

    def __init__(self, viewer: Any, live: bool = False) -> None:
        super().__init__()
        self._viewer, self._live, self.box = viewer, live, _SpanBox(not live)
        self._view: BeadView | None = None
        self._window_s = WINDOW_S
        self._left_out: list[tuple[float, float, str]] = []
        self._edited: Sequence[tuple[float, float]] = ()
        self._shades: list[Any] = []
        self._lay_out()
        self.raw, self.rms, self.level, self._posterior = (pg.PlotCurveItem(connect="finite") for _ in range(4))
        for plot, line in zip((*[self._top] * 3, self._below), self._lines, strict=True):
            plot.addItem(line)
            # Moving the cursor then costs a copy of the picture, not drawing the curve again.
            line.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)
        self.reasons = [pg.TextItem(anchor=(1, 0.5), angle=90) for _ in range(_MOST_REASONS)]
        self.cursor_line = pg.InfiniteLine(movable=True, pen=pg.mkPen(ALERT, width=1))
        self.cursor_line.setZValue(10)
        for item in (self.cursor_line, *self.reasons):
            self._top.addItem(item, ignoreBounds=True)
        self.cursor_line.sigDragged.connect(self._cursor_dragged)
        self.box.time_clicked.connect(self.time_picked)
        self.box.sigXRangeChanged.connect(self._resample)
        while_it_lasts(self, viewer.events.theme, self._apply_theme)
        self._apply_theme()

    @property
    def _lines(self) -> tuple[Any, ...]:
        return self.raw, self.rms, self.level, self._posterior

    def _lay_out(self) -> None:
        self.ci.setContentsMargins(0, 4, 2, 3)
        self.ci.setSpacing(4)
        self._top, self._side, self._below = self.addPlot(0, 0, viewBox=self.box), self.addPlot(0, 1), pg.PlotItem()
        self._side.setFixedWidth(46)
        self._side.hideAxis("left")
        self._side.setMouseEnabled(x=False, y=False)
        self._side.setMenuEnabled(False)
        self._side.getAxis("bottom").setStyle(showValues=False, tickLength=0)
        self._side.getAxis("bottom").setPen(None)
        self._side.addItem(histogram := pg.BarGraphItem(x0=0, y0=[], y1=[], width=[], pen=pg.mkPen(None), brush=GREY))
        self._histogram = histogram
        for plot in (self._top, self._side, self._below):
            plot.getAxis("left").setWidth(48)
            plot.hideButtons()
            plot.getAxis("bottom").setHeight(36)
        if not self._live:
            self.addItem(self._below, 1, 0)
            self._below.setXLink(self._top)
            self._below.setMouseEnabled(x=True, y=False)
            self._below.setYRange(0, 1, padding=0.2)
            self._below.getAxis("left").setTicks([[(0, "0"), (1, "1")]])
            self._below.setFixedHeight(68)
            self._top.hideAxis("bottom")
            self._side.hideAxis("bottom")

    def _cursor_dragged(self, *_: Any) -> None:
        self.time_picked.emit(self.cursor_line.value())

    def _apply_theme(self) -> None:
        background, ink = colours(self._viewer)
        self.setBackground(background)
        dress(self._top, ink, "time (s)" if self._live else None, "RMS (nm)")
        dress(self._below, ink, "time (s)", "P(loop)")
        self.raw.setPen(faint(ink, 70))
        self.rms.setPen(ink)
        self.level.setPen(ALERT, width=2)
        self._posterior.setPen(faint(ink, 220))
        for label in self.reasons:
            label.setColor(ink)

    def set_time(self, time_s: float) -> None:
        self.cursor_line.setValue(time_s)
        low, high = self.box.viewRange()[0]
        if self._view is None or self._live or low <= time_s <= high:
            return
        if self._view.times_s[0, 0] <= time_s <= self._view.times_s[0, -1]:
            self.box.setXRange(time_s - (high - low) / 2, time_s + (high - low) / 2, padding=0)

    def in_view(self) -> tuple[Array, Array]:
        return np.array(self.box.viewRange()[0]), np.array(self._windowed.limits_nm)

    def set_window(self, window_s: float) -> None:
        self._window_s = window_s
        self.show_bead(self._view, keep_zoom=True, edited=self._edited)

    def show_edited_spans(self, spans: Sequence[tuple[float, float]]) -> None:
        """The user's own, which show before they have been refitted."""
        self._edited = spans
        self._shade()
        self._resample()

    def show_bead(
        self, view: BeadView | None, keep_zoom: bool = False, edited: Sequence[tuple[float, float]] = ()
    ) -> None:
        self._view, self._edited = view, edited
        if view is not None:
            self._windowed, self._rho_nm = Windowed.of(view, self._window_s), view.rho_nm[0]
            counts, edges = self._windowed.histogram()
            self._histogram.setOpts(y0=edges[:-1], y1=edges[1:], width=counts)
            self._side.setXRange(0, max(counts.max(), 1), padding=0)
        self._histogram.setVisible(view is not None)
        self._shade()
        if view is not None:
            first_s, last_s = view.times_s[0, 0], view.times_s[0, -1] + 1e-3
            self.box.setLimits(xMin=first_s, xMax=last_s)
            if not keep_zoom:
                self.box.setXRange(first_s, last_s, padding=0)
        self._resample()

    def _shade(self) -> None:
        for shade in self._shades:
            self._top.removeItem(shade)
        self._shades, self._left_out = [], []
        if (view := self._view) is None:
            return
        for state, spans in state_spans(view).items():
            self._add_bars(spans, faint(STATE_COLOURS[state], 60))
        left_out = left_out_spans(view)
        if len(self._edited):
            left_out[Flag.EXCLUDED] = np.vstack([left_out.get(Flag.EXCLUDED, np.zeros((0, 2))), self._edited])
        for flag, spans in left_out.items():
            reason, colour = LEFT_OUT[flag]
            self._add_bars(spans := _merged(spans), faint(colour, 150))
            self._left_out += [(start, end, reason) for start, end in spans.tolist()]
        pen = pg.mkPen(ALERT, width=2, style=Qt.PenStyle.DashLine)
        self._shades += [pg.InfiniteLine(time_s, pen=pen) for time_s in view.changes_s]
        for shade in self._shades:
            self._top.addItem(shade, ignoreBounds=True)

    def _add_bars(self, spans: Array, brush: Any) -> None:
        top_nm = 4 * self._windowed.limits_nm[1]
        bars = pg.BarGraphItem(x0=spans[:, 0], x1=spans[:, 1], y0=0, height=top_nm, brush=brush, pen=pg.mkPen(None))
        bars.setZValue(-10)
        self._shades.append(bars)

    def _resample(self, *_: Any) -> None:
        for item in (*self._lines, *self.reasons):
            item.setVisible(False)
        if (view := self._view) is None:
            return
        first, stop = np.searchsorted(view.times_s[0], in_view_s := self.box.viewRange()[0])
        part, (low_nm, high_nm) = slice(max(first - 1, 0), stop + 1), self._windowed.limits_nm
        series = self._rho_nm, self._windowed.rms_nm, self._windowed.level_nm, view.p_looped[0]
        for line, values in zip(self._lines, series, strict=True):
            thinned = level_lines if line is self.level else partial(envelope, n_bins=_BINS)
            line.setData(*thinned(view.times_s[0, part], values[part]), connect="finite")
            line.setVisible(line is not self.raw or (int(stop - first) <= _MOST_RAW_POINTS and not self._live))
        if self.raw.isVisible():
            low_nm, high_nm = 0.0, 2.2 * high_nm
        for box in (self.box, self._side):
            box.setYRange(low_nm, high_nm, padding=0)
        self._name_reasons(in_view_s[0], in_view_s[1], high_nm)

    def _name_reasons(self, first_s: float, last_s: float, top_nm: float) -> None:
        seen = [(max(start, first_s), min(end, last_s), reason) for start, end, reason in self._left_out]
        seen = sorted(seen, key=lambda span: span[0] - span[1])
        for label, (start, end, reason) in zip(self.reasons, seen, strict=False):
            label.setText(reason)
            label.setPos((start + end) / 2, top_nm)
            label.setVisible(bool(end - start > _NARROWEST_WITH_REASON * (last_s - first_s)))


def _merged(spans: Array) -> Array:
    spans = spans[np.argsort(spans[:, 0])]
    ends = np.maximum.accumulate(spans[:, 1])
    apart = spans[1:, 0] > ends[:-1]
    return np.column_stack([spans[np.r_[True, apart], 0], ends[np.r_[apart, True]]])

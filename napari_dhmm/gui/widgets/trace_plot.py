"""The selected bead's windowed RMS against time, with its decoded level. Zoomed in, the single points appear."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QBrush
from qtpy.QtWidgets import QGraphicsItem

from ...arrays import Array
from ...messages.names import state_name
from ...report.plots import CONTROL, GREY, STATE_COLOURS, envelope
from ...report.trace import LEFT_OUT, WINDOW_S, Windowed, left_out_spans, level_lines
from ...tables.result import BeadView
from ...traces.trace import Flag
from .docks import while_it_lasts
from .theme import HATCH, STROKE, KeyLine, colours, dress, faint, paler
from .time_row import LEFT_PX, RIGHT_PX, LowAxis, SecondsAxis, TimeBox, cursor_line, show_times

_BINS = 1000
_MOST_RAW_POINTS = 800
_MOST_REASONS, _NARROWEST_WITH_REASON = 8, 0.02  # The second is a share of the time in view.


class TracePlot(pg.GraphicsLayoutWidget):
    """Only time that was left out has a background, so none can be taken for a state."""

    time_picked = Signal(float)

    def __init__(self, viewer: Any, live: bool = False) -> None:
        super().__init__()
        self._viewer, self._live, self.box = viewer, live, TimeBox()
        self._view: BeadView | None = None
        self._window_s = WINDOW_S
        self._left_out: list[tuple[float, float, str]] = []
        self._edited: Sequence[tuple[float, float]] = ()
        self._shades: list[Any] = []
        self._lay_out()
        self.raw, self.dimmed, self.rms = (pg.PlotCurveItem(connect="finite") for _ in range(3))
        self.control = pg.PlotCurveItem(pen=CONTROL, connect="finite")
        self.control_level = pg.PlotCurveItem(pen=pg.mkPen(CONTROL, width=1.5, style=Qt.PenStyle.DashLine))
        self.levels = [pg.PlotCurveItem(pen=_level_pen(colour)) for colour in STATE_COLOURS]
        for line in self._lines:
            self.plot.addItem(line)
            # Moving the cursor then costs a copy of the picture, not drawing the curve again.
            line.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)
        self.reasons = [pg.TextItem(anchor=(0.5, 0)) for _ in range(_MOST_REASONS)]
        self.cursor_line = cursor_line(movable=True)
        for item in (self.cursor_line, *self.reasons):
            self.plot.addItem(item, ignoreBounds=True)
        self.cursor_line.sigDragged.connect(self._cursor_dragged)
        self.box.time_clicked.connect(self.time_picked)
        self.box.sigXRangeChanged.connect(self._resample)
        while_it_lasts(self, viewer.events.theme, self._apply_theme)
        self._apply_theme()

    @property
    def _lines(self) -> tuple[Any, ...]:
        return self.raw, self.dimmed, self.rms, self.control, self.control_level, *self.levels

    def _lay_out(self) -> None:
        self.ci.setContentsMargins(0, 0, 0, 1)
        self.ci.setSpacing(0)
        self.key = KeyLine(indent_px=LEFT_PX)
        self.addItem(self.key, 0, 0, colspan=2)
        self.plot = self.addPlot(
            1, 0, viewBox=self.box, axisItems={"left": LowAxis("left"), "bottom": SecondsAxis("bottom")}
        )
        self.plot.getAxis("left").setWidth(LEFT_PX)
        self.plot.hideButtons()
        self._side = self.addPlot(1, 1, enableMenu=False)
        self._side.setFixedWidth(RIGHT_PX)
        self._side.hideAxis("left")
        self._side.hideButtons()
        self._side.setMouseEnabled(x=False, y=False)
        self._side.getAxis("bottom").setPen(None)
        self._histogram = pg.BarGraphItem(x0=0, y0=[], y1=[], width=[], pen=pg.mkPen(None), brush=GREY)
        self._side.addItem(self._histogram)
        self.control_histogram = pg.PlotCurveItem(pen=CONTROL)
        self._side.addItem(self.control_histogram)
        self.show_times(True)

    def show_times(self, shown: bool) -> None:
        for plot in (self.plot, self._side):
            show_times(plot, shown)
        self._side.getAxis("bottom").setTicks([])

    def _cursor_dragged(self, *_: Any) -> None:
        self.time_picked.emit(self.cursor_line.value())

    def _apply_theme(self) -> None:
        background, ink = colours(self._viewer)
        self.setBackground(background)
        dress(self.plot, ink, None, None)
        self.raw.setPen(paler(ink, background, 0.22))
        self.dimmed.setPen(paler(ink, background, 0.38))
        self.rms.setPen(paler(ink, background, 0.6))
        self.cursor_line.setPen(ink)
        for label in self.reasons:
            label.setColor(ink)
            label.fill = pg.mkBrush(faint(background, 200))
        self.show_edited_spans(self._edited)

    def set_time(self, time_s: float) -> None:
        self.cursor_line.setValue(time_s)

    def set_window(self, window_s: float) -> None:
        self._window_s = window_s
        self.show_bead(self._view, self._edited)

    def show_edited_spans(self, spans: Sequence[tuple[float, float]]) -> None:
        """The user's own, which show before they have been refitted."""
        self._edited = spans
        self._shade()
        self._resample()

    def show_bead(self, view: BeadView | None, edited: Sequence[tuple[float, float]] = ()) -> None:
        self._view = view
        if view is not None:
            self._windowed, self._rho_nm = Windowed.of(view, self._window_s), view.rho_nm[0]
            counts, edges = self._windowed.histogram()
            self._histogram.setOpts(y0=edges[:-1], y1=edges[1:], width=counts)
            self._side.setXRange(0, max(counts.max(), 1), padding=0.05)
            if (of_the_control := self._windowed.control_counts()) is not None:
                self.control_histogram.setData(np.r_[0, of_the_control.repeat(2), 0], edges.repeat(2))
        self._histogram.setVisible(view is not None)
        self.control_histogram.setVisible(bool(view and view.control))
        self.show_edited_spans(edited)

    def _shade(self) -> None:
        for shade in self._shades:
            self.plot.removeItem(shade)
        self._shades, self._left_out, ink = [], [], colours(self._viewer)[1]
        if (view := self._view) is None:
            return self.key.show_key("No bead is selected.", [], ink)
        states = np.unique(view.states[0][view.states[0] >= 0])
        key = [(STROKE, STATE_COLOURS[state], state_name(state, view.n_states)) for state in states]
        key += [(STROKE, CONTROL, "control")] * bool(view.control)
        left_out = left_out_spans(view)
        if len(self._edited):
            left_out[Flag.EXCLUDED] = np.vstack([left_out.get(Flag.EXCLUDED, np.zeros((0, 2))), self._edited])
        for flag, spans in left_out.items():
            reason, colour = LEFT_OUT[flag]
            self._hatch(spans := _merged(spans), colour)
            self._left_out += [(start, end, reason) for start, end in spans.tolist()]
            key.append((HATCH, colour, reason))
        pen = pg.mkPen(ink, width=2, style=Qt.PenStyle.DashLine)
        self._shades += [pg.InfiniteLine(time_s, pen=pen) for time_s in view.changes_s]
        key += [("\N{BROKEN BAR}", ink, "change of kinetics")] * bool(len(view.changes_s))
        for shade in self._shades:
            self.plot.addItem(shade, ignoreBounds=True)
        decoded = ", and the decoded level" if len(states) else ""
        self.key.show_key(f"Bead {view.name}: RMS (nm) in {self._window_s:g} s{decoded}", key, ink)

    def _hatch(self, spans: Array, colour: str) -> None:
        brush, top_nm = QBrush(faint(colour, 130), Qt.BrushStyle.BDiagPattern), 4 * self._windowed.limits_nm[1]
        bars = pg.BarGraphItem(x0=spans[:, 0], x1=spans[:, 1], y0=0, height=top_nm, brush=brush, pen=faint(colour, 120))
        bars.setZValue(-10)
        self._shades.append(bars)

    def _resample(self, *_: Any) -> None:
        for item in (*self._lines, *self.reasons):
            item.setVisible(False)
        if (view := self._view) is None:
            return
        first, stop = np.searchsorted(view.times_s[0], in_view_s := self.box.viewRange()[0])
        part, windowed = slice(max(first - 1, 0), stop + 1), self._windowed
        times_s, (low_nm, high_nm) = view.times_s[0, part], windowed.limits_nm
        zoomed_in = int(stop - first) <= _MOST_RAW_POINTS and not self._live
        curves = {self.dimmed: windowed.left_out_nm if zoomed_in else windowed.dimmed_nm, self.rms: windowed.rms_nm}
        if zoomed_in:
            curves[self.raw], low_nm, high_nm = self._rho_nm, 0.0, 2.2 * high_nm
        for line, values in curves.items():
            _draw(line, *envelope(times_s, values[part], _BINS))
        for state, line in enumerate(self.levels):
            if (own := view.states[0, part] == state).any():
                _draw(line, *level_lines(times_s, np.where(own, windowed.level_nm[part], np.nan)))
        if control := windowed.control:
            _draw(self.control, *envelope(control.times_s, control.rms_nm, _BINS))
            _draw(self.control_level, np.array(windowed.span_s), control.level_nm[[0, 0]])
        for box in (self.box, self._side):
            box.setYRange(low_nm, high_nm, padding=0)
        self._name_reasons(in_view_s[0], in_view_s[1], high_nm)

    def _name_reasons(self, first_s: float, last_s: float, top_nm: float) -> None:
        """The longest spans first, and only where a name has room."""
        seen = [(max(start, first_s), min(end, last_s), reason) for start, end, reason in self._left_out]
        named_s: list[float] = []
        for label, (start, end, reason) in zip(
            self.reasons, sorted(seen, key=lambda own: own[0] - own[1]), strict=False
        ):
            middle_s, width_s = (start + end) / 2, last_s - first_s
            crowded = any(abs(middle_s - other_s) < 3 * _NARROWEST_WITH_REASON * width_s for other_s in named_s)
            if end - start > _NARROWEST_WITH_REASON * width_s and not crowded:
                label.setText(reason)
                margin_s = 0.03 * width_s  # So that a name at either end is not cut off.
                label.setPos(np.clip(middle_s, first_s + margin_s, last_s - margin_s), top_nm)
                label.show()
                named_s.append(middle_s)


def _draw(line: Any, times_s: Array, values: Array) -> None:
    if np.isfinite(values).any():
        line.setData(times_s, values, connect="finite")
        line.show()


def _level_pen(colour: str) -> Any:
    pen = pg.mkPen(colour, width=3.5)
    pen.setCapStyle(Qt.PenCapStyle.FlatCap)
    return pen


def _merged(spans: Array) -> Array:
    spans = spans[np.argsort(spans[:, 0])]
    ends = np.maximum.accumulate(spans[:, 1])
    apart = spans[1:, 0] > ends[:-1]
    return np.column_stack([spans[np.r_[True, apart], 0], ends[np.r_[apart, True]]])

"""Draw the report's plots with pyqtgraph."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QPointF, QRectF, Qt, Signal

from ...arrays import Array
from ...messages.names import state_name
from ...report.plots import ALERT, INK, STATE_COLOURS, Limit, Plot, Raster, Series, envelope
from .docks import while_it_lasts
from .theme import KeyLine, colours, dress, faint
from .time_row import LEFT_PX, RIGHT_PX, LowAxis, SecondsAxis, TimeBox, cursor_line, show_times

_NEAR_PIXELS = 12
_ROW_NAME_PX = 15
_NARROW_DECADES = 0.8
_SYMBOLS = {"points": ("o", 6), "dots": ("o", 2), "squares": ("s", 8), "rings": ("o", 12)}
_LINE_BINS = 2000


class _Axis(LowAxis):
    def logTickValues(self, low: float, high: float, size: float, standard: Any) -> Any:
        if abs(high - low) > _NARROW_DECADES:
            return super().logTickValues(low, high, size, standard)
        step = self.tickSpacing(10**low, 10**high, size)[0][0]
        return [(1, [math.log10(at * step) for at in range(math.ceil(10**low / step), int(10**high / step) + 1)])]

    def logTickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        """Only round values, since the others would print over each other."""
        decades = abs(self.range[1] - self.range[0])
        decade_px = (self.height() if self.orientation == "left" else self.width()) / max(decades, 1e-9)
        named = "125" if decades > _NARROW_DECADES else "123456789"
        if decades > 2.5 or decade_px < 50:
            named = "13" if decades <= 2.5 and decade_px > 26 else "1"
        texts = [np.format_float_positional(10**value, 3, fractional=False, trim="-") for value in values]
        return [text if text.lstrip("0.")[:1] in named else "" for text in texts]


class PlotPanel(pg.GraphicsLayoutWidget):
    bead_picked = Signal(object)
    limit_dragged = Signal(str, float)

    def __init__(self, viewer: Any, title: str = "", box: Any = None, x_axis: Any = None) -> None:
        super().__init__()
        self._viewer, self._title, self.box = viewer, title, box or pg.ViewBox()
        self.shown: Plot | str = ""
        self.limits: dict[str, Any] = {}
        self.ci.setContentsMargins(0, 0, 8, 2)
        self.ci.setSpacing(0)
        self.key = KeyLine(indent_px=LEFT_PX)
        self.addItem(self.key, 0, 0)
        axes = {"left": _Axis("left"), "bottom": x_axis or _Axis("bottom")}
        self.plot = self.addPlot(1, 0, viewBox=self.box, axisItems=axes)
        self.scene().sigMouseClicked.connect(self._clicked)
        self.box.sigResized.connect(self._name_rows)
        while_it_lasts(self, viewer.events.theme, self._apply_theme)

    def _apply_theme(self) -> None:
        self.show_plot(self.shown, keep_zoom=True)

    def in_view(self) -> tuple[Array, Array]:
        """The ranges of x and y, in the data's units."""
        assert isinstance(self.shown, Plot)
        x, y = np.array(self.plot.viewRange())
        return 10**x if self.shown.log_x else x, 10**y if self.shown.log_y else y

    def show_plot(self, plot: Plot | str, keep_zoom: bool = False) -> None:
        """A plot, or the reason that there is none."""
        self.shown, item, (background, ink) = plot, self.plot, colours(self._viewer)
        self.setBackground(background)
        item.clear()
        self.limits = {}
        self._frame(plot, ink)
        if isinstance(plot, str):
            return self.key.show_key(plot, [], ink)
        self.key.show_key(self._title, _key(plot, ink), ink)
        item.invertY(plot.raster is not None)
        item.getAxis("left").setTicks(None)
        if plot.heights:
            self._draw_map(*plot.heights)
        if plot.raster:
            self._draw_raster(plot.raster)
        for series in plot.series:
            self._draw_series(series, ink if series.colour == INK else series.colour, plot.log_y)
        for limit in plot.limits:
            self._draw_limit(limit)
        if not keep_zoom:
            self._show_all(plot)

    def _frame(self, plot: Plot | str, ink: str) -> None:
        for side in ("left", "bottom"):
            self.plot.showAxis(side, isinstance(plot, Plot))
        if isinstance(plot, Plot):
            dress(self.plot, ink, plot.x_label, plot.y_label)
            self.plot.setLogMode(plot.log_x, plot.log_y)
            self.plot.setAspectLocked(plot.square)
            self.plot.getAxis("bottom").setTicks(_x_ticks(plot))

    def _show_all(self, plot: Plot) -> None:
        self.plot.enableAutoRange()
        if plot.x_ticks and not plot.log_x:  # Each name has its place, even if there is only one.
            self.plot.setXRange(min(plot.x_ticks)[0] - 0.5, max(plot.x_ticks)[0] + 0.5, padding=0)

    def _draw_series(self, series: Series, colour: str, log_y: bool) -> None:
        y = np.where(series.y > 0, series.y, np.nan) if log_y else series.y
        usable = np.isfinite(series.x + y)
        if series.style in _SYMBOLS:
            symbol, size = _SYMBOLS[series.style]
            brush, edge = (None, pg.mkPen(colour, width=1.5)) if series.style == "rings" else (colour, None)
            style = {"pen": None, "symbol": symbol, "symbolSize": size, "symbolBrush": brush, "symbolPen": edge}
        elif series.style in ("pairs", "bars"):
            pen = faint(colour, 140) if series.style == "pairs" else pg.mkPen(colour, width=1.5)
            style, usable = {"pen": pen, "connect": "pairs"}, usable.reshape(-1, 2).all(axis=1).repeat(2)
        elif series.style == "band":
            style = {"pen": faint(colour, 45), "fillLevel": "enclosed", "brush": faint(colour, 45)}
        else:
            assert isinstance(self.shown, Plot)
            dashes = Qt.PenStyle.DashLine if series.style == "dashed" else Qt.PenStyle.SolidLine
            style = {"pen": pg.mkPen(colour, width=1 if self.shown.raster else 1.5, style=dashes)}
            if len(y) > _LINE_BINS and usable.any():  # A trace. Thick lines of so many points are slow.
                return self.plot.plot(*envelope(series.x, y, _LINE_BINS), pen=colour, connect="finite")
        if usable.any():
            self.plot.plot(series.x[usable], y[usable], **style)

    def _draw_limit(self, limit: Limit) -> None:
        pen = pg.mkPen(ALERT, width=2, style=Qt.PenStyle.DotLine if limit.value is None else Qt.PenStyle.SolidLine)
        line = pg.InfiniteLine(limit.value or limit.idle, 90 if limit.axis == "x" else 0, pen, movable=True)
        line.setToolTip("Drag to set this limit.")
        line.sigPositionChangeFinished.connect(lambda: self.limit_dragged.emit(limit.setting, line.value()))
        self.plot.addItem(line)
        self.limits[limit.setting] = line

    def _draw_raster(self, raster: Raster) -> None:
        palette = np.array([*(pg.mkColor(colour).getRgb() for colour in STATE_COLOURS), (0, 0, 0, 0)], np.uint8)
        image = pg.ImageItem(palette[raster.states], axisOrder="row-major")
        image.setRect(QRectF(raster.first_s, -0.5, raster.last_s - raster.first_s, len(raster.beads)))
        self.plot.addItem(image)
        self._name_rows()

    def _name_rows(self, *_: Any) -> None:
        if isinstance(self.shown, Plot) and (raster := self.shown.raster):
            every = math.ceil(len(raster.beads) * _ROW_NAME_PX / max(self.box.height(), _ROW_NAME_PX))
            named = range(every // 2, len(raster.beads), every)
            self.plot.getAxis("left").setTicks([[(row, str(raster.beads[row])[:5]) for row in named]])

    def _draw_map(self, x: Array, y: Array, heights: Array) -> None:
        """On logarithmic axes, with the contour at -2."""
        image = pg.ImageItem(heights, axisOrder="col-major", levels=(-12, 0), colorMap=pg.colormap.get("viridis"))
        (left, right), (bottom, top) = np.log10(x[[0, -1]]), np.log10(y[[0, -1]])
        half_x, half_y = (right - left) / (len(x) - 1) / 2, (top - bottom) / (len(y) - 1) / 2
        image.setRect(QRectF(left - half_x, bottom - half_y, right - left + 2 * half_x, top - bottom + 2 * half_y))
        image.setZValue(-10)
        pg.IsocurveItem(heights, level=-2, pen=pg.mkPen("k", width=2), axisOrder="col-major").setParentItem(image)
        self.plot.addItem(image)

    def _clicked(self, event: Any) -> None:
        plot, box = self.shown, self.plot.getViewBox()
        if isinstance(plot, str) or not box.sceneBoundingRect().contains(event.scenePos()):
            return
        at = box.mapSceneToView(event.scenePos())
        if plot.raster and 0 <= round(at.y()) < len(plot.raster.beads):
            self.bead_picked.emit(plot.raster.beads[round(at.y())])

        def distance(x: float, y: float) -> float:
            place = QPointF(math.log10(x) if plot.log_x else x, math.log10(y) if plot.log_y else y)
            return (box.mapViewToScene(place) - event.scenePos()).manhattanLength()

        points = (point for series in plot.series for point in zip(series.x, series.y, series.beads, strict=False))
        near = [(distance(x, y), bead) for x, y, bead in points if y > 0 or (y <= 0 and not plot.log_y)]
        if near and (nearest := min(near, key=lambda pair: pair[0]))[0] < _NEAR_PIXELS:
            self.bead_picked.emit(nearest[1])


class TimePanel(PlotPanel):
    """One of the plots in time. Its ``title`` stands for the label of y. Its owner sets the range of x."""

    time_picked = Signal(float)

    def __init__(self, viewer: Any, title: str) -> None:
        super().__init__(viewer, title, TimeBox(), SecondsAxis("bottom"))
        self.ci.setContentsMargins(0, 0, RIGHT_PX, 1)
        self.plot.getAxis("left").setWidth(LEFT_PX)
        self.plot.hideButtons()
        self.cursor_line = cursor_line(movable=False)
        self.box.addItem(self.cursor_line, ignoreBounds=True)
        self.box.disableAutoRange()
        self.box.time_clicked.connect(self.time_picked)
        self.show_times(True)
        self.show_plot("")

    def set_time(self, time_s: float) -> None:
        self.cursor_line.setValue(time_s)

    def show_times(self, shown: bool) -> None:
        show_times(self.plot, shown)

    def _frame(self, plot: Plot | str, ink: str) -> None:
        dress(self.plot, ink, None, None)
        self.cursor_line.setPen(ink)
        if isinstance(plot, str):
            return self.plot.getAxis("left").setTicks([])
        if plot.log_y != self.plot.getAxis("left").logMode:
            range_s = self.box.viewRange()[0]
            self.box.blockSignals(True)  # pyqtgraph resets both ranges, which the other plots would follow.
            self.plot.setLogMode(False, plot.log_y)
            self.box.blockSignals(False)
            self.box.setXRange(*range_s, padding=0)
        for edge_s in {edge_s for span in plot.spans for edge_s in span[1:]}:
            line = pg.InfiniteLine(edge_s, pen=pg.mkPen(faint(ink, 150), style=Qt.PenStyle.DotLine))
            line.setZValue(10)
            self.plot.addItem(line, ignoreBounds=True)

    def _show_all(self, plot: Plot) -> None:
        if plot.raster:
            self.box.setYRange(-0.5, len(plot.raster.beads) - 0.5, padding=0.02)
            return
        y = np.concatenate([series.y for series in plot.series])
        y = np.log10(y[y > 0]) if plot.log_y else y
        if len(y := y[np.isfinite(y)]):
            self.box.setYRange(min(y.min(), np.inf if plot.log_y else 0), y.max(), padding=0.12)


def _key(plot: Plot, ink: str) -> list[tuple[str, str, str]]:
    marks = {"line": "\N{HORIZONTAL BAR}", "dashed": "- -", "squares": "\N{BLACK SQUARE}", "rings": "\N{LARGE CIRCLE}"}
    n_states = plot.raster.n_states if plot.raster else 0
    entries = [("\N{BLACK SQUARE}", STATE_COLOURS[at], state_name(at, n_states)) for at in range(n_states)]
    return entries + [
        (marks.get(series.style, "\N{BLACK CIRCLE}"), ink if series.colour == INK else series.colour, series.label)
        for series in plot.series
        if series.label
    ]


def _x_ticks(plot: Plot) -> list[list[tuple[float, str]]] | None:
    """None leaves them to the axis."""
    if plot.x_ticks:
        return [[(math.log10(at) if plot.log_x else at, name) for at, name in plot.x_ticks]]
    if not plot.whole_x:
        return None
    last = int(max(series.x.max() for series in plot.series))
    return [[(at, str(at)) for at in range(1, last + 1, math.ceil(last / 8))]]

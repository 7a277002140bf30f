"""Draw the report's plots with pyqtgraph."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QRectF, Qt

from ..report.plots import INK, Plot
from .theme import colours, dress


class _Axis(pg.AxisItem):
    def logTickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        return [f"{10**value:.3g}" if value < 3 else f"{10**value:.0f}" for value in values]


class PlotPanel(pg.PlotWidget):
    def __init__(self, viewer: Any) -> None:
        super().__init__(axisItems={side: _Axis(side) for side in ("left", "bottom")})
        self._viewer = viewer
        self.shown: Plot | str = ""
        self._key = self.getPlotItem().addLegend(offset=(-2, 2), verSpacing=-6)
        viewer.events.theme.connect(self._apply_theme)

    def _apply_theme(self, *_: Any) -> None:
        self.show_plot(self.shown)

    def show_plot(self, plot: Plot | str) -> None:
        """A plot, or the reason that there is none."""
        self.shown, item, (background, ink) = plot, self.getPlotItem(), colours(self._viewer)
        self.setBackground(background)
        item.clear()
        self._key.setLabelTextColor(ink)
        item.showAxes((not isinstance(plot, str), False, False, not isinstance(plot, str)))
        item.setTitle(plot if isinstance(plot, str) else None, color=ink, size="9pt")
        if isinstance(plot, str):
            return
        dress(item, ink, plot.x_label, plot.y_label)
        item.setLogMode(plot.log_x, plot.log_y)
        item.setAspectLocked(plot.square)
        if plot.heights:
            self._draw_map(*plot.heights)
        for series in plot.series:
            colour = ink if series.colour == INK else series.colour
            y = np.where(series.y > 0, series.y, np.nan) if plot.log_y else series.y
            usable = np.isfinite(series.x + y)
            style: dict[str, Any] = {
                "pen": None,
                "symbol": "o",
                "symbolSize": 6 if series.style == "points" else 2,
                "symbolBrush": colour,
                "symbolPen": None,
            }
            if series.style in ("line", "dashed"):
                style = {
                    "pen": pg.mkPen(
                        colour,
                        width=1.5,
                        style=Qt.PenStyle.DashLine if series.style == "dashed" else Qt.PenStyle.SolidLine,
                    )
                }
            if usable.any():
                item.plot(series.x[usable], y[usable], name=series.label, **style)
        item.enableAutoRange()

    def _draw_map(self, x: np.ndarray, y: np.ndarray, heights: np.ndarray) -> None:
        """On logarithmic axes, with the contour at -2."""
        image = pg.ImageItem(heights, axisOrder="col-major", levels=(-12, 0), colorMap=pg.colormap.get("viridis"))
        (left, right), (bottom, top) = np.log10(x[[0, -1]]), np.log10(y[[0, -1]])
        half_x, half_y = (right - left) / (len(x) - 1) / 2, (top - bottom) / (len(y) - 1) / 2
        image.setRect(QRectF(left - half_x, bottom - half_y, right - left + 2 * half_x, top - bottom + 2 * half_y))
        image.setZValue(-10)
        pg.IsocurveItem(heights, level=-2, pen=pg.mkPen("k", width=2), axisOrder="col-major").setParentItem(image)
        self.getPlotItem().addItem(image)

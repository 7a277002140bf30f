"""The periods as bars above the plots in time, where they are made, moved, named and removed."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pyqtgraph as pg
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QMenu

from ...pipeline.edits import Span
from ...report.plots import GREY
from ..widgets.docks import while_it_lasts
from ..widgets.theme import colours, faint
from ..widgets.time_row import LEFT_PX, RIGHT_PX, TimeBox


class _Bar(pg.LinearRegionItem):
    double_clicked = Signal()
    right_clicked = Signal(object)  # The place on the screen.

    def mouseClickEvent(self, event: Any) -> None:
        if event.double():
            event.accept()
            self.double_clicked.emit()
        elif event.button() == Qt.MouseButton.RightButton:
            event.accept()
            self.right_clicked.emit(event.screenPos().toPoint())
        elif event.button() == Qt.MouseButton.LeftButton:
            event.accept()  # Or the second click would not come here.


class PeriodStrip(pg.GraphicsLayoutWidget):
    """Its signals name a period by its place among those shown."""

    moved = Signal(int, float, float)
    rename_wanted = Signal(int)
    removal_wanted = Signal(int)

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer, self.box, self.menu = viewer, TimeBox(), QMenu(self)
        self.periods: Sequence[Span] = ()
        self._found = False
        self._bars: list[Any] = []
        self._names: list[Any] = []
        self.ci.setContentsMargins(LEFT_PX + 1, 1, RIGHT_PX + 1, 1)
        self.addItem(self.box)
        self.box.setYRange(0, 1, padding=0)
        self.box.drags = {Qt.KeyboardModifier.NoModifier: self.box.period_dragged}
        self.box.sigXRangeChanged.connect(self._place_names)
        self.box.sigResized.connect(self._place_names)
        self.setFixedHeight(22)
        self.setToolTip(
            "A period is a time with rates of its own. Once you have marked any, time outside them is left out.\n"
            "Drag here, or Ctrl-drag on a plot, to mark one. Drag it or its ends to move it.\n"
            "Double-click to name it, right-click to remove it. Names such as '1 nM' make a titration."
        )
        while_it_lasts(self, viewer.events.theme, self._draw)
        self._draw()

    def show_periods(self, periods: Sequence[Span], found: bool) -> None:
        """Those that the fit has ``found`` have broken edges."""
        self.periods, self._found = periods, found
        self._draw()

    def _draw(self) -> None:
        background, ink = colours(self._viewer)
        self.setBackground(background)
        self.box.setBackgroundColor(faint(GREY, 25))
        for item in (*self._bars, *self._names):
            self.box.removeItem(item)
        pen = pg.mkPen(ink, width=2, style=Qt.PenStyle.DotLine if self._found else Qt.PenStyle.SolidLine)
        look = {"brush": faint(GREY, 90), "hoverBrush": faint(GREY, 130), "pen": pen}
        self._bars = [_Bar(period[1:], **look) for period in self.periods]
        for at, bar in enumerate(self._bars):
            bar.sigRegionChangeFinished.connect(partial(self._moved, at))
            bar.double_clicked.connect(partial(self.rename_wanted.emit, at))
            bar.right_clicked.connect(partial(self._offer, at))
        self._names = [pg.TextItem(color=ink if self.periods else GREY, anchor=(0.5, 0.5)) for _ in self._bars or [0]]
        for item in (*self._bars, *self._names):
            self.box.addItem(item, ignoreBounds=True)
        self._place_names()

    def _moved(self, at: int, bar: Any) -> None:
        self.moved.emit(at, *bar.getRegion())

    def _offer(self, at: int, place: Any) -> None:
        self.menu.clear()
        self.menu.addAction("Rename...").triggered.connect(lambda: self.rename_wanted.emit(at))
        self.menu.addAction("Remove").triggered.connect(lambda: self.removal_wanted.emit(at))
        self.menu.popup(place)

    def _place_names(self, *_: Any) -> None:
        first_s, last_s = self.box.viewRange()[0]
        spans = self.periods or [("Drag here to mark a period with rates of its own", first_s, last_s)]
        for label, (name, start_s, end_s) in zip(self._names, spans, strict=False):
            start_s, end_s = max(start_s, first_s), min(end_s, last_s)
            room_px = int((end_s - start_s) / (last_s - first_s) * self.box.width()) - 6
            name += " (found)" * bool(self._found and self.periods)
            label.setText(self.fontMetrics().elidedText(name, Qt.TextElideMode.ElideRight, max(room_px, 0)))
            label.setPos((start_s + end_s) / 2, 0.5)

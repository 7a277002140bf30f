"""All beads' traces side by side, on one scale and with the shared levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QRectF, QSize, Qt, Signal
from qtpy.QtGui import QPainter, QTransform
from qtpy.QtWidgets import QListView, QListWidget, QStyle, QStyledItemDelegate

from ...analysis import Analysis
from ...arrays import Array
from ...raw_tracks import BeadId
from ...report.plots import CONTROL, STATE_COLOURS, envelope
from ...report.trace import WINDOW_S, Windowed, level_lines
from ..widgets.bead_table import BeadRow
from ..widgets.theme import colours, faint, paler

_LEAST_WIDTH_PX, _HEIGHT_PX, _NAME_PX, _COLUMNS = 230, 84, 16, 150


@dataclass(frozen=True)
class _Scale:
    """The axes that all traces have."""

    span_s: tuple[float, float]
    range_nm: tuple[float, float]
    levels_nm: Array

    @classmethod
    def of(cls, analysis: Analysis) -> "_Scale":
        """A bead that is far from the levels lies along an edge, or it would flatten all others."""
        clock, beads = analysis.run["clock"], analysis.beads
        tethers_nm = beads.rms_nm[beads.status.isin(["ok", "junk", "excluded"])].dropna().to_numpy(float)
        levels_nm = analysis.shared_states.rms_nm.to_numpy(float) if len(analysis.shared_states) else np.zeros(0)
        usual_nm = levels_nm if len(levels_nm) else np.array([np.median(tethers_nm) if len(tethers_nm) else 100.0])
        all_nm = np.clip(np.r_[usual_nm, tethers_nm], 0.5 * usual_nm.min(), 1.5 * usual_nm.max())
        span_s = clock["start_s"], clock["start_s"] + clock["n_slots"] * clock["dt_s"]
        return cls(span_s, (0.75 * all_nm.min(), 1.2 * all_nm.max()), levels_nm)

    def onto(self, box: QRectF) -> QTransform:
        (first_s, last_s), (low_nm, high_nm) = self.span_s, self.range_nm
        to_the_box = QTransform.fromTranslate(box.left(), box.bottom())
        to_the_box.scale(box.width() / (last_s - first_s), -box.height() / (high_nm - low_nm))
        return to_the_box.translate(-first_s, -low_nm)


@dataclass(frozen=True)
class Thumbnail:
    """The lines of one bead as paths in s and nm: its RMS, its level in each state, and its control's level."""

    rms: Any
    levels: dict[int, Any]
    control: Any

    @classmethod
    def of(cls, analysis: Analysis, bead: BeadId, scale: _Scale) -> "Thumbnail":
        view = analysis.bead(bead)
        windowed = Windowed.of(view)

        def path(times_s: Array, rms_nm: Array) -> Any:
            return pg.arrayToQPath(times_s, np.clip(rms_nm, *scale.range_nm), connect="finite")

        levels = {
            state: path(*level_lines(windowed.times_s, np.where(view.states[0] == state, windowed.level_nm, np.nan)))
            for state in np.unique(view.states[0][view.states[0] >= 0]).tolist()
        }
        control = path(np.array(scale.span_s), np.full(2, view.control.rms_nm)) if view.control else None
        return cls(path(*envelope(windowed.times_s, windowed.rms_nm, _COLUMNS)), levels, control)


class Gallery(QListWidget):
    """Only the traces in sight are worked out, so it serves for a thousand beads too."""

    bead_chosen = Signal(object)
    bead_ticked = Signal(object, bool)

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer, self.rows, self.scale = viewer, list[BeadRow](), _Scale((0, 1), (0, 1), np.zeros(0))
        self._analysis: Analysis | None = None
        self._thumbnails: dict[BeadId, Thumbnail] = {}
        self.setViewMode(QListView.ViewMode.IconMode)
        self.setMovement(QListView.Movement.Static)
        self.setResizeMode(QListView.ResizeMode.Adjust)
        self.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOn)
        self.setItemDelegate(_Painter(self))
        self.currentRowChanged.connect(self._chosen)

    @property
    def caption(self) -> str:
        low_nm, high_nm = self.scale.range_nm
        scale = f"RMS in {WINDOW_S:g} s, from {low_nm:.0f} to {high_nm:.0f} nm"
        return f"{scale}; the shared levels are dashed. Space rejects." if self._analysis else ""

    def show_result(self, analysis: Analysis | None) -> None:
        self._analysis, self._thumbnails = analysis, {}
        if analysis is not None:
            self.scale = _Scale.of(analysis)

    def show_rows(self, rows: Sequence[BeadRow], selected: BeadId | None) -> None:
        is_anew, self.rows = [row.bead for row in rows] != [row.bead for row in self.rows], list(rows)
        if is_anew:
            self.blockSignals(True)
            self.clear()
            self.addItems([row.cells[0] for row in rows])
            self.blockSignals(False)
        self.select(selected)
        self.viewport().update()

    def select(self, bead: BeadId | None) -> None:
        self.blockSignals(True)
        self.setCurrentRow(next((at for at, row in enumerate(self.rows) if row.bead == bead), -1))
        self.blockSignals(False)

    def thumbnail(self, bead: BeadId) -> Thumbnail:
        assert self._analysis is not None
        if bead not in self._thumbnails:
            self._thumbnails[bead] = Thumbnail.of(self._analysis, bead, self.scale)
        return self._thumbnails[bead]

    def keyPressEvent(self, event: Any) -> None:
        if event.key() != Qt.Key.Key_Space or self.currentRow() < 0:
            return super().keyPressEvent(event)
        row = self.rows[self.currentRow()]
        self.bead_ticked.emit(row.bead, not row.included)

    def resizeEvent(self, event: Any) -> None:
        width = self.viewport().width() - 2
        self.setGridSize(QSize(width // max(width // _LEAST_WIDTH_PX, 1), _HEIGHT_PX))
        super().resizeEvent(event)

    def _chosen(self, at: int) -> None:
        if at >= 0:
            self.bead_chosen.emit(self.rows[at].bead)


class _Painter(QStyledItemDelegate):
    def sizeHint(self, option: Any, index: Any) -> QSize:
        return self.parent().gridSize()

    def paint(self, painter: QPainter, option: Any, index: Any) -> None:
        gallery: Gallery = self.parent()
        row, (background, ink) = gallery.rows[index.row()], colours(gallery.viewer)
        frame, is_selected = QRectF(option.rect).adjusted(2, 2, -2, -2), option.state & QStyle.StateFlag.State_Selected
        painter.save()
        painter.fillRect(frame, pg.mkColor(background))
        painter.setPen(pg.mkPen(ink, width=2) if is_selected else pg.mkPen(faint(ink, 60)))
        painter.drawRect(frame)
        painter.setOpacity(1.0 if row.included else 0.55)
        name, status, _, verdict, *_ = row.cells
        painter.setPen(pg.mkColor(ink))
        painter.drawText(
            frame.adjusted(4, 1, -4, 0), Qt.AlignmentFlag.AlignLeft, ", ".join(filter(None, [name, status, verdict]))
        )
        painter.setTransform(gallery.scale.onto(frame.adjusted(3, _NAME_PX, -3, -3)), True)
        self._draw_trace(painter, gallery.thumbnail(row.bead), gallery.scale, paler(ink, background, 0.6))
        painter.restore()

    def _draw_trace(self, painter: QPainter, thumbnail: Thumbnail, scale: _Scale, grey: Any) -> None:
        painter.strokePath(thumbnail.rms, pg.mkPen(grey))
        for colour, level_nm in zip(STATE_COLOURS, scale.levels_nm, strict=False):
            line = pg.arrayToQPath(np.array(scale.span_s), np.full(2, level_nm))
            painter.strokePath(line, pg.mkPen(faint(colour, 170), style=Qt.PenStyle.DashLine))
        if thumbnail.control is not None:
            painter.strokePath(thumbnail.control, pg.mkPen(CONTROL, style=Qt.PenStyle.DotLine))
        for state, path in thumbnail.levels.items():
            painter.strokePath(path, pg.mkPen(STATE_COLOURS[state], width=2))

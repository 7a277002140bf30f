"""A sortable table of beads, linked to the selection."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

from ...raw_tracks import BeadId

_HEADING_WIDTH = 12  # Characters. A longer one takes two lines.


@dataclass(frozen=True)
class BeadRow:
    """``keys`` sort the columns where the text would sort wrongly. ``included`` is None for no tick box."""

    bead: BeadId
    cells: Sequence[str]
    keys: Sequence[Any]
    tip: str
    included: bool | None = None


def _in_two_lines(heading: str) -> str:
    return textwrap.fill(heading, max(_HEADING_WIDTH, len(heading) // 2 + 4))


class _Cell(QTableWidgetItem):
    def __init__(self, bead: BeadId) -> None:
        super().__init__()
        self.bead = bead
        self.key: tuple[Any, ...] = ()

    def show(self, text: str, key: Any, tip: str) -> None:
        self.key = key != key, isinstance(key, str), 0 if key != key else key
        self.setText(text)
        self.setToolTip(f"<p>{html.escape(tip)}</p>" if tip else "")

    def __lt__(self, other: Any) -> bool:
        return bool(self.key < other.key)


class BeadTable(QTableWidget):
    bead_chosen = Signal(object)
    bead_ticked = Signal(object, bool)

    def __init__(self, headings: Sequence[str]) -> None:
        super().__init__(0, len(headings))
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(21)
        header = self.horizontalHeader()
        header.setSectionResizeMode(QHeaderView.ResizeMode.Interactive)
        header.setStretchLastSection(True)
        header.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
        header.setMinimumSectionSize(30)
        self.setStyleSheet("QHeaderView::section { padding: 2px 0px 2px 3px; }")
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setMinimumHeight(68)
        header.setSortIndicatorShown(True)
        header.setSortIndicator(0, Qt.SortOrder.AscendingOrder)
        header.sortIndicatorChanged.connect(self.sortItems)
        self._cells: dict[BeadId, list[_Cell]] = {}  # The Python side of each item, which holds its bead and key.
        self.itemSelectionChanged.connect(self._chosen)
        self.itemChanged.connect(self._ticked)
        self.show_headings(headings)

    def show_headings(self, headings: Sequence[str]) -> None:
        if len(headings) != self.columnCount():
            self.show_rows([], None)
            self.setColumnCount(len(headings))
        self.setHorizontalHeaderLabels([_in_two_lines(heading) for heading in headings])

    def show_rows(self, rows: list[BeadRow], selected: BeadId | None) -> None:
        """While the beads are the same, every row stays in its place, whatever it is sorted by."""
        self.blockSignals(True)
        if anew := [row.bead for row in rows] != list(self._cells):
            self.setRowCount(0)
            self.setRowCount(len(rows))
            self._cells = {row.bead: [_Cell(row.bead) for _ in row.cells] for row in rows}
        for at, row in enumerate(rows):
            for column, cell in enumerate(self._cells[row.bead]):
                cell.show(row.cells[column], row.keys[column], row.tip)
                if column == 0 and row.included is not None:
                    cell.setCheckState(Qt.CheckState.Checked if row.included else Qt.CheckState.Unchecked)
                if anew:
                    self.setItem(at, column, cell)
        header, metrics = self.horizontalHeader(), self.fontMetrics()
        if anew:
            self.sortItems(header.sortIndicatorSection(), header.sortIndicatorOrder())
        for column in range(self.columnCount() - 1):
            heading = max(map(metrics.horizontalAdvance, self.horizontalHeaderItem(column).text().splitlines()))
            margins = 28 if column == header.sortIndicatorSection() else 14  # The arrow needs room.
            width = min(max(self.sizeHintForColumn(column), heading + margins), 130)
            self.setColumnWidth(column, width if anew else max(width, self.columnWidth(column)))
        self.blockSignals(False)
        self.select(selected)

    def show_all_rows(self) -> None:
        """Take just the height that they need, as a table of a few rows among text does."""
        header, scroll_bar = self.horizontalHeader().sizeHint(), self.horizontalScrollBar().sizeHint()
        self.setFixedHeight(header.height() + self.verticalHeader().length() + scroll_bar.height() + 6)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        if chosen := self.selectedItems():
            self.scrollToItem(chosen[0])

    def keyPressEvent(self, event: Any) -> None:
        """Space ticks or unticks the bead, in whichever column the cursor is."""
        first = self.item(self.currentRow(), 0)
        if event.key() != Qt.Key.Key_Space or first is None or first.data(Qt.ItemDataRole.CheckStateRole) is None:
            return super().keyPressEvent(event)
        self.bead_ticked.emit(first.bead, first.checkState() != Qt.CheckState.Checked)

    def select(self, bead: BeadId | None) -> None:
        self.blockSignals(True)
        for at in range(self.rowCount()):
            if self.item(at, 0).bead == bead and not self.item(at, 0).isSelected():
                self.selectRow(at)
        self.blockSignals(False)

    def _chosen(self) -> None:
        if items := self.selectedItems():
            self.bead_chosen.emit(items[0].bead)

    def _ticked(self, item: Any) -> None:
        self.bead_ticked.emit(item.bead, item.checkState() == Qt.CheckState.Checked)

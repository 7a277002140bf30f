"""A sortable table of beads, linked to the selection."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

from ..raw_tracks import BeadId


@dataclass(frozen=True)
class BeadRow:
    """``keys`` sort the columns where the text would sort wrongly. ``included`` is None for no tick box."""

    bead: BeadId
    cells: Sequence[str]
    keys: Sequence[Any]
    tip: str
    included: bool | None = None


class _Cell(QTableWidgetItem):
    def __init__(self, text: str, key: Any, bead: BeadId) -> None:
        super().__init__(text)
        self.bead, self.key = bead, (key != key, isinstance(key, str), 0 if key != key else key)

    def __lt__(self, other: Any) -> bool:
        return bool(self.key < other.key)


class BeadTable(QTableWidget):
    bead_chosen = Signal(object)
    bead_ticked = Signal(object, bool)

    def __init__(self, headings: Sequence[str]) -> None:
        super().__init__(0, len(headings))
        self.setHorizontalHeaderLabels(list(headings))
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(21)
        header = self.horizontalHeader()
        header.setSectionResizeMode(QHeaderView.ResizeMode.Interactive)
        header.setStretchLastSection(True)
        header.setMinimumSectionSize(30)
        self.setStyleSheet("QHeaderView::section { padding: 2px 0px; }")
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setMinimumHeight(90)
        self.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        self._cells: list[_Cell] = []  # The Python side of each item, which holds its bead and key.
        self.itemSelectionChanged.connect(self._chosen)
        self.itemChanged.connect(self._ticked)

    def show_rows(self, rows: list[BeadRow], selected: BeadId | None) -> None:
        self.blockSignals(True)
        self.setSortingEnabled(False)
        self.setRowCount(len(rows))
        cells = []
        for at, row in enumerate(rows):
            for column, (text, key) in enumerate(zip(row.cells, row.keys, strict=True)):
                cells.append(cell := _Cell(text, key, row.bead))
                cell.setToolTip(f"<p>{html.escape(row.tip)}</p>" if row.tip else "")
                if column == 0 and row.included is not None:
                    cell.setCheckState(Qt.CheckState.Checked if row.included else Qt.CheckState.Unchecked)
                self.setItem(at, column, cell)
        self._cells = cells
        self.setSortingEnabled(True)
        metrics = self.fontMetrics()
        for column in range(self.columnCount() - 1):
            heading = metrics.horizontalAdvance(self.horizontalHeaderItem(column).text())
            self.setColumnWidth(column, min(max(self.sizeHintForColumn(column), heading + 14), 130))
        self.blockSignals(False)
        self.select(selected)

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

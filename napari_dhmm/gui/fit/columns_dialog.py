"""Choose a table's columns over a preview of it."""

from qtpy.QtWidgets import QDialog, QDialogButtonBox, QGridLayout, QLabel, QTableWidget, QTableWidgetItem, QWidget

from ...io.track_tables.preview import Preview
from ..widgets.form import choice, column

_AS_STATED = "as the file says"
_LENGTHS = (_AS_STATED, "px", "nm", "um")
_ROLES = {"x": _LENGTHS, "y": (), "time": (_AS_STATED, "s", "ms"), "frame": (), "bead": ()}


class ColumnsDialog(QDialog):
    def __init__(self, parent: QWidget, name: str, previews: dict[str, Preview]) -> None:
        super().__init__(parent)
        self.setWindowTitle(f"Columns of {name}")
        self._previews, self.sheet, self.table = previews, choice(*previews), QTableWidget()
        self.table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.table.verticalHeader().hide()
        self.roles = {role: choice() for role in _ROLES}
        self.units = {role: choice(*units) for role, units in _ROLES.items() if units}
        grid = QGridLayout(choices := QWidget())
        for at, (role, box) in enumerate(self.roles.items()):
            grid.addWidget(QLabel(role), at, 0)
            grid.addWidget(box, at, 1)
            if role in self.units:
                grid.addWidget(QLabel("unit of x and y" if role == "x" else "unit"), at, 2)
                grid.addWidget(self.units[role], at, 3)
            box.currentIndexChanged.connect(self._check)
        grid.setColumnStretch(1, 1)
        grid.setColumnStretch(3, 1)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Ok | QDialogButtonBox.StandardButton.Cancel)
        self.ok = buttons.button(QDialogButtonBox.StandardButton.Ok)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        column(self, self.sheet, (self.table, 1), choices, buttons)
        self.sheet.setVisible(len(previews) > 1)
        self.sheet.currentIndexChanged.connect(self._show_sheet)
        self._show_sheet()
        self.resize(620, 520)

    def _show_sheet(self) -> None:
        preview = self._previews[self.sheet.currentText()]
        self.table.clear()
        self.table.setColumnCount(len(preview.labels))
        self.table.setRowCount(max(map(len, preview.cells), default=0))
        self.table.setHorizontalHeaderLabels(preview.labels)
        for at, cells in enumerate(preview.cells):
            for row, text in enumerate(cells):
                self.table.setItem(row, at, QTableWidgetItem(text))
        self.table.resizeColumnsToContents()
        for box in self.roles.values():
            box.clear()
            for label, name in zip(["none", *preview.labels], ["", *preview.choices], strict=True):
                box.addItem(label, name)

    def _check(self) -> None:
        chosen = [name for box in self.roles.values() if (name := box.currentData())]
        has_both = self.roles["x"].currentData() and self.roles["y"].currentData()
        self.ok.setEnabled(bool(has_both) and len(set(chosen)) == len(chosen))

    def columns(self) -> str:
        """As --columns takes them."""
        parts = [f"sheet={self.sheet.currentText()}"] if self.sheet.currentText() else []
        for role, box in self.roles.items():
            unit = self.units[role].currentText() if role in self.units else _AS_STATED
            if box.currentData():
                parts.append(f"{role}={box.currentData()}" + ("" if unit == _AS_STATED else f":{unit}"))
        return ",".join(parts)

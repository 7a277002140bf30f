"""A study's conditions beside their plots."""

from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QPlainTextEdit, QWidget

from ...report import study_plots
from ...report.plots import TAU_LB
from ...tables import wording
from ...tables.study_tables import StudyTables
from ..widgets.bead_table import BeadRow, BeadTable
from ..widgets.form import choice, column
from ..widgets.plot_panel import PlotPanel
from ..widgets.words import in_dock_words

_COLUMNS = {"looping_probability": "Looping probability", "tau_lb_s": f"{TAU_LB} (s)", "rms_nm": "RMS (nm)"}
_MAKERS = {**study_plots.BY_CONDITION, "Titration": study_plots.titration}


class StudyView(QWidget):
    bead_picked = Signal(object)  # Its row in all_beads.csv.

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.study: StudyTables | None = None
        self.answer = QPlainTextEdit(readOnly=True, placeholderText="Analyse or open a study first.")
        self.answer.setFixedHeight(4 * self.fontMetrics().lineSpacing() + 16)
        self.table, self.which, self.panel = BeadTable(("Condition", *_COLUMNS.values())), choice(), PlotPanel(viewer)
        self.panel.setMinimumHeight(180)
        self.panel.setToolTip("Click a bead to go to it.")
        self.panel.show_plot("")
        column(self, self.answer, (self.table, 2), self.which, (self.panel, 4))
        self.which.activated.connect(self._draw)
        self.panel.bead_picked.connect(self.bead_picked)
        self.table.itemClicked.connect(self._condition_clicked)

    def show_study(self, study: StudyTables, errors: list[str]) -> None:
        self.study, before = study, self.which.currentText()
        lines = [
            *errors,
            *study.caveats,
            *filter(None, ["; ".join(wording.titration_lines(study.titration.table))]),
            *study.titration.notes,
        ]
        lines += [f"The {len(study.ruler)} beads without protein make ruler.csv."] * bool(len(study.ruler))
        self.answer.setPlainText(in_dock_words("\n".join([*lines, "Click a condition or a grey bead to go there."])))
        rows = []
        for at, own in enumerate(study.conditions.to_dict("records")):
            cells = [wording.with_interval(own[name], own[f"{name}_low"], own[f"{name}_high"]) for name in _COLUMNS]
            rows.append(
                BeadRow(own["condition"], (own["condition"], *cells), (at, *map(own.get, _COLUMNS)), own["condition"])
            )
        self.table.show_rows(rows, None)
        names = [name for name, maker in _MAKERS.items() if maker(study)]
        self.which.clear()
        self.which.addItems(names)
        self.which.setCurrentText(before)
        self._draw()

    def clear(self) -> None:
        self.study = None
        self.answer.clear()
        self.which.clear()
        self.table.show_rows([], None)
        self.panel.show_plot("")

    def _draw(self, *_: Any) -> None:
        maker = _MAKERS.get(self.which.currentText())
        self.panel.show_plot(maker(self.study)[0] if maker and self.study else "No bead was accepted.")

    def _condition_clicked(self, cell: Any) -> None:
        if self.study:
            self.bead_picked.emit(self.study.accepted.index[self.study.accepted.condition == cell.bead][0])

"""A study's conditions and their comparisons, beside their plots."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QWidget

from ...raw_tracks import BeadId
from ...report import study_plots
from ...report.plots import Plot
from ...tables import study_answer, study_wording, wording
from ...tables.study_tables import StudyTables, as_shown
from ..widgets.answer_view import WarningList, html_table, rich_label
from ..widgets.bead_table import BeadRow, BeadTable
from ..widgets.form import choice, column, note, scrolling
from ..widgets.panes import Panes
from ..widgets.plot_panel import PlotPanel
from ..widgets.words import in_dock_words

_SIDE_BY_SIDE = "Conditions with 95% intervals. Click a grey bead to go to it."
_SURVIVAL = "The share of the decoded dwells that last longer than a time."
_Views = dict[str, tuple[Callable[[StudyTables], list[Plot]], str]]
_OTHER_VIEWS: _Views = {
    "Titration": (study_plots.titration, "Of the beads that can loop, with the two-operator model."),
    "RMS histograms": (study_plots.rms_histograms, "Of all pooled beads of each condition."),
    "Against the controls": (study_plots.relative_rms_histograms, "Each bead's RMS over that of its own control."),
    "Looped dwells": (partial(study_plots.dwell_survival, looped=True), _SURVIVAL),
    "Unlooped dwells": (partial(study_plots.dwell_survival, looped=False), _SURVIVAL),
}
_MOST_SENTENCES = 3
_NOTHING_YET = "Analyse or open a study first."


class StudyView(QWidget):
    bead_picked = Signal(object)  # Its row in all_beads.csv.

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.study: StudyTables | None = None
        self._views: _Views = {}
        self._plots: dict[str, Plot] = {}
        self._open: tuple[str | None, BeadId | None] = (None, None)
        self.answer, self.warnings = note(_NOTHING_YET), WarningList()
        self.answer.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.table, self.states = BeadTable(("Condition",)), rich_label()
        self.table.setToolTip("Click a condition to open its first recording.")
        self.comparisons, self.about_comparisons = BeadTable(study_wording.COMPARISON_HEADINGS), note()
        self.which, self.caption, self.panel = choice(), note(), PlotPanel(viewer)
        self.panel.show_plot("")
        self.plots = column(QWidget(), self.which, self.caption, (self.panel, 1))
        pages = {
            "Plots": self.plots,
            "Comparisons": column(QWidget(), (self.comparisons, 1), self.about_comparisons),
            "Warnings": self.warnings.in_full,
        }
        lead = column(QWidget(), self.table, self.answer, self.states, (self.warnings, 1))
        self.panes = Panes("Answer", scrolling(lead), pages)
        column(self, (self.panes, 1)).layout().setContentsMargins(0, 0, 0, 0)
        self.warnings.more_wanted.connect(lambda: self.panes.show_page(self.warnings.in_full))
        self.which.activated.connect(lambda: self._draw())
        self.panel.bead_picked.connect(self.bead_picked)
        self.table.itemClicked.connect(self._condition_clicked)

    def show_study(self, study: StudyTables, errors: list[str]) -> None:
        if self.study is None:
            self.panes.show_lead(beside=self.plots)
        self.study, before = study, self.which.currentText()
        self.answer.setText("\n".join(_findings(study)))
        warnings = [(text, True) for text in (*errors, *study.caveats)] + [
            (remark, False) for remark in study.titration.notes
        ]
        self.warnings.show_warnings([(in_dock_words(text), grave) for text, grave in warnings])
        self._show_conditions(study)
        self._show_comparisons(study)
        self._views = _side_by_side(study) | _OTHER_VIEWS
        self._plots = {name: plot for name, (maker, _) in self._views.items() for plot in maker(study)}
        self.which.clear()
        self.which.addItems(list(self._plots))
        self.which.setCurrentText(before)
        self._draw()

    def _show_conditions(self, study: StudyTables) -> None:
        headings, *lines = study_answer.conditions_table(study)
        rows = []
        for at, (cells, own) in enumerate(zip(lines, as_shown(study.conditions).to_dict("records"), strict=True)):
            keys = (own.get(name, math.nan) for name in ("n_beads", *study_answer.quantities(study), "rms_nm"))
            rows.append(BeadRow(own["condition"], cells, (at, *keys), own["condition"]))
        self.table.show_headings(headings)
        self.table.show_rows(rows, None)
        self.table.show_all_rows()
        means = html_table(study_answer.means_table(study))
        self.states.setText(html_table(study_answer.states_table(study), marked=True) + means)

    def _show_comparisons(self, study: StudyTables) -> None:
        rows = []
        for at, own in enumerate(study.comparisons.to_dict("records")):
            cells = study_wording.comparison_cells(own)
            keys = at, *cells[1:3], own["effect"], own["p_value"], own["n"]
            rows.append(BeadRow(at, cells, keys, study_wording.comparison_sentence(own)))
        self.comparisons.show_rows(rows, None)
        none = "To compare conditions, choose one beside 'Compare with' under Recordings, and press Analyse."
        self.about_comparisons.setText(study_wording.COMPARISON_LEGEND if rows else none)

    def clear(self) -> None:
        self.study, self._plots = None, {}
        self.answer.setText(_NOTHING_YET)
        self.states.clear()
        self.warnings.show_warnings([])
        self.which.clear()
        for table in (self.table, self.comparisons):
            table.show_rows([], None)
        self._draw()

    def mark(self, folder: str | None, bead: BeadId | None) -> None:
        """The selected bead of the recording that is open."""
        self._open = folder, bead
        self._draw(keep_zoom=True)

    def _draw(self, keep_zoom: bool = False) -> None:
        name, (folder, bead) = self.which.currentText(), self._open
        self.caption.setText(self._views[name][1] if name else "")
        if self.study is None or (plot := self._plots.get(name)) is None:
            return self.panel.show_plot("No bead was accepted." if self.study else "")
        beads = self.study.beads
        if self._views[name][1] == _SIDE_BY_SIDE:
            for row in beads.index[(beads.folder == folder) & (beads.bead.astype(str) == str(bead))].tolist():
                plot = plot.with_selected(row, f"bead {bead}")
        self.panel.show_plot(plot, keep_zoom)

    def _condition_clicked(self, cell: Any) -> None:
        if self.study:
            self.bead_picked.emit(self.study.accepted.index[self.study.accepted.condition == cell.bead][0])


def _side_by_side(study: StudyTables) -> _Views:
    """These are the quantities of the table."""
    makers: dict[str, Callable[[StudyTables], list[Plot]]] = {"Looping probability": study_plots.looping}
    for quantity in study.lifetimes:
        makers[wording.heading(quantity).removesuffix(" (s)")] = partial(study_plots.lifetimes, quantity=quantity)
    return {name: (maker, _SIDE_BY_SIDE) for name, maker in (makers | {"RMS": study_plots.ranges}).items()}


def _findings(study: StudyTables) -> list[str]:
    compared = study.sentences
    if len(compared) > _MOST_SENTENCES:  # They would crowd out the table.
        compared = ["The differences from the reference are under Comparisons."]
    lines = ["; ".join(wording.titration_lines(study.titration.table)), *compared]
    if len(study.ruler):
        lines.append(f"The {len(study.ruler)} beads without protein make ruler.csv.")
    return [*filter(None, lines), " ".join(study_answer.remarks(study))]

"""The DHMM dock: the answer, every bead, the plots, and the choices that refit without tracking again."""

import html
from pathlib import Path
from typing import Any

from napari.layers import Tracks
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QLabel, QPlainTextEdit, QWidget

from ...errors import DhmmError
from ...io.track_tables.points import Points
from ...io.track_tables.preview import previews
from ...io.track_tables.table import read_points
from ...kinetics.model.step_models import PRESET
from ...pipeline.edits import Edits
from ...pipeline.run import analyze
from ...progress import Progress
from ...raw_tracks import BeadId
from ...settings import Settings
from ...tables import wording
from ..viewer.layers import is_time_series, table_of
from ..viewer.workspace import FIT_CHOICES, LIMITS, Workspace
from ..widgets.banner import Banner
from ..widgets.bead_table import BeadRow, BeadTable
from ..widgets.docks import join_the_others
from ..widgets.form import (
    SettingsForm,
    button,
    choice,
    column,
    list_layers,
    note,
    of_fixed_lines,
    remember,
    remembered,
    row,
    scrolling,
)
from ..widgets.jobs import InTurns, plain_errors
from ..widgets.panes import Panes
from .answer_pane import AnswerPane
from .columns_dialog import ColumnsDialog
from .exports import Exports
from .gallery import Gallery
from .plot_page import PlotPage
from .recovery_test import RecoveryTest
from .review_row import ReviewRow
from .summary import about_a_bead, all_details, as_edited, bead_rows, headings
from .views import CHECKS, RESULTS

_RESULT, _TABLE = "the present tracks", "a table file..."
# Each source of the step models, with the files that it needs.
_MODELS = {
    "learned from the data": (),
    "one control": ("control",),
    "two controls": ("control", "looped_control"),
    "a model file": ("model",),
    PRESET: (),
}
_WIDE_PX = 1200  # Any verdict then fits on one line.
_FILES = ("control", "looped_control", "model")


class FitDock(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.workspace = workspace = Workspace.of(napari_viewer)
        self._table_path: Path | None = None
        self._rows: list[BeadRow] = []
        self._stated: set[str] = set()  # The units that the table's header settles.
        self._is_new = True  # Whether the next result is the first of its recording.
        self.source, self.model = choice(), choice(*_MODELS)
        self.units = SettingsForm("units pixel_size", "frame_interval", "columns")
        self.choose_columns = button("Choose...", self._choose_columns, "Say which column is which, over a preview.")
        self.units.add_to_row("columns", self.choose_columns)
        self.files = SettingsForm(*_FILES)
        self.options = SettingsForm(
            "states dwell_kinds", "dead_time", "start end", "protein_added change_points", " ".join(LIMITS), "ruler"
        )
        self.fit = button("Fit", self.run)
        self.undo = button("Undo", lambda: workspace.review.step(-1), "Take back a tick, a span or a period (Ctrl+Z).")
        self.redo = button("Redo", lambda: workspace.review.step(1), "Ctrl+Shift+Z")
        self.answer, self.table, self.gallery = (
            AnswerPane(workspace),
            BeadTable(headings(None)),
            Gallery(workspace.viewer),
        )
        self.about_the_bead, self.about_the_gallery = of_fixed_lines(note(), 2), of_fixed_lines(note(), 1)
        self.review_rows = [ReviewRow(workspace, beads) for beads in (self.table, self.gallery)]
        self.table.horizontalHeader().setToolTip(f"<p>{wording.LIFETIME_LEGEND}</p>")
        self.results, self.checks = PlotPage(workspace, RESULTS), PlotPage(workspace, CHECKS)
        self.recovery = RecoveryTest(workspace, self.checks)
        self.numbers = QPlainTextEdit(readOnly=True)
        self.exports = Exports(workspace, (self.results, self.checks), self.undo, self.redo)
        self._lay_out()
        self._connect()
        self.units.show_settings(workspace.settings)
        self._show_settings(workspace.settings)
        self._list_sources()
        self._show_result()
        self._show_selection()
        join_the_others(workspace.viewer, self, "DHMM")

    def _lay_out(self) -> None:
        self.beads = column(QWidget(), (self.table, 1), self.about_the_bead, self.review_rows[0])
        self.traces = column(QWidget(), self.about_the_gallery, (self.gallery, 1), self.review_rows[1])
        models = row(QLabel("Step models"), self.model)
        self.choices = scrolling(column(QWidget(), self.units, models, self.files, self.options, None))
        pages = {
            "Beads": self.beads,
            "Gallery": self.traces,
            "Results": self.results,
            "Checks": self.checks,
            "Details": self.numbers,
            "Warnings": self.answer.warnings.in_full,
            "Options": self.choices,
        }
        self.panes = Panes("Answer", self.answer, pages)
        self.banner = Banner(self.workspace.viewer, over=self.panes)
        header = row(self.source, self.fit)
        header.layout().setStretch(0, 5)
        self.fit.setMaximumWidth(110)
        progress = InTurns(header, self.workspace.runner)
        column(self, progress, self.answer.verdict, (self.panes, 1), self.exports)
        self.setMinimumWidth(500)

    def _connect(self) -> None:
        workspace, on_change = self.workspace, plain_errors(self._refit)
        self.source.activated.connect(plain_errors(self._source_chosen))
        self.model.activated.connect(on_change)
        self.files.edited.connect(on_change)
        self.options.edited.connect(on_change)
        for beads in (self.table, self.gallery):
            beads.bead_chosen.connect(workspace.select)
            beads.bead_ticked.connect(self._tick)
        self.checks.panel.limit_dragged.connect(self._set_limit)
        self.answer.numbers.linkActivated.connect(lambda: self.panes.show_page(self.numbers))
        for wanted in (self.answer.verdict.linkActivated, self.answer.warnings.more_wanted):
            wanted.connect(lambda: self.panes.show_page(self.answer.warnings.in_full))
        workspace.layers_changed.connect(self._list_sources)
        workspace.recording_changed.connect(self._begin)
        workspace.analysis_changed.connect(self._show_result)
        workspace.review.changed.connect(self._show_edits)
        workspace.selection_changed.connect(self._show_selection)

    def resizeEvent(self, event: Any) -> None:
        of_fixed_lines(self.answer.verdict, 1 if self.width() > _WIDE_PX else 2)

    def _begin(self) -> None:
        self._is_new = True

    def _list_sources(self) -> None:
        analysis, path = self.workspace.analysis, self._table_path
        present = f"the tracks of {analysis.run['input']['name']}" if analysis else _RESULT
        table = f"the table {path.name}" if path and not analysis else _TABLE
        layers = [layer for layer in self.workspace.viewer.layers if isinstance(layer, Tracks)]
        list_layers(self.source, layers, (present, table))
        self.units.setVisible(self.source.currentIndex() > 0)

    def _source_chosen(self) -> None:
        if self.source.currentIndex() == 1:
            self.source.setCurrentIndex(int(self.workspace.analysis is None and self._table_path is not None))
            if path := QFileDialog.getOpenFileName(self, "Open a track table")[0]:
                self.open_table(Path(path))
        elif self.source.currentIndex() > 1:
            self._forget_choices()
            self._forget_the_header()
            self.panes.show_page(self.choices)
        else:
            self._show_result()
        self._list_sources()

    def _forget_choices(self) -> None:
        """The time range and the control of one recording must not pass unseen to the next."""
        if self.workspace.analysis is not None:
            self._show_settings(self.workspace.settings)

    def _forget_the_header(self) -> None:
        self.units.show_settings(remembered().replace(**self.workspace.given), self._stated)
        self.units.widgets["units"].enabled, self._stated = True, set()

    def open_table(self, path: Path) -> None:
        workspace = self.workspace
        if not workspace.review.may_discard():
            return
        self._forget_choices()
        self._forget_the_header()
        workspace.clear()
        self._table_path = path
        self.units.show_settings(Settings(columns=workspace.given.get("columns")), ("columns",))
        self.units.carry_over([name for name in ("pixel_size", "frame_interval") if name not in workspace.given])
        self.source.setCurrentIndex(1)
        self._list_sources()
        self.panes.show_page(self.choices)
        self._read_the_header()

    def _read_the_header(self) -> None:
        path, settings = self._table_path, Settings(columns=self.units.values()["columns"])
        assert path is not None

        def read(progress: Progress) -> Points:
            progress(f"Reading {path.name}", 0, 1)
            return read_points(path, settings)

        self.answer.wait_for(f"{path.name}: check the units, then press Fit.")
        self.workspace.runner.start(read, self._show_the_header)

    def _show_the_header(self, points: Points) -> None:
        """What it settles is shown, and values from an earlier file make way for it."""
        self._forget_the_header()
        unit, timed = points.length_unit, "time" in points.rows
        settled = {"units": unit in ("px", "nm", "um"), "pixel_size": unit not in (None, "px"), "frame_interval": timed}
        given = self.workspace.given.keys() - {"units"}
        self._stated = {name for name, is_settled in settled.items() if is_settled and name not in given}
        self.units.show_settings(Settings(units=unit if settled["units"] else "px"), self._stated)
        self.units.widgets["units"].enabled = unit is None
        positions = f"positions are in {unit}" if unit else "positions have no stated unit"
        times = "it has times" if timed else "it has no times"
        step = "Press Fit." if settled["pixel_size"] and timed else "Check the units, then press Fit."
        self.answer.wait_for(f"{points.name}: its {positions}, and {times}. {step}")

    def _choose_columns(self) -> None:
        if self._table_path is None or self.source.currentIndex() != 1:
            raise DhmmError("Choose the table file first.")
        if not (found := previews(self._table_path)):
            raise DhmmError(f"'{self._table_path.name}' has no table of numbers to choose from.")
        dialog = ColumnsDialog(self, self._table_path.name, found)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.accepted.connect(lambda: self._use_columns(dialog.columns()))
        dialog.open()

    def _use_columns(self, columns: str) -> None:
        self.units.show_settings(Settings(columns=columns), ("columns",))
        self._read_the_header()

    def _chosen(self, base: Settings) -> Settings | None:
        """``base`` with this dock's choices; None while a file that they need is still to be given."""
        needed, typed = _MODELS[self.model.currentText()], self.files.values()
        for name in _FILES:
            self.files.set_row_visible(name, name in needed)
        if not all(typed[name] for name in needed):
            return None
        files = {name: typed[name] if name in needed else None for name in _FILES}
        files |= (
            {"model": PRESET}
            if self.model.currentText() == PRESET
            else {"protein_added": None}
            if files["control"]
            else {}
        )
        return base.replace(**self.options.values() | files)

    def run(self) -> None:
        if self._chosen(Settings()) is None:
            self.panes.show_page(self.choices)
            raise DhmmError("Choose the file for the step models first, or let them be learned from the data.")
        workspace = self.workspace
        if self.source.currentIndex() == 0:
            if workspace.analysis is None:
                raise DhmmError(
                    "There are no tracks yet. Use the Track dock, or choose a table or a Tracks layer here."
                )
            return self._refit()
        layer = next((layer for layer in workspace.viewer.layers if layer.unique_id == self.source.currentData()), None)
        if layer is None and self._table_path is None:
            raise DhmmError("Choose the table file first.")
        settings = self._chosen(Settings(**{**workspace.given, **self.units.values()}))
        assert settings is not None
        if not (self.units.confirmed() and workspace.review.may_discard()):
            return
        typed = {name: value for name, value in self.units.values().items() if name not in self._stated}
        remember(remembered().replace(**typed))
        source = self._table_path if layer is None else table_of(layer)
        settings = settings if layer is None else settings.replace(columns=None)
        movies = [other for other in workspace.viewer.layers if layer is not None and is_time_series(other)]
        workspace.run(
            lambda progress: analyze(source, settings, progress=progress),
            movies[-1] if movies and settings.pixel_size else None,
        )

    def _refit(self) -> None:
        workspace, review = self.workspace, self.workspace.review
        if (settings := self._chosen(review.wanted)) is None:
            return
        if review.analysis is None:
            workspace.first_fit = settings.model_dump(include=FIT_CHOICES)
        elif self.source.currentIndex() == 0:
            review.choose(settings)

    def _set_limit(self, name: str, value: float) -> None:
        """A line that is dragged out of the possible range sets no limit."""
        lowest, digits = (1, 2) if name == "max_axis_ratio" else (0, 0)
        self.options.widgets[name].value = f"{value:.{digits}f}" if round(value, digits) > lowest else ""
        plain_errors(self._refit)()

    def _tick(self, bead: BeadId, included: bool) -> None:
        review = self.workspace.review
        review.edit(review.history.now.ticked(str(bead), included))

    def _show_settings(self, settings: Settings) -> None:
        given = tuple(name for name in _FILES if getattr(settings, name))
        self.model.setCurrentText(
            PRESET if settings.model == PRESET else next(name for name, files in _MODELS.items() if files == given)
        )
        self.files.show_settings(settings, () if settings.model == PRESET else given)
        self.options.show_settings(settings)
        self._chosen(Settings())

    def _show_result(self) -> None:
        analysis = self.workspace.analysis
        self._rows = bead_rows(analysis) if analysis else []
        self.numbers.setPlainText(all_details(analysis) if analysis else "")
        self.table.show_headings(headings(analysis))
        self.gallery.show_result(analysis)
        self.about_the_gallery.setText(self.gallery.caption)
        self._show_edits()
        if analysis is None:
            return self.panes.show_page(self.choices)
        self.source.setCurrentIndex(0)
        self._list_sources()
        self._show_settings(self.workspace.review.wanted)
        if self._is_new:
            self.panes.show_lead(beside=self.beads if len(analysis.beads) > 1 else self.results)
        self._is_new = False

    def _show_edits(self) -> None:
        """At once, while the refit is still running."""
        review = self.workspace.review
        self.undo.setEnabled(review.history.can_move(-1))
        self.redo.setEnabled(review.history.can_move(1))
        fitted = Edits.of(review.analysis.settings) if review.analysis else Edits()
        rows = as_edited(self._rows, fitted, review.history.now)
        for beads in (self.table, self.gallery):
            beads.show_rows(rows, self.workspace.selected)

    def _show_selection(self) -> None:
        analysis, view = self.workspace.analysis, self.workspace.bead_view
        for beads in (self.table, self.gallery):
            beads.select(self.workspace.selected)
        about = about_a_bead(analysis, view.bead) if analysis and view else ""
        self.about_the_bead.setText(about)
        self.about_the_bead.setToolTip(f"<p>{html.escape(about)}</p>")

"""The DHMM dock: every bead's lifetimes, its plots, and the choices that refit without tracking again."""

from pathlib import Path
from typing import Any

from napari.layers import Tracks
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QFileDialog, QLabel, QPlainTextEdit, QWidget
from superqt import QCollapsible

from ...errors import DhmmError
from ...io.track_tables.preview import previews
from ...kinetics.model.step_models import PRESET
from ...pipeline.run import analyze
from ...raw_tracks import BeadId
from ...settings import Settings
from ...tables import notes, wording
from ..viewer.edits import Edits
from ..viewer.layers import is_time_series, table_of
from ..viewer.workspace import FIT_CHOICES, LIMITS, Workspace
from ..widgets.bead_table import BeadRow, BeadTable
from ..widgets.docks import join_the_others
from ..widgets.form import SettingsForm, button, choice, column, list_layers, remember, row
from ..widgets.jobs import InTurns, in_dock_words, plain_errors
from .bead_plots import BeadPlots
from .columns_dialog import ColumnsDialog
from .exports import Exports
from .summary import HEADINGS, Headline, as_edited, bead_rows

_RESULT, _TABLE = "the present tracks", "a table file..."
# Each source of the step models, with the files that it needs.
_MODELS = {
    "learned from the data": (),
    "one control": ("control",),
    "two controls": ("control", "looped_control"),
    "a model file": ("model",),
    PRESET: (),
}
_FILES = ("control", "looped_control", "model")


class FitDock(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.workspace = workspace = Workspace.of(napari_viewer)
        self._table_path: Path | None = None
        self._rows: list[BeadRow] = []
        self._general_notes: list[str] = []
        self._own_notes: dict[BeadId, list[str]] = {}
        self.source, self.model = choice(), choice(*_MODELS)
        self.units = SettingsForm("units pixel_size", "frame_interval", "columns")
        self.choose_columns = button("Choose...", self._choose_columns, "Say which column is which, over a preview.")
        self.units.add_to_row("columns", self.choose_columns)
        self.files = SettingsForm(*_FILES)
        self.options = SettingsForm(
            "states pooling", "start end", "protein_added change_points", " ".join(LIMITS), "ruler"
        )
        self.fit = button("Fit", self.run)
        self.undo = button("Undo", lambda: workspace.review.step(-1), "Take back your last tick or span.")
        self.redo = button("Redo", lambda: workspace.review.step(1))
        self.pooled = Headline()
        self.more = QCollapsible("Model, states and time range")
        self.more.addWidget(column(QWidget(), row(QLabel("Step models"), self.model), self.files, self.options))
        self.more.layout().setContentsMargins(0, 0, 0, 0)
        self.table, self.plots = BeadTable(HEADINGS), BeadPlots(workspace)
        self.table.horizontalHeader().setToolTip(f"<p>RMS is in nm. {wording.LIFETIME_LEGEND}</p>")
        self.notes = QPlainTextEdit(
            readOnly=True, placeholderText="Track a movie in the Track dock, or choose a table above."
        )
        self.notes.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.notes.document().setDocumentMargin(0)
        self.notes.setStyleSheet("padding: 0px; border: none;")
        self.notes.setFixedHeight(3 * self.fontMetrics().lineSpacing() + 1)
        self.anchors, self.trails = QCheckBox("Anchors"), QCheckBox("Trails")
        self.exports = Exports(workspace, self.plots, self.undo, self.redo, self.anchors, self.trails)
        header = row(QLabel("Fit"), self.source, self.fit)
        header.layout().setStretch(1, 4)
        column(
            self,
            InTurns(header, workspace.runner),
            self.units,
            self.more,
            self.pooled,
            (self.table, 2),
            self.notes,
            (self.plots, 4),
            self.exports,
        )
        self.setMinimumWidth(500)
        self._connect()
        self.units.show_settings(workspace.settings)
        self._show_settings(workspace.settings)
        self._list_sources()
        self._show_result()
        self.plots.show_selected()
        self._show_edits()
        join_the_others(workspace.viewer, self, "DHMM")

    def _connect(self) -> None:
        workspace, on_change = self.workspace, plain_errors(self._refit)
        self.source.activated.connect(plain_errors(self._source_chosen))
        self.model.activated.connect(on_change)
        self.files.edited.connect(on_change)
        self.options.edited.connect(on_change)
        self.table.bead_chosen.connect(workspace.select)
        self.table.bead_ticked.connect(self._tick)
        self.plots.panel.limit_dragged.connect(self._set_limit)
        self.more.toggled.connect(self.notes.setHidden)  # A small screen has room for only one of the two.
        self.anchors.toggled.connect(lambda on: workspace.set_view(show_anchors=on))
        self.trails.toggled.connect(lambda on: workspace.set_view(show_trails=on))
        workspace.layers_changed.connect(self._list_sources)
        workspace.analysis_changed.connect(self._show_result)
        workspace.review.changed.connect(self._show_edits)
        workspace.runner.busy_changed.connect(self._show_pooled)
        workspace.layers_changed.connect(self._show_pooled)
        workspace.selection_changed.connect(self._show_selection)

    def _list_sources(self) -> None:
        analysis = self.workspace.analysis
        present = f"the tracks of {analysis.run['input']['name']}" if analysis else _RESULT
        list_layers(
            self.source,
            [layer for layer in self.workspace.viewer.layers if isinstance(layer, Tracks)],
            (present, _TABLE),
        )
        self.units.setVisible(self.source.currentIndex() > 0)

    def _source_chosen(self) -> None:
        self.units.setVisible(self.source.currentIndex() > 0)
        self._forget_choices() if self.source.currentIndex() else self._show_result()
        if self.source.currentIndex() == 1 and (path := QFileDialog.getOpenFileName(self, "Open a track table")[0]):
            self.open_table(Path(path))

    def _forget_choices(self) -> None:
        """The time range and the control of one recording must not pass unseen to the next."""
        if self.workspace.analysis is not None:
            self._show_settings(self.workspace.settings)

    def open_table(self, path: Path) -> None:
        self._table_path = path
        self.units.show_settings(Settings(columns=self.workspace.given.get("columns")), ("columns",))
        self.units.carry_over([name for name in ("pixel_size", "frame_interval") if name not in self.workspace.given])
        self._forget_choices()
        self.source.setCurrentIndex(1)
        self.units.show()
        self.notes.setPlainText(f"{path.name}: check the units above, then press Fit.")

    def _choose_columns(self) -> None:
        if self._table_path is None or self.source.currentIndex() != 1:
            raise DhmmError("Choose the table file first.")
        if not (found := previews(self._table_path)):
            raise DhmmError(f"'{self._table_path.name}' has no table of numbers to choose from.")
        dialog = ColumnsDialog(self, self._table_path.name, found)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.accepted.connect(lambda: self.units.show_settings(Settings(columns=dialog.columns()), ("columns",)))
        dialog.open()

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
            self.more.expand()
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
        remember(workspace.settings.replace(**self.units.values()))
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
        if (analysis := self.workspace.analysis) is None:
            return
        self.source.setCurrentIndex(0)
        self.units.hide()
        self._list_sources()
        self._show_settings(self.workspace.review.wanted)
        self._rows = bead_rows(analysis)
        shared, self._own_notes = notes.shared_and_own(notes.by_bead(analysis), len(analysis.beads), "dock")
        self._general_notes = notes.general(analysis, "dock") + shared
        if reading := analysis.run["found"].get("columns_read"):
            self._general_notes.append(f"Read {reading}")
        self._show_edits()
        self._show_selection()

    def _show_edits(self) -> None:
        """At once, while the refit is still running."""
        review = self.workspace.review
        self.undo.setEnabled(review.history.can_move(-1))
        self.redo.setEnabled(review.history.can_move(1))
        if review.analysis is not None:
            rows = as_edited(self._rows, Edits.of(review.analysis.settings), review.history.now)
            self.table.show_rows(rows, self.workspace.selected)
        self._show_pooled()

    def _show_pooled(self, *_: Any) -> None:
        workspace, caveat = self.workspace, ""
        if workspace.review.stale:
            caveat = "Refitting with your changes." if workspace.runner.busy else "Out of date: press Fit."
        elif workspace.save_in_study and workspace.analysis and not workspace.analysis.run.get("group"):
            caveat = "Of this recording alone: save, to refit its condition."
        elif workspace.analysis and any(is_time_series(layer) for layer in workspace.viewer.layers):
            newest = [layer for layer in workspace.viewer.layers if is_time_series(layer)][-1]
            if newest.visible and workspace.overlay and newest is not workspace.overlay.image:
                caveat = f"Of {workspace.analysis.run['input']['name']}, not of the movie in view."
        self.pooled.show_result(workspace.analysis, caveat)

    def _show_selection(self) -> None:
        analysis, bead = self.workspace.analysis, self.workspace.selected
        if analysis is None or not len(own := analysis.summary[analysis.summary.bead == bead]):
            return
        self.table.select(bead)
        cells = dict(zip(wording.SUMMARY_HEADINGS, wording.summary_cells(own.iloc[0]), strict=True))
        facts = (
            f"{cells['States']} state(s), {cells['Loops']} loops, looped {cells['Looped']}, left out "
            f"{cells['Left out']}."
            if cells["States"]
            else ""
        )
        regimes = analysis.regimes[analysis.regimes.bead == bead].to_dict("records") if analysis.fitted else []
        parts = [
            "{:.0f}-{:.0f} s: tau_LF {}, tau_LB {}".format(r["start_s"], r["end_s"], *wording.lifetimes(r))
            for r in regimes
        ]
        headline = " ".join(
            filter(None, [f"Bead {bead}:", facts, own.reason.iloc[0], *self._own_notes.get(own.bead.iloc[0], [])])
        )
        self.notes.setPlainText(in_dock_words("\n".join([headline, *parts, *self._general_notes])))

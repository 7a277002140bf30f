"""The Live dock: states and lifetimes while the experiment runs."""

import math
from pathlib import Path
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QCheckBox, QDoubleSpinBox, QLabel, QLineEdit, QSpinBox, QWidget

from ...errors import DhmmError
from ...io.result_folder.folder import is_result
from ...live.camera import CameraSource
from ...live.opening import open_source
from ...live.refit import LiveBead
from ...live.session import LiveSession, LiveStatus
from ...live.sources import FrameSource, ReplaySource
from ...settings import Settings
from ...tables import wording
from ...tables.answer import Answer, dead_time, lifetime_table, state_table
from ..viewer.layers import is_time_series, movie_of
from ..viewer.saving import own_folder
from ..viewer.workspace import Workspace
from ..widgets.answer_view import WarningList, numbers_text, rich_label
from ..widgets.banner import Banner, clear_banners
from ..widgets.bead_table import BeadRow, BeadTable
from ..widgets.docks import join_the_others
from ..widgets.form import SettingsForm, button, choice, column, note, of_fixed_lines, remember, row
from ..widgets.jobs import ProgressRow
from ..widgets.panes import Panes
from ..widgets.words import in_dock_words
from .run import LiveRun

_REPLAY, _TIFF, _FOLDER, _CAMERA = (
    "replay of the open movie",
    "a TIFF that is being written",
    "a folder that is filling",
    "camera (pymmcore-plus)",
)
_HEADINGS = ("Bead", "Status", "Loops", *map(wording.heading, wording.PAPERS_LIFETIMES))


class LiveDock(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.workspace = workspace = Workspace.of(napari_viewer)
        self.live = live = workspace.live = workspace.live or LiveRun(workspace)
        self.source = choice(_REPLAY, _TIFF, _FOLDER, _CAMERA)
        self.path, self.out = widgets.FileEdit(nullable=True), widgets.FileEdit(mode="d", nullable=True)
        self.speed = QDoubleSpinBox(minimum=0.1, maximum=100, value=1, decimals=1, suffix=" x speed")
        self.record = QCheckBox("Record frames")
        self.scale = SettingsForm("pixel_size frame_interval", "background")
        self.scale.show_settings(workspace.settings)
        self.scale.widgets["frame_interval"].native.setPlaceholderText("from the source")
        self._forget_the_last_source()
        self._path_row = row(QLabel("Watch"), self.path.native)
        self.setup = column(
            QWidget(),
            row(QLabel("Source"), self.source, self.speed, self.record),
            self._path_row,
            self.scale,
            row(QLabel("Save to"), self.out.native),
        )
        self.setup.layout().setContentsMargins(0, 0, 0, 0)
        self.start, self.stop = button("Start", self._start), button("Stop and fit", live.stop)
        self.protein = button(
            "Added protein", live.mark_protein, "Marks the time. What came before becomes the control."
        )
        self.follow = QCheckBox("Follow newest frame", checked=True)
        self.precision = QSpinBox(minimum=5, maximum=100, value=20, prefix="\N{PLUS-MINUS SIGN}", suffix=" %")
        self.precision.setToolTip("Of both lifetimes of the pooled answer, at 95%.")
        self.status, self.warnings = (
            of_fixed_lines(note("Choose a source and a folder for the result, then press Start."), 2),
            WarningList(),
        )
        self.period_name = QLineEdit(placeholderText="name, e.g. 1 nM")
        self.period = button("Begin period", self._begin_period, "From now on, the rates are fitted apart.")
        self.pause = button("End period", lambda: live.mark_period(""), "Time is left out until the next begins.")
        self.period_name.returnPressed.connect(self.period.click)
        self._periods = row(self.period_name, self.period, self.pause)
        self.pooled, self.to_go, self.table = rich_label(), QLabel(), BeadTable(_HEADINGS)
        beads = column(QWidget(), (self.table, 1))
        wanted = row(QLabel("For"), self.precision, self.to_go)
        wanted.layout().setStretch(1, 0)
        wanted.layout().setStretch(2, 1)
        lead = column(QWidget(), wanted, self.pooled, (self.warnings, 1))
        self.panes = Panes("Answer", lead, {"Beads": beads, "Warnings": self.warnings.in_full})
        self.panes.show_lead(beside=beads)
        self.warnings.more_wanted.connect(lambda: self.panes.show_page(self.warnings.in_full))
        self._state = row(self.status, self.follow)
        self._state.layout().setStretch(0, 1)
        self._state.layout().setStretch(1, 0)
        controls = self.setup, row(self.start, self.protein, self.stop), self._periods
        progress = ProgressRow(live.runner, cancellable=False)
        column(self, *controls, progress, self._state, (self.panes, 100), None)
        self.banner = Banner(workspace.viewer, over=self)
        self.source.currentIndexChanged.connect(self._show_controls)
        self.follow.toggled.connect(live.set_following)
        self.table.bead_chosen.connect(workspace.select)
        live.changed.connect(self._show_controls)
        live.refreshed.connect(self._show_status)
        self._show_controls()
        self.source.currentIndexChanged.connect(self._forget_the_last_source)
        join_the_others(workspace.viewer, self, "Live")

    def _forget_the_last_source(self, *_: Any) -> None:
        """An interval that is given outranks the measured one, so an old one must never linger."""
        given = self.workspace.given
        self.scale.show_settings(Settings(frame_interval=given.get("frame_interval")), ("frame_interval",))
        self.scale.carry_over([name for name in self.scale.widgets if name not in given])

    def _show_controls(self, *_: Any) -> None:
        kind, live = self.source.currentText(), self.live
        self._path_row.setVisible(kind in (_TIFF, _FOLDER))
        self.path.mode = "d" if kind == _FOLDER else "r"
        self.speed.setVisible(kind == _REPLAY)
        self.record.setVisible(kind == _CAMERA)
        self.setup.setVisible(live.session is None)
        self.start.setEnabled(live.session is None)
        self.stop.setEnabled(live.running)
        self.protein.setEnabled(live.running)
        for part in (self._periods, self.follow, self.panes):
            part.setVisible(live.running)
        self.follow.setChecked(live.following)

    def _frames(self, settings: Settings) -> FrameSource:
        kind, viewer = self.source.currentText(), self.workspace.viewer
        if kind == _CAMERA:
            return CameraSource(None, settings)
        if kind != _REPLAY:
            if not self.path.line_edit.value.strip():
                raise DhmmError("Enter the file or folder to watch first.")
            return open_source(Path(self.path.value), settings)
        if not (movies := [layer for layer in viewer.layers if is_time_series(layer)]):
            raise DhmmError("There is no movie to replay. Drop one on the window, or choose File > Open Sample.")
        movie = movie_of(
            viewer, viewer.layers.selection.active if viewer.layers.selection.active in movies else movies[-1]
        )
        if movie.pixel_size_nm:  # It outranks the remembered one of another microscope.
            self.scale.show_settings(Settings(pixel_size=movie.pixel_size_nm), ("pixel_size",))
        return ReplaySource(movie, settings, self.speed.value(), owned=False)

    def _start(self) -> None:
        if not self.out.line_edit.value.strip():
            raise DhmmError("Choose a folder under 'Save to' first: positions are written there as they come.")
        frames = self._frames(self.workspace.settings.replace(**self.scale.values()))
        if not (self.scale.confirmed() and self.workspace.review.may_discard()):
            return frames.close()
        settings = self.workspace.settings.replace(**self.scale.values())
        remember(settings.replace(frame_interval=self.workspace.settings.frame_interval))
        record = self.record.isChecked() and self.source.currentText() == _CAMERA
        folder = own_folder(Path(self.out.value), "live_result", is_result)
        self.live.start(LiveSession(frames, settings, folder, record=record))
        self._forget_the_last_source()

    def _begin_period(self) -> None:
        if not self.period_name.text().strip():
            raise DhmmError("Type the new period's name first, such as 'wash' or '1 nM'.")
        self.live.mark_period(self.period_name.text())
        self.period_name.clear()
        clear_banners()

    def _row(self, bead: LiveBead, lifetimes: tuple[str, str]) -> BeadRow:
        fit, name = bead.fit, str(bead.bead)
        if fit is None or fit.verdict == "too_short":
            return BeadRow(bead.bead, (name, bead.phase, "", "", ""), (bead.bead, bead.phase, 0, 0, 0), bead.reason)
        looped = fit.tau_lb, *fit.tau_lb_interval
        unlooped = wording.unlooped_lifetime(fit.mean_dwell_s[0], fit.tau_lf, *fit.tau_lf_interval)
        if lifetimes == wording.RESOLVED_DWELLS:
            unlooped, looped = ((mean.value, mean.low, mean.high) for mean in fit.resolved_dwells_s)
        cells = name, bead.phase, str(fit.n_events), wording.with_interval(*looped), wording.with_interval(*unlooped)
        keys = bead.bead, bead.phase, fit.n_events, looped[0], unlooped[0]
        return BeadRow(bead.bead, cells, keys, in_dock_words(" ".join(fit.warnings)))

    def _show_status(self, status: LiveStatus) -> None:
        if (session := self.live.session) is None:
            return
        parts = [f"{status.phase}. {status.time_s:.0f} s, {status.n_frames:,} frames, {status.n_missed} missed."]
        if added_s := session.settings.protein_added:
            parts.append(f"Protein added at {added_s:.0f} s.")
        for name, start_s, end_s in session.settings.period[-1:]:
            ended = f"'{name}' ended at {end_s:.0f} s, and time is left out."
            parts.append(f"In '{name}' since {start_s:.0f} s." if end_s > status.time_s else ended)
        self.status.setText(" ".join(parts))
        rows = wording.by_quantity(status.tables["population"]) if status.tables else {}
        if tables := status.tables:
            lifetimes = lifetime_table(tables["population"], tables["periods"])
            newest, states = lifetimes[:1] + lifetimes[1:][-2:], tables["shared_states"]
            self.pooled.setText(
                numbers_text(Answer("", newest, state_table(states, rows, len(states)), [dead_time(rows)]))
            )
        else:
            self.pooled.setText("The lifetimes appear once a bead has been fitted.")
        self.to_go.setText(_to_go(status.time_needed_s(self.precision.value() / 100)))
        # Trouble with the source or the tracking is listed last, but cannot wait.
        self.warnings.show_warnings([(in_dock_words(text), True) for text in reversed(status.warnings)])
        leading = wording.leading_lifetimes(rows)
        self.table.show_headings((*_HEADINGS[:3], *map(wording.heading, leading)))
        self.table.show_rows([self._row(bead, leading) for bead in status.beads], self.workspace.selected)


def _to_go(left_s: float) -> str:
    if math.isnan(left_s):
        return "the time to go is not known yet."
    if left_s == 0:
        return "enough has been recorded."
    return f"about {left_s / 60:.0f} min to go." if left_s > 60 else "under a minute to go."

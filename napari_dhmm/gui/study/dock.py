"""The Study dock: puts a study together, runs it, and carries the edits of its recordings back into it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QFileDialog, QLabel, QTabWidget, QWidget

from ...errors import DhmmError
from ...io.result_folder.folder import is_result
from ...progress import Progress
from ...settings import Settings
from ...study.jobs import EDITS, Job, once_each
from ...study.plan import Plan, is_study
from ...study.run import run_study, study_folder
from ...study.steps import Outcome
from ...study.summary import read_summary, write_summary
from ...tables.study_tables import StudyTables
from ..viewer.saving import choose_folder
from ..viewer.workspace import Workspace
from ..widgets.banner import Banner, tell
from ..widgets.docks import hide_dock, join_the_others
from ..widgets.form import SettingsForm, ask, button, choice, column, note, row, scrolling
from ..widgets.jobs import InTurns, Runner, plain_errors
from ..widgets.words import in_dock_words
from .job_table import JobTable
from .view import StudyView

_HELP = "Recordings of one condition are fitted together. Conditions such as '20\N{NO-BREAK SPACE}nM' make a titration."
_NO_REFERENCE = "no reference"


def _is_ours(folder: Path) -> bool:
    """A study, or what an interrupted one has left."""
    return is_study(folder) or all(is_result(entry) for entry in folder.iterdir() if not entry.name.startswith("."))


class StudyDock(QWidget):
    """Has its own runner, so that a refit never interrupts the writing of a study."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.workspace = workspace = Workspace.of(napari_viewer)
        self.runner, self.jobs, self.view = Runner(self), JobTable(), StudyView(workspace.viewer)
        self.folder: Path | None = None
        self._plan = Plan([], Settings(**workspace.given))  # As last run or opened.
        self._shown: tuple[str, Settings] | None = None  # The recording that is open, and its settings as stored.
        self.options = SettingsForm("pixel_size units", "frame_interval kd", "ruler dead_time")
        for name in ("pixel_size", "frame_interval"):
            self.options.widgets[name].native.setPlaceholderText("from the files")
        self.options.show_settings(self._plan.settings)
        self.add = button("Add recordings...", self._add)
        tip = "Several are paired with the recordings by their names. One goes to the selected rows."
        self.controls = button("Controls...", self._choose_controls, tip)
        no_control = button("No control", lambda: self.jobs.set_controls([]), "For the selected rows.")
        editing = row(
            self.add, button("Remove", self.jobs.remove_chosen, "The selected rows."), self.controls, no_control
        )
        self.pages = QTabWidget()
        self.reference = choice(_NO_REFERENCE)
        self.reference.setToolTip("The condition, or the DNA, that the others are compared with.")
        comparing = row(QLabel("Compare with"), self.reference)
        recordings = column(QWidget(), note(_HELP), editing, (self.jobs, 1), comparing, self.options)
        self.pages.addTab(scrolling(recordings), "Recordings")
        self.pages.setStyleSheet("QTabWidget::pane { padding: 0px; }")
        self.pages.addTab(self.view, "Conditions")
        self.go = button("Analyse", self.run, "What is done already is not done again.")
        self.figures = button("Figures...", self._export_figures, "Each with its numbers and its caption.")
        self.report = button("Report", self._open_report, "Open it in your browser.")
        actions = row(button("New", self._new), button("Open study...", self._open), self.figures, self.report, self.go)
        column(self, (self.pages, 1), InTurns(actions, self.runner))
        self.banner = Banner(workspace.viewer, over=self.pages)
        self.view.bead_picked.connect(lambda at: plain_errors(lambda: self.go_to(at))())
        self.jobs.edited.connect(lambda: self._list_references(self.reference.currentData()))
        self._list_references(self._plan.settings.reference)
        workspace.selection_changed.connect(self._mark_the_open_bead)
        workspace.recording_changed.connect(self._let_go)
        self.destroyed.connect(lambda: setattr(workspace, "save_in_study", None))
        join_the_others(workspace.viewer, self, "Study")

    def _list_references(self, chosen: str | None) -> None:
        """One that is no longer listed stays chosen, so that Analyse says so instead of comparing nothing."""
        try:
            jobs = self.jobs.jobs()
        except DhmmError:  # A cell is half typed. Analyse will name it.
            return
        names = [*(job.condition for job in jobs), *(job.dna for job in jobs), chosen]
        self.reference.clear()
        self.reference.addItem(_NO_REFERENCE, None)
        for name in filter(None, dict.fromkeys(names)):
            self.reference.addItem(name, name)
        self.reference.setCurrentIndex(max(self.reference.findData(chosen), 0))

    def _mark_the_open_bead(self) -> None:
        self.view.mark(self._shown[0] if self._shown else None, self.workspace.selected)

    def _add(self) -> None:
        self.jobs.add([Path(name) for name in QFileDialog.getOpenFileNames(self, "Movies or track tables")[0]])

    def _choose_controls(self) -> None:
        if names := QFileDialog.getOpenFileNames(self, "The same beads without protein")[0]:
            self.jobs.set_controls([Path(name) for name in names])

    def _analysed(self) -> tuple[StudyTables, Path]:
        if self.view.study is None or self.folder is None:
            raise DhmmError("Analyse or open a study first.")
        return self.view.study, self.folder

    def _export_figures(self) -> None:
        from ...report import study_figures  # Imported on use: matplotlib is slow to load.

        study, folder = self._analysed()

        def write(progress: Progress) -> None:
            assert path is not None
            for done, suffix in enumerate(("svg", "pdf")):
                progress("Writing the figures", done, 2)
                study_figures.save(study, path, suffix)

        suggestion = folder.with_name(f"{folder.name}_figures")
        if path := choose_folder("Name of the figures' folder", suggestion, lambda _: False):
            self.runner.start(write, lambda _: tell(f"Wrote the figures to {path}"))

    def _open_report(self) -> None:
        report = self._analysed()[1].resolve() / "report.html"
        if not (report.is_file() and QDesktopServices.openUrl(QUrl.fromLocalFile(str(report)))):
            raise DhmmError(f"No browser could open '{report}'. Open it yourself, or press Analyse if it is missing.")

    def _new(self) -> None:
        self.begin([])

    def _open(self) -> None:
        if name := QFileDialog.getExistingDirectory(self, "Folder of the study"):
            self.open_study(Path(name))

    def _may_leave(self) -> bool:
        self._require_idle()
        stored = [(job.path, job.condition, job.replicate, job.control) for job in self._plan.jobs]
        unsaved = [(job.path, job.condition, job.replicate, job.control) for job in self.jobs.jobs()] != stored
        return not unsaved or ask("The list of recordings has changed, and was not analysed. Go on and lose it?")

    def _require_idle(self) -> None:
        if self.runner.busy:
            raise DhmmError("The study is still being analysed. Wait for it, or cancel it in the Study dock.")

    def begin(self, jobs: list[Job], remarks: Sequence[str] = ()) -> None:
        """A study that has not been run yet."""
        if self._may_leave():
            self._take(Plan(jobs, Settings(**self.workspace.given)), None)
            self.view.clear()
            self._clear_what_is_unrelated()
            self.workspace.make_room_for_a_study(False)
            self.pages.setCurrentIndex(0)
            tell(in_dock_words(" ".join(remarks)))

    def open_study(self, folder: Path) -> None:
        if not is_study(folder):
            raise DhmmError(f"'{folder}' holds no study. Choose the folder that has conditions.csv.")
        if self._may_leave():
            study = read_summary(folder, plan := Plan.read(folder))
            self._take(plan, folder)
            self._show(study, [])

    def _take(self, plan: Plan, folder: Path | None) -> None:
        if folder != self.folder:
            self._let_go()
        self._plan, self.folder = plan, folder
        self.jobs.show_jobs(plan.jobs)
        self.options.show_settings(plan.settings)
        self._list_references(plan.settings.reference)

    def _show(self, study: StudyTables, errors: list[str]) -> None:
        self.view.show_study(study, errors)
        self.pages.setCurrentWidget(self.view)
        self._clear_what_is_unrelated()
        self.workspace.make_room_for_a_study(True)

    def _clear_what_is_unrelated(self) -> None:
        """The trace of a recording that is not in this study would pass for one of its own."""
        workspace = self.workspace
        if workspace.analysis is None or (self._shown and self._shown[0] in self._plan.by_folder):
            return
        if workspace.review.may_discard():
            workspace.clear()
        else:  # The DHMM dock still has it, and the Plugins menu brings its trace back.
            hide_dock(workspace.viewer, "Time")

    def run(self) -> None:
        settings = self._plan.settings.replace(**self.options.values(), reference=self.reference.currentData())
        if not (jobs := once_each(self.jobs.jobs(), settings, lambda _: None)):
            raise DhmmError("The study has no recordings. Add some, or drop a sheet on the window.")
        if folder := self.folder or choose_folder(
            "Name of the study's folder", jobs[0].path.parent / "study", _is_ours
        ):
            self._run(Plan(jobs, settings).with_edits_from(folder), folder, self._reopen_unless_edited)

    def _run(self, plan: Plan, folder: Path, then: Callable[[], Any], *, overwrite: bool = False) -> None:
        @study_folder(folder, plan.jobs, plan.settings)
        def work(progress: Progress) -> tuple[StudyTables | None, list[Outcome]]:
            found = {
                outcome.job.path: outcome
                for outcome in run_study(plan.jobs, folder, plan.settings, overwrite, progress, None)
            }
            progress("Writing the study", 0, 1)  # A cancelled study ends here, not as a summary of failures.
            outcomes = [found[job.path] for job in plan.jobs]
            failed = all(outcome.error for outcome in outcomes) or any(
                "--overwrite" in outcome.error for outcome in outcomes
            )
            return None if failed else write_summary(outcomes, plan, folder)[0], outcomes

        def done(result: tuple[StudyTables | None, list[Outcome]]) -> None:
            study, outcomes = result
            errors = [
                f"{outcome.job.path.name} was not analysed: {outcome.error}" for outcome in outcomes if outcome.error
            ]
            if study is not None:
                self._take(plan.as_run(outcomes), folder)
                self._show(study, errors)
                then()
            elif not any("--overwrite" in text for text in errors):
                raise DhmmError(errors[0])
            elif ask("The folder holds results that this study did not write. Replace them?"):
                self._run(plan, folder, then, overwrite=True)

        self.runner.start(work, lambda result: plain_errors(lambda: done(result))())

    def go_to(self, row_of_the_bead: int) -> None:
        """Edits of the recording that is open go into the study first."""
        assert self.view.study is not None
        self._require_idle()
        name, bead = self.view.study.beads.loc[row_of_the_bead, ["folder", "bead"]]
        if self._shown and self._shown[0] == name:
            self._select(bead)
            self.workspace.dock("DHMM")
        elif self._edited:
            self._save_edits(lambda: self._open_recording(name, bead))
        elif self.workspace.review.may_discard():
            self._open_recording(name, bead)

    def _select(self, bead: Any) -> None:
        """all_beads.csv has every id as text."""
        if (analysis := self.workspace.analysis) is not None:
            for own in analysis.beads.bead[analysis.beads.bead.astype(str) == str(bead)].tolist():
                self.workspace.select(own)

    def _open_recording(self, name: str, bead: Any, *, in_front: bool = True) -> None:
        def opened() -> None:
            self._shown, self.workspace.save_in_study = (name, self.workspace.review.wanted), self._save_edits
            self.workspace.review.folder = None  # It is the study's: a plain save must not write there.
            self._select(bead)

        assert self.folder is not None
        self.workspace.open_result(self.folder / name, opened, in_front=in_front)

    def _let_go(self) -> None:
        self._shown = self.workspace.save_in_study = None

    @property
    def _edited(self) -> bool:
        return self._shown is not None and self.workspace.review.wanted != self._shown[1]

    def _reopen_unless_edited(self) -> None:
        """The pooled numbers of the open recording may have changed."""
        if self._shown and not self._edited and self._shown[0] in self._plan.by_folder:
            self._open_recording(self._shown[0], self.workspace.selected, in_front=False)

    def _save_edits(self, then: Callable[[], Any] | None = None) -> None:
        assert self._shown is not None and self.folder is not None
        self._require_idle()
        (name, stored), review = self._shown, self.workspace.review
        if name not in self._plan.by_folder:
            self._let_go()
            raise DhmmError("This recording has left the study. Save again, to give it a folder of its own.")
        wanted, edits = review.wanted, review.wanted.model_dump(mode="json", include=EDITS)
        if wanted != stored.replace(**edits) and not ask(
            "A study's recordings share their scale, model and states, so only your ticks, spans, periods, times and "
            "limits can be saved in it. Go on?"
        ):
            return

        def saved() -> None:
            if self._shown and self._shown[0] == name:
                self._shown = name, wanted
            if then and not self._edited:
                then()
            else:
                self._reopen_unless_edited()

        jobs = [replace(job, edits=edits) if folder == name else job for folder, job in self._plan.by_folder.items()]
        self.workspace.dock("Study")
        self._run(replace(self._plan, jobs=jobs), self.folder, saved)

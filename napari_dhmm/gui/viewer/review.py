"""What the user has asked of the result on screen: edits, refits that are still owed, and whether it is saved."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QMessageBox

from ...analysis import Analysis
from ...pipeline.edits import Edits, anchors_px, new_ids, with_times_stretched
from ...pipeline.run import refit, track
from ...progress import Progress
from ...settings import Settings, options_of_stage
from ..widgets.banner import tell
from ..widgets.form import ask_which
from ..widgets.jobs import Runner
from .edit_history import EditHistory

# Runs this work in the background, and shows its result as a refit.
Start = Callable[[Callable[[Progress], Analysis]], None]


def requested_settings(analysis: Analysis) -> Settings:
    """As the user gave them, with the scale and clock that were then resolved."""
    return Settings(**analysis.run["requested"]).replace(
        **analysis.settings.model_dump(include={"pixel_size", "frame_interval"})
    )


class Review(QObject):
    """``wanted`` is what the screen shows as chosen. While the numbers are from other settings, they are ``stale``."""

    changed = Signal()
    saved = Signal()

    def __init__(self, owner: QObject, runner: Runner, start: Start, save_and_wait: Callable[[], None]) -> None:
        super().__init__(owner)
        self._runner, self._start, self._save_and_wait = runner, start, save_and_wait
        self.folder: Path | None = None  # Where this recording's result was last saved, or was opened from.
        self.analysis: Analysis | None = None
        self.wanted, self.history = Settings(), EditHistory(Edits())
        self.stale = False
        self._saved: Analysis | None = None
        self._waiting: list[Callable[[], Any]] = []
        runner.gave_up.connect(self._gave_up)

    def begin(self, analysis: Analysis, folder: Path | None) -> None:
        """With the result of another recording, or of tracking again. It is saved if it has a ``folder``."""
        self._saved, self.folder = analysis if folder else None, folder
        self.history = EditHistory(Edits.of(analysis.settings))
        self._gave_up()
        self.refitted(analysis)

    def clear(self) -> None:
        self.analysis = self._saved = self.folder = None
        self.wanted, self.history, self.stale = Settings(), EditHistory(Edits()), False

    def refitted(self, analysis: Analysis) -> None:
        self.analysis, self.wanted, self.stale = analysis, requested_settings(analysis), False

    def choose(self, settings: Settings) -> None:
        if (analysis := self.analysis) is None:
            return
        self.wanted, self.stale = settings, True
        self._start(lambda progress: refit(analysis, settings, progress))
        self.changed.emit()

    def _changes_no_number(self, settings: Settings) -> bool:
        changed = {name for name, value in settings if value != getattr(self.wanted, name)}
        return bool(changed) and changed <= options_of_stage("report") and not self.stale

    def edit(self, edits: Edits) -> None:
        self.wanted.replace(**edits.options)  # One that the settings refuse must not enter the history.
        self.history.add(edits)
        self.step(0)

    def step(self, steps: int) -> None:
        """-1 undoes an edit, and 1 does it again."""
        if not self.history.can_move(steps):
            return
        self.history.move(steps)
        settings = self.wanted.replace(**self.history.now.options)
        if self.analysis is not None and self._changes_no_number(settings):
            self.analysis, self.wanted = self.analysis.with_report_options(settings), settings
            self.changed.emit()
        else:
            self.choose(settings)

    def rescale(self, pixel_size: tuple[float, float], frame_interval: float) -> None:
        """Times that the user has marked stay on their frames."""
        factor = frame_interval / (self.wanted.frame_interval or frame_interval)
        self.history.stretch(factor)
        stretched = with_times_stretched(self.wanted, factor)
        self.choose(stretched.replace(pixel_size=pixel_size, frame_interval=frame_interval))

    def when_current(self, action: Callable[[], Any]) -> None:
        """Act once the numbers are those of the choices on screen."""
        self._waiting.append(action)
        if not self.stale:
            self.release()
        elif not self._runner.busy:
            self.choose(self.wanted)

    def release(self) -> None:
        waiting, self._waiting = self._waiting, []
        for action in waiting:
            action()

    def _gave_up(self) -> None:
        if self._waiting:
            tell("Nothing was written, because the refit with your changes did not finish.", error=True, keep=True)
        self._waiting = []

    def mark_saved(self, analysis: Analysis, folder: Path | None = None) -> None:
        if self.analysis is not None and analysis.run["input"] == self.analysis.run["input"]:  # Not gone on since.
            self._saved, self.folder = analysis, folder
            self.saved.emit()

    @property
    def is_saved(self) -> bool:
        return self.analysis is self._saved and not self.stale

    def may_discard(self) -> bool:
        """Asks, unless all that is on screen is saved. A save that fails or is cancelled counts as a no."""
        if self.analysis is None or self.is_saved:
            return True
        buttons = QMessageBox.StandardButton
        question = f"The result of {self.analysis.run['input']['name']} is not saved as it is now. Save it first?"
        chosen = ask_which(question, buttons.Save | buttons.Discard | buttons.Cancel, buttons.Save)
        if chosen == buttons.Save:
            self._save_and_wait()
        return bool(chosen == buttons.Discard) or self.is_saved


def tracked_again(old: Analysis, edits: Edits, movie: Any, settings: Settings, progress: Progress) -> Analysis:
    """With the edits moved to the same beads under their new ids."""
    tracked = track(movie, settings, progress=progress)
    ids = new_ids(anchors_px(old.beads), anchors_px(tracked.beads), tracked.run["found"]["bead_diameter"])
    return refit(tracked, settings.replace(**edits.renamed(ids).options), progress)


def report_lost_edits(before: Edits, after: Edits) -> None:
    if (lost := len(before.beads) - len(after.beads)) > 0:
        tell(f"{lost} edited bead(s) were not tracked again, so their edits are gone.")

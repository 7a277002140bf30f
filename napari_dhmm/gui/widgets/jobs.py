"""Work off the GUI thread, with progress and Cancel."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from napari.utils import notifications
from qtpy.QtCore import QCoreApplication, QObject, QTimer, Signal
from qtpy.QtWidgets import QHBoxLayout, QProgressBar, QPushButton, QSizePolicy, QStackedWidget, QWidget

from ...errors import Cancelled, DhmmError
from ...progress import Progress, TimeLeft
from .banner import clear_banners, tell
from .words import in_dock_words

_POLL_MS = 40


def show_error(error: BaseException) -> None:
    if isinstance(error, DhmmError | OSError):
        tell(in_dock_words(str(error)), error=True)
    else:
        tell(f"Something unforeseen went wrong: {error!r}. Please report it.", error=True)
        notifications.notification_manager.receive_error(type(error), error, error.__traceback__)


def plain_errors(action: Callable[[], Any]) -> Callable[..., None]:
    """A slot that ignores its signal's arguments and shows a user's mistake in the docks."""

    def slot(*_: Any) -> None:
        try:
            action()
        except (DhmmError, OSError) as error:
            show_error(error)

    return slot


@dataclass
class _Job:
    on_done: Callable[[Any], None]
    on_error: Callable[[BaseException], None]
    cancelled: threading.Event = field(default_factory=threading.Event)
    position: tuple[str, int, int] = ("Starting", 0, 1)
    outcome: tuple[Any, BaseException | None] | None = None

    def report(self, stage: str, done: int, total: int) -> None:
        if self.cancelled.is_set():
            raise Cancelled
        self.position = stage, done, total

    def run(self, work: Callable[[Progress], Any]) -> None:
        try:
            self.outcome = work(self.report), None
        except Exception as error:
            self.outcome = None, error


class Runner(QObject):
    """One job at a time: a new one cancels the old. The worker touches no Qt object, so any widget may go meanwhile."""

    progressed = Signal(str, int, int)
    busy_changed = Signal(bool)
    gave_up = Signal()  # The job failed or was cancelled, and no other took its place.

    def __init__(self, owner: QObject) -> None:
        super().__init__(owner)  # Once the owner is gone, no result is delivered to it.
        self._job: _Job | None = None
        self._time_left = TimeLeft()
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)
        QCoreApplication.instance().aboutToQuit.connect(self.cancel)

    @property
    def busy(self) -> bool:
        return self._job is not None

    def start(
        self,
        work: Callable[[Progress], Any],
        on_done: Callable[[Any], None],
        on_error: Callable[[BaseException], None] = show_error,
    ) -> None:
        if on_error is show_error:  # The user is trying again, or has gone on to something else.
            clear_banners()
        if self._job:
            self._job.cancelled.set()
        self._job = _Job(on_done, on_error)
        threading.Thread(target=self._job.run, args=(work,), name="dhmm-job", daemon=True).start()
        self._timer.start(_POLL_MS)
        self.busy_changed.emit(True)

    def cancel(self) -> None:
        if self._job:
            self._job.cancelled.set()
            self._end()
            self.gave_up.emit()

    def _end(self) -> None:
        self._job = None
        self._timer.stop()
        self.busy_changed.emit(False)

    def _poll(self) -> None:
        if (job := self._job) is None:
            return
        if job.outcome is None:
            self.progressed.emit(self._time_left.describe(*job.position), *job.position[1:])
            return
        self._end()
        result, error = job.outcome
        if error is None:
            job.on_done(result)
        else:
            job.on_error(error)
            self.gave_up.emit()


class InTurns(QStackedWidget):
    """A row whose place the progress takes, so that nothing moves under the mouse."""

    def __init__(self, usual: QWidget, runner: Runner) -> None:
        super().__init__()
        self.addWidget(usual)
        self.addWidget(ProgressRow(runner))
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
        runner.busy_changed.connect(self._show)
        self._show(runner.busy)

    def _show(self, busy: bool) -> None:
        self.setCurrentIndex(int(busy))


class ProgressRow(QWidget):
    """Visible while its runner is busy."""

    def __init__(self, runner: Runner, cancellable: bool = True) -> None:
        super().__init__()
        self.bar, self.cancel = QProgressBar(), QPushButton("Cancel")
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.bar, 1)
        layout.addWidget(self.cancel)
        self.cancel.setVisible(cancellable)
        self.cancel.clicked.connect(runner.cancel)
        runner.progressed.connect(self._show)
        runner.busy_changed.connect(self.setVisible)
        self.setHidden(not runner.busy)

    def _show(self, text: str, done: int, total: int) -> None:
        self.bar.setRange(0, max(total, 1))
        self.bar.setValue(done)
        self.bar.setFormat(text)

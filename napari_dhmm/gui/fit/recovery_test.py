"""The button that tests which lifetimes the recording on screen can show."""

from pathlib import Path

from qtpy.QtCore import QObject

from ...analysis import Analysis
from ...errors import DhmmError
from ...io.result_folder.own_files import RECOVERY_FILES
from ...pipeline.recovery import RUNS, measure_recovery
from ...progress import Progress
from ...recovering import write_recovery
from ...tables.recovery import Recovery
from ..viewer.saving import choose_folder, suggested
from ..viewer.workspace import Workspace
from ..widgets.form import button, row
from ..widgets.jobs import InTurns, Runner, plain_errors
from .plot_page import PlotPage
from .views import RECOVERY

_TIP = "Put loops of known lifetime into this recording's own noise, and fit them. It takes as long as 25 fits."


class RecoveryTest(QObject):
    """It stands beside the list of a ``page``, and its progress takes the place of both."""

    def __init__(self, workspace: Workspace, page: PlotPage) -> None:
        super().__init__(page)
        self._workspace, self._page, self.runner = workspace, page, Runner(self)
        self.start = button("Test recovery", self._start, _TIP)
        page.layout().removeWidget(page.which)
        page.layout().insertWidget(0, InTurns(row(page.which, self.start), self.runner))
        workspace.analysis_changed.connect(self.runner.cancel)

    def _start(self) -> None:
        review = self._workspace.review
        if review.analysis is None or not review.analysis.fitted:
            raise DhmmError("There is no fit to test yet. Press 'Fit' first.")
        folder = review.folder if review.is_saved else None
        if folder := folder or choose_folder(
            "Folder for the test", suggested(review.analysis, "recovery"), _has_a_test
        ):
            review.when_current(plain_errors(lambda: self._run(folder)))

    def _run(self, folder: Path) -> None:
        analysis: Analysis = self._workspace.saver.analysis()

        def work(progress: Progress) -> Recovery:
            found = measure_recovery(analysis, RUNS, progress)
            write_recovery(found, folder)
            return found

        def done(found: Recovery) -> None:
            self._page.made(analysis).recovery = found
            self._page.show_view(RECOVERY)
            self._page.caption.setText(f"The table, the figure and the sentence are in '{folder.name}'.")

        self.runner.start(work, done)


def _has_a_test(folder: Path) -> bool:
    return (folder / RECOVERY_FILES[0]).is_file()

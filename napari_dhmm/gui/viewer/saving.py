"""Writing the result on screen, and where to."""

from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QApplication, QFileDialog

from ...analysis import Analysis
from ...errors import DhmmError
from ...io.result_folder.folder import is_result
from ...paths import without_endings
from ...progress import Progress
from ..widgets.banner import tell
from ..widgets.form import ask
from ..widgets.jobs import Runner, plain_errors
from .review import Review


def stem_of(name: str) -> str:
    """A file's name without its endings, as the start of another."""
    return "".join(letter if letter.isalnum() or letter in "-." else "_" for letter in without_endings(name)) or "dhmm"


def suggested(analysis: Analysis, ending: str) -> Path:
    """Beside the input, and named after it."""
    source = analysis.run["input"]
    beside = Path(source["path"]).parent if source["path"] else Path.cwd()
    return (beside if beside.is_dir() else Path.cwd()) / f"{stem_of(source['name'])}_{ending}"


def unused(path: Path) -> Path:
    names = (path.with_name(f"{path.name}_{number}") if number > 1 else path for number in count(1))
    return next(name for name in names if not name.exists())


def own_folder(chosen: Path, name: str, is_ours: Callable[[Path], bool]) -> Path:
    """In a folder that holds other things, our files get a new folder of this name."""
    holds_others = chosen.is_dir() and not is_ours(chosen) and any(chosen.iterdir())
    return unused(chosen / name) if holds_others else chosen


def choose_folder(title: str, suggestion: Path, is_ours: Callable[[Path], bool]) -> Path | None:
    """It need not exist yet."""
    options = QFileDialog.Option.DontConfirmOverwrite
    name = QFileDialog.getSaveFileName(QApplication.activeWindow(), title, str(unused(suggestion)), "", "", options)[0]
    return own_folder(Path(name), suggestion.name, is_ours) if name else None


class Saver(QObject):
    """Has its own runner, so that a refit never cancels a save."""

    def __init__(self, owner: QObject, review: Review) -> None:
        super().__init__(owner)
        self._review, self.runner = review, Runner(self)
        self._written: Path | None = None  # Where this window has saved before, and so may again unasked.

    def analysis(self) -> Analysis:
        if self._review.analysis is None:
            raise DhmmError("There is no fit to save yet. Press 'Track and fit' in the Track dock, or 'Fit' here.")
        if self.runner.busy:
            raise DhmmError("Another export is still being written. Wait for it, or cancel it.")
        return self._review.analysis

    def save(self) -> None:
        folder = self._review.folder
        self.save_as() if folder is None else self._save_in(folder, asked=folder == self._written)

    def save_as(self) -> None:
        if folder := choose_folder("Name of the result's folder", suggested(self.analysis(), "result"), is_result):
            self._save_in(folder, asked=False)

    def _save_in(self, folder: Path, asked: bool) -> None:
        def saved(analysis: Analysis) -> None:
            self._written = folder
            self._review.mark_saved(analysis, folder)

        replace = is_result(folder)
        if asked or not replace or ask(f"'{folder}' holds a result. Replace it?"):
            self._when_current(lambda analysis, _: analysis.save(folder, overwrite=replace), saved)

    def export(self, path: str | Path | None, work: Callable[[Analysis, Path, Progress], Any]) -> None:
        if path:
            self._when_current(lambda own, progress: work(own, Path(path), progress), lambda _: tell(f"Wrote {path}"))

    def _when_current(self, work: Callable[[Analysis, Progress], Any], done: Callable[[Analysis], Any]) -> None:
        """What is on screen, and so only after any refit that is owed."""

        def start() -> None:
            analysis = self.analysis()

            def run(progress: Progress) -> None:
                progress("Writing", 0, 1)
                work(analysis, progress)

            self.runner.start(run, lambda _: done(analysis))

        self._review.when_current(plain_errors(start))

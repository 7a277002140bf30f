"""Saving and exporting a result from the viewer."""

import html
from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari.utils import notifications
from qtpy.QtWidgets import QFileDialog, QInputDialog, QMenu, QMessageBox, QPushButton, QWidget

from ..errors import DhmmError
from ..io.results.folder import is_result
from ..progress import Progress
from ..storage import Analysis
from .form import button, column, row
from .jobs import ProgressRow, Runner, plain_errors
from .layers import current_frame, movie_of, placed_like, tracks_layer_data
from .workspace import Workspace


class Exports(QWidget):
    """Has its own runner, so that a refit never cancels a save."""

    def __init__(self, workspace: Workspace, *beside: QWidget) -> None:
        super().__init__()
        self._workspace, self.runner = workspace, Runner(self)
        self.save = button(
            "Save result...", self._save, "Tables, report and your edits. Drop the folder on napari to reopen it."
        )
        export, self.menu = QPushButton("Export"), QMenu(self)
        for name, action in {
            "Report (HTML)...": self._report,
            "Figures (SVG)...": lambda: self._figures("svg"),
            "Figures (PDF)...": lambda: self._figures("pdf"),
            "napari Tracks layer": self._tracks,
            "Clip with overlay (MP4)...": self._clip,
        }.items():
            self.menu.addAction(name).triggered.connect(plain_errors(action))
        export.setMenu(self.menu)
        column(self, row(*beside, self.save, export), ProgressRow(self.runner)).layout().setContentsMargins(0, 0, 0, 0)

    def _analysis(self) -> Analysis:
        if self._workspace.analysis is None or not self._workspace.analysis.fitted:
            raise DhmmError("There is no fit to save yet. Press 'Track and fit' in the Track dock, or 'Fit' here.")
        if self.runner.busy:
            raise DhmmError("Another export is still being written. Wait for it, or cancel it.")
        return self._workspace.analysis

    def _write(self, path: str, work: Callable[[Path, Progress], Any]) -> None:
        def run(progress: Progress) -> None:
            progress("Writing", 0, 1)
            work(Path(path), progress)

        if path:
            self.runner.start(run, lambda _: notifications.show_info(f"Wrote {html.escape(path)}"))

    def _save(self) -> None:
        analysis = self._analysis()
        path = QFileDialog.getExistingDirectory(self, "Folder for the result")
        replace = bool(path) and is_result(Path(path))
        if (
            not replace
            or QMessageBox.question(self, "Save result", "This folder holds a result. Replace it?")
            == QMessageBox.StandardButton.Yes
        ):
            self._write(path, lambda folder, _: analysis.save(folder, overwrite=replace))

    def _report(self) -> None:
        from ..report.page import write_report

        analysis = self._analysis()
        self._write(
            QFileDialog.getSaveFileName(self, "Export report", "report.html", "HTML (*.html)")[0],
            lambda path, _: write_report(analysis, path),
        )

    def _figures(self, suffix: str) -> None:
        from ..report.page import write_figures

        analysis = self._analysis()
        self._write(
            QFileDialog.getExistingDirectory(self, "Folder for the figures"),
            lambda path, progress: write_figures(analysis, path, suffix, progress),
        )

    def _tracks(self) -> None:
        (data, options), overlay = tracks_layer_data(self._analysis()), self._workspace.overlay
        if overlay:
            options |= placed_like(overlay.image)
        self._workspace.viewer.add_tracks(data, **options)
        notifications.show_info(
            "Added the layer 'bead tracks'. It is hidden, because showing it slows the time slider."
        )

    def _clip(self) -> None:
        from ..report.clip import write_clip

        dt_s, workspace = self._analysis().run["clock"]["dt_s"], self._workspace
        if workspace.overlay is None or (marks := workspace.marks) is None:
            raise DhmmError("The movie's layer has been removed. Reopen the result to export a clip.")
        image = workspace.overlay.image
        movie, first, limits = (
            movie_of(workspace.viewer, image),
            current_frame(workspace.viewer, image),
            tuple(image.contrast_limits),
        )
        duration_s, accepted = QInputDialog.getDouble(
            self, "Export clip", "Seconds, from the present frame:", 30, 0.1, 1e6, 1
        )
        if accepted:
            frames = range(first, min(first + max(round(duration_s / dt_s), 1), len(movie)))
            path = QFileDialog.getSaveFileName(self, "Export clip", "clip.mp4", "MP4 (*.mp4)")[0]
            self._write(path, lambda path, progress: write_clip(path, movie, marks, frames, limits, dt_s, progress))

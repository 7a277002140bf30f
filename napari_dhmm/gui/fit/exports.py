"""Saving and exporting a result from the viewer."""

import html
from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari.utils import notifications
from qtpy.QtWidgets import QFileDialog, QInputDialog, QMenu, QPushButton, QWidget

from ...analysis import Analysis
from ...errors import DhmmError
from ...io.result_folder.csv_files import write_csv
from ...io.result_folder.folder import is_result
from ...progress import Progress
from ..viewer.layers import current_frame, movie_of, placed_like, tracks_layer_data
from ..viewer.workspace import Workspace
from ..widgets.form import ask, button, column, row
from ..widgets.jobs import InTurns, Runner, plain_errors
from .bead_plots import BeadPlots


class Exports(QWidget):
    """Has its own runner, so that a refit never cancels a save."""

    def __init__(self, workspace: Workspace, plots: BeadPlots, *beside: QWidget) -> None:
        super().__init__()
        self._workspace, self._plots, self.runner = workspace, plots, Runner(self)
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
            "The plot in view, with its numbers...": self._plot,
        }.items():
            self.menu.addAction(name).triggered.connect(plain_errors(action))
        export.setMenu(self.menu)
        column(self, InTurns(row(*beside, self.save, export), self.runner)).layout().setContentsMargins(0, 0, 0, 0)

    def _analysis(self) -> Analysis:
        if self._workspace.analysis is None or not self._workspace.analysis.fitted:
            raise DhmmError("There is no fit to save yet. Press 'Track and fit' in the Track dock, or 'Fit' here.")
        if self.runner.busy:
            raise DhmmError("Another export is still being written. Wait for it, or cancel it.")
        return self._workspace.analysis

    def _write(self, path: str, work: Callable[[Analysis, Path, Progress], Any], *, saves: bool = False) -> None:
        """What is on screen, and so only after any refit that is owed."""
        review = self._workspace.review

        def start() -> None:
            analysis = self._analysis()

            def run(progress: Progress) -> None:
                progress("Writing", 0, 1)
                work(analysis, Path(path), progress)

            def done(_: None) -> None:
                if saves:
                    review.mark_saved(analysis)
                notifications.show_info(f"Wrote {html.escape(path)}")

            self.runner.start(run, done)

        if path:
            review.when_current(plain_errors(start))

    def _save(self) -> None:
        self._analysis()
        if self._workspace.save_in_study:
            return self._workspace.save_in_study()
        path = QFileDialog.getExistingDirectory(self, "Folder for the result")
        replace = bool(path) and is_result(Path(path))
        if not replace or ask("This folder holds a result. Replace it?"):
            self._write(path, lambda analysis, folder, _: analysis.save(folder, overwrite=replace), saves=True)

    def _report(self) -> None:
        from ...report.page import write_report

        self._analysis()
        path = QFileDialog.getSaveFileName(self, "Export report", "report.html", "HTML (*.html)")[0]
        self._write(path, lambda analysis, path, _: write_report(analysis, path))

    def _figures(self, suffix: str) -> None:
        from ...report.page import write_figures

        self._analysis()
        path = QFileDialog.getExistingDirectory(self, "Folder for the figures")
        self._write(path, lambda analysis, folder, progress: write_figures(analysis, folder, suffix, progress))

    def _plot(self) -> None:
        from ...report import draw

        self._analysis()
        in_view, plot_of = self._plots.in_view(), self._plots.plot_of()

        def write(analysis: Analysis, path: Path, _: Progress) -> None:
            if path.suffix.lower() not in (".pdf", ".svg", ".png"):
                raise DhmmError(f"'{path.name}' must end in .pdf, .svg or .png.")
            if isinstance(plot := plot_of(analysis), str):
                raise DhmmError(f"With your changes there is no such plot. {plot}")
            draw.save(draw.for_a_paper(plot, in_view), path)
            write_csv(plot.numbers(in_view[0]), path.with_name(f"{path.name}.csv"))

        self._write(
            QFileDialog.getSaveFileName(self, "Export plot", "plot.pdf", "Figure (*.pdf *.svg *.png)")[0], write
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
        from ...report.clip import write_clip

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
            self._write(
                path,
                lambda _, path, progress: write_clip(
                    path, movie, workspace.marks or marks, frames, limits, dt_s, progress
                ),
            )

"""Saving and exporting a result from the viewer."""

import html
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QInputDialog, QLabel, QMenu, QPushButton, QWidget

from ...analysis import Analysis
from ...errors import DhmmError
from ...io.result_folder.csv_files import write_csv
from ...progress import Progress
from ...report.plots import ALERT, Plot
from ...report.time_plots import period_spans
from ..viewer.layers import current_frame, movie_of, placed_like, tracks_layer_data
from ..viewer.saving import choose_folder, stem_of, suggested
from ..viewer.workspace import Workspace
from ..widgets.banner import tell
from ..widgets.form import button, column, row
from ..widgets.jobs import InTurns, plain_errors
from .plot_page import PlotPage
from .views import Made, OneBead, Recovered


class Exports(QWidget):
    def __init__(self, workspace: Workspace, pages: Sequence[PlotPage], *beside: QWidget) -> None:
        super().__init__()
        self._workspace, self._pages, self._saver = workspace, pages, workspace.saver
        self.runner, self.state = workspace.saver.runner, QLabel()
        self.save = button(
            "Save", workspace.save, "Tables, report and your edits. Drop the folder on napari to reopen it."
        )
        export, self.menu = QPushButton("Export"), QMenu(self)
        for name, action in {
            "Result, to another folder...": self._saver.save_as,
            "Report (HTML)...": self._report,
            "Figures (SVG)...": lambda: self._figures("svg"),
            "Figures (PDF)...": lambda: self._figures("pdf"),
            "napari Tracks layer": self._tracks,
            "Clip with overlay (MP4)...": self._clip,
            "The plots in time, with their numbers...": self._plots_in_time,
            "The result or check in view, with its numbers...": self._plot,
        }.items():
            self.menu.addAction(name).triggered.connect(plain_errors(action))
        export.setMenu(self.menu)
        buttons = row(*beside, self.state, self.save, export)
        buttons.layout().setStretchFactor(self.state, 1)
        for own in (*beside, self.save, export):
            own.setMaximumWidth(110)
        column(self, InTurns(buttons, self.runner)).layout().setContentsMargins(0, 0, 0, 0)
        self.state.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        for signal in (workspace.analysis_changed, workspace.review.changed, workspace.review.saved):
            signal.connect(self._show_state)
        self._show_state()

    def _show_state(self) -> None:
        review = self._workspace.review
        unsaved = f'<span style="color: {ALERT}">Not saved</span>'
        self.state.setText("" if review.analysis is None else "Saved" if review.is_saved else unsaved)
        self.state.setToolTip(f"<p>Its folder is {html.escape(str(review.folder))}</p>" if review.folder else "")

    def _analysis(self) -> Analysis:
        if not (analysis := self._saver.analysis()).fitted:
            raise DhmmError("These tracks have not been fitted yet. Press 'Fit' first.")
        return analysis

    def _choose_file(self, title: str, ending: str, kinds: str) -> str:
        return QFileDialog.getSaveFileName(self, title, str(suggested(self._analysis(), ending)), kinds)[0]

    def _report(self) -> None:
        from ...report.page import write_report

        path = self._choose_file("Export report", "report.html", "HTML (*.html)")
        self._saver.export(path, lambda analysis, path, _: write_report(analysis, path))

    def _figures(self, suffix: str) -> None:
        from ...report.page import write_figures

        path = choose_folder("Name of the figures' folder", suggested(self._analysis(), "figures"), lambda _: False)
        self._saver.export(path, lambda analysis, folder, progress: write_figures(analysis, folder, suffix, progress))

    def _plots_in_time(self) -> None:
        self._analysis()
        self._write_plots("in time", self._workspace.dock_below("Time").in_view(), of_one_bead=True)

    def _plot(self) -> None:
        self._analysis()
        page = next((page for page in self._pages if page.isVisible() and isinstance(page.panel.shown, Plot)), None)
        if page is None:
            raise DhmmError("There is no such plot in view. Choose one under 'Results' or 'Checks' first.")
        if isinstance(page.view, Recovered):
            raise DhmmError("The recovery test has written its figure and its numbers to its own folder.")
        make = partial(page.view.plot, bead=self._workspace.selected)  # type: ignore[arg-type]
        self._write_plots(page.view.name, [(make, *page.panel.in_view())], isinstance(page.view, OneBead))

    def _write_plots(
        self, name: str, shown: list[tuple[Callable[[Made], Plot | str], Any, Any]], of_one_bead: bool
    ) -> None:
        """They are made anew, from the result with all edits."""
        from ...report import draw, paper

        whose = f"bead {self._workspace.selected}" if of_one_bead else "all beads"

        def write(analysis: Analysis, path: Path, _: Progress) -> None:
            if path.suffix.lower() not in (".pdf", ".svg", ".png"):
                raise DhmmError(f"'{path.name}' must end in .pdf, .svg or .png.")
            made = Made(analysis)
            views: list[paper.InView] = []
            for make, x_range, y_range in shown:
                if isinstance(plot := make(made), str):
                    raise DhmmError(f"With your changes there is no such plot. {plot}")
                if plot.x_label == "time (s)":
                    spans = [span for span in period_spans(analysis.periods) if span.end_s > x_range[0]]
                    spans = [span._replace(start_s=max(span.start_s, x_range[0])) for span in spans]
                    plot = replace(plot, spans=[span._replace(name="") if views else span for span in spans])
                views.append(paper.InView(plot, x_range, y_range))
            draw.save(paper.figure_of(views, f"{analysis.run['input']['name']}, {whose}"), path)
            write_csv(paper.numbers_of(views), path.with_name(f"{path.name}.csv"))

        ending = stem_of(f"{whose} {name.lower()}.pdf".replace("/", "_")) + ".pdf"
        self._saver.export(self._choose_file("Export plot", ending, "Figure (*.pdf *.svg *.png)"), write)

    def _tracks(self) -> None:
        (data, options), overlay = tracks_layer_data(self._analysis()), self._workspace.overlay
        if overlay:
            options |= placed_like(overlay.image)
        self._workspace.viewer.add_tracks(data, **options)
        tell("Added the layer 'bead tracks'. It is hidden, because showing it slows the time slider.")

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
            path = self._choose_file("Export clip", "clip.mp4", "MP4 (*.mp4)")
            self._saver.export(
                path,
                lambda _, path, progress: write_clip(
                    path, movie, workspace.marks or marks, frames, limits, dt_s, progress
                ),
            )

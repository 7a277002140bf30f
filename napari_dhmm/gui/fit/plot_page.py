"""A list of views, with the chosen one's caption and plot. A check also says whether it passed."""

import html
from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QWidget

from ...analysis import Analysis
from ...report.plots import Plot
from ...report.verdicts import Verdict
from ..viewer.workspace import Workspace
from ..widgets.answer_view import rich_label
from ..widgets.form import choice, column, note
from ..widgets.jobs import Runner
from ..widgets.plot_panel import PlotPanel
from .views import AllBeads, Made, OneBead, Recovered, View

_OUTCOMES = {True: ("Passed.", "#2e9e4f"), False: ("Failed.", "#e5484d"), None: ("Not judged.", "#808080")}


class PlotPage(QWidget):
    """It draws only while it is in sight, and in the background."""

    def __init__(self, workspace: Workspace, views: Sequence[View]) -> None:
        super().__init__()
        self._workspace, self._views, self.runner = workspace, views, Runner(self)
        self._made: Made | None = None
        self._drawn: tuple[Any, ...] = (None, None, None)
        self.which = choice(*(view.name for view in views))
        self.caption, self.outcome, self.panel = note(), rich_label(), PlotPanel(workspace.viewer)
        self.outcome.hide()
        self.caption.setStyleSheet("padding: 0px;")
        self.outcome.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        column(self, self.which, self.caption, (self.panel, 1), self.outcome).layout().setSpacing(1)
        self.which.currentIndexChanged.connect(self._show)
        self.panel.bead_picked.connect(workspace.select)
        workspace.selection_changed.connect(self._show)

    @property
    def view(self) -> View:
        return self._views[self.which.currentIndex()]

    def made(self, analysis: Analysis) -> Made:
        """Give the plots that have been made so far. A note on a bead leaves them as they are."""
        if self._made is None or self._made.analysis.tracks is not analysis.tracks:
            self._made = Made(analysis)
        return self._made

    def show_view(self, name: str) -> None:
        self._drawn = (None, None, None)
        self.which.setCurrentText(name)
        self._show()

    def showEvent(self, event: Any) -> None:
        self._show()

    def _show(self, *_: Any) -> None:
        view, analysis, bead = self.view, self._workspace.analysis, self._workspace.selected
        if not self.isVisible() or (view, analysis, bead) == self._drawn:
            return
        # A plot of all beads stays, with its zoom, while only the selection changes.
        stays = isinstance(view, AllBeads) and (view, analysis) == self._drawn[:2]
        self._drawn = view, analysis, bead
        self.runner.cancel()
        if analysis is None or bead not in analysis.beads.bead.tolist():
            self.caption.clear()
            return self._draw("There is no result yet.")
        whose = f"Bead {analysis.name_of(bead)}. " if isinstance(view, OneBead) else ""  # type: ignore[arg-type]
        self.caption.setText(whose + view.caption)
        made = self.made(analysis)
        if not stays:
            self._draw("Working...")
        self.runner.start(
            lambda _: view.plot(made, bead),  # type: ignore[arg-type]
            lambda plot: self._draw(plot, stays),
            lambda error: self._draw(f"This plot could not be made: {error}"),
        )

    def _draw(self, plot: Plot | str, keep_zoom: bool = False) -> None:
        self.panel.show_plot(plot, keep_zoom)
        verdict = None if isinstance(plot, str) else plot.verdict
        self.outcome.setText(_in_words(verdict) if verdict else "")
        if isinstance(self.view, Recovered) and self._made and self._made.recovery and not isinstance(plot, str):
            self.outcome.setText(html.escape(self._made.recovery.finding))
        self.outcome.setVisible(bool(self.outcome.text()))


def _in_words(verdict: Verdict) -> str:
    word, colour = _OUTCOMES[verdict.passed]
    return f'<b style="color: {colour}">{word}</b> {html.escape(verdict.reason)}'

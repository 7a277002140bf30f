"""The plots of the selected bead, and moving through its transitions."""

from typing import Any

import numpy as np
from qtpy.QtWidgets import QStackedWidget, QWidget

from ..report import plots
from ..results.tables import BeadView
from .form import button, choice, column, row
from .jobs import Runner
from .plot_panel import PlotPanel
from .trace_plot import TracePlot
from .workspace import Workspace

TRACE, DRIFT = "Trace and states", "Drift"
# The entries of the list: what makes each, and its place among the plots made.
_PLOTS: dict[str, tuple[plots.Maker, int]] = {
    "Positions": (plots.scatter, 0),
    "Dwell survival": (plots.model_checks, 4),
    "Likelihood surface": (plots.surface, 0),
    "Check: radial distribution": (plots.model_checks, 0),
    "Check: autocorrelation": (plots.model_checks, 1),
    "Check: mean step": (plots.model_checks, 2),
    "Check: step width": (plots.model_checks, 3),
    "Change-point curve": (plots.change_curve, 0),
    "Threshold method": (plots.earlier_methods, 0),
    "Standard HMM": (plots.earlier_methods, 1),
    "Doubled time step": (plots.earlier_methods, 2),
}


class BeadPlots(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self.runner = workspace, Runner(self)
        self.view: BeadView | None = None
        self._made: dict[plots.Maker, list[plots.Plot]] = {}
        self.which = choice(TRACE, DRIFT, *_PLOTS)
        self.which.setMaxVisibleItems(20)
        self.trace, self.panel, self._pages = TracePlot(workspace.viewer), PlotPanel(workspace.viewer), QStackedWidget()
        self.trace.setToolTip("Click to go there, drag to exclude a span, scroll to zoom.")
        self._pages.addWidget(self.trace)
        self._pages.addWidget(self.panel)
        self._pages.setMinimumHeight(190)
        self.previous = button("< transition", lambda: self.jump(-1), "Go to the previous transition (key: comma).")
        self.next = button("transition >", lambda: self.jump(1), "Go to the next transition (key: full stop).")
        header = row(self.which, self.previous, self.next)
        header.layout().setStretch(0, 2)
        column(self, header, (self._pages, 1)).layout().setContentsMargins(0, 0, 0, 0)
        self.which.currentIndexChanged.connect(self._show_chosen)
        self.trace.time_picked.connect(workspace.go_to)
        workspace.selection_changed.connect(self.show_selected)
        workspace.time_changed.connect(self.trace.set_time)

    def show_selected(self) -> None:
        workspace, before = self._workspace, self.view
        analysis = workspace.analysis
        known = analysis is not None and workspace.selected in analysis.beads.bead.tolist()
        self.view, self._made = analysis.bead(workspace.selected) if known else None, {}  # type: ignore[union-attr,arg-type]
        self.trace.show_bead(
            self.view,
            keep_zoom=bool(
                before and self.view and np.array_equal(before.times_s[0, [0, -1]], self.view.times_s[0, [0, -1]])
            ),
        )
        for name, direction in ((",", -1), (".", 1)):
            workspace.viewer.bind_key(
                name, lambda _, view=self.view, direction=direction: _jump(workspace, view, direction), overwrite=True
            )
        self._show_chosen()

    def jump(self, direction: int) -> None:
        _jump(self._workspace, self.view, direction)

    def _show_chosen(self, *_: Any) -> None:
        name, view, analysis = self.which.currentText(), self.view, self._workspace.analysis
        self._pages.setCurrentIndex(int(name != TRACE))
        self.runner.cancel()
        if name == TRACE:
            return
        if view is None or analysis is None:
            return self.panel.show_plot("No bead is selected.")
        if name == DRIFT:
            return self.panel.show_plot(plots.drift(analysis.drift, view)[0])
        maker, index = _PLOTS[name]

        def show(made: list[plots.Plot]) -> None:
            self._made[maker] = made
            needs = "a two-state looping bead" if maker is plots.surface else "a fitted bead that loops"
            self.panel.show_plot(made[index] if index < len(made) else f"This plot needs {needs}.")

        if maker in self._made:
            return show(self._made[maker])
        self.panel.show_plot("Working...")
        self.runner.start(lambda _: maker(view), show)


def _jump(workspace: Workspace, view: BeadView | None, direction: int) -> None:
    if view is None or view.fit is None or workspace.overlay is None:
        return
    times_s = view.times_s[0, 1:][np.diff(view.fit.states[0]) != 0]
    ahead = times_s[direction * (times_s - workspace.overlay.now.time_s) > 1e-4]
    if len(ahead):
        workspace.go_to(ahead[0 if direction > 0 else -1])

"""The plots of the selected bead and of all, and moving through its transitions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtWidgets import QDoubleSpinBox, QPlainTextEdit, QStackedWidget, QWidget

from ...analysis import Analysis
from ...arrays import Array
from ...errors import DhmmError
from ...report import field_plots, plots
from ...report.trace import WINDOW_S, Windowed
from ...tables.result import BeadView
from ...traces.trace import FOUND_BY_THE_FIT
from ..viewer.edits import Span
from ..viewer.workspace import Workspace
from ..widgets.form import button, choice, column, row
from ..widgets.jobs import Runner
from ..widgets.plot_panel import PlotPanel
from ..widgets.trace_plot import TracePlot
from .summary import pooled_details

TRACE, DRIFT, POOLED = "Trace and states", "Drift", "All: pooled numbers"
_FIELD_PLOTS: dict[str, field_plots.FieldMaker] = {
    "All: states in time": field_plots.states,
    "All: RMS, axis ratio": field_plots.screening,
    f"All: {plots.TAU_LB}": field_plots.looped_lifetimes,
    f"All: {plots.TAU_LF}": field_plots.unlooped_lifetimes,
    "All: dwells": field_plots.dwell_histograms,
}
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
        self._drawn: Analysis | None = None
        self._made: dict[plots.Maker, list[plots.Plot]] = {}
        self.which = choice(TRACE, POOLED, *_FIELD_PLOTS, DRIFT, *_PLOTS)
        self.which.setMaxVisibleItems(20)
        self.trace, self.panel, self._pages = TracePlot(workspace.viewer), PlotPanel(workspace.viewer), QStackedWidget()
        self.trace.setToolTip(
            "Click to go there, drag to pan, scroll to zoom.\n"
            "Shift-drag leaves out a span; Shift-click on it puts it back.\n"
            "Shift-click on 'off anchor', 'sway', 'disturbed' or 'step' counts all such time of this bead."
        )
        self.window_s = QDoubleSpinBox(minimum=0.1, maximum=600, value=WINDOW_S, decimals=1, suffix=" s")
        self.window_s.setToolTip("The window of the RMS. It changes only the plot, never the fit.")
        self.window_s.valueChanged.connect(self.trace.set_window)
        self.numbers = QPlainTextEdit(readOnly=True)
        for page in (self.trace, self.panel, self.numbers):
            self._pages.addWidget(page)
        self._pages.setMinimumHeight(165)
        self.previous = button("< jump", lambda: self.jump(-1), "Go to the previous transition (key: comma).")
        self.next = button("jump >", lambda: self.jump(1), "Go to the next transition (key: full stop).")
        header = row(self.which, self.window_s, self.previous, self.next)
        header.layout().setStretch(0, 3)
        column(self, header, (self._pages, 1)).layout().setContentsMargins(0, 0, 0, 0)
        self.which.currentIndexChanged.connect(self._show_chosen)
        self.trace.time_picked.connect(workspace.go_to)
        workspace.selection_changed.connect(self.show_selected)
        workspace.time_changed.connect(self.trace.set_time)
        workspace.time_changed.connect(self.panel.set_time)
        self.panel.time_picked.connect(workspace.go_to)
        self.panel.bead_picked.connect(workspace.select)
        workspace.recording_changed.connect(self._forget)
        workspace.review.changed.connect(self._show_edited_spans)
        self.trace.box.span_dragged.connect(self._leave_out)
        self.trace.box.time_shift_clicked.connect(self._put_back)

    def _forget(self) -> None:
        self.view = None

    def _own_spans(self) -> list[Span]:
        spans = self._workspace.review.history.now.exclude_span
        return [span for span in spans if self.view and span[0] == str(self.view.bead)]

    def _show_edited_spans(self) -> None:
        self.trace.show_edited_spans([span[1:] for span in self._own_spans()])

    def _leave_out(self, start_s: float, end_s: float) -> None:
        review, (start_s, end_s) = self._workspace.review, (round(start_s, 2), round(end_s, 2))
        if self.view is not None and end_s > start_s:
            review.edit(review.history.now.with_span((str(self.view.bead), start_s, end_s)))

    def _put_back(self, time_s: float) -> None:
        review = self._workspace.review
        if spans := [span for span in self._own_spans() if span[1] <= time_s <= span[2]]:
            review.edit(review.history.now.without_span(spans[-1]))
        elif self.view is not None and self.view.flag_at(time_s) in FOUND_BY_THE_FIT.values():
            review.edit(review.history.now.keeping_states(str(self.view.bead)))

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
            edited=[span[1:] for span in self._own_spans()],
        )
        for name, direction in ((",", -1), (".", 1)):
            workspace.viewer.bind_key(
                name, lambda _, view=self.view, direction=direction: _jump(workspace, view, direction), overwrite=True
            )
        # A plot of all beads keeps its zoom while only the selection changes.
        if self.which.currentText() not in _FIELD_PLOTS or analysis is not self._drawn:
            self._show_chosen()

    def in_view(self) -> tuple[Array, Array]:
        """The ranges of x and y."""
        page = self._pages.currentWidget()
        if page is self.numbers or self.view is None or (page is self.panel and isinstance(self.panel.shown, str)):
            raise DhmmError("There is no plot in view. Choose one in the list first.")
        return page.in_view()

    def plot_of(self) -> Callable[[Analysis], plots.Plot | str]:
        """Makes the chosen plot of the selected bead from any result, or says why there is none."""
        name, bead, window_s = self.which.currentText(), self._workspace.selected, self.window_s.value()
        return lambda analysis: _plot(name, analysis, analysis.bead(bead), window_s, {})  # type: ignore[arg-type]

    def jump(self, direction: int) -> None:
        _jump(self._workspace, self.view, direction)

    def _show_chosen(self, *_: Any) -> None:
        name, view, analysis = self.which.currentText(), self.view, self._workspace.analysis
        self._pages.setCurrentWidget({TRACE: self.trace, POOLED: self.numbers}.get(name, self.panel))
        self._drawn = analysis
        self.window_s.setEnabled(name == TRACE)
        self.runner.cancel()
        if name == TRACE:
            return
        if name == POOLED:
            return self.numbers.setPlainText("\n".join(pooled_details(analysis)) or "Fewer than two beads are pooled.")
        if view is None or analysis is None:
            return self.panel.show_plot("No bead is selected.")
        made = self._made
        if name not in _PLOTS or _PLOTS[name][0] in made:
            return self.panel.show_plot(_plot(name, analysis, view, WINDOW_S, made))
        self.panel.show_plot("Working...")
        self.runner.start(lambda _: _plot(name, analysis, view, WINDOW_S, made), self.panel.show_plot)


def _plot(
    name: str, analysis: Analysis, view: BeadView, window_s: float, made: dict[plots.Maker, list[plots.Plot]]
) -> plots.Plot | str:
    """``made`` keeps the plots that take a while, since one maker makes several."""
    if name == TRACE:
        return Windowed.of(view, window_s).plot(window_s)
    if name == DRIFT:
        return plots.drift(analysis.drift, view)[0]
    if name in _FIELD_PLOTS:
        return next(iter(_FIELD_PLOTS[name](analysis)), "There is nothing to draw for these beads.")
    maker, index = _PLOTS[name]
    if maker not in made:
        made[maker] = maker(view)
    needs = (
        "a looping bead with two states of one lifetime each" if maker is plots.surface else "a fitted bead that loops"
    )
    return made[maker][index] if index < len(made[maker]) else f"This plot needs {needs}."


def _jump(workspace: Workspace, view: BeadView | None, direction: int) -> None:
    if view is None or view.fit is None or workspace.overlay is None:
        return
    times_s = view.times_s[0, 1:][np.diff(view.fit.states[0]) != 0]
    ahead = times_s[direction * (times_s - workspace.overlay.now.time_s) > 1e-4]
    if len(ahead):
        workspace.go_to(ahead[0 if direction > 0 else -1])

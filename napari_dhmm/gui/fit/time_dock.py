"""The dock along the bottom: the plots in time, on one axis that is tied to the slider."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QDoubleSpinBox, QSizePolicy, QWidget

from ...analysis import Analysis
from ...errors import DhmmError
from ...pipeline.edits import Span
from ...report.plots import Plot
from ...report.trace import ROOM_FOR_A_CONTROL, WINDOW_S, Windowed
from ...tables.result import BeadView
from ...traces.trace import FOUND_BY_THE_FIT
from ..viewer.workspace import Workspace
from ..widgets.docks import go_to_the_bottom
from ..widgets.form import button, column, row
from ..widgets.plot_panel import TimePanel
from ..widgets.trace_plot import TracePlot
from .periods import Periods
from .views import IN_TIME, Made

TRACE, _LEAST_TRACE_PX = "Trace", 142  # With its key, that leaves 120 for the trace itself.
_VIEWS = {view.name: view for view in IN_TIME}


class TimeDock(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._workspace = workspace = Workspace.of(napari_viewer)
        self.view: BeadView | None = None
        self._made: Made | None = None
        self._extent_s: tuple[float, float] | None = None
        self._has_periods: bool | None = None  # None until a recording's first result is shown.
        self.trace, self.periods = TracePlot(workspace.viewer), Periods(self, workspace)
        self.trace.setToolTip(
            "Click to go there, drag to pan, scroll to zoom.\n"
            "Shift-drag leaves out a span; Shift-click on it puts it back.\n"
            "Shift-click on 'off anchor', 'sway', 'disturbed' or 'step' counts all such time of this bead."
        )
        self.panels = {name: TimePanel(workspace.viewer, view.caption) for name, view in _VIEWS.items()}
        self._rows: dict[str, Any] = {TRACE: self.trace, **self.panels}
        self.ticks = {name: QCheckBox(name, checked=name == TRACE) for name in self._rows}
        self.window_s = QDoubleSpinBox(minimum=0.1, maximum=600, value=WINDOW_S, decimals=1, suffix=" s")
        self.window_s.setToolTip("The window of the RMS. It changes only the plot, never the fit.")
        self.previous = button("< jump", partial(jump, workspace, -1), "Go to the previous transition (key: comma).")
        self.next = button("jump >", partial(jump, workspace, 1), "Go to the next transition (key: full stop).")
        self.anchors, self.trails, self.canvas = QCheckBox("Anchors"), QCheckBox("Trails"), QCheckBox("Canvas")
        self.canvas.setToolTip("There is no movie. Show napari's canvas and layers all the same.")
        self._lay_out()
        self._connect()
        self._show_result()
        self._show_selected()
        go_to_the_bottom(self, "Time")

    def _lay_out(self) -> None:
        on_the_right = self.periods.take_over, self.anchors, self.trails, self.canvas, self.window_s
        header = row(*self.ticks.values(), *on_the_right, self.previous, self.next)
        for at in range(header.layout().count()):
            header.layout().setStretch(at, 0)
        header.layout().insertStretch(len(self.ticks), 1)
        self.periods.show()
        column(self, header, self.periods.strip, *self._rows.values()).layout().setSpacing(0)
        for plot in self._rows.values():
            plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.trace.setMinimumHeight(_LEAST_TRACE_PX)

    def _connect(self) -> None:
        workspace, trace = self._workspace, self.trace
        for plot in (self.periods.strip, *self._rows.values()):
            plot.box.sigXRangeChanged.connect(self._share_range)
        for name, plot in self._rows.items():
            plot.time_picked.connect(workspace.go_to)
            self.periods.mark_on(plot.box)
            self.ticks[name].toggled.connect(self._show_rows)
        self.panels["All beads"].bead_picked.connect(workspace.select)
        trace.box.drags[Qt.KeyboardModifier.ShiftModifier] = trace.box.span_dragged
        trace.box.span_dragged.connect(self._leave_out)
        trace.box.time_shift_clicked.connect(self._put_back)
        self.window_s.valueChanged.connect(trace.set_window)
        self.anchors.toggled.connect(lambda on: workspace.set_view(show_anchors=on))
        self.trails.toggled.connect(lambda on: workspace.set_view(show_trails=on))
        self.canvas.toggled.connect(workspace.room.want_canvas)
        workspace.room.changed.connect(self._show_canvas_options)
        workspace.recording_changed.connect(self._forget)
        workspace.analysis_changed.connect(self._show_result)
        workspace.selection_changed.connect(self._show_selected)
        workspace.time_changed.connect(self._set_time)
        workspace.review.changed.connect(self._show_edited_spans)
        for key, direction in ((",", -1), (".", 1)):
            workspace.viewer.bind_key(key, lambda _, to=direction: jump(workspace, to), overwrite=True)
        self._show_canvas_options()

    def _show_canvas_options(self) -> None:
        room = self._workspace.room
        self.canvas.setVisible(room.without_movie)
        for tick in (self.anchors, self.trails):
            tick.setVisible(not room.canvas_is_hidden)

    def _share_range(self, source: Any, range_s: tuple[float, float]) -> None:
        for plot in (self.periods.strip, *self._rows.values()):
            if not np.allclose(plot.box.viewRange()[0], range_s, rtol=0, atol=1e-6):
                plot.box.setXRange(*range_s, padding=0)

    def _set_time(self, time_s: float) -> None:
        for plot in self._rows.values():
            plot.set_time(time_s)
        low_s, high_s = self.trace.box.viewRange()[0]
        if self._extent_s and self._extent_s[0] <= time_s <= self._extent_s[1] and not low_s <= time_s <= high_s:
            self.trace.box.setXRange(time_s - (high_s - low_s) / 2, time_s + (high_s - low_s) / 2, padding=0)

    def _forget(self) -> None:
        self._extent_s = self._has_periods = None

    def _show_result(self) -> None:
        analysis = self._workspace.analysis
        self._made = Made(analysis) if analysis else None
        if analysis is None:
            return
        first_s, last_s = analysis.tracks.time_s.agg(["min", "max"])
        if len(controls := analysis.control_tracks) and not analysis.settings.protein_added:
            first_s -= min(controls.time_s.max(), ROOM_FOR_A_CONTROL * (last_s - first_s))
        if (extent_s := (first_s, last_s + analysis.run["clock"]["dt_s"])) != self._extent_s:
            self._extent_s = extent_s
            for plot in (self.periods.strip, *self._rows.values()):
                plot.box.setLimits(xMin=extent_s[0], xMax=extent_s[1])
            self.trace.box.setXRange(*extent_s, padding=0)
        self._choose_rows(analysis)

    def _choose_rows(self, analysis: Analysis) -> None:
        """Those that have something to tell: at first, and when periods appear."""
        has_periods, wanted = len(analysis.periods) > 0, {}
        if self._has_periods is None:
            several = analysis.fitted and analysis.dwells.bead.nunique() > 1
            changes = analysis.fitted and bool(analysis.population.query("quantity == 'changes_in_time'").value.any())
            wanted = {
                "All beads": several and self._workspace.room.has_height_to_spare,
                "Time course": has_periods or changes,
            }
        elif has_periods and not self._has_periods:
            wanted = {"Time course": True}
        self._has_periods = has_periods
        for name, shown in wanted.items():
            self.ticks[name].blockSignals(True)  # They are drawn along with the selection, which follows.
            self.ticks[name].setChecked(shown)
            self.ticks[name].blockSignals(False)

    @property
    def _shown(self) -> list[str]:
        return [name for name, tick in self.ticks.items() if tick.isChecked()] or [TRACE]

    def _show_rows(self, *_: Any) -> None:
        shown, bead = self._shown, self._workspace.selected
        for name, plot in self._rows.items():
            plot.setVisible(name in shown)
            plot.show_times(name == shown[-1])
            self.layout().setStretchFactor(plot, (10 if name == TRACE else 6) + 2 * (name == shown[-1]))
        self.trace.setMinimumHeight(_LEAST_TRACE_PX + 20 * (shown[-1] == TRACE))
        for name in self.panels.keys() & shown:
            known = self._made and self.view
            self.panels[name].show_plot(_VIEWS[name].plot(self._made, bead) if known else "")  # type: ignore[arg-type]

    def _show_selected(self) -> None:
        self.view = self._workspace.bead_view
        self.trace.show_bead(self.view, [span[1:] for span in self._own_spans()])
        self._show_rows()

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

    def in_view(self) -> list[tuple[Callable[[Made], Plot | str], Any, Any]]:
        """For each plot: what makes it from any result, and the ranges of x and y that are on the screen."""
        if self.view is None:
            raise DhmmError("There is no trace in view. Select a bead first.")
        bead, window_s, single_points = self.view.bead, self.window_s.value(), self.trace.raw.isVisible()

        def trace(made: Made) -> Plot:
            view = made.analysis.bead(bead)
            return Windowed.of(view, window_s).plot(view, window_s, single_points)

        found: list[tuple[Callable[[Made], Plot | str], Any, Any]] = []
        for name in self._shown:
            if name == TRACE:
                x_range, y_range = np.array(self.trace.box.viewRange())
                found.append((trace, x_range, y_range))
            elif isinstance(self.panels[name].shown, Plot):
                found.append((partial(_VIEWS[name].plot, bead=bead), *self.panels[name].in_view()))
        return found


def jump(workspace: Workspace, direction: int) -> None:
    """To the selected bead's next or previous transition."""
    if (view := workspace.bead_view) is None or view.fit is None or workspace.overlay is None:
        return
    times_s = view.times_s[0, 1:][np.diff(view.fit.states[0]) != 0]
    ahead = times_s[direction * (times_s - workspace.overlay.now.time_s) > 1e-4]
    if len(ahead):
        workspace.go_to(ahead[0 if direction > 0 else -1])

"""Along the bottom during a live run: the selected bead's last minute, and the time course so far."""

from typing import Any

from qtpy.QtWidgets import QWidget

from ...live.session import LiveStatus
from ...report import time_plots
from ..fit.views import IN_TIME
from ..viewer.workspace import Workspace
from ..widgets.docks import go_to_the_bottom
from ..widgets.form import column, row
from ..widgets.plot_panel import TimePanel
from ..widgets.trace_plot import TracePlot


class LivePlots(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        workspace = Workspace.of(napari_viewer)
        self._live, self._drawn = workspace.live, None
        self.trace = TracePlot(workspace.viewer, live=True)
        self.course, self.rates = (
            TimePanel(workspace.viewer, view.caption) for view in IN_TIME if view.name in ("Time course", "Rates")
        )
        self.course.show_times(False)
        column(self, row(self.trace, column(QWidget(), (self.course, 4), (self.rates, 5))))
        self.setMinimumHeight(150)
        for plot in (self.trace, self.course, self.rates):
            plot.time_picked.connect(self._live.go_to)
            workspace.time_changed.connect(plot.set_time)
        self._live.refreshed.connect(self._show)
        go_to_the_bottom(self, "Live plots")

    def _show(self, status: LiveStatus) -> None:
        self.trace.show_bead(view := self._live.recent_trace())
        if view is not None:
            self.trace.box.setXRange(view.times_s[0, 0], view.times_s[0, -1] + 1e-3, padding=0)
        if (tables := status.tables) is not self._drawn:
            self._drawn = tables  # type: ignore[assignment]
            plots = time_plots.course_plots(tables["time_course"], tables["periods"]) if tables else []
            self.course.show_plot(plots[0] if plots else "The time course appears with the first loops.")
            self.rates.show_plot(plots[1] if plots else "")
        for panel in (self.course, self.rates):
            panel.box.setXRange(0, max(status.time_s, 1), padding=0)

"""The user's changes to the periods, each of which is one edit."""

from dataclasses import replace
from itertools import count

from qtpy.QtCore import QObject, Qt
from qtpy.QtWidgets import QInputDialog

from ...pipeline.edits import Edits, Span
from ...report.time_plots import period_spans
from ..viewer.workspace import Workspace
from ..widgets.form import button
from ..widgets.jobs import plain_errors
from ..widgets.time_row import TimeBox
from .period_strip import PeriodStrip

_LATER = Qt.ConnectionType.QueuedConnection  # Not while the plot is still handling the mouse.


class Periods(QObject):
    """A change to periods that the fit has found makes them all the user's own."""

    def __init__(self, owner: QObject, workspace: Workspace) -> None:
        super().__init__(owner)
        self._review, self.strip = workspace.review, PeriodStrip(workspace.viewer)
        tip = "Make the periods that the fit has found your own, so that they stay as they are."
        self.take_over = button("Keep periods", lambda: self._edit(self._shown), tip)
        self.strip.box.period_dragged.connect(self._add, _LATER)
        self.strip.moved.connect(self._move, _LATER)
        self.strip.rename_wanted.connect(self._rename, _LATER)
        self.strip.removal_wanted.connect(self._remove, _LATER)
        workspace.review.changed.connect(self.show)
        workspace.analysis_changed.connect(self.show)
        self.show()

    def mark_on(self, box: TimeBox) -> None:
        box.drags[Qt.KeyboardModifier.ControlModifier] = box.period_dragged
        box.period_dragged.connect(self._add, _LATER)

    def show(self) -> None:
        analysis, own = self._review.analysis, self._review.history.now.period
        found = [] if own or not analysis or analysis.settings.period else period_spans(analysis.periods)
        self.strip.show_periods(own or [(name, float(start), float(end)) for name, start, end in found], bool(found))
        self.take_over.setVisible(bool(found))

    @property
    def _shown(self) -> Edits:
        return replace(self._review.history.now, period=tuple(self.strip.periods))

    def _edit(self, edits: Edits) -> None:
        if edits != self._review.history.now:
            plain_errors(lambda: self._review.edit(edits))()
        self.show()

    def _within_the_recording(self, name: str, start_s: float, end_s: float) -> Span | None:
        first_s, last_s = self.strip.box.state["limits"]["xLimits"]
        start_s, end_s = round(max(start_s, first_s or 0, 0), 2), round(min(end_s, last_s or end_s), 2)
        return (name, float(start_s), float(end_s)) if end_s > start_s else None

    def _ask_name(self, name: str) -> str:
        typed, accepted = QInputDialog.getText(self.strip, "Period", "Its name, such as 'buffer' or '1 nM':", text=name)
        return typed.strip() if accepted else ""

    def _add(self, start_s: float, end_s: float) -> None:
        if self._review.analysis is None:
            return
        taken = {period[0] for period in self.strip.periods}
        name = self._ask_name(next(name for at in count(1) if (name := f"period {at}") not in taken))
        if name and (period := self._within_the_recording(name, start_s, end_s)):
            self._edit(self._shown.with_period(period))

    def _move(self, at: int, start_s: float, end_s: float) -> None:
        old = self.strip.periods[at]
        new = self._within_the_recording(old[0], start_s, end_s)
        self._edit(self._shown.without_period(old).with_period(new)) if new else self.show()

    def _rename(self, at: int) -> None:
        old = self.strip.periods[at]
        if name := self._ask_name(old[0]):
            self._edit(self._shown.without_period(old).with_period((name, *old[1:])))

    def _remove(self, at: int) -> None:
        self._edit(self._shown.without_period(self.strip.periods[at]))

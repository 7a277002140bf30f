"""What was found, and what to doubt."""

import html
from typing import Any

import numpy as np
from qtpy.QtWidgets import QWidget

from ...messages.names import counted
from ...report.plots import ALERT
from ...report.trace import left_out_spans
from ...tables import notes
from ...tables.answer import Answer
from ...traces.trace import Flag
from ..viewer.layers import is_time_series
from ..viewer.workspace import Workspace
from ..widgets.answer_view import WarningList, link, numbers_text, rich_label
from ..widgets.form import column, of_fixed_lines, scrolling
from ..widgets.words import in_dock_words

_NOTHING_YET = "Track a movie in the Track dock, or choose a table above."
_FLAGS = {flag.name.lower(): flag for flag in Flag}  # An artefact's diagnostic has the name of its flag.


class AnswerPane(QWidget):
    """The dock places ``verdict`` above all else."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self._answer = workspace, Answer(_NOTHING_YET)
        self.notices: list[notes.Notice] = []
        self.verdict, self.numbers, self.warnings = of_fixed_lines(rich_label(), 2), rich_label(), WarningList()
        content = column(QWidget(), self.numbers, (self.warnings, 1))
        content.layout().setContentsMargins(0, 0, 0, 0)
        column(self, scrolling(content)).layout().setContentsMargins(3, 0, 3, 0)  # Only a very small dock scrolls.
        self.warnings.picked.connect(self._go_to)
        workspace.analysis_changed.connect(self._show_result)
        for signal in (workspace.review.changed, workspace.runner.busy_changed, workspace.layers_changed):
            signal.connect(self._show_verdict)
        self._show_result()

    def wait_for(self, step: str) -> None:
        """While there is no result, what the user is to do next stands in its place."""
        self._answer = Answer(step)
        self._show_verdict()

    def _show_result(self) -> None:
        analysis = self._workspace.analysis
        self._answer = Answer.of(analysis) if analysis else Answer(_NOTHING_YET)
        self.notices = notes.gravest_first(analysis, "dock") if analysis else []
        self.numbers.setText(numbers_text(self._answer, "Details" if self._answer.remarks else ""))
        warnings = [(in_dock_words(notice.text), notice.source.is_grave) for notice in self.notices]
        self.warnings.show_warnings(warnings)
        self._show_verdict()

    def _show_verdict(self, *_: Any) -> None:
        verdict = html.escape(self._answer.verdict)
        if caveat := self._caveat():
            verdict = f'<b style="color: {ALERT}">{html.escape(caveat)}</b>'
        elif self._workspace.analysis is not None:
            verdict = f"<b>{verdict}</b>"
        self.verdict.setToolTip(f"<p>{html.escape(self._answer.verdict)}</p>")
        self.verdict.setText(f"{verdict} {link(counted(len(self.notices), 'warning'), ALERT) * bool(self.notices)}")

    def _caveat(self) -> str:
        """Why the numbers are not those of what is on the screen. It takes the verdict's line, so nothing moves."""
        workspace, analysis = self._workspace, self._workspace.analysis
        if analysis is None:
            return ""
        if workspace.review.stale:
            return "Refitting with your changes." if workspace.runner.busy else "Out of date: press Fit."
        if workspace.save_in_study and not analysis.run.get("group"):
            return "Of this recording alone: save, to refit its condition."
        movies = [layer for layer in workspace.viewer.layers if is_time_series(layer)]
        if movies and movies[-1].visible and workspace.overlay and movies[-1] is not workspace.overlay.image:
            return f"Of {analysis.run['input']['name']}, not of the movie in view."
        return ""

    def _go_to(self, at: int) -> None:
        workspace, notice = self._workspace, self.notices[at]
        if notice.bead is not None:
            workspace.select(notice.bead)
        time_s, view = notice.source.time_s, workspace.bead_view
        if time_s is None and notice.bead is not None and view is not None:
            kinds = (
                [Flag.STUCK, Flag.LOST] if notice.source.code == "much_left_out" else [_FLAGS.get(notice.source.code)]
            )
            if found := [spans for flag, spans in left_out_spans(view).items() if flag in kinds]:
                spans_s = np.vstack(found)
                time_s = spans_s[np.argmax(np.diff(spans_s))].mean()  # The middle of the longest.
        if time_s is not None:
            workspace.go_to(time_s)

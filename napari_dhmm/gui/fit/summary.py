"""A result in the DHMM dock's words: the pooled answer, and a row for each bead."""

import html
from dataclasses import replace

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from ...analysis import Analysis
from ...report.plots import ALERT, TAU_LB, TAU_LF
from ...tables import notes, wording
from ..viewer.edits import Edits
from ..widgets.bead_table import BeadRow
from ..widgets.jobs import in_dock_words

HEADINGS = ("Bead", "Status", "RMS", "Verdict", f"{TAU_LF} (s)", f"{TAU_LB} (s)")
_MOST_ROWS = 2000


class Headline(QLabel):
    """It grows only for what changes the meaning of its numbers, so that the table under it seldom moves."""

    def __init__(self) -> None:
        super().__init__(wordWrap=True, alignment=Qt.AlignmentFlag.AlignTop, textFormat=Qt.TextFormat.RichText)
        self.setStyleSheet("padding: 0px;")
        self._doubts = ""
        self._fit_height()

    def _fit_height(self) -> None:
        usual = 3 * self.fontMetrics().lineSpacing() + 6
        self.setMinimumHeight(usual)  # Or the height asked for below could never shrink.
        self.setFixedHeight(max(self.heightForWidth(self.width()), usual) if self._doubts else usual)

    def resizeEvent(self, event: object) -> None:
        super().resizeEvent(event)
        self._fit_height()

    def show_result(self, analysis: Analysis | None, caveat: str) -> None:
        answer = self._doubts = ""
        if analysis is not None and analysis.fitted:
            answer = wording.pooled_sentence(analysis.population, analysis.shared_states)
            self._doubts = in_dock_words(" ".join(notes.headline(analysis, "dock")))
            answer = answer if answer or self._doubts else "No bead could be fitted. The table says why."
        warning = f'<b style="color: {ALERT}">{html.escape(caveat)}</b> ' if caveat else ""
        doubts = f' <span style="color: {ALERT}">{html.escape(self._doubts)}</span>' if self._doubts else ""
        self.setText(warning + html.escape(answer) + doubts)
        self._fit_height()
        self.setToolTip("<br>".join(f"<nobr>{html.escape(line)}</nobr>" for line in pooled_details(analysis)))


def pooled_details(analysis: Analysis | None) -> list[str]:
    if analysis is None or not (lines := wording.pooled_lines(analysis.population, analysis.shared_states)):
        return []
    moves = analysis.shared_rates.to_dict("records")
    lines += [f"rate from state {own['from_state']} to {own['to_state']} (1/s): {wording.rate(own)}" for own in moves]
    for own in analysis.shared_components.to_dict("records"):
        lines.append("dwells in state {}: {} s, with weight {}".format(*wording.component_cells(own)))
    lines += filter(None, [wording.fields_sentence(analysis.kinetics)])
    return [in_dock_words(line) for line in lines]


def bead_rows(analysis: Analysis) -> list[BeadRow]:
    """A warning that many beads share marks none of them."""
    rows, all_notes = [], notes.by_bead(analysis)
    own_notes = notes.shared_and_own(all_notes, len(analysis.beads))[1]
    for bead in analysis.summary.head(_MOST_ROWS).to_dict("records"):
        name, status, rms, verdict, _, tau_lf, tau_lb, *_ = wording.summary_cells(bead)
        verdict += " (!)" * bool(own_notes.get(bead["bead"]) and verdict == "looping")
        keys = (bead["bead"], status, bead["rms_nm"], verdict, bead.get("tau_lf_s", 0), bead.get("tau_lb_s", 0))
        tip = " ".join([bead["reason"], *(found.sentence("dock") for found in all_notes.get(bead["bead"], []))]).strip()
        rows.append(BeadRow(bead["bead"], (name, status, rms, verdict, tau_lf, tau_lb), keys, tip, status == "ok"))
    return rows


def as_edited(rows: list[BeadRow], fitted: Edits, now: Edits) -> list[BeadRow]:
    """With the ticks that have changed since the fit."""
    included = (set(now.include) - set(fitted.include)) | (set(fitted.exclude) - set(now.exclude))
    excluded = (set(now.exclude) - set(fitted.exclude)) | (set(fitted.include) - set(now.include))
    shown = []
    for row in rows:
        if (name := str(row.bead)) in included | excluded:
            status = "included" if name in included else "excluded"
            row = replace(row, cells=(name, status, row.cells[2], "...", "", ""), included=name in included)
        shown.append(row)
    return shown

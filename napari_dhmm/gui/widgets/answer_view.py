"""The numbers of an answer, and its warnings as separate items."""

import html
import re
from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import QSize, Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QLabel, QListWidget, QSizePolicy, QWidget

from ...messages.names import state_name
from ...report.plots import ALERT, GREY, STATE_COLOURS
from ...tables.answer import Answer, Table

_MOST_ITEMS, _MOST_PERIODS, _GAP_PX, _GRAVE_PX = 15, 4, 2, 42
_COLOUR_OF_A_STATE = {
    state_name(state, n): colour for state, colour in enumerate(STATE_COLOURS) for n in (4, max(state + 1, 2))
}
_FILLS = {True: (213, 94, 0, 50), False: (128, 128, 128, 35)}  # By whether a warning is grave.


def rich_label() -> QLabel:
    """For markup of our own. What users wrote must be escaped before it goes in."""
    label = QLabel(wordWrap=True, alignment=Qt.AlignmentFlag.AlignTop, textFormat=Qt.TextFormat.RichText)
    label.setStyleSheet("padding: 0px;")
    label.setMinimumWidth(1)
    return label


def link(text: str, colour: str = "#3b8fd6") -> str:
    return f'<a href="#" style="color: {colour}">{text.replace(" ", "&nbsp;")}</a>'


def html_table(table: Table, bold: bool = False, marked: bool = False) -> str:
    """In one that is ``marked``, each state's name gets a square in its colour."""
    if not table:
        return ""
    headings, *rows = [[html.escape(cell) for cell in row] for row in table]
    for row in rows if marked else ():
        name = row[column := headings.index("State")]
        row[column] = f'<span style="color: {_COLOUR_OF_A_STATE[name]}">\N{BLACK SQUARE}</span>&nbsp;{name}'
    if bold:  # The numbers, but not their intervals.
        rows = [[re.sub(r"^([\d.]+)( \(.*\))?$", r"<b>\1</b>\2", cell) for cell in row] for row in rows]
    lines = ["".join(f'<td style="padding-right: 12px">{cell}</td>' for cell in headings)]
    lines += ["".join(f'<td style="padding-right: 12px">{cell}</td>' for cell in row) for row in rows]
    return f'<table cellspacing="0" style="margin-bottom: 5px"><tr>{"</tr><tr>".join(lines)}</tr></table>'


def numbers_text(answer: Answer, more: str = "") -> str:
    """``more`` is the text of a link. Many periods would leave the warnings no room."""
    remarks, n_unlisted = answer.remarks, len(answer.lifetimes) - 1 - _MOST_PERIODS
    if n_unlisted > 0:
        remarks = [f"{n_unlisted} more period(s) are not listed here.", *remarks]
    tables = html_table(answer.lifetimes[: 1 + _MOST_PERIODS], bold=True)
    return f"{tables}{html_table(answer.states, marked=True)}{html.escape(' '.join(remarks))} {more and link(more)}"


class _Item(QLabel):
    clicked = Signal()

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent, textFormat=Qt.TextFormat.PlainText)
        self.setCursor(Qt.CursorShape.PointingHandCursor)

    def mouseReleaseEvent(self, event: Any) -> None:
        self.clicked.emit()


class WarningList(QWidget):
    """It never scrolls. Where room is short, the slighter warnings shrink to a line, and then go behind a link.

    ``in_full`` lists them all, for a page of its own.
    """

    picked = Signal(int)
    more_wanted = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._warnings: Sequence[tuple[str, bool]] = ()
        self.items = [_Item(self) for _ in range(_MOST_ITEMS)]
        for at, item in enumerate(self.items):
            item.clicked.connect(lambda at=at: self.picked.emit(at))
        self.more = rich_label()
        self.more.setParent(self)
        self.more.linkActivated.connect(self.more_wanted)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.MinimumExpanding)
        self.in_full = QListWidget(wordWrap=True, spacing=2, textElideMode=Qt.TextElideMode.ElideNone)
        self.in_full.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.in_full.clicked.connect(lambda index: self.picked.emit(index.row()))
        self._arrange()

    def show_warnings(self, warnings: Sequence[tuple[str, bool]]) -> None:
        """Each with whether it is grave, the gravest first."""
        if warnings == self._warnings:
            return
        self._warnings = warnings
        self.updateGeometry()
        self.in_full.clear()
        for at, (text, grave) in enumerate(warnings):
            self.in_full.addItem(text)
            self.in_full.item(at).setBackground(QColor(*_FILLS[grave]))
        for item, (text, grave) in zip(self.items, warnings, strict=False):
            edge, fill = ALERT if grave else GREY, _FILLS[grave]
            item.setStyleSheet(f"QLabel {{ border-left: 4px solid {edge}; background: rgba{fill}; padding: 0px; }}")
            item.setToolTip(f"<p>{html.escape(text)}</p>")
        self._arrange()

    def sizeHint(self) -> QSize:
        """Only a grave warning claims room beside the numbers."""
        return QSize(0, _GRAVE_PX * any(grave for _, grave in self._warnings))

    def resizeEvent(self, event: Any) -> None:
        self._arrange()

    def _arrange(self) -> None:
        self.more.ensurePolished()
        width, line, top, n_shown = self.width(), self.more.fontMetrics().lineSpacing() + 2 + _GAP_PX, 0, 0
        for item, (text, grave) in zip(self.items, self._warnings, strict=False):
            n_after, room = len(self._warnings) - n_shown - 1, self.height() - top + _GAP_PX
            item.ensurePolished()
            item.setWordWrap(True)
            item.setText(text)
            height = item.heightForWidth(width) + _GAP_PX
            if height + line * (min(n_after, 1) if grave else min(n_after, 3)) > room:
                if (n_shown or not grave) and line * (1 + min(n_after, 1)) > room:
                    break
                item.setWordWrap(False)
                item.setText(item.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, width - 16))
                height = line
            item.setGeometry(0, top, width, height - _GAP_PX)
            top, n_shown = top + height, n_shown + 1
        for at, item in enumerate(self.items):
            item.setVisible(at < n_shown)
        self.more.setText(link(f"{len(self._warnings) - n_shown} more"))
        self.more.setGeometry(0, top, width, line - _GAP_PX)
        self.more.setVisible(n_shown < len(self._warnings) and top + line - _GAP_PX <= self.height())

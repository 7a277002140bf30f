"""The time and the key to the marks. They stand under the canvas, so they cover nothing and keep their size."""

from typing import Any

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QLabel

from ...report.marks import COLOURS, SYMBOLS
from ..widgets.napari_internals import canvas_widget

_GLYPHS = {
    "disc": "\N{LARGE CIRCLE}",
    "square": "\N{WHITE SQUARE}",
    "x": "\N{MULTIPLICATION X}",
    "diamond": "\N{WHITE DIAMOND}",
    "cross": "\N{OPEN CENTRE CROSS}",
    "triangle_up": "\N{WHITE UP-POINTING TRIANGLE}",
    "triangle_down": "\N{WHITE DOWN-POINTING TRIANGLE}",
    "hbar": "\N{WHITE RECTANGLE}",
    "vbar": "\N{WHITE VERTICAL RECTANGLE}",
    "star": "\N{WHITE STAR}",
    "arrow": "\N{BLACK RIGHTWARDS ARROWHEAD}",
}
_COLOURS = "background: #202020; color: #e0e0e0;"  # Pale marks need them in any theme.


class Legend(QLabel):
    def __init__(self, viewer: Any) -> None:
        super().__init__(wordWrap=True, alignment=Qt.AlignmentFlag.AlignCenter, textFormat=Qt.TextFormat.RichText)
        # As napari's text overlay, each new time would have the canvas drawn twice.
        self.clock = QLabel(self, alignment=Qt.AlignmentFlag.AlignRight)
        self.clock.setFixedWidth(self.fontMetrics().horizontalAdvance("000000.00 s"))
        self.setStyleSheet(f"Legend {{ padding-left: {self.clock.width()}px; }} * {{ {_COLOURS} }}")
        canvas = canvas_widget(viewer)
        layout = canvas.parentWidget().layout()
        layout.insertWidget(layout.indexOf(canvas) + 1, self)
        self.hide()
        self._wanted, self._timer = False, QTimer(self, singleShot=True)
        self._timer.timeout.connect(lambda: self.setVisible(self._wanted))

    def show_soon(self, visible: bool) -> None:
        """Not at once: that resizes and draws the canvas amid a change of layers, which can crash Mesa's OpenGL."""
        self._wanted = visible
        self._timer.start(0)

    def show_kinds(self, names: dict[int, str]) -> None:
        entries = (
            f'<b style="color: {COLOURS[kind]}">{_GLYPHS[SYMBOLS[kind]]}</b>&nbsp;{name.replace(" ", "&nbsp;")}'
            for kind, name in names.items()
        )
        self.setText("&nbsp;&nbsp; ".join(entries))

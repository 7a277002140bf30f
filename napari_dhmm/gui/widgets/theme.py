"""pyqtgraph in napari's colours."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtWidgets import QGraphicsTextItem

STROKE, HATCH = "\N{BLACK RECTANGLE}", "\N{SQUARE WITH UPPER RIGHT TO LOWER LEFT FILL}"


def colours(viewer: Any) -> tuple[str, str]:
    """Background and ink."""
    theme = get_theme(viewer.theme)
    return theme.background.as_hex(), theme.text.as_hex()


def dress(plot: Any, ink: str, x_label: str | None, y_label: str | None) -> None:
    plot.setMenuEnabled(False)
    for side, label in (("bottom", x_label), ("left", y_label)):
        axis = plot.getAxis(side)
        axis.setPen(ink)
        axis.setTextPen(ink)
        if label:
            axis.setLabel(label, color=ink)
        # enableAutoSIPrefix(False) would work out a factor for the last plot's range, and keep it.
        axis.autoSIPrefix, axis.autoSIPrefixScale = False, 1.0


class KeyLine(pg.GraphicsWidget):
    """A line above the axes, and so never on the data. Unlike pyqtgraph's label, it does not widen its plot."""

    def __init__(self, indent_px: int) -> None:
        super().__init__()
        self.text = QGraphicsTextItem(self)
        self.text.document().setDocumentMargin(0)
        self.text.setPos(indent_px, 0)
        self.setFixedHeight(17)

    def show_key(self, title: str, entries: Sequence[tuple[str, str, str]], ink: str) -> None:
        """Each entry is a mark, its colour and its name."""
        parts = [
            f'<span style="color: {colour}">{mark}</span>&nbsp;{html.escape(name)}' for mark, colour, name in entries
        ]
        line = "&nbsp;&nbsp;&nbsp;".join(filter(None, [html.escape(title), *parts]))
        self.text.setHtml(f'<span style="color: {ink}; font-size: 9pt">{line}</span>')


def paler(colour: str, background: str, strength: float) -> Any:
    """Opaque, since a translucent line grows stronger where it crosses itself."""
    full, none = (np.array(pg.mkColor(name).getRgb()[:3]) for name in (colour, background))
    return pg.mkColor(*np.rint(none + strength * (full - none)).astype(int).tolist())


def faint(colour: str, alpha: int) -> Any:
    faded = pg.mkColor(colour)
    faded.setAlpha(alpha)
    return faded

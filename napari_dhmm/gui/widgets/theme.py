"""pyqtgraph in napari's colours."""

from typing import Any

import pyqtgraph as pg
from napari.utils.theme import get_theme


def colours(viewer: Any) -> tuple[str, str]:
    """Background and ink."""
    theme = get_theme(viewer.theme)
    return theme.background.as_hex(), theme.text.as_hex()


def dress(plot: Any, ink: str, x_label: str | None, y_label: str) -> None:
    plot.setMenuEnabled(False)
    for side, label in (("bottom", x_label), ("left", y_label)):
        axis = plot.getAxis(side)
        axis.setPen(ink)
        axis.setTextPen(ink)
        if label:
            axis.setLabel(label, color=ink)
        # enableAutoSIPrefix(False) would work out a factor for the last plot's range, and keep it.
        axis.autoSIPrefix, axis.autoSIPrefixScale = False, 1.0


def faint(colour: str, alpha: int) -> Any:
    faded = pg.mkColor(colour)
    faded.setAlpha(alpha)
    return faded

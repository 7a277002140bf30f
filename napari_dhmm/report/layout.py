"""Where the plots of a figure and their ticks go, for the report's page and for files alike. Lengths are in pixels."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .plots import Plot

WIDTH, PIXELS_PER_INCH = 1100, 100
_ROW, _LEFT, _RIGHT, _ABOVE, _BELOW, _BETWEEN = 290, 82, 16, 45, 50, 80
HISTOGRAM_SHARE = 0.09  # Of the width of the plot that it stands beside.


class Box(NamedTuple):
    left: float
    top: float
    width: float
    height: float


def layout(plots: list[Plot]) -> tuple[float, list[Box]]:
    """The figure's height, and the box of each plot's data."""
    room = WIDTH - _LEFT - _RIGHT
    if plots[0].histogram:  # A trace, with a low plot under it.
        width = room / (1 + HISTOGRAM_SHARE)
        return _ROW, [Box(_LEFT, 32, width, 156), Box(_LEFT, 200, width, _ROW - 200 - _BELOW)]
    n_columns = min(len(plots), 3 if len(plots) in (5, 6, 9) else 4)
    row = 110 + min(14 * len(plots[0].raster.beads), 550) if plots[0].raster else _ROW
    for_names = 45 * any(plot.x_ticks and not plot.log_x for plot in plots)
    width, height = (room - _BETWEEN * (n_columns - 1)) / n_columns, row - _ABOVE - _BELOW
    places = (divmod(at, n_columns) for at in range(len(plots)))
    boxes = [
        Box(_LEFT + across * (width + _BETWEEN), _ABOVE + down * (row + for_names), width, height)
        for down, across in places
    ]
    return math.ceil(len(plots) / n_columns) * (row + for_names), boxes


def round_ticks(low: float, high: float, most: int, *, whole: bool = False) -> Array:
    """Evenly spaced by 1, 2 or 5 times a power of ten."""
    least = max((high - low) / most, float(whole))
    step = next(own for own in np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10(least)) if own >= least)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step


def log_ticks(low: float, high: float) -> Array:
    """Few enough that their numbers never touch."""
    if high < 3 * low:
        return round_ticks(low, high, 5)
    decades = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    digits = (1,) if high > 100 * low else (1, 2, 5) if high > 6 * low else (1, 1.5, 2, 3, 5, 7)
    ticks = np.outer(10.0 ** decades[:: len(decades) // 8 + 1], digits).ravel()
    return ticks[(low <= ticks) & (ticks <= high)]


def named_rows(plot: Plot) -> list[tuple[float, str]]:
    """Of a raster."""
    beads = plot.raster.beads if plot.raster else []
    return [(row, str(beads[row])[:7]) for row in range(0, len(beads), math.ceil(len(beads) / 12))]

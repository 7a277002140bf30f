"""Where the plots of a figure and their ticks go, in a file. Lengths are in pixels."""

import math
import unicodedata
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .plots import Plot

WIDTH, PIXELS_PER_INCH = 1100, 100
_ROW, _LEFT, _RIGHT, _ABOVE, _BELOW, _BETWEEN = 290, 82, 16, 45, 50, 80
HISTOGRAM_SHARE = 0.09  # Of the width of the plot that it stands beside.
KEY_ROW, _KEY_SIGN = 14, 26  # The height of a legend's row, and the room for a line or a marker in it.
TICK_LETTER, _KEY_LETTER = 6.7, 5.9  # The mean width of a letter.


class Box(NamedTuple):
    left: float
    top: float
    width: float
    height: float


def layout(plots: list[Plot]) -> tuple[float, list[Box]]:
    """The figure's height, and the box of each plot's data."""
    left = max([_LEFT, *(35 + TICK_LETTER * in_letters(name) for _, name in named_rows(plots[0]))])
    room = WIDTH - left - _RIGHT
    if plots[0].histogram:  # A trace, with a low plot under it.
        width = room / (1 + HISTOGRAM_SHARE)
        return _ROW, [Box(left, 32, width, 156), Box(left, 200, width, _ROW - 200 - _BELOW)]
    labels = [[series.label for series in plot.series if series.label] for plot in plots]
    widest_key = max((_key_width(label) for of_a_plot in labels for label in of_a_plot), default=1)
    n_columns = min(len(plots), 3 if len(plots) in (5, 6, 9) else 4, max(int(room // widest_key), 1))
    width = (room - _BETWEEN * (n_columns - 1)) / n_columns
    height = (110 + min(14 * len(plots[0].raster.beads), 550) if plots[0].raster else _ROW) - _ABOVE - _BELOW
    above = _ABOVE + KEY_ROW * max((row for of_a_plot in labels for _, row in key_places(of_a_plot, width)), default=0)
    row = above + height + _BELOW + max(map(room_for_names, plots))
    places = (divmod(at, n_columns) for at in range(len(plots)))
    boxes = [Box(left + across * (width + _BETWEEN), above + down * row, width, height) for down, across in places]
    return math.ceil(len(plots) / n_columns) * row, boxes


def in_letters(name: str) -> int:
    """Return the width of a name. Chinese and similar characters are as wide as two letters."""
    return sum(2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1 for letter in name)


def _key_width(label: str) -> float:
    return _KEY_SIGN + _KEY_LETTER * in_letters(label)


def key_places(labels: list[str], width: float) -> list[tuple[float, int]]:
    """Give each entry of a legend its left edge and its row, for a plot of this width."""
    places, left, row = [], 0.0, 0
    for label in labels:
        if left and left + _key_width(label) > width + _BETWEEN - _RIGHT:
            left, row = 0.0, row + 1
        places.append((left, row))
        left += _key_width(label)
    return places


def slant_of_names(plot: Plot) -> int:
    """Return the angle, in degrees, at which the names along the x axis fit there whole."""
    widths = [in_letters(name) for _, name in plot.x_ticks]
    if sum(widths) <= 24:
        return 0
    return 25 if max(widths) <= 14 and len(widths) <= 6 else 90


def room_for_names(plot: Plot) -> int:
    """Return the height that slanted names take under a plot, beyond that of one line."""
    longest = max((in_letters(name) for _, name in plot.x_ticks), default=0)
    return round(TICK_LETTER * longest * math.sin(math.radians(slant_of_names(plot))))


def round_ticks(low: float, high: float, most: int, *, whole: bool = False) -> Array:
    """Evenly spaced by 1, 2 or 5 times a power of ten."""
    least = max((high - low) / most, float(whole))
    step = next(size for size in np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10(least)) if size >= least)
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
    return [(row, str(beads[row])) for row in range(0, len(beads), math.ceil(len(beads) / 12) or 1)]

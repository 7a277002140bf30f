"""Draw plots with matplotlib. No pyplot: this may run in any thread, with no display."""

import base64
import io
import math
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator, NullLocator

from ..messages.names import state_name
from .fonts import families_for
from .layout import HISTOGRAM_SHARE, PIXELS_PER_INCH, WIDTH, in_letters, layout, log_ticks, named_rows, slant_of_names
from .plots import ALERT, CONTROL, GREY, INK, STATE_COLOURS, Plot, Raster, Series, on_paper
from .scheme import draw_scheme

COLUMN_IN = (3.37, 2.5)  # 85 mm, as most journals have it.
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.4},
    "thin": {"linewidth": 0.6},
    "level": {"linewidth": 3, "solid_capstyle": "butt"},
    "dashed": {"linewidth": 1.4, "linestyle": "--"},
    "pairs": {"linewidth": 0.8, "alpha": 0.6},
    "bars": {"linewidth": 1.4},
    "squares": {"linestyle": "", "marker": "s", "markersize": 5},
    "rings": {"linestyle": "", "marker": "o", "markersize": 9, "markerfacecolor": "none", "markeredgewidth": 1.3},
    "points": {"linestyle": "", "marker": "o", "markersize": 3.5},
    "dots": {"linestyle": "", "marker": ".", "markersize": 2, "rasterized": True},
}
_LEGEND_LETTERS, _NAME_LETTERS = 46, 22  # That fit across a column, and in one line of a name under it.
_LINE_IN, _LETTER_IN = 0.17, 0.07
_DARK = on_paper(INK)


def _with_symbols(text: str) -> str:
    """A dollar sign in a user's text starts no formula."""
    return text.replace("$", r"\$")


def _wrapped(name: str, n_letters: int) -> str:
    return textwrap.fill(name, n_letters * len(name) // max(in_letters(name), 1) or 1)


def _names_along_x(plot: Plot) -> list[str]:
    """Long names take several lines where there is room between them."""
    return [_wrapped(name, _NAME_LETTERS) if len(plot.x_ticks) <= 5 else name for _, name in plot.x_ticks]


def _legend_columns(plot: Plot) -> int:
    if plot.x_range:
        return 11
    longest = max((in_letters(series.label) for series in plot.series if series.label), default=1)
    return int(np.clip((_LEGEND_LETTERS + 10) // (longest + 4), 1, 4))


def height_of_names_in(plot: Plot) -> float:
    """Return what long names add to a figure's height, in its legend and under its axis."""
    lines = [
        line for series in plot.series if series.label for line in _wrapped(series.label, _LEGEND_LETTERS).splitlines()
    ]
    more_rows = max(math.ceil(len(lines) / _legend_columns(plot)) - 1, 0)
    longest = max((in_letters(line) for name in _names_along_x(plot) for line in name.splitlines()), default=0)
    return _LINE_IN * more_rows + _LETTER_IN * longest * (slant_of_names(plot) == 90)


def _draw_series(axes: Any, series: Series, log_y: bool) -> None:
    x, y = series.x, np.where(series.y > 0, series.y, np.nan) if log_y else series.y
    if series.style in ("pairs", "bars"):
        x, y = (np.insert(values, np.arange(2, len(values), 2), np.nan) for values in (x, y))
    colour, label = on_paper(series.colour), series.label and _with_symbols(_wrapped(series.label, _LEGEND_LETTERS))
    if series.style == "band":
        axes.fill(x, y, color=colour, alpha=0.15, linewidth=0)
    else:
        axes.plot(x, y, color=colour, label=label, **_STYLES[series.style])


def _draw_raster(axes: Any, raster: Raster) -> None:
    colours, n_beads = ListedColormap(STATE_COLOURS), len(raster.beads)
    look = {"vmin": -0.5, "vmax": colours.N - 0.5, "aspect": "auto", "interpolation": "nearest"}
    axes.imshow(
        np.ma.masked_less(raster.states, 0),
        colours,
        extent=(raster.first_s, raster.last_s, n_beads - 0.5, -0.5),
        **look,
    )
    for state in range(n_states := raster.n_states):
        axes.plot([], [], "s", color=STATE_COLOURS[state], label=state_name(state, n_states))


def _set_ticks(axes: Any, plot: Plot) -> None:
    """Few enough that their numbers never touch."""
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=plot.whole_x))
    for name, wanted in (("x", plot.log_x), ("y", plot.log_y)):
        if wanted and getattr(axes.dataLim, f"{name}max") > 0:
            getattr(axes, f"set_{name}scale")("log")
            axis, ticks = getattr(axes, f"{name}axis"), log_ticks(*sorted(getattr(axes, f"get_{name}lim")()))
            axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
            axis.set_minor_locator(NullLocator())
    if plot.raster:
        axes.set_yticks(*zip(*named_rows(plot), strict=True), parse_math=False)
    if plot.x_ticks:
        places, slant = [place for place, _ in plot.x_ticks], slant_of_names(plot)
        look = {"rotation": slant, "ha": "right", "rotation_mode": "anchor"} if slant else {}
        look |= {"va": "center"} if slant == 90 else {}
        axes.set_xticks(places, _names_along_x(plot), parse_math=False, **look)
        if not plot.log_x:
            axes.set_xlim(min(places) - 0.5, max(places) + 0.5)


def on_axes(axes: Any, plot: Plot) -> None:
    if plot.heights:
        x, y, z = plot.heights
        axes.contourf(x, y, np.maximum(z.T, -12), levels=12, cmap="Blues")
        axes.contour(x, y, z.T, levels=[-2], colors="white", linestyles="solid")
    if plot.raster:
        _draw_raster(axes, plot.raster)
    if plot.picture is not None:
        every, (rows, columns) = len(plot.picture) // 512 + 1, plot.picture.shape
        axes.imshow(plot.picture[::every, ::every], "gray", extent=(-0.5, columns - 0.5, rows - 0.5, -0.5))
    elif plot.y_down:
        axes.invert_yaxis()
    for series in plot.series:
        _draw_series(axes, series, plot.log_y)
    for span in plot.spans:
        for time_s in span[1:]:
            axes.axvline(time_s, color=_DARK, linewidth=0.8, linestyle=":")
        place = {"xycoords": ("data", "axes fraction"), "xytext": (3, -2), "textcoords": "offset points", "va": "top"}
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        axes.annotate(span.name, (span.start_s, 1), fontsize=8, parse_math=False, bbox=backing, **place)
    for limit in plot.limits:
        if limit.value is not None:
            (axes.axvline if limit.axis == "x" else axes.axhline)(limit.value, color=ALERT, linewidth=1)
    for name, colour, spans_s, hatched in plot.shades:
        look = (
            {"facecolor": "none", "edgecolor": colour, "hatch": "////"} if hatched else {"color": colour, "alpha": 0.25}
        )
        bars = np.column_stack([spans_s[:, 0], np.diff(spans_s)]).tolist()
        axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), linewidth=0, label=name, **look)
    if plot.histogram:
        side = axes.inset_axes((1.01, 0, HISTOGRAM_SHARE - 0.01, 1), sharey=axes)
        side.stairs(*plot.histogram, orientation="horizontal", fill=True, color=GREY)
        if plot.control_counts is not None:
            side.stairs(plot.control_counts, plot.histogram[1], orientation="horizontal", color=CONTROL)
        side.set_axis_off()
    axes.set(**{name: ends for name, ends in (("xlim", plot.x_range), ("ylim", plot.y_range)) if ends})
    _set_ticks(axes, plot)
    if plot.square and plot.picture is None:
        axes.set_aspect("equal", "datalim")
    if keyed := bool(plot.raster) or any(series.label for series in plot.series):
        spacing = {
            "columnspacing": 0.8,
            "handlelength": 1.2,
            "handletextpad": 0.3,
            "borderaxespad": 0,
            "borderpad": 0.2,
        }
        axes.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=_legend_columns(plot),
            fontsize=8,
            frameon=False,
            **spacing,
        )
    axes.set_title(_with_symbols(plot.title), fontsize=10, loc="left", y=1, pad=17 if keyed else 6)
    axes.set_xlabel(_with_symbols(plot.x_label), fontsize=9)
    axes.set_ylabel(_with_symbols(plot.y_label), fontsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8.5)
    for text in axes.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily(families_for(text.get_text()))


def panels(plots: list[Plot]) -> Figure:
    height, boxes = layout(plots)
    figure = Figure((WIDTH / PIXELS_PER_INCH, height / PIXELS_PER_INCH))
    for plot, box in zip(plots, boxes, strict=True):
        place = box.left / WIDTH, 1 - (box.top + box.height) / height, box.width / WIDTH, box.height / height
        on_axes(axes := figure.add_axes(place), plot)
        axes.tick_params(labelbottom=bool(plot.x_label or plot.x_ticks))
    return figure


def scheme_figure(states: pd.DataFrame, rates: pd.DataFrame) -> Figure:
    figure = Figure((4.6, 3.6), layout="constrained")
    draw_scheme(figure.add_subplot(), states, rates)
    return figure


def save(figure: Figure, path: Path) -> None:
    """With text that a drawing program can still edit."""
    with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}), warnings.catch_warnings():
        if path.suffix == ".svg":
            warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=300)


def data_uri(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None}, pil_kwargs={"compress_level": 1})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()

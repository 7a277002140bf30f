"""Draw plots with matplotlib. No pyplot: this may run in any thread, with no display."""

import base64
import io
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..results.tables import BeadView
from .plots import GREY, INK, RHO, STATE_COLOURS, Plot, envelope, rho_limit_nm, state_name, state_spans

_WIDTH_IN, _ROW_IN = 11.0, 2.7
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.4},
    "dashed": {"linewidth": 1.4, "linestyle": "--"},
    "points": {"linestyle": "", "marker": "o", "markersize": 3.5},
    "dots": {"linestyle": "", "marker": ".", "markersize": 2, "rasterized": True},
}
_DARK = "#222222"


def _tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8.5)


def _draw(axes: Any, plot: Plot) -> None:
    if plot.heights:
        x, y, z = plot.heights
        axes.contourf(x, y, np.maximum(z.T, -12), levels=12, cmap="Blues")
        axes.contour(x, y, z.T, levels=[-2], colors="white", linestyles="solid")
    for series in plot.series:
        y = np.where(series.y > 0, series.y, np.nan) if plot.log_y else series.y
        axes.plot(
            series.x,
            y,
            color=_DARK if series.colour == INK else series.colour,
            label=series.label,
            **_STYLES[series.style],
        )
    for name, wanted in (("x", plot.log_x), ("y", plot.log_y)):
        if wanted and getattr(axes.dataLim, f"{name}max") > 0:
            getattr(axes, f"set_{name}scale")("log")
            axis, (low, high) = getattr(axes, f"{name}axis"), getattr(axes, f"get_{name}lim")()
            axis.set_major_locator(
                LogLocator(subs=(1,) if high > 200 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7))
            )
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_locator(LogLocator(subs=(1,)))
            axis.set_minor_formatter(NullFormatter())
    if plot.square:
        axes.set_aspect("equal", "datalim")
    axes.set_title(plot.title, fontsize=10, loc="left", y=1)
    axes.set_xlabel(plot.x_label, fontsize=9, parse_math=False)
    axes.set_ylabel(plot.y_label, fontsize=9)
    if any(series.label for series in plot.series):
        axes.legend(fontsize=8, frameon=False)
    _tidy(axes)


def panels(plots: list[Plot]) -> Figure:
    """Margins are fixed: an automatic layout doubles the time that a figure takes."""
    columns = min(len(plots), 3 if len(plots) in (5, 6, 9) else 4)
    rows = math.ceil(len(plots) / columns)
    height = rows * _ROW_IN
    figure = Figure((_WIDTH_IN, height))
    grid = figure.add_gridspec(
        rows, columns, left=0.075, right=0.985, top=1 - 0.3 / height, bottom=0.5 / height, wspace=0.4, hspace=0.45
    )
    for at, plot in enumerate(plots):
        _draw(figure.add_subplot(grid[at]), plot)
    return figure


def trace(view: BeadView) -> Figure:
    figure = Figure((_WIDTH_IN, 2.9))
    grid = figure.add_gridspec(2, 1, height_ratios=(4, 1), left=0.075, right=0.985, top=0.89, bottom=0.16, hspace=0.12)
    top = figure.add_subplot(grid[0])
    below = figure.add_subplot(grid[1], sharex=top)
    times_s, limit_nm = view.times_s[0], rho_limit_nm(view)
    keys: list[Any] = []
    for state, spans in state_spans(view).items():
        colour = STATE_COLOURS[state] if state >= 0 else GREY
        top.broken_barh(
            np.column_stack([spans[:, 0], np.diff(spans)]).tolist(),
            (0, limit_nm),
            color=colour,
            alpha=0.55,
            linewidth=0,
        )
        name = state_name(state, len(view.fit.occupancy)) if state >= 0 and view.fit else "left out"
        keys.append(Patch(color=colour, alpha=0.55, label=name))
    top.plot(*envelope(times_s, view.rho_nm[0], 1500), color=_DARK, linewidth=0.35)
    below.plot(*envelope(times_s, view.p_looped[0], 1500), color=_DARK, linewidth=0.6)
    for at, change_s in enumerate(view.changes_s):
        line = top.axvline(change_s, color="#d55e00", linewidth=2, label="change of kinetics")
        keys += [] if at else [line]
    top.set(xlim=(times_s[0], times_s[-1] + 1e-6), ylim=(0, limit_nm))
    top.set_ylabel(RHO, fontsize=9)
    top.tick_params(labelbottom=False)
    if keys:
        top.legend(handles=keys, ncols=6, loc="lower right", bbox_to_anchor=(1, 0.98), frameon=False, fontsize=8.5)
    below.set(ylim=(-0.1, 1.1), yticks=(0, 1))
    below.set_ylabel("P(looped)", fontsize=9)
    below.set_xlabel("time (s)", fontsize=9)
    _tidy(top)
    _tidy(below)
    return figure


def data_uri(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()

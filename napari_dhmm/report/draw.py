"""Draw plots with matplotlib. No pyplot: this may run in any thread, with no display."""

import base64
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..tables.result import BeadView
from .plots import ALERT, GREY, INK, STATE_COLOURS, Plot, Raster, Series, envelope, state_name
from .trace import LEFT_OUT, WINDOW_S, Windowed, left_out_spans, level_lines, state_spans

_WIDTH_IN, _ROW_IN = 11.0, 2.9
COLUMN_IN = (3.37, 2.5)  # 85 mm, as most journals have it.
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.4},
    "level": {"linewidth": 3, "solid_capstyle": "butt"},
    "dashed": {"linewidth": 1.4, "linestyle": "--"},
    "pairs": {"linewidth": 0.8, "alpha": 0.6},
    "bars": {"linewidth": 1.4},
    "squares": {"linestyle": "", "marker": "s", "markersize": 5},
    "rings": {"linestyle": "", "marker": "o", "markersize": 9, "markerfacecolor": "none", "markeredgewidth": 1.3},
    "points": {"linestyle": "", "marker": "o", "markersize": 3.5},
    "dots": {"linestyle": "", "marker": ".", "markersize": 2, "rasterized": True},
}
_DARK = "#222222"
_STATE_SHADE: dict[str, Any] = {"alpha": 0.25, "linewidth": 0}
_LEFT_OUT_SHADE: dict[str, Any] = {"alpha": 0.5, "linewidth": 0, "hatch": "/////"}


def _tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8.5)


def _with_symbols(text: str) -> str:
    """A dollar sign in a user's text starts no formula."""
    return text.replace("$", r"\$")


def _draw_series(axes: Any, series: Series, log_y: bool) -> None:
    x, y = series.x, np.where(series.y > 0, series.y, np.nan) if log_y else series.y
    if series.style in ("pairs", "bars"):
        x, y = (np.insert(values, np.arange(2, len(values), 2), np.nan) for values in (x, y))
    colour, label = _DARK if series.colour == INK else series.colour, series.label and _with_symbols(series.label)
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
    named = range(0, n_beads, math.ceil(n_beads / 12))
    axes.set_yticks(named, [str(raster.beads[row])[:7] for row in named], parse_math=False)
    for state in range(n_states := int(raster.states.max()) + 1):
        axes.plot([], [], "s", color=STATE_COLOURS[state], label=state_name(state, n_states))


def _set_ticks(axes: Any, plot: Plot) -> None:
    """Few enough that their numbers never touch."""
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=plot.whole_x))
    for name, wanted in (("x", plot.log_x), ("y", plot.log_y)):
        if wanted and getattr(axes.dataLim, f"{name}max") > 0:
            getattr(axes, f"set_{name}scale")("log")
            axis, (low, high) = getattr(axes, f"{name}axis"), getattr(axes, f"get_{name}lim")()
            subs = (1,) if high > 100 * low else (1, 2, 5) if high > 6 * low else (1, 1.5, 2, 3, 5, 7)
            axis.set_major_locator(LogLocator(subs=subs))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_locator(LogLocator(subs=(1,)))
            axis.set_minor_formatter(NullFormatter())
    if plot.x_ticks:
        places, names = zip(*plot.x_ticks, strict=True)
        slanted = sum(map(len, names)) > 24
        look = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        axes.set_xticks(places, names, parse_math=False, **look)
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
        axes.annotate(span.name[:20], (span.start_s, 1), fontsize=8, parse_math=False, bbox=backing, **place)
    for limit in plot.limits:
        if limit.value is not None:
            (axes.axvline if limit.axis == "x" else axes.axhline)(limit.value, color=ALERT, linewidth=1)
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
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, fontsize=8, frameon=False, **spacing)
    axes.set_title(_with_symbols(plot.title), fontsize=10, loc="left", y=1, pad=17 if keyed else 6)
    axes.set_xlabel(_with_symbols(plot.x_label), fontsize=9)
    axes.set_ylabel(_with_symbols(plot.y_label), fontsize=9)
    _tidy(axes)


def panels(plots: list[Plot]) -> Figure:
    """Margins are fixed: an automatic layout doubles the time that a figure takes."""
    columns = min(len(plots), 3 if len(plots) in (5, 6, 9) else 4)
    rows = math.ceil(len(plots) / columns)
    height = 1.1 + min(0.14 * len(plots[0].raster.beads), 5.5) if plots[0].raster else rows * _ROW_IN
    named = any(plot.x_ticks and not plot.log_x for plot in plots)
    figure = Figure((_WIDTH_IN, height + 0.5 * named))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=0.075,
        right=0.985,
        top=1 - 0.45 / height,
        bottom=(0.5 + 0.4 * named) / height,
        wspace=0.4,
        hspace=0.55,
    )
    for at, plot in enumerate(plots):
        on_axes(figure.add_subplot(grid[at]), plot)
    return figure


class TraceFigure:
    """One figure that shows any bead in turn, because making axes and ticks costs more than drawing a trace."""

    def __init__(self) -> None:
        self._figure = Figure((_WIDTH_IN, 2.9))
        margins = {"left": 0.075, "right": 0.985, "top": 0.89, "bottom": 0.16, "hspace": 0.12, "wspace": 0.015}
        grid = self._figure.add_gridspec(2, 2, height_ratios=(4, 1), width_ratios=(11, 1), **margins)
        self._top = top = self._figure.add_subplot(grid[0, 0])
        self._below = below = self._figure.add_subplot(grid[1, 0], sharex=top)
        self._side = self._figure.add_subplot(grid[0, 1], sharey=top)
        self._side.set_axis_off()
        top.set_ylabel("RMS (nm)", fontsize=9)
        top.tick_params(labelbottom=False)
        below.set(ylim=(-0.1, 1.1), yticks=(0, 1))
        below.set_ylabel("P(looped)", fontsize=9)
        below.set_xlabel("time (s)", fontsize=9)
        for axes in (top, below):
            _tidy(axes)
            # Left to itself, matplotlib measures every tick again to place a label or a title.
            axes.yaxis.set_label_coords(-0.045, 0.5)
            axes.xaxis.set_label_coords(0.5, -0.6)
            axes.set_title("", y=1)

    def of(self, view: BeadView) -> Figure:
        """Valid until the next call."""
        top, below, side, windowed = self._top, self._below, self._side, Windowed.of(view)
        for artist in (*top.lines, *top.collections, *below.lines, *side.patches):
            artist.remove()
        times_s, (low_nm, high_nm) = windowed.times_s, windowed.limits_nm
        keys: list[Any] = [
            *top.plot(
                *envelope(times_s, windowed.rms_nm, 1100),
                color="#777777",
                linewidth=0.6,
                label=f"RMS in {WINDOW_S:g} s",
            ),
            *top.plot(*level_lines(times_s, windowed.level_nm), color=_DARK, linewidth=1.8, label="decoded level"),
        ]
        top.plot(*envelope(times_s, windowed.dimmed_nm, 1100), color=_DARK, linewidth=0.6, alpha=0.4)
        n_states = len(view.fit.occupancy) if view.fit else 2
        shades = [
            (own, state_name(at, n_states), STATE_COLOURS[at], _STATE_SHADE) for at, own in state_spans(view).items()
        ]
        shades += [(own, *LEFT_OUT[flag], _LEFT_OUT_SHADE) for flag, own in left_out_spans(view).items()]
        for spans, name, colour, look in shades:
            bars = np.column_stack([spans[:, 0], np.diff(spans)]).tolist()
            top.broken_barh(bars, (0, high_nm), facecolor=colour, edgecolor=colour, **look)
            keys.append(Patch(facecolor=colour, edgecolor=colour, label=name, **look))
        counts, edges = windowed.histogram()
        side.stairs(counts, edges, orientation="horizontal", fill=True, color=GREY)
        side.set_xlim(0, max(counts.max(), 1))
        below.plot(*envelope(times_s, view.p_looped[0], 1100), color=_DARK, linewidth=0.6)
        for at, change_s in enumerate(view.changes_s):
            line = top.axvline(change_s, color=_DARK, linewidth=2, linestyle="--", label="change of kinetics")
            keys += [] if at else [line]
        top.set(xlim=(times_s[0], times_s[-1] + 1e-6), ylim=(low_nm, high_nm))
        spacing = {"columnspacing": 1.2, "handlelength": 1.2, "handletextpad": 0.4}
        top.legend(
            handles=keys, ncols=11, loc="lower left", bbox_to_anchor=(0, 0.98), frameon=False, fontsize=8.5, **spacing
        )
        return self._figure


def save(figure: Figure, path: Path) -> None:
    """With text that a drawing program can still edit."""
    with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        figure.savefig(path, dpi=300)


def data_uri(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None}, pil_kwargs={"compress_level": 1})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()

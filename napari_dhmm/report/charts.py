"""Plots as Plotly charts, which the browser draws in a report's page.

A chart is a plain dictionary in Plotly's format. Its Python classes would check every entry, which takes longer than
the fit.
"""

import base64
import html
import importlib.resources
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import ImageColor

from ..arrays import Array
from ..messages.names import state_name
from .plots import ALERT, CONTROL, GREY, INK, STATE_COLOURS, Plot, Raster, Series, Shade, on_paper

Chart = dict[str, Any]

_DARK = on_paper(INK)
_HEIGHT_PX, _ROW_OF_A_RASTER_PX, _TALLEST_PX = 300, 14, 700
_MOST_PIXELS = 512  # Along a picture's side.
_STYLES: dict[str, Chart] = {
    "line": {"mode": "lines", "line": {"width": 1.9}},
    "thin": {"mode": "lines", "line": {"width": 0.8}},
    "level": {"mode": "lines", "line": {"width": 4}},
    "dashed": {"mode": "lines", "line": {"width": 1.9, "dash": "7px,3px"}},
    "pairs": {"mode": "lines", "line": {"width": 1.1}, "opacity": 0.6},
    "bars": {"mode": "lines", "line": {"width": 1.9}},
    "band": {"mode": "none", "fill": "toself", "opacity": 0.15, "hoverinfo": "skip"},
    "rings": {"mode": "markers", "marker": {"size": 12, "symbol": "circle-open", "line": {"width": 2}}},
    "squares": {"mode": "markers", "marker": {"size": 8, "symbol": "square"}},
    "points": {"mode": "markers", "marker": {"size": 6}},
    "dots": {"mode": "markers", "marker": {"size": 2.4}},
}


def plotly_script() -> str:
    """Return Plotly's own code. Every page holds it, so that the page works offline."""
    return (importlib.resources.files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def charts(plots: list[Plot]) -> list[Chart]:
    """Make a chart of each plot. A bead's trace and the low plot under it make one, so that they zoom together."""
    if plots and plots[0].histogram:
        return [_trace_chart(*plots)]
    return [_chart(plot) for plot in plots]


def _chart(plot: Plot) -> Chart:
    data = [*_backdrop(plot), *(_shade(shade, plot) for shade in plot.shades), *map(_series, plot.series)]
    x_axis = _axis(plot.x_label, plot.x_range, plot.log_x)
    y_axis = _axis(plot.y_label, plot.y_range, plot.log_y)
    height_px = _HEIGHT_PX
    if plot.whole_x:
        x_axis["dtick"] = int(max(np.nanmax(series.x, initial=0) for series in plot.series)) // 6 + 1
    if plot.x_ticks:
        x_axis |= _named_ticks(*zip(*plot.x_ticks, strict=True))
    if plot.raster:
        beads = plot.raster.beads
        named_rows = range(0, len(beads), len(beads) // 40 + 1)
        y_axis |= _named_ticks(tuple(named_rows), tuple(str(beads[row]) for row in named_rows))
        height_px = min(130 + _ROW_OF_A_RASTER_PX * len(beads), _TALLEST_PX)
    if plot.y_down or plot.raster or plot.picture is not None:
        y_axis["autorange"] = "reversed"
    if plot.square:
        y_axis["scaleanchor"] = "x"
    layout = {
        "height": height_px,
        "font": {"size": 11.5, "color": _DARK},
        "margin": {"l": 10, "r": 10, "t": 10, "b": 10},
        "showlegend": any(trace["showlegend"] for trace in data),
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "font": {"size": 11}},
        "xaxis": x_axis,
        "yaxis": y_axis,
        "shapes": list(_lines_across(plot)),
        "annotations": [_name_of_a_period(span.name, span.start_s) for span in plot.spans],
    }
    return {"title": plot.title, "data": data, "layout": layout}


def _trace_chart(trace: Plot, under: Plot) -> Chart:
    """Put the histogram of a trace beside it, and the probability of a loop under it. Only the time can be zoomed."""
    assert trace.histogram is not None
    chart, (counts, edges) = _chart(trace), trace.histogram
    beside = {"xaxis": "x2", "hoverinfo": "skip"}
    bars = _series(Series(np.r_[0, counts.repeat(2), 0], edges.repeat(2), GREY, "band"))
    chart["data"].append(bars | beside | {"opacity": 1})
    if trace.control_counts is not None:
        outline = Series(np.r_[0, trace.control_counts.repeat(2), 0], edges.repeat(2), CONTROL, "thin")
        chart["data"].append(_series(outline) | beside)
    chart["data"] += [_series(series) | {"yaxis": "y2", "name": under.y_label} for series in under.series]

    layout = chart["layout"]
    layout["xaxis"] = _axis(under.x_label, under.x_range) | {"domain": [0, 0.91], "anchor": "y2", "hoverformat": ".2f"}
    layout["xaxis2"] = {"domain": [0.92, 1], "visible": False, "fixedrange": True}
    layout["yaxis"] |= {"domain": [0.27, 1], "fixedrange": True}
    layout["yaxis2"] = _axis(under.y_label, under.y_range) | {"domain": [0, 0.21], "fixedrange": True, "dtick": 1}
    layout["hovermode"] = "x"
    return chart


def _axis(label: str, ends: tuple[float, float] | None, is_log: bool = False) -> Chart:
    axis: Chart = {
        "title": {"text": _as_text(label), "standoff": 6},
        "type": "log" if is_log else "linear",
        "automargin": True,
        "showgrid": False,
        "zeroline": False,
        "showline": True,
        "ticks": "outside",
        "hoverformat": ".4~g",
    }
    if is_log:
        axis |= {"minorloglabels": "complete", "tickformat": "~r", "nticks": 6}
    if ends:
        axis["range"] = (np.log10(ends) if is_log else np.array(ends, float)).tolist()
    return axis


def _named_ticks(places: tuple[float, ...], names: tuple[str, ...]) -> Chart:
    return {"tickvals": list(map(float, places)), "ticktext": list(map(_as_text, names))}


def _series(series: Series) -> Chart:
    x, y = np.asarray(series.x, float), np.asarray(series.y, float)
    if series.style in ("pairs", "bars"):
        x, y = (np.insert(values, np.arange(2, len(values), 2), np.nan) for values in (x, y))
    style, colour = _STYLES[series.style], on_paper(series.colour)
    trace = {
        **style,
        "x": _packed(x, "f8"),
        "y": _packed(y, "f4"),
        "name": _as_text(series.label or ""),
        "showlegend": bool(series.label),
        "line": style.get("line", {}) | {"color": colour},
        "marker": style.get("marker", {}) | {"color": colour},
        "fillcolor": colour,
    }
    if series.beads:
        trace["text"] = [_as_text(f"bead {bead}") for bead in series.beads]
    return trace


def _shade(shade: Shade, plot: Plot) -> Chart:
    """Outline a bar for each of its spans, as high as the plot."""
    assert plot.y_range is not None
    low, high = plot.y_range
    starts, ends = shade.spans_s.T
    x = np.column_stack([starts, starts, ends, ends, np.full(len(starts), np.nan)]).ravel()
    y = np.tile([low, high, high, low, np.nan], len(starts))
    red, green, blue = ImageColor.getrgb(shade.colour)[:3]
    faint = f"rgba({red},{green},{blue},0.25)"
    trace = _series(Series(x, y, faint, "band", shade.name)) | {"opacity": 1}
    if shade.hatched:
        trace["fillpattern"] = {"shape": "/", "size": 5, "fgcolor": shade.colour, "bgcolor": faint}
    return trace


def _backdrop(plot: Plot) -> Iterator[Chart]:
    no_key = {"showscale": False, "showlegend": False}
    if plot.raster:
        yield _raster(plot.raster) | no_key
        for state in range(plot.raster.n_states):
            name, nowhere = state_name(state, plot.raster.n_states), np.full(1, np.nan)
            yield _series(Series(nowhere, nowhere, STATE_COLOURS[state], "squares", name))
    if plot.picture is not None:
        every = len(plot.picture) // _MOST_PIXELS + 1
        shown = plot.picture[::every, ::every]
        grey = np.interp(shown, (shown.min(), shown.max()), (0, 255))
        look = {"dx": every, "dy": every, "colorscale": [[0, "black"], [1, "white"]], "hoverinfo": "skip"}
        yield {"type": "heatmap", "z": _packed(grey, "u1"), **look, **no_key}
    if plot.heights:
        x, y, z = plot.heights
        grid = {"type": "contour", "x": x.tolist(), "y": y.tolist(), "z": _packed(np.maximum(z.T, -12), "f4"), **no_key}
        blues = [[0, "white"], [1, "#08519c"]]
        yield grid | {"colorscale": blues, "contours": {"start": -11, "end": -1, "size": 1, "showlines": False}}
        at_minus_two = {"start": -2, "end": -2, "size": 1, "coloring": "none"}
        yield grid | {"contours": at_minus_two, "line": {"color": "white", "width": 2}, "hoverinfo": "skip"}


def _raster(raster: Raster) -> Chart:
    colours = ["white", *STATE_COLOURS]  # The first is for no state.
    step_s = (raster.last_s - raster.first_s) / raster.states.shape[1]
    return {
        "type": "heatmap",
        "z": _packed(raster.states, "i1"),
        "x0": float(raster.first_s + step_s / 2),
        "dx": float(step_s),
        "zmin": -1,
        "zmax": len(STATE_COLOURS) - 1,
        "colorscale": [[at / len(STATE_COLOURS), colour] for at, colour in enumerate(colours)],
        "hovertemplate": "%{x:.1f} s<extra></extra>",
    }


def _lines_across(plot: Plot) -> Iterator[Chart]:
    """Yield the edges of the periods, and the limits that settings make."""
    for span in plot.spans:
        for time_s in (span.start_s, span.end_s):
            yield _line_across("x", time_s, {"color": _DARK, "width": 1, "dash": "dot"})
    for limit in plot.limits:
        if limit.value is not None:
            yield _line_across(limit.axis, limit.value, {"color": ALERT, "width": 1.4})


def _line_across(axis: str, value: float, line: Chart) -> Chart:
    other = "y" if axis == "x" else "x"
    place = {f"{axis}0": float(value), f"{axis}1": float(value), f"{other}0": 0, f"{other}1": 1}
    return {"type": "line", "line": line, f"{other}ref": "paper", **place}


def _name_of_a_period(name: str, start_s: float) -> Chart:
    place = {"x": float(start_s), "xanchor": "left", "y": 1, "yref": "paper", "yanchor": "top"}
    return {"text": _as_text(name), "showarrow": False, "bgcolor": "rgba(255,255,255,0.7)", **place}


def _packed(values: Array, dtype: str) -> Chart:
    """Make one of Plotly's typed arrays. Unlike JSON's numbers, these can hold the NaN of a gap."""
    encoded = base64.b64encode(np.ascontiguousarray(values, f"<{dtype}").tobytes()).decode()
    return {"dtype": dtype, "bdata": encoded, "shape": ",".join(map(str, values.shape))}


def _as_text(text: str) -> str:
    """Plotly would read tags in a user's text."""
    return html.escape(text, quote=False)

"""Plots as SVG, for the report's page. With matplotlib, drawing them took most of a study's time."""

import base64
import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import contourpy
import numpy as np
from markupsafe import escape
from PIL import Image, ImageColor

from ..arrays import Array
from .layout import (
    HISTOGRAM_SHARE,
    KEY_ROW,
    TICK_LETTER,
    WIDTH,
    Box,
    in_letters,
    key_places,
    layout,
    log_ticks,
    named_rows,
    room_for_names,
    round_ticks,
    slant_of_names,
)
from .plots import ALERT, CONTROL, GREY, STATE_COLOURS, Plot, Series, Shade, on_paper, state_name

_DARK = on_paper("ink")
# Markers are strokes of no length, which their caps make round or square.
_STROKES = {
    "line": 'stroke-width="1.9"',
    "thin": 'stroke-width="0.8"',
    "level": 'stroke-width="4"',
    "dashed": 'stroke-width="1.9" stroke-dasharray="7 3"',
    "pairs": 'stroke-width="1.1" opacity="0.6"',
    "bars": 'stroke-width="1.9"',
    "rings": 'stroke-width="1.8"',
    "squares": 'stroke-width="8" stroke-linecap="square"',
    "points": 'stroke-width="6" stroke-linecap="round"',
    "dots": 'stroke-width="2.4" stroke-linecap="round"',
}
_MARKERS = {"squares": "h0", "points": "h0", "dots": "h0", "rings": "m-6 0a6 6 0 0 0 12 0a6 6 0 0 0-12 0"}


class _Axis(NamedTuple):
    """From the value at its start to that at its end, over a ``length`` in pixels."""

    start: float
    end: float
    length: float
    log: bool

    @classmethod
    def around(cls, values: list[Any], length: float, log: bool) -> "_Axis":
        known = np.concatenate([[], *(np.ravel(own) for own in values)])
        known = known[np.isfinite(known)]
        if log := log and bool(np.any(known > 0)):
            known = np.log(known[known > 0])
        low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
        margin = 0.05 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1)
        start, end = np.exp([low - margin, high + margin]) if log else (low - margin, high + margin)
        return cls(start, end, length, log)

    def place(self, values: Any) -> Array:
        """NaN for what cannot be drawn."""
        scaled = np.append([self.start, self.end], values)
        scaled = np.log(np.where(scaled > 0, scaled, np.nan)) if self.log else scaled
        return np.where(np.isfinite(scaled), (scaled - scaled[0]) / (scaled[1] - scaled[0]) * self.length, np.nan)[2:]

    def reversed(self) -> "_Axis":
        return self._replace(start=self.end, end=self.start)

    def ticks(self, apart_px: float, *, whole: bool = False) -> list[tuple[float, str]]:
        low, high = sorted((self.start, self.end))
        most = int(np.clip(self.length / apart_px, 2, 10))
        ticks = log_ticks(low, high) if self.log else round_ticks(low, high, most, whole=whole)
        return [(tick, f"{tick + 0:.7g}".replace("-", "\N{MINUS SIGN}")) for tick in ticks]


def data_uri(plots: list[Plot]) -> str:
    height, boxes = layout(plots)
    drawn = "".join(part for plot, box in zip(plots, boxes, strict=True) for part in _plot(plot, box))
    picture = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" '
        f'font-family="Arial, Helvetica, sans-serif" fill="{_DARK}" stroke-linejoin="round">{drawn}</svg>'
    )
    return "data:image/svg+xml;base64," + base64.b64encode(picture.encode()).decode()


def _plot(plot: Plot, box: Box) -> Iterator[str]:
    x, y = _axes(plot, box)
    yield f'<g transform="translate({box.left:.1f} {box.top:.1f})"><svg width="{box.width:.1f}" height="{box.height}">'
    yield from _backdrop(plot, x, y)
    for series in plot.series:
        yield _stroke(series, x.place(series.x), y.place(series.y))
    for span in plot.spans:
        start, end = x.place(span[1:])
        yield f'<path d="M{start:.1f} 0V{y.length}M{end:.1f} 0V{y.length}" stroke="{_DARK}" stroke-dasharray="1 2"/>'
        yield _text(span.name, start + 4, 12, 11, 'stroke="white" stroke-width="3" paint-order="stroke"')
    for limit in (own for own in plot.limits if own.value is not None):
        at = (x if limit.axis == "x" else y).place(limit.value)[0]
        line = f"M{at:.1f} 0V{y.length}" if limit.axis == "x" else f"M0 {at:.1f}H{x.length:.1f}"
        yield f'<path d="{line}" stroke="{ALERT}" stroke-width="1.4"/>'
    yield "</svg>"
    if plot.histogram:
        counts, edges = plot.histogram
        widths = np.r_[0, counts.repeat(2), 0] / max(counts.max(), 1) * (HISTOGRAM_SHARE * x.length - 8)
        yield f'<path d="{_path(x.length + 8 + widths, y.place(edges.repeat(2)))}" fill="{GREY}"/>'
        if plot.control_counts is not None:
            counts = plot.control_counts
            widths = np.r_[0, counts.repeat(2), 0] / max(counts.max(), 1) * (HISTOGRAM_SHARE * x.length - 8)
            yield f'<path d="{_path(x.length + 8 + widths, y.place(edges.repeat(2)))}" fill="none" stroke="{CONTROL}"/>'
    yield from _frame(plot, x, y)
    keys, n_rows = _legend(plot, box.width)
    yield from keys
    yield _text(plot.title, 0, -12 - KEY_ROW * n_rows if keys else -9, 14) + "</g>"


def _axes(plot: Plot, box: Box) -> tuple[_Axis, _Axis]:
    """Pixels count downwards, so y usually runs from its highest value to its lowest."""
    values: dict[str, list[Any]] = {
        "x": [own.x for own in plot.series] + [span[1:] for span in plot.spans],
        "y": [own.y for own in plot.series],
    }
    for limit in plot.limits:
        values[limit.axis].append(np.array(limit.value, float))
    x, y = _Axis.around(values["x"], box.width, plot.log_x), _Axis.around(values["y"], box.height, plot.log_y)
    ends = {"x": plot.x_range or x[:2], "y": plot.y_range or y[:2]}
    if plot.raster:
        ends = {"x": (plot.raster.first_s, plot.raster.last_s), "y": (-0.5, len(plot.raster.beads) - 0.5)}
    elif plot.picture is not None:
        ends = {"x": (-0.5, plot.picture.shape[1] - 0.5), "y": (-0.5, len(plot.picture) - 0.5)}
    elif plot.heights:
        ends = {name: (own.min(), own.max()) for name, own in zip("xy", plot.heights, strict=False)}
    elif plot.x_ticks and not plot.log_x:
        ends["x"] = min(plot.x_ticks)[0] - 0.5, max(plot.x_ticks)[0] + 0.5
    if plot.square:
        per_px = max(np.ptp(ends["x"]) / box.width, np.ptp(ends["y"]) / box.height)
        for name, length in (("x", box.width), ("y", box.height)):
            ends[name] = np.mean(ends[name]) - per_px * length / 2, np.mean(ends[name]) + per_px * length / 2
    x, y = _Axis(*ends["x"], *x[2:]), _Axis(*ends["y"], *y[2:])
    return x, y if plot.y_down or plot.raster else y.reversed()


def _backdrop(plot: Plot, x: _Axis, y: _Axis) -> Iterator[str]:
    if plot.raster:
        colours = np.array([ImageColor.getrgb(colour) for colour in (*STATE_COLOURS, "white")], np.uint8)
        yield _image(colours[plot.raster.states], [0, x.length], [0, y.length])
    if plot.picture is not None:
        shown, (n_rows, n_columns) = (
            plot.picture[(slice(None, None, len(plot.picture) // 512 + 1),) * 2],
            plot.picture.shape,
        )
        grey = np.interp(shown, (shown.min(), shown.max()), (0, 255)).astype(np.uint8)
        yield _image(grey, x.place([-0.5, n_columns - 0.5]), y.place([-0.5, n_rows - 0.5]))
    if plot.heights:
        contours: Any = contourpy.contour_generator(
            x.place(plot.heights[0]), y.place(plot.heights[1]), plot.heights[2].T
        )
        for level in range(-12, 0):  # Each lies on those before, and so the blue deepens.
            outlines, starts = contours.filled(level, np.inf)
            rings = (ring for own, at in zip(outlines, starts, strict=True) for ring in np.split(own, at[1:-1]))
            edge = 'stroke="white" stroke-width="2"' if level == -2 else ""
            yield f'<path d="{"".join(_path(*ring.T) for ring in rings)}" fill="#08519c" fill-opacity="0.12" {edge}/>'
    for shade in plot.shades:
        starts, ends = x.place(shade.spans_s).reshape(-1, 2).T
        yield _shade(shade, starts, ends, 0, y.length)


def _frame(plot: Plot, x: _Axis, y: _Axis) -> Iterator[str]:
    lines, middle = f"M0 0V{y.length}H{x.length:.1f}", 'text-anchor="middle"'
    slant = slant_of_names(plot)
    for value, name in plot.x_ticks or x.ticks(38, whole=plot.whole_x):
        lines += f"M{(at := x.place(value)[0]):.1f} {y.length}v4"
        look = f'text-anchor="end" transform="rotate({-slant} {at:.1f} {y.length + 12})"' if slant else middle
        yield _text(name if plot.x_label or plot.x_ticks else "", at, y.length + 17, 12, look)
    ticks = named_rows(plot) if plot.raster else y.ticks(28)
    for value, name in ticks:
        lines += f"M0 {(at := y.place(value)[0]):.1f}h-4"
        yield _text(name, -7, at + 4, 12, 'text-anchor="end"')
    yield f'<path d="{lines}" fill="none" stroke="{_DARK}"/>'
    yield _text(plot.x_label, x.length / 2, y.length + 36 + room_for_names(plot), 12.5, middle)
    beside = 16 + TICK_LETTER * max([3, *(in_letters(name) for _, name in ticks)])
    yield _text(plot.y_label, -y.length / 2, -beside, 12.5, f'{middle} transform="rotate(-90)"')


def _legend(plot: Plot, width: float) -> tuple[list[str], int]:
    """Return the entries, and the number of rows that they take."""
    keyed: list[Series | Shade] = [own for own in plot.series if own.label]
    for state in range(n_states := plot.raster.n_states if plot.raster else 0):
        keyed.append(Series(np.zeros(0), np.zeros(0), STATE_COLOURS[state], "squares", state_name(state, n_states)))
    keyed += plot.shades
    names = [own.name if isinstance(own, Shade) else own.label or "" for own in keyed]
    places = key_places(names, width)
    n_rows, entries = places[-1][1] + 1 if places else 0, []
    for own, name, (left, row) in zip(keyed, names, places, strict=True):
        middle = -11.0 - KEY_ROW * (n_rows - 1 - row)
        if isinstance(own, Shade):
            sign = _shade(own, np.array([left]), np.array([left + 14]), middle - 5, 10)
        else:
            x = left + np.array([7.0] if own.style in _MARKERS else [0.0, 14.0])
            sign = _stroke(own, x, np.full(len(x), middle))
        entries.append(sign + _text(name, left + 18, middle + 4, 11))
    return entries, n_rows


def _stroke(series: Series, x: Array, y: Array) -> str:
    colour = on_paper(series.colour)
    if series.style == "band":
        return f'<path d="{_path(x, y)}" fill="{colour}" opacity="0.15"/>'
    if series.style in ("pairs", "bars"):
        x, y = (np.insert(values, np.arange(2, len(values), 2), np.nan) for values in (x, y))
    return (
        f'<path d="{_path(x, y, _MARKERS.get(series.style))}" fill="none" stroke="{colour}" {_STROKES[series.style]}/>'
    )


def _path(x: Array, y: Array, marker: str | None = None) -> str:
    """A line that gaps interrupt, or this marker at each point."""
    known = np.isfinite(x + y)
    begins = ~np.r_[False, known[:-1]][known]
    commands = (
        [f"M%.1f %.1f{marker}"] * len(begins) if marker else np.where(begins, "M%.1f %.1f", " %.1f %.1f").tolist()
    )
    return "".join(commands) % tuple(np.column_stack([x, y])[known].ravel().tolist())


def _shade(shade: Shade, starts: Array, ends: Array, top: float, height: float) -> str:
    bars = "".join(f"M{start:.1f} {top}v{height}H{end:.1f}V{top}" for start, end in zip(starts, ends, strict=True))
    if not shade.hatched:
        return f'<path d="{bars}" fill="{shade.colour}" opacity="0.25"/>'
    name, tile = f"hatch{shade.colour[1:]}", 'width="5" height="5" patternUnits="userSpaceOnUse"'
    stripes = '<path d="M0 0H5V5H0" opacity="0.3"/><path d="M0 0H2V5H0" opacity="0.6"/>'
    pattern = f'<pattern id="{name}" {tile} patternTransform="rotate(45)" fill="{shade.colour}">{stripes}</pattern>'
    return f'{pattern}<path d="{bars}" fill="url(#{name})"/>'


def _image(pixels: Array, x: Any, y: Any) -> str:
    Image.fromarray(pixels).save(png := io.BytesIO(), "png", compress_level=1)
    box = f'x="{x[0]:.1f}" y="{y[0]:.1f}" width="{x[1] - x[0]:.1f}" height="{y[1] - y[0]:.1f}"'
    source = f'href="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"'
    return f'<image {box} preserveAspectRatio="none" style="image-rendering:pixelated" {source}/>'


def _text(text: str, x: float, y: float, size: float, look: str = "") -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)  # XML refuses the others.
    return f'<text x="{x:.1f}" y="{y:.1f}" font-size="{size}" {look}>{escape(printable)}</text>' if text else ""

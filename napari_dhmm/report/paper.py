"""The plots that are in view, as a figure for a paper, and their numbers."""

import textwrap
from dataclasses import replace
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from ..arrays import Array
from .draw import COLUMN_IN, on_axes
from .plots import Plot

_FIRST_ROW_IN, _NEXT_ROW_IN = 2.7, 1.5


class InView(NamedTuple):
    plot: Plot
    x_range: Array
    y_range: Array


def figure_of(views: list[InView], title: str) -> Figure:
    """Several plots are those of one axis of time."""
    figure = Figure((COLUMN_IN[0], _FIRST_ROW_IN + _NEXT_ROW_IN * (len(views) - 1)), layout="constrained")
    figure.suptitle(textwrap.fill(title, 50), fontsize=8, parse_math=False)
    for at, (plot, x_range, y_range) in enumerate(views, 1):
        axes = figure.add_subplot(len(views), 1, at)
        shades = [
            shade
            for shade in plot.shades
            if any(x_range[0] < end and start < x_range[1] for start, end in shade.spans_s)
        ]
        on_axes(axes, replace(plot, title="", shades=shades, x_label=plot.x_label if at == len(views) else ""))
        for line in axes.lines:
            line.set_linewidth(0.6 * line.get_linewidth())
        if axes.get_legend_handles_labels()[0]:
            spacing = {"columnspacing": 0.8, "handlelength": 1.2, "handletextpad": 0.3, "borderaxespad": 0}
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize=7, frameon=False, **spacing)
        axes.set(xlim=x_range, ylim=y_range[:: -1 if axes.yaxis_inverted() else 1])
    return figure


def numbers_of(views: list[InView]) -> pd.DataFrame:
    tables = [view.plot.numbers(view.x_range) for view in views]
    if len(views) > 1:
        tables = [table.assign(plot=view.plot.y_label) for view, table in zip(views, tables, strict=True)]
    return pd.concat(tables, ignore_index=True)

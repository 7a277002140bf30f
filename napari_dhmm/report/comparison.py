"""The report of a study: its conditions side by side."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..results.wording import QUANTITIES
from . import draw
from .page import render
from .plots import GREY, Plot, Series

_PER_BEAD = {"looping_probability": "looped_fraction", "tau_lf_s": "tau_lf_s", "tau_lb_s": "tau_lb_s"}


def _figure(conditions: pd.DataFrame, beads: pd.DataFrame) -> Figure:
    amounts = conditions.concentration_nm.to_numpy(float)
    against_amount = bool(np.isfinite(amounts).all() and len(set(amounts)) == len(amounts) > 1)
    x = amounts if against_amount else np.arange(len(conditions), dtype=float)
    bead_x = beads.condition.map(dict(zip(conditions.condition, x, strict=True))).to_numpy(float)
    plots = []
    for name, column in _PER_BEAD.items():
        limits = conditions[[f"{name}_low", f"{name}_high"]].to_numpy(float)
        series = [
            Series(bead_x, beads[column].to_numpy(float), GREY, "points", "beads"),
            Series(x, conditions[name].to_numpy(float), style="points", label="pooled"),
            *(Series(np.full(2, at), interval) for at, interval in zip(x, limits, strict=True)),
        ]
        plots.append(Plot("", "concentration (nM)" if against_amount else "", QUANTITIES[name], series))
    figure = draw.panels(plots)
    for axes in figure.axes:
        axes.set_ylim(bottom=0)
        if not against_amount:
            axes.set_xticks(
                x, [name[:14] for name in conditions.condition], parse_math=False, rotation=20 * (len(x) > 3)
            )
            axes.set_xlim(-0.5, len(x) - 0.5)
        elif x.max() > 30 * (lowest := x[x > 0].min()):
            axes.set_xscale("symlog", linthresh=lowest)
            axes.set_xlim(-0.3 * lowest if x.min() == 0 else 0.7 * lowest, 1.5 * x.max())
    return figure


def study_page(
    conditions: pd.DataFrame, beads: pd.DataFrame, states: pd.DataFrame, recordings: list[dict[str, Any]]
) -> str:
    return render(
        "study.html",
        conditions=conditions.to_dict("records"),
        states=states.to_dict("records"),
        recordings=recordings,
        figure=draw.data_uri(_figure(conditions, beads)) if len(conditions) else None,
    )

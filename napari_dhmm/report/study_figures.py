"""A study's figures, each with its name, its caption and its numbers."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..io.result_folder.csv_files import write_csv
from ..messages.names import counted
from ..tables.study_tables import StudyTables
from . import draw, scheme, study_plots
from .fonts import can_be_drawn
from .on_axes import Painter
from .plots import Plot

_POINTS = "Grey points are beads, and squares are conditions with their 95% intervals."
_REPLICATES = " Rings are replicates, and the intervals hold their scatter."
_Makers = dict[str, tuple[Callable[[StudyTables], list[Plot]], str]]
# By the name of each figure, its quantity and its caption. The report and the dock show only the two that lead.
_LIFETIMES = {
    "tau_lb": ("tau_lb_s", "The time for a loop to break."),
    "unlooped_lifetime": ("mean_unlooped_dwell_s", "The time until the next loop forms."),
    "resolved_looped_dwell": ("resolved_looped_dwell_s", "How long loops last, with dwells under {dead_time} merged."),
    "resolved_unlooped_dwell": (
        "resolved_unlooped_dwell_s",
        "The time between loops, with dwells under {dead_time} merged.",
    ),
    "tau_lf": ("tau_lf_s", "The time for a loop to form, counted while one can."),
}
_SIDE_BY_SIDE: _Makers = {
    "looping_probability": (study_plots.looping, "The share of the time that the beads which can loop are looped."),
    **{
        name: (partial(study_plots.lifetimes, quantity=quantity), caption)
        for name, (quantity, caption) in _LIFETIMES.items()
    },
    "rms": (study_plots.ranges, "The RMS distance from the anchor, over each bead's whole trace."),
}
_SURVIVAL = "The share of the decoded {} that last longer than a time (Kaplan-Meier). The briefest are not decoded."
_OTHERS: _Makers = {
    "titration": (
        study_plots.titration,
        "The looping probability of the beads that can loop, and the two-operator model.",
    ),
    "rms_histograms": (
        study_plots.rms_histograms,
        "How the RMS in a 4 s window is distributed, over all pooled beads.",
    ),
    "relative_rms_histograms": (
        study_plots.relative_rms_histograms,
        "How the RMS in a 4 s window is distributed, with each bead's divided by that of its own control.",
    ),
    "looped_survival": (partial(study_plots.dwell_survival, looped=True), _SURVIVAL.format("loops")),
    "unlooped_survival": (partial(study_plots.dwell_survival, looped=False), _SURVIVAL.format("unlooped spells")),
}


@dataclass(frozen=True)
class StudyFigure:
    name: str
    caption: str
    paint: Painter
    numbers: pd.DataFrame
    height_of_names_in: float = 0.0

    def drawn(self, size_in: tuple[float, float]) -> Figure:
        figure = Figure((size_in[0], size_in[1] + self.height_of_names_in), layout="constrained")
        self.paint(figure.add_subplot())
        return figure


def figures(study: StudyTables, *, needs_fonts: bool = False) -> Iterator[StudyFigure]:
    """A file that ``needs_fonts`` gets a number in place of any name that no installed font can draw."""
    stand_ins = _stand_ins(study) if needs_fonts else {}
    points = f" {_POINTS}{_REPLICATES * (len(study.replicates) > 0)} {_counts(study)}"
    dead_time = f"{study.conditions.get('dead_time_s', pd.Series(dtype=float)).max():g} s"
    for makers, more in ((_SIDE_BY_SIDE, points), (_OTHERS, "")):
        for name, (maker, caption) in makers.items():
            for plot in maker(study):
                shown, key = _with_stand_ins(replace(plot, title=""), stand_ins)
                paint = partial(draw.on_axes, plot=shown)
                text = caption.format(dead_time=dead_time) + more + key
                yield StudyFigure(name, text, paint, _numbers(plot), draw.height_of_names_in(shown))
    states, rates = (
        study.shared.get(name, pd.DataFrame(columns=["condition"])) for name in ("shared_states", "shared_rates")
    )
    for at, name in enumerate(states.condition.unique(), 1):
        own_states, own_rates = states[states.condition == name], rates[rates.condition == name]
        if scheme.has_scheme(own_states, own_rates):
            caption = " ".join([f"{name}: {scheme.CAPTION}", *scheme.scheme_sentences(own_states, own_rates)])
            paint = partial(scheme.draw_scheme, states=own_states, rates=own_rates)
            yield StudyFigure(f"scheme_{at}", caption, paint, own_rates)


def _counts(study: StudyTables) -> str:
    """Say how many beads and replicates stand behind each condition."""
    n_replicates = study.replicates.get("condition", pd.Series()).value_counts()
    parts = []
    for row in study.conditions.to_dict("records"):
        n = n_replicates.get(row["condition"], 0)
        parts.append(f"{row['condition']}, {counted(int(row['n_beads']), 'bead')}" + f" in {n} replicates" * int(n > 1))
    return f"The data are: {'; '.join(parts)}."


def is_in_the_answer(figure: StudyFigure, study: StudyTables) -> bool:
    return figure.name not in _LIFETIMES or _LIFETIMES[figure.name][0] in study.lifetimes


def _with_stand_ins(plot: Plot, stand_ins: Mapping[str, str]) -> tuple[Plot, str]:
    """Also return the sentences that tell the caption's reader what each stands for."""
    names = {name for _, name in plot.x_ticks} | {series.label for series in plot.series}
    key = "".join(f" {stand_in} is {name}." for name, stand_in in stand_ins.items() if name in names)
    ticks = [(place, stand_ins.get(name, name)) for place, name in plot.x_ticks]
    series = [replace(curve, label=curve.label and stand_ins.get(curve.label, curve.label)) for curve in plot.series]
    return replace(plot, x_ticks=ticks, series=series), key


def _stand_ins(study: StudyTables) -> dict[str, str]:
    """Number the names for which no font is installed, since they would be drawn as boxes."""
    names = dict.fromkeys([*study.conditions.get("condition", ()), *study.conditions.get("construct", ())])
    return {name: f"[{at}]" for at, name in enumerate((name for name in names if not can_be_drawn(name)), 1)}


def _numbers(plot: Plot) -> pd.DataFrame:
    if plot.table is not None:
        return plot.table
    table = plot.numbers(np.array([-np.inf, np.inf])).drop(columns="bead", errors="ignore")
    return table.rename(columns=lambda label: re.sub(r"\W+", "_", label).strip("_").lower())


def save(study: StudyTables, folder: Path, suffix: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    captions = []
    # An SVG holds text as text, and whatever shows it finds a font.
    for own in figures(study, needs_fonts=suffix != "svg"):
        draw.save(own.drawn(draw.COLUMN_IN), folder / f"{own.name}.{suffix}")
        write_csv(own.numbers, folder / f"{own.name}.csv")
        captions.append(f"{own.name}.{suffix}: {own.caption}\n")
    (folder / "captions.txt").write_text("".join(captions), encoding="utf-8")

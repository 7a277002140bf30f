"""Plots of a field's course in time, as plain data."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..tables.result import ResultTables
from ..tables.time_tables import periods_as_conditions, titration_of
from ..traces.trace import Ending
from .plots import GREY, INK, STATE_COLOURS, Plot, Series, TimeSpan
from .study_plots import kaplan_meier, titration_curves


def period_spans(periods: pd.DataFrame) -> list[TimeSpan]:
    rows = periods.drop_duplicates(["period", "start_s"]).itertuples() if len(periods) else ()
    return [TimeSpan(str(row.period), row.start_s, row.end_s) for row in rows]


def course_plots(course: pd.DataFrame, periods: pd.DataFrame) -> list[Plot]:
    """The looping probability, and the two rates, from time_course.csv and periods.csv."""
    if not len(course) or not (course.looping_probability > 0).any():
        return []
    times_s, spans = course.time_s.to_numpy(), period_spans(periods)

    def with_intervals(name: str, colour: str, label: str | None, lowest: float = 0.0) -> list[Series]:
        value, low, high = (course[f"{name}{part}"].to_numpy(float) for part in ("", "_low", "_high"))
        bars = np.column_stack([np.maximum(low, lowest), high]).ravel()
        return [
            Series(times_s.repeat(2), bars, colour, "pairs"),
            Series(course[["start_s", "end_s"]].to_numpy(float).ravel(), value.repeat(2), colour, "bars"),
            Series(times_s, value, colour, "points", label),
        ]

    rates = course[["forming_per_s", "breaking_per_s", "forming_per_s_high"]].to_numpy(float)
    lowest = np.min(rates, where=rates > 0, initial=1.0) / 3  # A logarithmic axis has no zero.
    series = with_intervals("forming_per_s", STATE_COLOURS[0], "loops form", lowest)
    series += with_intervals("breaking_per_s", STATE_COLOURS[1], "loops break", lowest)
    probability = with_intervals("looping_probability", INK, None)
    return [
        Plot("Looping in time", "time (s)", "looping probability", probability, spans=spans),
        Plot("Rates in time", "time (s)", "rate (1/s)", series, log_y=True, spans=spans),
    ]


def time_course(results: ResultTables) -> list[Plot]:
    return course_plots(results.time_course, results.periods)


def titration(results: ResultTables) -> list[Plot]:
    """Of periods that are named by their concentrations."""
    if not len(results.titration):
        return []
    found = titration_curves(
        titration_of(results.periods, results.settings.kd), periods_as_conditions(results.periods), {}
    )
    return [replace(plot, title="Titration") for plot in found]


def survival(results: ResultTables) -> list[Plot]:
    """The share of the beads that have not left (Kaplan and Meier). A track that ends in any other way is censored."""
    if "ended_by" not in results.dwells or not (results.dwells.ended_by == Ending.LOSS).any():
        return []
    dwells = results.dwells[results.dwells.field == results.dwells.field.iloc[0]]
    last = dwells.groupby("bead").tail(1)
    ends_s, lost = (last.start_s + last.duration_s).to_numpy(), (last.ended_by == Ending.LOSS).to_numpy()
    times_s, shares = kaplan_meier(ends_s, lost, dwells.start_s.min())
    series = [Series(times_s.repeat(2)[1:], shares.repeat(2)[:-1])]
    looped = (last.state > 0).to_numpy()
    for own, colour, label in (
        (lost & looped, STATE_COLOURS[1], "left from a loop"),
        (lost & ~looped, STATE_COLOURS[0], "left unlooped"),
        (~lost, GREY, "stayed"),
    ):
        if own.any():
            series.append(
                Series(
                    ends_s[own],
                    np.interp(ends_s[own], times_s, shares),
                    colour,
                    "points",
                    label,
                    last.bead[own].tolist(),
                )
            )
    return [Plot("Survival of the tethers", "time (s)", "share still tethered", series)]

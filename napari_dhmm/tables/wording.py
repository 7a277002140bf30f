"""Numbers as people read them, the same on the command line, in the report and in napari."""

import math
from collections.abc import Container
from types import SimpleNamespace
from typing import Any

import pandas as pd

from ..kinetics.model.priors import OPTION_PENALTY
from ..kinetics.summary.bead_fit import NOT_FITTED
from ..kinetics.summary.population import OF_LOSS, are_cuts
from ..messages.names import (
    FORMATION_TIME,
    LOOP_LIFETIME,
    PROBABILITY,
    UNLOOPED_LIFETIME,
    capitalised,
    counted,
    state_name,
)
from ..messages.numbers import number as number
from ..messages.numbers import with_interval as with_interval
from ..traces.trace import Flag

VERDICTS = {
    "looping": "looping",
    "no_transitions": "no transitions",
    "too_short": "too short",
    "misfit": "model does not fit",
}
QUANTITIES = {
    "tau_lf_s": f"{FORMATION_TIME} (s)",
    "tau_lb_s": f"{LOOP_LIFETIME} (s)",
    "looping_probability": PROBABILITY,
    "free_energy_kt": "free energy of looping (kT)",
    "mean_unlooped_dwell_s": f"{UNLOOPED_LIFETIME} (s)",
    "active_fraction": "share of beads that can loop",
    "looping_probability_active": f"{PROBABILITY} of the beads that can loop",
    "mean_looped_dwell_s": "time to opening or loss (s)",
    "loops_ending_in_loss": "share of loops that end in loss",
    "loss_rate_unlooped_per_s": "rate of loss when unlooped (1/s)",
    "mean_dormant_s": "mean dormant time (s)",
}
MAIN_QUANTITIES = ("tau_lb_s", "mean_unlooped_dwell_s", "looping_probability")
LIFETIME_HEADINGS = tuple(capitalised(QUANTITIES[name]) for name in MAIN_QUANTITIES[:2])
LIFETIME_LEGEND = (
    f"The {LOOP_LIFETIME} is the mean time for a loop to open (tau_LB of Beausang and Nelson), and the "
    f"{UNLOOPED_LIFETIME} the mean time until the next one forms. The {FORMATION_TIME} (their tau_LF) is the same, "
    "but counted only while the bead is close enough for a loop to form. Brackets are 95% intervals."
)


def by_quantity(table: pd.DataFrame) -> dict[str, Any]:
    """The rows of population.csv, or of one period. itertuples takes milliseconds, for which the window waits."""
    rows = (SimpleNamespace(**dict(zip(table.columns, values, strict=True))) for values in table.to_numpy(object))
    return {row.quantity: row for row in rows}


def main_quantities(population: pd.DataFrame) -> list[str]:
    """Where loops end in the loss of the bead, they last less long than their lifetime, so both are given."""
    cut = are_cuts(rows := by_quantity(population))
    # Results of the first format have tau_LF only.
    unlooped = "mean_unlooped_dwell_s" if "mean_unlooped_dwell_s" in rows else "tau_lf_s"
    return ["tau_lb_s", *["mean_looped_dwell_s"] * bool(cut), unlooped, "looping_probability"]


def unlooped_lifetime(mean_s: float, tau_lf_s: float, low_s: float, high_s: float) -> tuple[float, float, float]:
    """A bead's, with its interval, from the interval of tau_LF.

    The two differ by a factor that the step models fix. Where that is unknown, only a lower bound holds for both.
    """
    if math.isnan(factor := mean_s / tau_lf_s):
        return math.nan, low_s, math.inf if high_s == math.inf else math.nan
    return mean_s, low_s * factor, high_s * factor


def lifetimes(row: Any) -> list[str]:
    """Of a row of kinetics.csv, under LIFETIME_HEADINGS."""
    looped, forming = ([row[f"{name}{part}_s"] for part in ("", "_low", "_high")] for name in ("tau_lb", "tau_lf"))
    return [with_interval(*looped), with_interval(*unlooped_lifetime(row["mean_unlooped_dwell_s"], *forming))]


SUMMARY_HEADINGS = (
    *("Bead", "Status", "RMS (nm)", "Verdict", "States"),
    *LIFETIME_HEADINGS,
    *("Time looped", "Loops", "Left out"),
)


def status(row: Any) -> str:
    """Of a row of ``ResultTables.summary``."""
    set_apart = row["status"] == "ok" and row.get("pooled") in (False,) and row["verdict"] not in NOT_FITTED
    return "not pooled" if set_apart else row["status"].replace("_", " ")


def summary_cells(row: Any) -> list[str]:
    """One row of ``ResultTables.summary``, under SUMMARY_HEADINGS."""
    fit = [""] * 6
    if isinstance(row.get("verdict"), str):
        fit[0] = VERDICTS[row["verdict"]]
        if row["verdict"] not in NOT_FITTED:
            fit[1:] = [
                f"{row['n_states']:.0f}",
                *lifetimes(row),
                "" if math.isnan(row["looped_fraction"]) else f"{row['looped_fraction']:.0%}",
                f"{row['n_events']:.0f}",
            ]
    left_out = sum(row.get(f"{flag.name.lower()}_fraction", 0) for flag in Flag)
    return [str(row["bead"]), status(row), number(row["rms_nm"]), *fit, f"{left_out:.1%}"]


def state_headings(columns: Container[str]) -> list[str]:
    lengths = ["Length (bp)", "Loop (bp)"] * ("loop_bp" in columns)
    return ["State", "RMS (nm)", "Share of time", "Lifetime (s)", *lengths]


def state_cells(row: Any, n_states: int = 3) -> list[str]:
    name = state_name(int(row["state"]), n_states)
    cells = [name, number(row["rms_nm"]), f"{row['occupancy']:.0%}", number(row["mean_dwell_s"])]
    return cells + [_base_pairs(row, name) for name in ("length", "loop") if "loop_bp" in row]


def _base_pairs(row: Any, name: str) -> str:
    return with_interval(*(row[f"{name}{part}_bp"] for part in ("", "_low", "_high")))


def loop_lines(states: pd.DataFrame) -> list[str]:
    loops = states.dropna(subset="loop_bp").to_dict("records") if "loop_bp" in states else []
    return [f"loop of state {row['state']} (bp): {_base_pairs(row, 'loop')}" for row in loops]


def titration_lines(table: pd.DataFrame) -> list[str]:
    lines = []
    for row in table.to_dict("records"):
        name = {"j_factor": "J-factor", "k_1": "K1", "k_2": "K2"}[row["quantity"]]
        name += f" of {row['construct']}" if row.get("construct") else ""
        if row["low"] == row["high"]:
            lines.append(f"{name}: {row['value']:g} nM, as given")
        elif with_interval(row["value"], row["low"], row["high"]):
            lines.append(f"{name}: {_with_unit(row['value'], row['low'], row['high'], ' nM')}")
    return lines


def spread(row: Any) -> str:
    """Of a row of population.csv. A lifetime's is given where the beads are known to differ."""
    if row.quantity.endswith("_s"):
        return f"{math.exp(row.spread):.1f}-fold" if row.heterogeneous and row.spread > 0 else ""
    return number(row.spread) if row.spread > 0 else ""


def pooled_rows(population: pd.DataFrame) -> list[Any]:
    """The rows that have something to say. A lone bead has only its own."""
    if not len(population) or population.n_beads.max() < 2:
        return []
    return telling(population)


def telling(quantities: pd.DataFrame) -> list[Any]:
    """The main quantities come first. Loss and dormancy are not spoken of where there was none."""
    lost = (quantities.value[quantities.quantity.isin(OF_LOSS[1:])] > 0).any()
    rows = quantities[quantities.quantity.isin(QUANTITIES) & (lost | ~quantities.quantity.isin(OF_LOSS))]
    rows = rows[(rows.quantity != "mean_dormant_s") | (rows.value > 0)]
    known = [row for row in rows.itertuples() if with_interval(row.value, row.low, row.high)]
    order = [*MAIN_QUANTITIES, *QUANTITIES]
    return sorted(known, key=lambda row: order.index(row.quantity))


def pooled_lines(population: pd.DataFrame, shared_states: pd.DataFrame) -> list[str]:
    lines = []
    for row in pooled_rows(population):
        differ = f"; they differ {spread(row)} (SD)" if row.heterogeneous and spread(row) else ""
        value = with_interval(row.value, row.low, row.high)
        lines.append(f"{QUANTITIES[row.quantity]}: {value}, from {row.n_beads} bead{'s' * (row.n_beads != 1)}{differ}")
    if lines and len(shared_states):
        lines += [f"states: {_levels(shared_states)}", *loop_lines(shared_states)]
    return lines


def _levels(states: pd.DataFrame) -> str:
    return ", ".join(f"{number(row.rms_nm)} nm ({row.occupancy:.0%})" for row in states.itertuples())


def _with_unit(value: float, low: float, high: float, unit: str) -> str:
    """Such as '9.9 s (7.7-12.4)'."""
    figure, bracket, interval = with_interval(value, low, high).partition(" (")
    return f"{figure}{unit}{bracket}{interval}"


def _phrases(rows: dict[str, Any]) -> list[str]:
    return [
        f"{words} {_with_unit(row.value, row.low, row.high, unit)}"
        for quantity, words, unit in (
            ("tau_lb_s", LOOP_LIFETIME, " s"),
            ("mean_looped_dwell_s", QUANTITIES["mean_looped_dwell_s"].removesuffix(" (s)"), " s"),
            ("mean_unlooped_dwell_s", UNLOOPED_LIFETIME, " s"),
            ("looping_probability", PROBABILITY, ""),
        )
        if (row := rows.get(quantity)) and (quantity != "mean_looped_dwell_s" or are_cuts(rows))
    ]


def period_sentences(periods: pd.DataFrame) -> list[str]:
    """The answer for each of several periods, in words."""
    if not len(periods) or len(groups := periods.groupby(["start_s", "period"])) < 2:
        return []
    lines = []
    for _, own in groups:
        rows, first = {row.quantity: row for row in telling(own)}, own.iloc[0]
        loops = "looping_probability" in rows and rows["looping_probability"].value > 0
        answer = ", ".join(_phrases(rows)) if loops else "no loops"
        lines.append(f"{first.period} ({first.start_s:.0f}-{first.end_s:.0f} s): {answer}.")
    return lines


def pooled_sentence(population: pd.DataFrame, shared_states: pd.DataFrame) -> str:
    """The answer in one line."""
    rows = {row.quantity: row for row in telling(population)} if len(population) else {}
    if not (phrases := _phrases(rows)):
        return ""
    differ = ", which differ" if any(row.heterogeneous for row in rows.values()) else ""
    levels, beads = _levels(shared_states), counted(population.n_beads.max(), "bead")
    return f"{beads}{differ}: {', '.join(phrases)}." + f" States: {levels}." * bool(levels)


COMPONENT_HEADINGS = ("State", "Kind of dwell (s)", "Share of the dwells", "Evidence for two kinds")


def component_cells(row: Any) -> list[str]:
    lifetime = with_interval(*(row[f"lifetime{part}_s"] for part in ("", "_low", "_high")))
    weight = with_interval(*(row[f"weight{part}"] for part in ("", "_low", "_high")))
    return [str(row["state"]), lifetime, weight, "strong" if row["gain"] > OPTION_PENALTY else "weak"]


def fields_sentence(kinetics: pd.DataFrame) -> str:
    """How the two fields were combined. Empty for a progressive recording."""
    if "time_step_s" not in kinetics or kinetics.field.nunique() < 3:
        return ""
    steps_s = kinetics.time_step_s[~kinetics.verdict.isin(NOT_FITTED)]
    if steps_s.nunique() > 1:
        return f"The fields are in a consistent order, so the combined fit is one chain at {steps_s.min():.3g} s."
    return (
        f"The combined fit averages the two fields, each at {kinetics.time_step_s.max():.3g} s. One chain through "
        "both needs learned step models and a consistent order of the fields."
    )


def setting(value: Any) -> str:
    """A value of run.json, without the digits that only a computer needs."""
    if isinstance(value, dict):
        return "; ".join(f"{name}: {setting(own)}" for name, own in value.items())
    if isinstance(value, list | tuple):
        return ("; " if value and isinstance(value[0], list) else ", ").join(map(setting, value))
    return f"{value:.6f}".rstrip("0").rstrip(".") if isinstance(value, float) else str(value)


def rate(row: Any) -> str:
    """A row of rates.csv. A move that may never happen has only its upper bound."""
    value, low, high = (row[f"rate{part}_per_s"] for part in ("", "_low", "_high"))
    return with_interval(value if low > 1e-9 else math.nan, low if low > 1e-9 else 0.0, high)

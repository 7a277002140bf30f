"""Numbers as people read them, the same on the command line, in the report and in napari."""

import math
from collections.abc import Container, Mapping, Sequence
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
from ..messages.numbers import number, with_interval

QUANTITIES = {
    "tau_lf_s": f"{FORMATION_TIME} (s)",
    "tau_lb_s": f"{LOOP_LIFETIME} (s)",
    "looping_probability": f"{PROBABILITY} of all beads",
    "free_energy_kt": "free energy of looping (kT)",
    "mean_unlooped_dwell_s": f"{UNLOOPED_LIFETIME} (s)",
    "active_fraction": "share of beads that can loop",
    "looping_probability_active": f"{PROBABILITY} of the beads that can loop",
    "mean_looped_dwell_s": "time to opening or loss (s)",
    "loops_ending_in_loss": "share of loops that end in loss",
    "loss_rate_unlooped_per_s": "rate of loss when unlooped (1/s)",
    "mean_dormant_s": "mean dormant time (s)",
    "resolved_looped_dwell_s": "resolved looped dwell (s)",
    "resolved_unlooped_dwell_s": "resolved unlooped dwell (s)",
    "dead_time_s": "dead time of the resolved dwells (s)",
}
# Either pair can lead an answer. Its probability is of the same beads, where any loop.
PAPERS_LIFETIMES = ("tau_lb_s", "mean_unlooped_dwell_s")
RESOLVED_DWELLS = ("resolved_looped_dwell_s", "resolved_unlooped_dwell_s")
SHOWN_PROBABILITY = "looping_probability_active"
LIFETIME_LEGEND = (
    f"The {LOOP_LIFETIME} is the mean time for a loop to open (tau_LB of Beausang and Nelson), and the "
    f"{UNLOOPED_LIFETIME} the mean time until the next one forms. The {FORMATION_TIME} (their tau_LF) is the same, "
    "but counted only while the bead is close enough for a loop to form. The resolved dwells are the means after "
    "each dwell under the dead time has been merged into the one before. Brackets are 95% intervals."
)


def by_quantity(table: pd.DataFrame) -> dict[str, Any]:
    """The rows of population.csv, or of one period. itertuples takes milliseconds, for which the window waits."""
    rows = (SimpleNamespace(**dict(zip(table.columns, values, strict=True))) for values in table.to_numpy(object))
    return {row.quantity: row for row in rows}


def leading_lifetimes(rows: Mapping[str, Any]) -> tuple[str, str]:
    """Name the looped and the unlooped one that the data determine. ``rows`` are those of ``by_quantity``."""
    if "unseen_dwells_decide" in rows and rows["unseen_dwells_decide"].value == 1:
        return RESOLVED_DWELLS
    # Results of the first format have tau_LF only.
    return ("tau_lb_s", "tau_lf_s") if rows and "mean_unlooped_dwell_s" not in rows else PAPERS_LIFETIMES


def main_quantities(rows: Mapping[str, Any]) -> list[str]:
    """Where loops end in the loss of the bead, they last less long than their lifetime, so both are given."""
    looped, unlooped = leading_lifetimes(rows)
    return [looped, *["mean_looped_dwell_s"] * are_cuts(rows), unlooped, SHOWN_PROBABILITY]


def heading(quantity: str) -> str:
    """Name one of the ``main_quantities`` above its column."""
    return capitalised(PROBABILITY if quantity == SHOWN_PROBABILITY else QUANTITIES[quantity])


def shown_row(rows: Mapping[str, Any], quantity: str) -> Any:
    """Where no bead is known to loop, the probability of all beads stands in for that of those that can."""
    if quantity == SHOWN_PROBABILITY and (quantity not in rows or math.isnan(rows[quantity].low)):
        return rows["looping_probability"]
    return rows[quantity]


def shown(rows: Mapping[str, Any], quantity: str) -> str:
    row = shown_row(rows, quantity)
    return with_interval(row.value, row.low, row.high)


def over_beads(row: Any) -> str:
    """Give the mean of a row of population.csv over its beads, with its standard error and their number."""
    if not getattr(row, "n_averaged", 0):
        return ""
    return f"{number(row.bead_mean)} \N{PLUS-MINUS SIGN} {number(row.bead_sem)}, n = {row.n_averaged:.0f}"


def unlooped_lifetime(mean_s: float, tau_lf_s: float, low_s: float, high_s: float) -> tuple[float, float, float]:
    """A bead's, with its interval, from the interval of tau_LF.

    The two differ by a factor that the step models fix. Where that is unknown, only a lower bound holds for both.
    """
    if math.isnan(factor := mean_s / tau_lf_s):
        return math.nan, low_s, math.inf if high_s == math.inf else math.nan
    return mean_s, low_s * factor, high_s * factor


def own_lifetime(row: Any, quantity: str) -> tuple[float, float, float]:
    """Take a lifetime and its limits from a row of kinetics.csv."""
    if quantity == "mean_unlooped_dwell_s":
        return unlooped_lifetime(row[quantity], *own_lifetime(row, "tau_lf_s"))
    stem = quantity.removesuffix("_s")
    return row[quantity], row[f"{stem}_low_s"], row[f"{stem}_high_s"]


def lifetimes(row: Any, quantities: Sequence[str] = PAPERS_LIFETIMES) -> list[str]:
    """Word those of a row of kinetics.csv."""
    return [with_interval(*own_lifetime(row, quantity)) for quantity in quantities]


def state_headings(columns: Container[str]) -> list[str]:
    lengths = ["Length (bp)", "Loop (bp)"] * ("loop_bp" in columns)
    return ["State", "RMS (nm)", "Share of time", *lengths]


def state_cells(row: Any, n_states: int) -> list[str]:
    name = state_name(int(row["state"]), n_states)
    cells = [name, number(row["rms_nm"]), percent(row["occupancy"])]
    return cells + [_base_pairs(row, name) for name in ("length", "loop") if "loop_bp" in row]


def percent(share: float) -> str:
    return "" if math.isnan(share) else f"{share:.0%}"


def _base_pairs(row: Any, name: str) -> str:
    return with_interval(*(row[f"{name}{part}_bp"] for part in ("", "_low", "_high")))


def loop_lines(states: pd.DataFrame) -> list[str]:
    loops = states.dropna(subset="loop_bp").to_dict("records") if "loop_bp" in states else []
    return [f"loop (bp) when {state_name(row['state'], len(states))}: {_base_pairs(row, 'loop')}" for row in loops]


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
    order = [*main_quantities(by_quantity(quantities)), *QUANTITIES]
    return sorted(known, key=lambda row: order.index(row.quantity))


def quantity_line(row: Any) -> str:
    """Word all of a row of population.csv."""
    line = f"{QUANTITIES[row.quantity]}: {with_interval(row.value, row.low, row.high)}"
    if row.n_beads > 1:
        line += f", from {counted(row.n_beads, 'bead')}"
    if row.heterogeneous and spread(row):
        line += f"; they differ {spread(row)} (SD)"
    return f"{line}; mean and SEM {over_beads(row)}" if over_beads(row) else line


def pooled_lines(population: pd.DataFrame, shared_states: pd.DataFrame) -> list[str]:
    lines = [quantity_line(row) for row in pooled_rows(population)]
    if lines and len(shared_states):
        lines += [f"states: {_levels(shared_states)}", *loop_lines(shared_states)]
    return lines


def _levels(states: pd.DataFrame) -> str:
    return ", ".join(f"{number(row.rms_nm)} nm ({row.occupancy:.0%})" for row in states.itertuples())


def _with_unit(value: float, low: float, high: float, unit: str) -> str:
    """Such as '9.9 s (7.7-12.4)'."""
    figure, bracket, interval = with_interval(value, low, high).partition(" (")
    return f"{figure}{unit}{bracket}{interval}"


def in_one_line(rows: Mapping[str, Any], quantities: Sequence[str]) -> str:
    """Word these of the ``main_quantities``, as in 'loop lifetime 9.9 s (7.7-12.4), ...'."""
    phrases = []
    for quantity in (one for one in quantities if shown(rows, one)):
        row, (words, in_seconds, _) = shown_row(rows, quantity), heading(quantity).lower().partition(" (s)")
        phrases.append(f"{words} {_with_unit(row.value, row.low, row.high, ' s' if in_seconds else '')}")
    return ", ".join(phrases)


def period_sentences(periods: pd.DataFrame, population: pd.DataFrame) -> list[str]:
    """Word the answer for each of several periods."""
    if not len(periods) or len(groups := periods.groupby(["start_s", "period"])) < 2:
        return []
    lines, quantities = [], main_quantities(by_quantity(population))
    for _, own in groups:
        rows, first = by_quantity(own), own.iloc[0]
        answer = "no loops" if rows["looping_probability"].value == 0 else in_one_line(rows, quantities)
        lines.append(f"{first.period} ({first.start_s:.0f}-{first.end_s:.0f} s): {answer or 'no numbers'}.")
    return lines


COMPONENT_HEADINGS = ("State", "Kind of dwell (s)", "Share of the dwells", "Evidence for two kinds")


def component_cells(row: Any, n_states: int) -> list[str]:
    lifetime = with_interval(*(row[f"lifetime{part}_s"] for part in ("", "_low", "_high")))
    weight = with_interval(*(row[f"weight{part}"] for part in ("", "_low", "_high")))
    return [
        state_name(int(row["state"]), n_states),
        lifetime,
        weight,
        "strong" if row["gain"] > OPTION_PENALTY else "weak",
    ]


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
        return "; ".join(f"{name}: {setting(part)}" for name, part in value.items())
    if isinstance(value, list | tuple):
        return ("; " if value and isinstance(value[0], list) else ", ").join(map(setting, value))
    return f"{value:.6f}".rstrip("0").rstrip(".") if isinstance(value, float) else str(value)


def rate(row: Any) -> str:
    """A row of rates.csv. A move that may never happen has only its upper bound."""
    value, low, high = (row[f"rate{part}_per_s"] for part in ("", "_low", "_high"))
    return with_interval(value if low > 1e-9 else math.nan, low if low > 1e-9 else 0.0, high)


def rate_cells(row: Any, n_states: int) -> list[str]:
    return [*(state_name(int(row[end]), n_states) for end in ("from_state", "to_state")), rate(row)]

"""Numbers as people read them, the same on the command line, in the report and in napari."""

import math
from typing import Any

from .tables import ResultTables

VERDICTS = {"looping": "looping", "no_transitions": "no transitions", "too_short": "too short"}
QUANTITIES = {
    "tau_lf_s": "tau_LF (s)",
    "tau_lb_s": "tau_LB (s)",
    "looping_probability": "looping probability",
    "free_energy_kt": "free energy of looping (kT)",
}
LIFETIME_LEGEND = (
    "tau_LF is the time to form a loop, counted while the bead is close enough for one to form; tau_LB is the time "
    "for a loop to break. Brackets are 95% intervals."
)


def number(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if abs(value) >= 99.5 else f"{value:.1f}" if abs(value) >= 0.995 else f"{value:.2g}"


def with_interval(value: float, low: float, high: float) -> str:
    """Such as '9.9 (7.7-12.4)', or '> 200' where there is only a bound."""
    if math.isnan(value):
        return f"> {number(low)}" if low > 0 and math.isinf(high) else f"< {number(high)}" if high < math.inf else ""
    if math.isnan(low):
        return number(value)
    return f"{number(value)} ({number(low)}{' to ' if low < 0 else '-'}{number(high)})"


def lifetimes(row: Any) -> list[str]:
    return [with_interval(*(row[f"{name}{part}_s"] for part in ("", "_low", "_high"))) for name in ("tau_lf", "tau_lb")]


SUMMARY_HEADINGS = (
    "Bead",
    "Status",
    "RMS (nm)",
    "Verdict",
    "States",
    "tau_LF (s)",
    "tau_LB (s)",
    "Looped",
    "Loops",
    "Left out",
)


def summary_cells(row: Any) -> list[str]:
    """One row of ``ResultTables.summary``, under SUMMARY_HEADINGS."""
    fit = [""] * 6
    if isinstance(row.get("verdict"), str):
        fit[0] = VERDICTS[row["verdict"]]
        if row["verdict"] != "too_short":
            fit[1:] = [
                f"{row['n_states']:.0f}",
                *lifetimes(row),
                f"{row['looped_fraction']:.0%}",
                f"{row['n_events']:.0f}",
            ]
    left_out = sum(row[f"{flag}_fraction"] for flag in ("stuck", "outlier", "lost", "excluded"))
    return [str(row["bead"]), row["status"], number(row["rms_nm"]), *fit, f"{left_out:.1%}"]


def pooled_lines(results: ResultTables) -> list[str]:
    return [
        f"{QUANTITIES[row.quantity]}: {with_interval(row.value, row.low, row.high)}, from {row.n_beads} beads"
        for row in results.population.itertuples()
        if row.n_beads > 1 and not math.isnan(row.value)
    ]


def rate(row: Any) -> str:
    """A row of rates.csv. A move that may never happen has only its upper bound."""
    value, low, high = (row[f"rate{part}_per_s"] for part in ("", "_low", "_high"))
    return with_interval(value if low > 1e-9 else math.nan, low if low > 1e-9 else 0.0, high)

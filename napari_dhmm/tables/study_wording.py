"""A study's comparisons as people read them, the same on the command line, in the report and in napari."""

from typing import Any

import pandas as pd

from ..messages.names import capitalised
from ..messages.numbers import number, with_interval
from .wording import QUANTITIES, SHOWN_PROBABILITY

_RATIOS = {
    "tau_lb_s": "loops last {effect} times as long",
    "mean_unlooped_dwell_s": "the unlooped lifetime is {effect} times as long",
    "tau_lf_s": "the loop formation time is {effect} times as long",
    "resolved_looped_dwell_s": "resolved loops last {effect} times as long",
    "resolved_unlooped_dwell_s": "resolved unlooped dwells last {effect} times as long",
    "j_factor": "the J-factor is {effect} times as large",
}
_DIFFERENCES = {
    "looping_probability": ("the looping probability of all beads", ""),
    "looping_probability_active": ("the looping probability of the beads that can loop", ""),
    "free_energy_kt": ("the free energy of looping", " kT"),
    "rms_nm": ("the RMS", " nm"),
}
NAMES = {name: words.removesuffix(" (s)") for name, words in QUANTITIES.items()}
NAMES |= {"j_factor": "J-factor", "rms_nm": "RMS (nm)"}
COMPARISON_HEADINGS = ("Condition", "Reference", "Quantity", "Effect", "p", "From")
COMPARISON_LEGEND = (
    "Brackets are 95% intervals, each on its own. The p-values of one quantity are adjusted for the number of "
    "conditions that are compared, by Holm's method."
)


def headings(quantities: list[str]) -> list[str]:
    return [capitalised(QUANTITIES.get(name, "mean RMS (nm)")) for name in quantities]


def _p(p_value: float) -> str:
    return "" if pd.isna(p_value) else "< 0.001" if p_value < 0.001 else f"{p_value:.2g}"


def _two_figures(value: float) -> str:
    """A ratio near 1 needs a digit more than a lifetime does."""
    return f"{value:.2f}" if 0.1 <= abs(value) < 10 else number(value)


def _effect(row: Any) -> tuple[str, str]:
    if row["kind"] == "ratio":
        return _two_figures(row["effect"]), f"{_two_figures(row['low'])}-{_two_figures(row['high'])}"
    return number(row["effect"]), with_interval(row["effect"], row["low"], row["high"]).partition(" (")[2][:-1]


def comparison_cells(row: Any) -> list[str]:
    """A row of comparisons.csv, under COMPARISON_HEADINGS."""
    effect, interval = _effect(row)
    names = [str(row["condition"]), str(row["reference"]), NAMES[row["quantity"]]]
    return [*names, f"{row['kind']} {effect} ({interval})", _p(row["p_value"]), f"{row['n']} {row['unit_of_test']}"]


def comparison_sentence(row: Any) -> str:
    effect, interval = _effect(row)
    if row["kind"] == "ratio":
        claim = f"{_RATIOS[row['quantity']].format(effect=effect)} as with {row['reference']}"
    else:
        name, unit = _DIFFERENCES[row["quantity"]]
        claim = f"{name} differs by {effect}{unit} from that with {row['reference']}"
    p_value = f"; p {'= ' * (row['p_value'] >= 0.001)}{_p(row['p_value'])}" * pd.notna(row["p_value"])
    return f"With {row['condition']}, {claim} (95% interval {interval}{p_value}; {row['n']} {row['unit_of_test']})."


def comparison_sentences(comparisons: pd.DataFrame, lifetimes: tuple[str, str]) -> list[str]:
    """Word those of the leading ``lifetimes`` and of the other quantities that a paper quotes; or else of the RMS."""
    if not len(comparisons):
        return []
    answers = comparisons[comparisons.p_value.notna()]
    # Against a reference that does not loop, only all beads can be compared.
    with_both = answers.condition.isin(answers.condition[answers.quantity == SHOWN_PROBABILITY])
    is_quoted = answers.quantity.isin([*lifetimes, SHOWN_PROBABILITY, "j_factor"])
    answers = answers[is_quoted | ((answers.quantity == "looping_probability") & ~with_both)]
    return [comparison_sentence(row) for row in (answers if len(answers) else comparisons).to_dict("records")]


def comparison_caveats(comparisons: pd.DataFrame) -> list[str]:
    if not len(comparisons) or not (comparisons.unit_of_test == "beads").any():
        return []
    return [
        "Comparisons from beads take each bead as independent, and so cannot tell a condition from its day or chamber. "
        "Repeat the experiment, and name the replicates."
    ]

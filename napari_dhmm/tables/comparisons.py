"""comparisons.csv: each condition of a study against its reference."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..kinetics.summary.estimates import Estimate
from ..kinetics.summary.replicates import Mean, mean_of, measured
from ..physics.titration import PROBABILITY
from .wording import RESOLVED_DWELLS

COLUMNS = ["condition", "reference", "quantity", "effect", "low", "high", "p_value", "kind", "unit_of_test", "n"]
RATIOS = ("tau_lb_s", "mean_unlooped_dwell_s", *RESOLVED_DWELLS, "tau_lf_s", "j_factor")
_DIFFERENCES = ("looping_probability", "looping_probability_active", "free_energy_kt", "rms_nm")
Row = Mapping[Any, Any]


def comparisons(
    conditions: pd.DataFrame, replicates: pd.DataFrame, references: Mapping[str, str], titration: pd.DataFrame
) -> pd.DataFrame:
    """``references`` names the reference of each condition that has one."""
    by_name = {row["condition"]: row for row in conditions.to_dict("records")}
    pairs = [(by_name[name], by_name[other]) for name, other in references.items() if {name, other} <= by_name.keys()]
    rows = [row for pair in pairs for row in _compared(*pair, replicates)]
    rows += _of_the_titration(
        titration, dict.fromkeys((compared["construct"], other["construct"]) for compared, other in pairs)
    )
    table = pd.DataFrame(rows, columns=COLUMNS)
    return table.assign(p_value=table.groupby("quantity").p_value.transform(_holm))


def _holm(p_values: pd.Series) -> pd.Series:
    """Adjusted so that the chance of any false difference among them is what the smallest says."""
    ordered = p_values.dropna().sort_values()
    return (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1).reindex(p_values.index)


def _measured(row: Row, quantity: str) -> Mean:
    """Of a row of conditions.csv or replicates.csv. At one concentration, J goes as the odds of being looped."""
    name = PROBABILITY if quantity == "j_factor" else quantity
    values = np.array([row.get(f"{name}{part}", np.nan) for part in ("", "_low", "_high")], float)
    if quantity == "j_factor":
        values = values / np.where(values < 1, 1 - values, np.nan)
    found = measured(Estimate(*values), in_ln=quantity in RATIOS)
    # A lone bead's RMS says nothing of how far beads differ.
    return Mean(np.nan, np.nan) if quantity == "rms_nm" and not found.variance else found


def _compared(condition: Row, reference: Row, replicates: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
    other_dna = condition["construct"] != reference["construct"]
    has_j = other_dna and condition["concentration_nm"] == reference["concentration_nm"] > 0
    listed = replicates.to_dict("records")
    for quantity in (*RATIOS, *_DIFFERENCES):
        if quantity == "j_factor" and not has_j:
            continue
        whole = [_measured(row, quantity) for row in (condition, reference)]
        each = [
            {
                replicate["replicate"]: found
                for replicate in listed
                if replicate["condition"] == row["condition"]
                and np.isfinite((found := _measured(replicate, quantity)).value)
            }
            for row in (condition, reference)
        ]
        effect, unit, n = _difference(whole, each, weighted=quantity in RATIOS)
        if np.isfinite(effect.value):
            n = n or int(condition["n_beads"] + reference["n_beads"])
            yield _row(condition["condition"], reference["condition"], quantity, effect, unit, n)


def _difference(whole: list[Mean], each: list[dict[str, Mean]], *, weighted: bool) -> tuple[Mean, str, int]:
    """The first less the second; what counted as independent; and how many of those there were, if not beads."""
    common = [name for name in each[0] if name in each[1]]
    if len(common) >= 2 and 2 * len(common) > max(map(len, each)):
        pairs = [(each[0][name], each[1][name]) for name in common]
        differences = [Mean(one.value - other.value, one.variance + other.variance) for one, other in pairs]
        return mean_of(differences, weighted=weighted), "paired replicates", len(common)
    means = [
        mean_of(list(by_replicate.values()), weighted=weighted) if len(by_replicate) > 1 else None
        for by_replicate in each
    ]
    if not any(means):
        return Mean(whole[0].value - whole[1].value, whole[0].variance + whole[1].variance), "beads", 0
    # A side with one replicate is taken to vary from day to day as the other does.
    known = next(filter(None, means))
    one, other = (
        mean or Mean(of_all_beads.value, of_all_beads.variance + known.between, known.freedom)
        for mean, of_all_beads in zip(means, whole, strict=True)
    )
    variance = one.variance + other.variance
    freedom = variance**2 / (one.variance**2 / one.freedom + other.variance**2 / other.freedom)  # Welch.
    freedom = freedom if all(means) else known.freedom
    return (
        Mean(one.value - other.value, variance, freedom),
        "replicates",
        sum(max(len(by_replicate), 1) for by_replicate in each),
    )


def _row(name: str, reference: str, quantity: str, effect: Mean, unit: str, n: int) -> tuple[Any, ...]:
    values, is_ratio = np.array([effect.value, *effect.limits]), quantity in RATIOS
    values = values.clip(-1, 1) if quantity.startswith("looping_probability") else values
    kind = "ratio" if is_ratio else "difference"
    return name, reference, quantity, *(np.exp(values) if is_ratio else values), effect.p_value, kind, unit, n


def _of_the_titration(titration: pd.DataFrame, constructs: Mapping[tuple[str, str], None]) -> Iterator[tuple[Any, ...]]:
    """The doubt about the dissociation constants is in both J-factors, so the interval is on the safe side."""
    fitted = titration[titration.quantity == "j_factor"].to_dict("records") if "construct" in titration else []
    ln_j = {row["construct"]: measured(Estimate(row["value"], row["low"], row["high"]), in_ln=True) for row in fitted}
    for name, reference in constructs:
        if name != reference and {name, reference} <= ln_j.keys():
            effect = Mean(ln_j[name].value - ln_j[reference].value, ln_j[name].variance + ln_j[reference].variance)
            if np.isfinite(effect.value):
                yield _row(name, reference, "j_factor", effect, "titrations", 2)

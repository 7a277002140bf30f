"""The tables that compare the conditions of a study."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..kinetics.summary.estimates import Estimate
from ..kinetics.summary.replicates import mean_of, measured
from ..physics.ruler import FEWEST_LENGTHS
from ..physics.titration import Titration, titration
from .study_wording import comparison_caveats, comparison_sentences
from .wording import PAPERS_LIFETIMES, RESOLVED_DWELLS, SHOWN_PROBABILITY

_RMS_COLUMNS = ["rms_nm", "rms_nm_low", "rms_nm_high"]
_WITH_A_MEAN = (*PAPERS_LIFETIMES, *RESOLVED_DWELLS, "looping_probability", SHOWN_PROBABILITY)
_NO_INTERVAL = {
    f"{name}_{limit}"
    for name in ("dead_time_s", "resolution_s", "unseen_dwells_decide", "beads_that_loop")
    for limit in ("low", "high")
}
ORIGIN_COLUMNS = ("construct", "length_bp")


@dataclass(frozen=True, eq=False)
class StudyTables:
    """``beads`` is all_beads.csv, and ``dwells`` all_dwells.csv. ``shared`` holds tables by the name of their file."""

    beads: pd.DataFrame
    conditions: pd.DataFrame
    kd_nm: tuple[float, float] | None = None
    shared: dict[str, pd.DataFrame] = field(default_factory=dict)
    replicates: pd.DataFrame = field(default_factory=pd.DataFrame)
    comparisons: pd.DataFrame = field(default_factory=pd.DataFrame)
    dwells: pd.DataFrame = field(default_factory=pd.DataFrame)
    rms_histograms: pd.DataFrame = field(default_factory=pd.DataFrame)
    relative_rms_histograms: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def accepted(self) -> pd.DataFrame:
        return self.beads[self.beads.status == "ok"]

    @property
    def lifetimes(self) -> tuple[str, str]:
        """Name the two that lead. They are the same for all conditions, so that those can be compared."""
        return (
            RESOLVED_DWELLS
            if (self.conditions.get("unseen_dwells_decide", pd.Series()) == 1).any()
            else PAPERS_LIFETIMES
        )

    @property
    def sentences(self) -> list[str]:
        return comparison_sentences(self.comparisons, self.lifetimes)

    @property
    def caveats(self) -> list[str]:
        rows = self.conditions.to_dict("records")
        own = [f"{row['condition']}: {text}" for row in rows if isinstance(text := row.get("caveats"), str) and text]
        return own + comparison_caveats(self.comparisons)

    @cached_property
    def titration(self) -> Titration:
        return titration(self.conditions, self.kd_nm, self.replicates)

    @cached_property
    def ruler(self) -> pd.DataFrame:
        """One row per bead of the conditions that have a length and no protein. Empty unless that makes a ruler."""
        beads = self.accepted
        loops = beads.condition.isin(beads.condition[beads.verdict == "looping"]) & (beads.concentration_nm != 0)
        plain = ~loops & (beads.verdict != "looping") & ~(beads.concentration_nm > 0) & beads.length_bp.notna()
        table = beads.loc[plain & ~beads.reason.str.contains("Set apart"), ["length_bp", "rms_nm", "file", "bead"]]
        return table.sort_values("length_bp", kind="stable")[
            : None if table.length_bp.nunique() >= FEWEST_LENGTHS else 0
        ]


def condition_row(name: str, pooled: pd.DataFrame, beads: pd.DataFrame, headline: list[str]) -> dict[str, object]:
    """From its population.csv, its accepted beads, and what changes the meaning of its numbers."""

    def common(column: str) -> object:
        return beads[column].iloc[0] if beads[column].nunique(dropna=False) == 1 else np.nan

    row = {"condition": name, "concentration_nm": common("concentration_nm"), "n_beads": pooled.n_beads.max()}
    row |= _side_by_side(pooled) | {"heterogeneous": pooled.heterogeneous.any()}
    spreads = pooled.set_index("quantity").spread
    row |= {"tau_lf_spread": spreads["tau_lf_s"], "tau_lb_spread": spreads["tau_lb_s"]}
    mean_nm, margin_nm = beads.rms_nm.mean(), beads.rms_nm.sem() * stdtrit(len(beads) - 1, 0.975)
    row |= {"rms_nm": mean_nm, "rms_nm_low": np.maximum(mean_nm - margin_nm, 0), "rms_nm_high": mean_nm + margin_nm}
    row |= {column: common(column) for column in ORIGIN_COLUMNS} | {"caveats": " ".join(headline)}
    for own in pooled[pooled.quantity.isin(_WITH_A_MEAN)].to_dict("records"):
        row |= {f"{own['quantity']}_{part}": own.get(part, np.nan) for part in ("bead_mean", "bead_sem", "n_averaged")}
    return {name: value for name, value in row.items() if name not in _NO_INTERVAL}


def as_shown(conditions: pd.DataFrame) -> pd.DataFrame:
    """Where no bead is known to loop, put the probability of all beads in place of that of those that can."""
    if not len(conditions):
        return conditions
    is_unknown = conditions[f"{SHOWN_PROBABILITY}_low"].isna()
    columns = {f"{SHOWN_PROBABILITY}{part}": f"looping_probability{part}" for part in ("", "_low", "_high")}
    return conditions.assign(**{new: conditions[new].mask(is_unknown, conditions[old]) for new, old in columns.items()})


def rms_over_replicates(replicates: pd.DataFrame) -> dict[str, float]:
    """The RMS columns of a condition's row, from the rows of its two or more replicates."""
    each = [measured(Estimate(*three), in_ln=False) for three in replicates[_RMS_COLUMNS].to_numpy(float)]
    mean = mean_of(each, weighted=False)
    return dict(zip(_RMS_COLUMNS, (mean.value, *mean.limits.clip(min=0)), strict=True))


def _side_by_side(quantities: pd.DataFrame) -> dict[str, object]:
    parts = {"": "value", "_low": "low", "_high": "high"}
    return {
        f"{row.quantity}{part}": getattr(row, name) for row in quantities.itertuples() for part, name in parts.items()
    }

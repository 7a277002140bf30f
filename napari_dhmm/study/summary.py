"""The tables and the report that compare a study's conditions."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..arrays import Array
from ..io.results import folder as result_folder
from ..io.results.csv_files import read_csv, write_csv
from ..report.comparison import study_page
from ..results.pooled_tables import separate_population
from ..results.tables import ResultTables
from .condition import Outcome

_Tables = dict[str, pd.DataFrame]
_QUANTITIES_BEFORE_THE_FLAG = 4  # Columns keep their places, for scripts that count them.


def write_summary(outcomes: list[Outcome], out: Path) -> dict[str, _Tables]:
    """Returns the pooled tables of each condition."""
    tables, recordings = [], []
    for outcome in outcomes:
        job = outcome.job
        listed = {"file": job.path.name, "folder": outcome.folder.name, "condition": outcome.label or job.condition}
        recording: dict[str, Any] = {**listed, "error": outcome.error}
        if not outcome.error:
            run = result_folder.read_run(outcome.folder)
            small = {name: read_csv(outcome.folder / f"{name}.csv") for name in ("beads", "kinetics")}
            summary = ResultTables(run, **small).summary
            origin = pd.DataFrame({**listed, "concentration_nm": job.concentration_nm}, summary.index)
            tables.append(pd.concat([origin, summary], axis=1))
            recording |= {"n_beads": len(summary), "n_warnings": len(run["warnings"])}
        recordings.append(recording)
    beads = pd.concat(tables, ignore_index=True)
    fitted = beads[beads.status == "ok"]
    joint = {outcome.label: outcome.pooled for outcome in outcomes if outcome.pooled}
    pooled, rows = {}, []
    for label, own in fitted.groupby("condition", sort=False):
        pooled[str(label)] = joint.get(str(label)) or {"population": separate_population(own)}
        rows.append(_condition_row(str(label), pooled[str(label)]["population"], own.concentration_nm.unique()))
    conditions = pd.DataFrame(rows)
    if len(conditions):
        conditions = conditions.sort_values("concentration_nm", kind="stable")
    with result_folder.staged(out) as stage:
        write_csv(beads, stage / "all_beads.csv")
        write_csv(conditions, stage / "conditions.csv")
        for name in ("shared_states", "shared_rates", "shared_components"):
            write_csv(_by_condition(joint, name), stage / f"{name}.csv")
        page = study_page(conditions, fitted, _by_condition(joint, "shared_states"), recordings)
        (stage / "report.html").write_text(page, encoding="utf-8")
    return pooled


def _by_condition(joint: dict[str, _Tables], name: str) -> pd.DataFrame:
    parts = [tables[name].assign(condition=label) for label, tables in joint.items() if len(tables.get(name, ()))]
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["condition"])
    return table[["condition", *table.columns.drop("condition")]]


def _condition_row(name: str, pooled: pd.DataFrame, amounts: Array) -> dict[str, Any]:
    row = {
        "condition": name,
        "concentration_nm": amounts[0] if len(amounts) == 1 else float("nan"),
        "n_beads": pooled.n_beads.max(),
    }
    for at, quantity in enumerate(pooled.itertuples()):
        if at == _QUANTITIES_BEFORE_THE_FLAG:
            row["heterogeneous"] = pooled.heterogeneous.any()
        row |= {
            quantity.quantity: quantity.value,
            f"{quantity.quantity}_low": quantity.low,
            f"{quantity.quantity}_high": quantity.high,
        }
    spreads = pooled.set_index("quantity").spread
    return {**row, "tau_lf_spread": spreads["tau_lf_s"], "tau_lb_spread": spreads["tau_lb_s"]}

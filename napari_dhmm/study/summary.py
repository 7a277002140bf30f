"""The tables and the report that compare a study's conditions."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..io import result_folder
from ..report.comparison import study_page
from ..results.kinetics_tables import population_table
from ..results.tables import ResultTables
from .run import Outcome


def write_summary(outcomes: list[Outcome], out: Path) -> None:
    tables, recordings = [], []
    for outcome in outcomes:
        job = outcome.job
        listed = {"file": job.path.name, "folder": outcome.folder.name, "condition": job.condition}
        recording: dict[str, Any] = {**listed, "error": outcome.error}
        if not outcome.error:
            run = result_folder.read_run(outcome.folder)
            small = {name: result_folder.read_csv(outcome.folder / f"{name}.csv") for name in ("beads", "kinetics")}
            summary = ResultTables(run, **small).summary
            tables.append(
                pd.concat(
                    [pd.DataFrame({**listed, "concentration_nm": job.concentration_nm}, summary.index), summary], axis=1
                )
            )
            recording |= {"n_beads": len(summary), "n_warnings": len(run["warnings"])}
        recordings.append(recording)
    beads = pd.concat(tables, ignore_index=True)
    fitted = beads[beads.status == "ok"]
    conditions = pd.DataFrame(
        [_condition_row(str(name), group) for name, group in fitted.groupby("condition", sort=False)]
    )
    if len(conditions):
        conditions = conditions.sort_values("concentration_nm", kind="stable")
    with result_folder.staged(out) as stage:
        result_folder.write_csv(beads, stage / "all_beads.csv")
        result_folder.write_csv(conditions, stage / "conditions.csv")
        (stage / "report.html").write_text(study_page(conditions, fitted, recordings), encoding="utf-8")


def _condition_row(name: str, beads: pd.DataFrame) -> dict[str, Any]:
    pooled, amounts = population_table(beads), beads.concentration_nm.unique()
    row = {
        "condition": name,
        "concentration_nm": amounts[0] if len(amounts) == 1 else float("nan"),
        "n_beads": pooled.n_beads.max(),
    }
    for quantity in pooled.itertuples():
        row |= {
            quantity.quantity: quantity.value,
            f"{quantity.quantity}_low": quantity.low,
            f"{quantity.quantity}_high": quantity.high,
        }
    return {**row, "heterogeneous": pooled.heterogeneous.any()}

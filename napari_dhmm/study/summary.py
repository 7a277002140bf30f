"""Writes the tables and the report that compare a study's conditions, and reads them back."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DhmmError
from ..io.result_folder import folder as result_folder
from ..io.result_folder.csv_files import read_csv, write_csv
from ..io.result_folder.own_files import SHARED_TABLES
from ..report.study_page import study_page
from ..tables import notes
from ..tables.pooled_tables import separate_population
from ..tables.result import ResultTables, with_newest_last
from ..tables.study_tables import StudyTables, condition_row
from .condition import Outcome
from .plan import Plan

_Tables = dict[str, pd.DataFrame]


def write_summary(outcomes: list[Outcome], plan: Plan, out: Path) -> tuple[StudyTables, dict[str, _Tables]]:
    """Also returns the pooled tables of each condition."""
    tables, listed, recordings = [], [], []
    headlines: dict[Any, list[str]] = {}
    for outcome in outcomes:
        job = outcome.job
        names = {"file": job.path.name, "folder": outcome.folder.name, "condition": outcome.label or job.condition}
        entry: dict[str, Any] = {**names, "error": outcome.error}
        if not outcome.error:
            small = {name: read_csv(outcome.folder / f"{name}.csv") for name in ("beads", "kinetics", "population")}
            recordings.append(own := ResultTables(result_folder.read_run(outcome.folder), **small))
            if outcome.pooled:
                headlines[outcome.label] = headlines.get(outcome.label) or notes.headline(own)
            origin = pd.DataFrame({**names, "concentration_nm": job.concentration_nm}, own.summary.index)
            tables.append(
                pd.concat([origin, own.summary], axis=1).assign(
                    construct=job.construct, length_bp=job.length_bp or np.nan
                )
            )
            entry |= {"n_beads": len(own.summary), "n_warnings": len(own.warnings)}
        listed.append(entry)
    beads = with_newest_last(pd.concat(tables, ignore_index=True))
    joint = {outcome.label: outcome.pooled for outcome in outcomes if outcome.pooled}
    pooled, rows = {}, []
    for label, accepted in beads[beads.status == "ok"].groupby("condition", sort=False):
        pooled[str(label)] = joint.get(str(label)) or {"population": separate_population(accepted)}
        rows.append(condition_row(str(label), pooled[str(label)]["population"], accepted, headlines.get(label, [])))
    conditions = pd.DataFrame(rows)
    if len(conditions):
        conditions = conditions.sort_values(
            ["construct", "concentration_nm", "length_bp"], kind="stable", ignore_index=True
        )
    study = StudyTables(
        beads, conditions, plan.settings.kd, {name: _by_condition(joint, name) for name in SHARED_TABLES}
    )

    with result_folder.staged(out) as stage:
        for name, table in {"all_beads": beads, "conditions": conditions, **study.shared}.items():
            write_csv(table, stage / f"{name}.csv")
        if len(study.titration.table):
            write_csv(study.titration.table, stage / "titration.csv")
        if len(study.ruler):
            write_csv(study.ruler, stage / "ruler.csv")
        (stage / "report.html").write_text(study_page(study, recordings, listed), encoding="utf-8")
        plan.write(stage)
    return study, pooled


def what_was_read(outcomes: Iterable[Outcome]) -> list[str]:
    """One line for each way in which the columns of tables were read, and for what else a reader had to say."""
    files: dict[str, list[str]] = defaultdict(list)
    for outcome in outcomes:
        if not outcome.error:
            run = result_folder.read_run(outcome.folder)
            reading = [f"Read {text}"] if (text := run["found"].get("columns_read")) else []
            copied = any(found["code"] == "copy" for found in run["diagnostics"])
            copies = ["Beads that are copies of another recording's count once."] * copied
            for line in (*reading, *run["input_warnings"], *copies):
                files[line].append(outcome.job.path.name)
    return [f"{names[0]}{f' and {len(names) - 1} more' * (len(names) > 1)}: {line}" for line, names in files.items()]


def _by_condition(joint: dict[str, _Tables], name: str) -> pd.DataFrame:
    parts = [tables[name].assign(condition=label) for label, tables in joint.items() if len(tables.get(name, ()))]
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["condition"])
    return table[["condition", *table.columns.drop("condition")]]


def read_summary(folder: Path, plan: Plan) -> StudyTables:
    """Columns that a study with results of format 1 lacks are empty."""
    beads = read_csv(folder / "all_beads.csv")
    conditions = read_csv(folder / "conditions.csv") if (beads.status == "ok").any() else pd.DataFrame()
    for table in (beads, conditions):
        table["construct"] = table.get("construct", "")
        table["length_bp"] = table.get("length_bp", np.nan)
    for name in ("rms_nm", "looping_probability_active"):
        for column in (name, f"{name}_low", f"{name}_high"):
            conditions[column] = conditions.get(column, np.nan)
    if not {"condition", "folder", "concentration_nm", "verdict"} <= set(beads.columns):
        raise DhmmError(
            f"The study in '{folder}' has been altered. Run it again; its recordings are not tracked again."
        )
    return StudyTables(beads, conditions, plan.settings.kd)

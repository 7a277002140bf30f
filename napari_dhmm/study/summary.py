"""Writes the tables and the report that compare a study's conditions, and reads them back."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..analysis import load
from ..errors import DhmmError
from ..io.inputs import algorithm_of, checksum_of
from ..io.result_folder import folder as result_folder
from ..io.result_folder.csv_files import read_csv, write_csv
from ..io.result_folder.own_files import SHARED_TABLES, own_files
from ..io.result_folder.provenance import library_versions
from ..kinetics.summary.replicates import replicate_names
from ..paths import without_folders
from ..report import study_figures
from ..report.study_page import TRACES_OF_A_CONDITION, BeadTrace, study_page
from ..settings import input_files
from ..tables import notes
from ..tables.comparisons import COLUMNS as COMPARISON_COLUMNS
from ..tables.comparisons import comparisons
from ..tables.pooled_tables import pooled_tables
from ..tables.result import ResultTables
from ..tables.study_tables import StudyTables, condition_row, rms_over_replicates
from .plan import Plan
from .references import references
from .steps import Outcome

_Tables = dict[str, pd.DataFrame]
_SMALL_TABLES = (
    "beads",
    "kinetics",
    "population",
    "dwells",
    "own_population",
    "rms_histogram",
    "relative_rms_histogram",
)
_NO_NUMBERS = pooled_tables(None)["population"]
_FITTED_ONE_BY_ONE = "An earlier release fitted these beads one by one. Run the study again for their pooled numbers."


@dataclass(frozen=True)
class _Recording:
    """The small tables of a result, and the columns that say whose they are."""

    outcome: Outcome
    results: ResultTables
    origin: dict[str, str]

    @classmethod
    def read(cls, outcome: Outcome) -> "_Recording":
        job, folder = outcome.job, outcome.folder
        run = result_folder.read_run(folder)
        small = {name: read_csv(folder / f"{name}.csv") for name in _SMALL_TABLES if name in run["tables"]}
        origin = {"file": job.path.name, "folder": folder.name, "condition": outcome.label or job.condition}
        return cls(outcome, ResultTables(run, **small), origin)

    def beads(self) -> pd.DataFrame:
        job, summary = self.outcome.job, self.results.summary
        origin = pd.DataFrame({**self.origin, "concentration_nm": job.concentration_nm}, summary.index)
        return pd.concat([origin, summary], axis=1).assign(construct=job.construct, length_bp=job.length_bp or np.nan)

    @property
    def field(self) -> object:
        """It is the same for those recordings of a condition that show the same beads."""
        return (self.results.run.get("group") or {}).get("field", self.origin["folder"])

    def continues(self, bead: object) -> bool:
        """Say whether this bead is in an earlier recording too."""
        return str(bead) in (self.results.run.get("group") or {}).get("continued", ())

    def dwells(self) -> pd.DataFrame:
        origin = pd.DataFrame({**self.origin, "replicate": self.outcome.job.replicate}, self.results.dwells.index)
        return pd.concat([origin, self.results.dwells], axis=1)

    def of_its_replicate(self) -> pd.DataFrame:
        own = self.results.own_population
        return own[own.of == "replicate"] if len(own) else own


def write_summary(outcomes: list[Outcome], plan: Plan, out: Path) -> tuple[StudyTables, dict[str, _Tables]]:
    """Also returns the pooled tables of each condition."""
    recordings = [_Recording.read(outcome) for outcome in outcomes if not outcome.error]
    study, pooled = _study_tables(recordings, plan)
    tables = {"all_beads": study.beads, "conditions": study.conditions, "all_dwells": study.dwells, **study.shared}
    tables |= {"rms_histograms": study.rms_histograms}
    optional = {"replicates": study.replicates, "titration": study.titration.table, "ruler": study.ruler}
    optional |= {"relative_rms_histograms": study.relative_rms_histograms}
    tables |= {name: table for name, table in optional.items() if len(table)}
    tables |= {"comparisons": study.comparisons} if plan.settings.reference else {}
    listed: list[dict[str, Any]] = [
        {"file": outcome.job.path.name, "error": _without_folders(outcome, plan)}
        for outcome in outcomes
        if outcome.error
    ]
    listed += [{**recording.origin, "error": "", "n_beads": len(recording.results.beads)} for recording in recordings]
    runs = [recording.results.run for recording in recordings]
    inputs = [source for run in runs for source in (run["input"], *run["option_inputs"].values())]
    provenance = {
        "version": __version__,
        "libraries": library_versions(),
        "inputs": [{"path": source["path"], algorithm_of(source): checksum_of(source)} for source in inputs],
    }
    with result_folder.staged(out) as stage:
        for name, table in tables.items():
            write_csv(table, stage / f"{name}.csv")
        page = study_page(
            study, [recording.results for recording in recordings], listed, _notes(recordings), _traces(recordings)
        )
        (stage / "report.html").write_text(page, encoding="utf-8")
        if plan.settings.figures:
            study_figures.save(study, stage / "figures", plan.settings.figures)
        plan.as_run(outcomes).write(out, stage, provenance)
    return study, pooled


def _without_folders(failed: Outcome, plan: Plan) -> str:
    """Word a recording's error for the report, which may be passed on."""
    files = [failed.job.path, failed.job.control, failed.folder, *input_files(plan.settings)]
    return without_folders(failed.error, files)


def _notes(recordings: list[_Recording]) -> dict[str, list[str]]:
    """List the files that each warning is of. The headline of a joint fit stands with its condition."""
    files: dict[str, list[str]] = defaultdict(list)
    for own in recordings:
        for text in notes.headline(own.results) * (not own.outcome.pooled) + notes.condensed(own.results):
            files[text].append(own.origin["file"])
    return files


def _traces(recordings: list[_Recording]) -> Iterator[BeadTrace]:
    """Yield the first accepted beads of each condition. One recording's tracks are read at a time."""
    n_shown: Counter[str] = Counter()
    for own in recordings:
        condition, beads = own.origin["condition"], own.results.beads
        n_wanted = min(TRACES_OF_A_CONDITION - n_shown[condition], int((beads.status == "ok").sum()))
        if n_wanted > 0:
            whole = load(own.outcome.folder)
            for row in whole.beads[whole.beads.status == "ok"].head(n_wanted).to_dict("records"):
                view = whole.bead(row["bead"])
                name = view.name if len(beads) == 1 else f"{own.origin['file']}, bead {view.name}"
                yield BeadTrace(condition, name, row.get("note", ""), view)
            n_shown[condition] += n_wanted


def _study_tables(recordings: list[_Recording], plan: Plan) -> tuple[StudyTables, dict[str, _Tables]]:
    by_folder = {recording.origin["folder"]: recording for recording in recordings}
    beads = pd.concat([recording.beads() for recording in recordings], ignore_index=True)
    beads["replicate"] = [by_folder[folder].outcome.job.replicate for folder in beads.folder]
    beads["continued"] = [by_folder[row.folder].continues(row.bead) for row in beads[["folder", "bead"]].itertuples()]
    pooled, rows, replicates = {}, [], []
    for label, accepted in beads[beads.status == "ok"].groupby("condition", sort=False):
        members = {folder: by_folder[folder] for folder in accepted.folder.unique()}
        pooled[str(label)], row, own = _condition(str(label), accepted, members)
        rows.append(row)
        replicates += own
    conditions = pd.DataFrame(rows)
    if len(conditions):
        order = ["construct", "concentration_nm", "length_bp"]
        conditions = conditions.sort_values(order, kind="stable", ignore_index=True)
    if len(conditions) and "dead_time_s" in conditions:
        conditions["dead_time_s"] = conditions.dead_time_s.fillna(conditions.dead_time_s.max())
    study = StudyTables(
        beads,
        conditions,
        plan.settings.kd,
        {name: _by_condition(pooled, name) for name in SHARED_TABLES},
        replicates=pd.DataFrame(replicates),
        dwells=pd.concat([recording.dwells() for recording in recordings], ignore_index=True),
        rms_histograms=_summed(recordings, "rms_histogram", "rms_nm"),
        relative_rms_histograms=_summed(recordings, "relative_rms_histogram", "relative_rms"),
    )
    # A condition that was fitted apart for each frame rate has several labels. As a reference, its first one counts.
    labels = {recording.origin["condition"]: recording.outcome.job.condition for recording in recordings}
    first_labels = {condition: label for label, condition in reversed(labels.items())}
    partners = references(plan.jobs, plan.settings.reference)
    pairs = {
        label: first_labels[other] for label, name in labels.items() if (other := partners.get(name)) in first_labels
    }
    return replace(study, comparisons=comparisons(conditions, study.replicates, pairs, study.titration.table)), pooled


def _summed(recordings: list[_Recording], histogram: str, bins: str) -> pd.DataFrame:
    """Add up a histogram over the recordings of each condition."""
    tables = [
        getattr(recording.results, histogram).assign(condition=recording.origin["condition"])
        for recording in recordings
    ]
    if bins not in (table := pd.concat(tables)):
        return pd.DataFrame(columns=["condition", bins, "time_s"])
    return table.groupby(["condition", bins], as_index=False).sum()


def _condition(
    label: str, accepted: pd.DataFrame, members: dict[str, _Recording]
) -> tuple[_Tables, dict[str, object], list[dict[str, object]]]:
    """Its pooled tables, its row of conditions.csv, and its rows of replicates.csv."""
    joint = next((member for member in members.values() if member.outcome.pooled), None)
    rows = []
    named = [member.outcome.job.replicate for member in members.values()]
    first_of_its_field = {member.field: folder for folder, member in reversed(members.items())}
    fields = [first_of_its_field[member.field] for member in members.values()]
    names = replicate_names(named, fields, [int((accepted.folder == folder).sum()) for folder in members])
    accepted = accepted[~accepted.continued]
    replicate = accepted.folder.map(dict(zip(members, names, strict=True)))
    for name, beads in accepted[replicate != ""].groupby(replicate, sort=False):
        stored = members[beads.folder.iloc[0]].of_its_replicate()
        row = condition_row(label, stored if len(stored) else _NO_NUMBERS, beads, [])
        rows.append({"condition": label, "replicate": name} | {key: row[key] for key in row if key != "caveats"})
    if joint:
        tables, headline = joint.outcome.pooled, notes.headline(joint.results)
    elif len(members) == 1:
        tables, headline = {"population": next(iter(members.values())).results.population}, []
    else:
        tables, headline = {"population": _NO_NUMBERS}, [_FITTED_ONE_BY_ONE]
    row = condition_row(label, tables["population"], accepted, headline) | {"n_replicates": len(rows)}
    return tables, row | (rms_over_replicates(pd.DataFrame(rows)) if len(rows) > 1 else {}), rows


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
    """What a study of an earlier format lacks is empty."""
    beads = read_csv(folder / "all_beads.csv")
    conditions = read_csv(folder / "conditions.csv") if (beads.status == "ok").any() else pd.DataFrame()
    for table in (beads, conditions):
        table["construct"] = table.get("construct", "")
        table["length_bp"] = table.get("length_bp", np.nan)
    for name in ("rms_nm", "looping_probability_active", "mean_unlooped_dwell_s"):
        for column in (name, f"{name}_low", f"{name}_high"):
            conditions[column] = conditions.get(column, np.nan)
    if not {"condition", "folder", "concentration_nm", "verdict"} <= set(beads.columns):
        raise DhmmError(
            f"The study in '{folder}' has been altered. Run it again; its recordings are not tracked again."
        )
    ours = own_files(folder)

    def table_of(name: str, *columns: str) -> pd.DataFrame:
        return read_csv(folder / f"{name}.csv") if f"{name}.csv" in ours else pd.DataFrame(columns=list(columns))

    return StudyTables(
        beads,
        conditions,
        plan.settings.kd,
        {name: table_of(name, "condition") for name in SHARED_TABLES},
        table_of("replicates"),
        table_of("comparisons", *COMPARISON_COLUMNS),
        table_of("all_dwells"),
        table_of("rms_histograms"),
        table_of("relative_rms_histograms"),
    )

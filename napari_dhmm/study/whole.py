"""A study from its list of recordings to its folder, and that folder as Python sees it."""

import html
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ..analysis import Analysis, load
from ..errors import DhmmError
from ..io.result_folder.folder import is_result, is_study
from ..io.sources import existing
from ..pipeline.run import checked_settings
from ..progress import Progress, silent
from ..settings import Settings
from ..tables.study_tables import StudyTables
from .jobs import Job, once_each, read_study_sheet
from .plan import Plan
from .run import run_study, study_folder
from .steps import Outcome
from .summary import read_summary, write_summary

Say = Callable[[str], None]


@dataclass(frozen=True)
class Finished:
    """There are no ``tables`` if every recording failed. ``pooled`` holds each condition's own."""

    outcomes: list[Outcome]
    tables: StudyTables | None
    pooled: dict[str, dict[str, pd.DataFrame]]


def run_whole(
    jobs: list[Job],
    settings: Settings,
    out: Path,
    *,
    sheets: Iterable[Path],
    overwrite: bool,
    progress: Progress,
    scheduler: str | None,
    note: Say,
    done: Say,
) -> Finished:
    """``done`` is told of each recording as it ends."""
    plan = Plan(once_each(jobs, settings, note), settings).with_edits_from(out)
    if edited := [job.path.name for job in plan.jobs if job.edits]:
        note(f"The edits made in napari stay, and outrank the options, for: {', '.join(edited)}.")
    by_path: dict[Path, Outcome] = {}
    with study_folder(out, plan.jobs, settings, sheets):
        for outcome in run_study(plan.jobs, out, settings, overwrite, progress, scheduler):
            by_path[outcome.job.path] = outcome  # One that is fitted again comes twice.
            done(f"[{len(by_path)}/{len(plan.jobs)}] {outcome.job.path.name}: {outcome.how}")
        outcomes = [by_path[job.path] for job in plan.jobs]
        if all(outcome.error for outcome in outcomes):
            return Finished(outcomes, None, {})
        return Finished(outcomes, *write_summary(outcomes, plan, out))


class _Recordings(Mapping[str, Analysis]):
    """Each is read when it is asked for, since together they may not fit in memory."""

    def __init__(self, folder: Path, names: list[str]) -> None:
        self._folder, self._names = folder, names

    def __getitem__(self, name: str) -> Analysis:
        if name not in self._names:
            raise KeyError(name)
        return load(self._folder / name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<Recordings: {', '.join(self._names)}>"


class Study:
    """One DataFrame for each table of a study folder, and in ``recordings`` the Analysis of each, by its folder."""

    def __init__(self, folder: Path) -> None:
        plan = Plan.read(folder)
        self._tables = tables = read_summary(folder, plan)
        self.folder, self.settings = folder.resolve(), plan.settings
        self.conditions, self.replicates, self.comparisons = tables.conditions, tables.replicates, tables.comparisons
        self.all_beads, self.all_dwells = tables.beads, tables.dwells
        self.shared_states, self.shared_rates, self.shared_components = tables.shared.values()
        self.titration, self.ruler, self.rms_histograms = tables.titration.table, tables.ruler, tables.rms_histograms
        self.relative_rms_histograms = tables.relative_rms_histograms
        self.recordings: Mapping[str, Analysis] = _Recordings(self.folder, tables.beads.folder.unique().tolist())
        self.warnings = [*tables.caveats, *tables.titration.notes]
        self.sentences = tables.sentences

    def __repr__(self) -> str:
        counts = len(self.conditions), len(self.recordings), len(self.all_beads)
        return "<Study {}: {} conditions, {} recordings, {} beads>".format(self.folder.name, *counts)

    def _repr_html_(self) -> str:
        from ..report.study_page import study_in_brief

        return f"<p><b>{html.escape(repr(self)[1:-1])}</b></p>{study_in_brief(self._tables)}"

    @cached_property
    def _painters(self) -> dict[str, Callable[[Any], None]]:
        from ..report.study_figures import figures

        return {figure.name: figure.paint for figure in figures(self._tables)}

    def plot_names(self) -> list[str]:
        return list(self._painters)

    def plot(self, name: str, ax: Any = None) -> Any:
        """Draws one of ``plot_names()`` on these matplotlib Axes, or on new ones, and returns them."""
        from ..report.on_axes import paint

        return paint(self._painters, name, ax)


def analyze_study(
    sheet: str | Path | pd.DataFrame,
    settings: Settings | None = None,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress = silent,
    scheduler: str | None = None,
) -> Study:
    """Analyses the recordings that a sheet lists into the folder ``out``, or goes on with what is there.

    The files of a DataFrame are looked for from the working folder.
    """
    if out is None or not isinstance(sheet, str | Path | pd.DataFrame):
        raise DhmmError("Give a sheet or a DataFrame, and a folder: analyze_study('study.csv', Settings(), 'results').")
    if not isinstance(sheet, pd.DataFrame) and is_study(Path(sheet)):
        raise DhmmError(f"'{sheet}' is a study folder. Open it with load_study(), or give its sheet to go on with it.")
    notes: list[str] = []
    listing = sheet if isinstance(sheet, pd.DataFrame) else existing(sheet)
    if (jobs := read_study_sheet(listing, notes.append)) is None:
        raise DhmmError("That is no study sheet, as it has no column 'file'. For one recording, use analyze().")
    sheets = [listing] if isinstance(listing, Path) else []
    options: dict[str, Any] = {"overwrite": overwrite, "progress": progress, "scheduler": scheduler}
    finished = run_whole(
        jobs, checked_settings(settings), Path(out), sheets=sheets, note=notes.append, done=lambda _: None, **options
    )
    for text in notes:
        warnings.warn(text, stacklevel=2)
    if failed := [f"{outcome.job.path.name}: {outcome.error}" for outcome in finished.outcomes if outcome.error]:
        others = f" load_study('{out}') opens the others." if finished.tables else ""
        raise DhmmError(f"{len(failed)} of {len(finished.outcomes)} recordings failed. {' '.join(failed)}{others}")
    return Study(Path(out))


def load_study(folder: str | Path) -> Study:
    """Reads a study folder as it was saved. Nothing is refitted."""
    folder = Path(folder)
    if is_result(folder):
        raise DhmmError(f"'{folder}' holds the result of one recording. Open it with load().")
    if not is_study(folder):
        raise DhmmError(f"'{folder}' is not a study folder. Give a folder that a study was saved in.")
    return Study(folder)

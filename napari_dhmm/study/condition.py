"""The recordings of one condition: each is read on its own, all are fitted together, and each is written.

The steps are plain functions of their arguments, so that they run here or on a cluster alike.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from ..analysis import CHECKPOINTS, Analysis, load
from ..errors import DhmmError
from ..io.result_folder import folder as result_folder
from ..io.result_folder.csv_files import read_csv
from ..io.result_folder.lock import claimed
from ..io.result_folder.own_files import POOLED_TABLES, edited_files
from ..pipeline.controls import require_step_sources
from ..pipeline.fitting import Prepared, fit_recordings, prepare
from ..pipeline.reading import read_recording
from ..progress import Progress
from ..settings import Settings
from ..tables.assemble import describe_input, identity, is_same_input, model_inputs
from .jobs import Job, is_same_place

# Within this ratio of frame intervals, a bead's mobility absorbs the difference. Beyond it the step shapes differ.
_SIMILAR_INTERVALS = 1.5
_WAIT_FOR_LOST_WORKER_S = 60  # One that the cluster has given up may still be writing.


@dataclass(frozen=True)
class Outcome:
    """``pooled`` holds the tables of the joint fit that the recording was in, and ``label`` names that fit."""

    job: Job
    folder: Path
    error: str = ""
    skipped: bool = False
    label: str = ""
    pooled: dict[str, pd.DataFrame] = field(default_factory=dict)


class Runner(Protocol):
    """Runs steps. What ``start`` returns may be passed on to a later step without being fetched."""

    @property
    def progress(self) -> Progress: ...

    def start(self, step: Callable[..., Any], *arguments: Any) -> Any: ...

    def result(self, started: Any) -> Any: ...


def run_condition(
    jobs: dict[Path, Job], settings: Settings, overwrite: bool, runner: Runner, reference_nm: float | None
) -> Iterator[Outcome]:
    """``jobs`` is by folder. A finished recording is not tracked again, but is refitted if its company changes.

    ``reference_nm`` is the RMS of the study's beads on the same DNA without protein.
    """
    done, reading, refused = {}, {}, False
    for folder, job in jobs.items():
        try:
            own = job.settings(settings)
            run = None if overwrite else _finished_run(job, folder, own)
            if run and _is_intact(job, folder, run):
                done[folder] = run, own
            else:
                # Asked here and not in the step, which a cluster may run again after the result has been written.
                result_folder.require_writable(folder, overwrite or run is not None)
                reading[folder] = runner.start(_read, job.path.resolve(), folder, own, runner.progress)
        except (DhmmError, OSError) as error:
            refused |= result_folder.is_result(folder)
            yield Outcome(job, folder, str(error))
    yield from _drop_failures(reading, jobs, runner)

    inputs = [(identity(run["input"]), jobs[folder].replicate) for folder, (run, _) in done.items()]
    edited = {folder for folder, (run, own) in done.items() if _has_other_edits(run, own, jobs[folder])}
    unchanged = all(_was_fitted_with(run, jobs[folder], inputs, reference_nm) for folder, (run, _) in done.items())
    # A run that was interrupted while it wrote has left results of two fits.
    of_one_fit = len({(run.get("group") or {}).get("fit") for run, _ in done.values()}) <= 1
    if not reading and not edited and ((unchanged and of_one_fit) or settings.pooling == "separate"):
        yield from (_as_stored(jobs[folder], folder, run) for folder, (run, _) in done.items())
        return
    again = {folder: runner.start(_read_stored, folder, own, runner.progress) for folder, (_, own) in done.items()}
    yield from _drop_failures(again, jobs, runner)

    # While a result waits for --overwrite, the others are pooled without it, but their folders stay as they are.
    # So does a result from before the joint fit, until --overwrite replaces it.
    kept = {folder for folder, (run, _) in done.items() if refused or not (run.get("group") or folder in edited)}
    prepared = {folder: (reading | again)[folder] for folder in jobs if folder in reading or folder in again}
    yield from _fit_and_write(prepared, kept, jobs, runner, reference_nm)


def _fit_and_write(
    prepared: dict[Path, Any], kept: set[Path], jobs: dict[Path, Job], runner: Runner, reference_nm: float | None
) -> Iterator[Outcome]:
    def fit(folders: list[Path]) -> Any:
        recordings, condition = [prepared[folder] for folder in folders], jobs[folders[0]].condition
        replicates = [jobs[folder].replicate for folder in folders]
        return runner.start(_fit, recordings, condition, replicates, reference_nm, runner.progress)

    if not (folders := list(prepared)):
        return
    analyses = fit(folders)
    if _error(analyses, runner):  # Find the recordings that cause it, and go on without them.
        alone = {folder: fit([folder]) for folder in folders}
        yield from _drop_failures(alone, jobs, runner)
        if not (folders := list(alone)):
            return
        analyses = fit(folders)
    writing = {
        folder: runner.start(_write, runner.start(_one_of, analyses, at), jobs[folder], folder, folder in kept)
        for at, folder in enumerate(folders)
    }
    yield from _drop_failures(writing, jobs, runner)
    yield from map(runner.result, writing.values())


def _drop_failures(started: dict[Path, Any], jobs: dict[Path, Job], runner: Runner) -> Iterator[Outcome]:
    """One bad recording must not stop the others, whatever is wrong with it."""
    for folder in list(started):
        if error := _error(started[folder], runner):
            del started[folder]
            yield Outcome(jobs[folder], folder, error)


def _error(started: Any, runner: Runner) -> str:
    """Waits for a step, without fetching what it made."""
    try:
        runner.result(runner.start(bool, started))
    except (DhmmError, OSError) as error:
        return str(error)
    except Exception as error:
        return f"Unexpected {type(error).__name__}: {error}. Analyse it alone to see where."
    return ""


def _finished_run(job: Job, folder: Path, settings: Settings) -> dict[str, Any] | None:
    """The run.json of the result that is in the folder already, if there is one."""
    if not result_folder.is_result(folder):
        return None
    run = result_folder.read_run(folder)
    stored_path = run["input"]["path"]  # A result that was made from Python may have none.
    if stored_path and not job.path.exists() and not is_same_place(Path(stored_path), job.path, folder.parent):
        raise DhmmError(
            f"'{job.path}' does not exist, and the result in '{folder}' is of another file, "
            f"'{stored_path}'. Check the name and the folder."
        )
    files = zip([run["input"], *run["model_inputs"]], [describe_input(job.path), *model_inputs(settings)], strict=False)
    # A raw file may have been archived since; its result still stands.
    same_input = all(now["path"] is None or is_same_input(then, now) for then, now in files)
    requested = Settings(**run["requested"]).replace(ruler=settings.ruler, **job.edits)
    for option in ("control", "looped_control", "model", "background"):
        then, now = getattr(requested, option), getattr(settings, option)
        if then and now and (Path(now).exists() or is_same_place(Path(then), Path(now), folder.parent)):
            requested = requested.replace(**{option: now})  # The files have been compared, wherever they now are.
    if not run.get("group"):  # Not from a joint study; its tracks serve for either kind of pooling.
        requested = requested.replace(pooling=settings.pooling)
    if not (same_input and "kinetics" in run["tables"] and requested == settings):
        raise DhmmError(
            f"'{folder}' holds a result of other settings or of a changed file. Pass --overwrite to redo it."
        )
    return run


def _is_intact(job: Job, folder: Path, run: dict[str, Any]) -> bool:
    """Whether its tables are as they were written. If not, it is analysed again; without its file, they must do."""
    names = {f"{name}.csv" for name in run["tables"]}
    try:
        readable = all("bead" in read_csv(folder / name) for name in ("beads.csv", "kinetics.csv"))
    except DhmmError:
        readable = False
    whole = readable and all((folder / name).is_file() for name in names)
    if not whole and not job.path.exists():
        raise DhmmError(
            f"A table in '{folder}' is missing or damaged, and '{job.path}' does not exist. Restore one of them."
        )
    return whole and not (job.path.exists() and names & edited_files(folder))


def _has_other_edits(run: dict[str, Any], settings: Settings, job: Job) -> bool:
    """Edits from napari, and another ruler, need no --overwrite: the stored tracks are fitted again."""
    requested, ruler = Settings(**run["requested"]), describe_input(settings.ruler) if settings.ruler else None
    return requested != requested.replace(**job.edits) or identity(run.get("ruler") or {}) != identity(ruler or {})


def _was_fitted_with(run: dict[str, Any], job: Job, inputs: list[tuple[str, str]], reference_nm: float | None) -> bool:
    group = run.get("group")
    if not group or group["condition"] != job.condition:
        return False
    if reference_nm and group.get("reference_nm", reference_nm) != reference_nm:  # One that is lost changes nothing.
        return False
    before = zip_longest(map(identity, group["condition_inputs"]), group.get("replicates", ()), fillvalue="")
    return sorted(before) == sorted(inputs)


def _has_pooled_tables(run: dict[str, Any]) -> bool:
    """Beads that are each alone at their frame rate count as fitted one by one, and share their condition's row."""
    if run["pooling"] != "joint" or not (group := run.get("group")):
        return False
    return group["label"] == group["condition"] or len(group["inputs"]) > 1 or len(run["step_models"]) > 1


def _as_stored(job: Job, folder: Path, run: dict[str, Any]) -> Outcome:
    if not _has_pooled_tables(run):
        return Outcome(job, folder, skipped=True, label=job.condition)
    try:
        pooled = {name: read_csv(folder / f"{name}.csv") for name in POOLED_TABLES if name in run["tables"]}
    except DhmmError as error:
        return Outcome(job, folder, str(error))
    return Outcome(job, folder, skipped=True, label=run["group"]["label"], pooled=pooled)


def _read(path: Path, folder: Path, settings: Settings, progress: Progress) -> Prepared:
    """Tracking is checkpointed in the folder until the result is there."""
    require_step_sources(settings)
    recording = read_recording(path, settings, progress, folder / CHECKPOINTS)
    return prepare(recording, settings, describe_input(path), progress, folder / CHECKPOINTS)


def _read_stored(folder: Path, settings: Settings, progress: Progress) -> Prepared:
    require_step_sources(settings)
    stored = load(folder)
    return prepare(stored.recording(), settings, stored.run["input"], progress, folder / CHECKPOINTS)


def _fit(
    recordings: list[Prepared], condition: str, replicates: list[str], reference_nm: float | None, progress: Progress
) -> list[Analysis]:
    recordings = [
        replace(recording, prefix=f"{at}/", replicate=replicates[at]) for at, recording in enumerate(recordings)
    ]
    classes = _by_frame_interval(recordings)
    analyses: dict[str, Analysis] = {}
    options = [recording.settings.model_dump_json() for recording in recordings]
    for members in classes:
        group = {
            "condition": condition,
            "condition_inputs": [recording.source for recording in recordings],
            "replicates": replicates,
            "reference_nm": reference_nm,
            "fit": f"{zlib.crc32(str(options).encode()):08x}",
            "label": condition if len(classes) == 1 else f"{condition}, {members[0].recording.dt_s:.3g} s frames",
            "inputs": [recording.source["name"] for recording in members],
        }
        fitted = fit_recordings(members, progress, group=group)
        analyses |= {recording.prefix: analysis for recording, analysis in zip(members, fitted, strict=True)}
    return [analyses[recording.prefix] for recording in recordings]


def _by_frame_interval(recordings: list[Prepared]) -> list[list[Prepared]]:
    classes: list[list[Prepared]] = []
    for prepared in sorted(recordings, key=lambda prepared: prepared.recording.dt_s):
        if not classes or prepared.recording.dt_s > _SIMILAR_INTERVALS * classes[-1][0].recording.dt_s:
            classes.append([])
        classes[-1].append(prepared)
    return classes


def _one_of(analyses: list[Analysis], at: int) -> Analysis:
    return analyses[at]


def _write(analysis: Analysis, job: Job, folder: Path, keep_stored: bool) -> Outcome:
    if not keep_stored:
        with claimed(folder, _WAIT_FOR_LOST_WORKER_S):
            analysis.save(folder, overwrite=True)
    result_folder.discard(folder / CHECKPOINTS)
    if not _has_pooled_tables(analysis.run):
        return Outcome(job, folder, skipped=keep_stored, label=job.condition)
    pooled = {name: getattr(analysis, name) for name in POOLED_TABLES}
    return Outcome(job, folder, skipped=keep_stored, label=analysis.run["group"]["label"], pooled=pooled)

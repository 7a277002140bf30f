"""The recordings of one condition: each is read on its own, all are fitted together, and each is written."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from ..errors import DhmmError
from ..progress import Progress
from ..settings import Settings
from . import steps
from .jobs import Job
from .steps import Outcome
from .stored import Stored, fit_key, inspect


class Runner(Protocol):
    """Runs steps. What ``start`` returns may be passed on to a later step without being fetched."""

    @property
    def progress(self) -> Progress: ...

    def start(self, step: Callable[..., Any], *arguments: Any) -> Any: ...

    def result(self, started: Any) -> Any: ...


class OfTheStudy(NamedTuple):
    """What the other conditions tell one condition.

    ``reference_nm`` is the RMS of their beads on the same DNA without protein. A fit takes the study's ``dead_time_s``.
    While that is only a guess, stored results stay as they are. Once it ``is_final``, they are fitted again with it.
    """

    reference_nm: float | None = None
    dead_time_s: float | None = None
    is_final: bool = False


def run_condition(
    jobs: dict[Path, Job], settings: Settings, overwrite: bool, runner: Runner, study: OfTheStudy
) -> Iterator[Outcome]:
    """Bring the results of one condition up to date, and redo only the stages that a change touches.

    ``jobs`` is by folder.
    """
    jobs = dict(sorted(jobs.items()))  # The order of a sheet's rows must not matter.
    inspections = {folder: runner.start(inspect, job, folder, settings, overwrite) for folder, job in jobs.items()}
    yield from _drop_failures(inspections, jobs, runner)
    stored: dict[Path, Stored] = {folder: runner.result(started) for folder, started in inspections.items()}

    prepared = {
        folder: runner.start(steps.read, jobs[folder], folder, result, runner.progress)
        for folder, result in stored.items()
        if not result.has_tracks
    }
    yield from _drop_failures(prepared, jobs, runner)

    tracked = {folder: result for folder, result in stored.items() if result.has_tracks}
    if not (prepared or overwrite or study.is_final) and _are_fitted_as_wanted(tracked, jobs, study.reference_nm):
        finishing = {
            folder: runner.start(steps.as_stored, jobs[folder], folder)
            if result.has_its_report(folder)
            else runner.start(steps.report_again, jobs[folder], folder, result.settings)
            for folder, result in tracked.items()
        }
    else:
        for folder, own in tracked.items():
            prepared[folder] = runner.start(steps.read_stored, folder, own.settings, runner.progress)
        yield from _drop_failures(prepared, jobs, runner)
        analyses: dict[Path, Any] = {}
        yield from _fit_together(dict(sorted(prepared.items())), jobs, runner, study, analyses)
        finishing = {
            folder: runner.start(steps.write, analysis, jobs[folder], folder, _how(stored[folder]))
            for folder, analysis in analyses.items()
        }
    yield from _drop_failures(finishing, jobs, runner)
    yield from map(runner.result, finishing.values())


def _are_fitted_as_wanted(tracked: dict[Path, Stored], jobs: dict[Path, Job], reference_nm: float | None) -> bool:
    """Whether each stored result is of a fit of just these recordings, files and options."""
    runs = {folder: result.run or {} for folder, result in tracked.items()}
    members = [
        (runs[folder]["input"], result.inputs or {}, result.settings, jobs[folder].replicate)
        for folder, result in tracked.items()
    ]
    wanted = fit_key(members, next(iter(jobs.values())).condition, reference_nm)
    return all((run.get("group") or {}).get("fit") == wanted for run in runs.values())


def _how(stored: Stored) -> str:
    if stored.run is None:
        return "done"
    return f"done again, as {stored.read_again}" if stored.read_again else "done, from its stored tracks"


def _fit_together(
    prepared: dict[Path, Any],
    jobs: dict[Path, Job],
    runner: Runner,
    study: OfTheStudy,
    analyses: dict[Path, Any],
) -> Iterator[Outcome]:
    """Fill in ``analyses`` with each recording's part of the joint fit, and yield those that cannot be fitted."""

    def fit(folders: list[Path]) -> Any:
        recordings, condition = [prepared[folder] for folder in folders], jobs[folders[0]].condition
        replicates = [jobs[folder].replicate for folder in folders]
        return runner.start(
            steps.fit, recordings, condition, replicates, study.reference_nm, study.dead_time_s, runner.progress
        )

    if not (folders := list(prepared)):
        return
    together = fit(folders)
    if _error(together, runner):  # Find the recordings that cause it, and go on without them.
        alone = {folder: fit([folder]) for folder in folders}
        yield from _drop_failures(alone, jobs, runner)
        if not (folders := list(alone)):
            return
        together = fit(folders)
    for at, folder in enumerate(folders):
        analyses[folder] = runner.start(steps.one_of, together, at)


def _drop_failures(started: dict[Path, Any], jobs: dict[Path, Job], runner: Runner) -> Iterator[Outcome]:
    """One bad recording must not stop the others, whatever is wrong with it."""
    for folder in list(started):
        if error := _error(started[folder], runner):
            del started[folder]
            yield Outcome(jobs[folder], folder, error, how=f"failed. {error}")


def _error(started: Any, runner: Runner) -> str:
    """Waits for a step, without fetching what it made."""
    try:
        runner.result(runner.start(bool, started))
    except (DhmmError, OSError) as error:
        return str(error)
    except Exception as error:
        return f"Unexpected {type(error).__name__}: {error}. Analyse it alone to see where."
    return ""

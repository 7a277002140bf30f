"""Analyse each recording into its own folder, here or on dask workers that share the file system."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import DhmmError, missing_extra
from ..io import result_folder
from ..pipeline.run import analyze
from ..progress import Progress, silent
from ..results.assemble import describe_input, model_inputs
from ..settings import Settings
from ..storage import CHECKPOINTS, Analysis
from .jobs import Job, folder_names

_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 120


@dataclass(frozen=True)
class Outcome:
    job: Job
    folder: Path
    error: str = ""
    skipped: bool = False


def run_into(
    folder: Path,
    source: Path,
    settings: Settings,
    overwrite: bool,
    progress: Progress,
    stage: Callable[..., Analysis] = analyze,
) -> Analysis:
    """Run ``stage`` and save it. Tracking is checkpointed in the folder until the result is there."""
    result_folder.require_writable(folder, overwrite)
    analysis = stage(source, settings, progress=progress, checkpoints=folder / CHECKPOINTS)
    progress("Writing the result", 0, 1)
    analysis.save(folder, overwrite=overwrite)
    result_folder.discard(folder / CHECKPOINTS)
    return analysis


def _run_job(job: Job, folder: Path, settings: Settings, overwrite: bool, progress: Progress = silent) -> Outcome:
    try:
        settings = settings.replace(control=job.control.resolve()) if job.control else settings
        if not overwrite and result_folder.is_result(folder):
            run = result_folder.read_run(folder)
            files = zip(
                [run["input"], *run["model_inputs"]], [describe_input(job.path), *model_inputs(settings)], strict=False
            )
            # A raw file may have been archived since; its result still stands.
            same_input = all(now["path"] is None or {**then, "path": now["path"]} == now for then, now in files)
            if same_input and "kinetics" in run["tables"] and Settings(**run["requested"]) == settings:
                return Outcome(job, folder, skipped=True)
            raise DhmmError(
                f"'{folder}' holds a result of other settings or of a changed file. Pass --overwrite to redo it."
            )
        run_into(folder, job.path, settings, overwrite, progress)
    except (DhmmError, OSError) as error:
        return Outcome(job, folder, str(error))
    except Exception as error:  # One bad recording must not stop the others, whatever it is.
        return Outcome(job, folder, f"Unexpected {type(error).__name__}: {error}. Analyse it alone to see where.")
    return Outcome(job, folder)


def run_study(
    jobs: list[Job], out: Path, settings: Settings, overwrite: bool, progress: Progress, scheduler: str | None
) -> Iterator[Outcome]:
    """Outcomes as they finish."""
    folders = [out.resolve() / name for name in folder_names(jobs)]
    result_folder.finish_commit(out)
    if result_folder.is_result(out) or out.is_file():
        raise DhmmError(f"'{out}' is a file or a single result. Give the study a folder of its own.")
    settings = settings.with_absolute_paths()
    if scheduler:
        yield from _on_cluster(jobs, folders, settings, overwrite, scheduler)
    else:
        yield from (
            _run_job(job, folder, settings, overwrite, progress) for job, folder in zip(jobs, folders, strict=True)
        )


def _on_cluster(
    jobs: list[Job], folders: list[Path], settings: Settings, overwrite: bool, scheduler: str
) -> Iterator[Outcome]:
    try:
        import distributed
    except ImportError as error:
        raise missing_extra("--scheduler", "cluster") from error
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DhmmError(
            f"No dask scheduler answers at '{scheduler}'. Start one, or leave out --scheduler to run here."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, _WORKER_TIMEOUT_S)
        except TimeoutError as error:
            raise DhmmError(f"The scheduler at '{scheduler}' has no workers. Start some with 'dask worker'.") from error
        # A job whose worker dies is given to another, which resumes from the checkpoint.
        futures = {
            client.submit(_run_job, job.absolute(), folder, settings, overwrite, pure=False): (job, folder)
            for job, folder in zip(jobs, folders, strict=True)
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            job, folder = futures[future]
            try:
                outcome = future.result()
                yield Outcome(job, folder, outcome.error, outcome.skipped)
            except Exception as error:  # The job killed every worker that tried it, or the cluster went away.
                yield Outcome(
                    job, folder, f"The cluster could not run it ({type(error).__name__}: {error}). Run the study again."
                )

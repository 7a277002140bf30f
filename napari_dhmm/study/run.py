"""Run a study's conditions, here or on dask workers that share the file system."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import DhmmError, missing_extra
from ..io.results import folder as result_folder
from ..progress import Progress, silent
from ..settings import Settings
from .condition import Outcome, run_condition
from .jobs import Job, folder_names

_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 120
_MOST_CONDITIONS_AT_ONCE = 256


@dataclass
class _Here:
    """Runs each step at once, and keeps its result or its error as a cluster would."""

    progress: Progress

    def start(self, step: Callable[..., Any], *arguments: Any) -> Future[Any]:
        started: Future[Any] = Future()
        try:
            started.set_result(step(*map(self._value, arguments)))
        except Exception as error:
            started.set_exception(error)
        return started

    def _value(self, argument: Any) -> Any:
        if isinstance(argument, list):
            return [self._value(item) for item in argument]
        return argument.result() if isinstance(argument, Future) else argument

    def result(self, started: Future[Any]) -> Any:
        return started.result()


class _Cluster:
    """A step whose worker dies is given to another, which resumes from the checkpoint."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.progress: Progress = silent

    def start(self, step: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(step, *arguments, pure=False)

    def result(self, started: Any) -> Any:
        from distributed import KilledWorker

        try:
            return started.result()
        except (KilledWorker, CancelledError) as error:  # It killed each worker that tried, or the cluster went away.
            raise DhmmError(
                f"The cluster could not run it ({type(error).__name__}: {error}). Run the study again."
            ) from error


def run_study(
    jobs: list[Job], out: Path, settings: Settings, overwrite: bool, progress: Progress, scheduler: str | None
) -> Iterator[Outcome]:
    """Outcomes as they finish."""
    groups: dict[str, dict[Path, Job]] = defaultdict(dict)
    for job, name in zip(jobs, folder_names(jobs), strict=True):
        groups[job.condition if settings.pooling == "joint" else name][out.resolve() / name] = job
    result_folder.finish_commit(out)
    if result_folder.is_result(out) or out.is_file():
        raise DhmmError(f"'{out}' is a file or a single result. Give the study a folder of its own.")
    settings = settings.with_absolute_paths()
    if not scheduler:
        for group in groups.values():
            yield from run_condition(group, settings, overwrite, _Here(progress))
        return
    # Each thread only waits for the steps of one condition. Closing the client ends them all.
    with ThreadPoolExecutor(_MOST_CONDITIONS_AT_ONCE) as waiting, _connect(scheduler) as client:
        conditions = [run_condition(group, settings, overwrite, _Cluster(client)) for group in groups.values()]
        finishing: list[Future[list[Outcome]]] = [waiting.submit(list, outcomes) for outcomes in conditions]
        for finished in as_completed(finishing):
            yield from finished.result()


def _connect(scheduler: str) -> Any:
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
    try:
        client.wait_for_workers(1, _WORKER_TIMEOUT_S)
    except TimeoutError as error:
        client.close()
        raise DhmmError(f"The scheduler at '{scheduler}' has no workers. Start some with 'dask worker'.") from error
    return client

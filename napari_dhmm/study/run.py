"""Run a study's conditions, here or on dask workers that share the file system."""

import math
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count
from pathlib import Path
from pkgutil import resolve_name
from statistics import median
from typing import Any
from weakref import WeakSet

from .. import __version__
from ..errors import Cancelled, DhmmError, missing_extra
from ..io.result_folder import folder as result_folder
from ..io.result_folder.csv_files import read_csv
from ..io.result_folder.lock import claimed
from ..io.result_folder.own_files import STUDY_FILES, require_ours
from ..progress import Progress
from ..settings import Settings, input_files
from .condition import OfTheStudy, Runner, run_condition
from .jobs import Job, folder_names, require_replicates_throughout
from .references import references
from .steps import Outcome

_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 120
_MOST_CONDITIONS_AT_ONCE = 256
_ASK_EVERY_S = 2.0

Group = dict[Path, Job]  # The recordings of one condition, by their folders.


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


@dataclass
class _UnlessStopped:
    """The progress callback of a step on a worker. Now and then it asks the scheduler whether to go on."""

    event: str
    asked_at: float = 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        from distributed import Event

        if abs(time.monotonic() - self.asked_at) > _ASK_EVERY_S:
            self.asked_at = time.monotonic()
            if Event(self.event).is_set():
                raise Cancelled


def _in_this_version(version: str, step: Callable[..., Any], *arguments: Any) -> Any:
    """Run a step on a worker, which may have joined the cluster after the others were checked."""
    _require_version("A worker", __version__, version)
    return step(*arguments)


class _Cluster:
    """A step whose worker dies is given to another, which resumes from the checkpoint."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._stop = f"napari-dhmm-stop-{uuid.uuid4().hex}"
        self._started: WeakSet[Any] = WeakSet()
        self.progress: Progress = _UnlessStopped(self._stop)

    def start(self, step: Callable[..., Any], *arguments: Any) -> Any:
        key = f"{step.__name__}-{uuid.uuid4().hex}"
        self._started.add(started := self._client.submit(_in_this_version, __version__, step, *arguments, key=key))
        return started

    def cancel(self) -> None:
        """Steps that wait are dropped. dask cannot interrupt those that run, so they are asked to stop."""
        from distributed import Event

        if unfinished := [started for started in list(self._started) if not started.done()]:
            Event(self._stop, self._client).set()
            self._client.cancel(unfinished)

    def result(self, started: Any) -> Any:
        from distributed import KilledWorker

        try:
            return started.result()
        except (KilledWorker, CancelledError) as error:  # It killed each worker that tried, or the cluster went away.
            raise DhmmError(
                f"The cluster could not run it ({type(error).__name__}: {error}). Run the study again."
            ) from error


@contextmanager
def study_folder(out: Path, jobs: list[Job], settings: Settings, sheets: Iterable[Path] = ()) -> Iterator[None]:
    """Holds the folder for one run, from the first recording to the summary, if nothing of the user's is in the way."""
    references(jobs, settings.reference)  # A wrong name should fail now, not after the tracking.
    require_replicates_throughout(jobs)
    result_folder.finish_commit(out)
    if result_folder.is_result(out) or out.is_file():
        raise DhmmError(f"'{out}' is a file or a single result. Give the study a folder of its own.")
    inputs = [*sheets, *input_files(settings), *(path for job in jobs for path in (job.path, job.control))]
    require_ours(out, STUDY_FILES, inputs)
    in_folders = [Path(path) for path in inputs if path and Path(path).resolve().parent.parent == out.resolve()]
    for folder in {path.resolve().parent for path in in_folders} & {
        out.resolve() / name for name in folder_names(jobs)
    }:
        require_ours(folder, (), in_folders)
    with claimed(out):
        yield


def run_study(
    jobs: list[Job], out: Path, settings: Settings, overwrite: bool, progress: Progress, scheduler: str | None
) -> Iterator[Outcome]:
    """Yield outcomes as they finish. That of a recording which is then fitted once more comes again."""
    groups: dict[str, Group] = defaultdict(dict)
    for job, name in zip(jobs, folder_names(jobs), strict=True):
        groups[job.condition][out.resolve() / name] = job
    settings = settings.with_absolute_paths()
    finished: dict[Path, Outcome] = {}

    def waves(runner: Runner) -> Iterator[list[Iterator[Outcome]]]:
        """Yield the conditions that can run side by side. Each wave is planned once the last has finished."""
        run = _from_any_folder if scheduler else run_condition

        def condition(group: Group, *, is_final: bool = False) -> Iterator[Outcome]:
            so_far = list(finished.values())
            dead_time_s = _dead_time_s(so_far) if is_final else _stored_dead_time_s(out) or _dead_time_s(so_far)
            study = OfTheStudy(_reference_nm(group, so_far), dead_time_s, is_final)
            yield from run(group, settings, overwrite and not is_final, runner, study)

        # Those without protein go first, since they tell the others which level is unlooped.
        yield [condition(group) for group in groups.values() if _is_without_protein(group)]
        yield [condition(group) for group in groups.values() if not _is_without_protein(group)]
        if settings.dead_time is None:
            yield [condition(group, is_final=True) for group in _at_another_dead_time(list(finished.values()))]

    def recorded(outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        for outcome in outcomes:
            finished[outcome.folder] = outcome
            yield outcome

    if not scheduler:
        for wave in waves(_Here(progress)):
            yield from recorded(chain.from_iterable(wave))
        return
    # Each thread only waits for the steps of one condition. Closing the client ends them all.
    with ThreadPoolExecutor(_MOST_CONDITIONS_AT_ONCE) as waiting, _connect(scheduler, progress) as client:
        cluster, done = _Cluster(client), count(1)
        try:
            for wave in waves(cluster):
                finishing: list[Future[list[Outcome]]] = [waiting.submit(list, one) for one in wave]
                for outcomes in as_completed(finishing):
                    progress("Conditions done", min(next(done), len(groups)), len(groups))
                    yield from recorded(outcomes.result())
        finally:
            cluster.cancel()


def _from_any_folder(
    jobs: dict[Path, Job], settings: Settings, overwrite: bool, runner: Runner, study: OfTheStudy
) -> Iterator[Outcome]:
    """Run a condition by absolute paths, since a cluster's workers have working folders of their own."""
    absolute = {
        folder: replace(job, path=job.path.absolute(), control=job.control and job.control.absolute())
        for folder, job in jobs.items()
    }
    for outcome in run_condition(absolute, settings, overwrite, runner, study):
        yield replace(outcome, job=replace(jobs[outcome.folder], edits=outcome.job.edits))


def _is_without_protein(group: dict[Path, Job]) -> bool:
    return all(job.concentration_nm == 0 for job in group.values())


def _reference_nm(group: dict[Path, Job], finished: list[Outcome]) -> float | None:
    """The unlooped RMS of the same DNA without protein, if the study has that."""
    dna = next(iter(group.values())).dna
    levels_nm = [
        outcome.pooled["shared_states"].rms_nm.iloc[0]
        for outcome in finished
        if outcome.pooled and outcome.job.dna == dna and outcome.job.concentration_nm == 0
    ]
    return round(median(levels_nm), 1) if levels_nm else None


def _dead_time_s(outcomes: list[Outcome]) -> float | None:
    """A study's dead time is the coarsest resolution of its conditions that loop."""
    resolutions_s = [outcome.pooled_value("resolution_s") for outcome in outcomes]
    return max(filter(math.isfinite, resolutions_s), default=None)


def _stored_dead_time_s(out: Path) -> float | None:
    """That of the last run is most likely right again, which spares fitting a condition twice."""
    with suppress(DhmmError, KeyError):
        return max(filter(math.isfinite, read_csv(out / "conditions.csv")["resolution_s"]), default=None)
    return None


def _at_another_dead_time(outcomes: list[Outcome]) -> list[Group]:
    """Collect the conditions that were fitted before the study's dead time was known, and have another."""
    wanted_s, groups = _dead_time_s(outcomes), defaultdict[str, Group](dict)
    has_another = {
        one.job.condition
        for one in outcomes
        if math.isfinite(used_s := one.pooled_value("dead_time_s")) and used_s != wanted_s
    }
    for outcome in outcomes:
        if outcome.job.condition in has_another and not outcome.error:
            groups[outcome.job.condition][outcome.folder] = outcome.job
    return list(groups.values())


def _connect(scheduler: str, progress: Progress) -> Any:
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
        _require_package(partial(client.run_on_scheduler, resolve_name), "The scheduler")
        if not client.scheduler_info()["workers"]:
            progress(f"Waiting up to {_WORKER_TIMEOUT_S} s for a worker", 0, 1)
        try:
            client.wait_for_workers(1, _WORKER_TIMEOUT_S)
        except TimeoutError as error:
            raise DhmmError(f"The scheduler at '{scheduler}' has no workers. Start some with 'dask worker'.") from error
        _require_package(partial(client.run, resolve_name), "A worker")
    except BaseException:
        client.close()
        raise
    return client


def _require_package(resolve: Callable[[str], Any], who: str) -> None:
    try:
        found = resolve("napari_dhmm:__version__")
    except ImportError as error:
        raise DhmmError(
            f"{who} does not have napari-dhmm. Workers run it and the scheduler unpacks its tasks, so install the "
            "same version for both."
        ) from error
    for version in found.values() if isinstance(found, dict) else [found]:  # Workers answer by their addresses.
        _require_version(who, version, __version__)


def _require_version(who: str, found: str, wanted: str) -> None:
    if found != wanted:
        raise DhmmError(
            f"{who} has napari-dhmm {found}, not {wanted} as here, and would give other numbers. Install the same "
            "version on the scheduler and on every worker."
        )

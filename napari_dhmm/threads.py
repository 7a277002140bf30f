"""How work is shared among the cores."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import chain
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_WORKER, _MOST_TASKS = "dhmm-worker", 64
_BATCH_WORTH_THREADS = 25_000  # Points of a batch of traces.
_BRIEF_TURN_S = 1e-4
_NICENESS = 5  # With more, a starved thread could keep the interpreter from the others on a busy machine.
_this_thread = threading.local()


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """Results in order, computed on all cores. Work not yet begun is dropped if the caller stops early."""
    n_workers = n_cores() - getattr(_this_thread, "n_spared_cores", 0)
    if len(items) < 2 or n_workers < 2 or threading.current_thread().name.startswith(_WORKER):
        return map(function, items)
    size = len(items) // _MOST_TASKS + 1  # Handing over a task costs as much as the work on a short trace.
    tasks = [items[first : first + size] for first in range(0, len(items), size)]
    return chain.from_iterable(_workers(os.getpid(), n_workers).map(lambda own: [*map(function, own)], tasks))


def over_batches(function: Callable[[_Item], _Result], items: Sequence[_Item], n_points: int) -> Iterator[_Result]:
    """As ``in_threads``, for work on batches that have ``n_points`` in all.

    On small ones that is mostly the interpreter's work, and threads only get in each other's way.
    """
    return in_threads(function, items) if n_points > _BATCH_WORTH_THREADS * len(items) else map(function, items)


def spare_a_core() -> None:
    """Give this thread one worker fewer from now on. They are other ones, so no urgent work queues behind its tasks.

    On Linux, where each thread has a priority of its own, it also gives way to the others.
    """
    _this_thread.n_spared_cores = 1
    if sys.platform == "linux":
        os.nice(max(_NICENESS - os.nice(0), 0))


@contextmanager
def in_brief_turns() -> Iterator[None]:
    """Make threads hand over the interpreter quickly.

    A thread gives it up in each large array operation, and would then wait 5 ms to get it back from a busy one.
    """
    usual_s = sys.getswitchinterval()
    sys.setswitchinterval(_BRIEF_TURN_S)
    try:
        yield
    finally:
        sys.setswitchinterval(max(usual_s, sys.getswitchinterval()))  # Two uses may end in either order.


@cache
def _workers(process: int, n_workers: int) -> ThreadPoolExecutor:
    """They last, because new threads take a while to spread over the cores. A forked ``process`` needs its own."""
    return ThreadPoolExecutor(n_workers, _WORKER)


class _BlasLimit:
    """The limit holds for the whole process, so it is set for the first fit that needs it and lifted after the last."""

    def __init__(self) -> None:
        self._lock, self._n_holders, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Our matrices are small, and BLAS is several times slower on them with threads of its own."""
        with self._lock:
            if self._n_holders == 0:
                _blas_keeper(os.getpid()).submit(self._set).result()
            self._n_holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_holders -= 1
                if self._n_holders == 0:
                    _blas_keeper(os.getpid()).submit(self._limit.close).result()

    def _set(self) -> None:
        self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))


@cache
def _blas_keeper(process: int) -> ThreadPoolExecutor:
    """One thread both sets and lifts the limit, since threadpoolctl ignores any other than the one that set it."""
    return ThreadPoolExecutor(1, "dhmm-blas")


one_blas_thread = _BlasLimit().held


@cache
def _libraries() -> ThreadpoolController:
    """Looked for once, since that takes a good part of a short fit's time."""
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own.

    return ThreadpoolController()

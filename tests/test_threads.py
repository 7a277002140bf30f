import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from napari_dhmm.threads import in_brief_turns, in_threads, over_batches, spare_a_core

_OVERLAPPING = """
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg
from threadpoolctl import threadpool_info
from napari_dhmm.threads import one_blas_thread

def show():
    print(max(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"))

fits = [(ThreadPoolExecutor(1), one_blas_thread()) for _ in range(2)]
show()
for thread, limit in fits:
    thread.submit(limit.__enter__).result()
for thread, limit in fits:
    show()
    thread.submit(limit.__exit__, None, None, None).result()
show()
"""


def test_fits_that_overlap_in_two_threads_give_blas_its_threads_back():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    before, *during, after = subprocess.check_output([sys.executable, "-c", _OVERLAPPING], env=environment).split()
    assert during == [b"1", b"1"] and after == before


@pytest.mark.parametrize(("n_points", "in_the_callers_thread"), [(100, True), (100_000, False)])
def test_only_large_batches_go_to_other_threads_and_all_come_back_in_order(n_points, in_the_callers_thread):
    order, threads = zip(*over_batches(lambda at: (at, threading.get_ident()), range(200), 200 * n_points), strict=True)
    assert order == tuple(range(200))
    assert (threading.get_ident() in threads) == in_the_callers_thread


@pytest.mark.parametrize("n_cores", [2, 4])
def test_urgent_work_does_not_queue_behind_that_of_a_thread_which_spares_a_core(n_cores, monkeypatch):
    monkeypatch.setattr("napari_dhmm.threads.n_cores", lambda: n_cores)
    has_begun, urgent_work_is_done = threading.Event(), threading.Event()

    def long_task(_):
        has_begun.set()
        return urgent_work_is_done.wait(2)

    with ThreadPoolExecutor(1, initializer=spare_a_core) as background:
        waits = background.submit(lambda: list(in_threads(long_task, range(2 * n_cores))))
        has_begun.wait()
        assert list(in_threads(abs, [-1, -2])) == [1, 2]
        urgent_work_is_done.set()
    assert all(waits.result())


@pytest.mark.skipif(sys.platform != "linux", reason="only there has each thread a priority of its own")
def test_a_thread_that_spares_a_core_gives_way_and_leaves_the_others_as_they_were():
    before = os.nice(0)
    with ThreadPoolExecutor(1, initializer=spare_a_core) as background:
        assert background.submit(os.nice, 0).result() == max(before, 5)
    assert os.nice(0) == before


def test_two_live_runs_that_end_in_the_order_of_their_start_leave_the_interpreter_as_it_was():
    usual_s, first, second = sys.getswitchinterval(), in_brief_turns(), in_brief_turns()
    first.__enter__()
    second.__enter__()
    assert sys.getswitchinterval() < usual_s
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert sys.getswitchinterval() == pytest.approx(usual_s, rel=1e-3)

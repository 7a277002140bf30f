import os
import subprocess
import sys
import threading

import pytest

from napari_dhmm.threads import over_batches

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

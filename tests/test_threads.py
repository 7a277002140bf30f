import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from napari_dhmm.threads import one_blas_thread, over_traces


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_overlapping_fits_give_blas_its_threads_back():
    first, second = one_blas_thread(), one_blas_thread()
    with one_blas_thread():
        pass  # Every BLAS is loaded now.
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = blas_threads()
        second.__exit__(None, None, None)
        assert during == {1} and blas_threads() == before


@pytest.mark.parametrize(("n_points", "in_the_callers_thread"), [(100, True), (100_000, False)])
def test_only_long_traces_go_to_other_threads_and_all_come_back_in_order(n_points, in_the_callers_thread):
    order, threads = zip(*over_traces(lambda at: (at, threading.get_ident()), range(200), n_points), strict=True)
    assert order == tuple(range(200))
    assert (threading.get_ident() in threads) == in_the_callers_thread

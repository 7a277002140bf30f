import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np

from napari_dhmm.threads import n_cores

FIRST_SEED = 100_070  # Of the runs that fit kinetics. Work on the fit should use others.


def each(function, items):
    with ThreadPoolExecutor(n_cores()) as pool:
        return list(pool.map(function, items))


def each_in_a_process(function, items):
    """For work that is mostly Python, which threads cannot share."""
    with ProcessPoolExecutor(n_cores(), get_context("spawn"), _one_core, (get_context("spawn").Value("i", 0),)) as pool:
        return list(pool.map(function, items))


def _one_core(taken):
    if hasattr(os, "sched_setaffinity"):
        with taken.get_lock():
            os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[taken.value]})
            taken.value += 1


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def covers(interval, value):
    return interval[0] <= value <= interval[1]


def mean_looped_dwell(looped, dt_s):
    """The estimate that someone who knew the states would make."""
    return looped.sum() * dt_s / max(np.sum(np.diff(looped.astype(int)) == -1), 1)

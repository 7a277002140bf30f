from concurrent.futures import ThreadPoolExecutor

import numpy as np

from napari_dhmm.arrays import n_cores


def each(function, items):
    with ThreadPoolExecutor(n_cores()) as pool:
        return list(pool.map(function, items))


def covers(interval, value):
    return interval[0] <= value <= interval[1]


def mean_looped_dwell(looped, dt_s):
    """The estimate that someone who knew the states would make."""
    return looped.sum() * dt_s / max(np.sum(np.diff(looped.astype(int)) == -1), 1)

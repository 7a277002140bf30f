import time

import numpy as np

from napari_dhmm.simulate.microscope import SimulatedMovie
from napari_dhmm.simulate.scene import make_scene

PAL, PIXEL_NM = (576, 768), (65, 62.5)


def seconds(work, repeats=3):
    """The median of several runs, after one that is not counted."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def movie_of(n_beads, n_frames, shape=PAL):
    return SimulatedMovie(make_scene(["looping"] * n_beads, n_frames * 0.04, shape=shape))

import time

import numpy as np

from napari_dhmm.raw_tracks import PROGRESSIVE
from napari_dhmm.simulate.microscope import SimulatedMovie, write_tiff
from napari_dhmm.simulate.scene import make_scene

PAL, PIXEL_NM = (576, 768), (65, 62.5)
LARGE_FRAMES = 3000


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


def write_large_movie(folder, n_beads, n_frames):
    """It is progressive, with 1,000 beads on each 2048 x 2048 pixels."""
    side = 16 * round(128 * np.sqrt(n_beads / 1000))
    scene = make_scene(["looping"] * n_beads, n_frames * 0.04, fields=PROGRESSIVE, shape=(side, side))
    write_tiff(SimulatedMovie(scene), path := folder / "large.tif")
    return path

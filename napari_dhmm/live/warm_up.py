"""Load (on the first run, compile) the kernels before the first frame, so that the start is not spent catching up."""

from functools import cache

import numpy as np

from ..settings import Settings
from ..simulate.dirt import Dirt
from ..simulate.microscope import SimulatedMovie
from ..simulate.scene import make_scene
from .engine import Engine
from .sources import Frame


@cache
def warm_up() -> None:
    movie = SimulatedMovie(make_scene(["unlooped"], 0.64), dirt=Dirt(mottle=0.05))  # Dirt takes kernels of its own.
    for kind in (np.uint8, np.uint16):
        frames = [Frame(movie[slot].astype(kind), slot) for slot in range(len(movie))]
        Engine(frames, Settings(pixel_size=movie.pixel_size_nm, frame_interval=movie.interval_s)).process(frames[0])

"""The movie under File > Open Sample."""

from .microscope import SimulatedMovie
from .scene import make_scene

_DURATION_S = 20 * 60


def sample_movie() -> SimulatedMovie:
    """Three beads that loop, one that never does, a stuck one and a doubly tethered one."""
    return SimulatedMovie(make_scene(("looping", "looping", "looping", "unlooped", "stuck", "double"), _DURATION_S))

"""The movie under File > Open Sample."""

from .dirt import Dirt
from .microscope import SimulatedMovie
from .scene import make_scene

_DURATION_S = 20 * 60


def sample_movie() -> SimulatedMovie:
    """Three beads that loop, one that never does, a stuck one and a doubly tethered one, through a dusty microscope."""
    scene = make_scene(("looping", "looping", "looping", "unlooped", "stuck", "double"), _DURATION_S)
    return SimulatedMovie(scene, dirt=Dirt(mottle=0.025, n_specks=5, speck_depth=0.25, n_bad_pixels=2))

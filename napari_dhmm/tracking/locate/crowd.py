"""A set of beads, followed through a few frames on all cores."""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array, in_threads, n_cores
from ..imaging.background import Background
from .detect import Detector
from .follow import follow
from .refine import FIT_SIZE
from .states import HOME, ROOM, SPREAD, TIMES_FOUND, clusters_of, kinds_of, likely_spread, neighbour_lists

_WORTH_THREADS = 150  # Fits in one call.


def ranges_px(detector: Detector, states: Array) -> Array:
    """How far from its home each bead's image usually extends."""
    motion = np.clip(2 * np.sqrt(states[:, SPREAD]), detector.limits.reach_px / 4, detector.limits.farthest_px)
    return detector.radii_px[kinds_of(states)] + motion


class Crowd:
    """Valid while the homes in ``states`` stay about where they are. Sets each bead's ROOM."""

    def __init__(self, detector: Detector, first_rows: Array, states: Array, *, lenient: bool = False) -> None:
        self._detector, self._first_rows = detector, first_rows
        self._limits = detector.limits._replace(lenient=lenient)
        homes = states[:, HOME]
        states[:, ROOM] = 0.55 * KDTree(homes).query(homes, [2])[0][:, 0]
        self._neighbours = neighbour_lists(homes, ranges_px(detector, states))
        spreads = likely_spread(states[:, SPREAD], states[:, TIMES_FOUND], detector.limits.reach_px)
        starts, self._members = clusters_of(self._neighbours, spreads)
        cuts = np.unique(np.searchsorted(starts, np.linspace(0, len(states), 2 * n_cores() + 1)))
        self._all, self._shares = starts, [starts[first : last + 1] for first, last in pairwise(cuts)]

    def follow(self, frames: Array, background: Background, states: Array) -> Array:
        """(frames, fields, beads, FIT_SIZE) fits, NaN where lost. Updates ``states``."""
        fits = np.empty((len(frames), len(self._first_rows), len(states), FIT_SIZE), np.float32)
        detector, pixels = self._detector, (background.level, background.weight, background.lights(frames))

        def run(starts: Array) -> None:
            clusters = (starts, self._members)
            follow(
                frames, self._first_rows, pixels, detector.kinds, self._limits, states, clusters, self._neighbours, fits
            )

        list(in_threads(run, self._shares if fits.size > _WORTH_THREADS * FIT_SIZE else [self._all]))
        return fits

"""A set of beads, followed through a few frames on all cores."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...arrays import Array
from ...threads import in_threads, n_cores
from ..imaging.background import Background
from .detect import Detector
from .follow import follow
from .refine import FIT
from .states import Work, likely_spread, link_neighbours

_WORTH_THREADS = 150  # Fits in one call.


def ranges_px(detector: Detector, states: Array) -> Array:
    """How far from its home each bead's image usually extends."""
    motion = (2 * np.sqrt(states["spread"])).clip(detector.limits.reach_px / 4, detector.limits.farthest_px)
    return detector.radii_px[states["kind"]] + motion


class Crowd:
    """Valid while the homes in ``states`` stay about where they are. Sets each bead's room and neighbours.

    Neighbours affect each other's fits, so each cluster of them is followed together, the narrowest range first.
    """

    def __init__(self, detector: Detector, first_rows: Array, states: Array, *, lenient: bool = False) -> None:
        self._kinds, self._limits, self._first_rows = (
            detector.kinds,
            detector.limits._replace(lenient=lenient),
            first_rows,
        )
        homes, n = states["home"], len(states)
        states["room"] = 0.55 * KDTree(homes).query(homes, [2])[0][:, 0]
        self._neighbours, clusters = link_neighbours(states, homes, ranges_px(detector, states)), np.arange(n)
        if len(near := self._neighbours):
            links = csr_array((np.ones(len(near)), near, np.r_[0, states["neighbours"][:, 1]]), shape=(n, n))
            clusters = connected_components(links)[1]
        spreads = likely_spread(states["spread"], states["times_found"], detector.limits.reach_px)
        self._members, self._starts = np.lexsort((spreads, clusters)), np.append(0, np.bincount(clusters).cumsum())
        cuts = sorted({*np.searchsorted(self._starts, np.linspace(0, n, 2 * n_cores() + 1)).tolist()})
        self._shares = [self._starts[first : last + 1] for first, last in pairwise(cuts)]

    def follow(self, frames: Array, background: Background, states: Array) -> Array:
        """(frames, fields, beads) fits. Updates ``states``."""
        fits = np.empty((len(frames), len(self._first_rows), len(states)), FIT)
        fits.view(float).fill(np.nan)
        pixels = background.level, background.weight, background.lights(frames)

        def run(starts: Array) -> None:
            work = Work.on(self._kinds, self._limits, states, self._neighbours)
            follow(frames, self._first_rows, pixels, work, (starts, self._members), fits)

        list(in_threads(run, self._shares if fits.size > _WORTH_THREADS else [self._starts]))
        return fits

"""Give each bead the image that is as wide as its own, as the focus creeps."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from .detect import Detector
from .refine import AMPLITUDE, SIZE

_STEP = 1.2  # From one width to the next. The fit's size term covers what lies between.
_RUNGS = np.array([0, 1, 2, 3, 4, 5, -3, -2, -1])  # So that a rung is also its index.
_FEWEST_FIELDS = 8


class Focus:
    """``detector`` has each learned image at each of the _RUNGS; kind + n_learned * index of the rung says which.

    An image is made when a bead first needs it, and until then the learned one stands in its place.
    """

    def __init__(self, learned: Detector) -> None:
        self._n_learned = len(learned.images)
        self.detector = replace(learned, images=learned.images * len(_RUNGS))

    def follow(self, states: Array) -> None:
        """Changes the kind of the beads that have become nearer to another width."""
        indices, learned = np.divmod(states["kind"], self._n_learned)
        known = (states["times_found"] >= _FEWEST_FIELDS) & (states["times_missed"] == 0)
        usual = states["usual_amounts"]
        wider = known * usual[:, SIZE] / usual[:, AMPLITUDE] / np.log(_STEP)
        # Only from two thirds of a step, so that a bead between two widths keeps one.
        steps = np.clip(np.trunc(1.5 * wider), -1, 1).astype(int)
        rungs = np.clip(_RUNGS[indices] + steps, _RUNGS.min(), _RUNGS.max())
        usual[:, SIZE] -= (rungs - _RUNGS[indices]) * np.log(_STEP) * usual[:, AMPLITUDE]
        states["kind"] = learned + self._n_learned * (rungs % len(_RUNGS))
        self.provide(states)

    def provide(self, states: Array) -> None:
        for kind in set(states["kind"].tolist()):
            images, (index, learned) = list(self.detector.images), divmod(kind, self._n_learned)
            if index and images[kind] is images[learned]:
                images[kind] = images[learned].widened(_STEP ** _RUNGS[index])
                self.detector = replace(self.detector, images=tuple(images))

"""Which steps a trace has, and how they differ from its usual one (Method, after equation 3).

A step across a brief gap takes longer, one in a thicker buffer goes as if it took less time, and one between poorly
tracked points has more error. Steps that are alike in these ways are of one *kind*, and share a density in each state.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

PACE, ADDED_ERROR = range(2)  # The columns of a point's circumstances, and of a kind.
_LONGEST_LAG = 6  # In frames. The state at a step's start governs all of it, so it must be brief.
_WORTH_BRIDGING = 0.05  # A share of the steps. A few lost points cost less than further kinds do.
_ERROR_SHARES = np.array([0, 0.015, 0.04, 0.08, 0.15, 0.27])  # Of the bead's mean square. Each step gets the nearest.


@dataclass(frozen=True)
class StepKinds:
    """Each point has the step that starts there, which may be unknown.

    Attributes
    ----------
    lags : (n,)
        The number of frames that each step takes, or 0 where it is unknown.
    kinds : (n_kinds, 2)
        The time that a step seems to take, in frames; and the mean square in nm^2 that tracking adds to its ends.
    numbers : (n,)
        The kind of each step.
    order : (n,) or None
        The points by their kind, if there are several kinds.
    """

    lags: Array
    kinds: Array
    numbers: Array
    order: Array | None

    @classmethod
    def of(cls, is_known: Array, circumstances: Array | None, rms_nm: float, may_bridge: bool) -> "StepKinds":
        """``is_known`` marks the (n_fields, n) positions, and ``circumstances`` is (n, 2)."""
        lags = _lags(is_known, may_bridge)
        if circumstances is None and lags.max(initial=0) <= 1:
            return cls(lags, np.array([[1.0, 0.0]]), np.zeros(len(lags), np.int8), None)
        starts = np.flatnonzero(lags)
        of_the_steps = np.column_stack([lags[starts], np.zeros(len(starts))])
        if circumstances is not None:
            of_the_steps[:, PACE] *= circumstances[starts, PACE]
            added_nm2 = (circumstances[starts, ADDED_ERROR] + circumstances[starts + lags[starts], ADDED_ERROR]) / 2
            nearest = np.abs(added_nm2[:, None] / rms_nm**2 - _ERROR_SHARES).argmin(axis=1)
            of_the_steps[:, ADDED_ERROR] = _ERROR_SHARES[nearest] * rms_nm**2
        numbers = np.zeros(len(lags), np.int64)
        kinds, numbers[starts] = np.unique(of_the_steps, axis=0, return_inverse=True)
        return cls(lags, kinds if len(kinds) else np.array([[1.0, 0.0]]), numbers, np.argsort(numbers, kind="stable"))

    @property
    def is_plain(self) -> bool:
        return self.order is None

    @property
    def places(self) -> Array:
        """Give the place of each point in that order."""
        places = np.arange(len(self.lags), dtype=np.int32)
        if self.order is not None:
            places[self.order] = places.copy()
        return places

    def bounds(self, n_segments: int) -> Array:
        """Give the places at which each segment of each kind begins, and the end of the last."""
        n = len(self.lags)
        first_points = np.arange(n_segments) * n // n_segments
        if self.order is None:
            return np.append(first_points, n)
        keys = self.numbers[self.order] * n + self.order
        return np.append(np.searchsorted(keys, (np.arange(len(self.kinds))[:, None] * n + first_points).ravel()), n)


def _lags(is_known: Array, may_bridge: bool) -> Array:
    lags = np.append(np.any(is_known[:, 1:] & is_known[:, :-1], axis=0), False).astype(np.int8)
    seen = np.flatnonzero(is_known.any(axis=0))
    to_the_next = np.diff(seen)
    is_bridged = (to_the_next > 1) & (to_the_next <= _LONGEST_LAG)
    if may_bridge and is_bridged.sum() > _WORTH_BRIDGING * len(seen):
        is_bridged &= np.any(is_known[:, seen[:-1]] & is_known[:, seen[1:]], axis=0)
        lags[seen[:-1][is_bridged]] = to_the_next[is_bridged]
    return lags

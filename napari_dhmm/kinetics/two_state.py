"""Maximum, profile intervals and surface of the two-state likelihood.

A point is (ln dt/tau_LF, ln dt/tau_LB).
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .inference.chain import Chain
from .inference.recursions import two_state_sweep
from .model.graph import MAX_LEAVING

DROP_95 = 1.9207  # Half the 95% point of chi-squared with one degree of freedom.
_HIGHEST = float(np.log(MAX_LEAVING))
_MOST_ADDED = 9.0  # Times the variance. More comes only from a rate that is next to zero, and so has no curvature.
_SPACING = 0.02
_STENCIL = _SPACING * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1], [0, 0]])


@dataclass(frozen=True)
class TwoState:
    looped_share: Array
    levels: Array
    openness: float
    weight: float

    @classmethod
    def of(cls, chain: Chain) -> "TwoState":
        share = chain.densities[:, 1] / (chain.densities[:, 0] + chain.densities[:, 1])
        return cls(share, chain.levels, float(chain.permitted[-1, 0, 1]), chain.weight)

    @property
    def lowest(self) -> float:
        """A rate so low that the trace cannot tell it from zero."""
        return float(np.log(1e-3 / len(self.levels)))

    def sweep(self, points: Array, stops: Array, backward: bool = False) -> Array:
        forming, breaking = np.ascontiguousarray(np.exp(points).T)
        sums = two_state_sweep(self.looped_share, self.levels, self.openness, forming, breaking, stops, backward)
        return sums * self.weight

    def heights(self, points: Array) -> Array:
        """ln P, up to a constant, at (n, 2) points."""
        return self.sweep(points, np.array([len(self.levels)]))[0]

    def _local(self, point: Array) -> tuple[float, Array, Array]:
        """Height, slope and curvature (positive at a peak)."""
        centre, *around, up, down, _ = self.heights(point + _STENCIL)
        plus, minus = np.array(around[::2]), np.array(around[1::2])
        bend = 2 * centre - plus - minus
        mixed = (2 * centre - up - down - bend.sum()) / 2
        return centre, (plus - minus) / (2 * _SPACING), np.array([[bend[0], mixed], [mixed, bend[1]]]) / _SPACING**2

    def peak(self) -> tuple[Array, bool]:
        """The maximum, by Newton's method from the best point of a coarse grid; also whether it converged."""
        axis = np.linspace(np.log(1 / len(self.levels)), -2.5, 4)
        starts = grid(axis, axis)
        point = starts[np.argmax(self.heights(starts))]
        height, slope, curvature = self._local(point)
        for _ in range(100):
            free = ~(((point <= self.lowest) & (slope < 0)) | ((point >= _HIGHEST) & (slope > 0)))
            values, vectors = np.linalg.eigh(curvature * np.outer(free, free))
            move = vectors @ (vectors.T @ (slope * free) / np.maximum(np.abs(values), 1e-6))
            if move @ slope < 1e-5:
                return point, True
            move /= max(1.0, np.abs(move).max() / 1.5)
            for damping in 0.5 ** np.arange(12):
                trial = np.clip(point + damping * move, self.lowest, _HIGHEST)
                if (local := self._local(trial))[0] > height:
                    point, (height, slope, curvature) = trial, local
                    break
            else:
                return point, True
        return point, False

    def profile_limits(self, peak: Array, added_variances: Array) -> Array:
        """[axis, (low, high)] of the 95% profile interval; infinite where ln P never falls far enough.

        ``added_variances`` along each axis are what this likelihood does not know of, and widen the interval.
        """
        top, _, curvature = self._local(peak)
        variances = np.abs(np.diag(np.linalg.pinv(curvature, hermitian=True)))
        drops = DROP_95 * (1 + np.clip(added_variances / np.maximum(variances, 1e-12), 0, _MOST_ADDED))
        return np.array(
            [
                [self._limit(peak, top - drops[axis], drops[axis], curvature, axis, side) for side in (-1, 1)]
                for axis in (0, 1)
            ]
        )

    def _limit(self, peak: Array, target: float, drop: float, curvature: Array, axis: int, side: int) -> float:
        other = 1 - axis
        room = (_HIGHEST - peak[axis]) if side > 0 else (peak[axis] - self.lowest)
        inside, outside = 0.0, np.inf
        distance = min(np.sqrt(2 * drop / max(curvature[axis, axis], 1e-9)), 2.0, room)
        point = peak.copy()
        for _ in range(60):
            point[axis] = peak[axis] + side * distance
            height, slope = self._ridge(point, other)
            if abs(height - target) < 2e-3:
                break
            if height > target and distance >= room:
                return side * np.inf
            inside, outside = (distance, outside) if height > target else (inside, distance)
            falling = -side * slope[axis]
            newton = distance + (height - target) / falling if falling > 1e-9 else np.inf
            if np.isinf(outside):
                distance = min(newton, distance + 3, room)
            else:
                distance = newton if inside < newton < outside else (inside + outside) / 2
        return float(peak[axis] + side * distance)

    def _ridge(self, point: Array, axis: int) -> tuple[float, Array]:
        """Move ``point`` along ``axis`` to the highest ln P; return that and the slope."""
        for attempt in range(30):
            height, slope, curvature = self._local(point)
            move = np.clip(slope[axis] / max(abs(curvature[axis, axis]), 1e-6), -1, 1) * 0.95**attempt
            move = np.clip(point[axis] + move, self.lowest, _HIGHEST) - point[axis]
            point[axis] += move
            if move * slope[axis] < 0.02:
                break
        return height + move * slope[axis] / 2, slope


def grid(first: Array, second: Array) -> Array:
    """All pairs, as (len(first) * len(second), 2) points that are valid probabilities."""
    return np.minimum(np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2), _HIGHEST)


def jumps_at(point: Array) -> Array:
    return np.array([[0.0, np.exp(point[0])], [np.exp(point[1]), 0.0]])

"""Each bead's likelihood on one grid of rates. All that is said across beads follows from these surfaces.

The grid has two axes: ln of a factor on the rates out of the unlooped state (forming), and ln of one on the rates out
of all looped states (breaking). tau_LF and tau_LB are inversely proportional to these factors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from ...arrays import Array, kernel
from ..model.graph import MAX_LEAVING
from .chain import Chain
from .intervals import lifetimes_in_steps

# Close together where the pooled rates will lie. The lowest is a rate that no recording can tell from zero.
_OFFSETS = np.array([-7.5, -5.2, -3.6, -2.4, -1.5, -0.85, -0.35, 0, 0.35, 0.8, 1.3, 1.85, 2.4, 2.95, 3.5, 4.0])
_FASTEST = 0.5  # Chance per step of leaving a state.
_RENORMALISE_EVERY = 12


@dataclass(frozen=True)
class RateGrid:
    """``rates_per_s`` is the (n_states, n_states) centre; ``forming`` and ``breaking`` are the axes."""

    rates_per_s: Array
    openness: Array
    forming: Array
    breaking: Array

    @classmethod
    def around(cls, rates_per_s: Array, openness: Array, dt_s: float, total_s: float) -> "RateGrid":
        """For time steps up to ``dt_s``. A rate that was never seen is put at one event in all the time observed."""
        leaving = rates_per_s.sum(axis=1, keepdims=True)
        centre = rates_per_s * np.clip(leaving, 1 / total_s, _FASTEST / 2 / dt_s) / leaving
        centre[1:, 0] = np.maximum(centre[1:, 0], 0.1 / total_s)
        room = np.log(_FASTEST / dt_s / centre.sum(axis=1))

        def axis(top: float) -> Array:
            return np.where(_OFFSETS > 0, _OFFSETS * min(top / _OFFSETS[-1], 1), _OFFSETS)

        return cls(centre, openness, axis(room[0]), axis(room[1:].min()))

    @property
    def n_states(self) -> int:
        return len(self.rates_per_s)

    def factors(self, forming: Array | float, breaking: Array | float) -> Array:
        """(..., n_states): the factor on the rates out of each state."""
        return np.exp(np.stack(np.broadcast_arrays(forming, *[breaking] * (self.n_states - 1)), axis=-1))

    def rates_at(self, forming: float, breaking: float) -> Array:
        return self.rates_per_s * self.factors(forming, breaking)[:, None]

    @cached_property
    def lifetimes_s(self) -> Array:
        """tau_LF and tau_LB at the centre."""
        return lifetimes_in_steps(self.rates_per_s, self.openness)

    @cached_property
    def _occupancy(self) -> Array:
        moves = self.rates_per_s * self.openness
        balance = (moves - np.diag(moves.sum(axis=1))).T
        balance[0] = 1  # One balance follows from the others; the sum takes its place.
        return np.maximum(np.linalg.solve(balance, np.eye(self.n_states)[0]), 1e-12)

    def equilibrium(self, forming: Array | float, breaking: Array | float) -> Array:
        """(..., n_states) occupancies."""
        weights = self._occupancy / self.factors(forming, breaking)
        return weights / weights.sum(axis=-1, keepdims=True)

    @cached_property
    def _splines(self) -> tuple[CubicSpline, CubicSpline]:
        each_node = np.eye(len(_OFFSETS))
        return CubicSpline(self.forming, each_node), CubicSpline(self.breaking, each_node)

    def interpolated(self, surfaces: Array, forming: Array, breaking: Array) -> Array:
        """(n, forming, breaking) values of (n, ...) surfaces, which are taken as level beyond the grid."""
        across = self._splines[0](np.clip(forming, self.forming[0], self.forming[-1]))
        along = self._splines[1](np.clip(breaking, self.breaking[0], self.breaking[-1]))
        return across @ surfaces @ along.T

    def surface(self, chain: Chain, dt_s: float) -> Array:
        """(forming, breaking, first state): ln P, less that of a bead that never loops.

        Each field counts from its first position, so that a time left out at the start is not taken for mixing.
        """
        factors = self.factors(self.forming[:, None], self.breaking).reshape(-1, self.n_states).T
        jumps = self.rates_per_s * dt_s
        if phases := chain.phases:
            chain, jumps, factors = chain.of_phases(phases), phases.jumps(jumps), factors[phases.state]
            factors = np.minimum(factors, MAX_LEAVING / jumps.sum(axis=1, keepdims=True))
        factors, moves = np.ascontiguousarray(factors), chain.permitted * jumps
        n_fields = round(1 / chain.weight)
        total = np.zeros_like(factors)
        for points in np.split(np.arange(len(chain.levels)), n_fields):
            seen = slice(points[np.argmax(chain.densities[points, 0] != 1)], points[-1] + 1)
            total += chain.weight * _sweep(chain.densities[seen], chain.levels[seen], moves, factors)
        if phases:
            total += np.log(phases.share_of_time)[:, None]
            total = np.array([logsumexp(total[phases.state == state], axis=0) for state in range(self.n_states)])
        return total.T.reshape(len(self.forming), len(self.breaking), -1)


@kernel
def _sweep(densities: Array, levels: Array, moves: Array, factors: Array) -> Array:
    """The backward recursion for the whole grid. Its points are the inner loop, which runs several at a time."""
    n_states, n_points = factors.shape
    later, flow = np.ones((n_states, n_points)), np.empty((n_states, n_points))
    total, product, logs = np.empty(n_points), np.ones(n_points), np.zeros(n_points)
    for t in range(len(densities) - 1, -1, -1):
        level = levels[t + 1] if t + 1 < len(levels) else 0
        if n_states == 2:  # The usual case, in one loop.
            ratio, forming, breaking = densities[t, 1] / densities[t, 0], moves[level, 0, 1], moves[level, 1, 0]
            for k in range(n_points):
                gap = later[1, k] - later[0, k]
                later[0, k] += forming * factors[0, k] * gap
                later[1, k] = ratio * (later[1, k] - breaking * factors[1, k] * gap)
        else:
            flow[:] = 0.0
            for i in range(n_states):
                for j in range(n_states):
                    chance = moves[level, i, j]
                    for k in range(n_points if chance else 0):
                        flow[i, k] += chance * (later[j, k] - later[i, k])
            for i in range(n_states):
                ratio = densities[t, i] / densities[t, 0]
                for k in range(n_points):
                    later[i, k] = ratio * (later[i, k] + factors[i, k] * flow[i, k])
        if t % _RENORMALISE_EVERY == 0:
            total[:] = 0.0
            for i in range(n_states):
                for k in range(n_points):
                    total[k] += later[i, k]
            extreme = t == 0
            for k in range(n_points):
                product[k] *= total[k]
                total[k] = 1 / total[k]
                extreme |= (product[k] < 1e-150) | (product[k] > 1e150)
            for i in range(n_states):
                for k in range(n_points):
                    later[i, k] *= total[k]
            if extreme:
                logs += np.log(product)
                product[:] = 1.0
    return np.log(later + 1e-300) + logs

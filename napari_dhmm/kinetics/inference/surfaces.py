"""Each bead's likelihood on one grid of rates. All that is said of lifetimes follows from these surfaces.

The grid has two axes: ln of a factor on the rates out of the unlooped state (forming), and ln of one on the rates out
of all looped states (breaking). tau_LF and tau_LB are inversely proportional to these factors.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from ...arrays import Array
from ..model.graph import MAX_LEAVING, StateGraph
from .chain import Chain
from .recursions import sweep

# Close together where the pooled rates will lie. The lowest is a rate that no recording can tell from zero.
_OFFSETS = np.array([-7.5, -5.2, -3.6, -2.4, -1.5, -0.85, -0.35, 0, 0.35, 0.8, 1.3, 1.85, 2.4, 2.95, 3.5, 4.0])


@dataclass(frozen=True)
class RateGrid:
    """``graph`` is the centre; ``forming`` (F,) and ``breaking`` (B,) are the axes."""

    graph: StateGraph
    forming: Array
    breaking: Array

    @classmethod
    def around(cls, graph: StateGraph, dt_s: float, total_s: float) -> "RateGrid":
        """For time steps up to ``dt_s``. A state that was never left is put at one exit in all the time observed."""
        fastest, leaving = MAX_LEAVING / 2 / dt_s, graph.rates_per_s.sum(axis=1)
        centre = np.clip(leaving, 1 / total_s, fastest / 2)
        room = np.log(fastest / centre)

        def axis(top: float) -> Array:
            return np.where(_OFFSETS > 0, _OFFSETS * min(top / _OFFSETS[-1], 1), _OFFSETS)

        graph = replace(graph, rates_per_s=graph.rates_per_s * (centre / leaving)[:, None])
        return cls(graph, axis(room[~graph.looped].min()), axis(room[graph.looped].min()))

    @property
    def limits(self) -> Array:
        return np.array([self.forming[[0, -1]], self.breaking[[0, -1]]])

    def equilibrium(self, forming: Array | float, breaking: Array | float) -> Array:
        """(..., K) occupancies."""
        weights = self.graph.equilibrium / self.graph.factors(forming, breaking)
        return weights / weights.sum(axis=-1, keepdims=True)

    @cached_property
    def _splines(self) -> list[CubicSpline]:
        return [CubicSpline(axis, np.eye(len(axis))) for axis in (self.forming, self.breaking)]

    def interpolated(self, surfaces: Array, forming: Array, breaking: Array) -> Array:
        """(..., F, B) surfaces at other values of the axes. They are taken as level beyond the grid."""
        across = self._splines[0](np.clip(forming, self.forming[0], self.forming[-1]))
        along = self._splines[1](np.clip(breaking, self.breaking[0], self.breaking[-1]))
        return across @ surfaces @ along.T

    def block(self, chain: Chain, points: slice, last: Array) -> Array:
        """(F, B, C): ln P of some points of one field, by the first component; ``last`` weighs the one after them."""
        graph, chances = self.graph, self.graph.probabilities(chain.dt_s)
        factors = graph.factors(self.forming[:, None], self.breaking).reshape(-1, len(graph)).T[graph.state_of]
        factors = np.minimum(factors, MAX_LEAVING / chances.sum(axis=1, keepdims=True))
        gates = np.minimum(np.append(chain.gates[points.start : points.stop + 1], np.int8(0)), len(graph))
        densities = chain.densities[points].take(graph.state_of, axis=1)
        ln_p = sweep(densities, gates, graph.permitted * chances, np.ascontiguousarray(factors), last)
        return ln_p.T.reshape(len(self.forming), len(self.breaking), -1)

    def surface(self, chain: Chain) -> Array:
        """(F, B, K): ln P by the first state, less that of a bead that never leaves state 0.

        Each field counts from its first step, so that a time left out at the start is not taken for mixing.
        """
        graph, (n_fields, n) = self.graph, chain.known.shape
        fields = [slice(at * n + np.argmax(known), (at + 1) * n) for at, known in enumerate(chain.known)]
        ln_p = sum(self.block(chain, points, np.ones(len(graph.state_of))) for points in fields) / n_fields
        firsts = np.searchsorted(graph.state_of, np.arange(len(graph)))
        return np.logaddexp.reduceat(ln_p + np.log(graph.components.prod(axis=0)), firsts, axis=2)

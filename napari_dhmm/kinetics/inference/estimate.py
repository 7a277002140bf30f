"""The one estimator of the kinetics, and the one way to a 95% interval.

An interval is the profile likelihood on the pooled surfaces, widened once for all that the surfaces hold fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import lambertw, stdtrit

from ...arrays import Array
from ...threads import in_threads
from ..evidence import DROP_95, WEAK, Z_95
from ..model.detection import resolving_steps
from ..model.graph import StateGraph
from ..model.step_models import Model
from .chain import Chain, ln_as_junk
from .optimise import covariance
from .pooling import OWN_RATES, Pooling, pool
from .rates import RateFit
from .surfaces import RateGrid

SEARCHED_POINTS = 250_000  # Searches among models run on no more. What they find is then judged on all beads.
# SD of ln tau that no number of beads removes, because the step model is not the physics. See Validation.
_MODEL_ERROR = 0.025
# What that grows by, per resolving time over the briefest dwell. Events that are too brief to see are inferred from
# the step model, and after each change of state the bead takes a while to follow it.
_PER_UNRESOLVED = 0.35


def to_search(chains: list[Chain]) -> list[Chain]:
    return chains[:: sum(len(chain.gates) for chain in chains) // (2 * SEARCHED_POINTS) + 1]


@dataclass(frozen=True)
class Estimate:
    """The kinetics of n beads with these step models. One bead is a pool like any other.

    Per bead: ``surfaces`` (n, F, B, K), ``ln_staying`` (n, K) and ``seen_s`` (n,). Live mode adds to all three.
    ``ln_junk_odds`` (n,) are the chains'.
    ``learning`` (2,) is what having to learn the step models adds to the variance of forming and breaking, for one
    second of trace. ``information`` is by the graph's parameters, and None where the two axes are all of them.
    A ``rival`` has a further component, for which the evidence is weak. It only widens the intervals.
    """

    model: Model
    grid: RateGrid
    surfaces: Array
    ln_staying: Array
    seen_s: Array
    ln_junk_odds: Array
    learning: Array
    information: Array | None
    gains: dict[int, float]
    rates_converged: bool
    rival: "Estimate | None" = None

    @classmethod
    def at(cls, fit: RateFit, model: Model, learning: Array) -> "Estimate":
        """With the grid around this maximum."""
        seen_s = np.array([chain.seen_s for chain in fit.chains])
        grid = RateGrid.around(fit.graph, max(chain.dt_s for chain in fit.chains), seen_s.sum())
        surfaces = np.array(list(in_threads(grid.surface, fit.chains)))
        ln_staying = np.array([chain.ln_staying for chain in fit.chains])
        information = fit.information() if len(fit.graph.parameters) > 2 else None
        odds = np.array([chain.ln_junk_odds for chain in fit.chains])
        return cls(model, grid, surfaces, ln_staying, seen_s, odds, learning, information, fit.gains, fit.converged)

    @classmethod
    def of(cls, chains: list[Chain], graph: StateGraph, model: Model, learning: Array, briefest_s: float) -> "Estimate":
        """From a first ``graph``, to which it adds the components that the dwells need, if they last long enough."""
        exponential = RateFit.of(chains, graph)
        simple = cls.at(exponential, model, learning)
        if not simple.loops:
            return simple
        active = [chain for chain, p in zip(chains, simple.pooling.p_active, strict=True) if p >= 0.5] or chains
        chosen = to_search(active)
        searched = exponential if len(chosen) == len(chains) else RateFit.of(chosen, exponential.graph)

        def if_better(found: RateFit | None, estimate: Estimate) -> Estimate | None:
            if not (found and found.gains):
                return None
            mixed = cls.at(
                found if searched is exponential else RateFit.of(chains, found.graph, found.gains), model, learning
            )
            # Beads that differ, each with exponential dwells, also give dwells that are not exponential when pooled.
            return mixed if mixed.pooling.penalised_ln_p > estimate.pooling.penalised_ln_p + WEAK else None

        clear, doubtful = searched.with_components(briefest_s)
        best = if_better(clear, simple) or simple
        return replace(best, rival=rival) if (rival := if_better(doubtful, best)) else best

    def of_bead(self, at: int) -> "Estimate":
        """From that bead's surface alone."""
        if len(self.surfaces) == 1:
            return self
        surfaces, ln_staying, seen_s = self.surfaces[[at]], self.ln_staying[[at]], self.seen_s[[at]]
        return replace(
            self, surfaces=surfaces, ln_staying=ln_staying, seen_s=seen_s, ln_junk_odds=np.full(1, -np.inf), rival=None
        )

    def of_beads(self, beads: Array) -> "Estimate":
        """From the surfaces of these beads alone."""
        own = {name: getattr(self, name)[beads] for name in ("surfaces", "ln_staying", "seen_s", "ln_junk_odds")}
        information = None if self.information is None else self.information * own["seen_s"].sum() / self.seen_s.sum()
        return replace(self, **own, information=information, rival=self.rival and self.rival.of_beads(beads))

    def extended(self, at: int, piece: Chain, start: Array) -> "Estimate":
        """With a further piece of one bead's trace, which begins in each state with the probabilities ``start``."""
        surfaces, ln_staying, seen_s = self.surfaces.copy(), self.ln_staying.copy(), self.seen_s.copy()
        surfaces[at] += np.logaddexp.reduce(self.grid.surface(piece) + np.log(start + 1e-300), axis=-1, keepdims=True)
        ln_staying[at] += piece.ln_staying
        seen_s[at] += piece.seen_s
        information = None if self.information is None else self.information * seen_s.sum() / self.seen_s.sum()
        rival = self.rival and self.rival.extended(at, piece, start)
        return replace(
            self, surfaces=surfaces, ln_staying=ln_staying, seen_s=seen_s, information=information, rival=rival
        )

    @cached_property
    def pooling(self) -> Pooling:
        return pool(self.grid, self.surfaces, ln_as_junk(self.ln_junk_odds, self.ln_staying))

    @cached_property
    def graph(self) -> StateGraph:
        """At the maximum."""
        return self.grid.graph.scaled(*self.pooling.point[:2])

    @cached_property
    def loops(self) -> bool:
        """Whether two lifetimes pay their penalty under the information criterion, against beads that never switch."""
        ln_ratios = self.ln_staying - self.ln_staying[:, :1]
        shares = np.bincount(ln_ratios.argmax(axis=1), minlength=len(self.graph)) / len(ln_ratios)
        never = np.logaddexp.reduce(ln_ratios + np.log(shares + 1e-300), axis=1)
        never = self.pooling.likelihood.with_junk(never).sum()
        return bool(self.pooling.penalised_ln_p - never > np.log(self.seen_s.sum() / self.model.dt_s))

    @property
    def n_active(self) -> int:
        return max(round(self.pooling.p_active.sum()), 1)

    @cached_property
    def added_variances(self) -> Array:
        """(2,) of forming and breaking, from the step models and from beads that differ by less than can be shown."""
        pooling, model = self.pooling, self.model
        variances = np.minimum(self.learning / max(pooling.p_active @ self.seen_s, model.dt_s), 1)
        if not pooling.heterogeneous.any():
            variances += pooling.spread**2 / self.n_active
        if model.source == "learned":  # A given model counts as exact.
            unresolved = resolving_steps(model) * model.dt_s / self.graph.lifetimes_s[1:].min()
            variances += _MODEL_ERROR**2 + (_PER_UNRESOLVED * min(unresolved, 2)) ** 2
        return variances

    @cached_property
    def _margins(self) -> Array:
        """[axis, (below, above)] of the profile on the surfaces."""
        pooling = self.pooling
        margins = np.abs([pooling.region.limits(axis) - pooling.point[axis] for axis in (0, 1)])
        if pooling.heterogeneous.any():  # The spread itself rests on a few beads: Student's t.
            margins = np.minimum(margins, OWN_RATES[-1]) * stdtrit(max(self.n_active, 2), 0.975) / Z_95
        return margins

    def profile(self, quantities: Callable[[StateGraph], Array]) -> Array:
        """(m, 3) value, low and high of m positive quantities, each proportional to a power of one of the factors.

        A limit that the data do not set is 0 or infinite.
        """
        powers, squares = self._widening(quantities)
        for margins, power in zip(self._margins, powers.T, strict=True):
            squares[power > 0] += margins**2
            squares[power < 0] += margins[::-1] ** 2
        values = quantities(self.graph)[:, None]
        return np.hstack([values, values * np.exp(np.sqrt(squares) * [-1, 1])])

    def odds_variance(self) -> float:
        """What the surfaces leave out of the variance of the log-odds of being looped."""
        squares = self._widening(lambda graph: graph.lifetimes_s[[1]] / graph.lifetimes_s[2])[1]
        return float(squares.mean() / Z_95**2)

    @cached_property
    def _nudged(self) -> list[StateGraph]:
        """With each parameter in turn a little larger."""
        point = self.graph.parameters
        return [self.graph.with_parameters(point + move) for move in 1e-5 * np.eye(len(point))]

    def _widening(self, quantities: Callable[[StateGraph], Array]) -> tuple[Array, Array]:
        """(m, 2) powers of the two factors; and (m, 2) squared margins in ln, below and above, by the delta method."""
        graph = self.graph
        gradients = np.log([quantities(nudged) / quantities(graph) for nudged in self._nudged]).T / 1e-5
        n_rates, from_loop = graph.edges.sum(), np.repeat(graph.looped, len(graph) - 1)
        axes = np.column_stack([~from_loop, from_loop]).astype(float)
        powers = np.rint(gradients[:, :n_rates] @ axes)
        squares = np.outer(Z_95**2 * powers**2 @ self.added_variances, [1, 1])
        if self.information is not None:
            # The variance with the two factors free, then all rates, then the components too.
            of_rates = self.information[:n_rates, :n_rates]
            on_grid = _variances(powers, axes.T @ of_rates @ axes)
            with_rates = np.maximum(_variances(gradients[:, :n_rates], of_rates), on_grid)
            with_all = np.maximum(_variances(gradients, self.information), with_rates)
            margins = _margins_of_a_count(with_rates - on_grid)
            squares += np.where(powers.sum(axis=1, keepdims=True) < 0, margins[:, ::-1], margins) ** 2
            squares += Z_95**2 * np.minimum(with_all - with_rates, 300)[:, None]
        return powers, squares

    def for_bead(self, at: int) -> tuple[StateGraph, Array]:
        """What the pool tells of one bead: the graph to decode it with, and the probabilities of its first state."""
        graph = self.grid.graph.scaled(*self.pooling.own_rates[at])
        return graph, graph.equilibrium if self.pooling.start is None else self.pooling.start


def _variances(gradients: Array, information: Array) -> Array:
    return np.einsum("mi,ij,mj->m", gradients, covariance(information), gradients)


def _margins_of_a_count(ln_variances: Array) -> Array:
    """(m, 2) in ln, below and above a rate that rests on 1 / variance events. Next to none still bound it above."""
    argument = -np.exp(-1 - DROP_95 * np.clip(ln_variances, 1e-9, 300))
    return np.abs(np.log(-np.column_stack([lambertw(argument).real, lambertw(argument, -1).real])))

"""Tests whether the dwells in each state are exponential, and fits two lifetimes where they are not.

The step models are held. The parameters are ln of a factor on each state's mean dwell and, for each state that is
split in two phases, the log-odds of the brief one and ln of the ratio of their lifetimes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.optimize import LinearConstraint, approx_fprime, minimize
from scipy.special import expit, logit

from ...arrays import Array, in_threads
from ..learning.selection import believable_steps
from ..model.graph import Phases
from ..model.step_models import Model
from ..population import Z_95, Pooled
from ..two_state import DROP_95
from . import intervals as uncertainty
from .chain import Chain, transition_matrices

# In ln P. Exponential dwells gain the first in about one state in a hundred, and the second in one in twenty.
_STRONG, _WEAK = 3.5, 1.5
# Weight, ratio and factor on the mean of the mixtures that are looked at first. Brief dwells that one exponential
# has overlooked make the mean shorter.
_GLANCES = ((0.5, 4.0, 1.0), (0.8, 10.0, 0.8), (0.6, 15.0, 0.55))
_WORTH_FITTING = 0.0  # In ln P, at the best glance.
_FEWEST_DWELLS = 6
_RATIOS, _RAREST, _MEAN_RANGE = (2.0, 300.0), 0.02, 2.5
_LEAST_DISPERSION = 1.25  # Variance of the dwells over their squared mean. Beads differ enough to give a little.
_COMPONENT_ERROR = 0.05  # SD of ln of a lifetime, for the step models that are held.
_NUDGE = 1e-4


@dataclass(frozen=True)
class Component:
    """One kind of dwell in a state. The lifetime is by the clock. ``gain`` is in ln P, over one exponential."""

    state: int
    lifetime_s: Pooled
    weight: Pooled
    gain: float

    @property
    def strong(self) -> bool:
        return self.gain > _STRONG


def dwell_kinds(components: tuple[Component, ...], state: int, mean_s: float) -> tuple[Array, Array]:
    """The weights and lifetimes that a fit with this mean dwell has used."""
    kinds = [(own.weight.value, own.lifetime_s.value) for own in components if own.state == state and own.strong]
    weights, lifetimes_s = np.array(kinds or [(1.0, 1.0)]).T
    return weights, lifetimes_s * mean_s / (weights @ lifetimes_s)


@dataclass(frozen=True)
class Mixture:
    """``phases`` are those with strong evidence; weak ones of a loop are only listed in ``components``.

    ``ln_variances`` is [state, (below, above)]: what the doubt about either adds to the variance of ln of a mean dwell.
    """

    phases: Phases | None
    ln_variances: Array
    components: tuple[Component, ...] = ()

    def of_states(self, states: Array) -> "Mixture":
        return Mixture(self.phases and self.phases.of_states(states), self.ln_variances[states])

    def lifetime_variances(self, jumps: Array, openness: Array) -> Array:
        """The same doubt as [(tau_LF, tau_LB), (below, above)]."""
        roots, origin = uncertainty.to_roots(jumps), np.arange(len(jumps)).repeat(len(jumps) - 1)
        of_one_state = np.outer(roots, roots) / 4 * (origin[:, None] == origin)
        sides = [of_one_state * variances[origin] for variances in self.ln_variances.T]
        return np.column_stack([uncertainty.ln_lifetime_variances(jumps, openness, side) for side in sides])


@dataclass(frozen=True)
class _Likelihood:
    """Of ``chains`` with these time steps, if the states in ``split`` have two phases."""

    chains: list[Chain]
    dts_s: list[float]
    rates_per_s: Array
    split: tuple[int, ...] = ()

    @property
    def n_states(self) -> int:
        return len(self.rates_per_s)

    def phases(self, point: Array) -> Phases:
        shapes = point[self.n_states :].reshape(-1, 2)
        splits = {state: (expit(odds), np.exp(ratio)) for state, (odds, ratio) in zip(self.split, shapes, strict=True)}
        return Phases.of(self.n_states, splits)

    def rates_at(self, point: Array) -> Array:
        return self.rates_per_s * np.exp(-point[: self.n_states, None])

    @cached_property
    def _hidden(self) -> list[Chain]:
        phases = self.phases(np.zeros(self.n_states + 2 * len(self.split)))
        return [chain.of_phases(phases) for chain in self.chains]

    @property
    def limits(self) -> list[tuple[float, float]]:
        shape = [tuple(logit([_RAREST, 1 - _RAREST])), tuple(np.log(_RATIOS))]
        return [(-_MEAN_RANGE, _MEAN_RANGE)] * self.n_states + shape * len(self.split)

    def passes(self, point: Array) -> list[tuple[float, Array]]:
        phases, rates = self.phases(point), self.rates_at(point)

        def one(at: int) -> tuple[float, Array]:
            chain = self._hidden[at]
            ln_p, posterior, counts = chain.smooth(phases.jumps(rates * self.dts_s[at]), phases.start(None))
            counts[-1, 0] += chain.weight * posterior[0]  # The pass does not count the very first point.
            return ln_p, counts

        return list(in_threads(one, range(len(self.chains))))

    def height(self, point: Array) -> float:
        return sum(ln_p for ln_p, _ in self.passes(point))

    def height_and_slope(self, point: Array) -> tuple[float, Array]:
        """The slope is that of the expected counts times ln of their probabilities."""
        passes = self.passes(point)
        # Time steps within one fit are so alike that ln of a probability has the same slope for all.
        counts, dt_s = np.sum([counts for _, counts in passes], axis=0), float(np.mean(self.dts_s))

        def expected(at: Array) -> float:
            phases = self.phases(at)
            jumps = phases.jumps(self.rates_at(at) * dt_s)
            matrices = transition_matrices(jumps, self._hidden[0].permitted, phases.start(None))
            return float(np.sum(counts * np.log(np.maximum(matrices, 1e-300))))

        slope = [expected(point + move) - expected(point - move) for move in _NUDGE * np.eye(len(point))]
        return sum(ln_p for ln_p, _ in passes), np.array(slope) / (2 * _NUDGE)

    def peak(self, point: Array) -> tuple[Array, float]:
        base = self.height(point)

        def depth(at: Array) -> tuple[float, Array]:
            height, slope = self.height_and_slope(at)
            return base - height, -slope

        options = {"ftol": 1e-4, "gtol": 0.02, "maxfun": 60}
        found = minimize(depth, point, jac=True, method="L-BFGS-B", bounds=self.limits, options=options)
        return found.x, base - float(found.fun)

    def information(self, point: Array) -> Array:
        return uncertainty.information(lambda at: self.height_and_slope(at)[1], point, np.full(len(point), 0.02))


@dataclass(frozen=True)
class _Peak:
    likelihood: _Likelihood
    point: Array
    height: float

    @cached_property
    def _whitening(self) -> Array:
        """Steps along its columns are about one standard error long, and never much longer than the limits allow."""
        values, vectors = np.linalg.eigh(self.likelihood.information(self.point))
        return vectors / np.sqrt(np.maximum(values, 0.25))

    def interval(self, quantity: Callable[[Array], float]) -> Array:
        """The value, and its lowest and highest within the 95% region of the likelihood."""
        lowest, highest = np.array(self.likelihood.limits).T

        def at(steps: Array) -> Array:
            return np.clip(self.point + self._whitening @ steps, lowest, highest)

        @lru_cache(maxsize=1)
        def room(steps: tuple[float, ...]) -> tuple[float, Array]:
            height, slope = self.likelihood.height_and_slope(at(np.array(steps)))
            return height - self.height + DROP_95, slope @ self._whitening

        def extreme(side: int) -> float:
            constraints = [
                {"type": "ineq", "fun": lambda x: room(tuple(x))[0], "jac": lambda x: room(tuple(x))[1]},
                LinearConstraint(self._whitening, lowest - self.point, highest - self.point),
            ]
            slope = approx_fprime(np.zeros(len(self.point)), lambda x: side * quantity(at(x)), _NUDGE)
            size = np.linalg.norm(slope) + 1e-9
            first = Z_95 * slope / size
            options = {"ftol": 0.02, "maxiter": 15}
            found = minimize(
                lambda x: -side * quantity(at(x)) / size,
                first,
                method="SLSQP",
                constraints=constraints,
                options=options,
            )
            return side * max(side * quantity(at(found.x)), side * quantity(self.point))

        return np.array([quantity(self.point), extreme(-1), extreme(1)])

    def components(self, state: int, dwell_s: float, gain: float) -> list[Component]:
        """With a gain so small that one exponential is in the 95% region, only the inner limits exist."""
        phases, components = self.likelihood.phases, []
        brief, long = np.flatnonzero(phases(self.point).state == state).tolist()
        weight = np.array([phases(self.point).weight[brief], 0, 1])
        if gain > DROP_95:
            weight = expit(self.interval(lambda at: logit(phases(at).weight[brief])))

        def ln_lifetime_of(phase: int, at: Array) -> float:
            return at[state] + np.log(phases(at).lifetime[phase])

        for phase, own_weight in ((brief, weight), (long, 1 - weight[[0, 2, 1]])):
            ln_lifetime = self.interval(partial(ln_lifetime_of, phase))
            margins = np.hypot(ln_lifetime[1:] - ln_lifetime[0], Z_95 * _COMPONENT_ERROR)
            value, low, high = dwell_s * np.exp(ln_lifetime[0] + np.array([0, -margins[0], margins[1]]))
            if gain < DROP_95:
                low, high = (0.0, high) if phase == brief else (low, np.inf)
            components.append(Component(state, Pooled(value, low, high), Pooled(*own_weight), gain))
        return components

    def added_variances(self, state: int) -> Array:
        """Of ln of the state's mean dwell, below and above, beyond what it would be if the phases were known."""
        n_states, (value, low, high) = self.likelihood.n_states, self.interval(lambda at: at[state])
        if_known = uncertainty.inverse(self.likelihood.information(self.point)[:n_states, :n_states])[state, state]
        return np.maximum(((np.array([low, high]) - value) / Z_95) ** 2 - if_known, 0)


def find_mixture(chains: list[Chain], dts_s: list[float], model: Model, rates_per_s: Array) -> Mixture | None:
    """``rates_per_s`` are the best with exponential dwells. None where nothing speaks against those."""
    simple = _Likelihood(chains, dts_s, rates_per_s)
    n_states, briefest_s = simple.n_states, believable_steps(model) * model.dt_s
    dwells_s = 1 / (rates_per_s * model.openness).sum(axis=1)
    passes = simple.passes(np.zeros(n_states))
    counts = np.sum([counts[:-1].sum(axis=0) for _, counts in passes], axis=0)
    n_dwells = counts.sum(axis=1) - np.diag(counts)

    best = _Peak(simple, np.zeros(n_states), sum(ln_p for ln_p, _ in passes))
    variances, gains, weak = np.zeros((n_states, 2)), {}, []
    # Loops first: where brief ones are overlooked, the unlooped dwells are wrong too.
    for state in (*range(1, n_states), 0):
        if n_dwells[state] < _FEWEST_DWELLS or not (found := _split(best, state)):
            continue
        best = _Peak(best.likelihood, *best.likelihood.peak(best.point))
        gain, phases = found.height - best.height, found.likelihood.phases(found.point)
        weights, lifetimes = phases.weight[phases.state == state], phases.lifetime[phases.state == state]
        dispersion = 2 * weights @ lifetimes**2 - 1
        # A phase that is briefer than a state may be can be the bead's unseen height.
        measurable = dwells_s[state] * np.exp(found.point[state]) * lifetimes.min() > briefest_s
        if gain < _WEAK or dispersion < _LEAST_DISPERSION or not measurable:
            continue
        if gain > _STRONG:
            best, gains[state] = found, gain
        else:
            variances += ((found.point - np.r_[best.point, 0, 0])[:n_states, None] / Z_95) ** 2
            variances[state] += (dispersion - 1) / n_dwells[state]
            weak += found.components(state, dwells_s[state], gain) if state else []
    if not gains and not variances.any():
        return None
    strong = [own for state, gain in gains.items() for own in best.components(state, dwells_s[state], gain)]
    if gains:
        variances += [best.added_variances(state) for state in range(n_states)]
    return Mixture(best.likelihood.phases(best.point) if gains else None, variances, (*strong, *weak))


def _split(best: _Peak, state: int) -> _Peak | None:
    """With two phases in this state too, unless a few glances show that to be hopeless."""
    trial, glances = replace(best.likelihood, split=(*best.likelihood.split, state)), []
    for weight, ratio, factor in _GLANCES:
        glances.append(np.r_[best.point, logit(weight), np.log(ratio)])
        glances[-1][state] += np.log(factor)
    heights = [trial.height(glance) for glance in glances]
    if max(heights) - best.height < _WORTH_FITTING:
        return None
    return _Peak(trial, *trial.peak(glances[int(np.argmax(heights))]))

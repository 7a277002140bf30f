"""One bead's lifetimes and states, once its step models are known."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import DhmmError
from .bead import Bead, unweave, weave
from .doubt import further_doubt
from .field_order import field_by_field, woven_if_in_order
from .inference import intervals as uncertainty
from .inference.chain import Chain, slow_jumps
from .inference.rates import Mixture, find_mixture
from .learning.selection import TOO_FAST, checked_controls, learn_states
from .model.step_models import MAX_STATES, Model
from .model.steps import Steps
from .summary.bead_fit import UNKNOWN, Fit
from .summary.detection_limit import briefest_visit
from .summary.diagnostics import cautions
from .two_state import TwoState, jumps_at

MIN_DURATION_S = 30.0
MIN_DURATION_TO_LEARN_S = 60.0
MIN_STEPS_TO_LEARN = 500
EXPECTED_IF_NONE_SEEN = -math.log(0.05)  # The 95% upper limit on a count of zero.
_FAR_BEYOND = 1e3  # Times the length of the recording. An upper limit out there is an extrapolation.


@dataclass(frozen=True)
class Shared:
    """What the other beads tell of this one, and what its states are decoded with.

    ``start`` holds the probabilities of its first state. A bead that is not ``active`` never loops.
    """

    rates_per_s: Array
    start: Array
    active: bool


def require_consistent(bead: Bead, n_states: int | None) -> None:
    if n_states is not None and n_states not in range(1, MAX_STATES + 1):
        raise DhmmError(f"The number of states must be 1 to {MAX_STATES}, not {n_states}.")
    if model := bead.model:
        model.require_time_step(bead.dt_s)
        if n_states not in (None, len(model.states)):
            raise DhmmError(f"The model has {len(model.states)} states, not {n_states}. Leave out one of the two.")


def shortest_usable_s(dt_s: float, *, model_given: bool) -> float:
    return MIN_DURATION_S if model_given else max(MIN_DURATION_TO_LEARN_S, MIN_STEPS_TO_LEARN * dt_s)


@dataclass(frozen=True)
class Problem:
    """Step models, ready to be applied to all fields or to one.

    ``learning_covariance`` is as ``uncertainty.learning_covariance`` gives it. ``unlooped_known`` says that state 0
    is unlooped on other grounds than being the only level seen. Where there is a ``field_model``, that is for one
    field alone, and all the rest is for one chain through both.
    """

    dt_s: float
    model: Model | None
    first_jumps: Array | None = None
    learning_covariance: Array | None = None
    unlooped_known: bool = False
    converged: bool = True
    warnings: tuple[str, ...] = ()
    field_model: Model | None = None
    mixture: Mixture | None = None

    @classmethod
    def alone(cls, bead: Bead, n_states: int | None, *, may_weave: bool = True) -> "Problem":
        """With the step models given, or learned from this bead only."""
        require_consistent(bead, n_states)
        if bead.model:
            return cls(bead.dt_s, bead.model, unlooped_known=True)._with_mixture(bead)
        if bead.seen_s < shortest_usable_s(bead.dt_s, model_given=False):
            return cls(bead.dt_s, None)
        (bead,), unfit = checked_controls(woven_if_in_order([bead]) if may_weave else (bead,))
        selection = learn_states((bead,), n_states)
        learned = selection.best.candidate
        return cls(
            dt_s=bead.dt_s,
            model=learned.model_of(0),
            first_jumps=learned.jumps,
            learning_covariance=uncertainty.learning_covariance(selection.best) if learned.n_states > 1 else None,
            unlooped_known=bead.control is not None,
            converged=selection.best.converged,
            warnings=(*unfit.values(), *selection.warnings),
            field_model=field_by_field(selection.best).candidate.model_of(0) if bead.woven else None,
        )._with_mixture(bead)

    def _with_mixture(self, bead: Bead) -> "Problem":
        assert self.model is not None
        if len(self.model.states) == 1 or bead.seen_s < MIN_DURATION_S:
            return self
        chain = Chain.of(Steps.of(bead.fields), self.model)
        rates_per_s = self._own_jumps(chain)[0] / self.dt_s
        return replace(self, mixture=find_mixture([chain], [self.dt_s], self.model, rates_per_s))

    def of_one_field(self) -> "Problem":
        if self.field_model is None:
            return self
        # Twice the probabilities and half the steps leave the learning covariance as it is.
        jumps = None if self.first_jumps is None else 2 * self.first_jumps
        return replace(self, dt_s=2 * self.dt_s, model=self.field_model, field_model=None, first_jumps=jumps)

    def solve(self, fields: Array, shared: Shared | None = None) -> Fit:
        if self.field_model is None:
            return self._solve(fields, shared)
        fit = self._solve(weave(fields), shared)
        states, p_looped = unweave(fit.states), unweave(fit.p_looped)
        return replace(fit, model=fit.model and self.field_model, states=states, p_looped=p_looped, one_chain=True)

    def _solve(self, fields: Array, shared: Shared | None) -> Fit:
        steps = Steps.of(fields)
        seen_s = float(steps.known.sum() * steps.weight * self.dt_s)
        if self.model is None or seen_s < (self.dt_s if shared else MIN_DURATION_S):
            return self._too_short(fields, seen_s)
        result = self._decode(steps, np.isfinite(fields[..., 0]), seen_s, shared)
        if self.mixture and not shared and result.verdict == "looping":
            result = replace(result, components=self.mixture.components)
        warnings = self.warnings + cautions(result, steps, unlooped_known=self.unlooped_known, pooled=bool(shared))
        return replace(result, converged=result.converged and self.converged, warnings=warnings)

    def _chain(self, steps: Steps) -> Chain:
        assert self.model is not None
        return Chain.of(steps, self.model, self.mixture.phases if self.mixture else None)

    def _too_short(self, fields: Array, seen_s: float) -> Fit:
        needed_s = shortest_usable_s(self.dt_s, model_given=self.unlooped_known)
        no_rates = np.zeros((0, 0))
        return Fit(
            verdict="too_short",
            model=None,
            states=np.full(fields.shape[:2], -1, np.int8),
            p_looped=np.full(fields.shape[:2], np.nan),
            occupancy=np.zeros(0),
            mean_dwell_s=np.zeros(0),
            rates_per_s=no_rates,
            rates_low_per_s=no_rates,
            rates_high_per_s=no_rates,
            warnings=(f"The trace is too short to fit: {seen_s:.0f} s are usable. Record at least {needed_s:.0f} s.",),
        )

    def _decode(self, steps: Steps, known: Array, seen_s: float, shared: Shared | None) -> Fit:
        assert self.model is not None
        chain = self._chain(steps)
        staying = np.log(chain.densities.T).sum(axis=1) * chain.weight
        if chain.n_states == 1 or (shared and not shared.active):
            return self._unchanging(0, staying[0], known.shape, seen_s)
        if shared:
            path = chain.decode(shared.rates_per_s * self.dt_s, shared.start).reshape(known.shape)
            if not _switches(path):
                return self._unchanging(int(path[0, 0]), staying[path[0, 0]], known.shape, seen_s)
            # The rates of a state that this bead never entered would only blur its own lifetimes.
            states = np.union1d(0, path)
            own = self._with_states(states)
            own_chain = chain if own is self else own._chain(steps)
            jumps, converged = own._own_jumps(own_chain)
            log_likelihood = own_chain.smooth(jumps)[0]
            posterior = chain.smooth(shared.rates_per_s * self.dt_s, shared.start)[1]
        else:
            states, own, own_chain = np.arange(chain.n_states), self, chain
            jumps, converged = self._own_jumps(chain)
            log_likelihood, posterior, _ = chain.smooth(jumps)
            path = chain.decode(jumps).reshape(known.shape)
            # On one bead's evidence alone, two lifetimes must earn their price under the information criterion.
            if log_likelihood - staying.max() < math.log(seen_s / self.dt_s) or not _switches(path):
                return self._unchanging(int(np.argmax(staying)), staying.max(), known.shape, seen_s)
        occupancy = known.ravel() @ posterior
        occupancy[np.bincount(path.ravel(), minlength=chain.n_states) == 0] = 0
        lifetimes, intervals, limits = own._lifetimes(own_chain, jumps, occupancy[0] > 0, seen_s)
        rates_per_s = np.zeros((3, chain.n_states, chain.n_states)) + np.array([0, 0, np.nan])[:, None, None]
        rates_per_s[:, states[:, None], states] = np.array([jumps, *limits]) / self.dt_s
        looped = path > 0
        return Fit(
            verdict="looping",
            model=self.model,
            states=path,
            p_looped=np.clip(1 - posterior[:, 0], 0, 1).reshape(known.shape),
            occupancy=occupancy / occupancy.sum(),
            mean_dwell_s=_mean_dwells_s(rates_per_s[0] * self.model.openness, occupancy > 0, seen_s),
            rates_per_s=rates_per_s[0],
            rates_low_per_s=rates_per_s[1],
            rates_high_per_s=rates_per_s[2],
            tau_lf=lifetimes[0],
            tau_lb=lifetimes[1],
            tau_lf_interval=intervals[0],
            tau_lb_interval=intervals[1],
            log_likelihood=log_likelihood,
            n_events=round((np.sum(looped[:, 1:] & ~looped[:, :-1]) + looped[:, 0].sum()) * chain.weight),
            converged=converged,
        )

    def _with_states(self, states: Array) -> "Problem":
        assert self.model is not None
        n_states = len(self.model.states)
        if len(states) == n_states:
            return self
        kept = np.isin(np.arange(n_states), states)
        rates = np.outer(kept, kept)[~np.eye(n_states, dtype=bool)]
        jumps, covariance = self.first_jumps, self.learning_covariance
        return replace(
            self,
            model=replace(self.model, states=tuple(self.model.states[state] for state in states)),
            first_jumps=None if jumps is None else jumps[np.ix_(kept, kept)],
            learning_covariance=None if covariance is None else covariance[np.ix_(rates, rates)],
            mixture=self.mixture and self.mixture.of_states(states),
        )

    def _own_jumps(self, chain: Chain) -> tuple[Array, bool]:
        if chain.n_states == 2 and not chain.phases:
            peak, converged = TwoState.of(chain).peak()
            return jumps_at(peak), converged
        return chain.best_jumps(slow_jumps(chain.n_states, self.dt_s) if self.first_jumps is None else self.first_jumps)

    def _lifetimes(
        self, chain: Chain, jumps: Array, ever_unlooped: bool, seen_s: float
    ) -> tuple[list[float], list[tuple[float, float]], tuple[Array, Array]]:
        """(tau_LF, tau_LB), their intervals, and the limits of every transition probability."""
        assert self.model is not None
        openness = self.model.openness
        lifetimes = uncertainty.lifetimes_in_steps(jumps, openness) * self.dt_s
        added = np.zeros((jumps.size - len(jumps),) * 2)
        if self.learning_covariance is not None:
            added = self.learning_covariance * self.dt_s / seen_s
        if chain.n_states == 2 and not chain.phases:
            peak = np.log([jumps[0, 1], jumps[1, 0]])
            variances = uncertainty.ln_lifetime_variances(jumps, openness, added)
            limits = np.exp(TwoState.of(chain).profile_limits(peak, variances))
            jump_limits = (jumps_at(np.log(limits[:, 0] + 1e-300)), jumps_at(np.log(limits[:, 1])))
            intervals = [(self.dt_s / high, self.dt_s / low if low else np.inf) for low, high in limits]
        else:
            covariance = uncertainty.inverse(uncertainty.root_information(chain, jumps)) + added
            variances = uncertainty.ln_lifetime_variances(jumps, openness, covariance)
            jump_limits = uncertainty.jump_limits(jumps, covariance)
            intervals = [uncertainty.lifetime_interval(*pair) for pair in zip(lifetimes, variances, strict=True)]
            if not ever_unlooped:
                intervals = [UNKNOWN, (seen_s / EXPECTED_IF_NONE_SEEN, np.inf)]
            intervals = [(low, np.inf if high > _FAR_BEYOND * seen_s else high) for low, high in intervals]
        if ever_unlooped:
            doubts = further_doubt(self.model, jumps, self.mixture)
            intervals = [uncertainty.widened(*own) for own in zip(lifetimes, intervals, doubts, strict=True)]
        measured = [
            float(tau) if low > 0 and high < np.inf else np.nan
            for tau, (low, high) in zip(lifetimes, intervals, strict=True)
        ]
        return measured, [(float(low), float(high)) for low, high in intervals], jump_limits

    def _unchanging(self, state: int, log_likelihood: float, shape: tuple[int, ...], seen_s: float) -> Fit:
        assert self.model is not None
        n_states = len(self.model.states)
        chance = self.model.openness[0, 1] if state == 0 and n_states > 1 else 1.0
        depth, briefest_s = briefest_visit(self.model, state, seen_s)
        bound = (float(seen_s * chance / EXPECTED_IF_NONE_SEEN), np.inf)
        if TOO_FAST in self.warnings or briefest_s > seen_s:
            bound = UNKNOWN
        none = np.zeros((n_states, n_states))
        return Fit(
            verdict="no_transitions",
            model=self.model,
            states=np.full(shape, state, np.int8),
            p_looped=np.full(shape, float(state > 0)),
            occupancy=np.eye(n_states)[state],
            mean_dwell_s=np.full(n_states, np.nan),
            rates_per_s=none,
            rates_low_per_s=none,
            rates_high_per_s=none + np.nan,
            tau_lf_interval=bound if state == 0 else UNKNOWN,
            tau_lb_interval=UNKNOWN if state == 0 else bound,
            log_likelihood=float(log_likelihood),
            briefest_loop_s=briefest_s,
            loop_depth=depth,
        )


def _switches(path: Array) -> bool:
    return bool(np.any(path[:, 1:] != path[:, :-1]))


def _mean_dwells_s(rates_per_s: Array, visited: Array, seen_s: float) -> Array:
    """NaN for a state that was never visited, or whose rates amount to less than a tenth of a move in all."""
    leaving = rates_per_s.sum(axis=1)
    return 1 / np.where(visited & (leaving * seen_s > 0.1), leaving, np.nan)

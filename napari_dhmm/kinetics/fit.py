"""Fit and decode one bead."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import DhmmError
from . import uncertainty
from .bead_fit import UNKNOWN, Fit
from .cautions import cautions, fields_disagree
from .chain import Chain, slow_jumps
from .model import MAX_STATES, Model, load_model
from .selection import TOO_FAST, learn_states
from .steps import Steps
from .two_state import DROP_95, TwoState, jumps_at

MIN_STEPS = 20
MIN_DURATION_S = 30.0
MIN_DURATION_TO_LEARN_S = 60.0
MIN_STEPS_TO_LEARN = 500
_EXPECTED_IF_NONE_SEEN = -math.log(0.05)  # The 95% upper limit on a count of zero.


def as_fields(xy_nm: ArrayLike, dt: float) -> Array:
    """Checked (n_fields, n, 2) positions."""
    try:
        xy = np.array(xy_nm, dtype=float)
    except (TypeError, ValueError) as error:
        raise DhmmError(f"A trace must be an (n, 2) array of numbers in nm ({error}).") from error
    if xy.ndim not in (2, 3) or xy.shape[-1] != 2:
        raise DhmmError(f"A trace must be an (n, 2) array of x and y in nm, not one of shape {xy.shape}.")
    if not 0 < dt < math.inf:
        raise DhmmError(f"The time step must be a positive number of seconds, not {dt}.")
    xy[~np.isfinite(xy[..., 0] + xy[..., 1])] = np.nan
    return xy[None] if xy.ndim == 2 else xy


def fit(
    xy_nm: ArrayLike,
    dt: float,
    model: Model | str | Path | None = None,
    *,
    states: int | None = None,
    control: ArrayLike | None = None,
) -> Fit:
    """Maximum-likelihood lifetimes and states of a clean trace.

    ``xy_nm`` is (n, 2), drift-free, with the anchor at the origin and NaN in gaps; (n_fields, n, 2) gives the
    combined fit of interlaced fields. ``dt`` is the time step of one field in s. Without ``model`` the step
    models are learned from the trace: ``states`` fixes their number, and a ``control`` trace of the same bead
    without protein pins the unlooped one.
    """
    fields = as_fields(xy_nm, dt)
    _require_tether(fields)
    model = load_model(model) if isinstance(model, str | Path) else model
    pinning = None if control is None else as_fields(control, dt)
    result = Problem.prepare(fields, dt, model, states, pinning).solve(fields)
    return _single(result) if np.ndim(xy_nm) == 2 else result


def fit_fields(
    fields: Array, dt_s: float, model: Model | None, n_states: int | None, control: Array | None
) -> tuple[Fit, list[Fit]]:
    """The combined fit, and the fit of each field alone with the same step models."""
    problem = Problem.prepare(fields, dt_s, model, n_states, control)
    combined = problem.solve(fields)
    if len(fields) == 1:
        return combined, [_single(combined)]
    separate = [_single(problem.solve(field[None])) for field in fields]
    return replace(combined, warnings=combined.warnings + fields_disagree(combined, separate, fields)), separate


def _single(result: Fit) -> Fit:
    return replace(result, states=result.states[0], p_looped=result.p_looped[0])


def _require_tether(fields: Array) -> None:
    known = np.isfinite(fields[..., 0])
    n_steps = int(np.sum(known[:, 1:] & known[:, :-1])) // len(fields)
    if n_steps < MIN_STEPS:
        raise DhmmError(
            f"The trace is too short to fit: it has {n_steps} usable steps. "
            f"Record at least {MIN_DURATION_TO_LEARN_S:.0f} s, and 10 minutes or more for precise lifetimes."
        )
    x, y = fields[..., 0][known], fields[..., 1][known]
    offset, spread = math.hypot(x.mean(), y.mean()), math.sqrt(x.var() + y.var())
    if spread < 1e-9:
        raise DhmmError("The trace does not move, so it is not a tethered bead.")
    if offset > spread:
        raise DhmmError(
            f"The trace is centred {offset:.0f} nm from the origin. Subtract the anchor and the drift first, "
            "or use analyze(), which does both."
        )


@dataclass(frozen=True)
class Problem:
    """Step models, ready to be applied to all fields or to one."""

    dt_s: float
    model: Model | None
    start: Array | None = None
    learning_covariance: Array | None = None
    pinned: bool = False
    converged: bool = True
    warnings: tuple[str, ...] = ()

    @classmethod
    def prepare(
        cls, fields: Array, dt_s: float, model: Model | None, n_states: int | None, control: Array | None
    ) -> "Problem":
        if n_states is not None and n_states not in range(1, MAX_STATES + 1):
            raise DhmmError(f"The number of states must be 1 to {MAX_STATES}, not {n_states}.")
        if model is not None:
            model.require_time_step(dt_s)
            if n_states not in (None, len(model.states)):
                raise DhmmError(f"The model has {len(model.states)} states, not {n_states}. Leave out one of the two.")
            return cls(dt_s, model, pinned=True)
        steps = Steps.of(fields)
        n_steps = steps.known.sum() * steps.weight
        if n_steps * dt_s < MIN_DURATION_TO_LEARN_S or n_steps < MIN_STEPS_TO_LEARN:
            return cls(dt_s, None)
        learned, warnings = learn_states(fields, dt_s, n_states, control)
        added = uncertainty.learning_covariance(learned) if len(learned.states) > 1 else None
        pinned = learned.pinned is not None
        return cls(dt_s, learned.model, learned.jumps, added, pinned, learned.converged, tuple(warnings))

    def solve(self, fields: Array) -> Fit:
        steps = Steps.of(fields)
        seen_s = float(steps.known.sum() * steps.weight * self.dt_s)
        if self.model is None or seen_s < MIN_DURATION_S:
            return self._too_short(fields, seen_s)
        result = self._decode(steps, fields.shape[:2], seen_s)
        warnings = self.warnings + cautions(result, steps, pinned=self.pinned)
        return replace(result, converged=result.converged and self.converged, warnings=warnings)

    def _too_short(self, fields: Array, seen_s: float) -> Fit:
        needed_s = MIN_DURATION_S if self.pinned else max(MIN_DURATION_TO_LEARN_S, MIN_STEPS_TO_LEARN * self.dt_s)
        message = f"The trace is too short to fit: {seen_s:.0f} s are usable. Record at least {needed_s:.0f} s."
        shape, empty = fields.shape[:2], np.zeros((0, 0))
        states, p_looped = np.full(shape, -1, np.int8), np.full(shape, np.nan)
        return Fit(
            "too_short", None, states, p_looped, np.zeros(0), np.zeros(0), empty, empty, empty, warnings=(message,)
        )

    def _decode(self, steps: Steps, shape: tuple[int, ...], seen_s: float) -> Fit:
        assert self.model is not None
        chain = Chain.of(steps, self.model)
        staying = np.log(chain.densities.T).sum(axis=1) * steps.weight
        if chain.n_states == 1:
            return self._unchanging(0, staying[0], shape, seen_s)
        if chain.n_states == 2:
            peak, converged = TwoState.of(chain).peak()
            jumps = jumps_at(peak)
        else:
            jumps, converged = chain.best_jumps(
                slow_jumps(chain.n_states, self.dt_s) if self.start is None else self.start
            )
        log_likelihood, posterior, _ = chain.smooth(jumps)
        path = chain.decode(jumps).reshape(shape)
        # Two lifetimes must earn their price under the Bayesian information criterion.
        if log_likelihood - staying.max() < math.log(seen_s / self.dt_s) or not np.any(path[:, 1:] != path[:, :-1]):
            return self._unchanging(int(np.argmax(staying)), staying.max(), shape, seen_s)
        occupancy = np.isfinite(steps.rho_nm) @ posterior
        occupancy[np.bincount(path.ravel(), minlength=chain.n_states) == 0] = 0
        lifetimes, intervals, (low, high) = self._lifetimes(chain, jumps, occupancy[0] > 0, seen_s)
        looped = path > 0
        return Fit(
            verdict="looping",
            model=self.model,
            states=path,
            p_looped=np.clip(1 - posterior[:, 0], 0, 1).reshape(shape),
            occupancy=occupancy / occupancy.sum(),
            mean_dwell_s=np.where(occupancy > 0, self.dt_s / (jumps * self.model.openness).sum(axis=1), np.nan),
            rates_per_s=jumps / self.dt_s,
            rates_low_per_s=low / self.dt_s,
            rates_high_per_s=high / self.dt_s,
            tau_lf=lifetimes[0],
            tau_lb=lifetimes[1],
            tau_lf_interval=intervals[0],
            tau_lb_interval=intervals[1],
            log_likelihood=log_likelihood,
            n_events=round((np.sum(looped[:, 1:] & ~looped[:, :-1]) + looped[:, 0].sum()) * steps.weight),
            converged=converged,
        )

    def _lifetimes(
        self, chain: Chain, jumps: Array, ever_unlooped: bool, seen_s: float
    ) -> tuple[list[float], list[tuple[float, float]], tuple[Array, Array]]:
        """(tau_LF, tau_LB), their intervals, and the limits of every transition probability."""
        assert self.model is not None
        openness = self.model.openness
        lifetimes = uncertainty.lifetimes_in_steps(jumps, openness) * self.dt_s
        drops = np.full(2, DROP_95)
        if chain.n_states > 2 or self.learning_covariance is not None:
            known = uncertainty.root_covariance(chain, jumps)
            covariance = known if self.learning_covariance is None else known + self.learning_covariance
            variances = uncertainty.ln_lifetime_variances(jumps, openness, covariance)
            drops *= np.maximum(variances / uncertainty.ln_lifetime_variances(jumps, openness, known), 1)
        if chain.n_states == 2:
            limits = np.exp(TwoState.of(chain).profile_limits(np.log([jumps[0, 1], jumps[1, 0]]), drops))
            jump_limits = (jumps_at(np.log(limits[:, 0] + 1e-300)), jumps_at(np.log(limits[:, 1])))
            intervals = [(self.dt_s / high, self.dt_s / low if low else np.inf) for low, high in limits]
        else:
            jump_limits = uncertainty.jump_limits(jumps, covariance)
            intervals = [uncertainty.lifetime_interval(*pair) for pair in zip(lifetimes, variances, strict=True)]
            if not ever_unlooped:
                intervals = [UNKNOWN, (seen_s / _EXPECTED_IF_NONE_SEEN, np.inf)]
            # Far beyond the length of the recording, an upper limit is an extrapolation.
            intervals = [(low, np.inf if high > 1e3 * seen_s else high) for low, high in intervals]
        measured = [
            float(tau) if low > 0 and high < np.inf else np.nan
            for tau, (low, high) in zip(lifetimes, intervals, strict=True)
        ]
        return measured, [(float(low), float(high)) for low, high in intervals], jump_limits

    def _unchanging(self, state: int, log_likelihood: float, shape: tuple[int, ...], seen_s: float) -> Fit:
        assert self.model is not None
        n_states = len(self.model.states)
        chance = self.model.openness[0, 1] if state == 0 and n_states > 1 else 1.0
        bound = UNKNOWN if TOO_FAST in self.warnings else (float(seen_s * chance / _EXPECTED_IF_NONE_SEEN), np.inf)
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
        )

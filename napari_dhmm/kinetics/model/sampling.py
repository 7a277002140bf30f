"""Draw traces from the DHMM itself, as in the paper's simulations."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...compiling import kernel
from ...errors import DhmmError
from .step_models import Model
from .steps import draw_step
from .transitions import Kinetics


@kernel
def _draw(
    tables: Array, gates: Array, jumps: Array, regime: Array, state: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    xy, states = np.empty((len(regime), 2)), np.empty(len(regime), np.int8)
    x = y = 0.0
    for t in range(len(regime)):
        chance = rng.random()
        for target in range(len(tables)):
            if target < state or (target > state and x * x + y * y < gates[target] ** 2):
                chance -= jumps[regime[t], state, target]
                if chance < 0:
                    state = target
                    break
        xy[t, 0], xy[t, 1], states[t] = x, y, state
        x, y = draw_step(tables[state], x, y, rng)
    return xy, states


def draw_trace(model: Model, jumps: Array, regime: Array, state: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Positions and states, with transition probabilities ``jumps[regime[t]]`` at point t."""
    return _draw(model.tables, model.gates_nm, jumps, regime.astype(np.int64), state, rng)


def regime_schedule(
    n: int, dt_s: float, tau_lf: float, tau_lb: float, changes: Sequence[tuple[float, float, float]], step_s: float
) -> tuple[Array, Array]:
    """(n_regimes, 2) lifetimes, and the regime of each of n points. The state can change every ``step_s``."""
    changes = sorted(changes)
    lifetimes = np.array([(tau_lf, tau_lb), *(change[1:] for change in changes)], float)
    if not np.all(lifetimes > step_s):
        raise DhmmError(f"Lifetimes must be longer than the time step of {step_s:g} s. Use inf for 'never'.")
    return lifetimes, np.searchsorted([change[0] for change in changes], np.arange(n) * dt_s, side="right")


def simulate_trace(
    model: Model,
    n: int,
    tau_lf: float,
    tau_lb: float,
    *,
    changes: Sequence[tuple[float, float, float]] = (),
    seed: int | None = None,
) -> tuple[Array, Array]:
    """(n, 2) positions in nm and (n,) true states from a two-state model.

    ``changes`` lists (time_s, tau_lf, tau_lb) of later regimes. An infinite lifetime gives a control.
    """
    if len(model.states) != 2:
        raise DhmmError(f"Simulating from two lifetimes needs a two-state model, and this one has {len(model.states)}.")
    return draw_with_lifetimes(model, n, tau_lf, tau_lb, changes, seed)


def draw_with_lifetimes(
    model: Model,
    n: int,
    tau_lf: float,
    tau_lb: float,
    changes: Sequence[tuple[float, float, float]],
    seed: int | None,
    rates_per_s: Array | None = None,
) -> tuple[Array, Array]:
    """For any number of states. The (K, K) ``rates_per_s`` are scaled to each regime's lifetimes.

    Without them all loops form and break alike, and none turns into another.
    """
    lifetimes, regime = regime_schedule(n, model.dt_s, tau_lf, tau_lb, changes, model.dt_s)
    n_states, rng = len(model.states), np.random.default_rng(seed)
    if n_states == 1:
        return draw_trace(model, np.zeros((len(lifetimes), 1, 1)), regime, 0, rng)
    if rates_per_s is None:
        rates_per_s = np.zeros((n_states, n_states))
        rates_per_s[0, 1:] = rates_per_s[1:, 0] = 1
    flows, is_looped = Kinetics.of_rates(rates_per_s, model.openness).flows(), np.arange(n_states) > 0
    factors = ([flows.tau_lf_s, flows.tau_lb_s] / lifetimes)[:, is_looped.astype(int)]
    shares = flows.occupancy * factors[0, (~is_looped).astype(int)]  # Each side stays as the other is left.
    shares = shares if shares.any() else np.eye(n_states)[0]
    first = n_states - 1 - np.searchsorted(np.cumsum(shares[::-1]), rng.random() * shares.sum(), "right")
    return draw_trace(model, factors[..., None] * rates_per_s * model.dt_s, regime, int(first), rng)

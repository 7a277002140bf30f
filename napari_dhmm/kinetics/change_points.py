"""Changes of the looping kinetics: the ln P(A) + ln P(B) curve of the paper, with a simulated significance level."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import DhmmError
from .bead import Bead
from .fit import as_fields, fit, fit_fields
from .inference.chain import Chain, gate_levels
from .model.sampling import draw_trace
from .model.step_models import Model
from .model.steps import Steps
from .problem import MIN_DURATION_S
from .summary.bead_fit import Fit
from .two_state import TwoState, grid

_SPLITS = 400
_GRID = np.log(2) * np.array([-6, -4, -3, -2.25, -1.5, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 1.5, 2.25, 3, 4])
_MIN_PART_S = 1.5 * MIN_DURATION_S


@dataclass(frozen=True)
class ChangePoint:
    """``gain`` is the rise in ln P from the split; ``before`` and ``after`` are the fits of the adjoining regimes."""

    time_s: float
    gain: float
    p_value: float
    before: Fit
    after: Fit


def _looped_or_not(fields: Array, whole: Fit) -> list[TwoState]:
    """Per field, the two-state likelihood, with several looped states merged in proportion to their occupancy."""
    assert whole.model is not None
    shares = (whole.occupancy[1:] + 1e-9) / (whole.occupancy[1:] + 1e-9).sum()
    problems = []
    for field in fields:
        steps = Steps.of(field[None])
        chain = Chain.of(steps, whole.model)
        levels = gate_levels(steps.rho_nm, whole.model.gates_nm[:2])
        levels[0] = 3
        merged = np.column_stack([chain.densities[:, 0], chain.densities[:, 1:] @ shares])
        problems.append(TwoState.of(replace(chain, densities=merged, levels=levels)))
    return problems


def split_curve(fields: Array, whole: Fit) -> tuple[Array, Array]:
    """Split indices, and ln P(A) + ln P(B) - ln P(whole) with each part at its best lifetimes on a grid."""
    assert whole.model is not None
    n = fields.shape[1]
    margin = min(round(_MIN_PART_S / whole.model.dt_s), n // 2)
    splits = np.unique(np.linspace(margin, n - margin, _SPLITS).astype(np.int64))
    problems = _looped_or_not(fields, whole)
    centre = np.maximum(problems[0].peak()[0], -np.log(n))
    points = grid(centre[0] + _GRID, centre[1] + _GRID)
    before = np.mean([problem.sweep(points, np.r_[splits, n]) for problem in problems], axis=0)
    after = np.mean([problem.sweep(points, n - splits[::-1], backward=True) for problem in problems], axis=0)
    return splits, before[:-1].max(axis=1) + after[::-1].max(axis=1) - before[-1].max()


def _p_value(gain: float, fields: Array, whole: Fit, alpha: float, rng: np.random.Generator) -> float:
    """How often traces with constant kinetics, and the same gaps, gain as much. Stops once it exceeds alpha."""
    assert whole.model is not None
    n_runs = int(np.ceil(2 / alpha)) - 1
    jumps = whole.rates_per_s[None] * whole.model.dt_s
    as_large = 0
    for _ in range(n_runs):
        xy, _ = draw_trace(whole.model, jumps, np.zeros(fields.shape[1]), int(whole.states[0, 0]), rng)
        xy[np.isnan(fields[0])] = np.nan
        as_large += split_curve(xy[None], whole)[1].max() >= gain
        if (as_large + 1) / (n_runs + 1) > alpha:
            return 1.0
    return float(as_large + 1) / (n_runs + 1)


def change_points(xy_nm: ArrayLike, dt: float, model: Model | None = None, *, alpha: float = 0.02) -> list[ChangePoint]:
    """Significant changes of the lifetimes, in time order, found by repeated splitting.

    Arguments are those of ``fit``. ``alpha`` is the chance of a false change in a homogeneous trace.
    """
    if not 0.001 <= alpha <= 0.5:
        raise DhmmError(f"alpha must lie between 0.001 and 0.5, not {alpha}.")
    fields = as_fields(xy_nm, dt)
    if (model := fit(fields, dt, model).model) is None:
        return []
    rng = np.random.default_rng(0)

    def fit_part(start: int, stop: int) -> Fit:
        return fit_fields(Bead("regime", fields[:, start:stop], dt, model=model))[0]

    def split(start: int, stop: int) -> list[tuple[int, float, float]]:
        if (stop - start) * dt < 2 * _MIN_PART_S or (whole := fit_part(start, stop)).verdict != "looping":
            return []
        splits, gains = split_curve(fields[:, start:stop], whole)
        p_value = _p_value(gains.max(), fields[:, start:stop], whole, alpha, rng)
        if p_value > alpha:
            return []
        # The curve spikes at every transition; the median of the likelihood over time is steadier than its peak.
        mass = np.cumsum(np.exp(gains - gains.max()))
        at = start + int(splits[np.searchsorted(mass, mass[-1] / 2)])
        return [*split(start, at), (at, float(gains.max()), p_value), *split(at, stop)]

    found = split(0, fields.shape[1])
    edges = [0, *(at for at, _, _ in found), fields.shape[1]]
    regimes = [fit_part(start, stop) for start, stop in pairwise(edges)] if found else []
    return [ChangePoint(at * dt, gain, p, regimes[i], regimes[i + 1]) for i, (at, gain, p) in enumerate(found)]

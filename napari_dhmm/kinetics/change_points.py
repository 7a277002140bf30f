"""Changes of the looping kinetics: the paper's curve of ln P(A) + ln P(B), and how often steady kinetics match it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, runs
from ..errors import DhmmError
from .bead import Bead
from .field import MIN_DURATION_S, Options, fit_field
from .fit import as_fields, fit
from .inference.chain import Chain
from .inference.surfaces import RateGrid
from .model.graph import StateGraph, roles_below
from .model.step_models import Model
from .summary.bead_fit import Fit

_BLOCKS = 400  # Of time. A change is placed between two of them.
_SHORTEST_REGIME_S = 0.75 * MIN_DURATION_S


@dataclass(frozen=True)
class ChangePoint:
    """``gain`` is the rise in ln P from the split; ``before`` and ``after`` are the fits of the adjoining regimes."""

    time_s: float
    gain: float
    p_value: float
    before: Fit
    after: Fit


def split_curve(fields: Array, whole: Fit) -> tuple[Array, Array]:
    """Split indices, and ln P(A) + ln P(B) - ln P(whole) with each part at its best rates on the grid.

    The likelihood of any run of blocks is the product of their transfer matrices.
    """
    assert whole.model is not None
    n, dt_s, n_states = fields.shape[1], whole.model.dt_s, len(whole.model.states)
    margin = min(round(_SHORTEST_REGIME_S / dt_s), n // 2)
    splits = np.unique(np.linspace(margin, n - margin, _BLOCKS).astype(np.int64))
    rates_per_s = (whole.rates_per_s + 1e-9) * (1 - np.eye(n_states))
    grid = RateGrid.around(StateGraph(roles_below(n_states), rates_per_s, whole.model.openness), dt_s, n * dt_s)
    before, after = np.zeros((2, len(splits) + 1, len(grid.forming), len(grid.breaking)))
    for field in fields @ whole.rounding:
        chain = Chain.of(field[None], whole.model, dt_s)
        # Each is [forming, breaking, first state, state after it]
        blocks = []
        for start, stop in pairwise([0, *splits, n]):
            blocks.append(np.stack([grid.block(chain, slice(start, stop), last) for last in np.eye(n_states)], axis=-1))
        before += _products(blocks) / len(fields)
        after += _products([block.swapaxes(2, 3) for block in blocks[::-1]])[::-1] / len(fields)
    return splits, before[:-1].max(axis=(1, 2)) + after[1:].max(axis=(1, 2)) - before[-1].max()


def _products(blocks: list[Array]) -> Array:
    """ln P of the first block, the first two, and so on, from equally likely states."""
    ln_p, found = np.zeros_like(blocks[0][..., 0]), []
    for block in blocks:
        ln_p = np.logaddexp.reduce(ln_p[..., None] + block, axis=2)
        found.append(np.logaddexp.reduce(ln_p, axis=2))
    return np.array(found) - np.log(blocks[0].shape[-1])


def _p_value(gain: float, looped: Array, split: int, margin: int, n_runs: int, rng: np.random.Generator) -> float:
    """How often steady kinetics gain as much, with dwells that are exponential or as uneven as those of this (n,) path.

    Each dwell is taken relative to the mean of its regime, so that the change itself does not count as unevenness.
    """
    starts, stops = runs(looped)
    lengths, kinds, regimes = (stops - starts).astype(float), looped[starts], starts + stops > 2 * split
    if kinds.all() or not kinds.any():
        return 1.0
    groups = 2 * kinds + regimes
    relative = lengths / (np.bincount(groups, lengths) / np.maximum(np.bincount(groups), 1))[groups]
    means, shape = [lengths[kinds == kind].mean() for kind in (0, 1)], (n_runs, max(len(lengths) // 2, 2), 2)
    resampled = np.stack([rng.choice(relative[kinds == kind], shape[:2]) for kind in (0, 1)], axis=-1)
    as_large = [
        np.sum(_best_gains(dwells * means, margin) >= gain) for dwells in (resampled, rng.exponential(size=shape))
    ]
    return float(max(as_large) + 1) / (n_runs + 1)


def _best_gains(dwells: Array, margin: int) -> Array:
    """Of the best split of each run of (n_runs, n_cycles, 2) dwells. Exponential ones have ln P = -n ln(mean) - n."""
    sums, counts = np.cumsum(dwells, axis=1), np.arange(1, dwells.shape[1] + 1)[:, None]
    parts = (sums[:, :-1], counts[:-1]), (sums[:, -1:] - sums[:, :-1], counts[-1] - counts[:-1])
    gains = np.sum([count * np.log(sums[:, -1:] / counts[-1] * count / total) for total, count in parts], axis=(0, 3))
    return np.max(gains * np.all([total.sum(axis=2) > margin for total, _ in parts], axis=0), axis=1)


def change_points(xy_nm: ArrayLike, dt: float, model: Model | None = None, *, alpha: float = 0.02) -> list[ChangePoint]:
    """Significant changes of the lifetimes, in time order, found by repeated splitting.

    Arguments are those of ``fit``. ``alpha`` is the chance of a false change in a homogeneous trace.
    """
    if not 0.001 <= alpha <= 0.5:
        raise DhmmError(f"alpha must lie between 0.001 and 0.5, not {alpha}.")
    fields = as_fields(xy_nm, dt)
    return changes_in(fields, fit(fields, dt, model), alpha)


def changes_in(fields: Array, fitted: Fit, alpha: float = 0.02) -> list[ChangePoint]:
    """With the step models of this fit of the (n_fields, n, 2) positions."""
    if fitted.model is None:
        return []
    rng, dt_s, rounded = np.random.default_rng(0), fitted.model.dt_s, fields @ fitted.rounding
    margin = round(_SHORTEST_REGIME_S / dt_s)

    def fit_part(start: int, stop: int) -> Fit:
        return (
            fit_field((Bead("part", rounded[:, start:stop], dt_s, model=fitted.model),), Options())
            .beads["part"]
            .combined
        )

    def split(start: int, stop: int) -> list[tuple[int, float, float]]:
        if stop - start < 2 * margin or (whole := fit_part(start, stop)).verdict != "looping":
            return []
        splits, gains = split_curve(rounded[:, start:stop], whole)
        # The curve spikes at every transition; the median of the likelihood over time is steadier than its maximum.
        mass = np.cumsum(np.exp(gains - gains.max()))
        at = int(splits[np.searchsorted(mass, mass[-1] / 2)])
        if (p_value := _p_value(gains.max(), whole.states[0] > 0, at, margin, round(10 / alpha), rng)) > alpha:
            return []
        return [*split(start, start + at), (start + at, float(gains.max()), p_value), *split(start + at, stop)]

    found = split(0, fields.shape[1])
    edges = [0, *(at for at, _, _ in found), fields.shape[1]]
    regimes = [fit_part(start, stop) for start, stop in pairwise(edges)] if found else []
    return [ChangePoint(at * dt_s, gain, p, regimes[i], regimes[i + 1]) for i, (at, gain, p) in enumerate(found)]

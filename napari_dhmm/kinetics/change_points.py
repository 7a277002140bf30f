"""Changes of the looping kinetics: the paper's curve of ln P(A) + ln P(B), and a test of the dwells' order."""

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
    for field in whole.as_modelled(fields):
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


def _p_value(looped: Array, n_runs: int, rng: np.random.Generator) -> float:
    """How often the dwells of this (n,) path, in another order, look as much like a change. Steady kinetics make all
    orders equally likely, whether the dwells are exponential or not.

    Dwells count by their ranks, as exponential scores (Savage), so that a few long ones cannot outweigh the rest.
    """
    starts, stops = runs(looped)
    if (n_cycles := len(starts) // 2) < 2:
        return 1.0
    lengths = stops - starts
    ranks = np.argsort(np.argsort(lengths[: 2 * n_cycles].reshape(-1, 2), axis=0, kind="stable"), axis=0)
    scores = np.cumsum(1 / np.arange(n_cycles, 0, -1))[ranks]
    shuffled = rng.permuted(np.tile(scores, (n_runs, 1, 1)), axis=1)
    p_values = [(np.sum(_best_gains(shuffled) >= _best_gains(scores[None])) + 1) / (n_runs + 1)]
    # Order cannot show that looping began late or ended early. That is a first or last dwell far beyond the longest
    # of its kind, whose tail is taken as exponential.
    for dwells in (lengths[::2], lengths[::-2]):
        longest = np.sort(dwells[1:])[-3:]
        p_values.append(2 * (1 + dwells[0] / longest.sum()) ** -len(longest))
    return float(min(p_values))


def _best_gains(dwells: Array) -> Array:
    """Of the best split of each run of (n_runs, n_cycles, 2) dwells with a mean of 1, as if they were exponential."""
    n_before, before = np.arange(1, dwells.shape[1])[:, None], np.cumsum(dwells, axis=1)[:, :-1]
    n_after, after = dwells.shape[1] - n_before, dwells.shape[1] - before
    return np.max(np.sum(n_before * np.log(n_before / before) + n_after * np.log(n_after / after), axis=2), axis=1)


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
    rng, dt_s, rounded = np.random.default_rng(0), fitted.model.dt_s, fitted.as_modelled(fields)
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
        if (p_value := _p_value(whole.states[0] > 0, round(20 / alpha), rng)) > alpha:
            return []
        splits, gains = split_curve(rounded[:, start:stop], whole)
        # The curve spikes at every transition; the median of the likelihood over time is steadier than its maximum.
        mass = np.cumsum(np.exp(gains - gains.max()))
        at = int(splits[np.searchsorted(mass, mass[-1] / 2)])
        return [*split(start, start + at), (start + at, float(gains.max()), p_value), *split(start + at, stop)]

    found = split(0, fields.shape[1])
    edges = [0, *(at for at, _, _ in found), fields.shape[1]]
    regimes = [fit_part(start, stop) for start, stop in pairwise(edges)] if found else []
    return [ChangePoint(at * dt_s, gain, p, regimes[i], regimes[i + 1]) for i, (at, gain, p) in enumerate(found)]

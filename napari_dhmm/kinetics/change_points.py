"""Changes of the looping kinetics: the paper's curve of ln P(A) + ln P(B), for one trace."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import DhmmError
from .bead import Bead
from .field import MIN_DURATION_S, Options, fit_field
from .fit import as_fields, fit
from .in_time.constancy import FALSE_CHANGES, likeliest_split, p_constant
from .in_time.dormancy import p_of_the_waits
from .inference.chain import Chain
from .inference.surfaces import RateGrid
from .model.graph import StateGraph, roles_below
from .model.step_models import Model
from .summary.bead_fit import Fit
from .summary.timeline import Timeline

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


def change_points(xy_nm: ArrayLike, dt: float, model: Model | None = None, *, alpha: float = 0.02) -> list[ChangePoint]:
    """Significant changes of the lifetimes, in time order, found by repeated splitting.

    Arguments are those of ``fit``. ``alpha`` is the chance of a false change in a homogeneous trace.
    """
    if not 0.001 <= alpha <= 0.5:
        raise DhmmError(f"alpha must lie between 0.001 and 0.5, not {alpha}.")
    fields = as_fields(xy_nm, dt)
    return changes_in(fields, fit(fields, dt, model), alpha)


def changes_in(fields: Array, fitted: Fit, alpha: float = FALSE_CHANGES) -> list[ChangePoint]:
    """With the step models of this fit of the (n_fields, n, 2) positions."""
    if fitted.model is None:
        return []
    dt_s, rounded = fitted.model.dt_s, fitted.as_modelled(fields)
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
        dwells = Timeline.of(whole.states[0], np.isfinite(rounded[0, start:stop, 0]), dt_s, 0.0)
        # The order of the dwells cannot show that looping began late or ended early.
        if (p_value := min(p_constant([dwells], alpha), p_of_the_waits(dwells))) > alpha:
            return []
        splits, gains = split_curve(rounded[:, start:stop], whole)
        at = int(splits[likeliest_split(gains)])
        return [*split(start, start + at), (start + at, float(gains.max()), p_value), *split(start + at, stop)]

    found = split(0, fields.shape[1])
    edges = [0, *(at for at, _, _ in found), fields.shape[1]]
    regimes = [fit_part(start, stop) for start, stop in pairwise(edges)] if found else []
    return [ChangePoint(at * dt_s, gain, p, regimes[i], regimes[i + 1]) for i, (at, gain, p) in enumerate(found)]

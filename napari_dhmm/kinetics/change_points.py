"""Changes of one bead's kinetics: the search over periods, with its step models held. Also the paper's curve for it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, ranges
from ..errors import DhmmError
from ..progress import silent
from .bead import Bead
from .dataset import Dataset
from .fit import as_fields, fit
from .inference.chains import Chains
from .inference.contenders import Contender
from .inference.given import plain_contender
from .inference.periods import with_one_more_change
from .inference.schemes import with_the_kinds_of_dwell
from .inference.surfaces import Grid, OnAGrid
from .model.priors import SHORTEST_PERIOD_S
from .model.step_models import Model
from .pool import Options, fit_pool
from .summary.bead_fit import Fit

FALSE_CHANGES = 0.02  # The chance of one in steady kinetics.
_BLOCKS = 400  # Of time, for the curve.


@dataclass(frozen=True)
class ChangePoint:
    """``gain`` is the rise in ln P from the split; ``before`` and ``after`` are the fits of the adjoining regimes."""

    time_s: float
    gain: float
    p_value: float
    before: Fit
    after: Fit


def change_points(xy_nm: ArrayLike, dt: float, model: Model | None = None, *, alpha: float = 0.02) -> list[ChangePoint]:
    """Find the significant changes of the lifetimes, in time order, by repeated splitting.

    Arguments are those of ``fit``. ``alpha`` is the chance of a false change in a homogeneous trace.
    """
    if not 0.001 <= alpha <= 0.5:
        raise DhmmError(f"alpha must lie between 0.001 and 0.5, not {alpha}.")
    fields = as_fields(xy_nm, dt)
    return changes_in(fields, fit(fields, dt, model), alpha)


def changes_in(fields: Array, fitted: Fit, alpha: float = FALSE_CHANGES) -> list[ChangePoint]:
    """Search (n_fields, n, 2) positions with the step models of their fit, and without the strays that it found."""
    if fitted.model is None or fitted.verdict != "looping":
        return []
    bead = fitted.as_a_bead(fields)
    contender = plain_contender(Dataset((bead.trimmed(),)), len(fitted.model.states))
    contender = with_the_kinds_of_dwell(contender, {kind.state for kind in fitted.components if kind.strong})
    gains: list[float] = []
    while split := next(with_one_more_change(contender, least_gain=1.0), None):
        gain = split.objective - contender.objective
        if _p_value(gain, bead.end_s) > alpha:
            break
        # The new change is the one that is farthest from all earlier ones, which may have moved a little.
        apart_s = np.abs(np.subtract.outer(split.dataset.changes_s, [-np.inf, *contender.dataset.changes_s]))
        gains.insert(int(np.argmax(apart_s.min(axis=1))), gain)
        contender = split
    if not (times_s := contender.dataset.changes_s):
        return []
    regimes = [_regime(bead.between(*span_s)) for span_s in pairwise([-np.inf, *times_s, np.inf])]
    return [
        ChangePoint(time_s, gain, _p_value(gain, bead.end_s), before, after)
        for time_s, gain, (before, after) in zip(times_s, gains, pairwise(regimes), strict=True)
    ]


def _p_value(gain: float, duration_s: float) -> float:
    """Give the chance that the best time for a change of two rates gains this much (DeLong, 1981)."""
    ln_range_of_times = 2 * np.log(max(duration_s / SHORTEST_PERIOD_S - 1, 1))
    return float(min(np.exp(-gain) * (max(gain - 1, 0) * ln_range_of_times + 2), 1))


def _regime(part: Bead) -> Fit:
    if not part.known_steps.any():
        return Fit.not_fitted("too_short", part.fields.shape[:2])
    return fit_pool([part], Options(is_steady=True), silent).results[0].combined


def split_curve(fields: Array, whole: Fit) -> tuple[Array, Array]:
    """Return the points at which the trace is split, and ln P(A) + ln P(B) - ln P(whole) at the best rates of each.

    The likelihood of any run of blocks is the product of their transfer matrices.
    """
    assert whole.model is not None
    dataset = Dataset((whole.as_a_bead(fields),))
    contender = plain_contender(dataset, len(whole.model.states))
    n = fields.shape[1]
    margin = min(round(SHORTEST_PERIOD_S / whole.model.dt_s), n // 2)
    splits = np.unique(np.linspace(margin, n - margin, _BLOCKS).astype(np.int64))
    blocks = _transfer_matrices(contender, np.r_[0, splits, n])
    before = _products(blocks)
    after = _products(blocks[::-1].swapaxes(-2, -1))[::-1]
    return splits, before[:-1].max(axis=(1, 2)) + after[1:].max(axis=(1, 2)) - before[-1].max()


def _transfer_matrices(contender: Contender, edges: Array) -> Array:
    """Compute ln P of each block on the grid, as [block, forming, breaking, first state, the state after it]."""
    dataset, (whole,) = contender.dataset, contender.chains
    lengths = np.diff(edges) + 1
    points = np.minimum(ranges(edges[:-1], lengths), edges[-1] - 1)
    densities = whole.densities.take(points, axis=1)
    densities[:, np.cumsum(lengths) - 1] = 1  # The step from the point after a block belongs to the next.
    beads, ln_weights = np.zeros(len(lengths), int), np.zeros(len(lengths))
    blocks = Chains(whole.makeup, beads, lengths, densities, whole.gates[points], whole.periods[points], ln_weights)
    on_a_grid = OnAGrid(dataset, Grid.around(contender.kinetics, dataset))
    ends = np.eye(contender.kinetics.scheme.n_levels)
    return np.stack([on_a_grid.by_first_state(blocks, end) for end in ends], axis=-1)


def _products(blocks: Array) -> Array:
    """Return ln P of the first block, of the first two, and so on, from equally likely states."""
    ln_p, found = np.zeros_like(blocks[0][..., 0]), []
    for block in blocks:
        ln_p = np.logaddexp.reduce(ln_p[..., None] + block, axis=2)
        found.append(np.logaddexp.reduce(ln_p, axis=2))
    return np.array(found) - np.log(blocks[0].shape[-1])

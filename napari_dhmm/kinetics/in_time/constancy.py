"""Whether the rates are constant, and if not, when they change.

If they are, every order of a bead's dwells is as likely as any other. That holds whether or not dwells are exponential
and beads are alike, so the dwells as they came are compared with the same dwells shuffled.
"""

import numpy as np
from scipy.special import xlogy

from ...arrays import Array
from ..evidence import STRONG
from ..summary.timeline import Blocks, Timeline, extent_s

FALSE_CHANGES = 0.02  # The chance of one in steady kinetics.
_LEAST_CHANGE = 1.25  # A factor. Many beads prove smaller ones, which focus and temperature make too.
_TESTED_BLOCKS, _PLACING_BLOCKS = 24, 240
_ENOUGH_AS_LARGE = 8  # Shuffling stops once so many have matched the data.


def p_constant(timelines: list[Timeline], alpha: float = FALSE_CHANGES) -> float:
    """How often shuffled dwells look as much like a change, or like a spell of other rates, that the beads share."""
    if not (timelines := [own for own in timelines if own.switched.any()]):
        return 1.0
    blocks = Blocks.of(timelines, np.linspace(*extent_s(timelines), _TESTED_BLOCKS + 1))
    first, last = np.triu_indices(_TESTED_BLOCKS + 1, 1)
    penalty = STRONG / 2 * ((first > 0) & (last < _TESTED_BLOCKS))  # A spell has a second end to choose.
    observed, rng = (_gains(blocks, first, last)[0] - penalty).max(), np.random.default_rng(0)
    n_shuffles, as_large = round(_ENOUGH_AS_LARGE / alpha), 0
    for done in range(1, n_shuffles + 1):
        as_large += (_gains(blocks.shuffled(rng), first, last)[0] - penalty).max() >= observed - 1e-6
        if as_large == _ENOUGH_AS_LARGE:
            return as_large / done
    return (as_large + 1) / (n_shuffles + 1)


def changes_s(timelines: list[Timeline]) -> list[float]:
    """The times at which the rates change, found by repeated splitting."""

    def split(start_s: float, end_s: float) -> list[float]:
        parts = [own.between(start_s, end_s) for own in timelines]
        if p_constant(parts) > FALSE_CHANGES or (time_s := _likeliest_change_s(parts)) is None:
            return []
        return [*split(start_s, time_s), time_s, *split(time_s, end_s)]

    edges_s = [-np.inf, *split(-np.inf, np.inf), np.inf]
    for at in range(1, len(edges_s) - 1):  # The first were placed with other changes still beside them.
        parts = [own.between(edges_s[at - 1], edges_s[at + 1]) for own in timelines]
        edges_s[at] = _likeliest_change_s(parts) or edges_s[at]
    return edges_s[1:-1]


def _likeliest_change_s(timelines: list[Timeline]) -> float | None:
    """None if it is too slight to matter."""
    edges_s, last = np.linspace(*extent_s(timelines), _PLACING_BLOCKS + 1), np.arange(1, _PLACING_BLOCKS)
    gains, factors = _gains(Blocks.of(timelines, edges_s), 0 * last, last)
    at = likeliest_split(gains)
    return float(edges_s[last[at]]) if factors[at] > _LEAST_CHANGE else None


def _gains(blocks: Blocks, first: Array, last: Array) -> tuple[Array, Array]:
    """For each window between two edges: the gain in ln P if its rates differ from those outside, and by what factor.

    Switches are Poisson counts. Those to be expected follow from each bead's own rates, so that beads may differ.
    """
    switches, times_s = blocks.totals()
    expected = (switches[..., -1:] * times_s / np.maximum(times_s[..., -1:], 1e-9)).sum(axis=1)

    def inside_and_outside(running: Array) -> Array:
        inside = running[:, last] - running[:, first]
        return np.maximum([inside, running[:, -1:] - inside], 0)

    seen, expected = inside_and_outside(switches.sum(axis=1)), inside_and_outside(expected)
    ratios = (seen + 0.5) / (expected + 0.5)
    factors = np.exp(np.abs(np.log(ratios[0] / ratios[1])).max(axis=0))
    return xlogy(seen, seen / np.maximum(expected, 1e-3)).sum(axis=(0, 1)), factors


def likeliest_split(gains: Array) -> int:
    """The gain in ln P spikes at every switch; the median of the likelihood over time is steadier than its maximum."""
    mass = np.cumsum(np.exp(gains - gains.max()))
    return int(np.searchsorted(mass, mass[-1] / 2))

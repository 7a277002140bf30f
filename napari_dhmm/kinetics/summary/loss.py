"""Beads that leave for good, as when a loop ends in a cut. Each state has a rate of loss, beside its other rates.

With p_b the probability that a lost bead was looped when it left, and T the time that all were at risk in each state,

    ln P = sum over lost beads of ln((1 - p_b) k_unlooped + p_b k_looped) - k_unlooped T_unlooped - k_looped T_looped.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ..evidence import DROP_95, SLIGHT_SHARE
from .lifetimes import EXPECTED_IF_NONE_SEEN, Pooled

NAMES = ("mean_looped_dwell_s", "loops_ending_in_loss", "loss_rate_unlooped_per_s")
_GRID = np.linspace(0, 1, 81) ** 2


def loss_quantities(p_looped: Array, times_s: Array, tau_lb: Pooled, n_beads: int) -> dict[str, Pooled]:
    """``p_looped`` is per lost bead and ``times_s`` (2,). ``tau_lb`` is that of the loops that open."""
    from_unlooped, from_looped = _loss_rates(p_looped, times_s)
    unlooped = replace(Pooled(*from_unlooped), n_beads=n_beads)
    if not (times_s[1] > 0 and tau_lb.low > 0):
        return dict(zip(NAMES, (tau_lb, Pooled(), unlooped), strict=True))
    opening = np.nan_to_num(1 / np.array([tau_lb.value, tau_lb.high, tau_lb.low]))
    if not from_looped[0]:
        share = Pooled(0.0, 0.0, _share_at_most(from_looped, opening), n_beads=tau_lb.n_beads)
        return dict(zip(NAMES, (tau_lb, share if opening[0] else Pooled(), unlooped), strict=True))
    # The limits of a sum and of a ratio follow from those of their parts, added in squares.
    ending = opening[0] + from_looped[0]
    slower, faster = np.hypot(opening[1:] - opening[0], from_looped[1:] - from_looped[0])
    dwell = replace(tau_lb, value=1 / ending, low=1 / (ending + faster), high=1 / max(ending - slower, 1e-300))
    limits = 1 - _share_at_most(opening, from_looped), _share_at_most(from_looped, opening)
    return dict(
        zip(NAMES, (dwell, Pooled(from_looped[0] / ending, *limits, n_beads=tau_lb.n_beads), unlooped), strict=True)
    )


def are_cuts(quantities: Mapping[str, Any]) -> bool:
    """Whether loss ends enough loops to matter, and comes with looping. Tracks that merely stop do so in any state."""
    if not all(name in quantities for name in NAMES):
        return False
    dwell, share, unlooped = (quantities[name] for name in NAMES)
    return bool(share.low > SLIGHT_SHARE and not share.low / dwell.value <= unlooped.high)


def _loss_rates(p_looped: Array, times_s: Array) -> Array:
    """(2, 3): from the unlooped state and from a loop, each with its profile interval."""
    seen_s = np.where(times_s > 0, times_s, np.nan)
    if not len(p_looped):
        return np.array([0, 0, EXPECTED_IF_NONE_SEEN]) / seen_s[:, None]
    # In the numbers of losses to be expected from each state.
    counts = _GRID * (len(p_looped) + 4 * np.sqrt(len(p_looped)) + 3)
    weights = np.nan_to_num(np.array([1 - p_looped, p_looped]) / seen_s[:, None]) + 1e-300
    ln_p = -counts[:, None] - counts
    for unlooped, looped in weights.T:
        ln_p += np.log(unlooped * counts[:, None] + looped * counts + 1e-300)
    best = np.full(2, len(p_looped) / 2)
    for _ in range(100):  # Expectation-maximisation.
        best = (best[:, None] * weights / (best @ weights)).sum(axis=1)
    inside = [counts[ln_p.max(axis=other) > ln_p.max() - DROP_95] for other in (1, 0)]
    best *= best > 1e-3
    rows = [(value, min(own[0], value), max(own[-1], value)) for value, own in zip(best, inside, strict=True)]
    return np.array(rows) / seen_s[:, None]


def _share_at_most(rate: Array, other: Array) -> float:
    """The upper limit of rate / (rate + other), from each one's value, low and high."""
    shares = np.linspace(0, 1, 2001)
    # At a share s, (1 - s) rate - s other is zero, which must lie within its own limits.
    reach = np.hypot((1 - shares) * (rate[2] - rate[0]), shares * (other[0] - other[1]))
    return float(shares[(1 - shares) * rate[0] - shares * other[0] + reach >= 0][-1])

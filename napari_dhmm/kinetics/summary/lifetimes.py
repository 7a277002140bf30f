"""The lifetimes, rates and kinds of dwell of an estimate, each with its 95% interval."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..evidence import DROP_95, STRONG
from ..inference.estimate import Estimate

EXPECTED_IF_NONE_SEEN = -np.log(0.05)  # The 95% upper limit on a count of zero.


@dataclass(frozen=True)
class Pooled:
    """``spread`` is the SD between beads beyond their own errors: of ln tau for lifetimes, else of the value."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    spread: float = np.nan
    n_beads: int = 0
    heterogeneous: bool = False


@dataclass(frozen=True)
class Component:
    """One kind of dwell in a state. The lifetime is by the clock. ``gain`` is in ln P, over one exponential."""

    state: int
    lifetime_s: Pooled
    weight: Pooled
    gain: float

    @property
    def strong(self) -> bool:
        return self.gain > STRONG


def lifetimes_s(estimate: Estimate) -> Array:
    """(3, 3): value, low and high of tau_LF, tau_LB and the mean unlooped dwell. One that is only bounded is NaN."""
    value, low, high = (found := estimate.profile(lambda graph: graph.lifetimes_s)).T
    if estimate.rival:
        _, other_low, other_high = lifetimes_s(estimate.rival).T
        low[:], high[:] = np.minimum(low, other_low), np.maximum(high, other_high)
    high[high > 1e3 * estimate.seen_s.sum()] = np.inf  # A limit out there is an extrapolation.
    value[(low == 0) | (high == np.inf)] = np.nan
    return found


def rates_per_s(estimate: Estimate) -> Array:
    """(3, K, K): value, low and high."""
    rates = np.zeros((3, len(estimate.graph), len(estimate.graph)))
    rates[:, estimate.graph.edges] = estimate.profile(lambda graph: graph.rates_per_s[graph.edges]).T
    return rates


def components(estimate: Estimate) -> tuple[Component, ...]:
    """With a gain so small that one exponential is in the 95% region, only the inner limits exist."""
    estimate = estimate.rival or estimate
    if not estimate.gains:
        return ()
    lifetimes = estimate.profile(lambda graph: graph.component_lifetimes_s)
    odds = estimate.profile(lambda graph: np.exp([shape[0] for shape in graph.mixtures.values()]))
    found = []
    for state, weight in zip(estimate.graph.mixtures, 1 - 1 / (1 + odds), strict=True):
        (brief, long), gain = lifetimes[estimate.graph.state_of == state], estimate.gains[state]
        if gain < DROP_95:
            brief[1], long[2], weight[1:] = 0, np.inf, (0, 1)
        found.append(Component(state, Pooled(*brief), Pooled(*weight), gain))
        found.append(Component(state, Pooled(*long), Pooled(*(1 - weight[[0, 2, 1]])), gain))
    return tuple(found)


def dwell_kinds(kinds: tuple[Component, ...], state: int, mean_s: float) -> tuple[Array, Array]:
    """The weights and lifetimes of a state's components, scaled to this mean dwell."""
    pairs = [(kind.weight.value, kind.lifetime_s.value) for kind in kinds if kind.state == state and kind.strong]
    weights, lifetimes = np.array(pairs or [(1.0, 1.0)]).T
    return weights, lifetimes * mean_s / (weights @ lifetimes)

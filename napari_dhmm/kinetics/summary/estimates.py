"""A number with its 95% interval, and how two accounts of the data make one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, stdtrit

from ...arrays import Array
from ..model import priors

EXPECTED_IF_NONE_SEEN = -np.log(0.05)  # The 95% upper limit on a count of zero.


@dataclass(frozen=True)
class Estimate:
    """``spread`` is the SD between beads beyond their own errors: of ln tau for lifetimes, else of the value.

    ``bead_mean`` and ``bead_sem`` are the plain mean of the ``n_averaged`` beads that have a value, and its error.
    """

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    spread: float = np.nan
    n_beads: int = 0
    heterogeneous: bool = False
    bead_mean: float = np.nan
    bead_sem: float = np.nan
    n_averaged: int = 0

    def with_the_mean_of(self, of_beads: Array) -> "Estimate":
        """Where the pooled value is left empty, so is this mean."""
        known = of_beads[np.isfinite(of_beads)]
        if len(known) < 2 or np.isnan(self.value):
            return self
        error = known.std(ddof=1) / np.sqrt(len(known))
        return replace(self, bead_mean=float(known.mean()), bead_sem=float(error), n_averaged=len(known))

    def or_else(self, other: "Estimate", *, is_a_share: bool) -> "Estimate":
        """Widen the interval to hold the other account's too. The value goes if the two are far apart."""
        if is_a_share:
            agree = abs(self.value - other.value) < priors.FAR_APART_SHARES
        else:
            ratio = self.value / other.value if other.value else np.nan
            is_near = 1 / priors.FAR_APART_LIFETIMES < ratio < priors.FAR_APART_LIFETIMES
            agree = is_near or self.low <= other.value <= self.high or self.value == other.value
        low, high = float(np.minimum(self.low, other.low)), float(np.maximum(self.high, other.high))
        return replace(self, value=self.value if agree else np.nan, low=low, high=high)


@dataclass(frozen=True)
class Component:
    """One kind of dwell in a state. The lifetime is by the clock. ``gain`` is in ln P, over one exponential."""

    state: int
    lifetime_s: Estimate
    weight: Estimate
    gain: float

    @property
    def strong(self) -> bool:
        return self.gain > priors.OPTION_PENALTY


def dwell_kinds(kinds: tuple[Component, ...], state: int, mean_s: float) -> tuple[Array, Array]:
    """Return the weights and the lifetimes of a state's components, scaled to this mean dwell."""
    pairs = [(kind.weight.value, kind.lifetime_s.value) for kind in kinds if kind.state == state and kind.strong]
    weights, lifetimes = np.array(pairs or [(1.0, 1.0)]).T
    return weights, lifetimes * mean_s / (weights @ lifetimes)


def lifetimes_from(ln_intervals: Array, seen_s: Array | float) -> Array:
    """Turn (..., 3) ln of value, low and high into seconds. A lifetime that the data only bound has no value."""
    lifetimes_s = np.exp(ln_intervals.clip(-50, 50))
    value, low, high = np.moveaxis(lifetimes_s, -1, 0)
    high[high > 1e3 * seen_s] = np.inf  # A limit out there is an extrapolation.
    low[low < 1e-6] = 0
    value[(low == 0) | (high == np.inf)] = np.nan
    return lifetimes_s


def free_energy(probability: Estimate) -> Estimate:
    """That of the looped state against the unlooped one is -ln(p / (1 - p))."""
    if not 0 < probability.value < 1:
        return Estimate(n_beads=probability.n_beads)
    value, low, high = -logit([probability.value, probability.high, probability.low])
    return Estimate(value, low, high, np.nan, probability.n_beads)


def mean_share(shares: Array, n_loops: Array) -> Estimate:
    """Average the beads' looped shares. The interval holds their counting errors and the spread between them."""
    if (n := len(shares)) == 0:
        return Estimate()
    mean = float(shares.mean())
    within = np.mean(2 * (shares * (1 - shares)) ** 2 / np.maximum(n_loops, 1))
    between = max(shares.var(ddof=1) - within, 0) if n > 1 else 0.0
    spread = float(np.sqrt(between)) if n > 1 else np.nan
    if within + between == 0 or not 0 < mean < 1:
        # If loops last longer than the recording, all n beads may be in one state by chance.
        unseen = 1 - 0.05 ** (1 / n)
        return Estimate(mean, max(mean - unseen, 0.0), min(mean + unseen, 1.0), spread, n)
    # Only the part of the variance that rests on the scatter of a few beads needs Student's t (Satterthwaite).
    freedom = max(n - 1, 1) / max(between / (within + between), 1e-3) ** 2
    margin = stdtrit(freedom, 0.975) * np.sqrt((within + between) / n)
    low, high = expit(logit(mean) + np.array([-1, 1]) * margin / (mean * (1 - mean))).tolist()  # So it stays a share.
    return Estimate(mean, low, high, spread, n)


def share_from(log_odds: Array, n_beads: int = 0) -> Estimate:
    """Turn the log-odds of a value, a low and a high into a share."""
    value, low, high = expit(log_odds).round(8).tolist()
    return Estimate(value, low, high, n_beads=n_beads)

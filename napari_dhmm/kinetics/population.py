"""A pooled quantity, and how it is found from beads that were fitted one by one."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, chdtrc, stdtrit

from ..arrays import Array

Z_95 = 1.96
_HETEROGENEITY_LEVEL = 0.01


@dataclass(frozen=True)
class Pooled:
    """``spread`` is the SD between beads beyond their own errors: of ln tau for lifetimes, else of the value."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    spread: float = np.nan
    n_beads: int = 0
    heterogeneous: bool = False


def _multiplier(n_beads: int, estimated_share: float) -> float:
    """Student's t, where only this share of the variance rests on the scatter of a few beads (Satterthwaite)."""
    return float(stdtrit((n_beads - 1) / max(estimated_share, 1e-3) ** 2, 0.975))


def pool_lifetimes(tau_s: Array, low_s: Array, high_s: Array) -> Pooled:
    """Random-effects mean of ln tau (DerSimonian and Laird) over the beads whose lifetime is measured."""
    use = np.isfinite(tau_s)
    if (n := int(use.sum())) < 2:
        return Pooled(tau_s[use][0], low_s[use][0], high_s[use][0], np.nan, 1) if n else Pooled()
    values = np.log(tau_s[use])
    weights = (2 * Z_95 / np.log(high_s[use] / low_s[use])) ** 2
    scatter = weights @ (values - np.average(values, weights=weights)) ** 2
    between = max(0.0, (scatter - n + 1) / (weights.sum() - weights @ weights / weights.sum()))
    weights = 1 / (1 / weights + between)
    mean = np.average(values, weights=weights)
    margin = _multiplier(n, between * weights.mean()) / np.sqrt(weights.sum())
    value, low, high = np.exp([mean, mean - margin, mean + margin])
    return Pooled(value, low, high, float(np.sqrt(between)), n, bool(chdtrc(n - 1, scatter) < _HETEROGENEITY_LEVEL))


def pool_fractions(fractions: Array, n_events: Array) -> Pooled:
    """Mean looped fraction. Its interval holds the counting errors of the beads and the spread between them."""
    if (n := len(fractions)) == 0:
        return Pooled()
    mean = float(fractions.mean())
    own = 2 * (fractions * (1 - fractions)) ** 2 / np.maximum(n_events, 1)
    between = max(fractions.var(ddof=1) - own.mean(), 0) if n > 1 else 0.0
    spread, total = float(np.sqrt(between)) if n > 1 else np.nan, own.mean() + between
    if total == 0:
        return Pooled(mean, spread=spread, n_beads=n)
    margin = _multiplier(max(n, 2), between / total) * np.sqrt(total / n)
    return Pooled(mean, max(mean - margin, 0.0), min(mean + margin, 1.0), spread, n)


def share_of_beads(count: int, n_beads: int) -> Pooled:
    """With the exact binomial interval."""
    low = betaincinv(count, n_beads - count + 1, 0.025) if count else 0.0
    high = betaincinv(count + 1, n_beads - count, 0.975) if count < n_beads else 1.0
    return Pooled(count / n_beads, float(low), float(high), n_beads=n_beads)


def free_energy_kt(probability: Pooled) -> Pooled:
    """Of the looped state against the unlooped one: -ln(p / (1 - p))."""
    if not 0 < probability.value < 1:
        return Pooled(n_beads=probability.n_beads)
    shares = np.array([probability.value, probability.high, probability.low])
    with np.errstate(divide="ignore"):
        value, low, high = np.log(1 - shares) - np.log(shares)
    return Pooled(value, low, high, np.nan, probability.n_beads)

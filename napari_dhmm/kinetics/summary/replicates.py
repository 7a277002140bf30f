"""Replicates are a level above the beads: each day or chamber has values of its own, normal about the condition's.

An interval is Student's t on the replicates' scatter, and never narrower than their own errors make it (the modified
Hartung-Knapp interval). Lifetimes are averaged in ln.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, expit, logit, stdtr, stdtrit

from ...arrays import Array
from ...messages.diagnostics import Diagnostic
from ..evidence import Z_95
from .lifetimes import Pooled
from .population import Population, free_energy

Quantities = Mapping[str, Pooled]
IN_LN = ("tau_lf_s", "tau_lb_s", "mean_unlooped_dwell_s", "mean_looped_dwell_s")
_SHARES = ("looping_probability", "looping_probability_active", "loops_ending_in_loss")
_HETEROGENEITY_LEVEL, _FEWEST_BEADS = 0.01, 3


class Mean(NamedTuple):
    """With the ``variance`` of its value on so many degrees of ``freedom``, and that ``between`` what it averages."""

    value: float
    variance: float
    freedom: float = np.inf
    between: float = 0.0

    @property
    def limits(self) -> Array:
        return self.value + np.array([-1, 1]) * stdtrit(self.freedom, 0.975) * np.sqrt(self.variance)

    @property
    def p_value(self) -> float:
        """Against zero, on both sides."""
        return float(2 * stdtr(self.freedom, -abs(self.value) / np.sqrt(self.variance))) if self.variance else np.nan


def random_effects(values: Array, variances: Array) -> tuple[float, float, float]:
    """Their mean, its variance, and the variance between them beyond their errors (DerSimonian and Laird)."""
    weights = 1 / variances
    between = max(_scatter(values, variances) - len(values) + 1, 0) * (len(values) > 1)
    between /= max(weights.sum() - weights @ weights / weights.sum(), 1e-9)
    weights = 1 / (variances + between)
    return float(np.average(values, weights=weights)), float(1 / weights.sum()), float(between)


def _scatter(values: Array, variances: Array) -> float:
    """Cochran's Q."""
    return float((values - np.average(values, weights=1 / variances)) ** 2 @ (1 / variances))


def differ(values: Array, variances: Array) -> bool:
    """By more than their errors."""
    return len(values) > 1 and bool(chdtrc(len(values) - 1, _scatter(values, variances)) < _HETEROGENEITY_LEVEL)


def measured(own: Pooled, *, in_ln: bool) -> Mean:
    """A value with the variance that its interval implies. It is NaN if there is only a bound."""
    if in_ln and not 0 < own.low <= own.high < np.inf:
        return Mean(np.nan, np.nan)
    value, low, high = (np.log if in_ln else np.array)([own.value, own.low, own.high])
    # A free energy has no limit on the side where its probability reaches 0 or 1.
    margins = [margin for margin in (value - low, high - value) if np.isfinite(margin)]
    return Mean(float(value), float(np.mean(margins or 0.0) / Z_95) ** 2)


def mean_of(replicates: Sequence[Mean], *, weighted: bool) -> Mean:
    """Of two or more. Shares are not ``weighted``, since a small one has a small error and would count for more."""
    values, variances = np.array([own[:2] for own in replicates]).T
    variances = variances + 1e-12 if weighted else np.full(len(values), variances.mean() + 1e-12)
    mean, variance, between = random_effects(values, variances)
    freedom = len(values) - 1
    return Mean(mean, variance * max(_scatter(values, variances + between) / freedom, 1), freedom, between)


def over_replicates(of_all_beads: Quantities, replicates: Sequence[Quantities]) -> dict[str, Pooled]:
    """A quantity that fewer than two replicates measured stays as all beads together give it."""
    found = dict(of_all_beads)
    for name in found.keys() & {*IN_LN, *_SHARES}:
        each = [own for one in replicates if np.isfinite((own := measured(one[name], in_ln=name in IN_LN)).value)]
        if len(each) < 2 or (name in _SHARES and not 0 < np.mean([own.value for own in each]) < 1):
            continue
        mean = mean_of(each, weighted=name in IN_LN)
        if name in IN_LN:
            value, low, high = np.exp([mean.value, *mean.limits])
        else:  # The same margin in log-odds, so that it stays a share.
            value = mean.value
            low, high = expit(logit(value) + (mean.limits - value) / (value * (1 - value)))
        found[name] = replace(found[name], value=value, low=low, high=high)
    return found | {"free_energy_kt": free_energy(found["looping_probability"])}


def with_replicates(population: Population, replicates: Sequence[Quantities]) -> Population:
    """The rates out of each state move and widen as the lifetime that they make up."""
    found, rates_per_s = over_replicates(population.quantities, replicates), population.rates_per_s
    moved = np.zeros((len(population.occupancy), 2))
    for states, name in ((slice(1), "mean_unlooped_dwell_s"), (slice(1, None), "tau_lb_s")):
        before, after = (measured(own[name], in_ln=True) for own in (population.quantities, found))
        moved[states] = np.nan_to_num([after.value - before.value, max(after.variance - before.variance, 0)])
    ln_factors, added = moved.T[..., None]
    if rates_per_s is not None:
        margins = np.sqrt(np.log((rates_per_s + 1e-300) / (rates_per_s[0] + 1e-300)) ** 2 + Z_95**2 * added)
        rates_per_s = rates_per_s[0] * np.exp(np.array([0, -1, 1])[:, None, None] * margins.clip(max=600) - ln_factors)
    mean_dwell_s = population.mean_dwell_s * np.exp(ln_factors[:, 0])
    return replace(population, quantities=found, rates_per_s=rates_per_s, mean_dwell_s=mean_dwell_s)


def of_the_replicates(replicates: Sequence[Quantities]) -> Iterator[Diagnostic]:
    yield Diagnostic("over_replicates", {"n": len(replicates)}) if len(replicates) > 1 else Diagnostic("one_replicate")
    n_without = sum(np.isnan(own["tau_lb_s"].value) for own in replicates)
    if 0 < n_without < len(replicates):
        yield Diagnostic("replicates_without_lifetimes", {"n": n_without, "n_replicates": len(replicates)})


def of_the_recordings(recordings: Sequence[Quantities]) -> Iterator[Diagnostic]:
    """Without replicates. Only a recording of several beads shows how far its beads differ."""
    for name, quantity in (("tau_lb_s", "tau_LB"), ("mean_unlooped_dwell_s", "the mean unlooped dwell")):
        each = [measured(own[name], in_ln=True)[:2] for own in recordings if own[name].n_beads >= _FEWEST_BEADS]
        values, variances = np.reshape([own for own in each if np.isfinite(own[0])], (-1, 2)).T
        if differ(values, variances):
            extremes_s = {"least_s": np.exp(values.min()), "most_s": np.exp(values.max())}
            yield Diagnostic("recordings_differ", {"quantity": quantity, **extremes_s})
            return

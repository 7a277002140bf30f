"""Replicates are a level above the beads: each day or chamber has values of its own, normal about the condition's.

An interval is Student's t on the replicates' scatter, and never narrower than their own errors make it (the modified
Hartung-Knapp interval). Lifetimes are averaged in ln. Where the user names no replicates, each recording is one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, stdtr, stdtrit

from ...arrays import Array
from ..inference.region import Z_95
from .estimates import Component, Estimate, free_energy
from .population import Period, Population
from .resolved import RESOLVED

Quantities = Mapping[str, Estimate]
IN_LN = ("tau_lf_s", "tau_lb_s", "mean_unlooped_dwell_s", "mean_looped_dwell_s", *RESOLVED)
_SHARES = ("looping_probability", "looping_probability_active", "loops_ending_in_loss")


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


def measured(own: Estimate, *, in_ln: bool) -> Mean:
    """A value with the variance that its interval implies. It is NaN if there is only a bound."""
    if in_ln and not 0 < own.low <= own.high < np.inf:
        return Mean(np.nan, np.nan)
    value, low, high = (np.log if in_ln else np.array)([own.value, own.low, own.high])
    # A free energy has no limit on the side where its probability reaches 0 or 1.
    margins = [margin for margin in (value - low, high - value) if np.isfinite(margin)]
    return Mean(float(value), float(np.mean(margins or 0.0) / Z_95) ** 2)


def mean_of(replicates: Sequence[Mean], *, weighted: bool) -> Mean:
    """Of two or more. Shares are not ``weighted``, since a small one has a small error and would count for more."""
    values, variances = np.array([replicate[:2] for replicate in replicates]).T
    variances = variances + 1e-12 if weighted else np.full(len(values), variances.mean() + 1e-12)
    mean, variance, between = random_effects(values, variances)
    freedom = len(values) - 1
    return Mean(mean, variance * max(_scatter(values, variances + between) / freedom, 1), freedom, between)


def replicate_names(named: Sequence[str], recordings: Sequence[str], n_beads: Sequence[int]) -> list[str]:
    """Name the replicate of each recording of a condition, or leave all names empty if it has no replicates.

    Where every recording is one bead, their scatter is that between beads, which the joint fit holds already.
    """
    if any(named) or len(set(recordings)) < 2 or max(n_beads) < 2:
        return list(named)
    return list(recordings)


def over_replicates(of_all_beads: Quantities, replicates: Sequence[Quantities]) -> dict[str, Estimate]:
    """Average each quantity over the replicates. With fewer than two, it stays as all beads together give it."""
    found = dict(of_all_beads)
    if len(replicates) < 2:
        return found
    for name in found.keys() & set(IN_LN):
        found[name] = _mean_lifetime(found[name], [replicate[name] for replicate in replicates])
    for name in found.keys() & set(_SHARES):
        found[name] = _mean_share(found[name], [replicate[name] for replicate in replicates])
    found["active_fraction"] = _active_share(
        found["active_fraction"], [replicate["active_fraction"] for replicate in replicates]
    )
    return found | {"free_energy_kt": free_energy(found["looping_probability"])}


def _mean_lifetime(of_all_beads: Estimate, replicates: Sequence[Estimate]) -> Estimate:
    """Replicates that only bound a lifetime are the slow ones, so a mean without them would be too short.

    The value is then that of all beads together, and its interval reaches the others' mean and each bound.
    """
    each = [measured(replicate, in_ln=True) for replicate in replicates]
    known = [mean for mean in each if np.isfinite(mean.value)]
    limits_s = [of_all_beads.low, of_all_beads.high]
    if len(known) > 1:
        mean = mean_of(known, weighted=True)
        value, low, high = np.exp([mean.value, *mean.limits])
        if len(known) == len(replicates):
            return replace(of_all_beads, value=value, low=low, high=high)
        limits_s += [low, high]
    else:
        limits_s += [
            limit
            for replicate in replicates
            if np.isfinite(replicate.value)
            for limit in (replicate.low, replicate.high)
        ]
    limits_s += [replicate.low for replicate in replicates if replicate.low > of_all_beads.high]
    return replace(of_all_beads, low=float(np.min(limits_s)), high=float(np.max(limits_s)))


def _mean_share(of_all_beads: Estimate, replicates: Sequence[Estimate]) -> Estimate:
    known = [measured(replicate, in_ln=False) for replicate in replicates if np.isfinite(replicate.value)]
    if len(known) < 2 or not 0 < np.mean([mean.value for mean in known]) < 1:
        return of_all_beads
    mean = mean_of(known, weighted=False)
    # The same margin in log-odds, so that it stays a share.
    low, high = expit(logit(mean.value) + (mean.limits - mean.value) / (mean.value * (1 - mean.value)))
    return replace(of_all_beads, value=mean.value, low=low, high=high)


def _active_share(of_all_beads: Estimate, replicates: Sequence[Estimate]) -> Estimate:
    """This share is often 1, where errors are one-sided, so only the plain scatter of the values widens it."""
    known = [Mean(replicate.value, 0.0) for replicate in replicates if np.isfinite(replicate.value)]
    if len(known) < 2 or np.isnan(of_all_beads.value):
        return of_all_beads
    low, high = mean_of(known, weighted=False).limits.clip(0, 1)
    return replace(of_all_beads, low=min(low, of_all_beads.low), high=max(high, of_all_beads.high))


def with_replicates(population: Population, replicates: Sequence[Quantities]) -> Population:
    """The rates out of each state, its kinds of dwell and the periods widen as the lifetime that they make up."""
    found = over_replicates(population.quantities, replicates)
    added = {name: _added_variance(name, population.quantities[name], estimates) for name, estimates in found.items()}
    of_states = ["mean_unlooped_dwell_s"] + ["tau_lb_s"] * (len(population.occupancy) - 1)
    factors = np.nan_to_num([found[name].value / population.quantities[name].value for name in of_states], nan=1)
    rates_per_s = population.rates_per_s
    if rates_per_s is not None:
        rates_per_s = _widened_rates(rates_per_s, np.array([added[name] for name in of_states])) / factors[:, None]
    return replace(
        population,
        quantities=found,
        rates_per_s=rates_per_s,
        mean_dwell_s=population.mean_dwell_s * factors,
        components=tuple(
            _widened_component(component, added[of_states[component.state]]) for component in population.components
        ),
        periods=tuple(_widened_period(period, added) for period in population.periods),
    )


def _on_its_scale(name: str, own: Estimate) -> Array:
    """Return the value and the limits in ln for a lifetime, and in log-odds for a share."""
    values = np.array([own.value, own.low, own.high])
    with np.errstate(divide="ignore"):
        return np.log(values) if name in IN_LN else logit(values)


def _added_variance(name: str, of_all_beads: Estimate, over_the_replicates: Estimate) -> float:
    if name not in (*IN_LN, *_SHARES):
        return 0.0
    with np.errstate(invalid="ignore"):
        before, after = (
            np.ptp(_on_its_scale(name, estimate)) / (2 * Z_95) for estimate in (of_all_beads, over_the_replicates)
        )
    return float(max(after**2 - before**2, 0)) if np.isfinite(before + after) else 0.0


def _widened(name: str, own: Estimate, added_variance: float) -> Estimate:
    value, low, high = _on_its_scale(name, own)
    if not (added_variance and np.isfinite(value)):
        return own
    margins = np.hypot([value - low, high - value], Z_95 * np.sqrt(added_variance))
    limits = value + np.array([-1, 1]) * margins
    low, high = np.exp(limits) if name in IN_LN else expit(limits)
    return replace(own, low=low, high=high)


def _widened_rates(rates_per_s: Array, added_variances: Array) -> Array:
    """``rates_per_s`` is (3, K, K), and ``added_variances`` (K,) is in ln, by the state that is left."""
    ln_ratios = np.log((rates_per_s + 1e-300) / (rates_per_s[0] + 1e-300))
    margins = np.hypot(ln_ratios, Z_95 * np.sqrt(added_variances[:, None])).clip(max=600)
    return rates_per_s[0] * np.exp(np.array([0, -1, 1])[:, None, None] * margins)


def _widened_component(component: Component, added_variance: float) -> Component:
    return replace(component, lifetime_s=_widened("tau_lb_s", component.lifetime_s, added_variance))


def _widened_period(period: Period, added: Mapping[str, float]) -> Period:
    found = {
        name: _widened(name, estimate, added.get(name, 0)) for name, estimate in period.population.quantities.items()
    }
    found["free_energy_kt"] = free_energy(found["looping_probability"])
    return replace(period, population=replace(period.population, quantities=found))

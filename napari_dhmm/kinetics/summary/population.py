"""From the joint likelihood to the numbers that are reported, each with its 95% interval."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, stdtrit

from ...arrays import Array
from ..doubt import further_doubt
from ..inference import intervals as uncertainty
from ..inference.pooling import OWN_RATES_RANGE, Pooling
from ..inference.rates import Component, Mixture
from ..model.step_models import Model
from ..population import Z_95, Pooled, free_energy_kt, pool_fractions
from ..problem import EXPECTED_IF_NONE_SEEN
from .bead_fit import Fit
from .diagnostics import FEW_EVENTS, brief_dwells, not_exponential

_ROUGHEST = 1.0  # Variance of ln tau. More comes only from a rate that is next to zero, where curvature means nothing.
HETEROGENEOUS = (
    "The beads that loop do not share one kinetics. The pooled lifetimes are those of the typical bead; see their "
    "spread, and each bead's own."
)
UNSETTLED = (
    "The beads did not start at equilibrium, as when protein has just been added. The lifetimes allow for that, but "
    "the looping probability is only the average over this recording."
)


@dataclass(frozen=True)
class Tally:
    """What the decoded states of one bead add up to. ``n_moves`` counts its changes of state, per field."""

    seen_s: float
    occupancy: Array
    n_events: int
    n_moves: float
    briefest_loop_s: float = 0.0

    @classmethod
    def of(cls, fit: Fit, seen_s: float) -> "Tally":
        n_moves = np.count_nonzero(np.diff(fit.states)) / len(fit.states)
        return cls(seen_s, fit.occupancy, fit.n_events, n_moves, np.nan_to_num(fit.briefest_loop_s))


@dataclass(frozen=True)
class Population:
    """``quantities`` are the rows of population.csv. ``rates_per_s`` is (3, from, to): value, low and high."""

    quantities: dict[str, Pooled]
    model: Model
    occupancy: Array
    mean_dwell_s: Array
    seen_s: float
    rates_per_s: Array | None = None
    warnings: tuple[str, ...] = ()
    components: tuple[Component, ...] = ()


def without_transitions(model: Model, tallies: list[Tally], *, bounded: bool) -> Population:
    """No bead was seen to switch, so the time spent in each state only bounds its lifetime."""
    n_beads, occupancies = len(tallies), np.array([tally.occupancy for tally in tallies])
    # A trace that is shorter than the briefest loop that it could show bounds nothing.
    telling_s = np.array([tally.seen_s * (tally.seen_s > tally.briefest_loop_s) for tally in tallies])
    times_s = telling_s @ occupancies

    def longer_than(seen_s: float) -> Pooled:
        known = bounded and seen_s > 0
        return Pooled(low=seen_s / EXPECTED_IF_NONE_SEEN, high=np.inf, n_beads=n_beads) if known else Pooled()

    probability = pool_fractions(1 - occupancies[:, 0], np.zeros(n_beads))
    quantities = {
        "tau_lf_s": longer_than(times_s[0] * model.openness[0, min(1, len(model.states) - 1)]),
        "tau_lb_s": longer_than(times_s[1:].sum()),
        "looping_probability": probability,
        "free_energy_kt": free_energy_kt(probability),
        "mean_unlooped_dwell_s": longer_than(times_s[0]),
        "active_fraction": Pooled(),
        "looping_probability_active": Pooled(),
    }
    seen_s = sum(tally.seen_s for tally in tallies)
    return Population(quantities, model, occupancies.mean(axis=0), np.full(len(model.states), np.nan), seen_s)


def estimate(
    model: Model,
    pooling: Pooling,
    tallies: list[Tally],
    information: Array | None,
    learning: Array,
    mixture: Mixture | None,
) -> Population:
    """``learning`` adds this covariance to the roots. ``information`` on them is needed with over two states."""
    grid, n_active = pooling.grid, max(round(pooling.p_active.sum()), 1)
    rates_per_s = grid.rates_at(pooling.point[0], pooling.point[1])
    jumps = rates_per_s * model.dt_s
    # What the grid holds fixed: the step models and, with several looped states, the ratios among their rates.
    unseen = np.clip(uncertainty.ln_lifetime_variances(jumps, grid.openness, learning), 0, _ROUGHEST)
    covariance = None
    if information is not None:
        unseen += _from_ratios(jumps, grid.openness, information)
        covariance = uncertainty.inverse(information) + learning
    if not pooling.heterogeneous.any():
        unseen += pooling.spread**2 / n_active  # Beads may differ by less than can be shown.
    # A lifetime's upper limit is its rate's lower one.
    added = unseen[:, None] + further_doubt(model, jumps, mixture)[:, ::-1]
    limits = np.array([_factor_limits(pooling, axis, added[axis], n_active) for axis in (0, 1)])
    components = mixture.components if mixture else ()

    def lifetime(axis: int, at_centre_s: float) -> Pooled:
        value, high, low = at_centre_s * np.exp(-np.r_[pooling.point[axis], limits[axis]])
        return Pooled(
            value=value if low > 0 and high < np.inf else np.nan,
            low=low,
            high=high,
            spread=pooling.spread[axis],
            n_beads=n_active,
            heterogeneous=bool(pooling.heterogeneous[axis]),
        )

    probability, among_active = _probabilities(pooling, tallies, added.mean(axis=1).sum(), n_active)
    low, high = np.clip(pooling.region.limits(2), 0, 1)
    quantities = {
        "tau_lf_s": lifetime(0, grid.lifetimes_s[0]),
        "tau_lb_s": lifetime(1, grid.lifetimes_s[1]),
        "looping_probability": probability,
        "free_energy_kt": free_energy_kt(probability),
        "mean_unlooped_dwell_s": lifetime(0, 1 / (grid.rates_per_s[0] @ grid.openness[0])),
        "active_fraction": Pooled(pooling.point[2], low, max(high, pooling.point[2]), n_beads=len(tallies)),
        "looping_probability_active": among_active,
    }
    measured = np.isfinite([quantities["tau_lf_s"].value] + [quantities["tau_lb_s"].value] * (grid.n_states - 1))
    mean_dwell_s = np.where(measured, 1 / (rates_per_s * grid.openness).sum(axis=1), np.nan)
    return Population(
        quantities=quantities,
        model=model,
        occupancy=np.mean([tally.occupancy for tally in tallies], axis=0),
        mean_dwell_s=mean_dwell_s,
        seen_s=sum(tally.seen_s for tally in tallies),
        rates_per_s=np.array([rates_per_s, *_rate_limits(pooling, limits, jumps, covariance, model.dt_s)]),
        warnings=(*_warnings(model, pooling, tallies, mean_dwell_s), *not_exponential(components)),
        components=components,
    )


def _from_ratios(jumps: Array, openness: Array, information: Array) -> Array:
    """How much the variances of ln tau_LF and ln tau_LB grow when all rates are free, and not two factors only."""
    from_unlooped = np.arange(len(information)) < len(jumps) - 1
    by_factor = uncertainty.to_roots(jumps) / 2 * np.array([from_unlooped, ~from_unlooped])
    on_the_grid = np.diag(uncertainty.inverse(by_factor @ information @ by_factor.T))
    all_free = uncertainty.ln_lifetime_variances(jumps, openness, uncertainty.inverse(information))
    return np.clip(all_free - on_the_grid, 0, _ROUGHEST)


def _factor_limits(pooling: Pooling, axis: int, added_variances: Array, n_active: int) -> Array:
    margins = pooling.region.limits(axis) - pooling.point[axis]
    if pooling.heterogeneous.any():  # The spread itself rests on a few beads: Student's t.
        margins = np.clip(margins, -OWN_RATES_RANGE, OWN_RATES_RANGE) * stdtrit(max(n_active, 2), 0.975) / Z_95
    return pooling.point[axis] + np.array([-1, 1]) * np.sqrt(margins**2 + Z_95**2 * added_variances)


def _rate_limits(
    pooling: Pooling, limits: Array, jumps: Array, covariance: Array | None, dt_s: float
) -> tuple[Array, Array]:
    """Each rate is at least as uncertain as the factor on it."""
    with np.errstate(invalid="ignore"):
        low, high = (np.nan_to_num(pooling.grid.rates_at(*side), posinf=np.inf) for side in limits.T)
    if covariance is None:
        return low, high
    own_low, own_high = uncertainty.jump_limits(jumps, covariance)
    return np.minimum(low, own_low / dt_s), np.maximum(high, own_high / dt_s)


def _probabilities(pooling: Pooling, tallies: list[Tally], variance: float, n_active: int) -> tuple[Pooled, Pooled]:
    """The looped share of all beads and of the active ones: counted, with the intervals that the rates imply."""
    fractions = np.array([1 - tally.occupancy[0] for tally in tallies])
    n_events, active = np.array([tally.n_events for tally in tallies]), pooling.p_active >= 0.5
    of_all, of_active = pool_fractions(fractions, n_events), pool_fractions(fractions[active], n_events[active])
    of_active = replace(of_active, value=min(of_all.value / pooling.point[2], 1.0), n_beads=n_active)
    if pooling.heterogeneous.any() or not pooling.at_equilibrium:
        return of_all, _spanning(of_active, np.array([of_active.low, of_active.high]), 0.0)
    forming, breaking, share = np.meshgrid(*pooling.region.axes, indexing="ij", sparse=True)
    looped = 1 - pooling.grid.equilibrium(forming, breaking)[..., 0]
    return (
        _spanning(of_all, pooling.region.extremes(looped * share), variance * (1 - of_active.value) ** 2),
        _spanning(of_active, pooling.region.extremes(looped), variance),
    )


def _spanning(share: Pooled, limits: Array, added_variance: float) -> Pooled:
    """With an interval that holds the value and these limits, widened by a variance of its log-odds."""
    centre, *ends = logit(np.clip([share.value, *limits], 1e-9, 1 - 1e-9))
    margins = np.maximum((np.array(ends) - centre) * [-1, 1], 0)
    low, high = expit(centre + np.array([-1, 1]) * np.sqrt(margins**2 + Z_95**2 * added_variance))
    return replace(share, low=min(low, share.value), high=max(high, share.value))


def _warnings(model: Model, pooling: Pooling, tallies: list[Tally], mean_dwell_s: Array) -> tuple[str, ...]:
    found = [HETEROGENEOUS] * bool(pooling.heterogeneous.any()) + [UNSETTLED] * (not pooling.at_equilibrium)
    if (n_events := sum(tally.n_events for tally in tallies)) < FEW_EVENTS:
        found.append(f"Only {n_events} loop(s) seen in all, so the pooled lifetimes are rough. Record more.")
    times_s = pooling.p_active @ np.array([tally.seen_s * tally.occupancy for tally in tallies])
    n_decoded = sum(tally.n_moves for tally in tallies)
    return (*found, *brief_dwells(model, mean_dwell_s, n_decoded, float(np.nansum(times_s / mean_dwell_s))))

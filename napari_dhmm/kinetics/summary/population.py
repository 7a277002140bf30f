"""What is reported of all the beads of a pool together (Method, equation 10)."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, gammaincinv, logit

from ...arrays import Array
from ...messages.diagnostics import Diagnostic
from ..inference.intervals import Intervals
from ..inference.region import DROP_95
from ..model import priors
from ..model.detection import briefest_dwell
from ..model.step_models import Model
from ..model.transitions import Kinetics
from .account import Account
from .estimates import EXPECTED_IF_NONE_SEEN, Component, Estimate, free_energy, lifetimes_from, mean_share, share_from
from .resolved import RESOLVED, resolved_dwells
from .timeline import Timeline

LIFETIMES = ("tau_lf_s", "tau_lb_s", "mean_unlooped_dwell_s")
OF_LOSS = ("mean_looped_dwell_s", "loops_ending_in_loss", "loss_rate_unlooped_per_s")
SHARES = ("looping_probability", "active_fraction", "looping_probability_active", "loops_ending_in_loss")
# The rows of population.csv.
QUANTITIES = (
    *("tau_lf_s", "tau_lb_s", "looping_probability", "free_energy_kt", "mean_unlooped_dwell_s", "active_fraction"),
    *("looping_probability_active", *OF_LOSS, "changes_in_time", "mean_dormant_s"),
    *(*RESOLVED[::-1], "dead_time_s", "resolution_s", "unseen_dwells_decide", "beads_that_loop"),
)
_MUCH_UNSEEN = 0.03  # A share of a bead's time.
_NO_EVENT = 0.3  # A rate that rests on fewer is reported as zero, with its upper limit.


@dataclass(frozen=True)
class Period:
    name: str
    start_s: float
    end_s: float
    population: "Population"
    is_too_fast: bool = False


@dataclass(frozen=True)
class Population:
    """``quantities`` are the rows of population.csv. ``rates_per_s`` is (3, K, K): value, low and high.

    ``required`` (K, K) marks the moves that the data cannot do without.
    """

    quantities: dict[str, Estimate]
    model: Model
    occupancy: Array
    mean_dwell_s: Array
    seen_s: float
    rates_per_s: Array | None = None
    components: tuple[Component, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    timelines: tuple[Timeline, ...] = ()
    periods: tuple[Period, ...] = ()
    required: Array | None = None

    @classmethod
    def of(cls, account: Account, period: int | None = None) -> "Population":
        """Report one period, or else the average over those in which the beads loop."""
        periods = account.looping_periods if period is None else np.arange(account.scheme.n_periods) == period
        loops = account.switches and bool(account.looping_periods[periods].any())
        times_s = _times_in_the_levels_s(account, periods, loops)
        was_seen = times_s.any(axis=1)
        times_s = times_s[was_seen]
        shares = times_s / times_s.sum(axis=1, keepdims=True)
        n_loops = np.array([tally.n_loops[periods].sum() for tally in account.sound_tallies])[was_seen]
        counted = mean_share(1 - shares[:, 0], n_loops)

        n_levels = len(account.model.states)
        occupancy = np.pad(shares.mean(axis=0), (0, n_levels - times_s.shape[1])) if len(shares) else np.zeros(n_levels)
        quantities = dict.fromkeys(QUANTITIES, Estimate()) | {"looping_probability": counted}
        quantities |= {"changes_in_time": Estimate(0.0, n_beads=len(shares)), "mean_dormant_s": Estimate(0.0)}
        n_looping = sum(bool(loops and tally.n_moves[periods].any()) for tally in account.sound_tallies)
        quantities["beads_that_loop"] = Estimate(float(n_looping), n_beads=len(shares))
        timelines = tuple(tally.timeline for tally in account.sound_tallies) if period is None else ()
        unknown = np.full(n_levels, np.nan)
        population = cls(quantities, account.model, occupancy, unknown, float(times_s.sum()), timelines=timelines)
        if not (loops and account.intervals):
            return population.with_quantities(_without_switches(account, times_s))

        weights = account.shares_of_the_time(periods)
        intervals = replace(account.intervals, shares_of_the_time=weights)
        lifetimes = _lifetimes(intervals, weights, population.seen_s)
        p_active = intervals.profile.classes[0][account.sound][was_seen]
        of_the_active = mean_share(1 - shares[p_active >= 0.5, 0], n_loops[p_active >= 0.5])
        found = lifetimes | _probabilities(intervals, weights, counted, of_the_active)
        found |= _of_loss(account, intervals, weights, lifetimes["tau_lb_s"], times_s.sum(axis=0))
        found |= _resolved_lifetimes(account, periods, lifetimes)
        found |= {name: Estimate(time_s) for name, time_s in account.timing._asdict().items()}
        components = _components(account, intervals, weights)
        found["unseen_dwells_decide"] = Estimate(float(_are_often_unseen(components, account.timing.resolution_s)))
        is_measured = np.isfinite([lifetimes["tau_lb_s" if level else "tau_lf_s"].value for level in range(n_levels)])
        return replace(
            population.with_quantities(found),
            mean_dwell_s=np.where(is_measured, intervals.kinetics.flows(weights).mean_dwell_s, np.nan),
            rates_per_s=rates_per_s(intervals, weights),
            components=components,
        )

    @classmethod
    def of_all(cls, accounts: Sequence[Account], period: int | None = None) -> "Population":
        """Report the first account, with intervals that hold the others too. For one period, they must have it."""
        population = cls.of(accounts[0], period)
        for rival in accounts[1:]:
            if period is None or rival.scheme.n_periods == accounts[0].scheme.n_periods:
                population = population.or_else(cls.of(rival, period))
        return population

    def with_quantities(self, changed: Mapping[str, Estimate]) -> "Population":
        quantities = self.quantities | dict(changed)
        return replace(self, quantities=quantities | {"free_energy_kt": free_energy(quantities["looping_probability"])})

    def with_means_over_beads(self, values: Mapping[str, Array]) -> "Population":
        """``values`` holds each bead's own by the name of a quantity, or NaN where it has none."""
        averaged = {name: self.quantities[name].with_the_mean_of(of_beads) for name, of_beads in values.items()}
        return replace(self, quantities=self.quantities | averaged)

    def noting(self, *diagnostics: Diagnostic) -> "Population":
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics))

    def or_else(self, other: "Population") -> "Population":
        """Make every interval hold another account too, which is not decisively worse."""
        merged = {
            name: self.quantities[name].or_else(other.quantities[name], is_a_share=name in SHARES)
            for name in (*LIFETIMES, *RESOLVED, *OF_LOSS, *SHARES)
        }
        population = self.with_quantities(merged)
        if np.isnan(merged["tau_lb_s"].value + merged["tau_lf_s"].value) and self.has_both_lifetimes:
            return population.without_rates()
        if self.rates_per_s is None or other.rates_per_s is None or self.rates_per_s.shape != other.rates_per_s.shape:
            return population
        low, high = (
            np.minimum(self.rates_per_s[1], other.rates_per_s[1]),
            np.maximum(self.rates_per_s[2], other.rates_per_s[2]),
        )
        components = max(self.components, other.components, key=len)
        return replace(population, rates_per_s=np.array([self.rates_per_s[0], low, high]), components=components)

    @property
    def has_both_lifetimes(self) -> bool:
        return bool(np.isfinite(self.quantities["tau_lb_s"].value + self.quantities["tau_lf_s"].value))

    def without_rates(self) -> "Population":
        return replace(self, mean_dwell_s=np.nan * self.mean_dwell_s, rates_per_s=None, components=(), required=None)

    def without_numbers(self) -> "Population":
        """Empty all of them, where it is not even known when the beads are looped."""
        unknown = Estimate(n_beads=self.quantities["looping_probability"].n_beads)
        return replace(self.without_rates(), quantities=dict.fromkeys(QUANTITIES, unknown), timelines=(), periods=())


def _times_in_the_levels_s(account: Account, periods: Array, loops: bool) -> Array:
    """Return the (n_sound_beads, n_levels) posterior times.

    A bead that is never seen to switch is in one level throughout, unless much of its time is in unseen dwells.
    """
    times_s = np.array([tally.times_s[periods].sum(axis=0) for tally in account.sound_tallies])
    seen_s = times_s.sum(axis=1, keepdims=True)
    all_in_one = np.eye(times_s.shape[1])[times_s.argmax(axis=1)] * seen_s
    if not loops:
        return all_in_one
    switches = np.array([[tally.n_moves.any()] for tally in account.sound_tallies])
    has_unseen_dwells = times_s.max(axis=1, keepdims=True) < (1 - _MUCH_UNSEEN) * seen_s
    return np.where(switches | has_unseen_dwells | ~switches.any(), times_s, all_in_one)


def ln_lifetimes(kinetics: Kinetics, shares_of_the_time: Array) -> Array:
    """Return ln of each of LIFETIMES."""
    flows = kinetics.flows(shares_of_the_time)
    return np.log(np.stack([flows.tau_lf_s, flows.tau_lb_s, flows.mean_dwell_s[..., 0]], axis=-1))


def _lifetimes(intervals: Intervals, weights: Array, seen_s: float) -> dict[str, Estimate]:
    found = lifetimes_from(intervals.of(lambda kinetics: ln_lifetimes(kinetics, weights), like_rates=False), seen_s)
    profile = intervals.profile
    return {
        name: Estimate(
            value, low, high, float(profile.spread[axis]), profile.n_active, bool(profile.heterogeneous[axis])
        )
        for name, (value, low, high), axis in zip(LIFETIMES, found.tolist(), (0, 1, 0), strict=True)
    }


def _resolved_lifetimes(account: Account, periods: Array, lifetimes: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """Give the resolved dwells of the pool whose ``lifetimes`` these are."""
    sums = np.array([tally.resolved for tally in account.sound_tallies])[:, :, periods].sum(axis=2)
    of_all_dwells = np.array([astuple(lifetimes[name])[:3] for name in LIFETIMES])
    resolved, n_beads = resolved_dwells(sums, of_all_dwells, account.timing.shortfall)
    found = zip(RESOLVED, resolved.tolist(), n_beads.tolist(), strict=True)
    return {name: Estimate(value, low, high, n_beads=n) for name, (value, low, high), n in found}


def _are_often_unseen(components: Sequence[Component], resolution_s: float) -> bool:
    """Say whether a state has two kinds of dwell, of which many are under the resolution.

    Nothing then says how many there are. In one exponential, the dwells that are seen do.
    """
    shares = dict.fromkeys((kind.state for kind in components), 0.0)
    for kind in components:
        shares[kind.state] += kind.strong * kind.weight.value * -np.expm1(-resolution_s / kind.lifetime_s.value)
    return any(share > priors.MANY_UNSEEN_DWELLS for share in shares.values())


def rates_per_s(intervals: Intervals, weights: Array) -> Array:
    """Return the (..., 3, K, K) value, low and high of the rate from each level to each other."""
    is_a_move = ~np.eye(intervals.kinetics.scheme.n_levels, dtype=bool)
    found = intervals.of(lambda kinetics: np.log(kinetics.flows(weights).rates_per_s[..., is_a_move]))
    rates = np.zeros((*found.shape[:-2], 3, *is_a_move.shape))
    rates[..., is_a_move] = np.exp(found.swapaxes(-1, -2).clip(-50, 50))
    return np.select([rates < 1e-12, rates > 1e6], [0, np.inf], rates)


def _probabilities(intervals: Intervals, weights: Array, of_all: Estimate, of_active: Estimate) -> dict[str, Estimate]:
    """Give the looped shares that were seen the intervals that the rates imply.

    Where beads differ or are out of equilibrium, the rates imply none, and the scatter between the beads stays.
    """
    profile, scheme = intervals.profile, intervals.kinetics.scheme
    low, high = np.clip(profile.region.limits(2), 0, 1)
    active = Estimate(float(profile.best[2]), low, max(high, profile.best[2]), n_beads=of_all.n_beads)
    of_active = replace(of_active, value=min(of_all.value / active.value, 1.0), n_beads=profile.n_active)

    def log_odds(kinetics: Kinetics) -> Array:
        return logit(kinetics.flows(weights).looped_share.clip(1e-12, 1 - 1e-12))[..., None]

    if profile.heterogeneous.any() or (scheme.many_beads and not scheme.at_equilibrium):
        of_active = _spanning(of_active, np.array([of_active.low, of_active.high]), np.zeros(2))
    else:
        looped, margins = expit(log_odds(intervals.on_the_grid)), intervals.other_margins(log_odds)[0]
        of_active = _spanning(of_active, profile.region.extremes(looped), margins)
        # The same change of the log-odds moves the share of all beads less, where some of them are inactive.
        margins *= (1 - of_active.value) / max(1 - of_all.value, 1e-9) if of_active.value < 1 else 1
        of_all = _spanning(of_all, profile.region.extremes(looped * profile.region.axes[2]), margins)
    return {"looping_probability": of_all, "active_fraction": active, "looping_probability_active": of_active}


def _spanning(share: Estimate, limits: Array, margins: Array) -> Estimate:
    """Give it an interval that holds its value and these limits, widened by these margins in its log-odds."""
    centre, *ends = logit(np.clip([share.value, *limits], 1e-9, 1 - 1e-9))
    reach = np.maximum((np.array(ends) - centre) * [-1, 1], 0)
    low, high = expit(centre + np.hypot(reach, margins) * [-1, 1]).round(8)
    return replace(share, low=min(low, share.value), high=max(high, share.value))


def _components(account: Account, intervals: Intervals, weights: Array) -> tuple[Component, ...]:
    """With a gain so small that one exponential is in the 95% region, only the inner limits exist."""
    found = []
    for level in sorted(account.scheme.two_kinds):

        def of_the_kinds(kinetics: Kinetics, level: int = level) -> Array:
            ln_lifetimes_s = np.log(kinetics.lifetimes_of_kinds_s(level, weights))
            return np.stack([*ln_lifetimes_s, logit(kinetics.factor(f"brief {level}"))], axis=-1)

        of_brief, of_long, log_odds = intervals.of(of_the_kinds, like_rates=False)
        brief, long = np.exp(np.clip([of_brief, of_long], -50, 50))
        if (gain := account.gains[f"two kinds {level}"]) < DROP_95:
            brief[1], long[2], log_odds[1:] = 0, np.inf, (-np.inf, np.inf)
        found.append(Component(level, Estimate(*brief), share_from(log_odds), gain))
        found.append(Component(level, Estimate(*long), share_from(-log_odds[[0, 2, 1]]), gain))
    return tuple(found)


def _of_loss(
    account: Account, intervals: Intervals, weights: Array, tau_lb: Estimate, times_s: Array
) -> dict[str, Estimate]:
    """A loop ends by opening or by loss, whichever comes first."""
    n_beads, looped_s = len(account.sound_tallies), max(times_s[1:].sum(), 1e-9)
    if not account.scheme.loss:
        most_cut = EXPECTED_IF_NONE_SEEN / (EXPECTED_IF_NONE_SEEN + looped_s / tau_lb.value)
        share = Estimate(0.0, 0.0, most_cut, n_beads=tau_lb.n_beads) if np.isfinite(most_cut) else Estimate()
        return dict(zip(OF_LOSS, (tau_lb, share, _rate_of_loss(0, times_s[0], n_beads)), strict=True))

    def of_loss(kinetics: Kinetics) -> Array:
        opening, cutting = 1 / kinetics.flows(weights).tau_lb_s, kinetics.factor("loss looped")
        return np.log(np.stack([1 / (opening + cutting), cutting / opening, kinetics.factor("loss unlooped")], axis=-1))

    ln_dwell_s, log_odds, ln_rate = intervals.of(of_loss, like_rates=np.array([False, True, True]))
    value, low, high = lifetimes_from(ln_dwell_s[None], times_s.sum())[0]
    share = share_from(log_odds, tau_lb.n_beads)
    rate = replace(Estimate(*np.exp(ln_rate.clip(-50, 50))), n_beads=n_beads)
    if intervals.kinetics.factor("loss looped") * looped_s < _NO_EVENT:
        share = replace(share, value=0.0, low=0.0)
    if rate.value * times_s[0] < _NO_EVENT:
        rate = replace(rate, value=0.0, low=0.0, high=max(rate.high, EXPECTED_IF_NONE_SEEN / max(times_s[0], 1e-9)))
    return dict(zip(OF_LOSS, (replace(tau_lb, value=value, low=low, high=high), share, rate), strict=True))


def _rate_of_loss(n_lost: int, watched_s: float, n_beads: int) -> Estimate:
    """Give the exact interval of a Poisson count."""
    if not watched_s:
        return Estimate(n_beads=n_beads)
    low, high = (gammaincinv(n_lost, 0.025), gammaincinv(n_lost + 1, 0.975)) if n_lost else (0.0, EXPECTED_IF_NONE_SEEN)
    return Estimate(n_lost / watched_s, low / watched_s, high / watched_s, n_beads=n_beads)


def _without_switches(account: Account, times_s: Array) -> dict[str, Estimate]:
    """The (n_beads, n_levels) time in a level only bounds its lifetime, and only if a dwell in another would show."""
    model, telling_s = account.model, np.zeros(2)
    frames_per_step = np.median([tally.frames_per_step for tally in account.tallies])
    for of_a_bead in times_s:
        level, seen_s = int(np.argmax(of_a_bead)), float(of_a_bead.sum())
        telling_s[min(level, 1)] += seen_s * (seen_s > briefest_dwell(model, level, seen_s)[1] * frames_per_step)
    able_to_loop = model.openness[0, min(1, len(model.states) - 1)]
    bounds = [
        Estimate(np.nan, seen_s / EXPECTED_IF_NONE_SEEN, np.inf, n_beads=len(times_s)) if seen_s else Estimate()
        for seen_s in (telling_s[0] * able_to_loop, telling_s[1], telling_s[0])
    ]
    n_lost = sum(tally.leaves for tally in account.sound_tallies)
    of_loss = bounds[1], Estimate(), _rate_of_loss(n_lost, float(times_s[:, 0].sum()), len(times_s))
    return dict(zip((*LIFETIMES, *OF_LOSS), (*bounds, *of_loss), strict=True))


def are_cuts(quantities: Mapping[str, Any]) -> bool:
    """Say whether loss ends enough loops to matter, and comes with looping. A mere end of a track does not."""
    if not all(name in quantities for name in OF_LOSS):
        return False
    dwell, share, unlooped = (quantities[name] for name in OF_LOSS)
    return bool(share.low > 0.05 and not share.low / dwell.value <= unlooped.high)

"""What is reported of all the beads of a pool together."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.special import expit, logit, stdtrit

from ...arrays import Array
from ...messages.diagnostics import Diagnostic
from ..evidence import Z_95
from ..inference.estimate import Estimate
from ..model.detection import briefest_dwell
from ..model.step_models import Model
from .bead_fit import Tally
from .lifetimes import EXPECTED_IF_NONE_SEEN, Component, Pooled, components, lifetimes_s, rates_per_s
from .loss import loss_quantities
from .timeline import Timeline

NEVER_DORMANT = Pooled(0.0)


@dataclass(frozen=True)
class Period:
    name: str
    start_s: float
    end_s: float
    population: "Population"


@dataclass(frozen=True)
class InTime:
    """What is known of a pool's course in time. Its kinetics ``change`` if they are not steady in any way."""

    periods: tuple[Period, ...] = ()
    changes: bool = False
    mean_dormant_s: Pooled = NEVER_DORMANT
    diagnostics: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True)
class Population:
    """``quantities`` are the rows of population.csv. ``rates_per_s`` is (3, K, K): value, low and high.

    ``required`` (K, K) marks the moves that the data cannot do without.
    """

    quantities: dict[str, Pooled]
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
    def of(
        cls, model: Model, tallies: list[Tally], sound: Array, estimate: Estimate | None, *, bounded: bool
    ) -> "Population":
        """Without an ``estimate`` no bead was seen to switch, and the time in a state at most bounds its lifetime.

        Only the ``sound`` ones of the beads count; the others are junk.
        """
        tallies = list(compress(tallies, sound))
        occupancy = np.mean([tally.occupancy for tally in tallies], axis=0)
        seen_s, unknown = sum(tally.seen_s for tally in tallies), np.full(len(occupancy), np.nan)
        if estimate is None:
            lifetimes = _bounds(model, tallies) if bounded else [Pooled()] * 3
            return cls(quantities(lifetimes, _counted(tallies), Pooled(), Pooled()), model, occupancy, unknown, seen_s)
        pooling, lifetimes = estimate.pooling, []
        for axis, (value, low, high) in zip((0, 1, 0), lifetimes_s(estimate), strict=True):
            spread, heterogeneous = pooling.spread[axis], bool(pooling.heterogeneous[axis])
            lifetimes.append(Pooled(value, low, high, spread, estimate.n_active, heterogeneous))
        low, high = np.clip(pooling.region.limits(2), 0, 1)
        active = Pooled(pooling.point[2], low, max(high, pooling.point[2]), n_beads=len(tallies))
        of_all, of_active = _probabilities(estimate, tallies, pooling.p_active[sound])
        measured = np.isfinite(np.where(estimate.graph.looped, lifetimes[1].value, lifetimes[0].value))
        mean_dwell_s = np.where(measured, estimate.graph.mean_dwell_s, np.nan)
        found = quantities(lifetimes, of_all, active, of_active)
        return cls(found, model, occupancy, mean_dwell_s, seen_s, rates_per_s(estimate), components(estimate))

    def with_loss(self, at_risk_s: Array, p_looped: Array) -> "Population":
        """``at_risk_s`` is (n_sound_beads, 2). Each bead that left for good was looped then with ``p_looped``."""
        found = loss_quantities(p_looped, at_risk_s.sum(axis=0), self.quantities["tau_lb_s"], len(at_risk_s))
        return replace(self, quantities=self.quantities | found)

    def with_changes(self, in_time: InTime) -> "Population":
        changes = Pooled(float(in_time.changes), n_beads=self.quantities["looping_probability"].n_beads)
        found = self.quantities | {"changes_in_time": changes, "mean_dormant_s": in_time.mean_dormant_s}
        diagnostics = (*in_time.diagnostics, *self.diagnostics)
        return replace(self, quantities=found, diagnostics=diagnostics, periods=in_time.periods)

    def without_numbers(self) -> "Population":
        """Where it is not even known whether the beads are looped."""
        unknown = Pooled(n_beads=self.quantities["looping_probability"].n_beads)
        return replace(self, quantities=dict.fromkeys(self.quantities, unknown), timelines=())


def free_energy(probability: Pooled) -> Pooled:
    """That of the looped state against the unlooped one is -ln(p / (1 - p))."""
    if not 0 < probability.value < 1:
        return Pooled(n_beads=probability.n_beads)
    value, low, high = -logit([probability.value, probability.high, probability.low])
    return Pooled(value, low, high, np.nan, probability.n_beads)


def quantities(lifetimes: list[Pooled], probability: Pooled, active: Pooled, of_active: Pooled) -> dict[str, Pooled]:
    return {
        "tau_lf_s": lifetimes[0],
        "tau_lb_s": lifetimes[1],
        "looping_probability": probability,
        "free_energy_kt": free_energy(probability),
        "mean_unlooped_dwell_s": lifetimes[2],
        "active_fraction": active,
        "looping_probability_active": of_active,
    }


def _bounds(model: Model, tallies: list[Tally]) -> list[Pooled]:
    """A trace that is shorter than the briefest loop that it could show bounds nothing."""
    times_s = np.zeros(len(model.states))
    for tally in tallies:
        times_s += tally.times_s * (tally.seen_s > briefest_dwell(model, tally.ends[0], tally.seen_s)[1])
    telling_s = times_s[0] * model.openness[0, min(1, len(times_s) - 1)], times_s[1:].sum(), times_s[0]
    return [
        Pooled(np.nan, seen_s / EXPECTED_IF_NONE_SEEN, np.inf, n_beads=len(tallies)) if seen_s else Pooled()
        for seen_s in telling_s
    ]


def t_multiplier(n_beads: int, estimated_share: float) -> float:
    """Student's t, where only this share of the variance rests on the scatter of a few beads (Satterthwaite)."""
    return float(stdtrit((n_beads - 1) / max(estimated_share, 1e-3) ** 2, 0.975))


def mean_fraction(fractions: Array, n_loops: Array) -> Pooled:
    """Of looped fractions. Its interval holds the counting errors of the beads and the spread between them."""
    if (n := len(fractions)) == 0:
        return Pooled()
    mean, within = float(fractions.mean()), np.mean(2 * (fractions * (1 - fractions)) ** 2 / np.maximum(n_loops, 1))
    between = max(fractions.var(ddof=1) - within, 0) if n > 1 else 0.0
    spread, total = float(np.sqrt(between)) if n > 1 else np.nan, within + between
    if total == 0:
        return Pooled(mean, spread=spread, n_beads=n)
    margin = t_multiplier(max(n, 2), between / total) * np.sqrt(total / n)
    return Pooled(mean, max(mean - margin, 0.0), min(mean + margin, 1.0), spread, n)


def _counted(tallies: list[Tally]) -> Pooled:
    return mean_fraction(*np.reshape([(1 - tally.occupancy[0], tally.n_loops) for tally in tallies], (-1, 2)).T)


def _probabilities(estimate: Estimate, tallies: list[Tally], p_active: Array) -> tuple[Pooled, Pooled]:
    """The looped share of all beads and of the active ones: counted, with the intervals that the rates imply."""
    pooling, of_all = estimate.pooling, _counted(tallies)
    of_active = _counted([tally for tally, p in zip(tallies, p_active, strict=True) if p >= 0.5])
    of_active = replace(of_active, value=min(of_all.value / pooling.point[2], 1.0), n_beads=estimate.n_active)
    if pooling.heterogeneous.any() or (pooling.start is not None and len(tallies) > 1):
        return of_all, _spanning(of_active, np.array([of_active.low, of_active.high]), 0.0)
    forming, breaking, share = np.meshgrid(*pooling.region.axes, indexing="ij", sparse=True)
    looped, variance = estimate.grid.equilibrium(forming, breaking) @ estimate.graph.looped, estimate.odds_variance()
    return (
        _spanning(
            of_all, pooling.region.extremes(looped * share), variance * (1 - of_active.value * (share.min() < 1)) ** 2
        ),
        _spanning(of_active, pooling.region.extremes(looped), variance),
    )


def _spanning(share: Pooled, limits: Array, added_variance: float) -> Pooled:
    """With an interval that holds the value and these limits, widened by a variance of its log-odds."""
    centre, *ends = logit(np.clip([share.value, *limits], 1e-9, 1 - 1e-9))
    margins = np.maximum((np.array(ends) - centre) * [-1, 1], 0)
    low, high = expit(centre + np.array([-1, 1]) * np.sqrt(margins**2 + Z_95**2 * added_variance)).round(8)
    return replace(share, low=min(low, share.value), high=max(high, share.value))

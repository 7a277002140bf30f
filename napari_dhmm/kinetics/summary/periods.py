"""What is said of time: each period's numbers, and the tethers that began late or ceased early."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...messages.diagnostics import Diagnostic
from ..dataset import Dataset
from ..inference.contenders import Contender
from ..inference.periods import MovesInTime
from ..model import priors
from .account import Account
from .estimates import Estimate, lifetimes_from
from .population import Period, Population
from .timeline import extent_s


def with_periods(accounts: Sequence[Account], contender: Contender) -> Population:
    """Report the first account, which is that of the ``contender``, with its rivals."""
    account, dataset, population = accounts[0], contender.dataset, Population.of_all(accounts)
    if account.too_fast.all():
        return population
    spans_s = [_span_s(dataset, period) for period in range(dataset.n_periods)]
    names = [name for name, _ in dataset.given_periods] or [f"period {at + 1}" for at in range(dataset.n_periods)]
    periods, said = [], list(_of_dormancy(account))
    for number, (name, span_s) in enumerate(zip(names, spans_s, strict=True)):
        if span_s is None:
            said.append(Diagnostic("empty_period", {"name": name}))
        elif account.too_fast[number]:
            said.append(Diagnostic("too_fast_in_a_period", {"name": name}))
            periods.append(Period(name, *span_s, population.without_numbers(), is_too_fast=True))
        elif dataset.given_periods or dataset.changes_s:
            of_the_period = Population.of_all(accounts, number)
            if dataset.given_periods and account.switches and _changes_within(contender, span_s):
                said.append(Diagnostic("changes_within_a_period", {"name": name}))
                of_the_period = _changing(of_the_period)
            periods.append(Period(name, *span_s, of_the_period))

    looping = [period for period in periods if period.population.occupancy[0] < 1 and not period.is_too_fast]
    if dataset.changes_s:
        said.insert(0, Diagnostic("changes_in_time", {"times_s": dataset.changes_s}))
    if any(found.code != "empty_period" for found in said) or (looping and _differ(periods)):
        population = _changing(population)
    if looping and len(periods) > 1:
        said.append(Diagnostic("averaged_over_periods", {"n": len(looping)}))
    population = population.with_quantities({"mean_dormant_s": _mean_dormant_s(account)})
    return replace(population, periods=tuple(periods)).noting(*said)


def with_the_control_first(population: Population, before: Population, period: tuple[str, float, float]) -> Population:
    """Where the control is the start of the same recording, it is the first period."""
    later = population.periods
    if not later and population.timelines:
        later = (Period("with the protein", period[2], extent_s(list(population.timelines))[1], population),)
    population = replace(population, periods=(Period(*period, before), *later))
    return population if before.occupancy[0] == 1 else population.noting(Diagnostic("control_loops"))


def _span_s(dataset: Dataset, period: int) -> tuple[float, float] | None:
    """Find from when until when any bead was seen in it, which leaves out a flow at its ends."""
    times_s = np.concatenate(
        [bead.times_s[bead.known_steps & (dataset.periods_of_one(bead) == period)] for bead in dataset.beads]
    )
    if not len(times_s):
        return None
    end_s = min(times_s.max() + 2 * dataset.dt_s, [*dataset.changes_s, np.inf][period if dataset.changes_s else 0])
    return float(times_s.min()), float(end_s)


def _changes_within(contender: Contender, span_s: tuple[float, float]) -> bool:
    return MovesInTime.of(contender).likeliest_change(*span_s)[1] > priors.CHANGE_PENALTY


def _differ(periods: list[Period]) -> bool:
    """Say whether any two periods have intervals for a lifetime that do not overlap, or one has no loops."""
    if any(period.population.occupancy[0] == 1 for period in periods):
        return True
    for name in ("tau_lb_s", "mean_unlooped_dwell_s"):
        estimates = [period.population.quantities[name] for period in periods]
        if any(one.low > other.high for one in estimates for other in estimates):
            return True
    return False


def _changing(population: Population) -> Population:
    return population.with_quantities({"changes_in_time": replace(population.quantities["changes_in_time"], value=1.0)})


def _mean_dormant_s(account: Account) -> Estimate:
    if not (account.scheme.wakes and account.intervals):
        return Estimate(0.0)
    found = account.intervals.of(lambda kinetics: -np.log(kinetics.factor("waking"))[..., None], like_rates=False)
    value, low, high = lifetimes_from(found, float(account.times_s.sum()))[0].tolist()
    n_late = sum(tally.timeline.awake_s[0] > -np.inf for tally in account.sound_tallies)
    return Estimate(value, low, high, n_beads=n_late)


def _of_dormancy(account: Account) -> Iterator[Diagnostic]:
    for code, end in (("switched_on", 0), ("switched_off", 1)):
        timelines = [tally.timeline for tally in account.sound_tallies if len(tally.timeline)]
        times_s = [one.awake_s[end] - one.starts_s[0] for one in timelines if np.isfinite(one.awake_s[end])]
        if times_s:
            yield Diagnostic(code, {"n": len(times_s), "mean_s": np.mean(times_s)})

"""Gives a pool rates for each period, whether the periods were given or found, and keeps dormant time out of them.

All periods share the pool's states and bead sizes. Each is then a pool of its own, on its part of the traces.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...messages.diagnostics import Diagnostic
from ...progress import Progress
from ..learning.pooled_beads import PooledBead, PooledBeads
from ..pool import Pool
from ..summary.lifetimes import Pooled
from ..summary.population import NEVER_DORMANT, InTime, Period, t_multiplier
from ..summary.timeline import ALWAYS, Span, Timeline, extent_s
from .constancy import changes_s
from .dormancy import awake_spans_s

# A period's name, and its span for each bead of the pool that has it.
_Plan = tuple[str, dict[int, Span]]


def with_periods(pool: Pool, progress: Progress) -> Pool:
    """The pool itself, if its kinetics are steady and no periods were given."""
    given, awake_s = _given(pool.pooled.beads), [ALWAYS] * len(pool.names)
    timelines = [own if sound else own.between(0, 0) for own, sound in zip(pool.believed, pool.sound, strict=True)]
    # For a lone bead, a given period of slow looping would pass for dormancy.
    if len(pool.members) > 1 or not given:
        awake_s = awake_spans_s(timelines)
    awake = [own.between(*span_s) for own, span_s in zip(timelines, awake_s, strict=True)]
    found_s, dormant = changes_s(awake), any(span_s != ALWAYS for span_s in awake_s)
    if not (given or found_s or dormant):
        if not (before := _before_the_protein(pool.pooled, progress)):
            return pool
        after = Period("with the protein", before[0].end_s, extent_s(timelines)[1], pool.population)
        return replace(pool, in_time=InTime((*before, after), diagnostics=tuple(_of_the_control(before))))

    beads = [replace(one, awake_s=span_s) for one, span_s in zip(pool.pooled.beads, awake_s, strict=True)]
    pooled, plans = replace(pool.pooled, beads=beads), given or _found(found_s, timelines)
    fitted = [(plan, period) for plan in plans if (period := _period(pooled, *plan, awake, bool(given), progress))]
    periods = [period for _, period in fitted]
    looping = [period for period in periods if period.population.occupancy[0] < 1]
    if looping:
        loopless = [spans for (_, spans), period in fitted if period.population.occupancy[0] == 1]
        beads = [replace(one, loopless_s=[own[at] for own in loopless if at in own]) for at, one in enumerate(beads)]
        # Rates that differ between periods would pass for kinds of dwell.
        has_kinds = any(kind.strong for period in looping for kind in period.population.components)
        pool = Pool.of(replace(pooled, beads=beads, exponential=len(looping) > 1 and not has_kinds), progress)
    before = _before_the_protein(pooled, progress)
    in_time = InTime(
        (*before, *periods),
        changes=bool(found_s or dormant),
        mean_dormant_s=_mean(_dormant_s(timelines, awake_s)),
    )
    said = [
        *_of_the_control(before),
        *_of_the_periods(periods, len(looping), bool(given), found_s),
        *_of_dormancy(timelines, awake_s, in_time.mean_dormant_s),
        *(Diagnostic("empty_period", {"name": plan[0]}) for plan in given if all(plan is not own for own, _ in fitted)),
    ]
    return replace(pool, in_time=replace(in_time, diagnostics=tuple(said)))


def _given(beads: list[PooledBead]) -> list[_Plan]:
    """Recordings that are fitted together may each have a period at another time. A name may come twice."""
    plans: dict[tuple[str, int], dict[int, Span]] = {}
    for at, one in enumerate(beads):
        before: Counter[str] = Counter()
        for name, start_s, end_s in one.bead.periods:
            plans.setdefault((name, before[name]), {})[at] = start_s, end_s
            before[name] += 1
    return [(name, spans) for (name, _), spans in plans.items()]


def _found(changes: list[float], timelines: list[Timeline]) -> list[_Plan]:
    """Each without a gap at its ends, as that of a flow."""
    spans = [extent_s([own.between(*span) for own in timelines]) for span in pairwise([-np.inf, *changes, np.inf])]
    return [(f"period {at}", dict.fromkeys(range(len(timelines)), span)) for at, span in enumerate(spans, 1)]


def _period(
    pooled: PooledBeads, name: str, spans: dict[int, Span], awake: list[Timeline], given: bool, progress: Progress
) -> Period | None:
    """None if no bead was seen in it."""
    parts = {at: part for at, span in spans.items() if len(part := awake[at].between(*span))}
    beads = [one for at in parts if (one := pooled.beads[at].between(*spans[at]))]
    if not beads:
        return None
    population = Pool.of(replace(pooled, beads=beads), progress, each_bead=False).population
    changes = changes_s(list(parts.values())) if given else []
    first_s, last_s = min(one.bead.start_s for one in beads), max(one.bead.end_s for one in beads)
    return Period(name, first_s, last_s, population.with_changes(InTime(changes=bool(changes))))


def _before_the_protein(pooled: PooledBeads, progress: Progress) -> tuple[Period, ...]:
    """Where the control is the start of the same recording, it is the first period. Beads that loop in it count."""
    controls = [(one, one.before) for one in pooled.beads if one.before]
    if not controls:
        return ()
    beads = [
        replace(one, bead=control, ln_junk_odds=-np.inf, awake_s=ALWAYS, loss_ratio=1.0) for one, control in controls
    ]
    before = Pool.of(replace(pooled, beads=beads), progress, each_bead=False).population
    return (Period(*controls[0][1].periods[0], before),)


def _of_the_control(before: tuple[Period, ...]) -> Iterator[Diagnostic]:
    if any(period.population.occupancy[0] < 1 for period in before):
        yield Diagnostic("control_loops")


def _dormant_s(timelines: list[Timeline], awake_s: list[Span]) -> list[float]:
    """Of the beads that switched on."""
    return [on_s - own.starts_s[0] for own, (on_s, _) in zip(timelines, awake_s, strict=True) if on_s > -np.inf]


def _mean(times_s: list[float]) -> Pooled:
    if (n := len(times_s)) < 2:
        return Pooled(times_s[0], n_beads=1) if n else NEVER_DORMANT
    mean, spread = float(np.mean(times_s)), float(np.std(times_s, ddof=1))
    margin = t_multiplier(n, 1.0) * spread / np.sqrt(n) / mean  # In ln, as waits are skewed.
    return Pooled(mean, mean / np.exp(margin), mean * np.exp(margin), n_beads=n)


def _of_the_periods(periods: list[Period], n_looping: int, given: bool, found_s: list[float]) -> Iterator[Diagnostic]:
    if found_s:
        code = "changes_between_periods" if given else "changes_in_time"
        yield Diagnostic(code, {"times_s": found_s})
    if n_looping > 1:
        yield Diagnostic("averaged_over_periods", {"n": n_looping})
    if n_looping and (loopless := [own for own in periods if own.population.occupancy[0] == 1]):
        yield Diagnostic("loopless_periods", {"spans": [f"{own.start_s:.0f}-{own.end_s:.0f}" for own in loopless]})
    for period in periods:
        if period.population.quantities["changes_in_time"].value:
            yield Diagnostic("changes_within_a_period", {"name": period.name})


def _of_dormancy(timelines: list[Timeline], awake_s: list[Span], mean_s: Pooled) -> Iterator[Diagnostic]:
    if mean_s.n_beads:
        yield Diagnostic("switched_on", {"n": mean_s.n_beads, "mean_s": mean_s.value})
    if off := [off_s - own.starts_s[0] for own, (_, off_s) in zip(timelines, awake_s, strict=True) if off_s < np.inf]:
        yield Diagnostic("switched_off", {"n": len(off), "mean_s": np.mean(off)})

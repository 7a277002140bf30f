"""A field's looping probability and its two rates, in bins of time that are each measured on their own."""

from itertools import pairwise

import numpy as np
from scipy.special import gammaincinv

from ...arrays import Array
from ..inference.region import Z_95
from .estimates import mean_share
from .population import Period, Population
from .timeline import Blocks, Timeline, extent_s

COLUMNS = (
    "time_s",
    *(
        f"{name}{part}"
        for name in ("looping_probability", "forming_per_s", "breaking_per_s")
        for part in ("", "_low", "_high")
    ),
    *("start_s", "end_s"),
)
_LOOPS_IN_A_BIN, _FEWEST_BINS, _MOST_BINS = 25, 8, 30  # That many loops give a rate to 40%.


def time_course(population: Population) -> Array:
    """(n_bins, COLUMNS). No bin lies across the end of a period."""
    if not (timelines := [timeline for timeline in population.timelines if len(timeline)]):
        return np.zeros((0, len(COLUMNS)))
    first_s, last_s = extent_s(timelines)
    periods = [period for period in population.periods if period.end_s > first_s] or [
        Period("", first_s, last_s, population)
    ]
    n_loops = sum(np.count_nonzero(timeline.switched & timeline.looped) for timeline in timelines)
    width_s = (last_s - first_s) / np.clip(n_loops // _LOOPS_IN_A_BIN, _FEWEST_BINS, _MOST_BINS)
    rows = []
    for period in (period for period in periods if not period.is_too_fast):
        end_s = last_s if period is periods[-1] else period.end_s  # A live run has gone on since.
        edges_s = np.linspace(period.start_s, end_s, max(round((end_s - period.start_s) / width_s), 1) + 1)
        columns = [_probabilities(timelines, edges_s), *_rates(timelines, edges_s, period.population)]
        rows.append(np.column_stack([(edges_s[1:] + edges_s[:-1]) / 2, *columns, *np.transpose([*pairwise(edges_s)])]))
    return np.concatenate(rows)


def _probabilities(timelines: list[Timeline], edges_s: Array) -> Array:
    """(n_bins, 3): the mean looped share of the beads that were seen, dormant ones too, with its interval."""
    switches, times_s = np.diff(Blocks.of(timelines, edges_s).totals())
    rows = []
    for n_switches, (unlooped_s, looped_s) in zip(switches.sum(axis=0).T, times_s.transpose(2, 0, 1), strict=True):
        seen = unlooped_s + looped_s > (unlooped_s + looped_s).max() / 10
        share = mean_share(looped_s[seen] / (unlooped_s + looped_s)[seen], n_switches[seen] / 2)
        rows.append((share.value, share.low, share.high))
    return np.array(rows)


def _rates(timelines: list[Timeline], edges_s: Array, fitted: Population) -> list[Array]:
    """Forming and breaking, each (n_bins, 3): the switches that were decoded, over the time spent waiting for them."""
    awake = [timeline.while_awake().between(edges_s[0], edges_s[-1]) for timeline in timelines]
    blocks = Blocks.of(awake, edges_s)
    switches, times_s = np.diff(blocks.totals()).sum(axis=2)
    found = []
    for state, name in enumerate(("mean_unlooped_dwell_s", "tau_lb_s")):
        counts, waited_s, lifetime = switches[state], times_s[state], fitted.quantities[name]
        # Long and brief dwells together, or unequal beads, make a count vary more than a Poisson one.
        whole_s = blocks.durations_s[blocks.switched & (blocks.looped == state)]
        excess = max(whole_s.var() / whole_s.mean() ** 2, 1.0) if len(whole_s) else 1.0
        limits = [np.nan_to_num(gammaincinv(counts / excess, 0.025)), gammaincinv(counts / excess + 1, 0.975)]
        rates = np.array([counts, *(excess * limit for limit in limits)]) / np.where(waited_s > 1e-6, waited_s, np.nan)
        if np.isfinite(lifetime.value) and counts.sum():
            # The fit also counts the dwells that are too brief to decode, and knows what else makes it uncertain.
            rates *= waited_s.sum() / counts.sum() / lifetime.value
            beyond_counting = np.log(lifetime.high / lifetime.low) ** 2 / 4 - Z_95**2 * excess / counts.sum()
            rates = _widened(rates, max(beyond_counting, 0))
        found.append(rates.T)
    return found


def _widened(rates: Array, squared_margin: float) -> Array:
    """(3, n) value, low and high, with this added to the squares of their margins in ln."""
    seen, rates = rates[0] > 0, rates.copy()
    margins = np.sqrt(np.log((rates[1:, seen] + 1e-300) / rates[0, seen]) ** 2 + squared_margin)
    rates[1:, seen] = rates[0, seen] * np.exp(margins * [[-1], [1]])
    return rates

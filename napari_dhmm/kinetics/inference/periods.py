"""The search over periods: the times at which the rates change (Method, equation 9)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from ...arrays import Array
from ..model import priors
from ..model.graph import RATES_OF_A_PERIOD, Role
from ..model.transitions import Kinetics
from .contenders import Contender
from .ties import untied

_BLOCKS = 240  # Of time. A change is placed between two of them.


@dataclass(frozen=True)
class MovesInTime:
    """``made`` and ``expected`` are (2, n_blocks), and the blocks lie between the ``edges_s``.

    See ``Counts`` for their meaning.
    """

    edges_s: Array
    made: Array
    expected: Array

    @classmethod
    def of(cls, contender: Contender) -> "MovesInTime":
        """Count the loops that form and that break, against what the rates would make without the periods' factors."""
        dataset, graph = contender.dataset, contender.kinetics.graph(junk=False)
        first_s, last_s = min(bead.start_s for bead in dataset.beads), max(bead.end_s for bead in dataset.beads)
        edges_s = np.linspace(first_s, last_s, _BLOCKS + 1)
        made, expected = contender.rates.in_blocks(contender.chains, edges_s)
        if dataset.changes_s:  # They lie on the blocks' edges.
            rates_per_s = graph.rates_per_s(contender.kinetics.values)
            expected *= (rates_per_s[0] / rates_per_s)[np.searchsorted(dataset.changes_s, edges_s[1:] - 1e-6)]
        is_looped = graph.has_role(Role.LOOPED)
        forms, breaks = (graph.is_a_switch & ~is_looped[ends] for ends in (graph.sources, graph.targets))
        forms_and_breaks = np.array([forms, breaks])
        return cls(edges_s, forms_and_breaks @ made.T, forms_and_breaks @ expected.T)

    def likeliest_change(self, start_s: float, end_s: float) -> tuple[float, float]:
        """Find the time at which the rates seem to change most, and what that would gain if the paths were known."""
        inside = (self.edges_s[:-1] >= start_s) & (self.edges_s[1:] <= end_s)
        if inside.sum() < 2:
            return np.nan, 0.0
        counts = np.array([self.made, self.expected])[..., inside]
        before = np.cumsum(counts, axis=-1)[..., :-1]
        after = np.cumsum(counts[..., ::-1], axis=-1)[..., -2::-1]
        gains = _gain_of_a_factor(*before) + _gain_of_a_factor(*after) - _gain_of_a_factor(*counts.sum(axis=-1))

        times_s = self.edges_s[1:][inside][:-1]
        first_s, last_s = np.clip([start_s, end_s], self.edges_s[0], self.edges_s[-1])
        gains[np.minimum(times_s - first_s, last_s - times_s) < priors.SHORTEST_PERIOD_S] = -1e9
        # The gain spikes at every switch. The median of the likelihood over time is steadier than its maximum.
        mass = np.cumsum(np.exp(gains - gains.max()))
        return float(times_s[np.searchsorted(mass, mass[-1] / 2)]), float(gains.max())


def _gain_of_a_factor(made: Array, expected: Array) -> Array:
    """Sum over the kinds of move what the best factor on each rate adds to ln P of its Poisson count."""
    return (xlogy(made, made / (expected + 1e-9)) - made + expected).sum(axis=0)


def with_one_more_change(simpler: Contender, least_gain: float = priors.CHANGE_PENALTY / 3) -> Iterator[Contender]:
    """Split the period that gains most, unless the user gave them. ``least_gain`` is with the paths known."""
    if simpler.dataset.given_periods:
        return
    moves, edges_s = MovesInTime.of(simpler), [-np.inf, *simpler.dataset.changes_s, np.inf]
    found = [moves.likeliest_change(*edges_s[period : period + 2]) for period in range(len(edges_s) - 1)]
    period = int(np.argmax([gain for _, gain in found]))
    time_s, gain = found[period]
    if gain < least_gain:
        return
    dataset = replace(simpler.dataset, changes_s=tuple(sorted([*simpler.dataset.changes_s, time_s])))

    kinetics = untied(simpler.kinetics)
    named = kinetics.named
    for rate in RATES_OF_A_PERIOD:
        factors = [named.get(f"{rate} {at}", 0.0) for at in range(simpler.dataset.n_periods)]
        named |= {f"{rate} {at}": factor for at, factor in enumerate(np.insert(factors, period, factors[period]))}
    guess = Kinetics.of(replace(kinetics.scheme, n_periods=dataset.n_periods), named, kinetics.openness)
    larger = simpler.with_an_option(f"change at {time_s}", guess, dataset)
    yield with_its_changes_placed_anew(larger) if simpler.dataset.changes_s else larger


def with_its_changes_placed_anew(contender: Contender) -> Contender:
    """Each change was placed in an earlier graph. Move it to its best time in this one, if that gains anything."""
    if not contender.dataset.changes_s:
        return contender
    moves, edges_s = MovesInTime.of(contender), [-np.inf, *contender.dataset.changes_s, np.inf]
    for at in range(1, len(edges_s) - 1):
        edges_s[at] = moves.likeliest_change(edges_s[at - 1], edges_s[at + 1])[0]
    moved = contender.with_an_option("", contender.kinetics, replace(contender.dataset, changes_s=tuple(edges_s[1:-1])))
    return replace(moved, gains=contender.gains) if moved.objective > contender.objective else contender


def periods_make_sense(contender: Contender) -> bool:
    """Each change must be large enough to matter.

    A first or last period without loops says the same as dormancy. A graph has one of the two, and for a lone bead that
    is dormancy.
    """
    changes_s, named = contender.dataset.changes_s, untied(contender.kinetics).named
    for period in range(len(changes_s)):
        changes = [named[f"{rate} {period + 1}"] - named[f"{rate} {period}"] for rate in RATES_OF_A_PERIOD]
        if np.abs(changes).max() < np.log(priors.LEAST_CHANGE):
            return False
    if not changes_s:
        return True
    kinetics = contender.kinetics
    n_moves = contender.rates.n_switches_by_period
    for period, may_be_dormant in ((0, kinetics.scheme.wakes), (-1, kinetics.scheme.retires)):
        looped_share = kinetics.flows(np.eye(len(n_moves))[period]).looped_share
        has_loops = n_moves[period] > priors.SEVERAL_MOVES and looped_share > priors.NO_LOOPS
        if not has_loops and (may_be_dormant or len(contender.dataset) == 1):
            return False
    return True

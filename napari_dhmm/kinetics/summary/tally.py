"""What a bead's decoded states add up to."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, runs, series_of
from .resolved import ResolvedSums
from .timeline import Timeline


@dataclass(frozen=True)
class Tally:
    """What one bead's states add up to.

    Attributes
    ----------
    times_s : (n_periods, n_levels)
        The posterior time in each level, while it shows and the tether is not dormant.
    n_loops, n_moves : (n_periods,)
        On the Viterbi path.
    visited : (n_levels,)
        Whether that path is ever seen in each level.
    ends
        Its first level and its last.
    last : (n_states,)
        The posterior of the DNA's state at the last point, which is in this ``period``.
    leaves
        Whether the bead then left for good.
    frames_per_step
        It is over 1 where steps bridge many gaps.
    """

    times_s: Array
    n_loops: Array
    n_moves: Array
    visited: Array
    ends: tuple[int, int]
    timeline: Timeline
    resolved: ResolvedSums
    last: Array
    period: int = 0
    leaves: bool = False
    frames_per_step: float = 1.0

    @classmethod
    def all_in(cls, level: int, seen_s: float) -> "Tally":
        visited = np.arange(level + 1) == level
        timeline = Timeline(np.zeros(1), np.full(1, seen_s), np.full(1, level > 0), np.zeros(1, bool))
        times_s, none = seen_s * visited[None], np.zeros(1)
        return cls(times_s, none, none, visited, (level, level), timeline, ResolvedSums.none(1), 1.0 * visited)

    def without(self, periods: Array) -> "Tally":
        """Count no time and no moves in the periods that are marked."""
        n_loops, n_moves = self.n_loops * ~periods, self.n_moves * ~periods
        return replace(self, times_s=self.times_s * ~periods[:, None], n_loops=n_loops, n_moves=n_moves)

    def followed_by(self, later: "Tally") -> "Tally":
        last, first = self.ends[1], later.ends[0]
        at_the_joint = np.arange(len(self.n_loops)) == later.period
        return replace(
            later,
            times_s=self.times_s + later.times_s,
            n_loops=self.n_loops + later.n_loops - at_the_joint * bool(last and first),
            n_moves=self.n_moves + later.n_moves + at_the_joint * (last != first),
            visited=self.visited | later.visited,
            ends=(self.ends[0], later.ends[1]),
            timeline=self.timeline.followed_by(later.timeline),
            resolved=self.resolved.with_those_of(later.resolved),
        )


class PathCounts(NamedTuple):
    """The parts of a ``Tally`` that are counted on the paths. Each has a first axis of beads."""

    n_loops: Array
    n_moves: Array
    visited: Array
    ends: Array
    last_period: Array

    @classmethod
    def of(cls, levels: Array, periods: Array, bounds: Array, n_levels: int, n_periods: int) -> "PathCounts":
        """The ``levels`` and the ``periods`` are those of the points that show, with the beads end to end."""
        starts, _ = runs(levels, bounds)
        beads, entered = series_of(starts, bounds), levels[starts]
        is_a_move = starts > bounds[beads]
        forms_a_loop = (entered > 0) & ~(is_a_move & (np.roll(entered, 1) > 0))
        n_loops, n_moves = np.zeros((2, len(bounds) - 1, n_periods), int)
        np.add.at(n_loops, (beads, periods[starts]), forms_a_loop)
        np.add.at(n_moves, (beads, periods[starts]), is_a_move)
        visited = np.zeros((len(bounds) - 1, n_levels), bool)
        visited[beads, entered] = True
        firsts, lasts = bounds[:-1], bounds[1:] - 1
        return cls(n_loops, n_moves, visited, np.column_stack([levels[firsts], levels[lasts]]), periods[lasts])

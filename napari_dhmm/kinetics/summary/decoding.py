"""What each bead did, by its likeliest reading. Neither the objective nor the choice of a graph depends on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ..bead import Bead
from ..inference.chains import Chain, Recursion
from ..inference.recursions import draw_paths, viterbi
from ..model.graph import Role
from .resolved import IDLE, LOOPED, UNLOOPED, ResolvedSums, n_paths_for
from .timeline import Timeline, clear_of_gaps, in_long_gaps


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


@dataclass(frozen=True)
class Decoded:
    """One bead's states. The arrays of length n have an entry for each of its points.

    Attributes
    ----------
    levels : (n,)
        The level of the DNA on the Viterbi path, also through gaps and strays.
    views : (n,)
        0 where that level shows, and otherwise the number of the stray, from 1.
    p_looped : (n,)
        The posterior probability of any loop.
    awake_s
        From when until when it can loop. Outside that it is dormant.
    times_s, resolved, last
        See ``Tally``.
    ln_p
        That of its steps, in units of the density of a step that follows no model.
    """

    bead: Bead
    chain: Chain
    levels: Array
    views: Array
    p_looped: Array
    awake_s: tuple[float, float]
    times_s: Array
    resolved: ResolvedSums
    last: Array
    ln_p: float

    @classmethod
    def of(cls, recursion: Recursion, chain: Chain, dead_time_s: float) -> "Decoded":
        bead, transitions = recursion.dataset.beads[chain.bead], recursion.transitions(chain)
        graph, scheme = transitions.graph, recursion.kinetics.scheme
        ln_p, of_all_views, _ = recursion.smooth(chain)
        posterior = of_all_views.reshape(len(bead), transitions.n_views, -1).sum(axis=1)
        views, states = np.divmod(_likeliest_path(recursion, chain, posterior), len(graph.states))
        by_level = posterior @ np.eye(scheme.n_levels)[graph.levels]

        is_inactive = graph.has_role(Role.INACTIVE)
        p_inactive = float(posterior[0] @ is_inactive)
        p_waiting, p_retired = posterior @ graph.has_role(Role.WAITING), posterior @ is_inactive - p_inactive
        by_level[:, 0] = np.maximum(by_level[:, 0] - p_waiting - p_retired, 0)
        # A tracker loses more points in one state than in another, so the time in brief gaps counts too.
        shows = ~in_long_gaps(bead.known_steps, bead.dt_s) & (views == 0)
        times_s = np.zeros((scheme.n_periods, scheme.n_levels))
        np.add.at(times_s, chain.periods[shows], by_level[shows] * bead.dt_s)

        waiting_s, retired_s = bead.times_s[p_waiting > 0.5], bead.times_s[p_retired > 0.5]
        awake_s = waiting_s.max(initial=-np.inf), retired_s.min(initial=np.inf)
        p_looped = by_level[:, 1:].sum(axis=1).clip(0, 1)
        levels = graph.levels[states].astype(np.int8)
        if graph.has_role(Role.LOST)[states[-1]]:  # It stays in the level from which it left.
            n_there = int(np.count_nonzero(~graph.has_role(Role.LOST)[states]))
            levels[n_there:] = levels[max(n_there - 1, 0)]
        resolved = _resolved_sums(recursion, chain, bead.known_steps & (views == 0), dead_time_s)
        return cls(bead, chain, levels, views, p_looped, awake_s, times_s, resolved, posterior[-1], ln_p)

    @cached_property
    def shows(self) -> Array:
        """Mark the points at which the DNA's level is seen."""
        return self.bead.known_steps & (self.views == 0)

    @property
    def tally(self) -> Tally:
        n_periods, n_levels = self.times_s.shape
        shows = self.shows if self.shows.any() else self.bead.known_steps
        levels, periods = self.levels[shows], self.chain.periods[shows]
        forms = (levels > 0) & np.diff(levels > 0, prepend=False)
        n_loops, n_moves = (
            np.bincount(periods[at], minlength=n_periods) for at in (forms, np.diff(levels, prepend=levels[0]) != 0)
        )
        is_seen = np.isfinite(self.bead.fields[0, :, 0]) & (self.views == 0)
        timeline = Timeline.of(self.levels, clear_of_gaps(is_seen, self.bead.dt_s), self.bead.dt_s, self.bead.start_s)
        visited, ends = np.bincount(levels, minlength=n_levels) > 0, (int(levels[0]), int(levels[-1]))
        timeline = replace(timeline, awake_s=self.awake_s)
        at_the_end = self.last, int(periods[-1]), self.bead.leaves
        frames_per_step = self.bead.known_steps.sum() / np.count_nonzero(self.bead.steps.lags)
        return Tally(
            self.times_s, n_loops, n_moves, visited, ends, timeline, self.resolved, *at_the_end, frames_per_step
        )

    @property
    def strays(self) -> dict[str, Array]:
        """Mark, by the name of their flag, the points that are no looping."""
        found: dict[str, Array] = {}
        for view, stray in enumerate(self.chain.makeup.strays, 1):
            if (points := self.views == view).any():
                found[stray.flag] = found.get(stray.flag, False) | points
        return found


def _likeliest_path(recursion: Recursion, chain: Chain, posterior: Array) -> Array:
    """Run Viterbi's recursion, which may be dormant only where the (n, n_dna_states) posterior says so.

    Otherwise the one path that never loops would beat each of the countless paths that have brief loops.
    """
    transitions = recursion.transitions(chain)
    is_dormant = transitions.graph.has_role(Role.WAITING, Role.INACTIVE)
    *of_the_steps, start, end = recursion.arguments(chain)
    may_start, may_end = ((posterior[point] @ is_dormant > 0.5) | ~is_dormant for point in (0, -1))
    start, end = start * np.tile(may_start, transitions.n_views), end * np.tile(may_end, transitions.n_views)
    return viterbi(*[*of_the_steps, start, end])


def _resolved_sums(recursion: Recursion, chain: Chain, is_seen: Array, dead_time_s: float) -> ResolvedSums:
    """They are those of paths that are drawn from the posterior, so a dwell near the dead time counts in part."""
    transitions, n_periods = recursion.transitions(chain), recursion.kinetics.scheme.n_periods
    graph = transitions.graph
    if not graph.has_role(Role.LOOPED).any():
        return ResolvedSums.none(n_periods)
    labels = np.select([graph.has_role(Role.UNLOOPED), graph.has_role(Role.LOOPED)], [UNLOOPED, LOOPED], IDLE)
    densities, contexts, columns, edges, chances, stays, start, end = recursion.arguments(chain)
    labels, rng = np.tile(labels, transitions.n_views), np.random.default_rng(0)  # The same trace gives the same sums.
    n_paths = n_paths_for(len(recursion.dataset))
    paths = draw_paths(densities, contexts, columns, edges, chances, stays, start, end, labels, n_paths, rng)
    return ResolvedSums.of(paths, is_seen, chain.periods, n_periods, transitions.dt_s, dead_time_s)

"""What each bead did, by its likeliest reading. Neither the objective nor the choice of a graph depends on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ..bead import Bead
from ..inference.chains import Chains, Recursion
from ..inference.lattice import Lattice
from ..inference.paths import draw_paths, viterbi
from ..model.emissions import Makeup
from ..model.graph import Role
from ..model.transitions import Transitions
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
    periods : (n,)
        The period of each.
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
    makeup: Makeup
    periods: Array
    levels: Array
    views: Array
    p_looped: Array
    awake_s: tuple[float, float]
    times_s: Array
    resolved: ResolvedSums
    last: Array
    ln_p: float

    @cached_property
    def shows(self) -> Array:
        """Mark the points at which the DNA's level is seen."""
        return self.bead.known_steps & (self.views == 0)

    @cached_property
    def tally(self) -> Tally:
        n_periods, n_levels = self.times_s.shape
        shows = self.shows if self.shows.any() else self.bead.known_steps
        levels, periods = self.levels[shows], self.periods[shows]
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
        for view, stray in enumerate(self.makeup.strays, 1):
            if (points := self.views == view).any():
                found[stray.flag] = found.get(stray.flag, False) | points
        return found


def decode(recursion: Recursion, chains: Chains, dead_time_s: float) -> list[Decoded]:
    """Find the states of each of these readings."""
    transitions, scheme = recursion.transitions(chains), recursion.kinetics.scheme
    graph, beads = transitions.graph, [recursion.dataset.beads[number] for number in chains.beads]
    firsts, lasts = chains.bounds[:-1], chains.bounds[1:] - 1
    ln_p, posterior, _ = recursion.smooth(chains, rows=np.tile(np.arange(len(graph.states)), transitions.n_views))
    lattice = recursion.lattice(chains)
    paths = _likeliest_paths(lattice, transitions, posterior[:, firsts].T, posterior[:, lasts].T)
    views, states = np.divmod(paths, len(graph.states))

    def posterior_of(is_among: Array) -> Array:
        return posterior[is_among].sum(axis=0)

    p_waiting, p_inactive = (posterior_of(graph.has_role(role)) for role in (Role.WAITING, Role.INACTIVE))
    p_retired = p_inactive - p_inactive[firsts].repeat(chains.lengths)
    by_level = np.array([posterior_of(graph.levels == level) for level in range(scheme.n_levels)])
    by_level[0] = np.maximum(by_level[0] - p_waiting - p_retired, 0)
    p_looped = by_level[1:].sum(axis=0).clip(0, 1)

    # A tracker loses more points in one state than in another, so the time in brief gaps counts too.
    shows = ~np.concatenate([in_long_gaps(bead.known_steps, bead.dt_s) for bead in beads]) & (views == 0)
    cells = (np.arange(len(chains)) * scheme.n_periods).repeat(chains.lengths) + chains.periods
    n_points = [np.bincount(cells, p_level * shows, len(chains) * scheme.n_periods) for p_level in by_level]
    times_s = np.transpose(n_points).reshape(len(chains), scheme.n_periods, -1) * transitions.dt_s

    levels, n_there = graph.levels.astype(np.int8)[states], np.add.reduceat(~graph.has_role(Role.LOST)[states], firsts)
    decoded = []
    for row, bead in enumerate(beads):
        points = slice(firsts[row], lasts[row] + 1)
        its_levels, periods, its_views = levels[points], chains.periods[points], views[points]
        its_levels[n_there[row] :] = its_levels[max(n_there[row] - 1, 0)]  # It stays in the level from which it left.
        is_seen = bead.known_steps & (its_views == 0)
        resolved = _resolved_sums(lattice, row, transitions, is_seen, periods, dead_time_s, len(recursion.dataset))
        awake_s = _awake_s(bead, p_waiting[points], p_retired[points])
        of_the_points = periods, its_levels, its_views, p_looped[points]
        last = posterior[:, lasts[row]].astype(float)
        decoded.append(Decoded(bead, chains.makeup, *of_the_points, awake_s, times_s[row], resolved, last, ln_p[row]))
    return decoded


def _awake_s(bead: Bead, p_waiting: Array, p_retired: Array) -> tuple[float, float]:
    waiting_s, retired_s = (bead.start_s + np.flatnonzero(p > 0.5) * bead.dt_s for p in (p_waiting, p_retired))
    return waiting_s.max(initial=-np.inf), retired_s.min(initial=np.inf)


def _likeliest_paths(lattice: Lattice, transitions: Transitions, first: Array, last: Array) -> Array:
    """Run Viterbi's recursion, which may be dormant only where the posteriors of the DNA's ends say so.

    Otherwise the one path that never loops would beat each of the countless paths that have brief loops.
    """
    is_dormant = transitions.graph.has_role(Role.WAITING, Role.INACTIVE)

    def is_allowed(posterior: Array) -> Array:
        return np.tile((posterior @ is_dormant > 0.5)[:, None] | ~is_dormant, transitions.n_views)

    return viterbi(lattice._replace(start=lattice.start * is_allowed(first), end=lattice.end * is_allowed(last)))


def _resolved_sums(
    lattice: Lattice,
    chain: int,
    transitions: Transitions,
    is_seen: Array,
    periods: Array,
    dead_time_s: float,
    n_beads: int,
) -> ResolvedSums:
    """They are those of paths that are drawn from the posterior, so a dwell near the dead time counts in part."""
    graph, n_periods = transitions.graph, transitions.kinetics.scheme.n_periods
    if not graph.has_role(Role.LOOPED).any():
        return ResolvedSums.none(n_periods)
    labels = np.select([graph.has_role(Role.UNLOOPED), graph.has_role(Role.LOOPED)], [UNLOOPED, LOOPED], IDLE)
    rng = np.random.default_rng(0)  # The same trace gives the same sums.
    paths = draw_paths(lattice, chain, np.tile(labels, transitions.n_views), n_paths_for(n_beads), rng)
    return ResolvedSums.of(paths, is_seen, periods, n_periods, transitions.dt_s, dead_time_s)

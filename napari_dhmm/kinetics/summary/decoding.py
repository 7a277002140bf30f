"""What each bead did, by its likeliest reading. Neither the objective nor the choice of a graph depends on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...arrays import Array, series_of
from ..bead import Bead
from ..inference.chains import Chains, Recursion
from ..inference.lattice import Lattice
from ..inference.paths import draw_paths, viterbi
from ..model.emissions import Makeup
from ..model.graph import Role, StateGraph
from ..model.transitions import Transitions
from .resolved import IDLE, LOOPED, UNLOOPED, ResolvedSums, n_paths_for
from .tally import PathCounts, Tally
from .timeline import Span, Timeline, clear_of_gaps, in_long_gaps

# A lone bead that never switches could be given a false first dwell of a few points at no cost, with a rate to suit.
# So the first state of its path must also have lasted for this time before the recording.
_BEFORE_THE_START_S = 1.0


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
    ln_p
        That of its steps, in units of the density of a step that follows no model.
    """

    bead: Bead
    makeup: Makeup
    periods: Array
    levels: Array
    views: Array
    p_looped: Array
    ln_p: float
    tally: Tally

    @property
    def awake_s(self) -> Span:
        """Say from when until when it can loop. Outside that it is dormant."""
        return self.tally.timeline.awake_s

    @property
    def strays(self) -> dict[str, Array]:
        """Mark, by the name of their flag, the points that are no looping."""
        found: dict[str, Array] = {}
        for view, stray in enumerate(self.makeup.strays, 1):
            if (points := self.views == view).any():
                found[stray.flag] = found.get(stray.flag, False) | points
        return found


def decode(recursion: Recursion, chains: Chains, dead_time_s: float) -> list[Decoded]:
    """Find the states of all these readings at once. Their points lie end to end until the last step."""
    transitions, scheme = recursion.transitions(chains), recursion.kinetics.scheme
    graph, beads = transitions.graph, [recursion.dataset.beads[number] for number in chains.beads]
    bounds, firsts, lasts = chains.bounds, chains.bounds[:-1], chains.bounds[1:] - 1
    ln_p, posterior, _ = recursion.smooth(chains, rows=np.tile(np.arange(len(graph.states)), transitions.n_views))
    lattice = recursion.lattice(chains)
    first_weights, last_weights = (_dormant_only_if_likely(posterior[:, at].T, transitions) for at in (firsts, lasts))
    if not scheme.many_beads and chains.start is None:
        first_weights = first_weights * transitions.lasting(_BEFORE_THE_START_S)
    paths = viterbi(lattice._replace(start=lattice.start * first_weights, end=lattice.end * last_weights))
    views, states = np.divmod(paths, len(graph.states))
    levels = _levels_of(states, graph, bounds)

    def posterior_of(is_among: Array) -> Array:
        return posterior[is_among].sum(axis=0)

    p_waiting, p_inactive = (posterior_of(graph.has_role(role)) for role in (Role.WAITING, Role.INACTIVE))
    p_retired = p_inactive - p_inactive[firsts].repeat(chains.lengths)
    by_level = np.array([posterior_of(graph.levels == level) for level in range(scheme.n_levels)])
    by_level[0] = np.maximum(by_level[0] - p_waiting - p_retired, 0)
    p_looped = by_level[1:].sum(axis=0).clip(0, 1)

    in_a_step = np.concatenate([bead.known_steps for bead in beads])
    shows = in_a_step & (views == 0)
    # A tracker loses more points in one state than in another, so the time in brief gaps counts too.
    is_timed = ~in_long_gaps(in_a_step, transitions.dt_s, bounds) & (views == 0)
    times_s = _sums_by_period(by_level * is_timed, chains, scheme.n_periods) * transitions.dt_s
    resolved = _resolved_sums(lattice, transitions, shows, chains.periods, dead_time_s, len(recursion.dataset))
    timelines = _timelines(beads, bounds, levels, views, p_waiting > 0.5, p_retired > 0.5)

    # A bead that strays throughout is counted by the DNA behind that.
    never_shows = ~np.logical_or.reduceat(shows, firsts).repeat(chains.lengths)
    counted = np.flatnonzero(shows | (in_a_step & never_shows))
    its_bounds = np.searchsorted(counted, bounds)
    counts = PathCounts.of(levels[counted], chains.periods[counted], its_bounds, scheme.n_levels, scheme.n_periods)
    last_states = posterior[:, lasts].T.astype(float)

    def of_one(row: int, bead: Bead) -> Decoded:
        tally = Tally(
            times_s=times_s[row],
            n_loops=counts.n_loops[row],
            n_moves=counts.n_moves[row],
            visited=counts.visited[row],
            ends=tuple(counts.ends[row].tolist()),
            timeline=timelines[row],
            resolved=resolved[row],
            last=last_states[row],
            period=int(counts.last_period[row]),
            leaves=bead.leaves,
            frames_per_step=np.count_nonzero(bead.known_steps) / np.count_nonzero(bead.steps.lags),
        )
        own = slice(bounds[row], bounds[row + 1])
        return Decoded(
            bead, chains.makeup, chains.periods[own], levels[own], views[own], p_looped[own], ln_p[row], tally
        )

    return [of_one(row, bead) for row, bead in enumerate(beads)]


def _levels_of(states: Array, graph: StateGraph, bounds: Array) -> Array:
    """A bead that is lost stays in the level from which it left."""
    levels = graph.levels.astype(np.int8)[states]
    if graph.scheme.loss:
        is_lost = graph.has_role(Role.LOST)[states]
        n_lost = np.add.reduceat(is_lost, bounds[:-1])
        levels[is_lost] = levels[np.maximum(bounds[1:] - n_lost - 1, bounds[:-1])].repeat(n_lost)
    return levels


def _sums_by_period(by_level: Array, chains: Chains, n_periods: int) -> Array:
    """Sum (n_levels, n) values into (n_chains, n_periods, n_levels)."""
    firsts = chains.bounds[:-1]
    sums = [np.add.reduceat(by_level * (chains.periods == at), firsts, axis=1, dtype=float) for at in range(n_periods)]
    return np.moveaxis(np.array(sums), -1, 0)


def _timelines(
    beads: Sequence[Bead], bounds: Array, levels: Array, views: Array, is_waiting: Array, is_retired: Array
) -> list[Timeline]:
    dt_s, firsts_s = beads[0].dt_s, np.array([bead.start_s for bead in beads])
    is_seen = np.isfinite(np.concatenate([bead.fields[0, :, 0] for bead in beads])) & (views == 0)
    timelines = Timeline.of_chains(levels, clear_of_gaps(is_seen, dt_s, bounds), bounds, dt_s, firsts_s)

    def extreme_times_s(marks: Array, extreme: np.ufunc, without_any: float) -> list[float]:
        points, times_s = np.flatnonzero(marks), np.full(len(beads), without_any)
        rows = series_of(points, bounds)
        extreme.at(times_s, rows, firsts_s[rows] + (points - bounds[rows]) * dt_s)
        return times_s.tolist()

    wake_s = extreme_times_s(is_waiting, np.maximum, -np.inf)
    retire_s = extreme_times_s(is_retired, np.minimum, np.inf)
    return [replace(timeline, awake_s=(wake_s[row], retire_s[row])) for row, timeline in enumerate(timelines)]


def _dormant_only_if_likely(posterior: Array, transitions: Transitions) -> Array:
    """Mark the states that Viterbi's paths may have at an end, where the DNA's states have this posterior.

    Otherwise the one path that never loops would beat each of the countless paths that have brief loops.
    """
    is_dormant = transitions.graph.has_role(Role.WAITING, Role.INACTIVE)
    return np.tile((posterior @ is_dormant > 0.5)[:, None] | ~is_dormant, transitions.n_views)


def _resolved_sums(
    lattice: Lattice, transitions: Transitions, is_seen: Array, periods: Array, dead_time_s: float, n_beads: int
) -> list[ResolvedSums]:
    """They are those of paths that are drawn from the posterior, so a dwell near the dead time counts in part."""
    graph, n_periods = transitions.graph, transitions.kinetics.scheme.n_periods
    if not graph.has_role(Role.LOOPED).any():
        return [ResolvedSums.none(n_periods)] * len(lattice.start)
    labels = np.select([graph.has_role(Role.UNLOOPED), graph.has_role(Role.LOOPED)], [UNLOOPED, LOOPED], IDLE)
    paths = draw_paths(lattice, np.tile(labels, transitions.n_views), n_paths_for(n_beads), _uniforms())
    return ResolvedSums.of_chains(paths, lattice.bounds, is_seen, periods, n_periods, transitions.dt_s, dead_time_s)


@cache
def _uniforms() -> Array:
    """They are always the same, so that the same trace gives the same sums."""
    return np.random.default_rng(0).random(100_003)

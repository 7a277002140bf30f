"""A bead's decoded dwells, in points and by the clock. The time course is counted from these."""

from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from ...arrays import Array, ranges, runs, series_of

LONG_GAP_S = 1.0  # Anything may have happened in a longer one.
ALWAYS = (-np.inf, np.inf)
Span = tuple[float, float]  # Start and end, in s by the recording's clock.


def in_long_gaps(known: Array, dt_s: float, bounds: Array) -> Array:
    """Mark those points. Here and below, several series lie end to end between their ``bounds``."""
    starts, stops = runs(known, bounds)
    return np.repeat(~known[starts] & ((stops - starts) * dt_s > LONG_GAP_S), stops - starts)


def clear_of_gaps(known: Array, dt_s: float, bounds: Array) -> Array:
    """Without the points beside a long gap. A path that must switch in there does so where any few points allow it."""
    starts, stops = runs(known, bounds)
    series, margin = series_of(starts, bounds), 2 * round(LONG_GAP_S / dt_s)
    lowest, highest = bounds[series], bounds[series + 1]
    is_a_long_gap = ~known[starts] & ((stops - starts) * dt_s > LONG_GAP_S) & (starts > lowest) & (stops < highest)
    starts, stops = np.maximum(starts - margin, lowest), np.minimum(stops + margin, highest)
    clear = known.copy()
    clear[ranges(starts[is_a_long_gap], (stops - starts)[is_a_long_gap])] = False
    return clear


@dataclass(frozen=True)
class Dwells:
    """Stays in one state, in points. A ``censored`` one began or ended unseen, so it is only a lower bound.

    Those that ``switched`` were seen to end in another state. Each ``start`` is counted within its own ``series``.
    """

    series: Array
    state: Array
    start: Array
    length: Array
    censored: Array
    switched: Array

    @classmethod
    def of(cls, states: Array, known: Array, dt_s: float, bounds: Array | None = None) -> "Dwells":
        """Find those of one (n,) path, or of several between their ``bounds``. A long gap ends a dwell."""
        bounds = np.array([0, len(states)]) if bounds is None else bounds
        seen = np.where(in_long_gaps(known, dt_s, bounds), -1, states)
        starts, stops = runs(seen, bounds)
        series, is_seen = series_of(starts, bounds), seen[starts] >= 0
        began_seen = np.roll(is_seen, 1) & (starts > bounds[series])
        switched = np.roll(is_seen, -1) & (stops < bounds[series + 1])
        columns = series, seen[starts], starts - bounds[series], stops - starts, ~(began_seen & switched), switched
        return cls(*(column[is_seen] for column in columns))


@dataclass(frozen=True)
class Timeline:
    """(n_dwells,) arrays, with all loops taken as one state. Outside ``awake_s`` the tether is dormant."""

    starts_s: Array
    ends_s: Array
    looped: Array
    switched: Array
    awake_s: Span = ALWAYS

    @classmethod
    def of_chains(cls, paths: Array, known: Array, bounds: Array, dt_s: float, firsts_s: Array) -> list["Timeline"]:
        """Make one of each of the paths that lie end to end. ``firsts_s`` are the times of their first points."""
        dwells = Dwells.of((paths > 0).astype(np.int8), known, dt_s, bounds)
        starts_s = firsts_s[dwells.series] + dwells.start * dt_s
        ends_s = firsts_s[dwells.series] + (dwells.start + dwells.length) * dt_s
        edges = np.searchsorted(dwells.series, np.arange(len(bounds))).tolist()
        looped = dwells.state > 0
        return [
            cls(starts_s[own], ends_s[own], looped[own], dwells.switched[own])
            for own in starmap(slice, pairwise(edges))
        ]

    def __len__(self) -> int:
        return len(self.looped)

    @property
    def durations_s(self) -> Array:
        return self.ends_s - self.starts_s

    def between(self, start_s: float, end_s: float) -> "Timeline":
        inside = (self.ends_s > start_s) & (self.starts_s < end_s)
        starts_s, ends_s = (np.clip(times_s[inside], start_s, end_s) for times_s in (self.starts_s, self.ends_s))
        return Timeline(starts_s, ends_s, self.looped[inside], (self.switched & (self.ends_s < end_s))[inside])

    def while_awake(self) -> "Timeline":
        return self.between(*self.awake_s)

    def followed_by(self, later: "Timeline") -> "Timeline":
        switched = self.switched.copy()
        if len(self) and len(later) and later.starts_s[0] - self.ends_s[-1] <= LONG_GAP_S:
            switched[-1] = later.looped[0] != self.looped[-1]
        return Timeline(
            np.r_[self.starts_s, later.starts_s],
            np.r_[self.ends_s, later.ends_s],
            np.r_[self.looped, later.looped],
            np.r_[switched, later.switched],
            self.awake_s,
        )


def extent_s(timelines: list[Timeline]) -> Span:
    """From the first dwell of any to the last. At least one has a dwell."""
    return min(timeline.starts_s[0] for timeline in timelines if len(timeline)), max(
        timeline.ends_s[-1] for timeline in timelines if len(timeline)
    )


@dataclass(frozen=True)
class Blocks:
    """Timelines in blocks of time. They are laid end to end without their gaps, so that all are counted at once.

    The first four are per dwell, and ``edges_s`` (n_beads, n_edges) is where the blocks' edges fall in that time.
    """

    bead: Array
    looped: Array
    switched: Array
    durations_s: Array
    edges_s: Array

    @classmethod
    def of(cls, timelines: list[Timeline], edges_s: Array) -> "Blocks":
        places_s, before_s = [], 0.0
        for own in timelines:
            within_s = np.clip(edges_s[:, None] - own.starts_s, 0, own.durations_s).sum(axis=1)
            places_s.append(before_s + within_s)
            before_s += own.durations_s.sum()
        bead = np.repeat(np.arange(len(timelines)), [len(timeline) for timeline in timelines])
        looped, switched, durations_s = (
            np.concatenate([getattr(timeline, name) for timeline in timelines])
            for name in ("looped", "switched", "durations_s")
        )
        return cls(bead, looped, switched, durations_s, np.array(places_s))

    def totals(self) -> tuple[Array, Array]:
        """Each (2, n_beads, n_edges), unlooped and looped: the switches out of that state, and the time in it, from
        the first edge up to each.
        """
        ends_s, states = np.r_[0, np.cumsum(self.durations_s)], (~self.looped, self.looped)
        n_ended = np.searchsorted(ends_s[1:], self.edges_s + 1e-6)
        switches = np.array([np.r_[0, np.cumsum(self.switched & in_state)][n_ended] for in_state in states])
        times_s = np.array(
            [np.interp(self.edges_s, ends_s, np.r_[0, np.cumsum(self.durations_s * in_state)]) for in_state in states]
        )
        return switches - switches[..., :1], times_s - times_s[..., :1]

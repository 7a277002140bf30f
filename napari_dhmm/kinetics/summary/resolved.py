"""Resolved dwells: those that are left once each one under a dead time has joined the dwell before it.

Their means do not rest on dwells that are too brief to see (Method, equation 14). All loops count as one state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...arrays import Array, runs
from ..inference.intervals import margins_of_a_count
from ..inference.region import Z_95
from ..model import priors
from .estimates import EXPECTED_IF_NONE_SEEN, Estimate

RESOLVED = ("resolved_unlooped_dwell_s", "resolved_looped_dwell_s")
UNLOOPED, LOOPED, IDLE = range(3)  # The labels of a path. An idle tether is dormant, inactive or lost.
_BRIDGED_S = 20.0  # The states on the two sides of a gap up to this long say much of what happened in it.
_BEADS_FOR_A_SCATTER = 5


def n_paths_for(n_beads: int) -> int:
    """Say how many paths to draw of each bead. Their chance then moves a pooled mean by under one percent."""
    return int(np.clip(512 // n_beads, 16, 128))


class ResolvedSums(NamedTuple):
    """Sums over a bead's resolved dwells, averaged over its paths. Each is (n_periods, 2): unlooped, and looped.

    Attributes
    ----------
    time_s, seen_s
        The time in them, with and without the gaps that are bridged.
    n_ends
        How many were seen to end in the other state. The rest are censored.
    ended_s, squares_s2
        The time in those that ended, and the sum of all their squared lengths.
    doubt
        The variance of ``n_ends`` between the paths.
    """

    time_s: Array
    seen_s: Array
    n_ends: Array
    ended_s: Array
    squares_s2: Array
    doubt: Array

    @classmethod
    def none(cls, n_periods: int) -> "ResolvedSums":
        return cls(*np.zeros((len(cls._fields), n_periods, 2)))

    @classmethod
    def of(
        cls, paths: Array, is_seen: Array, periods: Array, n_periods: int, dt_s: float, dead_time_s: float
    ) -> "ResolvedSums":
        """``paths`` holds (n_paths, n) labels. ``is_seen`` and the numbers of the ``periods`` are (n,)."""
        n_paths, n = paths.shape
        path, starts, stops, labels = _merged(paths, shortest=dead_time_s / dt_s - 1e-6)
        counts = is_seen | _in_bridged_gaps(is_seen, dt_s)
        switches = (stops < n) & (np.roll(labels, -1) != IDLE)
        switches &= counts[stops - 1] & counts[np.minimum(stops, n - 1)]
        in_state = np.eye(3)[labels, :IDLE]

        def time_in_each_s(points: Array) -> Array:
            n_before = np.r_[0, np.cumsum(points)]
            return (n_before[stops] - n_before[starts]) * dt_s

        sums = cls.none(n_periods)
        for period in range(n_periods):
            lengths_s = time_in_each_s(counts & (periods == period))
            ended = switches & (periods[stops - 1] == period)
            sums.time_s[period] = lengths_s @ in_state / n_paths
            sums.seen_s[period] = time_in_each_s(is_seen & (periods == period)) @ in_state / n_paths
            sums.ended_s[period] = (lengths_s * ended) @ in_state / n_paths
            sums.squares_s2[period] = lengths_s**2 @ in_state / n_paths
            for state in (UNLOOPED, LOOPED):
                n_ends = np.bincount(path[ended & (labels == state)], minlength=n_paths)
                sums.n_ends[period, state], sums.doubt[period, state] = n_ends.mean(), n_ends.var()
        return sums

    def with_those_of(self, later: "ResolvedSums") -> "ResolvedSums":
        return ResolvedSums(*np.add(self, later))


def _merged(paths: Array, shortest: float) -> tuple[Array, Array, Array, Array]:
    """Return the path, the first point, the end and the label of each resolved dwell. ``shortest`` is in points."""
    n_paths, n = paths.shape
    # Laid end to end, each path's first dwell has none before it, and so it stays however brief it is.
    starts = np.union1d(runs(paths.ravel())[0], np.arange(n_paths) * n)
    labels, lengths = paths.ravel()[starts], np.diff(starts, append=paths.size)
    stays = (lengths >= shortest) | (starts % n == 0) | (labels == IDLE) | (np.roll(labels, 1) == IDLE)
    starts, labels = starts[stays], labels[stays]
    is_new = (starts % n == 0) | (labels != np.roll(labels, 1))
    starts, labels = starts[is_new], labels[is_new]
    path, first_points = np.divmod(starts, n)
    return path, first_points, first_points + np.diff(starts, append=paths.size), labels


def _in_bridged_gaps(is_seen: Array, dt_s: float) -> Array:
    starts, stops = runs(is_seen)
    is_inside = (starts > 0) & (stops < len(is_seen))
    return np.repeat(~is_seen[starts] & is_inside & ((stops - starts) * dt_s <= _BRIDGED_S), stops - starts)


def resolved_dwells(of_beads: Sequence[ResolvedSums], periods: Array) -> dict[str, Estimate]:
    """Give the two means over these beads, in the marked ``periods``, by their names."""
    sums = np.array(of_beads)[:, :, periods].sum(axis=2)
    return {name: _mean_dwell(ResolvedSums(*sums[..., state].T)) for state, name in enumerate(RESOLVED)}


def _mean_dwell(by_bead: ResolvedSums) -> Estimate:
    """It is the time in the state over the number of dwells that end. Here each of the sums is (n_beads,)."""
    time_s, seen_s, n_ends, ended_s, squares_s2, doubt = np.sum(by_bead, axis=1).tolist()
    n_beads = int(np.count_nonzero(by_bead.time_s > 0.001 * time_s))
    if n_ends < priors.ONE_MOVE:
        least_s = seen_s / (EXPECTED_IF_NONE_SEEN + 2 * n_ends)
        return Estimate(np.nan, least_s, np.inf, n_beads=n_beads) if seen_s else Estimate()
    mean_s = time_s / n_ends

    # Dwells that scatter more than exponential ones count as fewer, and so do those of beads that differ.
    scatter = max(squares_s2 / mean_s**2 - 2 * ended_s / mean_s + n_ends, n_ends)
    if (n_switching := np.count_nonzero(by_bead.n_ends > priors.ONE_MOVE)) >= _BEADS_FOR_A_SCATTER:
        between = np.sum((by_bead.time_s / mean_s - by_bead.n_ends) ** 2) * n_switching / (n_switching - 1)
        scatter = max(scatter, between * (stdtrit(n_switching - 1, 0.975) / Z_95) ** 2)
    variance = (scatter * time_s / max(seen_s, 1e-9) + doubt) / n_ends**2
    above, below = np.hypot(margins_of_a_count(np.array([variance]))[0], Z_95 * priors.ERROR_OF_RESOLVED_DWELLS)
    return Estimate(mean_s, mean_s * float(np.exp(-below)), mean_s * float(np.exp(above)), n_beads=n_beads)


def with_the_doubt_of_unseen_dwells(resolved: Estimate, of_all_dwells: Estimate, share: float) -> Estimate:
    """A dead time that is this ``share`` short of the resolution leaves that much of their doubt, in ln."""
    if share <= 0 or np.isnan(resolved.value):
        return resolved
    if np.isnan(of_all_dwells.value):
        return Estimate(n_beads=resolved.n_beads)
    low, high = resolved.value * (np.array([of_all_dwells.low, of_all_dwells.high]) / of_all_dwells.value) ** share
    return Estimate(resolved.value, min(low, resolved.low), max(high, resolved.high), n_beads=resolved.n_beads)

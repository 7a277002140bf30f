"""Resolved dwells: those that are left once each one under a dead time has joined the dwell before it.

Their means do not rest on dwells that are too brief to see (Method, equation 14). All loops count as one state.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...arrays import Array, runs, series_of
from ..inference.intervals import margins_of_a_count
from ..inference.region import Z_95
from ..model import priors
from .estimates import EXPECTED_IF_NONE_SEEN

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
    def of_chains(
        cls,
        paths: Array,
        bounds: Array,
        is_seen: Array,
        periods: Array,
        n_periods: int,
        dt_s: float,
        dead_time_s: float,
    ) -> list["ResolvedSums"]:
        """The chains lie end to end between their ``bounds``, and ``paths`` holds (n_paths, n) labels.

        ``is_seen`` and the numbers of the ``periods`` are (n,).
        """
        n_paths, n_chains = len(paths), len(bounds) - 1
        path, starts, stops, labels = _merged(paths, bounds, shortest=dead_time_s / dt_s - 1e-6)
        chain = series_of(starts, bounds)
        counts = is_seen | _in_bridged_gaps(is_seen, bounds, dt_s)
        switches = (stops < bounds[chain + 1]) & (np.roll(labels, -1) != IDLE)
        switches &= counts[stops - 1] & counts.take(stops, mode="clip")

        def time_in_each_s(points: Array) -> Array:
            n_before = np.r_[0, np.cumsum(points)]
            return (n_before[stops] - n_before[starts]) * dt_s

        def summed(of_the_dwells: Array) -> Array:
            """Return the (n_paths, n_chains, 2) sums for each state."""
            cells = (path * n_chains + chain) * 3 + labels
            return np.bincount(cells, of_the_dwells, n_paths * n_chains * 3).reshape(n_paths, n_chains, 3)[..., :IDLE]

        sums = cls(*np.zeros((len(cls._fields), n_chains, n_periods, 2)))
        for period in range(n_periods):
            lengths_s = time_in_each_s(counts & (periods == period))
            ended = switches & (periods[stops - 1] == period)
            sums.time_s[:, period] = summed(lengths_s).mean(axis=0)
            sums.seen_s[:, period] = summed(time_in_each_s(is_seen & (periods == period))).mean(axis=0)
            sums.ended_s[:, period] = summed(lengths_s * ended).mean(axis=0)
            sums.squares_s2[:, period] = summed(lengths_s**2).mean(axis=0)
            n_ends = summed(ended)
            sums.n_ends[:, period], sums.doubt[:, period] = n_ends.mean(axis=0), n_ends.var(axis=0)
        return [cls(*of_a_chain) for of_a_chain in zip(*sums, strict=True)]

    def with_those_of(self, later: "ResolvedSums") -> "ResolvedSums":
        return ResolvedSums(*np.add(self, later))


def _merged(paths: Array, bounds: Array, shortest: float) -> tuple[Array, Array, Array, Array]:
    """Return the path, the first point, the end and the label of each resolved dwell. ``shortest`` is in points."""
    n_paths, n = paths.shape
    firsts = (np.arange(n_paths)[:, None] * n + bounds[:-1]).ravel()
    starts, stops = runs(paths.ravel(), firsts)
    labels = paths.ravel()[starts]
    is_first = np.isin(starts, firsts)  # A chain's first dwell has none before it, so it stays however brief it is.
    stays = (stops - starts >= shortest) | is_first | (labels == IDLE) | (np.roll(labels, 1) == IDLE)
    starts, labels, is_first = starts[stays], labels[stays], is_first[stays]
    is_new = is_first | (labels != np.roll(labels, 1))
    starts, labels = starts[is_new], labels[is_new]
    path, first_points = np.divmod(starts, n)
    return path, first_points, first_points + np.diff(starts, append=paths.size), labels


def _in_bridged_gaps(is_seen: Array, bounds: Array, dt_s: float) -> Array:
    starts, stops = runs(is_seen, bounds)
    is_inside = ~np.isin(starts, bounds) & ~np.isin(stops, bounds)
    return np.repeat(~is_seen[starts] & is_inside & ((stops - starts) * dt_s <= _BRIDGED_S), stops - starts)


def resolved_dwells(sums: Array, lifetimes: Array, shortfall: float) -> tuple[Array, Array]:
    """Give the mean resolved dwell in each state, for one pool or for several along leading axes.

    Parameters
    ----------
    sums : (..., n_beads, 6, 2)
        Each bead's ``ResolvedSums``, added up over the periods that count.
    lifetimes : (..., 3, 3)
        The value, low and high of tau_LF, of tau_LB and of the mean unlooped dwell.
    shortfall
        The share by which the dead time is short of the resolution. It leaves that much of the lifetimes' doubt, in ln.

    Returns
    -------
    resolved : (..., 2, 3)
        The value, low and high for the unlooped state and for the looped one.
    n_beads : (..., 2)
        The number of beads that are ever in each.
    """
    by_bead = ResolvedSums(*np.moveaxis(sums, (-2, -3), (0, -1)))  # Each of the six is now (..., state, bead).
    n_beads = np.count_nonzero(by_bead.time_s > 0.001 * by_bead.time_s.sum(axis=-1, keepdims=True), axis=-1)
    resolved = _mean_dwells(by_bead)
    if shortfall <= 0:
        return resolved, n_beads
    _, tau_lb, mean_unlooped = np.moveaxis(lifetimes, -2, 0)
    of_all_dwells = np.stack([mean_unlooped, tau_lb], axis=-2)
    value, low, high = np.moveaxis(resolved[..., :1] * (of_all_dwells / of_all_dwells[..., :1]) ** shortfall, -1, 0)
    widened = np.stack([value, np.minimum(low, resolved[..., 1]), np.maximum(high, resolved[..., 2])], axis=-1)
    return np.where(np.isnan(resolved[..., :1]), resolved, widened), n_beads


def _mean_dwells(by_bead: ResolvedSums) -> Array:
    """Each is the time in a state over the number of dwells that end. Here each of the sums is (..., n_beads)."""
    time_s, seen_s, n_ends, ended_s, squares_s2, doubt = np.sum(by_bead, axis=-1)
    has_ends = n_ends >= priors.ONE_MOVE
    mean_s = time_s / np.where(has_ends, n_ends, np.nan)

    # Dwells that scatter more than exponential ones count as fewer, and so do those of beads that differ.
    scatter = np.maximum(squares_s2 / mean_s**2 - 2 * ended_s / mean_s + n_ends, n_ends)
    n_switching = np.count_nonzero(by_bead.n_ends > priors.ONE_MOVE, axis=-1)
    freedom = np.maximum(n_switching - 1, 1)
    between = np.sum((by_bead.time_s / mean_s[..., None] - by_bead.n_ends) ** 2, axis=-1) * n_switching / freedom
    between *= (stdtrit(freedom, 0.975) / Z_95) ** 2 * (n_switching >= _BEADS_FOR_A_SCATTER)
    variance = (np.maximum(scatter, between) * time_s / np.maximum(seen_s, 1e-9) + doubt) / (n_ends**2 + 1e-12)
    margins = np.hypot(margins_of_a_count(np.nan_to_num(variance)), Z_95 * priors.ERROR_OF_RESOLVED_DWELLS)
    above, below = np.moveaxis(margins, -1, 0)

    least_s = np.where(seen_s > 0, seen_s / (EXPECTED_IF_NONE_SEEN + 2 * n_ends), np.nan)
    low_s = np.where(has_ends, mean_s * np.exp(-below), least_s)
    high_s = np.select([has_ends, seen_s > 0], [mean_s * np.exp(above), np.inf], np.nan)
    return np.stack([mean_s, low_s, high_s], axis=-1)

"""A first guess of steady changes, made before the fit, which would otherwise cut them into states.

For each slope on a grid, a bead's ln RMS in blocks of 2 s, less that slope, is fitted as a plain hidden Markov chain
among two or three levels. The right slope brings the levels into line. A step, or loops that become more common, need
none. The beads' slopes are normal about a shared one.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from ...arrays import Array, in_threads, kernel
from ..bead import FEWEST_POINTS, Bead
from ..evidence import DECISIVE, STRONG
from ..inference.recursions import forward_backward
from ..learning.selection import MIN_RMS_GAP
from ..learning.sizes import USUAL_SD
from ..model.trend import Trend

_BLOCK_S, _FEWEST_BLOCKS, _CHANCE_TO_SWITCH = 2.0, 30, 0.1
_CHANGES = USUAL_SD * np.arange(-30, 11)  # In ln RMS, from start to end.
# Percentiles from which the levels start: the common ones, and then with a rare one below or above.
_GUESSES = ((10, 80), (5, 45, 85), (1, 25, 80), (20, 75, 99), (1, 15, 50, 85))
_SPREADS = np.array([1e-3, 0.05, 0.1, 0.2])


def first_trends(beads: Sequence[Bead]) -> dict[str, Trend]:
    """By the name of each bead that changes."""
    series = {bead.name: found for bead, found in zip(beads, in_threads(_blocks, beads), strict=True) if found}
    if not series:
        return {}
    # Without regard to levels, to spare the search where there is plainly nothing to find.
    overall = np.array([_overall_change(*own) for own in series.values()])
    together = abs(overall.mean()) > USUAL_SD
    names = [name for name, change in zip(series, overall, strict=True) if together or abs(change) > 2 * MIN_RMS_GAP]
    if not names:
        return {}
    ln_p = np.array(list(in_threads(lambda name: _ln_p_by_change(*series[name]), names)))
    ln_p -= ln_p[:, _CHANGES == 0]
    alone = (ln_p.max(axis=1) > DECISIVE) & (np.abs(_CHANGES[ln_p.argmax(axis=1)]) > MIN_RMS_GAP)
    changes = softmax(ln_p, axis=1) @ _CHANGES * alone
    if together:
        # Axes: spread, shared change, bead, its own change.
        ln_priors = np.log(softmax(-(((_CHANGES - _CHANGES[:, None]) / _SPREADS[:, None, None]) ** 2) / 2, -1) + 1e-300)
        totals = logsumexp(ln_priors[:, :, None] + ln_p, axis=-1).sum(axis=-1) - STRONG * (_SPREADS[:, None] > 1e-3)
        spread, shared = np.unravel_index(np.argmax(totals), totals.shape)
        if abs(_CHANGES[shared]) >= MIN_RMS_GAP and totals.max() - totals[:, _CHANGES == 0].max() > 2 * STRONG:
            changes = softmax(ln_priors[spread, shared] + ln_p, axis=1) @ _CHANGES
    return {name: _trend(series[name][0], change) for name, change in zip(names, changes, strict=True) if change}


def _trend(points: Array, change: float) -> Trend:
    return Trend().times(np.linspace(points[0], points[-1], 9), np.exp(np.linspace(0, change, 9)))


def _overall_change(points: Array, ln_rms: Array) -> float:
    times = (points - points.mean()) / np.ptp(points)
    return float(times @ ln_rms / (times @ times))


def _share_of_the_time(points: Array) -> Array:
    return (points - points[0]) / np.ptp(points)


def _blocks(bead: Bead) -> tuple[Array, Array] | None:
    """The middle point and ln RMS of each block that is not mostly a gap."""
    size = max(round(_BLOCK_S / bead.dt_s), FEWEST_POINTS)
    blocks = bead.fields[:, : bead.fields.shape[1] // size * size].reshape(len(bead.fields), -1, 2 * size) ** 2
    known = np.isfinite(blocks)
    counts, sums = known.sum(axis=(0, 2)), np.where(known, blocks, 0).sum(axis=(0, 2))
    seen = np.flatnonzero((counts >= len(blocks) * size / 2) & (sums > 0))
    return (
        ((seen + 0.5) * size, np.log(sums[seen] / counts[seen], dtype=float) / 2)
        if len(seen) >= _FEWEST_BLOCKS
        else None
    )


def _ln_p_by_change(points: Array, ln_rms: Array) -> Array:
    noise = 1.05 * np.median(np.abs(np.diff(ln_rms))) + 1e-6  # The SD of one block, if few of them switch.
    levelled = (ln_rms - _CHANGES[:, None] * _share_of_the_time(points)) / noise

    def best(rows: Array, guesses: Sequence[tuple[float, ...]]) -> Array:
        each = [
            _ln_p_of_levels(rows, np.percentile(rows, own, axis=1).T.copy()) - 2 * STRONG * len(own) for own in guesses
        ]
        return np.max(each, axis=0)

    ln_p = best(levelled, _GUESSES[:2])
    ln_p[_CHANGES == 0] = best(levelled[_CHANGES == 0], _GUESSES)  # A level that was overlooked is no trend.
    return ln_p


@kernel
def _ln_p_of_levels(series: Array, first_levels: Array) -> Array:
    """For each of (m, n) series of unit noise, after some expectation-maximisation from its (m, K) levels."""
    (n_rows, n), n_levels = series.shape, first_levels.shape[1]
    matrices = np.full((1, n_levels, n_levels), _CHANCE_TO_SWITCH / (n_levels - 1))
    ln_p, gates, densities = np.empty(n_rows), np.zeros(n, np.int8), np.empty((n, n_levels))
    for level in range(n_levels):
        matrices[0, level, level] = 1 - _CHANCE_TO_SWITCH
    for row in range(n_rows):
        values, levels = series[row], first_levels[row]
        for _ in range(6):
            for t in range(n):
                for level in range(n_levels):
                    densities[t, level] = math.exp(-((values[t] - levels[level]) ** 2) / 2) + 1e-3  # For strays.
            ln_p[row], posterior, _ = forward_backward(densities, gates, matrices)
            for level in range(n_levels):
                levels[level] = (posterior[:, level] * values).sum() / (posterior[:, level].sum() + 1e-300)
    return ln_p

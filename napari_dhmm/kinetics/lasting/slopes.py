"""A first guess of steady changes, made before the fit, which would otherwise cut them into states.

A bead's ln RMS in blocks of 2 s, less a trial curve, is fitted as a plain hidden Markov chain among two or three
levels. The right curve brings the levels into line, and must do so better than a step or further levels can. Loops
that become more common need none. The curves have one of a few shapes, with sizes that are normal about a shared one.
For a bead that does not switch, the polynomial through its blocks is tried too.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import logsumexp, softmax

from ...arrays import Array, kernel
from ...threads import in_threads
from ..bead import FEWEST_POINTS, Bead
from ..evidence import DECISIVE, STRONG, WEAK
from ..inference.recursions import smooth
from ..learning.selection import MIN_RMS_GAP
from ..learning.sizes import USUAL_SD
from ..model.trend import Trend

_BLOCK_S, _FEWEST_BLOCKS, _CHANCE_TO_SWITCH = 2.0, 30, 0.1
_CHANGES = USUAL_SD * np.arange(-30, 11)  # In ln RMS, from start to end.
# Percentiles from which the levels start: the common ones, and then with a rare one below or above.
_GUESSES = ((10, 80), (5, 45, 85), (1, 25, 80), (20, 75, 99), (15, 55, 93), (1, 15, 50, 85))
_STEP_TIMES = np.array([0.04, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96])
_HIGHEST_DEGREE, _KNOTS = 7, np.linspace(0, 1, 25)
# Even; levelling off, slowly or soon; and there and back.
_SHAPES = np.array([_KNOTS, -np.expm1(-3.5 * _KNOTS), -np.expm1(-10 * _KNOTS), np.sin(np.pi * _KNOTS)])
_MOST_TRIED = 24  # Beads.
_SPREADS = np.array([1e-3, 0.05, 0.1, 0.2])

Blocks = tuple[Array, Array]  # The middle point and ln RMS of each.


def first_trends(beads: Sequence[Bead]) -> dict[str, Trend]:
    """By the name of each bead that changes."""
    series = {bead.name: found for bead, found in zip(beads, in_threads(_blocks, beads), strict=True) if found}
    if not series:
        return {}
    ln_tries = math.log(len(series))  # One bead by itself must gain that much more, since each has the chance.
    curves = zip(series, in_threads(lambda own: _smooth_curve(*own, ln_tries), list(series.values())), strict=True)
    ln_sizes = _shaped_curves(series, ln_tries) | {name: curve for name, curve in curves if curve is not None}
    return {
        name: Trend().times(series[name][0][0] + _KNOTS * np.ptp(series[name][0]), np.exp(own))
        for name, own in ln_sizes.items()
    }


def _smooth_curve(points: Array, ln_rms: Array, ln_tries: float) -> Array | None:
    """At the _KNOTS, if it is bent and explains the blocks decisively better than levels do."""
    noise, terms = _noise(ln_rms), legvander(2 * _share_of_the_time(points) - 1, _HIGHEST_DEGREE)
    basis, triangle = np.linalg.qr(terms)
    projections = basis.T @ ln_rms / noise
    gains = np.cumsum(projections[1:] ** 2 / 2 - STRONG)
    n_terms = int(np.argmax(gains)) + 2
    rest = ln_rms / noise - basis[:, :n_terms] @ projections[:n_terms]
    if n_terms == 2 or gains.max() < DECISIVE + ln_tries or rest.var() > 1.5:
        return None
    with_curve = _ln_p(rest[None], _GUESSES[:1])[0] - STRONG * (n_terms - 1)
    if with_curve - _ln_p(ln_rms[None] / noise, _GUESSES)[0] < STRONG + ln_tries:
        return None
    coefficients = np.linalg.solve(triangle[:n_terms, :n_terms], projections[:n_terms] * noise)
    curve = legvander(2 * _KNOTS - 1, n_terms - 1) @ coefficients
    return curve if np.ptp(curve) > 2 * MIN_RMS_GAP else None


def _shaped_curves(series: Mapping[str, Blocks], ln_tries: float) -> dict[str, Array]:
    """At the _KNOTS: a shape that all beads share, or else a straight line for each that needs one by itself."""
    # Without regard to levels, to spare the search where there is plainly nothing to find.
    overall, explained = np.array([[_regressed(*own, shape) for shape in _SHAPES] for own in series.values()]).T
    likeliest = int(np.argmax(np.abs(explained.mean(axis=1))))
    best_gain, curves = 2 * STRONG, {}
    for at in {0, likeliest}:
        sample, change = list(series.values())[:: len(series) // _MOST_TRIED + 1], overall[at].mean()
        if abs(change) > USUAL_SD and _is_promising(sample, _SHAPES[at], change):
            gain, changes = _shared_change(sample, _SHAPES[at])
            if (gain := gain - STRONG * (at > 0)) > best_gain:
                changes = changes if len(sample) == len(series) else _shared_change([*series.values()], _SHAPES[at])[1]
                best_gain, curves = gain, dict(zip(series, np.outer(changes, _SHAPES[at]), strict=True))
    if curves:
        return curves
    tilted = [(name, change) for name, change in zip(series, overall[0], strict=True) if abs(change) > 2 * MIN_RMS_GAP]
    names = [name for name, change in tilted if _is_promising([series[name]], _KNOTS, change)]
    for name, ln_p in zip(names, in_threads(lambda name: _ln_p_by_change(*series[name], _KNOTS), names), strict=True):
        if ln_p.max() > DECISIVE + ln_tries and abs(_CHANGES[ln_p.argmax()]) > MIN_RMS_GAP:
            curves[name] = softmax(ln_p) @ _CHANGES * _KNOTS
    return curves


def _is_promising(beads: list[Blocks], shape: Array, change: float) -> bool:
    """Whether two levels fit any better with about this change than with none. It spares most of the searches."""
    changes, ln_p = change * np.array([0, 0.5, 0.75, 1, 1.4, 2])[:, None], np.zeros(6)
    for points, ln_rms in beads:
        levelled = ln_rms - changes * np.interp(_share_of_the_time(points), _KNOTS, shape)
        ln_p += _ln_p(levelled / _noise(ln_rms), _GUESSES[:1])
    return bool(ln_p.max() > ln_p[0] + WEAK)


def _shared_change(beads: list[Blocks], shape: Array) -> tuple[float, Array]:
    """The gain in ln P over no change, and each bead's own change."""
    ln_p = np.array(list(in_threads(lambda own: _ln_p_by_change(*own, shape), beads)))
    # Axes: spread, shared change, bead, its own change.
    ln_priors = np.log(softmax(-(((_CHANGES - _CHANGES[:, None]) / _SPREADS[:, None, None]) ** 2) / 2, -1) + 1e-300)
    totals = logsumexp(ln_priors[:, :, None] + ln_p, axis=-1).sum(axis=-1) - STRONG * (_SPREADS[:, None] > 1e-3)
    spread, shared = np.unravel_index(np.argmax(totals), totals.shape)
    gain = totals.max() if abs(_CHANGES[shared]) >= MIN_RMS_GAP else 0.0
    return float(gain), softmax(ln_priors[spread, shared] + ln_p, axis=1) @ _CHANGES


def _regressed(points: Array, ln_rms: Array, shape: Array) -> tuple[float, float]:
    """The change of this shape that fits best, and the SD that it explains, with its sign."""
    term = np.interp(_share_of_the_time(points), _KNOTS, shape)
    term -= term.mean()
    change = float(term @ ln_rms / (term @ term))
    return change, change * term.std()


def _share_of_the_time(points: Array) -> Array:
    return (points - points[0]) / np.ptp(points)


def _blocks(bead: Bead) -> Blocks | None:
    """Those that are not mostly a gap."""
    size = max(round(_BLOCK_S / bead.dt_s), FEWEST_POINTS)
    blocks = bead.fields[:, : bead.fields.shape[1] // size * size].reshape(len(bead.fields), -1, 2 * size) ** 2
    gaps = np.isnan(blocks)
    blocks[gaps] = 0
    counts, sums = np.count_nonzero(~gaps, axis=(0, 2)), blocks.sum(axis=(0, 2))
    seen = np.flatnonzero((counts >= len(blocks) * size / 2) & (sums > 0))
    return (
        ((seen + 0.5) * size, np.log(sums[seen] / counts[seen], dtype=float) / 2)
        if len(seen) >= _FEWEST_BLOCKS
        else None
    )


def _noise(ln_rms: Array) -> float:
    """The SD of one block, if few of them switch."""
    return float(1.05 * np.median(np.abs(np.diff(ln_rms))) + 1e-6)


def _ln_p_by_change(points: Array, ln_rms: Array, shape: Array) -> Array:
    """For each of _CHANGES, over no change. That stands for all else that could pass for one."""
    noise, times = _noise(ln_rms), _share_of_the_time(points)
    ln_p = _ln_p((ln_rms - _CHANGES[:, None] * np.interp(times, _KNOTS, shape)) / noise, _GUESSES[:2])
    otherwise = _ln_p(ln_rms[None] / noise, _GUESSES)[0]
    if ln_p.max() > otherwise + WEAK:
        steps = (times > _STEP_TIMES[:, None]) * _CHANGES[::2, None, None]
        stepped = _ln_p((ln_rms - steps.reshape(-1, len(times))) / noise, _GUESSES[:1])
        otherwise = max(otherwise, stepped.max() - 2 * STRONG)
    return np.where(_CHANGES == 0, 0, ln_p - otherwise)


def _ln_p(series: Array, guesses: Sequence[tuple[float, ...]]) -> Array:
    """Of (m, n) series of unit noise, with the best of these sets of levels, less a penalty for each level."""
    ordered = np.sort(series, axis=1)
    firsts = [ordered.take([round(own / 100 * (series.shape[1] - 1)) for own in guess], axis=1) for guess in guesses]
    return np.max([_ln_p_of_levels(series, levels) - 2 * STRONG * levels.shape[1] for levels in firsts], axis=0)


def _ln_p_of_levels(series: Array, levels: Array) -> Array:
    """For each of (m, n) series of unit noise, after some expectation-maximisation from its (m, K) levels."""
    n, n_levels = series.shape[1], levels.shape[1]
    matrices = np.where(np.eye(n_levels), 1 - _CHANCE_TO_SWITCH, _CHANCE_TO_SWITCH / (n_levels - 1))[None]
    scratch = *np.empty((2, n, n_levels)), np.zeros_like(matrices), np.empty(n + 2 * n_levels)
    _fit_levels(series, levels, np.zeros(n, np.int8), matrices, ln_p := np.empty(len(series)), *scratch)
    return ln_p


@kernel
def _fit_levels(series: Array, levels: Array, gates: Array, matrices: Array, ln_p: Array, *scratch: Array) -> None:
    densities, posterior, counts, scales = scratch
    for row in range(len(series)):
        for _ in range(6):
            for t in range(series.shape[1]):
                for level in range(levels.shape[1]):
                    densities[t, level] = math.exp(-((series[row, t] - levels[row, level]) ** 2) / 2) + 1e-3  # Strays.
            ln_p[row] = smooth(densities, gates, matrices, posterior, counts, scales)
            for level in range(levels.shape[1]):
                total, weight = 0.0, 1e-300
                for t in range(series.shape[1]):
                    total, weight = total + posterior[t, level] * series[row, t], weight + posterior[t, level]
                levels[row, level] = total / weight

"""Drift as in the paper: window means of each bead, averaged over beads and interpolated.

Beads count by their precision, so a stuck bead acts as a fiducial. Each bead's anchor is fitted with the drift,
so the average does not jump when one arrives or leaves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import cho_solve_banded, cholesky_banded

from ..arrays import Array, kernel, length
from .blocks import percentile
from .stage_jumps import find_stage_jumps

WINDOW_S = 20.0
FIDUCIAL_WINDOW_S = 1.0
_BEST_PRECISION_NM = 1.0
_DISAGREEMENT = 5.0  # Standard errors, in one window.
_LASTING_DISAGREEMENT = 2.0  # Standard errors, RMS over all windows.


@dataclass(frozen=True)
class Reference:
    """One bead's (n, 2) positions from slot ``first`` on, NaN where they must not count."""

    first: int
    xy_nm: Array
    stuck: bool


@dataclass(frozen=True)
class Drift:
    """``xy_nm`` is (n_slots, 2) and starts at zero.

    ``distrusted`` counts stuck beads that did not move with the rest.
    """

    xy_nm: Array
    jumps: list[int]
    n_fiducials: int = 0
    distrusted: int = 0


def estimate_drift(references: list[Reference], n_slots: int, dt_s: float, breaks: Sequence[int] = ()) -> Drift:
    """``breaks`` are slots in gaps of all beads, where the stage may have jumped unseen."""
    # Tethers are surely on the sample; a stuck thing may be dirt on the camera.
    witnesses = [bead for bead in references if not bead.stuck] or references
    jumps = find_stage_jumps([(bead.first, bead.xy_nm) for bead in witnesses], n_slots, dt_s)
    jumps = sorted({*jumps, *(slot for slot in breaks if 0 < slot < n_slots)})
    segments = list(pairwise([0, *jumps, n_slots]))
    trusted = _without_false_fiducials(references, _windows(segments, WINDOW_S / dt_s))
    n_fiducials = sum(bead.stuck for bead in trusted)
    # Short windows need a fiducial in view nearly throughout.
    covered = np.zeros(n_slots, bool)
    for bead in trusted:
        covered[bead.first : bead.first + len(bead.xy_nm)] |= bead.stuck & np.isfinite(bead.xy_nm[:, 0])
    windows = _windows(segments, (FIDUCIAL_WINDOW_S if covered.mean() > 0.9 else WINDOW_S) / dt_s)
    levels, weights = _consensus(*_window_means(trusted, windows))
    xy_nm, done = np.zeros((n_slots, 2)), 0
    for (start, stop), edges in zip(segments, windows, strict=True):
        own = slice(done, done := done + len(edges) - 1)
        xy_nm[start:stop] = _interpolate(
            (edges[1:] + edges[:-1] - 1) / 2, levels[own], weights[own], np.arange(start, stop)
        )
    return Drift(xy_nm - xy_nm[0], jumps, n_fiducials, len(references) - len(trusted))


def _windows(segments: list[tuple[int, int]], width: float) -> list[Array]:
    """Edges of equal windows in each stretch between stage jumps."""
    return [np.linspace(a, b, max(round((b - a) / max(width, 10)), 1) + 1).astype(int) for a, b in segments]


def _window_means(references: list[Reference], windows: list[Array]) -> tuple[Array, Array]:
    """(n_beads, n_windows, 2) means, and their inverse variances per axis."""
    starts = np.concatenate([edges[:-1] for edges in windows])
    means, weights = np.zeros((len(references), len(starts), 2)), np.zeros((len(references), len(starts)))
    edges = np.r_[starts, windows[-1][-1]]
    for index, bead in enumerate(references):
        lagged = _window_sums(
            bead.xy_nm, (edges - bead.first).clip(0, len(bead.xy_nm)), sums := np.empty((4, len(starts)))
        )
        count, centres, squares = sums[0], sums[1:3].T, sums[3]
        if count.max() < 3:
            continue
        means[index] = (centres - count @ centres / count.sum()) * (count > 0)[:, None]
        memory = min(max(lagged / max(squares.sum(), 1e-12), 0.0), 0.98)  # The correlation over one step.
        full = count >= max(0.25 * percentile(count[count > 0], 50), 3)
        variance = squares / np.maximum(2 * count - 2, 1)
        # A short window underestimates the range by chance; that must not make it look precise.
        variance = np.maximum(variance, percentile(variance[full], 50) / 2)
        weights[index, full] = 1 / (variance[full] * (1 + memory) / (1 - memory) / count[full] + _BEST_PRECISION_NM**2)
    return means, weights


@kernel
def _window_sums(xy_nm: Array, edges: Array, sums: Array) -> float:
    """Fills in, per window, the count, the mean x and y, and the squares about that. Returns the lagged products."""
    lagged = last_x = last_y = 0.0
    for window in range(len(edges) - 1):
        seen, own_x, own_y, squares = 0, 0.0, 0.0, 0.0
        for t in range(edges[window], edges[window + 1]):
            if not np.isnan(xy_nm[t, 0]):
                seen, own_x, own_y = seen + 1, own_x + xy_nm[t, 0], own_y + xy_nm[t, 1]
        mean_x, mean_y = own_x / max(seen, 1), own_y / max(seen, 1)
        for t in range(edges[window], edges[window + 1]):
            if not np.isnan(xy_nm[t, 0]):
                x, y = xy_nm[t, 0] - mean_x, xy_nm[t, 1] - mean_y
                squares, lagged, last_x, last_y = squares + x * x + y * y, lagged + x * last_x + y * last_y, x, y
        sums[0, window], sums[1, window], sums[2, window], sums[3, window] = seen, mean_x, mean_y, squares
    return lagged


def _fit_levels(means: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted least squares of mean = anchor + drift: the drift per window, and the residuals."""
    if len(weights) <= weights.shape[1]:
        anchors, levels = _two_way_fit(means, weights)
    else:  # The two play the same part, and the equations are as many as the first.
        levels, anchors = _two_way_fit(means.swapaxes(0, 1), weights.T)
    return levels, means - anchors[:, None] - levels


def _two_way_fit(values: Array, weights: Array) -> tuple[Array, Array]:
    """Of (rows, columns, 2) values, as one term for each row plus one for each column."""
    shares = weights / np.maximum(weights.sum(axis=0), 1e-300)
    apart = values - np.einsum("rc,rck->ck", shares, values)
    coupling = np.diag(weights.sum(axis=1) * (1 + 1e-9) + 1e-300) - weights @ shares.T
    of_rows = np.linalg.solve(coupling, np.einsum("rc,rck->rk", weights, apart))
    return of_rows, np.einsum("rc,rck->ck", shares, values - of_rows[:, None])


def _surprise(residuals: Array, weights: Array) -> Array:
    """In standard errors, how far each bead lies from the others."""
    total = weights.sum(axis=0)
    others = total - weights
    return np.where(
        others > 1e-9 * total, length(residuals) * np.sqrt(weights * total / np.maximum(others, 1e-300) / 2), 0
    )


def _consensus(means: Array, weights: Array) -> tuple[Array, Array]:
    """Drift and its weight per window, after dropping any bead that the others outvote there."""
    weights, windows = weights.copy(), np.arange(weights.shape[1])
    for _ in range(10):
        levels, residuals = _fit_levels(means, weights)
        surprise = _surprise(residuals, weights) * (np.count_nonzero(weights, axis=0) > 2)
        worst = np.argmax(surprise, axis=0)
        # The worst windows go first, because they also bias the anchors that judge the rest.
        outvoted = surprise[worst, windows] > max(_DISAGREEMENT, surprise.max() / 3)
        if not outvoted.any():
            break
        weights[worst[outvoted], windows[outvoted]] = 0
    return levels, weights.sum(axis=0)


def _without_false_fiducials(references: list[Reference], windows: list[Array]) -> list[Reference]:
    """Dirt on the camera does not drift with the sample, and a loosely stuck bead creeps. The tethers expose both."""
    tethered = [bead for bead in references if not bead.stuck]
    if len(tethered) in (0, len(references)):
        return references
    levels, weights = _consensus(*_window_means(tethered, windows))

    def agrees(bead: Reference) -> bool:
        own_means, own_weights = _window_means([bead], windows)
        both = np.array([weights, own_weights[0]])
        surprise = _surprise(_fit_levels(np.array([levels, own_means[0]]), both)[1], both)[1]
        return bool(np.sum(surprise**2) <= _LASTING_DISAGREEMENT**2 * np.count_nonzero(surprise))

    return [bead for bead in references if not bead.stuck or agrees(bead)]


def _interpolate(centres: Array, levels: Array, weights: Array, slots: Array) -> Array:
    seen = weights > 0
    if seen.sum() < 3:
        centres, levels = (centres[seen], levels[seen]) if seen.any() else (centres, levels)
        return np.column_stack([np.interp(slots, centres, axis) for axis in levels.T])
    inside = slice(np.argmax(seen), len(seen) - np.argmax(seen[::-1]))
    spline = CubicSpline(centres[inside], _smoothed(levels[inside], weights[inside]), bc_type="natural")
    spacing = centres[1] - centres[0]
    return spline(np.clip(slots, centres[inside][0] - spacing / 2, centres[inside][-1] + spacing / 2))


def _smoothed(levels: Array, weights: Array) -> Array:
    """Remove as much of the windows' noise as the data allow: a Whittaker smoother at its likeliest stiffness."""
    n = len(levels)
    ones = np.ones(n - 2)
    bending = np.array([np.r_[0, 0, ones], np.r_[0, np.convolve(ones, [-2, -2])], np.convolve(ones, [1, 4, 1])])
    best_cost, best = np.inf, levels
    # Never stiffer than about three windows: real drift has brief episodes that a stiff curve would miss.
    for stiffness in np.median(weights[weights > 0]) * np.logspace(-4, 0.5, 10):
        bands = stiffness * bending
        bands[2] += weights
        factor = cholesky_banded(bands)
        smooth = cho_solve_banded((factor, False), weights[:, None] * levels)
        misfit = weights @ np.sum((levels - smooth) ** 2, axis=1) + stiffness * np.sum(np.diff(smooth, 2, axis=0) ** 2)
        cost = misfit / 2 + 2 * np.log(factor[2]).sum() - (n - 2) * np.log(stiffness)
        if cost < best_cost:
            best_cost, best = cost, smooth
    return best

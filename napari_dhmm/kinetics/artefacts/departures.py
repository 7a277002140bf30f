"""How far each dwell in a shorter state departs from the unlooped one: in its centre, and in how oval it is."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ...arrays import Array
from ..bead import FEWEST_POINTS
from .decoded import NOT_QUITE_MARKOV, Decoded, variance_of_a_mean

_KNOT_S = 10.0  # Half the window of the drift, of which this follows what is left.
_BENDS_NM = (0.1, 0.5, 2.0, 8.0, 30.0, 100.0)  # SDs of the anchor's second difference from knot to knot.


@dataclass(frozen=True)
class Departures:
    """Per dwell, a complex number that is zero for a loop, and its variance in each of its two parts.

    ``common_variance`` is the part of the error that all dwells share.
    """

    values: Array
    variances: Array
    common_variance: float

    def only(self, chosen: Array) -> "Departures":
        return Departures(self.values[chosen], self.variances[chosen], self.common_variance)


@dataclass(frozen=True)
class Offsets(Departures):
    """``curve_nm`` is the centre of the unlooped state at the points ``curve_at``, with the bead's own drift in it."""

    curve_at: Array
    curve_nm: Array


def ovals(bead: Decoded) -> Departures:
    """From the shape of the unlooped state. An axis ratio of 1.2 has a size of 0.18."""
    correlation = bead.motion[1][bead.dwell_states]
    independent = bead.counts * (1 - correlation**2) / (1 + correlation**2)
    stretches, squares, unlooped = bead.sums.stretches, bead.sums.squares, bead.dwell_states == 0
    usual = stretches[unlooped].sum() / max(squares[unlooped].sum(), 1e-9)
    common = 1 / max(independent[unlooped].sum(), 1)
    # Any path of a few independent points is oval.
    variances = np.where(independent > FEWEST_POINTS / 4, NOT_QUITE_MARKOV / np.maximum(independent, 1), 1e6)
    return Departures(stretches / np.maximum(squares, 1e-9) - usual, variances + common, common)


def offsets(bead: Decoded) -> Offsets:
    """From the centre of the unlooped state, in units of its RMS.

    What is left of the drift is a smooth curve under all dwells, as stiff as the data allow. It is fitted together
    with the offsets, so that they rest on the jumps of the centre where the state changes.
    """
    knot = max(round(_KNOT_S / bead.dt_s), 1)
    points = bead.drifting_points
    # A piece is a dwell's share of the time between two knots.
    starts = np.union1d(bead.edges[0], np.arange(0, len(points), knot))
    counts = np.add.reduceat(bead.known.astype(float), starts)
    means = np.add.reduceat(points, starts) / np.maximum(counts, 1)
    times = np.add.reduceat(np.arange(len(points)) * bead.known, starts) / np.maximum(counts, 1) / knot
    dwell, (variances, correlations) = np.searchsorted(bead.edges[0], starts, "right") - 1, bead.motion
    of_a_dwell = variances[bead.dwell_states] / 2 * variance_of_a_mean(bead.counts, correlations[bead.dwell_states])
    weights = counts / (np.maximum(bead.counts, 1) * of_a_dwell * NOT_QUITE_MARKOV)[dwell]

    values, own_variances = np.zeros(len(bead.dwell_states), complex), np.full(len(bead.dwell_states), 1e12)
    commons, curve = [], np.zeros(len(starts), complex)
    # Long traces are cut into stretches, to keep the matrices small.
    stretch = starts * (len(points) // (knot * 120) + 1) // len(points)
    for part in (np.flatnonzero((stretch == own) & (counts > 0)) for own in np.unique(stretch[counts > 0])):
        shorter = np.unique(dwell[part][bead.dwell_states[dwell[part]] > 0])
        belongs = dwell[part] == shorter[:, None]
        fitted = _fitted(times[part], means[part], weights[part], belongs)
        values[shorter], own_variances[shorter], common, curve[part] = fitted
        commons += [common] * bool(len(shorter))
    unit, common = variances[0], float(np.median(commons)) / len(commons)
    return Offsets(
        values / np.sqrt(unit), own_variances / unit, common / unit, knot * times[counts > 0], curve[counts > 0]
    )


def _fitted(times: Array, means: Array, weights: Array, belongs: Array) -> tuple[Array, Array, float, Array]:
    """Weighted least squares of mean = curve + offset. ``belongs`` is [dwell, piece], for the dwells with an offset.

    Returns the offsets, their variances, the variance that they share, and the curve at each piece.
    """
    knots = np.arange(np.floor(times[0]), np.floor(times[-1]) + 2)
    hats = np.maximum(1 - np.abs(times[:, None] - knots), 0)
    level = np.average(means, weights=weights)
    means = means - level
    totals = belongs @ weights
    averaging = belongs * weights / totals[:, None]
    dwell_hats, dwell_means = averaging @ hats, averaging @ means
    # With its offset free, a dwell tells only how the curve changes within it.
    design, observed = hats - belongs.T @ dwell_hats, means - belongs.T @ dwell_means
    information = design.T @ (design * weights[:, None]) + np.eye(len(knots)) / 1e8
    pull, bends = design.T @ (weights * observed), np.diff(np.eye(len(knots)), 2, axis=0)
    bending, pull_xy = bends.T @ bends, np.column_stack([pull.real, pull.imag])

    def cost(bend_nm: float) -> float:
        factor = np.linalg.cholesky(information + bending / bend_nm**2)
        explained = np.sum(solve_triangular(factor, pull_xy, lower=True, check_finite=False) ** 2)
        return float(2 * np.log(np.diag(factor)).sum() + 2 * len(bends) * np.log(bend_nm) - explained / 2)

    covariance = np.linalg.inv(information + bending / min(_BENDS_NM, key=cost) ** 2)
    of_the_curve, curve = dwell_hats @ covariance @ dwell_hats.T, covariance @ pull
    variances = 1 / totals + np.diag(of_the_curve)
    return dwell_means - dwell_hats @ curve, variances, _shared(of_the_curve, 1 / variances), level + hats @ curve


def _shared(covariances: Array, weights: Array) -> float:
    """The mean covariance of two different dwells. An error in the curve's slope moves early and late ones apart."""
    pairs = np.outer(weights, weights)
    if len(weights) > 1:
        np.fill_diagonal(pairs, 0)
    return max(float(np.sum(pairs * covariances) / max(pairs.sum(), 1e-30)), 0.0)

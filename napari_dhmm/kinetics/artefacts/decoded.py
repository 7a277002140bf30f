"""Where the bead is centred, and how oval its range is, in each visit to a state."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ...arrays import Array, kernel, runs

_KNOT_S, _MOST_KNOTS = 10.0, 120
_BENDS_NM = (0.1, 0.5, 2.0, 8.0, 30.0, 100.0)  # SDs of the anchor's second difference from knot to knot.
_VAGUE_NM = 1e4
_FEWEST_POINTS = 20
_FEWEST_FOR_A_SHAPE = 5.0  # Independent points. Any briefer path is oval.
_NOT_QUITE_MARKOV = 1.2  # The unseen height makes means a little noisier than the memory of one step says.


@dataclass(frozen=True)
class Decoded:
    """One field of a bead, from slot ``first`` of its recording on. ``xy_nm`` is (n, 2), drift-free, NaN in gaps.

    Positions are complex numbers below. ``own_drift_nm`` is what was subtracted as the bead's own slow mean, if
    anything: that has swallowed a part of every shift of its centre.
    """

    xy_nm: Array
    states: Array
    dt_s: float
    first: int = 0
    own_drift_nm: Array | None = None

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        """Start and stop of each visit."""
        return runs(self.states)

    @cached_property
    def visit(self) -> Array:
        """Of each point."""
        starts, stops = self.edges
        return np.repeat(np.arange(len(starts)), stops - starts)

    @cached_property
    def visited(self) -> Array:
        """The state of each visit."""
        return self.states[self.edges[0]]

    @cached_property
    def known(self) -> Array:
        return np.isfinite(self.xy_nm[:, 0])

    @cached_property
    def points(self) -> Array:
        """Zero in gaps."""
        return np.where(self.known, np.ascontiguousarray(self.xy_nm, float).view(complex)[:, 0], 0)

    @property
    def drifting_points(self) -> Array:
        if self.own_drift_nm is None:
            return self.points
        return self.points + (self.own_drift_nm[:, 0] + 1j * self.own_drift_nm[:, 1]) * self.known

    @cached_property
    def sums(self) -> "VisitSums":
        return VisitSums(*_visit_sums(self.points, self.known, *self.edges))

    @property
    def counts(self) -> Array:
        return self.sums.counts

    def per_state(self, values: Array) -> Array:
        """Sums over the visits."""
        return values @ np.eye(self.visited.max() + 1)[self.visited]

    @cached_property
    def motion(self) -> tuple[Array, Array]:
        """Per state, the mean square about the centre of a visit, and the correlation from one point to the next."""
        sums, counts = self.sums, self.counts
        step_squares = self.per_state(sums.step_squares) / np.maximum(self.per_state(sums.n_steps), 1)
        from_the_anchor = self.per_state(sums.squares + counts * np.abs(sums.centres) ** 2)
        variances = widest = np.maximum(from_the_anchor / np.maximum(self.per_state(counts), 1), 1e-6)
        for _ in range(3):  # A visit's own centre takes a share of its range, which depends on the memory.
            memories = np.clip(1 - step_squares / (2 * variances), 0, 0.999)
            free = self.per_state(counts * (1 - variance_of_a_mean(counts, memories[self.visited])))
            variances = np.clip(self.per_state(sums.squares) / np.maximum(free, 1e-6), widest / 4, widest)
        return variances, memories

    @cached_property
    def lag(self) -> int:
        """The shortest correlation time of a state, in points."""
        return max(round(-1 / np.log(max(self.motion[1][self.visited].min(), 0.01))), 1)

    @cached_property
    def short_steps(self) -> tuple[Array, Array, Array]:
        """Per state: the mean squared step over one lag, the correlation that steps over two imply, and its error.

        A slow motion of the centre hardly changes either.
        """
        once, twice, count = self.per_state(_lagged_sums(self.points, self.known, *self.edges, self.lag)) + 1e-9
        return once / count, twice / once - 1, np.sqrt(self.lag / count / 2)


class VisitSums(NamedTuple):
    """``squares`` and ``stretches`` are the sums of |z|^2 and z^2 about the centre. z^2 adds up along an oval."""

    counts: Array
    centres: Array
    squares: Array
    stretches: Array
    n_steps: Array
    step_squares: Array
    step_stretches: Array


@kernel
def _visit_sums(points: Array, known: Array, starts: Array, stops: Array) -> tuple[Array, ...]:
    counts, squares, n_steps, step_squares = np.zeros((4, len(starts)))
    centres, stretches, step_stretches = np.zeros((3, len(starts)), np.complex128)
    for at in range(len(starts)):
        counts[at] = known[starts[at] : stops[at]].sum()
        centres[at] = points[starts[at] : stops[at]].sum() / max(counts[at], 1)
        for t in range(starts[at], stops[at]):
            if not known[t]:
                continue
            own = points[t] - centres[at]
            squares[at] += own.real**2 + own.imag**2
            stretches[at] += own * own
            if t + 1 < len(points) and known[t + 1]:
                step = points[t + 1] - points[t]
                n_steps[at] += 1
                step_squares[at] += step.real**2 + step.imag**2
                step_stretches[at] += step * step
    return counts, centres, squares, stretches, n_steps, step_squares, step_stretches


@kernel
def _lagged_sums(points: Array, known: Array, starts: Array, stops: Array, lag: int) -> Array:
    """Per visit: the squared steps over one lag, those over two, and their number."""
    sums = np.zeros((3, len(starts)))
    for at in range(len(starts)):
        for t in range(starts[at], stops[at] - 2 * lag):
            if known[t] and known[t + lag] and known[t + 2 * lag]:
                once, twice = points[t + lag] - points[t], points[t + 2 * lag] - points[t]
                sums[0, at] += once.real**2 + once.imag**2
                sums[1, at] += twice.real**2 + twice.imag**2
                sums[2, at] += 1
    return sums


def variance_of_a_mean(n_points: Array, memory: Array | float) -> Array:
    """Over that of one point."""
    alike = (1 + memory) / (1 - memory)
    return alike / (np.maximum(n_points, 1) + alike - 1)


@dataclass(frozen=True)
class Departures:
    """Per visit, a complex number that is zero for a loop, and its variance in each of its two parts.

    ``common_variance`` is the part of the error that all visits share.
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


def can_be_judged(bead: Decoded) -> bool:
    return bool(bead.counts[bead.visited == 0].sum() > _FEWEST_POINTS and bead.counts[bead.visited > 0].any())


def ovals(bead: Decoded) -> Departures:
    """From the shape of the unlooped state. An axis ratio of 1.2 has a size of 0.18."""
    memory = bead.motion[1][bead.visited]
    independent = bead.counts * (1 - memory**2) / (1 + memory**2)
    stretches, squares, unlooped = bead.sums.stretches, bead.sums.squares, bead.visited == 0
    usual = stretches[unlooped].sum() / max(squares[unlooped].sum(), 1e-9)
    common = 1 / max(independent[unlooped].sum(), 1)
    variances = np.where(independent > _FEWEST_FOR_A_SHAPE, _NOT_QUITE_MARKOV / np.maximum(independent, 1), 1e6)
    return Departures(stretches / np.maximum(squares, 1e-9) - usual, variances + common, common)


def offsets(bead: Decoded) -> Offsets:
    """From the centre of the unlooped state, in units of its RMS.

    What is left of the drift is a smooth curve under all visits, as stiff as the data allow. It is fitted together
    with the offsets, so that they rest on the jumps of the centre where the state changes.
    """
    knot = max(round(_KNOT_S / bead.dt_s), 1)
    points = bead.drifting_points
    # A piece is a visit's share of the time between two knots.
    starts = np.union1d(bead.edges[0], np.arange(0, len(points), knot))
    counts = np.add.reduceat(bead.known.astype(float), starts)
    means = np.add.reduceat(points, starts) / np.maximum(counts, 1)
    times = np.add.reduceat(np.arange(len(points)) * bead.known, starts) / np.maximum(counts, 1) / knot
    visit, (variances, memories) = np.searchsorted(bead.edges[0], starts, "right") - 1, bead.motion
    of_a_visit = variances[bead.visited] / 2 * variance_of_a_mean(bead.counts, memories[bead.visited])
    weights = counts / (np.maximum(bead.counts, 1) * of_a_visit * _NOT_QUITE_MARKOV)[visit]

    values, own_variances = np.zeros(len(bead.visited), complex), np.full(len(bead.visited), 1e12)
    commons, curve = [], np.zeros(len(starts), complex)
    stretch = starts * (len(points) // (knot * _MOST_KNOTS) + 1) // len(points)
    for part in (np.flatnonzero((stretch == own) & (counts > 0)) for own in np.unique(stretch[counts > 0])):
        shorter = np.unique(visit[part][bead.visited[visit[part]] > 0])
        belongs = visit[part] == shorter[:, None]
        fitted = _fitted(times[part], means[part], weights[part], belongs)
        values[shorter], own_variances[shorter], common, curve[part] = fitted
        commons += [common] * bool(len(shorter))
    unit, common = variances[0], float(np.median(commons)) / len(commons)
    return Offsets(
        values / np.sqrt(unit), own_variances / unit, common / unit, knot * times[counts > 0], curve[counts > 0]
    )


def _fitted(times: Array, means: Array, weights: Array, belongs: Array) -> tuple[Array, Array, float, Array]:
    """Weighted least squares of mean = curve + offset. ``belongs`` is [visit, piece], for the visits with an offset.

    Returns the offsets, their variances, the variance that they share, and the curve at each piece.
    """
    knots = np.arange(np.floor(times[0]), np.floor(times[-1]) + 2)
    hats = np.maximum(1 - np.abs(times[:, None] - knots), 0)
    level = np.average(means, weights=weights)
    means = means - level
    totals = belongs @ weights
    averaging = belongs * weights / totals[:, None]
    visit_hats, visit_means = averaging @ hats, averaging @ means
    # With its offset free, a visit tells only how the curve changes within it.
    design, observed = hats - belongs.T @ visit_hats, means - belongs.T @ visit_means
    information = design.T @ (design * weights[:, None]) + np.eye(len(knots)) / _VAGUE_NM**2
    pull, bends = design.T @ (weights * observed), np.diff(np.eye(len(knots)), 2, axis=0)
    bending, pull_xy = bends.T @ bends, np.column_stack([pull.real, pull.imag])

    def cost(bend_nm: float) -> float:
        factor = np.linalg.cholesky(information + bending / bend_nm**2)
        explained = np.sum(solve_triangular(factor, pull_xy, lower=True, check_finite=False) ** 2)
        return float(2 * np.log(np.diag(factor)).sum() + 2 * len(bends) * np.log(bend_nm) - explained / 2)

    covariance = np.linalg.inv(information + bending / min(_BENDS_NM, key=cost) ** 2)
    of_the_curve, curve = visit_hats @ covariance @ visit_hats.T, covariance @ pull
    variances = 1 / totals + np.diag(of_the_curve)
    return visit_means - visit_hats @ curve, variances, _shared(of_the_curve, 1 / variances), level + hats @ curve


def _shared(covariances: Array, weights: Array) -> float:
    """The mean covariance of two different visits. An error in the curve's slope moves early and late ones apart."""
    pairs = np.outer(weights, weights)
    if len(weights) > 1:
        np.fill_diagonal(pairs, 0)
    return max(float(np.sum(pairs * covariances) / max(pairs.sum(), 1e-30)), 0.0)

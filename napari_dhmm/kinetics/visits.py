"""Where the bead is centred, and how oval its range is, in each visit to a state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..arrays import Array, runs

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
        return np.where(self.known, self.xy_nm[:, 0] + 1j * self.xy_nm[:, 1], 0)

    def per_visit(self, values: Array) -> Array:
        return np.add.reduceat(values, self.edges[0])

    @cached_property
    def counts(self) -> Array:
        return self.per_visit(self.known.astype(float))

    @cached_property
    def centres(self) -> Array:
        return self.per_visit(self.points) / np.maximum(self.counts, 1)

    @cached_property
    def about_the_centres(self) -> Array:
        return (self.points - self.centres[self.visit]) * self.known

    @cached_property
    def squares(self) -> Array:
        """Per visit, about its centre."""
        return self.per_visit(np.abs(self.about_the_centres) ** 2)

    @cached_property
    def motion(self) -> tuple[Array, Array]:
        """Per state, the mean square about the centre of a visit, and the correlation from one point to the next."""
        steps = self.known[1:] & self.known[:-1]
        step_squares = self.per_visit(np.r_[np.abs(np.diff(self.points)) ** 2 * steps, 0])
        n_steps, all_squares = self.per_visit(np.r_[steps, 0.0]), self.per_visit(np.abs(self.points) ** 2)
        variances, memories = np.ones(self.states.max() + 1), np.zeros(self.states.max() + 1)
        for state in np.unique(self.visited):
            own = self.visited == state
            counts, step_square = self.counts[own], step_squares[own].sum() / max(n_steps[own].sum(), 1)
            variance = widest = max(all_squares[own].sum() / max(counts.sum(), 1), 1e-6)
            for _ in range(3):  # A visit's own centre takes a share of its range, which depends on the memory.
                memory = np.clip(1 - step_square / (2 * variance), 0, 0.999)
                free = np.sum(counts * (1 - variance_of_a_mean(counts, memory)))
                variance = np.clip(self.squares[own].sum() / max(free, 1e-6), widest / 4, widest)
            variances[state], memories[state] = variance, memory
        return variances, memories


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
    """``anchor_nm`` is where the unlooped state is centred at each point."""

    anchor_nm: Array


def can_be_judged(bead: Decoded) -> bool:
    return bool(bead.counts[bead.visited == 0].sum() > _FEWEST_POINTS and bead.counts[bead.visited > 0].any())


def ovals(bead: Decoded) -> Departures:
    """From the shape of the unlooped state. An axis ratio of 1.2 has a size of 0.18."""
    memory = bead.motion[1][bead.visited]
    independent = bead.counts * (1 - memory**2) / (1 + memory**2)
    stretches, unlooped = bead.per_visit(bead.about_the_centres**2), bead.visited == 0
    usual = stretches[unlooped].sum() / max(bead.squares[unlooped].sum(), 1e-9)
    common = 1 / max(independent[unlooped].sum(), 1)
    variances = np.where(independent > _FEWEST_FOR_A_SHAPE, _NOT_QUITE_MARKOV / np.maximum(independent, 1), 1e6)
    return Departures(stretches / np.maximum(bead.squares, 1e-9) - usual, variances + common, common)


def offsets(bead: Decoded) -> Offsets:
    """From the centre of the unlooped state, in units of its RMS.

    What is left of the drift is a smooth curve under all visits, as stiff as the data allow. It is fitted together
    with the offsets, so that they rest on the jumps of the centre where the state changes.
    """
    knot = max(round(_KNOT_S / bead.dt_s), 1)
    points = bead.points
    if bead.own_drift_nm is not None:
        points = points + (bead.own_drift_nm[:, 0] + 1j * bead.own_drift_nm[:, 1]) * bead.known
    # A piece is a visit's share of the time between two knots.
    starts = np.union1d(bead.edges[0], np.arange(0, len(points), knot))
    counts = np.add.reduceat(bead.known.astype(float), starts)
    means = np.add.reduceat(points, starts) / np.maximum(counts, 1)
    times = np.add.reduceat(np.arange(len(points)) * bead.known, starts) / np.maximum(counts, 1) / knot
    visit, (variances, memories) = bead.visit[starts], bead.motion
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
    anchor_nm = np.interp(np.arange(len(points)) / knot, times[counts > 0], curve[counts > 0]) - (points - bead.points)
    unit, common = variances[0], float(np.median(commons)) / len(commons)
    return Offsets(values / np.sqrt(unit), own_variances / unit, common / unit, anchor_nm)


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
    bending = bends.T @ bends

    def cost(bend_nm: float) -> float:
        factor = cho_factor(information + bending / bend_nm**2, check_finite=False)
        explained = np.vdot(pull, cho_solve(factor, pull, check_finite=False)).real
        return float(2 * np.log(np.diag(factor[0])).sum() + 2 * len(bends) * np.log(bend_nm) - explained / 2)

    covariance = np.linalg.inv(information + bending / min(_BENDS_NM, key=cost) ** 2)
    of_the_curve = np.einsum("vi,vi->v", visit_hats @ covariance, visit_hats)
    variances = 1 / totals + of_the_curve
    typical_hat, curve = (1 / variances) @ visit_hats / max(np.sum(1 / variances), 1e-30), covariance @ pull
    common = float(typical_hat @ covariance @ typical_hat)
    return visit_means - visit_hats @ curve, variances, common, level + hats @ curve

"""The rates that beads share, the share of beads that never loop, and how far the rest differ.

A bead is active with probability f. If it is, its two factors on the rates are normal in ln about the shared ones.
Its likelihood is f times the mean of its surface under that normal, plus 1 - f; the beads' likelihoods multiply.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

from ...arrays import Array, kernel
from ..two_state import DROP_95
from .surfaces import RateGrid

# In ln P: the 5% point for a share that cannot exceed 1. With less evidence, all beads are taken as active.
_INACTIVE_PRICE = 1.35
# In ln P, for a spread in each rate and for one factor on both. Together they flag about 2% of uniform fields.
_HETEROGENEITY_PRICE, _COMMON_FACTOR_PRICE = 2.1, 1.6
# In ln P: the 0.5% point for one parameter.
_DISEQUILIBRIUM_PRICE = 3.9
_LEAST_ACTIVE = 1e-3
OWN_RATES_RANGE = 3.0  # In ln, either way from the shared rates: where a bead's own are summed over.
_FINE = np.linspace(-OWN_RATES_RANGE, OWN_RATES_RANGE, 121)
_SPREAD_LIMITS = (0.04, 1.5)
# Rates that differ by less are alike for any purpose, and differ that much through the size of the beads alone.
_LEAST_SPREAD = 0.15


@dataclass(frozen=True)
class Likelihood:
    """``surfaces`` is (n_beads, forming, breaking) on the grid, with the first state summed over.

    With a ``spread`` (SD of ln rate, on each axis) beads have rates of their own, about ``centre``.
    """

    grid: RateGrid
    surfaces: Array
    centre: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, grid: RateGrid, by_first_state: Array, start: Array | None = None) -> "Likelihood":
        """Beads begin at equilibrium, or else with the probabilities ``start``."""
        start = grid.equilibrium(grid.forming[:, None], grid.breaking) if start is None else start
        return cls(grid, logsumexp(by_first_state + np.log(start), axis=-1))

    @cached_property
    def _fine(self) -> tuple[Array, Array]:
        """Each bead's likelihood around the centre, over its peak; and ln of that peak."""
        peaks, values = np.empty(len(self.surfaces)), np.empty((len(self.surfaces), len(_FINE), len(_FINE)), np.float32)
        for bead, surface in enumerate(self.surfaces):
            ln_p = self.grid.interpolated(surface, self.centre[0] + _FINE, self.centre[1] + _FINE)
            peaks[bead] = ln_p.max()
            values[bead] = np.exp(np.maximum(ln_p - peaks[bead], -40))
        return values, peaks

    def _normal(self, means: Array, axis: int, sd: float) -> Array:
        exponent = -(((self.centre[axis] + _FINE - means[:, None]) / sd) ** 2) / 2
        weights = np.exp(np.maximum(exponent - exponent.max(axis=1, keepdims=True), -40))
        return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)

    def per_bead(self, forming: Array, breaking: Array, spread: Array | None = None) -> Array:
        """(n_beads, forming, breaking): ln P if active, less ln P if not."""
        if spread is None:
            return self.grid.interpolated(self.surfaces, forming, breaking)
        values, peaks = self._fine
        along = values.reshape(-1, len(_FINE)) @ self._normal(breaking, 1, spread[1]).T
        mean = self._normal(forming, 0, spread[0]) @ along.reshape(len(values), len(_FINE), -1)
        return np.log(mean.astype(float)) + peaks[:, None, None]

    def total(self, forming: Array, breaking: Array, active: Array, spread: Array | None = None) -> Array:
        """(forming, breaking, active) ln P of all beads."""
        ln_ratios = self.per_bead(forming, breaking, spread).reshape(len(self.surfaces), -1)
        return _mixed(np.ascontiguousarray(ln_ratios.T), active).reshape(len(forming), len(breaking), -1)

    def at(self, point: Array) -> float:
        """``point`` is forming, breaking and the active share, and may go on with the two spreads."""
        return float(self.total(point[:1], point[1:2], point[2:3], point[3:] if len(point) > 3 else None)[0, 0, 0])

    def peak(self, point: Array, *, all_active: bool = False) -> tuple[Array, float]:
        """The nearest maximum, and its height."""
        limits = [self.grid.forming[[0, -1]], self.grid.breaking[[0, -1]], (1.0 if all_active else _LEAST_ACTIVE, 1.0)]
        limits += [_SPREAD_LIMITS] * (len(point) - 3)
        point = np.clip(point, *np.array(limits).T)
        base = self.at(point)
        step = 1e-3 if len(point) > 3 else 1e-6  # The sums over a spread have single precision.
        options = {"eps": step, "ftol": 1e-5, "maxiter": 40}
        found = minimize(lambda trial: base - self.at(trial), point, method="L-BFGS-B", bounds=limits, options=options)
        return found.x, base - float(found.fun)

    def common_factor_height(self, active: float) -> float:
        """The maximum if beads are faster or slower in both rates alike, which takes fewer events to show."""
        values, peaks = self._fine
        along_both = np.einsum("bii->bi", values).astype(float)

        def depth(trial: Array) -> float:
            shift, share, sd = trial
            mean = along_both @ self._normal(np.array([self.centre[0] + shift]), 0, sd)[0]
            return -float(_mixed((np.log(mean) + peaks)[None], np.array([share]))[0, 0] - peaks.clip(0).sum())

        limits = [(-1.0, 1.0), (_LEAST_ACTIVE, 1.0), _SPREAD_LIMITS]
        found = minimize(depth, [0.0, active, 0.3], method="L-BFGS-B", bounds=limits, options={"eps": 1e-3})
        return float(peaks.clip(0).sum() - found.fun)

    def region(self, spread: Array | None = None, *, all_active: bool = False) -> "Region":
        """Found by zooming in on a grid, which needs no starting point and shows where the data set no limit."""
        outer = np.array([self.grid.forming[[0, -1]], self.grid.breaking[[0, -1]], (_LEAST_ACTIVE, 1.0)])
        if spread is not None:
            outer[:2] = np.clip(np.array(self.centre)[:, None] + _FINE[[0, -1]], outer[:2, :1], outer[:2, 1:])
        box, sizes, last = outer, np.array([21, 21, 1 if all_active else 11]), False
        while True:
            axes = [np.linspace(high, low, size)[::-1] for (low, high), size in zip(box, sizes, strict=True)]
            heights = self.total(axes[0], axes[1], axes[2], spread)
            if last:
                return Region(axes, heights - heights.max(), outer)
            near = np.nonzero(heights > heights.max() - 2 * DROP_95)
            beyond = np.array([(at.min() - 1, at.max() + 1) for at in near])
            narrower = np.array([axis.take(ends, mode="clip") for axis, ends in zip(axes, beyond, strict=True)])
            last = bool(np.all(np.diff(narrower)[sizes > 1] > 0.6 * np.diff(box)[sizes > 1]))
            box, sizes = narrower, 2 * sizes - 1 if last else sizes

    def own_rates(self, point: Array) -> Array:
        """(n_beads, 2): each bead's most probable forming and breaking, given the others."""
        prior = self._normal(point[:1], 0, point[3]).T * self._normal(point[1:2], 1, point[4])
        best = np.array([np.unravel_index(np.argmax(own * prior), prior.shape) for own in self._fine[0]])
        tops = [self.grid.forming[-1], self.grid.breaking[-1]]
        return np.minimum(np.array(self.centre) + _FINE[best], tops)


@kernel
def _mixed(ln_ratios: Array, active: Array) -> Array:
    """(n_points, n_active): the sum over beads of ln(f ratio + 1 - f), from (n_points, n_beads) ln ratios."""
    totals = np.zeros((len(ln_ratios), len(active)))
    product = np.ones(len(active))
    for point in range(len(ln_ratios)):
        common = 0.0
        for bead in range(ln_ratios.shape[1]):
            ln_ratio = ln_ratios[point, bead]
            common += max(ln_ratio, 0.0)
            small = math.exp(-min(abs(ln_ratio), 40.0))
            if_active, if_not = (1.0, small) if ln_ratio > 0 else (small, 1.0)
            for k in range(len(active)):
                product[k] *= active[k] * if_active + (1 - active[k]) * if_not
            if bead % 16 == 15 or bead == ln_ratios.shape[1] - 1:
                for k in range(len(active)):
                    totals[point, k] += math.log(product[k])
                    product[k] = 1.0
        totals[point] += common
    return totals


@dataclass(frozen=True)
class Region:
    """ln P from its maximum, on axes of forming, breaking and the active share. ``outer`` holds their extremes."""

    axes: list[Array]
    heights: Array
    outer: Array

    @property
    def highest(self) -> Array:
        at = np.unravel_index(np.argmax(self.heights), self.heights.shape)
        return np.array([axis[index] for axis, index in zip(self.axes, at, strict=True)])

    def limits(self, axis: int) -> Array:
        """The 95% profile interval along an axis. It is infinite on a side where ln P never falls far enough."""
        values = self.axes[axis]
        profile = self.heights.max(axis=tuple({0, 1, 2} - {axis}))
        inside = np.flatnonzero(profile > -DROP_95)
        limits: list[float] = []
        for end, outward in ((inside[0], -1), (inside[-1], 1)):
            if 0 <= end + outward < len(values):
                pair = [end + outward, end]
                limits.append(np.interp(-DROP_95, profile[pair], values[pair]))
            else:
                limits.append(outward * np.inf if np.isclose(values[end], self.outer[axis]).any() else values[end])
        return np.array(limits)

    def extremes(self, values: Array) -> Array:
        """The 95% profile interval of any quantity, from its values on the axes."""
        values, above = np.broadcast_to(values, self.heights.shape), self.heights + DROP_95
        reached = [values[above > 0]]
        for axis in range(3):  # The region's edge lies between the points of the grid.
            value, height = np.moveaxis(values, axis, 0), np.moveaxis(above, axis, 0)
            crossing = (height[:-1] > 0) != (height[1:] > 0)
            share = height[:-1][crossing] / (height[:-1] - height[1:])[crossing]
            reached.append(value[:-1][crossing] + share * (value[1:] - value[:-1])[crossing])
        return np.array([np.concatenate(reached).min(), np.concatenate(reached).max()])


@dataclass(frozen=True)
class Pooling:
    """``point`` is the best forming, breaking and active share. ``spread`` is estimated even if it is not significant.

    Per bead: ``own`` forming and breaking to decode with, the probabilities of its ``start``, and ``p_active``.
    ``merit`` is ln P less the price of what was added to plain shared rates.
    """

    grid: RateGrid
    point: Array
    region: Region
    spread: Array
    heterogeneous: Array
    at_equilibrium: bool
    own: Array
    start: Array
    p_active: Array
    merit: float


def pool(grid: RateGrid, by_first_state: Array) -> Pooling:
    """From the (n_beads, forming, breaking, first state) surfaces."""
    likelihood = Likelihood.of(grid, by_first_state)
    region = likelihood.region()
    point, height = likelihood.peak(region.highest)

    start = _first_states(likelihood, by_first_state, point)
    unsettled = Likelihood.of(grid, by_first_state, start)
    at_equilibrium = unsettled.peak(point)[1] - height < _DISEQUILIBRIUM_PRICE + (grid.n_states - 2)
    if not at_equilibrium:
        likelihood, region = unsettled, unsettled.region()
        point, height = likelihood.peak(region.highest)

    likelihood = replace(likelihood, centre=(point[0], point[1]))
    varied, varied_height = likelihood.peak(np.r_[point, 0.3, 0.3])
    spread = np.where(varied[3:] > 1.5 * _SPREAD_LIMITS[0], varied[3:], 0.0) * (varied_height > height)
    evidence = max(
        varied_height - _HETEROGENEITY_PRICE, likelihood.common_factor_height(point[2]) - _COMMON_FACTOR_PRICE
    )
    heterogeneous = (spread > _LEAST_SPREAD) & (evidence > height)
    if heterogeneous.any():
        point, height, region = varied, varied_height, likelihood.region(varied[3:])

    simpler, simpler_height = likelihood.peak(point, all_active=True)
    point = simpler if height - simpler_height < _INACTIVE_PRICE else point

    n_beads = len(by_first_state)
    own = likelihood.own_rates(point) if heterogeneous.any() else np.tile(point[:2], (n_beads, 1))
    return Pooling(
        grid=grid,
        point=point[:3],
        region=region,
        spread=point[3:] if heterogeneous.any() else spread,
        heterogeneous=heterogeneous,
        at_equilibrium=at_equilibrium,
        own=own,
        start=grid.equilibrium(own[:, 0], own[:, 1]) if at_equilibrium else np.tile(start, (n_beads, 1)),
        p_active=_p_active(likelihood, point),
        merit=max(height - _INACTIVE_PRICE, simpler_height)
        - _HETEROGENEITY_PRICE * heterogeneous.any()
        - _DISEQUILIBRIUM_PRICE * (not at_equilibrium),
    )


def _p_active(likelihood: Likelihood, point: Array) -> Array:
    ln_ratios = likelihood.per_bead(point[:1], point[1:2], point[3:] if len(point) > 3 else None)[:, 0, 0]
    return expit(ln_ratios + math.log(point[2] / (1 - point[2]))) if point[2] < 1 else np.ones(len(ln_ratios))


def _first_states(likelihood: Likelihood, by_first_state: Array, point: Array) -> Array:
    """The share of the active beads that began in each state."""
    grid = likelihood.grid
    ln_p = grid.interpolated(np.moveaxis(by_first_state, -1, 1), point[:1], point[1:2])[..., 0, 0]
    start, p_active = grid.equilibrium(point[0], point[1]), _p_active(likelihood, point)
    for _ in range(10):
        ln_joint = ln_p + np.log(start)
        counts = p_active @ np.exp(ln_joint - logsumexp(ln_joint, axis=1, keepdims=True)) + 0.1
        start = counts / counts.sum()
    return start

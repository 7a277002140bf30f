"""The rates that beads share, the share of beads that never loop, and how far the rest differ.

There are three classes of tether. Junk keeps one range, of any size. Of the sound beads a share f is active, and the
others never leave the unlooped state. An active bead's two factors on the rates are normal in ln about the shared ones.
With L_b the mean of its surface under that normal, and J_b its odds as junk, the likelihood is

    prod_b (f L_b + 1 - f + J_b),  which is proportional to  prod_b (f L'_b + 1 - f)  with  L' = (L + J) / (1 + J).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import softmax

from ...arrays import Array, kernel
from ..evidence import DROP_95, STRONG, WEAK
from .optimise import Maximum, derivatives, maximise
from .region import Region
from .surfaces import RateGrid

OWN_RATES = np.linspace(-3, 3, 121)  # In ln, from the shared rates: where a bead's own are summed over.
_ACTIVE_LIMITS = (1e-3, 1.0)
_SPREAD_LIMITS = (0.04, 1.5)
# Rates that differ by less are alike for any purpose, and differ that much through the size of the beads alone.
_LEAST_SPREAD = 0.15


@dataclass(frozen=True)
class Likelihood:
    """``surfaces`` is (n_beads, F, B) on the grid, with the first state summed over. ``ln_junk`` (n_beads,) is ln J.

    With a ``spread`` (SD of ln rate, on each axis) beads have rates of their own, near ``centre``.
    """

    grid: RateGrid
    surfaces: Array
    ln_junk: Array
    centre: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, grid: RateGrid, by_first_state: Array, ln_junk: Array, start: Array | None = None) -> "Likelihood":
        """Beads begin at equilibrium, or else with the (K,) probabilities ``start``."""
        start = grid.equilibrium(grid.forming[:, None], grid.breaking) if start is None else start
        return cls(grid, np.logaddexp.reduce(by_first_state + np.log(start), axis=-1), ln_junk)

    def with_junk(self, ln_ratios: Array) -> Array:
        """ln L' from (n_beads, ...) ln L."""
        if self.ln_junk.max() == -np.inf:
            return ln_ratios
        ln_junk = self.ln_junk.reshape(-1, *[1] * (ln_ratios.ndim - 1))
        mixed = ln_ratios - np.logaddexp(0, ln_junk)
        rows = np.flatnonzero(self.ln_junk > ln_ratios.reshape(len(ln_ratios), -1).min(axis=1) - 20)  # To save time.
        mixed[rows] = np.logaddexp(mixed[rows], -np.logaddexp(0, -ln_junk[rows]))
        return mixed

    @cached_property
    def _near_centre(self) -> tuple[Array, Array]:
        """Each bead's likelihood on OWN_RATES, over its maximum; and ln of that maximum."""
        maxima = np.empty(len(self.surfaces))
        values = np.empty((len(self.surfaces), len(OWN_RATES), len(OWN_RATES)), np.float32)
        for bead, surface in enumerate(self.surfaces):
            ln_p = self.grid.interpolated(surface, self.centre[0] + OWN_RATES, self.centre[1] + OWN_RATES)
            maxima[bead] = ln_p.max()
            values[bead] = np.exp(np.maximum(ln_p - maxima[bead], -40))
        return values, maxima

    def _normal(self, means: Array, axis: int, sd: float) -> Array:
        """(n_means, OWN_RATES) weights."""
        exponent = -(((self.centre[axis] + OWN_RATES - means[:, None]) / sd) ** 2) / 2
        return np.maximum(softmax(exponent, axis=1), 1e-18).astype(np.float32)

    def per_bead(self, forming: Array, breaking: Array, spread: Array | None = None) -> Array:
        """(n_beads, forming, breaking) ln L_b."""
        if spread is None:
            return self.grid.interpolated(self.surfaces, forming, breaking)
        values, maxima = self._near_centre
        along = values.reshape(-1, len(OWN_RATES)) @ self._normal(breaking, 1, spread[1]).T
        mean = self._normal(forming, 0, spread[0]) @ along.reshape(len(values), len(OWN_RATES), -1)
        return np.log(mean.astype(float)) + maxima[:, None, None]

    def total(self, forming: Array, breaking: Array, active: Array, spread: Array | None = None) -> Array:
        """(forming, breaking, active) ln P of all beads."""
        ln_ratios = self.with_junk(self.per_bead(forming, breaking, spread)).reshape(len(self.surfaces), -1)
        if len(active) == 1 and active[0] == 1:
            return ln_ratios.sum(axis=0).reshape(len(forming), len(breaking), 1)
        return _mixed(ln_ratios, active).reshape(len(forming), len(breaking), -1)

    def region(self, spread: Array | None = None, *, all_active: bool = False) -> Region:
        rates = self.grid.limits
        if spread is not None:
            rates = np.clip(np.array(self.centre)[:, None] + OWN_RATES[[0, -1]], rates[:, :1], rates[:, 1:])
        return Region.of(
            partial(self.total, spread=spread), np.vstack([rates, (1, 1) if all_active else _ACTIVE_LIMITS])
        )

    def with_spread(self, active: float, *, in_step: bool) -> Maximum:
        """Over forming, breaking, the active share and the two spreads.

        Beads that differ ``in_step`` are faster or slower in both rates alike, which takes fewer events to show.
        """
        values, maxima = self._near_centre

        def ln_p(point: Array) -> Array:
            if not in_step:
                return self.total(point[:1], point[1:2], point[2:3], point[3:]).sum()
            mean = np.einsum("bii->bi", values).astype(float) @ self._normal(point[:1], 0, point[3])[0]
            return _mixed(self.with_junk(np.log(mean) + maxima)[:, None], point[2:3]).sum()

        def with_gradient(point: Array) -> tuple[float, Array]:
            # The sums have single precision, and the active share must not be nudged beyond 1.
            return float(ln_p(point)), derivatives(ln_p, point, -5e-4)

        limits = np.vstack([self.grid.limits, _ACTIVE_LIMITS, _SPREAD_LIMITS, _SPREAD_LIMITS])
        return maximise(with_gradient, np.r_[self.centre, active, [2 * _LEAST_SPREAD] * 2], limits)

    def own_rates(self, point: Array, spread: Array) -> Array:
        """(n_beads, 2): each bead's most probable forming and breaking, given the others."""
        prior = self._normal(point[:1], 0, spread[0]).T * self._normal(point[1:2], 1, spread[1])
        best = np.array([np.unravel_index(np.argmax(bead * prior), prior.shape) for bead in self._near_centre[0]])
        return np.minimum(np.array(self.centre) + OWN_RATES[best], self.grid.limits[:, 1])

    def classes(self, point: Array, spread: Array | None = None) -> Array:
        """(3, n_beads): the probabilities that each is active, inactive and junk."""
        ln_active = self.per_bead(point[:1], point[1:2], spread)[:, 0, 0] + math.log(point[2])
        ln_inactive = np.full(len(ln_active), math.log(1 - point[2]) if point[2] < 1 else -np.inf)
        return softmax([ln_active, ln_inactive, self.ln_junk], axis=0)


def _mixed(ln_ratios: Array, active: Array) -> Array:
    """(n_points, n_active): the sum over beads of ln(f L + 1 - f), from (n_beads, n_points) ln L."""
    smaller, totals = np.exp(-np.minimum(np.abs(ln_ratios), 40)), np.zeros((len(active), ln_ratios.shape[1]))
    for first in range(0, len(ln_ratios), 16):  # No product of so many underflows, and logarithms are costly.
        _products(ln_ratios[first : first + 16], smaller[first : first + 16], active, products := np.ones_like(totals))
        totals += np.log(products)
    return (totals + np.maximum(ln_ratios, 0).sum(axis=0)).T


@kernel
def _products(ln_ratios: Array, smaller: Array, active: Array, products: Array) -> None:
    """Of f L + 1 - f over the larger of L and 1. ``smaller`` is the smaller of those two, on that scale."""
    for at in range(len(active)):
        for bead in range(len(ln_ratios)):
            for point in range(ln_ratios.shape[1]):
                share = active[at] if ln_ratios[bead, point] > 0 else 1 - active[at]
                products[at, point] *= share + (1 - share) * smaller[bead, point]


@dataclass(frozen=True)
class Pooling:
    """``point`` is the best forming, breaking and active share. ``spread`` is estimated even if it is not significant.

    ``penalised_ln_p`` is less the penalties for what was added to plain shared rates. ``start`` is None where the beads
    began at equilibrium, and otherwise holds the (K,) probabilities of their first states.
    """

    likelihood: Likelihood
    region: Region
    point: Array
    penalised_ln_p: float
    start: Array | None
    spread: Array
    heterogeneous: Array
    converged: bool = True

    @property
    def used_spread(self) -> Array | None:
        return self.spread if self.heterogeneous.any() else None

    @cached_property
    def _classes(self) -> Array:
        return self.likelihood.classes(self.point, self.used_spread)

    @property
    def p_active(self) -> Array:
        return self._classes[0]

    @property
    def p_junk(self) -> Array:
        return self._classes[2]

    @cached_property
    def own_rates(self) -> Array:
        """(n_beads, 2): the forming and breaking that each bead is decoded with."""
        if self.used_spread is None:
            return np.tile(self.point[:2], (len(self.p_active), 1))
        return self.likelihood.own_rates(self.point, self.spread)

    def without_each_bead(self) -> Array:
        """(n_beads, 2): the best forming and breaking if that bead is left out."""
        axes = self.point[:2, None] + OWN_RATES[::2]
        ln_ratios = self.likelihood.per_bead(axes[0], axes[1], self.used_spread).reshape(len(self.p_active), -1)
        each = np.logaddexp(
            self.likelihood.with_junk(ln_ratios) + math.log(self.point[2]), math.log(max(1 - self.point[2], 1e-300))
        )
        best = np.divmod(np.argmax(each.sum(axis=0) - each, axis=1), axes.shape[1])
        return np.column_stack([axes[0, best[0]], axes[1, best[1]]])


def pool(grid: RateGrid, by_first_state: Array, ln_junk: Array) -> Pooling:
    """From the (n_beads, F, B, K) surfaces. Each further term is taken only if it pays its penalty."""
    n_beads, n_states = len(by_first_state), len(grid.graph)
    if n_beads == 1:  # One bead shows nothing of the other terms.
        anywhere = np.full(n_states, 1 / n_states)
        likelihood = Likelihood.of(grid, by_first_state, np.full(1, -np.inf), anywhere)
        region = likelihood.region(all_active=True)
        return Pooling(likelihood, region, region.point, region.ln_p, anywhere, np.zeros(2), np.zeros(2, bool))

    likelihood, penalty = Likelihood.of(grid, by_first_state, ln_junk), 0.0
    region = likelihood.region()
    first_states = _first_states(likelihood, by_first_state, region.point)
    unsettled = Likelihood.of(grid, by_first_state, ln_junk, first_states)
    at_equilibrium = (freely := unsettled.region()).ln_p - region.ln_p < STRONG + n_states - 2
    if not at_equilibrium:
        likelihood, region, penalty = unsettled, freely, STRONG

    likelihood = replace(likelihood, centre=(region.point[0], region.point[1]))
    varied, in_step = (likelihood.with_spread(region.point[2], in_step=each) for each in (False, True))
    spread = np.where(varied.point[3:] > 1.5 * _SPREAD_LIMITS[0], varied.point[3:], 0.0) * (varied.ln_p > region.ln_p)
    heterogeneous = (spread > _LEAST_SPREAD) & (max(varied.ln_p - DROP_95, in_step.ln_p - WEAK) > region.ln_p)
    heterogeneous &= likelihood.classes(region.point)[0].sum() > 2.5  # Two beads have no typical one.
    if heterogeneous.any():
        spread = varied.point[3:]
        region, penalty = likelihood.region(spread), penalty + DROP_95

    simpler = likelihood.region(spread if heterogeneous.any() else None, all_active=True)
    point = simpler.point if simpler.ln_p > region.ln_p - WEAK else region.point
    ln_p = max(simpler.ln_p, region.ln_p - WEAK) - penalty
    start = None if at_equilibrium else first_states
    return Pooling(likelihood, region, point, ln_p, start, spread, heterogeneous, varied.converged)


def _first_states(likelihood: Likelihood, by_first_state: Array, point: Array) -> Array:
    """The share of the active beads that began in each state."""
    grid = likelihood.grid
    ln_p = grid.interpolated(np.moveaxis(by_first_state, -1, 1), point[:1], point[1:2])[..., 0, 0]
    start, p_active = grid.equilibrium(point[0], point[1]), likelihood.classes(point)[0]
    for _ in range(10):
        counts = p_active @ softmax(ln_p + np.log(start), axis=1) + 0.1
        start = counts / counts.sum()
    return start

"""The maximum of the objective on the surfaces, and the 95% region around it (Method, equation 11)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from ...arrays import Array
from ..model import priors
from ..model.transitions import Kinetics
from .region import Region
from .surfaces import OWN_FACTORS, Surfaces

_ACTIVE_SHARES = (1e-3, 1.0)
_SPREADS = (0.06, 1.5)


@dataclass(frozen=True)
class Profile:
    """What the surfaces of some beads say.

    Attributes
    ----------
    best
        ln of the factors on forming and on breaking, and the share of active tethers.
    spread : (2,)
        The SD between beads of ln of each factor. It is estimated even where it is not significant.
    heterogeneous : (2,)
        Whether it is significant. Then it is in the ``region``, and the factors are those of the median bead.
    gain_of_the_spread
        What it adds to the objective, less its penalty.
    """

    surfaces: Surfaces
    region: Region
    best: Array
    spread: Array
    heterogeneous: Array
    gain_of_the_spread: float = 0.0

    @classmethod
    def of(cls, surfaces: Surfaces) -> "Profile":
        if len(surfaces) == 1:
            region = _region(surfaces, None, (1.0, 1.0))
            return cls(surfaces, region, region.best, np.zeros(2), np.zeros(2, bool))
        region = _region(surfaces, None, _ACTIVE_SHARES)
        spread, gain = _spread(surfaces, region)
        n_active = surfaces.classes(_ln_active(surfaces, region.best, None), region.best[2])[0].sum()
        heterogeneous = (spread > priors.LEAST_SPREAD) & (gain > 0) & (n_active > priors.FEWEST_UNEQUAL_BEADS)
        used_spread = np.maximum(spread, _SPREADS[0]) if heterogeneous.any() else None
        if used_spread is not None:
            region = _region(surfaces, used_spread, _ACTIVE_SHARES)
        all_active = _region(surfaces, used_spread, (1.0, 1.0))
        best = all_active.best if all_active.ln_p > region.ln_p - priors.INACTIVE_PENALTY else region.best
        return cls(surfaces, region, best, spread, heterogeneous, gain * heterogeneous.any())

    @classmethod
    def of_each_bead(cls, surfaces: Surfaces) -> "Profile":
        """Take each bead by itself, as an active one. The region and the maximum then have a first axis of beads."""

        def ln_p(forming: Array, breaking: Array, _shares: Array) -> Array:
            return surfaces.ln_active(forming, breaking)[..., None]

        region = Region.of(ln_p, np.vstack([surfaces.grid.limits, (1.0, 1.0)]), shape=(len(surfaces),))
        return cls(surfaces, region, region.best, np.zeros(2), np.zeros(2, bool))

    @property
    def _used_spread(self) -> Array | None:
        return np.maximum(self.spread, _SPREADS[0]) if self.heterogeneous.any() else None

    @cached_property
    def kinetics(self) -> Kinetics:
        """Return the kinetics at the surfaces' maximum."""
        return self.at(self.best[..., :2])

    def at(self, factors: Array) -> Kinetics:
        """Return the kinetics at these (..., 2) ln factors."""
        scaled = self.surfaces.grid.kinetics.scaled(factors[..., 0], factors[..., 1])
        return scaled.with_share("inactive", 1 - self.best[..., 2:])

    def without_opening(self) -> tuple[Kinetics, float]:
        """Return the best kinetics in which no loop ever opens, and by how much ln P is lower there."""
        surfaces, forming, lowest = self.surfaces, self.surfaces.grid.forming, self.surfaces.grid.breaking[:1]
        ln_p = surfaces.total(surfaces.ln_active(forming, lowest), self.best[2:]).ravel()
        return self.at(np.append(forming[ln_p.argmax()], lowest)), float(self.region.ln_p - ln_p.max())

    @cached_property
    def classes(self) -> Array:
        """Return the (3, n_beads) probabilities that each bead is active, inactive and junk."""
        return self.surfaces.classes(_ln_active(self.surfaces, self.best, self._used_spread), self.best[2])

    @property
    def n_active(self) -> int:
        return max(round(self.classes[0].sum()), 1)

    @cached_property
    def own_factors(self) -> Array:
        """Return the (n_beads, 2) ln factors that each bead is decoded with."""
        if self._used_spread is None:
            return np.tile(self.best[:2], (len(self.surfaces), 1))
        return self.surfaces.own_factors(self.best, self._used_spread)


def _ln_active(surfaces: Surfaces, point: Array, spread: Array | None) -> Array:
    return surfaces.ln_active(point[:1], point[1:2], spread)[:, 0, 0]


def _region(surfaces: Surfaces, spread: Array | None, active_shares: tuple[float, float]) -> Region:
    def ln_p(forming: Array, breaking: Array, shares: Array) -> Array:
        return surfaces.total(surfaces.ln_active(forming, breaking, spread), shares)

    limits = surfaces.grid.limits if spread is None else np.clip(surfaces.grid.limits, *OWN_FACTORS[[0, -1]])
    return Region.of(ln_p, np.vstack([limits, active_shares]))


def _spread(surfaces: Surfaces, alike: Region) -> tuple[Array, float]:
    """Estimate how far the beads' rates differ, and what that gains beyond its penalty."""

    def loss_if_apart(point: Array) -> float:
        return float(alike.ln_p - surfaces.total(_ln_active(surfaces, point, point[3:]), point[2:3])[0])

    def loss_if_in_step(point: Array) -> float:
        # Beads that are faster or slower in both rates alike take fewer events to show it.
        return float(alike.ln_p - surfaces.total(surfaces.ln_active_in_step(point[0], point[2]), point[1:2])[0])

    factors, active, guess = (-2.5, 2.5), alike.best[2], 2 * priors.LEAST_SPREAD
    options = {"method": "L-BFGS-B", "options": {"ftol": 1e-3, "eps": 1e-5}}
    limits = [factors, factors, _ACTIVE_SHARES, _SPREADS, _SPREADS]
    apart = minimize(
        loss_if_apart, [*np.clip(alike.best[:2], *factors), active, guess, guess], bounds=limits, **options
    )
    in_step = minimize(loss_if_in_step, [0, active, guess], bounds=limits[1:4], **options)
    spread = apart.x[3:] * (apart.x[3:] > 1.5 * _SPREADS[0]) * (apart.fun < 0)
    return spread, float(-min(apart.fun, in_step.fun) - priors.SPREAD_PENALTY)

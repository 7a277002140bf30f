"""The learned step model: a Gaussian step times a soft radial wall.

With lengths in units of the reach, p(r | r') = exp(theta . phi) / Z(|r'|), where phi = (r.r', -|r|^2, -|r|^6).
This is an exponential family: a few sums over the steps hold all that a fit needs, and the fit is convex.
"""

from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import i0e, i1e

from ...arrays import Array
from .steps import TABLE_NODES, WALL_POWER, Equilibrium, step_table

NODES = np.linspace(0, 1, 40)  # Starting radii at which Z is computed.
_RADII = (np.arange(128) + 0.5) / 128
# The paper's rho_max is the largest excursion in a control of about 1e5 frames.
_TAIL_BEYOND_RHO_MAX = 1e-5
_PAIRS = np.triu_indices(3)
_TINY = 1e-290  # Z underflows only for a start that the state never reaches.


def _unbiasing() -> Array:
    """The map of values at NODES after which straight lines in rho^2 between them are right on average.

    A chord lies on one side of a curve. Over a long trace that would favour whichever model has the coarser nodes.
    """
    widths = np.diff(NODES**2)
    slopes = np.diff(np.eye(len(NODES)), axis=0) / widths[:, None]
    bends = np.diff(slopes, axis=0) * ((widths[1:] + widths[:-1]) / 2)[:, None]
    return np.eye(len(NODES)) - np.pad(bends, ((1, 1), (0, 0))) / 12


_UNBIASED = _unbiasing()


@dataclass(frozen=True)
class WallMoments:
    """ln Z, and the mean and covariance of phi, for n models (first axis) at each starting radius (last axis).

    The covariances are those of _PAIRS.
    """

    ln_z: Array
    mean: Array
    covariance: Array

    @classmethod
    def at(cls, thetas: Array) -> "WallMoments":
        """At NODES, for (n, 3) thetas. They share theta[0], so that the integral over the angle is done once."""
        radial, ln_largest = _radial(thetas)
        integrals = (radial @ _integrands(float(thetas[0, 0]))).reshape(len(thetas), -1, len(NODES))
        total = np.maximum(integrals[:, 0], _TINY)
        mean, second = integrals[:, 1:4] / total[:, None], integrals[:, 4:] / total[:, None]
        ln_z = np.log(total) + ln_largest[:, None] + abs(thetas[0, 0]) / 2 * NODES**2
        return cls(ln_z @ _UNBIASED.T, mean @ _UNBIASED.T, second - mean[:, _PAIRS[0]] * mean[:, _PAIRS[1]])

    def gradient(self, sums: Array) -> Array:
        """(n, 3) gradient of ln P by theta. ``sums`` holds the sum of phi, then the steps that start at each node."""
        return sums[:, :3] - np.einsum("ns,nis->ni", sums[:, 3:], self.mean)

    def information(self, sums: Array) -> Array:
        return np.einsum("ns,nps->np", sums[:, 3:], self.covariance)[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]


@lru_cache(maxsize=16)
def _around(coupling: float, n_starts: int) -> tuple[Array, Array, Array, Array]:
    """(starts, radii): exp(-|coupling| |r - r'|^2 / 2) integrated over each ring; r r'; and the means of cos and cos^2.

    The beads of one fit share their couplings, and with them this, the costly part of every step model.
    """
    starts = np.linspace(0, 1, n_starts)[:, None]
    argument = coupling * starts * _RADII
    bessel = i0e(argument)
    cosine = i1e(argument) / bessel
    cosine_squared = 1 - np.divide(cosine, argument, out=np.full_like(cosine, 0.5), where=argument != 0)
    ring_area = 2 * np.pi * _RADII / len(_RADII)
    ring_area[0] *= 11 / 12  # The midpoint rule's end correction, for an integrand that starts as r.
    around = np.exp(-abs(coupling) / 2 * (starts - _RADII) ** 2) * bessel * ring_area
    return around, starts * _RADII, cosine, cosine_squared


@lru_cache(maxsize=16)
def _integrands(coupling: float) -> Array:
    """(radii, 10 NODES): ``_around`` times 1, times each part of phi, and times each of their _PAIRS."""
    around, product, cosine, cosine_squared = _around(coupling, len(NODES))
    phi = [product * cosine, -(_RADII**2), -(_RADII**WALL_POWER)]
    pairs = [phi[i] * phi[j] if j else product**2 * cosine_squared for i, j in zip(*_PAIRS, strict=True)]
    return np.concatenate([around * own for own in (1, *phi, *pairs)]).T


def _radial(thetas: Array) -> tuple[Array, Array]:
    """(n, radii): what ``_around`` leaves of the density, over its largest value; and ln of that."""
    exponent = (np.abs(thetas[:, :1]) / 2 - thetas[:, 1:2]) * _RADII**2 - thetas[:, 2:] * _RADII**WALL_POWER
    ln_largest = exponent.max(axis=1)
    return np.exp(exponent - ln_largest[:, None]), ln_largest


def _ln_z(theta: Array, starts: Array) -> Array:
    """At ``starts`` that are evenly spaced from 0 to 1."""
    radial, ln_largest = _radial(theta[None])
    total = _around(float(theta[0]), len(starts))[0] @ radial[0]
    return np.log(np.maximum(total, _TINY)) + ln_largest + abs(theta[0]) / 2 * starts**2


@dataclass(frozen=True)
class WallStep:
    theta: tuple[float, ...]
    reach_nm: float

    @cached_property
    def table(self) -> Array:
        theta, starts = np.array(self.theta), np.linspace(0, 1, TABLE_NODES)
        variance = 0.5 / theta[1]
        mean = theta[0] * variance * starts
        ln_mass = _ln_z(theta, starts) - mean**2 / (2 * variance) - np.log(2 * np.pi * variance)
        reach = self.reach_nm
        sd = np.full(TABLE_NODES, np.sqrt(variance) * reach)
        return step_table(reach, mean * reach, sd, sd, ln_mass, reach, theta[2] / reach**WALL_POWER)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        # The kernel is symmetric in r and r', so the equilibrium density is exp(-V) Z.
        theta = np.array(self.theta)
        around, product, cosine, _ = _around(float(theta[0]), len(NODES))
        weights = around * _radial(theta[None])[0]
        mean_product = np.sum(weights * product * cosine, axis=1) / np.maximum(weights.sum(axis=1), _TINY)
        ln_z = np.interp(_RADII**2, NODES**2, _ln_z(theta, NODES))
        exponent = ln_z - theta[1] * _RADII**2 - theta[2] * _RADII**WALL_POWER
        density = _RADII * np.exp(exponent - exponent.max())
        density /= density.sum()
        variance = density @ _RADII**2
        correlation = density @ np.interp(_RADII**2, NODES**2, mean_product) / variance
        edges = np.linspace(0, self.reach_nm, len(_RADII) + 1)
        rms_nm = float(np.sqrt(variance) * self.reach_nm)
        return Equilibrium(edges, np.r_[0, np.cumsum(density)], rms_nm, float(correlation))

    @cached_property
    def rho_max_nm(self) -> float:
        return float(np.interp(1 - _TAIL_BEYOND_RHO_MAX, self.equilibrium.cumulative, self.equilibrium.rho_nm))

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "wall", **asdict(self)}

"""The learned step model: a Gaussian step times a soft radial wall.

With lengths in units of the reach, p(r | r') = exp(theta . phi) / Z(|r'|), where phi = (r.r', -|r|^2, -|r|^6).
This is an exponential family: a few sums over the steps hold all that a fit needs, and the fit is convex.
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import i0e, i1e

from ..arrays import Array
from .steps import TABLE_NODES, WALL_POWER, Equilibrium, step_table

NODES = np.linspace(0, 1, 40)  # Starting radii at which Z is computed.
_RADII = (np.arange(128) + 0.5) / 128
# The paper's rho_max is the largest excursion in a control of about 1e5 frames.
_TAIL_BEYOND_RHO_MAX = 1e-5


def _radial_weights(theta: Array, starts: Array) -> tuple[Array, Array, Array, Array]:
    """ln Z per start; the distribution of the next radius; the Bessel argument and its scaled I0."""
    argument = theta[0] * starts[:, None] * _RADII
    bessel = i0e(argument)
    exponent = np.abs(argument) - theta[1] * _RADII**2 - theta[2] * _RADII**WALL_POWER
    peak = exponent.max(axis=1)
    weights = np.exp(exponent - peak[:, None]) * bessel * _RADII
    total = weights.sum(axis=1)
    return peak + np.log(total * 2 * np.pi / len(_RADII)), weights / total[:, None], argument, bessel


@dataclass(frozen=True)
class WallMoments:
    """ln Z, and the mean and covariance of phi, at each starting radius."""

    theta: Array
    ln_z: Array
    mean: Array
    covariance: Array

    @classmethod
    def at(cls, theta: Array, starts: Array = NODES) -> "WallMoments":
        ln_z, weights, argument, bessel = _radial_weights(theta, starts)
        cosine = i1e(argument) / bessel
        cosine_squared = 1 - np.divide(cosine, argument, out=np.full_like(cosine, 0.5), where=argument != 0)
        product = starts[:, None] * _RADII
        phi = np.stack(np.broadcast_arrays(product * cosine, -(_RADII**2), -(_RADII**WALL_POWER)), axis=1)
        weighted = phi * weights[:, None]
        mean = weighted.sum(axis=2)
        second = weighted @ phi.transpose(0, 2, 1)
        second[:, 0, 0] = np.sum(weights * product**2 * cosine_squared, axis=1)
        return cls(theta, ln_z, mean, second - mean[:, :, None] * mean[:, None, :])

    def log_likelihood(self, sums: Array) -> float:
        """``sums`` holds the sum of phi, then the number of steps that start at each of NODES."""
        return float(sums[:3] @ self.theta - sums[3:] @ self.ln_z)

    def score(self, sums: Array) -> Array:
        return sums[:3] - sums[3:] @ self.mean

    def improved(self, sums: Array) -> "WallMoments":
        """One damped Newton step towards the best theta whose wall is not negative."""
        score = self.score(sums)
        curvature = np.tensordot(sums[3:], self.covariance, 1)
        curvature += np.diag(1e-10 * np.diag(curvature) + 1e-14)
        move = np.linalg.solve(curvature, score)
        if self.theta[2] + move[2] < 0:
            move[2] = -self.theta[2]
            move[:2] = np.linalg.solve(curvature[:2, :2], score[:2] - curvature[:2, 2] * move[2])
        if move @ score < 1e-5:
            return self
        for damping in 0.5 ** np.arange(10):
            theta = self.theta + damping * move
            if theta[1] > 0 and (trial := WallMoments.at(theta)).log_likelihood(sums) >= self.log_likelihood(sums):
                return trial
        return self

    @classmethod
    def fitted(cls, sums: Array) -> "WallMoments":
        """The maximum-likelihood model, started from the harmonic one."""
        pull = np.clip(sums[0] / max(sums[3:] @ NODES**2, 1e-12), 0.0, 0.99)
        variance = max((-sums[1] - pull * sums[0]) / (2 * max(sums[3:].sum(), 1e-9)), 1e-5)
        moments = cls.at(np.array([pull / variance, 0.5 / variance, 0.0]))
        for _ in range(30):
            if (better := moments.improved(sums)) is moments:
                break
            moments = better
        return moments


@dataclass(frozen=True)
class WallStep:
    theta: tuple[float, ...]
    reach_nm: float

    @cached_property
    def table(self) -> Array:
        theta, starts = np.array(self.theta), np.linspace(0, 1, TABLE_NODES)
        variance = 0.5 / theta[1]
        mean = theta[0] * variance * starts
        ln_mass = _radial_weights(theta, starts)[0] - mean**2 / (2 * variance) - np.log(2 * np.pi * variance)
        reach = self.reach_nm
        sd = np.full(TABLE_NODES, np.sqrt(variance) * reach)
        return step_table(reach, mean * reach, sd, sd, ln_mass, reach, theta[2] / reach**WALL_POWER)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        # The kernel is symmetric in r and r', so the equilibrium density is exp(-V) Z.
        theta = np.array(self.theta)
        moments = WallMoments.at(theta)
        ln_z = np.interp(_RADII**2, NODES**2, moments.ln_z)
        exponent = ln_z - theta[1] * _RADII**2 - theta[2] * _RADII**WALL_POWER
        density = _RADII * np.exp(exponent - exponent.max())
        density /= density.sum()
        variance = density @ _RADII**2
        correlation = density @ np.interp(_RADII**2, NODES**2, moments.mean[:, 0]) / variance
        edges = np.linspace(0, self.reach_nm, len(_RADII) + 1)
        rms_nm = float(np.sqrt(variance) * self.reach_nm)
        return Equilibrium(edges, np.r_[0, np.cumsum(density)], rms_nm, float(correlation))

    @property
    def rho_max_nm(self) -> float:
        return float(np.interp(1 - _TAIL_BEYOND_RHO_MAX, self.equilibrium.cumulative, self.equilibrium.rho_nm))

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "wall", **asdict(self)}

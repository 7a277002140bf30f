"""The learned step model: a Gaussian step times a soft radial wall.

With lengths in units of the reach, p(r | r') = exp(theta . phi) / Z(|r'|), where phi = (r.r', -|r|^2, -|r|^6).
This is the form in which it is saved and sampled. ``standard_step`` has the form in which it is fitted.
"""

from dataclasses import dataclass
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
_TINY = 1e-290  # Z underflows only for a start that the state never reaches.


@lru_cache(maxsize=16)
def _around(coupling: float, n_starts: int) -> tuple[Array, Array, Array]:
    """Return, as (starts, radii): exp(-|coupling| |r - r'|^2 / 2) summed over each ring, r r', and the mean cosine."""
    starts = np.linspace(0, 1, n_starts)[:, None]
    argument = coupling * starts * _RADII
    bessel = i0e(argument)
    cosine = i1e(argument) / bessel
    ring_area = 2 * np.pi * _RADII / len(_RADII)
    ring_area[0] *= 11 / 12  # The midpoint rule's end correction, for an integrand that starts as r.
    around = np.exp(-abs(coupling) / 2 * (starts - _RADII) ** 2) * bessel * ring_area
    return around, starts * _RADII, cosine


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
        around, product, cosine = _around(float(theta[0]), len(NODES))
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
        return {"kind": "wall", "theta": list(self.theta), "reach_nm": self.reach_nm}

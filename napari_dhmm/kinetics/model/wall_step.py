"""The learned step model: a Gaussian step times a soft radial wall.

With lengths in units of the reach, p(r | r') = exp(theta . phi) / Z(|r'|), where phi = (r.r', -|r|^2, -|r|^6).
This is the form in which it is saved and sampled. ``standard_step`` has the form in which it is fitted.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import i0e, i1e

from ...arrays import Array
from ...compiling import kernel
from .steps import TABLE_NODES, WALL_POWER, Equilibrium, step_table

NODES = np.linspace(0, 1, 40)  # Starting radii at which Z is computed.
_RADII = (np.arange(128) + 0.5) / 128
# The first has the midpoint rule's end correction, for an integrand that starts as r.
_RING_AREAS = 2 * np.pi * _RADII / len(_RADII) * np.r_[11 / 12, np.ones(len(_RADII) - 1)]
_BESSEL_CELLS = 2048
# The paper's rho_max is the largest excursion in a control of about 1e5 frames.
_TAIL_BEYOND_RHO_MAX = 1e-5
_TINY = 1e-290  # Z underflows only for a start that the state never reaches.


def _bessel_table() -> Array:
    """Tabulate exp(-x) I0(x) sqrt(1 + x) and I1(x) / I0(x), which are both smooth in x / (1 + x) from 0 to 1."""
    shares = np.linspace(0, 1 - 1e-9, _BESSEL_CELLS + 1)
    x = shares / (1 - shares)
    return np.column_stack([i0e(x) * np.sqrt(1 + x), i1e(x) / i0e(x)])


_BESSEL = _bessel_table()


@kernel
def _integrals(coupling: float, spring: float, wall: float, starts: Array, bessel: Array) -> tuple[Array, Array]:
    """Return ln Z and the mean of r.r' for each start. Around each ring, the integral is a Bessel function."""
    exponents, ln_largest = np.empty(len(_RADII)), -np.inf
    for ring, radius in enumerate(_RADII):
        exponents[ring] = (abs(coupling) / 2 - spring) * radius**2 - wall * radius**WALL_POWER
        ln_largest = max(ln_largest, exponents[ring])
    ln_z, mean_products = np.empty(len(starts)), np.empty(len(starts))
    for at, start in enumerate(starts):
        total, products = 0.0, 0.0
        for ring, radius in enumerate(_RADII):
            x = abs(coupling) * start * radius
            place = x / (1 + x) * _BESSEL_CELLS if x < np.inf else 0.0
            cell = min(int(place), _BESSEL_CELLS - 1)
            around = bessel[cell, 0] + (place - cell) * (bessel[cell + 1, 0] - bessel[cell, 0])
            cosine = bessel[cell, 1] + (place - cell) * (bessel[cell + 1, 1] - bessel[cell, 1])
            exponent = exponents[ring] - ln_largest - abs(coupling) / 2 * (start - radius) ** 2
            weight = math.exp(exponent) * around / math.sqrt(1 + x) * _RING_AREAS[ring]
            total += weight
            products += weight * cosine * start * radius
        ln_z[at] = math.log(max(total, _TINY)) + ln_largest + abs(coupling) / 2 * start**2
        mean_products[at] = math.copysign(products, coupling) / max(total, _TINY)
    return ln_z, mean_products


@dataclass(frozen=True)
class WallStep:
    theta: tuple[float, ...]
    reach_nm: float

    def _integrals(self, starts: Array) -> tuple[Array, Array]:
        coupling, spring, wall = map(float, self.theta)
        return _integrals(coupling, spring, wall, starts, _BESSEL)

    @cached_property
    def table(self) -> Array:
        theta, starts = np.array(self.theta), np.linspace(0, 1, TABLE_NODES)
        variance = 0.5 / theta[1]
        mean = theta[0] * variance * starts
        ln_mass = self._integrals(starts)[0] - mean**2 / (2 * variance) - np.log(2 * np.pi * variance)
        reach = self.reach_nm
        sd = np.full(TABLE_NODES, np.sqrt(variance) * reach)
        return step_table(reach, mean * reach, sd, sd, ln_mass, reach, theta[2] / reach**WALL_POWER)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        # The kernel is symmetric in r and r', so the equilibrium density is exp(-V) Z.
        theta = np.array(self.theta)
        ln_z, mean_product = self._integrals(NODES)
        ln_z = np.interp(_RADII**2, NODES**2, ln_z)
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

"""A physical tether: a sphere on a worm-like chain, diffusing in 3D above a wall.

It shares nothing with the step models of the fit, which is what makes it a test of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, kernel
from ..kinetics.sampling import regime_schedule

_NM_PER_BP = 0.34
_PERSISTENCE_NM = 45.0
_KT_OVER_6_PI_VISCOSITY = 2.2e8  # nm^3/s, in water at room temperature.
_SUBSTEP_S = 5e-4
_MAX_EXTENSION_TO_LOOP = 0.85  # Of the looped contour length.


@dataclass(frozen=True)
class Tether:
    """Defaults are the lambda construct of the paper.

    ``changes`` lists (time_s, tau_lf_s, tau_lb_s) of later regimes.
    """

    tau_lf_s: float = 5.8
    tau_lb_s: float = 9.9
    length_bp: float = 3477
    looped_bp: float = 1160
    bead_radius_nm: float = 240.0
    second_anchor_nm: float = 0.0
    changes: Sequence[tuple[float, float, float]] = ()

    def can_loop(self, xyz_nm: Array) -> Array:
        """Where the chain is slack enough for a loop to form; tau_LF counts only this time."""
        x, y, gap = xyz_nm.T
        extension = np.sqrt(x**2 + y**2 + (gap + self.bead_radius_nm) ** 2) - self.bead_radius_nm
        return extension < _MAX_EXTENSION_TO_LOOP * self.looped_bp * _NM_PER_BP

    def simulate(self, n: int, dt_s: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """(n, 3) x, y and the gap under the bead in nm, and (n,) whether it is looped."""
        lifetimes, regime = regime_schedule(n, dt_s, self.tau_lf_s, self.tau_lb_s, self.changes)
        substeps = math.ceil(dt_s / _SUBSTEP_S)
        contours = np.array([self.length_bp, self.looped_bp]) * _NM_PER_BP
        step_nm = math.sqrt(2 * _KT_OVER_6_PI_VISCOSITY / self.bead_radius_nm * dt_s / substeps)
        chances = dt_s / substeps / lifetimes
        return _diffuse(
            regime, chances, substeps, contours, self.bead_radius_nm, self.second_anchor_nm / 2, step_nm, rng
        )


@kernel
def _chain_energy(x: float, y: float, gap: float, radius: float, contour: float) -> float:
    """Marko-Siggia free energy in kT of a chain that reaches the nearest point of the bead."""
    stretch = (math.sqrt(x * x + y * y + (gap + radius) ** 2) - radius) / contour
    if gap < 0 or stretch >= 1:
        return 1e30
    return contour / _PERSISTENCE_NM * (0.25 / (1 - stretch) - 0.25 * (1 + stretch) + 0.5 * stretch**2)


@kernel
def _energy(x: float, y: float, gap: float, radius: float, contour: float, half_span: float) -> float:
    first = _chain_energy(x - half_span, y, gap, radius, contour)
    return first + _chain_energy(x + half_span, y, gap, radius, contour) if half_span else first


@kernel
def _diffuse(
    regime: Array,
    chances: Array,
    substeps: int,
    contours: Array,
    radius: float,
    half_span: float,
    step: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Metropolis dynamics: small steps give Brownian motion, and the equilibrium is exact."""
    positions, states = np.empty((len(regime), 3)), np.empty(len(regime), np.int8)
    x, y, gap, state = 0.0, 0.0, 0.1 * contours[1], int(chances[0, 1] == 0 and chances[0, 0] > 0)
    for t in range(-50, len(regime)):
        for _ in range(substeps):
            if rng.random() < chances[regime[max(t, 0)], state]:
                extension = math.sqrt(x * x + y * y + (gap + radius) ** 2) - radius
                if state == 1 or extension < _MAX_EXTENSION_TO_LOOP * contours[1]:
                    state = 1 - state
            energy = _energy(x, y, gap, radius, contours[state], half_span)
            near = radius / (gap + radius)
            lateral = step * math.sqrt(1 - 9 / 16 * near + near**3 / 8 - 45 / 256 * near**4 - near**5 / 16)  # Faxen
            new_x, new_y = x + lateral * rng.standard_normal(), y + lateral * rng.standard_normal()
            moved = _energy(new_x, new_y, gap, radius, contours[state], half_span)
            if rng.standard_exponential() > moved - energy:
                x, y, energy = new_x, new_y, moved
            new_gap = gap + 0.55 * step * rng.standard_normal()
            if rng.standard_exponential() > _energy(x, y, new_gap, radius, contours[state], half_span) - energy:
                gap = new_gap
        if t >= 0:
            positions[t, 0], positions[t, 1], positions[t, 2], states[t] = x, y, gap, state
    return positions, states

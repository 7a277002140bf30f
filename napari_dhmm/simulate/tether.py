"""A physical tether: a sphere on a worm-like chain, diffusing in 3D above a wall.

It shares nothing with the step models of the fit, which is what makes it a test of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..compiling import inlined, kernel
from ..kinetics.model.sampling import regime_schedule

UNLOOPED, LOOPED, ADSORBED = range(3)
_NM_PER_BP = 0.34
_PERSISTENCE_NM = 45.0
_KT_PN_NM = 4.1
_KT_OVER_6_PI_VISCOSITY = 2.2e8  # nm^3/s, in water at room temperature.
_SUBSTEP_S, _SUBSTEP_RADIUS_NM = 5e-4, 240.0  # A smaller bead is faster, and needs shorter substeps.
_MAX_EXTENSION_TO_LOOP = 0.85  # Of the contour length that is left.
_FORBIDDEN = 1e30
_FLOW_RAMP_S = 2.0

# Kinds of dwell in one state: the share of each, and its lifetime. Only the ratios of the lifetimes count.
Kinds = Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Adsorption:
    """The DNA sticks to the glass ``offset_nm`` from its anchor, which leaves ``free_bp`` of it free.

    ``every_s`` counts only the time in which the bead is near enough. As a ``second_tether``, another DNA of
    ``free_bp`` holds the bead from there, and the first stays as it is. With no offset it is a second loop, and
    the two turn into each other after ``exchange_s``.
    """

    every_s: float = 20.0
    lasting_s: float = 15.0
    offset_nm: float = 60.0
    free_bp: float = 570.0
    same_place: bool = True
    second_tether: bool = False
    exchange_s: float = np.inf


@dataclass(frozen=True)
class Tether:
    """Defaults are the lambda construct of the paper.

    ``changes`` lists (time_s, tau_lf_s, tau_lb_s) of later regimes. Unless the bead ``rotates``, the chain ends at its
    nearest point. A position is the mean over the last ``exposure`` share of its time step. ``flow_pn`` pulls along x,
    throughout or only ``flow_during_s``.
    The DNA loses the share ``shortening`` of its length by the end, at an even pace.
    """

    tau_lf_s: float = 5.8
    tau_lb_s: float = 9.9
    length_bp: float = 3477
    looped_bp: float = 1160
    bead_radius_nm: float = 240.0
    second_anchor_nm: float = 0.0
    changes: Sequence[tuple[float, float, float]] = ()
    rotates: bool = False
    exposure: float = 0.0
    flow_pn: float = 0.0
    unlooped_kinds: Kinds = ((1.0, 1.0),)
    looped_kinds: Kinds = ((1.0, 1.0),)
    adsorption: Adsorption | None = None
    shortening: float = 0.0
    flow_during_s: tuple[float, float] = (0.0, np.inf)

    def simulate(self, n: int, dt_s: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """(n, 3) x, y and the gap under the bead in nm, and (n,) whether it is looped."""
        xyz_nm, states, _ = self.run(n, dt_s, rng)
        return xyz_nm, (states == LOOPED).astype(np.int8)

    def run(self, n: int, dt_s: float, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Positions, states, and where the chain is slack enough for a loop to form; tau_LF counts only that time."""
        substeps = math.ceil(dt_s / _SUBSTEP_S * max(_SUBSTEP_RADIUS_NM / self.bead_radius_nm, 1))
        substep_s, sticking = dt_s / substeps, self.adsorption or Adsorption(every_s=np.inf)
        lifetimes, regime = regime_schedule(n, dt_s, self.tau_lf_s, self.tau_lb_s, self.changes, substep_s)
        physics = _Physics(
            radius=float(self.bead_radius_nm),
            unlooped=self.length_bp * _NM_PER_BP,
            looped=self.looped_bp * _NM_PER_BP,
            half_span=self.second_anchor_nm / 2,
            force=self.flow_pn / _KT_PN_NM,
            step=math.sqrt(2 * _KT_OVER_6_PI_VISCOSITY / self.bead_radius_nm * substep_s),
            rotates=self.rotates,
            substeps=substeps,
            exposed=max(round(self.exposure * substeps), 1),
            adsorbing=substep_s / sticking.every_s,
            desorbing=substep_s / sticking.lasting_s,
            offset=float(sticking.offset_nm),
            adsorbed=sticking.free_bp * _NM_PER_BP,
            same_place=sticking.same_place,
            second_tether=sticking.second_tether,
            exchanging=substep_s / sticking.exchange_s,
        )
        kinds = _with_unit_mean(self.unlooped_kinds), _with_unit_mean(self.looped_kinds)
        times_s, (on_s, off_s) = np.arange(n) * dt_s, self.flow_during_s
        flowing = np.clip(np.minimum(times_s - on_s if on_s else np.inf, off_s - times_s) / _FLOW_RAMP_S, 0, 1)
        return _diffuse(regime, flowing, substep_s / lifetimes, physics, float(self.shortening), *kinds, rng)


def _with_unit_mean(kinds: Kinds) -> Array:
    shares, lifetimes = np.array(kinds, float).T
    return np.column_stack([shares / shares.sum(), lifetimes / np.average(lifetimes, weights=shares)])


class _Physics(NamedTuple):
    """Lengths are in nm, energies in kT, and chances are per substep. A state's name stands for its contour length."""

    radius: float
    unlooped: float
    looped: float
    half_span: float
    force: float
    step: float
    rotates: bool
    substeps: int
    exposed: int
    adsorbing: float
    desorbing: float
    offset: float
    adsorbed: float
    same_place: bool
    second_tether: bool
    exchanging: float


Vector = tuple[float, float, float]


@inlined
def _extension(bead: Vector, facing: Vector, anchor_x: float, anchor_y: float, physics: _Physics) -> float:
    """From an anchor to the chain's end on the bead, which lies in the direction ``facing`` from its centre."""
    x, y, height = bead[0] - anchor_x, bead[1] - anchor_y, bead[2] + physics.radius
    if not physics.rotates:
        return math.sqrt(x * x + y * y + height**2) - physics.radius
    radius = physics.radius
    return math.sqrt((x + radius * facing[0]) ** 2 + (y + radius * facing[1]) ** 2 + (height + radius * facing[2]) ** 2)


@inlined
def _chain_energy(extension: float, contour: float) -> float:
    """The free energy of Marko and Siggia."""
    stretch = extension / contour
    if stretch >= 1:
        return _FORBIDDEN
    return contour / _PERSISTENCE_NM * (0.25 / (1 - stretch) - 0.25 * (1 + stretch) + 0.5 * stretch**2)


@inlined
def _energy(bead: Vector, facing: Vector, state: int, site: tuple[float, float], physics: _Physics) -> float:
    if bead[2] < 0:
        return _FORBIDDEN
    energy = -physics.force * bead[0]
    if state == ADSORBED:
        energy += _chain_energy(_extension(bead, facing, site[0], site[1], physics), physics.adsorbed)
        if not physics.second_tether:
            return energy
    contour = physics.looped if state == LOOPED else physics.unlooped
    energy += _chain_energy(_extension(bead, facing, physics.half_span, 0.0, physics), contour)
    if physics.half_span:
        energy += _chain_energy(_extension(bead, facing, -physics.half_span, 0.0, physics), contour)
    return energy


@inlined
def _moved(
    bead: Vector, facing: Vector, state: int, site: tuple[float, float], physics: _Physics, rng: np.random.Generator
) -> tuple[Vector, Vector]:
    """Metropolis dynamics: small steps give Brownian motion, and the equilibrium is exact."""
    energy, near = _energy(bead, facing, state, site, physics), physics.radius / (bead[2] + physics.radius)
    lateral = physics.step * math.sqrt(1 - 9 / 16 * near + near**3 / 8 - 45 / 256 * near**4 - near**5 / 16)  # Faxen
    trial = bead[0] + lateral * rng.standard_normal(), bead[1] + lateral * rng.standard_normal(), bead[2]
    tried = _energy(trial, facing, state, site, physics)
    if rng.standard_exponential() > tried - energy:
        bead, energy = trial, tried
    trial = bead[0], bead[1], bead[2] + 0.55 * physics.step * rng.standard_normal()
    tried = _energy(trial, facing, state, site, physics)
    if rng.standard_exponential() > tried - energy:
        bead, energy = trial, tried
    if physics.rotates:
        angle = math.sqrt(0.75) * physics.step / physics.radius  # Stokes' drag on a turning sphere.
        x = facing[0] + angle * rng.standard_normal()
        y = facing[1] + angle * rng.standard_normal()
        z = facing[2] + angle * rng.standard_normal()
        norm = math.sqrt(x * x + y * y + z * z)
        trial = x / norm, y / norm, z / norm
        if rng.standard_exponential() > _energy(bead, trial, state, site, physics) - energy:
            facing = trial
    return bead, facing


@kernel
def _draw_lifetime(kinds: Array, rng: np.random.Generator) -> float:
    if len(kinds) == 1:
        return 1.0
    return kinds[np.count_nonzero(np.cumsum(kinds[:-1, 0]) < rng.random()), 1]


@kernel
def _draw_site(offset: float, rng: np.random.Generator) -> tuple[float, float]:
    angle = 2 * math.pi * rng.random()
    return offset * math.cos(angle), offset * math.sin(angle)


@kernel
def _diffuse(
    regime: Array,
    flowing: Array,
    chances: Array,
    physics: _Physics,
    shortening: float,
    unlooped: Array,
    looped: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """``chances`` is per regime, of forming and of breaking a loop. ``unlooped`` and ``looped`` are the kinds."""
    n = len(regime)
    positions, states, slack = np.zeros((n, 3)), np.empty(n, np.int8), np.empty(n, np.bool_)
    bead, facing = (0.0, 0.0, 0.1 * physics.looped), (0.0, 0.0, -1.0)
    state = LOOPED if chances[0, 1] == 0 and chances[0, 0] > 0 else UNLOOPED
    lifetime = _draw_lifetime(looped if state == LOOPED else unlooped, rng)
    site = _draw_site(physics.offset, rng) if physics.adsorbing else (0.0, 0.0)
    whole = physics
    for t in range(-50, n):
        kept = 1 - shortening * max(t, 0) / n
        force = whole.force * flowing[max(t, 0)]
        physics = _Physics(whole.radius, kept * whole.unlooped, kept * whole.looped, whole.half_span, force, *whole[5:])
        reach = _MAX_EXTENSION_TO_LOOP * physics.looped
        for substep in range(physics.substeps):
            chance = rng.random()
            if state != UNLOOPED and 1 - chance < physics.exchanging:
                other = physics.looped if state == ADSORBED else physics.adsorbed
                if _extension(bead, facing, 0.0, 0.0, physics) < _MAX_EXTENSION_TO_LOOP * other:
                    state = LOOPED + ADSORBED - state
            elif state == ADSORBED:
                state = UNLOOPED if chance < physics.desorbing else ADSORBED
            elif chance < chances[regime[max(t, 0)], state] / lifetime:
                if state == LOOPED or _extension(bead, facing, 0.0, 0.0, physics) < reach:
                    state = 1 - state
                    lifetime = _draw_lifetime(looped if state == LOOPED else unlooped, rng)
            elif state == UNLOOPED and 1 - chance < physics.adsorbing:
                site = site if physics.same_place else _draw_site(physics.offset, rng)
                if _extension(bead, facing, site[0], site[1], physics) < _MAX_EXTENSION_TO_LOOP * physics.adsorbed:
                    state = ADSORBED
            bead, facing = _moved(bead, facing, state, site, physics, rng)
            if t >= 0 and substep >= physics.substeps - physics.exposed:
                for axis in range(3):
                    positions[t, axis] += bead[axis] / physics.exposed
        if t >= 0:
            states[t], slack[t] = state, _extension(bead, facing, 0.0, 0.0, physics) < reach
    return positions, states, slack

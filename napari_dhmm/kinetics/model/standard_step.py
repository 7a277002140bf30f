"""The one step density that every state has, at unit size (Method, equation 1).

    p(z | z') = exp(a z.z' - b |z|^2 - c |z|^6) / Z(|z'|)

Two numbers give its shape. The *mobility* is ln of the time step over the bead's correlation time. The *hardness* is ln
of how much a wall, and not a spring, ends the range. Z has no closed form, so it is tabulated once against both.
"""

from functools import cache

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.special import i0e

from ...arrays import Array, ln_sum
from .wall_step import WallStep

SQUARED_REACH = 12.0  # Even a harmonic tether is beyond it only once in 160,000 frames.
NODES = np.linspace(0, SQUARED_REACH, 49)  # The values of |z'|^2 at which ln Z is given.
A, B, C, LN_RMS, SQUARED_GATE, LN_Z = range(6)  # The columns of a step. ln Z takes one for each node.

_MOBILITIES = np.linspace(-7.5, 2.1, 25)
_HARDNESSES = np.linspace(-7.0, 2.5, 20)
_RADII = (np.arange(192) + 0.5) / 192 * np.sqrt(SQUARED_REACH)
_UNIT_WALL = 0.129  # The density exp(-0.129 |z|^6) has an RMS of 1.
_BEYOND_THE_GATE = 1e-5  # The paper's rho_max is the largest excursion in a control of about 1e5 frames.


def standard_steps(mobility: Array, hardness: Array) -> Array:
    """Return the columns of the step with each of these shapes, along a new last axis."""
    mobility = np.clip(mobility, _MOBILITIES[0], _MOBILITIES[-1])
    hardness = np.clip(hardness, _HARDNESSES[0], _HARDNESSES[-1])
    a, b, c = _coefficients(mobility, hardness)
    tabulated = _spline()(np.stack([mobility, hardness], axis=-1))
    steps = np.concatenate([np.stack([a, b, c], axis=-1), tabulated], axis=-1)
    steps[..., LN_Z:] += _ln_z_of_a_free_step(a[..., None])
    return steps


def wall_step(size: float, mobility: float, hardness: float) -> WallStep:
    """Give the same density in nm, in the form in which models are saved and sampled. ``size`` is ln of its RMS."""
    a, b, c, ln_rms = standard_steps(np.array(mobility), np.array(hardness))[: LN_RMS + 1].tolist()
    reach_nm = float(np.sqrt(SQUARED_REACH) * np.exp(size - ln_rms))
    return WallStep((a * SQUARED_REACH, b * SQUARED_REACH, c * SQUARED_REACH**3), reach_nm)


def _coefficients(mobility: Array, hardness: Array) -> tuple[Array, Array, Array]:
    """Without a wall these make an autoregressive tether with an RMS of 1. The wall takes over from its spring."""
    correlation = np.exp(-np.exp(mobility))
    wall = np.exp(hardness)
    a = 2 * correlation / (1 - correlation**2)
    b = np.exp(-wall * (1 - correlation)) / (1 - correlation**2)
    c = wall * _UNIT_WALL / (1 + correlation)
    return a, b, c


def _ln_z_of_a_free_step(a: Array) -> Array:
    """This part of ln Z is large at high frame rates, and is kept out of the table so that the rest is precise."""
    return a / 2 * NODES


@cache
def _spline() -> NdBSpline:
    table = np.array([_tabulated(mobility) for mobility in _MOBILITIES])
    along_mobility = make_interp_spline(_MOBILITIES, table, k=5)
    along_both = make_interp_spline(_HARDNESSES, along_mobility.c, k=5, axis=1)
    return NdBSpline((along_mobility.t, along_both.t), along_both.c.swapaxes(0, 1), k=5)


def _tabulated(mobility: float) -> Array:
    """Integrate the columns from LN_RMS on, for each hardness."""
    a, b, c = _coefficients(np.array(mobility), _HARDNESSES[:, None])
    starts = np.sqrt(NODES)[:, None]
    ring_areas = 2 * np.pi * _RADII * (_RADII[1] - _RADII[0])
    ring_areas[0] *= 11 / 12  # The midpoint rule's end correction, for an integrand that starts as r.
    # The density is a free Gaussian step, which is integrated around each ring, times a Boltzmann factor.
    ln_free_step = np.log(i0e(a * starts * _RADII) * ring_areas) - a / 2 * (starts - _RADII) ** 2
    ln_boltzmann = -(b - a / 2) * _RADII**2 - c * _RADII**6
    ln_z = ln_sum(ln_free_step + ln_boltzmann[:, None])

    # The free step is symmetric in its two ends, so the equilibrium density is the Boltzmann factor times Z.
    ln_equilibrium = ln_boltzmann + make_interp_spline(NODES, ln_z, axis=1)(_RADII**2)
    equilibrium = ring_areas * np.exp(ln_equilibrium - ln_equilibrium.max(axis=1, keepdims=True))
    equilibrium /= equilibrium.sum(axis=1, keepdims=True)
    ln_rms = np.log(equilibrium @ _RADII**2) / 2
    gates = [np.interp(1 - _BEYOND_THE_GATE, np.cumsum(density), _RADII) for density in equilibrium]

    # A chord lies on one side of a curve. With this shift, straight lines between the nodes are right on average.
    ln_z[:, 1:-1] -= np.diff(ln_z, 2) / 12
    return np.column_stack([ln_rms, np.square(gates), ln_z])

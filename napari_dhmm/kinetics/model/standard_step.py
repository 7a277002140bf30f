"""The one step density that every state has, at unit size (Method, equation 1).

    p(z | z') = exp(a z.z' - b |z|^2 - c |z|^6) / Z(|z'|)

Two numbers give its shape. The *mobility* is ln of the time step over the bead's correlation time. The *hardness* is ln
of how much a wall, and not a spring, ends the range. At high frame rates the terms above nearly cancel, so it is
evaluated as

    ln p = - jump |z - z'|^2 - spring |z|^2 - wall |z|^6 - ln Y(|z'|^2)

Y has no closed form. Its logarithm is taken as a polynomial, which is tabulated once against the two numbers.
"""

from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial.polynomial import polyfit
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.special import i0e

from ...arrays import Array, ln_sum
from ...compiling import inner, kernel
from .wall_step import WallStep

SQUARED_REACH = 12.0  # Even a harmonic tether is beyond it only once in 160,000 frames.
JUMP, SPRING, WALL, LN_RMS, SQUARED_GATE, LN_Y = range(6)  # The columns of a step. ln Y takes one for each power.
DEGREE = 9  # That of ln Y. It is then right to 0.001, as an RMS over the steps of any tether.
_N_COLUMNS, _ORDER = LN_Y + DEGREE + 1, 6  # The table is interpolated by splines of this order.

_STARTS = np.linspace(0, SQUARED_REACH, 49)  # The values of |z'|^2 at which Y is integrated.
_MOBILITIES = np.linspace(-7.5, 2.1, 25)
_HARDNESSES = np.linspace(-7.0, 2.5, 20)
_RADII = (np.arange(192) + 0.5) / 192 * np.sqrt(SQUARED_REACH)
_TRAPEZOID = np.where(_STARTS > 0, 1.0, 0.5)
_UNIT_WALL = 0.129  # The density exp(-0.129 |z|^6) has an RMS of 1.
_BEYOND_THE_GATE = 1e-5  # The paper's rho_max is the largest excursion in a control of about 1e5 frames.


def standard_steps(mobility: Array, hardness: Array) -> Array:
    """Return (..., 3, n_columns): the step with each of these shapes, and its derivatives by those two."""
    steps = _interpolated(_series(), np.array(mobility, float).ravel(), np.array(hardness, float).ravel())
    return steps.reshape(*np.shape(mobility), 3, _N_COLUMNS)


def wall_steps(sizes: Array, mobility: Array, hardness: Array) -> list[tuple[WallStep, ...]]:
    """Give the same densities in nm, in the form in which models are saved and sampled.

    The arrays are (n_models, n_levels), and a size is ln of an RMS.
    """
    jump, spring, wall, ln_rms = np.moveaxis(standard_steps(mobility, hardness)[..., 0, : LN_RMS + 1], -1, 0)
    thetas = np.stack([2 * jump * SQUARED_REACH, (jump + spring) * SQUARED_REACH, wall * SQUARED_REACH**3], axis=-1)
    reaches_nm = np.sqrt(SQUARED_REACH) * np.exp(sizes - ln_rms)
    by_model = zip(thetas.tolist(), reaches_nm.tolist(), strict=True)
    return [tuple(map(WallStep, map(tuple, its_thetas), its_reaches_nm)) for its_thetas, its_reaches_nm in by_model]


@kernel
def _interpolated(series: Array, mobilities: Array, hardnesses: Array) -> Array:
    steps = np.zeros((len(mobilities), 3, _N_COLUMNS))
    powers_of_mobility, powers_of_hardness = np.empty((2, _ORDER)), np.empty((2, _ORDER))
    for at in range(len(steps)):
        row = _fill_in_powers(mobilities[at], _MOBILITIES, powers_of_mobility)
        column = _fill_in_powers(hardnesses[at], _HARDNESSES, powers_of_hardness)
        for quantity in range(_N_COLUMNS):
            for i in range(_ORDER):
                value, slope = 0.0, 0.0
                for j in range(_ORDER):
                    value += series[row, column, quantity, i, j] * powers_of_hardness[0, j]
                    slope += series[row, column, quantity, i, j] * powers_of_hardness[1, j]
                steps[at, 0, quantity] += value * powers_of_mobility[0, i]
                steps[at, 1, quantity] += value * powers_of_mobility[1, i]
                steps[at, 2, quantity] += slope * powers_of_mobility[0, i]
    return steps


@inner
def _fill_in_powers(value: float, grid: Array, powers: Array) -> int:
    """Return the cell of a value. Fill in the powers of its distance from the cell's middle, and their derivatives.

    Beyond the grid nothing changes any more.
    """
    on_the_grid, spacing = min(max(value, grid[0]), grid[-1]), grid[1] - grid[0]
    cell = min(max(int((on_the_grid - grid[0]) / spacing), 0), len(grid) - 2)
    powers[0, 0], powers[1, 0] = 1.0, 0.0
    for power in range(1, _ORDER):
        powers[0, power] = powers[0, power - 1] * (on_the_grid - grid[cell] - spacing / 2)
        powers[1, power] = powers[0, power - 1] * power * (on_the_grid == value)
    return cell


@cache
def _series() -> Array:
    """Expand a spline through the table about the middle of each cell. That is faster to evaluate, with its slopes.

    The result is indexed [mobility, hardness, column, power of mobility, power of hardness].
    """
    table = np.array([_tabulated(mobility) for mobility in _MOBILITIES])
    along_mobility = make_interp_spline(_MOBILITIES, table, k=_ORDER - 1)
    along_both = make_interp_spline(_HARDNESSES, along_mobility.c, k=_ORDER - 1, axis=1)
    spline = NdBSpline((along_mobility.t, along_both.t), along_both.c.swapaxes(0, 1), k=_ORDER - 1)
    middles = np.stack(np.meshgrid(*((g[1:] + g[:-1]) / 2 for g in (_MOBILITIES, _HARDNESSES)), indexing="ij"), -1)
    terms = [spline(middles, nu=(i, j)) / (factorial(i) * factorial(j)) for i, j in np.ndindex(_ORDER, _ORDER)]
    return np.stack(terms, axis=-1).reshape(*middles.shape[:2], _N_COLUMNS, _ORDER, _ORDER)


def _tabulated(mobility: float) -> Array:
    """Compute the columns for each hardness."""
    # Without a wall these make an autoregressive tether with an RMS of 1. The wall takes over from its spring.
    correlation, hard = np.exp(-np.exp(mobility)), np.exp(_HARDNESSES[:, None])
    jump = correlation / (1 - correlation**2)
    spring = np.exp(-hard * (1 - correlation)) / (1 - correlation**2) - jump
    wall = hard * _UNIT_WALL / (1 + correlation)

    def ln_boltzmann(squares: Array) -> Array:
        return -spring * squares - wall * squares**3

    # The density is a free Gaussian step, which is integrated around each ring, times a Boltzmann factor.
    starts = np.sqrt(_STARTS)[:, None]
    ring_areas = 2 * np.pi * _RADII * (_RADII[1] - _RADII[0])
    ring_areas[0] *= 11 / 12  # The midpoint rule's end correction, for an integrand that starts as r.
    ln_free_step = np.log(i0e(2 * jump * starts * _RADII) * ring_areas) - jump * (starts - _RADII) ** 2
    ln_y = ln_sum(ln_free_step + ln_boltzmann(_RADII**2)[:, None])

    # The free step is symmetric in its two ends, so the equilibrium density is the Boltzmann factor times Y.
    ln_equilibrium = ln_boltzmann(_RADII**2) + make_interp_spline(_STARTS, ln_y, axis=1)(_RADII**2)
    equilibrium = ring_areas * np.exp(ln_equilibrium - ln_equilibrium.max(axis=1, keepdims=True))
    equilibrium /= equilibrium.sum(axis=1, keepdims=True)
    ln_rms = np.log(equilibrium @ _RADII**2) / 2
    gates = [np.interp(1 - _BEYOND_THE_GATE, np.cumsum(density), _RADII) for density in equilibrium]

    # The polynomial is closest where the bead mostly is.
    ln_visits = ln_boltzmann(_STARTS) + ln_y
    weights = np.sqrt(np.exp(ln_visits - ln_sum(ln_visits)[:, None]) * _TRAPEZOID) + 1e-3
    polynomials = [polyfit(_STARTS, values, DEGREE, w=weight) for values, weight in zip(ln_y, weights, strict=True)]
    return np.column_stack([np.full_like(wall, jump), spring, wall, ln_rms, np.square(gates), polynomials])

"""Maximising and curvature, for every likelihood of the fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ...arrays import Array

TOLERANCE = 0.01  # In ln P. A further gain of less moves no estimate by more than a seventh of its error.

LnPAndGradient = Callable[[Array], tuple[float, Array]]


class Maximum(NamedTuple):
    point: Array
    ln_p: float
    converged: bool


def maximise(function: LnPAndGradient, start: Array, limits: Array) -> Maximum:
    """By a quasi-Newton method, within (n, 2) limits."""
    visited: list[float] = []

    def loss(point: Array) -> tuple[float, Array]:
        ln_p, gradient = function(point)
        visited.append(ln_p)
        return visited[0] - ln_p, -gradient  # The test for convergence is relative, so it must start from zero.

    options = {"ftol": TOLERANCE**2, "gtol": TOLERANCE, "maxfun": 200}
    found = minimize(loss, np.clip(start, *limits.T), jac=True, method="L-BFGS-B", bounds=limits, options=options)
    # A line search also fails at the maximum itself, where rounding is all that is left.
    still_rising = np.clip(found.x - found.jac, *limits.T) - found.x
    return Maximum(found.x, visited[0] - float(found.fun), bool(found.success or np.abs(still_rising).max() < 1))


def derivatives(function: Callable[[Array], Array], point: Array, nudges: Array | float) -> Array:
    """(n_parameters, ...) by forward differences."""
    here = function(point)
    return np.array([(function(point + move) - here) / move.sum() for move in np.eye(len(point)) * nudges])


def information(gradient: Callable[[Array], Array], point: Array, nudges: Array | float) -> Array:
    """The (n, n) observed information: minus the second derivatives of ln P."""
    second = derivatives(gradient, point, nudges)
    return -(second + second.T) / 2


def covariance(information: Array) -> Array:
    """Its inverse. A direction that the data do not constrain gets a huge variance instead of an error."""
    scale = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-12)
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return (vectors / np.maximum(np.abs(values), 1e-9)) @ vectors.T * np.outer(scale, scale)

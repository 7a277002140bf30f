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


def maximise(function: LnPAndGradient, start: Array, limits: Array, errors: Array | float = 1.0) -> Maximum:
    """By a quasi-Newton method, within (n, 2) limits. A guess of the parameters' standard ``errors`` saves steps."""
    visited: list[float] = []

    def loss(scaled: Array) -> tuple[float, Array]:
        ln_p, gradient = function(scaled * errors)
        visited.append(ln_p)
        return visited[0] - ln_p, -gradient * errors  # The test for convergence is relative, so it must start at zero.

    options, bounds = {"ftol": TOLERANCE**2, "gtol": TOLERANCE, "maxfun": 200}, limits.T / errors
    found = minimize(
        loss, np.clip(start / errors, *bounds), jac=True, method="L-BFGS-B", bounds=bounds.T, options=options
    )
    # A line search also fails at the maximum itself, where rounding is all that is left.
    still_rising = np.clip(found.x - found.jac, *bounds) - found.x
    return Maximum(
        found.x * errors, visited[0] - float(found.fun), bool(found.success or np.abs(still_rising).max() < 1)
    )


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

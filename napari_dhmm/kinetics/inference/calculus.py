"""Derivatives by finite differences, and the one optimiser."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import minimize

from ...arrays import Array

TOLERANCE = 0.02  # In ln P. A further gain of less moves no estimate by more than a fifth of its error.
_FARTHEST = 25.0  # No rate is e to this power from 1 per second, and no share has such log-odds.

_Details = TypeVar("_Details")


class Maximum(NamedTuple, Generic[_Details]):
    """A function's value at one point, with its gradient, a guess of its curvature, and whatever else was found."""

    value: float
    gradient: Array
    information: Array
    details: _Details


def with_each_nudged(values: Array, nudge: float) -> Array:
    """Return (..., 1 + n, n): these (..., n) values, and then the same with each in turn a little larger."""
    n = values.shape[-1]
    return values[..., None, :] + nudge * np.eye(n + 1, n, -1)


def maximise(evaluate: Callable[[Array], Maximum[_Details]], start: Array) -> tuple[_Details, bool]:
    """Climb by a quasi-Newton method. Return the details at the best point, and whether it converged."""
    best = first = evaluate(start)
    if len(start) == 0:
        return best.details, True
    # In these units the first curvature is about 1 in every direction, which saves most of the steps.
    curvatures, directions = np.linalg.eigh(first.information)
    units = directions / np.sqrt(np.maximum(curvatures, 0) + 1)

    def loss(scaled: Array) -> tuple[float, Array]:
        nonlocal best
        found = evaluate(np.clip(start + units @ scaled, -_FARTHEST, _FARTHEST)) if scaled.any() else first
        best = max(best, found, key=lambda point: point.value)
        return first.value - found.value, -found.gradient @ units

    options = {"gtol": 2 * TOLERANCE, "ftol": TOLERANCE / 100, "maxfun": 60}
    minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return best.details, bool(np.abs(best.gradient @ units).max() < 1)


def covariance(information: Array) -> Array:
    """Invert it. A direction that the data do not constrain gets a huge variance instead of an error."""
    scale = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-12)
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return (vectors / np.maximum(np.abs(values), 1e-9)) @ vectors.T * np.outer(scale, scale)

"""The 95% region of a likelihood over (forming, breaking, active share), and the profile intervals that it gives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..evidence import DROP_95

# From the values of the three axes to ln P on their grid.
OnAGrid = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class Region:
    """``falls`` is ln P less its maximum, on the three ``axes``. ``outer`` holds the (3, 2) limits of the search."""

    axes: list[Array]
    falls: Array
    outer: Array
    point: Array
    ln_p: float

    @classmethod
    def of(cls, likelihood: OnAGrid, outer: Array) -> "Region":
        """Found by zooming in on a grid, which needs no starting point and shows where the data set no limit."""
        sizes = np.where(np.ptp(outer, axis=1) > 0, [21, 21, 11], 1)
        box, narrower = outer, outer
        while box is outer or np.any(np.ptp(narrower, axis=1) < 0.6 * np.ptp(box, axis=1)):
            box = narrower.copy()
            axes, ln_p = _evaluated(likelihood, box, sizes)
            narrower = _box_around(axes, ln_p > ln_p.max() - 2 * DROP_95)
        axes, ln_p = _evaluated(likelihood, narrower, 2 * sizes - 1)
        near_axes, near = _evaluated(likelihood, _box_around(axes, ln_p == ln_p.max()), sizes)
        best = np.unravel_index(np.argmax(near), near.shape)
        point = np.array([axis[at] for axis, at in zip(near_axes, best, strict=True)])
        return cls(axes, ln_p - near.max(), outer, point, float(near.max()))

    def limits(self, axis: int) -> Array:
        """The 95% profile interval along an axis. It is infinite on a side where ln P never falls far enough."""
        profile = self.falls.max(axis=tuple({0, 1, 2} - {axis}))
        limits = _extremes(self.axes[axis], profile)
        return np.where(np.isclose(limits, self.outer[axis]), [-np.inf, np.inf], limits)

    def extremes(self, values: Array) -> Array:
        """The 95% profile interval of any quantity, from its values on the axes."""
        return _extremes(np.broadcast_to(values, self.falls.shape), self.falls)


def _evaluated(likelihood: OnAGrid, box: Array, sizes: Array) -> tuple[list[Array], Array]:
    axes = [np.linspace(low, high, size) for (low, high), size in zip(box, sizes, strict=True)]
    return axes, likelihood(*axes)


def _box_around(axes: list[Array], inside: Array) -> Array:
    ends = [[at.min() - 1, at.max() + 1] for at in np.nonzero(inside)]
    return np.array([axis.take(pair, mode="clip") for axis, pair in zip(axes, ends, strict=True)])


def _extremes(values: Array, falls: Array) -> Array:
    above = falls + DROP_95
    reached = [values[above > 0]]
    for axis in range(falls.ndim):  # The region's edge lies between the points of the grid.
        value, margin = values.swapaxes(0, axis), above.swapaxes(0, axis)
        crossing = (margin[:-1] > 0) != (margin[1:] > 0)
        share = margin[:-1][crossing] / (margin[:-1] - margin[1:])[crossing]
        reached.append(value[:-1][crossing] + share * (value[1:] - value[:-1])[crossing])
    return np.array([np.concatenate(reached).min(), np.concatenate(reached).max()])

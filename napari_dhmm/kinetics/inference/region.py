"""The 95% region of the objective over forming, breaking and the share of active tethers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ...arrays import Array

Z_95 = float(ndtri(0.975))
DROP_95 = Z_95**2 / 2  # The fall of ln P at the ends of a 95% profile interval.
_POINTS_ON_THE_AXES = [21, 21, 9]
_FILLS_THE_BOX = 0.62  # No whole number of cells makes this share, so rounding never decides when to stop zooming.

# From the values on the three axes to ln P on their grid.
OnAGrid = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class Region:
    """``falls`` is ln P less its maximum, on the three ``axes``. ``outer`` holds the (3, 2) limits of the search."""

    axes: list[Array]
    falls: Array
    outer: Array
    best: Array
    ln_p: float

    @classmethod
    def of(cls, likelihood: OnAGrid, outer: Array) -> "Region":
        """Zoom in on a grid, which needs no starting point and shows where the data set no limit."""
        sizes = np.where(np.ptp(outer, axis=1) > 0, _POINTS_ON_THE_AXES, 1)
        box = outer
        while True:
            axes, ln_p = _evaluated(likelihood, box, sizes)
            narrower = _box_around(axes, ln_p > ln_p.max() - 2 * DROP_95)
            if np.all(np.ptp(narrower, axis=1) >= _FILLS_THE_BOX * np.ptp(box, axis=1)):
                break
            box = narrower
        near_axes, near = _evaluated(likelihood, _box_around(axes, ln_p == ln_p.max()), sizes)
        places = np.unravel_index(np.argmax(near), near.shape)
        best = np.array([axis[place] for axis, place in zip(near_axes, places, strict=True)])
        return cls(axes, ln_p - near.max(), outer, best, float(near.max()))

    def unbounded_axis(self, axis: int) -> Array:
        """Return its values, with a point that lies on the search's limit moved far out beyond it."""
        values = self.axes[axis]
        return values + 30 * (np.isclose(values, self.outer[axis, 1]) * 1.0 - np.isclose(values, self.outer[axis, 0]))

    def limits(self, axis: int) -> Array:
        """Return the 95% profile interval along an axis. It is infinite on a side where ln P never falls enough."""
        profile = self.falls.max(axis=tuple({0, 1, 2} - {axis}))
        limits = _extremes(self.axes[axis], profile)
        return np.where(np.isclose(limits, self.outer[axis]), [-np.inf, np.inf], limits)

    def extremes(self, values: Array) -> Array:
        """Return the 95% profile interval of any quantity, from its values on the grid."""
        return _extremes(np.broadcast_to(values, self.falls.shape), self.falls)


def _evaluated(likelihood: OnAGrid, box: Array, sizes: Array) -> tuple[list[Array], Array]:
    axes = [np.linspace(low, high, size) for (low, high), size in zip(box, sizes, strict=True)]
    return axes, likelihood(*axes)


def _box_around(axes: list[Array], inside: Array) -> Array:
    ends = [[places.min() - 1, places.max() + 1] for places in np.nonzero(inside)]
    return np.array([axis.take(pair, mode="clip") for axis, pair in zip(axes, ends, strict=True)])


def _extremes(values: Array, falls: Array) -> Array:
    # The square root of the fall is nearly straight across the region's edge, which lies between the grid's points.
    room = np.sqrt(DROP_95) - np.sqrt(np.maximum(-falls, 0))
    reached = [values[room > 0]]
    for axis in range(falls.ndim):
        value, margin = values.swapaxes(0, axis), room.swapaxes(0, axis)
        crosses = (margin[:-1] > 0) != (margin[1:] > 0)
        share = margin[:-1][crosses] / (margin[:-1] - margin[1:])[crosses]
        reached.append(value[:-1][crosses] + share * (value[1:] - value[:-1])[crosses])
    return np.array([np.concatenate(reached).min(), np.concatenate(reached).max()])

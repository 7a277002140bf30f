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

# From the (..., n) values on the three axes to ln P on their grid.
OnAGrid = Callable[[Array, Array, Array], Array]
_GRID = (-3, -2, -1)  # Any axes before these count separate regions, such as those of single beads.


@dataclass(frozen=True)
class Region:
    """``falls`` is ln P less its maximum, on the three ``axes``. ``outer`` holds the (3, 2) limits of the search.

    It can be many regions at once. All else then has leading axes.
    """

    axes: list[Array]
    falls: Array
    outer: Array
    best: Array
    ln_p: Array

    @classmethod
    def of(cls, likelihood: OnAGrid, outer: Array, shape: tuple[int, ...] = ()) -> "Region":
        """Zoom in on a grid, which needs no starting point and shows where the data set no limit."""
        sizes = np.where(np.ptp(outer, axis=1) > 0, _POINTS_ON_THE_AXES, 1)
        box = np.broadcast_to(outer, (*shape, 3, 2))
        while True:
            axes, ln_p = _evaluated(likelihood, box, sizes)
            narrower = _box_around(axes, ln_p > _highest(ln_p) - 2 * DROP_95)
            is_filled = np.all(np.ptp(narrower, axis=-1) >= _FILLS_THE_BOX * np.ptp(box, axis=-1), axis=-1)
            if is_filled.all():
                break
            box = np.where(is_filled[..., None, None], box, narrower)
        near_axes, near = _evaluated(likelihood, _box_around(axes, ln_p == _highest(ln_p)), sizes)
        places = np.unravel_index(near.reshape(*shape, -1).argmax(axis=-1, keepdims=True), sizes)
        best = [np.take_along_axis(axis, place, axis=-1) for axis, place in zip(near_axes, places, strict=True)]
        return cls(axes, ln_p - _highest(near), outer, np.concatenate(best, axis=-1), near.max(axis=_GRID))

    def unbounded_axis(self, axis: int) -> Array:
        """Return its values, with a point that lies on the search's limit moved far out beyond it."""
        values = self.axes[axis]
        return values + 30 * (np.isclose(values, self.outer[axis, 1]) * 1.0 - np.isclose(values, self.outer[axis, 0]))

    def limits(self, axis: int) -> Array:
        """Return one region's 95% profile interval along an axis. It is infinite where ln P never falls enough."""
        profile = self.falls.max(axis=_other_than(axis), keepdims=True)
        limits = _extremes(self.axes[axis].reshape(profile.shape), profile)
        return np.where(np.isclose(limits, self.outer[axis]), [-np.inf, np.inf], limits)

    def extremes(self, values: Array) -> Array:
        """Return the (..., 2) 95% profile interval of any quantity, from its values on the grid."""
        return _extremes(*np.broadcast_arrays(values, self.falls))


def _highest(ln_p: Array) -> Array:
    return ln_p.max(axis=_GRID, keepdims=True)


def _other_than(axis: int) -> tuple[int, ...]:
    return _GRID[:axis] + _GRID[axis + 1 :]


def _evaluated(likelihood: OnAGrid, box: Array, sizes: Array) -> tuple[list[Array], Array]:
    axes = [np.linspace(box[..., at, 0], box[..., at, 1], size, axis=-1) for at, size in enumerate(sizes)]
    return axes, likelihood(*axes)


def _box_around(axes: list[Array], inside: Array) -> Array:
    """Return the (..., 3, 2) limits that lie one point beyond all that is ``inside``."""
    limits = []
    for at, axis in enumerate(axes):
        is_reached, n = np.asarray(inside.any(axis=_other_than(at))), axis.shape[-1]
        ends = np.stack([is_reached.argmax(axis=-1) - 1, n - is_reached[..., ::-1].argmax(axis=-1)], axis=-1)
        limits.append(np.take_along_axis(axis, ends.clip(0, n - 1), axis=-1))
    return np.stack(limits, axis=-2)


def _extremes(values: Array, falls: Array) -> Array:
    # The square root of the fall is nearly straight across the region's edge, which lies between the grid's points.
    room = np.sqrt(DROP_95) - np.sqrt(np.maximum(-falls, 0))
    reached = [np.where(room > 0, values, np.nan)]
    for axis in _GRID:
        value, margin = values.swapaxes(-1, axis), room.swapaxes(-1, axis)
        crosses = (margin[..., :-1] > 0) != (margin[..., 1:] > 0)
        share = margin[..., :-1] / np.where(crosses, -np.diff(margin), np.nan)
        reached.append(value[..., :-1] + share * np.diff(value))
    in_a_row = np.concatenate([some.reshape(*falls.shape[:-3], -1) for some in reached], axis=-1)
    return np.stack([np.fmin.reduce(in_a_row, axis=-1), np.fmax.reduce(in_a_row, axis=-1)], axis=-1)

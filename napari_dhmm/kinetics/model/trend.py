"""A bead's size as it changes steadily through a recording."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array


@dataclass(frozen=True)
class Trend:
    """``sizes`` are over the first one, at these ``points`` of the trace. The size is level before and after them."""

    points: tuple[float, ...] = (0.0,)
    sizes: tuple[float, ...] = (1.0,)

    def __bool__(self) -> bool:
        return len(self.points) > 1

    def at(self, points: Array) -> Array:
        return np.interp(points, self.points, self.sizes)

    def removed_from(self, xy_nm: Array) -> Array:
        """(..., n, 2) positions, as if the bead had kept its first size."""
        return (xy_nm / self.at(np.arange(xy_nm.shape[-2]))[:, None]).astype(xy_nm.dtype) if self else xy_nm

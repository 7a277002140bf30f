"""Plain statistics of a trace in windows of time. They give the fit its starting points, and decide nothing."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..bead import Bead

_COUNT, _X, _Y, _SQUARE, _STRETCH, _SHEAR = range(6)  # The columns of the sums.


class Part(NamedTuple):
    """Some of a trace, with the ``surprise`` in ln P that it would be for a harmonic tether without it."""

    size: float
    centre: Array
    oval: Array
    surprise: float


@dataclass(frozen=True)
class Windows:
    """``sums`` is (n_windows, 6). Positions are in units of the bead's RMS, and a size is in ln nm."""

    bead: Bead
    sums: Array

    @classmethod
    def of(cls, bead: Bead) -> "Windows":
        x, y = bead.fields[0].T.astype(float) / bead.rms_nm
        terms = np.column_stack([np.isfinite(x), x, y, x * x + y * y, x * x - y * y, 2 * x * y])
        sums = np.add.reduceat(np.nan_to_num(terms), np.arange(0, len(bead), bead.memory))
        return cls(bead, sums[sums[:, _COUNT] > 0])

    @cached_property
    def _running(self) -> Array:
        return np.vstack([np.zeros(6), np.cumsum(self.sums, axis=0)])

    def _joined(self, width: int) -> Array:
        """Sum every run of so many windows."""
        width = min(width, len(self.sums))
        return self._running[width:] - self._running[:-width]

    def _at_all_widths(self) -> Array:
        return np.vstack([self._joined(width) for width in (1, 2, 4, 8, 16, 32)])

    def sizes(self, width: int) -> Array:
        """Return the size in each run of so many windows."""
        sums = self._joined(width)
        return np.log(sums[:, _SQUARE] / sums[:, _COUNT] + 1e-12) / 2 + np.log(self.bead.rms_nm)

    @cached_property
    def usual_size(self) -> float:
        return float(np.median(self.sizes(8)))

    @cached_property
    def wide_size(self) -> float:
        return float(np.quantile(self.sizes(8), 0.8))

    @cached_property
    def variation(self) -> float:
        """Return the SD of its size from one run of a few seconds to another."""
        return float(self.sizes(4).std())

    @cached_property
    def _independent_squares_per_point(self) -> float:
        """Measure it by how much neighbouring windows differ. A hard wall makes them far more alike than a spring."""
        differences = np.abs(np.diff(self.sizes(1), append=np.inf))
        sd_of_a_size = 1.05 * np.median(differences) + 1e-3
        return float(1 / (2 * sd_of_a_size) ** 2 / self.sums[:, _COUNT].mean())

    def _independent_squares(self, sums: Array) -> Array:
        return sums[..., _COUNT] * self._independent_squares_per_point

    def _surprise_of_size(self, sums: Array, mean_square: Array | float) -> Array:
        ratio = sums[..., _SQUARE] / sums[..., _COUNT] / mean_square + 1e-12
        return self._independent_squares(sums) * (ratio - 1 - np.log(ratio))

    def _surprise_of_centre(self, sums: Array) -> Array:
        independent = sums[..., _COUNT] * (1 - self.bead.correlation) / (1 + self.bead.correlation)
        return independent * (sums[..., _X] ** 2 + sums[..., _Y] ** 2) / sums[..., _COUNT] ** 2

    def _part(self, sums: Array, surprise: float) -> Part:
        _, x, y, square, stretch, shear = sums / sums[_COUNT]
        variance = max(square - x * x - y * y, 1e-4)
        oval = np.array([stretch - x * x + y * y, shear - 2 * x * y]) / variance / 2
        oval = np.clip(oval / 2, -0.3, 0.3)  # The steps are less oval than the range, and the fit weighs both.
        return Part(float(np.log(variance) / 2 + np.log(self.bead.rms_nm)), np.array([x, y]), oval, float(surprise))

    def widest(self, unlooped_size: float) -> Part:
        sums, mean_square = self._at_all_widths(), np.exp(2 * unlooped_size) / self.bead.rms_nm**2
        is_wider = sums[:, _SQUARE] / sums[:, _COUNT] > mean_square
        surprises = self._surprise_of_size(sums, mean_square) * is_wider
        part = self._part(sums[np.argmax(surprises)], np.inf)  # A few wild points are always worth a try.
        return part._replace(size=max(part.size, unlooped_size + 0.25), centre=0 * part.centre, oval=0 * part.oval)

    def narrowest(self, shortest_size: float) -> Part:
        sums, mean_square = self._at_all_widths(), np.exp(2 * shortest_size) / self.bead.rms_nm**2
        is_narrower = sums[:, _SQUARE] / sums[:, _COUNT] < mean_square
        surprises = self._surprise_of_size(sums, mean_square) * is_narrower
        return self._part(sums[np.argmax(surprises)], surprises.max())

    @cached_property
    def farthest(self) -> Part:
        sums = self._at_all_widths()
        surprises = self._surprise_of_centre(sums)
        return self._part(sums[np.argmax(surprises)], surprises.max())

    @cached_property
    def narrow(self) -> Part:
        """Take together the fifth of the trace in which the bead keeps closest to one place."""
        chosen = self._fifth(widest=False)
        extra_oval = self._part(chosen, 0).oval - self._part(self._running[-1], 0).oval
        of_the_oval = 8 * self._independent_squares(chosen) * np.sum(extra_oval**2)
        return self._part(chosen, self._surprise_of_centre(chosen) + of_the_oval)

    @cached_property
    def anchor(self) -> Part:
        """Take the fifth in which it ranges most widely. The surprise is its distance from the narrow one."""
        chosen = self._fifth(widest=True)
        from_the_narrow_part = chosen.copy()
        from_the_narrow_part[[_X, _Y]] -= self.narrow.centre * chosen[_COUNT]
        return self._part(chosen, float(self._surprise_of_centre(from_the_narrow_part)) / 2)

    def _fifth(self, widest: bool) -> Array:
        """Sum the fifth of the windows in which the bead's variance is largest, or else least."""
        width = min(3, len(self.sums))
        sums = self._joined(width)
        variances = sums[:, _SQUARE] / sums[:, _COUNT] - (sums[:, _X] ** 2 + sums[:, _Y] ** 2) / sums[:, _COUNT] ** 2
        ranks = -variances if widest else variances
        return sums[ranks <= np.quantile(ranks, 0.2)].sum(axis=0) / width

    @cached_property
    def first_and_last(self) -> tuple[Part, Part]:
        """Split the trace where its two sides differ most."""
        whole = self._running[-1]
        if len(self.sums) < 2:
            return self._part(whole, 0), self._part(whole, 0)
        sides = np.array([self._running[1:-1], whole - self._running[1:-1]])
        surprises = self._surprise_of_size(sides, whole[_SQUARE] / whole[_COUNT]) + self._surprise_of_centre(sides)
        split = np.argmax(surprises.sum(axis=0))
        first, last = (self._part(side[split], surprises[:, split].sum()) for side in sides)
        return first, last

    def part(self, name: str, sizes: Array) -> Part:
        """Look up one of the parts at which a stray's ``guesses`` start, for a bead whose levels have these sizes."""
        if name == "widest":
            return self.widest(sizes[0])
        if name == "narrowest":
            return self.narrowest(sizes[-1])
        if name in ("first", "last"):
            return self.first_and_last[name == "last"]
        return {"farthest": self.farthest, "narrow": self.narrow}[name]

"""Spells in which the tracking error rises, as when the focus is lost, though the track does not state it.

An error makes the path rougher, and turns each step against the last. A loop does only the second, and its opening
only the first. A thinner buffer does both, but adds nothing to a position that its neighbours lack. Each bead is looked
at alone, and then all together, which shows what is too slight to see in one.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..arrays import Array, true_spans
from ..compiling import kernel
from .artefacts import likeliest_levels
from .blocks import in_blocks, nan_mean, percentiles

_BLOCK_S, _BLOCK_POINTS = 4.0, 100
# Of a lone bead. Its height changes its roughness by nearly as much, but that averages out over up to _MOST_BEADS.
_ADDED_ROUGHNESS, _MOST_BEADS = np.array([0.05, 0.5, 1.3, 3.0, 9.0]), 9
_LEAST_SHARE = 0.4  # Of the added roughness, that an error must explain.
_LEAST_TURNING = 0.08
_BY_CHANCE = 2.1  # Three standard errors of the turning at one point.


class _Means(NamedTuple):
    """``turning`` rises as steps turn against each other, and ``error`` is the part of the roughness that is error."""

    n_points: float
    roughness: float
    turning: float
    correlation: float
    error: float

    def is_noisier_than(self, otherwise: "_Means", finer: float) -> bool:
        """Several beads together show a change that is ``finer`` by this factor."""
        by_chance = np.sqrt(1 / self.n_points + 1 / otherwise.n_points)
        turns_back = self.turning - otherwise.turning > max(_BY_CHANCE * by_chance, _LEAST_TURNING / finer)
        doubt = 2 * _BY_CHANCE * by_chance * self.roughness / self.correlation
        return turns_back and self.error - otherwise.error + doubt > _LEAST_SHARE * (
            self.roughness - otherwise.roughness
        )


class _Sums(NamedTuple):
    """Each is (n_rows, n). A row is one bead or the sum over several, in units of their usual roughness.

    For three successive positions a, b and c, the ``roughness`` is |a - 2b + c|^2. The next three are the mean products
    of positions that are 0, 1 and 2 frames apart.
    """

    roughness: Array
    at_lag_0: Array
    at_lag_1: Array
    at_lag_2: Array
    n_beads: Array

    @classmethod
    def of(cls, xy_nm: Array, dt_s: float) -> "_Sums":
        """Make a row for each of (n_beads, n_fields, n, 2) positions."""
        sums = _products(np.ascontiguousarray(xy_nm, float))
        sums[..., [0, -1]] = np.nan
        usual = _usual(sums[0], dt_s)
        is_known = np.isfinite(sums[0]) & np.isfinite(usual)
        roughness, at_lag_0, at_lag_1, at_lag_2 = np.where(is_known, sums / usual, 0)
        return cls(roughness, at_lag_0, at_lag_1, at_lag_2, is_known)

    def noisy(self, dt_s: float) -> Array:
        """Mark the (n_rows, n) points."""
        noisy = np.zeros(self.n_beads.shape, bool)
        if not self.n_beads.any():
            return noisy
        n_beads = self.n_beads.sum() / np.count_nonzero(self.n_beads)
        mean = np.divide(self.roughness, self.n_beads, out=np.full(noisy.shape, np.nan), where=self.n_beads > 0)
        finer = np.sqrt(min(n_beads, _MOST_BEADS))
        is_rough = likeliest_levels(mean / _usual(mean, dt_s), 1 + _ADDED_ROUGHNESS / finer, finer**2 / 2) > 0
        for row in np.flatnonzero(is_rough.any(axis=1)).tolist():
            otherwise = self._means(row, ~is_rough[row])
            for start, stop in true_spans(is_rough[row]):
                spell = self._means(row, slice(start, stop))
                noisy[row, max(start - 1, 0) : stop + 1] |= spell.is_noisier_than(otherwise, finer)
        return noisy

    def _means(self, row: int, points: Array | slice) -> _Means:
        count = self.n_beads[row][points].sum() + 1e-9
        roughness, at_lag_0, at_lag_1, at_lag_2 = (sums[row][points].sum() / count for sums in self[:4])
        # A tether's correlation falls by one factor with each frame. Traced back, that gives its own mean square.
        correlation = float(np.clip(at_lag_2 / at_lag_1, 0.2, 1)) if at_lag_1 > 0 else 0.2
        turning = roughness / (4 * (at_lag_0 - at_lag_1) + 1e-9)
        return _Means(count, roughness, turning, correlation, error=6 * (at_lag_0 - at_lag_1 / correlation))


def noisy_points(batches: Iterable[tuple[slice, Array]], n_slots: int, dt_s: float) -> list[Array]:
    """Mark the (n_beads, n) noisy points of each batch, given its slots and its positions about the anchors."""
    alone, of_all = [], np.zeros((len(_Sums._fields), 1, n_slots))
    for slots, xy_nm in batches:
        sums = _Sums.of(xy_nm, dt_s)
        is_noisy = sums.noisy(dt_s)
        alone.append((slots, is_noisy))
        # A few very poor beads must not cost the others their time.
        of_all[:, 0, slots] += [values.sum(axis=0, where=~is_noisy) for values in sums]
    together = np.zeros((1, n_slots), bool)
    if sum(len(is_noisy) for _, is_noisy in alone) > 1:
        together = _Sums(*of_all).noisy(dt_s)
    return [is_noisy | together[:, slots] for slots, is_noisy in alone]


@kernel
def _products(xy_nm: Array) -> Array:
    """Return the first four of the sums for each bead, averaged over its fields. They are NaN beside a gap."""
    n_beads, n_fields, n, _ = xy_nm.shape
    found = np.zeros((4, n_beads, n))
    for bead in range(n_beads):
        for field in range(n_fields):
            xy = xy_nm[bead, field]
            for t in range(1, n - 1):
                for axis in range(2):
                    a, b, c = xy[t - 1, axis], xy[t, axis], xy[t + 1, axis]
                    found[0, bead, t] += (a - 2 * b + c) ** 2 / n_fields
                    found[1, bead, t] += (a * a + 2 * b * b + c * c) / 4 / n_fields
                    found[2, bead, t] += b * (a + c) / 2 / n_fields
                    found[3, bead, t] += a * c / n_fields
    return found


def _usual(roughness: Array, dt_s: float) -> Array:
    """Give it as (n_rows, 1), with NaN for none. The error may be up for more than half of the time."""
    blocks = in_blocks(roughness, max(round(_BLOCK_S / dt_s), _BLOCK_POINTS), axis=1)
    usual = percentiles(nan_mean(blocks, 2), 30)[:, None]
    return np.where(usual > 0, usual, np.nan)

"""Spells in which the tracking error rises, as when the focus is lost, though the track does not state it.

An error makes the path rougher, and turns each step against the last. A loop does only the second, and its opening
only the first. A thinner buffer does both, but adds nothing to a position that its neighbours lack. Each bead is looked
at alone, and then all together, which shows what is too slight to see in one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, true_spans
from ..compiling import kernel
from .artefacts import likeliest_levels
from .blocks import in_blocks, nan_mean, percentile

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


class _Sums(NamedTuple):
    """Each is (n,), and is summed over beads in units of their usual roughness.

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
        sums = np.zeros((4, xy_nm.shape[1]))
        _add_products(np.ascontiguousarray(xy_nm, float), sums)
        sums[:, [0, -1]] = np.nan
        usual = _usual(sums[0], dt_s)
        is_known = np.isfinite(sums[0]) & (usual > 0)
        roughness, at_lag_0, at_lag_1, at_lag_2 = np.where(is_known, sums / (usual or 1), 0)
        return cls(roughness, at_lag_0, at_lag_1, at_lag_2, is_known)

    def noisy(self, dt_s: float) -> Array:
        """Mark the (n,) points."""
        noisy = np.zeros(len(self.n_beads), bool)
        if not self.n_beads.any():
            return noisy
        n_beads = self.n_beads.sum() / np.count_nonzero(self.n_beads)
        mean = np.divide(self.roughness, self.n_beads, out=np.full(len(noisy), np.nan), where=self.n_beads > 0)
        finer = np.sqrt(min(n_beads, _MOST_BEADS))
        is_rough = likeliest_levels(mean / _usual(mean, dt_s), 1 + _ADDED_ROUGHNESS / finer, finer**2 / 2) > 0
        if not is_rough.any():
            return noisy
        otherwise = self._means(~is_rough)
        for start, stop in true_spans(is_rough):
            spell = self._means(slice(start, stop))
            by_chance = np.sqrt(1 / spell.n_points + 1 / otherwise.n_points)
            turns_back = spell.turning - otherwise.turning > max(_BY_CHANCE * by_chance, _LEAST_TURNING / finer)
            doubt = 2 * _BY_CHANCE * by_chance * spell.roughness / spell.correlation
            may_be_error = spell.error - otherwise.error + doubt > _LEAST_SHARE * (
                spell.roughness - otherwise.roughness
            )
            noisy[max(start - 1, 0) : stop + 1] |= turns_back and may_be_error
        return noisy

    def _means(self, points: Array | slice) -> _Means:
        count = self.n_beads[points].sum() + 1e-9
        roughness, at_lag_0, at_lag_1, at_lag_2 = (sums[points].sum() / count for sums in self[:4])
        # A tether's correlation falls by one factor with each frame. Traced back, that gives its own mean square.
        correlation = float(np.clip(at_lag_2 / at_lag_1, 0.2, 1)) if at_lag_1 > 0 else 0.2
        turning = roughness / (4 * (at_lag_0 - at_lag_1) + 1e-9)
        return _Means(count, roughness, turning, correlation, error=6 * (at_lag_0 - at_lag_1 / correlation))


def noisy_points(beads: Sequence[tuple[slice, Array]], n_slots: int, dt_s: float) -> list[Array]:
    """Mark the (n,) noisy points of each bead, given its slots and its (n_fields, n, 2) positions about its anchor."""
    alone, of_all = [], np.zeros((len(_Sums._fields), n_slots))
    for slots, xy_nm in beads:
        sums = _Sums.of(xy_nm, dt_s)
        alone.append(sums.noisy(dt_s))
        of_all[:, slots] += np.where(alone[-1], 0, sums)  # A few very poor beads must not cost the others their time.
    if len(beads) < 2:
        return alone
    together = _Sums(*of_all).noisy(dt_s)
    return [noisy | together[slots] for (slots, _), noisy in zip(beads, alone, strict=True)]


@kernel
def _add_products(xy_nm: Array, found: Array) -> None:
    """Fill in the first four of the sums for one bead, averaged over its fields. They are NaN beside a gap."""
    for field in range(len(xy_nm)):
        xy = xy_nm[field]
        for t in range(1, len(xy) - 1):
            for axis in range(2):
                a, b, c = xy[t - 1, axis], xy[t, axis], xy[t + 1, axis]
                found[0, t] += (a - 2 * b + c) ** 2 / len(xy_nm)
                found[1, t] += (a * a + 2 * b * b + c * c) / 4 / len(xy_nm)
                found[2, t] += b * (a + c) / 2 / len(xy_nm)
                found[3, t] += a * c / len(xy_nm)


def _usual(roughness: Array, dt_s: float) -> float:
    """The error may be up for more than half of the time."""
    return percentile(nan_mean(in_blocks(roughness, max(round(_BLOCK_S / dt_s), _BLOCK_POINTS)), 1), 30)

"""Spells in which the tracking error rises, as when the focus is lost. Tables do not state their error.

An error makes the path rougher, and turns each step against the last. A loop does only the second, and its opening
only the first. Each bead is looked at alone, and then all together, which shows what is too slight to see in one.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, kernel, true_spans
from .artefacts import likeliest_levels
from .blocks import in_blocks, nan_mean, percentile

_BLOCK_S, _BLOCK_POINTS = 4.0, 100
# Of a lone bead. Its height changes both by nearly as much, but that averages out over up to _MOST_BEADS.
_ADDED_ROUGHNESS, _LEAST_TURN, _MOST_BEADS = np.array([0.05, 0.5, 1.3, 3.0, 9.0]), 0.08, 9
_STANDARD_ERRORS = 3.0


class Roughness(NamedTuple):
    """(n,) sums over beads, each in its usual roughness: of |s2 - s1|^2, and of |s1|^2 + |s2|^2, for steps s."""

    turns: Array
    sizes: Array
    n_beads: Array

    @classmethod
    def of(cls, xy_nm: Array, dt_s: float) -> "Roughness":
        """From one bead's (n_fields, n, 2) positions."""
        turns, sizes = sums = np.zeros((2, xy_nm.shape[1]))
        _add_turns_and_sizes(np.ascontiguousarray(xy_nm, float), sums)
        sums[:, [0, -1]] = np.nan
        usual = _usual(turns, dt_s)
        known = np.isfinite(turns) & (usual > 0)
        return cls(np.where(known, turns / (usual or 1), 0), np.where(known, sizes / (usual or 1), 0), known)

    @classmethod
    def together(cls, beads: Iterable[tuple[slice, "Roughness"]], n_slots: int) -> "Roughness":
        sums = cls(*np.zeros((3, n_slots)))
        for slots, bead in beads:
            for total, own in zip(sums, bead, strict=True):
                total[slots] += own
        return sums

    def noisy(self, dt_s: float) -> Array:
        """(n,) points."""
        noisy = np.zeros(len(self.n_beads), bool)
        if not self.n_beads.any():
            return noisy
        n_beads = self.n_beads.sum() / np.count_nonzero(self.n_beads)
        mean = np.divide(self.turns, self.n_beads, out=np.full(len(noisy), np.nan), where=self.n_beads > 0)
        finer = np.sqrt(min(n_beads, _MOST_BEADS))
        rough = likeliest_levels(mean / _usual(mean, dt_s), 1 + _ADDED_ROUGHNESS / finer, finer**2 / 2) > 0
        if rough.any():
            otherwise, its_variance = self._anticorrelation(~rough)
            for start, stop in true_spans(rough):
                own, variance = self._anticorrelation(slice(start, stop))
                by_chance = _STANDARD_ERRORS * np.sqrt(variance + its_variance)
                noisy[max(start - 1, 0) : stop + 1] |= own - otherwise > max(by_chance, _LEAST_TURN / finer)
        return noisy

    def _anticorrelation(self, points: Array | slice) -> tuple[float, float]:
        """Of neighbouring steps, and its variance."""
        turns, sizes, count = (own[points].sum() + 1e-9 for own in self)
        return turns / sizes - 1, 0.5 / count


@kernel
def _add_turns_and_sizes(xy_nm: Array, found: Array) -> None:
    """(2, n), averaged over the fields. NaN beside a gap."""
    for field in range(len(xy_nm)):
        xy = xy_nm[field]
        for t in range(1, len(xy) - 1):
            for axis in range(2):
                before, after = xy[t, axis] - xy[t - 1, axis], xy[t + 1, axis] - xy[t, axis]
                found[0, t] += (after - before) ** 2 / len(xy_nm)
                found[1, t] += (after**2 + before**2) / len(xy_nm)


def _usual(roughness: Array, dt_s: float) -> float:
    """The error may be up for more than half of the time."""
    return percentile(nan_mean(in_blocks(roughness, max(round(_BLOCK_S / dt_s), _BLOCK_POINTS)), 1), 30)


def noisy_points(beads: Sequence[tuple[slice, Array]], n_slots: int, dt_s: float) -> list[Array]:
    """Mark the (n,) noisy points of each bead, given its slots and its (n_fields, n, 2) positions."""
    roughness = [Roughness.of(xy_nm, dt_s) for _, xy_nm in beads]
    alone = [one.noisy(dt_s) for one in roughness]
    if len(beads) < 2:
        return alone
    # A few very poor beads must not cost the others their time.
    otherwise = (
        (slots, Roughness(*(np.where(noisy, 0, sums) for sums in one)))
        for (slots, _), one, noisy in zip(beads, roughness, alone, strict=True)
    )
    together = Roughness.together(otherwise, n_slots).noisy(dt_s)
    return [noisy | together[slots] for (slots, _), noisy in zip(beads, alone, strict=True)]

"""The steps of all beads in one array, as the kernels of the fit read them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Array, ranges
from ..compiling import kernel
from .bead import Bead
from .model.priors import Roaming

FAR_OUT_NM = np.float32(1e6)  # An unknown position lies there, beyond the reach of any state.


class Traits(NamedTuple):
    """What the step densities need to know of some beads. Each array has a row for each.

    ``kinds`` is (n_beads, most kinds, 2), and is filled up beyond a bead's ``n_kinds``; see ``StepKinds``. Without a
    control, ``control_nm`` is NaN.
    """

    dt_s: Array
    rms_nm: Array
    kept: Array
    control_nm: Array
    control_error: Array
    is_plain: Array
    n_kinds: Array
    kinds: Array

    @classmethod
    def of(cls, beads: Sequence[Bead]) -> "Traits":
        n_kinds = np.array([len(bead.steps.kinds) for bead in beads])
        kinds = np.ones((len(beads), n_kinds.max(), 2))
        kinds[np.arange(n_kinds.max()) < n_kinds[:, None]] = np.concatenate([bead.steps.kinds for bead in beads])
        return cls(
            dt_s=np.array([bead.dt_s for bead in beads]),
            rms_nm=np.array([bead.rms_nm for bead in beads]),
            kept=np.array([bead.kept for bead in beads]),
            control_nm=np.array([bead.control.rms_nm if bead.control else np.nan for bead in beads]),
            control_error=np.array([bead.control.size_error if bead.control else 0.0 for bead in beads]),
            is_plain=np.array([bead.steps.is_plain for bead in beads]),
            n_kinds=n_kinds,
            kinds=kinds,
        )

    def of_beads(self, beads: Array) -> "Traits":
        chosen = Traits(*(values[beads] for values in self))
        return chosen._replace(kinds=chosen.kinds[:, : chosen.n_kinds.max()])


class Selection(NamedTuple):
    """Where a kernel finds the steps of some beads.

    Attributes
    ----------
    steps_nm : (n_fields, 4, n)
        The x and y at which each step of any bead starts and ends.
    centres_nm : (2, n)
        The point from which each is measured.
    firsts, n_fields : (n_beads,)
        Where each of these beads begins, and how many fields it has.
    parts : (n_beads, n_parts + 1)
        Where each of its parts begins and the last ends, counted from there.
    """

    steps_nm: Array
    centres_nm: Array
    firsts: Array
    n_fields: Array
    parts: Array


@dataclass(frozen=True)
class AllSteps:
    """The beads lie end to end between their ``bounds``. Within a bead, the steps are in the order of their kinds.

    ``places`` gives the place of each point's step in that order, within its bead. It is None if no step has moved.
    """

    beads: Sequence[Bead]
    bounds: Array
    n_fields: Array
    steps_nm: Array
    places: Array | None
    _centres_nm: dict[Roaming | None, Array] = field(default_factory=dict)
    _parts: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, beads: Sequence[Bead]) -> "AllSteps":
        bounds = np.cumsum([0, *map(len, beads)])
        n_fields = np.array([len(bead.fields) for bead in beads])
        steps_nm = np.full((n_fields.max(), 4, bounds[-1]), FAR_OUT_NM)
        places = [bead.steps.places for bead in beads]
        for bead, its_places, first in zip(beads, places, bounds.tolist(), strict=False):
            _lay_out(np.ascontiguousarray(bead.fields, np.float32), bead.steps.lags, its_places, first, steps_nm)
        is_plain = all(bead.steps.is_plain for bead in beads)
        return cls(beads, bounds, n_fields, steps_nm, None if is_plain else np.concatenate(places))

    def select(self, beads: Array, n_segments: int, n_parts: int, roams: Roaming | None) -> Selection:
        """The steps are measured from the anchor, or else from a centre that ``roams``."""
        if roams not in self._centres_nm:
            self._centres_nm[roams] = self._centres(roams)
        if n_segments not in self._parts:
            self._parts[n_segments] = self._parts_of_all(n_segments)
        parts = np.ascontiguousarray(self._parts[n_segments][beads, : n_parts + 1])
        return Selection(self.steps_nm, self._centres_nm[roams], self.bounds[beads], self.n_fields[beads], parts)

    def places_among(self, beads: Array) -> Array | None:
        """Give the ``places`` in an array that holds only these beads."""
        if self.places is None:
            return None
        lengths = np.diff(self.bounds)[beads]
        return self.places[ranges(self.bounds[beads], lengths)] + np.repeat(np.cumsum(lengths) - lengths, lengths)

    def _parts_of_all(self, n_segments: int) -> Array:
        of_each = [bead.steps.bounds(n_segments) for bead in self.beads]
        n_bounds = np.array([len(bounds) for bounds in of_each])
        parts = np.repeat(np.diff(self.bounds)[:, None], n_bounds.max(), axis=1)
        parts[np.arange(n_bounds.max()) < n_bounds[:, None]] = np.concatenate(of_each)
        return parts

    def _centres(self, roams: Roaming | None) -> Array:
        centres_nm = np.zeros((2, self.bounds[-1]), np.float32)
        if roams is None:
            return centres_nm
        for bead, first in zip(self.beads, self.bounds.tolist(), strict=False):
            mean_lag = bead.steps.lags.sum(dtype=int) / np.count_nonzero(bead.steps.lags)
            n_points = max(roams.n_memories * bead.memory / mean_lag, 2.0)
            nearest_nm = roams.nearest * bead.rms_nm
            _follow(self.steps_nm[0], first, bead.steps.places, n_points, nearest_nm, centres_nm)
        return centres_nm


@kernel
def _lay_out(fields: Array, lags: Array, places: Array, first: int, steps_nm: Array) -> None:
    """Write the known ends of one bead's steps."""
    for number in range(len(fields)):
        for axis in range(2):
            positions = fields[number, :, axis]
            for t in range(len(lags)):
                start, end, at = positions[t], positions[t + lags[t]], first + places[t]
                if not np.isnan(start):
                    steps_nm[number, axis, at] = start
                if lags[t] and not np.isnan(end):
                    steps_nm[number, 2 + axis, at] = end


@kernel
def _follow(steps_nm: Array, first: int, places: Array, n_points: float, nearest_nm: float, centres_nm: Array) -> None:
    """Write one bead's exponential mean of the positions up to each step's start, which knows nothing of later ones."""
    mean_x, mean_y = 0.0, 0.0
    for place in places:
        at = first + place
        if steps_nm[0, at] < FAR_OUT_NM:
            mean_x += (steps_nm[0, at] - mean_x) / n_points
            mean_y += (steps_nm[1, at] - mean_y) / n_points
        outwards = max(nearest_nm / (np.sqrt(mean_x**2 + mean_y**2) + 1e-9), 1.0)
        centres_nm[0, at], centres_nm[1, at] = mean_x * outwards, mean_y * outwards

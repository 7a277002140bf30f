"""The density of each step of some beads in each state, and its derivatives by that state's description."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..all_steps import AllSteps, Selection, Traits
from . import priors
from .emissions import CENTRE_X, CENTRE_Y, HARDNESS, MOBILITY, OVAL_1, OVAL_2, SIZE
from .priors import Roaming
from .standard_step import LN_RMS, LN_Y, standard_steps
from .step_kernels import add_ln_densities, add_scores


class StepTables(NamedTuple):
    """All that the kernels need of some ``beads``. The two tables begin (n_beads, n_densities, n_parts).

    A *part* of a trace is its steps of one kind in one of ``n_segments`` of time. ``maps`` take a position to the
    standard step's frame. For ``steps``, see ``standard_steps``. Each density has an entry in ``roams``.
    """

    all_steps: AllSteps
    beads: Array
    roams: Sequence[Roaming | None]
    maps: Array
    steps: Array
    n_segments: int

    @classmethod
    def of(
        cls, descriptions: Array, all_steps: AllSteps, beads: Array, traits: Traits, roams: Sequence[Roaming | None]
    ) -> "StepTables":
        """The ``descriptions`` are (n_beads, n_densities, n_parts, 7)."""
        descriptions = np.ascontiguousarray(np.moveaxis(descriptions, -1, 0))
        rms_nm = traits.rms_nm[:, None, None]  # That is the unit of a bead's centres.
        steps = standard_steps(descriptions[MOBILITY], descriptions[HARDNESS])
        per_nm = np.exp(steps[..., 0, LN_RMS] - descriptions[SIZE])
        steps[..., 0, LN_Y] -= np.log(per_nm**2 / priors.outlier_density(rms_nm))

        # This is the matrix exponential that undoes the oval and keeps areas.
        ovalness = np.hypot(descriptions[OVAL_1], descriptions[OVAL_2]) + 1e-12
        evenly, unevenly = np.cosh(ovalness), np.sinh(ovalness) / ovalness
        columns = [
            per_nm * (evenly - unevenly * descriptions[OVAL_1]),
            per_nm * -unevenly * descriptions[OVAL_2],
            per_nm * (evenly + unevenly * descriptions[OVAL_1]),
            descriptions[CENTRE_X] * rms_nm,
            descriptions[CENTRE_Y] * rms_nm,
            np.broadcast_to(rms_nm, per_nm.shape),
        ]
        maps = np.ascontiguousarray(np.stack(columns, axis=-1), np.float32)
        n_segments = descriptions.shape[-1] // traits.kinds.shape[1]
        return cls(all_steps, beads, roams, maps, steps.astype(np.float32), n_segments)

    def densities(self, n_levels: int) -> tuple[Array, Array]:
        """Compute the densities of the beads' steps, which lie end to end.

        They are in units of the density of a step that follows no model, which is the least that any has. So that is
        1, and an unknown step is given 1 in every state too.

        Returns
        -------
        densities : (n_densities, n)
        gates : (n,)
            The shortest level that can form at each point, or ``n_levels`` where the position is unknown.
        """
        n = np.diff(self.all_steps.bounds)[self.beads].sum()
        ln_densities, gates = np.zeros((len(self.roams), n), np.float32), np.zeros(n, np.uint16)
        for density, its_row in enumerate(ln_densities):
            add_ln_densities(self._selection(density), self.maps, self.steps, density, n_levels, its_row, gates)
        if (places := self.all_steps.places_among(self.beads)) is not None:
            ln_densities, gates = ln_densities.take(places, axis=1), gates[places]
        return np.exp(ln_densities, out=ln_densities), gates

    def derivatives(self, densities: Array, posterior: Array) -> tuple[Array, Array]:
        """Sum the steps' scores. The (n_densities, n) ``posterior`` is that of each density at each step.

        Returns
        -------
        gradient : (n_beads, n_densities, n_parts, 7)
            Of ln P by the descriptions (Fisher's identity).
        information : (n_beads, n_densities, n_parts, 7, 7)
            The sum of the scores' outer products, which estimates the curvature if the states were known.
        """
        if (places := self.all_steps.places_among(self.beads)) is not None:
            points = np.empty_like(places)
            points[places] = np.arange(len(places))
            densities, posterior = densities.take(points, axis=1), posterior.take(points, axis=1)
        sums = np.zeros((*self.maps.shape[:-1], 8, 8))
        for at in range(len(densities)):
            add_scores(self._selection(at), self.maps, self.steps, at, densities[at], posterior[at], sums)
        return sums[..., 7, :7], sums[..., :7, :7]

    def _selection(self, density: int) -> Selection:
        return self.all_steps.select(self.beads, self.n_segments, self.maps.shape[2], self.roams[density])

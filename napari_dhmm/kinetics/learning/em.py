"""Learn shared step models, each bead's scale and the transition probabilities, by expectation-maximisation."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ..bead import Bead
from ..inference.chain import permissions, transition_matrices, updated_jumps
from ..model.emissions import N_EFFECTS, Shapes
from ..model.step_models import Model
from ..readings import Readings, Weighing, renewed
from .expectation import Expectation, Switching, expect, posterior
from .sizes import Spread

REACH_PER_EXCURSION = 1.6
_TOLERANCE = 0.01  # In ln P, for one bead.
_SOME_INACTIVE = 0.05


@dataclass(frozen=True)
class Candidate:
    """One explanation of a set of beads. ``start`` holds the probabilities of an active bead's first state."""

    beads: tuple[Bead, ...]
    shapes: Shapes
    readings: Readings
    jumps: Array
    start: Array
    inactive_share: float = 0.0
    spread: Spread = Spread()  # noqa: RUF009 - it is frozen

    @property
    def n_states(self) -> int:
        return len(self.shapes)

    @cached_property
    def model(self) -> Model:
        """Of the typical bead."""
        return self.shapes.model(float(np.median([bead.dt_s for bead in self.beads])))

    def model_of(self, reading: int) -> Model:
        return self.shapes.model(self.beads[self.readings.bead[reading]].dt_s, self.readings.effects[reading])

    @property
    def pinned(self) -> Array:
        return np.array([bead.control is not None for bead in self.beads])

    def gates_nm(self) -> Array:
        return np.exp(self.readings.effects[:, :1]) * self.model.gates_nm

    def expectation(self, gates_nm: Array, permitted: Array) -> Expectation:
        switching = Switching(transition_matrices(self.jumps, permitted, self.start), gates_nm, self.inactive_share)
        return expect([self.beads[bead] for bead in self.readings.bead], self.readings.effects, self.shapes, switching)

    def posterior(self, reading: int) -> Array:
        matrices = transition_matrices(self.jumps, permissions(self.model.openness), self.start)
        switching = Switching(matrices, self.gates_nm(), self.inactive_share)
        bead = self.beads[self.readings.bead[reading]]
        return posterior(bead, self.readings.effects[reading], self.shapes, switching, reading)

    def refined(self, iterations: int) -> "Refined":
        """Iterate with the gates and the reach held, because moving them makes ln P jump."""
        current = self._longest_first()._reaching_all()
        gates_nm, permitted = current.gates_nm(), permissions(current.model.openness)
        reached, tolerance = -np.inf, _TOLERANCE * math.sqrt(len(self.beads))
        for _ in range(iterations):
            seen = current.expectation(gates_nm, permitted)
            weighing = Weighing.of(current.readings, seen, current.spread)
            current = current._maximised(seen, weighing, permitted)
            converged = abs(weighing.ln_evidence - reached) < tolerance
            reached = weighing.ln_evidence
            if converged:
                break
        return Refined(current, seen, weighing, converged)

    def _maximised(self, seen: Expectation, weighing: Weighing, permitted: Array) -> "Candidate":
        weights, precision = weighing.weights, weighing.prior_precision()
        score, information = seen.score.copy(), seen.information.copy()
        score[:, -N_EFFECTS:] -= precision * self.readings.effects
        information[:, -N_EFFECTS:, -N_EFFECTS:] += precision[:, :, None] * np.eye(N_EFFECTS)
        shapes, change = self.shapes.improved(score, information, weights, weights @ seen.steps)
        first = weights @ seen.first + 1  # One more of each keeps a few beads from ruling out a state.
        return replace(
            self,
            shapes=shapes,
            readings=Readings(self.readings.bead, self.readings.effects + change),
            jumps=updated_jumps(np.tensordot(weights, seen.counts, 1), permitted),
            start=first / first.sum(),
            inactive_share=max(float(weights @ (1 - seen.p_active)) / (len(self.beads) + 1), 0.0),
            spread=weighing.spread,
        )

    def order(self) -> Array:
        """The states from the longest to the shortest. A control's state stays first."""
        rms_nm = self.model.rms_nm
        if self.pinned.any():
            rms_nm[0] = np.inf
        return np.argsort(-rms_nm, kind="stable")

    def _longest_first(self) -> "Candidate":
        order = self.order()
        shapes = Shapes(self.shapes.values[order], self.shapes.reach_nm)
        return replace(self, shapes=shapes, jumps=self.jumps[np.ix_(order, order)], start=self.start[order])

    def _reaching_all(self) -> "Candidate":
        """With a reach that covers the beads in their largest readings. A few wild ones must not coarsen its grid."""
        farthest_nm = np.array([bead.farthest_nm for bead in self.beads])
        largest = self.readings.best(self.readings.effects.sum(axis=1))
        needed_nm = farthest_nm / np.exp(self.readings.effects[largest].sum(axis=1))
        of_most_nm = max(np.percentile(needed_nm, 75), self.model.states[0].rho_max_nm)
        return replace(self, shapes=self.shapes.with_reach(REACH_PER_EXCURSION * min(needed_nm.max(), of_most_nm)))


@dataclass(frozen=True)
class Refined:
    """A candidate, with what the last pass over the beads showed."""

    candidate: Candidate
    seen: Expectation
    weighing: Weighing
    converged: bool

    def next_round(self, iterations: int) -> "Refined":
        """Refined further, now also with other readings of each bead, and with beads that never loop."""
        candidate = self.candidate
        if len(candidate.beads) > 1 and candidate.n_states > 1:
            readings = renewed(candidate.readings, self.weighing, self.seen, candidate.model.rms_nm, candidate.pinned)
            inactive_share = max(candidate.inactive_share, _SOME_INACTIVE)
            candidate = replace(candidate, readings=readings, inactive_share=inactive_share)
        return candidate.refined(iterations)

    def per_bead(self, values: Array) -> Array:
        """The mean of a value over the readings of each bead."""
        return self.candidate.readings.per_bead(self.weighing.weights * values)

    @cached_property
    def best(self) -> Array:
        """The index of each bead's most probable reading."""
        return self.candidate.readings.best(self.weighing.weights)

    @cached_property
    def ln_p(self) -> dict[Bead, float]:
        """With each bead's scale free, so that a difference in size between beads is no evidence for a state."""
        return dict(zip(self.candidate.beads, self.per_bead(self.weighing.ln_peak).tolist(), strict=True))

    @cached_property
    def moves(self) -> dict[Bead, float]:
        return dict(zip(self.candidate.beads, self.per_bead(self.seen.moves).tolist(), strict=True))

    @property
    def steps(self) -> Array:
        """Per state, the number of steps that the beads took in it, their controls apart."""
        steps = self.weighing.weights @ self.seen.steps
        in_controls = sum(bead.control.n_steps for bead in self.candidate.beads if bead.control)
        return np.r_[max(steps[0] - in_controls, 0.0), steps[1:]]

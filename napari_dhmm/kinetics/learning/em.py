"""Learns shared step models, each bead's effects and first rates, by expectation-maximisation.

It maximises the sum over beads of ln P_b - |effects_b / SD|^2 / 2.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ..bead import Bead
from ..evidence import SLIGHT_SHARE, WEAK
from ..inference.optimise import TOLERANCE, covariance, information
from ..inference.rates import INACTIVE_SHARE
from ..model.emissions import N_EFFECTS, Emissions
from ..model.graph import MAX_LEAVING, StateGraph, roles_below
from ..model.step_models import Model
from .expectation import Expectation, Transitions, expect
from .sizes import USUAL_SD, Placement, place

REACH_PER_EXCURSION = 1.6
# Seconds of trace measure a bead's effects better than this. It only settles what the trace leaves open.
_EFFECT_SD = 0.25
_ROUND = 8  # Iterations.


@dataclass(frozen=True)
class Candidate:
    """One explanation of n beads. ``effects`` is (n, 3), and ``start`` (K,) the first state of an active bead."""

    beads: tuple[Bead, ...]
    emissions: Emissions
    effects: Array
    rates_per_s: Array
    start: Array
    inactive_share: float = 0.0

    @property
    def n_states(self) -> int:
        return len(self.emissions)

    @cached_property
    def model(self) -> Model:
        """Of the typical bead."""
        dt_s = float(np.median([bead.dt_s for bead in self.beads]))
        return self.emissions.model(dt_s, self.effects.mean(axis=0))

    def model_of(self, at: int) -> Model:
        return self.emissions.model(self.beads[at].dt_s, self.effects[at])

    @property
    def graph(self) -> StateGraph:
        return StateGraph(roles_below(self.n_states), self.rates_per_s, self.model.openness)

    @property
    def has_control(self) -> Array:
        return np.array([bead.control is not None for bead in self.beads])

    def of_beads(self, chosen: Array) -> "Candidate":
        return replace(self, beads=tuple(self.beads[at] for at in chosen), effects=self.effects[chosen])

    def expectation(self, held: "Candidate", graph: StateGraph, posteriors: list[Array] | None = None) -> Expectation:
        """With the gates of ``held``, because moving them makes ln P jump."""
        scales = np.exp(held.effects[:, :1] - held.effects[:, 0].mean())
        matrices = graph.matrices(held.model.dt_s, self.start)
        transitions = Transitions(matrices, scales * held.model.gates_nm, self.inactive_share)
        return expect(self.beads, self.effects, self.emissions, transitions, posteriors)

    def posteriors(self) -> list[Array]:
        """Per bead, the (n_points, K) probabilities of the states."""
        self.expectation(self, self.graph, posteriors := [np.zeros(0)] * len(self.beads))
        return posteriors

    def refined(self) -> "Refined":
        """After one round of iterations."""
        held = current = self._longest_first()._reaching_all()
        tolerance, objectives = TOLERANCE * math.sqrt(len(self.beads)), [-np.inf]
        while len(objectives) <= _ROUND:
            graph = replace(held.graph, rates_per_s=current.rates_per_s)
            seen = current.expectation(held, graph)
            objectives.append(seen.ln_p.sum() - np.sum((current.effects / _EFFECT_SD) ** 2) / 2)
            current = current._maximised(seen, graph, held.model.dt_s)
            if converged := bool(abs(objectives[-1] - objectives[-2]) < tolerance):
                break
        return Refined(
            current, seen, converged, fell=bool(objectives[-1] < max(objectives) - WEAK * math.sqrt(len(self.beads)))
        )

    def best_effects(self, beads: Array, guesses: Array) -> tuple[Array, Array]:
        """The evidence for switching and the effects of these beads, from (n, 3) guesses, with all else held."""
        trial = replace(self.of_beads(beads), effects=guesses, inactive_share=max(self.inactive_share, INACTIVE_SHARE))
        for _ in range(3):
            seen = trial.expectation(trial, self.graph)
            gradient, information = trial._with_prior(seen)
            change = np.linalg.solve(information[:, -N_EFFECTS:, -N_EFFECTS:], gradient[:, -N_EFFECTS:, None])[..., 0]
            trial = replace(trial, effects=trial.effects + change.clip(-_EFFECT_SD, _EFFECT_SD))
        return seen.evidence, trial.effects

    def _with_prior(self, seen: Expectation) -> tuple[Array, Array]:
        gradient, information = seen.gradient.copy(), seen.information.copy()
        gradient[:, -N_EFFECTS:] -= self.effects / _EFFECT_SD**2
        information[:, -N_EFFECTS:, -N_EFFECTS:] += np.eye(N_EFFECTS) / _EFFECT_SD**2
        return gradient, information

    def _maximised(self, seen: Expectation, graph: StateGraph, dt_s: float) -> "Candidate":
        """The M-step."""
        gradient, information = self._with_prior(seen)
        emissions, change = self.emissions.improved(gradient, information, seen.steps.sum(axis=0))
        counts = seen.counts[:, :-1].sum(axis=0)
        chances = np.einsum("gi,gij->ij", counts.sum(axis=2), graph.permitted)
        probabilities = np.clip(counts.sum(axis=0) / (chances + 1e-9), 1e-12, MAX_LEAVING) * graph.edges
        first = seen.first_states.sum(axis=0) + 1  # One more of each keeps a few beads from ruling out a state.
        inactive_share = max(np.sum(1 - seen.p_active) / (len(self.beads) + 1), 0.0)
        return Candidate(
            self.beads, emissions, self.effects + change, probabilities / dt_s, first / first.sum(), inactive_share
        )

    def order(self) -> Array:
        """The states from the longest to the shortest. A control's state stays first."""
        rms_nm = self.model.rms_nm
        if self.has_control.any():
            rms_nm[0] = np.inf
        return np.argsort(-rms_nm, kind="stable")

    def _longest_first(self) -> "Candidate":
        order = self.order()
        emissions = replace(self.emissions, values=self.emissions.values[order])
        return replace(
            self, emissions=emissions, rates_per_s=self.rates_per_s[np.ix_(order, order)], start=self.start[order]
        )

    def _reaching_all(self) -> "Candidate":
        """With a reach that covers the beads. A few wild ones must not coarsen its grid."""
        needed_nm = [bead.farthest_nm for bead in self.beads] / np.exp(self.effects[:, :2].sum(axis=1))
        of_most_nm = max(np.percentile(needed_nm, 75), self.model.states[0].rho_max_nm)
        return replace(
            self, emissions=self.emissions.with_reach(REACH_PER_EXCURSION * min(needed_nm.max(), of_most_nm))
        )

    def learning_variances(self) -> Array:
        """(2,): what having to learn the step models adds to the variances of forming and breaking, times the time.

        So scaled, it hardly depends on how many beads there are.
        """
        graph, values = self.graph, self.emissions.values

        def gradient(point: Array) -> Array:
            scaled, emissions = graph.scaled(*point[:2]), replace(self.emissions, values=point[2:].reshape(-1, 3))
            seen = replace(self, emissions=emissions, inactive_share=0.0).expectation(self, scaled)
            by_state = scaled.gradient(seen.counts.sum(axis=0), self.model.dt_s).reshape(len(graph), -1).sum(axis=1)
            return np.r_[by_state @ ~graph.looped, by_state @ graph.looped, seen.gradient[:, : values.size].sum(axis=0)]

        nudges = np.r_[1e-3, 1e-3, 1e-4 * np.repeat(np.abs(values[:, :2]).sum(axis=1), 3)]
        whole = information(gradient, np.r_[0, 0, values.ravel()], nudges)
        added = np.diag(covariance(whole))[:2] - np.diag(covariance(whole[:2, :2]))
        return np.maximum(added, 0) * sum(bead.seen_s for bead in self.beads)


@dataclass(frozen=True, eq=False)
class Refined:
    """A candidate, with what the last pass over the beads showed. It ``fell`` if its round ended below its best."""

    candidate: Candidate
    seen: Expectation
    converged: bool
    fell: bool

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array]:
        """Per bead and mode: the size, the evidence for switching and the (3,) effects. Unlikely sizes are skipped."""
        candidate, seen, ln_rms = self.candidate, self.seen, np.log(self.candidate.model.rms_nm)
        shifts = ln_rms[seen.steps.argmax(axis=1), None] - ln_rms
        present = np.log(seen.squares_nm2 / (seen.steps @ np.exp(2 * ln_rms)))[:, None] / 2
        sizes, centre = present + shifts, np.median(present)
        gains = np.where(shifts == 0, seen.evidence[:, None], -np.inf)
        effects = candidate.effects[:, None] + shifts[..., None] * np.eye(N_EFFECTS)[0]
        worth_trying = np.abs(sizes - centre) < np.abs(present - centre) + 3 * USUAL_SD
        worth_trying[:, 0] |= seen.steps[:, 0] < SLIGHT_SHARE * seen.steps.sum(
            axis=1
        )  # As an outlier that never loops.
        worth_trying &= (shifts != 0) & (len(sizes) > 1)
        if worth_trying.any():
            gains[worth_trying], effects[worth_trying] = candidate.best_effects(
                np.nonzero(worth_trying)[0], effects[worth_trying]
            )
        return sizes, gains, effects

    @cached_property
    def placement(self) -> Placement:
        ln_controls = np.log([bead.unlooped_nm for bead in self.candidate.beads])
        return place(*self._modes[:2], ln_controls - np.log(self.candidate.model.rms_nm[0]))

    def in_modes(self, modes: Array) -> Candidate:
        """With each bead's effects as they are in this one of its modes."""
        return replace(self.candidate, effects=self._modes[2][np.arange(len(modes)), modes])

    @property
    def settled(self) -> bool:
        return self.converged and np.array_equal(self.placement.modes.argmax(axis=1), self.seen.steps.argmax(axis=1))

    def next_round(self) -> "Refined":
        """Refined further, now with each bead in its likeliest mode, and with beads that never loop."""
        candidate = self.candidate
        if len(candidate.beads) > 1 and candidate.n_states > 1:
            candidate = self.in_modes(self.placement.modes.argmax(axis=1))
            candidate = replace(candidate, inactive_share=candidate.inactive_share or INACTIVE_SHARE)
        return candidate.refined()

    @cached_property
    def ln_p(self) -> dict[Bead, float]:
        return dict(zip(self.candidate.beads, self.seen.ln_p.tolist(), strict=True))

    @cached_property
    def moves(self) -> dict[Bead, float]:
        return dict(zip(self.candidate.beads, self.seen.moves.tolist(), strict=True))

    @property
    def steps(self) -> Array:
        """(K,): the number of steps that the beads took in each state, their controls apart."""
        steps = self.seen.steps.sum(axis=0)
        in_controls = sum(bead.control_weight * bead.control.n_steps for bead in self.candidate.beads if bead.control)
        return np.r_[max(steps[0] - in_controls, 0.0), steps[1:]]

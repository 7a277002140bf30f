"""The likelihood of a trace as a function of the transition probabilities, with the step densities fixed."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, kernel
from ..model.graph import MAX_LEAVING, Phases
from ..model.step_models import Model
from ..model.steps import Steps, step_densities
from .recursions import forward_backward, viterbi


@kernel
def gate_levels(rho_nm: Array, gates_nm: Array) -> Array:
    """Per point, the shortest state that can form there; ``n_states`` where the position is unknown."""
    levels = np.zeros(len(rho_nm), np.int8)
    for state in range(1, len(gates_nm)):
        for t in range(len(rho_nm)):
            levels[t] = len(gates_nm) if np.isnan(rho_nm[t]) else levels[t] + (rho_nm[t] < gates_nm[state])
    return levels


def permissions(openness: Array) -> Array:
    """[level, from, to]: the paper's step function, and its average over the equilibrium in a gap."""
    states = np.arange(len(openness))
    known = (states[None, None, :] <= states[:, None, None]) | (states[None, :] < states[:, None])
    return np.concatenate([known, openness[None]]) * (1 - np.eye(len(states)))


def transition_matrices(jumps: Array, permitted: Array, start: Array | None = None) -> Array:
    """Equation 6 per level, from ``jumps[i, j]`` = rate times time step.

    The added last level starts a new field, with the probabilities ``start`` or else with equal ones.
    """
    n_states = len(jumps)
    matrices = np.full((len(permitted) + 1, n_states, n_states), 1 / n_states if start is None else start)
    moves = permitted * jumps
    matrices[:-1] = moves + np.eye(n_states) * (1 - moves.sum(axis=2, keepdims=True))
    return matrices


def exposures(counts: Array, jumps: Array, permitted: Array) -> Array:
    """[i, j]: the number of chances that state i had to become j."""
    staying = np.einsum("lii->li", counts[:-1]) / (1 - (permitted * jumps).sum(axis=2))
    return np.einsum("li,lij->ij", staying, permitted)


def moves_made(counts: Array) -> Array:
    return counts[:-1].sum(axis=0) * (1 - np.eye(counts.shape[1]))


def jump_score(counts: Array, jumps: Array, permitted: Array) -> Array:
    """The derivative of ln P by the square root of each transition probability, row by row."""
    roots = np.sqrt(jumps + np.eye(len(jumps)))
    score = 2 * (moves_made(counts) / roots - roots * exposures(counts, jumps, permitted))
    return score[~np.eye(len(jumps), dtype=bool)]


def updated_jumps(counts: Array, permitted: Array) -> Array:
    """The transition probabilities that best explain the expected counts."""
    moves = moves_made(counts)
    jumps = moves / np.maximum(counts[:-1].sum(axis=(0, 2)), 1e-9)[:, None]
    for _ in range(3):
        jumps *= MAX_LEAVING / np.maximum(jumps.sum(axis=1, keepdims=True), MAX_LEAVING)
        jumps = moves / np.maximum(exposures(counts, jumps, permitted), 1e-9)
    jumps = np.maximum(jumps, 1e-12) * (1 - np.eye(len(jumps)))
    return jumps * MAX_LEAVING / np.maximum(jumps.sum(axis=1, keepdims=True), MAX_LEAVING)


@dataclass(frozen=True)
class Chain:
    """With ``phases``, the hidden chain runs among those, but all that goes in and out is still by state."""

    densities: Array
    levels: Array
    permitted: Array
    weight: float
    phases: Phases | None = None

    @classmethod
    def of(cls, steps: Steps, model: Model, phases: Phases | None = None) -> "Chain":
        densities = step_densities(model.tables, steps.rho_nm, steps.along_nm, steps.across_nm, model.floor)
        levels = gate_levels(steps.rho_nm, model.gates_nm)
        levels[steps.starts] = len(model.states) + 1
        return cls(densities, levels, permissions(model.openness), steps.weight, phases)

    @property
    def n_states(self) -> int:
        return self.densities.shape[1]

    def of_phases(self, phases: Phases) -> "Chain":
        """The plain chain in which each phase is a state."""
        densities = np.ascontiguousarray(self.densities[:, phases.state])
        return Chain(densities, self.levels, phases.between(self.permitted), self.weight)

    def smooth(self, jumps: Array, start: Array | None = None) -> tuple[float, Array, Array]:
        """ln P and expected transition counts, both averaged over the fields, with the posterior between them."""
        if phases := self.phases:
            log_likelihood, posterior, counts = self.of_phases(phases).smooth(phases.jumps(jumps), phases.start(start))
            return log_likelihood, posterior @ phases.membership, self._by_state(counts, jumps, phases)
        matrices = transition_matrices(jumps, self.permitted, start)
        log_likelihood, posterior, counts = forward_backward(self.densities, self.levels, matrices)
        return log_likelihood * self.weight, posterior, counts * self.weight

    def _by_state(self, counts: Array, jumps: Array, phases: Phases) -> Array:
        """A step in a brief phase counts as several, since it is that many chances to leave at the state's rate."""
        leaving = (self.permitted * jumps).sum(axis=2)[:, phases.state]
        own_leaving = (phases.between(self.permitted) * phases.jumps(jumps)).sum(axis=2)
        np.einsum("lii->li", counts[:-1])[:] *= (1 - leaving) / (1 - own_leaving) / phases.lifetime
        return phases.membership.T @ counts @ phases.membership

    def decode(self, jumps: Array, start: Array | None = None) -> Array:
        if phases := self.phases:
            return phases.state.astype(np.int8)[self.of_phases(phases).decode(phases.jumps(jumps), phases.start(start))]
        return viterbi(self.densities, self.levels, transition_matrices(jumps, self.permitted, start))

    def best_jumps(self, jumps: Array) -> tuple[Array, bool]:
        """Expectation-maximisation from ``jumps``; also whether it converged."""
        reached = -np.inf
        for _ in range(500):
            log_likelihood, _, counts = self.smooth(jumps)
            jumps = updated_jumps(counts, self.permitted)
            if log_likelihood - reached < 1e-3:
                return jumps, True
            reached = log_likelihood
        return jumps, False


def slow_jumps(n_states: int, dt_s: float, dwell_s: float = 10.0) -> Array:
    """A starting guess."""
    return (1 - np.eye(n_states)) * min(dt_s / dwell_s, 0.05) / max(n_states - 1, 1)

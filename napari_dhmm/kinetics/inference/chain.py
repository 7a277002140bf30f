"""A trace with its step densities computed once, so that its likelihood is a function of the rates alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..model.graph import StateGraph
from ..model.step_models import Model
from ..model.steps import Steps, step_densities
from .recursions import forward_backward, viterbi


def gates(rho_nm: Array, gates_nm: Array, n_fields: int) -> Array:
    """Per point, the shortest of K states that can form there. K is a gap, and K + 1 the first point of a field."""
    found = np.isnan(rho_nm) * np.int8(len(gates_nm))
    for gate_nm in gates_nm[1:].tolist():
        found += rho_nm < gate_nm
    found[:: len(rho_nm) // n_fields] = len(gates_nm) + 1
    return found


def ln_as_junk(ln_odds: Array, ln_staying: Array) -> Array:
    """(n_beads,) ln J: the odds of junk times its likelihood, over that of a bead that never leaves state 0."""
    return ln_odds + ln_staying.max(axis=1) - ln_staying[:, 0]


class Smoothed(NamedTuple):
    """``posterior`` is (n, C), and ``counts`` the (K + 2, C, C) expected transitions."""

    ln_p: float
    posterior: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class Chain:
    """``densities`` is (n, K) and ``gates`` (n,), with the fields end to end. An unknown step has a density of 1.

    Fields watch one molecule, so their ln P and their counts are averaged, not added. ``ln_junk_odds`` is that of the
    bead being junk, before its steps are looked at.
    """

    densities: Array
    gates: Array
    dt_s: float
    n_fields: int = 1
    ln_junk_odds: float = -np.inf

    @classmethod
    def of(cls, fields: Array, model: Model, dt_s: float) -> "Chain":
        """From (n_fields, n, 2) positions."""
        steps = Steps.of(fields)
        densities = step_densities(model.tables, steps.rho_nm, steps.along_nm, steps.across_nm, model.floor)
        return cls(densities, gates(steps.rho_nm, model.gates_nm, len(fields)), dt_s, len(fields))

    def of_states(self, states: Array) -> "Chain":
        """With these states only, of which the first is state 0."""
        n_states = self.densities.shape[1]
        renumbered = np.r_[np.searchsorted(states, np.arange(n_states), "right") - 1, len(states), len(states) + 1]
        return replace(
            self, densities=self.densities.take(states, axis=1), gates=renumbered.astype(np.int8)[self.gates]
        )

    def without(self, points: Array) -> "Chain":
        """With gaps at these (n,) points of each field."""
        gaps, n_states = np.tile(points, self.n_fields), self.densities.shape[1]
        gated = np.where(gaps, np.maximum(self.gates, np.int8(n_states)), self.gates)
        return replace(self, densities=np.where(gaps[:, None], 1, self.densities), gates=gated)

    def ending_in_loss(self, ratio: float, unseen_s: float) -> "Chain":
        """For a bead that left ``unseen_s`` after its last step, as a looped one does at ``ratio`` times the rate."""
        densities = self.densities.copy()
        densities[self.after_last_step(unseen_s), 1:] *= ratio
        return replace(self, densities=densities)

    def after_last_step(self, later_s: float) -> Array:
        """Per field, the row of ``densities`` that is so much later than its last step, or else its last row."""
        last_rows = np.arange(1, self.n_fields + 1) * self.known.shape[1] - 1
        last_steps = last_rows - np.argmax(self.known[:, ::-1], axis=1)
        return np.minimum(last_steps + round(later_s / self.dt_s), last_rows)

    @cached_property
    def known(self) -> Array:
        """(n_fields, n)"""
        return (self.densities[:, 0] != 1).reshape(self.n_fields, -1)

    @cached_property
    def seen_s(self) -> float:
        return np.count_nonzero(self.known) * self.dt_s / self.n_fields

    @cached_property
    def ln_staying(self) -> Array:
        """(K,) ln P if the bead never leaves each state."""
        return np.array([np.log(column).sum() for column in self.densities.T]) / self.n_fields

    def by_component(self, graph: StateGraph) -> Array:
        return self.densities.take(graph.state_of, axis=1) if graph.mixtures else self.densities

    def smooth(self, graph: StateGraph, start: Array | None = None) -> Smoothed:
        ln_p, posterior, counts = forward_backward(
            self.by_component(graph), self.gates, graph.matrices(self.dt_s, start)
        )
        return Smoothed(ln_p / self.n_fields, posterior, counts / self.n_fields)

    def decode(self, graph: StateGraph, start: Array | None = None) -> Array:
        """The (n_fields, n) states of the Viterbi path."""
        path = viterbi(self.by_component(graph), self.gates, graph.matrices(self.dt_s, start))
        return graph.state_of.astype(np.int8)[path].reshape(self.n_fields, -1)

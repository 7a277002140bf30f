"""Hidden kinds of dwell in one state. They share its step model, and differ only in how long they last."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array

MAX_LEAVING = 0.9  # Per step. Beyond it a lifetime means nothing.


@dataclass(frozen=True)
class Phases:
    """Per phase: its ``state``, the share of that state's dwells that it has, and its lifetime over their mean.

    A state's mean dwell is thus what its rates say, whatever its phases are.
    """

    state: Array
    weight: Array
    lifetime: Array

    @classmethod
    def of(cls, n_states: int, splits: dict[int, tuple[float, float]]) -> "Phases":
        """``splits`` gives, by state, the weight of its brief phase and how many times longer the other lasts."""
        rows = []
        for state in range(n_states):
            if state in splits:
                weight, ratio = splits[state]
                brief = 1 / (weight + (1 - weight) * ratio)
                rows += [(state, weight, brief), (state, 1 - weight, brief * ratio)]
            else:
                rows.append((state, 1.0, 1.0))
        states, weights, lifetimes = zip(*rows, strict=True)
        return cls(np.array(states), np.array(weights), np.array(lifetimes))

    def of_states(self, states: Array) -> "Phases":
        """Of these states alone, numbered anew."""
        kept = np.isin(self.state, states)
        return Phases(np.searchsorted(states, self.state[kept]), self.weight[kept], self.lifetime[kept])

    @cached_property
    def membership(self) -> Array:
        """[phase, state]"""
        return np.eye(self.state.max() + 1)[self.state]

    @property
    def share_of_time(self) -> Array:
        return self.weight * self.lifetime

    def between(self, by_state: Array) -> Array:
        """A (..., from, to) array of states, as one of phases."""
        return by_state[..., self.state[:, None], self.state]

    def jumps(self, by_state: Array) -> Array:
        jumps = self.between(by_state) * self.weight / self.lifetime[:, None]
        return jumps * MAX_LEAVING / np.maximum(jumps.sum(axis=-1, keepdims=True), MAX_LEAVING)

    def start(self, by_state: Array | None) -> Array:
        n_states = self.membership.shape[1]
        return (np.full(n_states, 1 / n_states) if by_state is None else by_state)[self.state] * self.share_of_time

"""The hidden chain: states with roles, the rates between them, and the gate on forming a loop.

A *state* is what a result reports, and has a step model of its own. Its dwells have one or two *components*, which
share that step model and differ only in how long they last. The chain runs among the components.
K counts the states and C the components.
"""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy.special import expit

from ...arrays import Array

MAX_LEAVING = 0.9  # Per step. Beyond it a lifetime means nothing.
FIRST_DWELL_S = 10.0  # The guess from which all fits of rates start.


class Role(Enum):
    UNLOOPED = auto()
    LOOPED = auto()
    DISTURBED = auto()  # Wider than the unlooped state. Its time is left out, and the beads are fitted again.


def roles_below(n_states: int, unlooped: int = 0) -> tuple[Role, ...]:
    """Of states from the longest to the shortest, if this one is unlooped."""
    return (Role.DISTURBED,) * unlooped + (Role.UNLOOPED,) + (Role.LOOPED,) * (n_states - unlooped - 1)


@dataclass(frozen=True, eq=False)
class StateGraph:
    """``rates_per_s`` is (K, K), [from, to]. ``openness`` is the share of its time that each move is not gated.

    ``mixtures`` gives, for each state with two components, the log-odds of the brief one and ln of the ratio of their
    lifetimes. The state's mean dwell is still what its rates say.
    """

    roles: tuple[Role, ...]
    rates_per_s: Array
    openness: Array
    mixtures: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def first_guess(cls, openness: Array) -> "StateGraph":
        n_states = len(openness)
        return cls(roles_below(n_states), (1 - np.eye(n_states)) / (FIRST_DWELL_S * max(n_states - 1, 1)), openness)

    def __len__(self) -> int:
        return len(self.roles)

    @cached_property
    def looped(self) -> Array:
        return np.array([role is Role.LOOPED for role in self.roles])

    @cached_property
    def edges(self) -> Array:
        """(K, K): the moves that have a rate."""
        return ~np.eye(len(self), dtype=bool)

    def of_states(self, states: Array) -> "StateGraph":
        """With these states only, in this order."""
        among = np.ix_(states, states)
        mixtures = {at: self.mixtures[state] for at, state in enumerate(states.tolist()) if state in self.mixtures}
        return StateGraph(
            tuple(self.roles[at] for at in states), self.rates_per_s[among], self.openness[among], mixtures
        )

    # The parameters: ln of each rate, row by row, and then the two numbers of each mixture.

    @property
    def parameters(self) -> Array:
        return np.concatenate([np.log(self.rates_per_s[self.edges]), *self.mixtures.values()])

    def with_parameters(self, values: Array) -> "StateGraph":
        ln_rates, shapes = np.split(values, [self.edges.sum()])
        rates_per_s = np.zeros_like(self.rates_per_s)
        rates_per_s[self.edges] = np.exp(ln_rates)
        return replace(
            self, rates_per_s=rates_per_s, mixtures=dict(zip(self.mixtures, shapes.reshape(-1, 2), strict=True))
        )

    def factors(self, forming: Array | float, breaking: Array | float) -> Array:
        """(..., K): exp(breaking) for each looped state, and exp(forming) for the others."""
        return np.exp(np.where(self.looped, np.asarray(breaking)[..., None], np.asarray(forming)[..., None]))

    def scaled(self, forming: float, breaking: float) -> "StateGraph":
        """With the rates out of each state multiplied by its factor."""
        return replace(self, rates_per_s=self.rates_per_s * self.factors(forming, breaking)[:, None])

    # What follows from the rates.

    @property
    def mean_dwell_s(self) -> Array:
        """(K,), by the clock."""
        return 1 / np.maximum((self.rates_per_s * self.openness).sum(axis=1), 1e-300)

    @cached_property
    def equilibrium(self) -> Array:
        """(K,) occupancies."""
        moves = self.rates_per_s * self.openness
        balance = (moves - np.diag(moves.sum(axis=1))).T
        balance[0] = 1  # One balance follows from the others; the sum takes its place.
        return np.maximum(np.linalg.solve(balance, np.eye(len(self))[0]), 1e-12)

    @property
    def moves_per_s(self) -> Array:
        """(K, K): how often each happens at equilibrium."""
        return self.equilibrium[:, None] * self.rates_per_s * self.openness

    @cached_property
    def lifetimes_s(self) -> Array:
        """tau_LF, tau_LB and the mean unlooped dwell: each is a share of the time over the flux that ends it."""
        unlooped, looped = self.equilibrium * ~self.looped, self.equilibrium * self.looped
        flux = unlooped @ (self.rates_per_s * self.openness) @ self.looped
        ungated_flux = unlooped @ self.rates_per_s @ self.looped
        return np.array([unlooped.sum() / ungated_flux, looped.sum() / flux, unlooped.sum() / flux])

    # The components, as (C,) arrays.

    @cached_property
    def state_of(self) -> Array:
        return np.repeat(np.arange(len(self)), [1 + (state in self.mixtures) for state in range(len(self))])

    @cached_property
    def membership(self) -> Array:
        """(C, K)"""
        return np.eye(len(self))[self.state_of]

    @cached_property
    def components(self) -> Array:
        """(2, C): the share of its state's dwells that each has, and its lifetime over their mean."""
        weights, lifetimes = components = np.ones((2, len(self.state_of)))
        for state, (log_odds, ln_ratio) in self.mixtures.items():
            pair = self.state_of == state
            weights[pair], lifetimes[pair] = expit([log_odds, -log_odds]), np.exp([0, ln_ratio])
            lifetimes[pair] /= weights[pair] @ lifetimes[pair]
        return components

    @property
    def component_lifetimes_s(self) -> Array:
        return self.mean_dwell_s[self.state_of] * self.components[1]

    @cached_property
    def permitted(self) -> Array:
        """(K + 1, C, C), by gate: the paper's step function H, and in a gap its mean. See ``chain.gates``."""
        states = np.arange(len(self))
        seen = (states <= states[:, None, None]) | (states < states[:, None])
        by_state = np.concatenate([seen, self.openness[None]]) * self.edges
        return by_state.take(self.state_of, axis=1).take(self.state_of, axis=2)

    def probabilities(self, dt_s: float) -> Array:
        """(C, C): the chance of each move in one step, where it is permitted."""
        weights, lifetimes = self.components
        chances = self.rates_per_s[self.state_of[:, None], self.state_of] * dt_s * weights / lifetimes[:, None]
        return chances * MAX_LEAVING / np.maximum(chances.sum(axis=1, keepdims=True), MAX_LEAVING)

    def matrices(self, dt_s: float, start: Array | None = None) -> Array:
        """(K + 2, C, C): the paper's equation 6 for each gate.

        The added last one begins a series, with the (K,) probabilities ``start`` or else with equal ones.
        """
        start = np.full(len(self), 1 / len(self)) if start is None else start
        moves, identity = self.permitted * self.probabilities(dt_s), np.eye(len(self.state_of))
        beginning = np.ones_like(identity) * start[self.state_of] * self.components.prod(axis=0)
        return np.concatenate([moves + identity * (1 - moves.sum(axis=2, keepdims=True)), beginning[None]])

    def gradient(self, counts: Array, dt_s: float) -> Array:
        """Of ln P by the parameters, from (K + 2, C, C) expected transition counts (Fisher's identity).

        By ln of one transition probability it is the moves that were made, less those that were to be expected.
        """
        moves = self.permitted * self.probabilities(dt_s)
        chances = np.einsum("gii->gi", counts[:-1]) / (1 - moves.sum(axis=2))
        excess = np.sum(counts[:-1] * (moves > 0) - chances[..., None] * moves, axis=0)
        parts = [(self.membership.T @ excess @ self.membership)[self.edges]]
        first = counts[-1].sum(axis=0)
        by_weight, by_lifetime = first + excess.sum(axis=0), first - excess.sum(axis=1)
        for state in self.mixtures:
            pair = self.state_of == state
            (brief, long), lifetimes = self.components[:, pair]
            by_odds = by_weight[pair] @ [long, -brief] + by_lifetime[pair].sum() * brief * long * np.ptp(lifetimes)
            parts.append([by_odds, by_lifetime[pair][1] - by_lifetime[pair].sum() * long * lifetimes[1]])
        return np.concatenate(parts)

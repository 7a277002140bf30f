"""The hidden chain of one bead as arrays: its DNA's graph, times the strays that it has (Method, equation 6).

A state of the chain is a state of the DNA together with a *view*. In the first view the bead shows its DNA's level.
Each other view is one of its strays, which hides that. The states and the DNA's edges are laid out view by view.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm
from scipy.special import expit, logit

from ...arrays import Array
from .distributions import Beta
from .emissions import Makeup
from .flows import Flows
from .graph import Role, Scheme, StateGraph, is_a_move, move_name

MOST_LEAVING = 0.9  # The chance per step. Beyond it a lifetime means nothing.


@dataclass(frozen=True)
class Kinetics:
    """A scheme with the ``values`` of its parameters. For the gate's ``openness``, see ``StateGraph``.

    There may be several sets of values at once, as (..., n_parameters).
    """

    scheme: Scheme
    values: Array
    openness: Array

    @classmethod
    def of(cls, scheme: Scheme, named: dict[str, float], openness: Array) -> "Kinetics":
        """Parameters that are not ``named`` start at the mode of their prior."""
        values = [named.get(name, prior.mode) for name, prior in scheme.priors.items()]
        return cls(scheme, np.array(values, float), openness)

    @classmethod
    def of_rates(cls, rates_per_s: Array, openness: Array) -> "Kinetics":
        """Make the plain graph of one bead from its (K, K) rates, indexed [from, to]."""
        ln_rates = np.log(np.nan_to_num(rates_per_s) + 1e-12)
        return cls.of(
            Scheme(len(ln_rates)), {move_name(*move): ln_rates[move] for move in np.ndindex(ln_rates.shape)}, openness
        )

    @property
    def named(self) -> dict[str, float]:
        return dict(zip(self.scheme.priors, self.values.tolist(), strict=True))

    def at(self, values: Array) -> "Kinetics":
        return Kinetics(self.scheme, values, self.openness)

    def scaled(self, forming: Array | float, breaking: Array | float) -> "Kinetics":
        """Multiply all rates of forming by e to the one power, and all those of breaking by e to the other."""
        return self.at(self.values + np.stack([forming, breaking], axis=-1) @ self.factor_directions)

    def with_share(self, name: str, share: Array | float) -> "Kinetics":
        """Set one share, if the scheme has it."""
        is_named = [other == name for other in self.scheme.priors]
        return self.at(np.where(is_named, logit(np.clip(share, 1e-9, 1 - 1e-9)), self.values))

    def graph(self, junk: bool) -> StateGraph:
        return self.scheme.of_junk if junk else self.scheme.of_sound_tethers

    def flows(self, shares_of_the_time: Array | None = None) -> Flows:
        """Unless each period's share of the time is given, all count alike."""
        if shares_of_the_time is None:
            shares_of_the_time = np.full(self.scheme.n_periods, 1 / self.scheme.n_periods)
        return Flows.of(self.scheme.of_sound_tethers, self.values, self.openness, shares_of_the_time)

    def factor(self, name: str) -> Array:
        """Return the (...) value of one named rate or share."""
        value = self.values[..., list(self.scheme.priors).index(name)]
        return expit(value) if isinstance(self.scheme.priors[name], Beta) else np.exp(value)

    def lifetimes_of_kinds_s(self, level: int, shares_of_the_time: Array | None = None) -> tuple[Array, Array]:
        """Return the mean brief dwell and the mean long one, in a level that has both."""
        brief, speed = self.factor(f"brief {level}"), self.factor(f"speed {level}")
        long_s = self.flows(shares_of_the_time).mean_dwell_s[..., level] / (brief / speed + 1 - brief)
        return long_s / speed, long_s

    @cached_property
    def ln_priors(self) -> Array:
        """Return ln of each parameter's prior."""
        each = zip(self.scheme.priors.values(), self.values.T, strict=True)
        return np.reshape([prior.ln_density(value) for prior, value in each], self.values.T.shape).T

    @property
    def factor_directions(self) -> Array:
        """Return the (2, n_parameters) changes that multiply all rates of forming, and all those of breaking, by e."""
        moves = np.array([is_a_move(name) for name in self.scheme.priors])
        forms = np.array([name.startswith("0 to ") for name in self.scheme.priors])
        return np.array([forms, moves & ~forms], float)


@dataclass(frozen=True)
class Transitions:
    """The chain of the beads of one ``makeup``, at one time step.

    A *context* is a period and a gate, numbered as ``period * (n_levels + 1) + gate``.

    Attributes
    ----------
    duration_s
        How long recordings last, which sets the rate of a step that is never reversed.
    unwatched_s
        A bead that had left by then would not be among the data.
    """

    kinetics: Kinetics
    makeup: Makeup
    dt_s: float
    duration_s: float
    unwatched_s: float

    @cached_property
    def graph(self) -> StateGraph:
        return self.kinetics.graph(self.makeup.junk)

    @property
    def n_views(self) -> int:
        return 1 + len(self.makeup.strays)

    @cached_property
    def columns(self) -> Array:
        """Say which of the densities each state has."""
        n_levels = self.graph.levels.max() + 1
        by_view = [
            self.graph.levels,
            *(np.full_like(self.graph.levels, n_levels + at) for at in range(self.n_views - 1)),
        ]
        return np.where(self.graph.has_role(Role.LOST), n_levels + self.n_views - 1, by_view).ravel().astype(np.uint32)

    @cached_property
    def _moves_between_views(self) -> list[tuple[int, int, float]]:
        """List the view that each leaves, the one that it enters, and its rate."""
        moves = []
        for view, stray in enumerate(self.makeup.strays, 1):
            moves.append((0, view, 1 / (stray.entering_s or self.duration_s)))
            moves.append((view, 0, 1 / (stray.lasting_s or self.duration_s)))
        return [move for move in moves if move[2]]

    @cached_property
    def edges(self) -> Array:
        """Return the (n_edges, 2) source and target of each."""
        n_states = len(self.graph.states)
        of_the_dna = np.column_stack([self.graph.sources, self.graph.targets])
        edges = [of_the_dna + view * n_states for view in range(self.n_views)]
        for source, target, _ in self._moves_between_views:
            edges.append(np.arange(n_states)[:, None] + n_states * np.array([source, target]))
        return np.concatenate(edges).astype(np.uint32)

    @cached_property
    def chances(self) -> Array:
        """Return the (..., n_contexts, n_edges) probability of each move in one step."""
        rates_per_s = self.graph.rates_per_s(self.kinetics.values)
        of_the_dna = rates_per_s[..., None, :] * self.graph.permitted(self.kinetics.openness)
        *batch, n_periods, n_gates, n_edges = of_the_dna.shape
        of_the_dna = of_the_dna.reshape(*batch, n_periods * n_gates, n_edges)
        of_the_views = np.repeat([move[2] for move in self._moves_between_views], len(self.graph.states))
        of_the_views = np.broadcast_to(of_the_views, (*of_the_dna.shape[:-1], len(of_the_views)))
        chances = np.concatenate([*[of_the_dna] * self.n_views, of_the_views], axis=-1) * self.dt_s
        leaving = chances @ self._leaves
        return chances * MOST_LEAVING / np.maximum(leaving, MOST_LEAVING)[..., self.edges[:, 0]]

    @cached_property
    def _leaves(self) -> Array:
        return np.eye(len(self.columns))[self.edges[:, 0]]

    @cached_property
    def dna_start(self) -> Array:
        """Return the (..., n_dna_states) weights of the DNA's first state, given that the bead stayed long enough."""
        start = self.graph.start(self.kinetics.values, self.kinetics.openness)
        if not (self.kinetics.scheme.loss and self.unwatched_s):
            return start
        graph, is_there = self.graph, ~self.graph.has_role(Role.LOST)
        rates_per_s = graph.rates_per_s(self.kinetics.values)[..., 0, :] * graph.permitted(self.kinetics.openness)[-1]
        generator = np.zeros((*start.shape, len(graph.states)))
        generator[..., graph.sources, graph.targets] = np.minimum(rates_per_s, MOST_LEAVING / self.dt_s)
        generator -= generator.sum(axis=-1, keepdims=True) * np.eye(len(graph.states))
        staying = np.sum(start * (expm(generator * self.unwatched_s) @ is_there), axis=-1) / start.sum(axis=-1)
        return start / np.maximum(staying, 1e-9)[..., None]

    @cached_property
    def start(self) -> Array:
        """Return the (..., n_states) weights of the first state. A stray that cannot be entered is the first view."""
        views = np.array([1.0, *(stray.entering_s == np.inf for stray in self.makeup.strays)])
        views[0] = not views[1:].any()
        return np.concatenate([share * self.dna_start for share in views], axis=-1)

    def lasting(self, duration_s: float) -> Array:
        """Return the (..., n_states) probability that each state lasts so long, unseen and in the first period."""
        in_a_gap = self.chances[..., self.kinetics.scheme.n_levels, :]
        return np.exp(-(in_a_gap @ self._leaves) * duration_s / self.dt_s)

    def end(self, leaves: Array) -> Array:
        """Return the (n_beads, n_states) weights of the last state, for beads that leave or do not."""
        return np.where(leaves[:, None], self._is_lost, 1 - self._is_lost)

    @cached_property
    def _is_lost(self) -> Array:
        return np.tile(self.graph.has_role(Role.LOST), self.n_views).astype(float)

    def of_the_dna(self, by_edge: Array) -> Array:
        """Sum (..., n_edges) numbers over the views, for each of the DNA's edges."""
        n_edges = len(self.graph.edges)
        by_view = by_edge[..., : self.n_views * n_edges].reshape(*by_edge.shape[:-1], self.n_views, n_edges)
        return by_view.sum(axis=-2)

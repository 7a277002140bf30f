"""The states of the DNA and the moves between them (Method, equations 4 and 5).

Every rate, and every probability of a first state, is a product of named *factors*. The fit's parameters are ln of
each factor, or its log-odds if it is a share. The factor "not x" is one less the share "x".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from ...arrays import Array
from . import priors
from .distributions import Beta, FactorPrior

RATES_OF_A_PERIOD = ("forming", "breaking")


class Role(Enum):
    UNLOOPED = auto()
    LOOPED = auto()
    WAITING = auto()  # It is dormant, and will wake.
    INACTIVE = auto()  # It will never loop, or never again.
    LOST = auto()  # The bead has left for good.


class State(NamedTuple):
    """A state has the step density of its ``level``, where 0 is unlooped.

    The ``entering`` and ``leaving`` factors tell two kinds of dwell in one level apart. The ``start`` factors make its
    probability at the start of a trace; for a state that switches, they are multiplied by its occupancy.
    """

    role: Role
    level: int = 0
    start: tuple[str, ...] = ()
    entering: tuple[str, ...] = ()
    leaving: tuple[str, ...] = ()


class Edge(NamedTuple):
    """The move from one state to another, by their numbers. Its rate per second is the product of its factors."""

    source: int
    target: int
    factors: tuple[str, ...]


@dataclass(frozen=True)
class Scheme:
    """The choices that make a graph.

    Attributes
    ----------
    n_levels
        The unlooped level and those of the loops.
    many_beads
        Only among several beads can one be inactive.
    junk
        Whether some may be junk.
    loss
        Whether any bead leaves.
    two_kinds
        The levels that have brief dwells and long ones.
    wakes, retires
        Whether tethers may begin to loop late, and cease to.
    at_equilibrium
        Whether the traces of many beads start so. Otherwise the share that start looped is a parameter. A lone bead
        says nothing of that, and starts looped or not with even odds, as in the paper.
    n_periods
        Each has its own factor on forming and on breaking.
    ties
        Each names a factor that a period lacks, and the one of another period that it has instead.
    """

    n_levels: int
    many_beads: bool = False
    junk: bool = False
    loss: bool = False
    two_kinds: frozenset[int] = frozenset()
    wakes: bool = False
    retires: bool = False
    at_equilibrium: bool = True
    n_periods: int = 1
    ties: frozenset[tuple[str, str]] = frozenset()

    def factor_of(self, rate: str, period: int) -> str:
        """Name a period's factor on one of the ``RATES_OF_A_PERIOD``."""
        own = f"{rate} {period}"
        return dict(self.ties).get(own, own)

    def is_tied(self, period: int) -> bool:
        return any(f"{rate} {period}" in dict(self.ties) for rate in RATES_OF_A_PERIOD)

    @cached_property
    def priors(self) -> dict[str, FactorPrior]:
        """Give the prior of each parameter, by its name."""
        found: dict[str, FactorPrior] = {}
        for source, target in permutations(range(self.n_levels), 2):
            found[move_name(source, target)] = priors.RATE
        for level in sorted(self.two_kinds):
            found[f"brief {level}"] = priors.EITHER_WAY
            found[f"speed {level}"] = priors.SPEED_OF_BRIEF_DWELLS
        if self.junk:
            found["junk"] = priors.JUNK_SHARE
        if self.has_inactive_tethers:
            found["inactive"] = priors.INACTIVE_SHARE
        if self.wakes:
            found |= {"dormant": priors.EITHER_WAY, "waking": priors.WAKING}
        if self.retires:
            found["retiring"] = priors.RARE_RATE
        if self.loss:
            found["loss unlooped"] = priors.RARE_RATE
        if self.loss and self.n_levels > 1:
            found["loss looped"] = priors.RARE_RATE
        if not self.at_equilibrium:
            found["starts looped"] = priors.EITHER_WAY
        for period in range(self.n_periods if self.n_periods > 1 else 0):
            found |= dict.fromkeys([self.factor_of(rate, period) for rate in RATES_OF_A_PERIOD], priors.PERIOD_FACTOR)
        return found

    @property
    def has_inactive_tethers(self) -> bool:
        return self.many_beads and self.n_levels > 1

    @cached_property
    def of_sound_tethers(self) -> "StateGraph":
        sound = ("not junk",) if self.junk else ()
        active = (*sound, "not inactive") if self.has_inactive_tethers else sound
        states = list(self._switching_states((*active, "not dormant") if self.wakes else active))
        edges = [
            Edge(i, j, (move_name(source.level, target.level), *source.leaving, *target.entering))
            for (i, source), (j, target) in permutations(enumerate(states), 2)
            if source.level != target.level
        ]
        unlooped = [(i, state) for i, state in enumerate(states) if state.role is Role.UNLOOPED]
        if self.wakes:
            edges += [Edge(len(states), i, ("waking", *state.entering)) for i, state in unlooped]
            states.append(State(Role.WAITING, start=(*active, "dormant")))
        if self.retires:
            edges += [Edge(i, len(states), ("retiring",)) for i, _ in unlooped]
        if self.retires or self.has_inactive_tethers:
            states.append(State(Role.INACTIVE, start=(*sound, "inactive") if self.has_inactive_tethers else NEVER))
        return self._with_loss(states, edges)

    @cached_property
    def of_junk(self) -> "StateGraph":
        return self._with_loss([State(Role.INACTIVE, start=("junk",))], [])

    def _switching_states(self, start: tuple[str, ...]) -> Iterator[State]:
        for level in range(self.n_levels):
            role = Role.LOOPED if level else Role.UNLOOPED
            if level in self.two_kinds:
                yield State(role, level, start, entering=(f"brief {level}",), leaving=(f"speed {level}",))
                yield State(role, level, start, entering=(f"not brief {level}",))
            else:
                yield State(role, level, start)

    def _with_loss(self, states: list[State], edges: list[Edge]) -> "StateGraph":
        if self.loss:
            for i, state in enumerate(states):
                edges.append(Edge(i, len(states), ("loss looped" if state.level else "loss unlooped",)))
            states.append(State(Role.LOST, start=NEVER))
        return StateGraph(self, tuple(states), tuple(edges))


NEVER = ("never",)  # A factor of zero.


def move_name(source: int, target: int) -> str:
    return f"{source} to {target}"


def is_a_move(name: str) -> bool:
    return " to " in name


@dataclass(frozen=True)
class StateGraph:
    """The methods take the (..., n_parameters) ``values`` in the order of the scheme's priors.

    Those that depend on the gate take its ``openness``: [i, j] is the share of its time that level i spends where
    level j can form.
    """

    scheme: Scheme
    states: tuple[State, ...]
    edges: tuple[Edge, ...]

    @cached_property
    def sources(self) -> Array:
        return np.array([edge.source for edge in self.edges], int)

    @cached_property
    def targets(self) -> Array:
        return np.array([edge.target for edge in self.edges], int)

    @cached_property
    def levels(self) -> Array:
        return np.array([state.level for state in self.states])

    def has_role(self, *roles: Role) -> Array:
        return np.array([state.role in roles for state in self.states])

    @cached_property
    def switches(self) -> Array:
        """Mark the states between which the DNA goes to and fro."""
        return self.has_role(Role.UNLOOPED, Role.LOOPED)

    @cached_property
    def is_a_switch(self) -> Array:
        """Mark the edges between those states."""
        return self.switches[self.sources] & self.switches[self.targets]

    def rates_per_s(self, values: Array) -> Array:
        """Return the (..., n_periods, n_edges) rates, as they are where the gate is open."""
        ln_rates = self._ln_factors(values) @ self._factors_of_edges
        return np.exp(ln_rates).reshape(*values.shape[:-1], self.scheme.n_periods, len(self.edges))

    def permitted(self, openness: Array) -> Array:
        """Return the paper's step function H, as (n_levels + 1, n_edges).

        The row is the shortest level that can form where the bead is. The last row is for a gap, and holds the mean.
        """
        source_levels, target_levels = self.levels[self.sources], self.levels[self.targets]
        shortest = np.arange(len(openness))[:, None]
        where_seen = (target_levels <= source_levels) | (target_levels <= shortest)
        return np.vstack([where_seen, openness[source_levels, target_levels]])

    def generator(self, values: Array, openness: Array) -> Array:
        """Return the (..., n_periods, n, n) mean rates among the n states that switch, indexed [from, to]."""
        rates_per_s = (self.rates_per_s(values) * self.permitted(openness)[-1])[..., self.is_a_switch]
        n_states = np.count_nonzero(self.switches)
        generator = np.zeros((*rates_per_s.shape[:-1], n_states, n_states))
        generator[..., self.sources[self.is_a_switch], self.targets[self.is_a_switch]] = rates_per_s
        return generator

    def start(self, values: Array, openness: Array) -> Array:
        """Return the (..., n_states) probabilities of the first state."""
        start = np.exp(self._ln_factors(values) @ self._factors_of_starts)
        if not self.switches.any():
            return start
        occupancy = equilibrium(self.generator(values, openness)[..., 0, :, :])
        looped = self.levels[self.switches] > 0
        if looped.any() and not (self.scheme.at_equilibrium and self.scheme.many_beads):
            log_odds = values @ [name == "starts looped" for name in self.scheme.priors]
            log_odds = np.asarray(log_odds)[..., None]
            for side, ln_share in ((looped, log_expit(log_odds)), (~looped, log_expit(-log_odds))):
                occupancy[..., side] *= np.exp(ln_share) / occupancy[..., side].sum(axis=-1, keepdims=True)
        start[..., self.switches] *= occupancy
        return start

    @cached_property
    def _factor_names(self) -> list[str]:
        return [*self.scheme.priors, *(f"not {name}" for name in self.scheme.priors), *NEVER]

    @cached_property
    def _is_a_share(self) -> Array:
        return np.array([isinstance(prior, Beta) for prior in self.scheme.priors.values()], bool)

    def _ln_factors(self, values: Array) -> Array:
        factors = np.where(self._is_a_share, log_expit(values), values)
        never = np.full((*values.shape[:-1], 1), -500.0)
        return np.concatenate([factors, log_expit(-values), never], axis=-1)

    def _incidence(self, products: list[tuple[str, ...]]) -> Array:
        """Return the (n_factors, n_products) matrix that says which factors each product has."""
        return np.array([[name in product for product in products] for name in self._factor_names], float)

    @cached_property
    def _factors_of_starts(self) -> Array:
        return self._incidence([state.start for state in self.states])

    @cached_property
    def _factors_of_edges(self) -> Array:
        products = []
        for period in range(self.scheme.n_periods):
            for edge, is_a_switch in zip(self.edges, self.is_a_switch, strict=True):
                of_the_period = self.scheme.factor_of("breaking" if self.levels[edge.source] else "forming", period)
                products.append((*edge.factors, of_the_period) if is_a_switch else edge.factors)
        return self._incidence(products)


def equilibrium(generator: Array) -> Array:
    """Solve for the (..., n) occupancies at which the (..., n, n) rates are in balance.

    This is the elimination of Grassmann, Taksar and Heyman. It never subtracts, so the rates may differ by any factor.
    """
    rates = generator.copy()
    for last in range(rates.shape[-1] - 1, 0, -1):
        rates[..., :last, last] /= rates[..., last, :last].sum(axis=-1, keepdims=True)
        rates[..., :last, :last] += rates[..., :last, last, None] * rates[..., last, None, :last]
    occupancy = np.ones(rates.shape[:-1])
    for state in range(1, rates.shape[-1]):
        occupancy[..., state] = np.sum(occupancy[..., :state] * rates[..., :state, state], axis=-1)
    return occupancy / occupancy.sum(axis=-1, keepdims=True)

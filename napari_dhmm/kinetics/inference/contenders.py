"""One graph at its maximum, and the score by which graphs are compared (Method, equation 9)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ..dataset import Dataset
from ..model import priors
from ..model.graph import Role
from ..model.transitions import Kinetics
from .chains import Chains, RatesAndReadings
from .em import Expectation
from .ties import believable_rates


@dataclass(frozen=True)
class Contender:
    """One graph at its maximum.

    Attributes
    ----------
    rates
        The objective there, and the probability of each reading in the ``chains``.
    steps
        The last E-step, from which the chains come. It is None where the step models were given.
    gains
        What each option added to the objective, by its name.
    """

    rates: RatesAndReadings
    chains: Sequence[Chains]
    steps: Expectation | None
    converged: bool
    gains: dict[str, float]

    @classmethod
    def of(cls, seen: Expectation, converged: bool = True) -> "Contender":
        """It has no chains yet. They take much memory, and a score does not need them."""
        return cls(seen.rates, [], seen, converged, {})

    def with_its_chains(self) -> "Contender":
        return self if self.chains or self.steps is None else replace(self, chains=self.steps.chains())

    def with_an_option(self, name: str, guess: Kinetics, dataset: Dataset | None = None) -> "Contender":
        """Climb from this guess of a larger graph's rates. The ``dataset`` may have other periods than this one's."""
        chains = self.chains
        if dataset is None:
            dataset = self.dataset
        else:
            chains = [replace(batch, periods=dataset.periods_of(batch.beads)) for batch in chains]
        rates, converged = believable_rates(dataset, guess, chains)
        gains = self.gains | {name: rates.objective - self.rates.objective}
        return Contender(rates, chains, self.steps, self.converged and converged, gains)

    @property
    def dataset(self) -> Dataset:
        return self.rates.dataset

    @property
    def kinetics(self) -> Kinetics:
        return self.rates.kinetics

    @property
    def n_levels(self) -> int:
        return self.kinetics.scheme.n_levels

    @property
    def objective(self) -> float:
        return self.rates.objective + (self.steps.ln_prior_of_the_steps if self.steps else 0.0)

    def ln_floor(self, number: int) -> float:
        """Return what turns one bead's ln P, which is in units of a step that follows no model, into 1 / nm^2."""
        bead = self.dataset.beads[number]
        floor = bead.model.floor if bead.model else priors.outlier_density(bead.rms_nm)
        return float(np.log(floor) * bead.n_steps)

    @property
    def goes_to_and_fro(self) -> bool:
        """Say whether beads both enter and leave each level. Otherwise it may be another size of bead, or a step."""
        return self.n_round_trips > priors.ONE_MOVE

    @property
    def goes_one_way(self) -> bool:
        """Say whether its beads go through its levels with hardly a move back. Options can add moves that none sees."""
        if self.steps is None:
            return False
        moves = _moves_between_levels(self.steps.rates)
        return bool(np.minimum(moves, moves.T).max() < priors.SEVERAL_MOVES)

    @cached_property
    def n_round_trips(self) -> float:
        """Count the fewest moves into or out of any level that was learned. Those that a stray hides show nothing."""
        graph = self.kinetics.graph(junk=False)
        if graph.scheme.n_levels == 1 or self.steps is None:
            return np.inf
        made = self.rates.total().in_view.sum(axis=0)
        ends_a_loop = graph.has_role(Role.LOOPED)[graph.sources] & graph.has_role(Role.LOST)[graph.targets]
        made = made * (graph.is_a_switch | ends_a_loop)
        entered, left = (np.bincount(graph.levels[ends], made) for ends in (graph.targets, graph.sources))
        if any(bead.kept for bead in self.dataset.beads):  # The user vouches that one way is enough.
            entered = left = entered + left
        return float(min(entered.min(), left.min()))

    @cached_property
    def score(self) -> float:
        """Return the objective, less the penalty for each part of the graph."""
        scheme = self.kinetics.scheme
        of_dormancy = priors.OPTION_PENALTY if scheme.many_beads else priors.LONE_DORMANCY_PENALTY
        penalty = priors.OPTION_PENALTY * (len(scheme.two_kinds) + (not scheme.at_equilibrium))
        penalty += of_dormancy * (scheme.wakes + scheme.retires)
        penalty += priors.CHANGE_PENALTY * len(self.dataset.changes_s)
        if scheme.n_levels > 1 and self.steps:
            penalty += _penalty_for_levels(self.steps) + self._penalty_for_moves
        elif scheme.n_levels > 1:
            penalty += priors.GIVEN_LEVELS_PENALTY
        return self.objective - penalty

    @cached_property
    def doubt(self) -> float:
        """Say how far it may score under the best and still be a rival.

        Where all dwells are long, a shallow level is not ruled out by its moves, though it must pay for those to win.
        """
        if self.steps is None or self.n_levels == 1:
            return priors.DOUBT_ABOUT_LEVELS
        is_shallow = np.min(-np.diff(self.steps.candidate.emissions.sizes)) < priors.SHALLOW
        is_slow = self.steps.candidate.kinetics.flows().mean_dwell_s.min() > priors.LONGEST_WANDER_S
        return priors.DOUBT_ABOUT_LEVELS + self._penalty_for_moves * bool(is_shallow and is_slow)

    @cached_property
    def _penalty_for_moves(self) -> float:
        """The moves are those of the graph without options, so that all pay alike, unless an option adds far more."""
        assert self.steps is not None
        depths = -np.diff(self.steps.candidate.emissions.sizes)
        to_the_nearest = np.minimum(np.r_[np.inf, depths], np.r_[depths, np.inf])
        per_move = np.interp(np.minimum.outer(to_the_nearest, to_the_nearest), *priors.MOVE_PENALTY_BY_DEPTH)
        plain, own = (np.sum(_moves_between_levels(rates) * per_move) for rates in (self.steps.rates, self.rates))
        return float(max(plain, own / priors.FAR_MORE_MOVES))


def _moves_between_levels(rates: RatesAndReadings) -> Array:
    """Count them as [from, to]."""
    graph = rates.kinetics.graph(junk=False)
    moves = np.zeros((graph.scheme.n_levels,) * 2)
    made = rates.total().made.sum(axis=0) * graph.is_a_switch + 1e-9
    np.add.at(moves, (graph.levels[graph.sources], graph.levels[graph.targets]), made)
    return moves


def _penalty_for_levels(seen: Expectation) -> float:
    kinetics, moves = seen.candidate.kinetics, _moves_between_levels(seen.rates)
    penalty = np.interp(-np.diff(seen.candidate.emissions.sizes), *priors.PENALTY_BY_DEPTH).sum()
    share_of_the_moves = 1 - moves[1:, 1:].sum() / moves.sum()
    penalty += np.interp(np.log10(share_of_the_moves), *priors.PENALTY_BY_UNLOOPED_MOVES)
    if not is_as_without_protein(seen):
        penalty += np.interp(np.log10(kinetics.flows().occupancy[0]), *priors.PENALTY_BY_UNLOOPED_TIME)
    return float(penalty)


def is_as_without_protein(seen: Expectation) -> bool:
    """Say whether the widest level has the size of the controls, or else that of the reference."""
    emissions = seen.candidate.emissions
    controls_nm = [bead.control.rms_nm for bead in seen.candidate.dataset.beads if bead.control]
    without_protein_nm = np.median(controls_nm) if controls_nm else emissions.reference_nm
    return bool(abs(np.log(without_protein_nm) - emissions.sizes[0]) < priors.SAME_SIZE)


Family = list[Contender]  # They share one set of levels, and differ in their options.


def best_of(families: Sequence[Family], n_levels: int | None = None) -> Contender:
    """Choose the best score among those with the ``n_levels`` asked for, or else among those that may be shown."""
    contenders = [contender for family in families for contender in family]
    if n_levels:
        return max(contenders, key=lambda one: (-abs(one.n_levels - n_levels), one.score))
    top = max(contenders, key=lambda one: one.score)
    return max(contenders, key=lambda one: (_may_be_shown(one, top), one.score))


def _may_be_shown(contender: Contender, top: Contender) -> bool:
    """Its beads must go to and fro. Where levels that they do not return to fit far better, they must do so often.

    If hardly a move is reversed among those, its own round trips only make up for the levels that it lacks.
    """
    if contender.score >= top.score - priors.DOUBT_ABOUT_LEVELS or contender.n_levels == 1:
        return contender.goes_to_and_fro
    return contender.n_round_trips > priors.SEVERAL_MOVES and not top.goes_one_way


def best_in(family: Family) -> Contender:
    return max(family, key=lambda contender: contender.score)

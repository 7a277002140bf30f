"""One graph at its maximum, and the score by which graphs are compared (Method, equation 9)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..dataset import Dataset
from ..model import priors
from ..model.graph import Role
from ..model.transitions import Kinetics
from .chains import Chains, RatesAndReadings, best_rates
from .em import Expectation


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
    def of(cls, seen: Expectation, converged: bool, chains: Sequence[Chains]) -> "Contender":
        return cls(seen.rates, chains, seen, converged, {})

    def with_an_option(self, name: str, guess: Kinetics, dataset: Dataset | None = None) -> "Contender":
        """Climb from this guess of a larger graph's rates. The ``dataset`` may have other periods than this one's."""
        chains = self.chains
        if dataset is None:
            dataset = self.dataset
        else:
            chains = [replace(batch, periods=dataset.periods_of(batch.beads)) for batch in chains]
        rates, converged = best_rates(dataset, guess, chains)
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

    @cached_property
    def n_round_trips(self) -> float:
        """Count the fewest moves into or out of any level that was learned."""
        graph = self.kinetics.graph(junk=False)
        if graph.scheme.n_levels == 1 or self.steps is None:
            return np.inf
        made = self.rates.total().made.sum(axis=0)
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
        if scheme.n_levels > 1:
            penalty += _penalty_for_levels(self.steps) if self.steps else priors.GIVEN_LEVELS_PENALTY
        return self.objective - penalty


def _penalty_for_levels(seen: Expectation) -> float:
    """The moves are those of the graph without options, so that all options of one set of levels pay the same."""
    kinetics, sizes = seen.candidate.kinetics, seen.candidate.emissions.sizes
    graph = kinetics.graph(junk=False)
    sources, targets = graph.levels[graph.sources], graph.levels[graph.targets]
    made = seen.rates.total().made.sum(axis=0) * graph.is_a_switch + 1e-9
    depths = -np.diff(sizes)
    to_the_nearest = np.minimum(np.r_[np.inf, depths], np.r_[depths, np.inf])
    per_move = np.interp(np.minimum(to_the_nearest[sources], to_the_nearest[targets]), *priors.MOVE_PENALTY_BY_DEPTH)
    penalty = np.interp(depths, *priors.PENALTY_BY_DEPTH).sum() + made @ per_move
    share_of_the_moves = made @ (sources * targets == 0) / made.sum()
    penalty += np.interp(np.log10(share_of_the_moves), *priors.PENALTY_BY_UNLOOPED_MOVES)
    if not _is_as_without_protein(seen):
        penalty += np.interp(np.log10(kinetics.flows().occupancy[0]), *priors.PENALTY_BY_UNLOOPED_TIME)
    return float(penalty)


def _is_as_without_protein(seen: Expectation) -> bool:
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
    top = max(contender.score for contender in contenders)
    return max(contenders, key=lambda one: (_may_be_shown(one, top), one.score))


def _may_be_shown(contender: Contender, top_score: float) -> bool:
    """Its beads must go to and fro. Where levels that they do not return to fit far better, they must do so often."""
    is_far_behind = contender.score < top_score - priors.DOUBT_ABOUT_LEVELS
    return contender.n_round_trips > (priors.SEVERAL_MOVES if is_far_behind else priors.ONE_MOVE)


def within_doubt(families: Sequence[Family], n_levels: int | None) -> list[Family]:
    """List the families that are not decisively worse than the best.

    The first is the one to be shown. That has the fewest levels, since no bead is to be called looped while in doubt.
    """
    best = best_of(families, n_levels)
    if n_levels:
        families = [family for family in families if family[0].n_levels == best.n_levels]
    near = [family for family in families if best_in(family).score > best.score - priors.DOUBT_ABOUT_LEVELS]
    if not any(_lacks_the_rare_widest_level(best_in(family), best) for family in near):
        without_it = [family for family in families if _lacks_the_rare_widest_level(best_in(family), best)]
        near += sorted(without_it, key=lambda family: (family[0].n_levels, -best_in(family).score))[:1]

    def order(family: Family) -> tuple[bool, int, float]:
        its_best = best_in(family)
        return not (n_levels or its_best.goes_to_and_fro), its_best.n_levels, -its_best.score

    return sorted(near, key=order)


def _lacks_the_rare_widest_level(other: Contender, best: Contender) -> bool:
    """Say whether the other has loops too, but takes the best one's second level for the unlooped one.

    A slight disturbance of many beads gains without limit as a rare widest level, so no score rules that out.
    """
    if other.steps is None or best.steps is None or not 1 < other.n_levels < best.n_levels:
        return False
    rare = priors.RARE_BESIDE_A_CONTROL if _is_as_without_protein(best.steps) else priors.RARELY_UNLOOPED
    if best.steps.candidate.kinetics.flows().occupancy[0] > rare:
        return False
    widest, second = best.steps.candidate.emissions.sizes[:2]
    its_widest = other.steps.candidate.emissions.sizes[0]
    return bool(abs(its_widest - second) < abs(its_widest - widest))


def best_in(family: Family) -> Contender:
    return max(family, key=lambda contender: contender.score)

"""The fit of one pool of beads, from their traces to what is reported. A lone bead is a pool of one."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..messages.diagnostics import Diagnostic, has
from ..progress import Progress
from .bead import Bead, evenly_spaced
from .dataset import Dataset
from .inference.given import search_with_given_models
from .inference.levels import search_levels
from .inference.required import required_moves
from .inference.schemes import Contender
from .model import priors
from .summary import adequacy, diagnostics, range_changes
from .summary.account import Account, account_of, profile_of
from .summary.bead_results import BeadResult, bead_results
from .summary.decoding import Decoded
from .summary.estimates import Estimate
from .summary.periods import with_periods
from .summary.population import Population

_MOST_RIVALS = 3


@dataclass(frozen=True)
class Options:
    """``reference_nm`` is the RMS of other beads on the same DNA without protein. For ``blurred``, see ``Dataset``.

    Two fields are made one series where they are in order, if they ``may_interleave``. A pool that ``is_steady`` is
    given the plain graph of its model, with no options.
    """

    n_states: int | None = None
    reference_nm: float = np.nan
    blurred: bool = False
    may_interleave: bool = True
    is_steady: bool = False


@dataclass(frozen=True)
class Pool:
    """``accounts`` holds the best account of the beads, and then those that are not decisively worse.

    ``one_series`` says whether the fields were interleaved.
    """

    names: list[str]
    accounts: list[Account]
    population: Population
    results: list[BeadResult]
    one_series: bool

    @property
    def members(self) -> list[str]:
        return [name for name, is_sound in zip(self.names, self.accounts[0].sound, strict=True) if is_sound]

    def quantities_of(self, names: Collection[str]) -> dict[str, Estimate]:
        """Give what these of its beads say by themselves, with the levels of all. It is empty if none is sound."""
        beads = np.flatnonzero([name in names for name in self.names])
        if not self.accounts[0].sound[beads].any():
            return {}
        if len(beads) == len(self.names):
            return self.population.quantities
        own = population_of([account.of_beads(beads) for account in self.accounts])
        return withheld_as_in(own, self.population.diagnostics).quantities


def population_of(accounts: Sequence[Account]) -> Population:
    population = Population.of(accounts[0])
    for rival in accounts[1:]:
        population = population.or_else(Population.of(rival))
    return population


def withheld_as_in(population: Population, said: Sequence[Diagnostic]) -> Population:
    """Empty the numbers that these findings leave unknown."""
    if has(said, "shorter_throughout") or has(said, "slow_motion"):
        return population.without_numbers()
    if has(said, "too_fast") and population.occupancy[0] == 1:
        return population.without_numbers()
    return population


def fit_pool(beads: Sequence[Bead], options: Options, progress: Progress) -> Pool:
    """Search for the best graph, find its rivals, and report them all."""
    one_series = options.may_interleave and not beads[0].model and all(map(_has_fields_in_order, beads))
    dataset = Dataset(
        tuple((bead.as_one_series() if one_series else bead).trimmed() for bead in beads), (), options.blurred
    )
    said: list[Diagnostic] = []
    if beads[0].model:
        contenders = search_with_given_models(dataset, with_options=not options.is_steady)
    else:
        search = search_levels(dataset, options.n_states, options.reference_nm, progress)
        contenders = search.contenders
        said += [Diagnostic("too_fast")] * search.too_fast

    progress("Fitting the rates", 0, 1)
    chosen = list(_best_and_rivals(contenders, levels_are_given=options.n_states is not None))
    del contenders
    contender, account, decoded = chosen[0]
    accounts, names = [account for _, account, _ in chosen], [bead.name for bead in beads]

    before_nm = range_changes.without_protein_nm(beads, account, options.reference_nm)
    said += range_changes.against_the_controls(beads, account, before_nm)
    sound = np.flatnonzero(account.sound).tolist()
    measured = [one for at in sound for one in adequacy.displacements(decoded[at], account.motions[at])]
    said += filter(None, [adequacy.misfit_of_the_pool(measured) if account.switches or not beads[0].model else None])
    results = bead_results(beads, chosen, before_nm, said, progress)
    said += range_changes.of_the_pool([found for result in results for found in result.combined.diagnostics])

    population = with_periods(population_of(accounts), account, contender)
    if population.rates_per_s is not None:
        population = replace(population, required=required_moves(contender, population.rates_per_s))
    said += _of_the_rivals(accounts)
    population = population.noting(*said, *diagnostics.of_the_pool(account, population, names))
    return Pool(names, accounts, withheld_as_in(population, said), results, one_series)


def _has_fields_in_order(bead: Bead) -> bool:
    return len(bead.fields) == 2 and evenly_spaced(bead.fields)


def _best_and_rivals(
    contenders: Sequence[Contender], levels_are_given: bool
) -> Iterator[tuple[Contender, Account, list[Decoded]]]:
    """Yield the best contender, and then each that is not decisively worse (Method, equation 9)."""
    best = max(contenders, key=lambda one: (one.every_level_is_left or levels_are_given, one.score))
    by_levels: dict[int, list[Contender]] = {}
    for contender in contenders:
        by_levels.setdefault(id(contender.chains[0].densities), []).append(contender)
    with_these_levels = by_levels.pop(id(best.chains[0].densities))

    # Beads of unequal rates also give pooled dwells that are not exponential, so the spread competes with the options.
    profiles = [profile_of(contender) for contender in with_these_levels]
    scores: Array = np.array([one.score for one in with_these_levels])
    scores += [profile.gain_of_the_spread if profile else 0.0 for profile in profiles]
    for at in np.argsort(-scores)[: 1 + _MOST_RIVALS].tolist():
        if scores[at] > scores.max() - priors.DOUBT_ABOUT_OPTIONS:
            yield with_these_levels[at], *account_of(with_these_levels[at], profiles[at])
    for others in by_levels.values():
        rival = max(others, key=lambda one: one.score)
        if rival.score > best.score - priors.DOUBT_ABOUT_LEVELS:
            yield rival, *account_of(rival, profile_of(rival))


def _of_the_rivals(accounts: Sequence[Account]) -> Iterator[Diagnostic]:
    best = Population.of(accounts[0])
    for rival in accounts[1:]:
        if rival.has_the_levels_of(accounts[0]):
            continue
        other = Population.of(rival)
        probability, other_probability = (one.quantities["looping_probability"].value for one in (best, other))
        levels_nm, other_nm = (account.model.rms_nm[: account.scheme.n_levels] for account in (accounts[0], rival))
        if (
            np.isnan(best.or_else(other).quantities["looping_probability"].value)
            or best.has_both_lifetimes != best.or_else(other).has_both_lifetimes
        ):
            values = {"levels_nm": levels_nm, "probability": probability, "other_nm": other_nm}
            yield Diagnostic("two_readings", values | {"other_probability": other_probability})
        elif len(other_nm) > len(levels_nm):
            yield Diagnostic("weak_state", {"n": len(other_nm), "rms_nm": other_nm})

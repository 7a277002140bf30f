"""The fit of one pool of beads, from their traces to what is reported. A lone bead is a pool of one."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..messages.diagnostics import Diagnostic, has
from ..progress import Progress
from .bead import Bead, evenly_spaced
from .dataset import Dataset
from .inference.contenders import Family, best_in, best_of, within_doubt
from .inference.given import search_with_given_models
from .inference.levels import search_levels, with_steps_as_loops
from .inference.required import required_moves
from .model import priors
from .summary import adequacy, diagnostics, range_changes
from .summary.account import Account, Reported, Timing, profile_of
from .summary.bead_results import BeadResult, bead_results, own_values
from .summary.estimates import Estimate
from .summary.periods import with_periods
from .summary.population import Population

_MOST_RIVALS = 3


@dataclass(frozen=True)
class Options:
    """``reference_nm`` is the RMS of other beads on the same DNA without protein. For ``blurred``, see ``Dataset``.

    Two fields are made one series where they are in order, if they ``may_interleave``. A pool that ``is_steady`` is
    given the plain graph of its model, with no options. For ``one_kind_of_dwell``, see ``Dataset``. Without a
    ``dead_time_s``, that of the resolved dwells is the resolution.
    """

    n_states: int | None = None
    reference_nm: float = np.nan
    blurred: bool = False
    may_interleave: bool = True
    is_steady: bool = False
    one_kind_of_dwell: bool = False
    dead_time_s: float | None = None


@dataclass(frozen=True)
class Pool:
    """``accounts`` holds the best account of the beads, and then those that are not decisively worse.

    ``one_series`` says whether the fields were interleaved. The best account's ``score`` can be compared with that of
    the same points after another drift.
    """

    names: list[str]
    accounts: list[Account]
    population: Population
    results: list[BeadResult]
    one_series: bool
    score: float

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
        own = Population.of_all([account.of_beads(beads) for account in self.accounts])
        own = own.with_means_over_beads(own_values([self.results[at] for at in beads if self.accounts[0].sound[at]]))
        return withheld_as_in(own, self.population.diagnostics).quantities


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
    series = tuple((bead.as_one_series() if one_series else bead).trimmed() for bead in beads)
    dataset = Dataset(series, blurred=options.blurred, one_kind_of_dwell=options.one_kind_of_dwell)
    said: list[Diagnostic] = []
    if beads[0].model:
        families = search_with_given_models(dataset, with_options=not options.is_steady)
    else:
        search = search_levels(dataset, options.n_states, options.reference_nm, progress)
        families = search.families
        said += [Diagnostic("too_fast")] * search.too_fast

    progress("Fitting the rates", 0, 1)
    chosen = list(_best_and_rivals(families, options.n_states, options.dead_time_s))
    said += _of_the_levels_asked_for(families, options.n_states)
    del families
    contender, account, decoded, _ = chosen[0]
    accounts, names = [reported.account for reported in chosen], [bead.name for bead in beads]

    before_nm = range_changes.without_protein_nm(beads, account, options.reference_nm)
    said += range_changes.against_the_controls(beads, account, before_nm)
    sound = np.flatnonzero(account.sound).tolist()
    measured = [one for at in sound for one in adequacy.displacements(decoded[at], account.motions[at])]
    if account.switches or not beads[0].model:
        said += adequacy.misfit_of_the_pool(measured)
    results = bead_results(beads, chosen, before_nm, said, progress)
    said += range_changes.of_the_pool([found for result in results for found in result.combined.diagnostics])

    population = with_periods(accounts, contender).with_means_over_beads(own_values([results[at] for at in sound]))
    if population.rates_per_s is not None:
        population = replace(population, required=required_moves(contender, population.rates_per_s))
    if not has(said, "shorter_throughout"):  # That names both readings already.
        said += _of_the_rivals(accounts)
    said += range_changes.of_the_steps(account, decoded, 1 - population.occupancy[0])
    population = population.noting(*said, *diagnostics.of_the_pool(account, population))
    score = contender.score + sum(map(contender.ln_floor, range(len(beads))))
    return Pool(names, accounts, withheld_as_in(population, said), results, one_series, score)


def _has_fields_in_order(bead: Bead) -> bool:
    return len(bead.fields) == 2 and evenly_spaced(bead.fields)


def _best_and_rivals(families: Sequence[Family], n_levels: int | None, dead_time_s: float | None) -> Iterator[Reported]:
    """Yield the best contender, and then each that is not decisively worse (Method, equation 9)."""
    as_loops = with_steps_as_loops(best_of(families, n_levels))
    its_family, *other_families = within_doubt([*families, *filter(None, [as_loops])], n_levels)
    if as_loops and not any(family is as_loops for family in (its_family, *other_families)):
        other_families.append(as_loops)
    with_loops = [family[0] for family in (its_family, *other_families) if family[0].n_levels > 1]
    timing = Timing.of(with_loops[0], dead_time_s) if with_loops else Timing()

    # Beads of unequal rates also give pooled dwells that are not exponential, so the spread competes with the options.
    profiles = [profile_of(contender) for contender in its_family]
    scores: Array = np.array([contender.score for contender in its_family])
    scores += [profile.gain_of_the_spread if profile else 0.0 for profile in profiles]
    for at in np.argsort(-scores)[: 1 + _MOST_RIVALS].tolist():
        if scores[at] > scores.max() - priors.DOUBT_ABOUT_OPTIONS:
            yield Reported.of(its_family[at], profiles[at], timing)
    for rival in map(best_in, other_families):
        yield Reported.of(rival, profile_of(rival), timing)


def _of_the_levels_asked_for(families: Sequence[Family], n_levels: int | None) -> Iterator[Diagnostic]:
    if n_levels and best_of(families).n_levels < n_levels:
        yield Diagnostic("states_forced", {"n": n_levels})


def _of_the_rivals(accounts: Sequence[Account]) -> list[Diagnostic]:
    """Name the first rival with other levels that leaves a value empty, or else one that has more levels."""
    best, said = Population.of(accounts[0]), []
    for rival in accounts[1:]:
        if rival.has_the_levels_of(accounts[0]):
            continue
        other = Population.of(rival)
        both = best.or_else(other)
        levels_nm, other_nm = (account.model.rms_nm[: account.scheme.n_levels] for account in (accounts[0], rival))
        if np.isnan(both.quantities["looping_probability"].value) or best.has_both_lifetimes > both.has_both_lifetimes:
            values = {"levels_nm": levels_nm, "probability": 1 - best.occupancy[0]}
            values |= {"other_nm": other_nm, "other_probability": 1 - other.occupancy[0]}
            return [Diagnostic("two_readings", values)]
        if len(other_nm) > len(levels_nm):
            said = [Diagnostic("weak_state", {"n": len(other_nm), "rms_nm": other_nm})]
    return said

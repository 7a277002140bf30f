"""The fit of one pool of beads, from their traces to what is reported. A lone bead is a pool of one."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..messages.diagnostics import Diagnostic, has
from ..progress import Progress
from .bead import Bead, evenly_spaced
from .dataset import Dataset
from .inference.contenders import Family, best_in, best_of
from .inference.given import search_with_given_models
from .inference.levels import search_levels
from .inference.required import required_moves
from .inference.rivals import within_doubt
from .inference.solution import Solution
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
    ``dead_time_s``, that of the resolved dwells is the resolution. The fit may start from one of the ``earlier``
    solutions of the same recording.
    """

    n_states: int | None = None
    reference_nm: float = np.nan
    blurred: bool = False
    may_interleave: bool = True
    is_steady: bool = False
    one_kind_of_dwell: bool = False
    dead_time_s: float | None = None
    earlier: tuple[Solution, ...] = ()


@dataclass(frozen=True)
class Pool:
    """``accounts`` holds the best account of the beads, and then those that are not decisively worse.

    ``one_series`` says whether the fields were interleaved. The best account's ``score`` can be compared with that of
    the same points after another drift. There is a ``solution`` for later fits if the levels were in no doubt.
    """

    names: list[str]
    accounts: list[Account]
    population: Population
    results: list[BeadResult]
    one_series: bool
    score: float
    solution: Solution | None = None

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
    if has(said, "shorter_throughout") or adequacy.fails(said):
        return population.without_numbers()
    if has(said, "too_fast") and population.occupancy[0] == 1:
        return population.without_numbers()
    return population


def fit_pool(beads: Sequence[Bead], options: Options, progress: Progress) -> Pool:
    """Search for the best graph, find its rivals, and report them all."""
    one_series = options.may_interleave and not beads[0].model and all(map(_has_fields_in_order, beads))
    series = tuple((bead.as_one_series() if one_series else bead).trimmed() for bead in beads)
    dataset = Dataset(series, blurred=options.blurred, one_kind_of_dwell=options.one_kind_of_dwell)
    families, solution, said = _families_within_doubt(dataset, options, progress)

    progress("Fitting the rates", 0, 1)
    chosen = list(_best_and_rivals(families, options.dead_time_s))
    del families
    contender, account, decoded, _ = chosen[0]
    accounts, names = [reported.account for reported in chosen], [bead.name for bead in beads]

    before_nm = range_changes.without_protein_nm(beads, account, options.reference_nm)
    said += range_changes.against_the_controls(beads, account, before_nm)
    sound = np.flatnonzero(account.sound).tolist()
    measured = adequacy.Displacements.of(decoded, account.motions)
    said += adequacy.misfit_of_the_pool(measured, account.sound)
    said += adequacy.switching_in_step([decoded[at] for at in sound])
    said += [Diagnostic("too_fast_in_all_periods")] * bool(account.too_fast.all())
    stairs = range_changes.stairs_among(chosen)
    results = bead_results(beads, chosen, stairs, before_nm, measured, said, progress)
    said += range_changes.of_the_pool([found for result in results for found in result.combined.diagnostics])

    population = with_periods(accounts, contender).with_means_over_beads(own_values([results[at] for at in sound]))
    if population.rates_per_s is not None:
        population = replace(population, required=required_moves(contender, population.rates_per_s))
    if not has(said, "shorter_throughout"):  # That names both readings already.
        said += of_the_rivals([account, stairs.account] if stairs else accounts)
    if stairs:
        said.append(range_changes.of_the_stairs(stairs.account, [results[at].combined for at in sound]))
    else:
        said += range_changes.of_the_steps(account, decoded, 1 - population.occupancy[0])
    population = population.noting(*said, *diagnostics.of_the_pool(account, population))
    score = contender.score + sum(map(contender.ln_floor, range(len(beads))))
    return Pool(names, accounts, withheld_as_in(population, said), results, one_series, score, solution)


def _has_fields_in_order(bead: Bead) -> bool:
    return len(bead.fields) == 2 and evenly_spaced(bead.fields)


def _families_within_doubt(
    dataset: Dataset, options: Options, progress: Progress
) -> tuple[list[Family], Solution | None, list[Diagnostic]]:
    """Search for them, unless an earlier solution still holds. Also return what is to be said of the search."""
    n_levels = options.n_states
    for solution in options.earlier:
        if family := solution.climbed_again(dataset, n_levels, progress):
            return within_doubt([family], n_levels), solution, []
    if dataset.beads[0].model:
        families, said = search_with_given_models(dataset, with_options=not options.is_steady), []
    else:
        search = search_levels(dataset, n_levels, options.reference_nm, progress)
        families, said = search.families, [Diagnostic("too_fast")] * search.too_fast
    if n_levels and best_of(families).n_levels < n_levels:
        said.append(Diagnostic("states_forced", {"n": n_levels}))
    near = within_doubt(families, n_levels)
    is_clear = len(near) == 1 and near[0][0].steps is not None and not said
    return near, Solution.of(near[0], families, n_levels) if is_clear else None, said


def _best_and_rivals(families: Sequence[Family], dead_time_s: float | None) -> Iterator[Reported]:
    """Yield the best contender, and then each that is not decisively worse (Method, equation 9)."""
    its_family, *other_families = families
    with_loops = [family[0] for family in families if family[0].n_levels > 1]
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


def of_the_rivals(accounts: Sequence[Account]) -> list[Diagnostic]:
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

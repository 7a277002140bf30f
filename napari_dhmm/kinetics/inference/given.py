"""The fit with given step models, as in the paper. The objective is the same, and only the rates are free."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...progress import silent
from ...threads import in_threads
from ..bead import Bead
from ..dataset import Dataset
from ..model import priors
from ..model.emissions import Makeup
from ..model.step_models import Model
from ..model.steps import Steps, step_densities
from .chains import Chains
from .climbing import Climber
from .contenders import Contender, Family
from .schemes import search_schemes
from .starts import at_these_levels, first_kinetics
from .ties import believable_rates, untied
from .windows import Windows

_FIRST_ITERATIONS = 4
_POINTS_IN_A_BATCH = 100_000
_SAME_RANGE, _SAME_MEMORY = 0.04, 0.15  # In ln. Two sound step models of one bead differ by less.
# In ln. A step may end this far from a level, and the longer tail of one model can pass for a wide spell in the other.
_SAME_LEVEL = {"beyond_step": 0.1, "disturbed": 0.25}


def typical_model(dataset: Dataset) -> Model:
    """Each recording may have a model of its own. The typical one is that of middle size."""
    models = sorted((bead.model for bead in dataset.beads if bead.model), key=lambda model: model.rms_nm.tolist())
    return models[len(models) // 2]


def given_chains(dataset: Dataset, n_levels: int) -> list[Chains]:
    """Work out each bead's densities in the first levels of its model. Batches keep the order of the beads."""
    is_in_a_new_batch = np.diff(np.cumsum(dataset.lengths) // _POINTS_IN_A_BATCH) > 0
    is_in_a_new_batch |= np.diff([bead.dt_s for bead in dataset.beads]) != 0

    def of_a_batch(numbers: Array) -> Chains:
        densities, gates = zip(*(_densities_of(dataset.beads[number], n_levels) for number in numbers), strict=True)
        return Chains.of(dataset, Makeup(), numbers, np.concatenate(densities, axis=1), np.concatenate(gates))

    return list(in_threads(of_a_batch, np.split(np.arange(len(dataset)), np.flatnonzero(is_in_a_new_batch) + 1)))


def _densities_of(bead: Bead, n_levels: int) -> tuple[Array, Array]:
    """Return its densities and its gates, as ``StepTables.densities`` does."""
    assert bead.model is not None
    steps, floor = Steps.of(bead.fields), bead.model.floor
    densities = step_densities(bead.model.tables[:n_levels], steps.rho_nm, steps.along_nm, steps.across_nm, floor)
    ln_densities = np.log(densities / floor) * steps.known[:, None]
    of_all_fields = np.exp(ln_densities.reshape(len(bead.fields), len(bead), n_levels).mean(axis=0))
    rho_nm = steps.rho_nm[: len(bead)]
    gates = np.where(np.isnan(rho_nm), n_levels, np.sum(rho_nm[:, None] < bead.model.gates_nm[1:n_levels], axis=1))
    return np.ascontiguousarray(of_all_fields.T, np.float32), gates.astype(np.uint16)


def plain_contender(dataset: Dataset, n_levels: int) -> Contender:
    chains = given_chains(dataset, n_levels)
    openness = typical_model(dataset).openness[:n_levels, :n_levels]
    guess = first_kinetics(dataset, np.full(n_levels, 1 / n_levels), openness)
    rates, converged = believable_rates(dataset, untied(guess), chains)
    return Contender(rates, chains, None, converged, {})


def search_with_given_models(dataset: Dataset, with_options: bool = True) -> list[Family]:
    """List the account in which no bead ever loops, and those with all the model's levels."""
    model = typical_model(dataset)
    families = [[plain_contender(dataset, n_levels)] for n_levels in sorted({1, len(model.states)})]
    if with_options and families[-1][0].score > families[0][0].score:
        shortest_s = priors.shortest_dwell_s(model.correlation_time_s, model.dt_s)
        families[-1] = search_schemes(families[-1][0], shortest_s)
    return families


def is_a_level_of(model: Model, flag: str, strays_nm: Array) -> Array:
    """Mark the RMS values at which a stray with this flag is only one of the given model's levels."""
    from_a_level = np.abs(np.log(strays_nm[:, None] / model.rms_nm)).min(axis=1)
    return from_a_level <= _SAME_LEVEL.get(flag, -1)


def are_as_their_model(beads: Sequence[Bead]) -> bool:
    """Climb from the given model with everything free, and say whether that leads to nothing different.

    If so, no bead is junk, and its only strays are wide spells that stand for the model's longer tail. The far longer
    search over levels then has nothing to add.
    """
    model = typical_model(Dataset(tuple(beads)))
    dataset = Dataset(tuple(replace(bead, model=None, control=None).trimmed() for bead in beads))
    climber = Climber([Windows.of(bead) for bead in dataset.beads], silent)
    guess = at_these_levels(dataset, climber.windows, np.log(model.rms_nm))
    plain = climber.iterate(guess, _FIRST_ITERATIONS)[0]
    seen = climber.with_strays(plain, needed=plain.objective + priors.OPTION_PENALTY)[0]

    p_alike = np.zeros(len(beads))
    for (number, makeup, own), weight in zip(seen.candidate.each_reading(), seen.rates.weights, strict=True):
        given = beads[number].model or model
        learned = seen.candidate.emissions.model(given.dt_s, own["size"], own["mobility"], own["hardness"])
        same_ranges = np.abs(np.log(learned.rms_nm / given.rms_nm)).max() < _SAME_RANGE
        same_memory = abs(np.log(learned.correlation_time_s / given.correlation_time_s)) < _SAME_MEMORY
        strays_nm = {one: learned.rms_nm[:1] * np.exp(own[makeup.names_of(one)[0]]) for one in makeup.strays}
        has_no_stray = all(_is_a_tail_of(given, stray, rms_nm) for stray, rms_nm in strays_nm.items())
        p_alike[number] += weight * (not makeup.junk and has_no_stray and same_ranges and same_memory)
    return bool(p_alike.min() > np.exp(-priors.OPTION_PENALTY))


def _is_a_tail_of(model: Model, stray: priors.Stray, rms_nm: Array) -> bool:
    return stray is priors.WIDE_SPELLS and bool(is_a_level_of(model, stray.flag, rms_nm).all())

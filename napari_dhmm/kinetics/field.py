"""One fit for many beads: shared states and rates, and under them each bead's own states and lifetimes."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..arrays import Array, in_threads
from ..progress import Progress, silent
from .bead import Bead
from .fit import fit_fields, solve_fields
from .inference import intervals as uncertainty
from .inference.pooling import Pooling, pool
from .inference.rates import find_mixture
from .learning import members
from .learning.members import Members
from .learning.solution import Solution
from .problem import Shared, require_consistent, shortest_usable_s
from .summary.bead_fit import Fit
from .summary.population import Population, Tally, estimate, without_transitions

_Item = TypeVar("_Item")
_SHORTEST_S = 4.0  # Of steps: what the 5 s that screening asks for leave, with a few gaps.
_POINTS_FOR_DWELLS = 400_000
_PHASES_PRICE = 1.5  # In ln P. Phases are significant by then; this is for their parameters against a spread's.


@dataclass(frozen=True)
class BeadResult:
    """``p_active`` is the probability that the bead can loop. ``apart`` says why it is not in the pool."""

    combined: Fit
    fields: list[Fit]
    p_active: float = np.nan
    apart: str = ""


@dataclass(frozen=True)
class Evidence:
    """What a live run goes on from. Per member: its surface, and the reading that it was decoded with."""

    members: Members
    surfaces: Array | None
    pooling: Pooling | None
    readings: list[int]
    tallies: list[Tally]
    information: Array | None


@dataclass(frozen=True)
class JointFit:
    """``beads`` is by name. There is no ``population`` where each bead was fitted on its own."""

    beads: dict[str, BeadResult]
    population: Population | None = None
    evidence: Evidence | None = None
    solution: Solution | None = None


def fit_separately(beads: tuple[Bead, ...], n_states: int | None, progress: Progress = silent) -> JointFit:
    fits = _counted(in_threads(lambda bead: fit_fields(bead, n_states), beads), len(beads), "Fitting", progress)
    return JointFit({bead.name: BeadResult(*own) for bead, own in zip(beads, fits, strict=True)})


def fit_together(
    beads: tuple[Bead, ...],
    n_states: int | None,
    *,
    insisted: Collection[str] = (),
    earlier: Solution | None = None,
    progress: Progress = silent,
) -> JointFit:
    """Beads named in ``insisted`` stay in the pool. An ``earlier`` solution saves the search for states."""
    usable = poolable(beads)
    if len(usable) < 2 or not long_enough(usable):
        return fit_separately(beads, n_states, progress)
    joint = fit_pool(usable, n_states, insisted=insisted, earlier=earlier, progress=progress)
    assert joint.evidence is not None
    apart = joint.evidence.members.apart
    alone = fit_separately(tuple(bead for bead in beads if bead.name not in joint.beads), n_states, progress).beads
    others = {name: replace(own, apart=apart.get(name, "")) for name, own in alone.items()}
    return replace(joint, beads=joint.beads | others)


def poolable(beads: tuple[Bead, ...]) -> tuple[Bead, ...]:
    """Screening counts points, but only consecutive ones make steps."""
    return tuple(bead for bead in beads if bead.seen_s >= _SHORTEST_S)


def fit_pool(
    beads: tuple[Bead, ...],
    n_states: int | None,
    *,
    insisted: Collection[str] = (),
    earlier: Solution | None = None,
    progress: Progress = silent,
) -> JointFit:
    """As ``fit_together``, but with no result for the beads that are set apart."""
    for bead in beads:
        require_consistent(bead, n_states)
    progress("Fitting", 0, 1)
    found = members.given(beads) if beads[0].model else members.learned(beads, n_states, insisted, earlier, progress)
    results, evidence = _decoded(found, progress)
    return JointFit(results, population_of(evidence), evidence, found.solution)


def long_enough(beads: tuple[Bead, ...]) -> bool:
    """Short traces each spend some of their time on their own anchor and scale, so together they need twice as much."""
    needed_s = shortest_usable_s(beads[0].dt_s, model_given=beads[0].model is not None)
    return max(bead.seen_s for bead in beads) >= needed_s or sum(bead.seen_s for bead in beads) >= 2 * needed_s


def _counted(results: Iterable[_Item], total: int, stage: str, progress: Progress) -> Iterator[_Item]:
    for done, result in enumerate(results):
        progress(stage, done, total)
        yield result


def shared_with(pooling: Pooling | None, at: int) -> Shared:
    """What the pool tells of its member ``at``."""
    if pooling is None:
        return Shared(np.zeros((1, 1)), np.ones(1), active=False)
    return Shared(pooling.grid.rates_at(*pooling.own[at]), pooling.start[at], active=bool(pooling.p_active[at] >= 0.5))


def _pooled(found: Members, progress: Progress) -> tuple[Array, Pooling, list[int]]:
    """The members' surfaces, what they say together, and each member's best reading."""
    grid = found.grid()
    sweeps = in_threads(lambda member: found.surface(member, grid), found.members)
    each, if_active, if_not = zip(*_counted(sweeps, len(found.members), "Pooling the rates", progress), strict=True)
    pooling = pool(grid, surfaces := np.array(each))
    return surfaces, pooling, np.where(pooling.p_active >= 0.5, if_active, if_not).tolist()


def _with_mixture(found: Members, pooling: Pooling, readings: list[int]) -> Members:
    """Tested on the active beads, or on as many of them as say all that there is to say."""
    active = np.flatnonzero(pooling.p_active >= 0.5)
    n_points = sum(len(found.members[at].bead.rho_nm) for at in active)
    if not len(chosen := active[:: n_points // _POINTS_FOR_DWELLS + 1]):
        return found
    chains = list(in_threads(lambda at: found.members[at].chain(readings[at]), chosen.tolist()))
    dts_s = [found.members[at].bead.dt_s for at in chosen]
    mixture = find_mixture(chains, dts_s, found.model, pooling.grid.rates_at(*pooling.point[:2]))
    return replace(found, problem=replace(found.problem, mixture=mixture))


def _decoded(found: Members, progress: Progress) -> tuple[dict[str, BeadResult], Evidence]:
    n_beads, n_states = len(found.members), len(found.model.states)
    surfaces, pooling, readings = None, None, [0] * n_beads
    if n_states > 1:
        surfaces, pooling, readings = _pooled(found, progress)
        mixed = _with_mixture(found, pooling, readings)
        if mixed.phases is None:
            found = mixed
        # Beads that differ, each with exponential dwells, also give dwells that are not exponential when pooled.
        elif (again := _pooled(mixed, progress))[1].merit > pooling.merit + _PHASES_PRICE:
            found, (surfaces, pooling, readings) = mixed, again

    def decode(at: int) -> BeadResult:
        member = found.members[at]
        fits = solve_fields(found.problem_of(member, readings[at]), member.fields, shared_with(pooling, at))
        return BeadResult(*fits, p_active=float(pooling.p_active[at]) if pooling else np.nan)

    results = list(_counted(in_threads(decode, range(n_beads)), n_beads, "Decoding", progress))
    beads = [member.bead for member in found.members]
    tallies = [Tally.of(own.combined, bead.seen_s) for own, bead in zip(results, beads, strict=True)]
    information = _information(found, readings, pooling) if pooling and n_states > 2 else None
    evidence = Evidence(found, surfaces, pooling, readings, tallies, information)
    return {bead.name: own for bead, own in zip(beads, results, strict=True)}, evidence


def _information(found: Members, readings: list[int], pooling: Pooling) -> Array:
    rates_per_s = pooling.grid.rates_at(pooling.point[0], pooling.point[1])

    def of_member(at: int) -> Array:
        member = found.members[at]
        own = uncertainty.root_information(member.chain(readings[at], found.phases), rates_per_s * member.bead.dt_s)
        return own * pooling.p_active[at]

    return np.sum(list(in_threads(of_member, range(len(readings)))), axis=0)


def population_of(evidence: Evidence) -> Population:
    found, pooling, tallies = evidence.members, evidence.pooling, evidence.tallies
    if pooling is None or not any(tally.n_moves for tally in tallies):
        # Any doubt about the number of states is a doubt that the beads stayed as they were.
        return without_transitions(found.model, tallies, bounded=not found.problem.warnings)
    learning = np.zeros((pooling.grid.n_states * (pooling.grid.n_states - 1),) * 2)
    if found.problem.learning_covariance is not None:
        active_steps = pooling.p_active @ [tally.seen_s for tally in tallies] / found.model.dt_s
        learning = found.problem.learning_covariance / active_steps
    return estimate(found.model, pooling, tallies, evidence.information, learning, found.problem.mixture)

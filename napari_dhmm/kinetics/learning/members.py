"""The step models of a joint fit, bead by bead: learned together, or given."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from ...arrays import Array, in_threads
from ...progress import Progress
from ..apart import have_a_state_of_their_own, set_apart
from ..bead import Bead, rounding, unweave
from ..field_order import field_by_field, woven_if_in_order
from ..inference import intervals as uncertainty
from ..inference.chain import Chain, slow_jumps, updated_jumps
from ..inference.surfaces import RateGrid
from ..model.graph import Phases
from ..model.step_models import Model
from ..model.steps import Steps
from ..problem import Problem
from .selection import checked_controls, learn_states
from .solution import Solution, restored, stored

_NEGLIGIBLE = 9.0  # In ln P, below a bead's best reading.


@dataclass(frozen=True)
class Member:
    """A bead in the pool, made round by ``rounding``. ``models`` has one per reading, with its ``ln_evidence``.

    A woven bead also has ``field_models``, for one field alone.
    """

    bead: Bead
    models: list[Model]
    ln_evidence: Array
    rounding: Array
    notes: tuple[str, ...] = ()
    field_models: list[Model] | None = None

    @property
    def fields(self) -> Array:
        return unweave(self.bead.fields) if self.bead.woven else self.bead.fields

    def chain(self, reading: int, phases: Phases | None = None) -> Chain:
        return Chain.of(Steps.of(self.bead.fields), self.models[reading], phases)


@dataclass(frozen=True)
class Members:
    """``problem`` holds the typical bead's step models and what else the beads share.

    ``start`` and ``inactive_share`` are those with which the evidence was found. ``apart`` gives the reason why a
    bead is no member, by its name.
    """

    members: list[Member]
    problem: Problem
    start: Array
    inactive_share: float = 0.0
    apart: dict[str, str] = field(default_factory=dict)
    solution: Solution | None = None

    @property
    def model(self) -> Model:
        assert self.problem.model is not None
        return self.problem.model

    @property
    def phases(self) -> Phases | None:
        return self.problem.mixture.phases if self.problem.mixture else None

    def problem_of(self, member: Member, reading: int) -> Problem:
        return replace(
            self.problem,
            dt_s=member.bead.dt_s,
            model=member.models[reading],
            field_model=member.field_models[reading] if member.field_models else None,
            unlooped_known=self.problem.unlooped_known or member.bead.control is not None,
            warnings=(*member.notes, *self.problem.warnings),
        )

    def grid(self) -> RateGrid:
        assert self.problem.first_jumps is not None
        beads = [member.bead for member in self.members]
        return RateGrid.around(
            self.problem.first_jumps / self.model.dt_s,
            self.model.openness,
            dt_s=max(bead.dt_s for bead in beads),
            total_s=sum(bead.seen_s for bead in beads),
        )

    def surface(self, member: Member, grid: RateGrid) -> tuple[Array, int, int]:
        """The bead's surface, summed over its readings; and its best reading if it is active, and if it is not."""
        chains = (member.chain(at, self.phases) for at in range(len(member.models)))
        surfaces = np.array([grid.surface(chain, member.bead.dt_s) for chain in chains])
        at_centre = surfaces[:, np.flatnonzero(grid.forming == 0)[0], np.flatnonzero(grid.breaking == 0)[0]]
        if_active = logsumexp(at_centre, b=self.start * (1 - self.inactive_share), axis=1)
        ln_inactive = member.ln_evidence - np.logaddexp(if_active, np.log(self.inactive_share + 1e-300))
        ln_inactive -= logsumexp(ln_inactive)
        summed = logsumexp(surfaces + ln_inactive[:, None, None, None], axis=0)
        return summed, int(np.argmax(ln_inactive + if_active)), int(np.argmax(ln_inactive))


def given(beads: tuple[Bead, ...]) -> Members:
    """Every bead follows its given model as it is."""
    members = [Member(bead, [bead.model], np.zeros(1), np.eye(2)) for bead in beads if bead.model]
    model = members[0].models[0]
    chains = list(in_threads(lambda member: member.chain(0), members))
    n_states, reached = len(model.states), -np.inf
    jumps = slow_jumps(n_states, model.dt_s)
    for _ in range(100):
        passes = _passes(chains, jumps)
        jumps = updated_jumps(np.sum([counts for _, counts in passes], axis=0), chains[0].permitted)
        log_likelihood = sum(own for own, _ in passes)
        if log_likelihood - reached < 0.02:
            break
        reached = log_likelihood
    problem = Problem(model.dt_s, model, first_jumps=jumps, unlooped_known=True)
    return Members(members, problem, np.full(n_states, 1 / n_states))


def _passes(chains: list[Chain], jumps: Array) -> list[tuple[float, Array]]:
    """ln P and the transition counts of each."""
    return [(ln_p, counts) for ln_p, _, counts in in_threads(lambda chain: chain.smooth(jumps), chains)]


def learned(
    beads: tuple[Bead, ...],
    n_states: int | None,
    insisted: Collection[str],
    earlier: Solution | None,
    progress: Progress,
) -> Members:
    """Beads named in ``insisted`` are never set apart."""
    matrices, round_beads = zip(*in_threads(_made_round, beads), strict=True)
    roundings = {bead.name: matrix for bead, matrix in zip(beads, matrices, strict=True)}
    beads, unfit = checked_controls(woven_if_in_order(round_beads))
    selection = learn_states(beads, n_states, restored(earlier, beads) if earlier else None, progress)
    apart = set_apart(selection.best, insisted, states_given=n_states is not None)
    if have_a_state_of_their_own(selection.best, apart):
        beads = tuple(bead for bead in beads if bead.name not in apart)
        selection = learn_states(beads, n_states, None, progress)
        apart |= set_apart(selection.best, insisted, states_given=True)
    best, members = selection.best, []
    candidate, ln_typical = best.candidate, best.weighing.ln_typical
    of_one_field = field_by_field(best).candidate if beads[0].woven else None
    for at, bead in enumerate(beads):
        if bead.name not in apart:
            own = np.flatnonzero(candidate.readings.bead == at)
            own = own[ln_typical[own] > ln_typical[own].max() - _NEGLIGIBLE]
            models = [candidate.model_of(reading) for reading in own]
            field_models = [of_one_field.model_of(reading) for reading in own] if of_one_field else None
            notes = (unfit[bead.name],) if bead.name in unfit else ()
            members.append(Member(bead, models, ln_typical[own], roundings[bead.name], notes, field_models))
    several = candidate.n_states > 1
    problem = Problem(
        dt_s=candidate.model.dt_s,
        model=candidate.model,
        first_jumps=candidate.jumps,
        learning_covariance=uncertainty.learning_covariance(best) if several else None,
        unlooped_known=several,
        converged=best.converged,
        warnings=selection.warnings,
    )
    found = stored(selection.ladder) if several else None
    return Members(members, problem, candidate.start, candidate.inactive_share, apart, found)


def _made_round(bead: Bead) -> tuple[Array, Bead]:
    matrix = rounding(bead.fields)
    control = _made_round(bead.control)[1] if bead.control else None
    return matrix, Bead(bead.name, (bead.fields @ matrix).astype(np.float32), bead.dt_s, control)

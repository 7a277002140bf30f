"""The beads of a pool with their step models: learned together, or given."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...messages.diagnostics import Diagnostic, has
from ...progress import Progress
from ...threads import in_threads
from ..bead import FEWEST_POINTS, Bead, evenly_spaced
from ..evidence import SLIGHT_SHARE
from ..inference.chain import Chain
from ..model.detection import BLURRED, believable_steps
from ..model.graph import StateGraph
from ..model.step_models import Model
from ..summary.timeline import ALWAYS, Span
from .em import Candidate, Refined
from .selection import MIN_RMS_GAP, learn_states
from .sizes import ln_junk_odds
from .solution import Solution, restored, stored
from .starts import most_varied


@dataclass(frozen=True)
class PooledBead:
    """``model`` is for the bead's series, and ``field_model`` for one field; they differ if it is interleaved.

    ``modes`` (K,) is the probability that each state is the level at which it usually is. ``ln_junk_odds`` is how its
    size speaks for junk. Outside ``awake_s``, and in the ``loopless_s`` periods, it is unlooped and tells nothing of
    the rates. ``before`` is its trace before the protein was added, even where that is unfit to be its control.
    """

    bead: Bead
    model: Model
    field_model: Model
    modes: Array
    ln_junk_odds: float
    diagnostics: tuple[Diagnostic, ...] = ()
    awake_s: Span = ALWAYS
    loopless_s: Sequence[Span] = ()
    loss_ratio: float = 1.0  # See Chain.ending_in_loss.
    before: Bead | None = None

    def chain(self) -> Chain:
        chain = Chain.of(self.bead.fields, self.model, self.bead.dt_s)
        return replace(self.as_it_counts(chain), ln_junk_odds=self.ln_junk_odds)

    @property
    def unseen_s(self) -> float:
        """About how much of a tether's life is cut off with its flight, whose start is not known better."""
        return 2 * believable_steps(self.model) * self.model.dt_s

    def idle(self, n: int) -> Array:
        """Of n points that span the trace, those at which it cannot loop."""
        idle = np.zeros(self.bead.fields.shape[1], bool)
        for span_s in ((-np.inf, self.awake_s[0]), *self.loopless_s, (self.awake_s[1], np.inf)):
            idle[self.bead.points(*span_s)] = True
        return idle[:: len(idle) // n]

    def as_it_counts(self, chain: Chain) -> Chain:
        idle = self.idle(len(chain.gates) // chain.n_fields)
        chain = chain.without(idle) if idle.any() else chain
        return chain.ending_in_loss(self.loss_ratio, self.unseen_s) if self.loss_ratio != 1 else chain

    def between(self, start_s: float, end_s: float) -> "PooledBead | None":
        """None if too little of it is seen awake. Whether it is junk has been judged on all of its trace."""
        bead = self.bead.between(start_s, end_s)
        part = replace(self, bead=bead, ln_junk_odds=-np.inf, loss_ratio=self.loss_ratio if bead.leaves else 1.0)
        awake = part.bead.between(*self.awake_s)
        return part if awake.fields.size and awake.n_steps >= FEWEST_POINTS else None


@dataclass(frozen=True)
class PooledBeads:
    """``model`` is the typical bead's, and ``graph`` a first guess. For ``learning``, see ``Estimate``.

    ``outliers`` says, by name, why the other beads are not among them. ``reference_nm`` is the RMS of other beads on
    the same DNA, without protein. An ``exponential`` pool has one kind of dwell in each state.
    """

    beads: list[PooledBead]
    model: Model
    graph: StateGraph
    learning: Array = field(default_factory=lambda: np.zeros(2))
    diagnostics: tuple[Diagnostic, ...] = ()
    outliers: dict[str, Diagnostic] = field(default_factory=dict)
    solution: Solution | None = None
    reference_nm: float | None = None
    exponential: bool = False

    @property
    def converged(self) -> bool:
        return not any(has(self.diagnostics, code) for code in ("step_models_not_converged", "likelihood_fell"))

    @property
    def briefest_component_s(self) -> float:
        if self.exponential:
            return np.inf
        blurred = any(pooled.bead.blurred for pooled in self.beads)
        return believable_steps(self.model) * self.model.dt_s * (BLURRED if blurred else 1)

    @cached_property
    def unlooped_is_known(self) -> bool:
        return any(pooled.bead.control or pooled.bead.model for pooled in self.beads)


def with_given_models(beads: tuple[Bead, ...], insisted: Collection[str]) -> PooledBeads:
    """Each bead follows the model of its own recording as it is. The typical model is the one of middle size."""
    models = [bead.model for bead in beads if bead.model]
    typical = sorted(models, key=lambda model: model.rms_nm.tolist())[len(models) // 2]
    odds = ln_junk_odds(np.array([bead.rms_nm for bead in beads]), np.array([model.rms_nm for model in models]))
    odds[_exempt(beads, insisted)] = -np.inf
    pooled = [
        PooledBead(bead, model, model, np.ones(1), own) for bead, model, own in zip(beads, models, odds, strict=True)
    ]
    return PooledBeads(pooled, typical, StateGraph.first_guess(typical.openness))


def with_learned_models(
    beads: tuple[Bead, ...],
    n_states: int | None,
    insisted: Collection[str],
    earlier: Solution | None,
    progress: Progress,
) -> PooledBeads:
    """Beads named in ``insisted`` are never outliers. An ``earlier`` solution saves the search for states."""
    # Screening counts a control's points, but only consecutive ones make steps.
    beads = tuple(bead if bead.control and bead.control.n_steps else replace(bead, control=None) for bead in beads)
    beads = tuple(in_threads(Bead.made_round, beads))
    with_controls = [*beads, *(bead.control for bead in beads if bead.control)]
    if all(len(bead.fields) == 2 and bead.may_interleave and evenly_spaced(bead.fields) for bead in with_controls):
        beads = tuple(bead.as_one_series() for bead in beads)
    before = {bead.name: bead.control for bead in beads if bead.control and bead.control.periods}
    unfit = _unfit_controls(beads)
    beads = tuple(replace(bead, control=None) if bead.name in unfit else bead for bead in beads)

    selection = learn_states(beads, n_states, restored(earlier, beads) if earlier else [], progress)
    outliers = _outliers(selection.best, insisted)
    inside = [bead.name not in outliers for bead in beads]
    if outliers and selection.best.seen.steps[inside].max(axis=0).min() < believable_steps(
        selection.best.candidate.model
    ):
        # A state that only outliers visit is no shared state.
        selection = learn_states(tuple(bead for bead in beads if bead.name not in outliers), n_states, [], progress)
        outliers |= _outliers(selection.best, insisted)

    best = selection.best
    inside_at = np.flatnonzero([bead.name not in outliers for bead in best.candidate.beads])
    placement, doubtful = best.placement, _junk_or_looped(best)
    modes = np.where(doubtful, placement.ln_odds_by_size.argmin(axis=1), best.seen.steps.argmax(axis=1))
    odds = placement.ln_odds_by_size[np.arange(len(modes)), modes]
    odds[_exempt(best.candidate.beads, insisted)] = -np.inf
    p_modes = np.where(doubtful[:, None], np.eye(best.candidate.n_states)[modes], placement.modes)
    candidate = best.in_modes(modes).of_beads(inside_at)
    by_field = _field_by_field(candidate) if beads[0].interleaved else candidate
    pooled = []
    for at, (bead, among_all) in enumerate(zip(candidate.beads, inside_at, strict=True)):
        model, diagnostics = candidate.model_of(at), (unfit[bead.name],) if bead.name in unfit else ()
        field_model = model if by_field is candidate else by_field.model_of(at)
        one = PooledBead(bead, model, field_model, p_modes[among_all], odds[among_all], diagnostics)
        pooled.append(replace(one, before=before.get(bead.name)))
    found = PooledBeads(
        pooled, candidate.model, candidate.graph, diagnostics=tuple(selection.diagnostics), outliers=outliers
    )
    if candidate.n_states == 1:
        return found
    p_active = best.seen.p_active[inside_at]
    active = most_varied(candidate.of_beads(np.flatnonzero(p_active >= p_active.max() / 2)))
    return replace(found, learning=active.learning_variances(), solution=stored(selection.by_size))


def _exempt(beads: tuple[Bead, ...], insisted: Collection[str]) -> Array:
    """From being junk. A lone bead has nothing to be compared with."""
    return np.array([len(beads) == 1 or bead.name in insisted for bead in beads])


def _junk_or_looped(best: Refined) -> Array:
    """Outliers that have the size of a loop, and only stay in it for too long. The rates must be left to judge them."""
    odds = best.placement.ln_odds_by_size
    stays = (best.seen.moves < 1) & ~np.isfinite([bead.unlooped_nm for bead in best.candidate.beads])
    return (best.placement.p_outlier > 0.5) & stays & (odds.argmin(axis=1) > 0) & (odds.min(axis=1) < 0)


def _in_a_state_of_their_own(best: Refined) -> Array:
    """Beads that left their control's level for one that no bead enters or leaves, while others do switch."""
    moves = best.seen.counts[:, :-1].sum(axis=(0, 1)) * best.candidate.graph.edges
    isolated = (moves.sum(axis=0) + moves.sum(axis=1) < 0.5) & (moves.sum() > 2)
    usual = best.seen.first_states.argmax(axis=1)
    return isolated[usual] & (usual > 0)


def _outliers(best: Refined, insisted: Collection[str]) -> dict[str, Diagnostic]:
    """At least one bead stays in the pool."""
    shared = {"levels_nm": best.candidate.model.rms_nm, "tolerance": 2 * best.placement.sd}
    apart = ((best.placement.p_outlier > 0.5) & ~_junk_or_looped(best)) | _in_a_state_of_their_own(best)
    found = {
        bead.name: Diagnostic("outlier", {"rms_nm": bead.rms_nm, "moves": best.moves[bead], **shared})
        for bead, is_apart in zip(best.candidate.beads, apart, strict=True)
        if is_apart and bead.name not in insisted
    }
    return found if len(found) < len(best.candidate.beads) else {}


def _unfit_controls(beads: tuple[Bead, ...]) -> dict[str, Diagnostic]:
    """Why a control cannot be its bead's unlooped state, by the bead's name."""
    unfit, plausible = {}, {}
    for bead in beads:
        if bead.control and bead.rms_nm > bead.control.rms_nm * (1 + MIN_RMS_GAP):
            unfit[bead.name] = Diagnostic("control_shorter", {"control_nm": bead.control.rms_nm, "rms_nm": bead.rms_nm})
        elif bead.control:
            plausible[bead.name] = bead.control
    if plausible:
        steps = learn_states(tuple(plausible.values()), None, []).best.seen.steps
        switching = steps.max(axis=1) < (1 - SLIGHT_SHARE) * steps.sum(axis=1)
        unfit |= {
            name: Diagnostic("control_switches") for name, found in zip(plausible, switching, strict=True) if found
        }
    return unfit


def _field_by_field(interleaved: Candidate) -> Candidate:
    """The same states of interleaved beads, with the step models of a whole frame."""
    correlations = np.array([state.equilibrium.lag_one_correlation for state in interleaved.model.states])
    beads = tuple(bead.as_two_fields() for bead in interleaved.beads)
    return (
        replace(interleaved, beads=beads, emissions=interleaved.emissions.at_twice_the_step(correlations))
        .refined()
        .candidate
    )

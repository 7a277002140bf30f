"""Sorts beads into pools and fits each: one for all that belong together, and one for each of the others."""

import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass, replace

from ..errors import DhmmError
from ..messages.diagnostics import Diagnostic
from ..progress import Progress, silent
from ..threads import in_threads
from .bead import FEWEST_POINTS, WINDOW_S, Bead
from .in_time.cuts import with_cuts
from .in_time.periods import with_periods
from .learning.pooled_beads import with_given_models, with_learned_models
from .learning.solution import Solution
from .misfit import misfits
from .model.step_models import MAX_STATES
from .pool import BeadResult, Pool
from .summary.bead_fit import Fit
from .summary.population import Population

# To learn step models from. With a given model, half of that time will do.
MIN_DURATION_S, MIN_STEPS = 60.0, 25 * FEWEST_POINTS


@dataclass(frozen=True)
class Options:
    """Beads named in ``insisted`` are never outliers, and nothing in those ``kept`` is an artefact.

    ``reference_nm`` is the RMS of other beads on the same DNA, without protein.
    """

    n_states: int | None = None
    separate: bool = False
    insisted: Collection[str] = ()
    kept: Collection[str] = ()
    reference_nm: float | None = None


@dataclass(frozen=True)
class FieldFit:
    """``beads`` is by name. Where there is a ``population``, it is that of the first of the ``pools``.

    ``misfits`` says, by name, why a given model does not describe the beads that are in no pool for that reason.
    """

    beads: dict[str, BeadResult]
    pools: list[Pool]
    population: Population | None = None
    solution: Solution | None = None
    misfits: dict[str, Diagnostic] = dataclasses.field(default_factory=dict)

    def noting(self, pool: Pool, found: list[Diagnostic]) -> "FieldFit":
        """What holds for a pool is said of the population, or else of the pool's one bead."""
        if self.population and len(pool.members) > 1:
            return replace(
                self, population=replace(self.population, diagnostics=(*found, *self.population.diagnostics))
            )
        return self.noting_of_bead(pool.members[0], *found)

    def noting_of_bead(self, name: str, *found: Diagnostic) -> "FieldFit":
        if not found or name not in self.beads:
            return self
        result = self.beads[name]
        combined = replace(result.combined, diagnostics=(*found, *result.combined.diagnostics))
        return replace(self, beads=self.beads | {name: replace(result, combined=combined)})


def fit_field(
    beads: tuple[Bead, ...], options: Options, earlier: Solution | None = None, progress: Progress = silent
) -> FieldFit:
    """An ``earlier`` solution saves the search for states."""
    for bead in beads:
        _require_consistent(bead, options.n_states)
    progress("Fitting", 0, 1)
    # Screening counts points, but only consecutive ones make steps.
    usable = tuple(bead for bead in beads if bead.seen_s >= WINDOW_S)
    misfit = _misfits(usable, options)
    usable = tuple(bead for bead in usable if bead.name not in misfit)
    joint = None if options.separate or not _long_enough(usable) else _fit_pool(usable, options, earlier, progress)
    return _with_the_rest(beads, joint, [], misfit, options, progress)


def _misfits(beads: tuple[Bead, ...], options: Options) -> dict[str, Diagnostic]:
    if not (_long_enough(beads) and beads[0].model):
        return {}
    can_learn = _long_enough(tuple(replace(bead, model=None) for bead in beads))
    return misfits(beads, options.insisted, can_learn=can_learn)


def fitted_in_time(field: FieldFit, beads: tuple[Bead, ...], options: Options, progress: Progress) -> FieldFit:
    """The last step of a fit: each pool with its periods, and without the time in which its beads cannot loop."""
    pools = [with_periods(with_cuts(pool, progress), progress) for pool in field.pools]
    joint = pools.pop(0) if field.population else None
    return _with_the_rest(beads, joint, pools, field.misfits, options, progress)


def _with_the_rest(
    beads: tuple[Bead, ...],
    joint: Pool | None,
    lone: list[Pool],
    misfit: dict[str, Diagnostic],
    options: Options,
    progress: Progress,
) -> FieldFit:
    """Beads outside the ``joint`` pool are fitted alone, unless they are among the ``lone`` pools already."""
    in_joint = set(joint.members if joint else ())
    described = [bead for bead in beads if bead.name not in misfit]
    apart = [bead for bead in described if bead.seen_s >= WINDOW_S and bead.name not in in_joint]
    alone = {pool.names[0]: pool for pool in lone if pool.names[0] not in in_joint}
    waiting = [bead for bead in apart if bead.name not in alone and _long_enough((bead,))]
    for done, pool in enumerate(
        in_threads(lambda bead: _fit_pool((bead,), replace(options, reference_nm=None), None, silent), waiting)
    ):
        progress("Fitting", done, len(waiting))
        alone[pool.names[0]] = pool
    pools = [*filter(None, [joint]), *alone.values()]
    fitted = {
        name: result
        for pool in pools
        for name, result, sound in zip(pool.names, pool.results, pool.sound, strict=True)
        if sound
    }
    results = {bead.name: fitted.get(bead.name) or _not_fitted(bead, misfit.get(bead.name)) for bead in beads}
    field = FieldFit(results, pools, misfits=misfit)
    if joint:
        results |= {bead.name: _set_apart(bead, results[bead.name], joint) for bead in apart}
        field = FieldFit(results, pools, replace(joint.population, diagnostics=()), joint.pooled.solution, misfit)
    for pool in pools:
        if not results[pool.members[0]].is_junk:
            field = field.noting(pool, list(pool.population.diagnostics))
    if joint and (n_junk := sum(result.is_junk for result in results.values())):
        field = field.noting(joint, [Diagnostic("junk_counted", {"n": n_junk, "n_beads": len(beads)})])
    looping = [result for result in results.values() if result.combined.verdict == "looping"]
    if joint and 2 * (n_apart := sum(bool(result.outlier) for result in looping)) > len(looping):
        field = field.noting(joint, [Diagnostic("loops_set_apart", {"n": n_apart})])
    return field


def _set_apart(bead: Bead, alone: BeadResult, joint: Pool) -> BeadResult:
    """A bead that does not belong with the others is junk, unless it switches when it is fitted alone."""
    if outlier := joint.pooled.outliers.get(bead.name):
        too_short = alone.combined.verdict == "too_short"
        if alone.combined.verdict == "looping" or (too_short and outlier.values["moves"] >= 1):
            return replace(alone, outlier=outlier)
    code = "junk" if outlier else "junk_at_a_looped_level"
    combined = replace(alone.combined, diagnostics=())  # What its loops would have shown no longer matters.
    values = {"rms_nm": bead.rms_nm, "levels_nm": joint.pooled.model.rms_nm}
    return replace(alone, combined=combined, outlier=Diagnostic(code, values))


def _fit_pool(beads: tuple[Bead, ...], options: Options, earlier: Solution | None, progress: Progress) -> Pool:
    if beads[0].model:
        return Pool.of(with_given_models(beads, options.insisted), progress)
    pooled = with_learned_models(beads, options.n_states, options.insisted, earlier, progress)
    return Pool.of(replace(pooled, reference_nm=options.reference_nm), progress)


def _require_consistent(bead: Bead, n_states: int | None) -> None:
    if n_states is not None and n_states not in range(1, MAX_STATES + 1):
        raise DhmmError(f"The number of states must be 1 to {MAX_STATES}, not {n_states}.")
    if model := bead.model:
        model.require_time_step(bead.dt_s)
        if n_states not in (None, len(model.states)):
            raise DhmmError(f"The model has {len(model.states)} states, not {n_states}. Leave out one of the two.")


def _needed_s(bead: Bead) -> float:
    return MIN_DURATION_S / 2 if bead.model else max(MIN_DURATION_S, MIN_STEPS * bead.dt_s)


def _long_enough(beads: tuple[Bead, ...]) -> bool:
    """Short traces each spend some of their time on their own anchor and scale, so together they need twice as much."""
    seen_s = [bead.seen_s for bead in beads]
    # A minute of frames has one step less than a minute.
    return bool(beads) and math.ceil(max(*seen_s, sum(seen_s) / 2)) >= _needed_s(beads[0])


def _not_fitted(bead: Bead, misfit: Diagnostic | None) -> BeadResult:
    """Make the result of a bead that its model does not describe, or else that is too short."""
    too_short = Diagnostic("too_short", {"seen_s": math.ceil(bead.seen_s), "needed_s": math.ceil(_needed_s(bead))})
    shape = bead.fields.shape[:2]
    fit = Fit.not_fitted("misfit" if misfit else "too_short", shape).noting(misfit or too_short)
    return BeadResult(fit, [fit.of_its_one_field()] * shape[0])

"""The fit of all beads that belong together: one pool, and a fit of its own for each bead that is not in it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import DhmmError
from ..messages.diagnostics import Diagnostic
from ..messages.names import LOOP_LIFETIME, UNLOOPED_LIFETIME
from ..progress import Progress, silent
from ..threads import in_threads, one_blas_thread
from .bead import FEWEST_POINTS, WINDOW_S, Bead
from .inference.given import are_as_their_model, is_a_level_of
from .inference.solution import Solution
from .model import priors
from .model.step_models import MAX_STATES
from .pool import Options, Pool, fit_pool, of_the_rivals
from .summary import adequacy
from .summary.bead_fit import Fit
from .summary.bead_results import BeadResult
from .summary.motion import STEADY_CHANGE
from .summary.periods import with_the_control_first
from .summary.population import Population

# To learn step models from. With a given model, half of that time will do.
MIN_DURATION_S, MIN_STEPS = 60.0, 25 * FEWEST_POINTS
_SAME_LIFETIME = 1.1


@dataclass(frozen=True)
class FieldFit:
    """``beads`` is by name. There is no ``pool`` where the beads are too short, or their model fails them all.

    ``score`` is that of the pool with learned step models, if one was fitted. ``solutions`` are those of the pool and
    of the beads that were fitted alone; see ``Options``.
    """

    beads: dict[str, BeadResult]
    pool: Pool | None = None
    population: Population | None = None
    score: float = np.nan
    solutions: tuple[Solution, ...] = ()

    @property
    def n_levels(self) -> int:
        return self.pool.accounts[0].scheme.n_levels if self.pool else 0

    def or_else(self, other: "FieldFit") -> "FieldFit":
        """Make every interval hold another fit of the same beads too, which is not decisively worse."""
        if not (self.pool and self.population and other.pool and other.population):
            return self
        said = of_the_rivals([self.pool.accounts[0], other.pool.accounts[0]])
        pool = replace(self.pool, population=self.pool.population.or_else(other.pool.population).noting(*said))
        if pool.names == other.pool.names:
            pool = replace(pool, accounts=[*pool.accounts, *other.pool.accounts])
        beads = {name: result.or_else(other.beads[name]) for name, result in self.beads.items()}
        population = self.population.or_else(other.population).noting(*said)
        return _with_a_pool_of_one_said_of_its_bead(FieldFit(beads, pool, population, self.score))

    def noting_of_bead(self, name: str, *found: Diagnostic) -> "FieldFit":
        result = self.beads[name]
        combined = replace(result.combined, diagnostics=(*found, *result.combined.diagnostics))
        return replace(self, beads=self.beads | {name: replace(result, combined=combined)})


@one_blas_thread()
def fit_field(beads: Sequence[Bead], options: Options, progress: Progress = silent) -> FieldFit:
    for bead in beads:
        _require_consistent(bead, options.n_states)
    progress("Fitting", 0, 1)
    # Screening counts points, but only those that follow each other closely make steps.
    usable = [bead for bead in beads if bead.seen_s >= WINDOW_S]
    field = FieldFit({})
    if _long_enough(usable):
        field = (_with_given_models if usable[0].model else _with_controls)(usable, options, progress)
    field = replace(field, beads={bead.name: field.beads.get(bead.name) or _not_fitted(bead) for bead in beads})
    return _with_a_pool_of_one_said_of_its_bead(field)


def _with_a_pool_of_one_said_of_its_bead(field: FieldFit) -> FieldFit:
    if field.pool is None or field.population is None or len(field.pool.members) > 1:
        return field
    (name,) = field.pool.members
    if field.beads[name].combined.verdict == "misfit":
        return field
    population = replace(field.population, diagnostics=())
    return replace(field.noting_of_bead(name, *field.population.diagnostics), population=population)


def _pooled_and_apart(beads: Sequence[Bead], options: Options, progress: Progress) -> FieldFit:
    """A bead that does not belong with the others is junk, unless it switches when it is fitted alone."""
    pool = fit_pool(beads, options, progress)
    results = dict(zip(pool.names, pool.results, strict=True))
    apart = [bead for bead, is_sound in zip(beads, pool.accounts[0].sound, strict=True) if not is_sound]
    for_one_alone = replace(options, n_states=None, reference_nm=np.nan)
    if np.isfinite(dead_time_s := pool.accounts[0].timing.dead_time_s):
        for_one_alone = replace(for_one_alone, dead_time_s=dead_time_s)

    def alone(bead: Bead) -> tuple[BeadResult, Solution | None]:
        if not _long_enough([bead]):
            return _not_fitted(bead), None
        of_one = fit_pool([bead], for_one_alone, silent)
        return of_one.results[0], of_one.solution

    levels_nm, solutions = pool.population.model.rms_nm, [pool.solution]
    for done, (bead, (result, solution)) in enumerate(zip(apart, in_threads(alone, apart), strict=True)):
        progress("Fitting", done, len(apart))
        solutions.append(solution)
        values = {"rms_nm": bead.rms_nm, "levels_nm": levels_nm}
        if result.combined.verdict == "looping":
            results[bead.name] = replace(result, outlier=Diagnostic("of_another_size", values))
            continue
        # What its loops would have shown no longer matters.
        changes = [found for found in result.combined.diagnostics if found.code in ("step", "steady_change")]
        combined = replace(result.combined, diagnostics=tuple(changes))
        results[bead.name] = replace(result, combined=combined, outlier=Diagnostic("junk", values))

    population = pool.population
    looping = [result for result in results.values() if result.combined.verdict == "looping"]
    if 2 * (n_apart := sum(bool(result.outlier) for result in looping)) > len(looping):
        population = population.noting(Diagnostic("loops_set_apart", {"n": n_apart}))
    return FieldFit(results, pool, population, pool.score, tuple(filter(None, solutions)))


def _with_controls(beads: Sequence[Bead], options: Options, progress: Progress) -> FieldFit:
    """A control gives its bead's unlooped size, unless it is too short, or its own fit shows a fault."""
    beads = [bead if bead.control and bead.control.seen_s >= 1 else replace(bead, control=None) for bead in beads]
    unfit = {
        bead.name: Diagnostic("control_not_used", {"fault": "is shorter than the bead"})
        for bead in beads
        if bead.control and bead.rms_nm > bead.control.rms_nm * (1 + STEADY_CHANGE)
    }

    def fitted() -> FieldFit:
        with_fit_controls = [replace(bead, control=None) if bead.name in unfit else bead for bead in beads]
        return _pooled_and_apart(with_fit_controls, options, progress)

    field = fitted()
    if (controls := _fit_of_the_controls(beads, field, progress)) is not None:
        if faults := {name: found for name, found in _faults_of(controls).items() if name not in unfit}:
            unfit |= faults
            field = fitted()
        periods = [bead.control.periods[0] for bead in beads if bead.control and bead.control.periods]
        if periods and field.population:
            field = replace(field, population=with_the_control_first(field.population, controls.population, periods[0]))
    for name, found in unfit.items():
        field = field.noting_of_bead(name, found)
    return field


def _faults_of(controls: Pool) -> dict[str, Diagnostic]:
    """Say, by their names, which controls do not show an unlooped size, and why."""
    if adequacy.fails(controls.population.diagnostics):
        fault, names = "does not move as a steady tether does", controls.names
    else:
        shares = zip(controls.names, (result.combined.looped_fraction for result in controls.results), strict=True)
        fault, names = "has several states itself", [name for name, share in shares if share > priors.CONTROL_LOOPS]
    return dict.fromkeys(names, Diagnostic("control_not_used", {"fault": fault}))


def _fit_of_the_controls(beads: Sequence[Bead], field: FieldFit, progress: Progress) -> Pool | None:
    """Fit them with the step models that the beads have with the protein."""
    assert field.pool is not None
    account, controls = field.pool.accounts[0], []
    for bead, motion, is_sound in zip(beads, account.motions, account.sound, strict=True):
        if bead.control and is_sound:
            control = replace(bead.control, name=bead.name, periods=(), recording=bead.recording)
            control = control.as_one_series() if field.pool.one_series else control
            controls.append(replace(motion, anchor_nm=np.zeros(2)).as_modelled(control, sizes=np.ones(1)))
    controls = [control for control in controls if control.seen_s >= 1]
    return fit_pool(controls, Options(), progress) if controls else None


def _with_given_models(beads: Sequence[Bead], options: Options, progress: Progress) -> FieldFit:
    """A given model knows only its levels. Junk and strays are those of the learned fit, which also checks it."""
    without_models = [replace(bead, model=None, control=None) for bead in beads]
    learned = FieldFit({})
    if _long_enough(without_models) and not are_as_their_model(beads):
        learned = _pooled_and_apart(without_models, Options(), progress)
    results = {name: result for name, result in learned.beads.items() if result.outlier}
    strays = {bead.name: _strays_beside_its_model(bead, learned.beads.get(bead.name)) for bead in beads}
    rest = [bead.without(strays[bead.name].values()) for bead in beads if bead.name not in results]
    pool, misfits = _pool_that_the_models_describe(rest, learned.population, options, progress)
    results |= misfits
    if pool is None:
        return FieldFit(results)
    for name, result in zip(pool.names, pool.results, strict=True):
        results[name] = _with_the_strays_left_out(result, strays[name], learned.beads.get(name))
    return FieldFit(results, pool, pool.population, learned.score)


def _pool_that_the_models_describe(
    beads: Sequence[Bead], learned: Population | None, options: Options, progress: Progress
) -> tuple[Pool | None, dict[str, BeadResult]]:
    """Fit again without the beads that their models fail, until none is left. Also return the results of those."""
    failed: dict[str, BeadResult] = {}
    beads = [bead for bead in beads if bead.seen_s >= WINDOW_S]
    while _long_enough(beads):
        pool = fit_pool(beads, options, progress)
        misfits = [result.misfit for result in pool.results]
        if not any(misfits):
            misfits = [_contradiction(pool.population, learned)] * len(beads)
        if not any(misfits):
            return pool, failed
        failed |= {bead.name: _not_fitted(bead, misfit) for bead, misfit in zip(beads, misfits, strict=True) if misfit}
        beads = [bead for bead in beads if bead.name not in failed]
    return None, failed


def _with_the_strays_left_out(result: BeadResult, strays: dict[str, Array], learned: BeadResult | None) -> BeadResult:
    if not (strays and learned):
        return result
    steps = [found for found in learned.combined.diagnostics if found.code == "step" and "beyond_step" in strays]
    left_out = np.flatnonzero(np.any(list(strays.values()), axis=0))
    return replace(result, combined=replace(result.combined, strays=left_out).noting(*steps), strays=strays)


def _strays_beside_its_model(bead: Bead, learned: BeadResult | None) -> dict[str, Array]:
    """A step or a wide spell to one of the model's levels is that level."""
    assert bead.model is not None
    if learned is None or not learned.strays:
        return {}
    strays = {
        flag: points & ~is_a_level_of(bead.model, flag, learned.strays_nm) for flag, points in learned.strays.items()
    }
    return {flag: points for flag, points in strays.items() if points.any()}


def _contradiction(given: Population, learned: Population | None) -> Diagnostic | None:
    """Name the lifetime that lies outside the interval that the beads' own step models give, if one does."""
    for name, quantity in (("tau_lb_s", LOOP_LIFETIME), ("mean_unlooped_dwell_s", UNLOOPED_LIFETIME)):
        if learned is None or np.isnan((own := learned.quantities[name]).value):
            continue
        claimed = given.quantities[name]
        # Where there is only a bound, that bound is the claim.
        least_s, most_s = (claimed.value,) * 2 if np.isfinite(claimed.value) else (claimed.low, claimed.high)
        if not (most_s * _SAME_LIFETIME > own.low and least_s < own.high * _SAME_LIFETIME):
            modelled_s = least_s if least_s > own.value else most_s
            values = {"what": quantity, "measured": own.value, "modelled": modelled_s, "unit": "s"}
            return Diagnostic("model_mismatch", values)
    return None


def _require_consistent(bead: Bead, n_states: int | None) -> None:
    if n_states is not None and n_states not in range(1, MAX_STATES + 1):
        raise DhmmError(f"The number of states must be 1 to {MAX_STATES}, not {n_states}.")
    if model := bead.model:
        model.require_time_step(bead.dt_s)
        if n_states not in (None, len(model.states)):
            raise DhmmError(f"The model has {len(model.states)} states, not {n_states}. Leave out one of the two.")


def _needed_s(bead: Bead) -> float:
    return MIN_DURATION_S / 2 if bead.model else max(MIN_DURATION_S, MIN_STEPS * bead.dt_s)


def _long_enough(beads: Sequence[Bead]) -> bool:
    """Short traces each spend some of their time on their own anchor and size, so together they need twice as much."""
    seen_s = [bead.seen_s for bead in beads]
    # A minute of frames has one step less than a minute.
    return bool(beads) and math.ceil(max(*seen_s, sum(seen_s) / 2)) >= _needed_s(beads[0])


def _not_fitted(bead: Bead, misfit: Diagnostic | None = None) -> BeadResult:
    """Make the result of a bead that its model does not describe, or else that is too short."""
    too_short = Diagnostic("too_short", {"seen_s": math.ceil(bead.seen_s), "needed_s": math.ceil(_needed_s(bead))})
    shape = bead.fields.shape[:2]
    fit = Fit.not_fitted("misfit" if misfit else "too_short", shape).noting(misfit or too_short)
    return BeadResult(fit, [fit.of_its_one_field()] * shape[0])

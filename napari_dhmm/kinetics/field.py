"""Sorts beads into pools and fits each: one for all that belong together, and one for each of the others."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

from ..arrays import in_threads
from ..errors import DhmmError
from ..messages.diagnostics import Diagnostic
from ..progress import Progress, silent
from .bead import FEWEST_POINTS, WINDOW_S, Bead
from .learning.pooled_beads import with_given_model, with_learned_models
from .learning.solution import Solution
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
    """``beads`` is by name. Where there is a ``population``, it is that of the first of the ``pools``."""

    beads: dict[str, BeadResult]
    pools: list[Pool]
    population: Population | None = None
    solution: Solution | None = None

    def noting(self, pool: Pool, found: list[Diagnostic]) -> "FieldFit":
        """What holds for a pool is said of the population, or else of the pool's one bead."""
        if self.population and len(pool.names) > 1:
            return replace(
                self, population=replace(self.population, diagnostics=(*found, *self.population.diagnostics))
            )
        result = self.beads[pool.names[0]]
        combined = replace(result.combined, diagnostics=(*found, *result.combined.diagnostics))
        return replace(self, beads=self.beads | {pool.names[0]: replace(result, combined=combined)})


def fit_field(
    beads: tuple[Bead, ...], options: Options, earlier: Solution | None = None, progress: Progress = silent
) -> FieldFit:
    """An ``earlier`` solution saves the search for states."""
    for bead in beads:
        _require_consistent(bead, options.n_states)
    progress("Fitting", 0, 1)
    # Screening counts points, but only consecutive ones make steps.
    usable = tuple(bead for bead in beads if bead.seen_s >= WINDOW_S)
    joint = None if options.separate or not _long_enough(usable) else _fit_pool(usable, options, earlier, progress)
    pools, outliers = ([joint], joint.pooled.outliers) if joint else ([], {})
    in_joint = set(joint.names if joint else ())
    alone = [bead for bead in usable if bead.name not in in_joint and _long_enough((bead,))]
    for done, pool in enumerate(in_threads(lambda bead: _fit_pool((bead,), options, None, silent), alone)):
        progress("Fitting", done, len(alone))
        pools.append(pool)

    fitted = {name: result for pool in pools for name, result in zip(pool.names, pool.results, strict=True)}
    results = {
        bead.name: replace(fitted.get(bead.name) or _too_short(bead), outlier=outliers.get(bead.name)) for bead in beads
    }
    field = FieldFit(results, pools)
    if joint:
        field = FieldFit(results, pools, replace(joint.population, diagnostics=()), joint.pooled.solution)
    for pool in pools:
        field = field.noting(pool, list(pool.population.diagnostics))
    return field


def _fit_pool(beads: tuple[Bead, ...], options: Options, earlier: Solution | None, progress: Progress) -> Pool:
    if model := beads[0].model:
        return Pool.of(with_given_model(beads, model), progress)
    return Pool.of(with_learned_models(beads, options.n_states, options.insisted, earlier, progress), progress)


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


def _too_short(bead: Bead) -> BeadResult:
    found = Diagnostic("too_short", {"seen_s": math.ceil(bead.seen_s), "needed_s": math.ceil(_needed_s(bead))})
    shape = bead.fields.shape[:2]
    fit = Fit.too_short(shape).noting(found)
    return BeadResult(fit, [fit.of_its_one_field()] * shape[0])

"""The whole fit: fit, leave out what only looked like a state, and fit again until that has settled."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol, Self, TypeVar

import numpy as np

from ..arrays import Array
from ..messages.diagnostics import Diagnostic
from ..progress import Progress, silent
from ..threads import one_blas_thread
from .artefacts import roles
from .artefacts.anchoring import off_anchor
from .artefacts.decoded import Decoded
from .artefacts.sway import slow_share, swaying
from .artefacts.wide_spells import Spell, spells
from .bead import Bead
from .evidence import SLIGHT_SHARE
from .field import FieldFit, Options, fit_field, fitted_in_time
from .lasting.changes import LastingChanges
from .lasting.slopes import first_trends
from .lasting.steps import Step, steps_in
from .learning.solution import Solution
from .pool import Pool
from .summary.bead_fit import Fit

_MOST_ROUNDS = 8

# By the name of their flag, and then by the bead's name, the (n,) points that are no looping.
Artefacts = dict[str, dict[str, Array]]


class Recording(Protocol):
    """Beads on one stage."""

    def beads(self) -> list[Bead]: ...

    def decoded(self, fits: Mapping[str, Fit]) -> dict[str, Decoded]: ...

    def without(self, artefacts: Artefacts) -> Self: ...


_Recording = TypeVar("_Recording", bound=Recording)


@one_blas_thread()
def fit_without_artefacts(
    recordings: list[_Recording], options: Options, earlier: Solution | None = None, progress: Progress = silent
) -> tuple[list[_Recording], FieldFit]:
    """The recordings as they were last cleaned, and their fit."""
    left_out: list[Spell] = []
    raw = [bead for one in recordings for bead in one.beads()]
    changes = LastingChanges(first_trends([bead for bead in raw if bead.name not in options.kept]))
    settled, rounds = False, 0
    while True:
        steadied = tuple(map(changes.allowed_for, raw))
        field = fit_field(steadied, options, earlier, progress)
        stages, beads = _decoded(recordings, field, changes)
        if not settled and rounds < _MOST_ROUNDS and (improved := changes.improved(field, beads)):
            changes, earlier, rounds = improved, None, rounds + 1
            del steadied, field, stages, beads  # They hold several copies of every trace.
            continue
        steps = [] if settled else _steps(beads, field, options)
        artefacts, settled = ({}, True) if settled else _find_artefacts(stages, beads, steps, field, options)
        if not artefacts or rounds == _MOST_ROUNDS:
            members = [pool.members for pool in field.pools]
            field = fitted_in_time(field, steadied, options, progress)
            if members != [pool.members for pool in field.pools]:  # Cuts and dormancy can change who is junk.
                beads = _decoded(recordings, field, changes)[1]
            return recordings, changes.reported(_with_doubts(field, beads, left_out, options, settled=settled), beads)
        for name, points in artefacts.get("disturbed", {}).items():
            left_out += spells(name, beads[name], points)
        changes = replace(changes, steps=(*changes.steps, *steps)) if "beyond_step" in artefacts else changes
        recordings, rounds = [one.without(artefacts) for one in recordings], rounds + 1
        earlier = field.solution if settled else None
        del raw, steadied, field, stages, beads
        raw = [bead for one in recordings for bead in one.beads()]


def _decoded(
    recordings: Sequence[Recording], field: FieldFit, changes: LastingChanges
) -> tuple[list[dict[str, Decoded]], dict[str, Decoded]]:
    """The beads on each stage, and all of them together."""
    fits = {name: result.combined for name, result in field.beads.items()}
    stages = [changes.steadied(one.decoded(fits)) for one in recordings]
    return stages, {name: bead for stage in stages for name, bead in stage.items()}


def _steps(beads: dict[str, Decoded], field: FieldFit, options: Options) -> list[Step]:
    """A given model says what the shorter level is, so a step to it is a loop."""
    learned = [pool for pool in field.pools if not pool.pooled.beads[0].bead.model]
    found = [step for pool in learned for step in steps_in({name: beads[name] for name in pool.members})]
    return [step for step in found if step.bead not in options.kept]


def _with_doubts(
    field: FieldFit, beads: dict[str, Decoded], left_out: list[Spell], options: Options, *, settled: bool
) -> FieldFit:
    for pool in field.pools:
        found = [] if settled else [Diagnostic("not_settled", {"rounds": _MOST_ROUNDS})]
        pooled = {name: beads[name] for name in pool.members}
        if share := slow_share(list(pooled.values())):
            found.append(Diagnostic("may_be_the_stage", {"share": share}))
        if not pool.pooled.unlooped_is_known:
            found += roles.other_readings(pooled, left_out, options.reference_nm)
        field = field.noting(pool, found)
    return field


def _find_artefacts(
    stages: Sequence[dict[str, Decoded]],
    beads: dict[str, Decoded],
    steps: list[Step],
    field: FieldFit,
    options: Options,
) -> tuple[Artefacts, bool]:
    """Also whether they are so slight that the states will hardly change without them."""

    def sway() -> dict[str, Array]:
        return {name: points for stage in stages if stage for name, points in swaying(stage).items()}

    def disturbed() -> dict[str, Array]:
        found: dict[str, Array] = {}
        for pool in field.pools if options.n_states != 1 else ():  # One state was asked to hold all that there is.
            pooled = {name: beads[name] for name in pool.members}
            found |= roles.disturbed(pooled, pool.pooled.unlooped_is_known, _reference_nm(pool, field, options))
        return found

    artefacts: Artefacts = {}
    # In this order: a wide artefact can pass for the unlooped state, and then all else would seem unlike it.
    for kind, find in (
        ("sway", sway),
        ("disturbed", disturbed),
        ("beyond_step", lambda: {step.bead: step.beyond for step in steps}),
        ("off_anchor", lambda: off_anchor(beads)),
    ):
        found = {name: at for name, at in find().items() if name not in options.kept and (at & beads[name].known).any()}
        if found:
            artefacts[kind] = found
            if not _is_slight(beads, found):
                return artefacts, False
    return artefacts, True


def _reference_nm(pool: Pool, field: FieldFit, options: Options) -> float | None:
    """For a bead that is fitted alone, the others show where the unlooped level usually is."""
    if field.population and pool is not field.pools[0]:
        return float(field.population.model.rms_nm[0])
    return options.reference_nm


def _is_slight(beads: Mapping[str, Decoded], found: Mapping[str, Array]) -> bool:
    size = max(bead.states.max() for bead in beads.values()) + 1
    in_all = np.sum([np.bincount(bead.dwell_states, bead.counts, size) for bead in beads.values()], axis=0)
    lost = np.sum([np.bincount(beads[name].states, at & beads[name].known, size) for name, at in found.items()], 0)
    return bool(np.all(lost <= SLIGHT_SHARE * in_all))

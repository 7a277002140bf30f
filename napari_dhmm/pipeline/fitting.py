"""Hands the accepted beads of one recording, or of several, to the fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Array, in_threads, return_freed_memory
from ..errors import DhmmError
from ..kinetics.artefacts.decoded import Decoded
from ..kinetics.artefacts.search import MOST_ROUNDS, Artefacts, find_artefacts
from ..kinetics.bead import Bead
from ..kinetics.change_points import change_points
from ..kinetics.field import BeadResult, JointFit, fit_separately, fit_together
from ..kinetics.learning.solution import Solution
from ..kinetics.model.step_models import Model
from ..kinetics.summary.bead_fit import Fit
from ..progress import Progress, silent
from ..raw_tracks import BeadId, RawTracks
from ..results.assemble import Fitted, assemble_result
from ..results.kinetics_tables import FittedBead
from ..settings import Settings
from ..storage import Analysis
from ..traces.clean import Cleaned, clean
from ..traces.trace import Flag, Trace, only_ok
from .controls import Control, step_sources

_NO_CONTROL = "The control has no usable trace of this bead, so its unlooped state was learned from the recording."

_Result = TypeVar("_Result")
_MOTIONLESS_NM = 1e-3
_EDITS = {"include", "exclude", "exclude_span", "min_rms", "max_rms", "max_axis_ratio"}
_SAME_FIT = {"control", "looped_control", "protein_added", "model", "states", "drift", "start", "end"}
_SAME_FIT |= {"keep_states"}


@dataclass(frozen=True)
class Prepared:
    """A cleaned recording. ``prefix`` goes before its bead ids where several recordings are fitted together.

    ``known`` holds the flags of the artefacts that a fit has shown, by bead.
    """

    recording: RawTracks
    settings: Settings
    source: dict[str, Any]
    cleaned: Cleaned
    model: Model | None
    control: Control | None
    prefix: str = ""
    known: dict[BeadId, Array] = field(default_factory=dict)

    @property
    def accepted(self) -> list[Trace]:
        return [trace for trace in self.cleaned.traces if trace.status == "ok"]

    def name(self, trace: Trace) -> str:
        return f"{self.prefix}{trace.track.bead}"

    def beads(self) -> list[Bead]:
        traces, dt_s = self.accepted, self.recording.dt_s
        controls = self.control.match(self.recording, traces) if self.control else [None] * len(traces)
        return [
            Bead(
                name=self.name(trace),
                fields=trace.usable_nm.astype(np.float32),
                dt_s=dt_s,
                control=None if control is None else Bead(self.name(trace), control, dt_s),
                model=self.model,
            )
            for trace, control in zip(traces, controls, strict=True)
        ]

    def decoded(self, fits: Mapping[str, Fit]) -> dict[str, Decoded]:
        beads = {}
        for trace in self.accepted:
            if (fit := fits.get(self.name(trace))) and fit.model:
                usable_nm = only_ok(trace.xy_nm[0], trace.flags[0])
                own_drift_nm = self.cleaned.own_slow_mean_nm(trace)
                first, dt_s = trace.track.first, self.recording.dt_s
                beads[self.name(trace)] = Decoded(usable_nm, fit.states[0], dt_s, first, own_drift_nm)
        return beads

    @property
    def kept(self) -> list[str]:
        chosen = self.settings.keep_states
        return [self.name(trace) for trace in self.accepted if str(trace.track.bead) in chosen or "all" in chosen]

    def without(self, artefacts: Artefacts) -> "Prepared":
        """Cleaned again, so that they are out of the drift too."""
        known, changed = dict(self.known), False
        for flag, found in ((Flag.OFF_ANCHOR, artefacts.off_anchor), (Flag.SWAY, artefacts.swaying)):
            for trace in self.accepted:
                if (points := found.get(self.name(trace))) is not None:
                    known[trace.track.bead] = np.where(points, flag, known.get(trace.track.bead, Flag.OK))
                    changed = True
        return replace(self, cleaned=clean(self.recording, self.settings, known), known=known) if changed else self

    def analysis(self, joint: JointFit, group: dict[str, Any] | None = None) -> Analysis:
        traces = self.accepted
        results = [joint.beads[self.name(trace)] for trace in traces]
        for at, control in enumerate(self.control.match(self.recording, traces) if self.control else ()):
            if control is None:
                results[at] = _noting(results[at], _NO_CONTROL)
        beads = list(in_threads(lambda at: self._with_changes(traces[at], results[at]), range(len(traces))))
        return_freed_memory()  # The tables are the peak of a run.
        fitted = Fitted(beads, joint, group)
        return Analysis(**assemble_result(self.recording, self.settings, self.source, self.cleaned, fitted))

    def _with_changes(self, trace: Trace, result: BeadResult) -> FittedBead:
        search = self.settings.change_points and result.combined.verdict == "looping"
        changes = change_points(trace.usable_nm, self.recording.dt_s, result.combined.model) if search else []
        return FittedBead(trace, result, changes)


def prepare(
    recording: RawTracks,
    settings: Settings,
    source: dict[str, Any],
    progress: Progress = silent,
    checkpoints: Path | None = None,
) -> Prepared:
    model, control = step_sources(settings, progress, checkpoints)
    if model:
        model.require_time_step(recording.dt_s)
    else:
        control = control or Control.before_protein(recording, settings)
    if control:
        control.require_time_step(recording.dt_s)
    progress("Removing drift", 0, 1)
    prepared = Prepared(recording, settings, source, clean(recording, settings), model, control)
    for trace in prepared.accepted:
        if not trace.rms_nm > _MOTIONLESS_NM:
            raise DhmmError(
                f"Bead {trace.track.bead} does not move at all, so it cannot be fitted. Do not --include it."
            )
    return prepared


def without_artefacts(
    recordings: list[Prepared], fit: Callable[[list[Prepared], _Result | None], tuple[_Result, Mapping[str, Fit]]]
) -> tuple[list[Prepared], _Result]:
    """Fits, leaves out what only looked like a state, and fits again. ``fit`` gets a result to go on from, or None."""
    result, fits = fit(recordings, None)
    kept = {name for recording in recordings for name in recording.kept}
    for _ in range(MOST_ROUNDS):
        if not (found := find_artefacts([recording.decoded(fits) for recording in recordings], kept)):
            break
        recordings = [recording.without(found) for recording in recordings]
        result, fits = fit(recordings, result if found.slight else None)
        if found.slight:
            break
    return recordings, result


def fit_recordings(
    recordings: list[Prepared],
    progress: Progress = silent,
    earlier: Solution | None = None,
    group: dict[str, Any] | None = None,
) -> list[Analysis]:
    """The recordings share their options, but for their controls."""

    def fit(now: list[Prepared], last: JointFit | None) -> tuple[JointFit, dict[str, Fit]]:
        first_fit = now is recordings
        joint = _fit_beads(now, progress, earlier if first_fit else last.solution if last else None)
        return joint, {name: own.combined for name, own in joint.beads.items()}

    with threadpool_limits(1, "blas"):  # The matrices are small, and the cores are busy with beads.
        final, joint = without_artefacts(recordings, fit)
    return [recording.analysis(joint, group) for recording in final]


def _fit_beads(recordings: list[Prepared], progress: Progress, earlier: Solution | None) -> JointFit:
    settings = recordings[0].settings
    n_states = None if settings.states == "auto" else settings.states
    beads = tuple(bead for recording in recordings for bead in recording.beads())
    if settings.pooling == "separate":
        return fit_separately(beads, n_states, progress)
    insisted = {recording.prefix + bead for recording in recordings for bead in settings.include}
    joint = fit_together(beads, n_states, insisted=insisted, earlier=earlier, progress=progress)
    return replace(joint, evidence=None)  # It holds a copy of every trace.


def solution_to_resume(run: dict[str, Any], recording: RawTracks, settings: Settings) -> Solution | None:
    """The solution in an earlier run.json, if only beads or spans have been left out or put back since."""
    before, now = Settings(**run["settings"]), settings.with_absolute_paths()
    same_scale = (before.pixel_size, before.frame_interval) == (recording.pixel_size_nm, recording.dt_s)
    same_fit = before.model_dump(include=_SAME_FIT) == now.model_dump(include=_SAME_FIT)
    edited = before.model_dump(include=_EDITS) != now.model_dump(include=_EDITS)
    return run.get("solution") if same_scale and same_fit and edited else None


def _noting(result: BeadResult, note: str) -> BeadResult:
    return replace(result, combined=replace(result.combined, warnings=(*result.combined.warnings, note)))

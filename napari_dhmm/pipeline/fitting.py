"""Hands the accepted beads of one recording, or of several, to the fit."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import in_threads, return_freed_memory
from ..errors import DhmmError
from ..kinetics.bead import Bead
from ..kinetics.change_points import change_points
from ..kinetics.joint import BeadResult, JointFit, fit_separately, fit_together
from ..kinetics.model import Model
from ..kinetics.solution import Solution
from ..progress import Progress, silent
from ..raw_tracks import RawTracks
from ..results.assemble import Fitted, assemble_result
from ..results.kinetics_tables import FittedBead
from ..settings import Settings
from ..storage import Analysis
from ..traces.clean import Cleaned, clean
from ..traces.trace import Trace
from .controls import Control, step_sources

_NO_CONTROL = "The control has no usable trace of this bead, so its unlooped state was learned from the recording."

_MOTIONLESS_NM = 1e-3
_EDITS = {"include", "exclude", "exclude_span", "min_rms", "max_rms", "max_axis_ratio"}
_SAME_FIT = {"control", "looped_control", "protein_added", "model", "states", "drift", "start", "end"}


@dataclass(frozen=True)
class Prepared:
    """A cleaned recording. ``prefix`` goes before its bead ids where several recordings are fitted together."""

    recording: RawTracks
    settings: Settings
    source: dict[str, Any]
    cleaned: Cleaned
    model: Model | None
    control: Control | None
    prefix: str = ""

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


def fit_beads(recordings: list[Prepared], progress: Progress = silent, earlier: Solution | None = None) -> JointFit:
    """The recordings share their options, but for their controls."""
    settings = recordings[0].settings
    n_states = None if settings.states == "auto" else settings.states
    beads = tuple(bead for recording in recordings for bead in recording.beads())
    if settings.pooling == "separate":
        return fit_separately(beads, n_states, progress)
    insisted = {recording.prefix + bead for recording in recordings for bead in settings.include}
    with threadpool_limits(1, "blas"):  # The matrices are small, and the cores are busy with beads.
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

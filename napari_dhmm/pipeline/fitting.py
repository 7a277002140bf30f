"""Hands the accepted beads of one recording, or of several, to the fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis import Analysis
from ..arrays import Array, return_freed_memory
from ..errors import DhmmError
from ..io.inputs import Description, option_inputs
from ..io.track_tables.identity import originals
from ..kinetics.bead import Bead
from ..kinetics.change_points import changes_in
from ..kinetics.field import FieldFit, fit_field
from ..kinetics.inference.solution import Solution
from ..kinetics.model import priors
from ..kinetics.model.step_models import Model
from ..kinetics.pool import Options
from ..kinetics.summary.bead_results import BeadResult
from ..kinetics.summary.replicates import Quantities
from ..messages.diagnostics import Diagnostic
from ..progress import Progress, silent
from ..raw_tracks import BeadId, RawTracks
from ..settings import Settings
from ..tables.assemble import Fitted, assemble_result
from ..tables.kinetics_tables import FittedBead
from ..threads import in_threads, one_blas_thread
from ..traces.clean import Cleaned, clean
from ..traces.left_out import keeps_its_states
from ..traces.screening import fewest_points
from ..traces.trace import FOUND_BY_THE_FIT, Flag, Trace, only_ok
from .controls import Control, step_sources
from .offsets import offset_of_the_loops_nm
from .parts import with_parts
from .split_recordings import Member, joined

_MOTIONLESS_NM = 1e-3
_SLOWEST_TETHER_S = 10.0  # A correlation time.
BEFORE_THE_PROTEIN = "before the protein"
_SHIFTS_THE_DRIFT = 0.03  # A share of the beads' time. Strays that take less hardly move their mean.
_ENOUGH_FOR_THE_DRIFT = 0.3  # A share of one bead's time.


@dataclass(frozen=True)
class Prepared:
    """A cleaned recording. ``prefix`` goes before its bead ids where several recordings are fitted together.

    ``copies`` says, of the beads that are also in another recording of the same fit, which they are. ``source``
    describes the recording's files, and ``inputs`` those that options name, as they were before they were read. The
    fit may start from the ``earlier`` solutions.
    """

    recording: RawTracks
    settings: Settings
    source: dict[str, Any]
    cleaned: Cleaned
    model: Model | None
    control: Control | None
    prefix: str = ""
    copies: dict[BeadId, str] = field(default_factory=dict)
    replicate: str = ""
    inputs: dict[str, Description] = field(default_factory=dict)
    earlier: tuple[Solution, ...] = ()

    @property
    def accepted(self) -> list[Trace]:
        return [trace for trace in self.cleaned.traces if trace.status == "ok" and trace.track.bead not in self.copies]

    @property
    def controls(self) -> list[Array | None]:
        """The control trace of each accepted bead, where it has one."""
        if self.control is None:
            return [None] * len(self.accepted)
        return self.control.match(self.recording, self.cleaned.traces, self.accepted)

    def name(self, trace: Trace) -> str:
        return f"{self.prefix}{trace.track.bead}"

    def beads(self) -> list[Bead]:
        traces, dt_s = self.accepted, self.recording.dt_s
        first_s, added_s = self.recording.start_s, self.settings.protein_added
        periods, before = self.settings.period, ((BEFORE_THE_PROTEIN, first_s, added_s),) if added_s else ()
        return [
            Bead(
                name=self.name(trace),
                fields=trace.usable_nm.astype(np.float32),
                dt_s=dt_s,
                start_s=first_s + trace.track.first * dt_s,
                periods=periods,
                control=None if control is None else Bead(self.name(trace), control, dt_s, first_s, before),
                model=self.model,
                leaves=trace.leaves(dt_s),
                floats_away=trace.floats_away,
                unwatched_s=fewest_points(dt_s) * dt_s,
                insisted=str(trace.track.bead) in self.settings.include,
                kept=keeps_its_states(trace.track, self.settings),
                circumstances=trace.circumstances,
                recording=self.prefix,
            )
            for trace, control in zip(traces, self.controls, strict=True)
        ]

    def as_a_member(self) -> Member:
        name = self.source.get("name", "")
        return Member(name, self.recording, self.cleaned, self.prefix, self.beads(), self.replicate)

    def _flags_of_strays(self, fitted: FieldFit) -> dict[BeadId, Array]:
        """Give the (n,) flags of each bead that has any."""
        found = {}
        for trace in self.accepted:
            if strays := fitted.beads[self.name(trace)].strays:
                found[trace.track.bead] = np.select(list(strays.values()), [FOUND_BY_THE_FIT[flag] for flag in strays])
        return found

    def with_a_new_drift(self, fitted: FieldFit) -> "Prepared":
        """Estimate the drift and the anchors without the strays, if those matter. They stay in the traces."""
        if self.cleaned.drift_method == "self" and any(stage.vibration for stage in self.cleaned.stages.values()):
            return self  # Only the bead itself shows where such a stage is, at any time.
        flags = self._flags_of_strays(fitted)
        is_alone = fitted.pool is not None and len(fitted.pool.names) == 1 and self.cleaned.drift_method == "self"
        offsets_nm: dict[BeadId, Array] = {}
        for trace in self.accepted:
            bead, result = trace.track.bead, fitted.beads[self.name(trace)]
            if keeps_its_states(trace.track, self.settings) or not (is_alone or "off_anchor" in result.strays):
                continue
            # A drift that follows a bead off its anchor makes that time look like a loop. So take the offset out of its
            # loops if it is known, and else leave them out.
            is_no_stray, is_looped = flags.get(bead, Flag.OK) == Flag.OK, result.combined.states[0] > 0
            if is_alone and (offset_nm := self._offset_nm(trace, is_looped, is_no_stray)) is not None:
                offsets_nm[bead] = np.outer(is_looped, offset_nm)
            elif _ENOUGH_FOR_THE_DRIFT < np.mean(is_no_stray & ~is_looped) < 1:
                flags[bead] = np.where(is_no_stray & ~is_looped, Flag.OK, Flag.OFF_ANCHOR)
        shares = [np.mean(of_a_bead != Flag.OK) for of_a_bead in flags.values()]
        if sum(shares) <= _SHIFTS_THE_DRIFT * len(self.accepted) and not offsets_nm:
            return self
        return replace(self, cleaned=self._cleaned_again(flags, offsets_nm))

    def _offset_nm(self, trace: Trace, is_looped: Array, is_no_stray: Array | bool) -> Array | None:
        raw_nm = np.where(np.reshape(is_no_stray, (-1, 1)), only_ok(trace.track.xy_nm, trace.flags)[0], np.nan)
        least_nm = priors.AT_A_SITE.least_departure * trace.rms_nm
        return offset_of_the_loops_nm(raw_nm, is_looped, self.recording.dt_s, least_nm)

    def _cleaned_again(self, flags: Mapping[BeadId, Array], offsets_nm: Mapping[BeadId, Array]) -> Cleaned:
        """The stage is estimated without what is flagged and less the (n, 2) offsets. The traces keep both."""
        tracks = [
            replace(track, xy_nm=track.xy_nm - offsets_nm[track.bead]) if track.bead in offsets_nm else track
            for track in self.recording.tracks
        ]
        cleaned = clean(replace(self.recording, tracks=tracks), self.settings, flags)
        traces = [
            replace(before, xy_nm=after.xy_nm + offsets_nm.get(before.track.bead, 0), anchors_nm=after.anchors_nm)
            for before, after in zip(self.cleaned.traces, cleaned.traces, strict=True)
        ]
        return replace(cleaned, traces=traces)

    def with_strays_flagged(self, fitted: FieldFit) -> "Prepared":
        flags = self._flags_of_strays(fitted)
        traces = [
            trace.flagged(flags[trace.track.bead]) if trace.track.bead in flags else trace
            for trace in self.cleaned.traces
        ]
        return replace(self, cleaned=replace(self.cleaned, traces=traces))

    def analysis(self, fitted: FieldFit, group: dict[str, Any] | None, parts: dict[str, Quantities]) -> Analysis:
        traces = self.accepted
        results = [fitted.beads[self.name(trace)] for trace in traces]
        controls = self.controls
        for at in (at for at, control in enumerate(controls) if self.control and control is None):
            missing = Diagnostic("control_not_used", {"fault": "is missing or was rejected"})
            results[at] = replace(results[at], combined=results[at].combined.noting(missing))
        beads = list(in_threads(lambda at: self._fitted(traces[at], results[at], controls[at]), range(len(traces))))
        return_freed_memory()  # The tables are the peak of a run.
        cleaned = _with_copies_marked(self.cleaned, self.copies)
        of_the_fit = Fitted(beads, fitted, group, parts)
        tables = assemble_result(self.recording, self.settings, self.source, self.inputs, cleaned, of_the_fit)
        return Analysis(**tables, solutions=() if group else fitted.solutions)

    def _fitted(self, trace: Trace, result: BeadResult, control_nm: Array | None) -> FittedBead:
        search = self.settings.change_points and result.combined.verdict == "looping"
        changes = changes_in(trace.usable_nm, result.combined) if search else []
        return FittedBead(trace, result, changes, control_nm)


def _with_copies_marked(cleaned: Cleaned, copies: dict[BeadId, str]) -> Cleaned:
    said = {bead: Diagnostic("copy", {"original": original}).of_bead(bead) for bead, original in copies.items()}
    traces = [
        replace(trace, status="excluded", reason=said[bead].sentence()) if (bead := trace.track.bead) in said else trace
        for trace in cleaned.traces
    ]
    return replace(cleaned, traces=traces, diagnostics=[*cleaned.diagnostics, *said.values()])


def _each_bead_once(recordings: list[Prepared]) -> list[Prepared]:
    """One table may have been saved twice, or a bead in two tables. Those within one table are gone already."""
    places = [(at, trace.track) for at, recording in enumerate(recordings) for trace in recording.accepted]
    copies: list[dict[BeadId, str]] = [{} for _ in recordings]
    for later, first in originals([track for _, track in places]).items() if len(recordings) > 1 else ():
        (at, track), (its_at, original) = places[later], places[first]
        copies[at][track.bead] = f"{original.bead} of {recordings[its_at].source['name']}"
    return [replace(recording, copies=its_copies) for recording, its_copies in zip(recordings, copies, strict=True)]


def prepare(
    recording: RawTracks,
    settings: Settings,
    source: dict[str, Any],
    progress: Progress = silent,
    checkpoints: Path | None = None,
) -> Prepared:
    inputs = option_inputs(settings)
    model, control = step_sources(settings, progress, checkpoints)
    if model:
        model.require_time_step(recording.dt_s)
    else:
        control = control or Control.before_protein(recording, settings)
    if control:
        control.require_time_step(recording.dt_s)
    _require_a_period_in(recording, settings)
    progress("Removing drift", 0, 1)
    prepared = Prepared(recording, settings, source, clean(recording, settings), model, control, inputs=inputs)
    return_freed_memory()
    for trace in prepared.accepted:
        if not trace.rms_nm > _MOTIONLESS_NM:
            raise DhmmError(
                f"Bead {trace.track.bead} does not move at all, so it cannot be fitted. Do not --include it."
            )
    _require_a_possible_interval(prepared)
    return prepared


def _require_a_possible_interval(prepared: Prepared) -> None:
    """A rate or a number of ms that is given as the interval makes every bead far slower than any tether is."""
    if (dt_s := prepared.recording.dt_s) < 1:
        return
    times_s = [bead.correlation_time_s for bead in prepared.beads() if bead.known_steps.any()]
    if times_s and np.median(times_s) > _SLOWEST_TETHER_S:
        raise DhmmError(
            f"With frames {dt_s:g} s apart, the beads would take {np.median(times_s):.0f} s to cross their range, "
            "which no tether does. Give --frame-interval in seconds, and not as a rate or in ms."
        )


def _require_a_period_in(recording: RawTracks, settings: Settings) -> None:
    first_s, last_s = recording.start_s, recording.start_s + len(recording.frames) * recording.dt_s
    if settings.period and not any(start_s < last_s and end_s > first_s for _, start_s, end_s in settings.period):
        raise DhmmError(f"No --period lies within the recording, from {first_s:g} to {last_s:g} s. Give times in s.")


def fit_options(settings: Settings, group: Mapping[str, Any] | None = None) -> Options:
    """``group`` describes the condition of a study, which may give it a reference and a dead time."""
    group = group or {}
    return Options(
        n_states=None if settings.states == "auto" else settings.states,
        reference_nm=group.get("reference_nm") or np.nan,
        one_kind_of_dwell=settings.dwell_kinds == 1,
        dead_time_s=group.get("dead_time_s") if settings.dead_time is None else settings.dead_time,
    )


def fit_together(
    recordings: list[Prepared], progress: Progress = silent, group: Mapping[str, Any] | None = None
) -> tuple[list[Prepared], FieldFit]:
    """Fit the beads of all, estimate the drift once more without their strays, and flag those.

    The recordings share their options, but for their controls and their choices of beads.
    """

    def fitted(recordings: list[Prepared]) -> FieldFit:
        blurred = any(recording.cleaned.is_blurred for recording in recordings)
        options = replace(fit_options(recordings[0].settings, group), blurred=blurred, earlier=recordings[0].earlier)
        together = joined([recording.as_a_member() for recording in recordings])
        return together.by_piece(fit_field(together.beads, options, progress))

    field = fitted(recordings)
    steadied = [recording.with_a_new_drift(field) for recording in recordings]
    if any(after is not before for after, before in zip(steadied, recordings, strict=True)):
        again = fitted(steadied)
        gain = again.score + _ln_occam(steadied) - field.score - _ln_occam(recordings)
        if gain > priors.DRIFT_WITHOUT_LOOPS_PENALTY or any(one.cleaned.drift_method != "self" for one in recordings):
            recordings, field = steadied, again
        elif gain > 0 and 0 < again.n_levels < field.n_levels:  # Adsorption and a wandering stage both fit.
            recordings, field = steadied, again.or_else(field)
    return [recording.with_strays_flagged(field) for recording in recordings], field


def _ln_occam(recordings: list[Prepared]) -> float:
    return sum(stage.ln_occam for recording in recordings for stage in recording.cleaned.stages.values())


def fit_recordings(
    recordings: list[Prepared], progress: Progress = silent, group: dict[str, Any] | None = None
) -> list[Analysis]:
    """``group`` describes the condition of a study that they make up."""
    with one_blas_thread():
        final, fitted = fit_together(_each_bead_once(recordings), progress, group)
        parts: list[dict[str, Quantities]] = [{}]
        groups = [group]
        if len(final) > 1 or final[0].replicate:
            members = [recording.as_a_member() for recording in final]
            together = joined(members)
            fitted, parts = with_parts(fitted, members, together)
            groups = [group and group | together.said_of(number, member) for number, member in enumerate(members)]
    return [recording.analysis(fitted, groups[at], parts[at]) for at, recording in enumerate(final)]

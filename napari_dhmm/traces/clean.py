"""From raw tracks to traces: screen the beads, take out the stage, and flag the artefacts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..messages.diagnostics import Diagnostic
from ..raw_tracks import BeadId, RawTracks, Track
from ..settings import Settings
from ..threads import over_traces
from . import screening, viscosity
from .blocks import percentile
from .cleaning_bead import CleaningBead
from .endings import with_endings
from .left_out import slots_between_periods
from .noisy_spells import noisy_points
from .single import not_single
from .stage.estimate import Follow, Stage, estimate_stage
from .stage.flow import find_flows
from .trace import Flag, Trace

ON_THE_STAGE = ("ok", "stuck", "asymmetric", "out_of_range")
_PLAUSIBLE_RMS_NM = (screening.STUCK_RMS_NM, 2000.0)
_MOST_JUMPS_NAMED = 10

# One stage under the key None if all beads share it, and otherwise one for each bead.
Stages = dict[BeadId | None, Stage]


@dataclass(frozen=True)
class Cleaned:
    traces: list[Trace]
    drift_method: str
    stages: Stages
    diagnostics: list[Diagnostic]

    @property
    def is_blurred(self) -> bool:
        return any(stage.is_blurred for stage in self.stages.values())

    def stage_of(self, bead: BeadId) -> Stage | None:
        """Where each bead has its own, one without an anchor has none."""
        return self.stages.get(bead) or self.stages.get(None)


def clean(recording: RawTracks, settings: Settings, strays: Mapping[BeadId, Array] | None = None) -> Cleaned:
    """``strays`` holds, for some beads, the (n,) flags of artefacts that only a fit could show."""
    n_slots, dt_s = len(recording.frames), recording.dt_s
    reasons, at_rest = not_single(recording), Stage.at_rest(n_slots)

    def screened(track: Track, stage: Stage | None = None) -> CleaningBead:
        its_strays = (strays or {}).get(track.bead)
        return CleaningBead(track, recording, settings, stage, reasons.get(track.bead, ""), its_strays)

    def stage_of(bead: CleaningBead) -> Stage:
        return stages.get(bead.track.bead) or stages.get(None, at_rest)

    def positions() -> list[tuple[slice, Array]]:
        return list(over_traces(lambda bead: bead.at_its_usual_error(stage_of(bead)), _tethers(beads), n_slots))

    beads = list(over_traces(screened, recording.tracks, n_slots))
    flows = [] if "all" in settings.keep_states else find_flows([bead.track for bead in _tethers(beads)], n_slots, dt_s)
    gaps = [*(sum(flow) // 2 for flow in flows), *slots_between_periods(recording, settings)]
    _flag_flows(beads, flows)

    # Artefacts show only once the stage is out, and the stage is right only once they are. So it is estimated twice.
    stages = _stages(beads, recording, settings, gaps)
    if any(stage.vibration for stage in stages.values()):  # A stuck bead may then have passed for a tether.
        beads = [bead if bead.status == "stuck" else screened(bead.track, stage_of(bead)) for bead in beads]
        _flag_flows(beads, flows)
    list(over_traces(lambda bead: bead.flag_artefacts(stage_of(bead)), _tethers(beads), n_slots))
    for bead, points in zip(_tethers(beads), noisy_points(positions(), n_slots, dt_s), strict=True):
        bead.flag(points, Flag.NOISY)
    stages = _stages(beads, recording, settings, gaps)

    paces = viscosity.paces(positions(), n_slots, dt_s)
    traces = list(over_traces(lambda bead: bead.as_a_trace(stage_of(bead), paces), beads, n_slots))
    traces = with_endings(traces, recording)
    if settings.model:
        traces = [trace.for_a_given_model() for trace in traces]

    diagnostics = [
        *_of_the_settings(recording, settings),
        *_of_the_stage(stages, flows, recording),
        *_of_the_buffer(paces, recording),
        *_of_the_beads(beads, traces),
    ]
    return Cleaned(traces, _method(beads, settings), stages, diagnostics)


def _tethers(beads: Sequence[CleaningBead]) -> list[CleaningBead]:
    return [bead for bead in beads if bead.is_tethered]


def _witnesses(beads: Sequence[CleaningBead]) -> list[CleaningBead]:
    return [bead for bead in beads if bead.is_anchored and not bead.is_excluded]


def _flag_flows(beads: Sequence[CleaningBead], flows: Sequence[tuple[int, int]]) -> None:
    for bead in _tethers(beads):
        for first, stop in flows:
            bead.flag_flow(first, stop)


def _method(beads: Sequence[CleaningBead], settings: Settings) -> str:
    """Name the drift as run.json does."""
    if settings.drift in ("self", "none"):
        return settings.drift
    return {0: "none", 1: "self"}.get(len(_witnesses(beads)), "collective")


def _stages(beads: Sequence[CleaningBead], recording: RawTracks, settings: Settings, gaps: Sequence[int]) -> Stages:
    follow = {"none": Follow.NOTHING, "paper": Follow.THE_PAPERS_DRIFT}.get(settings.drift, Follow.ALL)

    def shown_by(witnesses: Sequence[CleaningBead]) -> Stage:
        n_slots = len(recording.frames)
        positions = list(over_traces(CleaningBead.witness, witnesses, n_slots))
        return estimate_stage(positions, n_slots, recording.dt_s, follow, gaps)

    anchored = [bead for bead in beads if bead.is_anchored]
    if _method(beads, settings) == "self" and len(anchored) > 1:
        return {bead.track.bead: shown_by([bead]) for bead in anchored}
    return {None: shown_by(_witnesses(beads))}


def _of_the_settings(recording: RawTracks, settings: Settings) -> Iterator[Diagnostic]:
    named = {*settings.include, *settings.exclude, *(bead for bead, _, _ in settings.exclude_span)}
    named |= set(settings.keep_states) - {"all"}
    for bead in sorted(named - {str(track.bead) for track in recording.tracks}):
        yield Diagnostic("unknown_bead", {"id": bead})
    if (dt_s := recording.dt_s) >= 1:
        yield Diagnostic("slow_frames", {"dt_s": dt_s})
    first_s, last_s = recording.start_s, recording.start_s + len(recording.frames) * dt_s
    if (settings.start is not None and settings.start < first_s - dt_s) or (settings.end or 0) > last_s + dt_s:
        yield Diagnostic("short_range", {"first_s": first_s, "last_s": last_s})


def _of_the_stage(stages: Stages, flows: Sequence[tuple[int, int]], recording: RawTracks) -> Iterator[Diagnostic]:
    def time_s(slot: int) -> float:
        return recording.start_s + slot * recording.dt_s

    if n_distrusted := sum(stage.n_distrusted for stage in stages.values()):
        yield Diagnostic("distrusted_fiducials", {"n": n_distrusted})
    for first, stop in flows:
        yield Diagnostic("flow", {"start_s": time_s(first), "end_s": time_s(stop)})
    if jumps := sorted({slot for stage in stages.values() for slot in stage.jumps}):
        yield Diagnostic("stage_jumps", {"times_s": [time_s(slot) for slot in jumps[:_MOST_JUMPS_NAMED]]})
    if powers_nm2 := [stage.vibration.power_nm2.mean() for stage in stages.values() if stage.vibration]:
        is_lost = all(stage.swaying.all() for stage in stages.values())
        yield Diagnostic(
            "stage_hides_the_beads" if is_lost else "stage_moved", {"rms_nm": np.sqrt(max(powers_nm2) / 2)}
        )


def _of_the_buffer(paces: Array | None, recording: RawTracks) -> Iterator[Diagnostic]:
    if paces is not None:
        times_s = recording.start_s + (np.flatnonzero(np.diff(paces)) + 1) * recording.dt_s
        yield Diagnostic("viscosity_changes", {"times_s": times_s, "factor": paces.max() / paces.min()})


def _of_the_beads(beads: Sequence[CleaningBead], traces: Sequence[Trace]) -> Iterator[Diagnostic]:
    judged_nm = np.array([trace.rms_nm for trace in traces if trace.status not in ("short", "free")])
    low_nm, high_nm = _PLAUSIBLE_RMS_NM
    if percentile(judged_nm, 100) < low_nm or percentile(judged_nm, 50) > high_nm:
        values = {"rms_nm": percentile(judged_nm, 50), "low_nm": low_nm, "high_nm": high_nm}
        yield Diagnostic("implausible_range", values)
    for bead in beads:
        if bead.doubt and not bead.is_excluded:
            yield Diagnostic.note(bead.doubt).of_bead(bead.track.bead)

"""From raw tracks to traces: screen the beads, take out the stage, and flag the artefacts."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..arrays import Array
from ..messages.diagnostics import Diagnostic
from ..raw_tracks import BeadId, RawTracks
from ..settings import Settings
from ..threads import over_batches
from . import screening, viscosity
from .batches import Batch, in_batches
from .blocks import percentile
from .cleaning_beads import CleaningBeads
from .endings import with_endings
from .judging import Judgement
from .left_out import slots_between_periods
from .noisy_spells import noisy_points
from .single import not_single
from .stage.estimate import Follow, Stage, estimate_stage
from .stage.flow import find_flows
from .stage.witnesses import Witness
from .trace import Flag, Trace

_Result = TypeVar("_Result")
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
    stages: Stages = {}

    def stage_of(bead: BeadId) -> Stage:
        """Look it up in the latest estimate."""
        return stages.get(bead) or stages.get(None, at_rest)

    def screened(batches: Sequence[Batch]) -> list[CleaningBeads]:
        def of_one(batch: Batch) -> list[CleaningBeads]:
            return CleaningBeads.screened(batch, recording, settings, stage_of, reasons, strays or {})

        return [beads for split in over_batches(of_one, batches, _n_points(batches)) for beads in split]

    groups = screened(list(in_batches(recording)))
    tracks = _in_order(_tethers(groups), lambda beads: beads.batch.tracks)
    flows = [] if "all" in settings.keep_states else find_flows(tracks, n_slots, dt_s)
    gaps = [*(sum(flow) // 2 for flow in flows), *slots_between_periods(recording, settings)]
    _flag_flows(groups, flows)

    # Artefacts show only once the stage is out, and the stage is right only once they are. So it is estimated twice.
    stages = _stages(groups, recording, settings, gaps)
    if any(stage.vibration for stage in stages.values()):  # A stuck bead may then have passed for a tether.
        stuck = [beads for beads in groups if beads.are_stuck]
        groups = stuck + screened([beads.batch for beads in groups if not beads.are_stuck])
        _flag_flows(groups, flows)
    tethers = _tethers(groups)
    _for_each(tethers, lambda beads: beads.flag_artefacts(stage_of))
    positions = ((beads.batch.slots, beads.at_their_usual_error(stage_of)) for beads in tethers)
    for beads, points in zip(tethers, noisy_points(positions, n_slots, dt_s), strict=True):
        beads.flag(points[:, None], Flag.NOISY)
    stages = _stages(groups, recording, settings, gaps)

    longest = _longest(tethers, viscosity.ENOUGH_BEADS)
    of_each = [(beads.batch.slots, xy_nm) for beads in longest for xy_nm in beads.at_their_usual_error(stage_of)]
    paces = viscosity.paces(of_each, n_slots, dt_s)
    traces = with_endings(_in_order(groups, lambda beads: beads.as_traces(stage_of, paces, settings)), recording)
    if settings.model:
        traces = [trace.for_a_given_model() for trace in traces]

    diagnostics = [
        *_of_the_settings(recording, settings),
        *_of_the_stage(stages, flows, recording),
        *_of_the_buffer(paces, recording),
        *_of_the_beads(_in_order(groups, lambda beads: beads.judgements), traces),
    ]
    return Cleaned(traces, _method(groups, settings), stages, diagnostics)


def _n_points(batches: Iterable[Batch]) -> int:
    return sum(len(batch) * batch.n_points for batch in batches)


def _for_each(groups: Sequence[CleaningBeads], work: Callable[[CleaningBeads], _Result]) -> list[_Result]:
    return list(over_batches(work, groups, _n_points(beads.batch for beads in groups)))


def _in_order(groups: Sequence[CleaningBeads], work: Callable[[CleaningBeads], Sequence[_Result]]) -> list[_Result]:
    """Gather what the work gives for each bead, in the order of the recording's tracks."""
    results = [result for of_a_group in _for_each(groups, work) for result in of_a_group]
    numbers = [number for beads in groups for number in beads.batch.numbers]
    return [results[at] for at in np.argsort(numbers)]


def _longest(groups: Sequence[CleaningBeads], n_beads: int) -> list[CleaningBeads]:
    """Keep so many beads, of those with the longest tracks."""
    ranked = sorted((-beads.batch.n_points, number) for beads in groups for number in beads.batch.numbers)
    chosen = {number for _, number in ranked[:n_beads]}
    rows = [[row for row, number in enumerate(beads.batch.numbers) if number in chosen] for beads in groups]
    return [beads.of_rows(its_rows) for beads, its_rows in zip(groups, rows, strict=True) if its_rows]


def _tethers(groups: Sequence[CleaningBeads]) -> list[CleaningBeads]:
    return [beads for beads in groups if beads.are_tethered]


def _anchored(groups: Sequence[CleaningBeads]) -> list[CleaningBeads]:
    return [beads for beads in groups if beads.are_tethered or beads.are_stuck]


def _flag_flows(groups: Sequence[CleaningBeads], flows: Sequence[tuple[int, int]]) -> None:
    for beads in _tethers(groups):
        for first, stop in flows:
            beads.flag_flow(first, stop)


def _method(groups: Sequence[CleaningBeads], settings: Settings) -> str:
    """Name the drift as run.json does."""
    if settings.drift in ("self", "none"):
        return settings.drift
    n_witnesses = sum(not judgement.is_excluded for beads in _anchored(groups) for judgement in beads.judgements)
    return {0: "none", 1: "self"}.get(n_witnesses, "collective")


def _stages(groups: Sequence[CleaningBeads], recording: RawTracks, settings: Settings, gaps: Sequence[int]) -> Stages:
    follow = {"none": Follow.NOTHING, "paper": Follow.THE_PAPERS_DRIFT}.get(settings.drift, Follow.ALL)

    def shown_by(witnesses: Sequence[Witness]) -> Stage:
        return estimate_stage(witnesses, len(recording.frames), recording.dt_s, follow, gaps)

    anchored = _anchored(groups)
    ids = [track.bead for track in _in_order(anchored, lambda beads: beads.batch.tracks)]
    witnesses = dict(zip(ids, _in_order(anchored, CleaningBeads.witnesses), strict=True))
    if _method(groups, settings) == "self" and len(witnesses) > 1:
        return {bead: shown_by([witness]) for bead, witness in witnesses.items()}
    return {None: shown_by([witness for bead, witness in witnesses.items() if str(bead) not in settings.exclude])}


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


def _of_the_beads(judgements: Sequence[Judgement], traces: Sequence[Trace]) -> Iterator[Diagnostic]:
    judged_nm = np.array([trace.rms_nm for trace in traces if trace.status not in ("short", "free")])
    low_nm, high_nm = _PLAUSIBLE_RMS_NM
    if percentile(judged_nm, 100) < low_nm or percentile(judged_nm, 50) > high_nm:
        values = {"rms_nm": percentile(judged_nm, 50), "low_nm": low_nm, "high_nm": high_nm}
        yield Diagnostic("implausible_range", values)
    for judgement, trace in zip(judgements, traces, strict=True):
        if judgement.doubt and not judgement.is_excluded:
            yield Diagnostic.note(judgement.doubt).of_bead(trace.track.bead)

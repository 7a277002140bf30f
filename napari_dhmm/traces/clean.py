"""From raw tracks to drift-free traces with their artefacts flagged and their beads screened."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..arrays import Array, length
from ..messages.diagnostics import Diagnostic
from ..raw_tracks import BeadId, RawTracks, Track
from ..settings import Settings
from ..threads import in_threads, over_traces
from . import artefacts, precision, screening
from .blocks import nan_mean, percentile
from .drift import Drift, Reference, estimate_drift
from .endings import Release, released_at, with_endings
from .flow import find_flows
from .noisy_spells import Roughness
from .single import not_single
from .stage_motion import Motion, StageMotion, estimate_stage_motion
from .sway import swaying
from .trace import Ending, Flag, Trace, only_ok

_NEGLIGIBLE_SHIFT_NM = 3.0  # Less than the error of tracking.
_PLAUSIBLE_RMS_NM = (screening.STUCK_RMS_NM, 2000.0)
_SHARED_DRIFTS = ("collective", "paper")
_ENOUGH_BEADS = 60  # Half as many show any motion of the stage that matters, so a sample is looked at first.
ON_THE_STAGE = ("ok", "stuck", "asymmetric", "out_of_range")
# Shares of a bead's mean square that are the stage's or the other beads', after the correction.
_SOME_LEFT, _MUCH_LEFT = 0.01, 0.1


@dataclass(frozen=True)
class Cleaned:
    """``drifts`` holds one drift under the key None if all beads share it, and otherwise one per bead.

    ``stage_nm`` (n_slots, 2) is what the stage moved faster than that, if it did. Traces are ``blurred`` if enough of
    it is left to pass for brief dwells.
    """

    traces: list[Trace]
    drift_method: str
    drifts: dict[BeadId | None, Drift]
    diagnostics: list[Diagnostic]
    stage_nm: Array | None = None
    blurred: bool = False


class _Bead:
    """A track while it is being cleaned."""

    def __init__(
        self, track: Track, recording: RawTracks, settings: Settings, not_single: str, known: Array | None
    ) -> None:
        self.track, self.dt_s, self._settings = track, recording.dt_s, settings
        self.forced = str(track.bead) in settings.include
        self.excluded = str(track.bead) in settings.exclude
        self._looked_with: tuple[Drift, Array] | None = None
        self.unseen = _unseen_flags(track, recording, settings)
        raw = only_ok(track.xy_nm, self.unseen)
        release = released_at(raw[0], self.dt_s)
        held = raw[0, : release.earliest] if release else raw[0]
        self.status, self.reason, wanders = screening.screen_raw(held, self.dt_s)
        if wanders is not None:
            release = Release(wanders, wanders)
        self._ending = Ending.END
        if release and self.status != "free":
            self.unseen[:, release.earliest :], self._ending = Flag.LOST, Ending.LOSS
            when_s = recording.times_s(track.slots)[0, release.likeliest]
            self.reason = self.reason or f"The tether broke at {when_s:.0f} s; the rest is left out."
        self.doubt = ""
        if self.status == "ok" and not_single:
            self.status, self.reason = "not_single", not_single
        elif self.status == "ok" and track.error_nm is not None:
            self._judge_the_error(track.error_nm, screening.short_range_nm(raw[0], self.dt_s))
        if known is not None:
            self.unseen = np.where(self.unseen == Flag.OK, known, self.unseen).astype(np.int8)
        self.tethered = self.status == "ok" or (self.forced and self.status != "short")
        self.quiet = artefacts.quiet_points(raw, self.dt_s) if self.tethered else np.zeros(raw.shape[1], bool)
        self.flags = np.where((self.unseen == Flag.OK) & self.quiet, Flag.STUCK, self.unseen).astype(np.int8)

    def _judge_the_error(self, error_nm: Array, rms_nm: float) -> None:
        self.doubt, rejected = precision.about_the_error(error_nm, rms_nm)
        if rejected:
            self.status = "poorly_tracked"
        else:
            self.unseen[(self.unseen == Flag.OK) & precision.poor_points(error_nm, rms_nm, self.dt_s)] = Flag.OUTLIER

    def reference(self) -> Reference:
        fields = only_ok(self.track.xy_nm, self.flags)
        if len(fields) > 1:
            offsets = np.nan_to_num(nan_mean(fields - fields[0], 1))
            fields = nan_mean(fields - offsets[:, None], 0)[None]
        # All beads are held at once, and single precision still resolves a tenth of a nm across a millimetre.
        return Reference(self.track.first, fields[0].astype(np.float32), self.status == "stuck")

    def centred(self, drift: Drift) -> tuple[Array, Array]:
        """Drift-free positions from the anchors, and the anchors."""
        xy_nm = self.track.xy_nm - drift.xy_nm[self.track.slots]
        anchors = nan_mean(only_ok(xy_nm, self.flags), 1)
        if np.isnan(anchors).any():
            anchors = np.where(np.isnan(anchors), nan_mean(xy_nm.reshape(-1, 2), 0), anchors)
        for axis in (0, 1):  # Broadcasting along a last axis of two is slow.
            xy_nm[..., axis] -= anchors[:, axis, None]
        return xy_nm, anchors

    def flag_artefacts(self, drift: Drift) -> bool:
        """Returns whether it looked, which it does not where drift and anchors are as they were the last time."""
        xy_nm, anchors = self.centred(drift)
        if self._looked_with is not None:
            old_drift, old_anchors = self._looked_with
            shift = (drift.xy_nm - old_drift.xy_nm)[self.track.slots]
            extremes = [(axis.min(), axis.max()) for axis in shift.T] + (anchors - old_anchors)[..., None]
            if not np.abs(extremes).max() > _NEGLIGIBLE_SHIFT_NM:
                return False
        self._looked_with = drift, anchors
        centred_nm = only_ok(xy_nm, self.unseen)
        stuck = artefacts.sticking(self.quiet, centred_nm, self.dt_s)
        flags = np.where((self.unseen == Flag.OK) & stuck, Flag.STUCK, self.unseen).astype(np.int8)
        flags[artefacts.outliers(only_ok(centred_nm, flags), self.dt_s) & (flags == Flag.OK)] = Flag.OUTLIER
        self.flags = flags
        return True

    def flag_flow(self, first: int, stop: int) -> None:
        """Between these slots."""
        span = slice(max(first - self.track.first, 0), max(stop - self.track.first, 0))
        seen = self.unseen[:, span] != Flag.LOST
        self.unseen[:, span][seen] = self.flags[:, span][seen] = Flag.FLOW

    def flag_noisy(self, points: Array) -> None:
        self.flags[points & (self.flags == Flag.OK)] = Flag.NOISY

    def finish(self, drift: Drift) -> Trace:
        xy_nm, anchors = self.centred(drift)
        usable = only_ok(xy_nm, self.flags)
        status, reason = self.status, self.reason
        rms_nm = float(np.sqrt(nan_mean(length(usable).ravel() ** 2, 0)))
        ratio, allowed = screening.ovalness(usable[0]) if self.tethered else (np.nan, np.nan)
        if self.tethered and (why := screening.too_short(int(np.isfinite(usable[0, :, 0]).sum()), self.dt_s)):
            status, reason = "short", why
        elif status == "ok":
            at_the_rim, rejected = precision.about_the_rim(xy_nm[0], self.flags[0], self.dt_s)
            self.doubt = f"{self.doubt} {at_the_rim}".strip()
            if rejected:
                status = "poorly_tracked"
            elif beyond := screening.beyond_limits(rms_nm, ratio, allowed, self._settings):
                status, reason = beyond
        reason = f"{reason} {self.doubt}".strip()
        if self.excluded:
            status, reason = "excluded", f"Excluded by you. {reason}".strip()
        elif self.forced and status not in ("ok", "short"):
            status, reason = "ok", f"Included by you. {reason}"
        if self.status == "stuck" and not self.tethered and rms_nm > screening.STUCK_RMS_NM:
            # It does not follow the drift, which has therefore been added to it and not removed.
            rms_nm = screening.short_range_nm(only_ok(self.track.xy_nm, self.flags)[0], self.dt_s)
            reason += " It does not drift with the other beads, so its RMS is that within seconds."
        _fill_single_gaps(xy_nm, self.flags)
        return Trace(self.track, xy_nm, self.flags, anchors, rms_nm, status, reason, ratio, self._ending)


def _unseen_flags(track: Track, recording: RawTracks, settings: Settings) -> Array:
    times_s = recording.times_s(track.slots)[0] + 1e-6 * recording.dt_s
    spans = [(start, end) for bead, start, end in settings.exclude_span if bead == str(track.bead)]
    flags = np.full(track.xy_nm.shape[:2], Flag.OK, np.int8)
    for start_s, end_s in [
        (-np.inf, max(settings.start or 0.0, settings.protein_added or 0.0)),
        (settings.end or np.inf, np.inf),
        *spans,
        *_outside_the_periods_s(settings),
    ]:
        flags[:, (times_s >= start_s) & (times_s < end_s)] = Flag.EXCLUDED
    flags[np.isnan(track.xy_nm[..., 0])] = Flag.LOST
    return flags


def _outside_the_periods_s(settings: Settings) -> list[tuple[float, float]]:
    spans_s = [(-np.inf, -np.inf), *((start_s, end_s) for _, start_s, end_s in settings.period), (np.inf, np.inf)]
    return [(end_s, start_s) for (_, end_s), (start_s, _) in pairwise(spans_s) if settings.period and end_s < start_s]


def _fill_single_gaps(xy_nm: Array, flags: Array) -> None:
    fields, points = np.nonzero((flags[:, 1:-1] == Flag.LOST) & (flags[:, :-2] == Flag.OK) & (flags[:, 2:] == Flag.OK))
    xy_nm[fields, points + 1] = (xy_nm[fields, points] + xy_nm[fields, points + 2]) / 2
    flags[fields, points + 1] = Flag.INTERPOLATED


def clean(recording: RawTracks, settings: Settings, known: Mapping[BeadId, Array] | None = None) -> Cleaned:
    """``known`` holds, for some beads, the (n,) flags of artefacts that only a fit could show."""
    return _without_sway(_on_a_still_stage(recording, settings, known or {}), recording, settings)


def _without_sway(cleaned: Cleaned, recording: RawTracks, settings: Settings) -> Cleaned:
    accepted = [_motion(trace) for trace in cleaned.traces if trace.status == "ok"]
    if not accepted or "all" in settings.keep_states:
        return cleaned
    if not (swayed := swaying(accepted, len(recording.frames), recording.dt_s)).any():
        return cleaned
    traces = [
        trace.flagged(swayed[trace.track.slots] * Flag.SWAY)
        if trace.status == "ok" and str(trace.track.bead) not in settings.keep_states
        else trace
        for trace in cleaned.traces
    ]
    return replace(cleaned, traces=traces)


def _on_a_still_stage(recording: RawTracks, settings: Settings, known: Mapping[BeadId, Array]) -> Cleaned:
    cleaned = _without_drift(recording, settings, known)
    if not cleaned.drift_method == settings.drift == "collective":
        return cleaned
    references = [trace for trace in cleaned.traces if trace.status in ON_THE_STAGE]

    def stage_from(traces: list[Trace]) -> StageMotion | None:
        return estimate_stage_motion([*map(_motion, traces)], len(recording.frames), recording.dt_s)

    sample = references[:: len(references) // _ENOUGH_BEADS + 1]
    if (len(sample) < len(references) and stage_from(sample) is None) or (stage := stage_from(references)) is None:
        return cleaned

    # All is judged again: on a stage that shakes, a stuck bead passes for a tether and sticking goes unseen.
    def steadied(trace: Trace) -> Track:
        correction_nm = stage.correction_nm(_motion(trace))
        return replace(trace.track, xy_nm=trace.track.xy_nm - correction_nm)

    tracks = list(in_threads(steadied, cleaned.traces))
    cleaned = _without_drift(replace(recording, tracks=tracks), settings, known)
    traces = [replace(trace, track=raw) for trace, raw in zip(cleaned.traces, recording.tracks, strict=True)]
    diagnostics = [*cleaned.diagnostics, *_about_the_stage(stage)]
    blurred = stage.left_share > _SOME_LEFT
    return replace(cleaned, traces=traces, diagnostics=diagnostics, stage_nm=stage.xy_nm, blurred=blurred)


def _motion(trace: Trace) -> Motion:
    return Motion(trace.track.bead, trace.track.first, trace.usable_nm.astype(np.float32))


def _about_the_stage(stage: StageMotion) -> Iterator[Diagnostic]:
    yield Diagnostic("stage_moved", {"rms_nm": stage.rms_nm})
    if stage.left_share > _MUCH_LEFT:
        yield Diagnostic("too_few_for_the_stage", {"rms_nm": stage.rms_nm, "n": len(stage.weights)})


def _without_drift(recording: RawTracks, settings: Settings, known: Mapping[BeadId, Array]) -> Cleaned:
    n_slots, dt_s = len(recording.frames), recording.dt_s
    still = Drift(np.zeros((n_slots, 2)), [])
    several = not_single(recording)

    def begin(track: Track) -> _Bead:
        return _Bead(track, recording, settings, several.get(track.bead, ""), known.get(track.bead))

    beads = list(over_traces(begin, recording.tracks, n_slots))
    tethered = [bead for bead in beads if bead.tethered]
    anchored = [bead for bead in beads if bead.tethered or bead.status == "stuck"]
    references = [bead for bead in anchored if not bead.excluded]
    method = "none" if not references else "self" if len(references) == 1 else "collective"
    method = method if settings.drift in _SHARED_DRIFTS else settings.drift
    flows = [] if "all" in settings.keep_states else find_flows([bead.track for bead in tethered], n_slots, dt_s)
    for flow in flows:
        for bead in tethered:
            bead.flag_flow(*flow)
    between_s = [
        (start_s + end_s) / 2 for start_s, end_s in _outside_the_periods_s(settings) if end_s - start_s < np.inf
    ]
    breaks = [sum(flow) // 2 for flow in flows] + [round((time_s - recording.start_s) / dt_s) for time_s in between_s]

    def estimate() -> dict[BeadId | None, Drift]:
        if method == "self" and len(anchored) > 1:
            return {bead.track.bead: estimate_drift([bead.reference()], n_slots, dt_s, breaks) for bead in anchored}
        if method == "none" or not references:
            return {None: still}
        return {None: estimate_drift([bead.reference() for bead in references], n_slots, dt_s, breaks)}

    def own_drift(bead: _Bead) -> Drift:
        return drifts.get(bead.track.bead) or drifts.get(None) or still

    # Artefacts show only once the drift is out, and the drift is right only once they are.
    drifts = estimate()
    for _ in range(2):
        if sum(over_traces(lambda bead: bead.flag_artefacts(own_drift(bead)), tethered, n_slots)):
            drifts = estimate()
    _flag_noisy_spells(tethered, n_slots, dt_s)
    traces = with_endings(list(over_traces(lambda bead: bead.finish(own_drift(bead)), beads, n_slots)), recording)
    doubts = [
        Diagnostic.note(bead.doubt).of_bead(bead.track.bead) for bead in beads if bead.doubt and not bead.excluded
    ]
    jumps = {slot for drift in drifts.values() for slot in drift.jumps} - set(breaks)
    found = [*_diagnostics(traces, method, drifts, recording, settings), *_events(flows, jumps, recording), *doubts]
    return Cleaned(traces, method, drifts, found)


def _events(flows: list[tuple[int, int]], jumps: set[int], recording: RawTracks) -> Iterator[Diagnostic]:
    def time_s(slot: int) -> float:
        return recording.start_s + slot * recording.dt_s

    for first, stop in flows:
        yield Diagnostic("flow", {"start_s": time_s(first), "end_s": time_s(stop)})
    if jumps:
        yield Diagnostic("stage_jumps", {"times_s": [time_s(slot) for slot in sorted(jumps)[:10]]})


def _flag_noisy_spells(beads: list[_Bead], n_slots: int, dt_s: float) -> None:
    def alone(bead: _Bead) -> tuple[slice, Roughness]:
        roughness = Roughness.of(only_ok(bead.track.xy_nm, bead.flags), dt_s)
        bead.flag_noisy(noisy := roughness.noisy(dt_s))
        # A few very poor beads must not cost the others their time.
        return bead.track.slots, Roughness(*(np.where(noisy, 0, own).astype(np.float32) for own in roughness))

    together = Roughness.together(over_traces(alone, beads, n_slots), n_slots)
    if len(beads) > 1 and (noisy := together.noisy(dt_s)).any():
        for bead in beads:
            bead.flag_noisy(noisy[bead.track.slots])


def _unknown_beads(recording: RawTracks, settings: Settings) -> list[Diagnostic]:
    named = {
        *settings.include,
        *settings.exclude,
        *settings.keep_states,
        *(bead for bead, _, _ in settings.exclude_span),
    }
    unknown = named - {str(track.bead) for track in recording.tracks} - ({"all"} & set(settings.keep_states))
    return [Diagnostic("unknown_bead", {"id": bead}) for bead in sorted(unknown)]


def _diagnostics(
    traces: list[Trace], method: str, drifts: dict[BeadId | None, Drift], recording: RawTracks, settings: Settings
) -> Iterator[Diagnostic]:
    yield from _unknown_beads(recording, settings)
    if (dt_s := recording.dt_s) >= 1:
        yield Diagnostic("slow_frames", {"dt_s": dt_s})
    first_s, last_s = recording.start_s, recording.start_s + len(recording.frames) * dt_s
    if (settings.start is not None and settings.start < first_s - dt_s) or (settings.end or 0) > last_s + dt_s:
        yield Diagnostic("short_range", {"first_s": first_s, "last_s": last_s})
    if method == "self" and settings.drift in _SHARED_DRIFTS:
        yield Diagnostic("own_slow_mean")
    if distrusted := sum(drift.distrusted for drift in drifts.values()):
        yield Diagnostic("distrusted_fiducials", {"n": distrusted})
    judged = np.array([trace.rms_nm for trace in traces if trace.status not in ("short", "free")])
    low_nm, high_nm = _PLAUSIBLE_RMS_NM
    if percentile(judged, 100) < low_nm or percentile(judged, 50) > high_nm:
        yield Diagnostic("implausible_range", {"rms_nm": percentile(judged, 50), "low_nm": low_nm, "high_nm": high_nm})

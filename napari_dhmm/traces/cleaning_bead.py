"""One track on its way to a trace."""

import numpy as np

from ..arrays import Array, length, runs
from ..raw_tracks import RawTracks, Track
from ..settings import Settings
from . import artefacts, precision, screening
from .blocks import nan_mean
from .endings import Release, released_at
from .left_out import flags_before_cleaning, keeps_its_states
from .stage.estimate import Stage
from .stage.witnesses import Witness
from .trace import NEGLIGIBLE_ERROR, Ending, Flag, Trace, added_error_nm2, only_ok

_BRIEF_GAP = 20  # Frames.
_MANY_GAPS = 0.1  # A share of the frames.


class CleaningBead:
    """It is screened when it is made, and gathers flags from then on.

    ``unseen`` holds the flags that do not depend on the stage, and ``flags`` all of them. ``not_single`` is the reason
    why the track is no single bead, if there is one. ``strays`` are the (n,) flags that only a fit could show.
    """

    def __init__(
        self,
        track: Track,
        recording: RawTracks,
        settings: Settings,
        stage: Stage | None,
        not_single: str,
        strays: Array | None,
    ) -> None:
        self.track, self.dt_s, self._settings = track, recording.dt_s, settings
        self.is_forced = str(track.bead) in settings.include
        self.is_excluded = str(track.bead) in settings.exclude
        self.unseen = flags_before_cleaning(track, recording, settings)
        self.status = self.reason = self.doubt = ""
        seen_nm = only_ok(track.xy_nm - stage.xy_nm(track.slots) if stage else track.xy_nm, self.unseen)

        self._points = _without_brief_gaps(track.xy_nm)
        self._step_s = self.dt_s * track.xy_nm.shape[1] / len(self._points)
        seen_nm = self._packed(seen_nm)

        self._screen(seen_nm[0], recording)
        if self.status == "ok" and not_single:
            self.status, self.reason = "not_single", not_single
        elif self.status == "ok" and track.error_nm is not None:
            self._judge_the_error(track.error_nm, screening.short_range_nm(seen_nm[0], self._step_s))
        if strays is not None:
            self.unseen = np.where(self.unseen == Flag.OK, strays, self.unseen).astype(np.int8)

        self.is_tethered = self.status == "ok" or (self.is_forced and self.status != "short")
        self.flags = self.unseen.copy()
        if self.is_tethered:
            self._quiet = artefacts.quiet_points(seen_nm, self._step_s)
            self.flag(self._unpacked(self._quiet), Flag.STUCK)

    def _packed(self, xy_nm: Array) -> Array:
        """Close the brief gaps of (n_fields, n, 2) positions. The rules then see a slower camera that loses nothing."""
        return xy_nm if len(self._points) == xy_nm.shape[1] else xy_nm[:, self._points]

    def _unpacked(self, marks: Array) -> Array:
        return marks.repeat(np.diff(self._points, append=self.unseen.shape[1]), axis=-1)

    def _screen(self, xy_nm: Array, recording: RawTracks) -> None:
        """Give it a status, and cut off whatever follows the breaking of its tether."""
        release = released_at(xy_nm, self._step_s)
        held_nm = xy_nm[: release.earliest] if release else xy_nm
        self.status, self.reason, wanders_from = screening.screen_raw(held_nm, self._step_s)
        if wanders_from is not None:
            release = Release(wanders_from, wanders_from)
        self._ending = Ending.END
        if release and self.status != "free":
            self.unseen[:, self._points[release.earliest] :] = Flag.LOST
            self._ending = Ending.LOSS
            when_s = recording.times_s(self.track.slots)[0, self._points[release.likeliest]]
            self.reason = self.reason or f"The tether broke at {when_s:.0f} s; the rest is left out."

    def _judge_the_error(self, error_nm: Array, rms_nm: float) -> None:
        self.doubt, is_rejected = precision.about_the_error(error_nm, rms_nm)
        if is_rejected:
            self.status = "poorly_tracked"
            return
        is_poor = precision.too_poor(error_nm, rms_nm)
        if self.track.quality is not None:  # Only our own tracker gives that.
            is_poor |= precision.disturbed_in_the_movie(error_nm, rms_nm, self.dt_s)
        self.unseen[(self.unseen == Flag.OK) & is_poor] = Flag.OUTLIER

    @property
    def is_anchored(self) -> bool:
        return self.is_tethered or self.status == "stuck"

    def witness(self) -> Witness:
        return Witness.of(self.track.first, only_ok(self.track.xy_nm, self.flags), self.status == "stuck")

    def centred(self, stage: Stage) -> tuple[Array, Array]:
        """Return its positions on the stage from each field's anchor, and those anchors."""
        xy_nm = self.track.xy_nm - stage.xy_nm(self.track.slots)
        anchors_nm = nan_mean(only_ok(xy_nm, self.flags), 1)
        if np.isnan(anchors_nm).any():
            anchors_nm = np.where(np.isnan(anchors_nm), nan_mean(xy_nm.reshape(-1, 2), 0), anchors_nm)
        for axis in (0, 1):  # Broadcasting along a last axis of two is slow.
            xy_nm[..., axis] -= anchors_nm[:, axis, None]
        return xy_nm, anchors_nm

    def flag_artefacts(self, stage: Stage) -> None:
        """Flag its sticking and its outliers."""
        centred_nm = self.centred(stage)[0]
        self.flags = self.unseen.copy()
        is_stuck = artefacts.sticking(self._quiet, self._packed(only_ok(centred_nm, self.flags)), self._step_s)
        self.flag(self._unpacked(is_stuck), Flag.STUCK)
        is_an_outlier = artefacts.outliers(self._packed(only_ok(centred_nm, self.flags)), self._step_s)
        self.flag(self._unpacked(is_an_outlier), Flag.OUTLIER)

    def at_its_usual_error(self, stage: Stage) -> tuple[slice, Array]:
        """Return its slots and its positions about the anchor, with gaps where they are flagged or known to be poor."""
        xy_nm = only_ok(self.centred(stage)[0], self.flags)
        if self.track.error_nm is not None:
            xy_nm[:, added_error_nm2(self.track.error_nm) > NEGLIGIBLE_ERROR * _rms_nm(xy_nm) ** 2] = np.nan
        return self.track.slots, xy_nm

    def flag_flow(self, first: int, stop: int) -> None:
        """Flag all that was seen between these slots."""
        span = slice(max(first - self.track.first, 0), max(stop - self.track.first, 0))
        is_seen = self.unseen[:, span] != Flag.LOST
        self.unseen[:, span][is_seen] = self.flags[:, span][is_seen] = Flag.FLOW

    def flag(self, points: Array, flag: Flag) -> None:
        """Flag those of these points that have no flag yet."""
        self.flags[points & (self.flags == Flag.OK)] = flag

    def as_a_trace(self, stage: Stage, paces: Array | None) -> Trace:
        xy_nm, anchors_nm = self.centred(stage)
        usable_nm = only_ok(xy_nm, self.flags)
        if stage.vibration and self.is_tethered:
            widening = stage.widening(self.track.slots, _rms_nm(usable_nm) ** 2)[:, None]
            xy_nm, usable_nm = xy_nm * widening, usable_nm * widening
        rms_nm = _rms_nm(usable_nm)
        ratio, allowed = screening.ovalness(self._packed(usable_nm)[0]) if self.is_tethered else (np.nan, np.nan)

        status, reason = self.status, self.reason
        if self.is_tethered and (why := screening.too_short(int(np.isfinite(usable_nm[0, :, 0]).sum()), self._step_s)):
            status, reason = "short", why
        elif status == "ok":
            at_the_rim, is_rejected = precision.about_the_rim(xy_nm[0], self.flags[0], self.dt_s)
            self.doubt = f"{self.doubt} {at_the_rim}".strip()
            if is_rejected:
                status = "poorly_tracked"
            elif beyond := screening.beyond_limits(rms_nm, ratio, allowed, self._settings):
                status, reason = beyond
        status, reason = self._as_the_user_wishes(status, f"{reason} {self.doubt}".strip())

        if self.status == "stuck" and not self.is_tethered and rms_nm > screening.STUCK_RMS_NM:
            # It does not follow the drift, which has therefore been added to it and not removed.
            rms_nm = screening.short_range_nm(self._packed(only_ok(self.track.xy_nm, self.flags))[0], self._step_s)
            reason += " It does not drift with the other beads, so its RMS is that within seconds."
        _fill_single_gaps(xy_nm, self.flags)
        pace = None if paces is None else paces[self.track.slots]
        trace = Trace(self.track, xy_nm, self.flags, anchors_nm, rms_nm, status, reason, ratio, self._ending, pace)
        is_kept = keeps_its_states(self.track, self._settings)
        if status == "ok" and not is_kept and stage.swaying.any():
            return trace.flagged(stage.swaying[self.track.slots] * Flag.SWAY)
        return trace

    def _as_the_user_wishes(self, status: str, reason: str) -> tuple[str, str]:
        if self.is_excluded:
            return "excluded", f"Excluded by you. {reason}".strip()
        if self.is_forced and status not in ("ok", "short"):
            return "ok", f"Included by you. {reason}"
        return status, reason


def _without_brief_gaps(xy_nm: Array) -> Array:
    """List the points of (n_fields, n, 2) positions that are in no brief gap; or all, if few are."""
    is_missing = np.logical_and.reduce(np.isnan(xy_nm[..., 0]))
    starts, stops = runs(is_missing)
    is_dropped = (is_missing[starts] & (stops - starts <= _BRIEF_GAP) & (starts > 0)).repeat(stops - starts)
    return np.flatnonzero(~is_dropped) if is_dropped.mean() > _MANY_GAPS else np.arange(len(is_missing))


def _rms_nm(xy_nm: Array) -> float:
    return float(np.sqrt(nan_mean(length(xy_nm).ravel() ** 2, 0)))


def _fill_single_gaps(xy_nm: Array, flags: Array) -> None:
    fields, points = np.nonzero((flags[:, 1:-1] == Flag.LOST) & (flags[:, :-2] == Flag.OK) & (flags[:, 2:] == Flag.OK))
    xy_nm[fields, points + 1] = (xy_nm[fields, points] + xy_nm[fields, points + 2]) / 2
    flags[fields, points + 1] = Flag.INTERPOLATED

"""The status of each bead: first from its raw track, and in the end from its trace."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..raw_tracks import BeadId, RawTracks
from ..settings import Settings
from . import precision, screening
from .batches import Batch
from .endings import Release, releases
from .trace import Ending, Flag


@dataclass(frozen=True)
class Judgement:
    """A ``doubt`` about the tracking is told even of an accepted bead. The user may have overruled the status."""

    status: str
    reason: str
    is_included: bool
    is_excluded: bool
    doubt: str = ""
    ending: Ending = Ending.END

    @property
    def is_tethered(self) -> bool:
        return self.status == "ok" or (self.is_included and self.status != "short")

    def as_the_user_wishes(self) -> tuple[str, str]:
        """Return the status and the reason."""
        reason = f"{self.reason} {self.doubt}".strip()
        if self.is_excluded:
            return "excluded", f"Excluded by you. {reason}".strip()
        if self.is_included and self.status not in ("ok", "short"):
            return "ok", f"Included by you. {reason}"
        return self.status, reason

    def of_its_trace(
        self, batch: Batch, xy_nm: Array, flags: Array, shape: tuple[float, float, float], settings: Settings
    ) -> "Judgement":
        """Judge a tether again, by its first field. Its ``shape`` is its RMS, its axis ratio and the ratio allowed."""
        if reason := screening.too_short(int(np.count_nonzero(flags == Flag.OK)), batch.step_s):
            return replace(self, status="short", reason=reason)
        if self.status != "ok":
            return self
        at_the_rim, is_rejected = precision.about_the_rim(xy_nm, flags, batch.dt_s)
        status, reason = screening.beyond_limits(*shape, settings) or (self.status, self.reason)
        if is_rejected:
            status, reason = "poorly_tracked", self.reason
        return replace(self, status=status, reason=reason, doubt=f"{self.doubt} {at_the_rim}".strip())


def judge_tracks(
    batch: Batch, xy_nm: Array, flags: Array, recording: RawTracks, settings: Settings, not_single: Mapping[BeadId, str]
) -> list[Judgement]:
    """``xy_nm`` holds the (n_beads, n, 2) packed positions of the first field.

    What follows the breaking of a tether is added to the ``flags``.
    """
    released, judgements = releases(xy_nm, batch.step_s), []
    for row, screened in enumerate(screening.screen_raw(xy_nm, batch.step_s)):
        if release := released.get(row):
            (screened,) = screening.screen_raw(xy_nm[row : row + 1, : max(release.earliest, 1)], batch.step_s)
        status, reason, wanders_from = screened
        release = release if wanders_from is None else Release(wanders_from, wanders_from)
        ending, name = Ending.END, batch.names[row]
        if release and status != "free":
            flags[row, :, batch.point_of(release.earliest) :] = Flag.LOST
            when_s = recording.times_s(batch.slots)[0, batch.point_of(release.likeliest)]
            ending, reason = Ending.LOSS, reason or f"The tether broke at {when_s:.0f} s; the rest is left out."
        if status == "ok" and (why := not_single.get(batch.tracks[row].bead)):
            status, reason = "not_single", why
        judgements.append(Judgement(status, reason, name in settings.include, name in settings.exclude, ending=ending))
    return judgements


def judge_errors(batch: Batch, xy_nm: Array, judgements: list[Judgement]) -> tuple[list[Judgement], Array]:
    """Judge the beads by their stated tracking errors too, and mark the (n_beads, n) points that are too poor."""
    if (error_nm := batch.error_nm) is None:
        return judgements, np.zeros((len(batch), batch.n_points), bool)
    judgements = list(judgements)
    is_ok = np.array([judgement.status == "ok" for judgement in judgements])
    rms_nm = np.where(is_ok, screening.short_range_nm(xy_nm, batch.step_s), np.nan)
    rms_nm[rms_nm == 0] = np.nan
    for row, (doubt, is_rejected) in precision.about_the_errors(error_nm, rms_nm).items():
        judgements[row] = replace(judgements[row], doubt=doubt, status="poorly_tracked" if is_rejected else "ok")
        is_ok[row] = not is_rejected
    is_poor = precision.too_poor(error_nm, rms_nm)
    if batch.tracks[0].quality is not None:  # Only our own tracker gives that.
        is_poor |= precision.disturbed_in_the_movie(error_nm, rms_nm, batch.dt_s)
    return judgements, is_poor & is_ok[:, None]

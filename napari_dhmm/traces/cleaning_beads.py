"""A batch of tracks on their way to traces."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, squared_length
from ..raw_tracks import BeadId, RawTracks
from ..settings import Settings
from . import artefacts, screening
from .batches import Batch
from .blocks import nan_mean
from .judging import Judgement, judge_errors, judge_tracks
from .left_out import flags_before_cleaning, keeps_its_states
from .stage.estimate import Stage
from .stage.witnesses import Witness
from .trace import NEGLIGIBLE_ERROR, Flag, Trace, added_error_nm2, only_ok

StageOf = Callable[[BeadId], Stage]


@dataclass
class CleaningBeads:
    """They gather flags as cleaning goes on. All of them are tethers or none is, and likewise all are stuck or none.

    Attributes
    ----------
    unseen, flags : (n_beads, n_fields, n)
        The flags that do not depend on the stage, and all of them.
    quiet : (n_beads, n_packed)
        Where a tether's steps collapse.
    """

    batch: Batch
    are_tethered: bool
    are_stuck: bool
    judgements: list[Judgement]
    unseen: Array
    flags: Array
    quiet: Array

    @classmethod
    def screened(
        cls,
        batch: Batch,
        recording: RawTracks,
        settings: Settings,
        stage_of: StageOf,
        not_single: Mapping[BeadId, str],
        strays: Mapping[BeadId, Array],
    ) -> list["CleaningBeads"]:
        """Screen a batch, and split it into tethers, stuck beads and others.

        ``not_single`` gives the reason why a track is no single bead, and ``strays`` the (n,) flags of an earlier fit.
        """
        unseen = flags_before_cleaning(batch, recording, settings)
        seen_nm = batch.packed(only_ok(_on_the_stage(batch, stage_of), unseen))
        judgements = judge_tracks(batch, seen_nm[:, 0], unseen, recording, settings, not_single)
        judgements, is_poor = judge_errors(batch, seen_nm[:, 0], judgements)
        unseen[(unseen == Flag.OK) & is_poor[:, None]] = Flag.OUTLIER
        alike: dict[tuple[bool, bool], list[int]] = {}
        for row, (track, judgement) in enumerate(zip(batch.tracks, judgements, strict=True)):
            alike.setdefault((judgement.is_tethered, judgement.status == "stuck"), []).append(row)
            if track.bead in strays:
                unseen[row] = np.where(unseen[row] == Flag.OK, strays[track.bead], unseen[row])

        split = []
        for (is_tethered, is_stuck), rows in alike.items():
            quiet = np.zeros((len(rows), seen_nm.shape[2]), bool)
            if is_tethered:
                quiet = artefacts.quiet_points(seen_nm[rows], batch.step_s)
            own = [judgements[row] for row in rows]
            beads = cls(batch.of_rows(rows), is_tethered, is_stuck, own, unseen[rows], unseen[rows], quiet)
            beads.flag(batch.unpacked(quiet)[:, None], Flag.STUCK)
            split.append(beads)
        return split

    def witnesses(self) -> list[Witness]:
        return Witness.of_all(self.batch.slots.start, only_ok(self.batch.xy_nm, self.flags), self.are_stuck)

    def _centred(self, stage_of: StageOf) -> tuple[Array, Array]:
        """Return the positions on the stage from each field's anchor, and those (n_beads, n_fields, 2) anchors."""
        xy_nm = _on_the_stage(self.batch, stage_of)
        anchors_nm = nan_mean(only_ok(xy_nm, self.flags), 2)
        if np.isnan(anchors_nm).any():
            of_all_points_nm = nan_mean(xy_nm.reshape(len(xy_nm), -1, 2), 1)
            anchors_nm = np.where(np.isnan(anchors_nm), of_all_points_nm[:, None], anchors_nm)
        for axis in (0, 1):  # Broadcasting along a last axis of two is slow.
            xy_nm[..., axis] -= anchors_nm[..., axis, None]
        return xy_nm, anchors_nm

    def flag_artefacts(self, stage_of: StageOf) -> None:
        """Flag their sticking and their outliers."""
        batch, centred_nm = self.batch, self._centred(stage_of)[0]
        self.flags = self.unseen.copy()
        is_stuck = artefacts.sticking(self.quiet, batch.packed(only_ok(centred_nm, self.flags)), batch.step_s)
        self.flag(batch.unpacked(is_stuck)[:, None], Flag.STUCK)
        is_an_outlier = artefacts.outliers(batch.packed(only_ok(centred_nm, self.flags)), batch.step_s)
        self.flag(batch.unpacked(is_an_outlier), Flag.OUTLIER)

    def at_their_usual_error(self, stage_of: StageOf) -> Array:
        """Return their positions about the anchors, with gaps where they are flagged or known to be poor."""
        xy_nm = only_ok(self._centred(stage_of)[0], self.flags)
        if (error_nm := self.batch.error_nm) is not None:
            is_poor = added_error_nm2(error_nm) > NEGLIGIBLE_ERROR * _rms_nm(xy_nm)[:, None] ** 2
            xy_nm.swapaxes(1, 2)[is_poor] = np.nan
        return xy_nm

    def flag_flow(self, first: int, stop: int) -> None:
        """Flag all that was seen between these slots."""
        span = slice(*(max(slot - self.batch.slots.start, 0) for slot in (first, stop)))
        is_seen = self.unseen[..., span] != Flag.LOST
        self.unseen[..., span][is_seen] = self.flags[..., span][is_seen] = Flag.FLOW

    def flag(self, points: Array, flag: Flag) -> None:
        """Flag those of these points that have no flag yet."""
        self.flags[points & (self.flags == Flag.OK)] = flag

    def as_traces(self, stage_of: StageOf, paces: Array | None, settings: Settings) -> list[Trace]:
        """This also makes the ``judgements`` final."""
        batch, (xy_nm, anchors_nm) = self.batch, self._centred(stage_of)
        stages, usable_nm = [stage_of(track.bead) for track in batch.tracks], only_ok(xy_nm, self.flags)
        rms_nm, (ratios, allowed) = _rms_nm(usable_nm), np.full((2, len(batch)), np.nan)
        if self.are_tethered:
            for row in (row for row, stage in enumerate(stages) if stage.vibration):
                widening = stages[row].widening(batch.slots, rms_nm[row] ** 2)[:, None]
                xy_nm[row] *= widening
                usable_nm[row] *= widening
            rms_nm, (ratios, allowed) = _rms_nm(usable_nm), screening.ovalness(batch.packed(usable_nm[:, 0]))
            for row, shape in enumerate(zip(rms_nm, ratios, allowed, strict=True)):
                its_field = xy_nm[row, 0], self.flags[row, 0]
                self.judgements[row] = self.judgements[row].of_its_trace(batch, *its_field, shape, settings)
        remarks = [""] * len(batch)
        if self.are_stuck and not self.are_tethered:
            # One that does not follow the drift has had that added to it, and not removed.
            for row in np.flatnonzero(rms_nm > screening.STUCK_RMS_NM).tolist():
                raw_nm = batch.packed(only_ok(batch.tracks[row].xy_nm[0], self.flags[row, 0]))
                rms_nm[row] = screening.short_range_nm(raw_nm, batch.step_s)
                remarks[row] = " It does not drift with the other beads, so its RMS is that within seconds."
        _fill_single_gaps(xy_nm, self.flags)

        traces, pace = [], None if paces is None else paces[batch.slots]
        for row, (track, judgement) in enumerate(zip(batch.tracks, self.judgements, strict=True)):
            status, reason = judgement.as_the_user_wishes()
            judged = status, reason + remarks[row], float(ratios[row]), judgement.ending
            trace = Trace(track, xy_nm[row], self.flags[row], anchors_nm[row], float(rms_nm[row]), *judged, pace)
            if status == "ok" and not keeps_its_states(track, settings) and stages[row].swaying.any():
                trace = trace.flagged(stages[row].swaying[batch.slots] * Flag.SWAY)
            traces.append(trace)
        return traces

    def of_rows(self, rows: list[int]) -> "CleaningBeads":
        arrays = {name: getattr(self, name)[rows] for name in ("unseen", "flags", "quiet")}
        return replace(
            self, batch=self.batch.of_rows(rows), judgements=[self.judgements[row] for row in rows], **arrays
        )


def _on_the_stage(batch: Batch, stage_of: StageOf) -> Array:
    """Return the (n_beads, n_fields, n, 2) positions less those of the stage."""
    xy_nm, stages = batch.xy_nm, [stage_of(track.bead) for track in batch.tracks]
    if all(stage is stages[0] for stage in stages):
        xy_nm -= stages[0].xy_nm(batch.slots)
    else:
        for of_a_bead_nm, stage in zip(xy_nm, stages, strict=True):
            of_a_bead_nm -= stage.xy_nm(batch.slots)
    return xy_nm


def _rms_nm(xy_nm: Array) -> Array:
    return np.sqrt(nan_mean(squared_length(xy_nm).reshape(len(xy_nm), -1), 1))


def _fill_single_gaps(xy_nm: Array, flags: Array) -> None:
    is_single = (flags[..., 1:-1] == Flag.LOST) & (flags[..., :-2] == Flag.OK) & (flags[..., 2:] == Flag.OK)
    beads, fields, before = np.nonzero(is_single)
    xy_nm[beads, fields, before + 1] = (xy_nm[beads, fields, before] + xy_nm[beads, fields, before + 2]) / 2
    flags[beads, fields, before + 1] = Flag.INTERPOLATED

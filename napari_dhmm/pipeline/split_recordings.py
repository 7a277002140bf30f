"""Beads that are in several recordings of one fit, as when a movie was saved in several files. Each counts once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, length
from ..kinetics.bead import Bead
from ..kinetics.field import FieldFit
from ..raw_tracks import RawTracks
from ..traces.clean import ON_THE_STAGE, Cleaned
from ..traces.trace import Trace

_ORIGIN_NM = 450.0  # Positions that are given from each bead's own anchor do not say where that is.
_MOST_DRIFT_NM = 2000.0  # Between two recordings of one field.
_SAME_ANCHOR_NM = 12.0  # Beside the chance errors of the two.
_STANDARD_ERRORS = 3.0
_ENOUGH_FOR_A_PATTERN = 3  # Beads. Fewer must also be where they were, and go on as they left off.
_DRIFT_AT_AN_END = 0.3  # How far it may be off, in units of a bead's RMS.
_PARTS = 16  # Of a trace, whose means give the error of its anchor.
_UNKNOWN_PAUSE_S = 120.0


class Member(NamedTuple):
    """One recording of a fit, with the beads of it that are fitted. Their names are ``prefix`` and their ids."""

    name: str
    recording: RawTracks
    cleaned: Cleaned
    prefix: str
    beads: list[Bead]
    replicate: str


class _Pattern(NamedTuple):
    """The beads that have a place, with their (n, 2) anchors at the first frame and at the last, and their errors."""

    traces: list[Trace]
    first_nm: Array
    last_nm: Array
    errors_nm: Array

    @classmethod
    def of(cls, cleaned: Cleaned) -> "_Pattern":
        traces, anchors_nm = [], []
        for trace in cleaned.traces:
            stage = cleaned.stage_of(trace.track.bead)
            if stage and trace.status in ON_THE_STAGE and length(trace.anchors_nm[0]) > _ORIGIN_NM:
                traces.append(trace)
                anchors_nm.append(trace.anchors_nm[0] + stage.drift_nm[[0, -1]])
        first_nm, last_nm = np.reshape(anchors_nm, (-1, 2, 2)).swapaxes(0, 1)
        return cls(traces, first_nm, last_nm, np.array([_error_of_the_mean_nm(one.usable_nm[0]) for one in traces]))


@dataclass(frozen=True)
class Joined:
    """``beads`` are those to fit. Each that has several pieces has the name of its first.

    ``pieces`` gives, by the name of every piece, its bead's name and its points in that. ``fields`` gives, for each
    recording, the number of the first recording of its field of view.
    """

    beads: list[Bead]
    pieces: dict[str, tuple[str, slice]]
    fields: list[int]

    def name_of(self, piece: str) -> str:
        return self.pieces[piece][0] if piece in self.pieces else piece

    def said_of(self, number: int, member: Member) -> dict[str, Any]:
        """Give what run.json says of one recording: its field of view, and its beads that were seen earlier."""
        continued = [
            bead.name.removeprefix(member.prefix) for bead in member.beads if self.name_of(bead.name) != bead.name
        ]
        return {"field": self.fields[number], "continued": continued}

    def by_piece(self, fitted: FieldFit) -> FieldFit:
        """Give each piece the result of its bead, with its own part of the path."""
        results = {name: fitted.beads[whole].of_points(points) for name, (whole, points) in self.pieces.items()}
        return replace(fitted, beads=fitted.beads | results)


def joined(members: Sequence[Member]) -> Joined:
    chains = {bead.name: [bead] for member in members for bead in member.beads}
    chain_of = {name: name for name in chains}
    fields = list(range(len(members)))
    patterns = [_Pattern.of(member.cleaned) for member in members] if len(members) > 1 else []
    latest: list[tuple[int, float]] = []  # The last recording of each field so far, and how far its clock was set on.
    for number in sorted(range(len(members)), key=lambda number: _order_in_time(members[number])):
        later = members[number]
        for place, (earlier, its_offset_s) in enumerate(latest):
            at_the_same_places = _at_the_same_places(patterns[earlier], patterns[number])
            if (link := _link(members[earlier], later, at_the_same_places)) is not None:
                pairs, pause_s = link
                offset_s = its_offset_s + _end_s(members[earlier].recording) + pause_s - later.recording.start_s
                for first, second in pairs:
                    (piece,) = chains.pop(second)
                    chain_of[second] = chain_of[first]
                    chains[chain_of[first]].append(piece)
                for bead in later.beads:
                    chain = chains[chain_of[bead.name]]
                    chain[-1] = replace(bead, start_s=bead.start_s + offset_s)
                fields[number], latest[place] = fields[earlier], (number, offset_s)
                break
        else:
            latest.append((number, 0.0))
    pieces = {
        piece.name: (name, _points_of(piece, chain[0]))
        for name, chain in chains.items()
        for piece in chain
        if len(chain) > 1
    }
    return Joined([_as_one(chain) for chain in chains.values()], pieces, fields)


def _order_in_time(member: Member) -> tuple[float, list[str]]:
    """Go by the clock, and where that starts anew, by the name, in which 10 comes after 9."""
    return member.recording.start_s, [part.zfill(12) for part in re.split(r"(\d+)", member.name)]


def _end_s(recording: RawTracks) -> float:
    return recording.start_s + len(recording.frames) * recording.dt_s


def _points_of(piece: Bead, first: Bead) -> slice:
    start = round((piece.start_s - first.start_s) / first.dt_s)
    return slice(start, start + len(piece))


def _as_one(chain: Sequence[Bead]) -> Bead:
    first, last = chain[0], chain[-1]
    if len(chain) == 1:
        return first
    n = _points_of(last, first).stop
    fields = np.full((len(first.fields), n, 2), np.nan, np.float32)
    circumstances = np.tile([1.0, 0.0], (n, 1))
    for piece in chain:
        fields[:, _points_of(piece, first)] = piece.fields
        if piece.circumstances is not None:
            circumstances[_points_of(piece, first)] = piece.circumstances
    whole = replace(first, fields=fields, leaves=last.leaves, floats_away=last.floats_away)
    is_plain = all(piece.circumstances is None for piece in chain)
    return whole if is_plain else replace(whole, circumstances=circumstances)


def _link(
    earlier: Member, later: Member, pairs: Sequence[tuple[Trace, Trace]]
) -> tuple[list[tuple[str, str]], float] | None:
    """If they show one field, pair the names of its beads, and give the pause between the two in s."""
    one, other = earlier.recording, later.recording
    same_camera = one.fields == other.fields and np.isclose(one.dt_s, other.dt_s, rtol=1e-3)
    has_periods = any(bead.periods for member in (earlier, later) for bead in member.beads[:1])
    if not (pairs and same_camera) or has_periods or earlier.replicate != later.replicate:
        return None
    goes_on = _goes_on(pairs, len(one.frames))
    if len(pairs) < _ENOUGH_FOR_A_PATTERN and not (goes_on or _is_on_the_clock(one, other)):
        return None

    pause_s = 0.0 if goes_on else _UNKNOWN_PAUSE_S
    if _is_on_the_clock(one, other):
        pause_s = max(other.start_s - _end_s(one), 0.0)
    fitted = {bead.name for member in (earlier, later) for bead in member.beads}
    names = [(f"{earlier.prefix}{first.track.bead}", f"{later.prefix}{second.track.bead}") for first, second in pairs]
    return [pair for pair in names if fitted.issuperset(pair)], pause_s


def _is_on_the_clock(earlier: RawTracks, later: RawTracks) -> bool:
    """Say whether the later one's times go on from the earlier one's, after no more than as long again."""
    pause_s = later.start_s - _end_s(earlier)
    return -earlier.dt_s / 2 < pause_s < _end_s(earlier) - earlier.start_s


def _at_the_same_places(earlier: _Pattern, later: _Pattern) -> list[tuple[Trace, Trace]]:
    """Pair the beads, if most lie in one pattern. It may have drifted."""
    ones, others = earlier.traces, later.traces
    if not (len(ones) and len(others)):
        return []
    nearest = KDTree(later.first_nm).query(earlier.last_nm)[1]
    shifts_nm = later.first_nm[nearest] - earlier.last_nm
    drift_nm = np.median(shifts_nm, axis=0)
    allowed_nm = _SAME_ANCHOR_NM + _STANDARD_ERRORS * np.hypot(earlier.errors_nm, later.errors_nm[nearest])
    # Of two beads, each has only half of their difference from the median.
    fits = np.flatnonzero(length(shifts_nm - drift_nm) * (2 if len(ones) == 2 else 1) < allowed_nm)
    most_drift_nm = _MOST_DRIFT_NM
    if len(fits) < _ENOUGH_FOR_A_PATTERN:
        most_drift_nm = _SAME_ANCHOR_NM + _DRIFT_AT_AN_END * max(trace.rms_nm for trace in ones)
    is_most = len(set(nearest[fits])) == len(fits) > 0.6 * min(len(ones), len(others))
    return [(ones[at], others[nearest[at]]) for at in fits] if is_most and length(drift_nm) < most_drift_nm else []


def _error_of_the_mean_nm(xy_nm: Array) -> float:
    seen_nm = xy_nm[np.isfinite(xy_nm[:, 0])]
    if len(seen_nm) < _PARTS:
        return 0.0
    means_nm = np.array([part.mean(axis=0) for part in np.array_split(seen_nm, _PARTS)])
    return float(np.sqrt(means_nm.var(axis=0).sum() / (_PARTS - 1)))


def _goes_on(pairs: Sequence[tuple[Trace, Trace]], n_slots: int) -> bool:
    """Say whether the beads begin the later recording one step from where they ended the earlier one."""
    ln_odds, n_seen = 0.0, 0
    for first, second in pairs:
        before_nm, after_nm = first.usable_nm[0], second.usable_nm[0]
        if first.status == "stuck" or first.track.slots.stop < n_slots or second.track.first > 0:
            continue
        step_nm2 = np.nanmean(length(np.diff(before_nm, axis=0)) ** 2)
        correlation = np.clip(1 - step_nm2 / (2 * first.rms_nm**2), 0, 0.99)
        # A Gaussian step from the last position, against a fresh start. Twice its variance allows for the anchors.
        kick_nm2 = min(2 * (1 - correlation**2), 1) * first.rms_nm**2
        ln_goes_on = -(length(after_nm[0] - correlation * before_nm[-1]) ** 2) / kick_nm2 - np.log(kick_nm2)
        ln_anew = -(length(after_nm[0]) ** 2) / first.rms_nm**2 - np.log(first.rms_nm**2)
        if np.isfinite(ln_goes_on):
            ln_odds, n_seen = ln_odds + ln_goes_on - ln_anew, n_seen + 1
    return n_seen > 0 and ln_odds > -1

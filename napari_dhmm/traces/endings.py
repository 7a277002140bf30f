"""How each tether's track ends: with the recording, or because the bead left, or for some other reason."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, length, nan_median, runs, squared_length
from ..raw_tracks import RawTracks
from .blocks import in_blocks, percentile, percentiles
from .screening import STUCK_RMS_NM, short_range_nm, too_short
from .trace import Ending, Flag, Trace

_LAG_S = 1.0  # Several correlation times of most tethers.
_TETHERED_S = 2.0  # No free bead stays within a tether's reach for so long.
_ANCHOR_S = 20.0  # Drift is slight over this time.
_AT_ONCE_S, _MANY = 1.0, 3
_REACH = 2.9  # Times the RMS: a tenth beyond where a Gaussian has one point in a thousand.
_OF_ONE_STEP, _MAY_WELL = 2.0, 3.0  # In ln P. A spike must not count for more than a few steps.
_SAME_ANCHOR = 3.0  # Times the RMS.


class Release(NamedTuple):
    """Points of a track: the first at which its bead may well have been free, and the likeliest."""

    earliest: int
    likeliest: int


def releases(xy_nm: Array, dt_s: float) -> dict[int, Release]:
    """Say, by their rows, which of (n_beads, n, 2) raw tracks were tethered first and end out of reach, and when."""
    lag = max(round(_LAG_S / dt_s), 10)
    if xy_nm.shape[1] < 2 * lag:
        return {}
    step_nm2 = percentiles(squared_length(np.diff(xy_nm, axis=1)), 50) / np.log(2)
    step_nm2[step_nm2 == 0] = np.nan
    # Over the lag, a free bead goes as far as its steps add up to, and a tethered one a small part of that.
    as_if_free = squared_length(xy_nm[:, lag:] - xy_nm[:, :-lag]) / (lag * step_nm2[:, None])
    to_the_end = np.cumsum(np.nan_to_num(np.minimum(as_if_free, 1.5) - 1 / 3)[:, ::-1], axis=1)[:, ::-1]
    suspects = np.flatnonzero(to_the_end.max(axis=1) > 0).tolist()
    found = {row: _release(xy_nm[row], int(np.argmax(to_the_end[row])), step_nm2[row], dt_s) for row in suspects}
    return {row: release for row, release in found.items() if release}


def _release(xy_nm: Array, free_from: int, step_nm2: float, dt_s: float) -> Release | None:
    """Look closer at one track, which moves like a free bead from this point on."""
    if too_short(free_from, dt_s):
        return None
    if not short_range_nm(xy_nm[:free_from], dt_s) > STUCK_RMS_NM:  # Drift alone takes a stuck bead out of reach.
        return None
    size = round(_ANCHOR_S / dt_s)
    before = in_blocks(xy_nm[:free_from][::-1], size)
    anchors = nan_median(before, 1)
    reach_nm = 1.1 * percentile(length(before - anchors[:, None]).ravel(), 99.9)
    first = max(free_from - size, 0)
    seen = first + np.flatnonzero(np.isfinite(xy_nm[first:, 0]))
    rho_nm = length(xy_nm[seen] - anchors[0])
    starts, stops = runs(within := rho_nm < reach_nm)
    tethered = within[starts] & ((stops - starts) * dt_s >= _TETHERED_S)
    if not tethered.any() or not rho_nm[stops[tethered][-1] :].max(initial=0) > 1.5 * reach_nm:
        return None
    # A tether that has only grown longer goes out of reach too, but then gets no farther however many steps it takes.
    flight = slice(stops[tethered][-1], None)
    if np.mean(rho_nm[flight] ** 2) < np.sum(np.diff(xy_nm[seen[flight]], axis=0) ** 2) / 20:
        return None
    last_held = int(seen[stops[tethered][-1] - 1])
    start = max(last_held - size, 0)
    about_nm = xy_nm[start:] - nan_median(xy_nm[start:last_held], 0)
    # The widest state counts. A short trace does not show its reach, nor a mostly looped one its median.
    rms_nm = max(reach_nm / _REACH, percentile(length(about_nm[: last_held - start]), 50) / np.sqrt(np.log(2)))
    ln_p = _ln_p_of_release(about_nm, step_nm2, rms_nm)
    return Release(start + int(np.argmax(ln_p > ln_p.max() - _MAY_WELL)), start + int(np.argmax(ln_p)))


def _ln_p_of_release(xy_nm: Array, step_nm2: float, rms_nm: float) -> Array:
    """For each step of (n, 2) positions about an anchor, ln P that the bead is free from there on, against never.

    A bead comes free before it goes out of reach, and may come back within it. Meanwhile it would pass for unlooped.
    """
    memory = max(1 - step_nm2 / (2 * rms_nm**2), 0)
    kick_nm2 = step_nm2 * (1 + memory) / 2
    ln_free = -(length(xy_nm[1:] - xy_nm[:-1]) ** 2) / step_nm2 - np.log(step_nm2)
    ln_tethered = -(length(xy_nm[1:] - memory * xy_nm[:-1]) ** 2) / kick_nm2 - np.log(kick_nm2)
    evidence = np.nan_to_num(np.clip(ln_free - ln_tethered, -_OF_ONE_STEP, _OF_ONE_STEP))
    return np.cumsum(evidence[::-1])[::-1]


def with_endings(traces: Sequence[Trace], recording: RawTracks) -> list[Trace]:
    """Those that were seen to float away say so already."""
    seen = [trace.track.first + np.flatnonzero(trace.flags[0] != Flag.LOST) for trace in traces]
    firsts, lasts = np.array([slots[[0, -1]] if len(slots) else (0, 0) for slots in seen]).T
    anchors_nm, at_once = np.array([trace.anchors_nm[0] for trace in traces]), _AT_ONCE_S / recording.dt_s

    def ending(at: int) -> Ending:
        trace = traces[at]
        if trace.status != "ok":
            return Ending.END
        to_the_end = len(recording.frames) - lasts[at]
        if trace.ending != Ending.LOSS and (to_the_end <= 2 * at_once or to_the_end <= np.diff(seen[at]).max()):
            return Ending.END
        # Tethers break one by one. Many at once are a flow, the light, or the end of their own recording.
        together = np.count_nonzero(np.abs(lasts - lasts[at]) <= at_once)
        if together > max(_MANY, np.count_nonzero(lasts >= lasts[at]) / 3) or together == len(traces) > 1:
            return Ending.END
        if np.any((firsts >= lasts[at]) & (length(anchors_nm - anchors_nm[at]) < _SAME_ANCHOR * trace.rms_nm)):
            return Ending.LOST_BY_TRACKER  # The bead is found there again.
        if trace.ending == Ending.LOSS or not recording.from_movie:  # A table cannot say why a track stops.
            return Ending.LOSS
        return Ending.OUT_OF_VIEW if _ends_at_the_edge(trace, lasts[at], recording) else Ending.LOST_BY_TRACKER

    return [replace(trace, ending=ending(at)) for at, trace in enumerate(traces)]


def _ends_at_the_edge(trace: Trace, last: int, recording: RawTracks) -> bool:
    place_px = trace.track.xy_nm[0, last - trace.track.first] / (recording.pixel_size_nm or 1.0)
    to_the_edge_px = min(*place_px, *(recording.found["frame_shape"][::-1] - place_px))
    return bool(to_the_edge_px < 1.5 * recording.found.get("bead_diameter", 10))

"""How each tether's track ends: with the recording, or because the bead left, or for some other reason."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array, length, runs
from ..raw_tracks import RawTracks
from .blocks import percentile
from .trace import Ending, Flag, Trace

_TETHERED_S = 2.0  # No free bead stays within a tether's reach for so long.
_LONGEST_FLIGHT_S = 10.0  # A longer one is seen as wandering, and is out of the trace already.
_AT_ONCE_S, _MANY = 1.0, 3
_SAME_ANCHOR = 3.0  # Times the RMS.


def released_at(centred_nm: Array, usable: Array, dt_s: float) -> int | None:
    """The point of an (n, 2) trace at which its bead came free, if it ends far beyond the tether's reach."""
    rho_nm = length(centred_nm)
    seen = np.flatnonzero(np.isfinite(rho_nm))
    # The cheap check first: nearly all beads end where they always were.
    if len(seen) < 10 or not np.median(rho_nm[seen[-5:]]) > 2.5 * percentile(rho_nm[usable][::8], 50):
        return None
    before = usable & (np.arange(len(usable)) < max(seen[-1] - _LONGEST_FLIGHT_S / dt_s, seen[len(seen) // 2]))
    reach_nm = 1.1 * percentile(rho_nm[before], 99.9)
    if not rho_nm[seen[-5:]].max() > 1.5 * reach_nm or not np.median(rho_nm[seen[-5:]]) > reach_nm:
        return None
    starts, stops = runs(within := rho_nm[seen] < reach_nm)
    tethered = within[starts] & ((stops - starts) * dt_s >= _TETHERED_S)
    if not tethered.any():
        return None
    # It came free a little before it went out of reach, and would pass for unlooped meanwhile.
    step_nm2 = np.nanmean(length(np.diff(centred_nm, axis=0))[before[1:] & before[:-1]] ** 2)
    return max(int(seen[stops[tethered][-1] - 1] - reach_nm**2 / step_nm2), 0)


def with_endings(traces: Sequence[Trace], recording: RawTracks) -> list[Trace]:
    """Those that were seen to float away say so already."""
    seen = [trace.track.first + np.flatnonzero(trace.flags[0] != Flag.LOST) for trace in traces]
    firsts, lasts = np.array([own[[0, -1]] if len(own) else (0, 0) for own in seen]).T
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

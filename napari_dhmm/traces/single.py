"""Which tracks of a movie are not one bead on its own tether: dimers, clumps, and two beads on one anchor."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, length
from ..raw_tracks import BeadId, RawTracks, Track
from .batches import in_batches
from .blocks import percentile
from .free import keeps_diffusing
from .screening import MIN_POINTS, STUCK_RMS_NM, short_range_nm

_NEAR_DIAMETERS, _NEAR_NM = 2.0, 1500.0
_MOMENTS = 30
_RIGID = 0.35  # The SD of their distance, over one bead's RMS. Beads that move independently give 1.
_CIRCLING = 0.8  # The mean of the unit vector between them. Anchors 1.75 RMS apart give this.
_MUCH_OF_THE_TIME = 0.3
_UNEXPLAINED, _TIMES_THE_OTHERS = 0.015, 4.0
_NOISE_SHARE = 4.0  # Per squared pixel of error: a third more noise, as a bead under dust has, is no misfit.

_MISSHAPEN = "Probably a dimer or a clump: {:.1%} of its image is unlike a bead's; up to {:.1%} is allowed."
_DIMER = "Part of a dimer or a clump: it keeps its distance from bead {} while both move."
_ONE_ANCHOR = "It circles bead {}: the two share an anchor, or are too close to tell apart."


def not_single(recording: RawTracks) -> dict[BeadId, str]:
    """A reason for each. In a table, positions may be from each bead's own anchor, so nothing can be said."""
    if not recording.from_movie or recording.pixel_size_nm is None:
        return {}
    pixel_nm = max(recording.pixel_size_nm)
    # Passers-by are out of focus and near everyone in turn, which says nothing about a tether.
    is_passing = np.zeros(len(recording.tracks), bool)
    for batch in in_batches(recording):
        is_passing[batch.numbers] = keeps_diffusing(batch.xy_nm[:, 0], recording.dt_s)
    recording = replace(recording, tracks=list(compress(recording.tracks, ~is_passing)))
    return _misshapen(recording, pixel_nm) | _paired(recording, pixel_nm)


def _misshapen(recording: RawTracks, pixel_nm: float) -> dict[BeadId, str]:
    def medians(name: str) -> Array:
        values = (getattr(track, name) for track in tracks)
        return np.array([np.nan if of_a_bead is None else percentile(np.ravel(of_a_bead), 50) for of_a_bead in values])

    tracks = recording.tracks
    unexplained, usual_error_px = 1 - medians("quality"), percentile(medians("error_nm"), 35) / pixel_nm
    noise = _NOISE_SHARE * usual_error_px**2 / len(recording.fields)
    limit = _UNEXPLAINED + _TIMES_THE_OTHERS * percentile(unexplained, 35) + noise
    return {
        track.bead: _MISSHAPEN.format(share, limit)
        for track, share in zip(tracks, unexplained, strict=True)
        if share > limit
    }


def _paired(recording: RawTracks, pixel_nm: float) -> dict[BeadId, str]:
    tracks, diameter_nm = recording.tracks, recording.found.get("bead_diameter", 0) * pixel_nm
    reasons: dict[BeadId, str] = {}
    together = dict.fromkeys((track.bead for track in tracks), 0)
    near_nm = max(_NEAR_DIAMETERS * diameter_nm, _NEAR_NM)
    for pair in _ever_near(recording, near_nm):
        first, second = (tracks[at] for at in pair)
        if found := _relation(first, second, recording.dt_s, _NEAR_DIAMETERS * diameter_nm):
            for own, other in ((first, second), (second, first)):
                together[own.bead] += found[1]
                if together[own.bead] > _MUCH_OF_THE_TIME * np.isfinite(own.xy_nm[0, :, 0]).sum():
                    reasons.setdefault(own.bead, found[0].format(other.bead))
    return reasons


def _ever_near(recording: RawTracks, near_nm: float) -> list[tuple[int, int]]:
    """Pairs of indices of tracks, from a few moments."""
    pairs: set[tuple[int, int]] = set()
    for slot in np.linspace(0, len(recording.frames) - 1, _MOMENTS).astype(int).tolist():
        there = [at for at, track in enumerate(recording.tracks) if track.first <= slot < track.slots.stop]
        xy = np.array([recording.tracks[at].xy_nm[0, slot - recording.tracks[at].first] for at in there]).reshape(-1, 2)
        found = np.isfinite(xy[:, 0])
        near = np.array(there, int)[found][KDTree(xy[found]).query_pairs(near_nm, output_type="ndarray")]
        pairs |= set(map(tuple, near.tolist()))
    return sorted(pairs)


def _relation(first: Track, second: Track, dt_s: float, touching_nm: float) -> tuple[str, int] | None:
    """The wording of what ties two tracks, and for how many points they were seen together."""
    start, stop = max(first.first, second.first), min(first.slots.stop, second.slots.stop)
    if stop - start < MIN_POINTS:
        return None
    one, other = (track.within(start, stop).xy_nm[0] for track in (first, second))
    apart = (other - one)[np.isfinite((other - one)[:, 0])]
    if len(apart) < MIN_POINTS:
        return None
    distance = length(apart)
    typical = float(np.median(distance))
    circling = length(np.mean(apart / np.maximum(distance, 1)[:, None], axis=0)) < _CIRCLING
    if not circling and typical > touching_nm:
        return None
    if (rms_nm := short_range_nm(np.array([one, other]), dt_s).min()) < STUCK_RMS_NM:
        return None
    if typical <= touching_nm and 1.48 * np.median(np.abs(distance - typical)) < _RIGID * rms_nm:
        return _DIMER, len(apart)
    return (_ONE_ANCHOR, len(apart)) if circling else None

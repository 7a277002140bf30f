"""Positions that another program has smoothed or filled in. The model needs each one as it was measured."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, spline_filter1d

from ...arrays import Array, true_spans
from ...errors import DhmmError
from ...raw_tracks import Track

_BEADS_LOOKED_AT = 12
_POINTS_LOOKED_AT = 6000
_SEGMENT = 32  # Steps, in each periodogram.
_FEWEST_SEGMENTS = 20
# A camera that exposes for the whole frame leaves the fastest steps a third of the power of the slow ones. Averaging
# over frames leaves them next to none, at some frequency.
LEAST_POWER = 0.15
_CHANCE_TIES = 0.005


def _sample(tracks: list[Track]) -> list[Array]:
    """One field of some of the longest tracks, each as (n, 2)."""
    longest = sorted(tracks, key=lambda track: -track.xy_nm.shape[1])[:_BEADS_LOOKED_AT]
    return [track.xy_nm[0, :_POINTS_LOOKED_AT] for track in longest]


def _in_time_order(track: Track) -> Array:
    return track.xy_nm.swapaxes(0, 1).reshape(-1, 2)


def _resolution_nm(xy_nm: Array) -> float:
    """How finely the positions were rounded, at most."""
    gaps = np.diff(np.unique(xy_nm[:_POINTS_LOOKED_AT, 0].round(6)))
    return float(np.nanmin(gaps)) if np.isfinite(gaps).any() else np.inf


def _filled_in(xy_nm: Array, resolution_nm: float) -> Array:
    """Marks the points that repeat the last one, or lie midway between their neighbours, in both x and y."""
    steps_nm, filled = np.diff(xy_nm, axis=0), np.zeros(len(xy_nm), bool)
    filled[1:] = (steps_nm == 0).all(axis=1)
    moving = (steps_nm[1:] != 0).any(axis=1)
    filled[1:-1] |= (np.abs(np.diff(steps_nm, axis=0)) < 2.5 * resolution_nm).all(axis=1) & moving
    return filled


def _on_a_cubic(xy_nm: Array, resolution_nm: float) -> list[Array]:
    """Marks the points that a cubic spline through all of them does not bend at; and runs of three on one cubic."""
    known = np.isfinite(xy_nm[:, 0])
    series = np.where(known[:, None], xy_nm, xy_nm[known].mean(axis=0))
    moving = np.pad(np.abs(np.diff(xy_nm, axis=0)).sum(axis=1) > 0, (1, 0))

    def unbent(coefficients: Array, times_the_rounding: float) -> Array:
        bends_nm = np.abs(np.diff(coefficients, 4, axis=0)).max(axis=1)
        return np.pad(bends_nm < times_the_rounding * resolution_nm, 2) & moving

    return [unbent(spline_filter1d(series, axis=0), 20), maximum_filter1d(unbent(series, 7), 3)]


def _filled_in_series(xy_nm: Array) -> Array:
    """Only a bead that steps much further than the rounding can show them, and only if they are too many for chance."""
    steps_nm, resolution_nm = np.abs(np.diff(xy_nm[:_POINTS_LOOKED_AT, 0])), _resolution_nm(xy_nm)
    if len(steps_nm := steps_nm[steps_nm > 0]) < 100 or np.median(steps_nm) < 30 * resolution_nm:
        return np.zeros(len(xy_nm), bool)
    kinds = [_filled_in(xy_nm, resolution_nm)]
    if np.median(steps_nm) > 100 * resolution_nm:
        kinds += _on_a_cubic(xy_nm, resolution_nm)
    return np.any([marked & (marked.mean() > _CHANCE_TIES) for marked in kinds], axis=0)


def _filled_in_track(track: Track) -> Array:
    """(n_fields, n). The gaps may have been filled in each field, or in both as one series."""
    marked = np.array([_filled_in_series(field) for field in track.xy_nm])
    if len(marked) > 1:
        marked |= _filled_in_series(_in_time_order(track)).reshape(-1, len(marked)).T
    return marked


def without_filled_gaps(tracks: list[Track], name: str, warnings: list[str]) -> list[Track]:
    """Interpolated points become gaps again. The beginnings of some tracks tell whether all must be searched."""
    some = tracks[:: max(len(tracks) // (4 * _BEADS_LOOKED_AT), 1)]
    if not any(_filled_in_track(track.within(track.first, track.first + _POINTS_LOOKED_AT)).any() for track in some):
        return tracks
    filled = [_filled_in_track(track) for track in tracks]
    n_filled = sum(int(marked.sum()) for marked in filled)
    warnings.append(
        f"{n_filled} positions in '{name}' repeat the one before, or follow exactly from their neighbours. They "
        "were interpolated and not measured, and are read as gaps."
    )
    return [
        replace(track, xy_nm=np.where(marked[..., None], np.nan, track.xy_nm))
        for track, marked in zip(tracks, filled, strict=True)
    ]


def require_unsmoothed(tracks: list[Track], name: str) -> None:
    by_median = [_is_median_filtered(xy_nm) for xy_nm in _sample(tracks)]
    if power_of_fast_steps(tracks) < LEAST_POWER or np.mean(by_median) > 0.5:
        raise DhmmError(
            f"The positions in '{name}' have been smoothed or resampled: neighbouring ones are more alike than those "
            "of any diffusing bead. Lifetimes from them would be wrong, up to three times too short. Export the raw "
            "positions, without a filter or a running average."
        )


def power_of_fast_steps(tracks: list[Track]) -> float:
    """Give it for the typical track, as a share of the power of the slow steps. It is NaN if there are too few."""
    powers = [power for power in map(_least_power, _sample(tracks)) if np.isfinite(power)]
    return float(np.median(powers)) if powers else np.nan


def _least_power(xy_nm: Array) -> float:
    """The lowest power in the spectrum of the fast steps, as a share of that of the slow steps. NaN if too few."""
    if (power := _spectrum_of_steps(xy_nm, _SEGMENT, _FEWEST_SEGMENTS)) is None:
        # Between many gaps there is room only for short stretches, and so for one slow and one fast frequency.
        power = _spectrum_of_steps(xy_nm, _SEGMENT // 4, 4 * _FEWEST_SEGMENTS)
        return np.nan if power is None else float(power[3] / power[1] / 1.8)  # Leakage raises the fast one.
    # The slowest hold drift and the stage's motion. The very last has one degree of freedom, and so a lower median.
    slow, fast = power[2 : _SEGMENT // 4], power[_SEGMENT // 8 : -1]
    return float(np.convolve(fast, [0.5, 0.5], "valid").min() / np.percentile(slow, 75))


def _spectrum_of_steps(xy_nm: Array, size: int, fewest: int) -> Array | None:
    """The median periodogram of stretches of this many steps without a gap."""
    steps_nm = np.diff(xy_nm, axis=0)
    spans = true_spans(np.isfinite(steps_nm[:, 0]))
    starts = np.array([start for first, stop in spans for start in range(first, stop - size + 1, size)], int)
    segments = steps_nm.T[:, starts[:, None] + np.arange(size)].reshape(-1, size)
    if len(segments := segments[np.ptp(segments, axis=1) > 0]) < fewest:
        return None
    return np.median(np.abs(np.fft.rfft(segments * np.hanning(size))) ** 2, axis=0)


def _is_median_filtered(xy_nm: Array) -> bool:
    """A running median often repeats x or y alone, which finely measured positions never do."""
    steps_nm = np.abs(np.diff(xy_nm, axis=0))
    steps_nm = steps_nm[steps_nm.sum(axis=1) > 0]
    if len(steps_nm) < _SEGMENT * _FEWEST_SEGMENTS or steps_nm.mean() < 30 * _resolution_nm(xy_nm):
        return False
    return bool(np.all((steps_nm == 0).mean(axis=0) > 0.1))

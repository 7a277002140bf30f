"""Whether each frame holds some of those before it, as after a camera's noise filter or a running average.

A running average leaves the beads' fastest steps next to no power. A recursive filter damps them no more than a long
exposure does, but each bead then trails a ghost. An exposure blurs a bead as much before a long step as after it; a
ghost shows only after.
"""

import numpy as np
from scipy.stats import rankdata

from ..arrays import Array, length, nan_median
from ..errors import DhmmError
from ..io.movies.movie import Movie
from ..io.track_tables.filtering import LEAST_POWER, power_of_fast_steps
from ..raw_tracks import Track

_TRACKS, _POINTS = 20, 5000  # So many are looked at.
_STANDARD_ERRORS = 5.0
_CLEAR_GHOST = 0.2  # A difference of two rank correlations.
_NOISE_MEMORY = 0.15  # A correlation from one frame to the next.


def require_no_filter_in_time(movie: Movie, tracks: list[Track], noise_memory: float) -> None:
    longest = sorted(tracks, key=lambda track: -track.xy_nm.shape[1])[:_TRACKS]
    moving = [track for track in longest if _moves(track)]
    if not moving:
        return
    ghost, standard_error = _ghost(moving)
    # In a noisy movie the ghost is faint, but the noise bears it out. A video's codec carries noise over anyway.
    noise_is_filtered = noise_memory > _NOISE_MEMORY and not movie.playback_rate
    least_ghost = max(_CLEAR_GHOST, _STANDARD_ERRORS * standard_error)
    has_a_ghost = ghost > (_STANDARD_ERRORS / 2 * standard_error if noise_is_filtered else least_ghost)
    if has_a_ghost or power_of_fast_steps(moving) < LEAST_POWER:
        raise DhmmError(
            f"Each frame of '{movie.name}' holds some of those before it, as after a camera's noise filter, a running "
            "average or strong compression. That makes every range too small and the lifetimes wrong. Record with the "
            "noise reduction turned off, and give the frames as they were recorded."
        )


def _moves(track: Track) -> bool:
    """The steps of a stuck bead are only the error of tracking."""
    assert track.error_nm is not None
    steps_nm = length(np.diff(track.xy_nm[0, :_POINTS], axis=0))
    return bool(len(steps_nm) and nan_median(steps_nm, 0) > 4 * nan_median(track.error_nm[0, :_POINTS], 0))


def _ghost(tracks: list[Track]) -> tuple[float, float]:
    """Say how much more a poor fit goes with a long last step than with a long next one, and the error of that."""
    differences = np.concatenate([_after_less_before(track) for track in tracks])
    if len(differences) < 2:
        return 0.0, np.inf
    return float(differences.mean()), float(differences.std() / np.sqrt(len(differences)))


def _after_less_before(track: Track) -> Array:
    assert track.quality is not None
    steps_nm = length(np.diff(track.xy_nm[0, :_POINTS], axis=0))
    columns = np.column_stack([-track.quality[0, 1 : len(steps_nm)], steps_nm[:-1], steps_nm[1:]])
    columns = columns[np.isfinite(columns).all(axis=1)]
    # These ranks have a mean of 0 and a variance of 1.
    misfit, last, following = ((rankdata(columns, axis=0) - 0.5) / max(len(columns), 1) - 0.5).T * np.sqrt(12)
    return misfit * (last - following)

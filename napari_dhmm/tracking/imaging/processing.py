"""Signs that a movie was processed in a way that mixes a bead's positions at different times.

The mixture seems to move less than the bead did. That cannot be undone, so such a movie is refused.
"""

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.signal import welch

from ...arrays import Array
from ...errors import DhmmError

_PATCH_PX, _FRAMES = 64, 8  # Of each clip that is looked at.
_BLENDED = 0.6  # The noise that alternates from row to row, over that from column to column.
_WHITE = 0.7  # The finest noise, over that at half the frequency.
_COMB = 1.6  # The factor by which a spectrum rises again.


def require_unmixed_fields(clips: list[Array]) -> None:
    """Refuse clips that show no interlacing only because their fields were blended or rescaled."""
    if len(clips[0]) < _FRAMES or min(clips[0].shape[1:]) < 32:
        return
    changes = _changes(clips, lag=1)
    down, across = _spectrum(changes), _spectrum(changes.swapaxes(1, 2))
    if max(_rise(down), _rise(across)) > _COMB * min(_rise(down), _rise(across)):
        cause = "The movie was interlaced, and has been rescaled."
    elif _is_blended(down, across):
        cause = "Each row of the movie is a blend of its neighbours, as after deinterlacing."
    else:
        return
    raise DhmmError(
        f"{cause} That mixes the two fields, which makes every range too small. Give the movie as the camera recorded "
        "it. If this is that movie, give --fields: progressive, or the order of the camera's fields."
    )


def noise_memory(clips: list[Array]) -> float:
    """Measure the correlation of a pixel's noise from one frame to the next. An untouched movie has none."""
    if len(clips[0]) < _FRAMES:
        return 0.0

    # Differences along the rows leave out most of the beads, and the cap the rest.
    near, far = (np.abs(np.diff(_changes(clips, lag), 2, axis=2)) for lag in (1, _FRAMES // 2))
    cap = 3 * far.mean() + 1e-9
    return float(1 - (np.mean(np.minimum(near, cap) ** 2) + 1e-18) / (np.mean(np.minimum(far, cap) ** 2) + 1e-18))


def _changes(clips: list[Array], lag: int) -> Array:
    """Subtract frames this far apart, in the patch of each clip where most moves."""
    changes = []
    for clip in clips:
        moved = uniform_filter((clip[-1, ::2, ::2].astype(np.float32) - clip[0, ::2, ::2]) ** 2, _PATCH_PX // 8)
        centre = 2 * np.array(np.unravel_index(np.argmax(moved), moved.shape))
        top, left = np.clip(centre - _PATCH_PX // 2, 0, np.maximum(np.array(clip.shape[1:]) - _PATCH_PX, 0))
        patch = clip[:_FRAMES, top : top + _PATCH_PX, left : left + _PATCH_PX].astype(np.float32)
        changes.append(patch[lag:] - patch[:-lag])
    return np.concatenate(changes)


def _spectrum(changes: Array) -> Array:
    """Give the power of the changes against their frequency from row to row, up to nearly the highest."""
    return welch(changes, nperseg=32, noverlap=24, axis=1)[1].mean(axis=(0, 2))[1:-1] + 1e-12


def _rise(spectrum: Array) -> float:
    """Beyond its peak, the spectrum of a moving bead only falls. A comb makes it rise again."""
    beyond_the_peak = spectrum[np.argmax(spectrum) :]
    return float(np.max(beyond_the_peak / np.minimum.accumulate(beyond_the_peak)))


def _is_blended(down: Array, across: Array) -> bool:
    is_white_across = across[-2:].mean() > _WHITE * across[-7:-5].mean()
    return bool(is_white_across and down[-2:].mean() < _BLENDED * across[-2:].mean())

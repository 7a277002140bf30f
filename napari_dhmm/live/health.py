"""Warnings about a running experiment that show in the tracks: lost beads and lost focus."""

import numpy as np

from ..arrays import nan_median
from .history import History

_ERROR, _QUALITY = 2, 3  # After x and y.
_WINDOW_S = 2.0
_WORSE_ERROR, _WORSE_QUALITY = 2.0, 0.15


def _recent(history: History, stop: int, n_frames: int) -> tuple[np.ndarray, np.ndarray]:
    """The beads of frame ``stop - 1``, and (frames, beads, 4) fits of them from a sample of the frames before."""
    ids = history.at(stop - 1)[0]
    frames = (history.at(frame) for frame in range(max(stop - n_frames, 0), stop, max(n_frames // 12, 1)))
    return ids, np.array(
        [values[0] for their_ids, values, _ in frames if np.array_equal(their_ids, ids)] + [history.at(stop - 1)[1][0]]
    )


def tracking_warnings(history: History, dt_s: float, established: set[int]) -> list[str]:
    n_frames, stop = max(round(_WINDOW_S / dt_s), 5), len(history)
    if stop < 2 * n_frames:
        return []
    ids, fits = _recent(history, stop, n_frames)
    seen = set(ids[np.isfinite(fits[..., 0]).any(axis=0)].tolist())
    if not seen:
        return ["All beads are lost. Check the focus, the light and the stage."]
    warnings = []
    if lost := sorted(established - seen):
        warnings.append(f"Lost bead(s): {', '.join(map(str, lost[:12]))}. They are picked up again if they return.")
    now, then = (nan_median(recent.reshape(-1, 4), 0) for recent in (fits, _recent(history, n_frames, n_frames)[1]))
    if now[_ERROR] > _WORSE_ERROR * then[_ERROR] or now[_QUALITY] < then[_QUALITY] - _WORSE_QUALITY:
        warnings.append("The beads are less sharp than at the start: the focus or the light is going. Refocus.")
    return warnings

"""Time stamps as they really are (rounded, jittering, with frames missing), placed on a regular grid."""

import numpy as np

from ..arrays import Array
from ..errors import DhmmError
from .limits import MAX_POINTS, require_at_most

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0, "h": 3600.0}
CHECK_TIMES = "Check the frame numbers or time stamps for a wrong value."
_BASELINE = 50


class UnevenTimes(DhmmError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"The times in '{name}' are not evenly spaced, even allowing for dropped frames. Split it where the "
            "frame rate changes; if only the stamps are wrong, remove them and give --frame-interval."
        )


def time_grid(times: Array, name: str) -> tuple[Array, float]:
    """The slot of each ascending time stamp, and the interval. Only a lasting delay counts as a dropped frame."""
    gaps, index = np.diff(times), np.arange(len(times))
    if step := _step_of_coarse_clock(times):
        moves = np.where(gaps > 1.5 * max(step, float(np.percentile(gaps, 98))), np.rint(gaps / step), 1)
    elif (typical := float(np.median(gaps))) > 0:
        regular = np.abs(gaps - typical) < 0.55 * typical
        moves = np.rint(gaps / (gaps[regular].mean() if regular.any() else typical))
    else:
        raise UnevenTimes(name)
    require_at_most(moves.sum(), MAX_POINTS, "time steps", CHECK_TIMES)
    dropped = np.r_[0, np.cumsum(moves)].astype(np.int64) - index
    slots = index + np.maximum(np.minimum.accumulate(dropped[::-1])[::-1], 0)
    # Long baselines average the jitter, and their median ignores a late first frame.
    half = (len(times) + 1) // 2
    step = float(np.median((times[half:] - times[:-half]) / (slots[half:] - slots[:-half])))
    if np.ptp(np.percentile(times / step - slots, [2, 98])) > 5 + 0.01 * slots[-1]:
        raise UnevenTimes(name)
    return slots, float(f"{step:.7g}")


def _step_of_coarse_clock(times: Array) -> float | None:
    """A clock that ticks about as slowly as the frames come gives uneven gaps, but even long stretches."""
    if len(times) < 3 * _BASELINE:
        return None
    gaps, spans = np.diff(times), times[_BASELINE:] - times[:-_BASELINE]
    typical, span = np.median(gaps), np.median(spans)
    uneven = np.mean(np.abs(gaps - typical) >= 0.45 * typical) > 0.03
    tolerance = 1.05 * max(span / _BASELINE, gaps[gaps > 0].min(initial=np.inf))
    steady = np.abs(spans - span) <= tolerance
    return float(spans[steady].mean() / _BASELINE) if uneven and span > 0 and steady.mean() > 0.9 else None

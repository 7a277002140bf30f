"""Time stamps as they really are, placed on a regular grid. Movies, tables and live sources all ask here.

A stamp is the time of its frame plus a delay: rounding, jitter, or the wait for a burst to be delivered. A delay
passes, whereas a dropped frame puts all later stamps behind. So frames are counted on the least delayed stamps.
"""

from bisect import bisect_right

import numpy as np
from scipy.ndimage import minimum_filter1d

from ..arrays import Array, true_spans
from ..errors import DhmmError
from .limits import MAX_POINTS, require_at_most

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0, "h": 3600.0}
CHECK_TIMES = "Check the frame numbers or time stamps for a wrong value."
_BASELINE = 50  # Frames, over which delays average out.
_TOO_CLOSE = 0.4  # Of the mean interval. No two frames are taken so soon after each other; they only arrived so.
_MOST_OUT_OF_ORDER = 0.1
_STALL_S = 0.25  # A busy computer makes a frame late by less all the time.
_HURRIED = 0.75  # Of the interval.


class UnevenTimes(DhmmError):
    """Its one argument is the name of the recording."""

    def __str__(self) -> str:
        return (
            f"The times in '{self.args[0]}' are not evenly spaced, even allowing for dropped frames. Split it "
            "where the frame rate changes. If only the stamps are wrong, save it without them, as a plain TIFF or "
            "a table without times, and give --frame-interval."
        )


def in_order(times: Array) -> Array | None:
    """With a few stamps that are missing or out of order replaced from their neighbours. None if it is no clock."""
    trusted = np.isfinite(times)
    known = np.flatnonzero(trusted)
    if (backward := np.diff(times[known]) < 0).any():
        trusted[known] = _longest_ascending(times[known]) & ~np.r_[backward, False] & ~np.r_[False, backward]
    good = np.flatnonzero(trusted)
    if len(good) < max(2, (1 - _MOST_OUT_OF_ORDER) * len(known) - 2) or times[good[-1]] <= times[good[0]]:
        return None
    index, step = np.arange(len(times)), (times[good[-1]] - times[good[0]]) / (good[-1] - good[0])
    return np.interp(index, good, times[good]) + (index - np.clip(index, good[0], good[-1])) * step


def _longest_ascending(times: Array) -> Array:
    """Marks the longest subsequence that never goes back."""
    ends: list[float] = []
    lengths = np.empty(len(times), int)
    for at, time in enumerate(times.tolist()):
        lengths[at] = place = bisect_right(ends, time)
        ends[place : place + 1] = [time]
    chosen, wanted = np.zeros(len(times), bool), len(ends) - 1
    for at in range(len(times) - 1, -1, -1):
        if lengths[at] == wanted:
            chosen[at], wanted = True, wanted - 1
    return chosen


def time_grid(times: Array, name: str) -> tuple[Array, float]:
    """The slot of each ascending time stamp, and the interval."""
    index = np.arange(len(times))
    step, untidy, patience = _first_interval(times)
    if not step > 0:
        raise UnevenTimes(name)
    behind = (times - times[0]) / step - index  # In frames.
    least = minimum_filter1d(behind, patience, origin=-(patience // 2), mode="nearest")  # Of the stamps to come.
    changes = np.diff(least)
    lost = np.rint(changes)
    for start, stop in true_spans(changes < -0.1):
        if stop - start > 2:  # Catching up after a stall, which may be slow.
            lost[start:stop] = changes[start:stop]
    if untidy:  # Nothing follows the last stamps to show that their delay passes.
        gaps = np.diff(times)
        lost[-patience:] *= (gaps > 1.5 * np.percentile(gaps, 99) + step)[-patience:] | (lost[-patience:] < 0)
    require_at_most(len(times) + lost.sum(), MAX_POINTS, "time steps", CHECK_TIMES)
    lasting = np.minimum.accumulate(np.r_[0, np.cumsum(lost)][::-1])[::-1]
    slots = index + np.rint(np.maximum(lasting, 0)).astype(np.int64)

    prompt = behind - least < 0.5
    step = _slope(times[prompt], slots[prompt], 2) if prompt.sum() > 1 else step
    if not step > 0:
        raise UnevenTimes(name)
    astray = minimum_filter1d(times / step - slots, patience, mode="nearest")
    if np.ptp(np.percentile(astray, [2, 98])) > 5 + 0.01 * slots[-1] and not _only_stalled(astray):
        raise UnevenTimes(name)
    return slots, float(f"{step:.7g}")


def _only_stalled(astray: Array) -> bool:
    """Most stamps lie on one line, and the rest are late."""
    return bool(np.percentile(astray, 60) - np.percentile(astray, 2) < 1 and abs(astray[-1] - astray[0]) < 2)


def _slope(times: Array, counts: Array, parts: int) -> float:
    """Long baselines average the jitter, and their median ignores a late first frame."""
    lag = max((len(times) + 1) // parts, 1)
    return float(np.median((times[lag:] - times[:-lag]) / (counts[lag:] - counts[:-lag])))


def _first_interval(times: Array) -> tuple[float, bool, int]:
    """A close guess; whether single gaps are too untidy to give it; and the frames that a delay takes to pass."""
    gaps, baseline = np.diff(times), min(_BASELINE, len(times) - 1)
    spans = times[baseline:] - times[:-baseline]
    mean_gap = float(np.median(spans)) / baseline or float(gaps.mean())
    typical, too_close = float(np.median(gaps)), gaps < _TOO_CLOSE * mean_gap
    if len(times) < 10 or not (too_close.mean() > 0.15 or _is_coarse(gaps, spans) or _is_jittery(gaps, typical)):
        regular = np.abs(gaps - typical) < 0.3 * typical
        return float(gaps[regular].mean()) if regular.any() else typical, False, _BASELINE
    burst_ends = np.flatnonzero(np.r_[~too_close, True])
    if len(burst_ends) < 2:
        return mean_gap, True, len(times)
    longest_burst = int(np.percentile(np.diff(burst_ends), 95))
    return _slope(times[burst_ends], burst_ends, 8), True, max(_BASELINE, 3 * longest_burst)


def _is_jittery(gaps: Array, typical: float) -> bool:
    """Dropped frames leave gaps of whole intervals."""
    return not typical > 0 or bool(np.mean(np.abs(gaps / typical - np.rint(gaps / typical)) > 0.25) > 0.1)


def _is_coarse(gaps: Array, spans: Array) -> bool:
    """A clock that ticks about as slowly as the frames come gives uneven gaps, but even long stretches."""
    if len(gaps) < 3 * _BASELINE:
        return False
    typical, span = np.median(gaps), np.median(spans)
    uneven = np.mean(np.abs(gaps - typical) >= 0.45 * typical) > 0.03
    tolerance = 1.05 * max(span / _BASELINE, gaps[gaps > 0].min(initial=np.inf))
    return bool(uneven and span > 0 and np.mean(np.abs(spans - span) <= tolerance) > 0.8)


class RunClock:
    """Slots for frames as they come, from one run of a camera that numbers them.

    A camera that runs freely keeps its pace, and its stamps only measure that. Frames that are ``timed`` by software
    are really taken when stamped: a stall is a gap, and the hurried frames that make it up are mostly left out.
    """

    def __init__(self, first_slot: int, timed: bool) -> None:
        self.interval_s: float | None = None
        self._timed, self._catching_up = timed, False
        self._slots: list[int] = []
        self._stamps_s: list[float] = []
        self._slot, self._number, self._last_s = first_slot, -1, 0.0

    def place(self, number: int, stamp_s: float | None) -> int | None:
        """None for a frame that comes too soon after the last one to have a slot."""
        steps, self._number = number - self._number if self._number >= 0 else 0, number
        if stamp_s is None:
            self._slot += steps
            return self._slot
        if self._timed and self.interval_s:
            since_any, since_kept = ((stamp_s - then) / self.interval_s for then in (self._last_s, self._stamps_s[-1]))
            stalled = since_any > steps + max(2, _STALL_S / self.interval_s)
            self._catching_up = stalled or (self._catching_up and since_any < _HURRIED)
            if self._catching_up:
                steps = round(since_kept) if since_kept >= _HURRIED else 0
            if not steps:
                self._last_s = stamp_s
                return None
        self._slot, self._last_s = self._slot + steps, stamp_s
        self._slots.append(self._slot)
        self._stamps_s.append(stamp_s)
        if (n := len(self._slots)) >= 12 and n % max(n // 16, 1) == 0:
            self.interval_s = self._measured() or None
        return self._slot

    def _measured(self) -> float:
        times, slots = np.array(self._stamps_s), np.array(self._slots)
        gaps = np.diff(times)
        burst_ends = np.r_[gaps >= _TOO_CLOSE * gaps.mean(), True]
        return _slope(times[burst_ends], slots[burst_ends], 2) if burst_ends.sum() > 1 else 0.0

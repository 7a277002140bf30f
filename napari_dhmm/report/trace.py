"""A bead's trace as TPM laboratories read it: RMS in a sliding window, with the decoded level on top."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, moving_mean, runs
from ..kinetics.model.trend import Trend
from ..tables.result import BeadView
from ..traces.trace import Flag
from .plots import ALERT, GREY, OFF_ANCHOR, Plot, Series

WINDOW_S = 4.0
_BINS, _MOST_JOINED = 60, 40
LEFT_OUT: dict[int, tuple[str, str]] = {  # Name and colour.
    Flag.STUCK: ("stuck", "#8c6d31"),
    Flag.OUTLIER: ("outlier", ALERT),
    Flag.LOST: ("lost", "#555555"),
    Flag.EXCLUDED: ("left out", GREY),
    Flag.OFF_ANCHOR: ("off anchor", OFF_ANCHOR),
    Flag.SWAY: ("sway", "#1b7837"),
    Flag.DISTURBED: ("disturbed", "#b2182b"),
    Flag.BEYOND_STEP: ("step", "#35978f"),
    Flag.NOISY: ("noisy", "#bf812d"),
    Flag.FLOW: ("flow", "#2c4b9b"),
}


@dataclass(frozen=True)
class Windowed:
    """``level_nm`` is the RMS of all points in the decoded state. Both series are NaN where points were left out.

    The RMS goes on where only the fit has left them out, so that the user can judge that.
    """

    times_s: Array
    rms_nm: Array
    level_nm: Array

    @classmethod
    def of(cls, view: BeadView, window_s: float = WINDOW_S) -> "Windowed":
        times_s, usable = view.times_s[0], (view.flags <= Flag.INTERPOLATED) | (view.flags >= Flag.OFF_ANCHOR)
        squared, width = np.where(usable, view.rho_nm**2, 0), 1
        if len(times_s) > 1:
            width = int(np.clip(round(window_s / np.median(np.diff(times_s))), 1, len(times_s)))
        share = moving_mean(usable.mean(axis=0), width)
        mean_square = np.maximum(moving_mean(squared.mean(axis=0), width), 0) / np.maximum(share, 1e-9)
        level_nm, sizes = (
            np.full(len(times_s), np.nan),
            (view.fit.trend if view.fit else Trend()).at(np.arange(len(times_s))).round(3),
        )
        for state in range(view.states.max(initial=-1) + 1):
            if (own := usable & (view.states == state)).any():
                level_nm[own[0]] = np.sqrt((squared / sizes**2)[own].mean()) * sizes[own[0]]
        return cls(times_s, np.where(usable[0] & (share > 0.5), np.sqrt(mean_square), np.nan), level_nm)

    @cached_property
    def limits_nm(self) -> tuple[float, float]:
        values = np.r_[self.rms_nm, self.level_nm]
        if not len(values := values[np.isfinite(values)]):
            return 0.0, 1.0
        margin = 0.1 * np.ptp(values) + 0.02 * values.max() + 1
        return max(float(values.min() - margin), 0.0), float(values.max() + margin)

    def plot(self, window_s: float) -> Plot:
        rms = Series(self.times_s, self.rms_nm, label=f"RMS in {window_s:g} s")
        return Plot(
            "", "time (s)", "RMS (nm)", [rms, Series(self.times_s, self.level_nm, ALERT, label="decoded level")]
        )

    def histogram(self) -> tuple[Array, Array]:
        """Counts, and the edges of their bins."""
        return np.histogram(self.rms_nm[np.isfinite(self.rms_nm)], _BINS, self.limits_nm)


def level_lines(times_s: Array, level_nm: Array) -> tuple[Array, Array]:
    """One level stroke per dwell. The strokes are joined only while they are few, or the joins would hide the trace."""
    starts, stops = runs(np.nan_to_num(level_nm))
    x = np.column_stack([times_s[starts], times_s[np.minimum(stops, len(times_s) - 1)], np.full(len(starts), np.nan)])
    y, parts = level_nm[starts, None] * [1, 1, np.nan], 2 if len(starts) <= _MOST_JOINED else 3
    return x[:, :parts].ravel(), y[:, :parts].ravel()


def _spans(view: BeadView, labels: Array) -> dict[int, Array]:
    starts, stops = runs(labels)
    edges_s = np.r_[view.times_s[0], 2 * view.times_s[0, -1] - view.times_s[0, max(len(labels) - 2, 0)]]
    spans = np.column_stack([edges_s[starts], edges_s[stops]])
    return {int(label): spans[labels[starts] == label] for label in np.unique(labels) if label >= 0}


def state_spans(view: BeadView) -> dict[int, Array]:
    """(n, 2) start and end times per state of the first field."""
    return _spans(view, np.where(view.flags[0] > Flag.INTERPOLATED, -1, view.states[0]))


def left_out_spans(view: BeadView) -> dict[int, Array]:
    """The same per flag in LEFT_OUT."""
    return _spans(view, np.where(view.flags[0] > Flag.INTERPOLATED, view.flags[0], -1))

"""A bead's trace as TPM laboratories read it: RMS in a sliding window, with the decoded level on top."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, moving_mean, runs
from ..kinetics.model.trend import Trend
from ..messages.names import state_name
from ..tables.result import BeadView
from ..traces.trace import Flag
from .plots import CONTROL, GREY, OFF_ANCHOR, STATE_COLOURS, Plot, Series, Shade, envelope

WINDOW_S = 4.0
DIM = "#c4c4c4"  # On paper.
ROOM_FOR_A_CONTROL = 0.4  # Times the length of its bead's trace.
_BINS, _MOST_JOINED, _COLUMNS = 60, 40, 2000
# Name and colour. None is near a state's colour or another's; they are also hatched and named where they are drawn.
LEFT_OUT: dict[int, tuple[str, str]] = {
    Flag.STUCK: ("stuck", "#cccc00"),
    Flag.OUTLIER: ("outlier", "#8b1a4a"),
    Flag.LOST: ("lost", "#ff2020"),
    Flag.EXCLUDED: ("left out", "#808080"),
    Flag.OFF_ANCHOR: ("off anchor", OFF_ANCHOR),
    Flag.SWAY: ("sway", "#40e020"),
    Flag.DISTURBED: ("disturbed", "#ff00c0"),
    Flag.BEYOND_STEP: ("step", "#00f0e0"),
    Flag.NOISY: ("noisy", "#6b6b14"),
    Flag.FLOW: ("flow", "#3f6fff"),
}


@dataclass(frozen=True)
class Windowed:
    """``level_nm`` is the RMS of all points in the decoded state. It and ``rms_nm`` are NaN where points were left out.

    There ``left_out_nm`` takes over, so that the user can judge what was left out. The level of a ``control`` is its
    whole RMS.
    """

    times_s: Array
    rms_nm: Array
    level_nm: Array
    left_out_nm: Array
    control: "Windowed | None" = None

    @classmethod
    def of(cls, view: BeadView, window_s: float = WINDOW_S) -> "Windowed":
        times_s, squared, width = view.times_s[0], view.rho_nm**2, 1
        usable = view.flags <= Flag.INTERPOLATED
        left_out = ~usable & (view.flags != Flag.OUTLIER) & np.isfinite(squared)
        if len(times_s) > 1:
            width = int(np.clip(round(window_s / np.median(np.diff(times_s))), 1, len(times_s)))
        level_nm = np.full(len(times_s), np.nan)
        sizes = (view.fit.trend if view.fit else Trend()).at(np.arange(len(times_s))).round(3)
        for state in range(view.states.max(initial=-1) + 1):
            if (own := usable & (view.states == state)).any():
                level_nm[own[0]] = np.sqrt((squared / sizes**2)[own].mean()) * sizes[own[0]]
        control = None
        if view.control:
            control = cls.of(view.control, window_s)
            control = replace(control, level_nm=np.full(len(control.times_s), view.control.rms_nm))
        return cls(times_s, _rms(squared, usable, width), level_nm, _rms(squared, left_out, width), control)

    @property
    def span_s(self) -> tuple[float, float]:
        """Give the time to show. A long control must not squeeze the trace itself."""
        first_s, last_s = float(self.times_s[0]), float(self.times_s[-1]) + 1e-6
        if self.control:
            first_s = max(min(self.control.times_s[0], first_s), first_s - ROOM_FOR_A_CONTROL * (last_s - first_s))
        return first_s, last_s

    @cached_property
    def limits_nm(self) -> tuple[float, float]:
        """What was left out may widen the range only a little, or it would flatten the rest."""
        counted = np.r_[self.rms_nm, self.level_nm, self.control.rms_nm if self.control else []]
        counted, left_out = (rms_nm[np.isfinite(rms_nm)] for rms_nm in (counted, self.left_out_nm))
        if len(counted):
            room = 0.2 * np.ptp(counted)
            left_out = np.clip(left_out, counted.min() - room, counted.max() + room)
        if not len(values := np.r_[counted, left_out]):
            return 0.0, 1.0
        margin = 0.05 * np.ptp(values) + 0.02 * values.max() + 1
        return max(float(values.min() - margin), 0.0), float(values.max() + margin)

    @cached_property
    def dimmed_nm(self) -> Array:
        """``left_out_nm``, held at the edge of the plot where it lies beyond."""
        low_nm, high_nm = self.limits_nm
        margin = 0.03 * (high_nm - low_nm)
        return np.clip(self.left_out_nm, low_nm + margin, high_nm - margin)

    def plot(self, view: BeadView, window_s: float, single_points: bool = False) -> Plot:
        series = [Series(self.times_s, view.rho_nm[0], DIM, "dots", "single points")] if single_points else []
        series.append(Series(self.times_s, self.rms_nm, GREY, label=f"RMS in {window_s:g} s"))
        if np.isfinite(self.left_out_nm).any():
            series.append(Series(self.times_s, self.left_out_nm, DIM))
        series += self.of_the_control()
        n_states = view.n_states
        for state in np.unique(view.states[0][view.states[0] >= 0]):
            level_nm = np.where(view.states[0] == state, self.level_nm, np.nan)
            series.append(Series(self.times_s, level_nm, STATE_COLOURS[state], "level", state_name(state, n_states)))
        for at, time_s in enumerate(view.changes_s):
            label = None if at else "change of kinetics"
            series.append(Series(np.full(2, time_s), np.array(self.limits_nm), style="dashed", label=label))
        shades = [Shade(*LEFT_OUT[flag], spans) for flag, spans in left_out_spans(view).items()]
        plot = Plot("", "time (s)", "RMS (nm)", series, shades=shades)
        return replace(plot, histogram=self.histogram(), control_counts=self.control_counts())

    def of_the_control(self) -> list[Series]:
        """Give its trace, and its level all along the bead's."""
        if (control := self.control) is None:
            return []
        return [
            Series(*envelope(control.times_s, control.rms_nm, _COLUMNS), CONTROL, "thin", "control"),
            Series(np.array(self.span_s), control.level_nm[[0, 0]], CONTROL, "dashed"),
        ]

    def histogram(self) -> tuple[Array, Array]:
        """Return the counts, and the edges of their bins."""
        return np.histogram(self.rms_nm[np.isfinite(self.rms_nm)], _BINS, self.limits_nm)

    def control_counts(self) -> Array | None:
        """Count the control's windows in the same bins, and scale them to the same peak."""
        if self.control is None:
            return None
        own_counts, edges = self.histogram()
        counts = np.histogram(self.control.rms_nm[np.isfinite(self.control.rms_nm)], edges)[0]
        return counts * own_counts.max() / max(counts.max(), 1)


def trace_figure(view: BeadView) -> list[Plot]:
    """For the report: on the colours of the decoded states, and above the probability of a loop."""
    windowed, n_states = Windowed.of(view), view.n_states
    times_s, whole = windowed.times_s, windowed.plot(view, WINDOW_S)
    series = [
        Series(*envelope(times_s, windowed.dimmed_nm, _COLUMNS), GREY, "thin"),
        Series(*envelope(times_s, windowed.rms_nm, _COLUMNS), "#777777", "thin", f"RMS in {WINDOW_S:g} s"),
        Series(*level_lines(times_s, windowed.level_nm), label="decoded level"),
        *(series for series in whole.series if series.style == "dashed" or series.colour == CONTROL),
    ]
    states = [
        Shade(state_name(state, n_states), STATE_COLOURS[state], spans_s, hatched=False)
        for state, spans_s in state_spans(view).items()
    ]
    span_s, looped = windowed.span_s, Series(*envelope(times_s, view.p_looped[0], _COLUMNS), style="thin")
    shades = [*states, *whole.shades]
    return [
        replace(whole, x_label="", series=series, shades=shades, x_range=span_s, y_range=windowed.limits_nm),
        Plot("", "time (s)", "P(looped)", [looped], x_range=span_s, y_range=(-0.1, 1.1)),
    ]


def _rms(squared: Array, chosen: Array, width: int) -> Array:
    """Of the chosen points in each window, where they fill much of it."""
    if not chosen.any():
        return np.full(squared.shape[1], np.nan)
    share = moving_mean(chosen.mean(axis=0), width)
    mean_square = np.maximum(moving_mean(np.where(chosen, squared, 0).mean(axis=0), width), 0)
    return np.where(chosen[0] & (share > 0.4), np.sqrt(mean_square / np.maximum(share, 1e-9)), np.nan)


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

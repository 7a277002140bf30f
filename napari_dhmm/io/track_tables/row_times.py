"""When each row of a track table was measured: its frame interval, its slot and its field."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import DhmmError
from ...raw_tracks import EVEN_FIRST, ODD_FIRST, PROGRESSIVE, UnconfirmedInterval, missing_interval
from ...settings import Settings
from ..clock import CHECK_TIMES, SECONDS, in_order, time_grid
from ..limits import MAX_POINTS, require_at_most
from .points import Points

_SLOWEST_FIELD_S = 0.025  # PAL and NTSC fields come faster than this, and their frames slower.


@dataclass(frozen=True)
class TableClock:
    """Per row, ``slot`` and ``turn`` (0 for the earlier field). ``frames`` is the table's number for each slot."""

    slot: Array
    turn: Array
    frames: Array
    fields: tuple[str, ...]
    dt_s: float
    start_s: float
    source: str


def table_clock(points: Points, rows: pd.DataFrame, settings: Settings, warnings: list[str]) -> TableClock:
    fields, turn = _labelled_fields(points.name, rows, settings)
    if (
        len(fields) == 2
        and "frame" in rows
        and "time" in rows
        and not set(rows.frame[turn == 0]) & set(rows.frame[turn == 1])
    ):
        rows = rows.drop(columns="frame")  # It counts fields, not frames.
    slot, step = _steps(points.name, rows, turn)
    dt_s, source = _interval(points, step, "time" in rows, settings)
    frames = _frame_numbers(rows, slot)
    if (
        len(fields) == 1
        and dt_s < _SLOWEST_FIELD_S
        and settings.fields != "progressive"
        and (points.lab_layout or settings.fields != "auto")
    ):
        (slot, turn), fields, dt_s = np.divmod(slot, 2), _asked_order(settings), 2 * dt_s
        frames = np.arange(slot.max() + 1)
    given = settings.frame_interval
    if (
        source == "table"
        and given
        and min(abs(given * rows_per_frame / dt_s - 1) for rows_per_frame in (1, len(fields))) > 0.02
    ):
        warnings.append(f"The frames in '{points.name}' are {dt_s:g} s apart, so --frame-interval was not applied.")
    # Our own tracks.csv counts from the start of its movie; other clocks have an arbitrary zero.
    own = "flag" in rows and points.time_unit == "s" and source == "table"
    start_s = float(np.min(rows.time - turn * dt_s / 2)) if own else 0.0
    return TableClock(slot, turn, frames, fields, dt_s, round(start_s, 6), source)


def frames_in_row_order(rows: pd.DataFrame) -> "pd.Series | None":
    """Frame numbers for a table whose times alone cannot place its rows: some are equal, or a few out of order.

    None where the times can, or where rows of one time look like several beads.
    """
    first = rows[["time", "x", "y"]][(rows.bead == rows.bead.iloc[0]).to_numpy(bool)] if len(rows) else rows
    times, steps = first.time.to_numpy(float), np.hypot(first.x.diff(), first.y.diff()).to_numpy()[1:]
    gaps = np.diff(times)
    if not np.any((gaps < 0) | ((gaps == 0) & (steps > 0))) or np.count_nonzero(gaps < 0) > 3 + len(gaps) / 500:
        return None
    if (ordered := in_order(times)) is None or np.count_nonzero(ordered != times) > 6 + len(gaps) / 200:
        return None
    if np.any(gaps == 0) and not _is_one_bead(first, steps, gaps):
        return None
    frames = rows.groupby("bead").cumcount()
    return frames if (rows.time.groupby(frames).nunique() <= 1).all() else None


def _is_one_bead(rows: pd.DataFrame, steps: Array, gaps: Array) -> bool:
    """One bead is nearest to where it has just been, and steps alike whether or not the clock has ticked."""
    turn = max(round(len(rows) / rows.time.nunique()), 2)
    typical, over_a_turn = pd.Series(steps).median(), np.hypot(rows.x.diff(turn), rows.y.diff(turn)).median()
    at_a_tick = pd.Series(steps[gaps > 0]).median()
    return bool(typical < 0.95 * over_a_turn and abs(at_a_tick - typical) < 0.25 * typical)


def _asked_order(settings: Settings) -> tuple[str, ...]:
    return ODD_FIRST if settings.fields in ("bottom-first", "right-first") else EVEN_FIRST


def _labelled_fields(name: str, rows: pd.DataFrame, settings: Settings) -> tuple[tuple[str, ...], Array]:
    labels = rows.field.str.lower() if "field" in rows else pd.Series(["all"])
    if len(names := set(labels.unique())) == 1:
        return PROGRESSIVE, np.zeros(len(rows), np.int64)
    if names != set(EVEN_FIRST):
        raise DhmmError(
            f"The field column of '{name}' holds '{min(names - set(EVEN_FIRST))}'. Write even or odd in every row, "
            "or rename the column if it does not mean interlaced fields."
        )
    odd, lead = (labels == "odd").to_numpy(bool), 0.0
    if "time" in rows:
        times = rows.time.groupby([odd, rows.frame if "frame" in rows else np.zeros(len(rows))]).min()
        lead = (times[True] - times[False]).median()
    fields = EVEN_FIRST if lead > 0 else ODD_FIRST if lead < 0 else _asked_order(settings)
    return fields, (odd == (fields == EVEN_FIRST)).astype(np.int64)


def _steps(name: str, rows: pd.DataFrame, turn: Array) -> tuple[Array, float]:
    """Each row's slot, and the step in the units of the time column, or else in frames."""
    fuller = turn == np.argmax(np.bincount(turn))
    if not np.ptp(rows["frame" if "frame" in rows else "time"].to_numpy(float)[fuller]):
        raise DhmmError(f"The trace is too short to fit: '{name}' has one time point only.")
    if "frame" in rows:
        counts = rows.frame.to_numpy(float) - rows.frame.min()
        if np.any(counts != np.rint(counts)):
            raise DhmmError(f"The frame column of '{name}' has fractions. If it is a time, name it 'time (s)'.")
        require_at_most(counts.max(), MAX_POINTS, "time steps", CHECK_TIMES)
        stride = int(np.gcd.reduce(counts.astype(np.int64)))  # Only every n-th frame may have been tracked.
        counts = counts.astype(np.int64) // stride
        if "time" not in rows:
            return counts, stride
        known = rows.time[fuller].groupby(counts[fuller]).min()
        stamps = np.full(known.index[-1] - known.index[0] + 1, np.nan)
        stamps[known.index - known.index[0]] = known
        if (ordered := in_order(stamps)) is None:
            raise DhmmError(
                f"In '{name}' time does not grow with the frame number. Keep only the column that is right."
            )
        slots, step = time_grid(ordered, name)
        inside = np.clip(counts, known.index[0], known.index[-1])
        return slots[inside - known.index[0]] + counts - inside + known.index[0], step
    which, times = pd.factorize(rows.time.to_numpy(float), size_hint=1000)  # Beads share their times.
    stamps = np.sort(times[np.bincount(which[fuller], minlength=len(times)) > 0])
    slots, step = time_grid(stamps, name)
    if not fuller.all() and np.isin(times, stamps)[which[~fuller]].mean() < 0.5:
        which, times = pd.factorize(times[which] - (turn - turn[fuller][0]) * step / 2)
    placed = np.rint(np.interp(times, stamps, slots) + (times - np.clip(times, stamps[0], stamps[-1])) / step)
    return (placed - placed.min()).astype(np.int64)[which], step


def _interval(points: Points, step: float, timed: bool, settings: Settings) -> tuple[float, str]:
    """The step in s, and whether the "table" or the "option" gave it."""
    if points.time_unit not in (*SECONDS, "frame", None):
        raise DhmmError(f"'{points.name}' gives times in '{points.time_unit}', an unknown unit. Use s or ms.")
    # Fractions with no unit can only be seconds; whole steps could be frames, ms or s.
    unit = points.time_unit or ("s" if timed and step < 1 else None)
    uncalibrated = step == 1 and unit == "s"  # TrackMate's default.
    if unit in SECONDS and not (uncalibrated and settings.frame_interval):
        if uncalibrated:
            raise UnconfirmedInterval(points.name, 1.0, "the 1 s that trackers write where none was entered")
        return float(f"{step * SECONDS[unit]:.7g}"), "table"
    if settings.frame_interval is None:
        raise missing_interval(points.name)
    return settings.frame_interval * (step if not timed or unit == "frame" else 1), "option"


def _frame_numbers(rows: pd.DataFrame, slot: Array) -> Array:
    """A slot without rows between two consecutive frames is a dropped frame, and gets -1."""
    every = np.arange(slot.max() + 1)
    if "frame" not in rows or rows.frame.min() < 0:
        return every
    slots, first = np.unique(slot, return_index=True)
    between = np.interp(every, slots, np.rint(rows.frame.to_numpy()[first]))
    return np.where(between == np.rint(between), between, -1).astype(np.int64)

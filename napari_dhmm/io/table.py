"""A track table of any layout, placed on the regular time grid."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import DhmmError
from ..recording import (
    EVEN_FIRST,
    ODD_FIRST,
    PROGRESSIVE,
    BeadId,
    Recording,
    Track,
    missing_interval,
    missing_pixel_size,
    time_grid,
)
from ..settings import Settings
from .layouts import Points, sheet_points
from .limits import MAX_POINTS, MAX_TABLE_BEADS, require_at_most
from .matrices import array_points, read_mat
from .sheet import Sheet, read_sheet
from .sources import existing, load_npy

_NM = {"nm": 1.0, "um": 1e3, "mm": 1e6, "m": 1e9}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0}
_SLOWEST_FIELD_S = 0.025  # PAL and NTSC fields come faster than this, and their frames slower.
_SUMMARY_ROWS = ("total", "sum", "mean", "average")  # What spreadsheets put under a table.
_CHECK_TIMES = "Check the frame or time column for a wrong value."


def read_table(source: Any, settings: Settings) -> Recording:
    """From a file, a DataFrame with named columns, or an array of positions."""
    if isinstance(source, pd.DataFrame):
        cells = source.astype("string[pyarrow]").fillna("").set_axis(range(source.shape[1]), axis=1)
        points = sheet_points(Sheet("the table", [list(map(str, source.columns))], cells.reset_index(drop=True), ","))
    elif not isinstance(source, str | Path):
        points = array_points(source, "the array")
    elif (path := existing(source)).suffix.lower() in (".mat", ".npy"):
        points = array_points(read_mat(path) if path.suffix.lower() == ".mat" else load_npy(path), path.name)
    else:
        points = sheet_points(read_sheet(path))
    return to_recording(points, settings)


def to_recording(points: Points, settings: Settings) -> Recording:
    warnings = list(points.warnings)
    rows = _placed_rows(points, warnings)
    scale = _nm_per_unit(points, settings, warnings)
    if "field" in rows and set(rows.field.str.lower().unique()) == set(EVEN_FIRST):
        fields = _field_order(rows, settings)
        turn = (rows.field.str.lower() == fields[1]).to_numpy(np.int64)
        slot, dt_s, start_s = _clock(points, rows, settings, warnings, turn)
    else:
        slot, dt_s, start_s = _clock(points, rows, settings, warnings, None)
        fields, turn = _alternating_fields(points, dt_s, settings), np.zeros_like(slot)
        if len(fields) == 2:
            (slot, turn), dt_s = np.divmod(slot, 2), 2 * dt_s
            rows = rows.drop(columns="frame", errors="ignore")
    require_at_most(slot.max(), MAX_POINTS, "time steps", _CHECK_TIMES)
    rows = rows.assign(slot=slot, turn=turn, x=rows.x * scale[0], y=rows.y * scale[1])
    found = {"frame_interval_source": "table" if "time" in rows and points.time_unit in _SECONDS else "option"}
    tracks = _tracks(points.name, rows, len(fields))
    return Recording(tracks, dt_s, fields, _frames(rows), settings.pixel_size, start_s, found, tuple(warnings))


def _placed_rows(points: Points, warnings: list[str]) -> pd.DataFrame:
    """The rows that have a bead and a time."""
    rows = points.rows if "bead" in points.rows else points.rows.assign(bead=0)
    if "frame" not in rows and "time" not in rows:
        rows = rows.assign(frame=rows.groupby("bead").cumcount())
    if "flag" in rows:
        # Filled-in points were never measured.
        rows = rows.assign(x=rows.x.mask(rows.flag.isin(["interpolated", "lost"]).to_numpy(bool)))
    summaries = [label for label in rows.bead.unique() if str(label).lower() in _SUMMARY_ROWS]
    placed = ~rows.bead.isin(["", *summaries]) & rows[
        [column for column in ("frame", "time") if column in rows]
    ].notna().all(axis=1)
    if left_out := int((~placed & rows.x.notna()).sum()):
        warnings.append(f"{left_out} rows of '{points.name}' have no bead id or no time and were left out.")
    rows = rows[placed]
    if not (rows.x.notna() & rows.y.notna()).any():
        raise DhmmError(f"'{points.name}' holds no positions. Check that its x and y columns are filled.")
    return rows


def _nm_per_unit(points: Points, settings: Settings, warnings: list[str]) -> tuple[float, float]:
    unit = points.length_unit or settings.units
    if settings.units not in ("px", unit):
        warnings.append(f"The columns of '{points.name}' say {unit}, so --units {settings.units} was not applied.")
    if unit in _NM:
        return _NM[unit], _NM[unit]
    if unit != "px":
        raise DhmmError(f"'{points.name}' gives positions in '{unit}', an unknown unit. Use px, nm or um.")
    if settings.pixel_size is None:
        raise missing_pixel_size(points.name, table=points.length_unit is None)
    return settings.pixel_size


def _field_order(rows: pd.DataFrame, settings: Settings) -> tuple[str, ...]:
    if "time" in rows:
        return EVEN_FIRST if rows.field.iloc[int(np.argmin(rows.time))].lower() == "even" else ODD_FIRST
    return ODD_FIRST if settings.fields in ("bottom-first", "right-first") else EVEN_FIRST


def _alternating_fields(points: Points, step_s: float, settings: Settings) -> tuple[str, ...]:
    if settings.fields == "auto":
        return EVEN_FIRST if points.lab_layout and step_s < _SLOWEST_FIELD_S else PROGRESSIVE
    if settings.fields == "progressive" or step_s >= _SLOWEST_FIELD_S:
        return PROGRESSIVE
    return ODD_FIRST if settings.fields in ("bottom-first", "right-first") else EVEN_FIRST


def _clock(
    points: Points, rows: pd.DataFrame, settings: Settings, warnings: list[str], turn: Array | None
) -> tuple[Array, float, float]:
    """Each row's step number, the step in s, and the time of the first. ``turn`` marks rows of the later field."""
    unit = points.time_unit
    if unit not in (*_SECONDS, "frame", None):
        raise DhmmError(f"'{points.name}' gives times in '{unit}', an unknown unit. Use s or ms.")
    times = rows.time.to_numpy(float) if "time" in rows else None
    counts = rows.frame.to_numpy(float) if "frame" in rows else None
    if rows["frame" if times is None else "time"].nunique() < (2 if turn is None else 3):
        raise DhmmError(f"The trace is too short to fit: '{points.name}' has one time point only.")
    step = None
    if times is not None:
        slots, step = _slots_of_times(times, counts, turn)
        # Fractions with no unit can only be seconds; whole steps could be frames, ms or s.
        unit = unit or ("s" if step < 1 else None)
    else:
        assert counts is not None
        if np.any(counts != np.rint(counts)):
            raise DhmmError(f"The frame column of '{points.name}' has fractions. If it is a time, name it 'time (s)'.")
        require_at_most(np.ptp(counts), MAX_POINTS, "time steps", _CHECK_TIMES)
        slots = (counts - counts.min()).astype(np.int64)
    if times is None or step is None or unit not in _SECONDS:
        if settings.frame_interval is None:
            raise missing_interval(points.name)
        stride = int(np.gcd.reduce(slots))  # Only every n-th frame was tracked.
        return slots // stride, settings.frame_interval * stride, 0.0
    step_s, given = float(f"{step * _SECONDS[unit]:.7g}"), settings.frame_interval
    if given and min(abs(given / step_s - 1), abs(given / step_s / 2 - 1)) > 0.02:
        if step == 1 and unit == "s":  # TrackMate's default for an uncalibrated movie.
            return slots, given, 0.0
        warnings.append(f"The times in '{points.name}' are {step_s:g} s apart, so --frame-interval was not applied.")
    elif step == 1 and unit == "s" and not given:
        warnings.append(
            f"The times in '{points.name}' are exactly 1 s apart. If they count frames, give --frame-interval."
        )
    # Our own tracks.csv counts from the start of its movie; other clocks have an arbitrary zero.
    return slots, step_s, float(times.min()) if "flag" in rows and unit == "s" else 0.0


def _slots_of_times(times: Array, counts: Array | None, turn: Array | None) -> tuple[Array, float]:
    stamps, inverse = np.unique(times, return_inverse=True)
    if counts is not None and len(stamps) < len(np.unique(counts)):
        # The times are rounded more coarsely than the frames.
        return (counts - counts.min()).astype(np.int64), float(np.polyfit(counts, times, 1)[0])
    require_at_most(np.ptp(stamps) / np.median(np.diff(stamps)), MAX_POINTS, "time steps", _CHECK_TIMES)
    slots, step = time_grid(stamps)
    if turn is None or len(stamps) == len(np.unique(times[turn == 0])):
        return slots[inverse], step
    return (slots[inverse] - turn + 1) // 2, 2 * step


def _frames(rows: pd.DataFrame) -> Array:
    """The table's own frame numbers. A slot without rows between two consecutive frames is a dropped frame."""
    n_slots = int(rows.slot.max()) + 1
    if "frame" not in rows:
        return np.arange(n_slots)
    slots, first = np.unique(rows.slot, return_index=True)
    numbers = rows.frame.to_numpy()[first]
    between = np.interp(np.arange(n_slots), slots, numbers)
    return np.where(between == np.rint(between), between, -1).astype(np.int64)


def bead_ids(labels: Any) -> list[BeadId]:
    """Whole numbers where all labels are; otherwise the text as it is."""
    text = pd.Series([str(label) for label in labels], dtype="string")
    if text.str.fullmatch(r"-?(0|[1-9]\d{0,17})([.,]0+)?").all():
        return [int(label) for label in text.str.replace(r"[.,]0+", "", regex=True)]
    return list(text)


def _tracks(name: str, rows: pd.DataFrame, n_fields: int) -> list[Track]:
    codes, labels = pd.factorize(rows.bead)
    require_at_most(len(labels), MAX_TABLE_BEADS, "beads", "Check that the bead column names tracks, not spots.")
    ids = bead_ids(labels)
    codes_of_ids, unique_ids = pd.factorize(np.array(ids, object), sort=True)
    rows = rows.assign(bead=codes_of_ids[codes])[rows.x.notna() & rows.y.notna()]
    place = ["bead", "slot", "turn"]
    if rows.duplicated(place).any() and (rows := rows.drop_duplicates([*place, "x", "y"])).duplicated(place).any():
        raise DhmmError(
            f"'{name}' has several positions for one bead at one time. Add a 'bead' column that tells the beads "
            "apart (in trackpy, link the features first), or remove the repeated rows."
        )
    beads = rows.groupby("bead")
    require_at_most((beads.slot.max() - beads.slot.min() + 1).sum() * n_fields, MAX_POINTS, "points", _CHECK_TIMES)
    columns = [column for column in ("x", "y", "error", "quality") if column in rows]
    slots, turns, values = rows.slot.to_numpy(), rows.turn.to_numpy(), rows[columns].to_numpy(float)
    tracks = []
    for code, own in sorted(beads.indices.items()):
        first = int(slots[own].min())
        dense = np.full((n_fields, slots[own].max() - first + 1, len(columns)), np.nan)
        dense[turns[own], slots[own] - first] = values[own]
        extras = (dense[..., 2], dense[..., 3]) if len(columns) == 4 else (None, None)
        tracks.append(Track(unique_ids[code], first, dense[..., :2], *extras))
    return tracks

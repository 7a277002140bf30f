"""A track table of any layout, placed on the regular time grid."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DhmmError
from ..raw_tracks import (
    BeadId,
    RawTracks,
    Track,
    missing_pixel_size,
)
from ..settings import Settings
from .clock import CHECK_TIMES
from .layouts import Points, sheet_points
from .limits import MAX_POINTS, MAX_TABLE_BEADS, require_at_most
from .matrices import array_points, read_mat
from .sheet import Sheet, read_sheet
from .sources import existing, load_npy
from .table_clock import table_clock

_NM = {"nm": 1.0, "um": 1e3, "mm": 1e6, "m": 1e9}
_SUMMARY_ROWS = ("total", "sum", "mean", "average")  # What spreadsheets put under a table.


def read_table(source: Any, settings: Settings) -> RawTracks:
    """From a file, a DataFrame with named columns, or an array of positions."""
    if isinstance(source, pd.DataFrame):
        cells = source.astype("string[pyarrow]").fillna("").set_axis(range(source.shape[1]), axis=1)
        points = sheet_points(
            Sheet("the table", [list(map(str, source.columns))], cells.reset_index(drop=True), ","),
            settings.pixel_size is not None,
        )
    elif not isinstance(source, str | Path):
        points = array_points(source, "the array")
    elif (path := existing(source)).suffix.lower() in (".mat", ".npy"):
        points = array_points(read_mat(path) if path.suffix.lower() == ".mat" else load_npy(path), path.name)
    else:
        points = sheet_points(read_sheet(path), settings.pixel_size is not None)
    return to_recording(points, settings)


def to_recording(points: Points, settings: Settings) -> RawTracks:
    warnings = list(points.warnings)
    rows = _placed_rows(points, warnings)
    scale = _nm_per_unit(points, settings, warnings)
    clock = table_clock(points, rows, settings, warnings)
    rows = rows.assign(slot=clock.slot, turn=clock.turn, x=rows.x * scale[0], y=rows.y * scale[1])
    tracks, found = _tracks(points.name, rows, len(clock.fields)), {"frame_interval_source": clock.source}
    return RawTracks(
        tracks, clock.dt_s, clock.fields, clock.frames, settings.pixel_size, clock.start_s, found, tuple(warnings)
    )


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
    require_at_most((beads.slot.max() - beads.slot.min() + 1).sum() * n_fields, MAX_POINTS, "points", CHECK_TIMES)
    columns = [column for column in ("x", "y", "error", "quality") if column in rows]
    slots, turns, values = rows.slot.to_numpy(), rows.turn.to_numpy(), rows[columns].to_numpy(float)
    tracks = []
    for code, own in sorted(beads.indices.items()):
        first = int(slots[own].min())
        dense = np.full((n_fields, slots[own].max() - first + 1, len(columns)), np.nan)
        dense[turns[own], slots[own] - first] = values[own]
        extras = (dense[..., 2], dense[..., 3]) if len(columns) == 4 else (None, None)
        tracks.append(Track(unique_ids[code], first, dense[..., :2], *extras))
    known = [np.isfinite(track.xy_nm[..., 0]) for track in tracks]
    if len(rows) > 20 * len(tracks) and not any(np.any(own[:, 1:] & own[:, :-1]) for own in known):
        raise DhmmError(f"The beads in '{name}' are not measured at the same times. Add a 'frame' column.")
    return tracks

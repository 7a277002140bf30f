"""A track table of any layout, placed on the regular time grid."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...arrays import Array, return_freed_memory
from ...errors import DhmmError
from ...raw_tracks import (
    BeadId,
    RawTracks,
    Track,
    missing_pixel_size,
)
from ...settings import Settings
from ..clock import CHECK_TIMES
from ..limits import MAX_POINTS, MAX_TABLE_BEADS, require_at_most
from ..sources import existing, load_npy
from .filtering import require_unsmoothed, without_filled_gaps
from .headings import headings
from .identity import unlabelled_beads, with_pieces_joined, without_copies
from .layouts import sheet_points
from .matlab import read_variables
from .matrices import array_points, variable_points
from .numbers import read_numbers
from .points import Column, Points, parse_columns
from .position_files import joined_points, position_files
from .row_times import TableClock, frames_in_row_order, table_clock
from .sheet import SUMMARY_ROWS, read_sheet, sheet_of, sheet_of_frame
from .strays import without_strays
from .workbook import only_table, workbook_sheets

_NM = {"nm": 1.0, "um": 1e3, "mm": 1e6, "m": 1e9}
_SPARSEST = 100  # Steps for each position of a bead. A sparser one holds no kinetics, but would take the memory.


def read_table(source: Any, settings: Settings) -> RawTracks:
    """From a file, a DataFrame with named columns, or an array of positions."""
    points = read_points(source, settings)
    return_freed_memory()  # The text of a large table.
    recording = to_recording(points, settings)
    del points
    pa.default_memory_pool().release_unused()
    return_freed_memory()
    return recording


def read_points(source: Any, settings: Settings) -> Points:
    columns, in_pixels = parse_columns(settings.columns), settings.pixel_size is not None
    if isinstance(source, pd.DataFrame):
        sheet = sheet_of_frame(source)
    elif not isinstance(source, str | Path):
        return array_points(source, "the array")
    elif (path := existing(source)).suffix.lower() == ".npy":
        return array_points(load_npy(path), path.name)
    elif not columns and (files := position_files(path)):
        return joined_points(path, files)
    elif path.suffix.lower() == ".mat":
        return variable_points(path.name, read_variables(path), columns)
    elif path.suffix.lower() == ".xlsx" and columns:
        sheets = workbook_sheets(path)
        if "x" in columns and "sheet" not in columns and columns["x"].name in sheets:
            return variable_points(path.name, _sheets_as_variables(path, sheets, columns), columns)
        chosen = columns.pop("sheet", None)
        sheet = sheet_of(path, _named_sheet(path, sheets, chosen.name) if chosen else only_table(path, sheets))
    else:
        sheet = read_sheet(path)
    columns.pop("sheet", None)
    return sheet_points(sheet, columns, in_pixels)


def _named_sheet(path: Path, sheets: dict[str, list[list[str]]], name: str) -> list[list[str]]:
    if name not in sheets:
        raise DhmmError(f"'{path.name}' has no sheet '{name}'. Give --columns one of: {', '.join(sheets)}.")
    return sheets[name]


def _sheets_as_variables(
    path: Path, sheets: dict[str, list[list[str]]], columns: dict[str, Column]
) -> dict[str, Array]:
    """Each sheet is one matrix, with a column per bead."""
    variables = {}
    for column in columns.values():
        sheet = sheet_of(path, _named_sheet(path, sheets, column.name))
        numbers = read_numbers(sheet, sheet.cells.columns)
        clocks = [at for at, heading in enumerate(headings(sheet)) if re.match("time|frame", heading.lower())]
        kept = [values for at, values in numbers.items() if at not in clocks or len(numbers) == 1]
        variables[column.name] = np.column_stack(kept)
    return variables


def to_recording(points: Points, settings: Settings) -> RawTracks:
    warnings = list(points.warnings)
    scale = _nm_per_unit(points, settings, warnings)
    rows = without_strays(points, _placed_rows(points, scale, warnings), warnings)
    clock = table_clock(points, rows, settings, warnings)
    tracks = _tracks(points.name, rows, clock, scale, warnings)
    if "flag" not in rows or "field" not in rows:  # Our own tables hold whole beads, as they were measured.
        tracks = with_pieces_joined(without_copies(tracks, warnings), warnings)
        tracks = without_filled_gaps(tracks, points.name, warnings)
        require_unsmoothed(tracks, points.name)
    found = {"frame_interval_source": clock.source, **({"columns_read": points.reading} if points.reading else {})}
    return RawTracks(
        tracks, clock.dt_s, clock.fields, clock.frames, settings.pixel_size, clock.start_s, found, tuple(warnings)
    )


def _placed_rows(points: Points, scale: tuple[float, float], warnings: list[str]) -> pd.DataFrame:
    """The rows that have a bead and a time."""
    rows = _without_failed_fits(points.rows if "bead" in points.rows else points.rows.assign(bead=0))
    if "bead" not in points.rows and (beads := unlabelled_beads(rows, scale)) is not None:
        rows = rows.assign(bead=beads)[beads >= 0]
        warnings.append(
            f"'{points.name}' has no column for the bead, but its rows restart or jump between anchors. They were "
            f"read as {rows.bead.nunique()} beads."
        )
    if "frame" not in rows and "time" not in rows:
        rows = rows.assign(frame=rows.groupby("bead").cumcount())
    elif "frame" not in rows and "field" not in rows and (counted := frames_in_row_order(rows)) is not None:
        rows = rows.assign(frame=counted)
    if "flag" in rows:
        # Filled-in points were never measured.
        rows = rows.assign(x=rows.x.mask(rows.flag.isin(["interpolated", "lost"]).to_numpy(bool)))
    summaries = [label for label in rows.bead.unique() if str(label).lower() in SUMMARY_ROWS]
    placed = ~rows.bead.isin(["", *summaries]) & rows[
        [column for column in ("frame", "time") if column in rows]
    ].notna().all(axis=1)
    if left_out := int((~placed & rows.x.notna()).sum()):
        warnings.append(f"{left_out} rows of '{points.name}' have no bead id or no time and were left out.")
    rows = rows if placed.all() else rows[placed]
    if not (rows.x.notna() & rows.y.notna()).any():
        raise DhmmError(f"'{points.name}' holds no positions. Check that its x and y columns are filled.")
    return rows


def _without_failed_fits(rows: pd.DataFrame) -> pd.DataFrame:
    """Many programs write 0, 0 for a lost bead. It is a position only for a bead that moves about the origin."""
    at_zero = ((rows.x == 0) & (rows.y == 0)).to_numpy()
    if not at_zero.any():
        return rows
    codes = pd.factorize(rows.bead)[0]
    elsewhere = rows[["x", "y"]][~at_zero].groupby(codes[~at_zero])
    near_origin = (elsewhere.min() < 0).all(axis=1) & (elsewhere.max() > 0).all(axis=1)
    failed = at_zero & ~np.isin(codes, near_origin.index[near_origin])
    if "time" in rows and "frame" in rows:  # Padding has no time either.
        padding = failed & (rows.time == 0).to_numpy() & (rows.frame > rows.frame.min()).to_numpy()
        rows = rows[~padding]
        failed = failed[~padding]
    return rows.assign(x=rows.x.mask(failed))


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


def _rows_by_bead(rows: pd.DataFrame) -> dict[BeadId, Array]:
    """The indices of each bead's rows that have a position, in the order of the ids."""
    codes, labels = pd.factorize(rows.bead)
    require_at_most(len(labels), MAX_TABLE_BEADS, "beads", "Check that the bead column names tracks, not spots.")
    codes_of_ids, ids = pd.factorize(np.array(bead_ids(labels), object), sort=True)
    codes = codes_of_ids.astype(np.int32)[codes]
    codes[(rows.x.isna() | rows.y.isna()).to_numpy()] = len(ids)
    ends = np.cumsum(np.bincount(codes, minlength=len(ids)))[: len(ids)]
    groups = np.split(np.argsort(codes, kind="stable"), ends)
    return {bead: indices for bead, indices in zip(ids, groups, strict=False) if len(indices)}


def _tracks(
    name: str, rows: pd.DataFrame, clock: TableClock, scale: tuple[float, float], warnings: list[str]
) -> list[Track]:
    by_bead, n_fields = _rows_by_bead(rows), len(clock.fields)
    if sparse := [bead for bead, indices in by_bead.items() if np.ptp(clock.slot[indices]) > _SPARSEST * len(indices)]:
        seen = (
            f"{len(sparse)} beads of '{name}', such as bead {sparse[0]}, are in under 1% of the frames that they span"
        )
        if len(sparse) == len(by_bead):
            raise DhmmError(f"{seen}. {CHECK_TIMES}")
        warnings.append(f"{seen}, and were left out.")
        for bead in sparse:
            del by_bead[bead]
    n_points = sum(int(np.ptp(clock.slot[indices])) + 1 for indices in by_bead.values()) * n_fields
    require_at_most(n_points, MAX_POINTS, "points", CHECK_TIMES)
    columns = {column: rows[column].to_numpy(float) for column in ("x", "y", "error", "quality") if column in rows}
    tracks = []
    for bead, own in by_bead.items():
        first = int(clock.slot[own].min())
        place = clock.turn[own], clock.slot[own] - first
        dense = {column: np.full((n_fields, place[1].max() + 1), np.nan) for column in columns}
        for column, values in columns.items():
            dense[column][place] = values[own]
        # A row that is merely repeated does no harm.
        if any(np.any(dense[axis][place] != columns[axis][own]) for axis in "xy"):
            raise DhmmError(
                f"'{name}' has several positions for one bead at one time. Add a 'bead' column that tells the beads "
                "apart (in trackpy, link the features first), or remove the repeated rows."
            )
        xy_nm = np.stack([dense["x"] * scale[0], dense["y"] * scale[1]], axis=-1)
        tracks.append(Track(bead, first, xy_nm, dense.get("error"), dense.get("quality")))
    known = [np.isfinite(track.xy_nm[..., 0]) for track in tracks]
    if sum(map(len, by_bead.values())) > 20 * len(tracks) and not any(
        np.any(is_known[:, 1:] & is_known[:, :-1]) for is_known in known
    ):
        raise DhmmError(f"The beads in '{name}' are not measured at the same times. Add a 'frame' column.")
    return tracks

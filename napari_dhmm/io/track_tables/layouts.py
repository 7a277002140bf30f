"""From the cells of a track table to its positions, in each of the layouts that tables have."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import DhmmError
from ..result_folder.csv_files import unguard
from .headings import UNITS, Header, header_of, headings, means, name_and_unit
from .numbers import read_numbers
from .points import Column, Points, how_read
from .roles import DESCRIPTIVE, Roles, find_roles, labels_of, no_positions
from .sheet import Sheet

_TEXT_ROLES = ("bead", "field", "flag")


def sheet_points(sheet: Sheet, columns: dict[str, Column], prefer_pixels: bool) -> Points:
    """``columns`` are those that the user has named or numbered."""
    header = header_of(sheet)
    if columns:
        if not header or "x" in columns:
            header = [name_and_unit(heading) for heading in headings(sheet)]
        return _named(sheet, header, find_roles(sheet, header, columns, prefer_pixels), columns)
    filled = [int(column) for column in sheet.cells if (sheet.cells[column] != "").any()]
    names = [name for name, _ in header or ()]
    plain = [name.rstrip("0123456789") for name in names]
    triples = [at for at in range(len(names)) if plain[at : at + 3] == ["id", "x", "y"] and at in filled]
    if len(triples) > 1 and "time" in names and filled[-1] < len(names):
        filled = [names.index("time"), *(at + part for at in triples for part in range(3))]
    fits_header = header is not None and max(filled) < len(header) and not _is_lab_header(names)
    if not fits_header and len(filled) % 3 == 1 and len(filled) > 1 and (lab := _lab_layout(sheet, filled, header)):
        return lab
    if header:
        if max(filled) >= len(header):
            raise DhmmError(
                f"The rows of '{sheet.name}' have more cells than its header, so the columns cannot be told apart. "
                "Name every column; with decimal commas, separate them by semicolons."
            )
        return _named(sheet, header, find_roles(sheet, header, {}, prefer_pixels), {})
    if len(filled) == 2 and not any(len([cell for cell in row if cell]) == 2 for row in sheet.head[-1:]):
        sheet = _with_lost_frames(sheet, None)
        x, y = read_numbers(sheet, filled).values()
        if len(x) > 10 and np.all(np.diff(x[np.isfinite(x)]) > 0):
            raise DhmmError(f"The first column of '{sheet.name}' only grows, so it is a time and not x. {DESCRIPTIVE}")
        reading = how_read({"x": ["the first column"], "y": ["the second"]}, [])
        return Points(sheet.name, pd.DataFrame({"x": x, "y": y}), warnings=list(sheet.warnings), reading=reading)
    raise no_positions(sheet)


def _is_lab_header(names: list[str]) -> bool:
    """An id before each of several beads, or before a numbered one."""
    plain = [name.rstrip("0123456789") for name in names]
    several = plain.count("id") > 1 or (names.count("x") > 1 and "id" in names)
    return several or (plain[1:4] == ["id", "x", "y"] and names[2] != "x" and set(plain[4:]) <= {""})


def _with_lost_frames(sheet: Sheet, bead_column: int | None) -> Sheet:
    """Put the empty rows back into a table whose only clock is the order of its rows: they are lost frames.

    Those that come at even distances are only its layout, and so are those between two beads.
    """
    lines = sheet.cells.index
    before_gaps = np.flatnonzero(np.diff(lines) > 1)
    if len(before_gaps) == 0:
        return sheet
    is_layout = len(before_gaps) > 2 and np.ptp(np.diff(lines[before_gaps])) == 0
    if is_layout:
        return sheet
    cells = sheet.cells.reindex(range(lines[0], lines[-1] + 1))
    if bead_column is not None:
        above, below = cells[bead_column].ffill(), cells[bead_column].bfill()
        cells[bead_column] = above
        cells = cells[above == below]
    n_lost = len(cells) - len(lines)
    note = f"{n_lost} empty rows of '{sheet.name}' are taken as frames in which the bead was lost."
    return replace(sheet, cells=cells.fillna(""), warnings=(*sheet.warnings, note)) if n_lost else sheet


def _lab_layout(sheet: Sheet, filled: list[int], header: Header | None) -> Points | None:
    """Time in ms, then id, x and y for each bead."""
    ids = sheet.cells[filled[1::3]]
    if (ids.nunique() > max(len(ids) / 10, 2)).any():
        return None
    numbers = read_numbers(sheet, [column for column in filled if column not in ids])
    parts = [
        pd.DataFrame({"time": numbers[filled[0]], "bead": sheet.text(bead).array, "x": numbers[x], "y": numbers[y]})
        for bead, x, y in zip(filled[1::3], filled[2::3], filled[3::3], strict=True)
    ]
    rows = pd.concat(parts, ignore_index=True)
    rows.loc[(rows.x == 0) & (rows.y == 0), ["x", "y"]] = np.nan  # How acquisition programs mark a lost bead.
    units = [unit for _, unit in header or ()] + [None] * (max(filled) + 1)
    steps = np.diff(np.unique(rows.time.dropna()))
    clock = "time"
    time_unit: str | None = units[filled[0]] or "ms"
    counter = len(steps) and units[filled[0]] is None and np.median(steps) <= 1
    if counter or (header and means(header[filled[0]][0], "frame")):
        # No camera of this layout runs at 1000 fields a second: whole steps count frames, and smaller ones seconds.
        clock, time_unit = "time" if len(steps) and np.median(steps) < 1 else "frame", None
    used = {clock: filled[:1], "bead": filled[1::3], "x": filled[2::3], "y": filled[3::3]}
    rows, warnings = rows[rows.bead != ""].rename(columns={"time": clock}), list(sheet.warnings)
    reading, lines = _reading(sheet, used), sheet.cells.index
    return Points(sheet.name, rows, units[filled[2]], time_unit, clock == "time", warnings, reading, lines)


def _reading(sheet: Sheet, used: dict[str, list[int]]) -> str:
    labels, places = labels_of(sheet), {at for columns in used.values() for at in columns}
    unused = [label for at, label in enumerate(labels) if at not in places]
    return how_read({role: [labels[at] for at in columns] for role, columns in used.items()}, unused)


def _named(sheet: Sheet, header: Header, roles: Roles, columns: dict[str, Column]) -> Points:
    stated = {role: UNITS.get(column.unit, column.unit) for role, column in columns.items() if column.unit}
    positions, others = [at for pair in roles.positions.values() for at in pair], dict(roles.others)
    if "error" in others and header[others["error"]][1] != "nm":  # Without that unit it may be any kind of error.
        del others["error"]
    units = {stated[axis] for axis in "xy" if axis in stated} or {header[at][1] for at in positions} - {None}
    if len(units) > 1:
        raise DhmmError(f"The positions in '{sheet.name}' have different units. Use one for x and y.")
    if not {"frame", "time"} & set(others):
        sheet = _with_lost_frames(sheet, others.get("bead"))
    # Exports that were joined end to end repeat their header.
    repeated = sheet.cells[positions[0]].isin(
        [row[positions[0]] for row in sheet.head if len(row) > positions[0] and row[positions[0]]]
    )
    if repeated.any():
        sheet = replace(sheet, cells=sheet.cells[~repeated])
    numbers = read_numbers(sheet, positions + [at for role, at in others.items() if role not in _TEXT_ROLES])
    shared = {role: sheet.text(at).array if role in _TEXT_ROLES else numbers[at] for role, at in others.items()}
    if "bead" in shared and "flag" in shared:  # Our own tracks.csv.
        shared["bead"] = unguard(pd.Series(shared["bead"])).array
    parts = []
    for bead, (x, y) in roles.positions.items():
        part = pd.DataFrame({**shared, "x": numbers[x], "y": numbers[y]}, copy=False)
        parts.append(part.assign(bead=bead) if bead else part)
    rows = parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
    warnings = list(sheet.warnings)
    time_unit = stated.get("time", header[others["time"]][1]) if "time" in others else None
    reading = _reading(sheet, {"x": positions[::2], "y": positions[1::2]} | {role: [at] for role, at in others.items()})
    return Points(sheet.name, rows, next(iter(units), None), time_unit, False, warnings, reading, sheet.cells.index)

"""Which column of a track table means what."""

import re
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import DhmmError
from ..results.csv_files import unguard
from .numbers import read_numbers
from .points import USE_COLUMNS, Column, Points, one_axis
from .sheet import Sheet

# In order of preference.
_NAMES = {
    "x": ("rawx", "x", "positionx", "posx", "xposition", "xpos"),
    "y": ("rawy", "y", "positiony", "posy", "yposition", "ypos"),
    "frame": ("frame", "frames", "framenumber", "frameno", "frameindex", "slice"),
    "time": ("time", "t", "positiont", "timestamp"),
    "bead": ("bead", "beadid", "particle", "particleid", "trackid", "track", "trajectory", "aoi", "id"),
    "field": ("field",),
    "flag": ("flag",),
    "error": ("error",),
    "quality": ("fitquality",),
}
_TEXT_ROLES = ("bead", "field", "flag")
_UNITS = {
    **dict.fromkeys(("px", "pix", "pixel", "pixels"), "px"),
    **dict.fromkeys(("nm", "nanometer", "nanometers", "nanometre"), "nm"),
    **dict.fromkeys(("um", "micron", "microns", "micrometer", "micrometers", "micrometre"), "um"),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "milliseconds"), "ms"),
    **dict.fromkeys(("min", "minutes"), "min"),
    **dict.fromkeys(("frame", "frames"), "frame"),
    **{unit: unit for unit in ("mm", "m", "us")},
}
_DESCRIPTIVE = f"Name them in a header row (x, y, frame or time (s), and bead if there are several), or {USE_COLUMNS}"


def name_and_unit(cell: str) -> tuple[str, str | None]:
    text = unicodedata.normalize("NFKC", cell).lower().replace("\N{GREEK SMALL LETTER MU}", "u").strip('# "')
    if bracketed := re.fullmatch(r"(.*?)[(\[]\s*(.*?)\s*[)\]]", text):
        return re.sub(r"[\W_]", "", bracketed[1]), _UNITS.get(bracketed[2], bracketed[2] or None)
    words = re.findall(r"[^\W_]+", text)
    if len(words) > 1 and words[-1] in _UNITS:
        return "".join(words[:-1] if words[-2] != "in" else words[:-2]), _UNITS[words[-1]]
    return "".join(words), None


def _header(sheet: Sheet) -> list[tuple[str, str | None]] | None:
    """(name, unit) per column, from the first row that names x and y, and from a row of units below it."""
    for at, row in enumerate(sheet.head):
        columns = [name_and_unit(cell) for cell in _split_heading(sheet, row)]
        names = [name.rstrip("0123456789") for name, _ in columns]
        if "axis" in names or all(set(names) & set(_NAMES[role]) for role in "xy"):
            for below in sheet.head[at + 1 :]:
                units = [name_and_unit(f"_ ({cell.strip('()[] ')})")[1] for cell in below] + [None] * len(columns)
                if set(units) & {"px", "nm", "um", "mm", "m"}:
                    columns = [(name, own or unit) for (name, own), unit in zip(columns, units, strict=False)]
            return columns
    return None


def sheet_points(sheet: Sheet, prefer_pixels: bool) -> Points:
    """``prefer_pixels`` decides where a table has its positions both in pixels and as a length."""
    filled = [int(column) for column in sheet.cells if (sheet.cells[column] != "").any()]
    header = _header(sheet)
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
        return _named(sheet, header, prefer_pixels)
    if len(filled) == 2 and not any(len([cell for cell in row if cell]) == 2 for row in sheet.head[-1:]):
        x, y = read_numbers(sheet, filled).values()
        if len(x) > 10 and np.all(np.diff(x) > 0):
            raise DhmmError(f"The first column of '{sheet.name}' only grows, so it is a time and not x. {_DESCRIPTIVE}")
        return Points(sheet.name, pd.DataFrame({"x": x, "y": y}), warnings=_without_clock(sheet))
    raise _no_positions(sheet)


def _is_lab_header(names: list[str]) -> bool:
    """An id before each of several beads, or before a numbered one."""
    plain = [name.rstrip("0123456789") for name in names]
    several = plain.count("id") > 1 or (names.count("x") > 1 and "id" in names)
    return several or (plain[1:4] == ["id", "x", "y"] and names[2] != "x" and set(plain[4:]) <= {""})


def headings(sheet: Sheet) -> list[str]:
    """What each column is called, or nothing."""
    width = sheet.cells.shape[1]
    rows = [row for row in sheet.head if 2 * len([cell for cell in row if cell]) > width]
    named = _split_heading(sheet, _likeliest(rows, width)) if rows else []
    return [*named, *[""] * width][:width]


def _likeliest(rows: list[list[str]], width: int) -> list[str]:
    """Of a title, names and units: the first that has a cell for every column."""
    return next((row for row in rows if len([cell for cell in row if cell]) >= width), rows[-1])


def _split_heading(sheet: Sheet, row: list[str]) -> list[str]:
    """Between spaces, a unit in brackets belongs to the name before it."""
    return re.findall(r"[^\s#]+(?:\s+[(\[]\S*)?", " ".join(row)) if sheet.separator == r"\s+" else row


def _no_positions(sheet: Sheet) -> DhmmError:
    listed = [heading or f"column {at + 1}" for at, heading in enumerate(headings(sheet))]
    axes = {name_and_unit(heading)[0].rstrip("0123456789") for heading in listed} & {*_NAMES["x"], *_NAMES["y"]}
    others = {name_and_unit(heading)[0].rstrip("0123456789") for heading in listed} - axes
    if len(listed) == 1 or (len(axes) == 1 and others <= {alias for aliases in _NAMES.values() for alias in aliases}):
        return one_axis(sheet.name)
    holds = ", ".join(listed[:30])
    return DhmmError(f"'{sheet.name}' has no columns that are known to be x and y. It holds: {holds}. {_DESCRIPTIVE}")


def chosen_points(sheet: Sheet, columns: dict[str, Column]) -> Points:
    """With the columns that the user has named or numbered."""
    listed, places, units = headings(sheet), {}, {}
    for role, column in columns.items():
        places[role] = at = _place(sheet, listed, role, column)
        units[role] = _UNITS.get(column.unit, column.unit) if column.unit else name_and_unit(listed[at])[1]
    if len(set(places.values())) < len(places):
        raise DhmmError("--columns gives one column two meanings. Name another column for each.")
    if units["x"] and units["y"] and units["x"] != units["y"] and bool(columns["x"].unit) == bool(columns["y"].unit):
        raise DhmmError(f"The positions in '{sheet.name}' have different units. Use one for x and y.")
    numbers = read_numbers(sheet, [at for role, at in places.items() if role not in _TEXT_ROLES])
    rows = {role: sheet.cells[at].array if role in _TEXT_ROLES else numbers[at] for role, at in places.items()}
    warnings = list(sheet.warnings) if {"frame", "time"} & set(places) else _without_clock(sheet)
    length_unit = units["y"] if columns["y"].unit or not units["x"] else units["x"]
    return Points(sheet.name, pd.DataFrame(rows), length_unit, units.get("time"), warnings=warnings)


def _place(sheet: Sheet, listed: list[str], role: str, column: Column) -> int:
    exact = [at for at, heading in enumerate(listed) if heading == column.name]
    if not exact and column.name.isdecimal():
        exact = [int(column.name) - 1] * (0 < int(column.name) <= len(listed))
    wanted = name_and_unit(column.name)[0]
    found = exact or [at for at, heading in enumerate(listed) if heading and name_and_unit(heading)[0] == wanted]
    if len(found) != 1:
        holds = ", ".join(f"{at + 1} {heading}".strip() for at, heading in enumerate(listed[:30]))
        raise DhmmError(
            f"'{sheet.name}' has {'several columns' if found else 'no column'} '{column.name}' for {role}. Give "
            f"--columns one of these names, or its number: {holds}."
        )
    return found[0]


def _without_clock(sheet: Sheet) -> list[str]:
    """Warnings for a table whose only clock is the order of its rows."""
    if empty := sheet.cells.index[-1] - sheet.cells.index[0] + 1 - len(sheet.cells):
        advice = "If they are frames in which the bead was lost, write NaN in them, so that their time counts."
        return [*sheet.warnings, f"{empty} empty rows of '{sheet.name}' were skipped. {advice}"]
    return list(sheet.warnings)


def _lab_layout(sheet: Sheet, filled: list[int], header: list[tuple[str, str | None]] | None) -> Points | None:
    """Time in ms, then id, x and y for each bead."""
    ids = sheet.cells[filled[1::3]]
    if (ids.nunique() > max(len(ids) / 10, 2)).any():
        return None
    numbers = read_numbers(sheet, [column for column in filled if column not in ids])
    parts = [
        pd.DataFrame({"time": numbers[filled[0]], "bead": ids[bead].array, "x": numbers[x], "y": numbers[y]})
        for bead, x, y in zip(filled[1::3], filled[2::3], filled[3::3], strict=True)
    ]
    rows = pd.concat(parts, ignore_index=True)
    rows.loc[(rows.x == 0) & (rows.y == 0), ["x", "y"]] = np.nan  # How acquisition programs mark a lost bead.
    units = [unit for _, unit in header or ()] + [None] * (max(filled) + 1)
    steps = np.diff(np.unique(rows.time.dropna()))
    counter = len(steps) and units[filled[0]] is None and np.median(steps) <= 1
    if counter or (header and header[filled[0]][0] in _NAMES["frame"]):
        # No camera of this layout runs at 1000 fields a second: whole steps count frames, and smaller ones seconds.
        clock = "time" if len(steps) and np.median(steps) < 1 else "frame"
        return Points(
            sheet.name,
            rows[rows.bead != ""].rename(columns={"time": clock}),
            units[filled[2]],
            None,
            clock == "time",
            list(sheet.warnings),
        )
    return Points(
        sheet.name, rows[rows.bead != ""], units[filled[2]], units[filled[0]] or "ms", True, list(sheet.warnings)
    )


def _roles(sheet: Sheet, header: list[tuple[str, str | None]], prefer_pixels: bool) -> dict[str, int]:
    names = [name if column in sheet.cells else "" for column, (name, _) in enumerate(header)]
    roles: dict[str, int] = {}
    for role, aliases in _NAMES.items():
        for alias in aliases:
            if columns := [column for column, name in enumerate(names) if name == alias]:
                # Our own tracks.csv has both: x_px is raw, x_nm has had the drift taken out.
                roles[role] = min(columns, key=lambda column: (header[column][1] == "px") != prefer_pixels)
                twins = [column for column in columns if header[column][1] == header[roles[role]][1]]
                if not all(sheet.cells[column].equals(sheet.cells[roles[role]]) for column in twins):
                    raise DhmmError(
                        f"'{sheet.name}' has several columns named '{alias}'. Number them (x1, y1, x2, y2), or give "
                        "time and then id, x, y for each bead."
                    )
                break
    if axes := [column for column, name in enumerate(names) if re.fullmatch(r"axis\d", name)]:
        if len(axes) != 3:
            raise DhmmError(f"'{sheet.name}' has {len(axes)} napari axes; a track table needs three: frame, y and x.")
        roles |= dict(zip(("frame", "y", "x"), axes, strict=True))
    return roles


def _named(sheet: Sheet, header: list[tuple[str, str | None]], prefer_pixels: bool) -> Points:
    roles = _roles(sheet, header, prefer_pixels)
    names = [name for name, _ in header]
    if "x" in roles and "y" in roles:
        pairs = {"": (roles.pop("x"), roles.pop("y"))}
    else:
        numbered = [name[1:] for name in names if re.fullmatch(r"x\d+", name) and f"y{name[1:]}" in names]
        pairs = {bead: (names.index(f"x{bead}"), names.index(f"y{bead}")) for bead in numbered}
    positions = [column for pair in pairs.values() for column in pair]
    if not pairs or not set(positions) <= set(sheet.cells):
        raise _no_positions(sheet)
    if len(units := {header[column][1] for column in positions} - {None}) > 1:
        raise DhmmError(f"The positions in '{sheet.name}' have different units. Use one for x and y.")
    # Exports that were joined end to end repeat their header.
    repeated = sheet.cells[positions[0]].isin(
        [row[positions[0]] for row in sheet.head if len(row) > positions[0] and row[positions[0]]]
    )
    if repeated.any():
        sheet = replace(sheet, cells=sheet.cells[~repeated])
    numbers = read_numbers(sheet, positions + [column for role, column in roles.items() if role not in _TEXT_ROLES])
    shared = {
        role: sheet.cells[column].array if role in _TEXT_ROLES else numbers[column] for role, column in roles.items()
    }
    if "bead" in shared and "flag" in shared:  # Our own tracks.csv.
        shared["bead"] = unguard(pd.Series(shared["bead"])).array
    parts = []
    for bead, (x, y) in pairs.items():
        part = pd.DataFrame({**shared, "x": numbers[x], "y": numbers[y]}, copy=False)
        parts.append(
            part.assign(bead=bead, **({} if {"frame", "time"} & set(roles) else {"frame": part.index}))
            if bead
            else part
        )
    warnings = list(sheet.warnings) if {"frame", "time"} & set(roles) else _without_clock(sheet)
    time_unit = header[roles["time"]][1] if "time" in roles else None
    rows = parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
    return Points(sheet.name, rows, next(iter(units), None), time_unit, False, warnings)

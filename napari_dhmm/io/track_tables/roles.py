"""Which column of a track table is read as what: as the user says, as its heading says, or as its values show."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import DhmmError
from .headings import NAMES, Header, headings, means, name_and_unit, numbered_pairs
from .points import NOT_READ, USE_COLUMNS, Column, one_axis
from .sheet import Sheet

DESCRIPTIVE = f"Name them in a header row (x, y, frame or time (s), and bead if there are several), or {USE_COLUMNS}"
_CLOCKS = {"frame", "time"}
_ROWS_LOOKED_AT = 200_000


@dataclass(frozen=True)
class Roles:
    """Columns, by number. ``positions`` has x and y by bead in a wide table, and otherwise under the one key ''."""

    positions: dict[str, tuple[int, int]]
    others: dict[str, int]


def find_roles(sheet: Sheet, header: Header, columns: dict[str, Column], prefer_pixels: bool) -> Roles:
    """``prefer_pixels`` decides where a table has its positions both in pixels and as a length."""
    listed = headings(sheet)
    patterns = _repeating(sheet, columns) if "every" in columns else _matching(sheet, listed, columns)
    named = {role: column for role, column in columns.items() if not (patterns and role in ("x", "y", "every"))}
    unread = {role for role, column in named.items() if column.name == NOT_READ and NOT_READ not in listed}
    roles = {role: _place(sheet, listed, role, column) for role, column in named.items() if role not in unread}
    if len(set(roles.values())) < len(roles):
        raise DhmmError("--columns gives one column two meanings. Name another column for each.")
    wanted = set(NAMES)
    if "x" in columns:  # The user is describing the table, and only what is left unsaid is looked for.
        wanted = {"bead"} if _CLOCKS & set(roles) else {"bead", *_CLOCKS}
    roles |= _by_heading(sheet, header, wanted - set(roles) - unread, set(roles.values()), prefer_pixels)
    if patterns or not {"x", "y"} <= set(roles):
        positions = patterns or numbered_pairs([name for name, _ in header])
        roles = {role: at for role, at in roles.items() if role not in ("x", "y", "bead")}
    else:
        positions = {"": (roles.pop("x"), roles.pop("y"))}
    if not positions or not {at for pair in positions.values() for at in pair} <= set(sheet.cells):
        raise no_positions(sheet)
    if "" in positions and "bead" not in roles and "bead" not in unread:
        roles |= _bead_by_values(sheet, positions[""], roles)
    return Roles(positions, roles)


def _by_heading(sheet: Sheet, header: Header, wanted: set[str], taken: set[int], prefer_pixels: bool) -> dict[str, int]:
    names = [name if at in sheet.cells and at not in taken else "" for at, (name, _) in enumerate(header)]
    roles: dict[str, int] = {}
    for role, form in ((role, form) for role, forms in NAMES.items() if role in wanted for form in forms):
        fitting = [at for at, name in enumerate(names) if re.fullmatch(form, name)]
        if role in roles or not fitting or (role == "bead" and _counts_rows(sheet.cells[fitting[0]])):
            continue
        # Our own tracks.csv has both: x_px is raw, x_nm has had the drift taken out.
        roles[role] = chosen = min(fitting, key=lambda at: (header[at][1] == "px") != prefer_pixels)
        if not all(sheet.cells[at].equals(sheet.cells[chosen]) for at in fitting if header[at] == header[chosen]):
            raise DhmmError(
                f"'{sheet.name}' has several columns named '{names[chosen]}'. Number them (x1, y1, x2, y2), or give "
                "time and then id, x, y for each bead."
            )
    if "x" in wanted and (axes := [at for at, name in enumerate(names) if re.fullmatch(r"axis\d", name)]):
        if len(axes) != 3:
            raise DhmmError(f"'{sheet.name}' has {len(axes)} napari axes; a track table needs three: frame, y and x.")
        roles |= dict(zip(("frame", "y", "x"), axes, strict=True))
    return roles


def _counts_rows(cells: pd.Series) -> bool:
    """An id of each localisation, which is not that of a bead."""
    return len(cells) > 20 and cells.head(1000).is_unique and cells.is_unique


def _bead_by_values(sheet: Sheet, position: tuple[int, int], roles: dict[str, int]) -> dict[str, int]:
    """A column of any name tells the beads apart if it has few values, and with it each has one row for each time.

    Where no heading says what the clock is, a column of whole numbers that counts up for each bead is the frame.
    """
    cells = sheet.cells.head(_ROWS_LOOKED_AT)
    clock = [roles[role] for role in ("frame", "time", "field") if role in roles]
    unused = [at for at in cells if at not in (*position, *roles.values())]
    timed = bool(_CLOCKS & set(roles))
    if not unused or (timed and cells.duplicated(clock).mean() < 0.1):
        return {}
    labels = [at for at in unused if 1 < cells[at].nunique() <= len(cells) / 20]
    if timed:
        return next(({"bead": at} for at in labels if not cells.duplicated([*clock, at]).any()), {})
    counters = {at: pd.to_numeric(cells[at], errors="coerce") for at in unused if not cells[at].is_unique}
    for bead, frame in ((bead, frame) for bead in labels for frame in counters if frame != bead):
        steps = counters[frame].groupby(cells[bead]).diff().dropna().to_numpy(float)
        if len(steps) > len(cells) / 2 and np.all(steps >= 1) and np.median(steps) == 1 and not np.any(steps % 1):
            return {"bead": bead, "frame": frame}
    return {}


def _repeating(sheet: Sheet, columns: dict[str, Column]) -> dict[str, tuple[int, int]]:
    """Give the columns of x=1,y=2,every=3. The beads are numbered from 0."""
    x, y, every = (int(columns[role].name) for role in ("x", "y", "every"))
    n_filled = 1 + max(int(at) for at in sheet.cells if (sheet.cells[at] != "").any())
    if not 0 < abs(x - y) < every or max(x, y) > n_filled:
        raise DhmmError(
            f"'{sheet.name}' has {n_filled} columns. With every={every}, give as x and y two different columns of the "
            "first bead."
        )
    shifts = range(0, n_filled - max(x, y) + 1, every)
    return {str(bead): (x - 1 + shift, y - 1 + shift) for bead, shift in enumerate(shifts)}


def _matching(sheet: Sheet, listed: list[str], columns: dict[str, Column]) -> dict[str, tuple[int, int]]:
    """The columns of x=bead_*_x and y=bead_*_y, by what the star stands for."""
    if not all(axis in columns and "*" in columns[axis].name and columns[axis].name not in listed for axis in "xy"):
        return {}

    def by_bead(column: Column) -> dict[str, int]:
        form = "(.+)".join(map(re.escape, column.name.split("*", 1))) + r"(?:\s*[(\[].*)?"
        return {found[1]: at for at, heading in enumerate(listed) if (found := re.fullmatch(form, heading))}

    xs, ys = by_bead(columns["x"]), by_bead(columns["y"])
    if not xs or set(xs) != set(ys):
        raise DhmmError(
            f"In '{sheet.name}', '{columns['x'].name}' and '{columns['y'].name}' do not match pairs of columns. It "
            f"holds: {', '.join(listed[:30])}."
        )
    return {bead: (at, ys[bead]) for bead, at in xs.items()}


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


def labels_of(sheet: Sheet) -> list[str]:
    return [heading or f"column {at + 1}" for at, heading in enumerate(headings(sheet))]


def no_positions(sheet: Sheet) -> DhmmError:
    listed = labels_of(sheet)
    names = {name_and_unit(heading)[0].rstrip("0123456789") for heading in listed}
    axes = {name for name in names if means(name, "x") or means(name, "y")}
    if len(listed) == 1 or (len(axes) == 1 and all(any(means(name, role) for role in NAMES) for name in names)):
        return one_axis(sheet.name)
    holds = ", ".join(listed[:30])
    return DhmmError(
        f"'{sheet.name}' has no columns that are known to be x and y. It holds: {holds}. {DESCRIPTIVE} If columns "
        "repeat for each bead, as x, y, z, x, y, z, give --columns x=1,y=2,every=3."
    )

"""What every layout of table is read into, and the user's choice of columns."""

import re
from dataclasses import dataclass, field

import pandas as pd

from ...errors import DhmmError
from ...settings import split_roles

USE_COLUMNS = "say which is which with --columns, such as x=NAME,y=NAME,time=NAME,bead=NAME."
NOT_READ = "none"  # As in --columns bead=none.


@dataclass(frozen=True)
class Points:
    """One row per position, with the columns x and y and any of the other roles. Units are None where unstated.

    ``reading`` says what was read as what. ``lines`` are those of the file, once for each bead of a wide table.
    """

    name: str
    rows: pd.DataFrame
    length_unit: str | None = None
    time_unit: str | None = None
    lab_layout: bool = False
    warnings: list[str] = field(default_factory=list)
    reading: str = ""
    lines: pd.Index | None = None


@dataclass(frozen=True)
class Column:
    """A column, a variable or a sheet. ``unit`` outranks what the file says."""

    name: str
    unit: str | None = None


def parse_columns(text: str | None) -> dict[str, Column]:
    """By role."""
    columns = {}
    for role, name in split_roles(text).items() if text else ():
        with_unit = re.fullmatch(r"(.+?)\s*:\s*(px|nm|um|mm|m|s|ms|us|min|frame)", name, re.IGNORECASE)
        columns[role] = Column(with_unit[1], with_unit[2].lower()) if with_unit else Column(name)
    return columns


def how_read(used: dict[str, list[str]], unused: list[str]) -> str:
    """From the names of the columns or variables, by role."""

    def some(names: list[str], most: int) -> str:
        return ", ".join(names) if len(names) <= most else f"{', '.join(names[:most])} and {len(names) - most} more"

    read = "; ".join(f"{role} from {some(names, 3)}" for role, names in used.items())
    return f"{read}. Not used: {some(unused, 12)}." if unused else f"{read}."


def one_axis(name: str) -> DhmmError:
    return DhmmError(f"'{name}' holds one axis only. The distance from the anchor needs both: export x and y.")

"""What every layout of table is read into, and the user's choice of columns."""

import re
from dataclasses import dataclass, field

import pandas as pd

from ...errors import DhmmError
from ...settings import split_roles

USE_COLUMNS = "say which is which with --columns x=NAME,y=NAME,time=NAME,bead=NAME."


@dataclass(frozen=True)
class Points:
    """One row per position, with the columns x and y and any of the other roles. Units are None where unstated."""

    name: str
    rows: pd.DataFrame
    length_unit: str | None = None
    time_unit: str | None = None
    lab_layout: bool = False
    warnings: list[str] = field(default_factory=list)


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


def one_axis(name: str) -> DhmmError:
    return DhmmError(f"'{name}' holds one axis only. The distance from the anchor needs both: export x and y.")

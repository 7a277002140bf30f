"""Text cells to numbers, with one decimal mark for the whole table."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...arrays import Array
from ...errors import DhmmError
from ...threads import in_threads
from .sheet import Sheet

_MISSING = ["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"]
_PLAIN = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|(?i:[-+]?inf(inity)?)"
_BETWEEN_THOUSANDS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_SAMPLES, _SAMPLE_ROWS = 20, 2500  # Runs of rows, since picking single ones copies all the text.


def _grouped(separator: str) -> str:
    """Make the pattern of a whole number whose thousands are set off by any of these characters."""
    return rf"[-+]?[1-9]\d{{0,2}}([{separator}]\d{{3}})+"


def _decimal_mark(sheet: Sheet, columns: list[int]) -> str:
    """Decide between the point and the comma from a sample of the cells. A table that leaves a doubt is refused."""
    starts = range(0, len(sheet.cells), max(len(sheet.cells) // _SAMPLES, _SAMPLE_ROWS))
    cells = pd.concat([sheet.cells[column].iloc[at : at + _SAMPLE_ROWS] for column in columns for at in starts or [0]])
    if sheet.separator != ";" and not cells.str.contains(",", regex=False).any():
        return "."
    certain, unsure = {}, {}
    for mark in ".,":
        ends = cells[cells.str.contains(rf"\d?[{mark}]\d+(?:[eE][-+]?\d+)?$")]
        thousands = ends.str.fullmatch(_grouped(mark))
        certain[mark], unsure[mark] = ends[~thousands], ends[thousands]
    if len(certain["."]) and len(certain[","]):
        rarer = min(certain.values(), key=len)
        raise DhmmError(
            f"'{sheet.name}' mixes decimal points and decimal commas (line {rarer.index[0]}: {rarer.iloc[0]}). "
            "Use one of them throughout."
        )
    for mark in ".,":
        if len(certain[mark]):
            return mark
    # Three digits after every mark: the separator of the columns tells which convention the writer followed.
    likely = "," if sheet.separator == ";" else "."
    doubtful = unsure["." if likely == "," else ","]
    if len(doubtful):
        raise DhmmError(
            f"In '{sheet.name}', line {doubtful.index[0]}, {doubtful.iloc[0]} could have a decimal mark or a "
            "thousands separator. Save the table as comma-separated CSV with decimal points."
        )
    return likely


def read_numbers(sheet: Sheet, columns: Iterable[int]) -> dict[int, Array]:
    """Read these columns as floats, with NaN for an empty cell. Any other text is an error that names its line."""
    columns = list(columns)
    as_text = [column for column in columns if not pd.api.types.is_numeric_dtype(sheet.cells[column])]
    mark = _decimal_mark(sheet, as_text) if as_text else "."
    numbers = in_threads(lambda at: _convert(sheet, at, mark) if at in as_text else _finite(sheet.cells[at]), columns)
    return dict(zip(columns, numbers, strict=True))


def _finite(numbers: pd.Series) -> Array:
    values = numbers.to_numpy(float)
    return np.where(np.isinf(values), np.nan, values)


def _convert(sheet: Sheet, column: int, mark: str) -> Array:
    original = sheet.cells[column]
    if mark == ".":
        with suppress(pa.ArrowInvalid):  # Plain numbers throughout need no search for anything else.
            return _floats(original)
    text = original.mask(original.str.lower().isin(_MISSING))
    if mark == "," or not text.str.fullmatch(_PLAIN).all():
        separators = _BETWEEN_THOUSANDS + ("." if mark == "," else ",")
        text = text.str.replace("\N{MINUS SIGN}", "-")
        grouped = text.str.fullmatch(rf"{_grouped(separators)}([{mark}]\d*)?").fillna(False)
        text = text.mask(grouped, text.str.replace(f"[{separators}]", "", regex=True)).str.replace(mark, ".")
        if len(wrong := original[~text.str.fullmatch(_PLAIN).fillna(True)]):
            raise DhmmError(
                f"In '{sheet.name}', line {wrong.index[0]}, column {column + 1}, '{wrong.iloc[0][:40]}' is not a "
                "number. Correct it, or empty the cell if the bead was lost there."
            )
    return _floats(text)


def _floats(text: pd.Series) -> Array:
    cells = pa.table({"cells": text}).column(0)
    values, done = np.empty(len(cells)), 0
    for chunk in cells.chunks:
        values[done : done + len(chunk)] = pc.cast(chunk, pa.float64()).to_numpy(zero_copy_only=False)
        done += len(chunk)
    values[np.isinf(values)] = np.nan
    return values

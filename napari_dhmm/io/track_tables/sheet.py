"""Cells of a text table or workbook, however it was saved: separator, title rows, blank rows."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ...errors import DhmmError
from .text import read_text
from .workbook import only_table, workbook_sheets

SUMMARY_ROWS = ("total", "sum", "mean", "average")  # What spreadsheets put under a table.
_HEAD_LETTERS = 1 << 20
_HEAD_LINES = 200
_NUMBER = re.compile(r"\s*[-+\N{MINUS SIGN}]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*")
_SPACES = r"\s+"


@dataclass(frozen=True)
class Sheet:
    """``head`` holds the rows above the data. ``cells`` is indexed by line number, without blank rows.

    It is text, except for the columns of numbers that a DataFrame brings.
    """

    name: str
    head: list[list[str]]
    cells: pd.DataFrame
    separator: str
    warnings: tuple[str, ...] = ()

    def text(self, column: int) -> pd.Series:
        return _as_text(self.cells[column])


def _as_text(column: pd.Series) -> pd.Series:
    if column.dtype == np.int64:  # Arrow writes them many times faster than pandas.
        return pd.Series(pd.array(pa.array(column).cast(pa.string()), dtype="string[pyarrow]"), column.index)
    column = column.astype("string[pyarrow]")
    return column.fillna("") if column.hasnans else column


def _holds_numbers(column: pd.Series) -> bool:
    return column.dtype in (np.int64, np.float64) and bool(column.notna().any())


def sheet_of_frame(table: pd.DataFrame) -> Sheet:
    columns = [column.reset_index(drop=True) for _, column in table.items()]
    kept = [column if _holds_numbers(column) else _as_text(column) for column in columns]
    return Sheet("the table", [list(map(str, table.columns))], pd.DataFrame(dict(enumerate(kept)), copy=False), ",")


def sheet_of(path: Path, rows: list[list[str]], *, numeric: bool = True) -> Sheet:
    """Take the rows of one sheet of a workbook. For ``numeric``, see ``read_sheet``."""
    start = _first_data_row(path, rows[:_HEAD_LINES]) if numeric else 0
    sheet = Sheet(path.name, rows[:start], _tidy(pd.DataFrame(rows[start:], dtype="string[pyarrow]"), start), ",")
    return _first_table(sheet) if numeric else sheet


def read_sheet(path: Path, *, numeric: bool = True) -> Sheet:
    """With ``numeric``, the data begin at the first row of numbers; otherwise every row is data."""
    if path.suffix.lower() == ".xlsx":
        return sheet_of(path, only_table(path, workbook_sheets(path)), numeric=numeric)
    text, warnings = read_text(path)
    lines = text[:_HEAD_LETTERS].split("\n")[:_HEAD_LINES]
    separator = _separator(lines)
    if separator == _SPACES and not numeric and _is_one_column(lines):
        separator = "\t"
    rows = [_split(line, separator) for line in lines]
    start = _first_data_row(path, rows) if numeric else 0
    text = text[sum(len(line) + 1 for line in lines[:start]) :]

    last_row = text[text.rfind("\n") + 1 :]
    n_filled = len(rows[start]) - rows[start].count("")
    if numeric and 0 < len(_split(last_row, separator)) < n_filled:
        text = text.removesuffix(last_row)
        warnings += (f"The last row of '{path.name}' is cut short and was left out.",)
    may_be_padded = not text.isascii() or any(blank in text for blank in ' \t"' if blank != separator)
    usual_width = Counter(len(row) for row in rows[start:] if row).most_common(1)[0][0]
    if separator == _SPACES:
        text = "\n".join("\t".join(line.split()) for line in text.split("\n"))
    encoded = text.encode()
    del text  # A large table is not to be held three times over.
    cells = _cells(path, encoded, "\t" if separator == _SPACES else separator, usual_width)
    del encoded
    cells = _tidy(cells, start, padded=may_be_padded)
    sheet = Sheet(path.name, rows[:start], cells, separator, warnings)
    return _first_table(sheet) if numeric else sheet


def _first_table(sheet: Sheet) -> Sheet:
    """A blank row followed by other headings begins another table, such as a summary of the tracks."""
    lines = sheet.cells.index
    if not len(lines) or lines[-1] - lines[0] < len(lines):
        return sheet
    known = {cell for row in sheet.head for cell in row}
    for at in np.flatnonzero(np.diff(lines) > 1)[-_HEAD_LINES:] + 1:
        filled = [cell for cell in sheet.cells.iloc[at] if cell]
        is_heading = len(set(filled)) > 1 and not any(_NUMBER.fullmatch(cell) for cell in filled)
        if is_heading and not known.issuperset(filled):
            headed = ", ".join(filled[:4])
            note = f"Another table begins in line {lines[at]} of '{sheet.name}' ({headed}), and is not used."
            return replace(sheet, cells=sheet.cells.iloc[:at], warnings=(*sheet.warnings, note))
    return sheet


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return line.split()
    reader = csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def _separator(lines: list[str]) -> str:
    """Choose the first candidate that splits most lines. A comma comes late, because it may be the decimal mark."""
    lines = [line for line in lines if line.strip()]
    for separator in ("\t", ";", "|", ","):
        widths = Counter(len(_split(line, separator)) for line in lines)
        if sum(count for width, count in widths.items() if width > 1) > len(lines) / 2:
            spaced = separator == "," and re.fullmatch(r"\s*(-?\d+(,\d+)? +)+-?\d+,\d+\s*", lines[-1])
            return _SPACES if spaced else separator
    return _SPACES


def _is_one_column(lines: list[str]) -> bool:
    """Under a heading of one word, or of 'file name', spaces are a part of the text."""
    return any(re.fullmatch(r'(?i)"?(file|path)s?(.?(name|path)s?)?"?', line.strip()) for line in lines)


def _first_data_row(path: Path, rows: list[list[str]]) -> int:
    """Find the first row that has several numbers, and over half as many cells as most such rows."""
    counts = [sum(bool(_NUMBER.fullmatch(cell)) for cell in row) for row in rows]
    typical = Counter(len(row) for row, count in zip(rows, counts, strict=True) if count > 1).most_common(1)
    for index, (row, count) in enumerate(zip(rows, counts, strict=True)):
        if count > 1 and 2 * len(row) > typical[0][0] and not row[0].startswith("#"):
            return index
    if sum(counts) > 2 and max(counts) == 1:  # A single column, which the layouts refuse for what it is.
        return counts.index(1)
    raise DhmmError(f"'{path.name}' has no rows of numbers. A track table needs at least an x and a y column.")


def _cells(path: Path, text: bytes, separator: str, width: int) -> pd.DataFrame:
    """Split the text into a row of cells for each line. Most rows have this ``width``."""
    uneven: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        uneven[row.number - 1] = row.text
        return "skip"

    names = [str(column) for column in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(text),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),  # With threads, rows have no numbers.
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, invalid_row_handler=set_aside),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),  # As pandas keeps it.
            memory_pool=pa.system_memory_pool(),  # Arrow's own holds on to a third of a large run's peak.
        )
    except pa.ArrowInvalid as error:
        raise DhmmError(f"'{path.name}' is not a regular table ({error}). Export it again.") from error
    cells = table.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow")).set_axis(range(width), axis=1)
    if not uneven:
        return cells
    if any("\n" in row and row.count('"') % 2 for row in uneven.values()):
        raise DhmmError(f"'{path.name}' is not a regular table: a quotation mark is never closed. Export it again.")
    cells.index = np.delete(np.arange(len(cells) + len(uneven)), list(uneven))
    others = pd.DataFrame([_split(row, separator) for row in uneven.values()], list(uneven), dtype="string[pyarrow]")
    return pd.concat([cells, others]).sort_index()


def _tidy(cells: pd.DataFrame, start: int, *, padded: bool = True) -> pd.DataFrame:
    """Cells may be ``padded`` with spaces. Each step copies the table, so none is taken without need."""
    columns = {at: column.fillna("") if column.hasnans else column for at, (_, column) in enumerate(cells.items())}
    if padded:
        columns = {at: column.str.strip() for at, column in columns.items()}
    cells = pd.DataFrame(columns, copy=False).set_axis(pd.RangeIndex(start + 1, start + 1 + len(cells)))
    if not columns:
        return cells
    kept = (cells[0] != "").to_numpy(bool)
    kept = kept if kept.all() else (cells != "").any(axis=1).to_numpy(bool)
    if padded:
        kept = kept & ~cells[0].str.startswith("# ").to_numpy(bool)
    return cells if kept.all() else cells[kept]

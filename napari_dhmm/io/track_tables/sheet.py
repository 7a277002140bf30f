"""Cells of a text table or workbook, however it was saved: encoding, separator, title rows, blank rows."""

import csv
import gzip
import io
import re
import zlib
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ...errors import DhmmError
from ..limits import MAX_TABLE_BYTES, require_table_size
from .workbook import only_table, workbook_sheets

SUMMARY_ROWS = ("total", "sum", "mean", "average")  # What spreadsheets put under a table.
_HEAD_BYTES = 1 << 20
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


def sheet_of_frame(table: pd.DataFrame) -> Sheet:
    columns = [column.reset_index(drop=True) for _, column in table.items()]
    kept = [own if own.dtype in (np.int64, np.float64) and own.notna().any() else _as_text(own) for own in columns]
    return Sheet("the table", [list(map(str, table.columns))], pd.DataFrame(dict(enumerate(kept)), copy=False), ",")


def sheet_of(path: Path, rows: list[list[str]], *, numeric: bool = True) -> Sheet:
    """One sheet of a workbook."""
    start = _first_data_row(path, rows[:_HEAD_LINES]) if numeric else 0
    sheet = Sheet(path.name, rows[:start], _tidy(pd.DataFrame(rows[start:], dtype="string[pyarrow]"), start), ",")
    return _first_table(sheet) if numeric else sheet


def read_sheet(path: Path, *, numeric: bool = True) -> Sheet:
    """With ``numeric``, the data begin at the first row of numbers; otherwise every row is data."""
    if path.suffix.lower() == ".xlsx":
        return sheet_of(path, only_table(path, workbook_sheets(path)), numeric=numeric)
    data, warnings = _utf8(path)
    lines = data[:_HEAD_BYTES].decode(errors="ignore").split("\n")[:_HEAD_LINES]
    separator = _separator(lines)
    if separator == _SPACES and not numeric and _is_one_column(lines):
        separator = "\t"
    rows = [_split(line, separator) for line in lines]
    start = _first_data_row(path, rows) if numeric else 0
    width = max(map(len, rows[start:]))
    if numeric and not data.endswith(b"\n") and start < len(lines) - 1:
        last = data.rindex(b"\n") + 1
        if 0 < len(_split(data[last:].decode().strip(), separator)) < len(rows[start]) - rows[start].count(""):
            data, warnings = data[:last], (*warnings, f"The last row of '{path.name}' is cut short and was left out.")
    skipped = sum(len(line) + 1 for line in data[:_HEAD_BYTES].split(b"\n", start)[:start])
    cells = _parse(path, memoryview(data)[skipped:], separator, width)
    pa.system_memory_pool().release_unused()  # The parser's own, which is as large as the table.
    blanks = [blank for blank in (b" ", b"\t", b'"') if blank != separator.encode()]
    padded = not data.isascii() or any(data.find(blank, skipped) >= 0 for blank in blanks)
    sheet = Sheet(path.name, rows[:start], _tidy(cells, start, padded=padded), separator, warnings)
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


def _utf8(path: Path) -> tuple[bytes, tuple[str, ...]]:
    require_table_size(path.stat().st_size)
    try:
        if path.suffix.lower() == ".gz":
            with gzip.open(path) as file:
                size = 0
                while size <= MAX_TABLE_BYTES and (chunk := file.read(1 << 24)):
                    size += len(chunk)
                require_table_size(size)
                file.seek(0)
                data = file.read()
        else:
            data = path.read_bytes()
        if data[:4] in (b"\xff\xfe\0\0", b"\0\0\xfe\xff"):
            data = data.decode("utf-32").encode()
        elif data[:2] in (b"\xff\xfe", b"\xfe\xff"):
            data = data.decode("utf-16").encode()
        elif data[:64].count(0) > len(data[:64]) // 3:
            data = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le").encode()
    except (EOFError, UnicodeError, gzip.BadGzipFile, zlib.error) as error:
        raise DhmmError(f"'{path.name}' is damaged or is not text ({error}). Export it again as CSV.") from error
    data = data.removeprefix(b"\xef\xbb\xbf").rstrip(b"\x1a\0")
    if 0 in data[:_HEAD_BYTES]:
        raise DhmmError(f"'{path.name}' is not a text table. Export it as CSV, or give the file its right ending.")
    warnings: tuple[str, ...] = ()
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError:
        data = data.decode("cp1252", errors="replace").encode()
        warnings = (f"'{path.name}' is not UTF-8 and was read as Windows-1252. Numbers are safe; check any names.",)
    if not data.isascii():
        data = data.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data, warnings


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return line.split()
    return [
        cell.strip()
        for cell in next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True), [])
    ]


def _separator(lines: list[str]) -> str:
    """The first candidate that splits most lines. A comma comes late, because it may be the decimal mark."""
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
    counts = [sum(bool(_NUMBER.fullmatch(cell)) for cell in row) for row in rows]
    typical = Counter(len(row) for row, count in zip(rows, counts, strict=True) if count > 1).most_common(1)
    for index, (row, count) in enumerate(zip(rows, counts, strict=True)):
        if count > 1 and 2 * len(row) > typical[0][0] and not row[0].startswith("#"):
            return index
    if sum(counts) > 2 and max(counts) == 1:  # A single column, which the layouts refuse for what it is.
        return counts.index(1)
    raise DhmmError(f"'{path.name}' has no rows of numbers. A track table needs at least an x and a y column.")


def _parse(path: Path, data: memoryview, separator: str, width: int) -> pd.DataFrame:
    names = [str(column) for column in range(width)]
    if separator != _SPACES:
        try:
            return pyarrow.csv.read_csv(
                pa.py_buffer(data),
                pyarrow.csv.ReadOptions(column_names=names),
                pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),  # As pandas keeps it.
                memory_pool=pa.system_memory_pool(),  # Arrow's own holds on to a third of a large run's peak.
            ).to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
        except pa.ArrowInvalid:
            pass  # Rows of different lengths, which only the slower parser takes.
    text = bytes(data)
    width = max(len(line.split(None if separator == _SPACES else separator.encode())) for line in text.split(b"\n"))
    try:
        return pd.read_csv(
            io.BytesIO(text),
            sep=separator,
            names=range(width),
            dtype="string[pyarrow]",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise DhmmError(f"'{path.name}' is not a regular table ({str(error).strip()}). Export it again.") from error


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

"""The cells of an xlsx workbook, as text."""

import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from ...errors import DhmmError, missing_extra
from ..limits import require_table_size

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')


def workbook_sheets(path: Path) -> dict[str, list[list[str]]]:
    """The rows of each sheet, by its title."""
    try:
        import openpyxl
    except ImportError as error:
        raise missing_extra("Reading xlsx", "formats") from error
    try:
        with zipfile.ZipFile(path) as archive, path.open("rb") as file:
            require_table_size(sum(member.file_size for member in archive.infolist()))
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return {sheet.title: _rows(sheet, archive) for sheet in workbook.worksheets}
    except DhmmError:
        raise
    # A damaged part gives the error of whichever XML parser is installed, and all of those are SyntaxErrors.
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, SyntaxError, TypeError, ValueError) as error:
        raise DhmmError(
            f"'{path.name}' is damaged or is not an xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _rows(sheet: Any, archive: zipfile.ZipFile) -> list[list[str]]:
    from openpyxl.utils import range_boundaries

    sheet.reset_dimensions()  # Some programs state a size that is too small.
    rows = [["" if cell is None else str(cell).strip() for cell in row] for row in sheet.values]
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    # A cell that is merged over several rows holds for each. The fast mode of openpyxl does not tell of them.
    for merged in _MERGED.findall(archive.read(sheet._worksheet_path)):
        column, first, _, last = range_boundaries(merged.decode())
        for row in rows[first:last] if column <= width else ():
            row[column - 1] = rows[first - 1][column - 1]
    return rows


def only_table(path: Path, sheets: dict[str, list[list[str]]]) -> list[list[str]]:
    """A sheet of notes has a single column, or hardly a number."""

    def is_data(row: list[str]) -> bool:
        return sum(bool(re.match(r"[-+.]?\d", cell)) for cell in row) > 1

    tables = {title: rows for title, rows in sheets.items() if sum(map(is_data, rows[:200])) > 1}
    if len(tables) > 1:
        raise DhmmError(
            f"'{path.name}' has several sheets with data ({', '.join(tables)}). Choose one with --columns sheet=NAME, "
            "or, where one sheet holds x and another y, give --columns x=NAME,y=NAME."
        )
    return next(iter(tables.values()), max(sheets.values(), key=len, default=[]))

"""What a table holds, for a user who is to say which column is which."""

from dataclasses import dataclass
from pathlib import Path

from .matlab import read_variables
from .roles import labels_of
from .sheet import read_sheet, sheet_of
from .workbook import workbook_sheets

_ROWS = 8


@dataclass(frozen=True)
class Preview:
    """Per column: its ``label``, the ``choice`` that names it in --columns, and its first ``cells``."""

    labels: list[str]
    choices: list[str]
    cells: list[list[str]]


def previews(path: Path) -> dict[str, Preview]:
    """By sheet. A file without sheets has one, with no name."""
    if path.suffix.lower() == ".mat":
        variables = read_variables(path)
        labels = [f"{name} ({' x '.join(map(str, values.shape))})" for name, values in variables.items()]
        cells = [[f"{value:g}" for value in values.T.flat[:_ROWS]] for values in variables.values()]
        return {"": Preview(labels, list(variables), cells)}
    if path.suffix.lower() == ".xlsx":
        tables = {name: rows for name, rows in workbook_sheets(path).items() if len(rows) > 2 and len(rows[-1]) > 1}
        sheets = {name: sheet_of(path, rows) for name, rows in tables.items()}
    else:
        sheets = {"": read_sheet(path)}
    found = {}
    for name, sheet in sheets.items():
        labels = labels_of(sheet)
        cells = [column.head(_ROWS).tolist() for _, column in sheet.cells.items()]
        found[name] = Preview(labels, [str(at + 1) for at in range(len(labels))], cells)
    return found

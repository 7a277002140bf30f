"""A table of length_bp and rms_nm."""

from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import DhmmError
from .headings import name_and_unit
from .numbers import read_numbers
from .sheet import read_sheet

_REMEDY = "Give it the columns length_bp and rms_nm, with a row for each DNA or for each bead."
_NAMES = {
    "length": {"length": 1.0, "lengthbp": 1.0, "bp": 1.0, "lengthkb": 1e3, "lengthkbp": 1e3},
    "rms": {"rms": 1.0, "rmsnm": 1.0, "rmsum": 1e3},
}


def read_ruler_table(path: Path) -> tuple[Array, Array]:
    """Lengths in bp, and RMS in nm."""
    if not path.is_file():
        raise DhmmError(f"There is no ruler '{path}'. Check the path given to --ruler.")
    sheet = read_sheet(path)
    headings = [[name + (unit or "") for name, unit in map(name_and_unit, row)] for row in sheet.head]
    heading = next((at for at, names in enumerate(headings) if _columns(names)), None)
    if heading is None or max(columns := _columns(names := headings[heading])) >= sheet.cells.shape[1]:
        raise DhmmError(f"The ruler '{path.name}' does not have one column of lengths and one of RMS. {_REMEDY}")
    # A first row that is not all numbers would pass for a part of the heading.
    for line, row in enumerate(sheet.head[heading + 1 :], heading + 2):
        if any(character.isdigit() for character in "".join(row)):
            raise DhmmError(f"Line {line} of '{path.name}' needs a plain number in each column. Correct or delete it.")
    numbers = read_numbers(sheet, columns)
    table = np.array([numbers[at] * known[names[at]] for at, known in zip(columns, _NAMES.values(), strict=True)])
    if len(wrong := sheet.cells.index[~(table > 0).all(axis=0)]):
        raise DhmmError(f"Line {wrong[0]} of '{path.name}' needs a positive length and RMS. Correct it, or delete it.")
    if table[0].min() < 20 or table[1].min() < 5:
        raise DhmmError(f"The ruler '{path.name}' has numbers too small for bp and nm. {_REMEDY}")
    return table[0], table[1]


def _columns(names: list[str]) -> list[int]:
    """Those of the length and of the RMS, if there is just one of each."""
    found = [[at for at, name in enumerate(names) if name in known] for known in _NAMES.values()]
    return [matches[0] for matches in found] if all(len(matches) == 1 for matches in found) else []

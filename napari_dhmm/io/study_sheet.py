"""A study sheet: one row for each recording, with its condition, control and DNA."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from ..errors import DhmmError
from .concentration import (
    as_first_spelled,
    cell_concentration_nm,
    concentration_nm,
    is_bare_number,
    names_a_quantity,
    spelling_free,
    unit_of_heading,
)
from .track_tables.sheet import SUMMARY_ROWS, Sheet, read_sheet, sheet_of
from .track_tables.workbook import workbook_sheets

# What a heading says, in small letters and single words.
_HEADINGS = {
    "file": r"(file|filename|filepath)s?( .*)?|paths?",
    "condition": r"conditions?( .*)?",
    "control": r"controls?( .*)?",
    "concentration": r"(.* )?(concentrations?|conc)( .*)?",
    "construct": r"constructs?( .*)?",
    "replicate": r"(biological |technical )?(replicates?|reps?|repeats?)( .*)?",
    "day": r"days?( .*)?",
    "chamber": r"(flow )?chambers?( .*)?",
    "length": r"(dna |tether )?length (in )?bp",  # A bare "length" may be that of the recording.
}
_LARGEST_SHEET = 2_000_000
_TITLE_ROWS = 20
_FRAME = Path("the table")
_REPLICATES = ("replicate", "day", "chamber")  # Of several, the first counts.
_NOT_GIVEN = ("", "-", "n/a", "na", "nan")
Warn = Callable[[str], None]


@dataclass(frozen=True)
class Row:
    line: int
    file: Path
    control: Path | None
    condition: str
    concentration_nm: float
    construct: str
    length_bp: float | None
    replicate: str


def base_pairs(text: str) -> float | None:
    if text.lower() in _NOT_GIVEN:
        return None
    if re.fullmatch(r"\d\.\d+[eE]\+?0?[1-6]", text):
        return float(text)
    if whole := re.fullmatch(r"(?i)([1-9]\d{0,2}(?:[,.'\s]\d{3})+|[1-9]\d+)(?:[.,]0{1,2})?\s*(?:bp)?", text):
        return float(re.sub(r"\D", "", whole[1]))
    raise DhmmError(f"'{text}' is no length of DNA. Give it in whole base pairs, as in 900.")


def is_sheet(source: str | Path | pd.DataFrame) -> bool:
    return _sheet_of_files(source if isinstance(source, pd.DataFrame) else Path(source)) is not None


def read_rows(source: Path | pd.DataFrame, warn: Warn) -> list[Row] | None:
    """None if this is no study sheet. Files are relative to the sheet, and a DataFrame's to the working folder."""
    if (sheet := _sheet_of_files(source)) is None:
        return None
    path = source if isinstance(source, Path) else _FRAME
    header = sheet.cells.loc[header_line := _header_line(sheet)]
    columns = _columns(path.name, header)
    rows, amounts = [], []
    for line, cells in sheet.cells.loc[header_line:].iloc[1:].iterrows():
        # Sheets that were joined end to end repeat their header.
        if cells.equals(header) or cells[columns["file"]].lower() in SUMMARY_ROWS:
            continue
        given = {role: cells[columns[role]] if role in columns else "" for role in _HEADINGS}
        amount = given["concentration"]
        if is_bare_number(amount):
            amount += " " + _unit(path.name, header[columns["concentration"]])
        amounts.append(amount)
        with _naming(line, path):
            if sheet.separator == "," and path.suffix.lower() != ".xlsx":
                _require_no_split_number(cells, header)
            if sheet.separator == ";" and re.match(r"[1-9]\d{0,2}\.\d{3}(?!\d)", amount):
                raise DhmmError(f"the point in '{amount}' could mark thousands. Leave it out, or write a comma.")
            rows.append(_row(line, path.parent, given, amount))
    if not rows:
        raise DhmmError(f"The study sheet '{path.name}' lists no files. Add a line for each recording.")
    for warning in sheet.warnings:
        warn(warning)
    for at, heading in header.items():
        if heading and at not in columns.values():
            warn(f"The column '{heading}' of '{path.name}' is not used.")
    rows = _with_replicates(_with_conditions(_in_one_spelling(rows, warn), amounts))
    _note_what_is_missing(path.name, rows, "concentration" in columns, warn)
    return rows


@contextmanager
def _naming(line: int, path: Path) -> Iterator[None]:
    try:
        yield
    except DhmmError as error:
        raise DhmmError(f"In line {line} of '{path.name}', {error}") from None


def _sheet_of_frame(table: pd.DataFrame) -> Sheet | None:
    def text(cell: object) -> str:
        return "" if pd.isna(cell) else f"{cell:.12g}" if isinstance(cell, float) else str(cell)  # type: ignore[call-overload]

    headings = list(map(str, table.columns))
    if not headings or not _header_line(sheet_of(_FRAME, [headings], numeric=False)):
        return None
    return sheet_of(_FRAME, [headings, *([*map(text, row)] for row in table.itertuples(index=False))], numeric=False)


def _sheet_of_files(path: Path | pd.DataFrame) -> Sheet | None:
    if isinstance(path, pd.DataFrame):
        return _sheet_of_frame(path)
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx") or not path.is_file():
        return None
    if not 0 < path.stat().st_size < _LARGEST_SHEET:
        return None
    try:
        if path.suffix.lower() == ".xlsx":
            sheets = {title: sheet_of(path, rows, numeric=False) for title, rows in workbook_sheets(path).items()}
        else:
            sheets = {"": read_sheet(path, numeric=False)}
    except DhmmError:
        return None  # The table reader says what is wrong with it.
    listing = {title: sheet for title, sheet in sheets.items() if _header_line(sheet)}
    if len(listing) > 1:
        raise DhmmError(f"Several sheets of '{path.name}' list files ({', '.join(listing)}). Save one as a file alone.")
    return next(iter(listing.values()), None)


def _words(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", heading.lower()))


def _header_line(sheet: Sheet) -> int | None:
    """Of the rows that have a cell like 'file', the fullest: a title may begin with that word too."""
    n_known = {}
    for line, cells in sheet.cells.head(_TITLE_ROWS).iterrows():
        headings = [_words(cell) for cell in cells if not re.search(r"\.\w{3,4}$", cell)]
        if {"x", "y"} <= {word for heading in headings for word in heading.split()}:
            return None
        roles = [role for role, form in _HEADINGS.items() if any(re.fullmatch(form, text) for text in headings)]
        if "file" in roles:
            n_known[line] = len(roles) + any(heading in ("file", "files") for heading in headings)
    return max(n_known, key=lambda line: n_known[line], default=None)


def _columns(name: str, header: pd.Series) -> dict[str, int]:
    columns: dict[str, int] = {}
    for role, form in _HEADINGS.items():
        free = header.drop(list(columns.values()))
        fitting = [at for at, heading in free.items() if re.fullmatch(form, _words(heading))]
        # The plain word, or the word "protein", settles it.
        plain = rf"{role}( ?names?|s)?( [fpnuμµm]?m)?|.*\bprotein\b.*"
        fitting = [at for at in fitting if re.fullmatch(plain, _words(header[at]))] or fitting
        if len(fitting) > 1:
            meant = "that of the protein" if role == "concentration" else f"the {role}"
            raise DhmmError(
                f"'{name}' has the columns {' and '.join(map(repr, header[fitting]))}. Which is {meant}? Call that "
                f"one '{role}', and give the other a name without that word."
            )
        if fitting:
            columns[role] = fitting[0]
    for role in [role for role in _REPLICATES if role in columns][1:]:
        del columns[role]
    return columns


def _unit(name: str, heading: str) -> str:
    if unit := unit_of_heading(heading):
        return unit
    raise DhmmError(
        f"The column '{heading}' of '{name}' does not state one plain molar unit. Give the numbers in nM, pM or the "
        "like, and say which, as in 'concentration (pM)'."
    )


def _require_no_split_number(cells: pd.Series, header: pd.Series) -> None:
    last = max(at for at, heading in enumerate(header) if heading)
    if last + 1 < len(cells) and re.search(r"\d$", cells.iloc[last]) and re.match(r"\d", cells.iloc[last + 1]):
        raise DhmmError(
            f"'{cells.iloc[last]},{cells.iloc[last + 1]}' runs past the last heading. Write decimal points, or name "
            "every column."
        )


def _row(line: int, folder: Path, given: dict[str, str], amount: str) -> Row:
    if not given["file"]:
        raise DhmmError("no file is named. Fill it in, or delete the line.")
    file, control = (folder / given[role].replace("\\", "/") for role in ("file", "control"))
    amount_nm = cell_concentration_nm(amount) if amount else concentration_nm(given["condition"])
    has_control = given["control"].lower() not in _NOT_GIVEN
    length_bp, replicate = base_pairs(given["length"]), "".join(given[role] for role in _REPLICATES)
    replicate = "" if replicate.lower() in _NOT_GIVEN else replicate
    return Row(
        line,
        file,
        control if has_control else None,
        given["condition"],
        amount_nm,
        given["construct"],
        length_bp,
        replicate,
    )


def _in_one_spelling(rows: list[Row], warn: Warn) -> list[Row]:
    conditions = as_first_spelled([row.condition for row in rows])
    constructs = as_first_spelled([row.construct for row in rows])
    spelled = [
        replace(row, condition=condition, construct=construct)
        for row, condition, construct in zip(rows, conditions, constructs, strict=True)
    ]
    typed = [row.condition for row in rows] + [row.construct for row in rows]
    for name, first in dict(zip(typed, conditions + constructs, strict=True)).items():
        if name != first and name.casefold() == first.casefold():
            warn(f"'{name}' is taken to be '{first}', since they differ only in their capitals.")
    return spelled


def _with_conditions(rows: list[Row], amounts: list[str]) -> list[Row]:
    """Two concentrations are never one condition, and two spellings of one are never two."""
    amounts_of: dict[str, set[str]] = {}
    for row in rows:
        amounts_of.setdefault(spelling_free(row.condition), set()).add(f"{row.concentration_nm:g}")
    labels: dict[tuple[str, ...], str] = {}
    named = []
    for row, amount in zip(rows, amounts, strict=True):
        needs_amount = not row.condition or len(amounts_of[spelling_free(row.condition)]) > 1
        parts = [part for part in (row.condition, amount if needs_amount else "") if part]
        named.append(replace(row, condition=labels.setdefault(tuple(map(spelling_free, parts)), ", ".join(parts))))
    return named


def _with_replicates(rows: list[Row]) -> list[Row]:
    """'Day 1' and 'day1' are one, and so are 1 and a spreadsheet's 1.0."""
    names: dict[str, str] = {}
    plain = [re.sub(r"^(\d+)[.,]0+$", r"\1", row.replicate) for row in rows]
    spelled = [names.setdefault("".join(name.lower().split()), name) for name in plain]
    return [replace(row, replicate=name) for row, name in zip(rows, spelled, strict=True)]


def _note_what_is_missing(name: str, rows: list[Row], has_concentrations: bool, warn: Warn) -> None:
    if any(row.condition for row in rows) and (lines := [str(row.line) for row in rows if not row.condition]):
        warn(f"'{name}' gives no condition in line {', '.join(lines)}. Those recordings are pooled as 'all'.")
    is_titration = has_concentrations or any(row.concentration_nm >= 0 for row in rows)
    for condition in dict.fromkeys(row.condition for row in rows if math.isnan(row.concentration_nm)):
        if condition and (is_titration or names_a_quantity(condition)):
            warn(
                f"'{condition}' gives no one clear concentration of protein, and is in no titration. To give one, "
                "fill in the column 'concentration'."
            )

"""What a study consists of: inputs from the command line, or a sheet of file, condition and control."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..errors import DhmmError
from ..io.sources import recording_identity
from ..io.tables.sheet import read_sheet
from ..settings import Settings

_COLUMNS = ("file", "condition", "control", "concentration", "construct", "length")
_NANOMOLAR = {"p": 1e-3, "n": 1.0, "u": 1e3, "\N{GREEK SMALL LETTER MU}": 1e3, "m": 1e6}
_LARGEST_SHEET = 2_000_000
_TABLES = ("all_beads", "conditions", "shared_states", "shared_rates", "shared_components", "titration", "ruler")
_RESERVED = (*(f"{name}.csv" for name in _TABLES), "report.html", "study.json")
# What may differ between the recordings of one fit.
EDITS = {
    *("include", "exclude", "exclude_span", "keep_states"),
    *("start", "end", "protein_added", "min_rms", "max_rms", "max_axis_ratio"),
}


@dataclass(frozen=True)
class Job:
    """Recordings of one ``condition`` are fitted together. ``edits`` holds the options in EDITS, as set in napari."""

    path: Path
    condition: str = "all"
    control: Path | None = None
    concentration_nm: float = math.nan
    construct: str = ""
    length_bp: float | None = None
    edits: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def described(
        cls, path: Path, control: Path | None, condition: str, amount_nm: float, construct: str, length: str
    ) -> "Job":
        """The name of its condition includes whatever else sets it apart: the DNA, by its name or else its length."""
        job = cls(path, condition, control, amount_nm, construct, _base_pairs(length))
        return replace(job, condition=", ".join(dict.fromkeys(filter(None, [job.dna, condition]))) or "all")

    @property
    def dna(self) -> str:
        return self.construct or (f"{self.length_bp:g} bp" if self.length_bp else "")

    def settings(self, of_the_study: Settings) -> Settings:
        control = {"control": self.control.resolve()} if self.control else {}
        return of_the_study.replace(kd=None, **control, **self.edits)


def _base_pairs(text: str) -> float | None:
    if text.lower() in ("", "-", "n/a", "na", "nan"):
        return None
    if re.fullmatch(r"\d\.\d+[eE]\+?0?[1-6]", text):
        return float(text)
    if whole := re.fullmatch(r"(?i)([1-9]\d{0,2}(?:[,.'\s]\d{3})+|[1-9]\d+)(?:[.,]0{1,2})?\s*(?:bp)?", text):
        return float(re.sub(r"\D", "", whole[1]))
    raise DhmmError(f"'{text}' is no length of DNA. Give it in whole base pairs, as in 900.")


def concentration_nm(text: str, unit: str = "") -> float:
    """From text such as '100 nM' or 'LacI 0.5uM'. A bare number takes the unit of its heading. NaN if there is none."""
    text = unicodedata.normalize("NFKC", f"{text} {unit}" if re.fullmatch(r"[\d.,]+", text) else text)
    if re.fullmatch(r"0+([.,]0*)?\s*", text):
        return 0.0
    found = re.findall(r"(?<![\d.,])(\d*[.,]?\d+(?:e[-+]?\d+)?)\s*((?i:[pnum\N{GREEK SMALL LETTER MU}]))M\b", text)
    if len(found) != 1 or re.fullmatch(r"[1-9]\d{0,2},\d{3}", found[0][0]):
        return math.nan
    return float(found[0][0].replace(",", ".")) * _NANOMOLAR[found[0][1].lower()]


def read_study_sheet(path: Path, warn: Callable[[str], None] = lambda _: None) -> list[Job] | None:
    """The jobs, or None if this is no study sheet. Files are relative to the sheet."""
    if (
        path.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx")
        or not path.is_file()
        or not 0 < path.stat().st_size < _LARGEST_SHEET
    ):
        return None
    try:
        sheet = read_sheet(path, numeric=False)
    except DhmmError:
        return None  # The table reader says what is wrong with it.
    cells = sheet.cells
    for _, row in cells.head(20).iterrows():
        names = [re.split(r"[\s(\[_]", cell.lower())[0].removesuffix("s").replace("filename", "file") for cell in row]
        if "file" in names and not {"x", "y"} & set(names):
            break
    else:
        return None
    if "length" in names and not re.fullmatch(r"(?i)length[\s(\[_]*bp[)\]]?", row.iloc[names.index("length")].strip()):
        names[names.index("length")] = ""  # It may be that of the recording.
    unit = "nM"
    if "concentration" in names and (
        stated := re.search(r"[\s(\[_](\wM)\b", row.iloc[names.index("concentration")], re.IGNORECASE)
    ):
        unit = stated[1][0] + "M"
    jobs = []
    for number, values in cells.loc[row.name :].iloc[1:].iterrows():
        file, condition, control, amount, construct, length = (
            values.iloc[names.index(name)] if name in names else "" for name in _COLUMNS
        )
        if not file:
            raise DhmmError(f"Line {number} of '{path.name}' names no file. Fill it in, or delete the line.")
        file_path, control_path = (path.parent / text.replace("\\", "/") for text in (file, control))
        label = condition or (f"{amount} {unit}" if re.fullmatch(r"[\d.,]+", amount) else amount)
        amount_nm = concentration_nm(amount, unit) if amount else concentration_nm(condition)
        try:
            jobs.append(
                Job.described(file_path, control_path if control else None, label, amount_nm, construct, length)
            )
        except DhmmError as error:
            raise DhmmError(f"In line {number} of '{path.name}', {error}") from None
    if not jobs:
        raise DhmmError(f"The study sheet '{path.name}' lists no files. Add a line for each recording.")
    unused = [
        f"The column '{cell}' of '{path.name}' is not used."
        for cell, name in zip(row, names, strict=True)
        if cell and name not in _COLUMNS
    ]
    for warning in (*sheet.warnings, *unused):
        warn(warning)
    return jobs


def once_each(jobs: list[Job], settings: Settings, warn: Callable[[str], None]) -> list[Job]:
    """A recording in several files may be listed by each of them, and still counts once."""
    first: dict[object, Job] = {}
    kept = []
    for job in jobs:
        earlier = first.setdefault(recording_identity(job.path, settings), job)
        if earlier.path.resolve() == job.path.resolve():
            kept.append(job)
        elif (job.condition, job.control) != (earlier.condition, earlier.control):
            raise DhmmError(
                f"'{job.path.name}' and '{earlier.path.name}' are one recording, but are given different conditions "
                "or controls. List it once."
            )
        else:
            warn(f"'{job.path.name}' is part of the recording '{earlier.path.name}', which counts once.")
    return kept


def folder_names(jobs: list[Job]) -> list[str]:
    """Each input's own name, with its parent folder's in front where names repeat."""
    if len(paths := [job.path.resolve() for job in jobs]) > len(set(paths)):
        twice = next(path for path in paths if paths.count(path) > 1)
        raise DhmmError(f"'{twice}' is listed twice, which would count its beads twice. List it once.")
    stems = [path.stem.lower() for path in paths]
    names: list[str] = []
    for path, stem in zip(paths, stems, strict=True):
        name = (path.stem if stems.count(stem) == 1 else f"{path.parent.name}_{path.name.replace('.', '_')}").lstrip(
            "."
        )
        while not name or name.lower() in (*_RESERVED, *map(str.lower, names)):
            name += "_"
        names.append(name)
    return names

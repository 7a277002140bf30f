"""What a study consists of: inputs from the command line, or a sheet of file, condition and control."""

import filecmp
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import DhmmError
from ..io.result_folder.own_files import STUDY_FILES
from ..io.sources import recording_identity
from ..io.study_sheet import read_rows
from ..settings import Settings

# What may differ between the recordings of one fit.
EDITS = {
    *("include", "exclude", "exclude_span", "keep_states", "reviewed", "note"),
    *("start", "end", "protein_added", "period", "min_rms", "max_rms", "max_axis_ratio"),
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
    replicate: str = ""

    @classmethod
    def described(
        cls,
        path: Path,
        control: Path | None,
        condition: str,
        amount_nm: float,
        construct: str,
        length_bp: float | None,
        replicate: str = "",
    ) -> "Job":
        """The name of its condition includes whatever else sets it apart: the DNA, by its name or else its length."""
        job = cls(path, condition, control, amount_nm, construct, length_bp, replicate=replicate)
        return replace(job, condition=", ".join(dict.fromkeys(filter(None, [job.dna, condition]))) or "all")

    @property
    def dna(self) -> str:
        return self.construct or (f"{self.length_bp:g} bp" if self.length_bp else "")

    def settings(self, of_the_study: Settings) -> Settings:
        control = {"control": self.control.resolve()} if self.control else {}
        return of_the_study.replace(kd=None, reference=None, **control, **self.edits)


def is_same_place(stored: Path, path: Path, study: Path) -> bool:
    """Whether a path that was stored in this study means ``path``, though the project has moved since."""
    path = path.resolve()
    project = next((folder for folder in path.parents if study.resolve().is_relative_to(folder)), None)
    if stored == path or project is None:
        return stored == path
    inside = path.relative_to(project).parts
    former = Path(*stored.parts[: -len(inside)])
    return stored.parts[-len(inside) :] == inside and not former.is_relative_to(project)


def read_study_sheet(path: Path | pd.DataFrame, warn: Callable[[str], None] = lambda _: None) -> list[Job] | None:
    """The jobs, or None if this is no study sheet."""
    if (rows := read_rows(path, warn)) is None:
        return None
    return [
        Job.described(
            row.file, row.control, row.condition, row.concentration_nm, row.construct, row.length_bp, row.replicate
        )
        for row in rows
    ]


def once_each(jobs: list[Job], settings: Settings, warn: Callable[[str], None]) -> list[Job]:
    """A recording in several files may be listed by each of them, or be there in two copies, and counts once."""
    first: dict[object, Job] = {}
    kept: list[Job] = []
    for job in jobs:
        original = next((other for other in kept if _is_copy(job.path, other.path)), None)
        earlier = original or first.setdefault(recording_identity(job.path, settings), job)
        if earlier.path.resolve() == job.path.resolve():
            kept.append(job)
        elif (job.condition, job.control) != (earlier.condition, earlier.control):
            raise DhmmError(
                f"'{job.path.name}' and '{earlier.path.name}' are one recording, but are given different conditions "
                "or controls. List it once."
            )
        else:
            relation = "a copy of" if original else "part of the recording"
            warn(f"'{job.path.name}' is {relation} '{earlier.path.name}', which counts once.")
    return kept


def _is_copy(path: Path, other: Path) -> bool:
    return path.is_file() and other.is_file() and filecmp.cmp(path, other, shallow=False)


def require_replicates_throughout(jobs: list[Job]) -> None:
    """Within a condition, since its recordings are fitted together."""
    with_replicates = {job.condition for job in jobs if job.replicate}
    if without := [job.path.name for job in jobs if job.condition in with_replicates and not job.replicate]:
        raise DhmmError(
            f"No replicate is given for {', '.join(without)}, as it is for others of the condition. Fill it in."
        )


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
        while not name or name.lower() in (*STUDY_FILES, *map(str.lower, names)):
            name += "_"
        names.append(name)
    return names

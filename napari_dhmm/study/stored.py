"""What a recording's folder holds already, and which stages must be done again for it to be current."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import TO_OVERWRITE, DhmmError
from ..io.inputs import Description, checksum_of, option_inputs, still_describes
from ..io.result_folder import folder as result_folder
from ..io.result_folder.csv_files import read_csv
from ..io.result_folder.own_files import edited_files
from ..pipeline.carrying_over import with_carried_options
from ..pipeline.edits import anchors_px
from ..settings import FILE_OPTIONS, Settings, flag, options_of_stage
from .jobs import EDITS, Job, is_same_place

# Stored tracks can be given another scale, clock or time range, if their file is no longer at hand.
_CORRECTABLE = {"pixel_size", "frame_interval", "start", "end"}


@dataclass(frozen=True)
class Stored:
    """The state of one recording of a study.

    Attributes
    ----------
    settings
        The options that are wanted for it now.
    run
        The run.json in its folder, or None if there is no result yet.
    read_again
        Why the stored tracks do not serve. It is empty if they do.
    inputs
        The files that its options name, as they are now, by the option.
    anchors_px
        Where the stored beads of a movie lie, by their ids, which is what the user's edits refer to.
    """

    settings: Settings
    run: dict[str, Any] | None = None
    read_again: str = ""
    inputs: Mapping[str, Description] | None = None
    anchors_px: Mapping[str, tuple[float, float]] | None = None

    @property
    def has_tracks(self) -> bool:
        return self.run is not None and not self.read_again

    def has_its_report(self, folder: Path) -> bool:
        assert self.run is not None
        return (folder / "report.html").is_file() and not _changed("report", self.run, self.settings)


def inspect(job: Job, folder: Path, of_the_study: Settings, overwrite: bool) -> Stored:
    """Compare a recording's folder with its files and its options as they are now. Files count by their content."""
    settings = with_carried_options(job.path, job.settings(of_the_study), {*EDITS, "control"})
    if not result_folder.has_run(folder):
        result_folder.require_writable(folder, overwrite)
        return Stored(settings)
    result_folder.require_writable(folder, overwrite=True)
    try:
        run = result_folder.read_run(folder)
    except DhmmError:
        if overwrite:
            return Stored(settings)
        raise
    inputs = _inputs_now(run, settings, folder.parent)
    if not job.path.exists():
        _require_that_the_tracks_serve(job, folder, run, settings)
        read_again = ""
    else:
        read_again = "you asked to overwrite it" if overwrite else _why_read_again(job, folder, run, settings, inputs)
    if not (overwrite or run.get("group")):
        _require_the_same_analysis(job, folder, run, settings)
    return Stored(
        settings,
        run,
        read_again,
        inputs,
        anchors_px(read_csv(folder / "beads.csv")) if _can_be_read(folder, run) else None,
    )


def fit_key(
    members: list[tuple[Description, Mapping[str, Description], Settings, str]],
    condition: str,
    reference_nm: float | None,
) -> str:
    """Compute a checksum of all that decides the numbers of a condition.

    Each of the ``members`` is a recording, the files that its options name, those options, and its replicate.
    """
    names = (options_of_stage("reading") | options_of_stage("fit")) - set(FILE_OPTIONS)
    decisive = [
        [
            checksum_of(source) or source["name"],
            {option: checksum_of(file) or file["name"] for option, file in inputs.items()},
            settings.model_dump(mode="json", include=names, exclude_defaults=True),
            replicate,
        ]
        for source, inputs, settings, replicate in members
    ]
    text = json.dumps([__version__, condition, reference_nm, decisive], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _inputs_now(run: dict[str, Any], settings: Settings, study: Path) -> dict[str, Description]:
    """A control or the like that has been archived since counts as what it was."""
    inputs = option_inputs(settings)
    for option, now in inputs.items():
        then = run["option_inputs"].get(option, {})
        if (
            not now["path"]
            and then.get("path")
            and is_same_place(Path(then["path"]), Path(getattr(settings, option)), study)
        ):
            inputs[option] = then
    return inputs


def _changed(stage: str, run: dict[str, Any], settings: Settings) -> set[str]:
    """Collect the options of a stage that differ from the stored ones. Files are compared elsewhere, by content."""
    then = Settings(**run["requested"])
    names = options_of_stage(stage) - set(FILE_OPTIONS)
    return {name for name in names if getattr(then, name) != getattr(settings, name)}


def _changed_reading(run: dict[str, Any], settings: Settings) -> set[str]:
    """A time range within the stored one needs no new reading."""
    then, changed = Settings(**run["requested"]), _changed("reading", run, settings)
    if (settings.start or 0) >= (then.start or 0):
        changed.discard("start")
    if then.end is None or (settings.end is not None and settings.end <= then.end):
        changed.discard("end")
    return changed


def _why_read_again(
    job: Job, folder: Path, run: dict[str, Any], settings: Settings, inputs: Mapping[str, Description]
) -> str:
    if run["version"] != __version__:
        return f"its result was made by napari-dhmm {run['version']}"
    if not _can_be_read(folder, run) or {f"{name}.csv" for name in run["tables"]} & edited_files(folder):
        return "a table of its result was changed or deleted"
    changed = _changed_reading(run, settings)
    then, now = (checksum_of(described.get("background", {})) for described in (run["option_inputs"], inputs))
    if changed := changed | ({"background"} if then != now else set()):
        return f"{_flags(changed)} changed"
    if not still_describes(run["input"], job.path, settings):
        return "its file has changed"
    return ""


def _can_be_read(folder: Path, run: dict[str, Any]) -> bool:
    try:
        has_beads = "bead" in read_csv(folder / "beads.csv")
    except DhmmError:
        return False
    return has_beads and all((folder / f"{name}.csv").is_file() for name in run["tables"])


def _require_that_the_tracks_serve(job: Job, folder: Path, run: dict[str, Any], settings: Settings) -> None:
    """A raw file may have been archived since it was analysed, and its stored tracks then stand in for it."""
    stored_path = run["input"]["path"]  # A result that was made from Python may have none.
    if stored_path and not is_same_place(Path(stored_path), job.path, folder.parent):
        raise DhmmError(
            f"'{job.path}' does not exist, and the result in '{folder}' is of another file, "
            f"'{Path(stored_path).name}'. Check the name and the folder."
        )
    if not _can_be_read(folder, run):
        raise DhmmError(
            f"A table in '{folder}' is missing or damaged, and '{job.path}' does not exist. Restore one of them."
        )
    if changed := _changed_reading(run, settings) - _CORRECTABLE:
        raise DhmmError(
            f"'{job.path}' does not exist, so it cannot be read again with another {_flags(changed)}. Restore the "
            "file, or give the options that it was read with."
        )


def _require_the_same_analysis(job: Job, folder: Path, run: dict[str, Any], settings: Settings) -> None:
    """A result that no study wrote is the user's own work, which a study takes over only if nothing of it is lost."""
    is_other_file = bool(run["input"]["path"]) and job.path.exists() and run["input"]["name"] != job.path.name
    if is_other_file or _changed("reading", run, settings) or _changed("fit", run, settings):
        raise DhmmError(
            f"'{folder}' holds a result of another file or of other settings, which this study did not write. "
            f"Choose another folder. {TO_OVERWRITE}"
        )


def _flags(names: set[str]) -> str:
    return " and ".join(map(flag, sorted(names)))

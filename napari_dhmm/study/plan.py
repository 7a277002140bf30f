"""study.json: the recordings and settings of a study, with the edits that were made to each recording."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import DhmmError
from ..io.inputs import checksum_of, still_describes
from ..io.result_folder import folder as result_folder
from ..io.result_folder.csv_files import read_csv
from ..io.result_folder.folder import is_study as is_study
from ..io.result_folder.own_files import PLAN_FILE, own_files
from ..io.result_folder.provenance import with_full_paths, with_stored_paths, write_settings
from ..settings import Settings, without_retired_options
from .jobs import Job, folder_names, is_same_place
from .steps import Outcome

# Version 1 has no replicates, and only absolute paths. Version 2 has no ~ and no alias for a user's folder in them.
FORMAT_VERSION = 3


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    settings: Settings

    @property
    def by_folder(self) -> dict[str, Job]:
        return dict(zip(folder_names(self.jobs), self.jobs, strict=True))

    def with_edits_from(self, folder: Path) -> "Plan":
        """A study that is run again keeps the edits that were made in napari, wherever its files have moved."""
        if PLAN_FILE not in own_files(folder):
            return self
        edited = {name: job for name, job in Plan.read(folder).by_folder.items() if job.edits}

        listed = {job.path.resolve() for job in self.jobs}
        # The edits of a file that is still listed in its place are for that file alone.
        moved = {name: earlier for name, earlier in edited.items() if earlier.path not in listed}

        def edits_of(job: Job) -> dict[str, Any]:
            if job.path.resolve() in (in_place := {earlier.path: earlier for earlier in edited.values()}):
                return job.edits or in_place[job.path.resolve()].edits
            same = (
                earlier.edits
                for name, earlier in moved.items()
                if is_same_place(earlier.path, job.path, folder) or _is_result_of(job, folder / name, self.settings)
            )
            return job.edits or next(same, {})

        return replace(self, jobs=[replace(job, edits=edits_of(job)) for job in self.jobs])

    def as_run(self, outcomes: list[Outcome]) -> "Plan":
        """Take over the edits under the ids that the beads have after this run."""
        now = {outcome.job.path: outcome.job for outcome in outcomes}
        return replace(self, jobs=[now.get(job.path, job) for job in self.jobs])

    def write(self, folder: Path, stage: Path, provenance: dict[str, Any]) -> None:
        stored = {
            "format_version": FORMAT_VERSION,
            "settings": self.settings.changed(),
            "recordings": [_stored(job) for job in self.jobs],
        }
        text = json.dumps(with_stored_paths(stored | provenance, folder), indent=1, allow_nan=False)
        (stage / PLAN_FILE).write_text(text + "\n", encoding="utf-8")
        write_settings(self.settings, folder, stage)

    @classmethod
    def read(cls, folder: Path) -> "Plan":
        result_folder.finish_commit(folder)
        if not (path := folder / PLAN_FILE).is_file():
            return _from_the_results(folder)
        try:
            stored = with_full_paths(json.loads(path.read_bytes()), folder)
            if stored["format_version"] <= FORMAT_VERSION:
                return cls(
                    [_restored(**job) for job in stored["recordings"]],
                    Settings(**without_retired_options(stored["settings"])),
                )
        except (ValueError, KeyError, TypeError) as error:
            raise DhmmError(
                f"'{path}' is damaged. Restore it, or delete it and with it the edits made in napari."
            ) from error
        raise DhmmError(f"'{path}' has a newer format than this napari-dhmm reads. Upgrade napari-dhmm.")


def _is_result_of(job: Job, folder: Path, settings: Settings) -> bool:
    """Whether the result in the folder is of a file with the same content, which may have been renamed since."""
    if not (job.path.exists() and result_folder.has_run(folder)):
        return False
    then = result_folder.read_run(folder)["input"]
    if job.path.is_file() and then.get("bytes") != job.path.stat().st_size:
        return False
    if not checksum_of(then):  # Results before format 3 have only the name and the size.
        return then["name"] == job.path.name
    return still_describes(then, job.path, settings)


def _stored(job: Job) -> dict[str, Any]:
    return {
        "path": str(job.path.resolve()),
        "condition": job.condition,
        "control": job.control and str(job.control.resolve()),
        "construct": job.construct,
        "length_bp": job.length_bp,
        **({} if math.isnan(job.concentration_nm) else {"concentration_nm": job.concentration_nm}),
        "edits": job.edits,
        "replicate": job.replicate,
    }


def _restored(path: str, control: str | None, **others: Any) -> Job:
    return Job(Path(path), control=Path(control) if control else None, **others)


def _from_the_results(folder: Path) -> Plan:
    """A study with results of format 1 has no study.json, but they hold all of it."""
    jobs, settings = [], Settings()
    for row in read_csv(folder / "all_beads.csv").drop_duplicates("folder").itertuples():
        run = result_folder.read_run(folder / row.folder)
        settings = Settings(**run["requested"])
        control = Path(settings.control) if settings.control else None
        jobs.append(Job(Path(run["input"]["path"] or row.file), row.condition, control, row.concentration_nm))
    return Plan(jobs, settings if settings.looped_control else settings.replace(control=None))

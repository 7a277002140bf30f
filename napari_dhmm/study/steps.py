"""The steps that a study takes for its recordings.

They are plain functions of their arguments, so that they run here or on a cluster alike.
"""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from ..analysis import CHECKPOINTS, Analysis, load
from ..errors import DhmmError
from ..io.inputs import changed_while_read
from ..io.result_folder import folder as result_folder
from ..io.result_folder.csv_files import read_csv
from ..io.result_folder.lock import claimed
from ..io.result_folder.own_files import POOLED_TABLES
from ..pipeline.controls import require_step_sources
from ..pipeline.edits import Edits, anchors_px, new_ids
from ..pipeline.fitting import Prepared, fit_recordings, prepare
from ..pipeline.reading import read_input, stored_recording
from ..progress import Progress
from ..raw_tracks import RawTracks
from ..settings import Settings
from ..tables.trace_tables import beads_table
from ..traces.clean import clean
from .jobs import Job
from .stored import Stored, fit_key

# Within this ratio of frame intervals, a bead's mobility absorbs the difference. Beyond it the step shapes differ.
_SIMILAR_INTERVALS = 1.5
_WAIT_FOR_LOST_WORKER_S = 60  # One that the cluster has given up may still be writing.


@dataclass(frozen=True)
class Outcome:
    """What became of one recording.

    ``how`` says in words what was done for it. ``pooled`` holds the tables of the joint fit that it was in, and
    ``label`` names that fit. The ``job`` has the user's edits under the ids that its beads have now.
    """

    job: Job
    folder: Path
    error: str = ""
    skipped: bool = False
    how: str = ""
    label: str = ""
    pooled: dict[str, pd.DataFrame] = field(default_factory=dict)

    def pooled_value(self, quantity: str) -> float:
        """Give one value of its population.csv, or NaN."""
        return (
            float(self.pooled["population"].set_index("quantity").value.get(quantity, math.nan))
            if self.pooled
            else math.nan
        )


def read(job: Job, folder: Path, stored: Stored, progress: Progress) -> Prepared:
    """Read a recording from its own file. Tracking is checkpointed in the folder until the result is there."""
    settings = stored.settings
    require_step_sources(settings)
    recording, source = read_input(job.path.resolve(), settings, progress, folder / CHECKPOINTS)
    if changed_while_read(source):
        raise DhmmError(f"'{job.path.name}' changed while it was read. Run the study again once it has been written.")
    if job.edits and stored.anchors_px and recording.from_movie:
        settings = _with_edits_moved(settings, stored, recording)
    return prepare(recording, settings, source, progress, folder / CHECKPOINTS)


def _with_edits_moved(settings: Settings, stored: Stored, recording: RawTracks) -> Settings:
    """Tracking again may number the beads otherwise, so each edit goes to the bead that is in the same place."""
    assert stored.run is not None and stored.anchors_px is not None
    now_px = anchors_px(beads_table(recording, clean(recording, settings).traces, {}))
    ids = new_ids(stored.anchors_px, now_px, recording.found["bead_diameter"])
    return settings.replace(**Edits.of(settings).renamed(ids).options)


def read_stored(folder: Path, settings: Settings, progress: Progress) -> Prepared:
    require_step_sources(settings)
    result = load(folder)
    prepared = prepare(
        stored_recording(result, settings), settings, result.run["input"], progress, folder / CHECKPOINTS
    )
    tracked_with = {name: file for name, file in result.run["option_inputs"].items() if name == "background"}
    return replace(prepared, inputs=prepared.inputs | tracked_with)


def fit(
    recordings: list[Prepared],
    condition: str,
    replicates: list[str],
    reference_nm: float | None,
    dead_time_s: float | None,
    progress: Progress,
) -> list[Analysis]:
    recordings = [
        replace(recording, prefix=f"{at}/", replicate=replicates[at]) for at, recording in enumerate(recordings)
    ]
    key = fit_key(
        [(recording.source, recording.inputs, recording.settings, recording.replicate) for recording in recordings],
        condition,
        reference_nm,
    )
    classes = _by_frame_interval(recordings)
    analyses: dict[str, Analysis] = {}
    for members in classes:
        group = {
            "condition": condition,
            "reference_nm": reference_nm,
            "dead_time_s": dead_time_s,
            "fit": key,
            "label": condition if len(classes) == 1 else f"{condition}, {members[0].recording.dt_s:.3g} s frames",
            "inputs": [recording.source["name"] for recording in members],
        }
        fitted = fit_recordings(members, progress, group=group)
        analyses |= {recording.prefix: analysis for recording, analysis in zip(members, fitted, strict=True)}
    return [analyses[recording.prefix] for recording in recordings]


def _by_frame_interval(recordings: list[Prepared]) -> list[list[Prepared]]:
    classes: list[list[Prepared]] = []
    for prepared in sorted(recordings, key=lambda prepared: prepared.recording.dt_s):
        if not classes or prepared.recording.dt_s > _SIMILAR_INTERVALS * classes[-1][0].recording.dt_s:
            classes.append([])
        classes[-1].append(prepared)
    return classes


def one_of(analyses: list[Analysis], at: int) -> Analysis:
    return analyses[at]


def write(analysis: Analysis, job: Job, folder: Path, how: str) -> Outcome:
    with claimed(folder, _WAIT_FOR_LOST_WORKER_S):
        analysis.save(folder, overwrite=True)
    result_folder.discard(folder / CHECKPOINTS)
    now = analysis.settings.model_dump(mode="json", include=set(job.edits))
    if n_lost := len(Edits.of(Settings(**job.edits)).beads) - len(Edits.of(Settings(**now)).beads):
        how += f"; {n_lost} edited bead(s) were not tracked again, so their edits are gone"
    return replace(as_stored(replace(job, edits=now), folder), skipped=False, how=how)


def report_again(job: Job, folder: Path, settings: Settings) -> Outcome:
    """Write the report and the figures of a stored result as these options ask. Its numbers stay as they are."""
    result = load(folder).with_report_options(settings)
    return write(result, job, folder, "already fitted; its report was written again")


def as_stored(job: Job, folder: Path) -> Outcome:
    run, done = result_folder.read_run(folder), Outcome(job, folder, skipped=True, how="skipped, already done")
    if run["pooling"] != "joint":  # An earlier release fitted its beads one by one.
        return replace(done, label=job.condition)
    pooled = {name: read_csv(folder / f"{name}.csv") for name in POOLED_TABLES if name in run["tables"]}
    return replace(done, label=run["group"]["label"], pooled=pooled)

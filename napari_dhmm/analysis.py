"""The result of a run, with its folder on disk."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .arrays import return_freed_memory
from .errors import DhmmError
from .io.inputs import describe_input
from .io.result_folder import folder as result_folder
from .io.result_folder.csv_files import read_csv, write_csv
from .io.result_folder.lock import claimed
from .io.result_folder.own_files import JOURNAL_FILES, PICTURES, TABLES
from .io.result_folder.provenance import with_stored_paths, write_settings
from .io.study_sheet import is_sheet
from .io.track_tables.table import read_table
from .kinetics.inference.solution import Solution
from .raw_tracks import BeadId
from .report.page import result_in_brief, write_report
from .settings import Settings, input_files, options_of_stage
from .tables.assemble import assemble_result
from .tables.result import ResultTables
from .tables.trace_tables import FLAG_NAMES, with_the_review
from .traces.clean import clean

CHECKPOINTS = ".checkpoint"


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(ResultTables):
    """The ``solutions`` only make a refit faster, and are not saved."""

    solutions: tuple[Solution, ...] = ()

    def __repr__(self) -> str:
        return f"<Analysis of {self.run['input']['name']}: {len(self.beads)} beads, {len(self.warnings)} warnings>"

    def _repr_html_(self) -> str:
        return result_in_brief(self, repr(self)[1:-1])

    def plot_names(self, bead: BeadId | None = None) -> list[str]:
        """Of the plots of all beads, or of those of one."""
        from .report.on_axes import of_a_result

        return list(of_a_result(self, bead))

    def plot(self, name: str, ax: Any = None, *, bead: BeadId | None = None) -> Any:
        """Draws one of ``plot_names(bead)`` on these matplotlib Axes, or on new ones, and returns them."""
        from .report.on_axes import of_a_result, paint

        return paint(of_a_result(self, bead), name, ax, " Give a bead for its own plots." * (bead is None))

    def with_report_options(self, settings: Settings) -> "Analysis":
        """Take those of these options that change no number, such as the notes on beads."""
        options = settings.model_dump(mode="json", include=options_of_stage("report"))
        requested = Settings(**self.run["requested"]).replace(**options).model_dump(mode="json", exclude_defaults=True)
        run = self.run | {"settings": self.run["settings"] | options, "requested": requested}
        return replace(self, run=run, beads=with_the_review(self.beads, settings))

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the result folder. An earlier result there is replaced only with ``overwrite``, and never in part."""
        folder, inputs = Path(folder), [self.run["input"]["path"], *input_files(self.settings)]
        result_folder.require_writable(folder, overwrite, inputs)
        with claimed(folder):
            result_folder.require_writable(folder, overwrite)  # Another run may just have finished there.
            self._write(folder)

    def _write(self, folder: Path) -> None:
        return_freed_memory()  # That of the traces, which the tables have replaced.
        with result_folder.staged(folder) as stage, ThreadPoolExecutor(1) as meanwhile:
            tables = meanwhile.submit(self._write_tables, stage)
            if self.fitted:
                write_report(self, stage / "report.html", stage / "figures", self.settings.figures)
            tables.result()
            write_settings(Settings(**self.run["requested"]), folder, stage)
            result_folder.write_run(with_stored_paths(self.run, folder), stage)

    def _write_tables(self, stage: Path) -> None:
        for name in TABLES:
            if len((table := getattr(self, name)).columns):
                write_csv(table, stage / f"{name}.csv")
        for name, file in PICTURES.items():
            if (picture := getattr(self, name)) is not None:
                result_folder.write_picture(picture, stage / file)


def _recover(folder: Path) -> Analysis:
    """The tracks that a live run had written when it was killed."""
    positions, saved_settings = (folder / name for name in JOURNAL_FILES)
    settings = Settings.load(saved_settings)
    recording = read_table(positions, settings)
    note = "This live run was interrupted; these are the positions that it had saved."
    recording = replace(recording, warnings=(note, *recording.warnings))
    source = describe_input(folder, settings)
    return Analysis(**assemble_result(recording, settings, source, {}, clean(recording, settings)))


def _as_written(tracks: pd.DataFrame, beads: pd.DataFrame, fields: list[str]) -> pd.DataFrame:
    """With the types of a fresh result, and in its order, even if it has been sorted in a spreadsheet since."""
    tracks["field"], tracks["flag"] = (
        tracks.field.cat.set_categories(fields),
        tracks.flag.cat.set_categories(FLAG_NAMES),
    )
    tracks["frame"], tracks["state"] = tracks.frame.astype("int64"), tracks.state.astype("Int8")
    ids, times_s = tracks.bead.array, tracks.time_s.to_numpy()
    same_bead = np.asarray(ids[1:] == ids[:-1], bool)
    if np.sum(~same_bead) + 1 == len(beads) and not np.any(same_bead & (times_s[1:] <= times_s[:-1])):
        return tracks
    places = tracks.bead.map({bead: at for at, bead in enumerate(beads.bead)})
    return tracks.iloc[np.lexsort((times_s, places))].reset_index(drop=True)


def load(folder: str | Path) -> Analysis:
    """Read a result folder as it was saved. Nothing is refitted, and the movie is not needed."""
    folder = Path(folder)
    if result_folder.is_study(folder) and not result_folder.is_result(folder):
        raise DhmmError(f"'{folder}' is a study folder. Open it with load_study(), or give one of the results in it.")
    if is_sheet(folder):
        raise DhmmError(
            f"'{folder}' is a study sheet. Give it to analyze_study(), and that one's folder to load_study()."
        )
    if result_folder.is_unfinished_live_run(folder):
        return _recover(folder)
    run = result_folder.read_run(folder)
    try:
        tables = {name: read_csv(folder / f"{name}.csv") for name in run["tables"] if name in TABLES}
        for table in tables.values():
            if "bead" in table:
                table["bead"] = table.bead.astype("int64" if run["numeric_ids"] else tables["beads"].bead.dtype)
        tables["tracks"] = _as_written(tables["tracks"], tables["beads"], run["clock"]["fields"])
    except (KeyError, AttributeError, TypeError, ValueError) as error:
        if isinstance(error, DhmmError):
            raise
        raise DhmmError(
            f"The result in '{folder}' has been altered ({error}). Restore it, or run the analysis again."
        ) from error
    pictures: dict[str, Any] = {name: result_folder.read_picture(folder / file) for name, file in PICTURES.items()}
    return Analysis(run, **tables, **pictures)

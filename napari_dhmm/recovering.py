"""The recovery test as Python and the command line run it, with its three files."""

from pathlib import Path

import pandas as pd

from .analysis import Analysis, load
from .errors import DhmmError
from .io.result_folder import folder as result_folder
from .io.result_folder.csv_files import write_csv
from .io.result_folder.own_files import RECOVERY_FILES
from .pipeline.recovery import RUNS, measure_recovery
from .progress import Progress, silent
from .report.recovery_plots import recovery_plots
from .tables.recovery import Recovery


def recovery(
    analysis: Analysis | str | Path, out: str | Path | None = None, *, runs: int = RUNS, progress: Progress = silent
) -> pd.DataFrame:
    """Put loops of known lifetime into a result's own noise, fit them as it was fitted, and return recovery.csv.

    The sentence for a paper's methods is in the table's ``attrs["sentence"]``. The table, a figure and the sentence are
    written to the folder ``out``, if one is given. ``runs`` is the number of fits for each of six lifetimes.
    """
    if isinstance(analysis, str | Path):
        if result_folder.is_study(Path(analysis)):
            raise DhmmError(f"'{analysis}' is a study. Give the folder of one of its recordings.")
        analysis = load(analysis)
    if not isinstance(analysis, Analysis):
        raise DhmmError(f"Give the Analysis of one recording, or its folder, not a {type(analysis).__name__}.")
    if not (isinstance(runs, int) and runs > 0):
        raise DhmmError(f"The number of runs must be a whole number from 1 on, not {runs!r}.")
    if out is not None and Path(out).is_file():
        raise DhmmError(f"'{out}' is a file. Give a folder for the table and the figure.")
    found = measure_recovery(analysis, runs, progress)
    if out is not None:
        write_recovery(found, Path(out))
    found.table.attrs["sentence"] = found.sentence
    return found.table


def write_recovery(found: Recovery, folder: Path) -> None:
    """Add its files to a folder, which may hold a result."""
    from .report import draw  # Imported on use: matplotlib is slow to load.

    table, figure, sentence = RECOVERY_FILES
    with result_folder.staged(folder, adding=True) as stage:
        write_csv(found.table, stage / table)
        draw.save(draw.panels(recovery_plots(found)), stage / figure)
        (stage / sentence).write_text(found.sentence + "\n", encoding="utf-8")

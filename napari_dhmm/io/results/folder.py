"""The result folder on disk: written so that a crash never leaves a mixture, read back whole."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ...arrays import in_threads, n_cores
from ...errors import DhmmError

FORMAT_VERSION = 2
RUN_FILE = "run.json"
POOLED_TABLES = ("population", "shared_states", "shared_rates")
TABLES = ("tracks", "beads", "drift", "kinetics", "states", "rates", "dwells", "regimes", *POOLED_TABLES)
JOURNAL_FILES = ("live_positions.csv", "live_settings.toml")  # A live run's, until it has written its result.
_OWN_FILES = (*(f"{name}.csv" for name in TABLES), "report.html", RUN_FILE, *JOURNAL_FILES)
_ROWS_PER_PART = 200_000
_WRITING, _WRITTEN = ".writing", ".written"
# A spreadsheet runs a cell that begins like a formula; an apostrophe in front keeps it text.
_FORMULA = r"^('*[-=+@\t\r])"
_TEXT_COLUMNS = ("bead", "reason", "condition", "file", "warnings")


def unguard(text: pd.Series) -> pd.Series:
    return text.str.replace("^'" + _FORMULA[1:], r"\1", regex=True)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    guarded = {}
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            guarded[name] = column.cat.rename_categories(_guard(pd.Series(column.cat.categories)).tolist())
        elif not pd.api.types.is_numeric_dtype(column):
            guarded[name] = _guard(column)
    table = table.assign(**guarded)
    with path.open("wb") as file:
        try:
            file.write((",".join(table.columns) + "\n").encode())
            _write_rows(table, file, "none")
        except pa.ArrowInvalid:  # Some text holds a comma or a quote.
            file.seek(0)
            file.truncate()
            file.write((",".join(f'"{name}"' for name in table.columns) + "\n").encode())
            _write_rows(table, file, "needed")


def _write_rows(table: pd.DataFrame, file: BinaryIO, quoting: str) -> None:
    """A large table is turned into text in parts, on all cores, and only a few parts are held at a time."""
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting, batch_size=8192)

    def as_text(start: int) -> pa.Buffer:
        part = pa.Table.from_pandas(table.iloc[start : start + _ROWS_PER_PART], preserve_index=False, nthreads=1)
        pyarrow.csv.write_csv(part, text := pa.BufferOutputStream(), options)
        return text.getvalue()

    starts = range(0, len(table), _ROWS_PER_PART)
    for first in range(0, len(starts), n_cores()):
        file.writelines(in_threads(as_text, starts[first : first + n_cores()]))


def _guard(text: pd.Series) -> pd.Series:
    return text.astype("string").str.replace(_FORMULA, r"'\1", regex=True)


def read_csv(path: Path) -> pd.DataFrame:
    """A table of ours. Bead ids come back as text."""
    options = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(_TEXT_COLUMNS, pa.string()))
    try:
        data = pyarrow.csv.read_csv(
            path, pyarrow.csv.ReadOptions(), pyarrow.csv.ParseOptions(newlines_in_values=True), options
        )
    except (pa.ArrowInvalid, FileNotFoundError) as error:
        raise DhmmError(f"'{path}' is missing or damaged. Restore it, or run the analysis again.") from error
    schema = pa.schema(
        field.with_type(pa.float64()) if pa.types.is_null(field.type) else field for field in data.schema
    )
    table = data.cast(schema).to_pandas()
    return table.assign(**{name: unguard(table[name]) for name in _TEXT_COLUMNS if name in table})


def is_result(folder: Path) -> bool:
    return (folder / RUN_FILE).is_file() or (folder / _WRITTEN).is_dir() or is_unfinished_live_run(folder)


def has_run(folder: Path) -> bool:
    """Whether run.json describes what ``load`` would read."""
    return is_result(folder) and not is_unfinished_live_run(folder)


def is_unfinished_live_run(folder: Path) -> bool:
    return all((folder / name).is_file() for name in JOURNAL_FILES) and not (folder / _WRITTEN).is_dir()


def require_writable(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise DhmmError(f"'{folder}' is a file. Give a folder for the result.")
    if not overwrite and (is_result(folder) or any((folder / name).exists() for name in _OWN_FILES)):
        raise DhmmError(f"'{folder}' already holds a result. Choose another folder, or pass --overwrite to replace it.")


def discard(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A folder to write into. One rename commits it; until then an earlier result is untouched."""
    finish_commit(folder)
    stage = folder / _WRITING
    discard(stage)
    stage.mkdir(parents=True)
    try:
        yield stage
        for name in _OWN_FILES:
            if is_result(folder) and (folder / name).exists() and not (stage / name).exists():
                (stage / f"{name}.obsolete").touch()
        stage.rename(folder / _WRITTEN)
    finally:
        discard(stage)
    finish_commit(folder)


def finish_commit(folder: Path) -> None:
    """Move committed files into place. Whoever comes next finishes a move that was interrupted."""
    if not (written := folder / _WRITTEN).is_dir():
        return
    for path in sorted((p for p in written.rglob("*") if p.is_file()), key=lambda path: path.name == RUN_FILE):
        target = folder / path.relative_to(written)
        if path.suffix == ".obsolete":
            target.with_suffix("").unlink(missing_ok=True)
        else:
            target.parent.mkdir(exist_ok=True)
            path.replace(target)
    shutil.rmtree(written)


def write_run(run: dict[str, Any], stage: Path) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **run}, indent=1, allow_nan=False)
    (stage / RUN_FILE).write_text(text + "\n", encoding="utf-8")


def read_run(folder: Path) -> dict[str, Any]:
    finish_commit(folder)
    if not (folder / RUN_FILE).is_file():
        raise DhmmError(f"'{folder}' is not a result folder: it has no {RUN_FILE}. Give the folder that --out named.")
    try:
        run = json.loads((folder / RUN_FILE).read_bytes())
        newer = run["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise DhmmError(f"'{folder / RUN_FILE}' is damaged. Restore it, or run the analysis again.") from error
    if newer:
        raise DhmmError(
            f"'{folder}' has format version {run['format_version']}, newer than this napari-dhmm reads "
            f"({FORMAT_VERSION}). Upgrade napari-dhmm."
        )
    return _from_version_1(run) if run["format_version"] == 1 else run


def _from_version_1(run: dict[str, Any]) -> dict[str, Any]:
    """Version 1 fitted every bead alone, and so has no shared states. Its tables are read as they are."""
    settings = {**run.get("settings", {}), "pooling": "separate"}
    return {**run, "format_version": FORMAT_VERSION, "settings": settings, "pooling": "separate"}

"""Our own tables as CSV, with users' text kept as text."""

from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ...arrays import in_threads, n_cores
from ...errors import DhmmError

_ROWS_PER_PART = 50_000
# A spreadsheet runs a cell that begins like a formula; an apostrophe in front keeps it text.
_FORMULA = r"^('*[-=+@\t\r])"
_TEXT_COLUMNS = (
    "bead",
    "reason",
    "condition",
    "construct",
    "file",
    "folder",
    "warnings",
    "period",
    "replicate",
    "reference",
)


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
            _write_rows(_with_times_as_text(table), file, "none")
        except pa.ArrowInvalid:  # Some text holds a comma or a quote.
            file.seek(0)
            file.truncate()
            file.write((",".join(f'"{name}"' for name in table.columns) + "\n").encode())
            _write_rows(table, file, "needed")


def _with_times_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """All beads share their times, which are the slowest numbers to print. So each is printed once."""
    if "time_s" not in table or len(table) < _ROWS_PER_PART:
        return table
    codes, times_s = pd.factorize(table.time_s)
    return table.assign(time_s=pd.Categorical.from_codes(codes, pa.array(times_s).cast(pa.string()).to_pylist()))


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

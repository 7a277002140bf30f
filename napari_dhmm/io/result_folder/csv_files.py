"""Our own tables as CSV, with users' text kept as text."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ...arrays import return_freed_memory
from ...errors import DhmmError
from ...threads import in_threads, n_cores

_ROWS_PER_PART = 50_000
# A spreadsheet runs a cell that begins like a formula; an apostrophe in front keeps it text.
_FORMULA = r"^('*[-=+@\t\r])"
_TEXT_COLUMNS = (
    *("bead", "reason", "condition", "construct", "file", "folder", "warnings", "period", "replicate", "reference"),
    *("bead_id", "caveats", "note"),
)
# To guess a column's type, Arrow holds on to all the text.
_TRACK_TYPES = {
    **dict.fromkeys(("bead", "field", "flag"), pa.dictionary(pa.int32(), pa.string())),
    **dict.fromkeys(("x_px", "y_px", "x_nm", "y_nm", "raw_x_nm", "raw_y_nm"), pa.float64()),
    **dict.fromkeys(("time_s", "frame", "p_looped", "error_nm", "fit_quality"), pa.float64()),
    "state": pa.float32(),
}


def unguard(text: pd.Series) -> pd.Series:
    return text.str.replace("^'" + _FORMULA[1:], r"\1", regex=True)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text is quoted only if some of it has to be, since many laboratory scripts simply split lines at commas."""
    texts = [name for name, column in table.items() if not pd.api.types.is_numeric_dtype(column)]
    table = table.assign(**{name: _on_the_text(table[name], _guard) for name in texts})
    all_text = "".join([*table.columns, *(cell for name in texts for cell in table[name].dropna().unique())])
    is_quoted = bool(set(all_text) & set(',"\r\n'))
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="needed" if is_quoted else "none")

    def as_text(start: int) -> pa.Buffer:
        part = pa.Table.from_pandas(table.iloc[start : start + _ROWS_PER_PART], preserve_index=False, nthreads=1)
        text = pa.BufferOutputStream()
        pyarrow.csv.write_csv(part, text, options)
        return text.getvalue()

    # A large table is turned into text on all cores, and only a few of its parts are held at a time.
    starts, at_once = range(0, len(table), _ROWS_PER_PART), 6 * n_cores()
    with path.open("wb") as file:
        file.write(table.head(0).to_csv(index=False, lineterminator="\n").encode())
        for first in range(0, len(starts), at_once):
            file.writelines(in_threads(as_text, starts[first : first + at_once]))


def _guard(text: pd.Series) -> pd.Series:
    return text.astype("string").str.replace(_FORMULA, r"'\1", regex=True)


def read_csv(path: Path) -> pd.DataFrame:
    """Read a table that we wrote. Bead ids come back as text, which in tracks.csv is categorical."""
    types = dict.fromkeys(_TEXT_COLUMNS, pa.string()) | (_TRACK_TYPES if path.name == "tracks.csv" else {})
    in_turn = pyarrow.csv.ReadOptions(use_threads=False)  # With threads it reads far ahead, and holds all of that.
    options = pyarrow.csv.ParseOptions(newlines_in_values=True), pyarrow.csv.ConvertOptions(column_types=types)
    try:
        data = pyarrow.csv.read_csv(path, in_turn, *options, memory_pool=pa.system_memory_pool())
    except (pa.ArrowInvalid, FileNotFoundError) as error:
        raise DhmmError(f"'{path}' is missing or damaged. Restore it, or run the analysis again.") from error
    columns, is_large = {}, len(data) > _ROWS_PER_PART
    for name in data.column_names:  # One at a time, so that a large table is never held twice.
        cells, data = data.column(0), data.remove_column(0)
        column = (cells.cast(pa.float64()) if pa.types.is_null(cells.type) else cells).to_pandas(
            pa.system_memory_pool()
        )
        columns[name] = _on_the_text(column, unguard) if name in _TEXT_COLUMNS else column
        if is_large:
            return_freed_memory()
    return pd.DataFrame(columns, copy=False)


def _on_the_text(column: pd.Series, change: Callable[[pd.Series], pd.Series]) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(change(pd.Series(column.cat.categories)).tolist())
    return change(column)

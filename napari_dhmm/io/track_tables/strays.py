"""Rows whose frame number or time lies far from all others. Memory must follow the points, not the span."""

import numpy as np
import pandas as pd

from ...errors import DhmmError
from ..clock import CHECK_TIMES
from .points import Points

_SHORTEST_LEAP = 2000  # Steps. A shorter gap costs little, whatever its cause.
_MOST_STRAYS = 5  # Values that lie together and are still no part of the recording.
_MOST_EMPTY = 50  # Steps for each one that has a row.


def without_strays(points: Points, rows: pd.DataFrame, warnings: list[str]) -> pd.DataFrame:
    for column in (column for column in ("frame", "time") if column in rows):
        values = np.sort(pd.unique(rows[column].to_numpy(float)))
        if len(values) < 3:
            continue
        step = np.percentile(np.diff(values), 75, method="lower")
        stretches = np.split(values, np.flatnonzero(np.diff(values) > step * max(len(values), _SHORTEST_LEAP)) + 1)
        if len(stretches) == 1:
            continue
        longest = max(stretches, key=len)
        strays = [value for stretch in stretches if len(stretch) <= _MOST_STRAYS < len(longest) for value in stretch]
        if (is_stray := rows[column].isin(strays)).any():
            warnings.append(
                f"{_located(points, rows[is_stray], column)}, far from all others. "
                f"{is_stray.sum()} such rows were left out."
            )
            rows = rows[~is_stray]
        kept = values[~np.isin(values, strays)]
        if np.ptp(kept) / step > _MOST_EMPTY * max(len(kept), _SHORTEST_LEAP):
            beyond = rows[rows[column] == kept[np.argmax(np.diff(kept)) + 1]]
            raise DhmmError(
                f"{_located(points, beyond, column)}, after a gap that is over the limit of {_MOST_EMPTY} times the "
                f"recording. {CHECK_TIMES} If these are two recordings, split the table."
            )
    return rows


def _located(points: Points, rows: pd.DataFrame, column: str) -> str:
    at = int(rows.index[0])
    where = f"Row {at + 1}" if points.lines is None else f"Line {points.lines[at % len(points.lines)]}"
    return f"{where} of '{points.name}' has the {column} {rows[column].iloc[0]:g}"

"""Positions held as arrays: one of x and y together, or named ones such as a .mat file has."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import DhmmError
from ..limits import require_table_size
from .points import USE_COLUMNS, Column, Points, how_read, one_axis

_TIME = re.compile(r"(?:.*\.)?(?:t|times?)_?(?:(s|secs?|seconds)|(ms|msec))?", re.IGNORECASE)
_NO_BEAD = re.compile(r"drift|anchor|stage|offset|err|std|sigma", re.IGNORECASE)


def _is_positions(shape: tuple[int, ...]) -> bool:
    return len(shape) in (2, 3) and shape[-1] == 2 and shape[0] > 1


def array_points(array: Any, name: str) -> Points:
    """From (frame, 2) or (frame, bead, 2)."""
    array = np.asarray(array)
    if not _is_positions(array.shape) or array.dtype.kind not in "uif":
        raise DhmmError(
            f"'{name}' holds {array.dtype} of shape {array.shape}. Positions must be numbers of shape (frames, 2) "
            "or (frames, beads, 2)."
        )
    require_table_size(array.size * 8)
    xy = array.reshape(len(array), -1, 2).astype(float)
    xy[~np.isfinite(xy)] = np.nan
    frame, bead = np.indices(xy.shape[:2]).reshape(2, -1)
    return Points(name, pd.DataFrame({"frame": frame, "bead": bead, "x": xy[..., 0].ravel(), "y": xy[..., 1].ravel()}))


def variable_points(name: str, variables: dict[str, Array], columns: dict[str, Column]) -> Points:
    """From the variables that ``columns`` names, or else those whose names leave no doubt."""
    for role, column in columns.items():
        if role not in ("x", "y", "time", "frame", "bead") or column.name not in variables:
            raise DhmmError(f"'{name}' has no variable '{column.name}' for {role}. It holds: {_listed(variables)}.")
    if not (chosen := "x" in columns):
        columns = _positions_among(name, variables) | columns
        if "frame" not in columns:
            columns = _clock(variables, columns["x"].name) | columns
    require_table_size(variables[columns["x"].name].size * 8)
    used = [column.name for column in columns.values()]
    reading = how_read(
        {role: [column.name] for role, column in columns.items()}, [name for name in variables if name not in used]
    )
    if columns["x"] == columns["y"] and _is_positions((xy := variables[columns["x"].name]).shape):
        variables = variables | {"x of it": xy[..., 0].reshape(len(xy), -1), "y of it": xy[..., 1].reshape(len(xy), -1)}
        columns = columns | {axis: replace(columns[axis], name=f"{axis} of it") for axis in "xy"}
        return replace(_from_axes(name, variables, columns, turned=False), reading=reading)
    lab_layout = not chosen and (columns["x"].name == "e.x" or columns["x"].name.endswith(".Bead.Xraw"))
    return replace(_from_axes(name, variables, columns), lab_layout=lab_layout, reading=reading)


def _positions_among(name: str, variables: dict[str, Array]) -> dict[str, Column]:
    """Two variables that are named as x and y, or one that holds both. Anchors and drift are fewer numbers."""
    pairs = [(x, y) for x in variables for y in _partners(x) if y in variables and variables[x].size > 1]
    paired = {name for pair in pairs for name in pair}
    found = pairs + [
        (name, name) for name, values in variables.items() if _is_positions(values.shape) and name not in paired
    ]
    found = [pair for pair in found if not _NO_BEAD.search(pair[0])] or found
    n_numbers = {pair: sum(variables[name].size for name in set(pair)) for pair in found}
    large = [pair for pair in found if n_numbers[pair] > max(n_numbers.values()) / 10]
    raw = [pair for pair in large if re.search(r"raw|^lacX$", pair[0], re.IGNORECASE)]
    plain = [pair for pair in large if pair[0].rpartition(".")[2] in ("x", "X")]
    if len(chosen := raw or plain or large) == 1 and variables[chosen[0][0]].shape == variables[chosen[0][1]].shape:
        x, y = chosen[0]
        return {"x": Column(x, "nm" if x == "lacX" else None), "y": Column(y)}  # The Phillips laboratory's is in nm.
    series = [name for name, values in variables.items() if values.size > 2 and not _TIME.fullmatch(name)]
    if len(series) == 1 and variables[series[0]].size == max(variables[series[0]].shape):
        raise one_axis(name)
    raise DhmmError(
        f"In '{name}' it is not clear which numbers are x and y. It holds: {_listed(variables)}. Save the positions "
        f"alone as frames x beads x 2, or {USE_COLUMNS}"
    )


def _listed(variables: dict[str, Array]) -> str:
    shapes = [f"{name} ({' x '.join(map(str, values.shape))})" for name, values in variables.items()]
    return ", ".join(shapes[:30]) or "no numeric variable"


def _partners(name: str) -> list[str]:
    """What y would be called if this is x: the x begins or ends the name, or is a capital or a word within it."""
    parent, dot, leaf = name.rpartition(".")
    places = [found.start() for found in re.finditer(r"^x|x$|X|(?<=_)x(?=_)", leaf)]
    return [f"{parent}{dot}{leaf[:at]}{'y' if leaf[at] == 'x' else 'Y'}{leaf[at + 1 :]}" for at in places]


def _clock(variables: dict[str, Array], x: str) -> dict[str, Column]:
    """The one variable that is named as a time and is as long as the positions."""
    sizes = (*variables[x].shape, variables[x].size, variables[x].size // 2)
    named = [(name, _TIME.fullmatch(name)) for name, values in variables.items() if values.size in sizes]
    clocks = [Column(name, "s" if found[1] else "ms" if found[2] else None) for name, found in named if found]
    return {"time": clocks[0]} if len(clocks) == 1 and variables[clocks[0].name].size > 1 else {}


def _from_axes(
    name: str, variables: dict[str, Array], columns: dict[str, Column], turned: bool | None = None
) -> Points:
    """``turned`` says whether x is beads x frames, where that is known."""
    values = {role: np.atleast_2d(variables[column.name]).astype(float) for role, column in columns.items()}
    x, clock = values["x"], values.get("time", values.get("frame"))
    if x.ndim != 2 or x.shape != values["y"].shape or columns["x"].name == columns["y"].name:
        raise DhmmError(f"In '{name}', x and y must be two matrices of one size. It holds: {_listed(variables)}.")
    turned = _runs_along_rows(x, clock) if turned is None else turned
    shape = x.shape[::-1] if turned else x.shape
    frame, bead = np.indices(shape).reshape(2, -1)
    rows = {} if "bead" in values and shape[1] == 1 else {"frame": frame, "bead": bead}
    for role, own in values.items():
        if own.shape == x.shape:
            rows[role] = (own.T if turned else own).ravel()
        elif own.size == shape[role == "bead"]:
            rows[role] = own.ravel()[bead if role == "bead" else frame]
        else:
            raise DhmmError(f"In '{name}', {columns[role].name} is not as long as x. It holds: {_listed(variables)}.")
    table = pd.DataFrame(rows).replace([np.inf, -np.inf], np.nan)
    table.loc[(table.x == 0) & (table.y == 0), "x"] = np.nan  # Lost, or padding after the bead's end.
    if "time" in table and "frame" not in values and "frame" in table:
        table.loc[table.x.isna() & (table.time == 0) & (table.frame > 0), "time"] = np.nan
        stamps = table.time.groupby(table.frame)
        if (stamps.max() - stamps.min()).median() > stamps.min().diff().median() / 2:
            table = table.drop(columns="frame")  # Each bead starts in the first row, whenever it was first seen.
    time_unit = columns["time"].unit if "time" in columns else None
    return Points(name, table, columns["x"].unit or columns["y"].unit, time_unit)


def _runs_along_rows(x: Array, clock: Array | None) -> bool:
    """Whether a matrix is beads x frames. Failing all else: a bead moves less than beads lie apart."""
    n_rows, n_columns = x.shape
    if clock is not None and n_rows != n_columns and clock.size in x.shape:
        return clock.size == n_columns
    if max(x.shape) > 10 * min(x.shape) or min(x.shape) < 2:
        return n_columns > n_rows
    known = np.where(x == 0, np.nan, x)
    down, across = (pd.Series(np.abs(np.diff(known, axis=axis)).ravel()).median() for axis in (0, 1))
    return bool(across < down)

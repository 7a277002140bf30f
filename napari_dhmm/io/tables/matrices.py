"""Positions held as a bare array: .mat, .npy, or in memory."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DhmmError, missing_extra
from ..limits import require_table_size
from .layouts import Points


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


def _choose(path: Path, shapes: dict[str, tuple[int, ...]]) -> str:
    fitting = [name for name, shape in shapes.items() if _is_positions(shape)]
    if len(fitting) != 1 and "x" not in fitting:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "no numeric variable"
        raise DhmmError(
            f"'{path.name}' must hold one variable of N x 2 or frames x beads x 2 positions, but holds: {listed}. "
            "Save the positions alone, or name them x."
        )
    chosen = "x" if "x" in fitting else fitting[0]
    require_table_size(np.prod(shapes[chosen], dtype=float) * 8)
    return chosen


def read_mat(path: Path) -> Any:
    from scipy.io import matlab

    try:
        if matlab.matfile_version(path)[0] == 2:
            return _read_hdf5(path)
        numeric = {
            name: shape for name, shape, kind in matlab.whosmat(path) if kind in ("double", "single") or "int" in kind
        }
        name = _choose(path, numeric)
        return matlab.loadmat(path, variable_names=[name])[name]
    except DhmmError:
        raise
    except (matlab.MatReadError, OSError, ValueError, IndexError, TypeError, zlib.error) as error:
        raise DhmmError(f"'{path.name}' is not a complete MATLAB file ({error}). Save it again from MATLAB.") from error


def _read_hdf5(path: Path) -> Any:
    try:
        import h5py
    except ImportError as error:
        raise missing_extra("Reading a version 7.3 .mat file", "formats") from error
    with h5py.File(path) as file:
        own = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
        # MATLAB stores the axes in reverse order.
        shapes = {name: file[name].shape[::-1] for name in own if isinstance(file[name], h5py.Dataset)}
        return file[_choose(path, shapes)][()].T

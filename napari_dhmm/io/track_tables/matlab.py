"""The numbers in a .mat file, by name. A field of a struct is 'struct.field'."""

import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import DhmmError, missing_extra
from ..limits import MAX_TABLE_BYTES, require_table_size

_DEEPEST = 6


def read_variables(path: Path) -> dict[str, Array]:
    """The vectors of a struct array or a cell array become the columns of one matrix, and its tables of x, y one stack.

    A movie, or whatever else is too large, is not loaded: it has its shape, and takes no memory.
    """
    from scipy.io import matlab

    try:
        if matlab.matfile_version(path)[0] == 2:
            return _read_hdf5(path)
        shapes = {name: shape for name, shape, _ in matlab.whosmat(path)}
        unread = {name: np.broadcast_to(np.nan, shape) for name, shape in shapes.items() if _is_no_table(shape)}
        wanted = [name for name in shapes if name not in unread]
        require_table_size(sum(np.prod(shapes[name], dtype=float) for name in wanted) * 8)
        stored = matlab.loadmat(path, struct_as_record=True, variable_names=wanted) if wanted else {}
        leaves = (part for name, value in stored.items() if name[0] != "_" for part in _leaves(name, value))
        return _gathered(leaves) | unread
    except DhmmError:
        raise
    except (matlab.MatReadError, OSError, ValueError, IndexError, TypeError, zlib.error) as error:
        raise DhmmError(f"'{path.name}' is not a complete MATLAB file ({error}). Save it again from MATLAB.") from error


def _is_no_table(shape: tuple[int, ...]) -> bool:
    return (len(shape) > 2 and shape[-1] != 2) or np.prod(shape, dtype=float) * 8 > MAX_TABLE_BYTES


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for element in value.ravel():
            for field in value.dtype.names:
                yield from _leaves(f"{name}.{field}", element[field])
    elif value.dtype == object:
        for cell in value.ravel():
            yield from _leaves(name, cell)
    elif value.dtype.kind in "uif":
        yield name, value


def _gathered(leaves: Iterator[tuple[str, Array]]) -> dict[str, Array]:
    parts: dict[str, list[Array]] = defaultdict(list)
    for name, values in leaves:
        parts[name].append(values)
    variables = {}
    for name, own in parts.items():
        if len(own) == 1:
            variables[name] = own[0]
        elif all(values.size in (0, max(values.shape)) for values in own):
            longest = max(values.size for values in own)
            require_table_size(longest * len(own) * 8)
            variables[name] = np.full((longest, len(own)), np.nan)
            for bead, values in enumerate(own):
                variables[name][: values.size, bead] = values.ravel()
        elif all(values.size == 0 or (values.ndim == 2 and 2 in values.shape) for values in own):
            traces = [values if values.shape[-1] == 2 else values.T.reshape(-1, 2) for values in own]
            longest = max(map(len, traces))
            require_table_size(longest * len(own) * 16)
            variables[name] = np.full((longest, len(own), 2), np.nan)
            for bead, trace in enumerate(traces):
                variables[name][: len(trace), bead] = trace
    return variables


def _read_hdf5(path: Path) -> dict[str, Array]:
    try:
        import h5py
    except ImportError as error:
        raise missing_extra("Reading a version 7.3 .mat file", "formats") from error
    n_bytes = 0

    def leaves(name: str, node: Any, depth: int) -> Iterator[tuple[str, Array]]:
        nonlocal n_bytes
        if depth > _DEEPEST:
            return
        if isinstance(node, h5py.Group):
            for field in node:
                if field[0] != "#" and isinstance(node.get(field, getlink=True), h5py.HardLink):
                    yield from leaves(f"{name}.{field}".lstrip("."), node[field], depth + 1)
            return
        if _is_no_table(node.shape[::-1]):
            yield name, np.broadcast_to(np.nan, node.shape[::-1])
            return
        require_table_size(n_bytes := n_bytes + 8 * node.size)
        if h5py.check_dtype(ref=node.dtype):
            for reference in node[()].ravel():
                yield from leaves(name, node.file[reference], depth + 1)
        elif node.attrs.get("MATLAB_empty"):
            yield name, np.zeros((0, 0))
        elif node.dtype.kind in "uif" and node.attrs.get("MATLAB_class") != b"char":
            yield name, np.asarray(node[()]).T  # MATLAB stores the axes in reverse order.

    with h5py.File(path) as file:
        return _gathered(leaves("", file, 0))

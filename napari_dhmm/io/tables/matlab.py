"""The numbers in a .mat file, by name. A field of a struct is 'struct.field'."""

import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import DhmmError, missing_extra
from ..limits import require_table_size

_DEEPEST = 6


def read_variables(path: Path) -> dict[str, Array]:
    """The vectors of a struct array or a cell array become the columns of one matrix."""
    from scipy.io import matlab

    try:
        if matlab.matfile_version(path)[0] == 2:
            return _read_hdf5(path)
        require_table_size(sum(np.prod(shape, dtype=float) for _, shape, _ in matlab.whosmat(path)) * 8)
        stored = matlab.loadmat(path, struct_as_record=True)
        return _gathered(part for name, value in stored.items() if name[0] != "_" for part in _leaves(name, value))
    except DhmmError:
        raise
    except (matlab.MatReadError, OSError, ValueError, IndexError, TypeError, zlib.error) as error:
        raise DhmmError(f"'{path.name}' is not a complete MATLAB file ({error}). Save it again from MATLAB.") from error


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

"""Kernels: where their compiled code is kept, and telling the user while it is being made."""

import hashlib
import inspect
import re
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event

from . import progress

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parent
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def kernel(function: _Function) -> _Function:
    """Compile with numba. Kernels are serial and run in thread pools: parallel=True can abort beside napari."""
    folder, before = _cache_folder(Path(inspect.getfile(function))), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")  # For this function only.
    try:
        return _compiled(function, nogil=True, cache=folder is not None)
    finally:
        numba.config.CACHE_DIR = before


def inner(function: _Function) -> _Function:
    """Compile a part of kernels. It is kept in the cache as a part of those that call it."""
    return _compiled(function)


def inlined(function: _Function) -> _Function:
    """Compile a long part of an innermost loop, and paste it in so that the loop can run several turns at a time."""
    return _compiled(function, forceinline=True)


def _compiled(function: _Function, **options: bool) -> _Function:
    # Reordering sums allows SIMD. The flags that assume no NaN stay off, because NaN marks a gap.
    flags = {"reassoc", "contract", "arcp"}
    return cast(_Function, numba.njit(error_model="numpy", fastmath=flags, **options)(function))


def awaits_compiling(module: ModuleType) -> bool:
    """Say whether the kernels of a module could be in the cache, and none is."""
    folder = _cache_folder(Path(inspect.getfile(module)))
    return folder is not None and not any(folder.rglob("*.nbi"))


@cache
def _cache_folder(source: Path) -> Path | None:
    """Choose the folder for the compiled kernels of one source file, or None if no folder is writable.

    numba checks only that file for changes, but a kernel also holds the functions and constants that it imports. So
    the folder is named by the checksum of all those files, and an upgrade of any of them starts a new one.
    """
    if (root := _cache_root()) is None:
        return None
    digest = hashlib.sha256(numba.__version__.encode())
    for file in sorted(_with_all_imports(source)):
        digest.update(file.read_bytes())
    return root / f"kernels_{digest.hexdigest()[:12]}"


def _with_all_imports(source: Path) -> set[Path]:
    """Collect a source file and the files of this package that it imports, directly or through others."""
    found, waiting = set(), {source}
    while waiting:
        found |= waiting
        waiting = {imported for file in waiting for imported in _imports(file)} - found
    return found


@cache
def _imports(source: Path) -> list[Path]:
    """List the files of this package that a source file imports at its top."""
    files = []
    for dots, module, names in _RELATIVE_IMPORT.findall(source.read_text(encoding="utf-8")):
        origin = source.parents[len(dots) - 1].joinpath(*module.split("."))
        if origin.is_dir():
            files += [origin / f"{name}.py" for name in re.findall(r"\w+", names)]
        else:
            files.append(origin.with_suffix(".py"))
    return [file for file in files if file.is_file()]


@cache
def _cache_root() -> Path | None:
    """numba's own search hangs in a read-only install on Windows, and raises where no folder is writable."""
    chosen = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    folders = [*chosen, _PACKAGE / "__pycache__", platformdirs.user_cache_path("napari-dhmm", appauthor=False)]
    return next(filter(_is_writable, folders), None)


def _is_writable(folder: Path) -> bool:
    probe = folder / f"probe_{uuid.uuid4().hex}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


class _Announcer(event.Listener):
    """numba sends this event only for code that it does not find in the cache."""

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith(__package__):
            progress.compiling.begin()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"].py_func.__module__.startswith(__package__):
            progress.compiling.end()


event.register("numba:compile", _Announcer())

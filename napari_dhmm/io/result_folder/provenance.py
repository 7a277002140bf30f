"""What it takes to repeat a run: where its inputs lie, what they held, and the libraries that decided its numbers."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from ...settings import FILE_OPTIONS, Settings
from .own_files import SETTINGS_FILES, own_files

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "pyarrow", "trackpy", "tifffile", "imagecodecs", "av", "nd2", "h5py")


@cache
def library_versions() -> dict[str, str]:
    found = {}
    for name in _LIBRARIES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            continue  # An extra.
    return found


def checksum(source: dict[str, Any]) -> str | None:
    """The SHA-256 of an input as run.json describes it. None if it is gone, or has changed since it was read."""
    if source.get("sha256") or not source.get("path") or not (path := Path(source["path"])).exists():
        return source.get("sha256")
    status = path.stat()
    unchanged = (status.st_size, status.st_mtime_ns) == (source.get("bytes"), source.get("modified_ns"))
    return _sha256(path, status.st_size, status.st_mtime_ns) if unchanged else None


@contextmanager
def checksum_meanwhile(source: dict[str, Any]) -> Iterator[None]:
    """Has the ``checksum`` ready for saving. For a large movie it takes half as long as tracking."""

    def work() -> None:
        with suppress(OSError):  # The reader of the file will say what is wrong with it.
            if source["path"] and Path(source["path"]).is_file():
                checksum(source)

    # A daemon, so that an error or Ctrl-C need not wait for it.
    (thread := threading.Thread(target=work, daemon=True)).start()
    yield
    thread.join()


@lru_cache(256)
def _sha256(path: Path, n_bytes: int, modified_ns: int) -> str:
    """Of a folder, that of its files end to end. The size and date only keep the cache right."""
    digest = hashlib.sha256()
    for file in sorted(own for own in path.iterdir() if own.is_file()) if path.is_dir() else [path]:
        with file.open("rb") as opened:
            hashlib.file_digest(opened, lambda: digest)
    return digest.hexdigest()


def with_provenance(run: dict[str, Any]) -> dict[str, Any]:
    """A run.json with a checksum for each input."""

    def summed(source: dict[str, Any]) -> dict[str, Any]:
        return source | {"sha256": checksum(source)}

    inputs = {"input": summed(run["input"]), "model_inputs": [summed(own) for own in run.get("model_inputs", ())]}
    return run | inputs | {"ruler": run.get("ruler") and summed(run["ruler"])}


def _with_paths(stored: Any, change: Callable[[str], str]) -> Any:
    if isinstance(stored, list):
        return [_with_paths(item, change) if isinstance(item, dict) else item for item in stored]
    if not isinstance(stored, dict):
        return stored
    return {
        key: change(value) if key in ("path", *FILE_OPTIONS) and isinstance(value, str) else _with_paths(value, change)
        for key, value in stored.items()
    }


def with_relative_paths(stored: Any, folder: Path) -> Any:
    """For a file in this folder, so that the project can be moved or shared as a whole.

    The project's folder is the one that holds both. There is none if that is a whole drive or the user's home.
    """
    folder = folder.resolve()

    def relative(text: str) -> str:
        path = Path(text)
        project = next((parent for parent in (folder, *folder.parents) if path.is_relative_to(parent)), None)
        if project is None or project == project.parent or Path.home().is_relative_to(project):
            return text
        way = Path(os.path.relpath(path, folder)).as_posix()
        return way if way.startswith("../") else f"./{way}"

    return _with_paths(stored, relative)


def with_absolute_paths(stored: Any, folder: Path) -> Any:
    return _with_paths(stored, lambda text: str((folder / text).resolve()) if text.startswith(("./", "../")) else text)


def write_settings(settings: Settings, folder: Path, stage: Path) -> None:
    """For --settings. Users keep files of the first name themselves, and theirs stays."""
    usual, other = SETTINGS_FILES
    name = other if (folder / usual).exists() and usual not in own_files(folder) else usual
    Settings.write(with_relative_paths(settings.changed(), folder), stage / name)

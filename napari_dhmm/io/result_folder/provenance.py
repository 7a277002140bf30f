"""What it takes to repeat a run: its settings, where its inputs lie, and the libraries that decided its numbers."""

from collections.abc import Callable
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from ...paths import full_path, stored_path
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


def _with_paths(stored: Any, change: Callable[[str], str]) -> Any:
    if isinstance(stored, list):
        return [_with_paths(item, change) if isinstance(item, dict) else item for item in stored]
    if not isinstance(stored, dict):
        return stored
    return {
        key: change(value) if key in ("path", *FILE_OPTIONS) and isinstance(value, str) else _with_paths(value, change)
        for key, value in stored.items()
    }


def with_stored_paths(contents: Any, folder: Path) -> Any:
    """Rewrite the paths in the contents of a JSON or TOML file that is to be saved in this folder."""
    return _with_paths(contents, lambda text: stored_path(Path(text), folder) if Path(text).is_absolute() else text)


def with_full_paths(contents: Any, folder: Path) -> Any:
    """Undo ``with_stored_paths``. A bare name, such as that of the paper's model, is no path."""
    return _with_paths(contents, lambda text: str(full_path(text, folder)) if "/" in text else text)


def write_settings(settings: Settings, folder: Path, stage: Path) -> None:
    """For --settings. Users keep files of the first name themselves, and theirs stays."""
    usual, other = SETTINGS_FILES
    name = other if (folder / usual).exists() and usual not in own_files(folder) else usual
    Settings.write(with_stored_paths(settings.changed(), folder), stage / name)

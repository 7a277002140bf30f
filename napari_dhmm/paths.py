"""Paths as they are stored and shown: they can be found again, but give away no user's name or home folder."""

import os
import re
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_FOLDERS_OF_HOMES = ("home", "users")


def stored_path(path: Path, folder: Path | None = None) -> str:
    """Write an absolute path for a file that is saved in ``folder``.

    Where both lie in one project, the path is relative, so that the project can be moved or shared as a whole. A drive
    or a home folder is no project. Other paths begin with ``~`` or at the root. A folder that is named after a user is
    written as a checksum of its name.
    """
    home, project = Path.home().resolve(), _common_folder(path, folder.resolve()) if folder else None
    if folder and project and project != project.parent and not home.is_relative_to(project):
        start, n_up = project, len(folder.resolve().relative_to(project).parts)
        beginning = "../" * n_up or "./"
    elif path.is_relative_to(home) and home != home.parent:
        start, beginning = home, "~/"
    else:
        start = Path(path.anchor)
        beginning = start.as_posix()
    between = [parent for parent in reversed(path.parents) if parent != start and parent.is_relative_to(start)]
    names = [_alias(parent.name) if _names_a_user(parent) else parent.name for parent in between]
    return beginning + "/".join([*names, path.name] if path != start else [])


def full_path(text: str, folder: Path) -> Path:
    """Read what ``stored_path`` wrote for a file in this folder. A user's folder that is not found keeps its alias."""
    whole = Path.home() / text[2:] if text.startswith(("~/", "~\\")) else folder / text
    path = Path(whole.anchor)
    for name in whole.relative_to(whole.anchor).parts:
        path /= _behind_alias(name, path) if name.startswith("{user-") else name
    return path.resolve()


def without_folders(message: str, paths: Iterable[str | Path | None]) -> str:
    """Shorten these paths to their names wherever a message has them, or has a file beside or in them."""
    named = [Path(path) for path in paths if path]
    folders = {str(form.parent) for path in named for form in (path, path.absolute(), path.resolve())}
    folders |= {str(Path.home())}
    folders |= {repr(folder)[1:-1] for folder in folders}  # As the operating system's errors quote them.
    for folder in sorted(folders, key=len, reverse=True):
        if Path(folder).name:
            message = re.sub(rf"(?<![^\s'\"]){re.escape(folder)}[\\/]+", "", message)
    return message


def _common_folder(path: Path, folder: Path) -> Path | None:
    return next((parent for parent in (folder, *folder.parents) if path.is_relative_to(parent)), None)


def _own_names() -> set[str]:
    names = {Path.home().name, *(os.environ.get(variable, "") for variable in ("USER", "LOGNAME", "USERNAME"))}
    return names - {""}


def _names_a_user(folder: Path) -> bool:
    """Whether it is somebody's home, or has this user's name as a word."""
    if folder.parent.name.lower() in _FOLDERS_OF_HOMES:
        return True
    return any(re.search(rf"(?i)(?<![a-z]){re.escape(name)}(?![a-z])", folder.name) for name in _own_names())


def _alias(name: str) -> str:
    return f"{{user-{zlib.crc32(os.fsencode(name)):08x}}}"


def _behind_alias(alias: str, parent: Path) -> str:
    names = [*_own_names()]
    with suppress(OSError):  # The folder of all homes often cannot be listed.
        names += [entry.name for entry in parent.iterdir()]
    return next((name for name in names if _alias(name) == alias), alias)


def without_endings(name: str) -> str:
    """Give a file's name without such endings as .csv.gz or .ome.tif."""
    return Path(Path(name).name.removesuffix(".gz")).stem.removesuffix(".ome")

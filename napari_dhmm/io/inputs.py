"""An input as run.json describes it: its name, where it lay, and the checksum of what was read."""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..settings import FILE_OPTIONS, Settings
from .movies.movie import Movie
from .recording_files import file_states, recording_files

Description = dict[str, Any]


@contextmanager
def described_while_read(source: Any, settings: Settings) -> Iterator[Description]:
    """Describe an input that the block reads. Its ``sha256`` is worked out meanwhile, and is there after the block.

    If a file changes before the block ends, as one does that is still being copied, no checksum describes what was
    read, and it is None.
    """
    path = source.path if isinstance(source, Movie) else Path(source) if isinstance(source, str | Path) else None
    if path is None or not path.exists():
        name = source.name if isinstance(source, Movie) else path.name if path else "the table"
        yield {"name": name, "path": None}
        return
    files = recording_files(path, settings)
    before = (isinstance(source, Movie) and source.files_when_opened) or file_states(files)
    description = {"name": path.resolve().name, "path": str(path.resolve()), "bytes": path.stat().st_size}
    checksums: list[str] = []

    def sum_up() -> None:
        with suppress(OSError):  # The reader of the file will say what is wrong with it.
            checksums.append(_checksum(files))

    # A daemon, so that an error or Ctrl-C need not wait for it.
    (thread := threading.Thread(target=sum_up, daemon=True)).start()
    yield description
    thread.join()
    unchanged = file_states(recording_files(path, settings)) == before
    description["sha256"] = checksums[0] if checksums and unchanged else None


def describe_input(source: Any, settings: Settings) -> Description:
    """Describe an input as it is now. ``settings`` say which position of a set of files is meant."""
    with described_while_read(source, settings) as description:
        pass
    return description


def changed_while_read(description: Description) -> bool:
    return description["path"] is not None and description.get("sha256", "") is None


def option_inputs(settings: Settings) -> dict[str, Description]:
    """Describe the files that options name, by the option."""
    return {name: describe_input(file, settings) for name in FILE_OPTIONS if (file := getattr(settings, name))}


def _checksum(files: list[Path]) -> str:
    """Compute the SHA-256 of one file, or that of the list which the program sha256sum prints for several."""
    checksums = []
    for file in files:
        with file.open("rb") as opened:
            checksums.append(hashlib.file_digest(opened, "sha256").hexdigest())
    if len(files) == 1:
        return checksums[0]
    lines = [f"{checksum}  {file.name}\n" for checksum, file in zip(checksums, files, strict=True)]
    return hashlib.sha256("".join(lines).encode(errors="surrogateescape")).hexdigest()

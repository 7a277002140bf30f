"""An input as run.json describes it: its name, where it lay, and the checksum of what was read."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ..settings import FILE_OPTIONS, Settings
from .checksums import ALGORITHMS, Checksum
from .movies.movie import Movie
from .recording_files import file_states, recording_files

Description = dict[str, Any]


@contextmanager
def described_while_read(
    source: Any, settings: Settings, algorithm: str | None = None
) -> Iterator[tuple[Description, Checksum | None]]:
    """Describe an input that the block reads. The block may hand frames to the checksum, which is entered after it.

    If a file changes before the block ends, as one does that is still being copied, no checksum describes what was
    read, and it is None.
    """
    path = source.path if isinstance(source, Movie) else Path(source) if isinstance(source, str | Path) else None
    if path is None or not path.exists():
        name = source.name if isinstance(source, Movie) else path.name if path else "the table"
        yield {"name": name, "path": None}, None
        return
    files = recording_files(path, settings)
    before = (isinstance(source, Movie) and source.files_when_opened) or file_states(files)
    description: Description = {"name": path.resolve().name, "path": str(path.resolve()), "bytes": path.stat().st_size}
    with closing(Checksum(files, algorithm)) as checksum:
        yield description, checksum
        summed = checksum.finish()
    unchanged = file_states(recording_files(path, settings)) == before
    description[checksum.algorithm] = summed if unchanged else None


def describe_input(source: Any, settings: Settings, algorithm: str | None = None) -> Description:
    """Describe an input as it is now. ``settings`` say which position of a set of files is meant."""
    with described_while_read(source, settings, algorithm) as (description, _):
        pass
    return description


def algorithm_of(description: Description) -> str:
    """Name the key of its checksum."""
    return next((name for name in ALGORITHMS if name in description), "sha256")


def checksum_of(description: Description) -> str | None:
    return description.get(algorithm_of(description))


def still_describes(description: Description, path: Path, settings: Settings) -> bool:
    """Say whether the file has the content that was described, whatever it is called now."""
    then = checksum_of(description)
    return then is not None and then == checksum_of(describe_input(path, settings, algorithm_of(description)))


def changed_while_read(description: Description) -> bool:
    return algorithm_of(description) in description and checksum_of(description) is None


def option_inputs(settings: Settings) -> dict[str, Description]:
    """Describe the files that options name, by the option."""
    return {name: describe_input(file, settings) for name in FILE_OPTIONS if (file := getattr(settings, name))}

"""The checksum of a recording's files. It takes a movie's frames from the tracker, so that no byte is read twice."""

import hashlib
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import xxhash

from ..arrays import Array
from .movies.movie import Movie

ALGORITHMS: dict[str, Callable[..., Any]] = {"sha256": hashlib.sha256, "xxh128": xxhash.xxh3_128}
LARGEST_FOR_SHA256 = 1_000_000_000  # Bytes. On many processors it is slower than tracking, and XXH128 never is.
_CHUNK_BYTES = 1 << 20


class Checksum:
    """That of one file, or that of the list which the program sha256sum or xxh128sum prints for several.

    Each file is summed from its start, so whatever lies before a frame that is handed in is read here.
    """

    def __init__(self, files: Sequence[Path], algorithm: str | None = None) -> None:
        self._sizes = {file: file.stat().st_size for file in files}
        self._n_bytes = sum(self._sizes.values())
        self.algorithm = algorithm or ("sha256" if self._n_bytes <= LARGEST_FOR_SHA256 else "xxh128")
        self._digests = {file: ALGORITHMS[self.algorithm]() for file in files}
        self._n_summed = dict.fromkeys(files, 0)
        # Each file comes with the number of bytes before it.
        self._unfinished = deque(zip(self._sizes, accumulate(self._sizes.values(), initial=0), strict=False))
        self._open: tuple[Path, BinaryIO] | None = None

    def follow(self, movie: Movie, first: int, frames: Array) -> None:
        """Take in frames that were just read. Where they are not stored as they are, keep pace with their reader.

        Then the system still holds the bytes, and does not fetch them from the disk again.
        """
        places = [movie.stored_at(first + at) for at in range(len(frames))]
        with suppress(OSError):  # The reader will say what is wrong with the file.
            if not any(places):
                self._sum_the_first(self._n_bytes * (first + len(frames)) // len(movie))
            for place, frame in zip(places, frames, strict=True):
                if place:
                    self._take(*place, frame)

    def finish(self) -> str | None:
        """Read what is left, and give the checksum. There is none if a file cannot be read."""
        try:
            self._sum_the_first(self._n_bytes)
        except OSError:
            return None
        of_each = {file: digest.hexdigest() for file, digest in self._digests.items()}
        if len(of_each) == 1:
            return of_each.popitem()[1]
        lines = "".join(f"{checksum}  {file.name}\n" for file, checksum in of_each.items())
        return ALGORITHMS[self.algorithm](lines.encode(errors="surrogateescape")).hexdigest()

    def close(self) -> None:
        if self._open:
            self._open[1].close()
        self._open = None

    def _take(self, file: Path, offset: int, frame: Array) -> None:
        if file in self._n_summed and offset >= self._n_summed[file]:
            self._sum_up_to(file, offset)
            self._digests[file].update(frame.data.cast("B"))
            self._n_summed[file] += frame.nbytes

    def _sum_the_first(self, n_bytes: int) -> None:
        """These are counted through all the files."""
        while self._unfinished and (before := self._unfinished[0][1]) < n_bytes:
            file = self._unfinished[0][0]
            self._sum_up_to(file, min(n_bytes - before, self._sizes[file]))
            if self._n_summed[file] < self._sizes[file]:
                return
            self._unfinished.popleft()

    def _sum_up_to(self, file: Path, offset: int) -> None:
        while (n_missing := offset - self._n_summed[file]) > 0:
            opened = self._opened(file)
            opened.seek(self._n_summed[file])
            if not (chunk := opened.read(min(n_missing, _CHUNK_BYTES))):
                raise OSError("the file has shrunk")
            self._digests[file].update(chunk)
            self._n_summed[file] += len(chunk)

    def _opened(self, file: Path) -> BinaryIO:
        """Only one file is open at a time, since a folder may hold thousands."""
        if self._open is None or self._open[0] != file:
            self.close()
            self._open = file, file.open("rb", buffering=0)
        return self._open[1]

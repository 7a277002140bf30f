"""One run writes to a folder at a time.

The lock is a lease, which is a file that its holder keeps renewing. Unlike the operating system's locks, that works on
every network drive. It ends at once with a run that is killed on this computer, and runs out with one on another.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import SoftFileLease, Timeout

from ...errors import DhmmError

_LOCK_FILE, _LEASE_S = ".lease", 10.0
_holders: dict[Path, int] = {}  # By folder, the thread of this process that has claimed it.


class FolderInUse(DhmmError):
    pass


@contextmanager
def locked(folder: Path, wait_s: float = 0) -> Iterator[None]:
    """For a holder that outlasts its thread. A folder that was made for the lock alone goes with it."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = SoftFileLease(folder / _LOCK_FILE, lease_duration=_LEASE_S, thread_local=False)
    try:
        lock.acquire(wait_s + 1.2 * _LEASE_S)  # Only watching a lease for its whole length shows that it has run out.
    except Timeout:
        raise FolderInUse(f"Another run is writing to '{folder}'. Wait for it, or choose another folder.") from None
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            for path in made:
                path.rmdir()


@contextmanager
def claimed(folder: Path, wait_s: float = 0) -> Iterator[None]:
    """Locks the folder, unless this thread has done so already."""
    key, thread = folder.resolve(), threading.get_ident()
    if _holders.get(key) == thread:
        yield
        return
    with locked(folder, wait_s):
        _holders[key] = thread
        try:
            yield
        finally:
            del _holders[key]

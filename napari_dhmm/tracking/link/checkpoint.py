"""Tracking progress on disk, so that an interrupted run goes on where it stopped."""

import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...io.busy_files import move
from .tracker import Positions

_SNAPSHOT = "tracker.npz"


class Checkpoint:
    """Parts are written whole and then renamed. ``identity`` is whatever decides the positions."""

    def __init__(self, folder: Path, identity: Any) -> None:
        self._folder = folder / hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]
        self._saved = 0

    def load(self) -> tuple[list[Positions], dict[str, Array] | None]:
        """The positions so far, and the tracker's snapshot after them."""
        blocks: list[Positions] = []
        try:
            with np.load(self._folder / _SNAPSHOT, allow_pickle=False) as file:
                snapshot = dict(file)
            while len(blocks) < snapshot["n_blocks"]:
                with np.load(self._folder / f"{len(blocks)}.npz", allow_pickle=False) as part:
                    for at, first in enumerate(part["firsts"]):
                        blocks.append(Positions(int(first), part[f"ids{at}"], part[f"values{at}"]))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return [], None  # There is none, or a power cut damaged it.
        self._saved = len(blocks)
        return blocks, snapshot

    def save(self, blocks: list[Positions], snapshot: dict[str, Array]) -> None:
        if not (new := blocks[self._saved :]):
            return
        positions: dict[str, Any] = {"firsts": [block.first for block in new]}
        for at, block in enumerate(new):
            positions |= {f"ids{at}": block.ids, f"values{at}": block.values}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            # Only the latest snapshot is kept, since it holds the background image.
            for name, arrays in ((f"{self._saved}.npz", positions), (_SNAPSHOT, {**snapshot, "n_blocks": len(blocks)})):
                with (self._folder / "partial.npz").open("wb") as file:
                    np.savez(file, **arrays)
                    file.flush()
                    os.fsync(file.fileno())
                move(self._folder / "partial.npz", self._folder / name)
        except PermissionError:
            return  # Another program holds it. Tracking goes on, and the next checkpoint takes these blocks too.
        self._saved = len(blocks)

"""Tracking progress on disk, so that an interrupted run goes on where it stopped."""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..io.busy_files import move
from .tracker import Positions


class Checkpoint:
    """Parts are written whole and then renamed. ``identity`` is whatever decides the positions."""

    def __init__(self, folder: Path, identity: Any) -> None:
        self._folder = folder / hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]
        self._saved = 0

    def load(self) -> tuple[list[Positions], dict[str, Array] | None]:
        """The positions so far, and the tracker's snapshot after them."""
        blocks: list[Positions] = []
        snapshot = None
        while (path := self._folder / f"{len(blocks)}.npz").exists():
            try:
                with np.load(path, allow_pickle=False) as part:
                    more = [
                        Positions(int(first), part[f"ids{at}"], part[f"values{at}"])
                        for at, first in enumerate(part["firsts"])
                    ]
                    snapshot = {
                        name.removeprefix("tracker_"): part[name] for name in part if name.startswith("tracker_")
                    }
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                break  # Damaged by a power cut: track that stretch again.
            blocks += more
        self._saved = len(blocks)
        return blocks, snapshot

    def save(self, blocks: list[Positions], snapshot: dict[str, Array]) -> None:
        if not (new := blocks[self._saved :]):
            return
        arrays: dict[str, Any] = {f"tracker_{name}": value for name, value in snapshot.items()}
        for at, block in enumerate(new):
            arrays |= {f"ids{at}": block.ids, f"values{at}": block.values}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            np.savez(self._folder / "partial.npz", firsts=[block.first for block in new], **arrays)
            move(self._folder / "partial.npz", self._folder / f"{self._saved}.npz")
        except PermissionError:
            return  # Another program holds it. Tracking goes on, and the next checkpoint takes these blocks too.
        self._saved = len(blocks)

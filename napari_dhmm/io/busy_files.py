"""On Windows a file that another program has open, such as a virus scanner or Excel, cannot be moved or replaced."""

import time
from pathlib import Path

_PAUSES_S = (0.05, 0.1, 0.2, 0.4, 0.8, 1.5)


def move(source: Path, target: Path) -> None:
    """Replaces the target. Scanners let go within moments, so a refusal is final only after a few seconds."""
    for pause_s in _PAUSES_S:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause_s)
    source.replace(target)

"""The callback through which long work reports progress and is cancelled."""

from collections.abc import Callable

# (stage, done, total). It may raise Cancelled.
Progress = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Report to nobody."""

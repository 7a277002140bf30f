"""The callback through which long work reports progress and is cancelled."""

import time
from collections.abc import Callable

# (stage, done, total). It may raise Cancelled.
Progress = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Report to nobody."""


class _Compiling:
    """Whether kernels are being compiled. ``on_first`` is called when that first happens."""

    NOTE = "Compiling for this computer, which takes some seconds and happens only once."

    def __init__(self) -> None:
        self.on_first: list[Callable[[], object]] = []
        self.depth = 0

    def begin(self) -> None:
        self.depth += 1
        while self.on_first:
            self.on_first.pop()()

    def end(self) -> None:
        self.depth -= 1


compiling = _Compiling()


class TimeLeft:
    """Words progress, with the time left at the pace of the present stage."""

    def __init__(self) -> None:
        self._stage, self._first, self._began = "", 0, 0.0

    def describe(self, stage: str, done: int, total: int) -> str:
        now = time.monotonic()
        if stage != self._stage or done < self._first:
            self._stage, self._first, self._began = stage, done, now
        if compiling.depth:
            return f"{stage}: compiling, on the first run only"
        if total <= 1:
            return stage
        if done == self._first or now - self._began < 1:
            return f"{stage}: {done:,} of {total:,}"
        left_s = (now - self._began) * (total - done) / (done - self._first)
        return f"{stage}: {done:,} of {total:,}, " + (
            f"{left_s:.0f} s left" if left_s < 100 else f"{left_s / 60:.0f} min left"
        )

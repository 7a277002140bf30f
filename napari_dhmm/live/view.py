"""A live session as a viewer needs it: a movie that grows, and marks on each frame."""

import numpy as np

from ..arrays import Array
from ..io.movies.movie import Movie
from ..report.marks import LOST, REJECTED, RING_PER_DIAMETER, STUCK, UNDECODED, FrameMarks
from . import history
from .engine import Engine
from .session import LiveSession


class LiveMovie(Movie):
    """The slots up to now. A frame that is no longer held anywhere is black; its marks remain."""

    def __init__(self, session: LiveSession, n_slots: int, like: Array) -> None:
        super().__init__(None, (n_slots, like.shape[0], like.shape[1]), like.dtype)
        self._session = session

    def _frame(self, index: int) -> Array:
        image = self._session.image(index)
        return np.zeros(self.shape[1:], self.dtype) if image is None else image


class LiveMarks:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.ring_px, self.n_states = RING_PER_DIAMETER * engine.found.diameter_px, 2
        self.other_kinds: tuple[int, ...] = (UNDECODED, STUCK, LOST, REJECTED)
        self.statuses: dict[int, str] = {}
        self._last_seen: dict[int, Array] = {}

    def at(self, frame: int, field: str | None = None) -> FrameMarks:
        time_s = frame * self._engine.dt_s
        if (tracked := self._engine.history.frame_at(frame)) is None:
            return FrameMarks([], np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0, int), time_s)
        ids, values, states = self._engine.history.at(tracked)
        xy = values[..., :2].mean(axis=0)
        kinds = np.select([states[0] == history.STUCK, states[0] < 0], [STUCK, UNDECODED], states[0])
        for at, bead in enumerate(ids.tolist()):
            status = self.statuses.get(bead, "ok")
            if np.isnan(xy[at, 0]):
                xy[at], kinds[at] = self._last_seen.get(bead, np.nan), LOST
            else:
                self._last_seen[bead] = xy[at]
                kinds[at] = kinds[at] if status in ("ok", "short") else STUCK if status == "stuck" else REJECTED
        placed = np.isfinite(xy[:, 0])
        return FrameMarks(ids[placed].tolist(), xy[placed], xy[placed], kinds[placed], time_s)

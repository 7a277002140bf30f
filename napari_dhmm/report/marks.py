"""What to draw on each frame of the movie. The napari overlay and the exported clip draw the same marks."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from ..arrays import Array
from ..messages.names import state_name
from ..raw_tracks import BeadId
from ..tables.result import ResultTables
from ..traces.trace import Flag
from .plots import STATE_COLOURS
from .trace import LEFT_OUT

UNDECODED, STUCK, LOST, REJECTED = range(len(STATE_COLOURS), len(STATE_COLOURS) + 4)
# Per kind of mark: name, colour, napari's symbol and size. Only states are rings, and shorter ones are smaller, so that
# colour is never the only cue.
_KINDS = [
    *(("", colour, "disc", size) for colour, size in zip(STATE_COLOURS, (1.0, 0.8, 0.68, 0.58), strict=True)),
    ("not decoded", "#ffffff", "disc", 0.9),
    (*LEFT_OUT[Flag.STUCK], "square", 0.8),
    (*LEFT_OUT[Flag.LOST], "x", 0.6),
    ("rejected", "#d0d0d0", "diamond", 1.15),
    (*LEFT_OUT[Flag.EXCLUDED], "cross", 1.1),
    (*LEFT_OUT[Flag.OFF_ANCHOR], "triangle_up", 1.15),
    (*LEFT_OUT[Flag.SWAY], "hbar", 1.1),
    (*LEFT_OUT[Flag.DISTURBED], "star", 1.15),
    (*LEFT_OUT[Flag.BEYOND_STEP], "triangle_down", 1.15),
    (*LEFT_OUT[Flag.NOISY], "vbar", 1.1),
    (*LEFT_OUT[Flag.FLOW], "arrow", 1.15),
]
NAMES, COLOURS, SYMBOLS, SIZES = (np.array(column) for column in zip(*_KINDS, strict=True))
_KIND_OF_FLAG = {flag.name.lower(): NAMES.tolist().index(LEFT_OUT[flag][0]) for flag in Flag if flag > Flag.OUTLIER}
_KIND_OF_FLAG |= {"stuck": STUCK, "outlier": LOST}
RING_PER_DIAMETER = 2.1
_TRAIL_FRAMES = 12
_STAND_IN_PIXEL_NM = 20.0


def legend(marks: "MarkSource") -> dict[int, str]:
    states = {state: state_name(state, marks.n_states) for state in range(marks.n_states)}
    return states | {kind: str(NAMES[kind]) for kind in marks.other_kinds}


@dataclass(frozen=True)
class FrameMarks:
    """Positions are (n, 2) x and y in pixels."""

    beads: list[BeadId]
    xy_px: Array
    anchors_px: Array
    kinds: Array
    time_s: float


class MarkSource(Protocol):
    ring_px: float
    n_states: int
    other_kinds: tuple[int, ...]  # Those that occur, beside the states.

    def at(self, frame: int, field: str | None = None) -> FrameMarks: ...


def trails(marks: MarkSource, frame: int, field: str | None) -> Array:
    """(n, 2) recent positions of all beads."""
    return np.concatenate(
        [marks.at(earlier, field).xy_px for earlier in range(max(frame - _TRAIL_FRAMES, 0), frame + 1)]
    )


class Marks:
    """The rows of tracks.csv, sorted by frame so that any frame is one slice."""

    def __init__(self, results: ResultTables) -> None:
        tracks, settings = results.tracks, results.settings
        self.pixel_size_nm = settings.pixel_size or (_STAND_IN_PIXEL_NM, _STAND_IN_PIXEL_NM)
        self.ring_px = RING_PER_DIAMETER * (settings.bead_diameter or 500 / self.pixel_size_nm[0])
        self.n_states = results.n_states
        self.fields: list[str] = results.run["clock"]["fields"]
        self._beads, self._dt_s = np.array(results.beads.bead.tolist(), object), results.run["clock"]["dt_s"]
        bead = pd.Index(results.beads.bead).get_indexer(tracks.bead)
        xy = tracks[["x_px", "y_px"]] if settings.pixel_size else tracks[["raw_x_nm", "raw_y_nm"]] / _STAND_IN_PIXEL_NM
        if not settings.pixel_size:
            xy = xy - np.floor(xy.min()) + self.ring_px  # Positions in nm may be negative; the stand-in image is not.
        anchors = xy - tracks[["x_nm", "y_nm"]].to_numpy() / self.pixel_size_nm
        # A lost bead is marked where it was last seen.
        places = pd.DataFrame(np.hstack([xy, anchors], dtype=np.float32)).groupby(bead).ffill().bfill().to_numpy()
        status = results.beads.status.to_numpy(object)
        kinds = tracks.state.fillna(UNDECODED).to_numpy(np.int8, copy=True)
        by_flag = np.array([_KIND_OF_FLAG.get(name, -1) for name in tracks.flag.cat.categories], np.int8)
        flagged = by_flag[tracks.flag.cat.codes.to_numpy()]
        kinds[flagged >= 0] = flagged[flagged >= 0]
        kinds[(status != "ok")[bead]] = REJECTED
        kinds[(status == "stuck")[bead] | (flagged == STUCK)] = STUCK
        kinds[flagged == LOST] = LOST
        self.other_kinds = tuple(kind for kind in np.flatnonzero(np.bincount(kinds)).tolist() if kind >= UNDECODED)
        keys = tracks.frame.to_numpy() * len(self.fields) + tracks.field.cat.codes.to_numpy()
        order = np.argsort(keys, kind="stable")
        self._keys, self._bead, self._places, self._kinds = keys[order], bead[order], places[order], kinds[order]
        firsts = order[np.flatnonzero(np.diff(self._keys // len(self.fields), prepend=-1))]
        self._frames, self._times_s = tracks.frame.to_numpy()[firsts], tracks.time_s.to_numpy()[firsts]
        far_x, far_y = np.ceil(np.nanquantile(places[:, :2], 0.9999, axis=0) + self.ring_px).astype(int)
        self.shape = (
            int(self._frames[-1]) + 1,
            *results.run["found"].get("frame_shape", (max(int(far_y), 2), max(int(far_x), 2))),
        )

    def time_of(self, frame: int) -> float:
        inside = min(max(frame, self._frames[0]), self._frames[-1])
        at = np.searchsorted(self._frames, inside)
        return float(self._times_s[at] + (frame - self._frames[at]) * self._dt_s)

    def frame_at(self, time_s: float) -> int:
        return int(self._frames[min(np.searchsorted(self._times_s, time_s - self._dt_s / 2), len(self._frames) - 1)])

    def _rows(self, frame: int, turn: int) -> slice:
        key = frame * len(self.fields) + turn
        return slice(*np.searchsorted(self._keys, (key, key + 1)))

    def at(self, frame: int, field: str | None = None) -> FrameMarks:
        """On one field, or between the two for the whole frame."""
        rows = self._rows(frame, self.fields.index(field) if field in self.fields else 0)
        places = self._places[rows]
        if field not in self.fields:
            places = (places + self._places[self._rows(frame, len(self.fields) - 1)]) / 2
        return FrameMarks(
            self._beads[self._bead[rows]].tolist(), places[:, :2], places[:, 2:], self._kinds[rows], self.time_of(frame)
        )

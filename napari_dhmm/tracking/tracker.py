"""The default tracker: trackpy on key fields decides who is who, and the kernels refine every field.

It consumes blocks of frames of any size and gives the same positions, so a file and a camera look alike.
"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..arrays import Array, length, n_cores
from ..io.limits import MAX_TRACKED_BEADS, require_at_most
from .detect import Detector, link
from .fields import FieldLayout
from .follow import (
    HOME_X,
    HOME_Y,
    OUTPUT_SIZE,
    STATE_SIZE,
    TIMES_FOUND,
    TIMES_MISSED,
    USUAL_AMPLITUDE,
    USUAL_QUALITY,
    follow,
    neighbour_lists,
    new_states,
)
from .refine import AMPLITUDE, QUALITY, X, Y

TICK = 32  # Frames between updates of who neighbours whom.
KEY_INTERVAL = 256
_EARLY_KEYS = (0, TICK, 3 * TICK)
_ESTABLISHED_FIELDS = 500
_WORTH_THREADS = 400  # Fits in one call.
_HOME, _POSITION = [HOME_X, HOME_Y], [X, Y]


@dataclass(frozen=True)
class Positions:
    """``values`` is (frames, fields, beads, (x, y, error, quality)) in stored pixels, from frame ``first``."""

    first: int
    ids: Array
    values: Array


class Tracker:
    def __init__(
        self, detector: Detector, layout: FieldLayout, reach_px: float, added: Array, pool: Executor | None = None
    ) -> None:
        self._detector, self._layout, self._reach, self._pool = detector, layout, reach_px, pool
        self._added = added
        self._diameter = detector.image.diameter_px
        self._states = np.zeros((0, STATE_SIZE))
        self._ids = np.zeros(0, np.int64)
        self._homes_at_key = np.zeros((0, 2))
        self.n_frames = self._next_id = self._next_rescue = 0
        self._regroup()

    def snapshot(self) -> dict[str, Array]:
        """All that is needed to go on; valid when ``n_frames`` is a multiple of TICK."""
        counters = np.array([self.n_frames, self._next_id, self._next_rescue])
        return {"states": self._states, "ids": self._ids, "homes_at_key": self._homes_at_key, "counters": counters}

    def restore(self, snapshot: dict[str, Array]) -> None:
        self._states, self._ids, self._homes_at_key = snapshot["states"], snapshot["ids"], snapshot["homes_at_key"]
        self.n_frames, self._next_id, self._next_rescue = map(int, snapshot["counters"])

    def feed(self, frames: Array) -> list[Positions]:
        """Track the next frames, as they are stored."""
        frames, found = self._layout.turned(frames), []
        while len(frames):
            if self.n_frames % TICK == 0:
                if self.n_frames % KEY_INTERVAL == 0 or self.n_frames in _EARLY_KEYS or not len(self._ids):
                    self._key_field(frames[0])
                self._regroup()
            values = self._advance(frames[: TICK - self.n_frames % TICK])
            values[..., :2] = self._layout.swapped(values[..., :2])
            found.append(Positions(self.n_frames, self._ids, values))
            self.n_frames += len(values)
            frames = frames[len(values) :]
        return found

    def _advance(self, frames: Array) -> Array:
        """Follow the beads up to the frame in which most of them vanish, and there see whether the stage jumped."""
        before = self._states.copy()
        values = self._follow(frames)
        missed = np.isnan(values[:, -1, :, 0])
        previous = np.vstack([before[:, TIMES_MISSED] > 0, missed[:-1]])
        vanished = 2 * np.sum(missed & ~previous, axis=1) > np.sum(~previous, axis=1)
        # After blank frames the stage may be elsewhere, so keep looking while nearly all are lost.
        absent = (missed.sum(axis=1) > 0.75 * len(self._ids)) & (
            self.n_frames + np.arange(len(frames)) >= self._next_rescue
        )
        alarms = np.flatnonzero(absent | (vanished & (missed.sum(axis=1) > 1)))
        if not len(alarms):
            return values
        at = alarms[0]
        self._states = before
        leading = self._follow(frames[:at])
        self._next_rescue = self.n_frames + at + TICK
        shift = self._stage_shift(frames[at])
        before = self._states.copy()
        last = self._follow(frames[at : at + 1])
        if shift is not None:
            unshifted, self._states = last, before
            self._states[:, _HOME] += shift
            self._states[:, _POSITION] += shift
            self._homes_at_key = self._homes_at_key + shift
            last = self._follow(frames[at : at + 1])
            # The jump may have come between the two fields.
            last[0, 0] = max(last[0, 0], unshifted[0, 0], key=lambda field: np.isfinite(field).sum())
        return np.concatenate([leading, last])

    def _follow(self, frames: Array) -> Array:
        values = np.empty((len(frames), self._layout.row_step, len(self._ids), OUTPUT_SIZE), np.float32)
        detector, first_rows = self._detector, self._layout.first_rows

        def run(beads: Array) -> None:
            follow(
                frames,
                first_rows,
                detector.image.tables,
                detector.noise,
                self._reach,
                self._diameter,
                self._states,
                beads,
                *self._neighbours,
                values,
            )

        if self._pool and values.size > _WORTH_THREADS * OUTPUT_SIZE:
            list(self._pool.map(run, self._shares))
        elif values.size:
            run(np.arange(len(self._ids)))
        return values

    def _regroup(self) -> None:
        """Neighbours affect each other's fits, so each cluster of them stays on one thread."""
        n, distance = len(self._ids), 2 * self._detector.image.radius + self._reach / 2
        starts, others = self._neighbours = neighbour_lists(self._states[:, _HOME], distance)
        clusters = np.arange(n)
        if len(others):
            clusters = connected_components(csr_array((np.ones(len(others)), others, starts), shape=(n, n)))[1]
        sizes = np.bincount(clusters)
        thread = ((np.cumsum(sizes) - sizes / 2) * n_cores() // max(n, 1))[clusters]
        self._shares = [np.flatnonzero(thread == number) for number in np.unique(thread)]

    def _stage_shift(self, frame: Array) -> Array | None:
        """The shift that puts most homes on beads, if it does clearly better than none."""
        seen = self._detector.beads(frame, self._layout.first_rows[-1])[:, _POSITION]
        homes = self._states[:, _HOME]
        # A lone bead that was lost a while ago cannot be told from another that passes by.
        if not len(seen) or (len(homes) == 1 and (len(seen) > 1 or self._states[0, TIMES_MISSED] > 4)):
            return None
        shifts = np.vstack([[0, 0], (seen[:, None] - homes[None, :: max(len(homes) // 4, 1)]).reshape(-1, 2)])
        tree, sample = KDTree(seen), homes[:: max(len(homes) // 40, 1)]
        for _ in range(2):
            distances, nearest = tree.query(sample + shifts[:, None])
            close = distances < 0.8 * self._reach
            offsets = (seen[nearest] - sample - shifts[:, None]) * close[..., None]
            shifts[1:] += offsets[1:].sum(axis=1) / np.maximum(close[1:].sum(axis=1), 1)[:, None]
        votes = close.sum(axis=1)
        best = np.lexsort((length(shifts), -votes))[0]
        enough = max(min(len(sample), 2), len(sample) / 3, 1.3 * votes[0])
        return shifts[best] if best and votes[best] >= enough else None

    def _key_field(self, frame: Array) -> None:
        first_row = self._layout.first_rows[0]
        self._retire()
        states, found = self._states, self._states[:, TIMES_MISSED] == 0
        if (settled := found & (states[:, TIMES_FOUND] > _ESTABLISHED_FIELDS)).any():
            # A lost bead's home drifts with the others', so that it is recognised when it returns.
            states[np.ix_(~found, _HOME)] += np.median((states[:, _HOME] - self._homes_at_key)[settled], axis=0)
        seen = self._detector.beads(frame, first_row)
        if self.n_frames == 0 and len(self._added):
            seen = np.vstack([seen, self._pointed_at(frame, seen)])
        known = link(
            np.where(found[:, None], states[:, _POSITION], states[:, _HOME]), seen[:, _POSITION], 1.5 * self._reach
        )
        for fit, bead in zip(seen[known >= 0], known[known >= 0], strict=True):
            if not found[bead]:  # It may have been lost to a change of light or focus.
                states[bead, [USUAL_AMPLITUDE, USUAL_QUALITY]] = fit[[AMPLITUDE, QUALITY]]
        new = seen[known < 0]
        require_at_most(len(states) + len(new), MAX_TRACKED_BEADS, "beads", "Raise --threshold, or set a --region.")
        self._states = np.vstack([states, new_states(new[:, _POSITION], new)])
        self._ids = np.r_[self._ids, self._next_id + np.arange(len(new))]
        self._next_id += len(new)
        self._homes_at_key = self._states[:, _HOME]

    def _pointed_at(self, frame: Array, seen: Array) -> Array:
        """Fits of the beads that the user added and that were not found anyway."""
        fits = self._detector.fits(frame, self._layout.first_rows[0], self._added)
        fits = fits[np.isfinite(fits[:, X])]
        return fits[link(seen[:, _POSITION], fits[:, _POSITION], self._diameter / 2) < 0]

    def _retire(self) -> None:
        """Forget passers-by that have gone, and the younger of two tracks on one bead."""
        states = self._states
        keep = (states[:, TIMES_FOUND] > _ESTABLISHED_FIELDS) | (states[:, TIMES_MISSED] <= states[:, TIMES_FOUND])
        keep[KDTree(states[:, _HOME]).query_pairs(0.4 * self._diameter, output_type="ndarray")[:, 1]] = False
        self._states, self._ids, self._homes_at_key = states[keep], self._ids[keep], self._homes_at_key[keep]

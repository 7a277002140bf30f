"""The default tracker: trackpy on key fields decides who is who, and the kernels refine every field.

It consumes blocks of frames of any size and gives the same positions, so a file and a camera look alike.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array, length
from ...io.limits import MAX_TRACKED_BEADS, require_at_most
from ...threads import in_threads
from ..imaging.background import Background
from ..imaging.fields import FieldLayout
from ..locate.crowd import Crowd, ranges_px
from ..locate.detect import Detector, link
from ..locate.find import LOST_FIELDS
from ..locate.focus import Focus
from ..locate.refine import found
from ..locate.rings import reach_of_the_rings_px
from ..locate.states import OUTPUT_SIZE, STATE, likely_spread, positions
from ..locate.watch import Watcher

TICK = 32  # Frames between updates of who neighbours whom.
KEY_INTERVAL = 256
_EARLY_KEYS = (0, TICK, 3 * TICK)
_SAMPLE_FRAMES, _LARGE_FRAME_PIXELS = 8, 2_000_000  # The background sees one frame in 8; of large frames, in 32.
_EAGER_FRAMES = 6 * KEY_INTERVAL
_BEADS_WORTH_THREADS = 50
_ESTABLISHED_FIELDS = 500
_RETURNS = 30  # A tether's squared steps soon add up to so many times its squared range. A free bead's give about 6.
_PINNED = 0.03  # Of a bead's diameter.


@dataclass(frozen=True)
class Positions:
    """``values`` is (frames, fields, beads, (x, y, error, quality)) in stored pixels, from frame ``first``."""

    first: int
    ids: Array
    values: Array


class Tracker:
    """An ``eager`` tracker gives the background eight times as many frames at first, since the survey saw few.

    ``dust`` are the ids of things that turned out to be on the camera.
    """

    def __init__(
        self, detector: Detector, layout: FieldLayout, background: Background, added: Array, *, eager: bool = False
    ) -> None:
        self._detector, self._layout, self._added, self._eager = detector, layout, added, eager
        self.background, self._watcher = background, Watcher(background)
        self._focus = Focus(detector)
        self._reach, self._diameter = detector.limits.reach_px, detector.images[0].diameter_px
        self._states = np.zeros(0, STATE)
        self._ids, self.dust = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._homes_at_key: Array = np.zeros((0, 2))
        self.n_frames = self._next_id = self._next_rescue = 0

    def snapshot(self) -> dict[str, Array]:
        """All that is needed to go on; valid when ``n_frames`` is a multiple of TICK."""
        counters = np.array([self.n_frames, self._next_id, self._next_rescue])
        beads = {"states": self._states, "ids": self._ids, "dust": self.dust, "homes_at_key": self._homes_at_key}
        return {**beads, "counters": counters, **self._watcher.snapshot()}

    def restore(self, snapshot: dict[str, Array]) -> None:
        self._states, self._ids, self._homes_at_key = snapshot["states"], snapshot["ids"], snapshot["homes_at_key"]
        self.n_frames, self._next_id, self._next_rescue = map(int, snapshot["counters"])
        self.dust = snapshot["dust"]
        self._watcher.restore(snapshot)
        self._focus.provide(self._states)

    def feed(self, frames: Array) -> list[Positions]:
        """Track the next frames, as they are stored."""
        frames, blocks = self._layout.turned(frames), []
        while len(frames):
            if self.n_frames % TICK == 0:
                self._forget_the_missed()
                if self.n_frames % KEY_INTERVAL == 0 or self.n_frames in _EARLY_KEYS or not len(self._ids):
                    self._key_field(frames[0])
                self._focus.follow(self._states)
                self._adrift = self._unanchored()
                self._crowd = Crowd(self._focus.detector, self._layout.first_rows, self._states)
            first = self.n_frames
            values = self._through(frames[: TICK - first % TICK])
            values[..., :2] = self._layout.swapped(values[..., :2])
            blocks.append(Positions(first, self._ids, values))
            frames = frames[len(values) :]
        return blocks

    def _through(self, frames: Array) -> Array:
        """Follow the beads, and stop at each frame that the background is to see."""
        every = _SAMPLE_FRAMES if self.background.level.size < _LARGE_FRAME_PIXELS else TICK
        if self._eager:
            every = min(every, every // _SAMPLE_FRAMES * 2 ** (self.n_frames // (2 * KEY_INTERVAL)))
        parts = []
        while len(frames):
            fits = self._advance(frames[: every - self.n_frames % every])
            self.n_frames += len(fits)
            if self.n_frames % every == 0:
                self._show_background(frames[len(fits) - 1], fits[-1], self.n_frames // every)
            parts.append(fits[..., None].view(float)[..., :OUTPUT_SIZE])
            frames = frames[len(fits) :]
        return np.concatenate(parts, dtype=np.float32)

    def _show_background(self, frame: Array, by_field: Array, sample: int) -> None:
        states, detector = self._states, self._focus.detector
        n_samples = self._samples_by_tile(by_field, sample)
        fields = self.background.fields(frame)  # Their light is measured before any of them changes the background.

        def show(at: int) -> None:
            field, fits = fields[self._layout.first_rows[at]], by_field[at]
            missed = ~found(fits)
            awaited, passing = states[missed & ~self._adrift], states[~missed & self._adrift]
            places = np.vstack([awaited["home"], positions(passing)])
            radii = np.r_[ranges_px(detector, awaited), detector.radii_px[passing["kind"]]]
            self._watcher.see(field, n_samples, detector, states["kind"], fits, (places, radii))

        # The fields share no row, so both can be seen at once.
        list((in_threads if len(states) > _BEADS_WORTH_THREADS else map)(show, range(len(by_field))))

    def _samples_by_tile(self, by_field: Array, sample: int) -> Array:
        """The background is needed over each bead's range, and wherever its rings are now."""
        if self._eager and self.n_frames < _EAGER_FRAMES:
            return np.ones(self.background.tiles, np.int16)
        states, detector, is_found = self._states, self._focus.detector, found(by_field)
        kinds = np.broadcast_to(states["kind"], is_found.shape)[is_found]
        places = np.vstack([states["home"], by_field["xy"][is_found]])
        radii_px = np.r_[ranges_px(detector, states), reach_of_the_rings_px(detector.images)[kinds]]
        return self._watcher.samples_by_tile(sample, places, radii_px)

    def _advance(self, frames: Array) -> Array:
        """Follow the beads up to the frame in which most of them vanish, and there see whether the stage jumped."""
        before = self._states.copy()
        values = self._follow(frames)
        missed = ~found(values[:, -1])
        if not missed.any():
            return values
        previous = np.vstack([before["times_missed"] > 0, missed[:-1]])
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
            self._states["home"] += shift
            self._states["fit"]["xy"] += shift
            self._homes_at_key = self._homes_at_key + shift
            last = self._follow(frames[at : at + 1])
            # The jump may have come between the two fields.
            last[0, 0] = max(last[0, 0], unshifted[0, 0], key=lambda fits: found(fits).sum())
        return np.concatenate([leading, last])

    def _follow(self, frames: Array) -> Array:
        return self._crowd.follow(frames, self.background, self._states)

    def _stage_shift(self, frame: Array) -> Array | None:
        """The shift that puts most homes on beads, if it does clearly better than none."""
        seen = positions(self._detector.beads(self.background.field(frame, self._layout.first_rows[-1])))
        homes = self._states["home"]
        # A lone bead that was lost a while ago cannot be told from another that passes by.
        if not len(seen) or (len(homes) == 1 and (len(seen) > 1 or self._states["times_missed"][0] > 4)):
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
        self._retire()
        if self.n_frames:
            self._watcher.refresh(frame)
        states, in_sight = self._states, self._states["times_missed"] == 0
        if (settled := in_sight & (states["times_found"] > _ESTABLISHED_FIELDS)).any():
            # A lost bead's home drifts with the others', so that it is recognised when it returns.
            states["home"][~in_sight] += np.median((states["home"] - self._homes_at_key)[settled], axis=0)
        seen = self._detector.beads(self.background.field(frame, self._layout.first_rows[0]))
        if self.n_frames == 0 and len(self._added):
            seen = np.concatenate([seen, self._pointed_at(frame, seen)])
        known = self._recognise(seen)
        # One that was lost may have been lost to a change of light or focus.
        returning = np.isin(known, np.flatnonzero(states["times_missed"] > LOST_FIELDS))
        for name in ("kind", "usual_amounts", "usual_quality"):
            states[name][known[returning]] = seen[name][returning]
        new = seen[known < 0]
        require_at_most(len(states) + len(new), MAX_TRACKED_BEADS, "beads", "Raise --threshold, or set a --region.")
        self._states = np.concatenate([states, new])
        self._ids = np.r_[self._ids, self._next_id + np.arange(len(new))]
        self._next_id += len(new)
        self._homes_at_key = self._states["home"].copy()

    def _recognise(self, seen: Array) -> Array:
        """For each bead seen, the row of its state, or -1."""
        states = self._states
        expected = np.where(states["times_missed"][:, None] == 0, positions(states), states["home"])
        known = link(expected, positions(seen), 1.5 * self._reach)
        # A long tether can have gone further than that.
        for bead in np.setdiff1d(np.arange(len(states)), known) if (known < 0).any() else ():
            distances = np.where(known < 0, length(positions(seen) - states["home"][bead]), np.inf)
            if distances.min() < min(3.5 * np.sqrt(states["spread"][bead]), self._detector.limits.farthest_px):
                known[np.argmin(distances)] = bead
        return known

    def _pointed_at(self, frame: Array, seen: Array) -> Array:
        """States of the beads that the user added and that were not found anyway."""
        detector, field = self._detector, self.background.field(frame, self._layout.first_rows[0])
        fits = np.concatenate([detector.fits(field, self._added, kind) for kind in range(len(detector.images))])
        fits = detector.best_of_each(fits)
        return fits[link(positions(seen), positions(fits), self._diameter / 2) < 0]

    def _retire(self) -> None:
        """Forget what was seen only briefly, and dust."""
        states = self._states
        keep = (states["times_found"] > _ESTABLISHED_FIELDS) | (states["times_missed"] <= states["times_found"])
        if (dust := self._on_the_camera()).any():
            self._watcher.adopt(self._focus.detector.kinds, states["kind"][dust], states["fit"][dust])
            self.dust, keep = np.r_[self.dust, self._ids[dust]], keep & ~dust
        self._keep(keep)

    def _forget_the_missed(self) -> None:
        """Passers-by, since waiting for one would only string others together; and a second track on one bead."""
        states = self._states
        if not np.any(missed := states["times_missed"] > 1):
            return
        keep = ~(self._unanchored() & (states["times_missed"] > LOST_FIELDS))
        twins = KDTree(states["home"]).query_pairs(0.4 * self._diameter, output_type="ndarray")
        # While both are found they are two beads, and screening must see both to reject them.
        first, second = twins[missed[twins].any(axis=1) & keep[twins].all(axis=1)].T
        spreads = likely_spread(states["spread"], states["times_found"], self._reach)
        keep[np.where(spreads[first] > spreads[second], first, second)] = False
        self._keep(keep)

    def _keep(self, kept: Array) -> None:
        if not kept.all():
            self._states, self._ids, self._homes_at_key = self._states[kept], self._ids[kept], self._homes_at_key[kept]

    def _unanchored(self) -> Array:
        """The beads that range widely and have not yet shown that they keep returning."""
        spread, steps = self._states["spread"], self._states["times_found"] * self._states["step"]
        return (spread > (self._reach / 2) ** 2) & (_RETURNS * spread > steps)

    def _on_the_camera(self) -> Array:
        """What has never moved, though the slide has, or though a bead passes over it."""
        states = self._states
        ready = np.isnan(states["first_home"][:, 0]) & (states["times_found"] >= 2 * TICK)
        states["first_home"] = np.where(ready[:, None], states["home"], states["first_home"])
        shifts, rms = states["home"] - states["first_home"], np.sqrt(states["spread"])
        in_sight = (states["times_missed"] == 0) & np.isfinite(shifts[:, 0])
        pinned = in_sight & (np.maximum(length(shifts), rms) < _PINNED * self._diameter)
        tethers = in_sight & (rms > 3 * _PINNED * self._diameter) & (rms < 3 * self._reach)
        if not (pinned.any() and tethers.any()):
            return np.zeros(len(states), bool)
        # Free beads scatter in all directions, whereas drift takes all along.
        drift = np.median(shifts[tethers], axis=0)
        scatter = np.median(length(shifts[tethers] - drift) + rms[tethers] / 2)
        distances, nearest = KDTree(states[tethers]["home"]).query(states["home"])
        overrun = distances < np.minimum(0.5 * self._diameter + 1.5 * rms[tethers][nearest], 1.5 * self._diameter)
        return pinned & (overrun | (length(drift) > 0.2 * self._diameter + 2 * scatter))

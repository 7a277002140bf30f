"""The work done for each live frame: track it, decode it, remember it."""

import numpy as np

from ..arrays import Array
from ..raw_tracks import RawTracks
from ..settings import Settings
from ..tracking.movie import SHORTEST_TRACK_FRAMES, assemble
from ..tracking.survey import survey
from .history import History
from .online import Calibrations, OnlineDecoder
from .sources import Frame

_SAMPLED_PX = 3  # Every so many pixels are compared with the last frame.


class Engine:
    """``settings`` must hold the pixel size and the frame interval. Raises NoBeads if ``first_frames`` show none."""

    def __init__(self, first_frames: list[Frame], settings: Settings) -> None:
        assert settings.pixel_size and settings.frame_interval
        images = np.array([frame.image for frame in first_frames])
        self.found = survey(np.array_split(images, max(len(images) // 16, 1)), settings)
        self.history = History()
        self.dt_s, self.pixel_size_nm, self.shape = settings.frame_interval, settings.pixel_size, images.shape[1:]
        self.fields = self.found.layout.names
        self.decoder = OnlineDecoder(self.dt_s, len(self.fields), settings.drift != "none")
        self.pending: tuple[Calibrations, Array] | None = None  # Set by the background fit.
        self._tracker = self.found.tracker(eager=True)
        self._last_slot = first_frames[0].slot - 1
        self._last_sample: Array = np.zeros(0)

    def process(self, frame: Frame) -> None:
        if (pending := self.pending) is not None:
            self.pending = None
            self.decoder.calibrate(*pending)
        (found,) = self._tracker.feed(frame.image[None])
        sample = frame.image[::_SAMPLED_PX, ::_SAMPLED_PX]
        if np.array_equal(sample, self._last_sample):  # The camera was asked again before it had a new frame.
            found.values[:] = np.nan
        self._last_sample = sample.copy()
        xy_nm = found.values[0, ..., :2] * np.array(self.pixel_size_nm)
        # The filter must feel the time that passed. Beyond a few lags it has forgotten everything anyway.
        for slot in range(self._last_slot + 1, min(frame.slot, self._last_slot + 20 * self.decoder.lag)):
            self._settle(slot, found.ids, self.decoder.step(found.ids, xy_nm * np.nan)[2])
        rho_nm, now, settled = self.decoder.step(found.ids, xy_nm)
        self.history.append(frame.slot, found.ids, found.values[0], rho_nm, now)
        self._settle(frame.slot, found.ids, settled)
        self._last_slot = frame.slot

    def _settle(self, slot: int, ids: Array, states: Array) -> None:
        if (earlier := self.history.frame_at(slot - self.decoder.lag)) is not None:
            self.history.settle(earlier, ids, states)

    def recording(
        self, dt_s: float, warnings: tuple[str, ...] = (), numbered_by_slot: bool = True, from_slot: int = 0
    ) -> RawTracks | None:
        """All from this slot on, as the offline stages take it. Safe to call while frames are being processed."""
        start, stop = self.history.first_frame_from(from_slot), len(self.history)
        if stop <= start:
            return None
        slots, shortest = self.history.slots(start, stop), min(SHORTEST_TRACK_FRAMES, (stop - start) / 2)
        positions = self.history.positions(start, stop)
        tracks = assemble(positions, slots - from_slot, self.pixel_size_nm, shortest, self._tracker.dust)
        if not tracks:
            return None
        frames = np.full(slots[-1] + 1 - from_slot, -1)
        frames[slots - from_slot] = slots if numbered_by_slot else slots[0] + np.arange(stop - start)
        return RawTracks(
            tracks=tracks,
            dt_s=dt_s,
            fields=self.fields,
            frames=frames,
            pixel_size_nm=self.pixel_size_nm,
            start_s=from_slot * dt_s,
            found={**self.found.found, "frame_shape": list(self.shape), "live": True},
            warnings=(*self.found.warnings, *warnings),
            background=self.found.as_stored(self._tracker.background) if from_slot == 0 else None,
        )

"""A live run: one thread tracks every frame, one refits, one saves. None of them ever holds up the source."""

import math
import threading
import time
from array import array
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from ..analysis import Analysis
from ..arrays import Array
from ..errors import DhmmError
from ..io.inputs import describe_input
from ..io.movies.timing import DOUBTFUL_INTERVALS, overruled_interval, pixel_size_of
from ..io.result_folder.folder import require_writable
from ..io.result_folder.lock import locked
from ..paths import without_folders
from ..pipeline.controls import require_step_sources, step_sources
from ..pipeline.fitting import fit_recordings, prepare
from ..pipeline.reading import read_recording
from ..progress import Progress, silent
from ..raw_tracks import RawTracks, UnconfirmedInterval, missing_interval
from ..settings import Settings, input_files
from ..tables import wording
from ..tables.pooled_tables import pooled_tables
from ..tables.time_tables import time_tables
from ..threads import in_brief_turns, spare_a_core
from ..tracking.survey import NoBeads
from .engine import Engine
from .health import tracking_warnings
from .journal import FRAMES_FILE, Journal, Recorder, was_recorded_live
from .refit import LiveBead, Refitter
from .sources import Frame, FrameSource, RateChanged, require_believable_gap
from .warm_up import warm_up

_SURVEY_FRAMES = 32
_REFIT_S, _FLUSH_S, _STALL_S, _BEHIND_S = 2.0, 1.0, 3.0, 1.0
_LONGEST_REST_S = 10.0
_RECENT_BYTES = 100_000_000
_FIRST_PERIOD, _OPEN_END_S = "start", 1e7


@dataclass(frozen=True)
class LiveStatus:
    phase: str
    n_frames: int
    n_missed: int
    time_s: float
    beads: list[LiveBead]
    warnings: list[str]
    pooled: list[str]  # The joint estimate, in words.
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # population, shared_states, periods, time_course.

    def time_needed_s(self, precision: float) -> float:
        """Estimate how much longer to record until both pooled lifetimes are known to within this share, at 95%.

        Where there are periods, that is for the last one.
        """
        if not self.tables:
            return math.nan
        rows, periods = wording.by_quantity(self.tables["population"]), self.tables["periods"]
        names, so_far_s = wording.leading_lifetimes(rows), self.time_s
        if len(periods):
            last = periods[periods.start_s == periods.start_s.max()]
            rows, so_far_s = wording.by_quantity(last), self.time_s - periods.start_s.max()
        if any(math.isnan(rows[name].value) for name in names):
            return math.nan
        margin = max(math.log(rows[name].high / rows[name].low) / 2 for name in names)
        return max(so_far_s * ((margin / math.log1p(precision)) ** 2 - 1), 0.0)


def _require_room_for_frames(path: Path, source: FrameSource, overwrite: bool) -> None:
    """Only the frames of an earlier live run may be overwritten, and not while they are the source."""
    if not path.exists():
        return
    is_the_source = source.path is not None and source.path.resolve() == path.resolve()
    if not overwrite or is_the_source or not was_recorded_live(path):
        raise DhmmError(f"'{path}' exists already, and recording would destroy it. Move it, or choose another folder.")


class LiveSession:
    """``start()``, look at ``status()`` as often as you like, then ``stop()`` for the offline result in ``out``.

    With ``record`` the frames go to frames.tif as well. With ``idle_s`` the run ends once the source has been
    silent for that long.
    """

    def __init__(
        self,
        source: FrameSource,
        settings: Settings,
        out: str | Path,
        *,
        record: bool = False,
        overwrite: bool = False,
        idle_s: float | None = None,
    ) -> None:
        self.source, self.out = source, Path(out)
        self.settings = settings.replace(start=None, end=None)
        require_writable(self.out, overwrite, [source.path, *input_files(settings)])
        if record:
            _require_room_for_frames(self.out / FRAMES_FILE, source, overwrite)
        self.engine: Engine | None = None
        self.analysis: Analysis | None = None
        self.latencies_s = array("f")  # From each frame's arrival to its decoding.
        self._record, self._idle_s = record, idle_s
        self._recorder: Recorder | None = None
        self._journal, self._hold = Journal(self.out), ExitStack()
        self._recent: deque[Frame] = deque()
        self.beads: list[LiveBead] = []
        self._pooled: list[str] = []
        self._tables: dict[str, pd.DataFrame] = {}
        self._caveats: list[str] = []
        self._n_frames, self._last_slot, self._heard_at = 0, -1, 0.0
        self._notes: dict[str, str] = {}
        self._error: BaseException | None = None
        self._ended = threading.Event()
        self._threads: list[threading.Thread] = []
        self._sequel: LiveSession | None = None  # Takes the frames after a change of rate.

    def start(self) -> "LiveSession":
        """Returns once frames are being taken, which is after the kernels have been loaded."""
        require_step_sources(self.settings)
        self._refitter = Refitter(*step_sources(self.settings), self._ended)
        self.out.mkdir(parents=True, exist_ok=True)
        with ExitStack() as starting:
            starting.enter_context(locked(self.out))
            warm_up()
            starting.enter_context(in_brief_turns())
            self._recorder = Recorder(self.out) if self._record else None
            self.source.start()
            self._hold = starting.pop_all()
        self._heard_at = time.monotonic()
        work = (self._track, self._keep_refitting, self._keep_flushing)
        self._threads = [threading.Thread(target=target, name="dhmm-live", daemon=True) for target in work]
        for thread in self._threads:
            thread.start()
        return self

    def wait(self, timeout_s: float | None = None) -> bool:
        """Whether the source has ended, after waiting up to this long for it."""
        return self._ended.wait(timeout_s) and (self._sequel is None or self._sequel.wait(timeout_s))

    def mark_protein_added(self) -> float:
        """From now on the protein is in, and what came before is the control. Returns the time in s."""
        if self._sequel:
            return self._sequel.mark_protein_added()
        time_s = self._now_s()
        self.settings = self.settings.replace(protein_added=time_s, control=None, looped_control=None)
        return time_s

    def mark_period(self, name: str | None) -> float:
        """Ends the present period, and begins one of this name. Without a name, time is left out until the next.

        What came before the first mark is a period too. Returns the time in s.
        """
        if self._sequel:
            return self._sequel.mark_period(name)
        time_s, before = self._now_s(), self.settings.period or ((_FIRST_PERIOD, 0.0, _OPEN_END_S),)
        ended = [
            (period_name, start_s, min(end_s, time_s)) for period_name, start_s, end_s in before if start_s < time_s
        ]
        self.settings = self.settings.replace(period=ended + ([(name, time_s, _OPEN_END_S)] if name else []))
        return time_s

    def _now_s(self) -> float:
        if self.engine is None or len(self.engine.history) < 2:
            raise DhmmError("No beads are being tracked yet, so there is nothing to mark. Wait for the first ones.")
        return round(self.engine.history.slot(-1) * self.engine.dt_s, 6)

    def image(self, slot: int) -> Array | None:
        """The frame in this slot, if it is recent, recorded, or still in the source."""
        for frame in reversed(list(self._recent)):
            if frame.slot == slot:
                return frame.image
        return self._recorder.reread(slot) if self._recorder else self.source.reread(slot)

    def status(self) -> LiveStatus:
        if self._sequel:
            return replace(now := self._sequel.status(), warnings=[self._notes["rate"], *now.warnings])
        engine, beads, warnings = self.engine, self.beads, [*self._caveats, *self._lasting_warnings()]
        phases = {bead.phase for bead in beads}
        phase = (
            "Looping"
            if "looping" in phases
            else "Unlooped state learned; no loop yet"
            if "no loop yet" in phases
            else "Still calibrating"
        )
        if engine is None:
            phase = "Waiting for beads" if self._n_frames else "Waiting for frames"
        else:
            established = {int(bead.bead) for bead in beads if bead.status in ("ok", "stuck")}
            warnings += tracking_warnings(engine.history, engine.dt_s, established)
        if not self._ended.is_set():
            if (silent_s := time.monotonic() - self._heard_at) > max(_STALL_S, 3 * (engine.dt_s if engine else 0)):
                warnings.append(
                    f"The source has stalled: no new frame for {silent_s:.0f} s. {self.source.trouble}".strip()
                )
            elif self.latencies_s and self.latencies_s[-1] > _BEHIND_S:
                warnings.append(f"Tracking is {self.latencies_s[-1]:.0f} s behind the source. No frame is skipped.")
        time_s = (self._last_slot + 1) * (engine.dt_s if engine else 0)
        return LiveStatus(
            phase,
            self._n_frames,
            self._last_slot + 1 - self._n_frames,
            time_s,
            beads,
            warnings,
            self._pooled,
            self._tables,
        )

    def _lasting_warnings(self) -> list[str]:
        missed = self._last_slot + 1 - self._n_frames
        found = [
            f"{missed} frames were missed; they are left as gaps in time." if missed else "",
            *self.source.warnings,
            *self._notes.values(),
        ]
        return list(filter(None, [*found, self._recorder.trouble if self._recorder else ""]))

    def halt(self) -> None:
        """Stop taking frames and save the positions, without the offline fit. ``load`` opens what is left."""
        self.source.stop()
        for thread in self._threads:
            thread.join()
        if self._threads:
            self._refitter.close()
        self._flush()
        if self._recorder:
            self._recorder.close()
        self._hold.close()
        if self._sequel:
            self._sequel.halt()

    def stop(self, progress: Progress = silent) -> Analysis:
        """Track what has arrived, run the offline fit and write the result folder."""
        self.halt()
        if self._sequel:
            try:
                self._sequel.stop(progress)
            except DhmmError as error:  # The frames before the change still have their result.
                self._notes["sequel"] = f"The frames after the change have no result. {error}"
        self.source.close()
        recording = self._whole_recording(progress)
        movie = self._recorder.path if self._recorder else self.source.path
        described = describe_input(movie, self.settings) if movie else {"name": self.source.name, "path": None}
        end_s = len(recording.frames) * recording.dt_s
        periods = [
            (name, start_s, min(own_s, end_s)) for name, start_s, own_s in self.settings.period if start_s < end_s
        ]
        prepared = prepare(recording, self.settings.replace(period=periods), described, progress)
        (self.analysis,) = fit_recordings([prepared], progress)
        try:
            self.analysis.save(self.out, overwrite=True)
        except OSError as error:
            raise DhmmError(
                f"The result could not be written ({error}); the disk may be full. The positions saved so far are "
                f"in '{self.out}': make room, then analyse that folder."
            ) from error
        return self.analysis

    def _whole_recording(self, progress: Progress) -> RawTracks:
        if self.source.mistimed and self.source.path:
            return read_recording(self.source.path, self.settings, progress)
        # A camera's interval is measured better over the whole run than over its first frames.
        dt_s = self.settings.frame_interval or self.source.interval_s or 0.0
        warnings = [*self._lasting_warnings(), self.source.trouble]
        if self.engine:
            warnings += pixel_size_of(self.source, self.settings)[1]
            warnings += overruled_interval(dt_s, self.source.interval_s or dt_s)
        own_files = [self.out / FRAMES_FILE, self.out, self.source.path]
        stored = tuple(without_folders(warning, own_files) for warning in warnings if warning)
        by_slot = self._recorder is not None or self.source.path is None
        if (recording := self.engine.recording(dt_s, stored, by_slot) if self.engine else None) is None:
            nothing = DhmmError(f"No frame came from '{self.source.name}'. {self.source.trouble} Check the source.")
            raise self._error or (NoBeads() if self._n_frames else nothing)
        return recording

    def _track(self) -> None:
        waiting: list[Frame] = []
        try:
            while not self.source.finished:
                if (frame := self.source.next_frame(0.05)) is None:
                    if self._idle_s and time.monotonic() - self._heard_at > self._idle_s:
                        self.source.stop()
                    continue
                self._receive(frame)
                waiting.append(frame)
                if self.engine or len(waiting) >= _SURVEY_FRAMES:
                    self._process(waiting)
                    waiting = []
            if waiting:
                self._process(waiting)
        except RateChanged as change:
            self._go_on_after(change)
        except Exception as error:  # What was tracked until now must still be saved.
            self._error, self._notes["tracking"] = error, f"Tracking stopped early: {error}"
            self.source.stop()
        finally:
            self._ended.set()

    def _go_on_after(self, change: RateChanged) -> None:
        """One fit cannot span two rates, so the later frames get a run and a folder of their own."""
        out = self.out.resolve().with_name(f"{self.out.resolve().name}_continued")
        later = self.settings.replace(frame_interval=None, protein_added=None, period=())
        self.settings = self.settings.replace(frame_interval=self.settings.frame_interval or change.before_s)
        self._notes["rate"] = f"{change} One fit cannot span two rates, so the later frames go to '{out.name}'."
        try:
            self._sequel = LiveSession(self.source, later, out, record=self._record, idle_s=self._idle_s).start()
        except (DhmmError, OSError) as error:
            self._notes["rate"] = f"{change} The later frames are not in this result. {error}"
            self.source.stop()

    def _receive(self, frame: Frame) -> None:
        require_believable_gap(frame.slot, self._last_slot + 1)
        if self._recent and frame.image.shape != self._recent[-1].image.shape:
            raise DhmmError("The size of the frames changed. Start a new run after changing the region or the binning.")
        self._n_frames, self._last_slot, self._heard_at = self._n_frames + 1, frame.slot, time.monotonic()
        self._recent.append(frame)
        if len(self._recent) > min(max(_RECENT_BYTES // frame.image.nbytes, 2), 2000):
            self._recent.popleft()
        if self._recorder:
            self._recorder.add(frame)

    def _resolved(self) -> Settings:
        pixel_size = pixel_size_of(self.source, self.settings)[0]
        if not (interval_s := self.settings.frame_interval or self.source.interval_s):
            if requested_s := self.source.requested_interval_s:
                raise UnconfirmedInterval(self.source.name, requested_s, DOUBTFUL_INTERVALS["requested"])
            raise missing_interval(self.source.name)
        return self.settings.replace(
            pixel_size=pixel_size, frame_interval=self.engine.dt_s if self.engine else interval_s
        )

    def _process(self, frames: list[Frame]) -> None:
        if self.engine is None:
            try:
                self.engine = Engine(frames, self._resolved())
            except NoBeads:
                return
        for frame in frames:
            self.engine.process(frame)
            self.latencies_s.append(time.monotonic() - frame.arrived)

    def _keep_refitting(self) -> None:
        """A fit that takes long also rests as long, so that the frames have the processor."""
        spare_a_core()
        took_s = 0.0
        while not self._ended.wait(max(_REFIT_S, took_s)):
            began = time.monotonic()
            self._refit()
            took_s = min(time.monotonic() - began, _LONGEST_REST_S)

    def _keep_flushing(self) -> None:
        spare_a_core()
        while not self._ended.wait(_FLUSH_S):
            self._flush()

    def _flush(self) -> None:
        try:
            if self.engine:
                self._journal.flush(self.engine.history, self.engine.fields, self._resolved())
            self._notes.pop("disk", None)
        except OSError as error:
            self._notes["disk"] = (
                f"Positions cannot be saved ({error}); the disk may be full, or the file open in another program. "
                "They are kept in memory until that is mended."
            )

    def _refit(self) -> None:
        if (engine := self.engine) is None or not len(engine.history):
            return
        if self.source.mistimed:
            self._tables, self._pooled = {}, []
            self.beads = [replace(bead, fit=None) for bead in self.beads]
            return
        drift_nm = engine.decoder.drift_nm

        def tracks_from(slot: int) -> RawTracks | None:
            nonlocal drift_nm
            drift_nm = engine.decoder.drift_nm  # The decoder's own, at the end of the tracks that calibrate it.
            return engine.recording(engine.dt_s, from_slot=slot)

        try:
            if update := self._refitter.refit(tracks_from, engine.history.slot(-1) + 1, engine.dt_s, self.settings):
                if update.population:
                    self._tables = tables = pooled_tables(update.population) | time_tables(update.population)
                    self._pooled = wording.period_sentences(tables["periods"], tables["population"])
                    self._pooled += wording.pooled_lines(tables["population"], tables["shared_states"])
                self._caveats = [found.sentence() for found in update.caveats]
                engine.pending, self.beads = (update.calibrations, drift_nm), update.beads
            self._notes.pop("fit", None)
        except Exception as error:  # The next attempt has more data, and tracking must go on meanwhile.
            self._notes["fit"] = f"The running fit failed: {error}"

"""The background fit. A quick update takes in the newest frames; now and then the states are learned anew from all."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import return_freed_memory
from ..errors import Cancelled
from ..kinetics.bead import Bead
from ..kinetics.growing import GrowingPool
from ..kinetics.model.step_models import Model
from ..kinetics.summary.bead_fit import Fit
from ..kinetics.summary.bead_results import BeadResult
from ..kinetics.summary.population import Population
from ..messages.diagnostics import Diagnostic, has
from ..pipeline.controls import Control
from ..pipeline.fitting import Prepared, fit_together
from ..raw_tracks import BeadId, RawTracks
from ..settings import Settings
from ..threads import spare_a_core
from ..traces.clean import ON_THE_STAGE, Cleaned, clean
from ..traces.trace import Flag, Trace
from .online import Calibration, Calibrations, Decoding

_RELEARN_AFTER_GROWTH = 1.15
_REST_PER_WORK = 10  # A bead that arrives is learned sooner, but learning takes at most a tenth of the time.
_PATIENCE_S = 2.0
_CONTEXT_S = 120.0  # Before the new frames, to find their drift, anchors and artefacts.
_PIECE_S = 30.0  # New frames are cleaned again with each update, until there are this many.

# All tracks from this slot on, if there are any.
TracksFrom = Callable[[int], RawTracks | None]


@dataclass(frozen=True)
class LiveBead:
    """``fit`` is None for a bead that is rejected or not yet calibrated."""

    bead: BeadId
    status: str
    reason: str
    rms_nm: float
    usable_s: float
    fit: Fit | None

    @property
    def phase(self) -> str:
        if self.status not in ("ok", "short"):
            return self.status
        if self.fit is None or self.fit.verdict == "too_short":
            return "calibrating"
        if self.fit.verdict == "looping":
            return "looping"
        return "looped" if self.fit.looped_fraction > 0 else "no loop yet"


@dataclass(frozen=True)
class Update:
    """There is no ``population`` until a bead has been fitted."""

    beads: list[LiveBead]
    calibrations: Calibrations
    population: Population | None
    caveats: tuple[Diagnostic, ...]


@dataclass(frozen=True)
class _Past:
    """What the slots before ``n_slots`` have shown.

    ``caveats`` are the diagnostics for its headline, as of when it was last learned. Once the ``buffer_changed``, the
    step models no longer hold for new frames, which then count only when all is learned anew.
    """

    n_slots: int = 0
    beads: tuple[LiveBead, ...] = ()
    pool: GrowingPool | None = None
    caveats: tuple[Diagnostic, ...] = ()
    buffer_changed: bool = False


class Refitter:
    def __init__(self, model: Model | None, control: Control | None, ended: threading.Event) -> None:
        self._model, self._control, self._ended = model, control, ended
        self._protein_added: float | None = None
        self._periods: tuple[tuple[str, float, float], ...] = ()
        self._learned = self._adopted = self._past = _Past()
        self._learner = ThreadPoolExecutor(1, "dhmm-learning", initializer=spare_a_core)
        self._learning: list[Future[None]] = []
        self._newcomers, self._rested_at, self._tried_slots = False, 0.0, 0
        self._decoding: dict[BeadId, Decoding] = {}

    def refit(self, tracks_from: TracksFrom, n_slots: int, dt_s: float, settings: Settings) -> Update | None:
        """Learning runs in a thread of its own. Once there is a fit to go on with, it is waited for only briefly."""
        if not self._learning and self._is_due(n_slots, dt_s, settings):
            self._tried_slots = n_slots
            self._learning.append(self._learner.submit(self._relearn, tracks_from, settings))
            wait(self._learning, _PATIENCE_S if self._learned.pool else None)
        if self._learning and self._learning[0].done():
            with suppress(Cancelled):
                self._learning.pop().result()
            return_freed_memory()
        return self._update(tracks_from, dt_s, settings)

    def close(self) -> None:
        self._learner.shutdown()

    def _is_due(self, n_slots: int, dt_s: float, settings: Settings) -> bool:
        zero = (settings.protein_added or 0.0) / dt_s
        grown = n_slots - zero > _RELEARN_AFTER_GROWTH * (self._tried_slots - zero)
        rested = time.monotonic() > self._rested_at
        marked = (settings.protein_added, settings.period) != (self._protein_added, self._periods)
        return grown or marked or (self._newcomers and rested)

    def _relearn(self, tracks_from: TracksFrom, settings: Settings) -> None:
        """The offline fit of everything so far."""
        began = time.monotonic()
        if (recording := tracks_from(0)) is None:
            return
        if settings.protein_added != self._protein_added:
            self._control = None if self._model else Control.before_protein(recording, settings)
            self._protein_added = settings.protein_added
        self._periods = settings.period
        prepared = Prepared(recording, settings, {}, clean(recording, settings), self._model, self._control)
        (prepared,), fitted = fit_together([prepared], self._stop_if_ended)
        results = [result for result in fitted.beads.values() if not result.outlier]
        of_the_pool = fitted.population.diagnostics if fitted.population else ()
        of_a_lone_bead = results[0].combined.diagnostics if len(results) == 1 else ()
        found = (*prepared.cleaned.diagnostics, *of_the_pool, *of_a_lone_bead)
        caveats = tuple(one for one in found if one.in_headline)
        beads = tuple(
            _as_fitted(_live_bead(trace, recording.dt_s), fitted.beads.get(prepared.name(trace)))
            for trace in prepared.cleaned.traces
        )
        pool = GrowingPool.of(fitted.pool) if fitted.pool else None
        self._learned = _Past(len(recording.frames), beads, pool, caveats, has(found, "viscosity_changes"))
        self._rested_at = began + _REST_PER_WORK * (time.monotonic() - began)

    def _stop_if_ended(self, stage: str, done: int, total: int) -> None:
        if self._ended.is_set():
            raise Cancelled

    def _update(self, tracks_from: TracksFrom, dt_s: float, settings: Settings) -> Update | None:
        """Takes as long after hours as after minutes, because it reads only the newest frames."""
        if (learned := self._learned) is not self._adopted:
            self._adopted = self._past = learned
        first = max(self._past.n_slots - round(_CONTEXT_S / dt_s), 0)
        if (recent := tracks_from(first)) is None:
            return None
        cleaned = clean(recent, settings)
        now = self._with_new_frames(cleaned, first, first + len(recent.frames), dt_s)
        if (now.n_slots - self._past.n_slots) * dt_s >= _PIECE_S:
            self._past = now
        known = {bead.bead for bead in learned.beads if bead.status != "short"}
        self._newcomers = any(bead.status == "ok" and bead.bead not in known for bead in now.beads)

        fits = self._fits_so_far(now.pool) if now.pool else {}
        beads = [replace(bead, fit=fits.get(int(bead.bead), bead.fit)) for bead in now.beads]
        pooled = now.pool.population if now.pool else None
        return Update(
            beads, self._calibrations(cleaned, {bead.bead: bead.status for bead in beads}), pooled, learned.caveats
        )

    def _fits_so_far(self, pool: GrowingPool) -> dict[int, Fit]:
        """Also keep what each bead is to be decoded with."""
        fits, numbers = {}, np.arange(len(pool.learned.names))
        rates_per_s = pool.kinetics_of(numbers).flows().rates_per_s if pool.account.intervals else [None] * len(numbers)
        for number, fit in pool.fits_so_far().items():
            bead = int(pool.learned.names[number])
            fits[bead] = fit
            if fit.model:
                self._decoding[bead] = Decoding(fit.model, rates_per_s[number], fit.rounding / fit.trend.sizes[-1])
        return fits

    def _with_new_frames(self, cleaned: Cleaned, first: int, n_slots: int, dt_s: float) -> _Past:
        beads, pieces = {bead.bead: bead for bead in self._past.beads}, {}
        for trace in cleaned.traces:
            bead, new = trace.track.bead, slice(max(self._past.n_slots - first - trace.track.first, 0), None)
            before = beads.get(bead)
            # The whole recording judges a bead better than its last minutes do.
            judged = before if before and before.status != "short" else _live_bead(trace, dt_s)
            added_s = np.count_nonzero(trace.flags[0, new] == Flag.OK) * dt_s
            beads[bead] = replace(judged, usable_s=(before.usable_s if before else 0.0) + added_s)
            if trace.status == "ok" and added_s:
                start_s = max(self._past.n_slots, first + trace.track.first) * dt_s
                pieces[str(bead)] = Bead(str(bead), trace.usable_nm[:, new], dt_s, start_s)
        pool, buffer_changed = (
            self._past.pool,
            self._past.buffer_changed or has(cleaned.diagnostics, "viscosity_changes"),
        )
        if pool and not buffer_changed:
            pool = pool.extended(pieces)
        return _Past(n_slots, tuple(beads.values()), pool, buffer_changed=buffer_changed)

    def _calibrations(self, cleaned: Cleaned, statuses: dict[BeadId, str]) -> Calibrations:
        calibrations = {}
        for trace in cleaned.traces:
            bead, status = trace.track.bead, statuses[trace.track.bead]
            if trace.status == "short":
                continue
            stage = cleaned.stage_of(bead)
            calibrations[int(bead)] = Calibration(
                centres_nm=trace.anchors_nm + (stage.drift_nm[-1] if stage else 0),
                rms_nm=trace.rms_nm,
                reference=status in (*ON_THE_STAGE, "junk", "misfit"),
                stuck=status == "stuck",
                decoding=self._to_decode_with(bead) if status == "ok" else None,
            )
        return Calibrations.of(calibrations)

    def _to_decode_with(self, bead: BeadId) -> Decoding | None:
        if bead in self._decoding or self._model is None:
            return self._decoding.get(bead)
        return Decoding(self._model, None, np.eye(2))


def _as_fitted(bead: LiveBead, result: BeadResult | None) -> LiveBead:
    if result and result.outlier and result.is_junk:
        return replace(bead, status="junk", reason=result.outlier.sentence())
    if result and result.combined.verdict == "misfit":
        return replace(bead, status="misfit", reason=" ".join(result.combined.warnings[:1]))
    if result and result.outlier:  # It was fitted alone, and is brought up to date only when all is learned anew.
        return replace(bead, fit=result.combined)
    return bead


def _live_bead(trace: Trace, dt_s: float) -> LiveBead:
    usable_s = np.count_nonzero(trace.flags[0] == Flag.OK) * dt_s
    return LiveBead(trace.track.bead, trace.status, trace.reason, trace.rms_nm, float(usable_s), None)

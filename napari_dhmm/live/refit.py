"""The background fit: the offline stages on everything so far, with the costly learning done only now and then."""

import time
from dataclasses import dataclass

import numpy as np

from ..kinetics.bead_fit import Fit
from ..kinetics.chain import slow_jumps
from ..kinetics.fit import Problem
from ..kinetics.model import Model
from ..pipeline.controls import Control
from ..raw_tracks import BeadId, RawTracks
from ..settings import Settings
from ..traces.clean import clean
from ..traces.trace import Flag, Trace
from .online import Calibration

_RELEARN_AFTER_GROWTH = 1.15
_LEARNING_BUDGET_S = 1.5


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
        return (
            "looping" if self.fit.verdict == "looping" else "no loop yet" if self.fit.looped_fraction == 0 else "looped"
        )

    def time_needed_s(self, precision: float) -> float:
        """How much longer to record until both lifetimes are known to within this share, at 95%."""
        if self.fit is None or np.isnan(self.fit.tau_lf + self.fit.tau_lb):
            return np.nan
        width = max(np.log(high / low) / 2 for low, high in (self.fit.tau_lf_interval, self.fit.tau_lb_interval))
        return max(self.usable_s * ((width / np.log1p(precision)) ** 2 - 1), 0.0)


class Refitter:
    def __init__(self, model: Model | None, control: Control | None) -> None:
        self._model, self._control = model, control
        self._problems: dict[BeadId, tuple[Problem, int]] = {}  # With the number of points that it was learned from.
        self._protein_added: float | None = None

    def refit(self, recording: RawTracks, settings: Settings) -> tuple[list[LiveBead], dict[int, Calibration]]:
        if settings.protein_added != self._protein_added:
            self._protein_added, self._control = settings.protein_added, Control.before_protein(recording, settings)
            self._problems = {bead: (problem, 0) for bead, (problem, _) in self._problems.items()}
        cleaned, dt_s = clean(recording, settings), recording.dt_s
        self._learn(recording, [trace for trace in cleaned.traces if trace.status == "ok"], settings)
        beads, calibrations = [], {}
        for trace in cleaned.traces:
            bead, accepted = trace.track.bead, trace.status == "ok"
            problem = self._problems[bead][0] if accepted and bead in self._problems else None
            fit = problem.solve(trace.usable_nm) if problem else None
            beads.append(LiveBead(bead, trace.status, trace.reason, trace.rms_nm, _n_usable(trace) * dt_s, fit))
            if trace.status != "short":
                drift = cleaned.drifts.get(bead) or cleaned.drifts.get(None)
                model = problem.model if problem else None
                jumps = slow_jumps(len(model.states), dt_s) if model else None
                jumps = (
                    np.maximum(fit.rates_per_s * dt_s, 1e-3 * jumps)
                    if fit and jumps is not None and fit.verdict == "looping"
                    else jumps
                )
                centres_nm = trace.anchors_nm + (drift.xy_nm[-1] if drift else 0)
                reference = trace.status in ("ok", "stuck", "asymmetric")
                calibrations[int(bead)] = Calibration(
                    centres_nm, trace.rms_nm, reference, trace.status == "stuck", model, jumps
                )
        return beads, calibrations

    def _learn(self, recording: RawTracks, traces: list[Trace], settings: Settings) -> None:
        def growth(trace: Trace) -> float:
            problem, n_points = self._problems.get(trace.track.bead, (None, 0))
            return _n_usable(trace) / max(n_points, 1) if problem and problem.model else np.inf

        deadline, n_states = (
            time.monotonic() + _LEARNING_BUDGET_S,
            None if settings.states == "auto" else settings.states,
        )
        for trace in sorted(traces, key=growth, reverse=True):
            if growth(trace) < _RELEARN_AFTER_GROWTH or time.monotonic() > deadline:
                break
            control = self._control.match(recording, [trace])[0] if self._control else None
            problem = Problem.prepare(trace.usable_nm, recording.dt_s, self._model, n_states, control)
            if problem.model or trace.track.bead not in self._problems:
                self._problems[trace.track.bead] = problem, _n_usable(trace)


def _n_usable(trace: Trace) -> int:
    return int(np.count_nonzero(trace.flags[0] == Flag.OK))

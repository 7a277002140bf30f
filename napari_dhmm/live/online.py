"""States from the past alone: running drift, a forward filter for the newest frame, and a fixed lag to settle it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, length
from ..compiling import kernel
from ..kinetics.model.step_models import MAX_STATES, Model
from ..kinetics.model.steps import TABLE_NODES, rotate, step_densities
from .history import NOT_DECODED, STUCK

LAG_S = 1.0
_FIRST_RATE_PER_S = 0.1
_DRIFT_MEMORY_S, _FIDUCIAL_MEMORY_S = 10.0, 1.0
_STUCK_SHARE = 0.3  # Of the shortest state's RMS, about the bead's own mean over the lag.
_BEAD = np.dtype(
    [
        ("n_states", np.int64),
        ("floor", float),
        ("stuck_nm", float),
        ("gates", float, MAX_STATES),
        ("tables", float, (MAX_STATES, TABLE_NODES + 1, 4)),
        ("matrices", float, (MAX_STATES + 1, MAX_STATES, MAX_STATES)),
    ]
)


@dataclass(frozen=True)
class Decoding:
    """``model`` describes a bead's positions times ``rounding``. Its (K, K) rates may not be known yet."""

    model: Model
    rates_per_s: Array | None
    rounding: Array

    def matrices(self) -> Array:
        """Return the (K + 1, K, K) probabilities of each move, by the shortest state that can form; the last is a gap.

        Dwells are exponential, as the filter looks back only briefly. A move that has not been seen is not ruled out.
        """
        states, moves = np.arange(len(self.model.states)), 1 - np.eye(len(self.model.states))
        rates_per_s = _FIRST_RATE_PER_S * moves if self.rates_per_s is None else self.rates_per_s
        chances = np.clip(rates_per_s, 1e-3 * _FIRST_RATE_PER_S, 0.2 / self.model.dt_s) * self.model.dt_s * moves
        is_open = (states <= states[:, None, None]) | (states < states[:, None])
        chances = np.concatenate([is_open, self.model.openness[None]]) * chances
        return chances + (1 - moves) * (1 - chances.sum(axis=2, keepdims=True))


@dataclass(frozen=True)
class Calibration:
    """What the background fit knows of a bead. ``centres_nm`` is each field's anchor plus the latest drift."""

    centres_nm: Array
    rms_nm: float
    reference: bool
    stuck: bool
    decoding: Decoding | None = None


class Calibrations(NamedTuple):
    """Those of all beads as the decoder's rows, so that the thread of the frames has only to copy them."""

    ids: Array
    centres_nm: Array
    rms_nm: Array
    weights: Array
    roundings: Array
    models: Array
    has_a_fiducial: bool

    @classmethod
    def of(cls, by_id: Mapping[int, Calibration]) -> "Calibrations":
        each = list(by_id.values())
        models, roundings = np.zeros(len(each), _BEAD), np.tile(np.eye(2), (len(each), 1, 1))
        for packed, rounding, own in zip(models, roundings, each, strict=True):
            if own.decoding:
                model, n = own.decoding.model, len(own.decoding.model.states)
                packed["n_states"], packed["floor"], packed["stuck_nm"] = (
                    n,
                    model.floor,
                    _STUCK_SHARE * model.rms_nm[-1],
                )
                packed["gates"][:n], packed["tables"][:n] = model.gates_nm, model.tables
                packed["matrices"][: n + 1, :n, :n] = own.decoding.matrices()
                rounding[:] = own.decoding.rounding
        return cls(
            ids=np.array(list(by_id), np.int64),
            centres_nm=np.array([own.centres_nm for own in each]),
            rms_nm=np.array([own.rms_nm for own in each]),
            weights=np.array([own.reference / max(own.rms_nm, 5.0) ** 2 for own in each]),
            roundings=roundings,
            models=models,
            has_a_fiducial=any(own.stuck and own.reference for own in each),
        )


@kernel
def _decode(window: Array, prior: Array, bead: Array) -> tuple[int, int]:
    """The newest and the oldest state in a window of positions. Moves ``prior``, for the oldest, on by one point."""
    model = bead[0]
    n_states, n = model.n_states, len(window)
    rho = np.empty(n)
    gates = np.zeros(n, np.int8)
    seen, sum_x, sum_y, sum_squares = 0, 0.0, 0.0, 0.0
    for t in range(n):
        rho[t] = math.hypot(window[t, 0], window[t, 1])
        if np.isnan(rho[t]):
            gates[t] = n_states
            continue
        seen, sum_x, sum_y, sum_squares = (
            seen + 1,
            sum_x + window[t, 0],
            sum_y + window[t, 1],
            sum_squares + rho[t] ** 2,
        )
        for state in range(1, n_states):
            gates[t] += rho[t] < model.gates[state]
    if 2 * seen > n and sum_squares / seen - (sum_x**2 + sum_y**2) / seen**2 < model.stuck_nm**2:
        return STUCK, STUCK
    along, across = np.full(n, np.nan), np.full(n, np.nan)
    rotate(window, rho, along, across)
    densities = step_densities(model.tables[:n_states], rho, along, across, model.floor)
    # The newest state needs only the forward recursion, and the oldest only the backward one.
    forward, backward, moved = np.empty(n_states), np.ones(n_states), np.empty(n_states)
    for state in range(n_states):
        forward[state] = prior[state] * densities[0, state]
    for t in range(n - 1, 0, -1):
        moved[:] = 0.0
        for source in range(n_states):
            for target in range(n_states):
                moved[source] += model.matrices[gates[t], source, target] * densities[t, target] * backward[target]
        backward[:] = moved / moved.sum()
    oldest = int(np.argmax(forward * backward))
    for t in range(1, n):
        moved[:] = 0.0
        for source in range(n_states):
            for target in range(n_states):
                moved[target] += forward[source] * model.matrices[gates[t], source, target]
        moved /= moved.sum()
        if t == 1:
            prior[:n_states] = moved
        for state in range(n_states):
            forward[state] = moved[state] * densities[t, state]
    return int(np.argmax(forward)), oldest


@kernel
def _advance(windows: Array, newest: Array, priors: Array, beads: Array, now: Array, settled: Array) -> None:
    for bead in range(len(beads)):
        for turn in range(windows.shape[1]):
            window = windows[bead, turn]
            for t in range(len(window) - 1):
                window[t, 0], window[t, 1] = window[t + 1, 0], window[t + 1, 1]
            window[-1, 0], window[-1, 1] = newest[turn, bead, 0], newest[turn, bead, 1]
            if beads[bead].n_states:
                now[turn, bead], settled[turn, bead] = _decode(window, priors[bead, turn], beads[bead : bead + 1])


class OnlineDecoder:
    def __init__(self, dt_s: float, n_fields: int, follow_drift: bool) -> None:
        self.lag = max(round(LAG_S / dt_s), 10)
        self.drift_nm = np.zeros(2)
        self._dt_s, self._follow_drift, self._memory_s = dt_s, follow_drift, _DRIFT_MEMORY_S
        self._ids = np.zeros(0, np.int64)
        self._blank = {
            "anchors": np.zeros((n_fields, 2)),
            "counts": np.zeros(n_fields),  # Of the points in a provisional anchor; infinite once it is calibrated.
            "weights": np.zeros(()),
            "rms": np.zeros(()),
            "windows": np.full((n_fields, self.lag + 1, 2), np.nan),
            "priors": np.ones((n_fields, MAX_STATES)),
            "roundings": np.eye(2),
            "models": np.zeros((), _BEAD),
        }
        self._rows = {name: blank[None][:0] for name, blank in self._blank.items()}

    def _match(self, ids: Array) -> None:
        if not np.array_equal(ids, self._ids):
            known = {bead: at for at, bead in enumerate(self._ids.tolist())}
            order = [known.get(bead, -1) for bead in ids.tolist()]
            self._rows = {
                name: np.concatenate([rows, self._blank[name][None]])[order] for name, rows in self._rows.items()
            }
            self._ids = ids

    def calibrate(self, calibrations: Calibrations, drift_then_nm: Array) -> None:
        """Take over a background fit, made when this decoder's drift was ``drift_then_nm``."""
        rows, (_, here, there) = self._rows, np.intersect1d(self._ids, calibrations.ids, return_indices=True)
        if not len(here):
            return
        rows["anchors"][here], rows["counts"][here] = calibrations.centres_nm[there] - drift_then_nm, np.inf
        rows["rms"][here], rows["weights"][here] = calibrations.rms_nm[there], calibrations.weights[there]
        rows["roundings"][here] = calibrations.roundings[there]
        rows["priors"][here[rows["models"]["n_states"][here] != calibrations.models["n_states"][there]]] = 1.0
        if np.array_equal(self._ids, calibrations.ids):
            rows["models"] = calibrations.models  # They take some 30 kB a bead, so a copy would delay a frame.
        else:
            rows["models"][here] = calibrations.models[there]
        self._memory_s = _FIDUCIAL_MEMORY_S if calibrations.has_a_fiducial else _DRIFT_MEMORY_S

    def step(self, ids: Array, xy_nm: Array) -> tuple[Array, Array, Array]:
        """From one frame's (fields, beads, 2) positions: rho, the states now, and the states ``lag`` frames ago."""
        self._match(ids)
        rows, seen = self._rows, np.isfinite(xy_nm[..., 0])
        centred = xy_nm - self.drift_nm - rows["anchors"].swapaxes(0, 1)
        rows["counts"] += seen.T
        nudge = np.where(seen[..., None], centred, 0) / np.maximum(rows["counts"].T, 1)[..., None]
        rows["anchors"] += nudge.swapaxes(0, 1)
        centred = np.ascontiguousarray(centred - nudge)
        if self._follow_drift and (voting := seen[0] & (rows["weights"] > 0)).any():
            self._move_drift(centred[0, voting], rows["rms"][voting], rows["weights"][voting])
        now, settled = np.full((2, *seen.shape), NOT_DECODED, np.int8)
        rounded = np.einsum("fbi,bij->fbj", centred, rows["roundings"], order="C")
        _advance(rows["windows"], rounded, rows["priors"], rows["models"], now, settled)
        now[~seen] = NOT_DECODED
        return length(centred), now, settled

    def _move_drift(self, offsets_nm: Array, rms_nm: Array, weights: Array) -> None:
        distances, limits = length(offsets_nm), 3 * rms_nm + 30
        if len(distances) > 1 and np.all(distances > limits):  # The stage jumped.
            self.drift_nm = self.drift_nm + weights @ offsets_nm / weights.sum()
        else:
            pull = weights * np.minimum(limits / np.maximum(distances, 1e-9), 1) @ offsets_nm / weights.sum()
            self.drift_nm = self.drift_nm + pull * min(self._dt_s / self._memory_s, 1)

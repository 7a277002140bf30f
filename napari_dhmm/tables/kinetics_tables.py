"""kinetics.csv and the tables that go with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..kinetics.change_points import ChangePoint
from ..kinetics.summary.bead_fit import NOT_FITTED, Fit
from ..kinetics.summary.bead_results import BeadResult
from ..kinetics.summary.estimates import Component, Estimate
from ..kinetics.summary.resolved import RESOLVED
from ..kinetics.summary.timeline import Dwells
from ..physics.ruler import COLUMNS as RULER_COLUMNS
from ..physics.ruler import Ruler
from ..raw_tracks import RawTracks
from ..traces.trace import Ending, Flag, Trace

_SUMMARY = (
    *("verdict", "n_states", "tau_lf_s", "tau_lf_low_s", "tau_lf_high_s", "tau_lb_s", "tau_lb_low_s", "tau_lb_high_s"),
    *("looped_fraction", "n_events", "log_likelihood", "mean_unlooped_dwell_s", "converged"),
)
_RESOLUTION = ("time_step_s", "briefest_loop_s", "loop_depth")
_RESOLVED = [f"{name.removesuffix('_s')}{part}_s" for name in RESOLVED[::-1] for part in ("", "_low", "_high")]
COMPONENT_COLUMNS = (
    *("state", "lifetime_s", "lifetime_low_s", "lifetime_high_s"),
    *("weight", "weight_low", "weight_high", "gain"),
)
_COLUMNS = {
    "kinetics": ("bead", "field", *_SUMMARY, "warnings", "pooled", "p_active", *_RESOLUTION, *_RESOLVED),
    "components": ("bead", *COMPONENT_COLUMNS),
    "states": ("bead", "state", "rms_nm", "occupancy", "mean_dwell_s"),
    "rates": ("bead", "from_state", "to_state", "rate_per_s", "rate_low_per_s", "rate_high_per_s"),
    "dwells": ("bead", "field", "state", "start_s", "duration_s", "censored", "ended_by"),
    "regimes": ("bead", "regime", "start_s", "end_s", "gain", "p_value", *_SUMMARY),
}


@dataclass(frozen=True)
class FittedBead:
    """``control_nm`` is the (n_fields, n, 2) usable trace of the same bead without protein."""

    trace: Trace
    result: BeadResult
    changes: list[ChangePoint]
    control_nm: Array | None = None


def _summary(fit: Fit) -> tuple[Any, ...]:
    unlooped_s = fit.mean_dwell_s[0] if np.isfinite(fit.tau_lf) else np.nan
    lifetimes = (fit.tau_lf, *fit.tau_lf_interval, fit.tau_lb, *fit.tau_lb_interval)
    return (
        fit.verdict,
        fit.n_states,
        *lifetimes,
        fit.looped_fraction,
        fit.n_events,
        fit.log_likelihood,
        unlooped_s,
        fit.converged,
    )


def component_row(own: Component) -> tuple[float, ...]:
    lifetime, weight = own.lifetime_s, own.weight
    return own.state, lifetime.value, lifetime.low, lifetime.high, weight.value, weight.low, weight.high, own.gain


def components_in(table: pd.DataFrame) -> tuple[Component, ...]:
    rows = table[list(COMPONENT_COLUMNS)].to_numpy(float).tolist() if len(table) else []
    return tuple(Component(int(row[0]), Estimate(*row[1:4]), Estimate(*row[4:7]), row[7]) for row in rows)


def _rows(recording: RawTracks, bead: FittedBead) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """(table, row without the bead's id)."""
    fit, dt_s = bead.result.combined, recording.dt_s
    pooled = fit.verdict not in NOT_FITTED and not bead.result.outlier
    for name, own in [*zip(recording.fields, bead.result.fields, strict=True), ("combined", fit)]:
        resolution = dt_s / 2 if own.one_chain else dt_s, own.briefest_loop_s, own.loop_depth
        warnings = " ".join(found.sentence() for found in own.diagnostics if not found.is_a_fact)
        resolved = [number for mean in own.resolved_dwells_s[::-1] for number in (mean.value, mean.low, mean.high)]
        yield "kinetics", (name, *_summary(own), warnings, pooled, bead.result.p_active, *resolution, *resolved)
    for component in fit.components:
        yield "components", component_row(component)
    if fit.model is None or bead.result.is_junk:
        return
    for state in np.flatnonzero(fit.occupancy):
        yield "states", (state, fit.model.rms_nm[state], fit.occupancy[state], fit.mean_dwell_s[state])
    if fit.verdict == "looping":
        for move in permutations(range(len(fit.occupancy)), 2):
            yield "rates", (*move, fit.rates_per_s[move], fit.rates_low_per_s[move], fit.rates_high_per_s[move])
    if bead.changes:
        times_s = recording.times_s(bead.trace.track.slots)
        edges_s = times_s[0, 0] + np.array([0, *(change.time_s for change in bead.changes), times_s.shape[1] * dt_s])
        yield "regimes", (0, *edges_s[:2], np.nan, np.nan, *_summary(bead.changes[0].before))
        for regime, change in enumerate(bead.changes, 1):
            yield (
                "regimes",
                (regime, *edges_s[regime : regime + 2], change.gain, change.p_value, *_summary(change.after)),
            )


def _dwells_table(recording: RawTracks, beads: list[FittedBead]) -> pd.DataFrame:
    """List the dwells of each field of each decoded bead. Those series are laid end to end."""
    beads = [bead for bead in beads if bead.result.combined.model and not bead.result.is_junk]
    if not beads:
        return pd.DataFrame(columns=list(_COLUMNS["dwells"]))
    traces, n_fields, dt_s = [bead.trace for bead in beads], len(recording.fields), recording.dt_s
    states = np.concatenate([bead.result.combined.states for bead in beads], axis=None)
    is_ok = np.concatenate([trace.flags for trace in traces], axis=None) == Flag.OK
    bounds = np.append(0, np.cumsum(np.repeat([trace.flags.shape[1] for trace in traces], n_fields)))
    dwells = Dwells.of(states, is_ok, dt_s, bounds)

    rows, turns = np.divmod(dwells.series, n_fields)
    slots = np.array([trace.track.first for trace in traces])[rows] + dwells.start
    is_the_last = np.diff(dwells.series, append=-1) != 0
    endings = np.array([_end_of_the_track(trace, dt_s) for trace in traces])[rows]
    columns = (
        pd.Series([trace.track.bead for trace in traces]).array.take(rows),
        np.array(recording.fields)[turns],
        dwells.state.astype(int),
        recording.times_s()[turns, slots].round(6),
        (dwells.length * dt_s).round(6),
        dwells.censored,
        np.where(is_the_last, endings, np.where(dwells.switched, "switch", "gap")),
    )
    return pd.DataFrame(dict(zip(_COLUMNS["dwells"], columns, strict=True)))


def _end_of_the_track(trace: Trace, dt_s: float) -> str:
    """A loss that came while its points were left out ended no dwell that is known."""
    return "gap" if trace.ending == Ending.LOSS and not trace.leaves(dt_s) else trace.ending.value


def kinetics_tables(recording: RawTracks, beads: list[FittedBead]) -> dict[str, pd.DataFrame]:
    rows: dict[str, list[tuple[Any, ...]]] = {name: [] for name in _COLUMNS}
    for bead in beads:
        for name, row in _rows(recording, bead):
            rows[name].append((bead.trace.track.bead, *row))
    tables = {name: pd.DataFrame(rows[name], columns=list(columns)) for name, columns in _COLUMNS.items()}
    return tables | {"dwells": _dwells_table(recording, beads)}


def states_with_lengths(states: pd.DataFrame, beads: list[FittedBead], dt_s: float, ruler: Ruler) -> pd.DataFrame:
    parts = []
    for bead in beads:
        if (model := (fit := bead.result.combined).model) and not bead.result.is_junk:
            seen_s = np.count_nonzero(bead.trace.flags[0] == Flag.OK) * dt_s
            # In a pool, the other beads tell the unlooped RMS of one that stayed looped; its own scale does the rest.
            times_s = seen_s * np.where(fit.occupancy > 0, fit.occupancy, 1)
            parts.append(ruler.lengths(model, times_s, 1)[fit.occupancy > 0])
    return states.join(pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=RULER_COLUMNS))


def headlines(kinetics: pd.DataFrame) -> pd.DataFrame:
    return kinetics[kinetics.field == "combined"]

"""tracks.csv, beads.csv and drift.csv."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ..arrays import Array, ranges
from ..kinetics.summary.bead_fit import Fit
from ..kinetics.summary.bead_results import BeadResult
from ..raw_tracks import BeadId, RawTracks
from ..settings import Settings
from ..traces.clean import Cleaned
from ..traces.trace import Flag, Trace

FLAG_NAMES = [flag.name.lower() for flag in Flag]


def tracks_table(recording: RawTracks, traces: list[Trace], fits: Mapping[BeadId, Fit]) -> pd.DataFrame:
    """Each bead's rows are together and in time order. Columns are built one at a time, to bound the memory."""
    tracks, n_fields = [trace.track for trace in traces], len(recording.fields)
    lengths = np.array([track.xy_nm.shape[1] for track in tracks])
    slots = ranges(np.array([track.first for track in tracks]), lengths)
    is_stored = (recording.frames >= 0)[slots]  # A dropped frame has no rows.

    def end_to_end(of_beads: Iterable[Array], kind: type = float) -> Array:
        """Join (n_fields, n) arrays into one of (n_points, n_fields)."""
        return np.concatenate([values.T for values in of_beads], out=np.empty((len(slots), n_fields), kind))

    def column(values: Array, digits: int | None = None) -> Array:
        rows = (values if is_stored.all() else values[is_stored]).ravel()
        return rows if digits is None else rows.round(digits, out=rows)

    flags = end_to_end((trace.flags for trace in traces), np.int8)
    filled_in, turns = np.nonzero(flags == Flag.INTERPOLATED)

    def raw(axis: int, unit_nm: float) -> Array:
        """Give the positions as they were measured, with single gaps filled in."""
        values = end_to_end(track.xy_nm[..., axis] for track in tracks)
        values /= unit_nm
        values[filled_in, turns] = (values[filled_in - 1, turns] + values[filled_in + 1, turns]) / 2
        return values

    def decoded(name: str, otherwise: float, kind: type) -> Array:
        of_beads = (getattr(fits.get(trace.track.bead), name, otherwise) for trace in traces)
        values = end_to_end(map(np.broadcast_to, of_beads, (trace.flags.shape for trace in traces)), kind)
        values[flags > Flag.INTERPOLATED] = otherwise
        return values

    ids, counts = pd.Series([track.bead for track in tracks]), np.add.reduceat(is_stored, np.cumsum(lengths) - lengths)
    columns = {
        "bead": (ids if ids.dtype.kind == "i" else ids.astype("category")).array.repeat(n_fields * counts),
        "field": pd.Categorical.from_codes(np.tile(np.arange(n_fields, dtype=np.int8), counts.sum()), recording.fields),
        "frame": column(recording.frames.astype(np.int64)[slots]).repeat(n_fields),
        "time_s": column(recording.times_s().T.round(6).take(slots, axis=0)),
    }
    for axis, name in enumerate("xy"):
        if pixel_size_nm := recording.pixel_size_nm:
            columns[f"{name}_px"] = column(raw(axis, pixel_size_nm[axis]), 4)
        else:
            columns[f"raw_{name}_nm"] = column(raw(axis, 1.0), 3)
    for axis, name in enumerate("xy"):
        columns[f"{name}_nm"] = column(end_to_end(trace.xy_nm[..., axis] for trace in traces), 2)
    columns["flag"] = pd.Categorical.from_codes(column(flags), FLAG_NAMES)
    state = column(decoded("states", -1, np.int8))
    columns["state"] = pd.arrays.IntegerArray(state, state < 0)
    columns["p_looped"] = column(decoded("p_looped", np.nan, float), 4)
    if all(track.error_nm is not None for track in tracks):
        columns["error_nm"] = column(end_to_end(np.asarray(track.error_nm) for track in tracks), 2)
    if all(track.error_nm is not None and track.quality is not None for track in tracks):
        columns["fit_quality"] = column(end_to_end(np.asarray(track.quality) for track in tracks), 3)
    in_order = sorted(columns, key=lambda name: name.startswith("raw"))
    table = pd.DataFrame({name: columns[name] for name in in_order}, copy=False)
    if not recording.pixel_size_nm:
        table.insert(4, "x_px", pd.Series(np.full(len(table), np.nan), copy=False))
        table.insert(5, "y_px", table.x_px)  # pandas shares their memory until one is changed.
    return table


def beads_table(recording: RawTracks, traces: list[Trace], results: Mapping[BeadId, BeadResult]) -> pd.DataFrame:
    of_beads = [results.get(trace.track.bead) for trace in traces]
    counts = np.array([np.bincount(trace.flags.ravel(), minlength=len(Flag)) for trace in traces])
    shares = counts / counts.sum(axis=1, keepdims=True)
    anchors_px = np.mean([trace.anchors_nm for trace in traces], axis=1) / (recording.pixel_size_nm or np.nan)
    why_apart = [result.outlier.sentence() if result and result.outlier else "" for result in of_beads]
    is_junk = [result is not None and result.is_junk for result in of_beads]
    columns = {
        "bead": [trace.track.bead for trace in traces],
        "status": ["junk" if junk else trace.status for trace, junk in zip(traces, is_junk, strict=True)],
        "reason": [f"{trace.reason} {why}".strip() for trace, why in zip(traces, why_apart, strict=True)],
        "anchor_x_px": anchors_px[:, 0],
        "anchor_y_px": anchors_px[:, 1],
        "rms_nm": [trace.rms_nm for trace in traces],
        "usable_s": counts[:, Flag.OK] / len(recording.fields) * recording.dt_s,
        **{f"{flag.name.lower()}_fraction": shares[:, flag] for flag in Flag if flag >= Flag.STUCK},
        "axis_ratio": [trace.axis_ratio for trace in traces],
    }
    return pd.DataFrame(columns).round(4)


def with_the_review(beads: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Add the user's marks and notes to beads.csv."""
    ids, notes = [str(bead) for bead in beads.bead], dict(settings.note)
    return beads.assign(
        reviewed=[bead in settings.reviewed for bead in ids], note=[notes.get(bead, "") for bead in ids]
    )


def drift_table(recording: RawTracks, cleaned: Cleaned) -> pd.DataFrame:
    times_s, parts = recording.times_s()[0].round(6), []
    for bead, stage in cleaned.stages.items():
        x_nm, y_nm = stage.xy_nm()[0].round(2).T
        part = pd.DataFrame({"time_s": times_s, "drift_x_nm": x_nm, "drift_y_nm": y_nm})
        parts.append(part if bead is None else part.assign(bead=bead))
    return pd.concat(parts, ignore_index=True)

"""tracks.csv, beads.csv and drift.csv."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Array
from ..kinetics.summary.bead_fit import Fit
from ..kinetics.summary.bead_results import BeadResult
from ..raw_tracks import BeadId, RawTracks
from ..settings import Settings
from ..threads import over_traces
from ..traces.clean import Cleaned
from ..traces.trace import Flag, Trace

FLAG_NAMES = [flag.name.lower() for flag in Flag]


def _drift_free_nm(trace: Trace, axis: int) -> Array:
    return trace.xy_nm[..., axis]


def _raw(trace: Trace, axis: int, unit_nm: float) -> Array:
    """As measured, with single gaps filled in."""
    raw = trace.track.xy_nm[..., axis] / unit_nm
    fields, points = np.divmod(np.flatnonzero(trace.flags == Flag.INTERPOLATED), raw.shape[1])
    raw[fields, points] = (raw[fields, points - 1] + raw[fields, points + 1]) / 2
    return raw


def tracks_table(recording: RawTracks, traces: list[Trace], fits: Mapping[BeadId, Fit]) -> pd.DataFrame:
    """Each bead's rows are together and in time order. Columns are built one at a time, to bound the memory."""
    stored = [recording.frames[trace.track.slots] >= 0 for trace in traces]
    n_fields = len(recording.fields)
    counts = [n_fields * int(kept.sum()) for kept in stored]
    ends = np.cumsum(counts)

    def column(values: Callable[[Trace], Array], digits: int | None = None, kind: type = float) -> Array:
        joined: Array = np.empty(ends[-1], kind)

        def fill(at: int) -> None:
            own, kept, part = values(traces[at]), stored[at], joined[ends[at] - counts[at] : ends[at]]
            rows = part.reshape(-1, n_fields).T
            rows[:] = own if rows.shape[1] == len(kept) else np.broadcast_to(own, (n_fields, len(kept)))[:, kept]
            if digits is not None:
                part.round(digits, out=part)

        list(over_traces(fill, range(len(traces)), max(counts)))
        return joined

    def decoded(trace: Trace, name: str, otherwise: float) -> Array:
        values = getattr(fits[trace.track.bead], name) if trace.track.bead in fits else otherwise
        return np.where(trace.flags <= Flag.INTERPOLATED, values, otherwise)

    ids, turns = pd.Series([trace.track.bead for trace in traces]), np.arange(n_fields)[:, None]
    columns = {
        "bead": (ids if ids.dtype.kind == "i" else ids.astype("category")).array.repeat(counts),
        "field": pd.Categorical.from_codes(column(lambda _: turns, kind=np.int8), recording.fields),
        "frame": column(lambda trace: recording.frames[trace.track.slots], kind=np.int64),
        "time_s": column(lambda trace: recording.times_s(trace.track.slots), 6),
    }
    for axis, name in enumerate("xy"):
        if pixel_size_nm := recording.pixel_size_nm:
            columns[f"{name}_px"] = column(partial(_raw, axis=axis, unit_nm=pixel_size_nm[axis]), 4)
        else:
            columns[f"raw_{name}_nm"] = column(partial(_raw, axis=axis, unit_nm=1.0), 3)
    for axis, name in enumerate("xy"):
        columns[f"{name}_nm"] = column(partial(_drift_free_nm, axis=axis), 2)
    columns["flag"] = pd.Categorical.from_codes(column(lambda trace: trace.flags, kind=np.int8), FLAG_NAMES)
    state = column(lambda trace: decoded(trace, "states", -1), kind=np.int8)
    columns["state"] = pd.arrays.IntegerArray(state, state < 0)
    columns["p_looped"] = column(lambda trace: decoded(trace, "p_looped", np.nan), 4)
    if all(trace.track.error_nm is not None for trace in traces):
        columns["error_nm"] = column(lambda trace: np.asarray(trace.track.error_nm), 2)
    if all(trace.track.error_nm is not None and trace.track.quality is not None for trace in traces):
        columns["fit_quality"] = column(lambda trace: np.asarray(trace.track.quality), 3)
    in_order = sorted(columns, key=lambda name: name.startswith("raw"))
    table = pd.DataFrame({name: columns[name] for name in in_order}, copy=False)
    if not recording.pixel_size_nm:
        table.insert(4, "x_px", pd.Series(np.full(len(table), np.nan), copy=False))
        table.insert(5, "y_px", table.x_px)  # pandas shares their memory until one is changed.
    return table


def beads_table(recording: RawTracks, traces: list[Trace], results: Mapping[BeadId, BeadResult]) -> pd.DataFrame:
    rows = []
    for trace in traces:
        anchor_nm = trace.anchors_nm.mean(axis=0)
        anchor_px = anchor_nm / (recording.pixel_size_nm or np.nan)
        shares = np.bincount(trace.flags.ravel(), minlength=len(Flag)) / trace.flags.size
        result = results.get(trace.track.bead)
        rows.append(
            {
                "bead": trace.track.bead,
                "status": "junk" if result and result.is_junk else trace.status,
                "reason": f"{trace.reason} {result.outlier.sentence() if result and result.outlier else ''}".strip(),
                "anchor_x_px": anchor_px[0],
                "anchor_y_px": anchor_px[1],
                "rms_nm": trace.rms_nm,
                "usable_s": shares[Flag.OK] * trace.flags.shape[1] * recording.dt_s,
                **{f"{flag.name.lower()}_fraction": shares[flag] for flag in Flag if flag >= Flag.STUCK},
                "axis_ratio": trace.axis_ratio,
            }
        )
    return pd.DataFrame(rows).round(4)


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

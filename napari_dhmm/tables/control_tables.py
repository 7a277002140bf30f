"""control_tracks.csv, and relative_rms_histogram.csv: the beads against their own controls."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Array, length
from ..raw_tracks import RawTracks
from .histograms import RELATIVE_BIN, time_in_bins
from .kinetics_tables import FittedBead


def control_tables(recording: RawTracks, beads: Sequence[FittedBead]) -> dict[str, pd.DataFrame]:
    """There are none unless a bead has a control."""
    with_a_control = [(bead, bead.control_nm) for bead in beads if bead.control_nm is not None]
    if not with_a_control:
        return {}
    tracks = [_rows(control_nm, recording).assign(bead=bead.trace.track.bead) for bead, control_nm in with_a_control]
    pooled = [
        (bead.trace.usable_nm[0], control_nm[0]) for bead, control_nm in with_a_control if not bead.result.outlier
    ]
    return {
        "control_tracks": pd.concat(tracks, ignore_index=True)[["bead", "field", "time_s", "x_nm", "y_nm"]],
        "relative_rms_histogram": _relative_histogram(pooled, recording.dt_s),
    }


def control_rms_nm(control_nm: Array | None) -> float:
    return np.nan if control_nm is None else float(np.sqrt(np.nanmean(length(control_nm) ** 2)))


def _rows(control_nm: Array, recording: RawTracks) -> pd.DataFrame:
    """List the usable points, in the order of time."""
    points, turns = np.nonzero(np.isfinite(control_nm[..., 0]).T)
    times_s = (points + turns / len(control_nm)) * recording.dt_s
    x_nm, y_nm = control_nm[turns, points].round(2).T
    fields = np.array(recording.fields).take(turns, mode="clip")
    return pd.DataFrame({"field": fields, "time_s": times_s.round(6), "x_nm": x_nm, "y_nm": y_nm})


def _relative_histogram(pairs: Sequence[tuple[Array, Array]], dt_s: float) -> pd.DataFrame:
    """Each pair holds the (n, 2) positions of a bead and those of its control."""
    units_nm = [control_rms_nm(control_nm) for _, control_nm in pairs]
    columns = {}
    for side, name in enumerate(("time_s", "control_time_s")):
        relative = (pair[side] / unit_nm for pair, unit_nm in zip(pairs, units_nm, strict=True))
        columns[name] = time_in_bins(relative, dt_s, RELATIVE_BIN)
    return pd.DataFrame(columns).fillna(0.0).rename_axis("relative_rms").reset_index()

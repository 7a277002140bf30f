"""rms_histogram.csv: how long the pooled beads spend at each windowed RMS. Recordings share its bins, and so add up."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..arrays import Array
from ..kinetics.bead import WINDOW_S
from ..traces.blocks import nan_mean

BIN_NM, RELATIVE_BIN, _WINDOWS_OVERLAPPING = 2.0, 0.01, 4


def rms_histogram(traces_nm: Iterable[Array], dt_s: float) -> pd.DataFrame:
    """Make it from the (n, 2) usable positions of each bead."""
    return time_in_bins(traces_nm, dt_s, BIN_NM).rename_axis("rms_nm").reset_index(name="time_s")


def time_in_bins(traces: Iterable[Array], dt_s: float, width: float) -> pd.Series:
    """Sum the time at each windowed RMS, by the middle of its bin. The bins' ``width`` is in the traces' unit."""
    step, bins = max(round(WINDOW_S / dt_s / _WINDOWS_OVERLAPPING), 1), [np.zeros(0, int)]
    for xy in traces:
        if (n_steps := len(xy) // step) >= _WINDOWS_OVERLAPPING:
            squares = 2 * nan_mean(xy[: n_steps * step].reshape(n_steps, -1) ** 2, 1)
            rms = np.sqrt(np.convolve(squares, np.ones(_WINDOWS_OVERLAPPING) / _WINDOWS_OVERLAPPING, "valid"))
            bins.append((rms[np.isfinite(rms)] / width).astype(int))
    found, counts = np.unique(np.concatenate(bins), return_counts=True)
    return pd.Series((counts * step * dt_s).round(3), ((found + 0.5) * width).round(6))

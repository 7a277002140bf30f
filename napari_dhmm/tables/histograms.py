"""rms_histogram.csv: how long the pooled beads spend at each windowed RMS. Recordings share its bins, and so add up."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..arrays import Array
from ..kinetics.bead import WINDOW_S
from ..traces.blocks import nan_mean

BIN_NM, _WINDOWS_OVERLAPPING = 2.0, 4


def rms_histogram(traces_nm: Iterable[Array], dt_s: float) -> pd.DataFrame:
    """From the (n, 2) usable positions of each bead."""
    step, bins = max(round(WINDOW_S / dt_s / _WINDOWS_OVERLAPPING), 1), [np.zeros(0, int)]
    for xy_nm in traces_nm:
        if (n_steps := len(xy_nm) // step) >= _WINDOWS_OVERLAPPING:
            squares = 2 * nan_mean(xy_nm[: n_steps * step].reshape(n_steps, -1) ** 2, 1)
            rms_nm = np.sqrt(np.convolve(squares, np.ones(_WINDOWS_OVERLAPPING) / _WINDOWS_OVERLAPPING, "valid"))
            bins.append((rms_nm[np.isfinite(rms_nm)] / BIN_NM).astype(int))
    found, counts = np.unique(np.concatenate(bins), return_counts=True)
    return pd.DataFrame({"rms_nm": (found + 0.5) * BIN_NM, "time_s": (counts * step * dt_s).round(3)})

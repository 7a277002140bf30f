"""Whether a track is that of a bead that floats by."""

import numpy as np

from ..arrays import Array, length
from .blocks import percentile

_LAGS_IN_A_TRACK, _LONGEST_LAG_S = 8, 20.0
_STILL_DIFFUSING = 0.2  # Of the squared distance that free steps add up to. Chance seldom leaves a free bead less.
_BEYOND_MOST_TETHERS_NM = 600.0


def keeps_diffusing(xy_nm: Array, dt_s: float) -> bool:
    """Of an (n, 2) series: its steps still add up over a long lag, where a tether's have long ceased to.

    Medians over an eighth of the track feel little of drift or of a stage jump.
    """
    n_seen = int(np.isfinite(xy_nm[:, 0]).sum())
    lag = max(min(n_seen // _LAGS_IN_A_TRACK, round(_LONGEST_LAG_S / dt_s)), 1)
    every = n_seen // 2000 + 1
    step_nm, far_nm = (percentile(length(xy_nm[points::every] - xy_nm[:-points:every]), 50) for points in (1, lag))
    return bool(far_nm > _BEYOND_MOST_TETHERS_NM and far_nm**2 > _STILL_DIFFUSING * max(lag, 10) * step_nm**2)

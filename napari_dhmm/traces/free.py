"""Whether a track is that of a bead that floats by."""

import numpy as np

from ..arrays import Array, length
from .blocks import percentiles

_LAGS_IN_A_TRACK, _LONGEST_LAG_S = 8, 20.0
_STILL_DIFFUSING = 0.2  # Of the squared distance that free steps add up to. Chance seldom leaves a free bead less.
_BEYOND_MOST_TETHERS_NM = 600.0


def keeps_diffusing(xy_nm: Array, dt_s: float) -> Array:
    """Mark those of (n_beads, n, 2) series whose steps still add up over a lag at which a tether's have long ceased to.

    Medians over an eighth of the track feel little of drift or of a stage jump.
    """
    n_beads, n, _ = xy_nm.shape
    n_seen = np.count_nonzero(np.isfinite(xy_nm[..., 0]), axis=1, keepdims=True)
    lags = np.maximum(np.minimum(n_seen // _LAGS_IN_A_TRACK, round(_LONGEST_LAG_S / dt_s)), 1)
    every = n_seen // 2000 + 1
    starts, firsts = np.arange(n // every.min() + 1) * every, np.arange(n_beads)[:, None] * n

    def median_distances_nm(stops: Array) -> Array:
        from_nm, to_nm = (xy_nm.reshape(-1, 2).take(firsts + ends, axis=0, mode="clip") for ends in (starts, stops))
        return percentiles(np.where(stops < n, length(to_nm - from_nm), np.nan), 50)

    step_nm, far_nm = median_distances_nm(starts + 1), median_distances_nm(starts + lags)
    return (far_nm > _BEYOND_MOST_TETHERS_NM) & (far_nm**2 > _STILL_DIFFUSING * np.maximum(lags[:, 0], 10) * step_nm**2)

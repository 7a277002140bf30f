"""How far a lone bead's centre jumps when it seems to loop.

Its drift comes from its own positions, and so follows it to wherever it is held for long. But a stage does not jump
to and fro just when the range changes, so the switches still show such an offset.
"""

import numpy as np

from ..arrays import Array, length, runs

_BESIDE_A_SWITCH_S = 4.0  # The stage hardly drifts in this time, and the bead crosses its range many times.
_FEWEST_SWITCHES = 4
_STANDARD_ERRORS = 4.0


def offset_of_the_loops_nm(raw_nm: Array, is_looped: Array, dt_s: float, least_nm: float) -> Array | None:
    """Return the mean jump of the (n, 2) positions into the looped state, if all switches agree on one so large."""
    is_known = np.isfinite(raw_nm[:, 0])
    raw_nm, is_looped = raw_nm[is_known], is_looped[is_known]
    starts, stops = runs(is_looped)
    if len(starts) <= _FEWEST_SWITCHES:
        return None
    n_points = np.minimum(stops - starts, round(_BESIDE_A_SWITCH_S / dt_s) + 1)
    switches, n_before, n_after = starts[1:], n_points[:-1], n_points[1:]
    sums_nm = np.vstack([np.zeros(2), np.cumsum(raw_nm, axis=0, dtype=float)])
    before_nm = (sums_nm[switches] - sums_nm[switches - n_before]) / n_before[:, None]
    after_nm = (sums_nm[switches + n_after] - sums_nm[switches]) / n_after[:, None]
    jumps_nm = np.where(is_looped[switches, None], after_nm - before_nm, before_nm - after_nm)

    weights = 1 / (1 / n_before + 1 / n_after)
    offset_nm = np.average(jumps_nm, axis=0, weights=weights)
    scatter_nm2 = np.average(length(jumps_nm - offset_nm) ** 2, weights=weights) / 2
    error_nm = np.sqrt(scatter_nm2 / (len(switches) - 1))
    return offset_nm if length(offset_nm) > max(_STANDARD_ERRORS * error_nm, least_nm) else None

"""The one check of a fitted model against the data. If it fails, there are no lifetimes (Method, equation 13).

The model predicts how far a bead moves in any time, in each level. That is compared with the trace over one step, over
a few correlation times, and in the long run. A wrong model explains what it lacks by false switches, so its lifetimes
would be too short and look precise.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, length
from ...messages.diagnostics import Diagnostic
from ..model import priors
from .decoding import Decoded
from .motion import Motion

_LAG_IN_CORRELATION_TIMES = 4
_BY_CHANCE = 2.6  # Over the square root of the correlation times that were seen, in ln of an RMS.


class Displacements(NamedTuple):
    """Of one bead in one level: the RMS range and the RMS step, each measured and modelled, and its slow share."""

    level: int
    range_nm: tuple[float, float]
    step_nm: tuple[float, float]
    slow_share: float
    n_correlation_times: float


def displacements(decoded: Decoded, motion: Motion) -> list[Displacements]:
    """Measure each level in which the bead was seen."""
    xy_nm, found = motion.as_modelled(decoded.bead).fields[0], []
    for level in np.unique(decoded.levels[decoded.shows]).tolist():
        modelled = motion.model.states[level].equilibrium
        correlation_time = max(modelled.correlation_time_s(dt_s=1.0), 0.5)
        inside = np.where((decoded.shows & (decoded.levels == level))[:, None], xy_nm, np.nan)
        step = decoded.bead.usual_lag
        steps_nm = length(inside[step:] - inside[:-step])
        lag = step * max(round(_LAG_IN_CORRELATION_TIMES * correlation_time / step), 1)
        products = np.sum(inside[lag:] * inside[:-lag], axis=1) if len(inside) > lag else np.full(1, np.nan)
        if not (np.isfinite(steps_nm).any() and np.isfinite(products).any()):
            continue
        range_nm = _rms(length(inside))
        offset_nm2 = np.sum(np.nanmean(inside, axis=0) ** 2)  # A lasting flow shifts a whole level.
        slow_share = (np.nanmean(products) - offset_nm2) / range_nm**2 - max(modelled.lag_one_correlation, 0) ** lag
        modelled_step_nm = modelled.rms_nm * np.sqrt(2 * (1 - modelled.lag_one_correlation**step))
        n = np.isfinite(products).sum() / correlation_time
        found.append(
            Displacements(level, (range_nm, modelled.rms_nm), (_rms(steps_nm), modelled_step_nm), slow_share, n)
        )
    return found


def _rms(values: Array) -> float:
    return float(np.sqrt(np.nanmean(values**2)))


def misfit_of_a_bead(measured: Sequence[Displacements]) -> Diagnostic | None:
    """Say how its range or its steps depart grossly from the model, if they do. Only a given model can fail so."""
    for one in measured:
        of_the_range = "RMS range", one.range_nm, priors.MISFIT_OF_A_RANGE
        of_the_steps = "RMS step", one.step_nm, priors.MISFIT_OF_A_STEP
        for what, (rms_nm, model_nm), most in (of_the_range, of_the_steps):
            if abs(np.log(rms_nm / model_nm)) > max(most, _BY_CHANCE / np.sqrt(one.n_correlation_times)):
                values = {"what": what, "measured": rms_nm, "modelled": model_nm, "unit": "nm"}
                return Diagnostic("model_mismatch", values)
    return None


def misfit_of_the_pool(measured: Sequence[Displacements]) -> Iterator[Diagnostic]:
    """Say how much of the motion is too slow for a tethered bead, if that is gross and beyond chance."""
    if not measured:
        return
    weights = np.array([one.n_correlation_times for one in measured])
    share = float(np.average([one.slow_share for one in measured], weights=weights))
    if share > max(priors.MOST_SLOW_MOTION, 3 / np.sqrt(weights.sum())):
        yield Diagnostic("slow_motion", {"share": share})

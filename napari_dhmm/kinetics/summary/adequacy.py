"""The one check of a fitted model against the data. If it fails, there are no lifetimes (Method, equation 13).

The model predicts how far a bead moves in any time, in each level. That is compared with the trace over one step, over
a few correlation times, and in the long run. A wrong model explains what it lacks by false switches, so its lifetimes
would be too short and look precise. The model also takes tethers to be independent, so they must not switch in step.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...compiling import kernel
from ...messages.diagnostics import Diagnostic, has
from ..model import priors
from .decoding import Decoded
from .motion import TIMES, Motion

_LAG_IN_CORRELATION_TIMES = 4
_FEWEST_SWITCHES, _LOOKS_IN_A_DWELL = 4, 4
_IN_STEP_BY_CHANCE = 4.0  # Standard errors of a correlation.
_BY_CHANCE = 2.6  # Over the square root of the correlation times that were seen, in ln of an RMS.
_POINTS, _X, _Y, _SQUARES, _STEPS, _SQUARED_STEPS, _PAIRS, _PRODUCTS = range(8)  # The sums of one level.


class Displacements(NamedTuple):
    """The RMS range and the RMS step, each measured and modelled, and the share of the motion that is too slow.

    Each is (n_beads, n_levels). Where a bead is not seen for long enough in a level, its ``n_correlation_times`` is 0.
    """

    range_nm: Array
    modelled_range_nm: Array
    step_nm: Array
    modelled_step_nm: Array
    slow_share: Array
    n_correlation_times: Array

    @classmethod
    def of(cls, decoded: Sequence[Decoded], motions: Sequence[Motion]) -> "Displacements":
        n_levels = len(decoded[0].tally.visited)
        modelled_nm = np.array([motion.model.rms_nm[:n_levels] for motion in motions])
        correlations = np.array([motion.model.lag_one_correlations[:n_levels] for motion in motions])
        correlation_times = np.maximum(-1 / np.log(correlations.clip(1e-3, 0.9999)), 0.5)
        step = np.array([[one.bead.usual_lag] for one in decoded])
        lags = step * np.maximum(np.rint(_LAG_IN_CORRELATION_TIMES * correlation_times / step), 1).astype(int)

        xy_nm = np.concatenate([one.bead.fields[0] for one in decoded], dtype=np.float32)
        shows = np.concatenate([one.bead.known_steps & (one.views == 0) for one in decoded])
        levels = np.where(
            shows & np.isfinite(xy_nm[:, 0]), np.concatenate([one.levels for one in decoded]), np.int8(-1)
        )
        bounds = np.cumsum([0, *(len(one.bead) for one in decoded)])
        anchors_nm, roundings = (
            np.array([one.anchor_nm for one in motions]),
            np.array([one.rounding for one in motions]),
        )
        sizes = np.array([np.resize(motion.sizes, len(TIMES)) for motion in motions])
        sums = _sums(xy_nm, levels, bounds, anchors_nm, roundings, sizes, step.ravel(), lags)

        n_points, x_nm, y_nm, squares_nm2, n_steps, steps_nm2, n_products, products_nm2 = np.moveaxis(sums, -1, 0)
        is_measured = (n_steps > 0) & (n_products > 0)
        n_points, n_steps, n_products = np.where(is_measured, [n_points, n_steps, n_products], np.nan)
        range_nm2 = squares_nm2 / n_points
        offset_nm2 = (x_nm**2 + y_nm**2) / n_points**2  # A lasting flow shifts a whole level.
        step_nm2 = steps_nm2 / n_steps
        # A tether that is wider than its given model is slower too, and that is no slow motion.
        over_a_step = np.maximum(np.maximum(correlations, 0) ** step, 1 - step_nm2 / (2 * range_nm2))
        return cls(
            range_nm=np.sqrt(range_nm2),
            modelled_range_nm=modelled_nm,
            step_nm=np.sqrt(step_nm2),
            modelled_step_nm=modelled_nm * np.sqrt(2 * (1 - correlations**step)),
            slow_share=(products_nm2 / n_products - offset_nm2) / range_nm2 - over_a_step ** (lags / step),
            n_correlation_times=np.nan_to_num(n_products / correlation_times),
        )


@kernel
def _sums(
    xy_nm: Array,
    levels: Array,
    bounds: Array,
    anchors_nm: Array,
    roundings: Array,
    sizes: Array,
    steps: Array,
    lags: Array,
) -> Array:
    """Return the (n_beads, n_levels, 8) sums. ``xy_nm`` is made as modelled in place.

    A point's level is -1 where it is not seen. A bead's ``sizes`` are those at even times.
    """
    sums = np.zeros((*lags.shape, 8))
    for bead in range(len(lags)):
        first, stop, rounding = bounds[bead], bounds[bead + 1], roundings[bead]
        for t in range(first, stop):
            level = levels[t]
            if level < 0:
                continue
            place = (t - first) / (stop - first) * (sizes.shape[1] - 1)
            size = sizes[bead, int(place)] + place % 1 * (sizes[bead, int(place) + 1] - sizes[bead, int(place)])
            x, y = (xy_nm[t, 0] - anchors_nm[bead, 0]) / size, (xy_nm[t, 1] - anchors_nm[bead, 1]) / size
            x, y = x * rounding[0, 0] + y * rounding[1, 0], x * rounding[0, 1] + y * rounding[1, 1]
            xy_nm[t, 0], xy_nm[t, 1] = x, y
            sums[bead, level, _POINTS] += 1
            sums[bead, level, _X] += x
            sums[bead, level, _Y] += y
            sums[bead, level, _SQUARES] += x * x + y * y
            before = t - steps[bead]
            if before >= first and levels[before] == level:
                sums[bead, level, _STEPS] += 1
                sums[bead, level, _SQUARED_STEPS] += (x - xy_nm[before, 0]) ** 2 + (y - xy_nm[before, 1]) ** 2
            before = t - lags[bead, level]
            if before >= first and levels[before] == level:
                sums[bead, level, _PAIRS] += 1
                sums[bead, level, _PRODUCTS] += x * xy_nm[before, 0] + y * xy_nm[before, 1]
    return sums


def misfits_of_beads(measured: Displacements) -> dict[int, Diagnostic]:
    """Say, by their numbers, whose range or steps depart grossly from the model. Only a given model can fail so."""
    rms_nm = np.stack([measured.range_nm, measured.step_nm], axis=-1)
    model_nm = np.stack([measured.modelled_range_nm, measured.modelled_step_nm], axis=-1)
    by_chance = _BY_CHANCE / np.sqrt(measured.n_correlation_times[..., None] + 1e-9)
    most = np.maximum([priors.MISFIT_OF_A_RANGE, priors.MISFIT_OF_A_STEP], by_chance)
    misfits: dict[int, Diagnostic] = {}
    for bead, level, of_the_steps in np.argwhere(np.abs(np.log(rms_nm / model_nm)) > most).tolist():
        what, at = "RMS step" if of_the_steps else "RMS range", (bead, level, of_the_steps)
        values = {"what": what, "measured": rms_nm[at], "modelled": model_nm[at], "unit": "nm"}
        misfits.setdefault(bead, Diagnostic("model_mismatch", values))
    return misfits


def fails(said: Sequence[Diagnostic]) -> bool:
    return any(has(said, code) for code in ("slow_motion", "in_step", "too_fast_in_all_periods"))


def misfit_of_the_pool(measured: Displacements, is_sound: Array) -> Iterator[Diagnostic]:
    """Say how much of the motion is too slow for a tethered bead, if that is gross and beyond chance."""
    weights = measured.n_correlation_times[is_sound]
    if not weights.any():
        return
    share = float(np.average(np.nan_to_num(measured.slow_share[is_sound]), weights=weights))
    if share > max(priors.MOST_SLOW_MOTION, 3 / np.sqrt(weights.sum())):
        yield Diagnostic("slow_motion", {"share": share})


def switching_in_step(decoded: Sequence[Decoded]) -> Iterator[Diagnostic]:
    """Say how alike the beads of a recording change their state within one dwell, if that is gross and beyond chance.

    Changes over so brief a time owe little to rates that vary slowly, which all beads do share. And they must be alike
    both ways, since all beads may well begin to loop at once.
    """
    n_switches = np.array([np.count_nonzero(np.diff(one.levels > 0)) for one in decoded])
    switching = [one for one, n in zip(decoded, n_switches, strict=True) if n >= _FEWEST_SWITCHES]
    if len(switching) < 2:
        return
    n_dwells = np.median(n_switches[n_switches >= _FEWEST_SWITCHES])
    dwell_s = np.median([one.bead.end_s - one.bead.start_s for one in switching]) / n_dwells
    of_each_bead = [_changes_of_state(one, dwell_s / _LOOKS_IN_A_DWELL) for one in switching]
    looks, changes = np.hstack(of_each_bead)

    # A moment is one look at one recording.
    recordings = np.unique([one.bead.recording for one in switching], return_inverse=True)[1]
    recordings = recordings.repeat([own.shape[1] for own in of_each_bead])
    moments = np.unique(looks * len(switching) + recordings, return_inverse=True)[1]
    n_beads, sums, squares = (np.bincount(moments, values) for values in (None, changes, changes**2))
    over_pairs = sums**2 - squares  # This sums the product of two beads' changes over all pairs of them.
    opening, neither, looping = (over_pairs[np.sign(sums) == way].sum() for way in (-1, 0, 1))
    correlation = (2 * min(opening, looping) + neither) / max(np.sum((n_beads - 1) * squares), 1)

    n_pairs_of_dwells = np.sum(n_beads * (n_beads - 1) / 2) / _LOOKS_IN_A_DWELL
    if correlation > max(priors.MOST_IN_STEP, _IN_STEP_BY_CHANCE / np.sqrt(n_pairs_of_dwells + 1)):
        yield Diagnostic("in_step", {"correlation": float(correlation)})


def _changes_of_state(decoded: Decoded, spacing_s: float) -> Array:
    """Look at a bead at the multiples of this time. Return (2, n): the number of each look, and the change after it.

    That is 1 if it is looped a dwell later and was not, and -1 the other way round. No change spans two periods.
    """
    bead = decoded.bead
    looks = np.arange(np.ceil(bead.start_s / spacing_s), bead.end_s / spacing_s, dtype=int)
    points = np.minimum((looks * spacing_s - bead.start_s) // bead.dt_s, len(bead) - 1).astype(int)
    before, after = points[:-_LOOKS_IN_A_DWELL], points[_LOOKS_IN_A_DWELL:]
    changes = np.sign(decoded.levels[after]) - np.sign(decoded.levels[before])
    return np.array([looks[:-_LOOKS_IN_A_DWELL], changes])[:, decoded.periods[before] == decoded.periods[after]]

"""The drift: the smooth part of the stage's motion, between its jumps.

Its velocity is taken to be a random walk. The likeliest path is then a smoothing spline through the consensus, and its
stiffness is fitted by maximum likelihood.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import cho_solve_banded, cholesky_banded

from ...arrays import Array
from .consensus import Consensus
from .own_motion import OwnMotion
from .witnesses import Blocks

_PAPERS_WINDOW = 20  # Blocks.
# A spline of stiffness s, through points of weight w, averages over about (s / w) ** (1/4) blocks to each side.
_NARROWEST_FOR_ONE_TETHER = 7.0  # As the paper's means do. Any less would follow a bead that is held off its anchor.
_WIDEST = 25.0  # Real drift has brief episodes, which a stiffer curve would miss.
_STIFFNESSES_TRIED = 8
_FAR_OFF = 1.5  # Times a tether's RMS. No drift takes it so far within seconds, but a passing bead does.


class Drift(NamedTuple):
    """``z_nm`` has an entry for each slot. ``ln_occam`` is what its bends cost in ln P, but for a constant."""

    z_nm: Array
    ln_occam: float = 0.0


class _Spline(NamedTuple):
    """``ln_p`` is the marginal likelihood of its stiffness, of which ``ln_occam`` is all but the residuals' part."""

    z_nm: Array
    ln_p: float
    ln_occam: float


def smooth_drift(blocks: Blocks, stage: Consensus, own: OwnMotion) -> Drift:
    judges = blocks.is_stuck if blocks.is_stuck.all() else ~blocks.is_stuck
    of_one = float(np.median(1 / own.noise_nm2[judges]))
    least = of_one * (1.0 if blocks.is_stuck.all() else _NARROWEST_FOR_ONE_TETHER) ** 4
    most = max(least, min(np.median(stage.weights), of_one * judges.sum()) * _WIDEST**4)

    stiff_nm = _splines(blocks, stage, most).z_nm
    is_far_off = np.abs(stage.z_nm - stiff_nm) > _FAR_OFF * np.sqrt(np.median(own.variance_nm2[judges]))
    is_a_witness_alone = stage.weights < 2 * of_one
    if not blocks.is_stuck.all():
        stage = stage._replace(weights=np.where(is_far_off & is_a_witness_alone, 1e-3, 1) * stage.weights)

    tried = (_splines(blocks, stage, stiffness) for stiffness in np.geomspace(least, most, _STIFFNESSES_TRIED))
    best = max(tried, key=lambda spline: spline.ln_p)
    return Drift(
        _in_each_slot(blocks, stage.weights, lambda seen: (blocks.centres[seen], best.z_nm[seen])), best.ln_occam
    )


def papers_drift(blocks: Blocks, stage: Consensus) -> Drift:
    """Give it as the paper has it: means over 20 s, interpolated."""

    def window_means(seen: Array) -> tuple[Array, Array]:
        windows = np.array_split(seen, max(round(len(seen) / _PAPERS_WINDOW), 1))
        windows = [window for window in windows if stage.weights[window].any()]
        centres, means_nm = (
            [np.average(values[window], weights=stage.weights[window]) for window in windows]
            for values in (blocks.centres, stage.z_nm)
        )
        return np.array(centres), np.array(means_nm)

    return Drift(_in_each_slot(blocks, stage.weights, window_means))


def _in_each_slot(blocks: Blocks, weights: Array, knots: Callable[[Array], tuple[Array, Array]]) -> Array:
    """Interpolate in each segment. ``knots`` gives slots and positions for the blocks in which the stage is known."""
    drift_nm = np.zeros(blocks.edges[-1], complex)
    for segment in blocks.segments:
        start, stop = blocks.edges[[segment.start, segment.stop]]
        known = segment.start + np.flatnonzero(weights[segment])
        if not len(known):
            drift_nm[start:stop] = drift_nm[start - 1]
            continue
        slots, z_nm = knots(np.arange(known[0], known[-1] + 1))
        # Where no bead has been seen yet, or none is left, the stage is taken to stand still.
        wanted = np.clip(np.arange(start, stop), blocks.edges[known[0]], blocks.edges[known[-1] + 1])
        drift_nm[start:stop] = CubicSpline(slots, z_nm, bc_type="natural")(wanted) if len(slots) > 1 else z_nm
    return drift_nm


def _splines(blocks: Blocks, stage: Consensus, stiffness: float) -> _Spline:
    """Fit a spline to each segment."""
    parts = [_spline(stage.z_nm[segment], stage.weights[segment], stiffness) for segment in blocks.segments]
    z_nm, ln_p, ln_occam = zip(*parts, strict=True)
    return _Spline(np.concatenate(z_nm), sum(ln_p), sum(ln_occam))


def _spline(z_nm: Array, weights: Array, stiffness: float) -> _Spline:
    """Minimise the weighted squared residuals plus ``stiffness`` times the squared second differences."""
    if np.count_nonzero(weights) < 3:
        return _Spline(np.full(len(z_nm), np.average(z_nm, weights=weights + 1e-300)), 0.0, 0.0)
    ones = np.ones(len(z_nm) - 2)
    bending = np.array([np.r_[0, 0, ones], np.r_[0, np.convolve(ones, [-2, -2])], np.convolve(ones, [1, 4, 1])])
    bands = stiffness * bending
    bands[2] += weights + 1e-12 * stiffness
    factor = cholesky_banded(bands)
    centre_nm = np.average(z_nm, weights=weights)
    smooth_nm = centre_nm + cho_solve_banded((factor, False), weights * (z_nm - centre_nm))
    misfit = weights @ np.abs(z_nm - smooth_nm) ** 2
    bends = stiffness * np.sum(np.abs(np.diff(smooth_nm, 2)) ** 2)
    ln_occam = float(len(ones) * np.log(stiffness) - 2 * np.log(factor[2]).sum() - bends)
    return _Spline(smooth_nm, ln_occam - misfit, ln_occam)

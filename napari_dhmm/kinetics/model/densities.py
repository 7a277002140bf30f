"""The density of each step of a trace in each state, and its derivatives by that state's description."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array, inner, kernel
from ..bead import Bead
from . import priors
from .emissions import CENTRE_X, CENTRE_Y, HARDNESS, MOBILITY, OVAL_1, OVAL_2, SIZE
from .standard_step import LN_RMS, LN_Z, NODES, SQUARED_GATE, SQUARED_REACH, A, B, C, standard_steps

_NODES_PER_SQUARE = (len(NODES) - 1) / SQUARED_REACH
_XX, _XY, _YY, _X, _Y, _LN_FACTOR = range(6)  # The columns of a map.
_NEGLIGIBLE = 1e-4  # A step with a lower posterior is left out of a state's derivatives.
_POINTS_FOR_THE_INFORMATION = 100  # In a state and a segment. So many give the curvature well enough.


class StepTables(NamedTuple):
    """All that the kernels need of some beads' descriptions. Each array begins (n_beads, n_segments, n_densities).

    ``maps`` take a position to the standard step's frame. ``slopes`` are the derivatives of ``steps`` by the mobility
    and by the hardness.
    """

    maps: Array
    steps: Array
    slopes: Array

    @classmethod
    def of(cls, descriptions: Array, rms_nm: Array) -> "StepTables":
        """``rms_nm`` holds each bead's overall RMS, which is the unit of its centres."""
        parts, rms_nm = np.moveaxis(descriptions, -1, 0), rms_nm[:, None, None]
        steps = standard_steps(parts[MOBILITY], parts[HARDNESS])
        nudge = 1e-5
        more_mobile = standard_steps(parts[MOBILITY] + nudge, parts[HARDNESS])
        harder = standard_steps(parts[MOBILITY], parts[HARDNESS] + nudge)
        slopes = np.stack([more_mobile - steps, harder - steps], axis=-2) / nudge

        per_nm = np.exp(steps[..., LN_RMS] - parts[SIZE])
        # This is the matrix exponential that undoes the oval and keeps areas.
        ovalness = np.hypot(parts[OVAL_1], parts[OVAL_2]) + 1e-12
        evenly, unevenly = np.cosh(ovalness), np.sinh(ovalness) / ovalness
        columns = [
            per_nm * (evenly - unevenly * parts[OVAL_1]),
            per_nm * -unevenly * parts[OVAL_2],
            per_nm * (evenly + unevenly * parts[OVAL_1]),
            parts[CENTRE_X] * rms_nm,
            parts[CENTRE_Y] * rms_nm,
            2 * np.log(per_nm) - np.log(priors.density_of_a_stray_step(rms_nm)),
        ]
        return cls(np.stack(columns, axis=-1), steps, slopes)

    def densities(self, row: int, bead: Bead, roams: Array, n_levels: int) -> tuple[Array, Array]:
        """Compute the densities of one bead's steps.

        They are in units of the density of a step that follows no model, which is the least that any has. So that is
        1, and an unknown step is given 1 in every state too.

        Returns
        -------
        densities : (n, n_densities + 1)
            The last column is that of a bead that has left, and is 1 throughout.
        gates : (n,)
            The shortest level that can form at each point, or ``n_levels`` where the position is unknown.
        """
        ln_densities = np.zeros((len(bead), len(roams) + 1), np.float32)
        gates = np.zeros(len(bead), np.int16)
        trace = bead.fields, _centres_to_follow(bead, roams), roams
        _ln_densities(*trace, self.maps[row], self.steps[row], n_levels, ln_densities, gates)
        return np.exp(ln_densities, out=ln_densities), gates

    def derivatives(
        self, row: int, bead: Bead, roams: Array, densities: Array, posterior: Array
    ) -> tuple[Array, Array]:
        """Sum the steps' scores, each weighted by its ``posterior`` (n, n_densities + 1).

        Returns
        -------
        gradient : (n_segments, n_densities, 7)
            Of ln P by the descriptions (Fisher's identity).
        information : (n_segments, n_densities, 7, 7)
            The sum of the scores' outer products, which estimates the curvature if the states were known.
        """
        gradient = np.zeros((*self.maps.shape[1:3], 7))
        information = np.zeros((*gradient.shape, 7))
        trace = bead.fields, _centres_to_follow(bead, roams), roams
        tables = self.maps[row], self.steps[row], self.slopes[row]
        _scores(*trace, *tables, bead.rms_nm, densities, posterior, gradient, information)
        return gradient, information


def _centres_to_follow(bead: Bead, roams: Array) -> Array:
    return bead.recent_centres_nm if roams.any() else bead.fields[0]  # The latter is never read.


@inner
def _standardised(xy: Array, t: int, centre_x: float, centre_y: float, to_standard: Array) -> tuple[float, float]:
    x, y = xy[t, 0] - centre_x, xy[t, 1] - centre_y
    return to_standard[_XX] * x + to_standard[_XY] * y, to_standard[_XY] * x + to_standard[_YY] * y


@inner
def _between_nodes(step: Array, squared_start: float) -> float:
    """Interpolate ln Z. Straight lines in |z'|^2 are exact for a harmonic tether."""
    position = squared_start * _NODES_PER_SQUARE
    below = np.uint32(position)
    low, high = step[LN_Z + below], step[LN_Z + 1 + below]
    return low + (position - below) * (high - low)


@kernel
def _ln_densities(
    fields: Array,
    followed: Array,
    roams: Array,
    maps: Array,
    steps: Array,
    n_levels: int,
    ln_densities: Array,
    gates: Array,
) -> None:
    """Fill in the last two. Fields watch one molecule, so the logarithms of their densities are averaged."""
    n_fields, n, _ = fields.shape
    for segment in range(len(maps)):
        first, stop = segment * (n - 1) // len(maps), (segment + 1) * (n - 1) // len(maps)
        for state in range(len(roams)):
            to_standard, step = maps[segment, state], steps[segment, state]
            for field in range(n_fields):
                xy, has_a_gate = fields[field], field == 0 and 0 < state < n_levels
                for t in range(first, stop):
                    centre_x = to_standard[_X] + (followed[t, 0] if roams[state] else 0.0)
                    centre_y = to_standard[_Y] + (followed[t, 1] if roams[state] else 0.0)
                    x0, y0 = _standardised(xy, t, centre_x, centre_y, to_standard)
                    x1, y1 = _standardised(xy, t + 1, centre_x, centre_y, to_standard)
                    start, end = x0 * x0 + y0 * y0, x1 * x1 + y1 * y1
                    if has_a_gate and start < step[SQUARED_GATE]:
                        gates[t] = state
                    if start < SQUARED_REACH and end < SQUARED_REACH:  # A gap is neither.
                        exponent = step[A] * (x0 * x1 + y0 * y1) - step[B] * end - step[C] * end * end * end
                        ln_density = exponent - _between_nodes(step, start) + to_standard[_LN_FACTOR]
                        ln_densities[t, state] += max(ln_density, 0.0) / n_fields
    for t in range(n):
        if t == n - 1 or math.isnan(fields[0, t, 0]):
            gates[t] = n_levels


@kernel
def _scores(
    fields: Array,
    followed: Array,
    roams: Array,
    maps: Array,
    steps: Array,
    slopes: Array,
    rms_nm: float,
    densities: Array,
    posterior: Array,
    gradient: Array,
    information: Array,
) -> None:
    """Add to the last two."""
    n_fields, n, _ = fields.shape
    score = np.empty(7)
    for segment in range(len(maps)):
        first, stop = segment * (n - 1) // len(maps), (segment + 1) * (n - 1) // len(maps)
        for state in range(len(roams)):
            to_standard, step, slope = maps[segment, state], steps[segment, state], slopes[segment, state]
            total, products = gradient[segment, state], information[segment, state]
            every = int(posterior[first:stop, state].sum() / _POINTS_FOR_THE_INFORMATION) + 1
            for field in range(n_fields):
                xy = fields[field]
                for t in range(first, stop):
                    weight = posterior[t, state] / n_fields
                    if weight < _NEGLIGIBLE or densities[t, state] == 1:
                        continue
                    centre_x = to_standard[_X] + (followed[t, 0] if roams[state] else 0.0)
                    centre_y = to_standard[_Y] + (followed[t, 1] if roams[state] else 0.0)
                    x0, y0 = _standardised(xy, t, centre_x, centre_y, to_standard)
                    x1, y1 = _standardised(xy, t + 1, centre_x, centre_y, to_standard)
                    if not (x0 * x0 + y0 * y0 < SQUARED_REACH and x1 * x1 + y1 * y1 < SQUARED_REACH):
                        continue
                    _score_of_a_step(x0, y0, x1, y1, to_standard, step, slope, rms_nm, score)
                    for i in range(7):
                        total[i] += weight * score[i]
                    if t % every == 0:
                        for i in range(7):
                            for j in range(7):
                                products[i, j] += every * weight * score[i] * score[j]


@inner
def _score_of_a_step(
    x0: float,
    y0: float,
    x1: float,
    y1: float,
    to_standard: Array,
    step: Array,
    slope: Array,
    rms_nm: float,
    score: Array,
) -> None:
    """Fill in the derivatives of ln p by the description, for a step from (x0, y0) to (x1, y1) in the standard frame."""
    start, end, product = x0 * x0 + y0 * y0, x1 * x1 + y1 * y1, x0 * x1 + y0 * y1
    below = np.uint32(start * _NODES_PER_SQUARE)
    pull_on_start = 2 * _NODES_PER_SQUARE * (step[LN_Z + 1 + below] - step[LN_Z + below])
    pull_on_end = 2 * step[B] + 6 * step[C] * end * end
    # These are the derivatives by the step's two ends.
    by_x0, by_y0 = step[A] * x1 - pull_on_start * x0, step[A] * y1 - pull_on_start * y0
    by_x1, by_y1 = step[A] * x0 - pull_on_end * x1, step[A] * y0 - pull_on_end * y1

    stretching_x, stretching_y = by_x0 * x0 + by_x1 * x1, by_y0 * y0 + by_y1 * y1
    score[SIZE] = -stretching_x - stretching_y - 2
    score[OVAL_1] = stretching_y - stretching_x
    score[OVAL_2] = -(by_x0 * y0 + by_y0 * x0 + by_x1 * y1 + by_y1 * x1)
    by_x, by_y = by_x0 + by_x1, by_y0 + by_y1
    score[CENTRE_X] = -rms_nm * (to_standard[_XX] * by_x + to_standard[_XY] * by_y)
    score[CENTRE_Y] = -rms_nm * (to_standard[_XY] * by_x + to_standard[_YY] * by_y)
    for shape in range(2):
        change = slope[shape]
        exponent = change[A] * product - change[B] * end - change[C] * end * end * end
        score[MOBILITY + shape] = exponent - _between_nodes(change, start) - change[LN_RMS] * score[SIZE]

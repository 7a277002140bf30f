"""The density of each step of a trace in each state, and its derivatives by that state's description."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...compiling import inlined, inner, kernel
from ..bead import Bead
from . import priors
from .emissions import CENTRE_X, CENTRE_Y, HARDNESS, MOBILITY, OVAL_1, OVAL_2, SIZE, n_kinds
from .priors import Roaming
from .standard_step import LN_RMS, LN_Z, NODES, SQUARED_GATE, SQUARED_REACH, A, B, C, standard_steps

_NODES_PER_SQUARE = (len(NODES) - 1) / SQUARED_REACH
_XX, _XY, _YY, _X, _Y, _LN_FACTOR = range(6)  # The columns of a map.
_BATCH = 256  # The scores of so many steps stay in the processor's fastest cache.
_NEGLIGIBLE = 1e-3  # A batch in which a state has less than this many steps adds nothing to its sums.


class StepTables(NamedTuple):
    """All that the kernels need of some beads' descriptions. Each array begins (n_beads, n_parts, n_densities).

    A *part* of a trace is its steps of one kind in one of ``n_segments`` of time. ``maps`` take a position to the
    standard step's frame. ``slopes`` are the derivatives of ``steps`` by the mobility and by the hardness.
    """

    maps: Array
    steps: Array
    slopes: Array
    n_segments: int

    @classmethod
    def of(cls, descriptions: Array, beads: Sequence[Bead]) -> "StepTables":
        parts = np.moveaxis(descriptions, -1, 0)
        rms_nm = np.array([bead.rms_nm for bead in beads])[:, None, None]  # That is the unit of a bead's centres.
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
            2 * np.log(per_nm) - np.log(priors.outlier_density(rms_nm)),
        ]
        return cls(np.stack(columns, axis=-1), steps, slopes, descriptions.shape[1] // n_kinds(beads))

    def densities(self, row: int, bead: Bead, roams: Sequence[Roaming | None], n_levels: int) -> tuple[Array, Array]:
        """Compute the densities of one bead's steps.

        They are in units of the density of a step that follows no model, which is the least that any has. So that is
        1, and an unknown step is given 1 in every state too.

        Returns
        -------
        densities : (n_densities + 1, n)
            The last row is that of a bead that has left, and is 1 throughout.
        gates : (n,)
            The shortest level that can form at each point, or ``n_levels`` where the position is unknown.
        """
        ln_densities = np.zeros((len(roams) + 1, len(bead)), np.float32)
        gates, bounds = np.zeros(len(bead), np.int16), bead.steps.bounds(self.n_segments)
        for density, its_roaming in enumerate(roams):
            maps, steps, _ = self._of_one_density(row, density)
            gate = density if density < n_levels else 0
            _add_ln_densities(bead.steps_nm(its_roaming), bounds, maps, steps, gate, ln_densities[density], gates)
        ln_densities, gates = bead.steps.by_point(ln_densities), bead.steps.by_point(gates)
        gates[bead.unknown_points] = n_levels
        return np.exp(ln_densities, out=ln_densities), gates

    def derivatives(self, row: int, bead: Bead, roams: Sequence[Roaming | None], weights: Array) -> tuple[Array, Array]:
        """Sum the steps' scores. The (n_densities, n) ``weights`` are the posterior that each density made each step.

        Returns
        -------
        gradient : (n_parts, n_densities, 7)
            Of ln P by the descriptions (Fisher's identity).
        information : (n_parts, n_densities, 7, 7)
            The sum of the scores' outer products, which estimates the curvature if the states were known.
        """
        gradient = np.zeros((len(roams), self.maps.shape[1], 7))
        information = np.zeros((*gradient.shape, 7))
        bounds, weights = bead.steps.bounds(self.n_segments), bead.steps.in_order(weights)
        for density, its_roaming in enumerate(roams):
            maps, steps, slopes = self._of_one_density(row, density)
            sums = gradient[density], information[density]
            _add_scores(bead.steps_nm(its_roaming), bounds, maps, steps, slopes, bead.rms_nm, weights[density], *sums)
        return gradient.swapaxes(0, 1), information.swapaxes(0, 1)

    def _of_one_density(self, row: int, density: int) -> list[Array]:
        return [np.ascontiguousarray(table[row, :, density]) for table in (self.maps, self.steps, self.slopes)]


# Looking up ln Z has a loop of its own. The other loops then have neither a look-up nor a branch, so the processor runs
# several steps at a time.

_Map = tuple[float, float, float, float, float]
_Coefficients = tuple[float, float, float, float]


@inner
def _longest_part(bounds: Array) -> int:
    longest = 0
    for part in range(len(bounds) - 1):
        longest = max(longest, bounds[part + 1] - bounds[part])
    return longest


@inner
def _as_map(row: Array) -> _Map:
    return row[_XX], row[_XY], row[_YY], row[_X], row[_Y]


@inner
def _as_coefficients(row: Array) -> _Coefficients:
    return row[A], row[B], row[C], row[LN_RMS]


@inner
def _standardised(x_nm: float, y_nm: float, to_standard: _Map) -> tuple[float, float]:
    xx, xy, yy, centre_x, centre_y = to_standard
    x, y = x_nm - centre_x, y_nm - centre_y
    return xx * x + xy * y, xy * x + yy * y


@inner
def _exponent(coefficients: _Coefficients, product: float, end: float) -> float:
    """Evaluate that of equation 1, for a step with this z.z' and this |z|^2."""
    a, b, c, _ = coefficients
    return a * product - b * end - c * end * end * end


@inner
def _squared_starts(from_x: Array, from_y: Array, to_standard: _Map, squares: Array) -> None:
    for t in range(len(from_x)):
        x, y = _standardised(from_x[t], from_y[t], to_standard)
        squares[t] = x * x + y * y


@inner
def _node_below(squared_start: float) -> tuple[np.uint32, float]:
    """Return the column of ln Z just below this start, and the share of the way to the next."""
    position = min(squared_start, 0.999 * SQUARED_REACH) * _NODES_PER_SQUARE
    below = np.int32(position)
    return np.uint32(below + np.int32(LN_Z)), position - below


@inner
def _between_nodes(step: Array, below: np.uint32, share: float) -> float:
    """Interpolate ln Z. Straight lines in |z'|^2 are exact for a harmonic tether."""
    return step[below] + share * (step[below + np.uint32(1)] - step[below])


@kernel
def _add_ln_densities(
    steps_nm: Array, bounds: Array, maps: Array, steps: Array, gate: int, ln_densities: Array, gates: Array
) -> None:
    """Add those of one state, and set ``gates`` to its ``gate`` wherever it can form.

    Fields watch one molecule, so the logarithms of their densities are averaged.
    """
    n_fields, longest = len(steps_nm), _longest_part(bounds)
    starts, ln_z = np.empty(longest), np.empty(longest)
    for part in range(len(bounds) - 1):
        first, stop = bounds[part], bounds[part + 1]
        step, to_standard, ln_factor = steps[part], _as_map(maps[part]), maps[part, _LN_FACTOR]
        coefficients, squared_gate = _as_coefficients(step), step[SQUARED_GATE]
        in_the_part, its_gates = ln_densities[first:stop], gates[first:stop]
        for field in range(n_fields):
            from_x, from_y = steps_nm[field, 0, first:stop], steps_nm[field, 1, first:stop]
            to_x, to_y = steps_nm[field, 2, first:stop], steps_nm[field, 3, first:stop]
            _squared_starts(from_x, from_y, to_standard, starts)
            for t in range(len(from_x)):
                ln_z[t] = _between_nodes(step, *_node_below(starts[t]))
            for t in range(len(from_x)):
                x0, y0 = _standardised(from_x[t], from_y[t], to_standard)
                x1, y1 = _standardised(to_x[t], to_y[t], to_standard)
                end = x1 * x1 + y1 * y1
                ln_density = _exponent(coefficients, x0 * x1 + y0 * y1, end) - ln_z[t] + ln_factor
                counts = (starts[t] < SQUARED_REACH) & (end < SQUARED_REACH) & (ln_density > 0)
                in_the_part[t] += ln_density / n_fields if counts else 0.0
            for t in range(len(from_x) if gate and field == 0 else 0):
                its_gates[t] = gate if starts[t] < squared_gate else its_gates[t]


@kernel
def _add_scores(
    steps_nm: Array,
    bounds: Array,
    maps: Array,
    steps: Array,
    slopes: Array,
    rms_nm: float,
    weights: Array,
    gradient: Array,
    information: Array,
) -> None:
    """Add those of one state to the last two."""
    n_fields, scores = len(steps_nm), np.empty((7, _BATCH), np.float32)
    starts, pulls = np.empty(_BATCH), np.empty(_BATCH)
    z_by_mobility, z_by_hardness = np.empty(_BATCH), np.empty(_BATCH)
    for part in range(len(bounds) - 1):
        step, by_mobility, by_hardness = steps[part], slopes[part, 0], slopes[part, 1]
        to_standard = _as_map(maps[part])
        coefficients = _as_coefficients(step), _as_coefficients(by_mobility), _as_coefficients(by_hardness)
        for first in range(bounds[part], bounds[part + 1], _BATCH):
            stop = min(first + _BATCH, bounds[part + 1])
            its_weights = weights[first:stop]
            if _total(its_weights) < _NEGLIGIBLE:
                continue
            for field in range(n_fields):
                from_x, from_y = steps_nm[field, 0, first:stop], steps_nm[field, 1, first:stop]
                to_x, to_y = steps_nm[field, 2, first:stop], steps_nm[field, 3, first:stop]
                _squared_starts(from_x, from_y, to_standard, starts)
                for t in range(len(from_x)):
                    below, share = _node_below(starts[t])
                    pulls[t] = 2 * _NODES_PER_SQUARE * (step[below + np.uint32(1)] - step[below])
                    z_by_mobility[t] = _between_nodes(by_mobility, below, share)
                    z_by_hardness[t] = _between_nodes(by_hardness, below, share)
                for t in range(min(len(from_x), _BATCH)):  # The known limit shows the compiler that no rows overlap.
                    of_ln_z = pulls[t], z_by_mobility[t], z_by_hardness[t]
                    score = _score(from_x[t], from_y[t], to_x[t], to_y[t], of_ln_z, to_standard, *coefficients, rms_nm)
                    scores[SIZE, t], scores[MOBILITY, t], scores[HARDNESS, t] = score[:3]
                    scores[CENTRE_X, t], scores[CENTRE_Y, t], scores[OVAL_1, t], scores[OVAL_2, t] = score[3:]
                _add_weighted(scores, its_weights, 1 / n_fields, gradient[part], information[part])


@inner
def _total(weights: Array) -> np.float32:
    total = np.float32(0)
    for t in range(len(weights)):
        total += weights[t]
    return total


@inner
def _add_weighted(scores: Array, weights: Array, share: float, sums: Array, products: Array) -> None:
    """Add a ``share`` of the weighted sums of the (7, n) scores, and of their outer products, to the last two."""
    for i in range(7):
        total = np.float32(0)
        for t in range(len(weights)):
            total += weights[t] * scores[i, t]
        sums[i] += share * total
        for j in range(i + 1):
            total = np.float32(0)
            for t in range(len(weights)):
                total += weights[t] * scores[i, t] * scores[j, t]
            products[i, j] += share * total
            products[j, i] = products[i, j]


@inlined
def _score(
    from_x: float,
    from_y: float,
    to_x: float,
    to_y: float,
    of_ln_z: tuple[float, float, float],
    to_standard: _Map,
    step: _Coefficients,
    by_mobility: _Coefficients,
    by_hardness: _Coefficients,
    rms_nm: float,
) -> tuple[float, ...]:
    """Differentiate ln p of one step by the seven parts of the description.

    ``of_ln_z`` holds the derivatives of ln Z by half of |z'|^2, by the mobility and by the hardness.
    """
    x0, y0 = _standardised(from_x, from_y, to_standard)
    x1, y1 = _standardised(to_x, to_y, to_standard)
    start, end, product = x0 * x0 + y0 * y0, x1 * x1 + y1 * y1, x0 * x1 + y0 * y1
    (a, b, c, _), (xx, xy, yy, _, _) = step, to_standard

    # These are the derivatives by the step's two ends.
    pull_on_start, pull_on_end = of_ln_z[0], 2 * b + 6 * c * end * end
    by_x0, by_y0 = a * x1 - pull_on_start * x0, a * y1 - pull_on_start * y0
    by_x1, by_y1 = a * x0 - pull_on_end * x1, a * y0 - pull_on_end * y1
    stretching_x, stretching_y = by_x0 * x0 + by_x1 * x1, by_y0 * y0 + by_y1 * y1

    size = -stretching_x - stretching_y - 2
    # A change of shape changes the exponent, Z, and the unit that keeps the RMS as it is.
    mobility = _exponent(by_mobility, product, end) - of_ln_z[1] - by_mobility[LN_RMS] * size
    hardness = _exponent(by_hardness, product, end) - of_ln_z[2] - by_hardness[LN_RMS] * size
    centre_x = -rms_nm * (xx * (by_x0 + by_x1) + xy * (by_y0 + by_y1))
    centre_y = -rms_nm * (xy * (by_x0 + by_x1) + yy * (by_y0 + by_y1))
    oval_1 = stretching_y - stretching_x
    oval_2 = -(by_x0 * y0 + by_y0 * x0 + by_x1 * y1 + by_y1 * x1)
    k = 1.0 if (start < SQUARED_REACH) & (end < SQUARED_REACH) else 0.0
    return k * size, k * mobility, k * hardness, k * centre_x, k * centre_y, k * oval_1, k * oval_2

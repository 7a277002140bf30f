"""The loops over steps, for one density of many beads. ``densities`` prepares their tables.

They work in single precision, and have neither a look-up nor a branch, so the processor runs eight steps at a time. A
number that is not ``np.float32`` would silently make all that follows from it double.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...compiling import inlined, inner, kernel
from ..all_steps import FAR_OUT_NM, Selection
from .emissions import CENTRE_X, CENTRE_Y, HARDNESS, MOBILITY, OVAL_1, OVAL_2, SIZE
from .standard_step import DEGREE, JUMP, LN_RMS, LN_Y, SPRING, SQUARED_GATE, SQUARED_REACH, WALL

_BATCH = 256  # The scores of so many steps stay in the processor's fastest cache.
_NEGLIGIBLE = 1e-3  # A batch in which a state has less than this many steps adds nothing to its sums.
_ZERO, _ONE, _TWO, _THREE = np.float32(0), np.float32(1), np.float32(2), np.float32(3)
_REACH = np.float32(SQUARED_REACH)

# Tuples stay in registers, where the entries of an array would be read again for every step.
_Tuple = tuple[np.float32, ...]


class _Exponent(NamedTuple):
    """A row of ``standard_steps``."""

    jump: np.float32
    spring: np.float32
    wall: np.float32
    ln_rms: np.float32
    ln_y: _Tuple


@inner
def _as_exponent(row: Array) -> _Exponent:
    p = row[LN_Y:]
    ln_y = p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8], p[9]
    return _Exponent(row[JUMP], row[SPRING], row[WALL], row[LN_RMS], ln_y)


@inner
def _as_map(row: Array) -> _Tuple:
    return row[0], row[1], row[2], row[3], row[4], row[5]


@inlined
def _standardised(selection: Selection, field: int, at: np.uintp, to_standard: _Tuple) -> _Tuple:
    """Return the x and y of a step's start, and of its end, in the standard step's frame."""
    xx, xy, yy, centre_x, centre_y, _ = to_standard
    centre_x, centre_y = centre_x + selection.centres_nm[0, at], centre_y + selection.centres_nm[1, at]
    x0, y0 = selection.steps_nm[field, 0, at] - centre_x, selection.steps_nm[field, 1, at] - centre_y
    x1, y1 = selection.steps_nm[field, 2, at] - centre_x, selection.steps_nm[field, 3, at] - centre_y
    return xx * x0 + xy * y0, xy * x0 + yy * y0, xx * x1 + xy * y1, xy * x1 + yy * y1


@inlined
def _squares(step: _Tuple) -> _Tuple:
    """Return |z'|^2, |z|^2 and |z - z'|^2. The first two end at the reach."""
    x0, y0, x1, y1 = step
    return min(x0 * x0 + y0 * y0, _REACH), min(x1 * x1 + y1 * y1, _REACH), (x1 - x0) ** 2 + (y1 - y0) ** 2


@inlined
def _ln_density(exponent: _Exponent, start: np.float32, end: np.float32, jump: np.float32) -> np.float32:
    p, s = exponent.ln_y, start
    higher_powers = p[5] + s * (p[6] + s * (p[7] + s * (p[8] + s * p[9])))
    ln_y = p[0] + s * (p[1] + s * (p[2] + s * (p[3] + s * (p[4] + s * higher_powers))))
    return -exponent.jump * jump - (exponent.spring + exponent.wall * end * end) * end - ln_y


@inlined
def _slope_of_ln_y(exponent: _Exponent, start: np.float32) -> np.float32:
    """Differentiate it by |z'|^2, with Horner's rule."""
    value, slope = _ZERO, _ZERO
    for power in range(DEGREE, -1, -1):
        value, slope = value * start + exponent.ln_y[power], slope * start + value
    return slope


@kernel
def add_ln_densities(
    selection: Selection, maps: Array, steps: Array, density: int, n_levels: int, ln_densities: Array, gates: Array
) -> None:
    """Add those of one ``density``. If it is that of a level, set ``gates`` to its number wherever it can form.

    Fields watch one molecule, so the logarithms of their densities are averaged.
    """
    offset = np.uintp(0)
    for bead, parts in enumerate(selection.parts):
        first, share = np.uintp(selection.firsts[bead]), _ONE / np.float32(selection.n_fields[bead])
        for part in range(len(parts) - 1):
            to_standard, exponent = _as_map(maps[bead, density, part]), _as_exponent(steps[bead, density, part, 0])
            places = range(np.uintp(parts[part]), np.uintp(parts[part + 1]))
            for field in range(selection.n_fields[bead]):
                for t in places:
                    start, end, jump = _squares(_standardised(selection, field, first + t, to_standard))
                    ln_density = _ln_density(exponent, start, end, jump)
                    counts = (start < _REACH) & (end < _REACH) & (ln_density > _ZERO)
                    ln_densities[offset + t] += share * (ln_density if counts else _ZERO)
            squared_gate = steps[bead, density, part, 0, SQUARED_GATE]
            if density == 0:
                for t in places:
                    gates[offset + t] = 0 if selection.steps_nm[0, 0, first + t] < FAR_OUT_NM else n_levels
            elif density < n_levels:
                for t in places:
                    start, _, _ = _squares(_standardised(selection, 0, first + t, to_standard))
                    gates[offset + t] = density if start < squared_gate else gates[offset + t]
        offset += np.uintp(parts[-1])


@kernel
def add_scores(
    selection: Selection, maps: Array, steps: Array, density: int, densities: Array, posterior: Array, sums: Array
) -> None:
    """Add the outer products of the steps' scores, times their posterior, to the (8, 8) ``sums`` of each part.

    The eighth score is 1, so the last row holds the weighted sums of the scores themselves.
    """
    scores, weights, offset = np.ones((8, _BATCH), np.float32), np.empty(_BATCH, np.float32), 0
    for bead, parts in enumerate(selection.parts):
        for part in range(len(parts) - 1):
            to_standard, exponent = _as_map(maps[bead, density, part]), _as_exponent(steps[bead, density, part, 0])
            slopes = _as_exponent(steps[bead, density, part, 1]), _as_exponent(steps[bead, density, part, 2])
            for place in range(parts[part], parts[part + 1], _BATCH):
                n, first = min(parts[part + 1] - place, _BATCH), np.uintp(selection.firsts[bead] + place)
                batch, its_weights = slice(offset + place, offset + place + n), weights[:n]
                if _weigh(densities[batch], posterior[batch], its_weights) < _NEGLIGIBLE:
                    continue
                for field in range(selection.n_fields[bead]):
                    for t in range(np.uintp(n)):
                        step = _standardised(selection, field, first + t, to_standard)
                        score = _score(step, to_standard, exponent, *slopes)
                        scores[SIZE, t], scores[MOBILITY, t], scores[HARDNESS, t] = score[:3]
                        scores[CENTRE_X, t], scores[CENTRE_Y, t], scores[OVAL_1, t], scores[OVAL_2, t] = score[3:]
                    _add_products(scores, its_weights, 1 / selection.n_fields[bead], sums[bead, density, part])
        offset += parts[-1]


@inner
def _weigh(densities: Array, posterior: Array, weights: Array) -> np.float32:
    """Fill in the weights, and return their sum. A step that follows no model counts for none."""
    total = _ZERO
    for t in range(len(weights)):
        weights[t] = weight = posterior[t] * np.float32(densities[t] > _ONE)
        total += weight
    return total


@inner
def _add_products(scores: Array, weights: Array, share: float, sums: Array) -> None:
    """Add a ``share`` of the weighted outer products. They are taken four at a time, which saves reading the scores."""
    for i in range(8):
        for j in range(0, i + 1, 4):
            first, second, third, fourth = _ZERO, _ZERO, _ZERO, _ZERO
            for t in range(len(weights)):
                weighted = weights[t] * scores[i, t]
                first += weighted * scores[j, t]
                second += weighted * scores[j + 1, t]
                third += weighted * scores[j + 2, t]
                fourth += weighted * scores[j + 3, t]
            for at, total in enumerate((first, second, third, fourth)):
                if j + at <= i:
                    sums[i, j + at] += share * total
                    sums[j + at, i] = sums[i, j + at]


@inlined
def _score(
    step: _Tuple, to_standard: _Tuple, exponent: _Exponent, by_mobility: _Exponent, by_hardness: _Exponent
) -> _Tuple:
    """Differentiate ln p of one standardised step by the seven parts of the description."""
    x0, y0, x1, y1 = step
    xx, xy, yy, _, _, rms_nm = to_standard
    start, end, jump = _squares(step)
    jump_x, jump_y = x1 - x0, y1 - y0

    # ln p falls by half of these, for each unit that |z'|^2, |z|^2 and |z - z'|^2 grow.
    k = _TWO if (start < _REACH) & (end < _REACH) else _ZERO
    on_start = k * _slope_of_ln_y(exponent, start)
    on_end = k * (exponent.spring + _THREE * exponent.wall * end * end)
    on_jump = k * exponent.jump

    along_x = on_start * x0 * x0 + on_end * x1 * x1 + on_jump * jump_x * jump_x
    along_y = on_start * y0 * y0 + on_end * y1 * y1 + on_jump * jump_y * jump_y
    across = on_start * x0 * y0 + on_end * x1 * y1 + on_jump * jump_x * jump_y
    pull_x, pull_y = on_start * x0 + on_end * x1, on_start * y0 + on_end * y1
    size = along_x + along_y - k
    # A change of shape also changes the unit that keeps the RMS as it is.
    mobility = k / _TWO * _ln_density(by_mobility, start, end, jump) - by_mobility.ln_rms * size
    hardness = k / _TWO * _ln_density(by_hardness, start, end, jump) - by_hardness.ln_rms * size
    centre_x, centre_y = rms_nm * (xx * pull_x + xy * pull_y), rms_nm * (xy * pull_x + yy * pull_y)
    return size, mobility, hardness, centre_x, centre_y, along_x - along_y, _TWO * across

"""A steady change of range, as by compaction or a polymerase.

In each state and stretch of time, ln RMS = the state's level + a cubic in time. Loops that become more common do not
tilt the levels, and so are no trend. The beads' coefficients are normal about shared ones (empirical Bayes), so that a
field measures one rate well and beads may still have their own.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from ...arrays import Array, in_threads
from ..artefacts.decoded import Decoded
from ..bead import FEWEST_POINTS
from ..evidence import DECISIVE, STRONG
from ..learning.selection import MIN_RMS_GAP
from ..learning.sizes import USUAL_SD
from ..model.trend import Trend

_N_STRETCHES, _DEGREE = 24, 3


class Curve(NamedTuple):
    """Legendre coefficients of ln size over the time that a bead is seen, with their variances.

    The first is half of the change from start to end. ``misfit`` is in ln P.
    """

    coefficients: Array
    variances: Array
    misfit: float


class Curves(NamedTuple):
    """Of one bead at these (stretches + 1,) ``points``: ``within`` its states, and ``overall`` without regard to them.

    It is a ``ramp`` if a straight line describes the range as well as the decoded states do. Those are then slices of it.
    """

    points: Array
    within: Curve
    overall: Curve
    ramp: bool


def curves_of(beads: Mapping[str, Decoded]) -> dict[str, Curves]:
    long_enough = {name: bead for name, bead in beads.items() if bead.counts.sum() > 2 * _N_STRETCHES * FEWEST_POINTS}
    found = zip(long_enough, in_threads(_curves, list(long_enough.values())), strict=True)
    return {name: curves for name, curves in found if curves}


def better_trends(curves: Mapping[str, Curves], trends: Mapping[str, Trend]) -> dict[str, Trend]:
    """Of the beads whose range still changes, after the ``trends`` that have been removed so far."""
    new = {name: own for name, own in curves.items() if name not in trends}
    changing = _changing({name: own.overall if own.ramp else own.within for name, own in new.items()}, first=True)
    # A fit that has cut a ramp into states hides much of its slope, so the first guess ignores the states.
    guesses = _shrunk({name: new[name].overall for name in changing})
    rest = {name: own.within for name, own in curves.items() if name in trends}
    guesses |= _shrunk({name: rest[name] for name in _changing(rest, first=False)})
    terms = _terms(np.linspace(-1, 1, _N_STRETCHES + 1))
    return {
        name: trends.get(name, Trend()).times(curves[name].points, np.exp(terms @ coefficients))
        for name, coefficients in guesses.items()
    }


def _changing(curves: Mapping[str, Curve], *, first: bool) -> list[str]:
    """All of them if they change on average, and otherwise those that do on their own evidence."""
    if not curves:
        return []
    least, needed = (MIN_RMS_GAP, DECISIVE) if first else (USUAL_SD, STRONG)
    slopes, variances = np.array([(own.coefficients[0], own.variances[0]) for own in curves.values()]).T
    mean, variance, _ = random_effects(slopes, variances)
    if 2 * abs(mean) > least and mean**2 / variance / 2 > needed:
        return list(curves)
    decisive = (2 * np.abs(slopes) > MIN_RMS_GAP) & (slopes**2 / variances / 2 > DECISIVE)
    return [name for name, found in zip(curves, decisive, strict=True) if found]


def random_effects(values: Array, variances: Array) -> tuple[float, float, float]:
    """Their mean, its variance, and the variance between them beyond their errors (DerSimonian and Laird)."""
    weights = 1 / variances
    scatter = weights @ (values - np.average(values, weights=weights)) ** 2
    between = max(scatter - len(values) + 1, 0) / max(weights.sum() - weights @ weights / weights.sum(), 1e-9)
    weights = 1 / (variances + between * (len(values) > 1))
    return float(np.average(values, weights=weights)), float(1 / weights.sum()), float(between)


def _shrunk(curves: Mapping[str, Curve]) -> dict[str, Array]:
    """Each bead's coefficients, drawn to the shared ones as far as its errors allow. A bend must be evident."""
    if not curves:
        return {}
    values, variances = (np.array([own[part] for own in curves.values()]) for part in (0, 1))
    for order in range(_DEGREE):
        mean, variance, between = random_effects(values[:, order], variances[:, order])
        mean *= order == 0 or mean**2 / variance / 2 > STRONG
        values[:, order] = mean + (values[:, order] - mean) * between / (between + variances[:, order])
    return dict(zip(curves, values, strict=True))


def _terms(times: Array) -> Array:
    return legvander(times, _DEGREE)[:, 1:]


def _curves(bead: Decoded) -> Curves | None:
    first, stop = int(np.argmax(bead.known)), len(bead.known) - int(np.argmax(bead.known[::-1]))
    n_states, edges = len(bead.levels_nm), np.linspace(first, stop, _N_STRETCHES + 1)
    # Sums over the pieces into which stretches and dwells cut the trace, gathered as (stretches, K).
    starts = np.union1d(edges[:-1].astype(int), bead.edges[0].clip(first, stop - 1))
    cells = (np.searchsorted(edges.astype(int), starts, "right") - 1) * n_states + bead.states[starts]

    def gathered(per_piece: Array) -> Array:
        return np.bincount(cells, per_piece, _N_STRETCHES * n_states).reshape(-1, n_states)

    counts = gathered(np.add.reduceat(bead.known, starts, dtype=int))
    squares = gathered(np.add.reduceat(bead.squares_nm2, starts))
    times, precision = np.linspace(-1, 1, 2 * _N_STRETCHES + 1)[1::2], 4 / bead.points_per_independent_square
    if np.count_nonzero(seen := counts.sum(axis=1) > FEWEST_POINTS) < _N_STRETCHES / 2:
        return None

    stretch, state = np.nonzero(counts > FEWEST_POINTS / 2)
    levels = state[:, None] == np.unique(state)
    ln_rms = np.log(squares[stretch, state] / counts[stretch, state] + 1e-9) / 2
    within = _fitted(_terms(times[stretch]), levels, ln_rms, precision * counts[stretch, state])

    state_squares = squares.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    counts, squares, terms = counts[seen], squares[seen], _terms(times[seen])
    ln_rms, weights = np.log(squares.sum(axis=1) / counts.sum(axis=1) + 1e-9) / 2, precision * counts.sum(axis=1)
    overall, line = (_fitted(terms[:, :n], np.ones((len(terms), 1)), ln_rms, weights) for n in (_DEGREE, 1))
    misfit_of_the_states = weights @ (np.log(squares.sum(axis=1) / (counts @ state_squares) + 1e-9) / 2) ** 2 / 2
    return Curves(edges, within, overall, bool(line.misfit < misfit_of_the_states + STRONG))


def _fitted(terms: Array, levels: Array, ln_rms: Array, weights: Array) -> Curve:
    """By weighted least squares. Scatter beyond the weights, as from loops or from focus, widens the errors."""
    design = np.hstack([terms, levels])
    covariance = np.linalg.inv((design.T * weights) @ design + 1e-6 * np.eye(design.shape[1]))
    solution = covariance @ (design.T @ (weights * ln_rms))
    squared = float(weights @ (ln_rms - design @ solution) ** 2)
    excess, n = max(squared / max(len(design) - design.shape[1], 1), 1), terms.shape[1]
    return Curve(solution[:n], np.diag(covariance)[:n] * excess, squared / 2)

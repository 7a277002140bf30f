"""A steady change of range, as by compaction or a polymerase, measured on the decoded states.

In each state and stretch of time, ln RMS = the state's level + a polynomial in time. The beads' coefficients are normal
about shared ones, so that a field measures one rate well and beads may still have their own.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from ...arrays import Array
from ...threads import in_threads
from ..artefacts.decoded import Decoded
from ..bead import FEWEST_POINTS
from ..evidence import WEAK
from ..learning.selection import MIN_RMS_GAP
from ..learning.sizes import USUAL_SD
from ..model.trend import Trend
from ..summary.replicates import random_effects

_N_STRETCHES, _DEGREE = 24, 5


class Curve(NamedTuple):
    """Legendre coefficients of ln size, with their variances, over these (stretches + 1,) ``points`` of a trace.

    The first is half of the change from start to end.
    """

    coefficients: Array
    variances: Array
    points: Array


def curves_of(beads: Mapping[str, Decoded]) -> dict[str, Curve]:
    """Of the beads that are seen for long enough."""
    found = zip(beads, in_threads(_curve, list(beads.values())), strict=True)
    return {name: curve for name, curve in found if curve}


def better_trends(beads: Mapping[str, Decoded], trends: Mapping[str, Trend]) -> dict[str, Trend]:
    """Of the beads whose levels still change, after their ``trends`` have been removed."""
    if not (curves := curves_of({name: beads[name] for name in trends if name in beads})):
        return {}
    values, variances = (np.array([curve[part] for curve in curves.values()]) for part in (0, 1))
    for order in range(_DEGREE):
        mean, variance, between = random_effects(values[:, order], variances[:, order])
        mean *= mean**2 / variance / 2 > WEAK
        values[:, order] = mean + (values[:, order] - mean) * between / (between + variances[:, order])
    ln_factors = values @ _terms(np.linspace(-1, 1, _N_STRETCHES + 1)).T
    if np.ptp(ln_factors, axis=1).mean() < USUAL_SD and np.ptp(ln_factors, axis=1).max() < MIN_RMS_GAP:
        return {}
    return {
        name: trends[name].times(curve.points, np.exp(own))
        for (name, curve), own in zip(curves.items(), ln_factors, strict=True)
    }


def _terms(times: Array) -> Array:
    return legvander(times, _DEGREE)[:, 1:]


def _curve(bead: Decoded) -> Curve | None:
    if bead.counts.sum() < _N_STRETCHES * FEWEST_POINTS:
        return None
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
    if np.count_nonzero(counts.sum(axis=1) > FEWEST_POINTS) < _N_STRETCHES / 2:
        return None

    stretch, state = np.nonzero(counts > FEWEST_POINTS / 2)
    design = np.hstack([_terms(times[stretch]), state[:, None] == np.unique(state)])
    ln_rms, weights = (
        np.log(squares[stretch, state] / counts[stretch, state] + 1e-9) / 2,
        precision * counts[stretch, state],
    )
    covariance = np.linalg.inv((design.T * weights) @ design + 1e-6 * np.eye(design.shape[1]))
    solution = covariance @ (design.T @ (weights * ln_rms))
    # Scatter beyond the weights, as from the focus, widens the errors.
    excess = max(weights @ (ln_rms - design @ solution) ** 2 / max(len(design) - design.shape[1], 1), 1)
    return Curve(solution[:_DEGREE], np.diag(covariance)[:_DEGREE] * excess, edges)

"""Decodes a bead again, with off-centre states.

The DHMM sees such a state only in pieces, where the bead happens to be near the anchor. Steps here are harmonic.
"""

import numpy as np

from ...arrays import Array, true_spans
from ..inference.recursions import forward_backward
from ..model.graph import FIRST_DWELL_S
from ..summary.timeline import LONG_GAP_S
from .decoded import Decoded
from .departures import Offsets

NEAREST_SITE = 0.15  # Of the RMS. A state that is nearer to the anchor cannot be told from a loop by its centre.


def time_off_centre(bead: Decoded, offsets: Offsets, artefact: Array) -> Array:
    """The points of the dwells that are marked as ``artefact``, and all others that are like them."""
    marked, (variances, correlations) = artefact[bead.dwell], bead.motion
    centres_nm, weights = offsets.values * np.sqrt(variances[0]), 1 / offsets.variances
    shifted = artefact & (np.abs(offsets.values) > NEAREST_SITE)
    if not shifted.any():
        return marked
    # A state is a centre, a mean square and a correlation. The artefacts' sites lie on a ring, from the surest on.
    states = [(0j, variances[0], correlations[0])]
    for state in np.unique(bead.dwell_states[~artefact & (bead.dwell_states > 0) & (bead.counts > 0)]):
        loops = ~artefact & (bead.dwell_states == state)
        states.append((np.average(centres_nm[loops], weights=weights[loops]), variances[state], correlations[state]))
    n_real, usual = len(states), np.argmax(np.bincount(bead.dwell_states[shifted], bead.counts[shifted]))
    radius_nm = np.average(np.abs(centres_nm[shifted]), weights=weights[shifted])
    heading = np.exp(1j * np.angle(weights[shifted] @ centres_nm[shifted]))
    states += [(radius_nm * heading * way, variances[usual], correlations[usual]) for way in 1j ** np.arange(0, 4, 0.5)]

    anchor_nm = np.interp(np.arange(len(marked)), offsets.curve_at, offsets.curve_nm)
    # Leaving out too much does less harm than a false loop, so one chance in three is enough.
    found = _posterior(bead, bead.drifting_points - anchor_nm, states)[:, n_real:].sum(axis=1) > 1 / 3
    for start, stop in true_spans(found):
        marked[start:stop] |= (stop - start) * bead.dt_s > LONG_GAP_S
    return marked


def _posterior(bead: Decoded, points: Array, states: list[tuple[complex, float, float]]) -> Array:
    centres, variances, correlations = (np.array(column) for column in zip(*states, strict=True))
    innovations = points[1:, None] - centres - correlations * (points[:-1, None] - centres)
    step_variances = variances * (1 - correlations**2)
    ln_densities = -(np.abs(innovations) ** 2) / step_variances - np.log(step_variances)
    ln_densities[~(bead.known[1:] & bead.known[:-1])] = 0
    densities = np.exp(np.maximum(ln_densities - ln_densities.max(axis=1, keepdims=True), -30))

    n_states, leaving = len(states), min(bead.dt_s / FIRST_DWELL_S, 0.1)
    first_guess = np.eye(n_states) * (1 - leaving) + leaving / n_states
    matrix, gates = first_guess, np.zeros(len(densities), np.int8)
    for _ in range(4):
        _, posterior, counts = forward_backward(densities, gates, matrix[None])
        matrix = counts[0] + first_guess / leaving  # As if one dwell of each state had been seen before.
        matrix /= matrix.sum(axis=1, keepdims=True)
    return np.vstack([posterior, posterior[-1]])

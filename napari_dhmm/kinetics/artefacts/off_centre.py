"""Decodes a bead again, with states that are centred elsewhere than on its anchor.

The DHMM sees such a state only in pieces, where the bead happens to be near the anchor. Steps here are harmonic.
"""

import numpy as np

from ...arrays import Array, true_spans
from ..inference.recursions import forward_backward
from .decoded import Decoded, Offsets

_DIRECTIONS = np.exp(2j * np.pi * np.arange(8) / 8)
_NEAREST = 0.15  # Of the RMS. A state that is nearer to the anchor cannot be told from a loop by its centre.
_FIRST_DWELL_S, _ITERATIONS = 10.0, 4
_LIKELY, _BRIEFEST_S = 0.3, 1.0


def time_elsewhere(bead: Decoded, offsets: Offsets, artefact: Array) -> Array:
    """The points of the visits that are marked as ``artefact``, and all others that are like them."""
    marked, (variances, memories) = artefact[bead.visit], bead.motion
    centres_nm, weights = offsets.values * np.sqrt(variances[0]), 1 / offsets.variances
    shifted = artefact & (np.abs(offsets.values) > _NEAREST)
    if not shifted.any():
        return marked
    # A state is a centre, a mean square and a memory. The artefacts' sites lie on a ring, from the surest on.
    states = [(0j, variances[0], memories[0])]
    for state in np.unique(bead.visited[~artefact & (bead.visited > 0) & (bead.counts > 0)]):
        loops = ~artefact & (bead.visited == state)
        states.append((np.average(centres_nm[loops], weights=weights[loops]), variances[state], memories[state]))
    n_real, usual = len(states), np.argmax(np.bincount(bead.visited[shifted], bead.counts[shifted]))
    radius_nm = np.average(np.abs(centres_nm[shifted]), weights=weights[shifted])
    heading = np.exp(1j * np.angle(weights[shifted] @ centres_nm[shifted]))
    states += [(radius_nm * heading * way, variances[usual], memories[usual]) for way in _DIRECTIONS]

    anchor_nm = np.interp(np.arange(len(marked)), offsets.curve_at, offsets.curve_nm)
    found = _posterior(bead, bead.drifting_points - anchor_nm, states)[:, n_real:].sum(axis=1) > _LIKELY
    for start, stop in true_spans(found):
        marked[start:stop] |= (stop - start) * bead.dt_s > _BRIEFEST_S
    return marked


def _posterior(bead: Decoded, points: Array, states: list[tuple[complex, float, float]]) -> Array:
    centres, variances, memories = (np.array(column) for column in zip(*states, strict=True))
    surprises = points[1:, None] - centres - memories * (points[:-1, None] - centres)
    step_variances = variances * (1 - memories**2)
    ln_densities = -(np.abs(surprises) ** 2) / step_variances - np.log(step_variances)
    ln_densities[~(bead.known[1:] & bead.known[:-1])] = 0
    densities = np.exp(np.maximum(ln_densities - ln_densities.max(axis=1, keepdims=True), -30))

    n_states, leaving = len(states), min(bead.dt_s / _FIRST_DWELL_S, 0.1)
    first_guess = np.eye(n_states) * (1 - leaving) + leaving / n_states
    matrix, levels = first_guess, np.zeros(len(densities), np.int8)
    for _ in range(_ITERATIONS):
        _, posterior, counts = forward_backward(densities, levels, matrix[None])
        matrix = counts[0] + first_guess / leaving  # As if one dwell of each state had been seen before.
        matrix /= matrix.sum(axis=1, keepdims=True)
    return np.vstack([posterior, posterior[-1]])

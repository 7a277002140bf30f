"""95% intervals from the curvature of ln P.

Rates are handled as square roots. In that form the likelihood of a count is nearly a parabola, even when the
count is zero, so a rate that the data only bound still gets its bound.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import lambertw

from ...arrays import Array
from ..learning.em import Refined
from ..learning.starts import most_telling
from ..readings import Readings
from ..two_state import DROP_95
from .chain import Chain, jump_score, permissions


def to_roots(jumps: Array) -> Array:
    return np.sqrt(jumps[~np.eye(len(jumps), dtype=bool)])


def from_roots(roots: Array, n_states: int) -> Array:
    jumps = np.zeros((n_states, n_states))
    jumps[~np.eye(n_states, dtype=bool)] = roots**2
    return jumps


def information(score: Callable[[Array], Array], point: Array, nudges: Array) -> Array:
    here = score(point)
    slopes = np.array([(here - score(point + move)) / move.sum() for move in np.diag(nudges)])
    return (slopes + slopes.T) / 2


def inverse(curvature: Array) -> Array:
    """A direction that the data do not constrain gets a huge variance instead of an error."""
    scale = 1 / np.sqrt(np.abs(np.diag(curvature)) + 1e-12)
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    return (vectors / np.maximum(np.abs(values), 1e-9)) @ vectors.T * np.outer(scale, scale)


def root_information(chain: Chain, jumps: Array) -> Array:
    """Curvature of ln P by the roots, with the step models taken as known."""

    def score(roots: Array) -> Array:
        trial = from_roots(roots, len(jumps))
        return jump_score(chain.smooth(trial)[2], trial, chain.permitted)

    roots = to_roots(jumps)
    return information(score, roots, 1e-3 * roots + 1e-6)


def learning_covariance(learned: Refined) -> Array:
    """What having to learn the step models adds to the covariance of the roots, times the number of steps.

    So scaled, it hardly depends on how many beads there are, and the most telling ones are enough to find it.
    """
    whole = learned.candidate
    active = np.flatnonzero(learned.seen.p_active[learned.best] >= min(0.5, learned.seen.p_active[learned.best].max()))
    chosen = active[most_telling(tuple(whole.beads[at] for at in active))]
    candidate = replace(
        whole,
        beads=tuple(whole.beads[at] for at in chosen),
        readings=Readings.one_each(whole.readings.effects[learned.best[chosen]]),
        inactive_share=0.0,
    )
    gates_nm, permitted = candidate.gates_nm(), permissions(candidate.model.openness)
    roots, values = to_roots(candidate.jumps), candidate.shapes.values

    def score(point: Array) -> Array:
        jumps = from_roots(point[: len(roots)], len(values))
        shapes = replace(candidate.shapes, values=point[len(roots) :].reshape(-1, 3))
        seen = replace(candidate, shapes=shapes, jumps=jumps).expectation(gates_nm, permitted)
        return np.r_[jump_score(seen.counts.sum(axis=0), jumps, permitted), seen.score[:, : values.size].sum(axis=0)]

    nudges = np.r_[1e-3 * roots + 1e-6, 1e-4 * np.repeat(np.abs(values[:, :2]).sum(axis=1), 3)]
    whole_curvature = information(score, np.r_[roots, values.ravel()], nudges)
    rates = slice(len(roots))
    added = inverse(whole_curvature)[rates, rates] - inverse(whole_curvature[rates, rates])
    return added * sum(bead.n_steps for bead in candidate.beads)


def lifetimes_in_steps(jumps: Array, openness: Array) -> Array:
    """tau_LF (leaving the unlooped state, where a loop can form) and tau_LB (mean time to return to it)."""
    moves = jumps * openness
    escape = np.diag(moves.sum(axis=1))[1:, 1:] - moves[1:, 1:]
    return_times = np.linalg.solve(escape, np.ones(len(escape)))
    return np.array([1 / jumps[0].sum(), moves[0, 1:] @ return_times / moves[0].sum()])


def ln_lifetime_variances(jumps: Array, openness: Array, covariance: Array) -> Array:
    roots = to_roots(jumps)

    def ln_lifetimes(at: Array) -> Array:
        return np.log(lifetimes_in_steps(from_roots(at, len(jumps)), openness))

    slopes = np.array(
        [(ln_lifetimes(roots + move) - ln_lifetimes(roots)) / move.sum() for move in np.diag(1e-4 * roots)]
    )
    return np.einsum("ik,ij,jk->k", slopes, covariance, slopes)


def lifetime_interval(lifetime: float, ln_variance: float) -> tuple[float, float]:
    """The likelihood interval of a mean of 1 / ``ln_variance`` exponential dwells."""
    argument = -np.exp(-1 - DROP_95 * np.clip(ln_variance, 1e-9, 300))
    return lifetime / -lambertw(argument, -1).real, lifetime / -lambertw(argument).real


def widened(value: float, interval: tuple[float, float], ln_variances: Array) -> tuple[float, float]:
    """With a variance of ln added below, and one above."""
    with np.errstate(divide="ignore"):
        margins = np.sqrt(np.log(np.array(interval) / value) ** 2 + 2 * DROP_95 * ln_variances)
    return value * float(np.exp(-margins[0])), value * float(np.exp(margins[1]))


def jump_limits(jumps: Array, covariance: Array) -> tuple[Array, Array]:
    roots, margin = to_roots(jumps), np.sqrt(2 * DROP_95 * np.abs(np.diag(covariance)))
    return from_roots(np.maximum(roots - margin, 0), len(jumps)), from_roots(roots + margin, len(jumps))

"""The E-step: one pass over each bead, reduced to the few sums that the wall model needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array, inner, kernel
from ...threads import in_threads
from ..bead import Bead
from ..inference.chain import gates
from ..inference.recursions import smooth
from ..model.emissions import Emissions
from ..model.steps import WALL_POWER, stray_density
from ..model.wall_step import NODES, WallMoments

_LN_FLOOR = math.log(stray_density(0.6))  # The tether fills about 0.6 of the reach.
_N_NODES = len(NODES)
_NODE, _SHARE = 3, 4  # Rows of the features, after phi.
_UNKNOWN, _BEYOND_REACH = -1.0, -2.0  # In place of a node.
_Passed = tuple[float, float, float, Array, Array]  # The first four fields of Expectation, and the sums.


class Transitions(NamedTuple):
    """What the pass needs to know of the hidden chain: (K + 2, K, K) ``matrices``, and (n_beads, K) ``gates_nm``."""

    matrices: Array
    gates_nm: Array
    inactive_share: float


@dataclass(frozen=True)
class Expectation:
    """Every array has one row per bead. ``gradient`` and ``information`` are ordered as ``Emissions.jacobian``.

    ``switching_gain`` is ln P less that of the likeliest way never to switch.
    ``counts`` (K + 2, K, K) are the expected transitions, times ``p_active``. ``steps`` (K,) counts the steps in each
    state and ``squares_nm2`` sums rho^2 over all; both include the control.
    """

    ln_p: Array
    switching_gain: Array
    p_active: Array
    counts: Array
    steps: Array
    squares_nm2: Array
    gradient: Array
    information: Array

    @property
    def moves(self) -> Array:
        counts = self.counts[:, :-1].sum(axis=1)
        return counts.sum(axis=(1, 2)) - np.trace(counts, axis1=1, axis2=2)

    @property
    def evidence(self) -> Array:
        """That the bead switches, less 1 for each move: a slight misfit buys many moves that each show nothing."""
        return self.switching_gain - self.moves

    @property
    def first_states(self) -> Array:
        return self.counts[:, -1].sum(axis=1)


def expect(
    beads: Sequence[Bead],
    effects: Array,
    emissions: Emissions,
    transitions: Transitions,
    posteriors: list[Array] | None = None,
) -> Expectation:
    """For beads with these (n_beads, 3) effects. A list of ``posteriors`` is filled in, if one is given."""
    thetas, units_nm = emissions.thetas(effects), emissions.units_nm(effects)
    moments = [WallMoments.at(thetas[:, state]) for state in range(len(emissions))]
    ln_z = np.stack([state.ln_z for state in moments], axis=1)

    def passed(at: int, bead: Bead, n_states: int, matrices: Array, inactive_share: float) -> _Passed:
        n_fields, n = len(bead.fields), len(bead.rho_nm)
        posterior, counts, sums = np.ones((n, n_states)), np.zeros(matrices.shape), np.zeros((n_states, 3 + _N_NODES))
        gated = gates(bead.rho_nm, transitions.gates_nm[at, :n_states], n_fields)
        models = float(units_nm[at]), thetas[at, :n_states], ln_z[at, :n_states], matrices
        ln_p, gain, p_active = _pass(
            bead.rho_nm, bead.product_nm2, gated, n_fields, *models, inactive_share, posterior, counts, sums
        )
        if posteriors is not None and bead is beads[at]:
            posteriors[at] = p_active * posterior + (1 - p_active) * np.eye(n_states)[0]
        return ln_p, gain, p_active, counts * (p_active / n_fields), sums / n_fields

    def one(at: int) -> _Passed:
        bead = beads[at]
        ln_p, gain, p_active, counts, sums = passed(
            at, bead, len(emissions), transitions.matrices, transitions.inactive_share
        )
        if bead.control:  # It is in state 0 throughout.
            ln_p_control, *_, control_sums = passed(at, bead.control, 1, np.ones((3, 1, 1)), 0.0)
            ln_p += bead.control_weight * ln_p_control
            sums[0] += bead.control_weight * control_sums[0]
        return ln_p, gain, p_active, counts, sums

    ln_p, gain, p_active, counts, sums = map(np.array, zip(*in_threads(one, range(len(beads))), strict=True))
    by_theta = np.stack([state.gradient(sums[:, k]) for k, state in enumerate(moments)], axis=1)
    information = np.stack([state.information(sums[:, k]) for k, state in enumerate(moments)], axis=1)
    jacobian = emissions.jacobian(effects)
    return Expectation(
        ln_p,
        gain,
        p_active,
        counts,
        steps=sums[..., 3:].sum(axis=2),
        squares_nm2=-sums[..., 1].sum(axis=1) * units_nm**2,
        gradient=np.einsum("nki,nkiz->nz", by_theta, jacobian),
        information=(jacobian.swapaxes(2, 3) @ information @ jacobian).sum(axis=1),
    )


@kernel
def _pass(
    rho: Array,
    product: Array,
    gates: Array,
    n_fields: int,
    unit_nm: float,
    thetas: Array,
    ln_z: Array,
    matrices: Array,
    inactive_share: float,
    posterior: Array,
    counts: Array,
    sums: Array,
) -> tuple[float, float, float]:
    """The first three fields of ``Expectation``. It fills in the posterior and the counts of an active bead, and the
    sums for ``WallMoments``. One call for all: threads gain nothing on work that keeps returning to the interpreter.
    """
    n, n_states = len(rho), len(thetas)
    features, ln_densities, ratios = np.empty((5, n), np.float32), np.empty((n_states, n)), np.empty((n, n_states))
    ln_inactive = -2 * math.log(unit_nm) * _features(rho, product, 1 / unit_nm, features)
    ln_staying = 0.0  # In the likeliest state. This and the ratios are against state 0.
    for state in range(n_states):
        total = _ln_densities(features, thetas[state], ln_z[state], ln_densities[state])
        ln_inactive += total * (state == 0)
        ln_ratio = 0.0
        for t in range(n):
            ln_ratio += ln_densities[state, t] - ln_densities[0, t]
            ratios[t, state] = math.exp(ln_densities[state, t] - ln_densities[0, t]) if state else 1.0
        ln_staying = max(ln_staying, ln_ratio)
    ln_ratio = smooth(ratios, gates, matrices, posterior, counts, np.empty(n + 2 * n_states)) if n_states > 1 else 0.0

    ln_active, ln_never = ln_ratio / n_fields + math.log(1 - inactive_share), math.log(inactive_share)
    ln_either = max(ln_active, ln_never) + math.log1p(math.exp(-abs(ln_active - ln_never)))
    p_active = math.exp(ln_active - ln_either)
    for state in range(n_states):
        _sums(features, ln_densities[state], posterior, state, p_active, sums[state])
    return ln_inactive / n_fields + ln_either, ln_either - ln_staying / n_fields, p_active


@inner
def _features(rho: Array, product: Array, per_nm: float, features: Array) -> int:
    """Fills in, per step: the three of phi, the node below its start, and the share of the node above.

    Returns the number of known steps.
    """
    n_known = 0
    for t in range(len(rho) - 1):
        start, squared, known = rho[t] * per_nm, (rho[t + 1] * per_nm) ** 2, product[t] == product[t]
        position = start * (_N_NODES - 1)
        below = np.floor(position)
        features[0, t], features[1, t] = product[t] * per_nm * per_nm, -squared
        features[2, t] = -(squared ** (WALL_POWER // 2))
        features[_NODE, t] = below if (start < 1) & (squared < 1) & known else _BEYOND_REACH if known else _UNKNOWN
        # Interpolating ln Z in rho^2 is exact for a harmonic tether.
        features[_SHARE, t] = (position * position - below * below) / (2 * below + 1)
        n_known += known
    features[_NODE, len(rho) - 1] = _UNKNOWN
    return n_known


@inner
def _ln_densities(features: Array, theta: Array, ln_z: Array, ln_densities: Array) -> float:
    """Of one state, in the bead's unit; 0 for an unknown step. Returns their sum."""
    coupling, stiffness, wall, total = theta[0], theta[1], theta[2], 0.0
    for t in range(len(ln_densities)):
        exponent = _LN_FLOOR if features[_NODE, t] == _BEYOND_REACH else 0.0
        if features[_NODE, t] >= 0:
            below = np.uint32(features[_NODE, t])
            exponent = coupling * features[0, t] + stiffness * features[1, t] + wall * features[2, t]
            exponent -= ln_z[below] + features[_SHARE, t] * (ln_z[below + np.uint32(1)] - ln_z[below])
        ln_densities[t] = max(exponent, _LN_FLOOR)
        total += ln_densities[t]
    return total


@inner
def _sums(features: Array, ln_densities: Array, posterior: Array, state: int, p_active: float, sums: Array) -> None:
    """Of one state. Stray steps count for nothing."""
    if_inactive, first, second, third = (1 - p_active) * (state == 0), 0.0, 0.0, 0.0
    for t in range(len(ln_densities)):
        if features[_NODE, t] >= 0 and ln_densities[t] > _LN_FLOOR:
            weight, below = p_active * posterior[t, np.uintp(state)] + if_inactive, np.uint32(features[_NODE, t] + 3)
            first += weight * features[0, t]
            second += weight * features[1, t]
            third += weight * features[2, t]
            sums[below] += weight * (1 - features[_SHARE, t])
            sums[below + np.uint32(1)] += weight * features[_SHARE, t]
    sums[0], sums[1], sums[2] = first, second, third

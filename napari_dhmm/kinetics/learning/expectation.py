"""The E-step: one pass over each bead, reduced to the few sums that the wall model needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array, in_threads, kernel
from ..bead import Bead
from ..inference.chain import gates
from ..inference.recursions import forward_backward
from ..model.emissions import Emissions
from ..model.steps import WALL_POWER, stray_density
from ..model.wall_step import NODES, WallMoments

_LN_FLOOR = math.log(stray_density(0.6))  # The tether fills about 0.6 of the reach.
_N_NODES = len(NODES)
_UNKNOWN, _BEYOND_REACH = -1, -2  # In place of a node.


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

    def one(at: int) -> tuple[float, float, float, Array, Array]:
        def passed(bead: Bead, n_states: int, matrices: Array, inactive_share: float) -> tuple:
            steps = bead.rho_nm, bead.product_nm2, len(bead.fields), units_nm[at]
            models = thetas[at, :n_states], ln_z[at, :n_states], transitions.gates_nm[at]
            return _pass(*steps, *models, matrices, inactive_share)

        ln_p, gain, p_active, counts, sums, posterior = passed(beads[at], len(emissions), *transitions[::2])
        if posteriors is not None:
            posteriors[at] = p_active * posterior + (1 - p_active) * np.eye(len(emissions))[0]
        if control := beads[at].control:  # It is in state 0 throughout.
            ln_p_control, *_, control_sums, _ = passed(control, 1, np.ones((3, 1, 1)), 0.0)
            ln_p += beads[at].control_weight * ln_p_control
            sums[0] += beads[at].control_weight * control_sums[0]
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
    n_fields: int,
    unit_nm: float,
    thetas: Array,
    ln_z: Array,
    gates_nm: Array,
    matrices: Array,
    inactive_share: float,
) -> tuple[float, float, float, Array, Array, Array]:
    """The first four fields of ``Expectation``, the sums, and the (n, K) posterior if the bead is active.

    One call for all of it: threads gain nothing on work that keeps coming back to the interpreter.
    """
    n, n_states = len(rho), len(thetas)
    phi, node, share = _features(rho, product, 1 / unit_nm)
    ln_densities = _ln_densities(phi, node, share, thetas, ln_z)
    ln_inactive, ln_area = 0.0, 2 * math.log(unit_nm)
    for t in range(n):
        ln_inactive += ln_densities[0, t] - ln_area * (node[t] != _UNKNOWN)

    ratios, ln_staying = np.ones((n, n_states)), np.zeros(n_states)  # Both against state 0.
    for state in range(1, n_states):
        for t in range(n):
            ratios[t, state] = math.exp(ln_densities[state, t] - ln_densities[0, t])
            ln_staying[state] += ln_densities[state, t] - ln_densities[0, t]
    ln_ratio, posterior, counts = 0.0, ratios, np.full((3, 1, 1), n / 3)
    if n_states > 1:
        ln_ratio, posterior, counts = forward_backward(ratios, gates(rho, gates_nm, n_fields), matrices)
        counts[-1, 0] += posterior[0]  # The pass does not count the very first point.

    ln_active = ln_ratio / n_fields + math.log(1 - inactive_share)
    ln_either = np.logaddexp(ln_active, math.log(inactive_share)) if inactive_share else ln_active
    p_active = math.exp(ln_active - ln_either)
    sums = _sums(phi, node, share, ln_densities, posterior, p_active) / n_fields
    gain = ln_either - ln_staying.max() / n_fields
    return ln_inactive / n_fields + ln_either, gain, p_active, counts * (p_active / n_fields), sums, posterior


@kernel
def _features(rho: Array, product: Array, per_nm: float) -> tuple[Array, Array, Array]:
    """Per step: (3, n) phi, the node below its start, and the share of the node above."""
    n = len(rho)
    phi, node, share = np.empty((3, n)), np.empty(n, np.int32), np.empty(n)
    for t in range(n - 1):
        start, squared = rho[t] * per_nm, (rho[t + 1] * per_nm) ** 2
        within = (start < 1) & (squared < 1) & (product[t] == product[t])
        position = start * (_N_NODES - 1) if within else 0.0
        below = np.int32(position)
        # Interpolating ln Z in rho^2 is exact for a harmonic tether.
        share[t] = (position * position - below * below) / (2 * below + 1)
        node[t] = below if within else _BEYOND_REACH if product[t] == product[t] else _UNKNOWN
        phi[0, t], phi[1, t], phi[2, t] = product[t] * per_nm * per_nm, -squared, -(squared ** (WALL_POWER // 2))
    node[-1] = _UNKNOWN
    return phi, node, share


@kernel
def _ln_densities(phi: Array, node: Array, share: Array, thetas: Array, ln_z: Array) -> Array:
    """(n_states, n) in the bead's unit; 0 for an unknown step."""
    ln_densities = np.empty((len(thetas), len(node)))
    for state in range(len(thetas)):
        coupling, stiffness, wall = thetas[state]
        own_ln_z, own = ln_z[state], ln_densities[state]
        for t in range(len(node)):
            if node[t] < 0:
                own[t] = _LN_FLOOR if node[t] == _BEYOND_REACH else 0.0
                continue
            below = np.uint32(node[t])
            exponent = coupling * phi[0, t] + stiffness * phi[1, t] + wall * phi[2, t]
            exponent -= own_ln_z[below] + share[t] * (own_ln_z[below + np.uint32(1)] - own_ln_z[below])
            own[t] = max(exponent, _LN_FLOOR)
    return ln_densities


@kernel
def _sums(phi: Array, node: Array, share: Array, ln_densities: Array, states: Array, p_active: float) -> Array:
    """Per state, what ``WallMoments`` needs. Stray steps count for nothing."""
    sums = np.zeros((len(ln_densities), 3 + _N_NODES))
    for state in range(len(ln_densities)):
        if_inactive = 1 - p_active if state == 0 else 0.0
        first, second, third = 0.0, 0.0, 0.0
        at_node, above = np.zeros(_N_NODES), np.zeros(_N_NODES)
        for t in range(len(node)):
            if node[t] >= 0 and ln_densities[state, t] > _LN_FLOOR:
                weight, below = p_active * states[t, state] + if_inactive, np.uint32(node[t])
                first += weight * phi[0, t]
                second += weight * phi[1, t]
                third += weight * phi[2, t]
                at_node[below] += weight
                above[below] += weight * share[t]
        sums[state, 0], sums[state, 1], sums[state, 2] = first, second, third
        for at in range(_N_NODES - 1):
            sums[state, 3 + at] += at_node[at] - above[at]
            sums[state, 4 + at] += above[at]
    return sums

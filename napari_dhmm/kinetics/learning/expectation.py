"""The expectation step: one pass over each bead, reduced to the few sums that the wall model needs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array, in_threads, kernel
from ..bead import Bead
from ..inference.chain import gate_levels
from ..inference.recursions import forward_backward
from ..model.emissions import Shapes
from ..model.steps import WALL_POWER, stray_density
from ..model.wall_step import NODES, WallMoments

_LN_FLOOR = math.log(stray_density(0.6))  # The tether fills about 0.6 of the reach.
_N_NODES = len(NODES)
_UNKNOWN, _BEYOND_REACH = -1, -2  # In place of a node.


@dataclass(frozen=True)
class Switching:
    """What the pass needs to know of the hidden chain. ``gates_nm`` is (n, n_states), one row per reading."""

    matrices: Array
    gates_nm: Array
    inactive_share: float


_NEVER_SWITCHING = Switching(np.ones((3, 1, 1)), np.full((1, 1), np.inf), 0.0)


@dataclass(frozen=True)
class Expectation:
    """Every array has one row per reading. ``score`` and ``information`` are ordered as ``Shapes.slopes``.

    ``counts`` of transitions and the ``first`` state's probabilities are weighted by ``p_active``.
    ``ln_inactive`` is ln P if the bead never leaves state 0, and ``steps`` counts the steps in each state.
    """

    ln_p: Array
    ln_inactive: Array
    p_active: Array
    counts: Array
    first: Array
    steps: Array
    score: Array
    information: Array

    @property
    def moves(self) -> Array:
        counts = self.counts[:, :-1].sum(axis=1)
        return counts.sum(axis=(1, 2)) - np.trace(counts, axis1=1, axis2=2)


class _Pass(NamedTuple):
    ln_p: float
    ln_inactive: float
    p_active: float
    counts: Array
    first: Array
    sums: Array


def expect(beads: list[Bead], effects: Array, shapes: Shapes, switching: Switching) -> Expectation:
    """``beads`` names the bead of each row of ``effects``."""
    thetas, moments = _step_models(shapes, effects)
    ln_z, units_nm = np.stack([state.ln_z for state in moments], axis=1), shapes.units_nm(effects)

    def one(at: int) -> _Pass:
        own, _ = _pass(beads[at], units_nm[at], thetas[at], ln_z[at], switching, at)
        if (control := beads[at].control) is None:
            return own
        pinned, _ = _pass(control, units_nm[at], thetas[at, :1], ln_z[at, :1], _NEVER_SWITCHING, 0)
        own.sums[0] += pinned.sums[0]
        return own._replace(ln_p=own.ln_p + pinned.ln_p, ln_inactive=own.ln_inactive + pinned.ln_p)

    passes = list(in_threads(one, range(len(beads))))
    sums, slopes = np.array([own.sums for own in passes]), shapes.slopes(effects)
    score = np.stack([state.score(sums[:, k]) for k, state in enumerate(moments)], axis=1)
    information = np.stack([state.information(sums[:, k]) for k, state in enumerate(moments)], axis=1)
    return Expectation(
        ln_p=np.array([own.ln_p for own in passes]),
        ln_inactive=np.array([own.ln_inactive for own in passes]),
        p_active=np.array([own.p_active for own in passes]),
        counts=np.array([own.counts for own in passes]),
        first=np.array([own.first for own in passes]),
        steps=sums[..., 3:].sum(axis=2),
        score=np.einsum("nki,nkiz->nz", score, slopes),
        information=(slopes.swapaxes(2, 3) @ information @ slopes).sum(axis=1),
    )


def posterior(bead: Bead, effects: Array, shapes: Shapes, switching: Switching, row: int) -> Array:
    """(n_points, n_states) probabilities for the reading with these (2,) effects, which is ``row`` of the gates."""
    thetas, moments = _step_models(shapes, effects[None])
    ln_z = np.stack([state.ln_z[0] for state in moments])
    own, if_active = _pass(bead, shapes.units_nm(effects[None])[0], thetas[0], ln_z, switching, row)
    return own.p_active * if_active + (1 - own.p_active) * np.eye(len(shapes))[0]


def _step_models(shapes: Shapes, effects: Array) -> tuple[Array, list[WallMoments]]:
    thetas = shapes.thetas(effects)
    return thetas, [WallMoments.at(thetas[:, state]) for state in range(len(shapes))]


def _pass(
    bead: Bead, unit_nm: float, thetas: Array, ln_z: Array, switching: Switching, row: int
) -> tuple[_Pass, Array]:
    """The sums of one reading, and its posterior if it is active. Fields watch one molecule, so they are averaged."""
    *sums, states = _compiled_pass(
        bead.rho_nm,
        bead.product_nm2,
        len(bead.fields),
        unit_nm,
        thetas,
        ln_z,
        switching.gates_nm[row],
        switching.matrices,
        switching.inactive_share,
    )
    return _Pass._make(sums), states


@kernel
def _compiled_pass(
    rho: Array,
    product: Array,
    n_fields: int,
    unit_nm: float,
    thetas: Array,
    ln_z: Array,
    gates_nm: Array,
    matrices: Array,
    inactive_share: float,
) -> tuple[float, float, float, Array, Array, Array, Array]:
    """One call for all of it: threads gain nothing on work that keeps coming back to the interpreter."""
    n, n_states = len(rho), len(thetas)
    phi, node, share = _features(rho, product, 1 / unit_nm)
    ln_densities = _ln_densities(phi, node, share, thetas, ln_z)
    ln_inactive, ln_area = 0.0, 2 * math.log(unit_nm)
    for t in range(n):
        ln_inactive += ln_densities[0, t] - ln_area * (node[t] != _UNKNOWN)
    ln_inactive /= n_fields

    ratios = np.ones((n, n_states))  # Of each state's density to that of state 0.
    for state in range(1, n_states):
        for t in range(n):
            ratios[t, state] = math.exp(ln_densities[state, t] - ln_densities[0, t])
    ln_ratio, states, counts = 0.0, ratios, np.full((3, 1, 1), n / 3)
    if n_states > 1:
        levels = gate_levels(rho, gates_nm)
        for field in range(n_fields):
            levels[field * (n // n_fields)] = n_states + 1
        ln_ratio, states, counts = forward_backward(ratios, levels, matrices)

    ln_active = ln_ratio / n_fields + math.log(1 - inactive_share)
    ln_either = np.logaddexp(ln_active, math.log(inactive_share)) if inactive_share else ln_active
    p_active = math.exp(ln_active - ln_either)
    first = np.zeros(n_states)
    for field in range(n_fields):
        for state in range(n_states):
            first[state] += states[field * (n // n_fields), state] * p_active / n_fields
    sums = _sums(phi, node, share, ln_densities, states, p_active) / n_fields
    return ln_inactive + ln_either, ln_inactive, p_active, counts * (p_active / n_fields), first, sums, states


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

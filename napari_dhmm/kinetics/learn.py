"""Learn step models and transition probabilities together, by expectation-maximisation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, kernel
from .chain import Chain, moves_made, slow_jumps, updated_jumps
from .model import Model
from .steps import WALL_POWER, Steps, stray_density
from .wall_step import NODES, WallMoments, WallStep

_FLOOR = stray_density(0.6)  # The tether fills about 0.6 of the reach.


@dataclass(frozen=True)
class Features:
    """Per step, phi of the wall model and where it starts among NODES (-1: unknown)."""

    steps: Steps
    reach_nm: float
    phi: Array
    node: Array
    share: Array

    @classmethod
    def of(cls, steps: Steps, reach_nm: float) -> "Features":
        start, along = steps.rho_nm / reach_nm, steps.along_nm / reach_nm
        squared = along**2 + (steps.across_nm / reach_nm) ** 2
        usable = (start < 1) & (squared < 1)
        start = np.where(usable, start, 0.0)
        node = (start * (len(NODES) - 1)).astype(np.int64)
        # Interpolating ln Z in rho^2 is exact for a harmonic tether.
        share = (start**2 - NODES[node] ** 2) / np.diff(NODES**2)[node]
        phi = np.column_stack([start * along, -squared, -(squared ** (WALL_POWER // 2))])
        return cls(steps, reach_nm, phi, np.where(usable, node, -1), share)

    def densities(self, states: tuple[WallMoments, ...]) -> Array:
        thetas, ln_zs = np.array([s.theta for s in states]), np.array([s.ln_z for s in states])
        return _densities(self.phi, self.node, self.share, thetas, ln_zs)

    def sums(self, posterior: Array, densities: Array | None = None) -> Array:
        """Per state, what WallMoments needs. Given ``densities``, stray steps count for nothing."""
        densities = np.ones_like(posterior) if densities is None else densities
        return _sums(self.phi, self.node, self.share, posterior, densities, len(NODES)) * self.steps.weight

    def single_state_sums(self) -> Array:
        everywhere = np.ones((len(self.node), 1))
        sums = self.sums(everywhere)[0]
        for _ in range(3):
            sums = self.sums(everywhere, self.densities((WallMoments.fitted(sums),)))[0]
        return sums


@kernel
def _densities(phi: Array, node: Array, share: Array, thetas: Array, ln_zs: Array) -> Array:
    densities = np.ones((len(node), len(thetas)))
    for t in range(len(node)):
        at = node[t]
        if at >= 0:
            for k in range(len(thetas)):
                exponent = thetas[k, 0] * phi[t, 0] + thetas[k, 1] * phi[t, 1] + thetas[k, 2] * phi[t, 2]
                exponent -= ln_zs[k, at] + share[t] * (ln_zs[k, at + 1] - ln_zs[k, at])
                densities[t, k] = _FLOOR + math.exp(max(exponent, -50.0))
    return densities


@kernel
def _sums(phi: Array, node: Array, share: Array, posterior: Array, densities: Array, n_nodes: int) -> Array:
    sums = np.zeros((posterior.shape[1], 3 + n_nodes))
    for t in range(len(node)):
        at = node[t]
        if at >= 0:
            for k in range(posterior.shape[1]):
                weight = posterior[t, k] * (1 - _FLOOR / densities[t, k])
                for feature in range(3):
                    sums[k, feature] += weight * phi[t, feature]
                sums[k, 3 + at] += weight * (1 - share[t])
                sums[k, 4 + at] += weight * share[t]
    return sums


@dataclass(frozen=True)
class Candidate:
    """One explanation of a trace. ``pinned`` holds the sums of a control, which belong to state 0."""

    features: Features
    dt_s: float
    states: tuple[WallMoments, ...]
    jumps: Array
    pinned: Array | None
    log_likelihood: float = -np.inf
    occupancy: Array | None = None
    n_moves: float = 0.0
    converged: bool = False

    @classmethod
    def from_labels(cls, features: Features, dt_s: float, labels: Array, pinned: Array | None) -> "Candidate":
        """Start from (n, n_states) guessed memberships."""
        sums = features.sums(labels + 1e-6)
        if pinned is not None:
            sums[0] += pinned
        states = tuple(WallMoments.fitted(state) for state in sums)
        return cls(features, dt_s, states, slow_jumps(len(states), dt_s), pinned)

    @property
    def model(self) -> Model:
        reach_nm = self.features.reach_nm
        return Model(self.dt_s, tuple(WallStep(tuple(state.theta.tolist()), reach_nm) for state in self.states))

    def chain(self) -> Chain:
        return Chain.of(self.features.steps, self.model, self.features.densities(self.states))

    def expect(self, gated: Chain) -> tuple[float, Array, Array]:
        """ln P, the sums per state and the transition counts, with the gates of ``gated``."""
        chain = replace(gated, densities=self.features.densities(self.states))
        log_likelihood, posterior, counts = chain.smooth(self.jumps)
        sums = self.features.sums(posterior, chain.densities)
        if self.pinned is not None:
            sums[0] += self.pinned
            log_likelihood += self.states[0].log_likelihood(self.pinned)
        return log_likelihood, sums, counts

    def refined(self, iterations: int) -> "Candidate":
        """Iterate with the gates held, because a moving gate makes ln P jump."""
        current = self._longest_first()
        gated = current.chain()
        reached = -np.inf
        for _ in range(iterations):
            log_likelihood, sums, counts = current.expect(gated)
            time_spent = counts.sum(axis=(0, 2))
            current = replace(
                current,
                states=tuple(state.improved(own) for state, own in zip(current.states, sums, strict=True)),
                jumps=updated_jumps(counts, gated.permitted),
                log_likelihood=log_likelihood,
                occupancy=time_spent / time_spent.sum(),
                n_moves=float(moves_made(counts).sum()),
                converged=log_likelihood - reached < 0.01,
            )
            reached = log_likelihood
            if current.converged:
                break
        return current._longest_first()

    def _longest_first(self) -> "Candidate":
        rms_nm = self.model.rms_nm
        if self.pinned is not None:
            rms_nm[0] = np.inf
        order = np.argsort(-rms_nm)
        return replace(
            self,
            states=tuple(self.states[state] for state in order),
            jumps=self.jumps[np.ix_(order, order)],
            occupancy=None if self.occupancy is None else self.occupancy[order],
        )

    def score(self, gated: Chain) -> Array:
        """The gradient of ln P: by the root of each transition probability, then by each theta."""
        _, sums, counts = self.expect(gated)
        by_jump = gated.jump_score(counts, self.jumps)[~np.eye(len(self.states), dtype=bool)]
        return np.concatenate([by_jump, *(state.score(own) for state, own in zip(self.states, sums, strict=True))])

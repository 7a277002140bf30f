"""Paths through a lattice: the likeliest one, and some that are drawn from the posterior."""

import numpy as np

from ...arrays import Array
from ...compiling import inner, kernel
from .lattice import LEAST, Lattice, densities_of_the_states, stays_of


@kernel
def viterbi(lattice: Lattice) -> Array:
    """Return the (n,) states on the most probable path of each chain."""
    edges, n_states = lattice.edges, len(lattice.columns)
    paths = np.empty(len(lattice.contexts), np.int16)
    best, ahead = np.empty(n_states), np.empty(n_states)
    for chain in range(len(lattice.start)):
        first, stop = lattice.bounds[chain], lattice.bounds[chain + 1]
        densities, contexts = densities_of_the_states(lattice, chain), lattice.contexts[first:stop]
        chances, stays = lattice.chances[chain], stays_of(lattice, chain)
        came_from = np.empty((stop - first, n_states), np.int16)
        for state in range(n_states):
            best[state] = lattice.start[chain, state] * densities[0, state]
        for t in range(1, stop - first):
            context = contexts[t]
            for state in range(n_states):
                ahead[state], came_from[t, state] = best[state] * stays[context, state], state
            for edge in range(len(edges)):
                source, target = edges[edge, 0], edges[edge, 1]
                through = best[source] * chances[context, edge]
                if through > ahead[target]:
                    ahead[target], came_from[t, target] = through, source
            largest = 0.0
            for state in range(n_states):
                ahead[state] *= densities[t, state]
                largest = max(largest, ahead[state])
            for state in range(n_states):
                best[state] = ahead[state] / largest + LEAST
        last = 0
        for state in range(n_states):
            best[state] *= lattice.end[chain, state]
            last = state if best[state] > best[last] else last
        for t in range(stop - first - 1, -1, -1):
            paths[first + t] = last
            last = came_from[t, last]
    return paths


@kernel
def draw_paths(lattice: Lattice, labels: Array, n_paths: int, uniforms: Array) -> Array:
    """Draw (n_paths, n) paths of all chains, each from its last point back. They hold their states' ``labels``.

    Every chain takes its luck from the start of the ``uniforms``, so its paths do not depend on its company.
    """
    edges, n_states = lattice.edges, len(lattice.columns)
    paths, weights = np.empty((n_paths, len(lattice.contexts)), np.int8), np.empty(n_states)
    for chain in range(len(lattice.start)):
        first, stop = lattice.bounds[chain], lattice.bounds[chain + 1]
        chances, contexts = lattice.chances[chain], lattice.contexts[first:stop]
        so_far, was_there = _forward(lattice, chain, contexts)
        n_used = 0
        for path in range(n_paths):
            t = stop - first - 1
            for state in range(n_states):
                weights[state] = so_far[t, state] * lattice.end[chain, state]
            while t >= 0:
                state = _drawn(weights, uniforms[n_used % len(uniforms)])
                chance_so_long, luck = 1.0, uniforms[(n_used + 1) % len(uniforms)]
                n_used += 2
                while chance_so_long > luck:
                    paths[path, first + t] = labels[state]
                    chance_so_long *= was_there[state, t]
                    t -= 1
                weights[:] = 0.0
                for edge in range(len(edges) if t >= 0 else 0):
                    if edges[edge, 1] == state:
                        weights[edges[edge, 0]] += so_far[t, edges[edge, 0]] * chances[contexts[t + 1], edge]
    return paths


@inner
def _forward(lattice: Lattice, chain: int, contexts: Array) -> tuple[Array, Array]:
    """Run the plain forward recursion.

    Returns
    -------
    so_far : (n, n_states)
        The likelihood of the steps until each point, and of each state there. Each row has a scale of its own.
    was_there : (n_states, n)
        The probability that a path which is in a state at one point was in it at the point before.
    """
    densities, edges = densities_of_the_states(lattice, chain), lattice.edges
    chances, stays = lattice.chances[chain], stays_of(lattice, chain)
    n, n_states = densities.shape
    so_far, was_there, arriving = np.empty((n, n_states)), np.zeros((n_states, n)), np.zeros(n_states)
    for state in range(n_states):
        so_far[0, state] = lattice.start[chain, state] * densities[0, state]
    for t in range(1, n):
        context, total = contexts[t], 0.0
        for edge in range(len(edges)):
            arriving[edges[edge, 1]] += so_far[t - 1, edges[edge, 0]] * chances[context, edge]
        for state in range(n_states):
            staying = so_far[t - 1, state] * stays[context, state] + 1e-300
            was_there[state, t] = staying / (staying + arriving[state])
            so_far[t, state], arriving[state] = (staying + arriving[state]) * densities[t, state], 0.0
            total += so_far[t, state]
        for state in range(0 if 1e-40 < total < 1e100 else n_states):
            so_far[t, state] = so_far[t, state] / total + LEAST
    return so_far, was_there


@inner
def _drawn(weights: Array, luck: float) -> int:
    """Choose an index in proportion to its weight. ``luck`` is uniform from 0 to 1."""
    total = 0.0
    for weight in weights:
        total += weight
    left = luck * total
    for index in range(len(weights)):
        left -= weights[index]
        if left < 0:
            return index
    return len(weights) - 1

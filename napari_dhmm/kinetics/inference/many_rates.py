"""The backward recursion at many sets of rates side by side. They are its innermost loop, as lanes."""

import math

import numpy as np

from ...arrays import Array
from ...compiling import inner, kernel
from .lattice import LEAST, Lattice, densities_of_the_states

_RESCALED_EVERY = 8  # No eight steps underflow, and rescaling costs more than a step.


@kernel
def backward_at_many_rates(lattice: Lattice, chances: Array, stays: Array) -> Array:
    """Return the (n_chains, n_states, n_rates) ln P of each chain, given each first state.

    ``chances`` and ``stays`` take the place of the lattice's own. They are indexed [context, edge or state, rates].
    """
    edges, (_, n_states, n_rates) = lattice.edges, stays.shape
    ln_p = np.empty((len(lattice.start), n_states, n_rates))
    later, earlier, totals = np.empty((n_states, n_rates)), np.empty((n_states, n_rates)), np.empty(n_rates)
    for chain in range(len(ln_p)):
        densities = densities_of_the_states(lattice, chain)
        contexts = lattice.contexts[lattice.bounds[chain] : lattice.bounds[chain + 1]]
        ln_common, ln_scales, products = 0.0, np.zeros(n_rates), np.ones(n_rates)
        for state in range(n_states):
            later[state] = lattice.end[chain, state]
        for t in range(len(contexts) - 1, 0, -1):
            context, largest = contexts[t], 0.0
            for state in range(n_states):
                largest = max(largest, densities[t, state])
            ln_common += math.log(largest)
            for state in range(n_states):
                density = densities[t, state] / largest
                for k in range(n_rates):
                    earlier[state, k] = later[state, k] * density * stays[context, state, k]
            for edge in range(len(edges)):
                source, target = edges[edge, 0], edges[edge, 1]
                density = densities[t, target] / largest
                for k in range(n_rates if chances[context, edge, 0] else 0):
                    earlier[source, k] += later[target, k] * density * chances[context, edge, k]
            later, earlier = earlier, later
            if t % _RESCALED_EVERY == 0:
                _rescale(later, products, ln_scales, totals)
        for state in range(n_states):
            for k in range(n_rates):
                of_the_rest = (later[state, k] + LEAST) * densities[0, state] * products[k]
                ln_p[chain, state, k] = math.log(of_the_rest) + ln_scales[k] + ln_common
    return ln_p


@inner
def _rescale(later: Array, products: Array, ln_scales: Array, totals: Array) -> None:
    """Make each lane sum to 1. The factors gather in ``products``, and in the end in ``ln_scales``."""
    n_states, n_rates = later.shape
    totals[:] = 0.0
    for state in range(n_states):
        for k in range(n_rates):
            totals[k] += later[state, k]
    is_extreme = False
    for k in range(n_rates):
        products[k] *= totals[k]
        totals[k] = 1 / totals[k]
        is_extreme |= not 1e-100 < products[k] < 1e100
    for state in range(n_states):
        for k in range(n_rates):
            later[state, k] = later[state, k] * totals[k] + LEAST
    for k in range(n_rates if is_extreme else 0):
        ln_scales[k], products[k] = ln_scales[k] + math.log(products[k]), 1.0

"""The backward recursion at many sets of rates side by side. They are its innermost loop, as lanes."""

import math

import numpy as np

from ...arrays import Array
from ...compiling import inner, kernel
from .lattice import LEAST, Lattice, densities_of_the_states

_RESCALED_EVERY = 16  # No product of so many densities overflows, and rescaling costs more than a step.


@kernel
def backward_at_many_rates(lattice: Lattice, chances: Array) -> Array:
    """Return the (n_chains, n_states, n_rates) ln P of each chain, given each first state.

    ``chances`` takes the place of the lattice's own. It is indexed [context, edge, rates].
    """
    n_states, n_rates = len(lattice.columns), chances.shape[-1]
    ln_p = np.empty((len(lattice.start), n_states, n_rates))
    by_parity, totals = np.empty((2, n_states, n_rates)), np.empty(n_rates)  # Odd points and even ones take turns.
    for chain in range(len(ln_p)):
        densities = densities_of_the_states(lattice, chain)
        contexts = lattice.contexts[lattice.bounds[chain] : lattice.bounds[chain + 1]]
        ln_scales, products = np.zeros(n_rates), np.ones(n_rates)
        for state in range(n_states):
            by_parity[:, state] = lattice.end[chain, state]
        for stop in range(len(contexts) - 1, 0, -_RESCALED_EVERY):
            first = max(stop - _RESCALED_EVERY, 0)
            _step_back(by_parity, first, stop, densities, contexts, lattice.edges, chances)
            _rescale(by_parity[first % 2], products, ln_scales, totals)
        for state in range(n_states):
            for k in range(n_rates):
                of_the_rest = (by_parity[0, state, k] + LEAST) * densities[0, state] * products[k]
                ln_p[chain, state, k] = math.log(of_the_rest) + ln_scales[k]
    return ln_p


@inner
def _step_back(
    by_parity: Array, first: int, last: int, densities: Array, contexts: Array, edges: Array, chances: Array
) -> None:
    """Take the likelihood of the steps after the ``last`` point back to that of those after the ``first``."""
    _, n_states, n_rates = by_parity.shape
    for t in range(last, first, -1):
        later, earlier, context = np.uintp(t % 2), np.uintp(1 - t % 2), contexts[t]
        for state in range(n_states):
            here, is_written = np.float64(densities[t, state]), False
            for edge in range(len(edges)):
                if edges[edge, 0] != state or chances[context, edge, 0] == 0:
                    continue
                target = edges[edge, 1]
                there = np.float64(densities[t, target])
                for k in range(n_rates):
                    staying, moving = by_parity[later, state, k] * here, by_parity[later, target, k] * there
                    so_far = by_parity[earlier, state, k] if is_written else staying
                    by_parity[earlier, state, k] = so_far + chances[context, edge, k] * (moving - staying)
                is_written = True
            for k in range(0 if is_written else n_rates):
                by_parity[earlier, state, k] = by_parity[later, state, k] * here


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

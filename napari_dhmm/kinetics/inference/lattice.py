"""The form in which all recursions take their chains."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...compiling import inner

# No state's share falls below this, since the processor is slow on numbers that are nearer to zero.
LEAST = 1e-120


class Lattice(NamedTuple):
    """Chains that lie end to end, with their states and edges. Indices are unsigned, which spares numba a test.

    At each point but its first, a chain may move along an edge. Then it takes a step with the density of its state.

    Attributes
    ----------
    bounds : (n_chains + 1,)
        The first point of each chain, and the end of the last.
    densities : (n_densities, n)
        Of the step that starts at each point.
    contexts : (n,)
        Which chances hold at each point; see ``Transitions``.
    columns : (n_states,)
        Which density each state has. That of a bead that has left is ``n_densities``, and counts as 1.
    edges : (n_edges, 2)
        The source and the target of each.
    chances : (n_chains, n_contexts, n_edges)
        The probability of each move.
    start, end : (n_chains, n_states)
        The weights of the first state and of the last.
    """

    bounds: Array
    densities: Array
    contexts: Array
    columns: Array
    edges: Array
    chances: Array
    start: Array
    end: Array


@inner
def densities_of_the_states(lattice: Lattice, chain: int) -> Array:
    """Return those of one chain, as (n, n_states)."""
    first, stop = lattice.bounds[chain], lattice.bounds[chain + 1]
    found = np.ones((stop - first, len(lattice.columns)), np.float32)
    for state, column in enumerate(lattice.columns):
        if column < len(lattice.densities):
            for t, density in enumerate(lattice.densities[column, first:stop]):
                found[t, state] = density
    return found


@inner
def stays_of(lattice: Lattice, chain: int) -> Array:
    """Return the (n_contexts, n_states) probability that one chain makes no move."""
    chances = lattice.chances[chain]
    stays = np.ones((len(chances), len(lattice.columns)))
    for context in range(len(chances)):
        for edge in range(len(lattice.edges)):
            stays[context, lattice.edges[edge, 0]] -= chances[context, edge]
    return stays

"""Which moves between three states or more the data require. The others are only bounded."""

import numpy as np

from ...arrays import Array
from ..evidence import STRONG
from ..inference.chain import Chain
from ..inference.estimate import to_search
from ..inference.rates import RateFit
from ..model.graph import StateGraph

# In ln P. A bead takes a while to follow its tether, and on the way it passes for a moment through the levels between.
# That buys many moves that each show next to nothing, while a real one gains several.
_PENALTY_PER_MOVE = 0.25


def required_moves(chains: list[Chain], graph: StateGraph) -> Array:
    """(K, K): whether ln P falls strongly if that move is forbidden and all other rates are fitted again."""
    chains = to_search(chains)
    free, required = RateFit.of(chains, graph), np.zeros_like(graph.edges)
    graph = free.graph
    n_moves = sum(chain.seen_s for chain in chains) * graph.moves_per_s
    for at, move in enumerate(zip(*np.nonzero(graph.edges), strict=True)):
        if n_moves[move] > 0.1:
            without = RateFit.of(chains, graph, forbidden=at)
            required[move] = free.ln_p - without.ln_p > STRONG + _PENALTY_PER_MOVE * n_moves[move]
    return required

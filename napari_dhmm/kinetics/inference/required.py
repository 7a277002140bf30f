"""Which moves between three levels or more the data require. The others are only bounded."""

import numpy as np

from ...arrays import Array
from ..model import priors
from ..model.graph import move_name
from ..model.transitions import Kinetics
from .chains import best_rates
from .contenders import Contender

_FORBIDDEN = -20.0  # ln of a rate per second.


def required_moves(contender: Contender, rates_per_s: Array) -> Array:
    """Return (K, K): whether the objective falls strongly if that move is forbidden and the others are fitted again.

    A bead takes a while to follow its tether, and on the way it passes for a moment through the levels between. That
    buys many moves which each show next to nothing, so each has to pay a little.
    """
    kinetics, graph = contender.kinetics, contender.kinetics.graph(junk=False)
    if (n_levels := kinetics.scheme.n_levels) == 2:
        return rates_per_s[1] > 0
    n_moves = np.zeros((n_levels, n_levels))
    made = contender.rates.total().made.sum(axis=0) * graph.is_a_switch
    np.add.at(n_moves, (graph.levels[graph.sources], graph.levels[graph.targets]), made)
    required = np.zeros((n_levels, n_levels), bool)
    for source, target in np.argwhere(n_moves > 0.5).tolist():
        name = move_name(source, target)
        forbidding = Kinetics.of(kinetics.scheme, kinetics.named | {name: _FORBIDDEN}, kinetics.openness)
        without = best_rates(contender.dataset, forbidding, contender.chains, held=[name])[0]
        of_the_prior = kinetics.ln_priors.sum() - without.kinetics.ln_priors.sum()
        fall = contender.rates.objective - without.objective - of_the_prior
        required[source, target] = fall > priors.OPTION_PENALTY + priors.PENALTY_PER_MOVE * n_moves[source, target]
    return required

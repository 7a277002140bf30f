"""The hidden Markov recursions, over a list of edges (Method, equation 7).

The state at point t governs the step from t to t + 1, whose density is ``densities[columns[state], t]``. It is entered
with the probabilities ``chances[contexts[t]]`` along the ``edges``, or kept with ``stays[contexts[t]]``. ``start`` and
``end`` weigh the first state and the last. Indices are unsigned, which spares numba a test for negative ones.
"""

import math

import numpy as np

from ...arrays import Array
from ...compiling import inner, kernel

# No state's share falls below this, since the processor is slow on numbers that are nearer to zero.
_LEAST = 1e-120


@kernel
def forward(
    densities: Array,
    contexts: Array,
    columns: Array,
    edges: Array,
    chances: Array,
    stays: Array,
    start: Array,
    so_far: Array,
    scales: Array,
) -> float:
    """Fill in the (n, n_states) likelihoods of the steps ``so_far``, and of ending in each state.

    A row that grows too large or too small is multiplied by its entry of ``scales``. Return minus ln of all of those.
    """
    n, n_states = so_far.shape
    ahead, ln_scale = np.empty(n_states), 0.0
    for state in range(n_states):
        so_far[0, state] = start[state] * densities[columns[state], 0]
    for t in range(np.uintp(1), np.uintp(n)):
        context, before, total = contexts[t], t - np.uintp(1), 0.0
        for state in range(n_states):
            ahead[state] = so_far[before, state] * stays[context, state]
        for edge in range(len(edges)):
            ahead[edges[edge, 1]] += so_far[before, edges[edge, 0]] * chances[context, edge]
        for state in range(n_states):
            so_far[t, state] = ahead[state] * densities[columns[state], t]
            total += so_far[t, state]
        if not 1e-40 < total < 1e100:
            ln_scale, scales[t] = ln_scale + math.log(total), 1 / total
            for state in range(n_states):
                so_far[t, state] = so_far[t, state] / total + _LEAST
    return ln_scale


@kernel
def forward_backward(
    densities: Array,
    contexts: Array,
    columns: Array,
    edges: Array,
    chances: Array,
    stays: Array,
    start: Array,
    end: Array,
    posterior: Array,
    moved: Array,
    stayed: Array,
) -> float:
    """Return ln P, and fill in the (n, n_states) ``posterior``.

    The expected numbers of moves and of stays are added to ``moved`` and ``stayed``, which have the shapes of
    ``chances`` and ``stays``.
    """
    n, n_states = posterior.shape
    ahead, later, scales = np.empty(n_states), np.empty(n_states), np.ones(n)
    ln_p = forward(densities, contexts, columns, edges, chances, stays, start, posterior, scales)
    total = 0.0
    for state in range(n_states):
        total += posterior[n - 1, state] * end[state]
    ln_p += math.log(total)

    # ``later`` is the likelihood of the steps to come, scaled so that its product with ``forward``'s sums to 1.
    for state in range(n_states):
        later[state] = end[state] / total
    for from_the_end in range(1, n):
        now, before = np.uintp(n - from_the_end), np.uintp(n - from_the_end - 1)
        context, scale = contexts[now], scales[now]
        for state in range(n_states):
            posterior[now, state] *= later[state]
            ahead[state] = max(later[state] * densities[columns[state], now] * scale, 1e-250)
            later[state] = ahead[state] * stays[context, state]
            stayed[context, state] += posterior[before, state] * later[state]
        for edge in range(len(edges)):
            source, through = edges[edge, 0], chances[context, edge] * ahead[edges[edge, 1]]
            later[source] += through
            moved[context, edge] += posterior[before, source] * through
    for state in range(n_states):
        posterior[0, state] *= later[state]
    return ln_p


@kernel
def weights_of_the_densities(densities: Array, columns: Array, posterior: Array) -> Array:
    """Sum the posterior over the states that share each density. A step that follows no model counts for none."""
    weights = np.zeros(densities.shape, np.float32)
    for state in range(len(columns)):
        row, density = weights[columns[state]], densities[columns[state]]
        for t in range(len(posterior)):
            row[t] += posterior[t, state] * (density[t] > 1)
    return weights


@kernel
def viterbi(
    densities: Array,
    contexts: Array,
    columns: Array,
    edges: Array,
    chances: Array,
    stays: Array,
    start: Array,
    end: Array,
) -> Array:
    """Return the (n,) most probable path."""
    n, n_states = len(contexts), len(columns)
    came_from = np.empty((n, n_states), np.int16)
    best, ahead = start * densities[:, 0][columns], np.empty(n_states)
    for t in range(1, n):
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
            ahead[state] *= densities[columns[state], t]
            largest = max(largest, ahead[state])
        for state in range(n_states):
            best[state] = ahead[state] / largest + _LEAST
    path = np.empty(n, np.int16)
    path[n - 1] = np.argmax(best * end)
    for t in range(n - 1, 0, -1):
        path[t - 1] = came_from[t, path[t]]
    return path


@kernel
def draw_paths(
    densities: Array,
    contexts: Array,
    columns: Array,
    edges: Array,
    chances: Array,
    stays: Array,
    start: Array,
    end: Array,
    labels: Array,
    n_paths: int,
    rng: np.random.Generator,
) -> Array:
    """Draw (n_paths, n) paths from the posterior, from the last point back. They hold their states' ``labels``."""
    n, n_states = len(contexts), len(columns)
    so_far = np.empty((n, n_states))
    forward(densities, contexts, columns, edges, chances, stays, start, so_far, np.ones(n))

    # This is the probability that a path which is in a state at one point was in it at the point before.
    was_there, arriving = np.zeros((n_states, n)), np.empty(n_states)
    for t in range(1, n):
        arriving[:] = 0.0
        for edge in range(len(edges)):
            arriving[edges[edge, 1]] += so_far[t - 1, edges[edge, 0]] * chances[contexts[t], edge]
        for state in range(n_states):
            staying = so_far[t - 1, state] * stays[contexts[t], state] + 1e-300
            was_there[state, t] = staying / (staying + arriving[state])

    paths, weights = np.empty((n_paths, n), np.int8), np.empty(n_states)
    for path in paths:
        for state in range(n_states):
            weights[state] = so_far[n - 1, state] * end[state]
        t = n - 1
        while t >= 0:
            state = _drawn(weights, rng.random())
            chance_so_long, luck = 1.0, rng.random()
            while chance_so_long > luck:
                path[t] = labels[state]
                chance_so_long *= was_there[state, t]
                t -= 1
            weights[:] = 0.0
            for edge in range(len(edges) if t >= 0 else 0):
                if edges[edge, 1] == state:
                    weights[edges[edge, 0]] += so_far[t, edges[edge, 0]] * chances[contexts[t + 1], edge]
    return paths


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


@kernel
def backward_at_many_rates(
    densities: Array, contexts: Array, columns: Array, edges: Array, chances: Array, stays: Array, end: Array
) -> Array:
    """Return the (n_states, n_rates) ln P of the whole trace, given each first state.

    Here ``chances`` and ``stays`` have a last axis for the sets of rates. It is the innermost loop, which the processor
    runs several at a time.
    """
    n_states, n_rates = stays.shape[1:]
    later, earlier = np.empty((n_states, n_rates)), np.empty((n_states, n_rates))
    ln_scales, totals = np.zeros(n_rates), np.empty(n_rates)
    products, relative = np.ones(n_rates), np.empty(n_states)
    ln_common, common = 0.0, 1.0
    for state in range(n_states):
        later[state] = end[state]
    for t in range(len(contexts) - 1, 0, -1):
        largest = 0.0
        for state in range(n_states):
            largest = max(largest, densities[columns[state], t])
        for state in range(n_states):
            relative[state] = densities[columns[state], t] / largest
        common *= largest
        if common > 1e200:
            ln_common, common = ln_common + math.log(common), 1.0

        context = contexts[t]
        for state in range(n_states):
            density = relative[state]
            for k in range(n_rates):
                earlier[state, k] = later[state, k] * density * stays[context, state, k]
        for edge in range(len(edges)):
            source, target = edges[edge, 0], edges[edge, 1]
            density = relative[target]
            for k in range(n_rates):
                earlier[source, k] += later[target, k] * density * chances[context, edge, k]
        later, earlier = earlier, later

        if t % 8 == 0:  # No eight steps underflow, and rescaling costs more than a step.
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
                    later[state, k] = later[state, k] * totals[k] + _LEAST
            for k in range(n_rates if is_extreme else 0):
                ln_scales[k], products[k] = ln_scales[k] + math.log(products[k]), 1.0
    for state in range(n_states):
        for k in range(n_rates):
            first = math.log((later[state, k] + _LEAST) * densities[columns[state], 0] * products[k])
            later[state, k] = first + ln_scales[k] + ln_common + math.log(common)
    return later

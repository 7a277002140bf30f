"""The hidden Markov recursions of the paper's equation 5: P = sum over paths of prod_t T(q_t-1, q_t) D(q_t).

The state at point t governs the step from t to t + 1. It is entered through ``matrices[gates[t]]``, indexed
[from, to], and ``densities[t, state]`` is the density of that step. ``densities`` is (n, C), ``gates`` (n,) and
``matrices`` (n_gates, C, C).
"""

import math

import numpy as np

from ...arrays import Array, kernel


@kernel
def forward_backward(densities: Array, gates: Array, matrices: Array) -> tuple[float, Array, Array]:
    """ln P, the (n, n_states) posterior, and the expected transition counts per gate."""
    if densities.shape[1] == 2:
        return _two_states(densities, gates, matrices)
    return _any_states(densities, gates, matrices)


@kernel
def _two_states(densities: Array, gates: Array, matrices: Array) -> tuple[float, Array, Array]:
    """``_any_states`` written out for the usual case. With the states in registers it is three times as fast."""
    n = len(densities)
    posterior, inverse_scale = np.empty((n, 2)), np.empty(n)
    first, second, log_likelihood = 0.5, 0.5, 0.0
    for t in range(n):
        gate = gates[t]
        first, second = (
            (first * matrices[gate, 0, 0] + second * matrices[gate, 1, 0]) * densities[t, 0],
            (first * matrices[gate, 0, 1] + second * matrices[gate, 1, 1]) * densities[t, 1],
        )
        total, inverse_scale[t] = first + second, 1.0
        if not 1e-100 < total < 1e100 or t == n - 1:
            log_likelihood += math.log(total)
            first, second, inverse_scale[t] = first / total, second / total, 1 / total
        posterior[t, 0], posterior[t, 1] = first, second
    counts = np.zeros_like(matrices)
    first, second = 1.0, 1.0
    for t in range(n - 1, 0, -1):
        posterior[t, 0] *= first
        posterior[t, 1] *= second
        gate = gates[t]
        first, second = first * (densities[t, 0] * inverse_scale[t]), second * (densities[t, 1] * inverse_scale[t])
        stay_first, leave_first = matrices[gate, 0, 0] * first, matrices[gate, 0, 1] * second
        leave_second, stay_second = matrices[gate, 1, 0] * first, matrices[gate, 1, 1] * second
        counts[gate, 0, 0] += posterior[t - 1, 0] * stay_first
        counts[gate, 0, 1] += posterior[t - 1, 0] * leave_first
        counts[gate, 1, 0] += posterior[t - 1, 1] * leave_second
        counts[gate, 1, 1] += posterior[t - 1, 1] * stay_second
        first, second = stay_first + leave_first, leave_second + stay_second
    posterior[0, 0] *= first
    posterior[0, 1] *= second
    return log_likelihood, posterior, counts


@kernel
def _any_states(densities: Array, gates: Array, matrices: Array) -> tuple[float, Array, Array]:
    n, n_states = densities.shape
    posterior = np.empty((n, n_states))
    inverse_scale = np.empty(n)
    previous = np.full(n_states, 1 / n_states)
    log_likelihood, product = 0.0, 1.0
    for t in range(n):
        gate, total = gates[t], 0.0
        for j in range(n_states):
            arriving = 0.0
            for i in range(n_states):
                arriving += previous[i] * matrices[gate, i, j]
            posterior[t, j] = arriving * densities[t, j]
            total += posterior[t, j]
        inverse_scale[t] = 1 / total
        for j in range(n_states):
            posterior[t, j] *= inverse_scale[t]
            previous[j] = posterior[t, j]
        product *= total
        if not 1e-200 < product < 1e200:
            log_likelihood += math.log(product)
            product = 1.0
    counts = np.zeros_like(matrices)
    later = np.ones(n_states)
    ahead = np.empty(n_states)
    for t in range(n - 1, -1, -1):
        gate = gates[t]
        for j in range(n_states):
            ahead[j] = later[j] * densities[t, j] * inverse_scale[t]
            posterior[t, j] *= later[j]
        if t == 0:
            break
        for i in range(n_states):
            total = 0.0
            for j in range(n_states):
                through = matrices[gate, i, j] * ahead[j]
                counts[gate, i, j] += posterior[t - 1, i] * through
                total += through
            later[i] = total
    return log_likelihood + math.log(product), posterior, counts


@kernel
def viterbi(densities: Array, gates: Array, matrices: Array) -> Array:
    """The (n,) most probable path."""
    n, n_states = densities.shape
    came_from = np.zeros((n, n_states), np.int8)
    best = np.ones(n_states)
    candidate = np.empty(n_states)
    for t in range(n):
        gate, top = gates[t], 0.0
        for j in range(n_states):
            candidate[j] = -1.0
            for i in range(n_states):
                if best[i] * matrices[gate, i, j] > candidate[j]:
                    candidate[j] = best[i] * matrices[gate, i, j]
                    came_from[t, j] = i
            candidate[j] *= densities[t, j]
            top = max(top, candidate[j])
        for j in range(n_states):
            best[j] = candidate[j] / top
    path = np.empty(n, np.int8)
    path[-1] = np.argmax(best)
    for t in range(n - 1, 0, -1):
        path[t - 1] = came_from[t, path[t]]
    return path


@kernel
def sweep(densities: Array, gates: Array, moves: Array, factors: Array, last: Array) -> Array:
    """The backward recursion for many rates at once: (C, n_rates) ln P by first state, less that of staying in state 0.

    The transition probabilities are ``moves`` (n_gates, C, C), times ``factors`` (C, n_rates) on each row. ``gates``
    has one entry more than ``densities``, for the move into the point after; ``last`` (C,) weighs the states there.
    The rates are the inner loop, which the processor runs several at a time.
    """
    n_states, n_rates = factors.shape
    later, flow = np.outer(last, np.ones(n_rates)), np.empty((n_states, n_rates))
    total, product, logs = np.empty(n_rates), np.ones(n_rates), np.zeros(n_rates)
    for t in range(len(densities) - 1, -1, -1):
        gate = gates[t + 1]
        if n_states == 2:  # The usual case, in one loop.
            ratio, forming, breaking = densities[t, 1] / densities[t, 0], moves[gate, 0, 1], moves[gate, 1, 0]
            for k in range(n_rates):
                gap = later[1, k] - later[0, k]
                later[0, k] += forming * factors[0, k] * gap
                later[1, k] = ratio * (later[1, k] - breaking * factors[1, k] * gap)
        else:
            flow[:] = 0.0
            for i in range(n_states):
                for j in range(n_states):
                    chance = moves[gate, i, j]
                    for k in range(n_rates if chance else 0):
                        flow[i, k] += chance * (later[j, k] - later[i, k])
            for i in range(n_states):
                ratio = densities[t, i] / densities[t, 0]
                for k in range(n_rates):
                    later[i, k] = ratio * (later[i, k] + factors[i, k] * flow[i, k])
        if t % 12 == 0:  # No twelve steps overflow, and renormalising costs more than a step.
            total[:] = 1e-300
            for i in range(n_states):
                for k in range(n_rates):
                    total[k] += later[i, k]
            extreme = t == 0
            for k in range(n_rates):
                product[k] *= total[k]
                total[k] = 1 / total[k]
                extreme |= (product[k] < 1e-150) | (product[k] > 1e150)
            for i in range(n_states):
                for k in range(n_rates):
                    later[i, k] *= total[k]
            if extreme:
                logs += np.log(product)
                product[:] = 1.0
    return np.log(later + 1e-300) + logs

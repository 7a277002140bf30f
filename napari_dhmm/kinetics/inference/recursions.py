"""The hidden Markov recursions of equation 5.

The state at point t governs the step from t to t + 1. It is entered through ``matrices[levels[t]]``, indexed
[from, to], and ``densities[t, state]`` is the density of that step.
"""

import math

import numpy as np

from ...arrays import Array, kernel

_RENORMALISE_EVERY = 8


@kernel
def forward_backward(densities: Array, levels: Array, matrices: Array) -> tuple[float, Array, Array]:
    """ln P, the (n, n_states) posterior, and the expected transition counts per level."""
    if densities.shape[1] == 2:
        return _two_states(densities, levels, matrices)
    return _any_states(densities, levels, matrices)


@kernel
def _two_states(densities: Array, levels: Array, matrices: Array) -> tuple[float, Array, Array]:
    """``_any_states`` written out for the usual case. With the states in registers it is three times as fast."""
    n = len(densities)
    posterior, inverse_scale = np.empty((n, 2)), np.empty(n)
    first, second, log_likelihood = 0.5, 0.5, 0.0
    for t in range(n):
        level = levels[t]
        first, second = (
            (first * matrices[level, 0, 0] + second * matrices[level, 1, 0]) * densities[t, 0],
            (first * matrices[level, 0, 1] + second * matrices[level, 1, 1]) * densities[t, 1],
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
        level = levels[t]
        first, second = first * (densities[t, 0] * inverse_scale[t]), second * (densities[t, 1] * inverse_scale[t])
        stay_first, leave_first = matrices[level, 0, 0] * first, matrices[level, 0, 1] * second
        leave_second, stay_second = matrices[level, 1, 0] * first, matrices[level, 1, 1] * second
        counts[level, 0, 0] += posterior[t - 1, 0] * stay_first
        counts[level, 0, 1] += posterior[t - 1, 0] * leave_first
        counts[level, 1, 0] += posterior[t - 1, 1] * leave_second
        counts[level, 1, 1] += posterior[t - 1, 1] * stay_second
        first, second = stay_first + leave_first, leave_second + stay_second
    posterior[0, 0] *= first
    posterior[0, 1] *= second
    return log_likelihood, posterior, counts


@kernel
def _any_states(densities: Array, levels: Array, matrices: Array) -> tuple[float, Array, Array]:
    n, n_states = densities.shape
    posterior = np.empty((n, n_states))
    inverse_scale = np.empty(n)
    previous = np.full(n_states, 1 / n_states)
    log_likelihood, product = 0.0, 1.0
    for t in range(n):
        level, total = levels[t], 0.0
        for j in range(n_states):
            arriving = 0.0
            for i in range(n_states):
                arriving += previous[i] * matrices[level, i, j]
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
        level = levels[t]
        for j in range(n_states):
            ahead[j] = later[j] * densities[t, j] * inverse_scale[t]
            posterior[t, j] *= later[j]
        if t == 0:
            break
        for i in range(n_states):
            total = 0.0
            for j in range(n_states):
                through = matrices[level, i, j] * ahead[j]
                counts[level, i, j] += posterior[t - 1, i] * through
                total += through
            later[i] = total
    return log_likelihood + math.log(product), posterior, counts


@kernel
def viterbi(densities: Array, levels: Array, matrices: Array) -> Array:
    """The most probable state path."""
    n, n_states = densities.shape
    came_from = np.zeros((n, n_states), np.int8)
    best = np.ones(n_states)
    candidate = np.empty(n_states)
    for t in range(n):
        level, top = levels[t], 0.0
        for j in range(n_states):
            candidate[j] = -1.0
            for i in range(n_states):
                if best[i] * matrices[level, i, j] > candidate[j]:
                    candidate[j] = best[i] * matrices[level, i, j]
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
def two_state_sweep(
    looped_share: Array, levels: Array, openness: float, forming: Array, breaking: Array, stops: Array, backward: bool
) -> Array:
    """ln P, up to a constant, of the first ``stops[i]`` points (or the last, if ``backward``) for many rate pairs.

    ``looped_share`` is the looped density over the sum of both. The pairs are the inner loop, which the
    processor runs several at a time, so a stencil or a grid costs little more than one pair.
    """
    n, n_pairs = len(looped_share), len(forming)
    unlooped, looped = np.full(n_pairs, 0.5), np.full(n_pairs, 0.5)
    product, logs = np.ones(n_pairs), np.zeros(n_pairs)
    result = np.empty((len(stops), n_pairs))
    stop = 0
    for done in range(1, n + 1):
        t = n - done if backward else done - 1
        level = (levels[t + 1] if done > 1 else 3) if backward else levels[t]
        share = looped_share[t]
        gate = 0.0 if level == 0 else 1.0 if level == 1 else openness
        if level == 3:
            for k in range(n_pairs):
                half = 0.5 * (unlooped[k] + looped[k])
                unlooped[k], looped[k] = half * (1 - share), half * share
        elif backward:
            for k in range(n_pairs):
                gap = looped[k] - unlooped[k]
                unlooped[k] = (unlooped[k] + gate * forming[k] * gap) * (1 - share)
                looped[k] = (looped[k] - breaking[k] * gap) * share
        else:
            for k in range(n_pairs):
                flow = gate * forming[k] * unlooped[k] - breaking[k] * looped[k]
                unlooped[k] = (unlooped[k] - flow) * (1 - share)
                looped[k] = (looped[k] + flow) * share
        at_stop = stop < len(stops) and done == stops[stop]
        if done % _RENORMALISE_EVERY == 0 or at_stop:
            smallest = 1.0
            for k in range(n_pairs):
                total = unlooped[k] + looped[k]
                unlooped[k] /= total
                looped[k] /= total
                product[k] *= total
                smallest = min(smallest, product[k])
            if smallest < 1e-150 or at_stop:
                for k in range(n_pairs):
                    logs[k] += math.log(product[k])
                    product[k] = 1.0
            if at_stop:
                result[stop] = logs
                stop += 1
    return result

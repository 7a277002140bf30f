"""The hidden Markov recursions of the paper's equation 5: P = sum over paths of prod_t T(q_t-1, q_t) D(q_t).

The state at point t governs the step from t to t + 1. It is entered through ``matrices[gates[t]]``, indexed
[from, to], and ``densities[t, state]`` is the density of that step. ``densities`` is (n, C), ``gates`` (n,) and
``matrices`` (n_gates, C, C). Values are rescaled only when they near the limits of floating point.
"""

import math

import numpy as np

from ...arrays import Array, inner, kernel


def forward_backward(densities: Array, gates: Array, matrices: Array) -> tuple[float, Array, Array]:
    """ln P, the (n, C) posterior, and the expected transition counts per gate."""
    posterior, counts = np.empty(densities.shape), np.zeros(matrices.shape)
    ln_p = _smooth(densities, gates, matrices, posterior, counts, np.empty(sum(densities.shape) + densities.shape[1]))
    return ln_p, posterior, counts


@kernel
def _smooth(densities: Array, gates: Array, matrices: Array, posterior: Array, counts: Array, scratch: Array) -> float:
    return smooth(densities, gates, matrices, posterior, counts, scratch)


@inner
def smooth(densities: Array, gates: Array, matrices: Array, posterior: Array, counts: Array, scratch: Array) -> float:
    """``forward_backward`` within a kernel. It adds to ``counts``, and needs n + 2 C numbers of ``scratch``."""
    if densities.shape[1] == 2:
        ln_p = _two_states(densities, gates, matrices, posterior, counts, scratch)
    else:
        ln_p = _any_states(densities, gates, matrices, posterior, counts, scratch)
    for state in range(densities.shape[1]):
        counts[gates[0], 0, state] += posterior[0, state]
    return ln_p


@inner
def _two_states(
    densities: Array, gates: Array, matrices: Array, posterior: Array, counts: Array, scales: Array
) -> float:
    """``_any_states`` written out for the usual case. With the states in registers it is three times as fast."""
    n, first, second, ln_p = len(densities), 0.5, 0.5, 0.0
    for point in range(n):
        t, gate = np.uintp(point), np.uintp(gates[point])
        first, second = (
            (first * matrices[gate, 0, 0] + second * matrices[gate, 1, 0]) * densities[t, 0],
            (first * matrices[gate, 0, 1] + second * matrices[gate, 1, 1]) * densities[t, 1],
        )
        total, scales[t] = first + second, 1.0
        if not 1e-100 < total < 1e100 or point == n - 1:
            ln_p += math.log(total)
            first, second, scales[t] = first / total, second / total, 1 / total
        posterior[t, 0], posterior[t, 1] = first, second
    first, second = 1.0, 1.0
    for from_the_end in range(1, n):
        t, before = np.uintp(n - from_the_end), np.uintp(n - from_the_end - 1)
        gate = np.uintp(gates[t])
        posterior[t, 0] *= first
        posterior[t, 1] *= second
        first, second = first * (densities[t, 0] * scales[t]), second * (densities[t, 1] * scales[t])
        stay_first, leave_first = matrices[gate, 0, 0] * first, matrices[gate, 0, 1] * second
        leave_second, stay_second = matrices[gate, 1, 0] * first, matrices[gate, 1, 1] * second
        counts[gate, 0, 0] += posterior[before, 0] * stay_first
        counts[gate, 0, 1] += posterior[before, 0] * leave_first
        counts[gate, 1, 0] += posterior[before, 1] * leave_second
        counts[gate, 1, 1] += posterior[before, 1] * stay_second
        first, second = stay_first + leave_first, leave_second + stay_second
    posterior[0, 0] *= first
    posterior[0, 1] *= second
    return ln_p


@inner
def _any_states(
    densities: Array, gates: Array, matrices: Array, posterior: Array, counts: Array, scales: Array
) -> float:
    (n, n_states), ln_p = densities.shape, 0.0
    later, ahead = scales[n:], scales[n + n_states :]
    for point in range(n):
        t, before, gate, total = np.uintp(point), np.uintp(point - 1), np.uintp(gates[point]), 0.0
        for j in range(n_states):
            arriving = 0.0
            for i in range(n_states):
                arriving += (posterior[before, i] if point else 1 / n_states) * matrices[gate, i, j]
            posterior[t, j] = arriving * densities[t, j]
            total += posterior[t, j]
        scales[t] = 1.0
        if not 1e-100 < total < 1e100 or point == n - 1:
            ln_p, scales[t] = ln_p + math.log(total), 1 / total
            for j in range(n_states):
                posterior[t, j] /= total
    for j in range(n_states):
        later[j] = 1.0
    for from_the_end in range(1, n + 1):
        t, before = np.uintp(n - from_the_end), np.uintp(n - from_the_end - 1)
        gate = np.uintp(gates[t])
        for j in range(n_states):
            ahead[j] = later[j] * densities[t, j] * scales[t]
            posterior[t, j] *= later[j]
        for i in range(n_states if from_the_end < n else 0):
            total = 0.0
            for j in range(n_states):
                through = matrices[gate, i, j] * ahead[j]
                counts[gate, i, j] += posterior[before, i] * through
                total += through
            later[i] = total
    return ln_p


def viterbi(densities: Array, gates: Array, matrices: Array) -> Array:
    """The (n,) most probable path."""
    path, came_from = np.empty(len(densities), np.int8), np.empty(densities.shape, np.int8)
    _viterbi(densities, gates, matrices, np.ones((2, densities.shape[1])), came_from, path)
    return path


@kernel
def _viterbi(densities: Array, gates: Array, matrices: Array, best: Array, came_from: Array, path: Array) -> None:
    """The two rows of ``best`` hold, in turn, the probability of the best path to each state."""
    (n, n_states), state = densities.shape, 0
    for t in range(n):
        gate, now, before, top = np.uintp(gates[t]), np.uintp(t & 1), np.uintp(1 - (t & 1)), -1.0
        for j in range(n_states):
            arriving, source = -1.0, 0
            for i in range(n_states):
                through = best[before, i] * matrices[gate, i, j]
                if through > arriving:
                    arriving, source = through, i
            best[now, j], came_from[t, j] = arriving * densities[t, j], source
            if best[now, j] > top:
                top, state = best[now, j], j
        if not 1e-100 < top < 1e100:
            for j in range(n_states):
                best[now, j] /= top
    for t in range(n - 1, -1, -1):
        path[t] = state
        state = int(came_from[t, state])


def sweep(densities: Array, gates: Array, moves: Array, factors: Array, last: Array) -> Array:
    """The backward recursion for many rates at once: (C, n_rates) ln P by first state, less that of staying in state 0.

    The transition probabilities are ``moves`` (n_gates, C, C), times ``factors`` (C, n_rates) on each row. ``gates``
    has one entry more than ``densities``, for the move into the point after; ``last`` (C,) weighs the states there.
    """
    later, logs = np.outer(last, np.ones(factors.shape[1])), np.zeros(factors.shape[1])
    _sweep(densities, gates, moves, factors, later, logs, np.empty_like(later), *np.ones((2, len(logs))))
    return np.log(later + 1e-300) + logs


@kernel
def _sweep(
    densities: Array,
    gates: Array,
    moves: Array,
    factors: Array,
    later: Array,
    logs: Array,
    flow: Array,
    total: Array,
    product: Array,
) -> None:
    """The rates are the inner loop, which the processor runs several at a time. The last three are scratch."""
    n_states, n_rates = factors.shape
    for t in range(len(densities) - 1, -1, -1):
        gate = gates[t + 1]
        if n_states == 2:  # The usual case, in one loop.
            ratio, forming, breaking = densities[t, 1] / densities[t, 0], moves[gate, 0, 1], moves[gate, 1, 0]
            for k in range(n_rates):
                gap = later[1, k] - later[0, k]
                later[0, k] += forming * factors[0, k] * gap
                later[1, k] = ratio * (later[1, k] - breaking * factors[1, k] * gap)
        else:
            for i in range(n_states):
                for k in range(n_rates):
                    flow[i, k] = 0.0
                for j in range(n_states):
                    chance = moves[gate, i, j]
                    for k in range(n_rates if chance else 0):
                        flow[i, k] += chance * (later[j, k] - later[i, k])
            for i in range(n_states):
                ratio = densities[t, i] / densities[t, 0]
                for k in range(n_rates):
                    later[i, k] = ratio * (later[i, k] + factors[i, k] * flow[i, k])
        if t % 12 == 0:  # No twelve steps overflow, and renormalising costs more than a step.
            _renormalise(later, logs, total, product, t == 0)


@inner
def _renormalise(later: Array, logs: Array, total: Array, product: Array, is_last: bool) -> None:
    (n_states, n_rates), extreme = later.shape, is_last
    for k in range(n_rates):
        total[k] = 1e-300
    for i in range(n_states):
        for k in range(n_rates):
            total[k] += later[i, k]
    for k in range(n_rates):
        product[k] *= total[k]
        total[k] = 1 / total[k]
        extreme |= (product[k] < 1e-150) | (product[k] > 1e150)
    for i in range(n_states):
        for k in range(n_rates):
            later[i, k] *= total[k]
    for k in range(n_rates if extreme else 0):
        logs[k], product[k] = logs[k] + math.log(product[k]), 1.0

"""Against sums over every path and against integrals, written from the paper and not from the package."""

from itertools import product

import numpy as np
import pytest
from helpers import graph_of, harmonic
from hypothesis import given
from hypothesis import strategies as st
from napari_dhmm.kinetics.inference.chain import Chain
from napari_dhmm.kinetics.learning import starts
from scipy import optimize, stats

import napari_dhmm as nd
from napari_dhmm.kinetics.bead import Bead
from napari_dhmm.kinetics.inference.surfaces import RateGrid
from napari_dhmm.kinetics.model.paper_step import PaperStep
from napari_dhmm.kinetics.model.step_models import Model
from napari_dhmm.kinetics.model.steps import Steps, step_densities
from napari_dhmm.kinetics.model.wall_step import WallStep

PAPER = nd.load_model("beausang2007")
TIGHT = PaperStep((0, -0.5, 0, 0), (0, 100, 100, 50), (0, 100, 100, 50), 250.0)


def path_probabilities(xy, model, jumps):
    steps = Steps.of(xy[None])
    densities = step_densities(model.tables, steps.rho_nm, steps.along_nm, steps.across_nm, model.floor)
    states, openness, probabilities = range(len(jumps)), model.openness, {}

    def chance(t, i, j):
        rho = np.hypot(*xy[t])
        return jumps[i, j] * (1 if j < i else openness[i, j] if np.isnan(rho) else rho < model.states[j].rho_max_nm)

    for path in product(states, repeat=len(xy)):
        p = densities[0, path[0]] / len(jumps)
        for t in range(1, len(xy)):
            i, j = path[t - 1 : t + 1]
            p *= (1 - sum(chance(t, i, k) for k in states if k != i) if i == j else chance(t, i, j)) * densities[t, j]
        probabilities[path] = p
    return probabilities


@given(st.integers(0, 10_000), st.sampled_from([2, 3]), st.booleans())
def test_likelihood_posterior_and_viterbi_equal_the_sum_over_all_paths(seed, n_states, gap):
    rng = np.random.default_rng(seed)
    xy = harmonic(9 if n_states == 2 else 6, rng.uniform(100, 450), seed=seed)
    xy[3] = np.nan if gap else xy[3]
    model = Model(0.04, (*PAPER.states, TIGHT)[:n_states])
    jumps = rng.uniform(0.01, 0.4, (n_states, n_states)) * (1 - np.eye(n_states))
    paths, chain = path_probabilities(xy, model, jumps), Chain.of(xy[None], model, 0.04)
    total = sum(paths.values())
    log_likelihood, posterior, _ = chain.smooth(graph_of(model, jumps))
    assert log_likelihood == pytest.approx(np.log(total), abs=1e-9)
    unlooped = [sum(p for path, p in paths.items() if path[t] == 0) / total for t in range(len(xy))]
    assert posterior[:, 0] == pytest.approx(unlooped, abs=1e-9)
    assert paths[tuple(chain.decode(graph_of(model, jumps))[0])] == pytest.approx(max(paths.values()), rel=1e-9, abs=0)


def test_the_transfer_matrices_of_two_blocks_multiply_to_the_likelihood_of_the_whole():
    xy = nd.simulate_trace(PAPER, 2000, 2, 3, seed=0)[0]
    xy[100:130] = np.nan
    chain, grid = Chain.of(xy[None], PAPER, 0.04), RateGrid.around(graph_of(PAPER, [[0, 0.01], [0.02, 0]]), 0.04, 80)
    first = np.stack([grid.block(chain, slice(0, 700), last) for last in np.eye(2)], axis=-1)
    second = grid.block(chain, slice(700, 2000), np.ones(2))
    assert np.logaddexp.reduce(first + second[:, :, None], axis=-1) == pytest.approx(grid.surface(chain))


@given(st.integers(0, 10_000), st.sampled_from([(), (1,), (2, 0)]))
def test_the_gradient_by_fishers_identity_equals_that_by_differences(seed, mixed):
    rng, model = np.random.default_rng(seed), Model(0.04, (*PAPER.states, TIGHT))
    fields = harmonic(400, rng.uniform(100, 350), seed=seed).reshape(2, -1, 2)
    fields[0, 50:60] = np.nan
    mixtures = {state: rng.uniform(0.2, 1.5, 2) for state in mixed}
    chain, graph = (
        Chain.of(fields, model, 0.04),
        graph_of(model, rng.uniform(0.01, 0.05, (3, 3)) * (1 - np.eye(3)), mixtures),
    )
    wanted = optimize.approx_fprime(graph.parameters, lambda at: chain.smooth(graph.with_parameters(at)).ln_p, 1e-6)
    assert graph.gradient(chain.smooth(graph).counts, 0.04) == pytest.approx(wanted, abs=1e-3)


def test_lifetimes_equal_the_mean_times_of_first_passage():
    rates = np.array([[0, 0.3, 0.1], [0.2, 0, 0.5], [0.05, 0.4, 0]])
    graph = graph_of(Model(0.04, (*PAPER.states, TIGHT)), rates * 0.04)
    moves = rates * graph.openness
    returns_s = np.linalg.solve(np.diag(moves.sum(axis=1))[1:, 1:] - moves[1:, 1:], np.ones(2))
    wanted = 1 / rates[0].sum(), moves[0, 1:] @ returns_s / moves[0].sum(), 1 / moves[0].sum()
    assert graph.lifetimes_s == pytest.approx(wanted)


def test_learning_and_decoding_use_the_same_step_density():
    xy = harmonic(3000, np.repeat([300, 180, 300], 1000))
    learned = next(starts.with_one_more_state(starts.one_state((Bead("one", xy[None], 0.04),)))).refined().candidate
    wanted = Chain.of(xy[None], learned.model, 0.04).smooth(learned.graph, learned.start).ln_p
    assert learned.expectation(learned, learned.graph).ln_p[0] == pytest.approx(wanted, abs=0.5)


def density_on_grid(table, rho):
    x, y = np.meshgrid(np.arange(-1500, 1500, 2.0) + 1, np.arange(-1500, 1500, 10.0))
    p = step_densities(table[None], np.full(x.size, rho), x.ravel(), y.ravel(), 0.0)[:, 0] * 20
    return x.ravel(), y.ravel(), p


@pytest.mark.parametrize("rho", [0.0, 200.0, 440.0])
def test_the_truncated_gaussian_has_the_moments_of_appendix_b(rho):
    x, y, p = density_on_grid(PAPER.states[1].table, rho)
    assert p.sum() == pytest.approx(1, abs=1e-3)
    assert p[x > 450].sum() == 0
    assert p @ x == pytest.approx(rho - 0.238 * rho - 7.9e-4 * rho**2 + 6.3e-8 * rho**3, abs=0.2)
    assert np.sqrt(p @ x**2 - (p @ x) ** 2) == pytest.approx(
        30.6 / (1 + np.exp((rho - 107.95) / 173.8)) + 66.42, abs=0.2
    )
    assert np.sqrt(p @ y**2) == pytest.approx(11.43 / (1 + np.exp((rho - 126.3) / 177.06)) + 67.86, abs=0.2)


def test_moments_are_matched_where_the_cutoff_bites():
    x, _, p = density_on_grid(PaperStep((0, -0.3, 0, 0), (0, 1, 1, 100), (0, 1, 1, 100), 500.0).table, 480.0)
    assert (p @ x, np.sqrt(p @ x**2 - (p @ x) ** 2)) == pytest.approx((336, 100), abs=0.5)


def test_a_wall_step_is_normalised_and_without_its_wall_is_harmonic():
    assert density_on_grid(WallStep((60, 35, 40), 1200.0).table, 700.0)[2].sum() == pytest.approx(1, abs=1e-3)
    free = WallStep((75, 50, 0), 2000.0)  # Pull 0.75, and steps of a tenth of the reach.
    x, y, p = density_on_grid(free.table, 300.0)
    assert p / 20 == pytest.approx(stats.norm.pdf(x, 225, 200) * stats.norm.pdf(y, 0, 200), rel=2e-3, abs=1e-15)
    assert free.equilibrium.rms_nm == pytest.approx(200 * np.sqrt(2 / (1 - 0.75**2)), rel=2e-3)
    assert free.equilibrium.lag_one_correlation == pytest.approx(0.75, abs=2e-3)


def test_the_preset_has_the_ranges_and_the_correlation_time_of_the_paper():
    assert PAPER.rms_nm == pytest.approx([345, 140], rel=0.015)
    assert PAPER.correlation_time_s == pytest.approx(0.14, abs=0.01)


def test_the_fit_is_the_maximum_and_its_limits_lie_on_the_profile():
    xy = nd.simulate_trace(PAPER, 6000, 4, 6, seed=2)[0]
    fit, chain = nd.fit(xy, 0.04, PAPER), Chain.of(xy[None], PAPER, 0.04)

    def cost(tau_lf, tau_lb):
        return -chain.smooth(graph_of(PAPER, [[0, 0.04 / tau_lf], [0.04 / tau_lb, 0]])).ln_p

    best = optimize.minimize(lambda ln: cost(*np.exp(ln)), [1, 1], method="Nelder-Mead")
    assert (fit.tau_lf, fit.tau_lb) == pytest.approx(np.exp(best.x), rel=5e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    for limit in fit.tau_lb_interval:
        profile = optimize.minimize_scalar(cost, bounds=(0.5, 50), args=(limit,)).fun
        assert profile - best.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.02)

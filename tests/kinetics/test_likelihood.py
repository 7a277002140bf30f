"""The objective, against sums over every path and against closed forms. They are written from Method's equations."""

from itertools import pairwise, product

import numpy as np
import pytest
from helpers import central_differences, harmonic
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import logit

import napari_dhmm as nd
from napari_dhmm.kinetics.all_steps import Traits
from napari_dhmm.kinetics.bead import Bead
from napari_dhmm.kinetics.dataset import Dataset
from napari_dhmm.kinetics.inference.chains import Chains, RatesAndReadings, Recursion
from napari_dhmm.kinetics.inference.climbing import Climber
from napari_dhmm.kinetics.inference.given import given_chains
from napari_dhmm.kinetics.inference.paths import viterbi
from napari_dhmm.kinetics.inference.profile import Profile
from napari_dhmm.kinetics.inference.starts import one_level
from napari_dhmm.kinetics.inference.surfaces import Grid, Surfaces
from napari_dhmm.kinetics.inference.windows import Windows
from napari_dhmm.kinetics.model import priors
from napari_dhmm.kinetics.model.emissions import Emissions, Makeup
from napari_dhmm.kinetics.model.graph import Scheme
from napari_dhmm.kinetics.model.paper_step import PaperStep
from napari_dhmm.kinetics.model.step_models import Model
from napari_dhmm.kinetics.model.steps import Steps, step_densities
from napari_dhmm.kinetics.model.transitions import Kinetics
from napari_dhmm.progress import silent

DT_S = 0.04
PAPER = nd.load_model("beausang2007")
TIGHT = PaperStep((0, -0.5, 0, 0), (0, 100, 100, 50), (0, 100, 100, 50), 250.0)
ALWAYS_OPEN = np.ones((2, 2))


def with_a_model(xy, model, rates_per_s):
    dataset = Dataset((Bead("trace", xy[None], DT_S, model=model),))
    kinetics = Kinetics.of_rates(np.array(rates_per_s), model.openness)
    return Recursion(dataset, kinetics), given_chains(dataset, len(model.states))[0]


def with_any_densities(n, n_densities, seed, makeup=None, leaves=False):
    """Make a bead whose gate is always open, and a chain of random densities for it."""
    densities = np.random.default_rng(seed).uniform(1, 30, (n_densities, n)).astype(np.float32)
    bead = Bead("trace", harmonic(n, seed=seed)[None], DT_S, leaves=leaves)
    return bead, Chains.of(Dataset((bead,)), makeup or Makeup(), np.zeros(1, int), densities, np.ones(n, np.uint16))


def sum_over_paths(start, moves_per_s, densities, end):
    """``densities`` is (n_states, n), and the (n_states, n_states) rates are indexed [from, to]."""
    chances = np.array(moves_per_s) * DT_S
    chances += np.diag(1 - chances.sum(axis=1))
    total = 0.0
    for path in product(range(len(start)), repeat=densities.shape[1]):
        of_the_steps = np.prod(densities[path, range(len(path))], dtype=float)
        total += start[path[0]] * np.prod([chances[move] for move in pairwise(path)]) * of_the_steps * end[path[-1]]
    return total


def path_probabilities(xy, model, jumps):
    steps = Steps.of(xy[None])
    densities = step_densities(model.tables, steps.rho_nm, steps.along_nm, steps.across_nm, model.floor)
    densities[steps.known] /= model.floor
    states, openness, probabilities = range(len(jumps)), model.openness, {}

    def chance(t, i, j):
        rho = np.hypot(*xy[t])
        return jumps[i, j] * (1 if j < i else openness[i, j] if np.isnan(rho) else rho < model.states[j].rho_max_nm)

    # A lone bead starts looped or not with even odds, and the loops share their half as they do at equilibrium.
    mean_jumps = jumps * openness
    at_equilibrium = np.linalg.matrix_power(mean_jumps + np.diag(1 - mean_jumps.sum(axis=1)), 10_000)[0]
    start = np.r_[1, at_equilibrium[1:] / at_equilibrium[1:].sum()] / 2
    for path in product(states, repeat=len(xy)):
        p = start[path[0]] * densities[0, path[0]]
        for t, (i, j) in enumerate(pairwise(path), 1):
            p *= (1 - sum(chance(t, i, k) for k in states if k != i) if i == j else chance(t, i, j)) * densities[t, j]
        probabilities[path] = p
    return probabilities


@given(st.integers(0, 10_000), st.sampled_from([2, 3]), st.booleans())
def test_likelihood_posterior_and_viterbi_equal_the_sum_over_all_paths(seed, n_states, gap):
    rng = np.random.default_rng(seed)
    xy = harmonic(9 if n_states == 2 else 6, rng.uniform(100, 450), seed=seed)
    xy[3] = np.nan if gap else xy[3]
    model = Model(DT_S, (*PAPER.states, TIGHT)[:n_states])
    jumps = rng.uniform(0.01, 0.4, (n_states, n_states)) * (1 - np.eye(n_states))
    paths, (recursion, chain) = path_probabilities(xy, model, jumps), with_a_model(xy, model, jumps / DT_S)
    total = sum(paths.values())
    ln_p, posterior, _ = recursion.smooth(chain, rows=np.arange(n_states))
    assert ln_p == pytest.approx(np.log(total), abs=1e-6)  # The densities are kept in single precision.
    unlooped = [sum(p for path, p in paths.items() if path[t] == 0) / total for t in range(len(xy))]
    assert posterior[0] == pytest.approx(unlooped, abs=1e-6)
    assert paths[tuple(viterbi(recursion.lattice(chain)))] == pytest.approx(max(paths.values()), rel=1e-6, abs=0)


def plain_forward_backward(lattice, chain):
    """Return ln P, the (n, n_states) posterior and the (n, n_states, n_states) one of each move, point by point."""
    points = slice(*lattice.bounds[chain : chain + 2])
    densities, n_states = lattice.densities[lattice.columns, points].T.astype(float), len(lattice.columns)
    moves = np.zeros((len(densities), n_states, n_states))
    moves[1:, *lattice.edges.T] = lattice.chances[chain, lattice.contexts[points][1:]]
    steps = (moves + np.eye(n_states) * (1 - moves.sum(axis=2, keepdims=True))) * densities[:, None, :]
    before, after, ln_p = [lattice.start[chain]], [lattice.end[chain]], 0.0
    for step, from_the_end in zip(steps, steps[::-1], strict=True):
        total = np.sum(before[-1] @ step)
        ln_p += np.log(total)
        before.append(before[-1] @ step / total)
        after.insert(0, from_the_end @ after[0] / np.sum(from_the_end @ after[0]))
    pairs = np.array(before[:-1])[:, :, None] * steps * np.array(after[1:])[:, None, :]
    pairs /= pairs.sum(axis=(1, 2), keepdims=True)
    return ln_p, pairs.sum(axis=1), pairs


@given(st.integers(0, 10_000), st.lists(st.sampled_from([2, 15, 16, 17, 333, 2048, 2049]), min_size=1, max_size=3))
def test_blocks_side_by_side_equal_the_plain_recursion_for_chains_of_any_lengths(seed, lengths):
    rng, makeup = np.random.default_rng(seed), Makeup(strays=(priors.AT_A_SITE,))
    dataset = Dataset(tuple(Bead("", np.zeros((1, n, 2)), DT_S) for n in lengths), changes_s=(rng.uniform(0, 3),))
    densities = np.exp(rng.uniform(0, 4, (3, sum(lengths)))).astype(np.float32)
    gates = rng.integers(0, 3, sum(lengths)).astype(np.uint16)
    chains = Chains.of(dataset, makeup, np.arange(len(lengths)), densities, gates)
    scheme = Scheme(2, many_beads=True, n_periods=2)
    recursion = Recursion(
        dataset, Kinetics(scheme, rng.uniform(-2, 1, len(scheme.priors)), np.array([[1, 0.6], [1, 1]]))
    )
    ln_p, posterior, counts = recursion.smooth(chains, rows=np.arange(6))
    for chain, (first, stop) in enumerate(pairwise(chains.bounds)):
        wanted_ln_p, wanted_posterior, pairs = plain_forward_backward(recursion.lattice(chains), chain)
        assert ln_p[chain] == pytest.approx(wanted_ln_p, abs=1e-4)
        assert pytest.approx(wanted_posterior, abs=1e-5) == posterior[:, first:stop].T
        n_formed = np.bincount(chains.periods[first:stop], pairs[:, 0, 1] + pairs[:, 3, 4], minlength=2)
        assert counts.made[chain, :, 0] == pytest.approx(n_formed, rel=1e-5, abs=1e-9)


def test_two_kinds_of_loop_equal_the_sum_over_all_paths():
    """Seven loops in ten end at 5 per second, and the others at 1. So the brief ones hold 1.4 parts of 4.4."""
    bead, chain = with_any_densities(7, 2, seed=0)
    named = {"0 to 1": np.log(4), "1 to 0": 0.0, "brief 1": logit(0.7), "speed 1": np.log(5)}
    kinetics = Kinetics.of(Scheme(2, two_kinds=frozenset([1])), named, ALWAYS_OPEN)
    moves_per_s = [[0, 4 * 0.7, 4 * 0.3], [5, 0, 0], [1, 0, 0]]
    wanted = sum_over_paths([0.5, 0.7 / 4.4, 1.5 / 4.4], moves_per_s, chain.densities[[0, 1, 1]], np.ones(3))
    assert Recursion(Dataset((bead,)), kinetics).ln_p(chain)[0] == pytest.approx(np.log(wanted))
    assert kinetics.flows().tau_lb_s == pytest.approx(0.7 / 5 + 0.3)


@pytest.mark.parametrize("leaves", [False, True])
def test_dormancy_and_loss_equal_the_sum_over_all_paths(leaves):
    bead, chain = with_any_densities(5, 2, seed=1, leaves=leaves)
    rates = {"0 to 1": 3, "1 to 0": 1, "waking": 2, "retiring": 0.5, "loss unlooped": 0.1, "loss looped": 4}
    named = {name: np.log(rate) for name, rate in rates.items()} | {"dormant": logit(0.4), "inactive": logit(0.2)}
    kinetics = Kinetics.of(Scheme(2, many_beads=True, loss=True, wakes=True, retires=True), named, ALWAYS_OPEN)
    # The states are unlooped, looped, waiting, inactive and lost.
    moves_per_s = [[0, 3, 0, 0.5, 0.1], [1, 0, 0, 0, 4], [2, 0, 0, 0, 0.1], [0, 0, 0, 0, 0.1], [0, 0, 0, 0, 0]]
    start = [0.8 * 0.6 * 0.25, 0.8 * 0.6 * 0.75, 0.8 * 0.4, 0.2, 0]
    densities = np.vstack([chain.densities[[0, 1, 0, 0]], np.ones(5)])
    wanted = sum_over_paths(start, moves_per_s, densities, [not leaves] * 4 + [leaves])
    assert Recursion(Dataset((bead,)), kinetics).ln_p(chain)[0] == pytest.approx(np.log(wanted))


def test_the_dna_goes_on_switching_behind_a_stray():
    bead, chain = with_any_densities(6, 3, seed=2, makeup=Makeup(strays=(priors.AT_A_SITE,)))
    kinetics = Kinetics.of_rates(np.array([[0, 3.0], [2, 0]]), ALWAYS_OPEN)
    away, back = 1 / priors.AT_A_SITE.entering_s, 1 / priors.AT_A_SITE.lasting_s
    moves_per_s = [[0, 3, away, 0], [2, 0, 0, away], [back, 0, 0, 3], [0, back, 2, 0]]
    wanted = sum_over_paths([0.5, 0.5, 0, 0], moves_per_s, chain.densities[[0, 1, 2, 2]], np.ones(4))
    assert Recursion(Dataset((bead,)), kinetics).ln_p(chain)[0] == pytest.approx(np.log(wanted))


def test_a_beads_likelihood_is_the_sum_over_its_readings():
    bead, sound = with_any_densities(5, 2, seed=3)
    _, junk = with_any_densities(5, 1, seed=4, makeup=Makeup(junk=True))
    junk.gates[:] = 0
    named = {"0 to 1": np.log(3), "1 to 0": 0.0, "junk": logit(0.1), "inactive": logit(0.2)}
    kinetics = Kinetics.of(Scheme(2, many_beads=True, junk=True), named, ALWAYS_OPEN)
    found = RatesAndReadings.of(Dataset((bead,)), kinetics, [sound, junk])
    if_active = sum_over_paths([0.25, 0.75], [[0, 3], [1, 0]], sound.densities, np.ones(2))
    if_inactive, if_junk = (np.prod(chain.densities[0], dtype=float) for chain in (sound, junk))
    parts = np.array([0.9 * (0.8 * if_active + 0.2 * if_inactive), 0.1 * if_junk])
    assert found.ln_p_of_beads == pytest.approx([np.log(parts.sum())])
    assert found.weights == pytest.approx(parts / parts.sum())


@given(st.integers(0, 10_000), st.sampled_from([(), (1,), (2, 0)]), st.booleans())
def test_the_gradient_by_fishers_identity_equals_that_by_differences(seed, two_kinds, in_time):
    rng, model = np.random.default_rng(seed), Model(DT_S, (*PAPER.states, TIGHT))
    fields = harmonic(400, rng.uniform(100, 350), seed=seed).reshape(2, -1, 2)
    fields[0, 50:60] = np.nan
    dataset = Dataset((Bead("trace", fields, DT_S, model=model, leaves=in_time, unwatched_s=2.0),), (4.0,) * in_time)
    options = {"loss": in_time, "wakes": in_time, "retires": in_time, "n_periods": dataset.n_periods}
    scheme = Scheme(3, many_beads=True, two_kinds=frozenset(two_kinds), **options)
    kinetics = Kinetics(scheme, rng.uniform(-1, 0.5, len(scheme.priors)), model.openness)
    chains = given_chains(dataset, n_levels=3)

    def objective(values):
        return RatesAndReadings.of(dataset, kinetics.at(values), chains).objective

    wanted = central_differences(objective, kinetics.values, 5e-3)
    assert RatesAndReadings.of(dataset, kinetics, chains).derivatives[0] == pytest.approx(wanted, abs=1e-3)


def test_lifetimes_equal_the_mean_times_of_first_passage():
    rates = np.array([[0, 0.3, 0.1], [0.2, 0, 0.5], [0.05, 0.4, 0]])
    openness = Model(DT_S, (*PAPER.states, TIGHT)).openness
    flows, moves = Kinetics.of_rates(rates, openness).flows(), rates * openness
    returns_s = np.linalg.solve(np.diag(moves.sum(axis=1))[1:, 1:] - moves[1:, 1:], np.ones(2))
    wanted = 1 / rates[0].sum(), moves[0, 1:] @ returns_s / moves[0].sum(), 1 / moves[0].sum()
    assert (flows.tau_lf_s, flows.tau_lb_s, flows.mean_dwell_s[0]) == pytest.approx(wanted)


@pytest.mark.parametrize("n_states", [2, 3])
def test_a_surface_equals_the_likelihood_at_each_of_its_points(n_states):
    model, xy = Model(DT_S, (*PAPER.states, TIGHT)[:n_states]), nd.simulate_trace(PAPER, 3000, 2, 3, seed=0)[0]
    xy[200:260] = np.nan
    recursion, chain = with_a_model(xy, model, np.random.default_rng(0).uniform(0.05, 0.3, (n_states, n_states)))
    surfaces = Surfaces.of(recursion.dataset, recursion.kinetics, [chain], np.zeros(1))
    grid = surfaces.grid
    for i, j in ((0, 0), (7, 7), (15, 3), (15, 15)):
        there = Recursion(recursion.dataset, grid.kinetics.scaled(grid.forming[i], grid.breaking[j]))
        assert surfaces.active[0, i, j] == pytest.approx(there.ln_p(chain)[0], abs=1e-4)  # Of single precision.


def test_the_profile_equals_the_closed_form_for_states_that_are_seen_exactly():
    """Twelve beads each show 5 loops in 50 s unlooped and 100 s looped. Eight show none in 150 s."""
    centre = Kinetics.of(Scheme(2, many_beads=True), {"0 to 1": np.log(0.13), "1 to 0": np.log(0.04)}, ALWAYS_OPEN)
    grid = Grid.around(centre, Dataset((Bead("", harmonic(5000)[None], DT_S),)))
    forming, breaking = np.meshgrid(0.13 * np.exp(grid.forming), 0.04 * np.exp(grid.breaking), indexing="ij")
    looping, still = 5 * np.log(forming * breaking) - 50 * forming - 100 * breaking + 500, -150 * forming
    profile = Profile.of(Surfaces(grid, np.array([looping] * 12 + [still] * 8), np.zeros(20), np.full(20, -1e9)))
    flows = profile.kinetics.flows()
    assert (flows.tau_lf_s, flows.tau_lb_s) == pytest.approx((10, 20), rel=0.005)
    assert profile.best[2] == pytest.approx(0.6, abs=0.005) and not profile.heterogeneous.any()
    drop = stats.chi2.ppf(0.95, 1) / 2
    of_rate = [optimize.brentq(lambda x: 60 * (x - np.expm1(x)) + drop, *side) for side in ((-2, 0), (0, 2))]
    assert profile.region.limits(1) - profile.best[1] == pytest.approx(of_rate, abs=0.005)

    def fall(share):
        return stats.binom.logpmf(12, 20, share) - stats.binom.logpmf(12, 20, 0.6) + drop

    of_share = [optimize.brentq(fall, *side) for side in ((0.01, 0.6), (0.6, 0.99))]
    assert profile.region.limits(2) == pytest.approx(of_share, abs=0.005)


def test_the_fit_is_the_maximum_and_its_limits_lie_on_the_profile():
    xy = nd.simulate_trace(PAPER, 6000, 4, 6, seed=2)[0]
    fit = nd.fit(xy, DT_S, PAPER)

    def cost(tau_lf, tau_lb):
        recursion, chain = with_a_model(xy, PAPER, [[0, 1 / tau_lf], [1 / tau_lb, 0]])
        return -recursion.ln_p(chain)[0] - (len(xy) - 1) * np.log(PAPER.floor)

    best = optimize.minimize(lambda ln: cost(*np.exp(ln)), [1, 1], method="Nelder-Mead")
    assert (fit.tau_lf, fit.tau_lb) == pytest.approx(np.exp(best.x), rel=5e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    for limit in fit.tau_lb_interval:
        profile = optimize.minimize_scalar(cost, bounds=(0.5, 50), args=(limit,)).fun
        assert profile - best.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.02)


def test_readings_that_climb_to_one_place_are_counted_once():
    dataset = Dataset(tuple(Bead(str(seed), harmonic(1000, seed=seed)[None], DT_S).trimmed() for seed in range(20)))
    windows = [Windows.of(bead) for bead in dataset.beads]
    climber = Climber(windows, silent)
    once = climber.iterate(one_level(dataset, windows, np.nan))[0]
    listed = list(once.candidate.each_reading())
    copies = [(bead, makeup, own | {"size": own["size"] + 0.025}) for bead, makeup, own in listed]
    twice = climber.iterate(once.candidate.with_readings(listed + copies))[0]
    assert twice.objective == pytest.approx(once.objective, abs=0.3)


@pytest.mark.parametrize(("junk", "is_free"), [(True, [True, True, True, False]), (False, [True, False, False, False])])
def test_only_junk_may_be_shortened_less_than_the_protein_shortens_all_dna(junk, is_free):
    control = Bead("control", harmonic(5000)[None], DT_S)
    traits, makeup = Traits.of([Bead("bead", control.fields, DT_S, control=control)] * 4), Makeup(junk)
    emissions = Emissions.first_guess(np.log(control.rms_nm), -1, 0, DT_S)
    shared = {name: np.full((4, 1), value) for name, value in (emissions.values | {"compaction": 0.2}).items()}
    own = dict.fromkeys(makeup.names, np.zeros((4, 1))) | {"size": -np.array([[0.2], [0.1], [0.0], [0.3]])}
    *_, against_the_control = emissions.own_residuals(shared, own, makeup, traits)
    assert (np.abs(against_the_control.ravel()) < 0.01).tolist() == is_free

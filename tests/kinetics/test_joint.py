"""The joint fit, on autoregressive tethers that owe nothing to the package, and against closed forms."""

import numpy as np
import pytest
from helpers import IN_NM, harmonic, switching

import napari_dhmm as nd
from napari_dhmm.kinetics.bead import Bead
from napari_dhmm.kinetics.field import Options, fit_field
from napari_dhmm.kinetics.growing import GrowingPool
from napari_dhmm.pipeline.run import refit
from scripts.validation.scenarios import SCENARIOS

DT_S, LEVELS_NM = 0.04, np.array([300, 200, 130])
STILL = IN_NM.replace(drift="none")


def paths(n_beads, n, dwells_s, seed=0):
    """The first stretch is dropped, so that the beads start at equilibrium."""
    steps = np.array(dwells_s) / DT_S
    lead = int(5 * steps.max())
    return [switching(n + lead, steps, seed=1000 * seed + bead)[lead:] for bead in range(n_beads)]


def field(states, scales=None, seed=0):
    scales = np.exp(np.random.default_rng(seed).normal(0, 0.03, len(states))) * (1 if scales is None else scales)
    beads = [harmonic(len(own), LEVELS_NM[own] * scales[at], 0.6, 1000 * seed + at) for at, own in enumerate(states)]
    return np.stack(beads, axis=1)


def true_dwells_s(states):
    looped = np.array(states) > 0
    changes = np.diff(looped.astype(int))
    return np.sum(~looped) * DT_S / np.sum(changes == 1), np.sum(looped) * DT_S / np.sum(changes == -1)


def pooled(result):
    return result.population.set_index("quantity")


@pytest.fixture(scope="module")
def short_field():
    """Each bead is seen for less than two lifetimes, so that some never switch."""
    states = paths(30, 2000, [60, 60])
    return states, nd.analyze(field(states), STILL)


def test_briefly_seen_beads_give_the_lifetimes_of_their_true_states(short_field):
    states, result = short_field
    table = pooled(result)
    assert table.value[["mean_unlooped_dwell_s", "tau_lb_s"]].tolist() == pytest.approx(true_dwells_s(states), rel=0.15)
    assert table.value["looping_probability"] == pytest.approx(np.mean(states), abs=0.01)
    assert table.value["looping_probability"] == pytest.approx(result.summary.looped_fraction.mean())
    assert not table.heterogeneous.any() and table.value["active_fraction"] == 1
    assert result.shared_states.rms_nm.tolist() == pytest.approx([300, 200], rel=0.02)
    assert 1 / result.shared_rates.rate_per_s[1] == pytest.approx(table.value["tau_lb_s"])


def test_a_bead_that_stayed_looped_is_reported_so_without_a_control(short_field):
    states, result = short_field
    stayed = {bead: own[0] for bead, own in enumerate(states) if np.ptp(own) == 0}
    assert set(stayed.values()) == {0, 1}
    assert result.summary.looped_fraction[list(stayed)].tolist() == list(stayed.values())


def test_a_refit_without_a_bead_and_a_span_equals_a_fresh_fit(short_field):
    states, result = short_field
    edited = STILL.replace(exclude=[3], exclude_span=[(5, 10, 30)])
    fresh = nd.analyze(field(states), edited)
    again = refit(result, edited)
    assert again.population.value.tolist() == pytest.approx(fresh.population.value.tolist(), rel=0.01)
    assert 3 not in set(again.kinetics.bead)


def test_leaving_out_the_only_bead_that_loops_leaves_one_state():
    result = nd.analyze(field([*paths(1, 4000, [8, 8]), *np.zeros((4, 4000), int)]), STILL)
    assert len(result.shared_states) == 2
    assert len(refit(result, STILL.replace(exclude=[0])).shared_states) == 1


def test_inactive_beads_are_counted_and_kept_out_of_the_rates():
    states = paths(10, 6000, [12, 12])
    result = nd.analyze(field([*states, *np.zeros((6, 6000), int)]), STILL)
    table = pooled(result)
    assert table.value["active_fraction"] == pytest.approx(10 / 16, abs=0.01)
    assert table.value["mean_unlooped_dwell_s"] == pytest.approx(true_dwells_s(states)[0], rel=0.15)
    assert table.value["looping_probability_active"] == pytest.approx(np.mean(states), abs=0.01)
    assert table.value["looping_probability"] == pytest.approx(np.mean(states) * 10 / 16, abs=0.01)
    assert (result.summary.p_active < 0.5).tolist() == [False] * 10 + [True] * 6
    assert not table.heterogeneous.any()


@pytest.mark.parametrize("n_small", [2, 6])
def test_two_sizes_of_bead_are_not_looping(n_small):
    result = nd.analyze(field(np.zeros((12, 2500), int), np.where(np.arange(12) < n_small, 0.75, 1)), STILL)
    assert set(result.summary.verdict) == {"no_transitions"} and not result.summary.looped_fraction.any()
    assert len(result.shared_states) == 1


@pytest.mark.parametrize(("scale", "loops"), [(0.45, False), (LEVELS_NM[1] / LEVELS_NM[0], False), (1.5, True)])
def test_a_tether_off_the_shared_levels_is_set_apart_and_fitted_alone(scale, loops):
    """One just as short as the loop, but for twenty looped lifetimes on end, is no loop either."""
    states = paths(9, 4000, [8, 8])
    xy = field([*states[:8], states[8] * loops], np.r_[np.ones(8), scale])
    result = nd.analyze(xy, STILL)
    assert result.summary.pooled.tolist() == [True] * 8 + [False]
    assert (result.beads.status[8], result.beads.reason[8].split(":")[0]) == (
        ("ok", "Set apart") if loops else ("junk", "Junk")
    )
    assert result.summary.verdict[8] == ("looping" if loops else "no_transitions")
    assert pooled(result).value["looping_probability"] == pytest.approx(np.mean(states[:8]), abs=0.01)
    assert len(result.shared_states) == 2 and nd.analyze(xy, STILL.replace(include=[8])).summary.pooled.all()


def test_many_beads_that_are_always_short_do_not_widen_the_spread_until_they_count_as_unlooped():
    result = nd.analyze(field([*paths(12, 4000, [8, 8]), *np.ones((4, 4000), int)]), STILL)
    assert result.summary.pooled.tolist() == [True] * 12 + [False] * 4
    assert pooled(result).value["active_fraction"] == 1


def test_one_bead_that_sometimes_moves_more_widely_does_not_make_the_others_looped():
    glitch = np.where((np.arange(4000) // 300) % 4 == 1, 0, 1)
    result = nd.analyze(field([glitch, *np.ones((9, 4000), int)]), STILL)
    assert not result.summary.looped_fraction.any()
    assert np.mean((result.tracks.flag[result.tracks.bead == 0] == "disturbed") == (glitch == 0)) > 0.95


def test_oval_beads_with_steps_of_their_own_share_the_states():
    states = paths(6, 4000, [10, 10])
    beads = [
        harmonic(4000, LEVELS_NM[own], memory, at)
        for at, (own, memory) in enumerate(zip(states, np.linspace(0.45, 0.75, 6), strict=True))
    ]
    result = nd.analyze(np.stack(beads, axis=1) * 1.09 ** np.array([[1, -1], [0, 0], [-1, 1]] * 2), STILL)
    assert len(result.shared_states) == 2 and result.summary.pooled.all()
    assert min(np.mean(result.bead(bead).states == own) for bead, own in enumerate(states)) > 0.95


def test_a_state_means_the_same_in_a_bead_that_visits_only_some():
    states = [*paths(4, 6000, [12, 12, 12]), 2 * paths(1, 6000, [12, 12], seed=1)[0], np.full(6000, 0)]
    result = nd.analyze(field(states), STILL)
    assert result.shared_states.rms_nm.tolist() == pytest.approx(LEVELS_NM, rel=0.04)
    assert np.mean(result.bead(4).states == states[4]) > 0.95
    rates = result.shared_rates
    assert len(rates) == 6 and (rates.rate_low_per_s < rates.rate_per_s).all()
    assert (rates.rate_per_s < rates.rate_high_per_s).all()


def test_a_bead_that_visits_only_some_states_has_lifetimes_as_sharp_as_alone():
    states = paths(6, 3000, [8, 8])
    result = nd.analyze(field(states[:3] + [2 * own for own in states[3:]]), STILL)
    assert len(result.shared_states) == 3
    for bead in (1, 4):
        view = result.bead(bead)
        assert view.fit.tau_lb_interval == pytest.approx(nd.fit(view.usable_nm, DT_S).tau_lb_interval, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("n_looping", [0, 2, 18])
def test_a_field_that_is_searched_on_a_sample_keeps_its_loops_and_its_strays_apart(n_looping):
    """Of 24 beads the last six are often held off their anchors, each to another side."""
    states = paths(24, 7500, [20, 10])
    states[n_looping:18] = [0 * states[0]] * (18 - n_looping)
    xy_nm, angles = field(states), np.arange(6)
    xy_nm[:, 18:] += 110 * np.transpose(states[18:])[..., None] * np.column_stack([np.cos(angles), np.sin(angles)])
    result = nd.analyze(xy_nm, STILL)
    assert result.summary.bead[result.summary.verdict == "looping"].tolist() == list(range(n_looping))
    if n_looping:
        lifetime = pooled(result).loc["tau_lb_s"]
        assert lifetime.low < true_dwells_s(states[:n_looping])[1] < lifetime.high


@pytest.mark.slow
def test_a_large_field_shows_a_further_loop_that_one_bead_in_ten_makes_once():
    states = paths(120, 7500, [20, 12])
    for own in states[::10]:
        start = np.flatnonzero(own[1000:])[0] + 1000
        own[start : start + 100] = 2
    result = nd.analyze(field(states), STILL)
    assert result.shared_states.rms_nm.tolist() == pytest.approx(LEVELS_NM, rel=0.05)


@pytest.mark.slow
def test_loops_are_found_where_every_first_guess_goes_to_spells_in_an_oval():
    (scenario,) = (one for one in SCENARIOS if one.name == "Loops and spells in an oval")
    recording = scenario.make(np.random.default_rng([100_034, *scenario.name.encode()]), scenario.setups[0])
    lifetime = pooled(nd.analyze(recording.tracks, nd.Settings(**recording.options))).loc["tau_lb_s"]
    assert lifetime.low < recording.truth["tau_lb_s"] < lifetime.high


def test_a_bead_with_points_but_no_steps_is_too_short_and_one_that_never_moves_is_refused():
    states = paths(4, 2500, [8, 8])
    xy = field(states)
    xy[np.arange(len(xy)) % 8 > 0, 1] = np.nan
    result = nd.analyze(xy, STILL)
    assert result.summary.verdict[1] == "too_short" and result.summary.pooled.tolist() == [True, False, True, True]
    assert pooled(result).value["looping_probability"] == pytest.approx(np.mean(np.delete(states, 1, 0)), abs=0.01)
    xy[:, 1] = 5
    with pytest.raises(nd.DhmmError, match="Bead 1 does not move"):
        nd.analyze(xy, STILL.replace(include=[1]))


def test_beads_that_differ_are_called_so_and_still_get_typical_lifetimes():
    result = nd.analyze(field(paths(6, 5000, [4, 4]) + paths(6, 5000, [16, 16], seed=1)), STILL)
    row = pooled(result).loc["tau_lb_s"]
    assert row.heterogeneous and row.low < 8 < row.high and row.spread == pytest.approx(np.log(2), abs=0.2)
    assert "do not share one kinetics" in " ".join(result.warnings)


def test_beads_that_all_start_unlooped_are_not_forced_to_equilibrium():
    states = [switching(2500, [500, 2500], seed=bead) for bead in range(30)]
    result = nd.analyze(field(states), STILL)
    assert "did not start at equilibrium" in " ".join(result.warnings)
    lifetimes = pooled(result).value[["mean_unlooped_dwell_s", "tau_lb_s"]].tolist()
    assert lifetimes == pytest.approx(true_dwells_s(states), rel=0.12)


def test_a_given_model_is_used_as_it_is_and_the_rates_are_pooled(paper):
    xy = np.stack([nd.simulate_trace(paper, 3000, 20, 30, seed=seed)[0] for seed in range(12)], axis=1)
    result = nd.analyze(xy, STILL.replace(model="beausang2007"))
    table = pooled(result)
    assert all(result.bead(bead).fit.model == paper for bead in range(12))
    assert table.low["tau_lf_s"] < 20 < table.high["tau_lf_s"] and table.low["tau_lb_s"] < 30 < table.high["tau_lb_s"]


@pytest.mark.parametrize("n_beads", [1, 4])
def test_a_fit_that_is_extended_piece_by_piece_equals_the_fit_of_the_whole(paper, n_beads):
    # Evenly long dwells give no ground for a second component, which only learning anew would find.
    changes = [
        (15 * turn + at_s, *taus) for turn in range(16) for at_s, taus in ((0, (np.inf, 0.5)), (6, (0.5, np.inf)))
    ]
    traces = [nd.simulate_trace(paper, 6000, 6, 9, changes=changes, seed=seed)[0][None] for seed in range(n_beads)]

    def fitted(stop):
        # Within one recording, beads that switch at the same times would be refused.
        beads = tuple(Bead(str(at), xy[:, :stop], DT_S, model=paper, recording=str(at)) for at, xy in enumerate(traces))
        return fit_field(beads, Options()).pool

    running, whole = GrowingPool.of(fitted(3000)), fitted(6000)
    for start in range(3000, 6000, 750):
        pieces = [Bead(str(at), xy[:, start : start + 750], DT_S, start * DT_S) for at, xy in enumerate(traces)]
        running = running.extended({piece.name: piece for piece in pieces})
    for name, wanted in whole.population.quantities.items():
        got = running.population.quantities[name]
        assert (got.value, got.low, got.high) == pytest.approx(
            (wanted.value, wanted.low, wanted.high), rel=0.03, abs=0.01, nan_ok=True
        )
    own = whole.results[-1].combined
    assert running.fits_so_far()[n_beads - 1].tau_lb_interval == pytest.approx(own.tau_lb_interval, rel=0.02)
    assert running.fits_so_far()[n_beads - 1].n_events == pytest.approx(own.n_events, abs=2)


def test_a_running_fit_with_a_given_model_loops_only_where_the_final_one_does(paper):
    """A control with one dip, which the path shows but which does not pay for two lifetimes."""
    verdicts = []
    for seed in range(12):
        changes = [(60, 0.05, np.inf), (60.3 + 0.1 * seed, np.inf, 0.05)]
        xy = nd.simulate_trace(paper, 6000, np.inf, 1, changes=changes, seed=seed)[0][None]
        running = GrowingPool.of(fit_field((Bead("0", xy[:, :2000], DT_S, model=paper),), Options()).pool)
        running = running.extended({"0": Bead("0", xy[:, 2000:], DT_S, 2000 * DT_S)})
        verdicts.append((running.fits_so_far()[0].verdict, nd.fit(xy, DT_S, paper, keep_states=True).verdict))
    assert ("looping", "no_transitions") not in verdicts and ("no_transitions", "no_transitions") in verdicts

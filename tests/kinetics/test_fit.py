import json

import numpy as np
import pytest
from helpers import harmonic, switching

import napari_dhmm as nd
from napari_dhmm.kinetics.bead import Bead
from napari_dhmm.kinetics.inference.given import are_as_their_model
from napari_dhmm.simulate.tether import Tether

N = 20_000


def test_the_papers_model_recovers_lifetimes_and_states(paper):
    xy, states = nd.simulate_trace(paper, 29_424, 5.8, 9.9, seed=0)
    fit = nd.fit(xy, dt=0.04, model=paper)
    assert fit.verdict == "looping" and fit.converged and not fit.warnings
    assert fit.tau_lf_interval[0] < 5.8 < fit.tau_lf_interval[1]
    assert fit.tau_lb_interval[0] < 9.9 < fit.tau_lb_interval[1]
    assert np.mean(fit.states == states) > 0.985
    assert np.mean((fit.p_looped > 0.5) == states) > 0.985
    assert fit.mean_dwell_s[0] / fit.tau_lf == pytest.approx(6.9 / 5.8, rel=0.03)


def test_three_states_and_their_rates_are_learned():
    states = switching(3 * N, [400, 300, 200])
    fit = nd.fit(harmonic(3 * N, np.array([300, 210, 140])[states], 0.6), 0.04)
    assert fit.model.rms_nm == pytest.approx([300, 210, 140], rel=0.03)
    assert np.mean(fit.states == states) > 0.93
    returns_s = np.sum(states > 0) * 0.04 / np.sum((states[1:] == 0) & (states[:-1] > 0))
    assert fit.tau_lb_interval[0] < returns_s < fit.tau_lb_interval[1]
    for move, true in {(1, 0): 0.5 / 12, (2, 0): 0.5 / 8, (2, 1): 0.5 / 8}.items():
        assert 0 < fit.rates_low_per_s[move] < true < fit.rates_high_per_s[move] < 3 * true


def test_identical_fields_do_not_narrow_the_interval(paper):
    xy = nd.simulate_trace(paper, N, 5, 5, seed=1)[0]
    for model in (paper, None):
        assert nd.fit([xy, xy], 0.04, model).tau_lb_interval == pytest.approx(
            nd.fit(xy, 0.04, model).tau_lb_interval, rel=0.01
        )


def test_a_learned_model_widens_the_interval():
    xy = harmonic(6000, np.array([300, 235])[switching(6000, [60, 60])], 0.3)
    learned = nd.fit(xy, 0.04, states=2)
    given = nd.fit(xy, 0.04, learned.model)
    assert np.ptp(np.log(learned.tau_lb_interval)) > 1.02 * np.ptp(np.log(given.tau_lb_interval))


def test_fields_that_disagree_are_reported(paper):
    fields = np.array([nd.simulate_trace(paper, N, 5, 5, seed=seed)[0] for seed in (1, 2)])
    assert "fields disagree" in " ".join(nd.fit(fields, 0.04, paper).warnings)


def test_lifetimes_near_the_correlation_time_are_within_their_intervals(paper):
    fit = nd.fit(nd.simulate_trace(paper, N, 2, 0.8, seed=0)[0], 0.04, paper)
    assert fit.tau_lb_interval[0] < 0.8 < fit.tau_lb_interval[1] and fit.tau_lf_interval[0] < 2 < fit.tau_lf_interval[1]


def test_a_flickering_step_size_is_not_taken_for_a_state():
    fit = nd.fit(harmonic(N, np.array([330, 130])[switching(N, [7, 7])]), 0.04)
    assert fit.verdict == "no_transitions" and "too fast to measure" in fit.warnings[0]
    assert np.isnan(fit.tau_lf_interval).all()


@pytest.mark.slow
def test_hours_of_data_do_not_turn_the_beads_height_into_a_state():
    xyz = Tether().simulate(500_000, 0.04, np.random.default_rng(0))[0]
    fit = nd.fit(xyz[:, :2], 0.04)
    assert fit.n_states == 2 and fit.tau_lb == pytest.approx(9.9, rel=0.1)


@pytest.mark.parametrize(("taus", "bounded", "fraction"), [((np.inf, 1), "tau_lf", 0), ((1, np.inf), "tau_lb", 1)])
def test_a_control_gives_a_bound_and_no_lifetime(paper, taus, bounded, fraction):
    fit = nd.fit(nd.simulate_trace(paper, N, *taus, seed=0)[0], 0.04, paper)
    assert (fit.verdict, fit.looped_fraction, fit.n_events) == ("no_transitions", fraction, 0)
    assert np.isnan([fit.tau_lf, fit.tau_lb]).all()
    assert getattr(fit, f"{bounded}_interval") == pytest.approx((800 / 3, np.inf), rel=0.2)


@pytest.mark.parametrize("seed", [2, 3, 146, 174])
def test_a_few_odd_points_do_not_open_a_permanent_loop(paper, seed):
    """In the first two traces they are at the start, and in the others late."""
    fit = nd.fit(nd.simulate_trace(paper, 1500, 1, np.inf, seed=seed)[0], 0.04, paper)
    assert (fit.verdict, fit.looped_fraction) == ("no_transitions", 1)
    assert np.isnan(fit.tau_lb) and fit.tau_lb_interval == pytest.approx((60 / 3, np.inf), rel=0.05)


@pytest.mark.parametrize("opens_s", [0, 30])
def test_one_opening_of_two_seconds_is_seen(paper, opens_s):
    changes = [(opens_s, np.inf, 0.05), (opens_s + 2, 0.05, np.inf)]
    xy, states = nd.simulate_trace(paper, 1500, 0.05, np.inf, changes=changes, seed=0)
    fit = nd.fit(xy, 0.04, paper)
    assert fit.verdict == "looping" and np.sum(fit.states != states) < 20 < np.sum(states == 0)


def test_a_loop_that_never_breaks_bounds_its_lifetime(paper):
    fit = nd.fit(nd.simulate_trace(paper, N, np.inf, 1, changes=[(400, 1, np.inf)], seed=0)[0], 0.04, paper)
    assert np.isnan(fit.tau_lb) and fit.tau_lb_interval[0] > 100 and fit.tau_lb_interval[1] == np.inf
    assert "tau_LB > " in repr(fit)


def test_a_control_shows_that_a_bead_stayed_looped():
    looped, control = harmonic(N, 180), harmonic(N, 300, seed=1)
    assert nd.fit(looped, 0.04).looped_fraction == 0
    pinned = nd.fit(looped, 0.04, control=control)
    assert (pinned.verdict, pinned.looped_fraction) == ("no_transitions", 1)
    assert nd.fit(harmonic(N, 291, seed=2), 0.04, control=control).looped_fraction == 0
    assert "shorter than the bead" in nd.fit(control, 0.04, control=looped).warnings[0]
    looping = harmonic(N, np.array([300, 180])[switching(N, [300, 300])])
    assert "several states itself" in nd.fit(looping, 0.04, control=looping).warnings[0]


def test_a_state_that_is_insisted_on_leaves_the_lifetimes_alone():
    xy = harmonic(N, np.array([300, 180])[switching(N, [300, 300])])
    forced = nd.fit(xy, 0.04, states=3)
    assert "do not support 3" in forced.warnings[0]
    assert forced.tau_lb == pytest.approx(nd.fit(xy, 0.04).tau_lb, rel=0.1)


def test_one_wild_point_does_not_zero_the_likelihood(paper):
    xy = nd.simulate_trace(paper, N, 5, 8, seed=3)[0]
    clean = nd.fit(xy, 0.04, paper)
    xy[777] = 5000
    wild = nd.fit(xy, 0.04, paper)
    assert clean.log_likelihood - 100 < wild.log_likelihood < clean.log_likelihood
    assert wild.tau_lb == pytest.approx(clean.tau_lb, rel=0.05)


def test_gaps_keep_their_time(paper):
    xy = nd.simulate_trace(paper, 3 * N, 6, 10, seed=4)[0]
    whole = nd.fit(xy, 0.04, paper)
    xy[np.arange(len(xy)) % 20 >= 10] = np.nan  # Joining the pieces would halve the lifetimes.
    assert nd.fit(xy, 0.04, paper).tau_lb == pytest.approx(whole.tau_lb, rel=0.15)


def test_a_model_of_another_tether_is_called_out(paper):
    assert "does not describe" in " ".join(nd.fit(harmonic(N, 230), 0.04, paper).warnings)


@pytest.mark.parametrize(
    ("xy", "dt", "message"),
    [
        (harmonic(10), 0.04, "too short"),
        (np.full((500, 2), np.nan), 0.04, "too short"),
        (np.zeros((500, 3)), 0.04, r"\(n, 2\)"),
        (np.zeros((500, 2)), 0.04, "does not move"),
        (harmonic(500) + 4000, 0.04, "Subtract the anchor"),
        (harmonic(500), 0.02, "calibrate"),
        (harmonic(500), 0, "positive"),
    ],
)
def test_unusable_traces_are_refused(paper, xy, dt, message):
    with pytest.raises(nd.DhmmError, match=message):
        nd.fit(xy, dt, paper)


def test_a_short_trace_gets_no_lifetime():
    fit = nd.fit(harmonic(1000), 0.04)
    assert fit.verdict == "too_short" and np.isnan(fit.tau_lb) and "Record at least 60 s" in fit.warnings[0]


def test_calibration_returns_a_known_tether_and_survives_its_file(tmp_path):
    model = nd.calibrate(harmonic(7500, 300, 0.75), harmonic(7500, 150, 0.5, seed=1), 0.04)
    shift, along, across = model.states[0].moments(np.array([100.0, 400.0]))
    assert shift == pytest.approx([-25, -100], abs=8)
    assert [*along, *across] == pytest.approx([300 * np.sqrt((1 - 0.75**2) / 2)] * 4, rel=0.05)
    model.save(tmp_path / "model.json")
    assert nd.load_model(tmp_path / "model.json") == model
    with pytest.raises(nd.DhmmError, match="swapped"):
        nd.calibrate(harmonic(7500, 150), harmonic(7500, 300), 0.04)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "Upgrade"), ({"states": [{}]}, "not a model"), ({"dt_s": -1}, "not a model")],
)
def test_bad_model_files_are_refused(paper, tmp_path, change, message):
    (tmp_path / "model.json").write_text(json.dumps(paper.to_dict() | change))
    with pytest.raises(nd.DhmmError, match=message):
        nd.load_model(tmp_path / "model.json")


def test_repeated_splitting_finds_three_regimes_and_no_more(paper):
    xy = nd.simulate_trace(paper, 45_000, 15, 25, changes=[(700, 2, 2), (1100, 25, 15)], seed=0)[0]
    points = nd.change_points(xy, dt=0.04, model=paper)
    assert [point.time_s for point in points] == pytest.approx([700, 1100], abs=40)
    assert points[0].after.tau_lb == pytest.approx(2, rel=0.3)
    assert nd.change_points(xy[:17_000], dt=0.04, model=paper) == []


def test_checks_and_earlier_methods(paper):
    xy = nd.simulate_trace(paper, 40_000, 5.8, 9.9, seed=5)[0]
    fit = nd.fit(xy, 0.04, paper)
    check, surface, others = nd.check_model(xy, fit), nd.likelihood_surface(xy, fit), nd.compare_methods(xy, fit)
    assert check.radial_density.measured == pytest.approx(check.radial_density.modelled, abs=2e-4)
    assert check.autocorrelation.measured[:4] == pytest.approx(check.autocorrelation.modelled[:4], rel=0.1)
    measured, modelled = check.step_moments[1]
    assert measured.shift_nm[:15] == pytest.approx(modelled.shift_nm[:15], abs=15)
    inside = surface.tau_lb_s[(surface.ln_p > -2).any(axis=0)]
    assert inside[[0, -1]] == pytest.approx(fit.tau_lb_interval, rel=0.05)
    assert others.threshold_s[-1, 1] > 2 * others.threshold_s[0, 1]
    assert others.hmm_s[0, 1] < 0.75 * others.hmm_s[-2, 1]
    assert others.doubled.tau_lb == pytest.approx(fit.tau_lb, rel=0.1)


@pytest.mark.slow
def test_stray_steps_do_not_hide_that_a_bead_stayed_looped(paper):
    for seed in range(10):
        looped, control = (nd.simulate_trace(paper, 15_000, *taus, seed=seed)[0] for taus in ((5, np.inf), (np.inf, 5)))
        assert nd.fit(looped, 0.04, control=control).looped_fraction == 1


def test_a_step_shape_unlike_the_learned_one_raises_no_alarm(paper):
    assert nd.fit(nd.simulate_trace(paper, N, 5, 5, seed=0)[0], 0.04).warnings == ()


def test_a_control_need_not_be_centred():
    assert nd.fit(harmonic(N, 200), 0.04, control=harmonic(N, 200, seed=1) + np.array([100, 0])).looped_fraction == 0


def test_the_long_tail_of_a_given_model_is_no_reason_to_search_but_a_spell_off_the_anchor_is():
    model = nd.load_model("beausang2007")
    xy_nm = nd.simulate_trace(model, 29_424, 5.8, 9.9, seed=1)[0]
    assert are_as_their_model([Bead("", xy_nm[None], model.dt_s, model=model)])
    xy_nm[10_000:10_500] = 0.5 * xy_nm[10_000:10_500] + [250, 0]
    assert not are_as_their_model([Bead("", xy_nm[None], model.dt_s, model=model)])

"""What a fit says of itself, and that its intervals mean what they say."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from helpers import IN_NM, codes, harmonic, switching
from scipy.optimize import OptimizeResult

import napari_dhmm as nd
from napari_dhmm.kinetics.inference import calculus
from napari_dhmm.live.online import Calibration, Calibrations, Decoding, OnlineDecoder
from napari_dhmm.messages.diagnostics import Diagnostic
from napari_dhmm.tables import notes

STATES = switching(12_000, (250, 250))
TRACE = harmonic(len(STATES), np.array([300, 190])[STATES], 0.6)


@pytest.mark.parametrize(
    ("n_beads", "n_runs", "fewest"), [(1, 60, 52), pytest.param(5, 30, 25, marks=pytest.mark.slow)]
)
def test_intervals_cover_the_truth_and_are_no_wider_than_they_must_be(n_beads, n_runs, fewest):
    """Of 95% intervals, fewer cover in under 1% of all sets of seeds."""
    rows = []
    for run in range(n_runs):
        seeds = range(run * n_beads, (run + 1) * n_beads)
        states = [switching(6000 // n_beads + 3000, (150, 200), seed)[1500:] for seed in seeds]
        xy = [harmonic(len(own), np.array([300, 190])[own], 0.6, seed) for seed, own in zip(seeds, states, strict=True)]
        table = nd.analyze(np.stack(xy, axis=1), IN_NM.replace(drift="none", states=2)).population.set_index("quantity")
        rows.append(table.loc[["mean_unlooped_dwell_s", "tau_lb_s"], ["low", "high"]].to_numpy(float) / [[6], [8]])
    low, high = np.moveaxis(rows, 2, 0)
    assert np.sum((low < 1) & (high > 1), axis=0).min() >= fewest
    n_dwells = n_beads * len(states[0]) / 350
    assert np.median(np.log(high / low)) < 1.5 * 2 * 1.96 / np.sqrt(n_dwells)


@pytest.mark.parametrize("share", [0.4, 0.6])
def test_gaps_are_not_taken_for_dwells_too_brief_to_see(paper, share):
    xy = nd.simulate_trace(paper, 40_000, 6, 10, seed=0)[0]
    xy[np.arange(len(xy)) % 2500 < share * 2500] = np.nan
    fit = nd.fit(xy, 0.04, paper)
    assert not any(kind.strong for kind in fit.components) and fit.tau_lb_interval[0] < 10 < fit.tau_lb_interval[1]


def test_steady_kinetics_with_two_kinds_of_loop_have_no_change_point(paper):
    n_found = 0
    for seed in range(23):
        rng = np.random.default_rng(seed)
        dwells_s = rng.exponential(np.column_stack([np.full(99, 12), rng.choice([3, 40], 99, p=[0.8, 0.2])]))
        changes = [(at_s, *((0.05, np.inf), (np.inf, 0.05))[at % 2]) for at, at_s in enumerate(np.cumsum(dwells_s))]
        xy = nd.simulate_trace(paper, 25_000, np.inf, 0.05, changes=changes, seed=seed)[0]
        n_found += bool(nd.change_points(xy, 0.04, paper))
    assert n_found <= 2


def test_a_bead_that_begins_to_loop_late_has_a_change_point(paper):
    xy = nd.simulate_trace(paper, 30_000, np.inf, 10, changes=[(650, 6, 10)], seed=0)[0]
    assert [point.time_s for point in nd.change_points(xy, 0.04, paper)] == pytest.approx([650], abs=30)


def test_the_map_of_an_oval_bead_is_kept_saved_and_used(tmp_path):
    oval = TRACE * [1.1, 1 / 1.1]
    nd.analyze(oval, IN_NM.replace(drift="none")).save(tmp_path)
    fit, of_the_round_bead = nd.load(tmp_path).bead(0).fit, nd.fit(TRACE, 0.04)
    assert fit.rounding == pytest.approx(np.diag([1 / 1.1, 1.1]), abs=0.02)
    assert nd.fit(oval, 0.04).log_likelihood == pytest.approx(of_the_round_bead.log_likelihood, abs=5)
    wanted = nd.check_model(TRACE, of_the_round_bead).step_moments[0][0].sd_across_nm[:10]
    assert nd.check_model(oval, fit).step_moments[0][0].sd_across_nm[:10] == pytest.approx(wanted, rel=0.06)
    assert nd.likelihood_surface(oval, fit).ln_p == pytest.approx(
        nd.likelihood_surface(TRACE, of_the_round_bead).ln_p, abs=0.5
    )

    def decoded_live(xy, rounding):
        decoder, decoding = (
            OnlineDecoder(0.04, 1, False),
            Decoding(fit.model, None, rounding),
        )
        decoder.step(ids := np.zeros(1, int), xy[:1, None])
        decoder.calibrate(Calibrations.of({0: Calibration(np.zeros((1, 2)), 250, True, False, decoding)}), np.zeros(2))
        return [decoder.step(ids, point[None, None])[2].item() for point in xy[:3000]]

    assert decoded_live(TRACE * [2, 0.5], np.diag([0.5, 2]))[50:] == decoded_live(TRACE, np.eye(2))[50:]


def test_an_calculusr_that_fails_is_reported(monkeypatch):
    def gives_up(loss, start, **_):
        value, gradient = loss(start)
        return OptimizeResult(x=start, fun=value, jac=gradient, success=False)

    model = nd.fit(TRACE, 0.04).model
    monkeypatch.setattr(calculus, "minimize", gives_up)
    fast = nd.fit(harmonic(12_000, np.array([300, 190])[switching(12_000, (50, 50))], 0.6), 0.04, model)
    assert "rates_not_converged" in codes(fast) and not fast.converged


def test_a_diagnostic_survives_json_and_names_each_interfaces_own_remedy():
    found = Diagnostic("disturbed", {"share": np.float32(0.25), "limits": np.array([1, np.inf])}).of_bead("a: {b}")
    assert Diagnostic(**json.loads(json.dumps(asdict(found), allow_nan=False))) == found
    assert found.line().startswith("Bead a: {b}: 25") and found.line().endswith("--keep-states a: {b} counts them.")
    assert "--" not in found.sentence("dock") + found.sentence("python") and "25.0%" in found.sentence("dock")


def test_exactly_one_minute_is_long_enough():
    assert nd.fit(TRACE[:1500], 0.04).verdict != "too_short" == nd.fit(TRACE[:1400], 0.04).verdict


@pytest.mark.parametrize("factor", [2, 3])
def test_wrong_units_with_a_given_model_are_called_so_and_not_left_out(paper, factor):
    found = codes(nd.fit(factor * nd.simulate_trace(paper, 7500, 10, 10, seed=2)[0], 0.04, paper))
    assert "model_mismatch" in found and "disturbed" not in found


@pytest.mark.parametrize(("factors", "said"), [([1.4], True), ([1.4, 1.4, 1], True), ([1.4, 1, 1], False)])
def test_a_given_model_that_fails_most_beads_is_in_the_headline(paper, factors, said):
    traces = [factor * nd.simulate_trace(paper, 5000, 6, 10, seed=seed)[0] for seed, factor in enumerate(factors)]
    result = nd.analyze(np.stack(traces, axis=1), nd.Settings(units="nm", frame_interval=0.04, model="beausang2007"))
    assert any("so they have no lifetimes" in line for line in notes.headline(result)) == said


@pytest.mark.parametrize("factor", [0.6, 0.85, 1.4])
def test_a_model_that_does_not_fit_gives_no_wrong_lifetime_in_any_table(paper, factor, tmp_path):
    traces = [factor * nd.simulate_trace(paper, 7500, 6, 9, seed=seed)[0] for seed in range(3)]
    settings = IN_NM.replace(model="beausang2007", change_points=True)
    nd.analyze(np.stack(traces, axis=1), settings).save(tmp_path)
    result = nd.load(tmp_path)
    assert set(result.kinetics.verdict) == {"misfit"}
    assert result.kinetics.filter(like="tau_").isna().all(axis=None)
    assert result.population.value.isna().all()
    for table in (result.rates, result.shared_rates, result.dwells, result.regimes, result.components):
        assert table.empty


@pytest.mark.parametrize("control", [np.zeros((0, 2)), np.full((500, 2), np.nan), TRACE[:6]])
def test_a_control_without_steps_is_refused(control):
    with pytest.raises(nd.DhmmError, match="The control has only"):
        nd.fit(TRACE, 0.04, control=control)


@pytest.mark.parametrize("factors", [(1, np.nan), (np.nan, 1), (1, 1, 1)])
def test_an_empty_or_a_third_field_raises_no_alarm(factors):
    fit = nd.fit(np.multiply.outer(factors, TRACE), 0.04)
    assert fit.verdict == "looping" and "fields_disagree" not in codes(fit)


def test_notes_that_differ_in_more_than_numbers_are_not_said_as_one():
    faults = {0: ["is missing", "loops"], 1: ["loops"], 2: ["loops"]}
    found = {bead: [Diagnostic("control_not_used", {"fault": one}) for one in own] for bead, own in faults.items()}
    shared, own = notes.grouped(found, 3)
    assert shared.startswith("All 3 beads: Its control loops") and own.startswith("Bead 0: Its control is missing")


@pytest.mark.parametrize("share", [0.5, 0.7])
def test_intervals_cover_with_most_points_missing(share):
    covered = []
    for seed in range(0, 30, 6):
        beads = [
            harmonic(15_000, np.array([300, 200])[switching(15_000, (500, 300), at)], seed=at)
            for at in range(seed, seed + 6)
        ]
        xy_nm = np.stack(beads, axis=1)
        xy_nm[np.random.default_rng(seed).random(xy_nm.shape[:2]) < share] = np.nan
        pooled = nd.analyze(xy_nm, IN_NM).population.set_index("quantity").loc[["mean_unlooped_dwell_s", "tau_lb_s"]]
        covered += list((pooled.low < [20, 12]) & (pooled.high > [20, 12]))
    assert sum(covered) >= 9

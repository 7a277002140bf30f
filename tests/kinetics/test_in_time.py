"""Experiments in time: periods, changes, dormant tethers, flows and loss.

The tethers are autoregressive, and owe nothing to the package's simulator.
"""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, codes, harmonic, run, shared, switching
from scipy.io import loadmat

import napari_dhmm as nd
from napari_dhmm.kinetics.summary.checks import likelihood_surface
from napari_dhmm.kinetics.summary.timeline import Blocks, Timeline
from napari_dhmm.tables import notes
from napari_dhmm.tables.answer import Answer
from napari_dhmm.traces.endings import releases

N, DT_S = 12_000, 0.04
LEVELS_NM = np.array([300.0, 200.0])
NEVER = None


def states_in_turn(seed, *parts):
    """Each part is a number of points, and the mean dwells in it."""
    return np.concatenate(
        [switching(n, dwells, 100 * seed + at) if dwells else np.zeros(n, int) for at, (n, dwells) in enumerate(parts)]
    )


def field(states):
    return np.stack([harmonic(len(own), LEVELS_NM[own], seed=seed) for seed, own in enumerate(states)], axis=1)


def true_dwells_s(states):
    states = np.array(states)
    moves = np.diff(states)
    return np.array([np.sum(states == 0) / np.sum(moves == 1), np.sum(states == 1) / np.sum(moves == -1)]) * DT_S


def dwells_s(table):
    return table.set_index("quantity").value[["mean_unlooped_dwell_s", "tau_lb_s"]].to_numpy()


def value(result, quantity):
    return result.population.set_index("quantity").value[quantity]


def test_blocks_count_what_a_loop_over_the_points_counts():
    rng, edges = np.random.default_rng(0), np.array([0, 700, 1500, 3000])
    paths = [switching(3000, (60, 40), seed) for seed in range(3)]
    known = [~np.repeat(rng.random(30) < 0.2, 100) for _ in paths]
    bounds = np.cumsum([0, *map(len, paths)])
    timelines = Timeline.of_chains(np.concatenate(paths), np.concatenate(known), bounds, DT_S, np.zeros(len(paths)))
    blocks = Blocks.of(timelines, edges * DT_S)
    switches, times_s = np.diff(blocks.totals())
    for bead, (path, seen) in enumerate(zip(paths, known, strict=True)):
        leaves = np.r_[(path[1:] != path[:-1]) & seen[1:], False]
        for state in (0, 1):
            own = seen & (path == state)
            assert times_s[state, bead] == pytest.approx(np.add.reduceat(own, edges[:-1], dtype=int) * DT_S)
            assert switches[state, bead].tolist() == np.add.reduceat(own & leaves, edges[:-1], dtype=int).tolist()


def test_protein_that_comes_and_is_washed_out_gives_two_changes_and_no_dormancy():
    states = [states_in_turn(seed, (5000, NEVER), (7500, (300, 200)), (5000, NEVER)) for seed in range(10)]
    result = nd.analyze(field(states), IN_NM)
    assert result.periods.start_s.unique() == pytest.approx([0, 200, 500], abs=15)
    assert not {"switched_on", "switched_off"} & set(codes(result))


def from_the_papers_model(paper, first_lifetimes_s):
    """Its steps are not quite of the shape that is learned. From 150 s on, both its lifetimes are 10 s."""
    traces = [nd.simulate_trace(paper, 7500, *first_lifetimes_s, changes=[(150, 10, 10)], seed=at) for at in range(10)]
    xy_nm, states = zip(*traces, strict=True)
    return np.stack(xy_nm, axis=1), np.array(states)[:, 3750:]


GIVEN_OR_FOUND = [IN_NM.replace(period=["before:0:150", "after:150:300"]), IN_NM]


@pytest.mark.parametrize("settings", GIVEN_OR_FOUND)
def test_a_period_without_loops_does_not_take_a_misfit_of_the_steps_for_brief_ones(paper, settings):
    xy_nm, states = from_the_papers_model(paper, (np.inf, 10))
    result = nd.analyze(xy_nm, settings)
    assert dwells_s(result.population) == pytest.approx(true_dwells_s(states), rel=0.15)
    assert result.periods.query("quantity == 'looping_probability'").value.iloc[0] == 0
    assert not {"steady_changes", "too_fast_in_a_period"} & set(codes(result))


@pytest.mark.parametrize("settings", GIVEN_OR_FOUND)
def test_a_period_whose_loops_are_too_brief_has_no_numbers_and_spoils_no_other(paper, settings, tmp_path):
    xy_nm, states = from_the_papers_model(paper, (0.5, 0.12))
    result = nd.analyze(xy_nm, settings)
    assert dwells_s(result.population) == pytest.approx(true_dwells_s(states), rel=0.15)
    assert result.periods.query("start_s < 100").value.isna().all() and result.time_course.time_s.min() > 140
    assert result.summary.n_events.sum() == pytest.approx(np.sum(np.diff(states) == 1), rel=0.2)
    assert np.isin(np.arange(3500), result.bead(0).fit.idle).all()
    result.save(tmp_path)
    assert "too_fast_in_a_period" in [found.code for found in notes.in_headline(nd.load(tmp_path))]
    assert Answer.of(result).lifetimes[1][1] == "no numbers"


def test_loops_that_are_too_brief_in_their_only_period_do_not_read_as_none(paper):
    changes = [(150, 0.12, 3)]
    traces = [nd.simulate_trace(paper, 7500, np.inf, 3, changes=changes, seed=seed)[0] for seed in range(6)]
    result = nd.analyze(np.stack(traces, axis=1), GIVEN_OR_FOUND[0])
    assert "too_fast_in_all_periods" in codes(result)
    assert result.population.value.isna().all() and result.summary.looped_fraction.isna().all()


def test_a_change_is_found_said_first_and_is_no_kind_of_dwell(tmp_path):
    states = np.array([states_in_turn(seed, (N // 2, (150, 250)), (N // 2, (900, 250))) for seed in range(12)])
    result = nd.analyze(field(states), IN_NM)
    assert value(result, "changes_in_time") == 1 and notes.headline(result)[0].startswith("The kinetics are not const")
    early, late = (own for _, own in result.periods.groupby("start_s"))
    assert early.end_s.iloc[0] == pytest.approx(240, abs=20) and result.shared_components.empty
    assert dwells_s(early) == pytest.approx(true_dwells_s(states[:, : N // 2]), rel=0.15)
    assert dwells_s(late) == pytest.approx(true_dwells_s(states[:, N // 2 :]), rel=0.15)
    course = result.time_course
    for row in course.itertuples():
        own = states[:, round(row.start_s / DT_S) : round(row.end_s / DT_S)]
        assert row.looping_probability == pytest.approx(own.mean(), abs=0.03)
        assert row.forming_per_s_low < 1 / true_dwells_s(own)[0] < row.forming_per_s_high
    result.save(tmp_path)
    pd.testing.assert_frame_equal(nd.load(tmp_path).periods, result.periods, check_dtype=False)
    assert "period 2, " in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_steady_field_has_a_time_course_and_no_periods():
    result = nd.analyze(field([switching(N, (400, 300), seed) for seed in range(6)]), IN_NM)
    assert value(result, "changes_in_time") == 0 and result.periods.empty and len(result.time_course) >= 8
    assert value(result, "mean_looped_dwell_s") == value(result, "tau_lb_s")
    assert value(result, "loops_ending_in_loss") == 0 and set(result.dwells.ended_by) == {"switch", "end"}


def test_periods_named_by_concentrations_are_a_titration(tmp_path):
    amounts_nm, j_nm, k_nm = np.array([0.01, 0.1, 3.0]), 0.5, (0.05, 0.2)
    odds = j_nm * amounts_nm / (2 * (amounts_nm + k_nm[0]) * (amounts_nm + k_nm[1]))
    parts = [(2500, NEVER), *((6000, (150 / own, 150)) for own in odds)]
    np.save(tmp_path / "beads.npy", field([states_in_turn(seed, *parts) for seed in range(8)]))
    periods = ["=buffer:0:100", "10 pM:110:340", "0.1 nM:350:580", "3 nM:590:900", "later:1000:1100"]
    options = ["--units", "nm", "--frame-interval", DT_S, "--kd", "0.05,0.2", *(f"--period={own}" for own in periods)]
    done = run("analyze", tmp_path / "beads.npy", "--out", tmp_path / "out", *options)
    assert re.search("=buffer, 0-100 s +no loops", done.stdout)
    assert "J-factor" in done.stdout and "'later'" in done.stderr
    result = nd.load(tmp_path / "out")
    assert result.titration.low[0] < j_nm < result.titration.high[0] < 2 * j_nm
    assert result.periods.period.unique().tolist() == ["=buffer", "10 pM", "0.1 nM", "3 nM"]
    assert (result.tracks.flag[result.tracks.time_s.between(101, 109)] == "excluded").all()
    assert (result.tracks.state[result.tracks.time_s < 100].dropna() == 0).all()


def test_a_change_inside_a_given_period_is_said():
    states = [states_in_turn(seed, (N // 2, (100, 250)), (N // 2, (900, 250))) for seed in range(8)]
    result = nd.analyze(field(states), IN_NM.replace(period=[("all", 0, 1000)]))
    assert "changes_within_a_period" in [found.code for found in notes.in_headline(result)]


def test_the_time_before_the_protein_is_a_period():
    states = np.array([states_in_turn(seed, (3000, NEVER), (9000, (300, 300))) for seed in range(4)])
    result = nd.analyze(field(states), IN_NM.replace(protein_added=120))
    before, after = (own.set_index("quantity") for _, own in result.periods.groupby("start_s"))
    assert before.value["looping_probability"] == 0 and before.end_s.iloc[0] == 120
    assert dwells_s(after.reset_index()) == pytest.approx(true_dwells_s(states[:, 3000:]), rel=0.1)
    assert value(result, "changes_in_time") == 0


@pytest.mark.parametrize(
    ("period", "said"),
    [
        (["a:0:100", "b:50:200"], "'b' begins before 'a' has ended"),
        (["a:100:50"], "an end after that"),
        ([":0:50"], "needs a name"),
        (["0:50"], "--period cannot be"),
        (["a:5000:6000"], "No --period lies within the recording"),
    ],
)
def test_bad_periods_are_refused(period, said):
    with pytest.raises(nd.DhmmError, match=said):
        nd.analyze(harmonic(2000), IN_NM.replace(period=period))


@pytest.mark.parametrize("backwards", [False, True])
def test_dormant_time_is_out_of_the_rates(backwards):
    waits = np.array([1500, 2500, 3500, 4500, 5500, 6500, 8000, 0])
    states = [states_in_turn(seed, (wait + 1, NEVER), (N - wait - 1, (250, 200))) for seed, wait in enumerate(waits)]
    awake = np.concatenate([own[wait:] for own, wait in zip(states, waits, strict=True)])
    result = nd.analyze(field(states)[:: -1 if backwards else 1], IN_NM)
    assert dwells_s(result.population) == pytest.approx(true_dwells_s(awake), rel=0.1)
    assert (result.shared_components.lifetime_s < 20).all() and value(result, "changes_in_time") == 1
    assert notes.in_headline(result)[0].code == ("switched_off" if backwards else "switched_on")
    if not backwards:
        assert value(result, "mean_dormant_s") == pytest.approx(waits[:-1].mean() * DT_S, rel=0.15)


def test_a_lone_bead_that_begins_late_as_in_the_paper():
    states = states_in_turn(0, (16_000, NEVER), (20_000, (170, 250)))
    fit = nd.fit(field([states])[:, 0], DT_S)
    assert [fit.mean_dwell_s[0], fit.tau_lb] == pytest.approx(true_dwells_s(states[16_000:]), rel=0.1)
    assert not fit.states[:15_500].any() and any("dormant until about 6" in text for text in fit.warnings)


@pytest.mark.parametrize("waits", [[6000] * 6, [1500, 2500, 3500, 4500, 5500, 8000]], ids=["protein", "dormancy"])
def test_a_likelihood_surface_peaks_at_the_fit_although_the_bead_began_late(waits):
    states = [states_in_turn(seed, (wait, NEVER), (N - wait, (200, 200))) for seed, wait in enumerate(waits)]
    view = nd.analyze(field(states), IN_NM).bead(5)
    surface = likelihood_surface(view.usable_nm, view.fit)
    best = np.unravel_index(np.argmax(surface.ln_p), surface.ln_p.shape)
    assert surface.tau_lf_s[best[0]] == pytest.approx(view.fit.tau_lf, rel=0.15)


@pytest.mark.parametrize("backwards", [False, True])
def test_a_real_bead_with_its_control_in_front_was_dormant_for_that_long(backwards):
    control, trace = (loadmat(shared(f"lac/bead4_{kind}_raw.mat"))["x"] for kind in ("cal", "trj"))
    control += np.median(trace[:600], axis=0) - np.median(control[-600:], axis=0)
    settings = nd.Settings(units="nm", frame_interval=1 / 30)
    alone, both = (nd.analyze(xy[:: -1 if backwards else 1], settings) for xy in (trace, np.vstack([control, trace])))
    assert notes.in_headline(both)[0].code == ("switched_off" if backwards else "switched_on")
    # The unlooped dwell beside the control may be part of the dormant time, and it is one of only a few long ones.
    (unlooped_s, looped_s), (alone_unlooped_s, alone_looped_s) = dwells_s(both.population), dwells_s(alone.population)
    assert looped_s == pytest.approx(alone_looped_s, rel=0.15) and unlooped_s == pytest.approx(
        alone_unlooped_s, rel=0.25
    )
    assert value(alone, "changes_in_time") == 0


def with_a_push(xy_nm, flattening):
    xy_nm = xy_nm.copy()
    xy_nm[4000:5000] = xy_nm[4000:5000] * [flattening, 1] + [400, 0]
    xy_nm[4400:] += [150, -300]  # The stage is bumped meanwhile.
    return xy_nm @ [[0.6, 0.8], [-0.8, 0.6]]


def test_a_flow_is_named_and_left_out_but_a_stage_that_goes_and_returns_is_none():
    states = np.array([switching(N, (400, 300), seed) for seed in range(6)])
    result = nd.analyze(with_a_push(field(states), 0.5), IN_NM)
    (flow,) = (found.values for found in notes.in_headline(result) if found.code == "flow")
    assert 145 < flow["start_s"] <= 160 and 200 <= flow["end_s"] < 215 and (result.beads.flow_fraction > 0.08).all()
    assert dwells_s(result.population) == pytest.approx(true_dwells_s(states), rel=0.12)
    assert "flow" not in codes(nd.analyze(with_a_push(field(states), 1.0), IN_NM))


@pytest.mark.parametrize(("share", "floats"), [(0.35, False), (0.35, True), (1.0, False)])
def test_loops_that_end_in_a_cut(share, floats):
    rng, states = np.random.default_rng(2), np.array([switching(N, (1200, 300), seed) for seed in range(60)])
    xy_nm, n_cut = field(states) + rng.uniform(0, 1e5, (60, 2)), 0
    for bead, own in enumerate(states):
        ends = np.flatnonzero(np.diff(own) == -1) + 1
        if len(cuts := ends[rng.random(len(ends)) < share]):
            flight = xy_nm[cuts[0] - 1, bead] + np.cumsum(rng.normal(0, 150, (N - cuts[0], 2)), axis=0)
            flight[floats * rng.choice([100, 600]) :] = np.nan
            xy_nm[cuts[0] :, bead], own[cuts[0] :], n_cut = flight, -9, n_cut + 1
    n_loops = n_cut + np.sum(np.diff(states) == -1)
    result = nd.analyze(xy_nm, IN_NM)
    assert value(result, "loops_ending_in_loss") == pytest.approx(n_cut / n_loops, abs=0.1)
    assert value(result, "mean_looped_dwell_s") == pytest.approx(np.sum(states == 1) * DT_S / n_loops, rel=0.15)
    assert (result.dwells.ended_by == "loss").sum() == pytest.approx(n_cut, abs=3)
    assert "loops_end_in_loss" in [found.code for found in notes.in_headline(result)] and "steps" not in codes(result)


def test_beads_cut_too_early_to_be_fitted_do_not_lower_the_rate_of_loss():
    """Those that are fitted have survived their first seconds, which therefore say nothing of loss."""
    rng, states = np.random.default_rng(0), np.array([switching(2500, (100, 300), seed) for seed in range(100)])
    cut = np.cumsum(states, axis=1) * DT_S > rng.exponential(10, (100, 1))
    xy_nm = np.where(cut.T[..., None], np.nan, field(states) + rng.uniform(0, 1e6, (100, 2)))
    result, later = nd.analyze(xy_nm, IN_NM), round(5 / DT_S)
    per_s = np.sum(cut[:, -1] & ~cut[:, later]) / (np.sum((states * ~cut)[:, later:]) * DT_S)
    found_per_s = value(result, "loops_ending_in_loss") / value(result, "mean_looped_dwell_s")
    assert found_per_s == pytest.approx(per_s, rel=0.08)


def test_the_start_of_a_flight_is_seldom_left_in_the_trace():
    lags = []
    for seed in range(200):
        tethered_nm = harmonic(1000, 300, memory=0.8, seed=seed)
        steps_nm = np.random.default_rng([seed, 1]).normal(0, np.diff(tethered_nm, axis=0).std(), (300, 2))
        xy_nm = np.vstack([tethered_nm, tethered_nm[-1] + steps_nm.cumsum(axis=0)])
        release = releases(xy_nm[None], DT_S).get(0)
        lags.append(1000 - (release.earliest if release else len(xy_nm)))
    early_s = np.array(lags) * DT_S
    assert np.mean(early_s < 0) < 0.1 and np.mean(early_s < -1) < 0.03 and np.median(early_s) < 1.5


def test_traces_of_unequal_length_are_no_cuts():
    xy_nm = field([switching(N, (900, 900), seed) for seed in range(20)])
    for bead, stop in enumerate(np.random.default_rng(0).integers(2000, 7000, 20)):
        xy_nm[stop:, bead] = np.nan
    result = nd.analyze(xy_nm, IN_NM)
    assert value(result, "loss_rate_unlooped_per_s") > 0 and "loops_end_in_loss" not in codes(result)
    assert f"<td>{value(result, 'tau_lb_s'):.1f} (" in result._repr_html_()


def test_neither_a_stuck_bead_that_drifts_nor_a_tether_that_lengthens_is_released():
    for seed in range(20):
        stuck_nm = np.random.default_rng(seed).normal(0, 5, (500, 2)) + np.linspace(0, 300 + 40 * seed, 500)[:, None]
        opening_nm = harmonic(2000, np.repeat([200, 600], 1000), memory=0.9, seed=seed)
        assert not releases(stuck_nm[None], DT_S) and not releases(opening_nm[None], DT_S)


def test_tracks_that_stop_together_are_no_loss():
    xy_nm = field([switching(N, (400, 300), seed) for seed in range(10)])
    xy_nm[7000:, :5] = np.nan
    assert "loss" not in set(nd.analyze(xy_nm, IN_NM).dwells.ended_by)


def test_the_shared_experiments_in_time():
    def analysed(name, **options):
        return nd.analyze(shared(f"experiments/{name}.csv.gz"), nd.Settings(**options))

    result = analysed("flow_in")
    last = result.periods[result.periods.start_s == result.periods.start_s.max()]
    assert value(result, "changes_in_time") == 1 and dwells_s(last) == pytest.approx([24, 17], rel=0.2)
    periods = analysed("flow_in", period=[("buffer", 0, 240), ("protein", 300, 760)]).periods
    assert dwells_s(periods[periods.period == "protein"]) == pytest.approx([24, 17], rel=0.15)
    assert periods.set_index(["period", "quantity"]).value["buffer", "looping_probability"] == 0
    assert dwells_s(analysed("late_start").population) == pytest.approx([18, 10], rel=0.2)
    result = analysed("depletion")
    course = result.time_course
    falls = np.exp(-900 * np.polyfit(course.time_s, np.log(course[["forming_per_s", "breaking_per_s"]]), 1)[0])
    assert 5 / 1.6 < falls[0] < 5 * 1.6 and falls[1] == pytest.approx(1, abs=0.2)
    assert "not_exponential" not in codes(result)
    pooled = analysed("cleavage").population.set_index("quantity")
    share = pooled.loc["loops_ending_in_loss"]
    assert share.low < 29 / 87 < share.high and share.value == pytest.approx(29 / 87, abs=0.1)
    assert pooled.value["mean_looped_dwell_s"] == pytest.approx(27, rel=0.2)

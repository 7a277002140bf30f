"""States that are no loops, dwells that are not exponential, and the two fields as one series."""

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, harmonic, shared, switching

import napari_dhmm as nd
from napari_dhmm.kinetics.bead import evenly_spaced
from napari_dhmm.tables import wording

N = 20_000
STATES = switching(N, (500, 350), seed=4)


def tether(states=STATES, seed=0, ranges_nm=(160, 115, 115)):
    return harmonic(len(states), np.array(ranges_nm)[states], memory=0.5, seed=seed)


def hard(name):
    return nd.analyze(shared(f"hard/kinetics/{name}.csv.gz"))


def dwell_s(states, state):
    return np.sum(states == state) * 0.04 / np.sum(np.diff((states == state).astype(int)) == 1)


@pytest.mark.parametrize("fault", ["one site", "anywhere", "oval"])
def test_a_shorter_state_that_is_off_the_anchor_or_oval_is_no_loop(fault):
    xy, visit = tether(), np.cumsum(np.diff(STATES, prepend=0) > 0)
    angles = np.random.default_rng(0).uniform(0, 6.3, visit.max() + 1)[visit] * (fault == "anywhere")
    assert nd.fit(xy, 0.04).verdict == "looping"
    if fault == "oval":
        xy[STATES == 1] *= [1.25, 0.75]
    else:
        xy += 60 * np.column_stack([np.cos(angles), np.sin(angles)]) * STATES[:, None]
    result = nd.analyze(xy + np.linspace(0, 300, N)[:, None], IN_NM)
    flagged = (result.tracks.flag == "off_anchor").to_numpy()
    assert result.summary.verdict[0] == "no_transitions" and "off the anchor" in " ".join(result.warnings)
    assert flagged[STATES == 1].mean() > 0.85 and flagged[STATES == 0].mean() < 0.2
    assert np.std(result.drift.drift_x_nm - np.linspace(0, 300, N)) < 12
    assert nd.analyze(xy, IN_NM.replace(keep_states=["all"])).summary.verdict[0] == "looping"
    xy -= xy.mean(axis=0)
    assert [nd.fit(xy, 0.04, keep_states=keep).verdict for keep in (False, True)] == ["no_transitions", "looping"]


def test_loops_are_measured_beside_adsorption(tmp_path):
    states = switching(40_000, (500, 300), seed=1)
    visit = np.cumsum(np.diff(states, prepend=0) > 0)
    states[(states == 1) & (visit % 3 == 0)] = 2
    result = nd.analyze(tether(states) + np.outer(states == 2, [40, -50]), IN_NM)
    flagged = (result.tracks.flag == "off_anchor").to_numpy()
    assert flagged[states == 2].mean() > 0.85 and flagged[states == 1].mean() < 0.1
    assert result.summary.tau_lb_s[0] == pytest.approx(dwell_s(states, 1), rel=0.2)
    result.save(tmp_path)
    assert nd.load(tmp_path).tracks.flag.equals(result.tracks.flag)


@pytest.mark.parametrize("same_way", [True, False])
def test_loops_that_all_lie_upstream_are_loops(same_way):
    beads = []
    for bead in range(6):
        states, angle = switching(6000, (400, 300), seed=bead), 0 if same_way else bead
        beads.append(tether(states, bead) + 55 * np.outer(states, [np.cos(angle), np.sin(angle)]))
    result = nd.analyze(np.stack(beads, axis=1), IN_NM)
    assert set(result.summary.verdict) == {"looping" if same_way else "no_transitions"}


@pytest.mark.parametrize(("n_beads", "period_s"), [(1, 1.0), (1, 4.0), (5, 2.0)])
def test_a_swaying_stage_makes_no_loop(n_beads, period_s):
    spells = switching(12_000, (700, 250), seed=2)
    phases = 2 * np.pi * 0.04 / period_s * np.arange(len(spells))
    sway = spells[:, None] * np.column_stack([160 * np.sin(phases), 120 * np.cos(phases)])
    beads = np.stack([tether(0 * spells, seed) + sway for seed in range(n_beads)], axis=1)
    assert "looping" in set(nd.analyze(beads, IN_NM.replace(keep_states=["all"], drift="paper")).summary.verdict)
    result = nd.analyze(beads, IN_NM.replace(drift="paper"))
    flagged = (result.tracks.flag == "sway").to_numpy()[: len(spells)]
    assert set(result.summary.verdict) == {"no_transitions"} and flagged[spells == 1].mean() > 0.85
    if n_beads > 1:  # Then it is corrected, and no time is lost.
        result = nd.analyze(beads, IN_NM)
        assert set(result.summary.verdict) == {"no_transitions"} and result.beads.sway_fraction.max() == 0


def two_kinds(n, seed, mixed_state=1):
    rng, states = np.random.default_rng(seed), []
    while len(states) < n:
        states += [1 - mixed_state] * rng.geometric(1 / 300)
        states += [mixed_state] * rng.geometric(1 / (75 if rng.random() < 0.8 else 1000))
    return np.array(states[:n])


@pytest.mark.parametrize(("n_beads", "state"), [(1, 1), (5, 1), (5, 0)])
def test_two_lifetimes_of_one_state_are_told_apart(n_beads, state, tmp_path):
    states = [two_kinds(75_000 // n_beads, seed, state) for seed in range(n_beads)]
    beads = np.stack([tether(own, seed, (160, 100)) for seed, own in enumerate(states)], axis=1)
    nd.analyze(beads, IN_NM).save(tmp_path)
    result = nd.load(tmp_path)
    kinds, pooled = result.shared_components, result.population.set_index("quantity")
    assert kinds.state.tolist() == [state] * 2 and len(result.shared_states) == 2 and not pooled.heterogeneous.any()
    assert (kinds.lifetime_low_s < [3, 40]).all() and (kinds.lifetime_high_s > [3, 40]).all()
    assert kinds.weight_low[0] < 0.8 < kinds.weight_high[0] and kinds.lifetime_high_s[0] < kinds.lifetime_low_s[1]
    mean = pooled.loc["tau_lb_s" if state else "mean_unlooped_dwell_s"]
    assert mean.value == pytest.approx(dwell_s(np.concatenate(states), state), rel=0.2) and mean.low < 10.4 < mean.high
    assert len(result.bead(0).fit.components) == 2 and "not exponential" in (tmp_path / "report.html").read_text(
        "utf-8"
    )


def test_exponential_dwells_are_seldom_split(paper):
    fits = [nd.fit(nd.simulate_trace(paper, 20_000, 6, 10, seed=seed)[0], 0.04, paper) for seed in range(40)]
    assert sum(any(own.strong for own in fit.components) for fit in fits) <= 2
    assert sum(bool(fit.components) for fit in fits) <= 6


def test_fields_are_one_series_only_in_a_consistent_order():
    states = switching(30_000, (1000, 600), seed=1)
    series = harmonic(len(states), np.array([300, 190])[states], memory=0.85)
    fields = np.array([series[0::2], series[1::2]])
    blended = np.array([0.8 * fields[0] + 0.2 * fields[1], 0.2 * fields[0] + 0.8 * fields[1]])
    assert [evenly_spaced(own) for own in (fields, fields[::-1], blended)] == [True, False, False]
    together, apart = nd.fit(fields, 0.04), nd.fit(fields[::-1], 0.04)
    assert together.one_chain and not apart.one_chain and together.model.dt_s == 0.04
    assert np.mean(together.states.T.ravel() == states) > 0.97
    assert together.model.correlation_time_s == pytest.approx(-0.02 / np.log(0.85), rel=0.1)
    doubled = nd.compare_methods(fields, together).doubled
    assert not doubled.one_chain and doubled.model.dt_s == 0.08
    assert together.tau_lb == pytest.approx(dwell_s(states, 1) / 2, rel=0.2)


def test_a_control_says_what_it_would_have_shown_and_is_right():
    control = nd.fit(harmonic(15_000, 160, 0.5), 0.04)
    assert control.verdict == "no_transitions" and control.loop_depth == 0.25 and not control.warnings
    found = []
    for seed in range(5):
        for share in (1, 0.1):
            xy, n = harmonic(15_000, 160, 0.5, seed), round(share * control.briefest_loop_s / 0.04)
            xy[5000 : 5000 + n] = harmonic(n, 120, 0.5 ** (1 / 0.75**2), seed)
            found.append(nd.fit(xy, 0.04).verdict == "looping")
    assert found == [True, False] * 5


def test_the_independent_controls_do_not_loop():
    adsorbing, real = hard("dna_adsorbs"), hard("real_fields")
    assert adsorbing.summary.verdict[0] == real.summary.verdict[0] == "no_transitions"
    assert adsorbing.summary.off_anchor_fraction[0] > 0.2 and real.summary.off_anchor_fraction[0] == 0
    assert "averages the two fields" in wording.fields_sentence(real.kinetics)


def test_the_independent_mixture_has_both_lifetimes():
    result = hard("two_loop_lifetimes")
    kinds, row = result.components, result.summary.iloc[0]
    assert (kinds.lifetime_low_s < [3, 40]).all() and (kinds.lifetime_high_s > [3, 40]).all()
    assert row.tau_lb_low_s < 10.4 < row.tau_lb_high_s


def test_the_independent_brief_loops_are_measured():
    result = hard("brief_loops")
    pooled = result.population.set_index("quantity").value
    assert pooled["tau_lb_s"] == pytest.approx(0.89, rel=0.25)
    assert pooled["looping_probability"] == pytest.approx(0.028, abs=0.012)
    steps_s = result.kinetics.groupby("field").time_step_s.first()
    pd.testing.assert_series_equal(steps_s, pd.Series({"combined": 0.02, "even": 0.04, "odd": 0.04}), check_names=False)


def test_change_points_leave_out_what_the_fit_leaves_out():
    """The loops are steady. Through the second half the DNA also adsorbs, which must not pass for more of them."""
    states = switching(40_000, (500, 300), seed=1)
    adsorbed = (switching(40_000, (200, 150), seed=2) == 1) & (np.arange(40_000) > 20_000)
    xy = tether(np.where(adsorbed, 2, states)) + np.outer(adsorbed, [60, -50])
    assert nd.change_points(xy, 0.04) == []

"""Only switching is looping: junk, steps, steady changes, shortened DNA and a moving stage.

The tethers are autoregressive, and owe nothing to the package's simulator.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, codes, harmonic, run, shared, switching
from scipy.io import loadmat
from scipy.signal import lfilter

import napari_dhmm as nd
from napari_dhmm.kinetics.bead import Bead
from napari_dhmm.kinetics.field import Options, fit_field
from napari_dhmm.tables import details, notes
from napari_dhmm.tables.answer import Answer

N, DT_S = 7500, 0.04
LEVELS_NM = np.array([300.0, 200.0])
TIMES = np.linspace(0, 1, N)


def looping(seed, size=1.0, dwells=(500, 300), n=N):
    states = switching(n + 2000, dwells, seed)[2000:]
    return harmonic(n, size * LEVELS_NM[states], seed=seed), states


def field(traces):
    return np.stack(traces, axis=1)


def pooled(result, quantity):
    return result.population.set_index("quantity").loc[quantity, ["value", "low", "high"]].to_numpy(float)


def assert_measures(result, states, tolerance=0.15):
    states = np.array(states)
    true_s = states.sum() * DT_S / np.sum(np.diff(states) == -1)
    value, low, high = pooled(result, "tau_lb_s")
    assert value == pytest.approx(true_s, rel=tolerance) and low < true_s < high
    assert pooled(result, "looping_probability")[0] == pytest.approx(states.mean(), abs=0.03)
    assert len(result.shared_states) == 2 and pooled(result, "unseen_dwells_decide")[0] == 0


def assert_no_loops(result):
    assert set(result.summary.verdict[result.summary.status == "ok"]) == {"no_transitions"}


def shaking(rms_nm, memory=0.95, n=N, seed=99):
    motion = lfilter([1], [1, -2 * memory, memory**2], np.random.default_rng(seed).normal(size=(n + 500, 2)), axis=0)
    return motion[500:] * rms_nm / motion[500:].std()


def as_control(traces, path):
    np.save(path / "control.npy", field(traces))
    return IN_NM.replace(control=path / "control.npy")


def test_junk_of_any_size_is_counted_and_out_of_the_rates(tmp_path):
    traces, states = zip(*map(looping, range(8)), strict=True)
    junk = [harmonic(N, rms_nm, seed=50 + at) for at, rms_nm in enumerate((120, 165, 198, 203, 245))]
    result = nd.analyze(field([*traces, *junk]), IN_NM)
    assert_measures(result, states)
    assert list(result.beads.status) == ["ok"] * 8 + ["junk"] * 5
    assert result.beads.reason[8:].str.startswith("Junk").all()
    assert "5 junk tethers are not counted" in " ".join(Answer.of(result).lines())
    result.save(tmp_path)
    assert list(nd.load(tmp_path).beads.status) == list(result.beads.status)

    insisted = nd.analyze(field([*traces, *junk]), IN_NM.replace(include=["10"]))
    assert insisted.beads.status[10] == "ok" and insisted.summary.looped_fraction[10] == 1


def test_the_beads_that_switch_tell_which_are_junk():
    traces, states = zip(*map(looping, range(3)), strict=True)
    result = nd.analyze(field([*traces, *(harmonic(N, 150, seed=50 + at) for at in range(4))]), IN_NM)
    assert_measures(result, states)
    assert list(result.beads.status) == ["ok"] * 3 + ["junk"] * 4


def test_junk_that_may_be_a_long_loop_widens_the_interval():
    traces = [looping(seed, dwells=(3000, 3000))[0] for seed in range(6)]
    short = [harmonic(N, rms_nm, seed=50 + at) for at, rms_nm in enumerate((120, 150, 245, 199, 200, 201))]
    doubtful, as_loops = (
        nd.analyze(field(traces + short), IN_NM.replace(include=ids)) for ids in ([], ["9", "10", "11"])
    )
    as_junk = nd.analyze(field(traces), IN_NM)
    _, low, high = pooled(doubtful, "tau_lb_s")
    assert low < pooled(as_junk, "tau_lb_s")[0] < pooled(as_loops, "tau_lb_s")[0] < high
    assert high > pooled(as_junk, "tau_lb_s")[2] and low < pooled(as_loops, "tau_lb_s")[1]


def test_junk_is_no_long_loop_with_a_given_model(paper):
    sound = [nd.simulate_trace(paper, N, 10, 10, seed=seed) for seed in range(6)]
    junk = [nd.simulate_trace(paper, N, 0.1, np.inf, seed=9)[0] * size for size in (0.8, 1.0, 1.2)]
    result = nd.analyze(field([xy for xy, _ in sound] + junk), IN_NM.replace(model="beausang2007"))
    assert_measures(result, [states for _, states in sound])
    assert list(result.beads.status[6:]) == ["junk"] * 3


@pytest.mark.parametrize(("before_nm", "after_nm"), [(200, 300), (300, 170)])
@pytest.mark.parametrize("n_others", [0, 5])
def test_a_step_is_reported_and_no_loop(before_nm, after_nm, n_others):
    stepping = harmonic(N, np.where(TIMES < 0.4, before_nm, after_nm), seed=9)
    traces = field([stepping, *(harmonic(N, seed=seed) for seed in range(n_others))])
    result = nd.analyze(traces, IN_NM)
    assert_no_loops(result)
    (step,) = result.range_changes.itertuples()
    assert (step.bead_id, step.kind) == ("0", "step") and step.time_s == pytest.approx(120, abs=3)
    assert (step.before_nm, step.after_nm) == pytest.approx((before_nm, after_nm), rel=0.06)
    (both,) = (found.values for found in notes.in_headline(result) if found.code == "steps")
    short_share = (0.4 if before_nm < after_nm else 0.6) / (1 + n_others)
    assert (both["probability"], both["other_probability"]) == pytest.approx((0, short_share), abs=0.02)
    assert nd.analyze(traces, IN_NM.replace(keep_states=["0"])).summary.verdict[0] == "looping"


@pytest.mark.parametrize("stuck_nm", [140, 200])
def test_dna_that_sticks_for_good_among_loops(stuck_nm):
    traces = [looping(seed, dwells=(400, 200))[0] for seed in range(4)]
    traces[0][2000:] = harmonic(N, stuck_nm, seed=9)[2000:]
    result = nd.analyze(field(traces), IN_NM)
    assert list(result.range_changes.bead_id) == ["0"]
    assert pooled(result, "tau_lb_s")[0] == pytest.approx(8, rel=0.25) and len(result.shared_states) == 2


@pytest.mark.parametrize("n_beads", [1, 5])
def test_a_steady_change_is_measured_in_nm_and_bp(n_beads, tmp_path):
    lengths_bp = np.array([500, 1000, 1500, 2000, 2500, 3500])
    pd.DataFrame({"length_bp": lengths_bp, "rms_nm": 6 * np.sqrt(lengths_bp)}).to_csv(
        tmp_path / "ruler.csv", index=False
    )
    traces = field([harmonic(N, 300 - 90 * TIMES, seed=seed) for seed in range(n_beads)])
    result = nd.analyze(traces, IN_NM.replace(ruler=tmp_path / "ruler.csv"))
    assert_no_loops(result)
    shared_row = result.range_changes.set_index("bead_id").loc["all"]
    assert shared_row.shortening_low_nm_per_s < 0.3 < shared_row.shortening_high_nm_per_s
    assert shared_row.shortening_nm_per_s == pytest.approx(0.3, rel=0.2)
    assert shared_row.shortening_bp_per_s == pytest.approx((2500 - 1225) / 300, rel=0.2)
    assert "steady_changes" in {found.code for found in notes.in_headline(result)}
    assert "bp/s" in " ".join(details.facts(result))


@pytest.mark.parametrize(
    "sizes",
    [1 - 0.33 * TIMES, 0.7 + 0.3 * np.exp(-3 * TIMES), 0.7 + 0.3 * np.exp(-8 * TIMES)],
    ids=["even", "levelling off", "soon"],
)
def test_loops_on_top_of_a_steady_change(sizes, tmp_path):
    traces, states = zip(*(looping(seed, sizes) for seed in range(5)), strict=True)
    result = nd.analyze(field(traces), IN_NM)
    assert_measures(result, states)
    result.save(tmp_path)
    bead = nd.load(tmp_path).bead(0)
    late = bead.fit.as_modelled(bead.usable_nm)[0, -2000:][states[0][-2000:] == 0]
    assert np.sqrt(np.nanmean(late**2) * 2) == pytest.approx(bead.fit.model.rms_nm[0], rel=0.1)


@pytest.mark.parametrize(("time", "size"), [(0.5, 0.67), (0.2, 0.67), (0.5, 0.75)])
def test_all_beads_step_and_loop_on_both_sides(time, size):
    result = nd.analyze(field([looping(seed, np.where(time > TIMES, 1, size))[0] for seed in range(6)]), IN_NM)
    _, low, high = pooled(result, "tau_lb_s")
    assert low < 12 < high < 30 and "steady_changes" in codes(result)


def test_a_stuck_bead_that_is_ticked_by_mistake_does_not_move_the_levels():
    traces, states = zip(*map(looping, range(4)), strict=True)
    stuck_nm = np.random.default_rng(0).normal(0, 6, (N, 2))
    result = nd.analyze(field([*traces, stuck_nm]), IN_NM.replace(include=["4"]))
    assert result.shared_states.rms_nm.tolist() == pytest.approx(LEVELS_NM, rel=0.03)
    _, low, high = pooled(result, "looping_probability")
    assert low < np.mean(states) < high


@pytest.mark.parametrize("shape", ["dip", "fast", "stairs", "own times"])
def test_other_lasting_changes_are_no_loops(shape):
    def sizes(start):
        return {
            "dip": 1 - 0.25 * np.sin(np.pi * TIMES),
            "fast": 0.7 + 0.3 * np.exp(-10 * TIMES),
            "stairs": np.select([start > TIMES, start + 0.4 > TIMES], [1, 0.77], 0.53),
            "own times": np.interp(TIMES, [start, start + 0.4], [1, 0.65]),
        }[shape]

    result = nd.analyze(field([harmonic(N, 300 * sizes(0.2 + 0.1 * at), seed=at) for at in range(4)]), IN_NM)
    assert_no_loops(result)
    assert len(result.range_changes) >= 4


@pytest.mark.parametrize("seed", [2, 6])
def test_stairs_at_each_beads_own_times_are_not_loops_on_a_steady_change(seed):
    starts = np.random.default_rng(seed).uniform(0.1, 0.5, 6)
    ranges_nm = [np.select([start > TIMES, start + 0.4 > TIMES], [300, 230], 160) for start in starts]
    result = nd.analyze(field([harmonic(N, own, seed=at) for at, own in enumerate(ranges_nm)]), IN_NM)
    assert_no_loops(result)
    assert pooled(result, "looping_probability")[1] == 0


@pytest.mark.parametrize("levels_nm", [(170, 230, 300), (300, 230, 160)])
def test_stairs_are_given_as_their_steps_and_not_as_a_rate(levels_nm):
    starts = np.random.default_rng(2).uniform(0.1, 0.6, 6)
    ranges_nm = [np.take(levels_nm, np.searchsorted([start, start + 0.3], TIMES)) for start in starts]
    result = nd.analyze(field([harmonic(N, own, seed=20 + at) for at, own in enumerate(ranges_nm)]), IN_NM)
    steps = result.range_changes
    assert list(steps.kind) == ["step"] * 12
    assert steps.time_s.to_numpy() == pytest.approx(np.add.outer(starts, [0, 0.3]).ravel() * N * DT_S, abs=5)
    assert steps.before_nm.to_numpy() == pytest.approx(levels_nm[:2] * 6, rel=0.05)
    assert steps.after_nm.to_numpy() == pytest.approx(levels_nm[1:] * 6, rel=0.05)
    (both,) = (found.values for found in notes.in_headline(result) if found.code == "steps")
    assert both["n"] == 6 and both["other_probability"] == pytest.approx(np.mean(np.less(ranges_nm, 300)), abs=0.02)


def test_stairs_that_go_up_have_their_own_levels_although_a_bead_may_seem_to_go_back():
    starts = np.random.default_rng(1).uniform(0.1, 0.6, 6)
    ranges_nm = [np.select([start > TIMES, start + 0.3 > TIMES], [170, 230], 300) for start in starts]
    result = nd.analyze(field([harmonic(N, own, seed=10 + at) for at, own in enumerate(ranges_nm)]), IN_NM)
    assert result.shared_states.rms_nm.tolist() == pytest.approx([300, 230, 170], rel=0.03)
    _, low_s, high_s = pooled(result, "tau_lb_s")
    assert low_s < (starts.mean() + 0.3) * N * DT_S < high_s


@pytest.mark.parametrize("loops", [False, True])
def test_ranges_that_all_swell_and_shrink_together_have_no_lifetimes(loops):
    sizes = 1 + 0.08 * np.sin(10 * np.pi * TIMES)
    traces = [looping(seed, sizes)[0] if loops else harmonic(N, 300 * sizes, seed=seed) for seed in range(6)]
    result = nd.analyze(field(traces), IN_NM)
    assert "in_step" in [found.code for found in notes.in_headline(result)]
    assert result.population.value.isna().all() and result.kinetics.filter(like="tau_").isna().all(axis=None)


def test_beads_that_all_begin_to_loop_at_once_are_not_in_step():
    states = [np.r_[np.zeros(750, int), switching(N - 750, (75, 1200), seed)] for seed in range(12)]
    result = nd.analyze(field([harmonic(N, LEVELS_NM[own], seed=at) for at, own in enumerate(states)]), IN_NM)
    _, low_s, high_s = pooled(result, "tau_lb_s")
    assert "in_step" not in codes(result) and low_s < 1200 * DT_S < high_s


def test_recordings_that_each_swing_at_their_own_pace_have_no_lifetimes_together():
    beads = []
    for number, n_swings in enumerate((5, 6, 7, 8)):
        ranges_nm = 300 * (1 + 0.08 * np.sin(2 * np.pi * n_swings * TIMES))
        traces = [harmonic(N, ranges_nm, seed=10 * number + at) for at in range(3)]
        beads += [Bead(f"{number}/{at}", xy[None], DT_S, recording=str(number)) for at, xy in enumerate(traces)]
    population = fit_field(beads, Options()).population
    assert "in_step" in codes(population) and np.isnan(population.quantities["tau_lb_s"].value)


def test_controls_that_switch_in_step_give_no_unlooped_size(tmp_path):
    traces, states = zip(*map(looping, range(6)), strict=True)
    ranges_nm = LEVELS_NM[switching(N, (300, 150), seed=9)]
    result = nd.analyze(field(traces), as_control([harmonic(N, ranges_nm, seed=20 + at) for at in range(6)], tmp_path))
    assert codes(result).count("control_not_used") == 6
    assert_measures(result, states)


@pytest.mark.parametrize(("wander_nm", "memory"), [(150, 0.97), (100, 0.99)])
def test_a_control_on_a_wandering_stage_is_no_sign_of_shorter_dna(wander_nm, memory):
    xy_nm, states = looping(0, n=2 * N)
    fit = nd.fit(xy_nm, DT_S, control=harmonic(N, seed=20) + shaking(wander_nm, memory))
    (warning,) = fit.warnings
    assert "does not move as a steady tether does" in warning
    assert fit.looped_fraction == pytest.approx(states.mean(), abs=0.03)


def test_a_control_that_is_far_wider_and_so_slower_is_still_used():
    control = harmonic(N, 450, memory=0.9, seed=20)
    (warning,) = nd.fit(looping(0, n=2 * N)[0], DT_S, control=control).warnings
    assert "the protein shortens it by 3" in warning


def test_a_few_loops_that_lie_to_one_side_by_chance_are_neither_a_flow_nor_off_the_anchor():
    """Two of the six beads can loop, and make five loops in all."""
    result = nd.analyze(shared("experiments/focus_drift.tif"), nd.Settings(pixel_size=100, frame_interval=1 / 30))
    assert list(result.summary.verdict == "looping") == [True, False, False, True, False, False]
    assert "off_anchor" not in codes(result)


def test_one_bead_that_shortens_among_others_has_its_own_rate():
    traces = [harmonic(N, 300 - 120 * TIMES, seed=9), *(harmonic(N, seed=seed) for seed in range(7))]
    result = nd.analyze(field(traces), IN_NM)
    assert_no_loops(result)
    rates = result.range_changes.set_index("bead_id").shortening_nm_per_s
    assert set(rates.index) == {"0", "all"} and rates["0"] == pytest.approx(0.4, rel=0.15)


def test_loops_that_become_common_are_no_steady_change():
    states = [np.r_[np.zeros(N // 2, int), switching(N // 2, (150, 400), seed)] for seed in range(6)]
    result = nd.analyze(field([harmonic(N, LEVELS_NM[own], seed=at) for at, own in enumerate(states)]), IN_NM)
    assert result.range_changes.empty and pooled(result, "tau_lb_s")[0] == pytest.approx(16, rel=0.3)


@pytest.mark.parametrize(("n_beads", "size"), [(6, 0.8), (6, 0.93), (2, 0.8)])
def test_loops_in_shortened_dna(n_beads, size, tmp_path):
    traces, states = zip(*(looping(seed, size) for seed in range(n_beads)), strict=True)
    result = nd.analyze(field(traces), as_control([harmonic(3000, seed=50 + at) for at in range(n_beads)], tmp_path))
    assert_measures(result, states)
    (said,) = (found for found in notes.in_headline(result) if found.code.startswith("shortened"))
    assert said.values["share"] == pytest.approx(1 - size, abs=0.03)


def test_shorter_dna_without_switching_has_no_looping_probability(tmp_path):
    settings = as_control([harmonic(3000, seed=50 + at) for at in range(4)], tmp_path)
    result = nd.analyze(field([harmonic(N, 250, seed=at) for at in range(4)]), settings)
    assert_no_loops(result)
    assert result.population[["value", "low", "high"]].isna().all(axis=None) and "shorter_throughout" in codes(result)


def test_a_tether_that_became_short_after_its_control_is_junk(tmp_path):
    traces, states = zip(*map(looping, range(5)), strict=True)
    settings = as_control([harmonic(3000, seed=50 + at) for at in range(6)], tmp_path)
    result = nd.analyze(field([*traces, harmonic(N, 130, seed=9)]), settings)
    assert_measures(result, states)
    assert result.beads.status[5] == "junk"


@pytest.mark.parametrize("n_beads", [3, 10])
def test_a_moving_stage_is_removed(n_beads):
    traces, states = zip(*map(looping, range(n_beads)), strict=True)
    still, stage_nm = nd.analyze(field(traces), IN_NM), shaking(150)
    result = nd.analyze(field(traces) + stage_nm[:, None], IN_NM)
    assert_measures(result, states)
    assert result.beads.rms_nm.to_numpy() == pytest.approx(still.beads.rms_nm, rel=0.03)
    assert result.beads.sway_fraction.max() == 0
    assert (result.drift[["drift_x_nm", "drift_y_nm"]] - stage_nm).std().max() < 0.7 * 190 / np.sqrt(
        n_beads
    )  # The plain mean errs by 190.
    assert nd.track(field(traces) + stage_nm[:, None], IN_NM.replace(drift="paper")).beads.rms_nm.min() > 280


def test_a_still_stage_only_drifts():
    traces = field([looping(seed)[0] for seed in range(6)])
    result = nd.track(traces, IN_NM)
    subtracted_nm = traces[:, 0] - result.bead(0).usable_nm[0]
    assert not result.warnings and np.nanmax(np.abs(np.diff(subtracted_nm, axis=0))) < 0.2


@pytest.mark.parametrize("n", [400, 4000])
def test_dropped_frames_of_slow_beads_are_no_stage_motion(n):
    for seed in range(0, 20, 2):
        traces = field([harmonic(n, 600, 0.97, seed=seed + at) for at in range(2)])
        traces[150::400] = traces[151::400] = np.nan
        assert "stage_moved" not in codes(nd.track(traces, IN_NM))


def test_a_stuck_bead_gives_the_stage_and_dirt_on_the_camera_does_not():
    rng, stage_nm = np.random.default_rng(0), shaking(100, memory=0.8)
    tethers = [harmonic(N, seed=seed) for seed in range(3)]
    traces = field([*(own + stage_nm for own in (*tethers, rng.normal(0, 4, (N, 2)))), rng.normal(0, 4, (N, 2))])
    traces[:2000, 1] = traces[5000:, 2] = np.nan
    result = nd.track(traces + 2000 * np.arange(5)[:, None], IN_NM)
    assert list(result.beads.status) == ["ok"] * 3 + ["stuck"] * 2
    assert np.nanstd(result.bead(0).usable_nm[0] - tethers[0]) < 15
    assert "stage_hides_the_beads" not in codes(result)


def test_beads_that_are_too_few_for_the_stage_have_no_lifetimes():
    result = nd.analyze(field([looping(seed)[0] + shaking(300, memory=0.5) for seed in range(2)]), IN_NM)
    assert "stage_hides_the_beads" in [found.code for found in notes.in_headline(result)]
    assert result.population.value.isna().all() and result.kinetics.filter(like="tau_").isna().all(axis=None)


def test_a_lone_bead_on_a_moving_stage_is_measured_or_else_fails_the_check():
    xy_nm, states = looping(0, n=2 * N)
    moved_nm = xy_nm + shaking(100, memory=0.98, n=2 * N)
    assert_measures(nd.analyze(moved_nm, IN_NM), [states])
    uncorrected = nd.analyze(xy_nm + shaking(100, n=2 * N), IN_NM)  # This stage is nearly as fast as the bead.
    assert notes.in_headline(uncorrected)[0].code == "slow_motion"
    assert uncorrected.population.value.isna().all() and uncorrected.kinetics.filter(like="tau_").isna().all(axis=None)


@pytest.mark.parametrize(("n_beads", "error_nm"), [(1, 120), (8, 55)])
def test_a_rising_tracking_error_is_called_so(n_beads, error_nm):
    traces = [looping(seed)[0] for seed in range(n_beads)]
    poor = (TIMES * 3) % 1 > 0.75
    errors = np.random.default_rng(0).normal(0, error_nm, (N, n_beads, 2)) * poor[:, None, None]
    result = nd.analyze(field(traces) + errors, IN_NM)
    assert "noisy" in codes(result) and not {"sway", "stage_moved", "not_exponential"} & set(codes(result))
    assert np.mean((result.tracks.flag[:N] == "noisy") == poor) > 0.9


def test_real_beads_on_a_moving_stage_do_not_loop():
    controls = [loadmat(shared(f"lac/bead{bead}_cal_raw.mat"))["x"][:15000] for bead in (1, 2, 3, 4)]
    result = nd.analyze(field(controls) + shaking(50, n=15000)[:, None], IN_NM.replace(frame_interval=1 / 30))
    assert_no_loops(result)
    assert result.beads.rms_nm.to_numpy() == pytest.approx([151, 149, 152, 153], rel=0.04)


def experiment(name):
    control = shared("experiments/compacted_control.csv.gz") if name.startswith("compacted") else None
    return nd.analyze(shared(f"experiments/{name}.csv.gz"), nd.Settings(control=control))


@pytest.mark.parametrize(
    ("name", "truth"),
    [("junk_field", (152, 51, 0.24)), ("compacted", (28, 15, 0.34)), ("shaking_stage", (21, 16, 0.43))],
)
def test_the_independent_experiments_with_loops(name, truth):
    result = experiment(name)
    values, lows, highs = np.array(
        [pooled(result, own) for own in ("mean_unlooped_dwell_s", "tau_lb_s", "looping_probability")]
    ).T
    assert values[:2] == pytest.approx(truth[:2], rel=0.2) and values[2] == pytest.approx(truth[2], abs=0.04)
    assert np.all((lows < truth) & (truth < highs)) and result.shared_components.empty


@pytest.mark.parametrize(
    ("name", "said"),
    [
        # Its three steps are all to one size, which loops that open once and never form again would fit as well.
        ("junk_control", {"steps", "two_readings"}),
        ("compacted_only", {"shorter_throughout"}),
        ("slow_compaction", {"steady_changes"}),
    ],
)
def test_the_independent_experiments_without_loops(name, said):
    result = experiment(name)
    assert_no_loops(result)
    assert {found.code for found in notes.in_headline(result)} == said
    assert not (pooled(result, "looping_probability")[:2] > 0).any()


def test_a_study_gives_the_same_verdicts(tmp_path):
    np.save(tmp_path / "a.npy", field([harmonic(N, own, seed=at) for at, own in enumerate((300, 300, 300, 140))]))
    np.save(
        tmp_path / "b.npy",
        field([harmonic(N, own, seed=9 + at) for at, own in enumerate((300, 200 + 100 * (TIMES > 0.5)))]),
    )
    done = run("analyze", "a.npy", "b.npy", "--units", "nm", "--frame-interval", DT_S, "--out", "out", cwd=tmp_path)
    beads, (condition,) = (
        pd.read_csv(tmp_path / "out/all_beads.csv"),
        pd.read_csv(tmp_path / "out/conditions.csv").itertuples(),
    )
    assert list(beads.status) == ["ok", "ok", "ok", "junk", "ok", "ok"] and set(beads.verdict) == {"no_transitions"}
    # The bead that steps may as well have been looped until then.
    assert condition.looping_probability_low == 0 and condition.looping_probability_high > 0.1
    said = "changed range and never went back"
    assert said in condition.caveats and said in done.stdout and "1 junk tether is not counted" in done.stdout

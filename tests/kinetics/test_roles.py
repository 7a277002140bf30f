"""Which level is unlooped, on autoregressive tethers that owe nothing to the package, and on the real Lac beads."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, codes, harmonic, run, shared, slow, switching
from scipy.io import loadmat
from scipy.ndimage import uniform_filter1d

import napari_dhmm as nd
from napari_dhmm.pipeline.fitting import fit_recordings, prepare
from napari_dhmm.pipeline.reading import read_recording
from napari_dhmm.progress import silent
from napari_dhmm.study.jobs import Job
from napari_dhmm.study.run import run_study
from napari_dhmm.tables.answer import Answer

N, STILL = 8000, IN_NM.replace(drift="none")
LAC = nd.Settings(units="nm", frame_interval=1 / 30)


def beads(ranges_nm):
    return np.stack([harmonic(len(own), own, 0.6, seed) for seed, own in enumerate(ranges_nm)], axis=1)


def looping(n_beads, dwells=(600, 400)):
    return np.array([switching(N + 3000, dwells, seed)[3000:] for seed in range(n_beads)])


def pooled(result):
    return result.population.set_index("quantity").value


def looped_dwell_s(states):
    return states.sum() * 0.04 / np.sum(np.diff(states) == -1)


@pytest.mark.parametrize(
    "spells",
    [
        [(0, 1000, 200, 1.6), (3, 5000, 200, 1.6)],
        [(2, 500, 500, 1.5), (2, 3000, 300, 2.0), (2, 6000, 50, 1.8)],
        [(bead, 4000, 150, 1.7) for bead in range(5)],
    ],
    ids=["in two beads", "in one bead", "in all at once"],
)
def test_wide_spells_are_left_out_and_the_loops_measured(spells, tmp_path):
    states = looping(5)
    ranges_nm, wide = np.array([300.0, 200.0])[states], np.zeros(states.shape, bool)
    undisturbed = nd.analyze(beads(ranges_nm), STILL)
    for bead, start, length, factor in spells:
        ranges_nm[bead, start : start + length], wide[bead, start : start + length] = 300 * factor, True
    nd.analyze(beads(ranges_nm), STILL).save(tmp_path)
    result = nd.load(tmp_path)
    left_out = (result.tracks.flag != "ok").to_numpy().reshape(states.shape)
    assert left_out[wide].mean() > 0.8 and left_out[~wide].mean() < 0.02 and "disturbed" in codes(result)
    assert pooled(result)["tau_lb_s"] == pytest.approx(pooled(undisturbed)["tau_lb_s"], rel=0.05)
    assert pooled(result)["looping_probability"] == pytest.approx(states.mean(), abs=0.02)


def test_a_field_that_opens_only_briefly_stays_looped():
    states = looping(8, (60, 1000))
    result = nd.analyze(beads(np.array([300.0, 200.0])[states]), STILL)
    assert pooled(result)["looping_probability"] == pytest.approx(states.mean(), abs=0.02)
    assert pooled(result)["tau_lb_s"] == pytest.approx(looped_dwell_s(states), rel=0.2)
    assert not result.beads.disturbed_fraction.any() and not any(found.in_headline for found in result.diagnostics)


def three_spells():
    return np.where(np.isin(np.arange(20_000) // 200, [10, 45, 80]), 300.0, 200.0)


def test_where_both_readings_fit_both_are_given_and_a_control_decides(tmp_path):
    xy = harmonic(20_000, three_spells(), 0.6)
    alone = nd.fit(xy, 0.04)
    assert "two_readings" in codes(alone) and np.isnan([alone.looped_fraction, alone.tau_lb]).all()
    pinned = nd.fit(xy, 0.04, control=harmonic(N, 300, 0.6, 1))
    assert pinned.looped_fraction == pytest.approx(0.97, abs=0.01) and "two_readings" not in codes(pinned)
    assert nd.fit(xy, 0.04, control=harmonic(N, 200, 0.6, 1)).looped_fraction == 0
    assert nd.fit(xy, 0.04, keep_states=True).looped_fraction == pytest.approx(0.97, abs=0.01)
    np.savetxt(tmp_path / "bead.txt", xy)
    done = run("analyze", "bead.txt", "--units", "nm", "--frame-interval", 0.04, "--out", "out", cwd=tmp_path)
    assert "two readings fit" in done.stdout.splitlines()[0]
    assert "A control without protein, or more beads, would decide" in done.stdout
    share = pd.read_csv(tmp_path / "out" / "population.csv").set_index("quantity").loc["looping_probability"]
    assert np.isnan(share.value) and share.low == 0 and share.high > 0.97


@pytest.mark.parametrize(("without_protein_nm", "looped"), [(300, 0.97), (200, 0)])
def test_a_studys_condition_without_protein_decides(tmp_path, without_protein_nm, looped):
    np.savetxt(tmp_path / "protein.txt", harmonic(20_000, three_spells(), 0.6))
    np.save(tmp_path / "buffer.npy", beads(np.full((3, 3000), without_protein_nm)))
    jobs = [Job(tmp_path / "protein.txt", "1 nM", None, 1), Job(tmp_path / "buffer.npy", "0 nM", None, 0)]
    assert not any(outcome.error for outcome in run_study(jobs, tmp_path / "out", STILL, False, silent, None))
    result = nd.load(tmp_path / "out" / "protein")
    assert result.summary.looped_fraction[0] == pytest.approx(looped, abs=0.01)
    assert all(outcome.skipped for outcome in run_study(jobs, tmp_path / "out", STILL, False, silent, None))


def test_a_condition_that_is_shorter_than_without_protein_says_so(tmp_path):
    for name, range_nm in (("protein", 200), ("buffer", 300)):
        np.save(tmp_path / f"{name}.npy", beads(np.full((3, 3000), range_nm)))
    (tmp_path / "sheet.csv").write_text("file,concentration\nprotein.npy,1\nbuffer.npy,0\n")
    done = run("analyze", "sheet.csv", "--units", "nm", "--frame-interval", 0.04, "--out", "out", cwd=tmp_path)
    assert "1 nM: No bead switches, but 3 stay(s) at 199 nm RMS, against 298 nm" in done.stdout
    conditions = pd.read_csv(tmp_path / "out" / "conditions.csv")
    assert conditions.caveats.notna().tolist() == conditions.looping_probability.isna().tolist() == [False, True]


def test_a_headline_that_hangs_on_one_bead_says_so():
    states = np.array([switching(N, (100, 100)), *looping(3, (3000, 3000))])
    result = nd.analyze(beads(np.array([300.0, 200.0])[states]), STILL)
    assert "heterogeneous" in codes(result)
    alone = nd.analyze(beads(np.array([300.0, 200.0])[[states[0], 0 * states[0], 0 * states[0]]]), STILL)
    assert Answer.of(alone).verdict.startswith("1 of 3 beads loops")


def test_the_independent_field_with_wide_spells():
    result = nd.analyze(shared("experiments/brief_wide.csv.gz"))
    assert pooled(result)["tau_lb_s"] == pytest.approx(29, rel=0.2)
    assert pooled(result)["looping_probability"] == pytest.approx(0.39, abs=0.04)


GROUPS = [group for size in (2, 3) for group in combinations((1, 2, 3, 4), size)]


@pytest.mark.parametrize("with_controls", [(), *slow((1,), (1, 2, 3, 4))], ids=str)
@pytest.mark.parametrize("group", [(1, 2, 3, 4), *slow(*GROUPS)], ids=str)
def test_groups_of_the_real_lac_beads(group, with_controls):
    controls = {bead: shared(f"lac/bead{bead}_cal_raw.mat") for bead in with_controls}
    jobs = [Job(shared(f"lac/bead{bead}_trj_raw.mat"), control=controls.get(bead)) for bead in group]
    recordings = [prepare(read_recording(job.path, LAC), job.settings(LAC), {"name": job.path.name}) for job in jobs]
    results = fit_recordings([replace(one, prefix=f"{at}/") for at, one in enumerate(recordings)])
    limits = {1: (0, 0.1), 2: (0, 0.1), 3: (0.9, 1), 4: (0.3, 0.48)}
    for bead, result in zip(group, results, strict=True):
        assert limits[bead][0] <= result.summary.looped_fraction[0] <= limits[bead][1]


def test_the_real_controls_together_do_not_loop(tmp_path):
    jobs = [Job(shared(f"lac/bead{bead}_cal_raw.mat")) for bead in (1, 2, 3, 4)]
    states = next(run_study(jobs, tmp_path, LAC, False, silent, None)).pooled["shared_states"]
    assert states.rms_nm.tolist() == pytest.approx([151], abs=2)


def test_lac_bead_3_is_given_the_loops_that_can_be_seen():
    result = nd.analyze(
        shared("lac/bead3_trj_raw.mat"), LAC.replace(control=shared("lac/bead3_cal_raw.mat"), dead_time=4)
    )
    found = pooled(result)
    assert found.unseen_dwells_decide == 1 and 100 < found.resolved_looped_dwell_s < 353
    assert found.looping_probability > 0.9


def test_one_gross_wide_spell_does_not_become_the_unlooped_level():
    states = looping(4, dwells=(900, 600))
    ranges_nm = np.where(states, 261.0, 300.0)
    ranges_nm[3, 3000:3350] = 620
    result = nd.analyze(beads(ranges_nm), STILL)
    assert result.shared_states.rms_nm.tolist() == pytest.approx([300, 261], rel=0.03)


def test_loops_are_found_though_wide_spells_draw_the_first_guess_of_a_level():
    states = looping(4, dwells=(1000, 700))
    ranges_nm = np.where(states, 261.0, 300.0)
    ranges_nm[2, 3000:3150] *= 1.9
    ranges_nm[3, 500:620] *= 1.9
    result = nd.analyze(beads(ranges_nm), STILL)
    assert result.shared_states.rms_nm.tolist() == pytest.approx([300, 261], rel=0.03)
    assert pooled(result).looping_probability == pytest.approx(states.mean(), abs=0.05)


def test_a_rare_widest_level_of_many_beads_leaves_the_loops_beneath_it_in_the_interval():
    is_looped = np.array([switching(N, (300, 300), seed) for seed in range(12)])
    is_wide = np.array([switching(N, (500, 60), 100 + seed) for seed in range(12)])
    result = nd.analyze(beads(np.where(is_looped, 190, np.where(is_wide, 480, 300))), STILL)
    probability = result.population.set_index("quantity").loc["looping_probability"]
    assert probability.low < 0.5 < probability.high and not probability.value > 0.6


@pytest.mark.slow
def test_two_spells_of_unlike_width_in_real_noise_do_not_make_the_true_levels_loops():
    controls = [loadmat(shared(f"lac/bead{bead}_cal_raw.mat"))["x"][:16_000] for bead in (1, 2, 3, 4)]
    is_looped = np.array([switching(16_000, (900, 900), seed) for seed in range(4)])
    factors = np.where(is_looped, 0.87, 1)
    factors[2, 10500:10800] *= 1.9
    factors[1, 950:1150] *= 1.5
    xy_nm = np.stack(controls, axis=1)
    slow_nm = uniform_filter1d(xy_nm, 600, axis=0)
    result = nd.analyze(slow_nm + (xy_nm - slow_nm) * factors.T[..., None], LAC.replace(drift="self"))
    assert result.shared_states.rms_nm.tolist() == pytest.approx([151, 131], rel=0.03)
    probability = result.population.set_index("quantity").loc["looping_probability"]
    assert probability.value == pytest.approx(is_looped.mean(), abs=0.07)


def test_a_lone_beads_loops_that_lie_a_little_to_one_side_are_loops():
    is_looped = switching(3 * N, (500, 300), seed=0) > 0
    xy_nm = beads(np.where(is_looped, 240, 300)[None])
    xy_nm[is_looped, 0, 0] += 40
    lifetime = nd.analyze(xy_nm, STILL).population.set_index("quantity").loc["tau_lb_s"]
    assert lifetime.low < 300 * STILL.frame_interval < lifetime.high < 2 * lifetime.value


def test_many_slow_beads_that_shorten_a_little_have_one_level_and_their_true_slope():
    n, shares = 3000, np.linspace(1, 0.92, 3000)
    result = nd.analyze(np.stack([harmonic(n, 300 * shares, 0.87, seed) for seed in range(60)], axis=1), STILL)
    of_all = result.range_changes.query("bead_id == 'all'").iloc[0]
    assert len(result.shared_states) == 1 and of_all.after_nm / of_all.before_nm == pytest.approx(0.92, abs=0.015)

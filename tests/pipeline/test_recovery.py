"""Known loops in a recording's own noise."""

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, harmonic, run, switching

import napari_dhmm as nd
from napari_dhmm.kinetics.reference.spiking import Loop, Noise, with_loops


def test_the_loops_have_the_range_and_the_memory_that_were_asked_for():
    noise, loop = Noise.of(harmonic(5000, 300, 0.8)[None]), Loop(ratio=0.6, ratio_of_times=0.5, gate=1.5)
    for dwells, rms_nm, correlation in (((1e9, 1), 300, 0.8), ((1, 1e9), 180, 0.64)):
        (xy_nm,) = with_loops(noise, loop, 20_000, dwells, np.random.default_rng(0))
        assert np.sqrt(2 * np.mean(xy_nm**2)) == pytest.approx(rms_nm, rel=0.04)
        assert np.mean(xy_nm[1:] * xy_nm[:-1]) / np.mean(xy_nm**2) == pytest.approx(correlation, abs=0.02)


@pytest.fixture(scope="module")
def looping():
    return nd.analyze(harmonic(9000, 300 - 100 * switching(9000, (250, 250)), 0.7), IN_NM)


def test_the_command_adds_its_files_to_a_result_and_they_go_with_it(looping, tmp_path):
    looping.save(tmp_path)
    done = run("recovery", tmp_path, "--runs", 2)
    table = pd.read_csv(tmp_path / "recovery.csv")
    assert list(table) == ["true_lifetime_s", "share_found", "median_lifetime_s", "coverage"]
    assert table.true_lifetime_s.min() < 0.3 * looping.settings.dead_time and table.true_lifetime_s.max() == 36
    assert table.share_found.iloc[0] == 0 and (table.share_found[3:5] == 1).all() and table.coverage[3:].mean() > 0.6
    assert table.median_lifetime_s[3:5].tolist() == pytest.approx(table.true_lifetime_s[3:5].tolist(), rel=0.4)
    sentence = (tmp_path / "recovery.txt").read_text(encoding="utf-8").strip()
    assert "the measured 3" in sentence and "unlooped motion of 1 bead" in sentence and sentence in done.stdout
    assert "true loop lifetime (s)" in (tmp_path / "recovery.svg").read_text(encoding="utf-8")
    assert len(nd.load(tmp_path).tracks) == 9000
    looping.save(tmp_path, overwrite=True)
    assert not list(tmp_path.glob("recovery*"))


def test_a_control_lends_its_noise_and_without_loops_their_depth_is_assumed(tmp_path):
    np.save(tmp_path / "control.npy", harmonic(3000, seed=1))
    result = nd.analyze(harmonic(5000), IN_NM.replace(control=tmp_path / "control.npy"))
    (tmp_path / "control.npy").unlink()
    (tmp_path / "recovery.csv").write_text("mine")
    table = nd.recovery(result, tmp_path, runs=1)
    assert "an assumed 25%" in table.attrs["sentence"] and "protein-free motion" in table.attrs["sentence"]
    assert table.share_found.iloc[0] == 0 and table.share_found.iloc[-2] == 1
    assert (tmp_path / "recovery.yours_1.csv").read_text() == "mine"


def test_it_can_be_stopped_and_says_what_it_cannot_test(looping, tmp_path):
    def stop(stage, done, total):
        if done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nd.recovery(looping, tmp_path / "out", progress=stop)
    assert not (tmp_path / "out").exists()
    with pytest.raises(nd.DhmmError, match="not been fitted"):
        nd.recovery(nd.track(harmonic(3000), IN_NM))
    with pytest.raises(nd.DhmmError, match="No bead of this result was fitted"):
        nd.recovery(nd.analyze(harmonic(300), IN_NM))

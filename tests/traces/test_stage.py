"""The one estimate of the stage, on autoregressive tethers that owe nothing to the package."""

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, codes, harmonic, shared, switching

import napari_dhmm as nd
from napari_dhmm.traces.stage.own_motion import OwnMotion
from napari_dhmm.traces.stage.spectra import Tiling, bridged, power
from napari_dhmm.traces.stage.witnesses import Blocks, Witness

OF_A_MOVING_STAGE = {"stage_moved", "stage_jumps", "stage_hides_the_beads", "distrusted_fiducials", "flow"}


def drift_nm(result):
    return result.drift[["drift_x_nm", "drift_y_nm"]].to_numpy()


@pytest.mark.parametrize(("dt_s", "missing"), [(0.2, 0), (0.04, 0), (0.04, 0.5), (0.005, 0), (0.005, 0.7)])
def test_a_beads_own_motion_is_the_same_at_any_frame_rate(dt_s, missing):
    """The mean of T seconds of a tether errs by a mean square of 2 tau / T times its own."""
    n, correlation_s = round(900 / dt_s), 0.4
    xy_nm = harmonic(n, 300, np.exp(-dt_s / correlation_s)) + 2 * dt_s * np.arange(n)[:, None]
    xy_nm[np.random.default_rng(1).random(n) < missing] = np.nan
    own = OwnMotion.of(Blocks.of(Witness.of_all(0, xy_nm[None, None], is_stuck=False), n, dt_s))
    assert own.variance_nm2 == pytest.approx(300**2, rel=0.12)
    assert own.noise_nm2 == pytest.approx(2 * correlation_s * 300**2, rel=0.3)


def test_the_spectra_keep_the_mean_square_and_can_be_undone():
    z_nm = (harmonic(3001) @ [1, 1j]).astype(np.complex64)
    tiling = Tiling(len(z_nm), 0.04)
    spectra = tiling.spectra(z_nm)
    assert power(spectra).sum(axis=1) == pytest.approx(tiling.window_means(power(z_nm)), rel=1e-4)
    assert tiling.series(spectra) == pytest.approx(z_nm, abs=0.01)


def test_a_gap_is_bridged_by_the_mean_of_a_gaussian_given_its_ends():
    z_nm = (harmonic(20_000, memory=0.8) @ [1, 1j]).astype(np.complex64)
    z_nm[101:105] = np.nan
    covariance = 0.8 ** np.abs(np.subtract.outer(np.arange(100, 106), [100, 105]))
    wanted_nm = covariance @ np.linalg.solve(covariance[[0, -1]], z_nm[[100, 105]])
    assert bridged(z_nm)[0][100:106] == pytest.approx(wanted_nm, abs=4)


@pytest.mark.parametrize("seed", range(8))
def test_a_still_stage_is_found_still_by_any_camera(seed):
    rng = np.random.default_rng(seed)
    dt_s, n_tethers, n_stuck = rng.choice([0.2, 0.04, 0.005]), rng.integers(1, 7), rng.integers(3)
    times_s = np.arange(0, 120, dt_s)
    memory = np.exp(-dt_s / rng.uniform(0.05, 1))
    beads = [harmonic(len(times_s), 250, memory, 10 * seed + bead) for bead in range(n_tethers)]
    beads += list(rng.normal(0, 3, (n_stuck, len(times_s), 2)))
    true_nm = np.outer(times_s, [1.0, -0.5])
    xy_nm = np.stack(beads, axis=1) + true_nm[:, None] + 5000
    xy_nm[rng.random(xy_nm.shape[:2]) < rng.uniform(0, 0.7)] = np.nan
    result = nd.track(xy_nm, IN_NM.replace(frame_interval=dt_s))
    assert result.beads.status.tolist() == ["ok"] * n_tethers + ["stuck"] * n_stuck
    assert not OF_A_MOVING_STAGE & set(codes(result)) and result.beads.sway_fraction.max() == 0
    if n_stuck:
        assert (
            np.std(drift_nm(result) - true_nm[round(result.drift.time_s[0] / dt_s) :][: len(result.drift)], 0).max() < 2
        )


def test_the_papers_drift_goes_through_the_means_of_20_s():
    beads = np.stack([harmonic(5000, seed=seed) for seed in range(4)], axis=1)
    found_nm = drift_nm(nd.track(beads, IN_NM.replace(drift="paper")))[250::500]
    means_nm = beads.reshape(10, -1, 2).mean(axis=1)
    assert found_nm - found_nm.mean(axis=0) == pytest.approx(means_nm - means_nm.mean(axis=0), abs=3)


def test_a_deep_loop_that_seldom_opens_is_no_sway():
    is_looped = switching(15_000, (200, 1000)) == 1
    kicks = np.random.default_rng(0).normal(size=(len(is_looped), 2))
    rms_nm, memory = np.where(is_looped, 150, 320), np.where(is_looped, 0.55, 0.85)
    xy_nm = kicks * (rms_nm * np.sqrt((1 - memory**2) / 2))[:, None]
    for t in range(1, len(xy_nm)):
        xy_nm[t] += memory[t] * xy_nm[t - 1]
    assert nd.track(xy_nm, IN_NM).beads.sway_fraction[0] == 0


def test_stuck_beads_give_the_drift_at_400_frames_a_second():
    path = shared("defaults/fiducials_400fps.csv.gz")
    result, seconds = nd.track(path), pd.read_csv(path).rolling(400, center=True).mean()
    stuck = result.beads.bead[result.beads.status == "stuck"]
    their_mean_nm = np.mean([seconds[[f"x{bead} (nm)", f"y{bead} (nm)"]] for bead in stuck], axis=0)
    assert len(stuck) == 2 and not result.warnings
    assert np.nanstd(drift_nm(result) - their_mean_nm, axis=0).max() < 1


@pytest.mark.parametrize("name", ["half_missing", "whole_pixels_control"])
def test_gaps_and_coarse_pixels_invent_no_motion(name):
    assert not OF_A_MOVING_STAGE & set(codes(nd.track(shared(f"defaults/{name}.csv.gz"))))


def test_frames_too_far_apart_for_the_beads_memory_are_refused():
    with pytest.raises(nd.DhmmError, match="in seconds"):
        nd.analyze(harmonic(3000, memory=0.25), IN_NM.replace(frame_interval=25))

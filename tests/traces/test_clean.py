import numpy as np
import pytest
from helpers import IN_NM, harmonic, switching

import napari_dhmm as nd
from napari_dhmm.tables.details import facts
from napari_dhmm.traces.blocks import centres_and_spreads, moving_means, percentiles

N = 10_000
TIME_S = np.arange(N) * 0.04
DRIFT = np.column_stack([1.5 * TIME_S, 200 * np.sin(TIME_S / 70)])


def tether(seed, **options):
    return harmonic(N, seed=seed, **options) + DRIFT + 9000 * seed


def stuck(seed):
    return tether(seed, rms_nm=10, memory=0)


def track(*beads, **options):
    return nd.track(np.stack(beads, axis=1), IN_NM.replace(**options))


def drift_error(result, true=DRIFT):
    return np.sqrt(np.var(result.drift[["drift_x_nm", "drift_y_nm"]].to_numpy() - true, axis=0).sum())


def test_a_stuck_bead_is_a_fiducial():
    tethers = [tether(seed) for seed in range(6)]
    assert drift_error(track(*tethers)) < 20
    assert drift_error(track(*tethers, stuck(7))) < 3


def test_beads_that_come_and_go_leave_no_step():
    beads = [tether(0), tether(1), stuck(2), stuck(3)]
    beads[1][:4000] = beads[2][6000:] = beads[3][:3000] = np.nan
    result = track(*beads)
    assert drift_error(result) < 4
    assert result.drift.drift_x_nm.diff().abs().max() < 1


def test_dirt_on_the_camera_is_no_fiducial():
    result = track(*(tether(seed) for seed in range(4)), stuck(5) - DRIFT, stuck(6) - DRIFT)
    assert drift_error(result) < 25
    assert "not used as fiducials" in result.warnings[0]


@pytest.mark.parametrize("n_beads", [1, 4])
def test_a_stage_jump_is_followed_to_the_frame(n_beads):
    jump = np.where(np.arange(N)[:, None] >= 5432, [1500, -900], 0)
    result = track(*(tether(seed) + jump for seed in range(n_beads)))
    assert drift_error(result, DRIFT + jump) < 40
    assert "jumped at 217.3 s" in " ".join(result.warnings)


def test_drift_options():
    assert "alone" in facts(lone := track(tether(0)))[-1] and not lone.warnings
    assert track(tether(0), tether(1), drift="none").drift.drift_x_nm.abs().max() == 0
    own = track(tether(0), tether(1) - 2 * DRIFT, drift="self")
    assert own.beads.rms_nm.tolist() == pytest.approx([300, 300], rel=0.04)


def test_artefacts_are_flagged_and_leave_the_range_alone():
    xy = tether(0)
    xy[2000:2600] = stuck(0)[2000:2600] + np.array([250, 100])
    xy[4000:4030] += 2000
    xy[5000] += [0, 1500]
    xy[6000] = xy[7000:7010] = np.nan
    result = track(xy)
    flags = result.tracks.flag
    assert set(flags[2002:2598]) == {"stuck"} and set(flags[4000:4030]) == {"outlier"} == {flags[5000]}
    assert flags[6000] == "interpolated" and set(flags[7000:7010]) == {"lost"}
    assert result.tracks.x_nm[6000] == pytest.approx(result.tracks.x_nm[[5999, 6001]].mean(), abs=0.02)
    assert (flags != "ok").sum() < 750
    assert (result.beads.rms_nm[0], result.beads.stuck_fraction[0]) == pytest.approx((300, 0.062), rel=0.05)


@pytest.mark.parametrize(("looped_nm", "dwells"), [(90, [200, 200]), (150, [60, 1500])])
def test_a_tight_loop_is_no_sticking_and_rare_unlooping_no_outlier(looped_nm, dwells):
    states = switching(N, dwells)
    flags = (
        track(tether(0, rms_nm=np.array([350, looped_nm])[states]), stuck(1)).tracks.query("bead == 0").flag.to_numpy()
    )
    assert min(np.mean(flags[states == state] == "ok") for state in (0, 1)) > 0.93


def free_walk(n, seed):
    return np.random.default_rng(seed).normal(0, 200, (n, 2)).cumsum(axis=0)


def test_a_broken_tether_is_cut_off():
    xy = tether(0)
    xy[6000:] = xy[6000] + free_walk(4000, 0)
    result = track(xy, tether(1))
    assert result.beads.status[0] == "ok" and "broke" in result.beads.reason[0]
    assert set(result.tracks.flag[6200:N]) == {"lost"}
    assert result.beads.rms_nm.tolist() == pytest.approx([300, 300], rel=0.06)


def test_screening_and_overruling_it():
    brief = tether(4)
    brief[60:] = np.nan
    beads = tether(0), stuck(1), harmonic(N, seed=2) * [1, 0.5] + DRIFT, free_walk(N, 3), brief
    screened = track(*beads).beads
    assert screened.status.tolist() == ["ok", "stuck", "asymmetric", "free", "short"]
    assert all(screened.reason[1:])
    assert track(*beads, include=[2], exclude=[0]).beads.status.tolist()[:3] == ["excluded", "stuck", "ok"]
    assert "no bead 9" in track(*beads, exclude=[9]).warnings[0]


def test_short_round_traces_are_not_called_asymmetric():
    beads = np.stack([harmonic(250, seed=seed) for seed in range(60)], axis=1)
    assert set(nd.track(beads, IN_NM).beads.status) == {"ok"}


@pytest.mark.parametrize("scale", [1e-3, 65])
def test_absurd_units_get_a_warning(scale):
    assert "Check --units" in " ".join(track(harmonic(N) * scale).warnings)


def test_limits_on_rms_and_axis_ratio():
    xy = np.stack([harmonic(6000, rms_nm, seed=rms_nm) for rms_nm in (150, 200, 201, 300)], axis=1)
    xy[:, 2, 0] *= 1.2
    limits = {"min_rms": 170, "max_rms": 270, "max_axis_ratio": 1.1}
    plain, limited = (nd.track(xy, IN_NM.replace(drift="none", **options)).beads for options in ({}, limits))
    assert set(plain.status) == {"ok"} and plain.axis_ratio.tolist() == pytest.approx([1, 1, 1.2, 1], abs=0.06)
    assert limited.status.tolist() == ["out_of_range", "ok", "asymmetric", "out_of_range"]


@pytest.mark.parametrize("size", [2, 7, 50])
def test_block_medians_equal_numpys_with_ties_and_gaps(size):
    rng = np.random.default_rng(size)
    xy = rng.integers(0, 6, (40 * size, 2)).astype(float)
    xy[rng.choice(np.arange(0, len(xy), size), 20, replace=False)] = np.nan
    np.testing.assert_array_equal(centres_and_spreads(xy, size)[0], np.nanmedian(xy.reshape(40, size, 2), axis=1))


def test_a_beads_flags_and_status_do_not_depend_on_the_others_in_its_batch():
    beads = [harmonic(N, seed=seed) for seed in range(5)]
    beads[1][3000:3400] = np.array([250, 0]) + harmonic(400, 10, 0)
    beads[2][[500, 7000]] += 3000
    beads[3][6000:] = beads[3][6000] + free_walk(4000, 0)
    beads[4][::7] = np.nan
    together = track(*beads, drift="none")
    assert {"stuck", "outlier", "lost", "interpolated"} <= set(together.tracks.flag)
    for number, xy in enumerate(beads):
        alone = track(xy, drift="none")
        assert together.tracks.flag[together.tracks.bead == number].tolist() == alone.tracks.flag.tolist()
        assert (
            together.beads.loc[number, ["status", "reason"]].tolist()
            == alone.beads.loc[0, ["status", "reason"]].tolist()
        )


@pytest.mark.filterwarnings("ignore:All-NaN", "ignore:Mean of empty")
def test_the_statistics_of_rows_with_gaps_are_those_of_numpy():
    rng = np.random.default_rng(0)
    rows = np.where(rng.random((4, 50)) < [[0], [0.3], [0.95], [1]], np.nan, rng.normal(size=(4, 50)))
    np.testing.assert_allclose(percentiles(rows, 30), np.nanpercentile(rows, 30, axis=1))
    widths = np.array([1, 4, 7, 3])
    for row, width, means in zip(rows, widths, moving_means(rows, widths), strict=True):
        by_hand = [np.nanmean(row[max(t - width // 2, 0) : t - width // 2 + width]) for t in range(50)]
        np.testing.assert_allclose(means, by_hand)

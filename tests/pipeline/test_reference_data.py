"""Real recordings, and simulations that were made independently of this package."""

import numpy as np
import pandas as pd
import pytest
from helpers import CAMERA, PIXEL_NM, shared

import napari_dhmm as nd
from napari_dhmm.io.movies.timing import Timing
from napari_dhmm.io.sources import open_movie

LAC = nd.Settings(units="nm", frame_interval=1 / 30)
MICRO_MANAGER = "movies/181003_multi_pos_time_course_1_MMStack.ome.tif"


@pytest.mark.parametrize(
    ("name", "stuck_s"),
    [
        ("bead1_cal", [55, 445]),
        ("bead2_cal", []),
        ("bead4_cal", []),
        ("bead1_trj", [710, 820, 840, 890]),
        ("bead2_trj", [565, 806]),
    ],
)
def test_lac_traces_without_loops(name, stuck_s):
    result = nd.analyze(shared(f"lac/{name}_raw.mat"), LAC)
    assert result.summary.verdict[0] == "no_transitions"
    assert all(result.tracks.flag[30 * time_s] == "stuck" for time_s in stuck_s)
    assert result.beads.stuck_fraction[0] < 0.15


@pytest.mark.parametrize("control", [None, "lac/bead4_cal_raw.mat"])
def test_lac_bead_4_has_the_three_states_of_vbtpm(control):
    result = nd.analyze(shared("lac/bead4_trj_raw.mat"), LAC.replace(control=control and shared(control)))
    assert result.summary.verdict[0] == "looping"
    assert np.isfinite(result.summary[["tau_lf_s", "tau_lb_s"]].to_numpy()).all()
    assert result.states.rms_nm.tolist() == pytest.approx([148, 130, 112], abs=6)
    assert result.states.occupancy.tolist() == pytest.approx([0.59, 0.32, 0.06], abs=0.06)
    assert len(result.rates) == 6


@pytest.mark.parametrize(
    ("name", "dwells_s", "tolerance", "share", "share_tolerance"),
    [
        ("many_short", {"mean_unlooped_dwell_s": 83, "tau_lb_s": 49}, 0.15, 0.40, 0.04),
        ("mostly_looped", {"mean_unlooped_dwell_s": 35, "tau_lb_s": 123}, 0.15, 0.78, 0.04),
        ("rare_loops", {"tau_lb_s": 7.0}, 0.35, 0.020, 0.008),
    ],
)
def test_fields_of_briefly_seen_beads(name, dwells_s, tolerance, share, share_tolerance):
    pooled = nd.analyze(shared(f"hard/kinetics/{name}.csv.gz")).population.set_index("quantity")
    assert pooled.value[list(dwells_s)].to_dict() == pytest.approx(dwells_s, rel=tolerance)
    assert pooled.value["looping_probability"] == pytest.approx(share, abs=share_tolerance)
    assert not pooled.heterogeneous.any()


def test_lab_table():
    result = nd.analyze(shared("simulated/lab_table.txt"), nd.Settings(pixel_size=PIXEL_NM))
    summary = result.summary
    assert summary.verdict.fillna(summary.status).tolist() == ["looping"] * 3 + [
        "no_transitions",
        "stuck",
        "asymmetric",
    ]
    joined = result.tracks.merge(pd.read_csv(shared("simulated/lab_table_truth.csv.gz"))).query("bead < 3")
    assert (joined.state == joined.looped).fillna(False).groupby(joined.bead).mean().min() >= 0.96
    assert np.mean(abs(summary.tau_lb_s[:3] / [9.0, 7.3, 11.3] - 1)) < 0.12


def test_dic_movie():
    result = nd.analyze(shared("simulated/dic_interlaced.tif"), CAMERA)
    truth = pd.read_csv(shared("simulated/dic_interlaced_truth.csv.gz"))
    errors = (result.tracks[["x_px", "y_px"]] - truth[["x_px", "y_px"]]).to_numpy() * PIXEL_NM
    assert len(errors) == 6000 and np.sqrt(np.mean(errors**2, axis=0)).max() <= 6.5
    assert result.tracks.time_s.tolist() == pytest.approx(truth.time_s.tolist())
    assert set(result.kinetics.verdict) == {"too_short"} and result.beads.status[4] == "stuck"


def test_trapped_bead_matches_its_authors_track():
    ours = nd.track(shared("movies/trapped_bead.avi"), nd.Settings(pixel_size=100, frame_interval=0.02)).tracks
    theirs = nd.track(shared("movies/trapped_bead_track.txt"), nd.Settings(pixel_size=100, frame_interval=0.02)).tracks
    assert len(ours) == 401 and (ours[["x_px", "y_px"]] - theirs[["x_px", "y_px"]]).std().max() < 0.4


@pytest.mark.parametrize(
    ("name", "fewest", "most", "contrast", "fields"),
    [
        pytest.param("movies/stuck.tif", 36, 46, "bright", "progressive", marks=pytest.mark.slow),
        ("stills/ringed_beads.jpg", 85, 100, "dark", "progressive"),
        ("stills/interlaced_columns.png", 2, 2, "dark", "left-first"),
    ],
)
def test_real_images(name, fewest, most, contrast, fields):
    result = nd.track(shared(name), CAMERA)
    assert fewest <= len(result.beads) <= most
    assert (result.settings.contrast, result.settings.fields) == (contrast, fields)


def test_beads_of_very_different_sizes_are_found_or_said_to_be_passed_over():
    result = nd.track(shared("stills/dic_agar_beads.tiff"), CAMERA)
    assert (result.settings.contrast, result.settings.fields) == ("dic", "progressive") and 5 <= len(result.beads) <= 17
    assert len(result.beads) >= 12 or any("passed over" in warning for warning in result.warnings)


@pytest.mark.slow
def test_free_beads_in_water_diffuse():
    settings = nd.Settings(
        pixel_size=350, frame_interval=1 / 24, tracker="trackpy", drift="none", end=2, region="0,0,320,212"
    )
    tracks = nd.track(shared("movies/bulk-water.mov"), settings).tracks
    squared = [
        (tracks.groupby("bead")[["x_px", "y_px"]].diff(lag) ** 2).sum(axis=1, min_count=2).median() for lag in (8, 32)
    ]
    assert (tracks.groupby("bead").size() > 40).sum() > 50
    assert 3 < squared[1] / squared[0] < 8  # 4 for diffusion, and more with the flow in this sample.


def test_metadata_of_real_formats():
    with pytest.raises(nd.DhmmError, match="2 positions"):
        open_movie(shared(MICRO_MANAGER), nd.Settings())
    with open_movie(shared(MICRO_MANAGER), nd.Settings(position=1)) as movie:
        assert (movie.shape, movie.pixel_size_nm) == ((10, 256, 256), (5230.4, 5230.4))
        assert Timing.of(movie, nd.Settings()).dt_s == pytest.approx(5, rel=0.01)
    with pytest.raises(nd.DhmmError, match="10 planes"):
        open_movie(shared("movies/cluster.nd2"), nd.Settings(channel=0))
    with open_movie(shared("movies/cluster.nd2"), nd.Settings(channel=1, plane=3)) as movie:
        assert movie[:].shape == (3, 31, 38) and movie.pixel_size_nm[0] == pytest.approx(167.8, abs=0.1)
    with open_movie(shared("movies/sample_norpix6.seq"), nd.Settings()) as movie:
        assert movie[:].shape == (6, 32, 36) and movie[:].sum(axis=(1, 2)).tolist() == [
            143624,
            145308,
            145151,
            146869,
            144205,
            143798,
        ]  # As pims reads it.
        assert Timing.of(movie, nd.Settings()).dt_s == pytest.approx(
            0.033, rel=0.05
        )  # By its stamps; the header says 0.1.


def test_lac_bead_3_alone_may_be_looped_nearly_always():
    share = nd.analyze(shared("lac/bead3_trj_raw.mat"), LAC).population.set_index("quantity").loc["looping_probability"]
    assert share.low < 0.96 < share.high and not share.value < 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("very_slow", {"tau_lb_s": 1315, "mean_unlooped_dwell_s": 1685, "looping_probability": 0.44}),
        ("broad_dwells", {"tau_lb_s": 17.6, "mean_unlooped_dwell_s": 21.5, "looping_probability": 0.45}),
        ("kinsoft3", {"mean_unlooped_dwell_s": 9.05, "looping_probability": 0.327}),
        ("shallow", {"tau_lb_s": 77, "mean_unlooped_dwell_s": 98, "looping_probability": 0.45}),
    ],
)
def test_slow_long_mixed_and_shallow_loops_are_measured(name, truth):
    result = nd.analyze(shared(f"defaults/{name}.csv.gz"))
    pooled, truth = result.population.set_index("quantity").loc[list(truth)], list(truth.values())
    assert pooled.value.notna().all() and (pooled.low < truth).all() and (pooled.high > truth).all()
    assert len(result.shared_states) == 2 and (result.beads.status == "junk").mean() < 0.02


def test_beads_that_are_held_in_an_oval_do_not_loop():
    result = nd.analyze(shared("defaults/second_bond_as_loops.csv.gz"))
    share = result.population.set_index("quantity").loc["looping_probability"]
    assert set(result.summary.verdict) == {"no_transitions"} and share.value == 0 < share.high
    assert result.beads.off_anchor_fraction.mean() == pytest.approx(0.2, abs=0.05)


def test_beads_on_a_glow_are_found():
    result = nd.track(shared("defaults/glow.tif"), nd.Settings(pixel_size=100, frame_interval=0.04))
    assert result.beads.status.tolist() == ["ok"] * 6

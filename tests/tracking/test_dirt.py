"""Simulated slides that are not clean, and beads that are not alike."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import CAMERA, PIXEL_NM, harmonic, position_errors_nm, slow

import napari_dhmm as nd
from napari_dhmm.errors import Cancelled
from napari_dhmm.live.engine import Engine
from napari_dhmm.live.sources import Frame
from napari_dhmm.raw_tracks import PROGRESSIVE
from napari_dhmm.simulate.dirt import Dirt
from napari_dhmm.simulate.microscope import Optics, SimulatedMovie, write_tiff
from napari_dhmm.simulate.scene import make_scene, with_companions, with_second_tether
from napari_dhmm.tracking import movie as tracking

DIRT = Dirt(mottle=0.05, n_specks=8, n_bad_pixels=4, odd_field_gain=0.04, flicker=0.02)


def slide(duration_s=20, kinds=("unlooped",) * 4 + ("stuck",), drift_nm=(500, -300), **options):
    scene = make_scene(kinds, duration_s, **{"shape": (128, 184), **options})
    scene.xyz_nm[..., :2] += np.linspace(0, 1, scene.xyz_nm.shape[1])[:, None] * drift_nm
    return scene


def errors_nm(result, scene):
    """Per accepted bead: the true error per axis, about its mean, and the reported one."""
    own = result.tracks[result.tracks.bead.isin(result.beads.bead[result.beads.status == "ok"])]
    pairs = position_errors_nm(own.rename(columns={"error_nm": "reported_nm"}), scene.truth())
    off = (pairs[["x_px", "y_px"]] - pairs[["x_px_true", "y_px_true"]].to_numpy()) * np.array(PIXEL_NM)
    return np.sqrt(off.groupby(pairs.true_bead).var().mean(axis=1)), pairs.groupby("true_bead").reported_nm.mean()


@pytest.mark.parametrize("contrast", ["dic", *slow("bright", "dark")])
def test_dirt_costs_little_and_the_stuck_bead_stays_a_fiducial(contrast):
    scene, optics = slide(), Optics(contrast)
    clean, _ = errors_nm(nd.track(SimulatedMovie(scene, optics)), scene)
    result = nd.track(SimulatedMovie(scene, optics, dirt=DIRT))
    dirty, reported = errors_nm(result, scene)
    fiducial = result.beads.iloc[-1]
    assert np.sum(result.beads.status == "ok") == len(dirty) == 4
    assert fiducial.status == "stuck" and "does not drift" not in fiducial.reason
    assert (dirty / clean).max() < 1.3 and (dirty / reported).between(1 / 1.5, 1.5).all()


@pytest.mark.slow
def test_the_background_is_followed_as_it_changes_and_is_saved(tmp_path):
    scene = slide(60)
    movie = SimulatedMovie(scene, dirt=Dirt(mottle=0.04, mottle_lasts_s=300))
    result = nd.track(movie)
    first, last = (movie.light * movie.camera.transmission(time_s) for time_s in (0, 60))
    assert np.std(result.background - last) < 0.4 * np.std(first - last)
    assert errors_nm(result, scene)[0].max() < 5.5
    result.save(tmp_path)
    np.testing.assert_array_equal(nd.load(tmp_path).background, result.background)
    np.testing.assert_array_equal(nd.track(tmp_path).background, result.background)
    (tmp_path / "learned_background.tif").write_bytes(b"II*")
    assert nd.load(tmp_path).background is None


def test_a_recorded_background_helps_where_too_few_frames_could_not(tmp_path):
    scene = slide(0.4, drift_nm=(0, 0))
    movie = SimulatedMovie(scene, dirt=Dirt(mottle=0.06, n_specks=8))
    tifffile.imwrite(path := tmp_path / "empty.tif", 0.8 * movie.light * movie.camera.transmission(0))
    learned, given = (
        position_errors_nm(nd.track(movie, CAMERA.replace(background=name, fields="top-first")).tracks, scene.truth())
        for name in (None, path)
    )
    assert given.true_bead.nunique() == 5 and given.error_nm.median() < min(8, learned.error_nm.median() / 2)
    with pytest.raises(nd.DhmmError, match=r"184 x 128 pixels, and the movie 100 x 128"):
        nd.track(movie[:][..., :100], CAMERA.replace(background=path))
    with pytest.raises(nd.DhmmError, match=r"gone\.tif"):
        nd.track(movie, CAMERA.replace(background=tmp_path / "gone.tif"))


@pytest.mark.parametrize("dirt", [{}, {"dirt": replace(DIRT, mottle_lasts_s=300)}], ids=["clean", "dirty"])
def test_a_movie_resumes_with_the_same_result(tmp_path, monkeypatch, dirt):
    write_tiff(SimulatedMovie(slide(30), **dirt), path := tmp_path / "movie.tif")
    monkeypatch.setattr(tracking, "_CHECKPOINT_S", 0)

    def interrupt(stage, done, total):
        if done > 300:
            raise Cancelled

    with pytest.raises(Cancelled):
        nd.track(path, progress=interrupt, checkpoints=tmp_path / "saved")
    seen, whole = [], nd.track(path)
    resumed = nd.track(path, progress=lambda *now: seen.append(now[:2]), checkpoints=tmp_path / "saved")
    assert min(done for stage, done in seen if stage == "Tracking") > 300
    pd.testing.assert_frame_equal(resumed.tracks, whole.tracks)
    np.testing.assert_array_equal(resumed.background, whole.background)


def test_live_the_background_improves_as_frames_arrive():
    movie = SimulatedMovie(scene := slide(), dirt=replace(DIRT, flicker=0, n_bad_pixels=0))
    frames, truth = (
        [Frame(image, slot) for slot, image in enumerate(movie[:])],
        movie.light * movie.camera.transmission(0),
    )
    engine, wrong = Engine(frames[:32], CAMERA), []
    for frame in frames:
        engine.process(frame)
        if frame.slot in (1, 499):
            wrong.append(np.median(np.abs(engine.recording(0.04).background - truth)))
    assert wrong[1] < 0.85 * wrong[0]
    # A speck of dust may be among the tracks, until the slide has drifted far enough without it.
    tethers = [track for track in engine.recording(0.04).tracks if np.std(track.xy_nm[0], axis=0).min() > 200]
    for track, true_nm in zip(tethers, scene.xyz_nm[:4], strict=True):
        assert np.std(track.xy_nm[0] - true_nm[::2, :2], axis=0).max() < 6


def test_a_bead_that_sticks_for_a_while_leaves_no_ghost_in_the_background():
    scene = slide(30, ("unlooped",) * 3, drift_nm=(0, 0))
    scene.xyz_nm[0, 500:900] = scene.xyz_nm[0, 500]
    movie = SimulatedMovie(scene, Optics("bright"))
    result = nd.track(movie)
    assert np.abs(result.background - movie.light).max() < 4 and errors_nm(result, scene)[0].max() < 6


@pytest.mark.parametrize(
    ("pixels", "value"), [(np.s_[:, 32], 0), (np.s_[:, :, 30], 0), (np.s_[:, 31:33, 30:32], 255)], ids=str
)
def test_dead_lines_and_hot_clusters_are_bridged(pixels, value):
    frames = SimulatedMovie(scene := slide(8, drift_nm=(0, 0)))[:]
    frames[pixels] = value
    assert len(errors := errors_nm(nd.track(frames, CAMERA), scene)[0]) == 4 and errors.max() < 6


@pytest.mark.slow
def test_a_field_stop_is_no_bead():
    scene = slide(8, ("unlooped",) * 4, shape=(260, 260))
    scene.xyz_nm[..., :2] = scene.xyz_nm[..., :2] - 0.5 * (scene.xyz_nm[:, :1, :2] - 130 * np.array(PIXEL_NM))
    result = nd.track(SimulatedMovie(scene, Optics("dark"), dirt=replace(DIRT, field_stop=0.62)))
    assert len(errors_nm(result, scene)[0]) == np.sum(result.beads.status == "ok") == 4


@pytest.mark.slow
def test_beads_of_other_sizes_and_brightness_are_all_tracked():
    looks = np.array([[1, 1], [1.9, 1], [1, 1], [1, 4], [1.9, 1], [1, 1]])
    scene = replace(slide(8, ("unlooped",) * 6, shape=(180, 270)), looks=looks)
    result = nd.track(SimulatedMovie(scene, Optics("bright", light=40, depth=1)))
    assert len(errors := errors_nm(result, scene)[0]) == len(result.beads) == 6 and errors.max() < 12
    assert result.run["found"]["bead_images"] > 1 and result.run["found"]["objects_not_tracked"] == 0


def test_moving_things_that_are_not_tracked_are_counted():
    looks = np.array([[1, 1]] * 4 + [[1, 0.4]] * 2)
    scene = replace(slide(8, ("unlooped",) * 6), looks=looks)
    result = nd.track(SimulatedMovie(scene, Optics(noise=2)), nd.Settings(threshold=0.7))
    assert len(result.beads) == 4 and "About 2 moving object(s)" in result.warnings[0]


@pytest.mark.parametrize("contrast", ["dic", "bright"])
@pytest.mark.parametrize(
    "spoil",
    [with_companions, with_second_tether, pytest.param(partial(with_companions, count=3), marks=pytest.mark.slow)],
)
def test_dimers_clumps_and_shared_anchors_are_no_tethers(contrast, spoil):
    scene = spoil(slide(12, ("unlooped",) * 4, shape=(150, 210)), 1, np.random.default_rng(0))
    result = nd.track(SimulatedMovie(scene, Optics(contrast)))
    assert errors_nm(result, scene)[0].index.tolist() == [0, 2, 3] and np.sum(result.beads.status == "ok") == 3
    reasons = [*result.beads.reason[result.beads.status == "not_single"], *result.warnings]
    assert any(word in reason for reason in reasons for word in ("dimer", "anchor", "passed over"))


def wide_tethers(rms_nm, shape):
    scene = make_scene(["stuck"] * len(rms_nm), 40, fields=PROGRESSIVE, shape=shape)
    for bead, own_nm in enumerate(rms_nm):
        scene.xyz_nm[bead, :, :2] += harmonic(scene.n_frames, own_nm, memory=0.9, seed=bead)
    return scene


def test_the_search_follows_each_beads_own_motion():
    opening = np.where(np.arange(1000) < 500, 400, 1200)
    scene = wide_tethers([1900, 200, opening], (240, 720))
    errors = position_errors_nm(nd.track(SimulatedMovie(scene)).tracks.query("flag != 'interpolated'"), scene.truth())
    assert errors.bead.nunique() == 3 and len(errors) > 0.998 * 3000 and errors.error_nm.max() < 30


def test_points_lost_at_the_edge_of_the_frame_do_not_shrink_a_range_silently():
    scene = wide_tethers([700, 700], (120, 240))
    scene.xyz_nm[0, :, 0] -= 48 * PIXEL_NM[0]
    result = nd.track(SimulatedMovie(scene))
    beads = result.beads[result.beads.status != "short"].sort_values("anchor_x_px")
    assert ["lost at the rim" in reason for reason in beads.reason] == [True, False]
    assert any("lost at the rim" in warning for warning in result.warnings)


@pytest.mark.slow
def test_poor_tracking_is_reported_and_is_no_loop():
    """Noise that comes and goes widens a short tether's range by turns."""
    scene = make_scene(["stuck"] * 3, 100, fields=PROGRESSIVE)
    for bead in range(3):
        scene.xyz_nm[bead, :, :2] += harmonic(scene.n_frames, 75, memory=0.2, seed=bead)
    frames = SimulatedMovie(scene, Optics("bright", noise=8))[:].astype(np.float32)
    noisy = np.arange(len(frames)) // 250 % 2 == 1
    frames[noisy] += np.random.default_rng(0).normal(0, 22, frames[noisy].shape)
    result = nd.analyze(frames, CAMERA.replace(fields="progressive"))
    assert "looping" not in result.summary.verdict.tolist()
    assert any("tracking error" in warning for warning in result.warnings)

from dataclasses import replace

import numpy as np
import pytest
from helpers import CAMERA, PIXEL_NM, position_errors_nm
from PIL import Image, ImageDraw

import napari_dhmm as nd
from napari_dhmm.raw_tracks import ODD_FIRST, PROGRESSIVE
from napari_dhmm.simulate.microscope import Optics, SimulatedMovie
from napari_dhmm.simulate.scene import make_scene
from napari_dhmm.tracking.survey import sample_clips, survey


def beads(n=6, duration_s=24, **options):
    return make_scene(["looping"] * n, duration_s, **options)


def render(scene, **optics):
    return SimulatedMovie(scene, Optics(**optics))[:]


def check(frames, scene, *, found=0.99, worst_nm=60, n_beads=None, **options):
    """One track per bead, no identity swapped, no position invented."""
    result, truth = nd.track(frames, CAMERA.replace(**options)), scene.truth()
    tethers = result.beads.bead[~result.beads.status.isin(["short", "free"])]
    errors = position_errors_nm(
        result.tracks[result.tracks.bead.isin(tethers) & (result.tracks.flag != "interpolated")], truth
    )
    n_beads = n_beads or len(scene.kinds)
    assert len(tethers) == errors.true_bead.nunique() == n_beads
    assert errors.error_nm.notna().all()
    assert errors.error_nm[errors.flag == "ok"].max() < worst_nm
    assert len(errors) >= found * truth.x_px[truth.bead.isin(errors.true_bead)].notna().sum()
    return result


@pytest.mark.parametrize("contrast", ["dic", "bright", "dark"])
@pytest.mark.parametrize(
    ("fields", "name"), [(("even", "odd"), "top-first"), (ODD_FIRST, "bottom-first"), (PROGRESSIVE, "progressive")]
)
def test_contrast_and_fields_are_found_from_the_movie(contrast, fields, name):
    scene = beads(duration_s=6, fields=fields)
    result = check(render(scene, contrast=contrast, shear_degrees=60), scene, found=1, worst_nm=35)
    assert (result.settings.contrast, result.settings.fields) == (contrast, name)
    assert result.run["found"]["shear_degrees"] == (pytest.approx(60, abs=3) if contrast == "dic" else None)
    assert result.tracks.time_s[:2].tolist() == [0, 0.04 / len(fields)]


def test_the_reported_uncertainty_is_the_real_one():
    scene = beads(duration_s=8)
    result = nd.track(render(scene, noise=5), CAMERA)
    real_nm = np.sqrt(np.mean(position_errors_nm(result.tracks, scene.truth()).error_nm ** 2) / 2)
    assert result.tracks.error_nm.mean() == pytest.approx(real_nm, rel=0.15)
    assert result.tracks.error_nm[result.tracks.frame == 0].mean() == pytest.approx(real_nm, rel=0.25)


def test_a_rotated_recording_has_its_fields_in_columns():
    frames = render(beads(duration_s=6))
    upright, rotated = (
        nd.track(frames, CAMERA),
        nd.track(frames.swapaxes(1, 2), CAMERA.replace(pixel_size=PIXEL_NM[::-1])),
    )
    assert rotated.settings.fields == "left-first"
    assert rotated.tracks[["y_px", "x_px"]].to_numpy() == pytest.approx(
        upright.tracks[["x_px", "y_px"]].to_numpy(), abs=1e-3
    )


@pytest.mark.slow
def test_mixed_fields_and_a_wrong_order_are_reported():
    frames = render(beads(duration_s=6)).astype(np.float32)
    assert "motion says top-first" in nd.track(frames, CAMERA.replace(fields="bottom-first")).warnings[0]
    mixed = 0.7 * frames + 0.15 * (np.roll(frames, 1, axis=1) + np.roll(frames, -1, axis=1))
    with pytest.raises(nd.DhmmError, match="mixed them"):
        nd.track(mixed, CAMERA)


@pytest.mark.parametrize("n_beads", [1, 6])
def test_identity_through_a_stage_jump(n_beads):
    scene = beads(n_beads, shape=(200, 260))
    scene.xyz_nm[:, 601:, :2] += [1700, -1100]
    check(render(scene), scene)


@pytest.mark.slow
def test_identity_through_fast_drift_defocus_and_dimming():
    scene = beads(shape=(200, 300))
    scene.xyz_nm[...] += np.linspace([0, 0, 0], [1500, 700, 600], scene.xyz_nm.shape[1])
    frames = render(scene).astype(np.uint16) * 100
    frames[350:] //= 3
    check(frames, scene)


def test_blank_frames_and_absences_are_gaps():
    scene = beads(duration_s=48)
    scene.xyz_nm[0, 700:1500] = scene.xyz_nm[1, :400] = scene.xyz_nm[2, 1800:] = scene.xyz_nm[:, 200:240] = np.nan
    frames = render(scene)
    frames[100:120] = 0
    result = check(frames, scene, found=0.98)
    assert set(result.tracks.flag[result.tracks.frame.between(100, 119)]) == {"lost"}


def test_a_passing_free_bead_does_not_take_a_track_along():
    scene = beads(4, shape=(112, 200))
    n, y_nm = scene.xyz_nm.shape[1], scene.xyz_nm[0, :, 1].mean()
    scene.xyz_nm[3, :, :2] = np.linspace([-6000, y_nm], [19_000, y_nm], n)
    result = nd.track(render(scene), CAMERA)
    tethers = result.beads.bead[result.beads.status == "ok"]
    errors = position_errors_nm(
        result.tracks[result.tracks.bead.isin(tethers) & (result.tracks.flag == "ok")], scene.truth()
    )
    assert sorted(errors.groupby("bead").true_bead.first()) == [0, 1, 2]
    assert np.mean(errors.error_nm < 100) > 0.98 and len(errors) > 0.88 * 3 * n


def test_close_neighbours_and_the_edge_of_the_frame():
    scene = beads(4, shape=(112, 168))
    homes_nm = np.array([[60, 30], [79, 32], [11, 80], [120, 101]]) * PIXEL_NM
    scene.xyz_nm[..., :2] += (homes_nm - scene.xyz_nm[..., :2].mean(axis=1))[:, None]
    check(render(scene), scene, found=0.97, worst_nm=130)


@pytest.mark.slow
def test_dust_hot_pixels_and_text_are_no_tethers():
    scene = beads(duration_s=8, shape=(220, 260))
    frames = render(scene).astype(np.float32)
    y, x = np.indices(scene.shape)
    for at_x, at_y, size in ((90, 110, 2.5), (175, 105, 7)):
        frames *= 1 - 0.6 * np.exp(-((x - at_x) ** 2 + (y - at_y) ** 2) / (2 * size**2))
    frames[:, [20, 111, 200], [200, 30, 90]] = 255
    for index, frame in enumerate(frames):
        ImageDraw.Draw(text := Image.new("1", scene.shape[::-1])).text((5, 2), f"CAM1 12:00:{index * 0.04:05.2f}", 1)
        frame[np.asarray(text)] = 255
    check(frames, scene, found=1)


def test_region_time_range_and_bead_edits():
    scene = beads(duration_s=8)
    frames, homes = render(scene), scene.xyz_nm[..., :2].mean(axis=1) / PIXEL_NM
    result = check(
        frames,
        scene,
        n_beads=3,
        found=0.7,
        region=(0, 0, 168, 56),
        remove_bead=[homes[1]],
        add_bead=[homes[5]],
        start=1,
        end=7,
    )
    assert result.beads[["anchor_x_px", "anchor_y_px"]].to_numpy() == pytest.approx(homes[[0, 2, 5]], abs=1.5)
    assert result.tracks.frame.agg(["min", "max"]).tolist() == [25, 174]


def test_the_trackpy_tracker_follows_free_beads():
    scene = beads(3, 6, shape=(300, 600))
    walks = np.random.default_rng(0).normal(0, 130, scene.xyz_nm.shape).cumsum(axis=1) * [1, 1, 0]
    scene = replace(scene, xyz_nm=scene.xyz_nm[:, :1] + walks)
    result = nd.track(render(scene), CAMERA.replace(tracker="trackpy"))
    errors = position_errors_nm(result.tracks, scene.truth())
    assert len(result.beads) == 3 and len(errors) == 900 and errors.error_nm.max() < 80


def test_block_size_does_not_change_the_positions():
    scene = beads(duration_s=12, shape=(200, 260))
    scene.xyz_nm[:, 201:, :2] += 1500
    movie = SimulatedMovie(scene)
    found, frames, results = survey(sample_clips(movie, 0, len(movie)), CAMERA), movie[:], []
    for size in (1, 7, 300):
        tracker = found.tracker()
        results.append(
            np.concatenate([part.values for at in range(0, 300, size) for part in tracker.feed(frames[at : at + size])])
        )
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


@pytest.mark.parametrize("noise", [0, 1, 10])
def test_a_movie_without_beads_is_refused(noise):
    frames = np.random.default_rng(0).normal(np.linspace(80, 140, 160), noise, (40, 120, 160)).astype(np.uint8)
    with pytest.raises(nd.DhmmError, match="No beads"):
        nd.track(frames, CAMERA)

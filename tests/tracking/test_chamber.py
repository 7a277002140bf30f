"""Floating beads, a creeping focus, rings and neighbours: in movies simulated outside this project, and in our own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import harmonic, shared, slow

import napari_dhmm as nd
from napari_dhmm.live.engine import Engine
from napari_dhmm.live.sources import Frame
from napari_dhmm.raw_tracks import EVEN_FIRST, PROGRESSIVE
from napari_dhmm.simulate.chamber import with_creeping_focus, with_floating_beads, with_neighbour, with_release
from napari_dhmm.simulate.microscope import Optics, SimulatedMovie
from napari_dhmm.simulate.scene import make_scene
from napari_dhmm.simulate.tether import Tether
from napari_dhmm.traces.free import keeps_diffusing
from napari_dhmm.tracking.imaging.fields import find_interlacing

SETTINGS = nd.Settings(pixel_size=100, frame_interval=1 / 30)


def slide(duration_s, kinds=("unlooped",) * 4, fields=PROGRESSIVE, length_bp=1500):
    tether = Tether(length_bp=length_bp, looped_bp=300)
    options = {"dt_s": 1 / 30, "pixel_size_nm": (100, 100), "shape": (100, 140)}
    return make_scene(kinds, duration_s, tether=tether, fields=fields, **options)


def true_px(scene):
    return scene.xyz_nm[np.array(scene.kinds) != "floating", :, :2] / 100


def check(result, truth_px, worst_nm):
    """``truth_px`` is (tethers, points, 2). Each is accepted once, with its range, and with an honest error."""
    followed = []
    for bead in result.beads.bead[result.beads.status == "ok"]:
        own = result.tracks[(result.tracks.bead == bead) & (result.tracks.flag == "ok")]
        points = np.rint(own.time_s / result.tracks.time_s.max() * (truth_px.shape[1] - 1)).astype(int)
        off = own[["x_px", "y_px"]].to_numpy() - truth_px[:, points]
        followed.append(tether := np.argmin(np.abs(off).mean(axis=(1, 2))))
        error_nm = 100 * np.sqrt(off[tether].var(axis=0).mean())
        assert len(own) > 0.8 * truth_px.shape[1] and error_nm < worst_nm
        assert 1 / 1.5 < error_nm / np.sqrt(np.mean(own.error_nm**2)) < 1.5
        assert np.hypot(own.x_px.std(), own.y_px.std()) == pytest.approx(np.hypot(*truth_px[tether].std(0)), rel=0.02)
    assert sorted(followed) == list(range(len(truth_px)))
    assert not any("stage jumped" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("name", "worst_nm"), [("free_beads", 4), ("focus_drift", 7), ("rings", 2.3), ("neighbours", 4)]
)
def test_independent_movies(name, worst_nm):
    truth = pd.read_csv(shared(f"experiments/{name}_truth.csv.gz")).sort_values(["bead", "frame"])
    truth_px = truth[["x_px", "y_px"]].to_numpy().reshape(truth.bead.nunique(), -1, 2)
    check(nd.track(shared(f"experiments/{name}.tif"), SETTINGS), truth_px, worst_nm)


@pytest.mark.parametrize("contrast", ["dark", *slow("dic")])
def test_floating_beads_take_no_track_and_are_no_tethers(contrast):
    scene = with_floating_beads(slide(60), np.random.default_rng(0), 3)
    check(nd.track(SimulatedMovie(scene, Optics(contrast, phase=0.2))), true_px(scene), 7)


def test_neighbours_in_interlaced_fields():
    scene = with_neighbour(slide(30, fields=EVEN_FIRST, length_bp=1000), 0, 1, np.array([400, 600]))
    check(nd.track(SimulatedMovie(scene, Optics("bright", noise=2, phase=0.2))), true_px(scene), 7)


def test_a_clean_background_learns_nothing_of_ringed_beads_that_change():
    scene = with_creeping_focus(slide(40), 0, 600)
    movie = SimulatedMovie(scene, Optics("bright", ringed=True, unevenness=0))
    result = nd.track(movie)
    check(result, true_px(scene), 3)
    assert np.abs(result.background - movie.light).max() < 3


def test_live_the_image_follows_a_focus_that_the_first_frames_did_not_show():
    scene, optics = with_creeping_focus(slide(40), 0, 1800), Optics("bright", phase=0)
    frames = [Frame(image, slot) for slot, image in enumerate(SimulatedMovie(scene, optics)[:])]
    engine = Engine(frames[:32], SETTINGS)
    for frame in frames:
        engine.process(frame)
    last = replace(scene, xyz_nm=scene.xyz_nm[:, -200:])
    alone_nm = nd.track(SimulatedMovie(last, optics)).tracks.error_nm.mean()
    for track, true_nm in zip(engine.recording(1 / 30).tracks, last.xyz_nm, strict=True):
        assert np.sqrt(np.nanvar(track.xy_nm[0, -200:] - true_nm[:, :2], axis=0).mean()) < 1.3 * alone_nm


def test_live_a_stuck_bead_that_looks_unlike_the_tethers_is_kept():
    scene = slide(8, ("unlooped",) * 3 + ("stuck",))
    scene = replace(scene, looks=np.array([[1, 1]] * 3 + [[1.1, 0.65]]))
    frames = [Frame(image, slot) for slot, image in enumerate(SimulatedMovie(scene, Optics("bright"))[:])]
    engine = Engine(frames[:32], SETTINGS)
    for frame in frames:
        engine.process(frame)
    assert np.nanstd(engine.recording(1 / 30).tracks[3].xy_nm[0] - scene.xyz_nm[3, :, :2], axis=0).max() < 10


@pytest.mark.parametrize("seed", [0, *slow(1, 2, 3)])
def test_a_released_bead_is_followed_beyond_its_reach_and_the_others_end_at_home(seed):
    rng = np.random.default_rng(seed)
    scene = with_floating_beads(with_release(slide(50), 1, 30, rng), rng, 2)
    scene.xyz_nm[2, 900:] = np.nan  # Lost from sight, which must not look like a release when others pass.
    tracks = nd.track(SimulatedMovie(scene, Optics("bright", phase=0.2))).tracks.dropna(subset="x_px")
    ends = []
    for tethered_px in true_px(scene)[:, :900]:
        anchor = tethered_px.mean(axis=0)
        distances = np.hypot(tracks.x_px - anchor[0], tracks.y_px - anchor[1])
        bead = distances[tracks.frame < 900].groupby(tracks.bead).median().idxmin()
        ends.append(distances[tracks.bead == bead].iloc[-1] / np.hypot(*(tethered_px - anchor).T).max())
    assert (np.array(ends) > 1.5).tolist() == [False, True, False, False]


def test_a_bead_that_floats_away_is_told_from_one_that_is_lost_or_out_of_view():
    scene = with_release(slide(70), 0, 40, np.random.default_rng(0))
    scene.xyz_nm[3, 1500:] = np.nan
    scene.xyz_nm[2, :, 0] += 900  # Near the edge, over which the drift takes it.
    scene.xyz_nm[:, :, 0] += np.linspace(0, 1800, scene.xyz_nm.shape[1])
    result = nd.analyze(SimulatedMovie(scene, Optics("bright", phase=0.2)))
    ended = result.dwells.groupby("bead").ended_by.last()
    assert sorted(ended) == ["end", "loss", "lost_by_tracker", "out_of_view"]
    assert "broke at 40 s" in result.beads.set_index("bead").reason[ended.index[ended == "loss"][0]]


def test_the_fields_of_short_tethers_are_seen_with_the_shear_across_the_rows():
    movie = SimulatedMovie(slide(6, fields=EVEN_FIRST, length_bp=1000), Optics(shear_degrees=270, depth=0.6))
    assert nd.track(movie).settings.fields == "top-first"


def test_a_faint_comb_is_seen_although_the_clips_that_are_looked_at_first_leave_doubt():
    scene, optics = slide(8, fields=EVEN_FIRST, length_bp=1000), Optics(shear_degrees=270, width_nm=180, depth=0.7)
    clips, noisy = (np.split(SimulatedMovie(scene, replace(optics, noise=noise))[:], 20) for noise in (3, 7))
    clips[::6] = noisy[::6]
    assert find_interlacing(clips[::6]) is None and find_interlacing(clips) == "rows"


@pytest.mark.parametrize("n", [200, 1000, 10_000])
def test_free_diffusion_is_told_from_a_tether_that_drifts_and_jumps(n):
    walks = np.random.default_rng(0).normal(0, 200, (100, n, 2)).cumsum(axis=1)
    stage_nm = np.linspace(0, 0.5 * n, n)[:, None] + 3000 * (np.arange(n) > n / 2)[:, None]
    assert keeps_diffusing(walks, 1 / 30).sum() >= 99
    assert not keeps_diffusing(np.array([harmonic(n, 350, seed=seed) + stage_nm for seed in range(20)]), 1 / 30).any()

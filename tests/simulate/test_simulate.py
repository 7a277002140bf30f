import numpy as np
import pytest

from napari_dhmm.arrays import runs
from napari_dhmm.simulate.microscope import Optics, SimulatedMovie
from napari_dhmm.simulate.scene import make_scene
from napari_dhmm.simulate.tether import ADSORBED, LOOPED, Adsorption, Tether


def test_the_tether_samples_its_boltzmann_distribution():
    rho, gap = np.meshgrid(np.arange(1, 1500, 2.0), np.arange(1, 1200, 2.0))
    contour = 3477 * 0.34
    stretch = np.minimum((np.hypot(rho, gap + 240) - 240) / contour, 0.999)
    weight = rho * np.exp(-contour / 45 * stretch**2 * (3 - 2 * stretch) / (4 * (1 - stretch)))
    xyz, looped = Tether(tau_lf_s=np.inf).simulate(60_000, 0.02, np.random.default_rng(0))
    assert not looped.any()
    assert np.mean(xyz[:, 0] ** 2 + xyz[:, 1] ** 2) == pytest.approx(np.average(rho**2, weights=weight), rel=0.04)
    assert xyz[:, 2].mean() == pytest.approx(np.average(gap, weights=weight), rel=0.04)


def test_loops_last_as_long_as_asked_in_each_regime():
    looped = Tether(0.3, 0.5, changes=[(600, 0.3, 2.0)]).simulate(60_000, 0.02, np.random.default_rng(0))[1]
    dwells_s = [half.sum() * 0.02 / np.sum(np.diff(half) == -1) for half in looped.reshape(2, -1)]
    assert dwells_s == pytest.approx([0.5, 2.0], rel=0.15)


def test_each_field_shows_the_bead_where_it_was_at_that_time():
    scene = make_scene(["unlooped"], 1)
    movie = SimulatedMovie(scene, Optics("bright", unevenness=0, noise=0))
    for turn in (0, 1):
        light = np.maximum(movie[5][turn::2] - 125.0, 0)
        y, x = np.mgrid[turn : scene.shape[0] : 2, : scene.shape[1]]
        centre = [np.average(x, weights=light), np.average(y, weights=light)]
        assert centre == pytest.approx(scene.xyz_nm[0, 10 + turn, :2] / scene.pixel_size_nm, abs=0.06)


def test_a_rotating_bead_samples_its_boltzmann_distribution():
    """The chain's end is Boltzmann-weighted, and the bead hangs from it in any direction that clears the wall."""
    rng, contour = np.random.default_rng(0), 900 * 0.34
    ends = rng.uniform([-contour, -contour, 0], contour, (2_000_000, 3))
    directions = rng.normal(size=ends.shape)
    centres = ends + 240 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    stretch = np.minimum(np.linalg.norm(ends, axis=1) / contour, 0.999)
    weight = (centres[:, 2] > 240) * np.exp(-contour / 45 * stretch**2 * (3 - 2 * stretch) / (4 * (1 - stretch)))
    xyz = Tether(np.inf, 1, 900, 570, rotates=True).simulate(30_000, 0.02, rng)[0]
    expected = np.average(centres[:, 0] ** 2 + centres[:, 1] ** 2, weights=weight)
    assert np.mean(xyz[:, 0] ** 2 + xyz[:, 1] ** 2) == pytest.approx(expected, rel=0.04)


def test_a_full_exposure_shortens_brief_steps_to_two_thirds():
    def squared_step(exposure):
        xyz = Tether(np.inf, exposure=exposure).simulate(40_000, 0.005, np.random.default_rng(0))[0]
        return np.mean(np.diff(xyz[:, 0]) ** 2)

    assert squared_step(1) / squared_step(0) == pytest.approx(2 / 3, rel=0.04)


def test_adsorption_moves_the_centre_and_kinds_of_loop_keep_their_mean():
    tether = Tether(0.5, 1, 900, 570, looped_kinds=((0.8, 3), (0.2, 40)), adsorption=Adsorption(0.5, 1, 80))
    xyz, states, _ = tether.run(100_000, 0.02, np.random.default_rng(0))
    assert np.hypot(*xyz[states == ADSORBED, :2].mean(axis=0)) == pytest.approx(80, rel=0.15)
    starts, stops = runs(states)
    loops_s = (stops - starts)[states[starts] == LOOPED] * 0.02
    assert loops_s.mean() == pytest.approx(1, rel=0.25) and loops_s.std() > 1.7 * loops_s.mean()

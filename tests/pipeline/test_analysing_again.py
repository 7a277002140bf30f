"""A result that is analysed again keeps the options that made it, and beads keep their own controls."""

import numpy as np
import pytest
from helpers import IN_NM, harmonic, run, switching

import napari_dhmm as nd
from napari_dhmm.pipeline.same_beads import same_beads


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("again")
    beads = [harmonic(4000, np.array([300, 180])[switching(4000, (150, 150), at)], seed=at) for at in range(3)]
    np.save(folder / "control.npy", np.stack([harmonic(2000, seed=10 + at) for at in range(3)], axis=1))
    options = {"exclude": ["1"], "exclude_span": [("0", 20, 60)], "states": 2, "drift": "none", "end": 150}
    nd.analyze(np.stack(beads, axis=1), IN_NM.replace(control=folder / "control.npy", **options)).save(folder / "made")
    return folder / "made"


def test_every_option_is_carried_over(made):
    first, again = nd.load(made), nd.analyze(made)
    assert again.settings == first.settings and again.beads.status.tolist() == ["ok", "excluded", "ok"]
    assert again.population.value.tolist() == pytest.approx(first.population.value.tolist(), rel=1e-3, nan_ok=True)


def test_an_option_that_is_given_again_takes_the_place_of_the_stored_one(made):
    again = nd.analyze(made, nd.Settings(include=["1"], exclude_span=[]))
    assert again.beads.status.tolist() == ["ok"] * 3 and again.beads.excluded_fraction[0] < 0.01
    assert again.settings.states == 2


def test_a_corrected_clock_keeps_the_spans_on_their_frames(made):
    again = nd.analyze(made, nd.Settings(frame_interval=0.08, control=None))
    assert again.settings.exclude_span == (("0", 40, 120),) and len(again.tracks) == len(nd.load(made).tracks)


def test_the_command_says_what_it_carries_over_and_none_clears_an_option(made, tmp_path):
    done = run("analyze", made, "--out", tmp_path, "--exclude", "none")
    said = " ".join(done.stdout.split())
    assert "--exclude-span 0:20:60" in said and "--exclude 1" not in said
    assert nd.load(tmp_path).beads.status.tolist() == ["ok"] * 3


def test_a_control_that_is_gone_is_named(made):
    control = made.with_name("control.npy")
    away = control.rename(control.with_name("away.npy"))
    try:
        with pytest.raises(nd.DhmmError, match=r"made with --control .*control.npy.*--control none"):
            nd.analyze(made)
    finally:
        away.rename(control)


def test_two_beads_never_share_a_partner():
    assert same_beads(np.array([[0.0, 0], [900, 0]]), np.array([[100.0, 0]]), 1500) == {0: 0}


def test_beads_are_paired_through_a_shift_of_the_stage():
    rng = np.random.default_rng(0)
    first, order = rng.uniform(0, 30_000, (40, 2)), rng.permutation(40)[:30]
    second = first[order] + [2500, -900] + rng.normal(0, 30, (30, 2))
    assert same_beads(first, second, 1500) == {row: partner for partner, row in enumerate(order)}

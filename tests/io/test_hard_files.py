"""The files that an earlier release misread, each with its right answer."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import run, shared

import napari_dhmm as nd
from napari_dhmm.io.movies.timing import Timing
from napari_dhmm.io.sources import open_movie
from napari_dhmm.io.track_tables.table import read_table

SET = "hard/clocks/LacI [10 nM]"

PAL = nd.Settings(pixel_size=100, frame_interval=0.04)


def opened(path, **options):
    settings = nd.Settings(**options)
    with open_movie(path, settings) as movie:
        return movie, Timing.of(movie, settings)


@pytest.mark.parametrize(
    ("name", "dt_s"),
    [
        ("hard/clocks/crashed_MMStack_Pos0.ome.tif", 0.04),
        ("hard/clocks/bursts.ome.tif", 0.01),
        (SET, 0.04),
        (f"{SET}/run_MMStack_Pos0.ome.tif", 0.04),
        (f"{SET}/run_MMStack_Pos0_1.ome.tif", 0.04),
    ],
)
def test_stacks_of_200_even_frames(name, dt_s):
    movie, timing = opened(shared(name))
    assert timing.dt_s == pytest.approx(dt_s, rel=2e-3) and timing.slots.tolist() == list(range(200))
    assert not movie.warnings and not timing.warnings
    assert opened(shared(name), frame_interval=dt_s)[1].slots[-1] == 199


def test_a_set_counts_once_in_a_study(tmp_path):
    shutil.copytree(shared(SET), tmp_path / "plain")
    done = run("analyze", *sorted((tmp_path / "plain").iterdir()), tmp_path / "plain", "--out", tmp_path / "out")
    assert done.stderr.count("counts once") == 2
    assert pd.read_csv(tmp_path / "out" / "all_beads.csv").folder.nunique() == 1


@pytest.mark.parametrize("name", ["header_200_of_300.tif", "imagej_default_axes.tif", "ome_frame_by_frame.ome.tif"])
def test_300_frames_under_a_wrong_header(name):
    movie, _ = opened(shared(f"hard/clocks/{name}"), frame_interval=0.04)
    assert len(movie) == 300 and "300" in movie.warnings[0]


def test_repeated_frames_are_removed():
    repeated, control = (shared(f"hard/clocks/repeated_frames_{end}.mp4") for end in ("50fps", "control_25fps"))
    ours, wanted = (nd.analyze(path, PAL) for path in (repeated, control))
    assert ours.settings.frame_interval == pytest.approx(0.04) and "only repeat" in ours.warnings[0]
    assert ours.summary.tau_lb_s.dropna().tolist() == pytest.approx(wanted.summary.tau_lb_s.dropna().tolist(), rel=0.05)
    assert len(ours.summary.tau_lb_s.dropna()) == 1 and "only repeat" not in " ".join(wanted.warnings)
    assert [opened(repeated, frame_interval=given)[1].dt_s for given in (0.02, 0.04)] == pytest.approx([0.04] * 2)


def test_raw_avi_files():
    assert len(nd.track(shared("hard/clocks/no_palette.avi"), PAL).beads) == 3
    with open_movie(path := shared("hard/clocks/no_palette.avi"), PAL) as movie:
        assert movie[50][::-1].tobytes() in path.read_bytes()  # An AVI stores its rows from the bottom up.
    with pytest.raises(nd.DhmmError, match="codec 'Y16'"):
        nd.track(shared("hard/clocks/y16.avi"), PAL)


@pytest.mark.parametrize(("name", "gap"), [("s1.mpg", []), ("dropb.avi", [20, 21, 22, 23, 24]), ("cut.mp4", [])])
def test_videos_are_whole_and_a_seek_gives_the_frame_of_a_sequential_read(name, gap):
    with open_movie(shared(f"hard/clocks/{name}"), nd.Settings()) as movie:
        in_sequence, order = movie[:], np.random.default_rng(0).permutation(len(movie))
        np.testing.assert_array_equal([movie[int(index)] for index in order], in_sequence[order])
        slots = Timing.of(movie, PAL).slots
        assert sorted(set(range(slots[-1])) - set(slots)) == gap and not movie.warnings


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("x_and_y.mat", {"units": "nm", "frame_interval": 1 / 30}),
        ("struct.mat", {"units": "nm"}),
        ("repeated_id.txt", {"pixel_size": 50}),
        ("run1", {}),
        ("run1/run1_10_POS.mat", {}),
        ("fitresults.csv", {"pixel_size": 50, "frame_interval": 1 / 30}),
    ],
)
def test_tables_give_the_beads_of_the_reference(name, options):
    wanted = read_table(shared("hard/tables/reference.csv"), nd.Settings())
    got = read_table(shared(f"hard/tables/{name}"), nd.Settings(**options))
    assert got.dt_s == pytest.approx(1 / 30, rel=1e-4)
    np.testing.assert_allclose([own.xy_nm for own in got.tracks], [own.xy_nm for own in wanted.tracks], atol=0.01)


def test_a_table_of_one_axis_is_refused_as_such():
    with pytest.raises(nd.DhmmError, match="one axis only"):
        nd.track(shared("hard/tables/one_axis.txt"))

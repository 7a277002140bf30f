import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import SHORT_SAMPLE, harmonic, run

import napari_dhmm as nd


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.tif"], "does not exist"),
        (["blank.tif", "--frame-interval", 0.04], "--pixel-size"),
        (["blank.tif", "--pixel-size", 65], "--frame-interval"),
        (["blank.tif", "--pixel-size", 65, "--frame-interval", 0.04], "No beads"),
        (["blank.tif", "--pixel-size", "big"], "--pixel-size cannot be 'big'"),
        ([SHORT_SAMPLE, "--start", 99], "select nothing"),
    ],
)
def test_a_mistake_exits_2_with_one_message(tmp_path, arguments, message):
    tifffile.imwrite(tmp_path / "blank.tif", np.random.default_rng(0).poisson(100, (20, 64, 64)).astype(np.uint8))
    done = run("analyze", *arguments, "--out", "out", cwd=tmp_path)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert message in done.stderr.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_a_short_trace_is_said_to_be_so_and_an_option_outranks_the_settings_file(tmp_path):
    np.savetxt(tmp_path / "trace.txt", harmonic(40))
    nd.Settings(units="nm", frame_interval=1).save(tmp_path / "s.toml")
    done = run("analyze", "trace.txt", "--settings", "s.toml", "--frame-interval", 0.04, "--out", "out", cwd=tmp_path)
    assert "too short to fit: 1.6 s" in done.stderr
    assert nd.load(tmp_path / "out").kinetics.empty


def test_track_stops_after_the_tracks(tmp_path):
    assert run("track", SHORT_SAMPLE, "--out", tmp_path).returncode == 0
    assert {path.name for path in tmp_path.iterdir()} == {"tracks.csv", "beads.csv", "drift.csv", "run.json"}
    assert pd.read_csv(tmp_path / "tracks.csv").bead.nunique() == 6
    assert "--overwrite" in run("track", SHORT_SAMPLE, "--out", tmp_path).stderr

import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import SHORT_SAMPLE, harmonic, run, switching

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


def test_the_pooled_result_comes_first_and_a_note_for_many_beads_once(tmp_path):
    beads = [harmonic(2000, np.array([300, 200])[switching(2000, [300, 300], bead)], seed=bead) for bead in range(6)]
    np.save(tmp_path / "field.npy", np.stack(beads, axis=1))
    done = run("analyze", "field.npy", "--units", "nm", "--frame-interval", 0.04, "--out", "out", cwd=tmp_path)
    assert done.stdout.startswith("Pooled tau_LF") and done.stderr.count("its own lifetimes are rough") == 1
    assert (tmp_path / "out" / "report.html").read_text(encoding="utf-8").count("its own lifetimes are rough") == 1
    assert all("rough" in nd.load(tmp_path / "out").bead_warnings(bead)[0] for bead in range(6))

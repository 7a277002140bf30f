import hashlib
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import COMMAND, ROOT, SHORT_SAMPLE, harmonic, run, switching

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
    checksum = hashlib.sha256((tmp_path / "trace.txt").read_bytes()).hexdigest()
    assert nd.load(tmp_path / "out").run["input"]["sha256"] == checksum


@pytest.mark.slow
def test_track_stops_after_the_tracks(tmp_path):
    assert run("track", SHORT_SAMPLE, "--out", tmp_path).returncode == 0
    written = {path.name for path in tmp_path.iterdir()} - {".own_files.json", "settings.toml"}
    assert written == {"tracks.csv", "beads.csv", "drift.csv", "run.json", "learned_background.tif", "first_frame.tif"}
    assert pd.read_csv(tmp_path / "tracks.csv").bead.nunique() == 6
    assert "--overwrite" in run("track", SHORT_SAMPLE, "--out", tmp_path).stderr


def test_the_pooled_result_comes_first_and_a_note_for_many_beads_once(tmp_path):
    beads = [harmonic(2000, np.array([300, 200])[switching(2000, [300, 300], bead)], seed=bead) for bead in range(6)]
    for at, bead in enumerate(beads):
        bead[200 + 150 * at : 700 + 150 * at] = np.nan
    np.save(tmp_path / "field.npy", np.stack(beads, axis=1))
    done = run("analyze", "field.npy", "--units", "nm", "--frame-interval", 0.04, "--out", "out", cwd=tmp_path)
    assert done.stdout.split()[:13] == [
        "All",
        "6",
        "beads",
        "loop,",
        "with",
        "2",
        "states.",
        "Loop",
        "lifetime",
        "(s)",
        "Unlooped",
        "lifetime",
        "(s)",
    ]
    assert done.stdout.count("Looping probability") == 1 and "tau_L" not in done.stdout + done.stderr
    assert done.stderr.count("stuck, outlying or lost") == 1
    assert (tmp_path / "out" / "report.html").read_text(encoding="utf-8").count("stuck, outlying or lost") == 1
    assert all("or lost" in nd.load(tmp_path / "out").bead_warnings(bead)[0] for bead in range(6))


def test_with_no_writable_cache_the_kernels_are_compiled_and_the_user_is_told(tmp_path):
    """Even root cannot make a folder where a file is."""
    package = shutil.copytree(
        ROOT / "napari_dhmm", tmp_path / "napari_dhmm", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    nowhere = str(package / "__pycache__" / "home")
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), nowhere)
    np.savetxt(tmp_path / "trace.txt", harmonic(400))
    arguments = ["track", "trace.txt", "--units", "nm", "--frame-interval", "0.04", "--out", "out"]
    done = subprocess.run([*COMMAND, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("Compiling for this computer") == 1, done.stderr

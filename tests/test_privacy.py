"""Nothing that is written shows the user's name or home folder, and what is written can be read again."""

import base64
import re

import numpy as np
import pytest
import tifffile
from helpers import CAMERA, IN_NM, SAMPLE, harmonic, wait_for

import napari_dhmm as nd
from napari_dhmm.paths import full_path, stored_path

USER = "jdoe42"


@pytest.fixture
def home(tmp_path, monkeypatch):
    (home := tmp_path / "home" / USER).mkdir(parents=True)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    monkeypatch.setenv("USER", USER)
    return home


def files_naming_the_user(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    assert len(files) > 3

    def whole(path):
        pictures = re.findall(rb'<img[^>]*;base64,([^"]*)"', path.read_bytes())
        return b"".join([path.read_bytes(), *map(base64.b64decode, pictures)])

    return [path.name for path in files if USER.encode() in whole(path)]


@pytest.mark.parametrize("out", [f"home/{USER}/Desktop/out", "group/out", f"scratch/{USER}/out"])
@pytest.mark.parametrize("raw", [f"home/{USER}/raw", f"share/{USER}_data"])
def test_results_and_studies(home, tmp_path, raw, out):
    raw, out = tmp_path / raw, tmp_path / out
    raw.mkdir(parents=True)
    for seed, name in enumerate(("a", "control")):
        np.save(raw / f"{name}.npy", harmonic(2000, 200, seed=seed))
    (raw / "bad.tif").write_text("no movie")
    (raw / "ruler.csv").write_text("length_bp,rms_nm\n500,150\n900,200\n1200,240\n")
    (raw / "sheet.csv").write_text("file,control\na.npy,control.npy\nbad.tif,\nabsent.npy,\n")
    settings = IN_NM.replace(ruler=raw / "ruler.csv")
    with pytest.raises(nd.DhmmError, match="2 of 3 recordings failed"):
        nd.analyze_study(raw / "sheet.csv", settings, out / "study")
    nd.analyze(raw / "a.npy", settings.replace(control=raw / "control.npy")).save(out / "result")
    settings.save(out / "saved.toml")
    assert files_naming_the_user(out) == []
    assert nd.load(out / "result").settings.control == str((raw / "control.npy").resolve())
    assert nd.Settings.load(out / "saved.toml").ruler == str((raw / "ruler.csv").resolve())


def test_a_live_run(home, tmp_path):
    nd.load_model("beausang2007").save(home / "model.json")
    source, out = nd.PushSource(), tmp_path / "out"
    session = nd.LiveSession(source, CAMERA.replace(model=home / "model.json"), out, record=True).start()
    for frame in tifffile.imread(SAMPLE, key=range(200)):
        source.push(frame)
    wait_for((out / "live_settings.toml").exists)
    assert USER not in (out / "live_settings.toml").read_text()
    session.stop()
    assert files_naming_the_user(out) == []


def test_the_home_of_a_colleague_is_not_named_either(home, tmp_path):
    (theirs := home.with_name("asmith") / "raw").mkdir(parents=True)
    stored = stored_path(theirs / "a.tif", home / "out")
    assert "asmith" not in stored and full_path(stored, home / "out") == (theirs / "a.tif").resolve()

"""Results, studies and settings that release 0.2.0 wrote open whole, and can be worked on."""

import json
import shutil

import pandas as pd
import pytest
from helpers import ROOT, run

import napari_dhmm as nd
from napari_dhmm.io.result_folder.own_files import TABLES

STORED = ROOT / "tests" / "fixtures" / "version_3"
RESULTS = ["result", "separate", "study/a.csv", "study/b.csv", "study/c.csv"]


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_and_is_saved_again_with_every_number_and_note(name, tmp_path):
    result, stored = nd.load(STORED / name), json.loads((STORED / name / "run.json").read_bytes())
    assert result.warnings == stored["warnings"] and set(stored["tables"]) <= {*TABLES, "own_population"}
    result.save(tmp_path)
    assert nd.load(tmp_path).settings == result.settings and (tmp_path / "report.html").is_file()
    for table in stored["tables"]:
        saved, released = (pd.read_csv(folder / f"{table}.csv") for folder in (tmp_path, STORED / name))
        pd.testing.assert_frame_equal(saved, released, check_exact=True)


def test_the_files_that_options_named_keep_their_checksums():
    inputs = nd.load(STORED / "result").run["option_inputs"]
    assert {option: file["name"] for option, file in inputs.items()} == {
        "control": "control.csv.gz",
        "ruler": "ruler.csv",
    }
    assert all(len(file["sha256"]) == 64 for file in inputs.values())


def test_a_result_is_analysed_again_with_its_options():
    result, again = nd.load(STORED / "result"), nd.analyze(STORED / "result")
    assert again.settings.exclude_span == result.settings.exclude_span and again.settings.period
    lifetime, then = (own.population.set_index("quantity").loc["tau_lb_s"] for own in (again, result))
    assert then.low < lifetime.value < then.high


def test_settings_open():
    settings = nd.Settings.load(STORED / "settings.toml")
    assert (settings.pixel_size, settings.frame_interval) == ((65, 62.5), 0.04)
    assert (settings.exclude, settings.states) == (("3",), 2)


def test_a_study_opens_whole():
    study = nd.load_study(STORED / "study")
    for name in ("conditions", "replicates", "comparisons", "all_beads", "all_dwells"):
        stored = pd.read_csv(STORED / "study" / f"{name}.csv").select_dtypes(float).dropna(axis=1, how="all")
        pd.testing.assert_frame_equal(getattr(study, name)[stored.columns], stored, check_dtype=False)
    assert study.sentences and len(study.recordings) == 3


@pytest.mark.parametrize("archived", [False, True])
def test_a_study_goes_on_with_its_edits(tmp_path, archived):
    project = shutil.copytree(STORED, tmp_path / "project")
    if archived:
        (project / "raw" / "a.csv.gz").unlink()
    arguments = ("analyze", "sheet.csv", "--settings", "study/settings.toml", "--out", "study")
    done = run(*arguments, cwd=project)
    assert done.returncode == 0, done.stderr
    assert nd.load(project / "study" / "a.csv").settings.exclude_span == (("0", 20, 25),)
    now, then = (pd.read_csv(folder / "study" / "conditions.csv") for folder in (project, STORED))
    assert now.n_beads.tolist() == then.n_beads.tolist()
    assert now.looping_probability.between(then.looping_probability_low, then.looping_probability_high).all()
    assert run(*arguments, cwd=project).stdout.count("skipped, already done") == 3

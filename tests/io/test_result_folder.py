import csv
import json
import os
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, ROOT, SHORT_SAMPLE
from hypothesis import given
from hypothesis import strategies as st

import napari_dhmm as nd
from napari_dhmm.io import busy_files
from napari_dhmm.io.result_folder import folder as result_folder
from napari_dhmm.io.result_folder import own_files
from napari_dhmm.io.result_folder.csv_files import write_csv

VERSION_1, VERSION_2 = (ROOT / "tests" / "fixtures" / f"version_{number}" for number in (1, 2))


@given(st.lists(st.floats(allow_nan=False, allow_subnormal=False)))
def test_writing_loses_no_digits(tmp_path_factory, values):
    values, path = [*values, 9.999999999999998], tmp_path_factory.getbasetemp() / "digits.csv"
    write_csv(pd.DataFrame({"value": values}), path)
    assert list(map(float, path.read_text(encoding="utf-8").split()[1:])) == values


def test_a_saved_result_loads_whole_and_refits_the_same(sample_analysis, tmp_path):
    sample_analysis.save(tmp_path)
    loaded = nd.load(tmp_path)
    assert loaded.settings == sample_analysis.settings and loaded.warnings == sample_analysis.warnings
    assert loaded.run["step_models"] == sample_analysis.run["step_models"]
    for name in own_files.PICTURES:
        assert getattr(loaded, name).ndim == 2 and np.array_equal(getattr(loaded, name), getattr(sample_analysis, name))
    for name in own_files.TABLES:
        pd.testing.assert_frame_equal(
            getattr(loaded, name), getattr(sample_analysis, name), check_dtype=False, check_index_type=False
        )
    for again in (nd.analyze(tmp_path), nd.analyze(tmp_path / "tracks.csv", nd.Settings(pixel_size="65x62.5"))):
        assert again.kinetics.tau_lb_s.tolist() == pytest.approx(loaded.kinetics.tau_lb_s.tolist(), rel=1e-3)


def test_a_result_in_nm_can_be_refitted_too(small_table, tmp_path):
    (first := nd.analyze(small_table)).save(tmp_path)
    assert nd.analyze(tmp_path).kinetics.tau_lb_s.tolist() == pytest.approx(first.kinetics.tau_lb_s.tolist(), rel=1e-3)
    assert nd.track(tmp_path / "tracks.csv").beads.rms_nm.tolist() == pytest.approx(
        first.beads.rms_nm.tolist(), rel=1e-3
    )


def test_format_version_1_opens():
    result = nd.load(VERSION_1 / "result")
    stored = pd.read_csv(VERSION_1 / "result" / "kinetics.csv").iloc[-1]
    view = result.bead(0)
    assert view.fit.verdict == "looping" and view.fit.tau_lb == pytest.approx(stored.tau_lb_s)
    assert np.nanmean(view.p_looped) == pytest.approx(stored.looped_fraction, abs=0.002)
    assert result.settings.exclude_span == (("0", 10, 12),)
    assert nd.load_model(VERSION_1 / "model.json").rms_nm == pytest.approx([345, 140], rel=0.03)
    assert nd.Settings.load(VERSION_1 / "settings.toml") == nd.Settings(
        pixel_size=(65, 62.5), frame_interval=0.04, fields="top-first", states=2
    )


def test_a_result_of_format_1_is_a_separate_fit_and_can_be_saved_and_refitted(tmp_path):
    result = nd.load(VERSION_1 / "result")
    assert result.run["pooling"] == "separate" and result.shared_states.empty
    result.save(tmp_path)
    pd.testing.assert_frame_equal(nd.load(tmp_path).population, result.population)
    again = nd.analyze(VERSION_1 / "result", nd.Settings(**result.run["requested"]))
    now, then = again.summary.iloc[0], result.summary.iloc[0]  # The estimator has changed since.
    assert now.tau_lb_s == pytest.approx(then.tau_lb_s, abs=(then.tau_lb_high_s - then.tau_lb_low_s) / 10)


def test_format_version_2_opens_whole_and_can_be_saved_and_refitted(tmp_path):
    result, stored = nd.load(VERSION_2 / "result"), json.loads((VERSION_2 / "result" / "run.json").read_bytes())
    assert result.warnings == stored["warnings"] == [found.line() for found in result.diagnostics]
    assert result.bead(1).fit.warnings == (stored["warnings"][-1].removeprefix("Bead 1: "),)
    result.save(tmp_path)
    for name in stored["tables"]:
        saved, released = (pd.read_csv(folder / f"{name}.csv") for folder in (tmp_path, VERSION_2 / "result"))
        pd.testing.assert_frame_equal(saved, released, check_exact=True)
    again = nd.analyze(VERSION_2 / "result", result.settings.replace(exclude_span=[(0, 10, 13)]))
    assert again.population.value[:7].tolist() == pytest.approx(result.population.value.tolist(), rel=0.1)


def test_a_newer_format_is_refused(tmp_path):
    shutil.copytree(VERSION_1 / "result", tmp_path, dirs_exist_ok=True)
    (tmp_path / "run.json").write_text(json.dumps({"format_version": result_folder.FORMAT_VERSION + 1}))
    with pytest.raises(nd.DhmmError, match=r"newer.*Upgrade"):
        nd.load(tmp_path)


def test_overwriting_is_asked_for_and_spares_other_files(small_table, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    nd.analyze(small_table).save(tmp_path)
    with pytest.raises(nd.DhmmError, match="--overwrite"):
        nd.track(small_table).save(tmp_path)
    nd.track(small_table).save(tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {
        "settings.toml",
        "notes.txt",
        ".own_files.json",
        "tracks.csv",
        "beads.csv",
        "drift.csv",
        "run.json",
    }


@pytest.mark.parametrize(("owner", "name", "n_beads"), [(result_folder, "write_run", 2), (Path, "replace", 2)])
def test_a_crash_leaves_the_old_result_or_the_new_one(small_table, tmp_path, monkeypatch, owner, name, n_beads):
    nd.track(small_table).save(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(owner, name, lambda *_: 1 / 0)
        nd.track(small_table.query("bead == 0")).save(tmp_path, overwrite=True)
    loaded = nd.load(tmp_path)
    assert len(loaded.beads) == loaded.tracks.bead.nunique() == n_beads


@pytest.mark.parametrize("n_moves", range(1, 9))
def test_a_crash_between_any_two_moves_leaves_the_new_result(small_table, tmp_path, monkeypatch, n_moves):
    nd.track(small_table).save(tmp_path)
    moves = [Path.replace] * n_moves
    with monkeypatch.context() as patch, pytest.raises(IndexError):
        patch.setattr(result_folder, "move", lambda source, target: moves.pop()(source, target))
        nd.track(small_table.query("bead == 0")).save(tmp_path, overwrite=True)
    loaded = nd.load(tmp_path)
    assert len(loaded.beads) == loaded.tracks.bead.nunique() == 1 and len(list(tmp_path.iterdir())) == 6


@pytest.mark.parametrize("ids", [("=1+1", '<b>"x", $y$</b>'), ("007", "NA"), ("'-a", "../../up")])
def test_bead_ids_stay_text(small_table, tmp_path, ids):
    table = small_table.assign(bead=np.array(ids)[small_table.bead])
    nd.analyze(table, IN_NM.replace(figures="svg")).save(out := tmp_path / "out")
    assert set(nd.load(out).beads.bead) == set(ids) == set(nd.track(out / "tracks.csv").beads.bead)
    with (out / "beads.csv").open(newline="") as file:
        assert not any(row[0][0] in "=+-@" for row in csv.reader(file))
    assert "<b>" not in (out / "report.html").read_text(encoding="utf-8")
    assert {path.parent for path in tmp_path.rglob("*.svg")} == {out / "figures"}


def test_a_refit_takes_a_corrected_scale_and_clock(sample_analysis, tmp_path):
    sample_analysis.save(tmp_path)
    again = nd.analyze(tmp_path, nd.Settings(pixel_size=(130, 125), frame_interval=0.08)).summary[:2]
    assert again.rms_nm.tolist() == pytest.approx(2 * sample_analysis.summary.rms_nm[:2].to_numpy(), rel=0.01)
    assert again.tau_lb_s.tolist() == pytest.approx(2 * sample_analysis.summary.tau_lb_s[:2].to_numpy(), rel=0.02)


@pytest.fixture
def held_open(monkeypatch):
    """As on Windows: a held file, or a folder with one in it, can be read but not moved, replaced or deleted."""
    held, attempts = {}, Counter()
    monkeypatch.setattr(busy_files, "_PAUSES_S", (0,) * 4)

    def refusing(action):
        def act(*paths, **options):
            for path, n_times in held.items():
                if path.exists() and any(Path(own) == path or Path(own) in path.parents for own in paths):
                    attempts[path] += 1
                    if attempts[path] <= n_times:
                        raise PermissionError(13, "The file is being used by another process", str(path))
            return action(*paths, **options)

        return act

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    return held


@pytest.mark.parametrize("name", ["beads.csv", "tracks.csv", "run.json", ".writing/beads.csv"])
def test_a_file_that_stays_open_costs_neither_the_old_result_nor_the_new(small_table, tmp_path, held_open, name):
    nd.track(small_table).save(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    held_open[tmp_path / name] = np.inf
    with pytest.raises(nd.DhmmError, match=r"open in another program.*new_result_1"):
        nd.track(small_table.query("bead == 0")).save(tmp_path, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()} == before
    assert (len(nd.load(tmp_path).beads), len(nd.load(tmp_path / "new_result_1").beads)) == (2, 1)


@pytest.mark.parametrize(("name", "n_times"), [("beads.csv", 3), (".written/beads.csv", 5)])
def test_a_file_that_is_open_for_a_moment_is_waited_for(small_table, tmp_path, held_open, name, n_times):
    nd.track(small_table).save(tmp_path)
    held_open[tmp_path / name] = n_times
    nd.track(small_table.query("bead == 0")).save(tmp_path, overwrite=True)
    assert len(nd.load(tmp_path).beads) == 1 and len(list(tmp_path.iterdir())) == 6


def test_a_checkpoint_that_cannot_be_written_does_not_stop_the_tracking(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "The file is being used by another process")

    monkeypatch.setattr(busy_files, "_PAUSES_S", ())
    monkeypatch.setattr(os, "replace", refuse)
    assert len(nd.track(SHORT_SAMPLE, checkpoints=tmp_path).beads) == 6

"""A study, put together and reviewed in the window."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, harmonic, run, switching
from qtpy.QtCore import QPointF, Qt
from qtpy.QtWidgets import QFileDialog

import napari_dhmm as nd


def test_from_files_to_a_j_factor_with_edits_that_stay(workspace, qtbot, until, answer, tmp_path, monkeypatch):
    paths = [tmp_path / name for name in ("lac_20pM.npy", "more.npy", "lac_400pM.npy")]
    for seed, path in enumerate(paths):
        states = [switching(4000, (300, 300), seed=3 * seed + at) for at in range(3)]
        np.save(
            path, np.stack([harmonic(4000, 200 - 60 * own, 0.5, 3 * seed + at) for at, own in enumerate(states)], 1)
        )
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (list(map(str, paths)), ""))
    dock = workspace.dock("Study")
    dock.add.click()
    assert [dock.jobs.item(row, 1).text() for row in range(3)] == ["0.02 nM", "", "0.4 nM"]
    dock.jobs.item(1, 1).setText("0.02 nM")
    dock.options.show_settings(nd.Settings(units="nm", frame_interval=0.04, kd=(0.012, 0.24)))
    answer(out := tmp_path / "study")
    dock.go.click()
    until(lambda: "J-factor" in dock.view.answer.text())
    assert pd.read_csv(out / "conditions.csv").n_beads.tolist() == [6, 3]

    dock.view.panes.show_page(dock.view.plots)
    qtbot.wait(100)
    panel = dock.view.panel
    beads = panel.shown.series[0]
    place = panel.plot.getViewBox().mapViewToScene(QPointF(np.log10(beads.x[4]), beads.y[4]))
    qtbot.mouseClick(panel.viewport(), Qt.MouseButton.LeftButton, pos=panel.mapFromScene(place))
    until(lambda: workspace.save_in_study)
    assert (workspace.analysis.run["input"]["name"], workspace.selected) == ("more.npy", 1)
    assert panel.shown.series[-1].label == "bead 1" and panel.shown.series[-1].y == beads.y[4]

    fit = workspace.dock("DHMM")
    fit.table.item(1, 0).setCheckState(Qt.CheckState.Unchecked)
    until(lambda: "Of this recording alone" in fit.answer.verdict.text())
    fit.exports.save.click()
    until(lambda: "has 5 beads in 2 recordings" in fit.answer.numbers.text())
    assert pd.read_csv(out / "conditions.csv").n_beads.tolist() == [5, 3]

    # Going on to another recording saves too, even while the refit is running.
    fit.table.item(0, 0).setCheckState(Qt.CheckState.Unchecked)
    table = dock.view.table
    qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=table.visualItemRect(table.item(1, 0)).center())
    until(lambda: workspace.analysis.run["input"]["name"] == "lac_400pM.npy")
    assert pd.read_csv(out / "all_beads.csv").status.tolist() == ["ok"] * 3 + ["excluded"] * 2 + ["ok"] * 4

    (tmp_path / "sheet.csv").write_text("file,condition\nlac_20pM.npy,0.02 nM\nmore.npy,0.02 nM\n")
    done = run("analyze", "sheet.csv", "--out", out, "--units", "nm", "--frame-interval", 0.04, cwd=tmp_path)
    assert done.stdout.count("skipped") == 2 and pd.read_csv(out / "conditions.csv").n_beads.tolist() == [4]
    assert not (out / "titration.csv").exists()
    workspace.viewer.open(str(out), plugin="napari-dhmm")
    until(lambda: dock.jobs.rowCount() == 2 and table.rowCount() == 1)
    workspace.viewer.open(str(tmp_path / "sheet.csv"), plugin="napari-dhmm")
    until(lambda: dock.folder is None and dock.jobs.rowCount() == 2)


def test_replicates_are_typed_and_compared_with_the_chosen_reference(
    workspace, until, answer, tmp_path, monkeypatch, messages
):
    paths = [tmp_path / f"{name}_{day}.npy" for name in ("plain", "bent") for day in "ab"]
    for seed, path in enumerate(paths):
        dwells = (250, 500 if "bent" in path.name else 125)
        states = [switching(6000, dwells, seed=3 * seed + at) for at in range(3)]
        beads = [harmonic(6000, 200 - 60 * own, 0.5, 3 * seed + at) for at, own in enumerate(states)]
        np.save(path, np.stack(beads, axis=1))
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (list(map(str, paths)), ""))
    dock = workspace.dock("Study")
    dock.add.click()
    assert dock.jobs.horizontalHeaderItem(2).text() == "Replicate"
    for row, path in enumerate(paths):
        for column, text in enumerate(path.stem.split("_"), 1):
            dock.jobs.item(row, column).setText(text)
    assert [dock.reference.itemText(at) for at in range(dock.reference.count())] == ["no reference", "plain", "bent"]
    dock.reference.setCurrentText("plain")
    dock.options.show_settings(nd.Settings(units="nm", frame_interval=0.04))
    answer(tmp_path)  # It holds the recordings, so the study gets a folder of its own.
    dock.go.click()
    until(lambda: not dock.runner.busy)
    assert "With bent, loops last" in dock.view.answer.text(), messages()
    first = [dock.view.comparisons.item(0, column).text() for column in range(6)]
    assert first[:3] == ["bent", "plain", "loop lifetime"] and "replicates" in first[5]
    assert float(first[3].split()[1]) == pytest.approx(4, rel=0.35)
    assert "replicates" in [series.label for series in dock.view.panel.shown.series]

    dock.begin([])
    dock.open_study(tmp_path / "study")
    assert dock.reference.currentText() == "plain" and [job.replicate for job in dock.jobs.jobs()] == list("abab")
    assert dock.view.comparisons.item(0, 3).text() == first[3]


def test_a_study_with_results_of_format_1_opens(workspace, until, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "version_1" / "study", tmp_path / "old")
    workspace.viewer.open(str(tmp_path / "old"), plugin="napari-dhmm")
    dock = workspace.dock("Study")
    until(lambda: dock.view.table.rowCount() == 2)
    assert [job.concentration_nm for job in dock.jobs.jobs()] == [1, 10] and dock.view.panel.shown.series
    dock.go_to(1)
    until(lambda: workspace.save_in_study)
    assert workspace.analysis.run["input"]["name"] == "b.csv"
    assert "Loop formation time" in workspace.dock("DHMM").answer.numbers.text()

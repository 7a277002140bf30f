"""A study, put together and reviewed in the window."""

import shutil

import numpy as np
import pandas as pd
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
    until(lambda: "J-factor" in dock.view.answer.toPlainText())
    assert pd.read_csv(out / "conditions.csv").n_beads.tolist() == [6, 3]

    qtbot.wait(100)
    panel = dock.view.panel
    beads = panel.shown.series[0]
    place = panel.plot.getViewBox().mapViewToScene(QPointF(np.log10(beads.x[4]), beads.y[4]))
    qtbot.mouseClick(panel.viewport(), Qt.MouseButton.LeftButton, pos=panel.mapFromScene(place))
    until(lambda: workspace.save_in_study)
    assert (workspace.analysis.run["input"]["name"], workspace.selected) == ("more.npy", 1)

    fit = workspace.dock("DHMM")
    fit.table.item(1, 0).setCheckState(Qt.CheckState.Unchecked)
    until(lambda: "Of this recording alone" in fit.pooled.text())
    fit.exports.save.click()
    until(lambda: fit.pooled.text().startswith("5 beads"))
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


def test_a_study_with_results_of_format_1_opens(workspace, until, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "version_1" / "study", tmp_path / "old")
    workspace.viewer.open(str(tmp_path / "old"), plugin="napari-dhmm")
    dock = workspace.dock("Study")
    until(lambda: dock.view.table.rowCount() == 2)
    assert [job.concentration_nm for job in dock.jobs.jobs()] == [1, 10] and dock.view.panel.shown.series
    dock.go_to(1)
    until(lambda: workspace.save_in_study)
    assert workspace.analysis.run["input"]["name"] == "b.csv"

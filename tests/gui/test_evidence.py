"""Controls, the gallery, the review of beads, the recovery test and a study, in a window that keeps still."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, harmonic, read_report, switching
from mouse import LEFT, SHIFT, open_view, read
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QFileDialog

import napari_dhmm as nd
from napari_dhmm.gui.widgets.banner import tell


def looping(seed, n=4000, size=1.0):
    return harmonic(n, size * (200 - 60 * switching(n, (300, 300), seed)), 0.5, seed)


def controls_drawn(page):
    return page.read_text("utf-8").count('"name": "control"')


@pytest.fixture(scope="module")
def with_junk():
    return nd.analyze(np.stack([*map(looping, range(5)), harmonic(4000, 85, 0.3, 9)], axis=1), IN_NM)


def test_a_control_stands_beside_its_bead_also_once_its_file_is_gone(workspace, shown, qtbot, tmp_path):
    np.save(tmp_path / "wt 7.npy", looping(0))
    np.save(control := tmp_path / "before.npy", harmonic(1500, 200, 0.5, 5))
    nd.analyze(tmp_path / "wt 7.npy", IN_NM.replace(control=control)).save(tmp_path / "result")
    control.unlink()
    fit, below = shown(nd.load(tmp_path / "result"))
    trace = below.trace
    assert trace.box.viewRange()[0][0] == pytest.approx(-60, abs=1) and trace.control_histogram.isVisible()
    assert trace.control.xData.max() < 0 and np.nanmedian(trace.control.yData) == pytest.approx(200, rel=0.05)
    assert trace.control_level.yData == pytest.approx(200, rel=0.05) and trace.control_level.xData[1] > 159
    assert fit.table.item(0, 0).text() == "wt 7" and "wt 7" in trace.key.text.toPlainText()
    controls, beads = open_view(qtbot, fit, fit.results, "Against the controls").series
    assert np.average(controls.x, weights=controls.y) == pytest.approx(1, abs=0.01)
    assert beads.y[beads.x < 0.8].sum() > 10 > controls.y[controls.x < 0.85].sum()
    assert controls_drawn(tmp_path / "result" / "report.html") == 1


def test_the_gallery_selects_and_rejects_and_paints_no_state_on_junk(workspace, shown, with_junk, qtbot, until):
    fit, below = shown(with_junk)
    fit.panes.show_page(fit.traces)
    gallery = fit.gallery

    def click(row):
        gallery.scrollToItem(gallery.item(row))
        qtbot.mouseClick(gallery.viewport(), LEFT, pos=gallery.visualItemRect(gallery.item(row)).center())

    assert gallery.scale.levels_nm == pytest.approx([200, 140], rel=0.05) and gallery.count() == 6
    click(5)
    assert workspace.selected == 5 and fit.table.item(5, 1).text() == "junk" and not fit.table.item(5, 3).text()
    assert not gallery.thumbnail(5).levels and list(gallery.thumbnail(0).levels) == [0, 1]
    assert (
        not any(line.isVisible() for line in below.trace.levels)
        and 5 not in below.panels["All beads"].shown.raster.beads
    )
    assert with_junk.tracks.state[with_junk.tracks.bead == 5].isna().all()
    click(2)
    qtbot.keyClick(gallery, Qt.Key.Key_Space)
    until(lambda: workspace.analysis.settings.exclude == ("2",))
    assert not gallery.rows[2].included and workspace.selected == 2


def test_marks_and_notes_need_no_refit_and_are_saved(workspace, shown, with_junk, qtbot, until, answer, tmp_path):
    fit, _ = shown(with_junk)
    review = fit.review_rows[0]
    workspace.select(1)
    qtbot.mouseClick(review.reviewed, LEFT, pos=QPoint(8, review.reviewed.height() // 2))
    qtbot.keyClicks(review.note, "=1+1: <b>sticky</b>, at times")
    workspace.select(3)  # Without Enter.
    assert not workspace.runner.busy and not review.reviewed.isChecked() and not review.note.text()
    assert "\N{CHECK MARK}" in fit.table.item(1, 1).text()
    answer(tmp_path / "result")
    fit.exports.save.click()
    until(lambda: read(fit.exports.state) == "Saved")
    beads = nd.load(tmp_path / "result").beads
    assert beads.reviewed.tolist() == [bead == 1 for bead in range(6)]
    assert (
        beads.note[1] == "=1+1: <b>sticky</b>, at times"
        and pd.read_csv(tmp_path / "result/beads.csv").note[1][0] == "'"
    )
    assert "&lt;b&gt;sticky" in (tmp_path / "result" / "report.html").read_text(encoding="utf-8")
    fit.undo.click()
    assert not any(workspace.analysis.beads.note) and workspace.analysis.beads.reviewed[1] and not workspace.runner.busy


def test_nothing_moves_with_a_message_and_the_trace_has_room(workspace, fitted, below, qtbot, until):
    fitted.panes.show_page(fitted.beads)
    qtbot.wait(50)
    parts = fitted.panes.tabs, fitted.table, fitted.exports.save, below.trace

    def places():
        qtbot.wait(50)
        return [(part.mapToGlobal(QPoint(0, 0)), part.size()) for part in parts]

    before = places()
    tell("A long message. " * 20, error=True)
    assert places() == before and fitted.banner.isVisible()
    workspace.select(2)
    fitted.table.item(1, 0).setCheckState(Qt.CheckState.Unchecked)
    assert places() == before
    until(lambda: not workspace.runner.busy)
    assert places() == before and below.trace.box.height() >= 120
    below.ticks["All beads"].click()
    qtbot.wait(50)
    assert below.trace.box.height() >= 120 and workspace.viewer.window._qt_window.height() == 698


def test_the_sample_is_found_again_after_saving(workspace, until, answer, tmp_path, messages):
    viewer, track = workspace.viewer, workspace.dock("Track")
    (movie,) = viewer.open_sample("napari-dhmm", "looping")
    until(lambda: track.found.text().startswith("Found"))
    workspace.run(lambda _: nd.track(movie.data, nd.Settings(end=10)), movie)
    until(lambda: workspace.analysis)
    answer(tmp_path / "result")
    workspace.dock("DHMM").exports.save.click()
    until(lambda: workspace.review.is_saved)
    first, before = np.array(movie.data[0]), workspace.analysis
    viewer.layers.clear()
    viewer.open(str(tmp_path / "result"), plugin="napari-dhmm")
    until(lambda: workspace.analysis is not before)
    assert "not found" not in messages() and np.array_equal(workspace.overlay.image.data[0], first)


def test_the_recovery_test_can_be_cancelled_and_shows_its_finding(workspace, shown, qtbot, until, answer, tmp_path):
    fit, _ = shown(nd.analyze(looping(0, 3000), IN_NM))
    fit.panes.show_page(fit.checks)
    answer(out := tmp_path / "test")
    progress = fit.recovery.start.parentWidget().parentWidget().widget(1)
    qtbot.mouseClick(fit.recovery.start, LEFT)
    until(lambda: progress.bar.maximum() == 24)
    qtbot.mouseClick(progress.cancel, LEFT)
    assert not fit.recovery.runner.busy and not out.exists()
    qtbot.mouseClick(fit.recovery.start, LEFT)
    until(lambda: "Lifetimes from" in read(fit.checks.outcome))
    assert read(fit.checks.outcome) in (out / "recovery.txt").read_text(encoding="utf-8")
    assert fit.checks.panel.shown.series[1].x.tolist() == pd.read_csv(out / "recovery.csv").true_lifetime_s.tolist()


def test_from_files_with_controls_to_a_figure(workspace, shown, with_junk, qtbot, until, answer, tmp_path, monkeypatch):
    for bead in (1, 2, 3):
        size = 1 + 0.02 * bead
        np.save(
            tmp_path / f"bead{bead}_trj.npy", looping(bead, size=size) if bead < 3 else harmonic(4000, 200 * size, 0.5)
        )
        np.save(tmp_path / f"bead{bead}_cal.npy", harmonic(1500, 200 * size, 0.5, 10 + bead))
    shown(with_junk)
    dock, opened = workspace.dock("Study"), []
    for pattern, button in (("*.npy", dock.add), ("*_cal.npy", dock.controls)):
        names = sorted(map(str, tmp_path.glob(pattern)))
        monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_, names=names: (names, ""))
        qtbot.mouseClick(button, LEFT)
    assert [job.control.name for job in dock.jobs.jobs()] == [f"bead{bead}_cal.npy" for bead in (1, 2, 3)]
    table = dock.jobs
    for row, keys in ((0, Qt.KeyboardModifier.NoModifier), (2, SHIFT)):
        qtbot.mouseClick(table.viewport(), LEFT, keys, table.visualItemRect(table.item(row, 1)).center())
    qtbot.keyClick(table, "L")
    qtbot.keyClicks(editor := table.viewport().focusWidget(), "acI")
    qtbot.keyClick(editor, Qt.Key.Key_Return)
    until(lambda: [job.condition for job in table.jobs()] == ["LacI"] * 3)
    dock.options.show_settings(IN_NM)
    answer(out := tmp_path / "study")
    qtbot.mouseClick(dock.go, LEFT)
    until(lambda: dock.view.study is not None)
    assert (
        workspace.analysis is None
        and not workspace.viewer.window.dock_widgets["Time (DHMM looping kinetics)"].isVisible()
    )
    assert dock.view.table.item(0, 1).text() == "2 of 3" and re.search(r"looped 14\d \d+%", read(dock.view.states))
    headings = [dock.view.table.horizontalHeaderItem(at).text().replace("\n", " ") for at in (2, 3)]
    assert [f"{dock.view.which.itemText(at)} (s)" for at in (1, 2)] == headings
    assert controls_drawn(out / "report.html") == 3
    value, interval = dock.view.table.item(0, 2).text().split()
    assert f"2 of 3 beads looped; the loop lifetime was {value} s {interval}; the unlooped" in read_report(out)

    monkeypatch.setattr(QDesktopServices, "openUrl", lambda url: opened.append(url.toLocalFile()) or True)
    qtbot.mouseClick(dock.report, LEFT)
    answer(figures := tmp_path / "figures")
    qtbot.mouseClick(dock.figures, LEFT)
    until(lambda: not dock.runner.busy)
    assert opened == [(out / "report.html").as_posix()]
    assert {"tau_lb.pdf", "relative_rms_histograms.svg", "captions.txt"} <= {path.name for path in figures.iterdir()}

    dock.go_to(0)
    until(lambda: workspace.save_in_study)
    fit = workspace.dock("DHMM")
    assert f"This recording {fit.table.item(0, 4).text()} {fit.table.item(0, 5).text()}" in read(fit.answer.numbers)
    fit.review_rows[0].reviewed.click()
    fit.exports.save.click()
    until(lambda: not dock.runner.busy and not workspace.runner.busy)
    assert nd.load_study(out).all_beads.reviewed.tolist() == [True, False, False]

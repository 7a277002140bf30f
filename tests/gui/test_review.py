"""Reviewing a result with mouse and keys: nothing is lost, and nothing is stale."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import IN_NM, SHORT_SAMPLE, harmonic, switching
from mouse import LEFT, PLAIN, SHIFT, drag, point_at
from napari._app_model import get_app_model
from qtpy.QtCore import QPointF, Qt
from qtpy.QtWidgets import QApplication, QDockWidget

import napari_dhmm as nd


def type_into(qtbot, widget, text):
    widget.native.selectAll()
    qtbot.keyClicks(widget.native, text)
    qtbot.keyClick(widget.native, Qt.Key.Key_Return)


def test_edits_show_at_once_and_are_undone_one_at_a_time(workspace, fitted, qtbot, until):
    trace, table, history = fitted.plots.trace, fitted.table, workspace.review.history
    assert "2 beads: loops last" in fitted.pooled.text() and not trace.raw.isVisible()
    trace.box.setXRange(100, 120, padding=0)
    assert trace.raw.isVisible()
    drag(qtbot, trace, 115, 105, PLAIN)
    assert trace.box.viewRange()[0] == pytest.approx([110, 130], abs=1) and not history.now.beads
    for start_s in (112, 122):
        drag(qtbot, trace, start_s, start_s + 4, SHIFT)
    assert [label.toPlainText() for label in trace.reasons if label.isVisible()] == ["left out"] * 2
    qtbot.mouseClick(trace.viewport(), LEFT, SHIFT, point_at(trace, 114))
    assert [span[1] for span in history.now.exclude_span] == pytest.approx([122], abs=0.5)

    table.sortByColumn(1, Qt.SortOrder.AscendingOrder)
    until(lambda: not workspace.runner.busy)
    place = table.mapTo(fitted, table.rect().topLeft())
    table.setCurrentCell(0, 3)
    qtbot.keyClick(table, Qt.Key.Key_Down)
    qtbot.keyClick(table, Qt.Key.Key_Space)
    assert table.item(1, 1).text() == "excluded" and "Refitting" in fitted.pooled.text()
    QApplication.processEvents()
    assert table.mapTo(fitted, table.rect().topLeft()) == place
    until(lambda: workspace.analysis.settings.exclude == ("1",))
    assert [table.item(row, 0).text() for row in range(3)] == ["0", "1", "2"]

    fitted.undo.click()
    assert table.item(1, 0).checkState() == Qt.CheckState.Checked
    fitted.undo.click()
    until(lambda: len(workspace.analysis.settings.exclude_span) == 2)
    fitted.redo.click()
    until(lambda: len(workspace.analysis.settings.exclude_span) == 1)
    assert workspace.analysis.settings.exclude == () and fitted.redo.isEnabled()


def test_the_plots_of_all_beads_are_linked_and_set_limits(workspace, fitted, qtbot, until):
    plots, panel, viewer = fitted.plots, fitted.plots.panel, workspace.viewer
    trace = SimpleNamespace(box=panel.plot.getViewBox(), mapFromScene=panel.mapFromScene, viewport=panel.viewport)
    plots.which.setCurrentText("All: pooled numbers")
    assert "rate from state 0 to 1" in plots.numbers.toPlainText()
    plots.which.setCurrentText("All: states in time")
    qtbot.wait(100)
    qtbot.mouseClick(panel.viewport(), LEFT, pos=panel.mapFromScene(trace.box.mapViewToScene(QPointF(200, 1))))
    assert workspace.selected == 1 and viewer.dims.point[0] * 0.04 == pytest.approx(200, abs=2)

    plots.which.setCurrentText("All: RMS, axis ratio")
    qtbot.wait(100)
    start_nm, between_nm = panel.limits["min_rms"].value(), workspace.analysis.beads.rms_nm[:2].mean()
    qtbot.mouseMove(panel.viewport(), point_at(trace, start_nm))
    drag(qtbot, trace, start_nm, between_nm, PLAIN)
    until(lambda: workspace.analysis.settings.min_rms)
    assert workspace.analysis.beads.status.tolist() == ["ok", "out_of_range", "stuck"]

    assert len(viewer.layers["bead ids"].data) == 3
    viewer.scene.camera.zoom /= 6
    assert viewer.layers["bead ids"].text.values.tolist() == ["1"]

    legend, marks = viewer.layers["legend"], workspace.marks
    assert "loop 2" not in legend.text.values
    marks.n_states = 3  # As after a refit that finds a second loop.
    workspace.show_overlay(workspace.overlay.image, marks, marks.pixel_size_nm)
    assert "loop 2" in legend.text.values


def test_the_headline_of_a_lone_bead_gives_both_readings_in_full(workspace, qtbot, until):
    ranges_nm = np.where(np.isin(np.arange(20_000) // 200, [10, 45, 80]), 300.0, 200.0)
    workspace.run(lambda _: nd.analyze(harmonic(20_000, ranges_nm, 0.6), IN_NM), None)
    until(lambda: workspace.analysis)
    headline = workspace.dock("DHMM").pooled
    qtbot.wait(200)
    assert headline.text().startswith("1 bead: ") and "A control without protein would decide" in headline.text()
    assert headline.height() >= headline.heightForWidth(headline.width())


def test_save_writes_what_is_on_screen(workspace, fitted, until, answer, tmp_path, messages):
    for bead, cancelled in ((1, False), (2, True)):
        fitted.table.item(bead, 0).setCheckState(Qt.CheckState.Unchecked if bead == 1 else Qt.CheckState.Checked)
        if cancelled:
            workspace.runner.cancel()
            assert "Out of date" in fitted.pooled.text()
        answer(folder := tmp_path / str(bead))
        fitted.exports.save.click()
        until(lambda folder=folder: f"Wrote {folder}" in messages())
    assert nd.load(tmp_path / "1").settings.exclude == ("1",) and nd.load(tmp_path / "2").settings.include == ("2",)
    assert workspace.review.may_discard()
    fitted.undo.click()
    answer(tmp_path / "3")
    fitted.exports.save.click()
    workspace.runner.cancel()
    assert "Nothing was written" in messages() and not (tmp_path / "3").exists()


def test_nothing_is_discarded_unasked_and_edits_follow_their_beads(
    workspace, fitted, qtbot, until, questions, tmp_path
):
    viewer, track, before = workspace.viewer, workspace.dock("Track"), workspace.analysis
    questions.refusing = True
    track.go.click()
    viewer.window._qt_window.close()
    (tmp_path / "run.json").write_text("{}")
    viewer.open(str(tmp_path), plugin="napari-dhmm")
    until(lambda: len(questions.asked) == 3)
    assert viewer.window._qt_window.isVisible() and workspace.analysis is before and not workspace.runner.busy

    questions.refusing = False
    fitted.table.item(1, 0).setCheckState(Qt.CheckState.Unchecked)
    fitted.plots.trace.box.setXRange(10, 20)
    track.options.show_settings(nd.Settings(region=(56, 0, 168, 56), end=40))
    track.go.click()
    until(lambda: len(workspace.analysis.beads) == 2)
    assert workspace.analysis.beads.status.tolist() == ["excluded", "stuck"]
    assert fitted.plots.trace.box.viewRange()[0] == pytest.approx([0, 40], abs=0.1)


def test_a_corrected_scale_or_protein_time_needs_no_tracking(workspace, fitted, qtbot, until, sample_analysis):
    scale = workspace.dock("Track").scale
    fitted.plots.trace.box.setXRange(285, 300, padding=0)
    qtbot.wait(100)
    drag(qtbot, fitted.plots.trace, 290, 299, SHIFT)
    type_into(qtbot, scale.widgets["frame_interval"], "1/50")
    type_into(qtbot, scale.widgets["pixel_size"], "130x125")
    until(lambda: not workspace.review.stale)
    now, before = workspace.analysis.summary.iloc[1], sample_analysis.summary.iloc[1]
    assert (now.rms_nm / before.rms_nm, now.tau_lb_s / before.tau_lb_s) == pytest.approx((2, 0.5), rel=0.05)
    assert workspace.analysis.settings.exclude_span == (
        ("0", pytest.approx(145, abs=0.1), pytest.approx(149.5, abs=0.1)),
    )
    assert tuple(workspace.overlay.image.scale[-2:]) == (125, 130)
    type_into(qtbot, fitted.options.widgets["protein_added"], "20")
    until(lambda: workspace.analysis.settings.protein_added == 20)


def test_another_file_takes_nothing_over_unconfirmed(workspace, fitted, until, questions):
    workspace.viewer.add_image(tifffile.imread(SHORT_SAMPLE))
    track, questions.refusing = workspace.dock("Track"), True
    until(lambda: "does not state" in track.origin.text())
    assert "not of the movie in view" in fitted.pooled.text()
    track.go.click()
    assert "Pixel size (nm): 65x62.5" in questions.asked[0] and not workspace.runner.busy


def test_the_plugins_menu_opens_each_dock_once_and_as_a_tab(workspace, qtbot):
    window = workspace.viewer.window
    window.remove_dock_widget(workspace.dock("Live"))
    for name in ("live", "track", "track"):
        get_app_model().commands.execute_command(f"napari-dhmm.{name}").result()
        qtbot.wait(50)
    frames = [frame for frame in window._qt_window.findChildren(QDockWidget) if frame.windowTitle() == "Live"]
    assert len(window.dock_widgets) == 4 and window._qt_window.minimumSizeHint().height() <= 768 - 30
    assert max(len(window._qt_window.tabifiedDockWidgets(frame)) for frame in frames) == 3


def test_a_state_off_the_anchor_is_shown_and_can_be_kept(workspace, qtbot, until):
    states = switching(12_000, (500, 500), seed=4)
    analysis = nd.analyze(harmonic(12_000, 160 - 45 * states, 0.5) + np.outer(states, [70, 0]), IN_NM)
    workspace.run(lambda _: analysis, None)
    until(lambda: workspace.overlay)
    fit = workspace.dock("DHMM")
    qtbot.wait(100)
    trace, reason = fit.plots.trace, fit.plots.trace.reasons[0]
    assert reason.toPlainText() == "off anchor" and "Shift-click on it" in fit.notes.toPlainText()
    qtbot.mouseClick(trace.viewport(), LEFT, SHIFT, point_at(trace, reason.pos().x()))
    until(lambda: workspace.analysis.summary.verdict[0] == "looping")
    fit.undo.click()
    until(lambda: workspace.analysis.summary.verdict[0] == "no_transitions")


def test_the_plot_in_view_is_exported_with_the_edits_on_screen(workspace, fitted, until, answer, tmp_path):
    fitted.plots.which.setCurrentText("All: \N{GREEK SMALL LETTER TAU} LB")
    assert fitted.plots.panel.shown.y_label.endswith("LB (s)")
    fitted.table.item(1, 0).setCheckState(Qt.CheckState.Unchecked)
    answer(tmp_path / "plot.pdf")
    fitted.exports.menu.actions()[-1].trigger()
    until(lambda: (tmp_path / "plot.pdf.csv").exists() and not fitted.exports.runner.busy)
    assert pd.read_csv(tmp_path / "plot.pdf.csv").bead.dropna().tolist() == [0]

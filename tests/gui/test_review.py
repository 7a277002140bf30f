"""Reviewing a result with mouse and keys: nothing is lost, and nothing is stale."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import IN_NM, SHORT_SAMPLE, harmonic, switching
from mouse import CTRL, LEFT, PLAIN, SHIFT, drag, export, open_view, point_at, read
from napari._app_model import get_app_model
from qtpy.QtCore import QPointF, Qt
from qtpy.QtWidgets import QApplication, QDockWidget

import napari_dhmm as nd


def type_into(qtbot, widget, text):
    widget.native.selectAll()
    qtbot.keyClicks(widget.native, text)
    qtbot.keyClick(widget.native, Qt.Key.Key_Return)


def test_edits_show_at_once_and_are_undone_one_at_a_time(workspace, fitted, below, qtbot, until):
    trace, table, history = below.trace, fitted.table, workspace.review.history
    fitted.panes.show_page(fitted.beads)
    assert "From 2 beads" in read(fitted.answer.numbers) and not trace.raw.isVisible()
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
    assert table.item(1, 1).text() == "excluded" and "Refitting" in fitted.answer.verdict.text()
    QApplication.processEvents()
    assert table.mapTo(fitted, table.rect().topLeft()) == place
    until(lambda: workspace.analysis.settings.exclude == ("1",))
    assert [table.item(row, 0).text() for row in range(3)] == ["0", "1", "2"]

    qtbot.keyClick(table, Qt.Key.Key_Z, CTRL)
    assert table.item(1, 0).checkState() == Qt.CheckState.Checked
    qtbot.keyClick(trace, Qt.Key.Key_Z, CTRL)
    until(lambda: len(workspace.analysis.settings.exclude_span) == 2)
    fitted.redo.click()
    until(lambda: len(workspace.analysis.settings.exclude_span) == 1)
    assert workspace.analysis.settings.exclude == () and fitted.redo.isEnabled()


def test_the_plots_of_all_beads_are_linked_and_set_limits(workspace, fitted, below, qtbot, until):
    raster, panel, viewer = below.panels["All beads"], fitted.checks.panel, workspace.viewer
    below.ticks["All beads"].click()
    qtbot.wait(50)
    fitted.answer.numbers.linkActivated.emit("#")
    assert fitted.numbers.isVisible() and "Rate from unlooped to looped" in fitted.numbers.toPlainText()
    qtbot.mouseClick(raster.viewport(), LEFT, pos=raster.mapFromScene(raster.box.mapViewToScene(QPointF(200, 1))))
    assert workspace.selected == 1 and viewer.dims.point[0] * 0.04 == pytest.approx(200, abs=2)
    assert raster.shown.series[-1].label == "bead 1" and set(raster.shown.series[-1].y) == {0.5, 1.5}
    assert abs(point_at(raster, 200).x() - point_at(below.trace, 200).x()) <= 1

    open_view(qtbot, fitted, fitted.checks, "Screening")
    start_nm, between_nm = panel.limits["min_rms"].value(), workspace.analysis.beads.rms_nm[:2].mean()
    qtbot.mouseMove(panel.viewport(), point_at(panel, start_nm))
    drag(qtbot, panel, start_nm, between_nm, PLAIN)
    until(lambda: workspace.analysis.settings.min_rms)
    assert workspace.analysis.beads.status.tolist() == ["ok", "out_of_range", "stuck"]

    marks = workspace.marks
    assert "loop 2" not in read(workspace.legend)
    marks.n_states = 3  # As after a refit that finds a second loop.
    workspace.show_overlay(workspace.overlay.image, marks, marks.pixel_size_nm)
    assert "loop 2" in read(workspace.legend)


def test_the_answer_of_a_lone_bead_gives_both_readings_in_full(shown):
    ranges_nm = np.where(np.isin(np.arange(20_000) // 200, [10, 45, 80]), 300.0, 200.0)
    answer = shown(nd.analyze(harmonic(20_000, ranges_nm, 0.6), IN_NM))[0].answer
    first = answer.warnings.items[0]
    assert "two readings fit" in read(answer.verdict) and "From 1 bead" in read(answer.numbers)
    assert first.text().endswith("A control without protein, or more beads, would decide.")
    assert first.visibleRegion().boundingRect().height() >= first.heightForWidth(first.width())


def test_save_writes_what_is_on_screen(workspace, fitted, until, answer, tmp_path, messages):
    for bead, cancelled in ((1, False), (2, True)):
        fitted.table.item(bead, 0).setCheckState(Qt.CheckState.Unchecked if bead == 1 else Qt.CheckState.Checked)
        if cancelled:
            workspace.runner.cancel()
            assert "Out of date" in fitted.answer.verdict.text()
        answer(folder := tmp_path / str(bead))
        export(fitted, "Result, to another folder")
        until(lambda folder=folder: workspace.review.folder == folder)
    assert nd.load(tmp_path / "1").settings.exclude == ("1",) and nd.load(tmp_path / "2").settings.include == ("2",)
    assert workspace.review.may_discard()
    fitted.undo.click()
    answer(tmp_path / "3")
    export(fitted, "Result, to another folder")
    workspace.runner.cancel()
    assert "Nothing was written" in messages() and not (tmp_path / "3").exists()


def test_nothing_is_discarded_unasked_and_edits_follow_their_beads(
    workspace, fitted, below, qtbot, until, questions, tmp_path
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
    below.trace.box.setXRange(10, 20)
    track.options.show_settings(nd.Settings(region=(56, 0, 168, 56), end=40))
    track.go.click()
    until(lambda: len(workspace.analysis.beads) == 2)
    assert workspace.analysis.beads.status.tolist() == ["excluded", "stuck"]
    assert below.trace.box.viewRange()[0] == pytest.approx([0, 40], abs=0.1)


def test_a_corrected_scale_or_protein_time_needs_no_tracking(workspace, fitted, below, qtbot, until, sample_analysis):
    scale = workspace.dock("Track").scale
    below.trace.box.setXRange(285, 300, padding=0)
    qtbot.wait(100)
    drag(qtbot, below.trace, 290, 299, SHIFT)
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
    assert "not of the movie in view" in fitted.answer.verdict.text()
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


def test_the_plots_in_time_can_be_closed_and_return_at_the_bottom(workspace, fitted, below, qtbot):
    window = workspace.viewer.window
    window.remove_dock_widget(below)
    below.deleteLater()
    qtbot.wait(50)
    workspace.select(1)
    get_app_model().commands.execute_command("napari-dhmm.time").result()
    qtbot.wait(200)
    again = workspace.dock("Time")
    assert again is not below and again.view.bead == 1 and again.width() > 0.95 * window._qt_window.width()


def test_a_state_off_the_anchor_is_shown_and_can_be_kept(workspace, qtbot, until):
    states = switching(12_000, (500, 500), seed=4)
    analysis = nd.analyze(harmonic(12_000, 160 - 45 * states, 0.5) + np.outer(states, [70, 0]), IN_NM)
    workspace.run(lambda _: analysis, None)
    until(lambda: workspace.overlay)
    fit = workspace.dock("DHMM")
    qtbot.wait(100)
    trace = workspace.dock("Time").trace
    reason, (warning,) = trace.reasons[0], (own for own in fit.answer.warnings.items if "Shift-click" in own.toolTip())
    assert reason.toPlainText() == "off anchor" and "--" not in warning.toolTip()
    qtbot.mouseClick(warning, LEFT)
    assert states[int(workspace.viewer.dims.point[0])] == 1
    assert np.nanmax(trace.dimmed.yData) > 100 and "off anchor" in read(workspace.legend)
    qtbot.mouseClick(trace.viewport(), LEFT, SHIFT, point_at(trace, reason.pos().x()))
    until(lambda: workspace.analysis.summary.verdict[0] == "looping")
    fit.undo.click()
    until(lambda: workspace.analysis.summary.verdict[0] == "no_transitions")


def test_the_plot_in_view_is_exported_with_the_edits_on_screen(workspace, fitted, qtbot, until, answer, tmp_path):
    assert open_view(qtbot, fitted, fitted.results, "Loop lifetime").y_label == "loop lifetime (s)"
    fitted.table.item(1, 0).setCheckState(Qt.CheckState.Unchecked)
    answer(tmp_path / "plot.pdf")
    fitted.exports.menu.actions()[-1].trigger()
    until(lambda: (tmp_path / "plot.pdf.csv").exists() and not fitted.exports.runner.busy)
    assert pd.read_csv(tmp_path / "plot.pdf.csv").bead.dropna().tolist() == [0]

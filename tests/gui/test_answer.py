"""What the window tells by itself, and how it keeps errors and results."""

import ast
import re
import shutil
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, ROOT, SAMPLE, harmonic, shared, switching
from mouse import LEFT, SHIFT, drag, export, read
from PIL import ImageColor
from qtpy.QtCore import QMimeData, QPoint, QPointF, Qt, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent
from qtpy.QtWidgets import QApplication, QFileDialog, QWidget
from skimage.color import deltaE_cie76, rgb2lab

import napari_dhmm as nd
from napari_dhmm.gui.widgets.words import in_dock_words
from napari_dhmm.messages.sentences import REMEDIES, SENTENCES
from napari_dhmm.report.marks import COLOURS, SYMBOLS, UNDECODED


def whole(widget):
    return widget.visibleRegion().boundingRect().size() == widget.size()


def test_lac_bead_4_tells_its_states_and_what_to_doubt(workspace, shown):
    fit, below = shown(nd.analyze(shared("lac/bead4_trj_raw.mat"), IN_NM.replace(frame_interval=1 / 30)))
    window, answer = workspace.viewer.window._qt_window, fit.answer
    assert (window.width(), window.height()) == (1366, 698) and not window.centralWidget().isVisible()
    assert below.trace.box.width() > 1200 and below.trace.box.height() > 150
    assert read(answer.verdict).startswith("The bead loops, with 3 states.") and whole(answer.numbers)
    levels_nm = re.findall(r"(?:unlooped|loop 1|loop 2) (\d+) \d+%", read(answer.numbers))
    assert list(map(int, levels_nm)) == pytest.approx([149, 128, 110], abs=4)
    assert re.search(r"From 1 bead and \d+ loops", read(answer.numbers))
    warnings = [item for item in answer.warnings.items if item.isVisible()]
    assert len(warnings) == len(workspace.analysis.warnings) and all(map(whole, warnings))
    assert "too rare and too wide" in " ".join(item.text() for item in warnings)


def test_the_gravest_warning_leads_and_a_click_goes_to_its_bead_and_time(workspace, shown, qtbot):
    ranges_nm = [300 - 90 * switching(6000, (400, 400), seed=bead) for bead in range(12)]
    ranges_nm[7] = np.repeat([150, 300], [4000, 2000])
    ranges_nm[9] = 1.6 * (300 - 90 * switching(6000, (400, 400), seed=9))
    xy_nm = np.stack([harmonic(6000, own, 0.5, seed=at) for at, own in enumerate(ranges_nm)], axis=1)
    xy_nm[1000:3000, 3] = np.nan
    fit, _ = shown(nd.analyze(xy_nm, IN_NM))
    assert fit.table.item(9, 1).text() == "not pooled" and fit.table.item(8, 1).text() == "ok"
    warnings = fit.answer.warnings
    texts = [warnings.in_full.item(at).text() for at in range(warnings.in_full.count())]
    graves = [notice.source.is_grave for notice in fit.answer.notices]
    assert graves == sorted(graves, reverse=True) and len(set(graves)) == 2
    assert whole(warnings.items[0]) and warnings.items[0].text() == texts[0]
    fit.answer.verdict.linkActivated.emit("#")
    at = next(
        at for at, text in enumerate(texts) if text.startswith("Bead 3") and "were stuck, outlying or lost" in text
    )
    warnings.in_full.scrollToItem(item := warnings.in_full.item(at))
    qtbot.mouseClick(warnings.in_full.viewport(), LEFT, pos=warnings.in_full.visualItemRect(item).center())
    assert workspace.selected == 3 and workspace.viewer.dims.point[0] == pytest.approx(2000, abs=5)

    warnings.show_warnings([(f"Warning {at}. " + "More words. " * 30, at == 0) for at in range(40)])
    listed = [item for item in warnings.items if item.isVisible()]
    assert all(map(whole, [*listed, warnings.more])) and read(warnings.more) == f"{40 - len(listed)} more"


def test_one_probability_is_shown_and_needs_no_excuse(fitted):
    said = read(fitted.answer.numbers)
    assert said.count("Looping probability") == said.count("Unlooped lifetime") == 1 and "0.52 (0.38-0.62)" in said
    assert "Looping probability of all beads" in fitted.numbers.toPlainText()


def test_the_canvas_gives_way_without_a_movie_and_returns_with_one(
    workspace, shown, small_table, sample_analysis, qtbot, until
):
    shown(nd.analyze(small_table))
    window, dropped = workspace.viewer.window._qt_window, QMimeData()
    assert not window.centralWidget().isVisible() and window.acceptDrops()
    dropped.setUrls([QUrl.fromLocalFile(str(SAMPLE))])
    details = Qt.DropAction.CopyAction, dropped, LEFT, Qt.KeyboardModifier.NoModifier
    with pytest.MonkeyPatch.context() as patch:  # In place of napari's question about the reader.
        patch.setattr(
            window._qt_viewer, "_qt_open", lambda paths, **_: workspace.viewer.open(paths, plugin="napari-dhmm")
        )
        for event in (QDragEnterEvent(QPoint(50, 50), *details), QDropEvent(QPointF(50, 50), *details)):
            QApplication.sendEvent(window, event)
    until(lambda: "looping.tif" in workspace.viewer.layers)
    qtbot.wait(100)
    assert window.centralWidget().isVisible() and window.centralWidget().width() > 400
    workspace.run(lambda _: sample_analysis, workspace.viewer.layers["looping.tif"])
    until(lambda: workspace.analysis is sample_analysis and workspace.legend.isVisible())
    assert workspace.viewer.screenshot(canvas_only=True, flash=False)[..., :3].std() > 20


def test_a_span_that_is_left_out_stays_visible(workspace, fitted, below, qtbot, until):
    drag(qtbot, trace := below.trace, 100, 150, SHIFT)
    until(lambda: workspace.analysis.settings.exclude_span)
    for line, drawn in ((trace.dimmed, True), (trace.rms, False)):
        inside = line.yData[(line.xData > 105) & (line.xData < 145)]
        assert line.isVisible() and set(np.isfinite(inside)) == {drawn}
    pens = [line.opts["pen"] for line in (trace.dimmed, trace.rms, *trace.levels)]
    assert pens[0].color().value() < pens[1].color().value() and pens[2].widthF() > 3 * pens[1].widthF()
    assert trace.cursor_line.pen.color().name() not in COLOURS


def test_no_two_kinds_of_mark_are_alike():
    colours = rgb2lab(np.array([ImageColor.getrgb(colour) for colour in COLOURS]) / 255)
    others = range(UNDECODED + 1, len(COLOURS))
    assert len({*SYMBOLS[others], "disc"}) == len(others) + 1
    assert min(deltaE_cie76(colours[one], colours[other]) for one in others for other in range(UNDECODED)) > 30
    assert min(deltaE_cie76(colours[one], colours[other]) for one, other in combinations(others, 2)) > 25


def test_ids_cover_no_mark_and_no_other_id(workspace, fitted, qtbot):
    """Judged by the pixels that each layer changes."""
    viewer, ids = workspace.viewer, workspace.viewer.layers["bead ids"]
    rings, whole_view = viewer.layers["bead states"], viewer.scene.camera.zoom

    def drawn_by(layer):
        pictures = []
        for layer.visible in (False, True):
            pictures.append(viewer.screenshot(canvas_only=True, flash=False).astype(int))
        return np.abs(pictures[0] - pictures[1]).max(axis=2) > 0

    workspace.select(None)
    for frame, zoom in ((0, 1), (1234, 1), (5000, 0.5), (6000, 0.15)):
        viewer.dims.set_point(0, frame)
        viewer.scene.camera.zoom = zoom * whole_view
        of_ids, ids.visible = drawn_by(ids), False
        assert of_ids.sum() > 20 and not (of_ids & drawn_by(rings)).any()
        ids.visible = True
        assert sorted(ids.text.values) == ["0", "1", "2"]
    workspace.select(1)
    assert ids.size.max() > workspace.marks.ring_px  # So small a selected bead has a circle around it.
    canvas = viewer.window._qt_viewer.canvas.native
    assert whole(workspace.legend) and not workspace.legend.geometry().intersects(canvas.geometry())


def test_no_message_advises_a_flag_in_a_dock(workspace, fitted):
    package, texts = ROOT / "napari_dhmm", []
    elsewhere = {
        "cli",
        "simulate",
        "words.py",
        "sentences.py",
        "launch.py",
        "run.py",
        "dock.py",
    }  # These hold no dock's messages.
    for path in package.rglob("*.py"):
        if not elsewhere & set(path.relative_to(package).parts):
            tree = ast.parse(path.read_text(encoding="utf-8"))
            docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
            strings = [own for own in ast.walk(tree) if isinstance(own, ast.Constant) and id(own) not in docstrings]
            texts += [in_dock_words(own.value) for own in strings if isinstance(own.value, str)]
    texts += map(in_dock_words, [*SENTENCES.values(), *(remedy["dock"] for remedy in REMEDIES.values())])
    texts += [widget.toolTip() for widget in workspace.viewer.window._qt_window.findChildren(QWidget)]
    assert (
        len(texts) > 1000
        and [text for text in texts if re.search(r"(?<!command line, )(?<![\w-])--[a-z]|woven", text)] == []
    )


def test_an_error_stays_until_it_is_dealt_with(workspace, fitted, tmp_path, qtbot, until):
    fitted.options.widgets["start"].value = "soon"
    fitted.fit.click()
    fitted.table.selectRow(1)
    workspace.dock("Time").next.click()
    qtbot.wait(100)
    assert "'Start (s)' cannot be 'soon'" in fitted.banner.label.text() and whole(fitted.banner)
    assert fitted.banner.label.height() >= fitted.banner.label.heightForWidth(fitted.banner.label.width())
    fitted.options.widgets["start"].value = "10"
    fitted.fit.click()
    assert not fitted.banner.isVisible()
    (tmp_path / "broken.tif").write_text("no picture")
    workspace.viewer.open(str(tmp_path / "broken.tif"), plugin="napari-dhmm")
    assert fitted.banner.isVisible() and "broken.tif" in fitted.banner.label.text()
    qtbot.mouseClick(fitted.banner.dismiss, LEFT)
    assert not fitted.banner.isVisible()


def test_a_table_clears_the_last_result_and_shows_its_own_units(workspace, fitted, small_table, tmp_path, until):
    viewer, table = workspace.viewer, small_table.query("field == 'even'")
    viewer.dims.set_point(0, 900)
    fitted.units.show_settings(nd.Settings(pixel_size=65, frame_interval=0.5))
    table[["bead", "time_s"]].assign(x_um=table.x_nm / 1e3, y_um=table.y_nm / 1e3).to_csv(tmp_path / "a.csv.gz")
    viewer.open(str(tmp_path / "a.csv.gz"), plugin="napari-dhmm")
    until(lambda: "a.csv.gz: its positions are in um" in fitted.answer.verdict.text())
    assert workspace.analysis is None and not read(fitted.answer.numbers) and fitted.table.rowCount() == 0
    assert viewer.dims.point[0] == 0 and not any(layer.visible for layer in viewer.layers)
    assert fitted.units.isVisible() and fitted.source.currentText() == "the table a.csv.gz"
    assert fitted.units.values() == {"units": "um", "pixel_size": None, "frame_interval": None, "columns": None}
    fitted.fit.click()
    until(lambda: workspace.analysis)
    assert workspace.analysis.settings.frame_interval == 0.04 and workspace.analysis.beads.rms_nm[0] > 150

    np.savetxt(tmp_path / "b.dat", harmonic(500))
    np.save(tmp_path / "c.npy", harmonic(500))
    for name in ("b.dat", "c.npy"):
        viewer.open(str(tmp_path / name), plugin="napari-dhmm")
        until(lambda name=name: f"{name}: its positions have no stated unit" in fitted.answer.verdict.text())
        assert fitted.units.values()["units"] != "um" and fitted.units.widgets["units"].enabled
        fitted.units.show_settings(IN_NM)
        fitted.fit.click()
        until(lambda: workspace.analysis)
        assert workspace.analysis.beads.rms_nm[0] == pytest.approx(300, rel=0.15)


def test_saving_names_its_folder_and_is_offered_before_a_loss(
    workspace, shown, small_table, tmp_path, monkeypatch, questions, until, messages
):
    (data := tmp_path / "data").mkdir()
    small_table.to_csv(data / "day 1.csv.gz")
    fit, _ = shown(nd.analyze(data / "day 1.csv.gz"))
    suggestions, picks = [], [data]
    monkeypatch.setattr(
        QFileDialog, "getSaveFileName", lambda *given: (suggestions.append(given[2]) or str(picks[0]), "")
    )
    assert read(fit.exports.state) == "Not saved"
    fit.exports.save.click()
    until(lambda: read(fit.exports.state) == "Saved")
    assert suggestions == [str(folder := data / "day_1_result")]
    assert sorted(path.name for path in data.iterdir()) == ["day 1.csv.gz", "day_1_result"]

    fit.table.item(1, 0).setCheckState(Qt.CheckState.Checked)
    assert read(fit.exports.state) == "Not saved"
    questions.saving = True
    fit.open_table(data / "day 1.csv.gz")
    assert workspace.analysis is None and nd.load(folder).settings.include == ("1",) and len(suggestions) == 1

    fit, _ = shown(analysis := nd.analyze(small_table))
    picks[0] = data / "day 1.csv.gz"  # A save that fails loses nothing.
    fit.open_table(data / "day 1.csv.gz")
    assert workspace.analysis is analysis and "is a file" in messages()
    picks[0] = tmp_path / "new" / "deeper"
    fit.exports.save.click()
    until(lambda: read(fit.exports.state) == "Saved")
    assert len(nd.load(picks[0]).beads) == 2


def test_reopening_adds_no_second_movie(workspace, sample_analysis, tmp_path, qtbot, until):
    sample_analysis.save(tmp_path / "result")
    (movie,) = workspace.viewer.open(str(SAMPLE), plugin="napari-dhmm")
    (copy,) = workspace.viewer.open(shutil.copy(SAMPLE, tmp_path), plugin="napari-dhmm")
    qtbot.wait(50)
    for _ in range(2):
        before = workspace.analysis
        workspace.viewer.open(str(tmp_path / "result"), plugin="napari-dhmm")
        until(lambda before=before: workspace.analysis is not before)
        assert [layer for layer in workspace.viewer.layers if layer.ndim == 3] == [movie, copy]
        assert workspace.overlay.image is movie and movie.visible


def test_the_exported_plot_has_what_was_in_view_and_names_its_bead(
    workspace, fitted, below, qtbot, until, answer, tmp_path
):
    workspace.select(1)
    below.ticks["All beads"].click()
    qtbot.wait(50)
    drag(qtbot, below.trace, 100, 110, SHIFT)
    below.trace.box.setXRange(95, 120, padding=0)
    answer(tmp_path / "plot.svg")
    export(fitted, "The plots in time")
    until(lambda: (tmp_path / "plot.svg.csv").exists() and not fitted.exports.runner.busy)
    texts = set(re.findall(r">([^<>]+)</text>", (tmp_path / "plot.svg").read_text(encoding="utf-8")))
    assert texts >= {"looping.tif, bead 1", "left out", "single points", "unlooped", "looped", "RMS (nm)", "bead"}
    numbers = pd.read_csv(tmp_path / "plot.svg.csv")
    assert set(numbers["plot"]) == {"RMS (nm)", "bead"} and numbers["time (s)"].dropna().between(95, 120).all()

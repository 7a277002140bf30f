"""A real viewer, driven through its widgets and judged by what it draws."""

import shutil

import av
import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import IN_NM, SAMPLE, SHORT_SAMPLE, harmonic, slow
from mouse import LEFT, SHIFT, drag, open_view, read
from PIL import ImageColor
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtWidgets import QInputDialog

import napari_dhmm as nd
from napari_dhmm.gui.fit.columns_dialog import ColumnsDialog
from napari_dhmm.gui.widgets.form import remembered
from napari_dhmm.report.marks import COLOURS, STUCK


def canvas_point(viewer, image, x_px, y_px):
    world, camera = np.array([y_px, x_px]) * image.scale[-2:], viewer.scene.camera
    return ((world - camera.center[-2:]) * camera.zoom + np.array(viewer.canvas.size) / 2)[::-1]


def click_canvas(qtbot, viewer, image, x_px, y_px):
    x, y = canvas_point(viewer, image, x_px, y_px)
    qtbot.mouseClick(viewer.window._qt_viewer.canvas.native, LEFT, pos=QPoint(round(x), round(y)))


def drawn_kind(workspace, picture, row):
    """The mark colour that most pixels around a bead have."""
    viewer, overlay = workspace.viewer, workspace.overlay
    zoom = picture.shape[0] / viewer.canvas.size[0]
    x, y = canvas_point(viewer, overlay.image, row.x_px, row.y_px) * zoom
    rows, columns = np.indices(picture.shape[:2])
    near = picture[
        np.hypot(columns - x, rows - y) < 0.6 * overlay.marks.ring_px * 65 * viewer.scene.camera.zoom * zoom
    ][:, :3]
    counts = {
        kind: np.sum(abs(near.astype(int) - ImageColor.getrgb(COLOURS[kind])).max(axis=1) < 12)
        for kind in (0, 1, STUCK)
    }
    assert max(counts.values()) > 50
    return max(counts, key=counts.get)


def assert_rings_show_the_states(workspace):
    tracks = workspace.analysis.tracks.query("field == 'even'")
    states = tracks.pivot(index="frame", columns="bead", values="state")[[0, 1]].dropna().drop_duplicates()
    assert len(states) == 4
    for frame in states.index:
        workspace.viewer.dims.set_point(0, frame)
        picture = workspace.viewer.screenshot(canvas_only=True, flash=False)
        drawn = [drawn_kind(workspace, picture, row) for row in tracks[tracks.frame == frame].itertuples()]
        assert drawn == [*states.loc[frame], STUCK]
        assert workspace.overlay.legend.clock.text() == f"{frame * 0.04:.2f} s"


def test_from_the_sample_movie_to_a_saved_and_reopened_result(workspace, qtbot, until, answer, tmp_path, messages):
    viewer, movie = workspace.viewer, shutil.copy(SAMPLE, tmp_path)
    viewer.open(movie, plugin="napari-dhmm")
    track, fit = workspace.dock("Track"), workspace.dock("DHMM")
    until(lambda: "Found 3 DIC" in track.found.text())
    assert track.scale.values() == {"pixel_size": "65x62.5", "frame_interval": "0.04"}
    track.go.click()
    until(lambda: fit.table.rowCount() == 3)
    qtbot.wait(100)
    assert_rings_show_the_states(workspace)
    background = viewer.layers["learned background"]
    assert not background.visible and background.data.shape == workspace.overlay.image.data.shape[1:]
    assert tuple(workspace.overlay.image.scale[-2:]) == (62.5, 65) and remembered().pixel_size == (65, 62.5)

    drag(qtbot, workspace.dock("Time").trace, 100, 150, SHIFT)
    until(lambda: workspace.analysis.settings.exclude_span)
    assert workspace.analysis.beads.excluded_fraction.tolist() == pytest.approx([1 / 6, 0, 0], abs=0.01)
    edited = workspace.analysis
    answer(tmp_path / "result")
    fit.exports.save.click()
    until(lambda: fit.exports.state.text() == "Saved")

    # Beside the result folder it is found; once it is gone, the overlay still returns.
    for folder, layer_name in ((tmp_path / "moved", "looping.tif"), (tmp_path / "alone", "no movie")):
        viewer.layers.clear()
        until(lambda: workspace.overlay is None)
        shutil.copytree(tmp_path / "result", folder / "result")
        run = (folder / "result" / "run.json").read_text()
        (folder / "result" / "run.json").write_text(run.replace('looping.tif",\n  "bytes', 'gone.tif",\n  "bytes'))
        if layer_name != "no movie":
            shutil.copy(SAMPLE, folder)
        viewer.open(str(folder / "result"), plugin="napari-dhmm")
        until(lambda: workspace.overlay)
        assert workspace.overlay.image.name == layer_name and workspace.analysis is not edited
        assert workspace.analysis.settings == edited.settings and fit.undo.isEnabled()
        workspace.dock("Time").canvas.setChecked(True)
        qtbot.wait(300)
        assert_rings_show_the_states(workspace)
    fit.undo.click()
    until(lambda: not workspace.analysis.settings.exclude_span)
    assert "Inconsistent" not in messages()


def test_everything_is_linked(workspace, fitted, below, qtbot):
    viewer, overlay, trace = workspace.viewer, workspace.overlay, below.trace
    click_canvas(qtbot, viewer, overlay.image, *overlay.now.xy_px[1])
    assert (workspace.selected, below.view.bead, fitted.table.selectedItems()[0].text()) == (1, 1, "1")
    fitted.table.sortByColumn(2, Qt.SortOrder.AscendingOrder)
    assert [fitted.table.item(row, 0).text() for row in range(3)] == ["2", "1", "0"]
    fitted.table.selectRow(2)
    assert workspace.selected == 0
    viewer.dims.set_point(0, 1000)
    assert trace.cursor_line.value() == pytest.approx(40)
    qtbot.mouseClick(trace.viewport(), LEFT, pos=trace.mapFromScene(trace.box.mapViewToScene(QPointF(200, 250))))
    assert viewer.dims.point[0] * 0.04 == pytest.approx(200, abs=1.5)
    starts = np.rint(workspace.analysis.dwells.query("bead == 0 and field == 'even'").start_s.to_numpy() / 0.04)
    at = np.searchsorted(starts, viewer.dims.point[0], side="right")
    for key, wanted in ((Qt.Key.Key_Period, at), (Qt.Key.Key_Period, at + 1), (Qt.Key.Key_Comma, at)):
        qtbot.keyClick(viewer.window._qt_viewer.canvas.native, key)
        assert viewer.dims.point[0] == starts[wanted]


def test_a_playback_rate_is_offered_for_one_click(workspace, qtbot, until, messages, tmp_path):
    with av.open(str(path := tmp_path / "from_imagej.avi"), "w") as container:
        stream = container.add_stream("rawvideo", 7)
        frames = tifffile.imread(SAMPLE, key=range(300))
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:], "gray"
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
    workspace.viewer.open(str(path), plugin="napari-dhmm")
    track = workspace.dock("Track")
    until(track.offer.isVisible)
    track.scale.widgets["pixel_size"].value = "65x62.5"
    qtbot.mouseClick(track.go, LEFT)
    assert "never guessed" in messages() and "playback rate" in track.origin.text()
    assert workspace.analysis is None and "7 frames/s" in track.offer.text()
    qtbot.mouseClick(track.offer, LEFT)
    qtbot.mouseClick(track.go, LEFT)
    until(lambda: workspace.analysis is not None)
    assert workspace.analysis.settings.frame_interval == pytest.approx(1 / 7, rel=1e-4)


def test_choices_refit_and_every_plot_draws(workspace, fitted, below, qtbot, until, messages):
    lacking = {"Loss of tethers": "No bead left", "Titration": "needs periods", "Against the controls": "a control"}
    lacking |= dict.fromkeys(["Recovery: lifetimes", "Recovery: runs"], "Test recovery")
    for page in (fitted.results, fitted.checks):
        for name in map(page.which.itemText, range(page.which.count())):
            plot = open_view(qtbot, fitted, page, name)
            assert page.caption.text(), name
            if name in lacking:  # The sample has none of these, and is told why.
                assert lacking[name] in plot
                continue
            assert page.panel.plot.listDataItems() and len(plot.numbers([-np.inf, np.inf])), name
            assert [page.panel.plot.getAxis(side).autoSIPrefixScale for side in ("left", "bottom")] == [1, 1]
            assert read(page.outcome).startswith(("Passed.", "Not judged.")) == (page is fitted.checks), name
            assert "ln P" not in plot.x_label + plot.y_label + page.caption.text()
            if not page.caption.text().startswith("Bead 0."):
                assert "bead 0" in [series.label for series in plot.series], name
    for name, panel in below.panels.items():
        below.ticks[name].setChecked(True)
        assert panel.plot.listDataItems() and len(panel.shown.numbers([-np.inf, np.inf])), name
        assert panel.box.viewRange()[0] == pytest.approx([0, 300], abs=0.1), name
    fitted.table.item(1, 0).setCheckState(Qt.CheckState.Unchecked)
    until(lambda: workspace.analysis.beads.status[1] == "excluded")
    fitted.model.setCurrentText("beausang2007")
    fitted.fit.click()
    until(lambda: "does not describe this bead" in " ".join(item.toolTip() for item in fitted.answer.warnings.items))
    assert workspace.analysis.beads.status[1] == "excluded"
    assert workspace.analysis.summary.verdict[0] == "misfit" and workspace.analysis.population.value.isna().all()
    fitted.options.widgets["start"].value = "soon"
    fitted.fit.click()
    assert "'Start (s)' cannot be 'soon'" in messages()


@pytest.mark.slow
def test_exports(workspace, fitted, below, until, answer, tmp_path, monkeypatch, sample_analysis):
    monkeypatch.setattr(QInputDialog, "getDouble", lambda *_: (0.4, True))
    below.trace.box.setXRange(100, 140, padding=0)
    names = "r.html", "svg", "pdf", "", "clip.mp4", "plot.svg"
    for action, name in zip(fitted.exports.menu.actions()[1:-1], names, strict=True):
        answer(name and tmp_path / name)
        action.trigger()
        until(lambda: not fitted.exports.runner.busy)
    assert "<table" in (tmp_path / "r.html").read_text(encoding="utf-8") and len(list(tmp_path.glob("svg/*.svg"))) == 11
    assert [path.read_bytes()[:4] for path in tmp_path.glob("pdf/*.pdf")] == [b"%PDF"] * 11
    assert ">time (s)</text>" in (tmp_path / "svg" / "bead_0_trace.svg").read_text(encoding="utf-8")
    numbers = pd.read_csv(tmp_path / "plot.svg.csv").query("series == 'RMS in 4 s'").set_index("time (s)")["RMS (nm)"]
    near = sample_analysis.tracks.query("bead == 0 and 118 <= time_s < 122")
    assert numbers.index[[0, -1]].tolist() == pytest.approx([100, 140], abs=0.05)
    assert numbers[120] == pytest.approx(np.sqrt(np.mean(near.x_nm**2 + near.y_nm**2)), rel=0.01)
    assert 'width="242.64pt"' in (tmp_path / "plot.svg").read_text(encoding="utf-8")
    with av.open(str(tmp_path / "clip.mp4")) as clip:
        assert clip.streams.video[0].frames == 10
    fitted.source.setCurrentText("bead tracks")
    fitted.units.show_settings(nd.Settings(pixel_size="65x62.5", frame_interval=0.04))
    fitted.fit.click()
    until(lambda: workspace.analysis is not sample_analysis)
    assert workspace.analysis.kinetics.tau_lb_s.tolist() == pytest.approx(
        sample_analysis.kinetics.tau_lb_s.tolist(), rel=0.01
    )


def test_a_dropped_table_is_fitted_and_shown_without_a_movie(workspace, small_table, tmp_path, until):
    small_table.to_csv(tmp_path / "table.csv")
    workspace.viewer.open(str(tmp_path / "table.csv"), plugin="napari-dhmm")
    fit = workspace.dock("DHMM")
    until(lambda: "Press Fit" in fit.answer.verdict.text())
    fit.fit.click()
    until(lambda: workspace.overlay)
    assert [fit.table.item(row, 3).text()[:7] for row in range(2)] == ["looping", ""]
    assert len(workspace.viewer.layers["bead states"].data) == 2
    assert f"Read {workspace.analysis.run['found']['columns_read']}" in fit.numbers.toPlainText()


def test_correcting_the_tracking_of_somebody_elses_layer(workspace, qtbot, until, answer, tmp_path, messages):
    frames, viewer = tifffile.imread(SHORT_SAMPLE), workspace.viewer
    image = viewer.add_image(np.stack([frames, frames], axis=1))
    track = workspace.dock("Track")
    until(lambda: "Found 6" in track.found.text())
    track.go.click()
    assert "Enter 'Pixel size (nm)' first" in messages()
    track.scale.show_settings(nd.Settings(pixel_size=65, frame_interval=0.04))
    track.edit.click()
    place = viewer.layers["beads found"].data[2, ::-1].copy()
    for n_beads in (5, 6, 5):
        until(lambda: not track.preview.runner.busy)
        click_canvas(qtbot, viewer, image, *place)
        until(lambda n_beads=n_beads: f"Found {n_beads}" in track.found.text())
    track.view.setCurrentText("odd field")
    np.testing.assert_array_equal(viewer.layers["odd field"].data[3][2::2], frames[3, 1:-1:2])
    answer(tmp_path / "scope.toml")
    track.save.click()
    assert len(nd.track(frames, nd.Settings.load(tmp_path / "scope.toml")).beads) == 5


@pytest.mark.parametrize("disturbance", ["cancel", "delete the layer", *slow("close the docks", "open another movie")])
def test_a_run_can_be_disturbed(workspace, qtbot, until, disturbance):
    viewer = workspace.viewer
    (image,) = viewer.open(str(SAMPLE), plugin="napari-dhmm")
    track = workspace.dock("Track")
    until(lambda: "Found" in track.found.text())
    track.go.click()
    assert workspace.runner.busy
    if disturbance == "cancel":
        track.progress.cancel.click()
    elif disturbance == "delete the layer":
        viewer.layers.remove(image)
    elif disturbance == "close the docks":
        for name in ("Track", "DHMM"):
            viewer.window.remove_dock_widget(dock := workspace.dock(name))
            dock.deleteLater()
    else:
        viewer.open(str(SHORT_SAMPLE), plugin="napari-dhmm")
    until(lambda: not workspace.runner.busy)
    qtbot.wait(400)
    viewer.dims.set_point(0, 5)
    if disturbance in ("cancel", "delete the layer"):
        assert workspace.analysis is None
    else:
        assert workspace.overlay.image is image and workspace.dock("DHMM").table.rowCount() == 3


@pytest.mark.slow
def test_deleting_the_movie_takes_its_overlay_along(workspace, fitted, qtbot):
    workspace.viewer.layers.remove(workspace.overlay.image)
    qtbot.wait(400)
    assert len(workspace.viewer.layers) == 0 and fitted.table.rowCount() == 3


def test_the_docks_fit_a_small_screen(workspace, fitted, qtbot):
    workspace.dock("Track").more.expand(animate=False)
    fitted.panes.show_page(fitted.choices)
    for tick in workspace.dock("Time").ticks.values():
        tick.setChecked(True)
    fitted.model.setCurrentText("two controls")
    fitted.model.activated.emit(fitted.model.currentIndex())
    qtbot.wait(100)
    needed = workspace.viewer.window._qt_window.minimumSizeHint()
    assert needed.width() <= 1366 and needed.height() <= 768 - 30


@pytest.mark.slow
def test_a_shorter_second_movie_is_shown_and_a_table_starts_afresh(
    workspace, fitted, small_table, tmp_path, until, messages
):
    viewer = workspace.viewer
    fitted.options.widgets["end"].value = "100"
    fitted.fit.click()
    until(lambda: workspace.analysis.settings.end == 100)
    viewer.open(str(SHORT_SAMPLE), plugin="napari-dhmm")
    until(lambda: "Found 6" in workspace.dock("Track").found.text())
    assert viewer.dims.point[0] < 30 and not viewer.layers["bead states"].visible
    small_table.to_csv(tmp_path / "table.csv")
    fitted.open_table(tmp_path / "table.csv")
    fitted.fit.click()
    until(lambda: fitted.source.currentText() == "the tracks of table.csv")
    assert workspace.analysis.settings.end is None and "Inconsistent" not in messages()


def test_the_columns_of_an_unknown_table_are_chosen_over_a_preview(workspace, small_table, tmp_path, until, messages):
    table = small_table.query("field == 'even'").assign(time_s=lambda own: own.time_s * 1000)
    table[["bead", "time_s", "x_nm", "y_nm"]].set_axis(["Nr", "Zeit", "Ost", "Nord"], axis=1).to_csv(
        tmp_path / "a.csv", index=False
    )
    dock = workspace.dock("DHMM")
    dock.open_table(tmp_path / "a.csv")
    dock.fit.click()
    until(lambda: "which is which with 'Columns'" in messages())
    dock.choose_columns.click()
    dialog = dock.findChild(ColumnsDialog)
    assert dialog.table.item(1, 1).text() == "40.0" and not dialog.ok.isEnabled()
    for role, label in {"x": "Ost", "y": "Nord", "time": "Zeit", "bead": "Nr"}.items():
        dialog.roles[role].setCurrentText(label)
    dialog.units["x"].setCurrentText("nm")
    dialog.units["time"].setCurrentText("ms")
    dialog.ok.click()
    dock.fit.click()
    until(lambda: workspace.analysis)
    assert workspace.analysis.summary.verdict[0] == "looping" and workspace.analysis.settings.frame_interval == 0.04


@pytest.mark.slow
def test_a_model_chosen_before_tracking_is_used(workspace, until):
    workspace.viewer.open(str(SHORT_SAMPLE), plugin="napari-dhmm")
    track, fit = workspace.dock("Track"), workspace.dock("DHMM")
    until(lambda: "Found" in track.found.text())
    fit.options.widgets["states"].value = "3"
    track.go.click()
    until(lambda: workspace.analysis)
    assert workspace.analysis.settings.states == 3


def test_the_sample_opens(workspace, until):
    (image,) = workspace.viewer.open_sample("napari-dhmm", "looping")
    assert image.data.shape[0] * image.data.interval_s == 20 * 60
    until(lambda: "Found 6 DIC" in workspace.dock("Track").found.text())


def test_the_dock_shows_junk_steps_and_a_withheld_probability(workspace, tmp_path, shown):
    def fitted_in_the_dock(name, ranges_nm, **options):
        np.save(tmp_path / name, np.stack([harmonic(5000, own, seed=at) for at, own in enumerate(ranges_nm)], axis=1))
        analysis = nd.analyze(tmp_path / name, IN_NM.replace(**options))
        return shown(analysis)[0]

    dock = fitted_in_the_dock("a.npy", [300, 300, 300, 140, np.repeat([200, 300], 2500)])
    assert [dock.table.item(row, 1).text() for row in range(5)] == ["ok", "ok", "ok", "junk", "ok"]
    said = " ".join(item.text() for item in dock.answer.warnings.items if item.isVisible())
    assert "changed range and never went back" in said and "1 junk tether is not counted" in read(dock.answer.numbers)

    answer = fitted_in_the_dock("b.npy", [250] * 3, control=tmp_path / "a.npy").answer
    assert "either compaction" in answer.warnings.items[0].text() and "could be fitted" not in read(answer.verdict)
    assert "Looping probability" not in read(answer.numbers)

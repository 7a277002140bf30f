from concurrent.futures import ThreadPoolExecutor

import pytest
import tifffile
from helpers import SAMPLE
from mouse import read
from python_camera import camera_core
from useq import MDASequence

import napari_dhmm as nd


def test_a_replay_can_be_followed_scrubbed_and_stopped(workspace, qtbot, until, tmp_path, messages, questions):
    viewer = workspace.viewer
    viewer.open(str(SAMPLE), plugin="napari-dhmm")
    qtbot.wait(50)
    dock = workspace.dock("Live")
    dock.start.click()
    assert "Choose a folder" in messages()
    dock.out.value = tmp_path / "run"
    dock.speed.setValue(4)
    dock.start.click()
    until(lambda: dock.table.rowCount() == 3 and viewer.dims.point[0] > 200)
    assert "calibrating" in dock.status.text() and len(viewer.layers["bead states"].data) == 3

    viewer.dims.set_point(0, 50)
    until(lambda: not dock.follow.isChecked())
    qtbot.wait(400)
    assert viewer.dims.point[0] == 50
    dock.follow.click()
    until(lambda: viewer.dims.point[0] > 200)

    dock.protein.click()
    until(lambda: "Protein added at" in dock.status.text())
    added_s, questions.refusing = dock.live.session.settings.protein_added, True
    dock.protein.click()
    assert "Move that mark" in questions.asked[0] and dock.live.session.settings.protein_added == added_s
    dock.stop.click()
    until(lambda: workspace.analysis and dock.start.isEnabled())
    assert nd.load(tmp_path / "run").settings.protein_added > 8
    assert workspace.dock("DHMM").table.rowCount() == 3
    assert dock.scale.values()["frame_interval"] is None  # The next source has its own.


def test_periods_are_marked_and_the_time_course_grows(workspace, qtbot, until, tmp_path, messages):
    workspace.viewer.open(str(SAMPLE), plugin="napari-dhmm")
    qtbot.wait(50)
    dock = workspace.dock("Live")
    dock.out.value = tmp_path / "run"
    dock.speed.setValue(10)
    dock.start.click()
    until(lambda: dock.live.running)
    course, session = workspace.dock("Live plots").course, dock.live.session
    until(lambda: not isinstance(course.shown, str))
    until(lambda: "min to go" in dock.to_go.text())
    first_end_s = course.shown.series[1].x.max()
    dock.period.click()
    assert "name first" in messages() and not session.settings.period
    qtbot.keyClicks(dock.period_name, "<b>1 nM")
    dock.period.click()
    marked_s = session.settings.period[-1][1]
    until(lambda: "In '<b>1 nM' since" in dock.status.text())
    until(lambda: "<b>1 nM" in [span.name for span in getattr(course.shown, "spans", ())])
    assert course.isVisible() and course.shown.series[1].x.max() > first_end_s
    assert "<b>1 nM" in read(dock.pooled) and "Looping probability" in read(dock.pooled)
    dock.pause.click()
    ended_s = session.settings.period[-1][2]
    until(lambda: session.status().n_frames * 0.04 > ended_s + 1)
    dock.stop.click()
    until(lambda: workspace.analysis and dock.start.isEnabled())
    periods = workspace.dock("Time").periods.strip.periods
    assert [own[:2] for own in periods] == [("start", 0), ("<b>1 nM", marked_s)] and not course.isVisible()
    assert periods[-1][2] == ended_s


def test_a_camera_is_heard_although_the_signals_are_qts(workspace, until):
    source = nd.CameraSource(core := camera_core())
    with ThreadPoolExecutor(1) as pool:  # As the dock does: from a thread that has no event loop.
        pool.submit(source.start).result()
    core.run_mda(MDASequence(time_plan={"interval": 0, "loops": 5})).join()
    assert [source.next_frame(1).slot for _ in range(5)] == [0, 1, 2, 3, 4]
    source.stop()


def test_beside_napari_micromanager_the_preview_keeps_its_scale_and_following_stays_on(workspace, until, tmp_path):
    """Its real link between a core and the viewer, without its widgets, which download their icons."""
    from napari_micromanager._core_link import CoreViewerLink

    viewer, core = workspace.viewer, camera_core(tifffile.imread(SAMPLE, key=range(400)))
    core.getPixelSizeUm = lambda *_: 0.065
    link, dock = CoreViewerLink(viewer, core), workspace.dock("Live")
    try:
        dock.live.start(nd.LiveSession(nd.CameraSource(core), nd.Settings(frame_interval=0.02), tmp_path / "run"))
        until(lambda: dock.live.running)
        thread = core.run_mda(MDASequence(time_plan={"interval": 0.02, "loops": 250}))
        until(lambda: dock.live.layer is not None and not thread.is_alive())
        session, history = dock.live.session, dock.live.session.engine.history
        until(lambda: not session.source.acquiring and len(history) == session.status().n_frames)
        until(lambda: viewer.dims.point[0] == history.slot(-1) or not dock.follow.isChecked())
        assert dock.follow.isChecked()
        # The link drops snaps until Qt has told it that the acquisition is over.
        until(lambda: core.snap() is not None and "preview" in viewer.layers)
        core.snap()  # Each snap sets the scale anew.
        preview = viewer.layers["preview"]
        assert preview.scale.tolist() == pytest.approx([65, 65]) and str(preview.units[-1]) == "nanometer"
    finally:
        link.cleanup()

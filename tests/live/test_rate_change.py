import tifffile
from helpers import PIXEL_NM, SAMPLE, wait_for
from pytest import approx
from python_camera import camera_core
from useq import MDASequence

import napari_dhmm as nd


def test_the_frames_after_a_change_of_rate_get_a_result_of_their_own(tmp_path):
    frames, source = iter(tifffile.imread(SAMPLE, key=range(700))), nd.CameraSource(camera_core())
    session = nd.LiveSession(source, nd.Settings(pixel_size=PIXEL_NM), tmp_path / "run").start()
    for interval_ms, n_frames in ((40, 400), (100, 300)):
        for event in MDASequence(time_plan={"interval": interval_ms / 1e3, "loops": n_frames}):
            source._on_frame(next(frames), event, {"runner_time_ms": event.index["t"] * interval_ms})
    wait_for(lambda: session.status().n_frames == 300 and "run_continued" in " ".join(session.status().warnings))
    assert not session.wait(0)
    before, after = session.stop(), nd.load(tmp_path / "run_continued")
    assert any("changed from 0.04 to 0.1 s" in warning for warning in before.warnings)
    for result, duration_s in ((before, 16), (after, 30)):
        assert len(result.beads) == 3 and result.tracks.time_s.max() == approx(duration_s, abs=0.11)

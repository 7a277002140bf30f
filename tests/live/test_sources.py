"""Real writers in a second process, and the real pymmcore-plus engine with a camera written in Python."""

import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from helpers import CAMERA, wait_for
from python_camera import camera_core
from useq import MDASequence

import napari_dhmm as nd
from napari_dhmm.live.opening import open_source

WRITER = """
import sys, time, numpy as np, tifffile
path, style = sys.argv[1:]
frames = [np.full((40, 50), n, np.uint16) for n in range(40)]
if style == "folder":
    for n, frame in enumerate(frames):
        tifffile.imwrite(f"{path}/img_{n + 9}_Default_000.tif", frame) if n not in (1, 20) else None
        time.sleep(0.01)
else:
    with tifffile.TiffWriter(path, bigtiff=style == "big") as file:
        for frame in frames:
            file.write(frame, contiguous=style == "contiguous", compression="zlib" if style == "zlib" else None)
            file.filehandle.flush()
            time.sleep(0.01)
"""


def collect(source, n):
    frames = []
    wait_for(lambda: frames.extend(filter(None, [source.next_frame(0.05)])) or len(frames) >= n, 30)
    return [(frame.slot, int(frame.image[3, 3])) for frame in frames]


@pytest.mark.parametrize("style", ["pages", "big", "zlib", "contiguous", "folder"])
def test_every_frame_of_another_process_arrives_once(tmp_path, style):
    path = tmp_path if style == "folder" else tmp_path / "growing.tif"
    wanted = [(n, n) for n in range(40) if style != "folder" or n not in (1, 20)]
    source = open_source(path, CAMERA)
    with subprocess.Popen([sys.executable, "-c", WRITER, str(path), style]):
        assert collect(source, len(wanted)) == wanted
    assert source.next_frame(0.1) is None and source.reread(7)[0, 0] == 7
    source.close()


def test_a_half_written_frame_is_reported_and_read_once_it_is_whole(tmp_path):
    for n in range(3):
        tifffile.imwrite(tmp_path / "whole.tif", np.full((40, 50), n, np.uint8), append=True)
    data = (tmp_path / "whole.tif").read_bytes()
    (path := tmp_path / "growing.tif").write_bytes(data[:-700])
    source = open_source(path, CAMERA)
    assert collect(source, 2) == [(0, 0), (1, 1)]
    assert source.next_frame(0.1) is None and "Frame 2 of 'growing.tif' is only half written" in source.trouble
    with path.open("ab") as file:
        file.write(data[-700:])
    assert collect(source, 1) == [(2, 2)] and not source.trouble
    source.close()


@pytest.fixture
def core():
    return camera_core()


def test_an_acquisition_arrives_whole(core):
    source = nd.CameraSource(core)
    source.start()
    thread = core.run_mda(MDASequence(time_plan={"interval": 0.02, "loops": 30}))
    assert collect(source, 30) == [(n, n) for n in range(30)]
    assert source.interval_s == pytest.approx(0.02, rel=0.3)
    thread.join()
    source.stop()


def test_continuous_mode_is_read_without_emptying_the_buffer(core):
    source = nd.CameraSource(core, acquire=True)
    source.start()
    time.sleep(0.2)
    assert collect(source, 80) == [(n, n) for n in range(80)]
    assert core.getRemainingImageCount() >= 80
    source.stop()
    assert not core.isSequenceRunning()


def test_several_positions_need_a_choice(core):
    source = nd.CameraSource(core)
    source.start()
    core.mda.engine.setup_event = lambda event: None  # This core has no stage to move.
    core.run_mda(MDASequence(time_plan={"interval": 0, "loops": 2}, stage_positions=[{}, {}])).join()
    with pytest.raises(nd.DhmmError, match="--position"):
        source.next_frame(0.1)

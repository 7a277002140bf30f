"""Real writers in a second process, and the real pymmcore-plus engine with a camera written in Python."""

import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from helpers import CAMERA, wait_for, write_micro_manager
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


@pytest.mark.parametrize("counts_anew", [False, True])
def test_a_pause_loses_no_frames_though_the_buffer_is_wiped(counts_anew):
    core = camera_core(capacity=8, counts_anew=counts_anew)
    core.setExposure(40)
    source = nd.CameraSource(core, acquire=True)
    source.start()
    time.sleep(2)
    frames = collect(source, 70)
    source.stop()
    assert core.getRemainingImageCount() <= 8
    assert frames == [(n, n) for n in range(70)]


def test_several_positions_need_a_choice(core):
    source = nd.CameraSource(core)
    source.start()
    core.mda.engine.setup_event = lambda event: None  # This core has no stage to move.
    core.run_mda(MDASequence(time_plan={"interval": 0, "loops": 2}, stage_positions=[{}, {}])).join()
    with pytest.raises(nd.DhmmError, match="--position"):
        source.next_frame(0.1)


def test_tiles_of_a_grid_are_positions(core):
    core.mda.engine.setup_event = lambda event: None
    grid = MDASequence(time_plan={"interval": 0, "loops": 3}, grid_plan={"rows": 1, "columns": 2})
    undecided, second = nd.CameraSource(core), nd.CameraSource(core, nd.Settings(position=1))
    undecided.start(), second.start()
    core.run_mda(grid).join()
    assert collect(second, 3) == [(0, 1), (1, 3), (2, 5)]
    with pytest.raises(nd.DhmmError, match="2 positions"):
        undecided.next_frame(0.1)


@pytest.mark.parametrize("later_ms", [40, 100])
def test_a_run_at_another_frame_rate_is_not_joined_to_the_first(core, later_ms):
    source = nd.CameraSource(core)
    for interval_ms in (40, later_ms):
        for event in MDASequence(time_plan={"interval": interval_ms / 1e3, "loops": 40}):
            source._on_frame(np.zeros((4, 4)), event, {"runner_time_ms": event.index["t"] * interval_ms})
    assert len(collect(source, 80 if later_ms == 40 else 40)) == (80 if later_ms == 40 else 40)
    assert source.interval_s == pytest.approx(0.04)
    if later_ms != 40:
        with pytest.raises(nd.DhmmError, match=r"changed from 0\.04 to 0\.1 s"):
            source.next_frame(0.1)


def test_a_micro_manager_set_is_followed_into_its_next_file_by_its_measured_times(tmp_path):
    def write(name, frames):
        write_micro_manager(tmp_path / name, [(np.full((40, 50), n, np.uint16), n, 0, 0, 30 * n) for n in frames])

    source = open_source(tmp_path / "run_MMStack_Pos0.ome.tif", nd.Settings())
    assert source.next_frame(0.05) is None and "does not exist yet" in source.trouble
    write("run_MMStack_Pos0.ome.tif", range(20))
    assert collect(source, 20) == [(n, n) for n in range(20)]
    write("next.tif", range(20, 24))
    whole = (tmp_path / "next.tif").read_bytes()
    unwritten = whole.rindex(b'{"Frame": 23')  # The file has its full size from the start.
    (following := tmp_path / "run_MMStack_Pos0_1.ome.tif").write_bytes(whole[:unwritten].ljust(len(whole), b"\0"))
    assert collect(source, 3) == [(n, n) for n in range(20, 23)] and source.next_frame(0.1) is None
    following.write_bytes(whole)
    assert collect(source, 1) == [(23, 23)] and source.reread(5)[0, 0] == 5
    source.close()
    assert (source.interval_s, source.pixel_size_nm) == (pytest.approx(0.03), (65, 65))
    for path in (tmp_path, following):
        assert collect(open_source(path, nd.Settings()), 24) == [(n, n) for n in range(24)]

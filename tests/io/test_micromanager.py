"""NDTiff sets, and folders of separate images."""

import json
import shutil

import numpy as np
import pytest
import tifffile
from helpers import shared

import napari_dhmm as nd
from napari_dhmm.io.movies.timing import Timing
from napari_dhmm.io.sources import open_movie
from napari_dhmm.live.opening import open_source


@pytest.fixture
def ndtiff(tmp_path):
    for name in ("NDTiff.index", "u8_NDTiffStack.tif"):
        shutil.copyfile(shared(f"files/ndtiff_8bit/{name}"), tmp_path / name)
    return tmp_path / "u8_NDTiffStack.tif"


def stored_frames(path):
    entries = tifffile.tifffile.read_ndtiff_index(path.with_name("NDTiff.index"))
    return np.array([np.fromfile(path, np.uint8, 32 * 48, offset=entry[2]).reshape(32, 48) for entry in entries])


def test_an_8_bit_set_is_read_as_its_index_says(ndtiff):
    with open_movie(ndtiff, nd.Settings()) as movie:
        assert movie.shape == (50, 32, 48) and movie.dtype == np.uint8
        assert np.array_equal([movie[at] for at in range(50)], stored_frames(ndtiff))


def test_a_growing_set_is_followed_by_its_index(ndtiff):
    expected, index = stored_frames(ndtiff), ndtiff.with_name("NDTiff.index")
    whole, frames = index.read_bytes(), []
    index.write_bytes(b"")
    source = open_source(ndtiff, nd.Settings())
    for size in (0, 100, len(whole) // 2 + 7, len(whole)):
        index.write_bytes(whole[:size].ljust(len(whole) if size == 0 else 0, b"\0"))
        while frame := source.next_frame(0):
            frames.append(frame)
    assert [frame.slot for frame in frames] == list(range(50))
    assert np.array_equal([frame.image for frame in frames], expected)


def test_the_index_of_another_recording_is_refused(ndtiff):
    other = ndtiff.with_name("day2_NDTiffStack.tif")
    other.write_bytes(data := ndtiff.read_bytes())
    ndtiff.write_bytes(data[:200] + b"shifted" + data[200:])
    for path in (other, ndtiff):
        with pytest.raises(nd.DhmmError, match="that of another recording"):
            open_movie(path, nd.Settings())


@pytest.mark.parametrize("kept_in", ["version 1", "version 2", "the images"])
def test_separate_images_have_their_measured_times(tmp_path, kept_in):
    slots, listing = np.delete(np.arange(40), [10, 11]), {"Summary": {"Interval_ms": 0}}
    for at, slot in enumerate(slots.tolist()):
        name, facts = f"img_channel000_position000_time{at:09d}_z000.tif", {"ElapsedTime-ms": 500 + 50 * slot}
        info = {"Info": json.dumps(facts)} if kept_in == "the images" else {}
        tifffile.imwrite(tmp_path / name, np.zeros((16, 16), np.uint8), imagej=True, metadata=info)
        if kept_in == "version 1":
            listing[f"FrameKey-{at}-0-0"] = {**facts, "FileName": name}
        elif kept_in == "version 2":
            listing |= {f"Coords-Default/{name}": {"time": at}, f"Metadata-Default/{name}": facts}
    (tmp_path / "metadata.txt").write_text(json.dumps(listing, indent=2)[:-2])  # Never closed.
    with open_movie(tmp_path, nd.Settings()) as movie:
        timing = Timing.of(movie, nd.Settings())
    assert timing.dt_s == pytest.approx(0.05) and timing.slots.tolist() == slots.tolist()


def test_a_stray_frame_number_is_refused_when_it_is_pushed():
    source = nd.PushSource()
    source.push(np.zeros((8, 8)))
    with pytest.raises(nd.DhmmError, match="Frame 100000000 would leave a gap"):
        source.push(np.zeros((8, 8)), 10**8)
    source.push(np.zeros((8, 8)))
    assert [source.next_frame(0).slot for _ in range(2)] == [0, 1]

"""The checksum of a recording, which takes frames from the tracker."""

import hashlib
import shutil
import struct

import numpy as np
import pytest
import tifffile
import xxhash
from helpers import shared

import napari_dhmm as nd
from napari_dhmm.io import checksums
from napari_dhmm.io.inputs import describe_input, described_while_read, still_describes
from napari_dhmm.io.sources import open_movie
from napari_dhmm.simulate.microscope import SimulatedMovie
from napari_dhmm.simulate.scene import make_scene

FRAMES = np.random.default_rng(0).integers(0, 60_000, (40, 32, 48), np.uint16)


def page_by_page(path):
    with tifffile.TiffWriter(path) as file:
        for frame in FRAMES:
            file.write(frame, metadata=None)


# How the file is written, its options, and whether its frames lie in it as they are read.
WRITERS = {
    "one block": (lambda path: tifffile.imwrite(path, FRAMES, imagej=True), {}, True),
    "pages": (page_by_page, {}, True),
    "repeats": (lambda path: tifffile.imwrite(path, FRAMES.repeat(2, axis=0)), {}, True),
    "channels": (
        lambda path: tifffile.imwrite(path, FRAMES.reshape(20, 2, 32, 48), ome=True, metadata={"axes": "TCYX"}),
        {"channel": 1},
        True,
    ),
    "big-endian": (lambda path: tifffile.imwrite(path, FRAMES, byteorder=">"), {}, False),
    "compressed": (lambda path: tifffile.imwrite(path, FRAMES, compression="zlib"), {}, False),
    "tiles": (lambda path: tifffile.imwrite(path, FRAMES, tile=(16, 16)), {}, False),
    "colour": (lambda path: tifffile.imwrite(path, FRAMES[..., None].repeat(3, axis=3), photometric="rgb"), {}, False),
}


def summed_while_read(path, settings, first=0, change=lambda frames: frames):
    with described_while_read(path, settings) as (description, checksum), open_movie(path, settings) as movie:
        for start in range(first, len(movie) - 3, 8):
            checksum.follow(movie, start, change(movie.read(start, start + 8)))
    return description["sha256"]


@pytest.mark.parametrize("kind", WRITERS)
def test_it_is_that_of_the_file_and_takes_the_frames_that_lie_in_it_as_they_are(tmp_path, kind):
    write, options, takes_frames = WRITERS[kind]
    write(path := tmp_path / "movie.tif")
    settings, expected = nd.Settings(**options), hashlib.sha256(path.read_bytes()).hexdigest()
    assert summed_while_read(path, settings) == summed_while_read(path, settings, first=5) == expected
    assert (summed_while_read(path, settings, change=np.zeros_like) != expected) == takes_frames


def test_a_norpix_sequence_gives_its_frames_too(tmp_path):
    header = bytearray(8192)
    struct.pack_into("<I24xi", header, 0, 0xFEED, 5)
    struct.pack_into("<3I8x2I4xId", header, 548, 48, 32, 16, 100, len(FRAMES), 4096, 25.0)
    stamped = [frame.tobytes() + struct.pack("<IHH", at // 25, at % 25 * 40, 0) for at, frame in enumerate(FRAMES)]
    (path := tmp_path / "a.seq").write_bytes(bytes(header) + b"".join(frame.ljust(4096, b"x") for frame in stamped))
    expected = hashlib.sha256(path.read_bytes()).hexdigest()
    assert summed_while_read(path, nd.Settings()) == expected
    assert summed_while_read(path, nd.Settings(), change=np.zeros_like) != expected


def test_that_of_a_set_is_that_of_the_list_of_its_files(tmp_path):
    lines = ""
    for name in ("NDTiff.index", "u8_NDTiffStack.tif"):
        shutil.copyfile(shared(f"files/ndtiff_8bit/{name}"), tmp_path / name)
    for file in sorted(tmp_path.iterdir()):
        lines += f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}\n"
    expected = hashlib.sha256(lines.encode()).hexdigest()
    assert summed_while_read(tmp_path, nd.Settings()) == expected
    assert summed_while_read(tmp_path, nd.Settings(), change=np.zeros_like) != expected


def test_a_large_movie_has_the_faster_one_and_is_still_known_by_an_earlier_sha256(tmp_path, monkeypatch):
    movie = SimulatedMovie(make_scene(["looping"], 8, shape=(56, 56)))
    tifffile.imwrite(path := tmp_path / "movie.tif", movie.read(0, len(movie)))
    settings = nd.Settings(pixel_size=65, frame_interval=0.04)
    earlier = describe_input(path, settings)
    monkeypatch.setattr(checksums, "LARGEST_FOR_SHA256", 1000)
    now = nd.track(path, settings).run["input"]
    assert now["xxh128"] == xxhash.xxh3_128(path.read_bytes()).hexdigest() and "sha256" not in now
    assert still_describes(earlier, path, settings) and still_describes(now, path, settings)

    path.write_bytes(path.read_bytes()[:-1] + b"\1")
    assert not still_describes(earlier, path, settings) and not still_describes(now, path, settings)

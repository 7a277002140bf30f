"""The default tracker beside trackpy on every field, and beside only reading the file."""

import tempfile
import time
from pathlib import Path

import av
import numpy as np
import tifffile
import trackpy

import napari_dhmm as nd
from napari_dhmm.pipeline.reading import read_recording
from napari_dhmm.raw_tracks import PROGRESSIVE
from napari_dhmm.simulate.microscope import SimulatedMovie, write_tiff
from napari_dhmm.simulate.scene import make_scene
from scripts.doc_tables import ROOT, Row

from .common import PAL, PIXEL_NM, movie_of, seconds
from .release import command_cost, released_tree

FRAMES, PEER_FRAMES, CROWDED_FRAMES, LARGE_FRAMES = 10_000, 300, 3000, 300


def _read(path):
    with tifffile.TiffFile(path) as file:
        for page in file.pages:
            page.asarray()


def _peer(path):
    frames = tifffile.imread(path, key=range(PEER_FRAMES))
    fields = [frame[row::2] for frame in frames for row in (0, 1)]
    minmass = 0.6 * trackpy.locate(fields[0], (7, 13)).mass.nlargest(6).min()
    features = trackpy.batch(fields, (7, 13), minmass=minmass, processes=2).dropna(subset=["x"])
    assert 5 < len(features) / (2 * PEER_FRAMES) < 8, "the peer should find the same six beads"
    trackpy.link(features, 12)


def _ours(path, n_beads):
    assert len(read_recording(path, nd.Settings(pixel_size=PIXEL_NM)).tracks) == n_beads


def measure():
    trackpy.quiet()
    with tempfile.TemporaryDirectory() as folder:
        write_tiff(movie_of(6, FRAMES), path := Path(folder) / "movie.tif")
        ours, reading = (seconds(work) / FRAMES * 1e3 for work in (lambda: _ours(path, 6), lambda: _read(path)))
        theirs = seconds(lambda: _peer(path), 1) / PEER_FRAMES * 1e3
        yield Row(
            "6 beads, per frame",
            f"trackpy {theirs:.1f} ms",
            f"{ours:.2f} ms, {theirs / ours:.0f} times faster",
            "at least 60 times",
            theirs > 60 * ours,
        )
        yield Row(
            "The same, against reading alone",
            f"tifffile {reading:.2f} ms",
            f"{ours / reading:.1f} times as long",
            "at most 3 times",
            ours < 3 * reading,
        )
        write_tiff(movie_of(200, CROWDED_FRAMES), path)
        crowded = seconds(lambda: _ours(path, 200), 1) / CROWDED_FRAMES * 1e3
        yield Row(
            "200 beads, per frame",
            "real time 40 ms",
            f"{crowded:.1f} ms, {40 / crowded:.0f} times faster",
            "at least 5 times",
            crowded < 8,
        )
        _write_avi(movie_of(6, CROWDED_FRAMES), path := path.with_suffix(".avi"))
        ours, decoding = (
            seconds(work, 2) / CROWDED_FRAMES * 1e3 for work in (lambda: _ours(path, 6), lambda: _decode(path))
        )
        measured = f"{ours:.2f} ms, {ours / decoding:.1f} times as long"
        yield Row("6 beads in a Motion JPEG AVI, per frame", f"PyAV decoding {decoding:.2f} ms", measured)


def _write_avi(movie, path):
    with av.open(str(path), "w") as file:
        stream = file.add_stream("mjpeg", 25, {"qmin": "2", "qmax": "2"})
        codec = stream.codec_context
        (codec.height, codec.width), codec.pix_fmt = PAL, "yuvj420p"
        for index in range(len(movie)):
            file.mux(stream.encode(av.VideoFrame.from_ndarray(movie[index], "gray")))
        file.mux(stream.encode())


def _decode(path):
    with av.open(str(path)) as file:
        file.streams.video[0].codec_context.thread_type = "AUTO"
        for _ in file.decode(video=0):
            pass


class _SixteenBits(SimulatedMovie):
    def __init__(self, scene):
        super().__init__(scene)
        self.dtype = np.dtype(np.uint16)

    def _frame(self, index):
        return super()._frame(index).astype(np.uint16) * 16


def write_large_movie(path):
    scene = make_scene(["looping"] * 1000, LARGE_FRAMES * 0.04, fields=PROGRESSIVE, shape=(2048, 2048))
    write_tiff(_SixteenBits(scene), path)


def _frames_per_s(path):
    """From the first frame's turn to the last one's, and so with reading, key fields and the background."""
    times = []
    recording = read_recording(path, nd.Settings(), lambda stage, *_: times.append((stage, time.perf_counter())))
    assert len(recording.tracks) == 1000
    return LARGE_FRAMES / np.ptp([at for stage, at in times if stage == "Tracking"])


def large_frames():
    with tempfile.TemporaryDirectory() as name:
        write_large_movie(path := Path(name) / "large.tif")
        rate = np.median([_frames_per_s(path) for _ in range(4)][1:])
        measured = f"{rate:.0f} frames/s, {rate / 25:.1f} times faster"
        yield Row("Tracking", "real time 25 frames/s", measured, "at least 4 times", rate >= 100)
        (old_s, old_mb), (new_s, new_mb) = (
            command_cost(tree, "track", path, 3) for tree in (released_tree(Path(name), "88b1a01"), ROOT)
        )
        measured = f"{new_s:.1f} s, {new_s / old_s:.2f} of that; {new_mb:.0f} MB"
        yield Row(
            "All of `track`", f"88b1a01: {old_s:.1f} s; {old_mb:.0f} MB", measured, "under half", new_s < old_s / 2
        )

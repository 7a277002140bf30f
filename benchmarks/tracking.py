"""The default tracker beside trackpy on every field, and beside only reading the file."""

from functools import partial

import av
import tifffile
import trackpy

import napari_dhmm as nd
from napari_dhmm.io.inputs import describe_input
from napari_dhmm.pipeline.reading import read_recording
from napari_dhmm.simulate.microscope import write_tiff
from scripts.doc_tables import Row

from .common import LARGE_FRAMES, PAL, PIXEL_NM, movie_of, seconds, write_large_movie
from .release import analysis_cost, beside_the_release, in_turns, installed, last_line

FRAMES, PEER_FRAMES, CROWDED_FRAMES, BRIEF_FRAMES = 10_000, 300, 3000, 300
_TRACK = f"""
import sys, time
import napari_dhmm as nd
from napari_dhmm.pipeline.reading import read_recording
for _ in range(2):
    began = time.perf_counter()
    read_recording(sys.argv[1], nd.Settings(pixel_size={PIXEL_NM}))
print(time.perf_counter() - began)
"""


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
    assert len(read_recording(path, nd.Settings(pixel_size=PIXEL_NM, frame_interval=0.04)).tracks) == n_beads


def _against_the_release(trees, path):
    old_s, new_s = in_turns([partial(last_line, tree, _TRACK, path) for tree in trees], 3)
    return beside_the_release(old_s, new_s) + " MISSED: no slower" * bool(new_s > old_s)


def measure():
    trackpy.quiet()
    with installed() as (folder, trees):
        write_tiff(movie_of(6, FRAMES), path := folder / "movie.tif")
        works = partial(_ours, path, 6), partial(_read, path), partial(_peer, path)
        times_s = in_turns([partial(seconds, work, 1) for work in works], 3)
        ours, reading, theirs = times_s / [FRAMES, FRAMES, PEER_FRAMES] * 1e3
        print("6 beads:", _against_the_release(trees, path))
        yield Row(
            "6 beads, per frame",
            f"trackpy {theirs:.1f} ms",
            f"{ours:.2f} ms, {theirs / ours:.0f} times faster",
            "at least 100 times",
            theirs > 100 * ours,
        )
        yield Row(
            "The same, against reading alone",
            f"tifffile {reading:.2f} ms",
            f"{ours / reading:.1f} times as long",
            "at most 2.5 times",
            ours < 2.5 * reading,
        )
        write_tiff(movie_of(200, CROWDED_FRAMES), path)
        print("200 beads:", _against_the_release(trees, path))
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


def large_frames():
    with installed() as (folder, (released, tree)):
        path = write_large_movie(folder, 1000, LARGE_FRAMES)
        analysis_cost(released, path)  # These two compile the kernels.
        analysis_cost(tree, path, result := folder / "result")
        assert (nd.load(result).beads.status == "ok").sum() > 980
        (old_s, _), (whole_s, mb) = in_turns([partial(analysis_cost, one, path) for one in (released, tree)], 3)
        limits = seconds(partial(_read, path), 1), seconds(partial(describe_input, path, nd.Settings()), 1)
        yield Row(
            "1,000 beads for 2 minutes",
            "reading alone {:.1f} s; its checksum alone {:.1f} s".format(*limits),
            f"{whole_s:.0f} s, {LARGE_FRAMES * 0.04 / whole_s:.1f} times real time; {mb:.0f} MB",
            "0.3 of the release's time, under 2 GB",
            whole_s <= 0.3 * old_s and mb < 2000,
            beside_the_release(old_s, whole_s),
        )


def ten_thousand_beads():
    """Both movies are as dense, and as brief as lets the larger one fit in the file cache."""
    with installed() as (folder, (_, tree)):
        costs = []
        for n_beads in (1000, 10_000):
            path = write_large_movie(folder, n_beads, BRIEF_FRAMES)
            analysis_cost(tree, path, result := folder / str(n_beads))
            assert (nd.load(result).beads.status == "ok").sum() > 0.95 * n_beads
            costs.append(analysis_cost(tree, path))
        few, many = costs
        yield Row(
            "10,000 beads for 12 s",
            f"1,000 beads: {few.s:.0f} s, {few.mb:.0f} MB",
            f"{many.s:.0f} s, {many.mb:.0f} MB",
            "in proportion",
            many.s < 11 * few.s and many.mb < 11 * few.mb,
        )

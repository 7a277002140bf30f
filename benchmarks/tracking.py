"""The default tracker beside trackpy on every field, and beside only reading the file."""

import tempfile
from pathlib import Path

import tifffile
import trackpy

import napari_dhmm as nd
from napari_dhmm.pipeline.reading import read_recording
from napari_dhmm.simulate.microscope import write_tiff
from scripts.doc_tables import Row

from .common import movie_of, seconds

FRAMES, PEER_FRAMES, CROWDED_FRAMES = 10_000, 300, 3000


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
    assert len(read_recording(path, nd.Settings()).tracks) == n_beads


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
            "at least 50 times",
            theirs > 50 * ours,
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

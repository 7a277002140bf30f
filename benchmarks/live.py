"""Latency at camera speed, and time and memory over an hour of frames."""

import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

import napari_dhmm as nd
from napari_dhmm.io.movies.movie import Movie
from napari_dhmm.io.sources import open_movie
from napari_dhmm.io.track_tables.table import read_table
from napari_dhmm.live.engine import Engine
from napari_dhmm.live.refit import Refitter
from napari_dhmm.live.sources import ReplaySource
from napari_dhmm.simulate.scene import make_field
from napari_dhmm.simulate.tether import Tether
from scripts.doc_tables import ROOT, Row

from .common import LARGE_FRAMES, movie_of, write_large_movie

BEADS, HOUR, TEN_MINUTES = 20, 90_000, 15_000


def _replay(movie, speed, watch=lambda session: None):
    with tempfile.TemporaryDirectory() as folder:
        session = nd.LiveSession(ReplaySource(movie, nd.Settings(), speed), nd.Settings(), folder).start()
        while not session.wait(1):
            watch(session)
        session.halt()
    return session


def _real_time():
    session = _replay(movie_of(BEADS, 7500), 1)
    late_ms, status = np.array(session.latencies_s) * 1e3, session.status()
    share, looping = np.mean(late_ms < 40), sum(bead.phase == "looping" for bead in status.beads)
    yield Row(
        "5 minutes at 25 frames/s: frames missed",
        "",
        f"{status.n_missed} of {status.n_frames}; {looping} beads looping",
        "none",
        status.n_missed == 0,
    )
    yield Row("Decoded within 40 ms of arrival, start-up included", "", f"{share:.1%}", "99%", share >= 0.99)
    yield Row(
        "Latency after the first 5 s: median, 99th percentile",
        "",
        "{:.1f}, {:.1f} ms".format(*np.percentile(late_ms[125:], [50, 99])),
    )


@contextmanager
def _timed_frames(n_frames):
    """Give an array that is filled with the processor time that each frame takes in the thread of the frames."""
    costs_s, process = np.zeros(n_frames), Engine.process

    def timed(engine, frame):
        began = time.thread_time()
        process(engine, frame)
        costs_s[frame.slot] = time.thread_time() - began

    with mock.patch.object(Engine, "process", timed):
        yield costs_s


def _hour():
    import psutil

    memory = []
    with _timed_frames(HOUR) as costs:
        session = _replay(movie_of(BEADS, HOUR), 20, lambda _: memory.append(psutil.Process().memory_info().rss / 1e6))
    # The first minutes are left out: beads are not yet being decoded there.
    early, late = costs[15_000:30_000].mean() * 1e3, costs[-15_000:].mean() * 1e3
    yield Row(
        "An hour at 20 times speed: frames missed",
        "",
        str(session.status().n_missed),
        "none",
        session.status().n_missed == 0,
    )
    yield Row(
        "Processor time per frame, last 10 minutes",
        f"minutes 10-20: {early:.2f} ms",
        f"{late:.2f} ms",
        "flat",
        late < 1.25 * early,
    )
    # Between two rounds of learning the memory falls back to what is held.
    tenths = np.array_split(memory, 10)
    for what, level, share_of_the_hour in (("held", min, 0.7), ("while learning anew", max, 0.8)):
        first, last = level(tenths[1]), level(np.concatenate(tenths[-2:]))
        per_point = (last - first) * 1e6 / (share_of_the_hour * HOUR * 2 * BEADS)
        measured = f"{last:.0f} MB, {per_point:.0f} bytes more a point"
        reference = f"minutes 6-12: {first:.0f} MB"
        yield Row(f"Memory {what}, last 12 minutes", reference, measured, "about 40", per_point < 45)


def _refit():
    """On tracks that are already made, so that only the fit is timed."""
    rng = np.random.default_rng(0)
    whole = read_table(make_field([Tether()] * BEADS, 3700, 0.04, rng).measured(6, rng), nd.Settings())
    updates_s, learning_s = [], []
    for now_s in (300, 3600):
        refitter, times_s = Refitter(None, None, threading.Event()), []
        for end_s in range(now_s, now_s + 32, 2):
            began = time.perf_counter()
            refitter.refit(lambda slot, end_s=end_s: whole.between(slot * 0.04, end_s), end_s * 25, 0.04, nd.Settings())
            times_s.append(time.perf_counter() - began)
        refitter.close()
        learning_s.append(times_s[0])
        updates_s.append(np.median(times_s[1:]))
    early, late = updates_s
    yield Row("Refit after an hour", f"after 5 minutes: {early:.2f} s", f"{late:.2f} s", "flat", late < 1.25 * early)
    yield Row(
        "Learning anew, at each 15% of growth",
        f"{learning_s[0]:.1f} s",
        f"{learning_s[1]:.1f} s",
        "flat",
        learning_s[1] < 1.25 * learning_s[0],
    )


def _agreement():
    path = ROOT / "sample_movies" / "looping.tif"
    offline, calibrated = nd.analyze(path), []
    with open_movie(path, nd.Settings()) as movie:
        session = _replay(
            movie,
            4,
            lambda run: (
                calibrated.append(run.status().n_frames) if sum(b.phase == "looping" for b in run.beads) == 2 else None
            ),
        )
        final = session.stop()
    frames = slice(calibrated[0], 7470)
    same = min(
        np.mean(
            offline.bead(bead).states[:, frames] == session.engine.history.trace(bead, frames.start, frames.stop)[1].T
        )
        for bead in (0, 1)
    )
    apart = abs(final.kinetics[["tau_lf_s", "tau_lb_s"]] / offline.kinetics[["tau_lf_s", "tau_lb_s"]] - 1).max().max()
    yield Row(
        f"Sample movie from {frames.start * 0.04:.0f} s on: settled states as offline, worse bead",
        "",
        f"{same:.1%}",
        "at least 95%",
        same >= 0.95,
    )
    yield Row("Final lifetimes against offline, largest difference", "", f"{apart:.2%}", "within 5%", apart < 0.05)


class _ToAndFro(Movie):
    """A movie played forwards and backwards in turn. Tethers and their loops look alike either way."""

    def __init__(self, movie, n_frames):
        super().__init__(None, (n_frames, *movie.shape[1:]), movie.dtype)
        self._movie, self.pixel_size_nm, self.interval_s = movie, movie.pixel_size_nm, movie.interval_s

    def _frame(self, index):
        last = len(self._movie) - 1
        return self._movie[last - abs(index % (2 * last) - last)]


def a_thousand_beads():
    with tempfile.TemporaryDirectory() as folder:
        path = write_large_movie(Path(folder), 1000, LARGE_FRAMES)
        with open_movie(path, nd.Settings()) as movie, _timed_frames(TEN_MINUTES) as costs_s:
            session = _replay(_ToAndFro(movie, TEN_MINUTES), 1)
    late_ms, status = np.array(session.latencies_s) * 1e3, session.status()
    n_looping = sum(bead.phase == "looping" for bead in status.beads)
    measured = f"{status.n_missed} of {status.n_frames}; {n_looping} beads looping"
    yield Row("10 minutes at 25 frames/s: frames missed", "", measured, "none", status.n_missed == 0)
    share = np.mean(late_ms < 40)
    yield Row("Decoded within 40 ms of arrival, start-up included", "", f"{share:.1%}", "99%", share >= 0.99)
    measured = "{:.0f}, {:.0f} ms".format(*np.percentile(late_ms[1500:], [50, 99]))
    yield Row("Latency after the first minute: median, 99th percentile", "", measured)
    early, late = costs_s[3000:6000].mean() * 1e3, costs_s[-3000:].mean() * 1e3
    what = "Processor time per frame in its own thread, last 2 minutes"
    yield Row(what, f"minutes 2-4: {early:.1f} ms", f"{late:.1f} ms", "flat", late < 1.25 * early)


def measure():
    yield from _real_time()
    yield from _hour()
    yield from _refit()
    yield from _agreement()

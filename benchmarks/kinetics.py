"""Fit, intervals and decoding, beside hmmlearn's fit alone."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import napari_dhmm as nd
from scripts.doc_tables import Row

from .common import seconds
from .release import in_turns

POINTS = 29_424


def _peer_s(radii, seed):
    from hmmlearn.hmm import GaussianHMM

    with threadpool_limits(1):
        return seconds(lambda: GaussianHMM(2, n_iter=100, random_state=seed, implementation="scaling").fit(radii), 1)


def _ours_and_the_peers_s(xy, model):
    """The peer is given the radius alone, which is its fastest input, and the fastest of five starts."""
    peer_s = partial(_peer_s, np.hypot(*xy.T)[:, None])
    ours_s = partial(seconds, partial(nd.fit, xy, 0.04, model), 1)
    return in_turns([ours_s, partial(peer_s, min(range(5), key=peer_s))], 3)


def measure():
    model = nd.load_model("beausang2007")
    traces = [nd.simulate_trace(model, POINTS, 5.8, 9.9, seed=seed)[0] for seed in range(10)]
    times_s = np.array([_ours_and_the_peers_s(xy, model) for xy in traces])
    (ours, theirs), slowest = np.median(times_s, axis=0), times_s[:, 0].max()
    yield Row(
        "29,424 points, model given: the median of ten traces",
        f"hmmlearn {theirs * 1e3:.0f} ms",
        f"{ours * 1e3:.0f} ms, {theirs / ours:.1f} times as fast",
        "at least 10 times",
        theirs > 10 * ours,
    )
    yield Row("The slowest of them", "", f"{slowest * 1e3:.0f} ms", "twice the median", slowest <= 2 * ours)
    longer = nd.simulate_trace(model, 10 * POINTS, 5.8, 9.9, seed=0)[0]
    tenfold = seconds(partial(nd.fit, longer, 0.04, model))
    measured = f"{tenfold * 1e3:.0f} ms, {tenfold / ours:.1f} times as long"
    yield Row("Ten times the points", "", measured, "linear", tenfold < 12 * ours)
    learned = seconds(partial(nd.fit, traces[0], 0.04))
    yield Row("29,424 points, model and number of states learned", "", f"{learned * 1e3:.0f} ms")

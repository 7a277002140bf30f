"""Fit, intervals and decoding, beside hmmlearn's fit alone."""

from threadpoolctl import threadpool_limits

import napari_dhmm as nd
from scripts.doc_tables import Row

from .common import seconds
from .release import in_turns


def measure():
    from hmmlearn.hmm import GaussianHMM

    model = nd.load_model("beausang2007")
    xy, longer = (nd.simulate_trace(model, n, 5.8, 9.9, seed=0)[0] for n in (29_424, 294_240))

    def peer(seed):
        with threadpool_limits(1):
            return seconds(lambda: GaussianHMM(2, n_iter=100, random_state=seed, implementation="scaling").fit(xy), 1)

    fastest = min(range(5), key=peer)
    works = [lambda trace=trace: seconds(lambda: nd.fit(trace, 0.04, model), 3) for trace in (xy, longer)]
    ours, tenfold, theirs = in_turns([*works, lambda: peer(fastest)], 7)
    yield Row(
        "29,424 points, model given",
        f"hmmlearn {theirs * 1e3:.0f} ms",
        f"{ours * 1e3:.1f} ms, {theirs / ours:.1f} times faster",
        "at least 10 times",
        theirs > 10 * ours,
    )
    yield Row(
        "Ten times the points",
        "",
        f"{tenfold * 1e3:.0f} ms, {tenfold / ours:.1f} times as long",
        "linear",
        tenfold < 12 * ours,
    )
    yield Row(
        "29,424 points, model and number of states learned", "", f"{seconds(lambda: nd.fit(xy, 0.04)) * 1e3:.0f} ms"
    )

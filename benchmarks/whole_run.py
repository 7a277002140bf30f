"""Start-up, and the time and memory of a whole default analysis, each in a process of its own (Linux)."""

import compileall
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scripts.doc_tables import ROOT, Row

from .common import PAL, movie_of, seconds
from .release import analysis_cost, beside_the_release, cost, in_turns, installed

FRAMES, SMALL = 67_500, (112, 168)
_IMPORTS = "import gc; gc.disable(); import numba, pandas, scipy.optimize, tifffile, trackpy; gc.freeze()"


def _python(*arguments):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=ROOT, check=True, capture_output=True, text=True
    ).stdout


def _child(n_frames, shape):
    return json.loads(_python("-m", __name__, n_frames, *shape))


def _first_and_warm():
    """Of the README's command: [first, warm] for the release and for this tree; and importing the libraries alone."""
    with installed() as (_, trees):
        works = [lambda tree=tree: analysis_cost(tree, "sample_movies/looping.tif").s for tree in trees]
        first = in_turns(works, 1)
        *warm, imports_s = in_turns([*works, lambda: cost(trees[1], _IMPORTS).s], 3)
    return *first, *warm, imports_s


def start_up():
    compileall.compile_dir(ROOT / "napari_dhmm", quiet=1)  # As installing does.
    bare, help_s = seconds(lambda: _python("-c", "pass"), 9), seconds(lambda: _python("-m", "napari_dhmm", "--help"), 9)
    yield Row("`--help`", f"Python alone {bare:.2f} s", f"{help_s:.2f} s", "under 0.5 s", help_s < 0.5)
    old_first, first, old_warm, warm, imports_s = in_turns([_first_and_warm], 3)[0]
    for what, reference, old_s, new_s in (
        ("The README's command, first run", "", old_first, first),
        ("The same, later runs", f"importing the libraries {imports_s:.1f} s", old_warm, warm),
    ):
        met, earlier = new_s <= old_s, beside_the_release(old_s, new_s)
        yield Row(what, reference, f"{new_s:.1f} s", "no slower than the release", met, earlier)


def measure():
    pal, small, tenfold = _child(FRAMES, PAL), _child(FRAMES, SMALL), _child(10 * FRAMES, SMALL)
    yield Row(
        "45 minutes, 6 beads: drift, fits, tables and report",
        "",
        f"{pal['after_s']:.1f} s",
        "under 20 s",
        pal["after_s"] < 20,
    )
    yield Row("Peak memory, 768 x 576 (30 GB of pixels)", "", f"{pal['mb']:.0f} MB", "under 1 GB", pal["mb"] < 1000)
    yield Row("Peak memory, 168 x 112", "", f"{small['mb']:.0f} MB", "not with pixels", pal["mb"] < 1.3 * small["mb"])
    per_point = (tenfold["mb"] - small["mb"]) * 1e6 / (9 * FRAMES * 12)
    yield Row(
        "Ten times as long, 168 x 112",
        "",
        f"{tenfold['mb']:.0f} MB, {per_point:.0f} bytes a point; {tenfold['after_s']:.0f} s",
        "with the points",
    )


if __name__ == "__main__":
    import napari_dhmm as nd

    n_frames, *shape = map(int, sys.argv[1:])
    stages = {}
    analysis = nd.analyze(
        movie_of(6, n_frames, tuple(shape)), progress=lambda stage, *_: stages.update({stage: time.perf_counter()})
    )
    assert (analysis.summary.verdict == "looping").sum() == 6
    with tempfile.TemporaryDirectory() as folder:
        analysis.save(folder)
    peak_mb = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    print(json.dumps({"after_s": time.perf_counter() - stages["Tracking"], "mb": peak_mb}))

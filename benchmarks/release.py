"""Run this tree and the last release in processes of their own (Linux)."""

import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scripts.doc_tables import ROOT

RELEASE = "e39903e"
# The peak is read by the process itself: a child's own count starts from the size of its parent.
_PEAK = """
import atexit, pathlib, re
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]))
"""
COMMAND = "import runpy; runpy.run_module('napari_dhmm', run_name='__main__')"


class Cost(NamedTuple):
    s: float
    mb: float


@contextmanager
def installed():
    """A folder for data, with the release and this tree as installing leaves them: no kernel is compiled yet."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trees = folder / "released", folder / "now"
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(trees[0], filter="data")
        shutil.copytree(ROOT / "napari_dhmm", trees[1] / "napari_dhmm", ignore=shutil.ignore_patterns("__pycache__"))
        (trees[1] / "sample_movies").symlink_to(ROOT / "sample_movies")
        for tree in trees:
            compileall.compile_dir(tree / "napari_dhmm", quiet=1)
        yield folder, trees


def last_line(tree, code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": str(tree)}
    done = subprocess.run(command, cwd=tree, env=environment, check=True, capture_output=True, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def cost(tree, code, *arguments):
    began = time.perf_counter()
    peak_kb = last_line(tree, _PEAK + code, *arguments)
    return Cost(time.perf_counter() - began, peak_kb * 1024 / 1e6)


def analysis_cost(tree, path, out=None):
    """Of the whole command. Its result is kept only in a given folder."""
    with tempfile.TemporaryDirectory() as folder:
        return cost(tree, COMMAND, "analyze", path, "--out", out or Path(folder) / "result")


def in_turns(works, repeats):
    """The median of what each returns. They take turns, since a machine's speed changes over minutes."""
    return np.median([[work() for work in works] for _ in range(repeats)], axis=0)


def beside_the_release(before_s, now_s):
    return f"{RELEASE}: {before_s:.3g} s, so {now_s / before_s:.2f} of that"

"""Run this tree and an earlier release in processes of their own (Linux)."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import time

from scripts.doc_tables import ROOT

# The peak is read by the process itself: a child's own count starts from the size of its parent.
_COMMAND = """
import atexit, pathlib, re, runpy
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]))
runpy.run_module("napari_dhmm", run_name="__main__")
"""


def released_tree(folder, commit):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "released", filter="data")
    return folder / "released"


def last_line(tree, code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": str(tree)}
    done = subprocess.run(command, cwd=tree, env=environment, check=True, capture_output=True, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def command_cost(tree, command, path, repeats=2):
    """Seconds and peak MB of a whole command. The fastest run counts, and so not one that compiles."""
    runs = []
    for _ in range(repeats):
        began = time.perf_counter()
        peak_kb = last_line(tree, _COMMAND, command, path, "--out", path.with_suffix(""))
        runs.append((time.perf_counter() - began, peak_kb * 1024 / 1e6))
        shutil.rmtree(path.with_suffix(""))
    return min(seconds for seconds, _ in runs), max(mb for _, mb in runs)

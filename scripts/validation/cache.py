"""Keep the simulated inputs, and each version's answers to them, so that all are scored on the same ones."""

import inspect
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import zlib
from pathlib import Path

import numpy as np

from napari_dhmm.threads import n_cores

from ..doc_tables import ROOT
from .common import each_in_a_process

CACHE = ROOT / ".validation"


def _folder(scenario, seed):
    """Its name changes with the scenario's own code. After a change to the simulator, delete the cache."""
    function, options = getattr(scenario.make, "func", scenario.make), getattr(scenario.make, "keywords", {})
    checksum = zlib.crc32(f"{inspect.getsource(function)} {options} {scenario.setups!r}".encode())
    return CACHE / "inputs" / f"{re.sub('[^a-z0-9]+', '_', scenario.name.lower())}_{seed}_{checksum:08x}"


def _simulate(run):
    scenario, seed = run
    rng = np.random.default_rng([seed, *scenario.name.encode()])
    recording = scenario.make(rng, scenario.setups[seed % len(scenario.setups)])
    (folder := _folder(*run)).mkdir(parents=True, exist_ok=True)
    recording.tracks.to_parquet(folder / "tracks.parquet", index=False)
    if recording.control is not None:
        recording.control.to_csv(folder / "control.csv", index=False)
    about = {"truth": recording.truth, "options": recording.options, "at_the_end": recording.at_the_end}
    about["facts"] = recording.facts
    (folder / "about.json").write_text(json.dumps(about), encoding="utf-8")


def input_folders(runs):
    """Return the folder of each (scenario, seed), and simulate those that are not there yet."""
    if missing := [run for run in runs if not (_folder(*run) / "about.json").exists()]:
        each_in_a_process(_simulate, missing)
    return [_folder(*run) for run in runs]


def answers(folders, revision=None):
    """Analyse these inputs with the working tree or a git ``revision``. A run that was stopped goes on."""
    tree = _checked_out(revision) if revision else ROOT
    out = CACHE / "answers" / (revision or _checksum_of_the_source())
    out.mkdir(parents=True, exist_ok=True)
    for unfinished in [path for path in out.iterdir() if not path.stat().st_size]:
        unfinished.unlink()
    script = Path(__file__).with_name("analyse_one_by_one.py")
    names = [folder.name for folder in folders]
    commands = [[sys.executable, "-P", script, str(worker), out, *names] for worker in range(n_cores())]
    variables = os.environ | {"PYTHONPATH": str(tree)}
    workers = [subprocess.Popen(command, cwd=CACHE / "inputs", env=variables) for command in commands]
    for worker in workers:
        worker.wait()
    return [json.loads((out / f"{folder.name}.json").read_text(encoding="utf-8")) for folder in folders]


def _checksum_of_the_source():
    source = b"".join(path.read_bytes() for path in sorted((ROOT / "napari_dhmm").rglob("*.py")))
    return f"source_{zlib.crc32(source):08x}"


def _checked_out(revision):
    tree = CACHE / "revisions" / revision
    if not tree.exists():
        archive = subprocess.check_output(["git", "archive", revision, "napari_dhmm"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(tree, filter="data")
    return tree

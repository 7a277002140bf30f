import json
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

import napari_dhmm as nd

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "sample_movies" / "looping.tif"
SHORT_SAMPLE = ROOT / "sample_movies" / "six_beads.tif"
PIXEL_NM = (65, 62.5)
CAMERA = nd.Settings(pixel_size=PIXEL_NM, frame_interval=0.04)
IN_NM = nd.Settings(units="nm", frame_interval=0.04)
COMMAND = [sys.executable, "-m", "napari_dhmm"]


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the reference data are not beside the checkout ({name})")
    return path


def run(*arguments, cwd=None):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=400)


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def wait_for(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def write_micro_manager(path, planes):
    """Appends (image, frame, channel, position, ms) as pages with Micro-Manager's metadata, as before closing."""
    for image, frame, channel, position, elapsed_ms in planes:
        own = {"Frame": frame, "ChannelIndex": channel, "PositionIndex": position, "ElapsedTime-ms": elapsed_ms}
        tag = (51123, "s", 0, json.dumps(own | {"PixelSizeUm": 0.065}), True)
        tifffile.imwrite(path, image, append="force", metadata=None, extratags=[tag])


def sample_truth():
    return pd.read_csv(SAMPLE.with_name("looping_truth.csv.gz"))


def central_differences(function, values, step):
    """Differentiate by each of the values. The step must be long, since the fit's kernels work in single precision."""
    return np.array([function(values + one) - function(values - one) for one in step * np.eye(len(values))]) / (
        2 * step
    )


def harmonic(n, rms_nm=300.0, memory=0.75, seed=0):
    """An autoregressive tether that owes nothing to the package. ``rms_nm`` may vary from point to point."""
    kicks = np.random.default_rng(seed).normal(size=(n, 2)) * np.sqrt((1 - memory**2) / 2)
    kicks *= np.broadcast_to(rms_nm, n)[:, None]
    for t in range(1, n):
        kicks[t] += memory * kicks[t - 1]
    return kicks


def switching(n, mean_dwells, seed=0):
    """States with geometric dwells of these mean lengths, each followed by any other state."""
    rng, states, state = np.random.default_rng([seed, 1]), [], 0
    while len(states) < n:
        states += [state] * rng.geometric(1 / mean_dwells[state])
        state = rng.choice([other for other in range(len(mean_dwells)) if other != state])
    return np.array(states[:n])


def codes(result):
    return [found.code for found in result.diagnostics]


def position_errors_nm(tracks, truth):
    """Each track against the true bead that it starts nearest to; with that bead's id as ``true_bead``."""
    parts = []
    for _, own in tracks[tracks.flag != "lost"].groupby("bead"):
        pairs = own.merge(truth, on=["frame", "field"], suffixes=("", "_true"))
        pairs["error_nm"] = np.hypot((pairs.x_px - pairs.x_px_true) * 65, (pairs.y_px - pairs.y_px_true) * 62.5)
        nearest = pairs.groupby("bead_true").error_nm.median().idxmin()
        parts.append(pairs[pairs.bead_true == nearest].rename(columns={"bead_true": "true_bead"}))
    return pd.concat(parts)


def read_report(folder):
    """Read the page without its scripts, which hold Plotly and the charts."""
    return re.sub(r"(?s)<script.*?</script>", "", (folder / "report.html").read_text(encoding="utf-8"))

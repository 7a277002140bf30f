"""Fields on a still stage, seen by any camera: python -m scripts.validation.cameras [RUNS [FIRST_SEED]]"""

import json
import sys
from dataclasses import replace

import numpy as np

from . import judge
from .cache import answers, input_folders
from .common import FIRST_SEED, log_uniform
from .inputs import Recording, kinetics
from .scenarios import Scenario
from .setups import ERROR_NM, LAC, LAMBDA

_RATES_PER_S = (5, 10, 30, 60, 150, 400, 1000)
_MOST_POINTS = 500_000


def any_camera(rng, setup):
    """From 1 to 60 beads, of which up to 3 are stuck, with up to 70% of the points missing at random."""
    setup = replace(setup, frames_per_s=int(rng.choice(_RATES_PER_S)), interlaced=False)
    n_beads = round(log_uniform(rng, 1, min(60, _MOST_POINTS / (120 * setup.frames_per_s))))
    n_stuck = min(int(rng.integers(4)), n_beads - 1)
    duration_s = min(1200 / np.sqrt(n_beads), _MOST_POINTS / (n_beads * setup.frames_per_s))
    looped_s = log_uniform(rng, 5, 20)
    unlooped_s = looped_s * log_uniform(rng, 0.7, 2)
    scene = setup.scene([setup.looping(unlooped_s, looped_s)] * n_beads, duration_s, rng)
    scene.xyz_nm[:n_stuck, :, :2] = scene.xyz_nm[:n_stuck, :1, :2] + scene.drift_nm
    tracks = scene.measured(ERROR_NM, rng)
    tracks = tracks[rng.random(len(tracks)) >= rng.choice([0, rng.uniform(0, 0.7), 0.7], p=[0.25, 0.6, 0.15])]
    facts = {"n_stuck": n_stuck, "n_beads": n_beads, "frames_per_s": setup.frames_per_s}
    return Recording(tracks, kinetics(unlooped_s, looped_s), facts=facts)


ANY_CAMERA = Scenario("Any camera", any_camera, (LAC, LAMBDA))


def published(n_runs=100, first_seed=FIRST_SEED):
    seeds = range(first_seed, first_seed + n_runs)
    counts = judge.scores([ANY_CAMERA], seeds).outcome.value_counts()
    n_right, n_wrong, n_empty = (counts.get(outcome, 0) for outcome in (judge.RIGHT, judge.WRONG, judge.NO_NUMBER))
    folders = input_folders([(ANY_CAMERA, seed) for seed in seeds])
    n_claims = n_stuck = n_used = 0
    for folder, answer in zip(folders, answers(folders), strict=True):
        facts = json.loads((folder / "about.json").read_text(encoding="utf-8"))["facts"]
        n_claims += not {"stage_moved", "stage_jumps", "stage_hides_the_beads"}.isdisjoint(answer.get("codes", ()))
        n_stuck += facts["n_stuck"]
        n_used += min(answer.get("n_fiducials", 0), facts["n_stuck"])
    return [
        "| Of the fields | |",
        "|---|---|",
        f"| Intervals that hold the truth | {n_right} of {n_right + n_wrong}; {n_empty} more give no number |",
        f"| Motion or a jump of the stage is claimed | {n_claims} of {n_runs} |",
        f"| Stuck beads that are used as fiducials | {n_used} of {n_stuck} |",
    ]


if __name__ == "__main__":
    print(*published(*map(int, sys.argv[1:])), sep="\n")

"""The resolved dwells, against those of the true states at the same dead time."""

import json

import pandas as pd

from .cache import answers, input_folders
from .common import FIRST_SEED
from .judge import NO_NUMBER, RIGHT, WRONG, outcome
from .scenarios import SCENARIOS

NAMES = {True: "resolved_looped_dwell_s", False: "resolved_unlooped_dwell_s"}
# The runs of each scenario, by words of its name. Each kind of trace has at least a hundred.
RUNS = {"Loops of 3 and 40 s": 40, "Loops of 1.5 and 31 s": 40, "real controls' noise": 100}


def true_means(beads, dead_time_s):
    """Merge each bead's brief dwells one by one, and divide the time in a state by the number of its ends."""
    times_s, n_ends = {True: 0.0, False: 0.0}, {True: 0, False: 0}
    for dwells in beads:
        state = dwells[0][0]
        for looped, length_s in dwells:
            if looped != state and length_s >= dead_time_s:
                n_ends[state] += 1
                state = looped
            times_s[state] += length_s
    return {NAMES[state]: times_s[state] / n_ends[state] for state in NAMES if n_ends[state]}


def scores(scenario, seeds):
    folders = input_folders([(scenario, seed) for seed in seeds])
    for folder, answer in zip(folders, answers(folders), strict=True):
        found = {name: numbers for name, *numbers in answer["population"]}
        true_dwells = json.loads((folder / "about.json").read_text(encoding="utf-8"))["facts"]["true_dwells"]
        for name, truth in true_means(true_dwells, found["dead_time_s"][0]).items():
            yield {"outcome": outcome(truth, *found[name]), "error": found[name][0] / truth - 1, "quantity": name}


def published():
    yield "| Scenario | Right | No number | Wrong | Median error, looped and unlooped |"
    yield "|---|---|---|---|---|"
    for words, n_runs in RUNS.items():
        for scenario in (one for one in SCENARIOS if words in one.name):
            rows = pd.DataFrame(scores(scenario, range(FIRST_SEED, FIRST_SEED + n_runs)))
            counts = rows.outcome.value_counts().reindex([RIGHT, NO_NUMBER, WRONG], fill_value=0)
            errors = ", ".join(f"{error:+.0%}" for error in rows.groupby("quantity").error.median())
            yield f"| {scenario.name} | {' | '.join(map(str, counts))} | {errors} |"

"""The map of where a lifetime can be trusted."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import napari_dhmm as nd

from ..doc_tables import ROOT
from .common import FIRST_SEED, each_in_a_process
from .setups import ERROR_NM, LAC, LAMBDA, Setup

SETUPS = (
    Setup(200, 450, 280, 500),
    Setup(200, 900, 570, 30),
    LAC,
    LAMBDA,
    Setup(1000, 2000, 900, 60),
    Setup(1000, 3500, 1160, 5),
)
# Looped and unlooped dwell, and the length of the recording, in s.
KINETICS = ((0.2, 5, 120), (1, 5, 120), (5, 10, 240), (20, 20, 400), (100, 100, 600))
_SAYS_SO = {"loops_that_would_show", "openings_that_would_show", "only_bounded", "too_short", "recording_too_short"}
RUNS = 20
OUTCOMES = {
    "a lifetime, whose interval holds the truth": "#0072b2",
    "only a bound, which holds": "#9ecae9",
    "refused, with the reason": "#d0d0d0",
    "wrong, or no answer and no reason": "#d55e00",
}


def run_field(case):
    """Ten beads together, and the first of them alone."""
    setup, kinetics, seed = case
    looped_s, unlooped_s, duration_s = KINETICS[kinetics]
    rng = np.random.default_rng([seed, setup, kinetics])
    tethers = [SETUPS[setup].looping(unlooped_s, looped_s)] * 10
    table, rows = SETUPS[setup].scene(tethers, duration_s, rng).measured(ERROR_NM, rng), []
    for n_beads, part in ((10, table), (1, table[table.bead == 0])):
        result = nd.analyze(part)
        pooled = result.population.set_index("quantity")
        row = {"setup": setup, "kinetics": kinetics, "n_beads": n_beads, "seed": seed}
        for name, quantity, truth in (
            ("looped", "tau_lb_s", looped_s),
            ("unlooped", "mean_unlooped_dwell_s", unlooped_s),
        ):
            value, low, high = pooled.loc[quantity, ["value", "low", "high"]].to_numpy(float) / truth
            row |= {name: value, f"{name}_low": low, f"{name}_high": high}
        said = any(found.code in _SAYS_SO for found in result.diagnostics)
        rows.append(row | {"said": said or not (result.beads.status == "ok").any()})
    return rows


def all_runs():
    """``outcome`` counts through OUTCOMES. A warning excuses no wrong interval."""
    cells = [(setup, kinetics) for setup in range(len(SETUPS)) for kinetics in range(len(KINETICS))]
    cases = [(*cell, FIRST_SEED + run) for cell in cells for run in range(RUNS)]
    table = pd.DataFrame([row for rows in each_in_a_process(run_field, cases) for row in rows])
    covered = (table.looped_low <= 1) & (table.looped_high >= 1)
    refused = table.looped_low.isna() & table.said
    return table.assign(outcome=np.select([covered & table.looped.notna(), covered, refused], [0, 1, 2], 3))


def _draw_cell(axes, own):
    counts = np.bincount(own.outcome, minlength=len(OUTCOMES))
    lefts, row = np.cumsum(counts) - counts, float(own.n_beads.iloc[0] == 1)
    axes.barh(row, counts, 0.85, lefts, color=list(OUTCOMES.values()))
    for outcome in np.flatnonzero(counts):
        colour = "black" if outcome in (1, 2) else "white"
        middle = lefts[outcome] + counts[outcome] / 2
        axes.text(middle, row, counts[outcome], color=colour, ha="center", va="center_baseline", size=8)
    if own.looped.count() > RUNS / 2:
        axes.text(RUNS + 0.4, row, f"{round(100 * own.looped.median() - 100):+d}%", va="center_baseline", size=8)


def draw(table, path):
    figure = Figure((11, 5.6), 110, layout="constrained")
    grid = figure.subplots(len(SETUPS), len(KINETICS), sharex=True, sharey=True)
    for (setup, kinetics, _), own in table.groupby(["setup", "kinetics", "n_beads"]):
        _draw_cell(grid[setup, kinetics], own)
    for axes in grid.flat:
        axes.set(xlim=(0, RUNS + 4), xticks=[], yticks=[0, 1], yticklabels=["10 beads", "1 bead"], frame_on=False)
        axes.tick_params(length=0, labelsize=8)
    for axes, (looped_s, *_) in zip(grid[0], KINETICS, strict=True):
        axes.set_title(f"Loops of {looped_s:g} s", size=10, x=0.42)
    for axes, setup in zip(grid[:, 0], SETUPS, strict=True):
        axes.set_ylabel(str(setup), rotation=0, ha="right", va="center", size=9, labelpad=8)
    key = [Patch(color=colour, label=outcome) for outcome, colour in OUTCOMES.items()]
    figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False, fontsize=9)
    figure.savefig(path)


def trust_map():
    table = all_runs()
    draw(table, ROOT / "docs" / "images" / "map.png")
    yield f"Each bar is {RUNS} runs: fields of ten beads, or the first bead of each alone. Beside it is the"
    yield "median error of tau_LB, where most runs give a number."
    yield ""
    yield "![By set-up and lifetime, the runs that were right, gave a bound, refused or were wrong](images/map.png)"
    yield ""
    yield f"| Of all {len(table)} runs | |"
    yield "|---|---|"
    for outcome, words in enumerate(OUTCOMES):
        yield f"| {words.capitalize()} | {np.sum(table.outcome == outcome)} |"
    for name, words in (("looped", "tau_LB"), ("unlooped", "the mean unlooped dwell")):
        given = table[table[name].notna()]
        covered = ((given[f"{name}_low"] <= 1) & (given[f"{name}_high"] >= 1)).mean()
        yield f"| Coverage in the {len(given)} that give a number for {words} | {covered:.1%} |"

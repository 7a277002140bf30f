"""The map of where a lifetime can be trusted."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..doc_tables import ROOT
from .common import FIRST_SEED
from .inputs import MAP_KINETICS, MAP_SETUPS
from .judge import NO_NUMBER, RIGHT, WRONG, scores
from .scenarios import MAP

RUNS = 20
COLOURS = {RIGHT: "#0072b2", NO_NUMBER: "#d0d0d0", WRONG: "#d55e00"}


def _draw_bar(axes, row, runs):
    counts = runs.outcome.value_counts().reindex(list(COLOURS), fill_value=0)
    lefts = counts.cumsum() - counts
    axes.barh(row, counts, 0.85, lefts, color=list(COLOURS.values()))
    for outcome, count in counts[counts > 0].items():
        colour = "black" if outcome == NO_NUMBER else "white"
        axes.text(lefts[outcome] + count / 2, row, count, color=colour, ha="center", va="center_baseline", size=8)
    if runs.value.count() > RUNS / 2:
        error = round(100 * (runs.value / runs.truth).median() - 100)
        axes.text(RUNS + 0.4, row, f"{error:+d}%", va="center_baseline", size=8)


def draw(of_tau_lb, path):
    figure = Figure((11, 5.6), 110, layout="constrained")
    grid = figure.subplots(len(MAP_SETUPS), len(MAP_KINETICS), sharex=True, sharey=True)
    for (setup, kinetics, n_beads), scenario in MAP.items():
        _draw_bar(grid[setup, kinetics], float(n_beads == 1), of_tau_lb[of_tau_lb.scenario == scenario.name])
    for axes in grid.flat:
        axes.set(xlim=(0, RUNS + 4), xticks=[], yticks=[0, 1], yticklabels=["10 beads", "1 bead"], frame_on=False)
        axes.tick_params(length=0, labelsize=8)
    for axes, (*_, looped_s) in zip(grid[0], MAP_KINETICS, strict=True):
        axes.set_title(f"Loops of {looped_s:g} s", size=10, x=0.42)
    for axes, setup in zip(grid[:, 0], MAP_SETUPS, strict=True):
        axes.set_ylabel(str(setup), rotation=0, ha="right", va="center", size=9, labelpad=8)
    key = [Patch(color=colour, label=outcome) for outcome, colour in COLOURS.items()]
    figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False, fontsize=9)
    figure.savefig(path)


def trust_map():
    scored = scores(list(MAP.values()), range(FIRST_SEED, FIRST_SEED + RUNS))
    draw(scored[scored.quantity == "tau_lb_s"], ROOT / "docs" / "images" / "map.png")
    yield f"Each bar is {RUNS} runs. Beside it is the median error of tau_LB, where most runs give a number."
    yield ""
    yield "![By set-up and lifetime, the runs whose tau_LB was right, had no number, or was wrong](images/map.png)"
    yield ""
    yield "| In all runs | Right | No number | Wrong |"
    yield "|---|---|---|---|"
    counts = pd.crosstab(scored.quantity, scored.outcome).reindex(columns=list(COLOURS), fill_value=0)
    for quantity, of_each_outcome in counts.iterrows():
        yield f"| `{quantity}` | {' | '.join(map(str, of_each_outcome))} |"

"""The map of where a lifetime can be trusted."""

import numpy as np
import pandas as pd

import napari_dhmm as nd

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
FIELDS, LONE_BEADS_PER_FIELD, MORE_FIELDS = 10, 2, 20


def run_field(case):
    """Ten beads together, unless only lone ones are wanted, and the first few of them alone."""
    setup, kinetics, seed, sizes = case
    looped_s, unlooped_s, duration_s = KINETICS[kinetics]
    rng = np.random.default_rng([seed, setup, kinetics])
    tethers = [SETUPS[setup].looping(unlooped_s, looped_s)] * (10 if 10 in sizes else LONE_BEADS_PER_FIELD)
    table, rows = SETUPS[setup].scene(tethers, duration_s, rng).measured(ERROR_NM, rng), []
    lone = [table[table.bead == bead] for bead in range(LONE_BEADS_PER_FIELD)]
    for n_beads, part in [(10, table)] * (10 in sizes) + [(1, own) for own in lone] * (1 in sizes):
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
        row |= {"said": said or not (result.beads.status == "ok").any(), "n_states": len(result.shared_states)}
        rows.append(row | {"mixed": len(result.shared_components) > 0})
    return rows


def runs(cases):
    table = pd.DataFrame([row for rows in each_in_a_process(run_field, cases) for row in rows])
    covered = (table.looped_low <= 1) & (table.looped_high >= 1)
    return table.assign(sound=covered | (table.looped_low.isna() & table.said))


def all_runs():
    """A cell that falls short gets more runs, and all of them count."""
    cells = [(setup, kinetics) for setup in range(len(SETUPS)) for kinetics in range(len(KINETICS))]
    first = runs([(*cell, FIRST_SEED + seed, (1, 10)) for cell in cells for seed in range(FIELDS)])
    sound = first.groupby(["setup", "kinetics", "n_beads"]).sound.mean()
    seeds = range(FIRST_SEED + FIELDS, FIRST_SEED + FIELDS + MORE_FIELDS)
    more = [(setup, kinetics, seed, (size,)) for setup, kinetics, size in sound.index[sound < 0.9] for seed in seeds]
    return pd.concat([first, runs(more)]) if more else first


def _cell(own):
    measured = own.looped.dropna()
    error = f", {measured.median() - 1:+.0%}" if len(measured) > len(own) / 2 else ""
    text = f"{own.sound.sum()}/{len(own)}; {len(measured)}{error}"
    return text if own.sound.mean() >= 0.9 else f"**{text}**"


def trust_map():
    table = all_runs()
    yield "| Bead, DNA, camera | Beads | " + " | ".join(f"{looped_s:g} s" for looped_s, *_ in KINETICS) + " |"
    yield "|---" * (len(KINETICS) + 2) + "|"
    for (setup, n_beads), row in table.groupby(["setup", "n_beads"]):
        cells = " | ".join(_cell(own) for _, own in row.groupby("kinetics"))
        yield f"| {SETUPS[setup] if n_beads == 1 else ''} | {n_beads} | {cells} |"
    yield ""
    for name, words in (("looped", "tau_LB"), ("unlooped", "the mean unlooped dwell")):
        given = table[table[name].notna()]
        covered = ((given[f"{name}_low"] <= 1) & (given[f"{name}_high"] >= 1)).mean()
        yield f"Of the {len(given)} runs that give a number for {words}, {covered:.1%} cover the truth."

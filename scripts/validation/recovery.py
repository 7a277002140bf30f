"""The recovery test against physical tethers that really have such loops, on three set-ups of the map."""

import numpy as np

import napari_dhmm as nd
from napari_dhmm.messages.numbers import number
from napari_dhmm.pipeline.recovery import RUNS, measure_recovery
from napari_dhmm.progress import silent

from . import inputs
from .common import FIRST_SEED, each_in_a_process

_SETUPS, _N_BEADS = inputs.MAP_SETUPS[1:4], 10
_DURATION_S, _UNLOOPED_S, _LOOPED_S = inputs.MAP_KINETICS[2]


def _analysed(setup, unlooped_s, looped_s, seed):
    rng = np.random.default_rng([FIRST_SEED, *seed])
    return nd.analyze(inputs.steady(rng, setup, _N_BEADS, _DURATION_S, unlooped_s, looped_s).tracks)


def _recovery(number_of_the_setup):
    recording = _analysed(_SETUPS[number_of_the_setup], _UNLOOPED_S, _LOOPED_S, [number_of_the_setup])
    return measure_recovery(recording, RUNS, silent)


def _lifetime_s(run):
    return _analysed(*run).population.set_index("quantity").value.tau_lb_s


def _cell(share_found, median_s):
    return f"{share_found * RUNS:.0f}" + (f"; {number(median_s)} s" if share_found else "")


def published():
    yield f"| Set-up | True lifetime (s) | `recovery`: runs of {RUNS} with one; their median | Physical tethers |"
    yield "|---|---|---|---|"
    for at, found in enumerate(each_in_a_process(_recovery, range(len(_SETUPS)))):
        runs = [
            (_SETUPS[at], max(found.between_s, true_s), true_s, [at, row, run])
            for row, true_s in enumerate(found.table.true_lifetime_s)
            for run in range(RUNS)
        ]
        of_tethers_s = np.reshape(each_in_a_process(_lifetime_s, runs), (-1, RUNS))
        name = str(_SETUPS[at]).replace("\n", ", ")
        for row, lifetimes_s in zip(found.table.itertuples(), of_tethers_s, strict=True):
            known_s = lifetimes_s[np.isfinite(lifetimes_s)]
            physical = _cell(len(known_s) / RUNS, np.median(known_s) if len(known_s) else np.nan)
            cells = [name, f"{row.true_lifetime_s:g}", _cell(row.share_found, row.median_lifetime_s), physical]
            yield f"| {' | '.join(cells)} |"
            name = ""

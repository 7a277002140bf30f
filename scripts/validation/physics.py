"""Titrations and rulers with known answers."""

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import napari_dhmm as nd
from napari_dhmm.kinetics.bead import Bead
from napari_dhmm.kinetics.field import Options, fit_field
from napari_dhmm.kinetics.summary.estimates import Estimate
from napari_dhmm.physics.titration import PROBABILITY, titration
from napari_dhmm.tables.wording import titration_lines

from ..doc_tables import Row
from .common import FIRST_SEED, each_in_a_process, log_uniform
from .setups import ERROR_NM, LAC

KD_NM, AMOUNTS_NM = (0.012, 0.24), (0.001, 0.007, 0.05, 0.4, 3.0)
RULER_BP = (400, 600, 800, 1000, 1300)
_LOOPED_S, _ACTIVE = 10.0, 0.85


def _unlooped_s(amount_nm, j_nm):
    w = amount_nm * j_nm / (2 * KD_NM[0] * KD_NM[1])
    return _LOOPED_S * (1 + amount_nm / KD_NM[0] + amount_nm / KD_NM[1] + amount_nm**2 / (KD_NM[0] * KD_NM[1])) / w


def run_titration(seed):
    """Traces come from the paper's model, and are fitted with it. That spares the tether and the search for states."""
    rng, model = np.random.default_rng(seed), nd.load_model("beausang2007")
    j_nm, rows = log_uniform(rng, 0.33, 4.2), []
    for amount_nm in AMOUNTS_NM:
        forming_s = np.where(rng.random(10) < _ACTIVE, _unlooped_s(amount_nm, j_nm) * model.openness[0, 1], np.inf)
        traces = [nd.simulate_trace(model, 7500, own, _LOOPED_S, seed=int(rng.integers(2**31)))[0] for own in forming_s]
        beads = tuple(Bead(str(at), xy[None], model.dt_s, model=model) for at, xy in enumerate(traces))
        population = fit_field(beads, Options()).population
        share = population.quantities[PROBABILITY] if population else Estimate()
        rows.append((f"{amount_nm} nM", amount_nm, "", share.value, share.low, share.high))
    columns = ["condition", "concentration_nm", "construct", PROBABILITY, f"{PROBABILITY}_low", f"{PROBABILITY}_high"]
    conditions = pd.DataFrame(rows, columns=columns)
    return [
        titration(conditions, kd).table.loc[0, ["value", "low", "high"]].to_numpy(float) / j_nm for kd in (KD_NM, None)
    ]


def _from_positions(j_nm):
    rng = np.random.default_rng(FIRST_SEED)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for amount_nm in AMOUNTS_NM:
            scene = LAC.scene([LAC.looping(_unlooped_s(amount_nm, j_nm), _LOOPED_S)] * 10, 300, rng)
            scene.measured(ERROR_NM, rng).to_csv(folder / f"{amount_nm}.csv", index=False)
        (folder / "sheet.csv").write_text("file,concentration\n" + "".join(f"{own}.csv,{own}\n" for own in AMOUNTS_NM))
        command = [sys.executable, "-m", "napari_dhmm", "analyze", folder / "sheet.csv", "--out", folder / "out"]
        subprocess.run(command, check=True, capture_output=True)
        return "; ".join(titration_lines(pd.read_csv(folder / "out" / "titration.csv")))


def titrations():
    runs = np.array(each_in_a_process(run_titration, range(FIRST_SEED, FIRST_SEED + 100)))
    for (value, low, high), words in zip(runs.transpose(1, 2, 0), ("known", "unknown"), strict=True):
        covered, error = np.sum((low <= 1) & (high >= 1)), np.nanmedian(value) - 1
        measured = (
            f"covered in {covered} of {len(value)}; {np.isfinite(value).sum()} give a number, with a median error of "
            f"{error:+.1%} (in size {np.nanmedian(np.abs(value - 1)):.0%})"
        )
        yield Row(f"J, with the constants {words}", "0.33 to 4.2 nM", measured, "90%, within 10%", covered >= 90)
    yield Row("Physical tethers, through the command line", "J 1 nM; K 0.012, 0.24 nM", _from_positions(1.0))


def run_ruler(seed):
    rng, rows = np.random.default_rng(seed), []
    for length_bp in RULER_BP:
        setup = replace(LAC, length_bp=length_bp, looped_bp=length_bp)
        beads = nd.track(setup.scene([setup.control] * 6, 60, rng).measured(ERROR_NM, rng)).beads
        rows += [(length_bp, rms_nm) for rms_nm in beads.rms_nm[beads.status == "ok"]]
    with tempfile.TemporaryDirectory() as name:
        pd.DataFrame(rows, columns=["length_bp", "rms_nm"]).to_csv(path := Path(name) / "ruler.csv", index=False)
        table = LAC.scene([LAC.looping(15, 15)] * 4, 240, rng).measured(ERROR_NM, rng)
        result = nd.analyze(table, nd.Settings(ruler=path))
    columns = ["loop_bp", "loop_low_bp", "loop_high_bp"]
    return [own.loc[own.state == 1, columns].to_numpy(float) for own in (result.shared_states, result.states)]


def rulers():
    runs, true_bp = each_in_a_process(run_ruler, range(FIRST_SEED, FIRST_SEED + 50)), LAC.length_bp - LAC.looped_bp
    for at, words in enumerate(("The shared loop", "Each bead's loop")):
        value, low, high = np.concatenate([run[at] for run in runs]).T
        covered = np.sum((low <= true_bp) & (high >= true_bp))
        measured = (
            f"covered in {covered} of {len(value)}; median {np.nanmedian(value):.0f} bp, give or take "
            f"{np.nanmedian(high - low) / 2:.0f}"
        )
        yield Row(words, f"{true_bp} bp", measured, "at least 90%", covered >= 0.9 * len(value))

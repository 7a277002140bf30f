"""Which level is unlooped: fields with wide spells, fields that open only briefly, and groups of the real Lac beads."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy.io import loadmat

import napari_dhmm as nd
from napari_dhmm.arrays import moving_mean
from napari_dhmm.pipeline.fitting import fit_recordings, prepare
from napari_dhmm.pipeline.reading import read_recording
from napari_dhmm.tables.wording import with_interval

from ..doc_tables import DATA, Row
from .common import FIRST_SEED, each_in_a_process, log_uniform
from .setups import ERROR_NM, LAC, LAMBDA

IN_NM = nd.Settings(units="nm", frame_interval=1 / 30)
_TWO_READINGS = {"may_be_openings", "may_be_disturbances", "levels_unsure"}


def _spell_factors(n_beads, n, step_s, rng):
    """(n_beads, n): one to five spells, in one bead or several. They are alike or not, and in turn or at once."""
    factors, n_spells = np.ones((n_beads, n)), rng.integers(1, 6)
    beads = rng.integers(n_beads, size=1 if rng.random() < 0.3 else n_spells)
    widths = rng.uniform(1.2, 2, 1 if rng.random() < 0.5 else n_spells)
    starts = rng.integers(n, size=1 if rng.random() < 0.2 else n_spells)
    for bead, width, start in np.broadcast(beads, widths, starts + np.zeros(n_spells, int)):
        factors[bead, start : start + round(log_uniform(rng, 0.5, 20) / step_s)] = width
    return factors


def _outcome(result, looped, step_s):
    """tau_LB over that of the true states, the error of the looped share, and whether two readings were given."""
    pooled, n_loops = result.population.set_index("quantity").value, np.sum(np.diff(looped.astype(int)) == -1)
    ratio = pooled["tau_lb_s"] / (looped.sum() * step_s / n_loops) if n_loops else np.nan
    said = any(found.code in _TWO_READINGS for found in result.diagnostics)
    return ratio, pooled["looping_probability"] - looped.mean(), said, (result.summary.verdict == "looping").any()


def run_simulated(case):
    kind, seed = case
    rng, setup = np.random.default_rng([seed, *kind.encode()]), (LAC, LAMBDA)[seed % 2]
    dwells_s = {"spells": (log_uniform(rng, 15, 50), log_uniform(rng, 10, 30)), "opens briefly": (3, 60)}
    tether = setup.looping(*dwells_s[kind]) if kind in dwells_s else setup.control
    scene = setup.scene([tether] * rng.integers(4, 11), 500, rng)
    step_s = scene.dt_s / len(scene.fields)
    if kind != "opens briefly":
        motion = scene.xyz_nm[..., :2] - scene.drift_nm
        motion -= motion.mean(axis=1, keepdims=True)
        scene.xyz_nm[..., :2] += motion * (_spell_factors(*scene.looped.shape, step_s, rng)[..., None] - 1)
    return _outcome(nd.analyze(scene.measured(ERROR_NM, rng)), scene.looped, step_s)


def run_real_noise(seed):
    """The four controls, whose motion about its 20 s mean shrinks by 13% while a simulated chain is looped."""
    rng = np.random.default_rng(seed)
    traces = [loadmat(DATA / f"lac/bead{bead}_cal_raw.mat")["x"] for bead in (1, 2, 3, 4)]
    n, dwells_s = min(map(len, traces)), (log_uniform(rng, 25, 50), log_uniform(rng, 20, 35))
    switches_s = np.cumsum(rng.exponential(np.tile(dwells_s, 100), (4, 200)), axis=1) - 500
    looped = np.array([np.searchsorted(times_s, np.arange(n) / 30) % 2 for times_s in switches_s])
    factors, beads = np.where(looped, 0.87, 1) * _spell_factors(4, n, 1 / 30, rng), []
    for xy, factor in zip(traces, factors, strict=True):
        slow = np.column_stack([moving_mean(axis, 600) for axis in xy[:n].T])
        beads.append(slow + (xy[:n] - slow) * factor[:, None])
    return _outcome(nd.analyze(np.stack(beads, axis=1), IN_NM.replace(drift="self")), looped, 1 / 30)


def _right(what, outcomes, target):
    ratio, error, said, _ = np.array(outcomes, float).T
    n_right = np.sum((np.abs(ratio - 1) <= 0.2) & (np.abs(error) <= 0.04))
    measured = (
        f"right in {n_right} of {len(ratio)}; the share alone in {np.sum(np.abs(error) <= 0.04)}; "
        f"two readings given in {said.sum():.0f}"
    )
    return Row(what, "all", measured, f"at least {target}", n_right >= target)


def spells(n_runs=100):
    seeds = range(FIRST_SEED, FIRST_SEED + n_runs)
    yield _right("Loops, with wide spells", each_in_a_process(run_simulated, [("spells", at) for at in seeds]), 95)
    yield _right("The same, made from the real controls' noise", each_in_a_process(run_real_noise, seeds), 95)
    opening = each_in_a_process(run_simulated, [("opens briefly", at) for at in seeds[: n_runs // 5]])
    yield _right("Loops of 60 s that open for 3 s, without spells", opening, 0)
    *_, said, loops = np.array(each_in_a_process(run_simulated, [("control", at) for at in seeds[: n_runs // 2]])).T
    measured = f"{loops.sum():.0f} of {len(loops)}; two readings given in {said.sum():.0f}"
    yield Row("Controls with wide spells that loop", "none", measured)
    pooled = nd.analyze(DATA / "experiments/brief_wide.csv.gz").population.set_index("quantity")
    lifetime, share = pooled.loc["tau_lb_s", ["value", "low", "high"]], pooled.value["looping_probability"]
    met = abs(lifetime.value / 29 - 1) <= 0.2 and abs(share - 0.39) <= 0.04
    yield Row("brief_wide: tau_LB (s); looped share", "29; 0.39", f"{with_interval(*lifetime)}; {share:.2f}", "", met)


def run_group(group):
    """``group`` holds (bead, kind of trace, whether with its control). Returns a row for each bead."""
    recordings = []
    for bead, kind, with_control in group:
        settings = IN_NM.replace(control=DATA / f"lac/bead{bead}_cal_raw.mat" if with_control else None)
        recording = read_recording(DATA / f"lac/bead{bead}_{kind}_raw.mat", settings)
        recordings.append(replace(prepare(recording, settings, {"name": str(bead)}), prefix=f"{bead}/"))
    results = fit_recordings(recordings)
    said = any(found.code in _TWO_READINGS for found in results[0].diagnostics)
    return [
        (str(group), bead, kind, said, *result.summary.loc[0, ["looped_fraction", "tau_lb_s"]])
        for (bead, kind, _), result in zip(group, results, strict=True)
    ]


def lac_groups():
    sets = [beads for size in (2, 3, 4) for beads in combinations((1, 2, 3, 4), size)]
    groups = [[(bead, "cal", False) for bead in beads] for beads in sets]
    for beads in sets:
        for controls in product((False, True), repeat=len(beads)):
            groups.append([(bead, "trj", control) for bead, control in zip(beads, controls, strict=True)])
    rows = [row for rows in each_in_a_process(run_group, groups) for row in rows]
    table = pd.DataFrame(rows, columns=["group", "bead", "kind", "said", "looped", "tau_lb_s"])
    with_protein, controls = table[table.kind == "trj"], table[table.kind == "cal"]
    for bead, reference, limits in (
        (1, "0", (0, 0.1)),
        (2, "0", (0, 0.1)),
        (3, "about 1", (0.9, 1)),
        (4, "0.38", (0.3, 0.48)),
    ):
        own = with_protein[with_protein.bead == bead]
        measured = f"{own.looped.min():.2f} to {own.looped.max():.2f}"
        if bead > 2:
            measured += f"; its own tau_LB {own.tau_lb_s.min():.0f} to {own.tau_lb_s.max():.0f} s"
        yield Row(
            f"Bead {bead}: looped share in {len(own)} groups",
            reference,
            measured,
            str(limits),
            own.looped.between(*limits).all(),
        )
    said = with_protein.groupby("group").said.first()
    yield Row("Groups that give two readings", "", f"{said.sum()} of {len(said)}")
    looping = controls.groupby("group").looped.max() > 0
    yield Row("Groups of controls that loop", "none", f"{looping.sum()} of {len(looping)}", "none", not looping.any())

"""Replicates and comparisons in whole studies, and the kinetic scheme of two loops."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import napari_dhmm as nd
from napari_dhmm.pipeline.fitting import fit_recordings, prepare
from napari_dhmm.pipeline.reading import read_recording
from napari_dhmm.simulate.tether import UNLOOPED, Adsorption
from napari_dhmm.tables.comparisons import comparisons
from napari_dhmm.tables.study_tables import condition_row

from ..doc_tables import Row
from .common import FIRST_SEED, each_in_a_process, log_uniform
from .setups import ERROR_NM, LAC, LAMBDA

_QUANTITIES = ("tau_lb_s", "mean_unlooped_dwell_s", "looping_probability")
_DT_S = 0.04
_AS_THEY_ARE = nd.Settings(units="nm", frame_interval=_DT_S, drift="none")


@cache
def _model():
    return nd.load_model("beausang2007")


def _condition(name, lifetimes_s, n_beads, duration_s, rng):
    """Its rows of conditions.csv and replicates.csv, as a study makes them, without writing its folders."""
    recordings = []
    for day, (tau_lf_s, tau_lb_s) in lifetimes_s.items():
        seeds = rng.integers(2**31, size=n_beads)
        traces = [
            nd.simulate_trace(_model(), round(duration_s / _DT_S), tau_lf_s, tau_lb_s, seed=seed)[0] for seed in seeds
        ]
        xy_nm = np.stack(traces, axis=1) * np.exp(rng.normal(0, 0.03, (n_beads, 1)))
        prepared = prepare(read_recording(xy_nm, _AS_THEY_ARE), _AS_THEY_ARE, {"name": day, "path": None})
        recordings.append(replace(prepared, prefix=f"{day}/", replicate=day))
    results, origin = fit_recordings(recordings), {"concentration_nm": np.nan, "construct": "", "length_bp": np.nan}

    def row(population, beads):
        return condition_row(name, population, beads.assign(**origin), [])

    days = [
        row(own.own_population[own.own_population.of == "replicate"], own.beads) | {"replicate": day}
        for day, own in zip(lifetimes_s, results, strict=True)
    ]
    return row(results[0].population, pd.concat([own.beads for own in results])), days


def run_study(case):
    """Where days are paired, four fifths of the variance of a day's effect is shared by both conditions."""
    factor, full_size, seed = case
    rng = np.random.default_rng([seed, factor, full_size])
    n_days, paired = (3, True) if full_size else (rng.integers(2, 7), seed % 2 == 0)
    sd, typical_s = rng.uniform(0, 0.5), np.array([log_uniform(rng, 4, 10), log_uniform(rng, 4, 10)])
    shared, rows, days, truths = rng.normal(0, sd, (n_days, 2)), [], [], []
    for name, own_s in (("reference", typical_s), ("other", typical_s * [1, factor])):
        effects = rng.normal(0, sd, (n_days, 2))
        effects = np.sqrt(0.8) * shared + np.sqrt(0.2) * effects if paired else effects
        lifetimes_s = {f"{at}{'' if paired else name}": own_s * np.exp(effect) for at, effect in enumerate(effects)}
        row, own_days = _condition(name, lifetimes_s, *((20, 600) if full_size else (3, 120)), rng)
        rows, days = [*rows, row], days + own_days
        unlooped_s = own_s[0] / _model().openness[0, 1]
        odds = own_s[1] / unlooped_s * np.exp(np.sqrt(2) * sd * np.random.default_rng(0).normal(size=10_000))
        truths.append(np.array([own_s[1], unlooped_s, np.mean(odds / (1 + odds))]))
    compared = comparisons(pd.DataFrame(rows), pd.DataFrame(days), {"other": "reference"}, pd.DataFrame())
    found, effects = {"factor": factor, "sd": sd}, (factor, 1, truths[1][2] - truths[0][2])
    for name, truth, effect in zip(_QUANTITIES, truths[1], effects, strict=True):
        own = compared.set_index("quantity").reindex([name]).iloc[0]
        found |= {f"{name} condition": rows[1][f"{name}_low"] <= truth <= rows[1][f"{name}_high"]}
        found |= {f"{name} effect": own.low <= effect <= own.high, f"{name} differs": own.p_value < 0.05}
    return found


def run_studies(factor, full_size, n, first_seed=FIRST_SEED):
    cases = [(factor, full_size, seed) for seed in range(first_seed, first_seed + n)]
    return pd.DataFrame(each_in_a_process(run_study, cases))


def _counts(table):
    return f"{', '.join(map(str, table.sum()))} of {len(table)}"


def replicates():
    equal = run_studies(1, False, 130)
    runs = pd.concat([equal, run_studies(2, False, 70)])
    for kind in ("condition", "effect"):
        covered = runs.filter(like=kind)
        yield Row(f"Coverage of the {kind}", "", _counts(covered), "at least 90%", covered.mean().min() >= 0.9)
    differ = equal.filter(like="differs")
    yield Row(
        "Equal conditions that differ at p < 0.05", "5%", _counts(differ), "at most 7%", differ.mean().max() <= 0.07
    )
    found = run_studies(2, True, 20)[["tau_lb_s differs"]]
    what = "A twofold tau_LB is found, with three paired days of 20 beads for 10 minutes"
    yield Row(what, "all", _counts(found), "at least 80%", found.mean().min() >= 0.8)


def run_scheme(case):
    """Two loops on a physical tether. They turn into each other about 30 times, or never."""
    direct, seed = case
    rng, setup = np.random.default_rng([seed, direct]), (replace(LAC, length_bp=1200), LAMBDA)[seed % 2]
    n_beads, duration_s, dt_s = rng.integers(2, 9), 600, 1 / setup.frames_per_s
    long_bp, short_bp = setup.length_bp * np.array([rng.uniform(0.55, 0.65), rng.uniform(0.22, 0.3)])
    forming_s, breaking_s = log_uniform(rng, 10, 25, 2), log_uniform(rng, 8, 20, 2)
    looped_s = n_beads * duration_s * (1 - 1 / (1 + (breaking_s / forming_s).sum()))
    second = Adsorption(
        0.5 * forming_s[1], breaking_s[1], 0.0, short_bp, exchange_s=0.7 * looped_s / 30 if direct else np.inf
    )
    tether = replace(setup.control, tau_lf_s=forming_s[0], tau_lb_s=breaking_s[0], looped_bp=long_bp, adsorption=second)
    for _ in range(3 if direct else 1):  # A loop can shorten only near the anchor, so the rate is found by trial.
        runs = [tether.run(round(duration_s / dt_s), dt_s, rng) for _ in range(n_beads)]
        n_direct = sum(
            np.sum((np.diff(own) != 0) & (own[1:] != UNLOOPED) & (own[:-1] != UNLOOPED)) for _, own, _ in runs
        )
        exchange_s = tether.adsorption.exchange_s * (n_direct + 1) / 31
        tether = replace(tether, adsorption=replace(second, exchange_s=exchange_s))
    xy_nm = np.stack([xyz_nm[:, :2] * np.exp(rng.normal(0, 0.03)) for xyz_nm, _, _ in runs], axis=1)
    result = nd.analyze(xy_nm + rng.normal(0, ERROR_NM, xy_nm.shape), nd.Settings(units="nm", frame_interval=dt_s))
    rates = result.shared_rates
    claimed = len(rates) > 0 and rates.required[(rates.from_state > 0) & (rates.to_state > 0)].any()
    return {"n_direct": n_direct, "n_states": len(result.shared_states), "claimed": claimed}


def schemes():
    for direct, truth, target in ((False, "none", "at most 5%"), (True, "all", "at least 80%")):
        runs = pd.DataFrame(each_in_a_process(run_scheme, [(direct, FIRST_SEED + at) for at in range(40)]))
        what = f"A direct transition is claimed, where it happens {runs.n_direct.median():.0f} times (median)"
        measured = f"{runs.claimed.sum()} of {len(runs)}; {(runs.n_states == 3).sum()} have three states"
        yield Row(what, truth, measured, target, runs.claimed.mean() >= 0.8 if direct else runs.claimed.mean() <= 0.05)

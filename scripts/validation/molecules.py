"""Molecules and stages that do more than loop, and loops that are hard to see."""

from dataclasses import replace

import numpy as np
import pandas as pd

import napari_dhmm as nd
from napari_dhmm.simulate.scene import with_sway
from napari_dhmm.simulate.tether import Adsorption
from napari_dhmm.tables.wording import with_interval

from ..doc_tables import DATA, Row
from .common import FIRST_SEED, each_in_a_process, log_uniform
from .setups import ERROR_NM, LAC, LAMBDA

ARTEFACTS = ("adsorption at one site", "adsorption anywhere", "a second tether", "regular sway", "random sway")
_UNLOOPED_S, _LOOPED_S = 20, 12
_TWO_KINDS = ((0.8, 3.0), (0.2, 40.0))


def _tau_lb(result):
    return result.population.set_index("quantity").loc["tau_lb_s", ["value", "low", "high"]].to_numpy(float)


def run_artefact(case):
    """One bead for 10 minutes, or six for 4."""
    artefact, loops, n_beads, seed = case
    rng, setup = np.random.default_rng([seed, n_beads, loops, *artefact.encode()]), (LAC, LAMBDA)[seed % 2]
    size_nm, lasting_s = rng.uniform(0.35, 0.8) * setup.rms_nm, log_uniform(rng, 5, 30)
    tether = setup.looping(_UNLOOPED_S, _LOOPED_S) if loops else setup.control
    sticking = Adsorption(2 * lasting_s, lasting_s, size_nm, setup.looped_bp * rng.uniform(0.9, 1.15))
    more = {
        "adsorption at one site": {"adsorption": sticking},
        "adsorption anywhere": {"adsorption": replace(sticking, same_place=False)},
        "a second tether": {
            "adsorption": replace(sticking, offset_nm=2 * size_nm, free_bp=setup.length_bp, second_tether=True)
        },
        "flow": {"flow_pn": 12 * size_nm / setup.rms_nm**2},
    }
    scene = setup.scene([replace(tether, **more.get(artefact, {}))] * n_beads, 600 if n_beads == 1 else 240, rng)
    if "sway" in artefact:
        scene = with_sway(scene, rng, 1.5 * size_nm, log_uniform(rng, 1, 10), regular=artefact == "regular sway")
    result = nd.analyze(scene.measured(ERROR_NM, rng))
    looping = "verdict" in result.summary and (result.summary.verdict == "looping").any()
    return looping, *_tau_lb(result)


def _artefact_runs(artefact, loops, n_lone, n_fields):
    sizes = [1] * n_lone + [6] * n_fields
    return [(artefact, loops, n_beads, seed) for seed, n_beads in enumerate(sizes, FIRST_SEED)]


def artefacts():
    cases = [case for artefact in ARTEFACTS for case in _artefact_runs(artefact, False, 90, 10)]
    cases += [case for artefact in (*ARTEFACTS, "flow") for case in _artefact_runs(artefact, True, 16, 4)]
    runs = pd.DataFrame(
        [(*case, *outcome) for case, outcome in zip(cases, each_in_a_process(run_artefact, cases), strict=True)],
        columns=["artefact", "loops", "n_beads", "seed", "looping", "value", "low", "high"],
    )
    for (loops, artefact), own in runs.groupby(["loops", "artefact"], sort=False):
        if loops:
            given = own[own.value.notna()]
            covered = ((given.low <= _LOOPED_S) & (given.high >= _LOOPED_S)).sum()
            measured = (
                f"{len(given)} of {len(own)} give tau_LB, {covered} cover it; median {given.value.median():.1f} s"
            )
            yield Row(f"Loops and {artefact}", f"{_LOOPED_S} s", measured)
        else:
            counts = own.groupby("n_beads").looping.agg(["sum", "size"]).to_numpy()
            measured = "{} of {} lone beads, {} of {} fields".format(*counts.ravel())
            yield Row(f"Controls with {artefact} that loop", "none", measured, "at most 2%", own.looping.mean() <= 0.02)


def run_mixture(case):
    mixed, n_beads, seed = case
    rng, setup = np.random.default_rng([seed, n_beads, mixed]), (LAC, LAMBDA)[seed % 2]
    tether = setup.looping(12, 10.4, looped_kinds=_TWO_KINDS if mixed else ((1, 1),))
    result = nd.analyze(setup.scene([tether] * n_beads, 1200 if n_beads == 1 else 400, rng).measured(ERROR_NM, rng))
    found, (value, low, high) = result.shared_components, _tau_lb(result)
    looped = found[found.state == 1]
    held = [
        own.lifetime_low_s <= true <= own.lifetime_high_s
        for own, (_, true) in zip(looped.itertuples(), _TWO_KINDS, strict=False)
    ]
    strong = any(found.code == "not_exponential" for found in result.diagnostics)
    return value, low <= 10.4 <= high, strong, len(found) > 0, sum(held), len(held)


def mixtures():
    for mixed, n_beads, n_runs in ((True, 1, 40), (True, 6, 10), (False, 1, 60)):
        runs = np.array(each_in_a_process(run_mixture, [(mixed, n_beads, FIRST_SEED + at) for at in range(n_runs)]))
        covered, strong, reported, held, listed = runs[:, 1:].sum(axis=0).astype(int)
        what = f"{'Loops of 3 and 40 s' if mixed else 'Exponential dwells'}, {n_beads} bead{'s' * (n_beads > 1)}"
        measured = f"median {np.nanmedian(runs[:, 0]):.1f} s, covered in {covered} of {n_runs}"
        yield Row(f"{what}: tau_LB", "10.4 s", measured)
        measured = f"in {reported} of {n_runs}, on strong evidence in {strong}"
        yield Row(f"{what}: two lifetimes reported", "", measured + f"; {held} of {listed} covered" * mixed)


def run_brief(seed):
    rng = np.random.default_rng(seed)
    return _tau_lb(nd.analyze(LAMBDA.scene([LAMBDA.looping(11, 0.4)] * 6, 600, rng).measured(ERROR_NM, rng)))


def run_one_loop(seed):
    """A control's stated limit, put to the test with one loop of just that length and depth."""
    rng, setup = np.random.default_rng(seed), (LAC, LAMBDA)[seed % 2]
    table = setup.scene([setup.control], 600, rng).measured(ERROR_NM, rng)
    stated = nd.analyze(table).summary.iloc[0]
    shorter = replace(setup, length_bp=round(setup.length_bp * (1 - stated.loop_depth) ** 2))
    for _ in range(2):
        ratio = shorter.rms_nm / setup.rms_nm
        shorter = replace(shorter, length_bp=round(shorter.length_bp * ((1 - stated.loop_depth) / ratio) ** 2))
    rng = np.random.default_rng(seed)  # The same drift, with another tether.
    looped = setup.scene([shorter.control], 600, rng, scale_sd=0).measured(ERROR_NM, rng)
    rng = np.random.default_rng(seed)
    table = setup.scene([setup.control], 600, rng, scale_sd=0).measured(ERROR_NM, rng)
    during = table.time_s.between(200, 200 + stated.briefest_loop_s)
    table.loc[during] = looped.loc[during]
    return nd.analyze(table).summary.verdict.iloc[0] == "looping", stated.briefest_loop_s


def brief_loops():
    values, lows, highs = np.array(each_in_a_process(run_brief, range(FIRST_SEED, FIRST_SEED + 16))).T
    errors, covered = values[np.isfinite(values)] / 0.4 - 1, np.sum((lows <= 0.4) & (highs >= 0.4))
    measured = (
        f"{len(errors)} of {len(values)} give tau_LB: median {np.median(errors):+.0%}, "
        f"{np.sum(np.abs(errors) <= 0.35)} within 35%, {covered} cover it"
    )
    yield Row("Six interlaced beads of 3477 bp for 10 minutes, looped 3.5% of the time", "0.4 s", measured)
    found, stated_s = np.array(each_in_a_process(run_one_loop, range(FIRST_SEED, FIRST_SEED + 30))).T
    measured = f"found in {found.sum():.0f} of {len(found)}; {stated_s.min():.0f} to {stated_s.max():.0f} s long"
    yield Row("One loop as brief and as slight as a control says it would have shown", "", measured)


def independent():
    results = {
        name: nd.analyze(DATA / "hard" / "kinetics" / f"{name}.csv.gz")
        for name in ("dna_adsorbs", "real_fields", "two_loop_lifetimes", "brief_loops")
    }
    for name in ("dna_adsorbs", "real_fields"):
        row = results[name].summary.iloc[0]
        measured = f"{row.verdict}; {row.off_anchor_fraction:.0%} off the anchor; fitted at {row.time_step_s:.3g} s"
        yield Row(name, "no loop", measured)
    mixed = results["two_loop_lifetimes"]
    kinds = mixed.shared_components[["lifetime_s", "lifetime_low_s", "lifetime_high_s"]].to_numpy()
    measured = " and ".join(with_interval(*own) for own in kinds) + f"; gain {mixed.shared_components.gain.max():.1f}"
    yield Row("two_loop_lifetimes: lifetimes (s)", "3 and 40", measured)
    yield Row("two_loop_lifetimes: tau_LB (s)", "10.4", with_interval(*_tau_lb(mixed)))
    brief = results["brief_loops"]
    yield Row("brief_loops: tau_LB (s)", "0.89", "{:.2f} ({:.2f}-{:.2f})".format(*_tau_lb(brief)))
    share = brief.population.set_index("quantity").value["looping_probability"]
    yield Row("brief_loops: looped share", "0.028", f"{share:.3f}")

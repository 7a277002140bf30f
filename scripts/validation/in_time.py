"""Experiments in time: steady fields, rates that change, protein that flows in, dormant tethers and cuts."""

from dataclasses import replace

import numpy as np
import pandas as pd

import napari_dhmm as nd
from napari_dhmm.simulate.protocol import awake_between, with_loss
from napari_dhmm.tables.wording import with_interval

from ..doc_tables import DATA, Row
from .common import FIRST_SEED, each_in_a_process, log_uniform
from .setups import ERROR_NM, LAC, LAMBDA

STEADY = ("plain", "two kinds of dwell", "unequal beads")
DWELLS = ("tau_lb_s", "mean_unlooped_dwell_s")
_ENDING = ("threefold", "flow", "switching on")  # Their truth is that at the end, and so of any last period.
_DURATION_S, _UNLOOPED_LIFE_S = 600, 3000


def _covers(table, quantity, truth):
    """NaN if there is no interval."""
    rows = table[table.quantity == quantity]
    return (
        float(rows.low.iloc[-1] <= truth <= rows.high.iloc[-1]) if len(rows) and rows.low.notna().iloc[-1] else np.nan
    )


def _tethers(kind, setup, unlooped_s, looped_s, n_beads, rng):
    """Also the true mean dwells at the end, and the time of the change."""
    tether, change_s = setup.looping(unlooped_s, looped_s), rng.uniform(0.3, 0.7) * _DURATION_S
    if kind == "two kinds of dwell":
        kinds = ((share := rng.uniform(0.5, 0.85), 1.0), (1 - share, rng.uniform(5, 15)))
        tether = replace(tether, **{rng.choice(["looped_kinds", "unlooped_kinds"]): kinds})
    elif kind == "unequal beads":
        factors = np.exp(rng.normal(0, 0.5, (n_beads, 2)))
        return [setup.looping(unlooped_s * a, looped_s * b) for a, b in factors], (looped_s, unlooped_s), change_s
    elif kind == "threefold":
        looped_s, unlooped_s = np.array([looped_s, unlooped_s]) * rng.permutation([1, rng.choice([3, 1 / 3])])
        later = setup.looping(unlooped_s, looped_s)
        tether = replace(tether, changes=[(change_s, later.tau_lf_s, later.tau_lb_s)])
    elif kind == "flow":
        flow = {"flow_pn": log_uniform(rng, 0.1, 0.6), "flow_during_s": (change_s - rng.uniform(15, 60), change_s)}
        tether = replace(awake_between(tether, change_s), **flow)
    elif kind == "switching on":
        return [awake_between(tether, on_s) for on_s in rng.exponential(150, n_beads)], (looped_s, unlooped_s), change_s
    elif kind == "switching off":
        tethers = [awake_between(tether, 0, off_s) for off_s in 60 + rng.exponential(400, n_beads)]
        return tethers, (looped_s, unlooped_s), change_s
    return [tether] * n_beads, (looped_s, unlooped_s), change_s


def run_field(case):
    kind, seed = case
    rng, setup = np.random.default_rng([seed, *kind.encode()]), (LAC, replace(LAMBDA, interlaced=False))[seed % 2]
    n_beads = round(log_uniform(rng, 1, 30)) if kind in STEADY else 20 if kind in ("threefold", "cuts") else 10
    looped_s = log_uniform(rng, 8, 25)
    unlooped_s = looped_s * log_uniform(rng, 0.7, 2)
    tethers, truths, change_s = _tethers(kind, setup, unlooped_s, looped_s, n_beads, rng)
    scene, row = setup.scene(tethers, _DURATION_S, rng), {"kind": kind, "seed": seed, "n_beads": n_beads}
    if kind == "cuts":
        share = rng.uniform(0.1, 0.6)
        scene = with_loss(
            scene, rng, looped_s * (1 - share) / share, _UNLOOPED_LIFE_S, in_sight_s=rng.choice([0, 4, 20])
        )
    if kind == "flow":  # It bumps the stage.
        scene.xyz_nm[:, round((change_s - 10) / scene.dt_s) :, :2] += rng.normal(0, 200, 2)
    result = nd.analyze(scene.measured(ERROR_NM, rng).dropna())
    pooled = result.population
    row |= {
        "changes": pooled.set_index("quantity").value.get("changes_in_time"),
        "codes": {one.code for one in result.diagnostics},
    }
    for name, truth in zip(DWELLS, truths, strict=True):
        row[name] = _covers(
            result.periods if "averaged_over_periods" in row["codes"] and kind in _ENDING else pooled, name, truth
        )
    row["ratio"] = pooled.set_index("quantity").value[DWELLS[1]] / truths[1]
    if kind == "cuts":
        row["share"] = _covers(pooled, "loops_ending_in_loss", share)
        row["dwell"] = _covers(pooled, "mean_looped_dwell_s", looped_s * (1 - share))
        row["unlooped_loss"] = _covers(pooled, "loss_rate_unlooped_per_s", 1 / _UNLOOPED_LIFE_S)
    if kind in ("plain", "threefold"):
        late = result.time_course[result.time_course.start_s > change_s * (kind == "threefold")]
        row["n_bins"], row["bins_covered"] = 2 * len(late), 0
        for name, truth in zip(("breaking_per_s", "forming_per_s"), truths, strict=True):
            row["bins_covered"] += ((late[f"{name}_low"] <= 1 / truth) & (1 / truth <= late[f"{name}_high"])).sum()
    return row


def run_fields(kinds, n_each, first_seed=FIRST_SEED):
    cases = [(kind, seed) for kind in kinds for seed in range(first_seed, first_seed + n_each)]
    return pd.DataFrame(each_in_a_process(run_field, cases))


def _coverage(what, runs, names=DWELLS):
    covered = runs[list(names)]
    measured = ", ".join(f"{own.sum():.0f}/{own.count()}" for _, own in covered.items())
    return Row(what, "", measured, "at least 90%", covered.mean().min() >= 0.9)


def _count(what, found, truth, target="", met=True):
    return Row(what, truth, f"{found.sum():.0f} of {len(found)}", target, met)


def simulated():
    steady, changing = run_fields(STEADY, 40), run_fields(["threefold"], 100)
    for kind, own in steady.groupby("kind", sort=False):
        yield _count(f"Steady fields said to change: {kind}", own.changes, "none")
    yield _count("All of these", steady.changes, "none", "at most 5%", steady.changes.mean() <= 0.05)
    yield _count("Threefold changes found", changing.changes, "all", "at least 90%", changing.changes.mean() >= 0.9)
    yield _coverage("Coverage in their last period", changing)
    covered, n_bins = pd.concat([steady, changing])[["bins_covered", "n_bins"]].sum()
    yield Row(
        "Coverage of the rates in the time course",
        "",
        f"{covered:.0f}/{n_bins:.0f}",
        "at least 90%",
        covered >= 0.9 * n_bins,
    )
    for kind, code in (("flow", "flow"), ("switching on", "switched_on"), ("switching off", "switched_off")):
        runs = run_fields([kind], 100)
        yield _count(
            f"Fields with {kind} in which it is named", runs.codes.map(lambda own, code=code: code in own), "all"
        )
        yield _coverage(f"Coverage with {kind}", runs)


def cuts():
    runs = run_fields(["cuts"], 100)
    yield _coverage("Coverage with cuts", runs)
    yield _coverage("The same for the share that is cut, and the mean looped dwell", runs, ("share", "dwell"))
    yield _coverage("The same for the rate of loss while unlooped", runs, ("unlooped_loss",))


def independent():
    def analysed(name, **options):
        return nd.analyze(DATA / "experiments" / f"{name}.csv.gz", nd.Settings(**options))

    def against(what, table, names, truths, tolerance):
        rows = table.drop_duplicates("quantity", keep="last").set_index("quantity").loc[list(names)]
        measured = "; ".join(with_interval(*own) for own in rows[["value", "low", "high"]].to_numpy())
        met = np.all(np.abs(rows.value / truths - 1) <= tolerance)
        return Row(what, "; ".join(map(str, truths)), measured, f"within {tolerance:.0%}", met)

    yield against("flow_in: its last period", analysed("flow_in").periods, DWELLS, (17, 24), 0.2)
    given = analysed("flow_in", period=[("buffer", 0, 240), ("protein", 300, 760)])
    yield against("flow_in, with its periods given", given.periods, DWELLS, (17, 24), 0.15)
    yield against("late_start", analysed("late_start").population, DWELLS, (10, 18), 0.2)
    course = analysed("depletion").time_course
    for name, truth in (("forming", 5), ("breaking", 1)):
        fall = np.exp(-900 * np.polyfit(course.time_s, np.log(course[f"{name}_per_s"]), 1)[0])
        what = f"depletion: fall of the {name} rate, by a line through ln of the time course"
        yield Row(what, str(truth), f"{fall:.2g}", "within a factor of 1.6", 1 / 1.6 < fall / truth < 1.6)
    names = ("loops_ending_in_loss", "mean_looped_dwell_s")
    yield against("cleavage: share cut; looped dwell", analysed("cleavage").population, names, (0.33, 27), 0.2)

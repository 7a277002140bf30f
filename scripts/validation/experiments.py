"""Whole experiments: junk tethers, shortened DNA, a moving stage, lasting changes of range, and poor tracking."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import napari_dhmm as nd
from napari_dhmm.simulate.scene import with_stage_motion
from napari_dhmm.tables.wording import with_interval

from ..doc_tables import DATA, Row
from .common import FIRST_SEED, each_in_a_process, log_uniform
from .setups import ERROR_NM, LAC, LAMBDA

FAULTS = (("junk",), ("compaction",), ("stage",), ("junk", "compaction", "stage"))
OTHER_FAULTS = ("steps", "steady", "error", "gaps")
QUANTITIES = {"tau_lb_s": "tau_LB", "mean_unlooped_dwell_s": "unlooped dwell", "looping_probability": "looped share"}
_DURATION_S, _CONTROL_S = 300, 100


def _shortened(setup, share):
    kept = 1 - round(share * 20) / 20  # Few lengths, since each must be run once to know its gate.
    return replace(setup, length_bp=round(setup.length_bp * kept), looped_bp=round(setup.looped_bp * kept))


def _scene(setup, tethers, shapes, duration_s, rng):
    """With these (n_beads, 2, 2) sizes and ovals, which a bead keeps from its control on."""
    scene = setup.scene(tethers, duration_s, rng, scale_sd=0)
    motion = scene.xyz_nm[..., :2] - scene.drift_nm
    scene.xyz_nm[..., :2] += (motion - motion.mean(axis=1, keepdims=True)) @ (shapes - np.eye(2))
    return scene


def _with_steps(scene, setup, shapes, rng):
    """A tenth of the beads, and one at least, are short before or after some time."""
    n_beads, n = scene.looped.shape
    beads = np.arange(max(n_beads // 10, 1))
    short = [replace(setup.control, length_bp=setup.length_bp * rng.uniform(0.3, 0.75)) for _ in beads]
    other = _scene(setup, short, shapes[beads], _DURATION_S, rng)
    for bead in beads:
        span = (np.arange(n) < rng.uniform(0.1, 0.9) * n) == (rng.random() < 0.5)
        own, theirs = (one.xyz_nm[bead, :, :2] - one.drift_nm for one in (scene, other))
        scene.xyz_nm[bead, span, :2] += (theirs - theirs.mean(axis=0) - own + own.mean(axis=0))[span]


def _ln_width(result):
    lifetimes = result.population.set_index("quantity").loc[list(QUANTITIES)[:2]]
    return np.log(lifetimes.high / lifetimes.low).mean()


def run_field(case):
    faults, loops, seed = case
    rng, setup = np.random.default_rng([seed, loops, *"".join(faults).encode()]), (LAC, LAMBDA)[seed % 2]
    n_beads, tau_lb_s = round(log_uniform(rng, 3, 60)), log_uniform(rng, 10, 40)
    unlooped_s = tau_lb_s * log_uniform(rng, 0.5, 3)
    n_junk = int(n_beads * rng.uniform(0, 0.5) + 0.5 * (n_beads > 3)) * ("junk" in faults)
    with_protein = _shortened(setup, rng.uniform(0, 0.3) * ("compaction" in faults))
    sound = with_protein.looping(unlooped_s, tau_lb_s) if loops else with_protein.control
    sound = replace(sound, shortening=rng.uniform(0.15, 0.45) * ("steady" in faults))
    junk = [replace(setup.control, length_bp=setup.length_bp * share) for share in rng.uniform(0.25, 0.85, n_junk)]
    size, along, across = rng.normal(0, 0.03, (3, n_beads))
    shapes = np.exp(size)[:, None, None] * np.array([[1 + along, across], [across, 1 - along]]).T
    motion = rng.uniform(0, 80), log_uniform(rng, 0.1, 5), rng.random() < 0.3

    def table(tethers, duration_s):
        scene = _scene(setup, tethers, shapes, duration_s, rng)
        if "steps" in faults:
            _with_steps(scene, setup, shapes, rng)
        if "stage" in faults:
            scene = with_stage_motion(scene, rng, *motion[:2], resonant=motion[2])
        return scene.measured(ERROR_NM, rng)

    tracks = table([sound] * (n_beads - n_junk) + junk, _DURATION_S)
    if "error" in faults:
        poor = (tracks.time_s % 100 > 80) & ((tracks.bead % 2 == 0) | (rng.random() < 0.5))
        tracks.loc[poor, ["x_nm", "y_nm"]] += rng.normal(0, rng.uniform(0.1, 0.5) * setup.rms_nm, (poor.sum(), 2))
    if "gaps" in faults:
        tracks.loc[rng.random(len(tracks)) < rng.uniform(0.5, 0.7), ["x_nm", "y_nm"]] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        control = Path(folder) / "control.csv" if "compaction" in faults else None
        if control:
            table([setup.control] * (n_beads - n_junk) + junk, _CONTROL_S).to_csv(control, index=False)
        result = nd.analyze(tracks, nd.Settings(control=control))
    if not faults:
        vouched = nd.Settings(drift="paper", keep_states=["all"], include=range(n_beads))
        return {"width_ratio": _ln_width(result) / _ln_width(nd.analyze(tracks, vouched))}

    pooled, status = result.population.set_index("quantity"), result.beads.status.to_numpy()
    row = {"faults": ", ".join(faults), "seed": seed, "n_beads": n_beads, "n_junk": n_junk}
    row |= {"looping": (result.summary.verdict == "looping").any(), "codes": {one.code for one in result.diagnostics}}
    row |= {
        "junk_found": np.sum(status[n_beads - n_junk :] == "junk"),
        "false_junk": np.sum(status[: n_beads - n_junk] == "junk"),
    }
    for name, truth in zip(QUANTITIES, (tau_lb_s, unlooped_s, tau_lb_s / (tau_lb_s + unlooped_s)), strict=True):
        value, low, high = pooled.loc[name, ["value", "low", "high"]]
        row |= {f"{name}_ratio": value / truth, f"{name}_covered": low <= truth <= high if low == low else np.nan}
    return row


def run_fields(kinds, loops, n_each, first_seed=FIRST_SEED):
    cases = [(faults, loops, seed) for faults in kinds for seed in range(first_seed, first_seed + n_each)]
    return pd.DataFrame(each_in_a_process(run_field, cases))


def _coverage(what, runs):
    covered = runs[[f"{name}_covered" for name in QUANTITIES]].astype(float)
    counts = ", ".join(f"{own.sum():.0f}/{own.count()}" for _, own in covered.items())
    measured = f"{counts} of {len(runs)} fields; median error of tau_LB {runs.tau_lb_s_ratio.median() - 1:+.0%}"
    return Row(what, "", measured, "at least 90%", covered.mean().min() >= 0.9)


def simulated():
    runs, controls = run_fields(FAULTS, True, 25), run_fields(FAULTS, False, 25)
    for faults, own in runs.groupby("faults", sort=False):
        yield _coverage(f"Coverage with {faults}", own)
    yield _coverage("Coverage in all of these", runs)
    measured = f"{controls.looping.sum()} of {len(controls)}"
    yield Row(
        "Such fields without loops in which any bead loops", "none", measured, "1%", controls.looping.mean() <= 0.01
    )
    both = pd.concat([runs, controls])
    yield Row("Junk tethers that are called so", "all", f"{both.junk_found.sum()} of {both.n_junk.sum()}")
    yield Row(
        "Sound tethers that are called junk", "none", f"{both.false_junk.sum()} of {(both.n_beads - both.n_junk).sum()}"
    )
    ratios = run_fields([()], True, 20).width_ratio
    what = "20 clean fields: width of the lifetimes' intervals, over that with all these terms switched off"
    yield Row(what, "1", f"median {ratios.median():.2f}, mean {ratios.mean():.2f}", "at most 1.1", ratios.mean() <= 1.1)
    for fault in OTHER_FAULTS:
        yield _coverage(f"Coverage with {fault}", run_fields([(fault,)], True, 20))
        looping = run_fields([(fault,)], False, 10).looping
        yield Row(
            f"Fields with {fault} but no loops in which any bead loops", "none", f"{looping.sum()} of {len(looping)}"
        )


def independent():
    folder = DATA / "experiments"
    with_control = nd.Settings(control=folder / "compacted_control.csv.gz")
    for name, truth in (
        ("junk_field", (51, 152, 0.24)),
        ("compacted", (15, 28, 0.34)),
        ("shaking_stage", (16, 21, 0.43)),
    ):
        result = nd.analyze(folder / f"{name}.csv.gz", with_control if name == "compacted" else None)
        pooled = result.population.set_index("quantity").loc[list(QUANTITIES), ["value", "low", "high"]]
        met = np.all(np.abs(pooled.value - truth) <= [0.2 * truth[0], 0.2 * truth[1], 0.04])
        met &= np.all((pooled.low <= truth) & (truth <= pooled.high)) and result.shared_components.empty
        measured = "; ".join(with_interval(*own) for own in pooled.to_numpy())
        yield Row(name, "; ".join(map(str, truth)), measured, "within 20% and 0.04", met)
    for name, truth in (
        ("junk_control", "9 junk; steps at 70, 140, 210 s"),
        ("compacted_only", "161 to 146 nm"),
        ("slow_compaction", "a steady change"),
    ):
        result = nd.analyze(folder / f"{name}.csv.gz", with_control if name == "compacted_only" else None)
        n_looping, changes = (result.summary.verdict == "looping").sum(), result.range_changes
        found = [f"{n_looping} beads loop", f"{(result.beads.status == 'junk').sum()} junk"]
        found += [f"a step at {time_s:.0f} s" for time_s in changes.time_s.dropna()]
        found += [
            f"{own.kind.replace('_', ' ')}: {own.before_nm:.0f} to {own.after_nm:.0f} nm"
            for own in changes[changes.bead_id == "all"].itertuples()
        ]
        yield Row(name, truth, "; ".join(found), "no loop", n_looping == 0)

"""The joint fit on whole fields of physical tethers."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import napari_dhmm as nd
from napari_dhmm.simulate.scene import make_field, with_artefacts
from napari_dhmm.simulate.tether import Tether
from napari_dhmm.tables.wording import with_interval

from ..doc_tables import DATA, Row
from .common import FIRST_SEED, each_in_a_process, log_uniform

ERROR_NM, ARTEFACTS_PER_MINUTE = 6.0, 0.1
CONSTRUCTS = ((Tether(length_bp=900, looped_bp=570, bead_radius_nm=245), 1 / 30), (Tether(), 0.04))
QUANTITIES = {
    "tau_lb_s": "tau_LB",
    "mean_unlooped_dwell_s": "mean unlooped dwell",
    "looping_probability": "looping probability",
    "active_fraction": "active fraction",
    "looping_probability_active": "looping probability of active beads",
}


@cache
def _able_to_loop(construct):
    tether, dt_s = CONSTRUCTS[construct]
    return replace(tether, tau_lf_s=np.inf).run(100_000, dt_s, np.random.default_rng(0))[2].mean()


def run_field(seed, kind):
    """One field of this kind: uniform, inactive, control, two sizes, or with rates that are spread or in two groups."""
    rng = np.random.default_rng([seed, *kind.encode()])
    tether, dt_s = CONSTRUCTS[construct := seed % 2]
    varied = kind in ("spread", "two groups")
    n_beads, n_lifetimes = 20 if varied else round(log_uniform(rng, 3, 60)), log_uniform(rng, 1, 30)
    tau_lb_s = log_uniform(rng, 10, 40)
    unlooped_s = tau_lb_s * log_uniform(rng, 0.5, 3)
    active = {"inactive": 0.7, "control": 0.0, "two sizes": 0.0}.get(kind, 1.0)

    factors = np.ones((n_beads, 2))
    if kind == "spread":
        factors = log_uniform(rng, 3**-0.5, 3**0.5, (n_beads, 2))
    elif kind == "two groups":
        factors = np.repeat([[3**-0.5] * 2, [3**0.5] * 2], n_beads // 2, axis=0)
    tethers = []
    for forming, breaking in factors:
        tau_lf_s = unlooped_s * _able_to_loop(construct) * forming if rng.random() < active else np.inf
        radius_nm = tether.bead_radius_nm * (0.6 if kind == "two sizes" and rng.random() < 0.4 else 1)
        tethers.append(replace(tether, tau_lf_s=tau_lf_s, tau_lb_s=tau_lb_s * breaking, bead_radius_nm=radius_nm))
    scene = make_field(tethers, n_lifetimes * (tau_lb_s + unlooped_s) / 2, dt_s, rng)
    result = nd.analyze(with_artefacts(scene, rng, ARTEFACTS_PER_MINUTE).measured(ERROR_NM, rng))

    looped = tau_lb_s / (tau_lb_s + unlooped_s)
    truth = dict(zip(QUANTITIES, (tau_lb_s, unlooped_s, active * looped, active, looped), strict=True))
    pooled = result.population.set_index("quantity")
    row = {"seed": seed, "n_beads": n_beads, "n_lifetimes": n_lifetimes, "heterogeneous": pooled.heterogeneous.any()}
    row |= {"n_states": len(result.shared_states), "looping": (result.summary.verdict == "looping").any()}
    row |= {
        "n_apart": result.beads.reason.str.contains("Set apart").sum(),
        "n_true": np.abs(np.diff(scene.looped)).sum(),
    }
    for name, value in truth.items():
        row |= {name: value, **{f"{name}_{part}": pooled.loc[name, part] for part in ("value", "low", "high")}}
    return row


def _run(case):
    return run_field(*case)


def fields(kind, count):
    return pd.DataFrame(each_in_a_process(_run, [(seed, kind) for seed in range(FIRST_SEED, FIRST_SEED + count)]))


def _coverage_rows(name, runs):
    for quantity, label in QUANTITIES.items():
        truth, value, low, high = (runs[f"{quantity}{part}"] for part in ("", "_value", "_low", "_high"))
        given = low.notna()
        covered = ((low <= truth) & (truth <= high))[given].mean()
        measured = f"{covered:.1%} of {given.sum()}; median error {np.nanmedian(value / truth) - 1:+.1%}"
        yield Row(f"{name}: coverage of the {label}", "", measured, "at least 90%", covered >= 0.9)


def simulated():
    uniform, inactive = fields("uniform", 150), fields("inactive", 150)
    yield from _coverage_rows("All active", uniform)
    yield from _coverage_rows("30% inactive", inactive)
    both = pd.concat([uniform, inactive])
    yield Row(
        "Fields too short to fit; with no looping found",
        "",
        f"{(both.n_states == 0).mean():.1%}; {(both.n_states == 1).mean():.1%}",
    )
    yield Row("Fields with more than two states", "none", f"{(both.n_states > 2).mean():.1%}")
    yield Row("Beads set apart", "none", f"{both.n_apart.sum() / both.n_beads.sum():.2%}")
    false = both.heterogeneous.mean()
    yield Row("Fields called heterogeneous", "none", f"{false:.1%}", "at most 5%", false <= 0.05)
    for kind, words in (("two groups", "half three times as fast"), ("spread", "rates spread over a threefold range")):
        runs = fields(kind, 100)
        by_length = runs.heterogeneous.groupby(pd.cut(runs.n_lifetimes, [1, 3, 10, 30])).mean()
        share = runs.heterogeneous.mean()
        measured = f"{share:.0%}; " + ", ".join(f"{own:.0%}" for own in by_length) + " by length"
        yield Row(f"20 beads, {words}: called heterogeneous", "all", measured, "at least 80%", share >= 0.8)
    for kind, words in (("control", "Control fields"), ("two sizes", "Control fields with two sizes of bead")):
        false = fields(kind, 200 if kind == "control" else 100).looping.mean()
        yield Row(f"{words} in which any bead loops", "none", f"{false:.1%}", "at most 1%", false <= 0.01)
    yield from map(_large_field, range(len(CONSTRUCTS)))


def _large_field(construct):
    tether, dt_s = CONSTRUCTS[construct]
    rng = np.random.default_rng(FIRST_SEED + construct)
    scene = make_field([replace(tether, tau_lf_s=20 * _able_to_loop(construct), tau_lb_s=20)] * 200, 600, dt_s, rng)
    pooled = nd.analyze(scene.measured(ERROR_NM, rng)).population.set_index("quantity").value
    changes = np.diff(scene.looped)
    true_s = np.array([np.sum(scene.looped == 0) / np.sum(changes == 1), np.sum(scene.looped) / np.sum(changes == -1)])
    errors = pooled[["mean_unlooped_dwell_s", "tau_lb_s"]] / (true_s * dt_s) - 1
    what = f"200 beads of {tether.length_bp} bp for 10 minutes: unlooped and looped dwell"
    return Row(what, "of the true states", ", ".join(f"{error:+.1%}" for error in errors))


def independent():
    for name, tolerance, share_tolerance in (
        ("many_short", 0.15, 0.04),
        ("mostly_looped", 0.15, 0.04),
        ("rare_loops", 0.35, 0.008),
    ):
        path = DATA / "hard" / "kinetics" / f"{name}.csv.gz"
        truth, pooled = pd.read_csv(path), nd.analyze(path).population.set_index("quantity")
        changes, looped = truth.groupby("bead").true_looped.diff(), truth.true_looped
        true_values = {
            "mean_unlooped_dwell_s": (1 - looped).sum() / 30 / (changes == 1).sum(),
            "tau_lb_s": looped.sum() / 30 / (changes == -1).sum(),
        }
        for quantity, value in true_values.items():
            found, judged = pooled.loc[quantity], quantity == "tau_lb_s" or name != "rare_loops"
            measured = f"{with_interval(found.value, found.low, found.high)}, {found.value / value - 1:+.0%}"
            target, met = f"within {tolerance:.0%}" * judged, abs(found.value / value - 1) <= tolerance or not judged
            yield Row(f"{name}: {QUANTITIES[quantity]} (s)", f"{value:.3g}", measured, target, met)
        share = pooled.value["looping_probability"]
        met = abs(share - looped.mean()) <= share_tolerance and not pooled.heterogeneous.any()
        measured = f"{share:.3f}, " + ("heterogeneous" if pooled.heterogeneous.any() else "one kinetics")
        yield Row(f"{name}: looped share", f"{looped.mean():.3f}", measured, f"within {share_tolerance}", met)

"""The default run on physical tethers, which share nothing with the step model of the fit."""

import numpy as np

import napari_dhmm as nd
from napari_dhmm.raw_tracks import EVEN_FIRST, PROGRESSIVE
from napari_dhmm.simulate.scene import make_scene, with_artefacts
from napari_dhmm.simulate.tether import Tether

from ..doc_tables import Row
from .common import FIRST_SEED, covers, each, each_in_a_process, mean_looped_dwell

ERROR_NM = 6.0


def _lone_bead(case):
    """Ten minutes with drift, sticking and jumps, and no other bead to help."""
    seed, kind, tether, camera = case
    rng = np.random.default_rng([seed, 1])
    scene = make_scene([kind], 600, tether=tether, seed=seed, **camera)
    row = nd.analyze(with_artefacts(scene, rng).measured(ERROR_NM, rng)).summary.iloc[0]
    return row, mean_looped_dwell(scene.looped[0], scene.dt_s / len(scene.fields))


def tethers():
    constructs = {
        "3477 bp, 1160 looped": (Tether(), {"fields": EVEN_FIRST}),
        "900 bp, 570 looped": (Tether(20, 20, 900, 570, 245), {"fields": PROGRESSIVE, "dt_s": 1 / 30}),
    }
    for name, (tether, camera) in constructs.items():
        runs = each_in_a_process(_lone_bead, [(FIRST_SEED + at, "looping", tether, camera) for at in range(200)])
        coverage = np.mean([covers((row.tau_lb_low_s, row.tau_lb_high_s), tether.tau_lb_s) for row, _ in runs])
        bias = np.nanmedian([row.tau_lb_s / realised for row, realised in runs]) - 1
        yield Row(
            f"{name}: coverage of tau_LB", f"{tether.tau_lb_s:g} s", f"{coverage:.1%}", "at least 90%", coverage >= 0.9
        )
        yield Row(f"{name}: median tau_LB against the realised mean dwell", "", f"{bias:+.1%}")
        yield Row(f"{name}: runs with two states", "all", f"{np.mean([row.n_states == 2 for row, _ in runs]):.1%}")
        controls = each_in_a_process(
            _lone_bead, [(FIRST_SEED + at, "unlooped", tether, camera) for at in range(200, 400)]
        )
        false = np.mean([row.verdict == "looping" for row, _ in controls])
        yield Row(f"{name}: controls called looping", "none", f"{false:.1%}", "at most 1%", false <= 0.01)


def drift():
    def error_nm(seed, kinds):
        scene = make_scene(kinds, 600, seed=seed)
        found = nd.track(scene.measured(ERROR_NM, np.random.default_rng(seed))).drift[["drift_x_nm", "drift_y_nm"]]
        return np.sqrt((found.to_numpy() - scene.drift_nm[::2]).var(axis=0).sum())

    for name, kinds, limit in (
        ("five tethers and a stuck bead", ["looping"] * 5 + ["stuck"], 5),
        ("six tethers", ["looping"] * 6, 20),
        ("six unlooped tethers", ["unlooped"] * 6, 20),
    ):
        errors = each(lambda seed, kinds=kinds: error_nm(seed, kinds), range(20))
        yield Row(
            f"Drift error in 2D with {name}: mean, worst of 20",
            "",
            f"{np.mean(errors):.1f}, {max(errors):.1f} nm RMS",
            f"under {limit} nm",
            max(errors) < limit,
        )

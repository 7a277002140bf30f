"""Tracking in a flow chamber: floating beads, a creeping focus, rings and neighbours."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

import napari_dhmm as nd
from napari_dhmm.raw_tracks import EVEN_FIRST, PROGRESSIVE
from napari_dhmm.simulate.chamber import with_creeping_focus, with_floating_beads, with_neighbour
from napari_dhmm.simulate.microscope import Optics, SimulatedMovie
from napari_dhmm.simulate.scene import make_scene
from napari_dhmm.simulate.tether import Tether

from ..doc_tables import DATA
from .common import each_in_a_process

KINDS = ("free_beads", "focus_drift", "rings", "neighbours")
CONTRASTS = ("bright", "dark", "dic")
N_TETHERS, SHAPE, PIXEL_NM, DT_S = 4, (100, 140), (100.0, 100.0), 1 / 30
FIRST_DRAW, N_MOVIES = 1000, 30  # Earlier draws have served to find faults.
SHORT_S, LONG_S, ALONE_S = 120, 600, 8
# Their maker gives 2.7 nm for a round bead in focus. That error grows with the square of the width, here to 1.8 times.
# For the rings there is no such figure, so the bound that the noise sets is used.
INDEPENDENT_ALONE_NM = {"free_beads": 2.7, "focus_drift": 5.7, "rings": 1.5, "neighbours": 2.7}


def against_the_truth(result, truth, pixel_nm=100):
    """A row for each accepted track: the tether that it follows (-1 for none), and how well."""
    keys = ["frame", "field"] if "field" in truth else ["frame"]
    usable, rows = result.tracks[result.tracks.flag == "ok"], []
    for bead in result.beads.bead[result.beads.status == "ok"]:
        pairs = usable[usable.bead == bead].merge(truth, on=keys, suffixes=("", "_true"))
        apart_px = np.hypot(pairs.x_px - pairs.x_px_true, pairs.y_px - pairs.y_px_true)
        typical_px = apart_px.groupby(pairs.bead_true).median()
        if not typical_px.min() < 1:
            rows.append({"tether": -1})
            continue
        tether = typical_px.idxmin()
        own, whole = pairs[pairs.bead_true == tether], truth[truth.bead == tether]
        xy, true_xy = own[["x_px", "y_px"]].to_numpy(), own[["x_px_true", "y_px_true"]].to_numpy()
        rows.append(
            {
                "bead": bead,
                "tether": tether,
                "used": len(own) / len(whole),
                "error_nm": pixel_nm * np.sqrt(np.var(xy - true_xy, axis=0).mean()),
                "stated_nm": np.sqrt(np.mean(own.error_nm**2)),
                # Against all of the true path, so that gaps which favour some places count too.
                "rms_ratio": np.sqrt(xy.var(axis=0).sum() / whole[["x_px", "y_px"]].var().sum()),
            }
        )
    return pd.DataFrame(rows, columns=["bead", "tether", "used", "error_nm", "stated_nm", "rms_ratio"])


def draw(kind, number, duration_s=None):
    """Four controls with this kind of trouble; the optics; and the defocus at which to track them alone."""
    rng = np.random.default_rng([KINDS.index(kind), number])
    length_bp = int(rng.uniform(900, 1500 if kind == "neighbours" else 3000))
    plain = make_scene(
        ["unlooped"] * N_TETHERS,
        duration_s or (LONG_S if number % 14 == 0 else SHORT_S),
        tether=Tether(length_bp=length_bp, looped_bp=length_bp // 3),
        dt_s=DT_S,
        fields=(PROGRESSIVE, EVEN_FIRST)[number // 3 % 2],
        pixel_size_nm=PIXEL_NM,
        shape=SHAPE,
        seed=int(rng.integers(2**31)),
    )
    optics = Optics(
        CONTRASTS[number % 3],
        rng.uniform(0, 360),
        rng.uniform(170, 230),
        depth=rng.uniform(0.45, 0.8),
        noise=rng.uniform(2, 4),
        phase=rng.uniform(0, 0.5),
        ringed=kind == "rings",
    )
    scene, defocus_nm = plain, np.zeros(1)
    if kind == "free_beads":
        scene = with_floating_beads(plain, rng, 3)
    elif kind == "neighbours":
        for first, apart_nm in ((0, rng.uniform(700, 900)), (2, rng.uniform(900, 1300))):
            angle = rng.uniform(0, 2 * np.pi)
            scene = with_neighbour(scene, first, first + 1, apart_nm * np.array([np.cos(angle), np.sin(angle)]))
    else:
        ends_nm = rng.permutation([0, rng.uniform(800, 1600) if kind == "focus_drift" else rng.uniform(0, 600)])
        scene = with_creeping_focus(plain, *ends_nm)
        defocus_nm = np.interp([1 / 6, 1 / 2, 5 / 6], [0, 1], ends_nm)
    return scene, plain, optics, defocus_nm


def error_alone_nm(plain, optics, defocus_nm):
    """Of the same beads apart, in short movies that each keep one focus."""
    n = round(ALONE_S / DT_S) * len(plain.fields)
    short, errors = replace(plain, xyz_nm=plain.xyz_nm[:, :n], looped=plain.looped[:, :n]), []
    for own_nm in defocus_nm:
        scene = with_creeping_focus(short, own_nm, own_nm)
        errors += against_the_truth(nd.track(SimulatedMovie(scene, optics)), scene.truth()).error_nm.tolist()
    return np.sqrt(np.nanmean(np.square(errors)))


def summary(result, truth, alone_nm):
    beads = against_the_truth(result, truth)
    tethers = beads[beads.tether >= 0]
    may_loop = tethers.bead[tethers.tether.isin(truth.bead[truth.can_loop] if "can_loop" in truth else [])]
    return {
        "tethers": truth.bead.nunique(),
        "once": int(np.sum(tethers.tether.value_counts() == 1)),
        "false": len(beads) - len(tethers),
        "used": tethers.used.min(),
        "rms_off": np.abs(tethers.rms_ratio - 1).max(),
        "error_nm": tethers.error_nm.max(),
        "times_alone": tethers.error_nm.max() / alone_nm,
        "honesty": np.exp(np.abs(np.log(tethers.error_nm / tethers.stated_nm))).max(),
        "loops": int(np.sum((result.summary.verdict == "looping") & ~result.summary.bead.isin(may_loop))),
        "jumps": int(any("stage jumped" in warning for warning in result.warnings)),
    }


def one_movie(case):
    scene, plain, optics, defocus_nm = draw(*case)
    result = nd.analyze(SimulatedMovie(scene, optics, seed=case[1]))
    return summary(result, scene.truth().query("kind != 'floating'"), error_alone_nm(plain, optics, defocus_nm))


def _worst(runs, most_times):
    """A cell for each column of the table."""
    within = (
        (runs.once == runs.tethers)
        & (runs["false"] + runs.loops + runs.jumps == 0)
        & (runs.used >= 0.8)
        & (runs.rms_off <= 0.02)
        & (runs.times_alone <= most_times)
        & (runs.honesty <= 1.5)
    )
    return [
        f"{within.sum()} of {len(runs)}",
        f"{runs.once.sum()} of {runs.tethers.sum()}",
        f"{runs['false'].sum()}; {runs.loops.sum()}; {runs.jumps.sum()}",
        f"{runs.used.min():.0%}",
        f"{runs.rms_off.max():.1%}",
        *(f"{own.max():.2f}" + f" ({own.median():.2f})" * (len(runs) > 1) for own in (runs.times_alone, runs.honesty)),
    ]


def table(groups):
    """Lines from (name, kind, runs)."""
    yield (
        "| | Movies within all targets | Tethers accepted once | False tethers; loops; stage jumps | Time used "
        "| RMS off by | Error, times that alone | Error against `error_nm` |"
    )
    yield "|---" * 8 + "|"
    for name, kind, runs in groups:
        yield f"| {' | '.join([name, *_worst(runs, 2 if kind == 'neighbours' else 1.5)])} |"


def by_contrast(runs):
    """From a row for each movie, with its kind and number."""
    contrasts = runs.number.map(lambda number: "DIC" if CONTRASTS[number % 3] == "dic" else "bright and dark")
    for (kind, contrast), own in runs.groupby(["kind", contrasts], sort=False):
        yield f"{kind}, {contrast}", kind, own


def simulated():
    cases = list(product(KINDS, range(FIRST_DRAW, FIRST_DRAW + N_MOVIES)))
    runs = pd.DataFrame(each_in_a_process(one_movie, cases)).join(pd.DataFrame(cases, columns=["kind", "number"]))
    return table(by_contrast(runs))


def independent_movie(kind):
    path = DATA / "experiments" / f"{kind}.tif"
    result = nd.analyze(path, nd.Settings(pixel_size=100, frame_interval=DT_S))
    return summary(result, pd.read_csv(path.with_name(f"{kind}_truth.csv.gz")), INDEPENDENT_ALONE_NM[kind])


def independent():
    return table((kind, kind, pd.DataFrame([independent_movie(kind)])) for kind in KINDS)

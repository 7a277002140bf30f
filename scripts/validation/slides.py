"""Tracking through dirt: simulated movies with and without it, and the hard files of others."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from PIL import Image

import napari_dhmm as nd
from napari_dhmm.simulate.dirt import Dirt
from napari_dhmm.simulate.microscope import Optics, SimulatedMovie
from napari_dhmm.simulate.scene import make_scene

from ..doc_tables import DATA, Row
from .common import each_in_a_process

SLIDES = DATA / "hard" / "slides"
CONTRASTS = ("dic", "bright", "dark")
FAULTS = ("mottle and dust", "also changing, with flicker", "a real background")
REPEATS, DURATION_S, N_TETHERS, SHAPE = 6, 60, 4, (128, 184)
# Top and left of parts of the two stills that have dust, and neither a bead nor a rim.
PICTURES = (("tweezers_dust.png", 400, 20), ("tweezers_field_stop.png", 280, 210))


def _dirt(fault, rng):
    camera = Dirt(n_bad_pixels=4, odd_field_gain=rng.uniform(0, 0.05))
    if fault == "a real background":
        name, top, left = PICTURES[rng.integers(len(PICTURES))]
        top, left = rng.integers(20, size=2) + np.array([top, left])
        return replace(camera, picture=np.asarray(Image.open(SLIDES / name).convert("L"), float)[top:, left:])
    dirt = replace(camera, mottle=rng.uniform(0.02, 0.07), mottle_px=rng.uniform(2, 5), n_specks=rng.integers(4, 12))
    return dirt if fault == "mottle and dust" else replace(dirt, mottle_lasts_s=1200, flicker=0.02)


def _errors(result, scene):
    """For each tether with an accepted track: the SD of its error per axis, and the reported one."""
    accepted = result.beads.bead[result.beads.status == "ok"]
    tracks = result.tracks[(result.tracks.flag == "ok") & result.tracks.bead.isin(accepted)]
    pairs = tracks.merge(scene.truth().query(f"bead < {N_TETHERS}"), on=["frame", "field"], suffixes=("", "_true"))
    pairs["x"] = (pairs.x_px - pairs.x_px_true) * scene.pixel_size_nm[0]
    pairs["y"] = (pairs.y_px - pairs.y_px_true) * scene.pixel_size_nm[1]
    apart_nm = np.hypot(pairs.x, pairs.y).groupby([pairs.bead, pairs.bead_true]).transform("median")
    by_bead = pairs[apart_nm < 300].groupby("bead_true")
    error_nm = np.sqrt((by_bead.x.var() + by_bead.y.var()) / 2)
    return pd.DataFrame({"error_nm": error_nm, "reported_nm": by_bead.error_nm.mean()})


def clean_and_dirty(contrast, fault, repeat):
    """Four controls and a stuck bead, on a slide that drifts by up to 600 nm along each axis."""
    rng = np.random.default_rng([CONTRASTS.index(contrast), FAULTS.index(fault), repeat])
    seed = int(rng.integers(2**31))
    scene = make_scene(["unlooped"] * N_TETHERS + ["stuck"], DURATION_S, shape=SHAPE, seed=seed)
    scene.xyz_nm[..., :2] += np.linspace(-0.5, 0.5, scene.xyz_nm.shape[1])[:, None] * rng.uniform(-600, 600, 2)
    optics = Optics(contrast, rng.uniform(0, 360), rng.uniform(160, 240), noise=rng.uniform(2.5, 5))
    return SimulatedMovie(scene, optics, seed), SimulatedMovie(scene, optics, seed, _dirt(fault, rng))


def one_movie(case):
    (contrast, fault, _), (clean_movie, dirty_movie) = case, clean_and_dirty(*case)
    clean = _errors(nd.track(clean_movie), clean_movie.scene)
    dirty = _errors(result := nd.analyze(dirty_movie), dirty_movie.scene)
    return {
        "contrast": contrast,
        "fault": fault,
        "clean_nm": np.sqrt(np.mean(clean.error_nm**2)),
        "dirty_nm": np.sqrt(np.mean(dirty.error_nm**2)),
        "worst_honesty": np.exp(np.abs(np.log(dirty.error_nm / dirty.reported_nm)).max()),
        "tethers": len(dirty),
        "false_tethers": int(np.sum(result.beads.status == "ok")) - len(dirty),
        "loops": int(np.sum(result.summary.verdict == "looping")),
        "fiducial": bool(np.any(result.beads.status == "stuck")),
    }


def dirty_movies():
    """The first REPEATS draws of each kind have served to find faults, so the figures come from the next."""
    runs = pd.DataFrame(each_in_a_process(one_movie, list(product(CONTRASTS, FAULTS, range(REPEATS, 2 * REPEATS)))))
    runs["ratio"] = runs.dirty_nm / runs.clean_nm
    for name, own in (*runs.groupby("contrast", sort=False), *runs.groupby("fault", sort=False)):
        yield Row(
            f"Error, {name}: {len(own)} movies",
            f"{own.clean_nm.median():.1f} nm",
            f"median {own.ratio.median():.2f} times, at worst {own.ratio.max():.2f}; "
            f"{np.sum(~(own.ratio <= 1.3))} over 1.3",
            "at most 1.3 times",
            bool(np.all(own.ratio <= 1.3)),
        )
    worst, n_tethers = runs.worst_honesty.max(), N_TETHERS * len(runs)
    yield Row("True error against `error_nm`, worst bead", "", f"{worst:.2f} times", "within 1.5 times", worst <= 1.5)
    yield Row("Tethers accepted; false ones", f"{n_tethers}; 0", f"{runs.tethers.sum()}; {runs.false_tethers.sum()}")
    yield Row("Movies that keep their stuck bead", str(len(runs)), str(runs.fiducial.sum()))
    yield Row("Controls that loop", "", f"{runs.loops.sum()} of {n_tethers}", "none", not runs.loops.any())


def hard_files():
    def tracked(name, **options):
        return nd.analyze(SLIDES / name, nd.Settings(**{"pixel_size": 100, "frame_interval": 0.04, **options}))

    def counts(result):
        statuses = ", ".join(f"{n} {status}" for status, n in result.beads.status.value_counts().items())
        passed_over = result.run["found"]["objects_not_tracked"]
        return statuses + (f"; {passed_over} passed over" if passed_over else "")

    result, truth = tracked("dirty_dic.tif", pixel_size=(65, 62.5)), pd.read_csv(SLIDES / "dirty_dic_truth.csv.gz")
    pairs = result.tracks.merge(truth, on=["frame", "field"], suffixes=("", "_true"))
    squared = ((pairs[["x_px", "y_px"]] - pairs[["x_px_true", "y_px_true"]].to_numpy()) * np.array([65, 62.5])) ** 2
    errors_nm = np.sqrt(squared.groupby([pairs.bead, pairs.bead_true]).mean().max(axis=1).groupby("bead").min())
    measured = f"{counts(result)}; {errors_nm.min():.1f} to {errors_nm.max():.1f} nm RMS in the worse axis"
    yield Row("dirty_dic", "4 beads", measured, "within 7 nm", errors_nm.max() < 7)
    verdicts = tracked("dust_and_drift.avi").summary.verdict
    yield Row("dust_and_drift", "2 beads, no loops", ", ".join(verdicts))
    for name, rms_nm in (("hot_pixel", [195]), ("wide_motion", [793, 822])):
        found_nm = tracked(f"{name}.tif").beads.rms_nm[: len(rms_nm)]
        yield Row(f"{name}: RMS (nm)", *(", ".join(f"{own:.0f}" for own in values) for values in (rms_nm, found_nm)))
    for name, answer in (("one_bright_bead", "8 beads"), ("mixed_sizes", "8 beads"), ("dimer", "2 beads, 1 dimer")):
        yield Row(name, answer, counts(tracked(f"{name}.tif")))
    yield Row("deeptrack_focal_planes (real)", "about 8, model-labelled", counts(tracked("deeptrack_focal_planes.mp4")))
    for name, diameter in (("tweezers_dust", 55), ("tweezers_field_stop", 11)):
        result = tracked(f"{name}.png", contrast="dark", bead_diameter=diameter)
        yield Row(f"{name} (real), `--contrast dark --bead-diameter {diameter}`", "2 beads", counts(result))

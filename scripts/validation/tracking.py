"""Precision of the default tracker against the best that any unbiased tracker could reach, and that of the drift."""

import numpy as np

import napari_dhmm as nd
from napari_dhmm.simulate.microscope import Optics, SimulatedMovie
from napari_dhmm.simulate.scene import make_scene

from ..doc_tables import Row
from .common import each
from .setups import ERROR_NM


def cramer_rao_nm(movie):
    """Per axis, with the bead's height and the light level unknown too, over the places that the beads visit."""
    scene, variances = movie.scene, []

    def field(xyz_nm):
        image = np.ones(scene.shape, np.float32)
        movie.optics.draw(image, 0, 2, xyz_nm[None], scene.pixel_size_nm)
        return (image * movie.light)[::2].ravel().astype(float)

    for xyz_nm in scene.xyz_nm[:, ::50].reshape(-1, 3):
        slopes = np.array(
            [*((field(xyz_nm + step) - field(xyz_nm - step)) / 4 for step in 2 * np.eye(3)), field(xyz_nm)]
        )
        variances.append(np.diag(np.linalg.inv(slopes @ slopes.T / (movie.optics.noise**2 + 1 / 12)))[:2])
    return np.sqrt(np.mean(variances))


def errors_px(movie):
    tracks = nd.track(movie).tracks.merge(movie.scene.truth(), on=["bead", "frame", "field"], suffixes=("", "_true"))
    true = tracks[["x_px_true", "y_px_true"]].to_numpy()
    return tracks[["x_px", "y_px"]].to_numpy() - true, true


def precision():
    scene, locking = make_scene(["looping"] * 6, 30), []
    for noise in (1, 3, 6, 10):
        bounds, errors = [], []
        for shear in (0, 30, 45, 90, 135, 200, 315):
            movie = SimulatedMovie(scene, Optics(shear_degrees=shear, noise=noise), seed=shear)
            error, true = errors_px(movie)
            bounds.append(cramer_rao_nm(movie))
            errors.append(np.sqrt(np.nanmean((error * scene.pixel_size_nm) ** 2)))
            if noise == 1:
                locking.append(
                    2 * abs(np.nanmean((error - np.nanmean(error, axis=0)) * np.exp(2j * np.pi * true), axis=0)).max()
                )
        worst = np.max(np.divide(errors, bounds))
        yield Row(
            f"Noise {noise} grey levels, 7 shear angles",
            f"{np.mean(bounds):.1f} nm",
            f"{np.mean(errors):.1f} nm RMS; at worst {worst:.2f} times",
            "at most 1.5 times",
            worst <= 1.5,
        )
    yield Row(
        "Pixel locking: largest error with a period of one pixel",
        "",
        f"{max(locking):.4f} px",
        "none",
        max(locking) < 0.01,
    )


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

"""What a flow chamber adds to a scene: beads that were not washed out, a focus that creeps, and close neighbours."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from .scene import Scene

_DIFFUSION_NM2_S = 0.7e6  # A bead of half a micrometre in water, near a wall.
_CEILING_NM = 2500.0
_BEYOND_THE_FRAME_NM = 1500.0


def _diffusion_nm(scene: Scene, n: int, rng: np.random.Generator) -> Array:
    """(n, 3), from the origin."""
    step_nm = np.sqrt(2 * _DIFFUSION_NM2_S * scene.dt_s / len(scene.fields))
    return rng.normal(0, step_nm, (n, 3)).cumsum(axis=0)


def _reflected(values: Array, limits: Array | float) -> Array:
    """Folded into the range from 0 to ``limits``."""
    return limits - np.abs(values % (2 * limits) - limits)


def flight_nm(scene: Scene, start_nm: Array, n: int, rng: np.random.Generator) -> Array:
    """The next (n, 3) positions of a bead that has come free."""
    path_nm = start_nm + _diffusion_nm(scene, n, rng)
    path_nm[:, 2] = _reflected(path_nm[:, 2], _CEILING_NM)
    return path_nm


def with_floating_beads(scene: Scene, rng: np.random.Generator, count: int) -> Scene:
    """They diffuse in and out of focus, in a box a little larger than the frame, so that their number stays."""
    n = scene.xyz_nm.shape[1]
    box_nm = np.r_[np.multiply(scene.shape[::-1], scene.pixel_size_nm) + 2 * _BEYOND_THE_FRAME_NM, _CEILING_NM]
    paths = np.array([_reflected(rng.uniform(0, box_nm) + _diffusion_nm(scene, n, rng), box_nm) for _ in range(count)])
    paths[..., :2] -= _BEYOND_THE_FRAME_NM
    return replace(
        scene,
        kinds=(*scene.kinds, *["floating"] * count),
        xyz_nm=np.concatenate([scene.xyz_nm, paths]),
        looped=np.pad(scene.looped, ((0, count), (0, 0))),
        looks=None if scene.looks is None else np.vstack([scene.looks, np.ones((count, 2))]),
    )


def with_release(scene: Scene, bead: int, time_s: float, rng: np.random.Generator) -> Scene:
    """The tether of this bead breaks."""
    xyz_nm, first = scene.xyz_nm.copy(), round(time_s / scene.dt_s) * len(scene.fields)
    xyz_nm[bead, first:] = flight_nm(scene, xyz_nm[bead, first], xyz_nm.shape[1] - first, rng)
    return replace(scene, xyz_nm=xyz_nm)


def with_creeping_focus(scene: Scene, first_nm: float, last_nm: float) -> Scene:
    """All beads seem higher by this much, at the start and at the end."""
    return replace(scene, xyz_nm=scene.xyz_nm + np.linspace([0, 0, first_nm], [0, 0, last_nm], scene.xyz_nm.shape[1]))


def with_neighbour(scene: Scene, bead: int, other: int, apart_nm: Array) -> Scene:
    """The anchor of ``other`` is moved to this x and y from that of ``bead``. The two beads do not collide."""
    xyz_nm = scene.xyz_nm.copy()
    xyz_nm[other, :, :2] += apart_nm + np.mean(xyz_nm[bead, :, :2] - xyz_nm[other, :, :2], axis=0)
    return replace(scene, xyz_nm=xyz_nm)

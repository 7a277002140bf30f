"""What a whole experiment does to its tethers: they wake at their own times, and are cut."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from .scene import Scene
from .tether import Tether

_FREE_NM2_PER_S = 5e5  # The diffusion constant of a small bead near the glass.
_IN_SIGHT_S = 4.0


def awake_between(tether: Tether, on_s: float, off_s: float = np.inf) -> Tether:
    """No loop forms before ``on_s`` or after ``off_s``."""
    regimes = [(0.0, tether.tau_lf_s, tether.tau_lb_s), *sorted(tether.changes)]
    times_s = sorted({on_s, off_s, *(time_s for time_s, _, _ in regimes)} - {np.inf})
    changes = []
    for time_s in times_s:
        _, tau_lf_s, tau_lb_s = [regime for regime in regimes if regime[0] <= time_s][-1]
        changes.append((time_s, tau_lf_s if on_s <= time_s < off_s else np.inf, tau_lb_s))
    return replace(tether, tau_lf_s=changes[0][1], changes=changes[1:])


def with_loss(
    scene: Scene, rng: np.random.Generator, looped_s: float, unlooped_s: float = np.inf, in_sight_s: float = _IN_SIGHT_S
) -> Scene:
    """Tethers are cut after these mean times in each state. The bead then floats away, and is soon out of sight."""
    xyz_nm, looped, step_s = scene.xyz_nm.copy(), scene.looped.copy(), scene.dt_s / len(scene.fields)
    for bead in np.flatnonzero(np.isin(scene.kinds, ("looping", "unlooped"))):
        hazard = np.cumsum(step_s / np.where(looped[bead] > 0, looped_s, unlooped_s))
        if (cut := int(np.searchsorted(hazard, rng.exponential())) + 1) < len(hazard):
            xyz_nm[bead, cut:] = _flight(
                xyz_nm[bead, cut - 1], len(hazard) - cut, round(in_sight_s / step_s), step_s, rng
            )
            looped[bead, cut:] = -1
    return replace(scene, xyz_nm=xyz_nm, looped=looped)


def _flight(start_nm: Array, n: int, n_in_sight: int, step_s: float, rng: np.random.Generator) -> Array:
    path_nm = start_nm + np.cumsum(rng.normal(0, np.sqrt(2 * _FREE_NM2_PER_S * step_s), (n, 3)), axis=0)
    path_nm[:, 2] = np.abs(path_nm[:, 2])
    path_nm[n_in_sight:] = np.nan
    return path_nm

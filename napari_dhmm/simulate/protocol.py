"""What a whole experiment does to its tethers: they wake at their own times, and are cut."""

from dataclasses import replace

import numpy as np

from .chamber import flight_nm
from .scene import Scene
from .tether import Tether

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
            xyz_nm[bead, cut:] = flight_nm(scene, xyz_nm[bead, cut - 1], len(hazard) - cut, rng)
            xyz_nm[bead, cut + round(in_sight_s / step_s) :] = np.nan
            looped[bead, cut:] = -1
    return replace(scene, xyz_nm=xyz_nm, looped=looped)

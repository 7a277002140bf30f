"""The paper's step model: a cubic mean, sigmoid widths and a moment-matched truncated Gaussian."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, log_ndtr

from ...arrays import Array, length
from .steps import TABLE_NODES, Equilibrium, draw_walk, step_table

_EQUILIBRIUM_STEPS = 200_000


def sigmoid(rho_nm: Array, height: float, middle: float, width: float, base: float) -> Array:
    return height * expit((middle - rho_nm) / width) + base


def match_truncated_gaussian(mean: Array, sd: Array, cutoff: float) -> tuple[Array, Array, Array]:
    """Centre, width and ln(kept mass) of the Gaussian that has this mean and SD once cut at ``cutoff`` (Appendix B)."""
    cuts = np.linspace(-3, 9, 4000)  # The cutoff in widths from the centre.
    hazard = np.exp(-0.5 * cuts**2 - log_ndtr(cuts)) / np.sqrt(2 * np.pi)
    shrink = np.sqrt(1 - hazard * (cuts + hazard))
    clearance = (cuts + hazard) / shrink
    # No truncated Gaussian has its mean within one SD of the cutoff.
    wanted = np.maximum((cutoff - mean) / sd, clearance[0])
    cut = np.where(wanted < clearance[-1], np.interp(wanted, clearance, cuts), wanted)
    width = sd / np.interp(cut, cuts, shrink)
    return cutoff - cut * width, width, log_ndtr(cut)


@dataclass(frozen=True)
class PaperStep:
    """The paper's equation 7, in nm. ``a`` gives the mean shift; ``b`` and ``c`` the SD along and across the radius."""

    a: tuple[float, ...]
    b: tuple[float, ...]
    c: tuple[float, ...]
    rho_max_nm: float

    def moments(self, rho_nm: Array) -> tuple[Array, Array, Array]:
        return np.polynomial.polynomial.polyval(rho_nm, self.a), sigmoid(rho_nm, *self.b), sigmoid(rho_nm, *self.c)

    @cached_property
    def table(self) -> Array:
        # Only the radial component is cut off, so a step can start somewhat beyond rho_max.
        rho = np.linspace(0, 1.25 * self.rho_max_nm, TABLE_NODES)
        shift, sd_along, sd_across = self.moments(rho)
        centre, width, ln_mass = match_truncated_gaussian(rho + shift, sd_along, self.rho_max_nm)
        return step_table(rho[-1], centre, width, sd_across, ln_mass, self.rho_max_nm, 0.0)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        xy = draw_walk(self.table, _EQUILIBRIUM_STEPS, np.random.default_rng(0))
        rho = length(xy)
        counts, edges = np.histogram(rho, 200, (0, self.rho_max_nm))
        variance = np.mean(rho**2)
        correlation = np.sum(xy[1:] * xy[:-1]) / len(xy) / variance
        return Equilibrium(edges, np.r_[0, np.cumsum(counts)] / len(rho), float(np.sqrt(variance)), float(correlation))

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "paper", "a": list(self.a), "b": list(self.b), "c": list(self.c), "rho_max_nm": self.rho_max_nm}


# Appendix B as printed. The unlooped rho_max is not printed; 850 nm is our choice.
BEAUSANG_UNLOOPED = PaperStep(
    (0.0, -0.068, -5.0e-4, 1.52e-7), (35.1, 161.75, 242.3, 100.16), (37.11, 159.8, 444.88, 180.72), 850.0
)
BEAUSANG_LOOPED = PaperStep(
    (0.0, -0.238, -7.9e-4, 6.30e-8), (30.6, 107.95, 173.8, 66.42), (11.43, 126.3, 177.06, 67.86), 450.0
)

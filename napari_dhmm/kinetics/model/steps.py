"""Steps in the rotated frame of the paper, and the look-up table that every step model reduces to."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...arrays import Array, length
from ...compiling import inner, kernel

TABLE_NODES = 256
WALL_POWER = 6


@dataclass(frozen=True)
class Steps:
    """Step t goes from point t to point t + 1, turned so that it starts on the x axis. All arrays are (n,).

    Several fields are laid end to end; ``starts`` holds the index at which each begins.
    """

    rho_nm: Array
    along_nm: Array
    across_nm: Array
    starts: Array

    @classmethod
    def of(cls, fields: Array) -> "Steps":
        """From (n_fields, n, 2) positions about the anchor; NaN is a gap."""
        fields = np.asarray(fields, float)
        n_fields, n, _ = fields.shape
        rho = length(fields)
        along, across = np.full((2, n_fields, n), np.nan)
        for field in range(n_fields):
            rotate(np.ascontiguousarray(fields[field]), rho[field], along[field], across[field])
        return cls(rho.ravel(), along.ravel(), across.ravel(), np.arange(n_fields) * n)

    @property
    def known(self) -> Array:
        return np.isfinite(self.along_nm)

    @property
    def weight(self) -> float:
        """Fields watch one molecule, so their log-likelihoods are averaged, not added."""
        return 1 / len(self.starts)


@kernel
def rotate(xy: Array, rho: Array, along: Array, across: Array) -> None:
    for t in range(len(xy) - 1):
        cos, sin = (1.0, 0.0) if rho[t] == 0 else (xy[t, 0] / rho[t], xy[t, 1] / rho[t])
        along[t] = cos * xy[t + 1, 0] + sin * xy[t + 1, 1]
        across[t] = cos * xy[t + 1, 1] - sin * xy[t + 1, 0]


@dataclass(frozen=True)
class Equilibrium:
    """Where a bead in one state is found: ``cumulative`` is P(rho < ``rho_nm``)."""

    rho_nm: Array
    cumulative: Array
    rms_nm: float
    lag_one_correlation: float

    def fraction_inside(self, rho_nm: float) -> float:
        return float(np.interp(rho_nm, self.rho_nm, self.cumulative))

    def correlation_time_s(self, dt_s: float) -> float:
        return -dt_s / math.log(min(max(self.lag_one_correlation, 1e-3), 0.9999))


class StepModel(Protocol):
    """The motion of a bead in one state."""

    @property
    def rho_max_nm(self) -> float: ...

    @property
    def table(self) -> Array: ...

    @property
    def equilibrium(self) -> Equilibrium: ...

    def to_dict(self) -> dict[str, Any]: ...


def step_table(
    reach_nm: float, mean: Array, sd_along: Array, sd_across: Array, ln_mass: Array, cutoff_nm: float, wall: float
) -> Array:
    """Pack a Gaussian step, given at TABLE_NODES radii from 0 to ``reach_nm``, with its cutoff and its soft wall.

    ``ln_mass`` is ln of the share of the Gaussian that cutoff and wall leave. The last row holds the scalars.
    """
    ln_norm = np.log(2 * np.pi * sd_along * sd_across) + ln_mass
    nodes = np.column_stack([mean, 1 / sd_along, 1 / sd_across, ln_norm])
    return np.vstack([nodes, [(TABLE_NODES - 1) / reach_nm, cutoff_nm, wall, 0.0]])


@inner
def look_up(table: Array, rho: float) -> tuple[float, float, float, float]:
    """Mean, inverse SD along, inverse SD across and ln of the normalisation, for a step that starts at rho."""
    position = min(rho * table[TABLE_NODES, 0], TABLE_NODES - 1.0)
    node = min(int(position), TABLE_NODES - 2)
    share = position - node
    return (
        table[node, 0] + share * (table[node + 1, 0] - table[node, 0]),
        table[node, 1] + share * (table[node + 1, 1] - table[node, 1]),
        table[node, 2] + share * (table[node + 1, 2] - table[node, 2]),
        table[node, 3] + share * (table[node + 1, 3] - table[node, 3]),
    )


@kernel
def step_densities(tables: Array, rho: Array, along: Array, across: Array, floor: float) -> Array:
    """(n, n_states) densities in 1/nm^2 (the paper's equations 8 to 10); 1 where the step is unknown."""
    densities = np.empty((len(rho), len(tables)))
    for state in range(len(tables)):
        table = tables[state]
        cutoff, wall = table[TABLE_NODES, 1], table[TABLE_NODES, 2]
        for t in range(len(rho)):
            if math.isnan(along[t]):
                densities[t, state] = 1.0
                continue
            mean, per_along, per_across, ln_norm = look_up(table, rho[t])
            exponent = -0.5 * (((along[t] - mean) * per_along) ** 2 + (across[t] * per_across) ** 2) - ln_norm
            exponent -= wall * (along[t] ** 2 + across[t] ** 2) ** (WALL_POWER // 2)
            densities[t, state] = floor + (math.exp(exponent) if along[t] <= cutoff else 0.0)
    return densities


@inner
def draw_step(table: Array, x: float, y: float, rng: np.random.Generator) -> tuple[float, float]:
    """The next position. As in the paper, a step that ends beyond the cutoff is drawn again."""
    rho = math.sqrt(x * x + y * y)
    cos, sin = (1.0, 0.0) if rho == 0 else (x / rho, y / rho)
    mean, per_along, per_across, _ = look_up(table, rho)
    cutoff, wall = table[TABLE_NODES, 1], table[TABLE_NODES, 2]
    for _attempt in range(10_000):
        along = mean + rng.standard_normal() / per_along
        across = rng.standard_normal() / per_across
        squared = along * along + across * across
        if squared <= cutoff * cutoff and (wall == 0 or rng.random() < math.exp(-wall * squared ** (WALL_POWER // 2))):
            return cos * along - sin * across, sin * along + cos * across
    return 0.8 * x, 0.8 * y  # So far behind the wall that only the way back is possible.


@kernel
def draw_walk(table: Array, n: int, rng: np.random.Generator) -> Array:
    xy, x, y = np.empty((n, 2)), 0.0, 0.0
    for t in range(n):
        xy[t, 0], xy[t, 1] = x, y
        x, y = draw_step(table, x, y, rng)
    return xy

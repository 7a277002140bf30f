"""What the rates imply at equilibrium: occupancies, lifetimes and the rates between levels (Method, equation 10)."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .graph import StateGraph, equilibrium


@dataclass(frozen=True)
class Flows:
    """The traffic between the K levels of a tether that is awake. There may be leading axes, for many sets of rates.

    Attributes
    ----------
    occupancy : (..., K)
        The share of the time in each level.
    moves_per_s : (..., K, K)
        How often each move is made, indexed [from, to].
    openness : (K, K)
        The share of the time in which the gate allows each.
    """

    occupancy: Array
    moves_per_s: Array
    openness: Array

    @classmethod
    def of(cls, graph: StateGraph, values: Array, openness: Array, shares_of_the_time: Array) -> "Flows":
        """Average over the periods, each of which takes this share of the time."""
        generator = graph.generator(values, openness)
        occupancy = equilibrium(generator) * shares_of_the_time[:, None]
        moves_per_s = np.sum(occupancy[..., None] * generator, axis=-3)
        in_level = np.eye(len(openness))[graph.levels[graph.switches]]
        by_level = np.tensordot(moves_per_s, np.einsum("ik,jl->ijkl", in_level, in_level))
        return cls(np.tensordot(occupancy.sum(axis=-2), in_level, 1), by_level, openness)

    @property
    def looped_share(self) -> Array:
        return self.occupancy[..., 1:].sum(axis=-1)

    @property
    def mean_dwell_s(self) -> Array:
        """Return it for each level. It is the share of the time in a level over the flux that leaves it."""
        return self.occupancy / self.moves_per_s.sum(axis=-1)

    @property
    def rates_per_s(self) -> Array:
        """Return the (..., K, K) rates while the gate is open, over all kinds of dwell."""
        return self.moves_per_s / self.openness / self.occupancy[..., None]

    @property
    def tau_lf_s(self) -> Array:
        return 1 / self.rates_per_s[..., 0, :].sum(axis=-1)

    @property
    def tau_lb_s(self) -> Array:
        return self.looped_share / self.moves_per_s[..., 0].sum(axis=-1)

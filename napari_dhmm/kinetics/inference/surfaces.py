"""The objective on a grid of two factors, one on all rates of forming a loop and one on all of breaking it.

Each bead's likelihood is computed on that grid once. What follows then needs no trace: the profile likelihood of the
pool or of any of its beads, rates that differ from bead to bead, and a live run's updates (Method, equation 11).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from ...arrays import Array, ln_sum
from ...threads import in_threads
from ..dataset import Dataset
from ..model.graph import Role
from ..model.transitions import MOST_LEAVING, Kinetics
from .chains import Chains, Recursion
from .many_rates import backward_at_many_rates

# In ln of the factor. They are close together where the pooled rates will lie. No recording tells the lowest from zero.
_OFFSETS = np.array([-7.5, -5.2, -3.6, -2.4, -1.5, -0.85, -0.35, 0, 0.35, 0.8, 1.3, 1.85, 2.4, 2.95, 3.5, 4.0])
OWN_FACTORS = np.linspace(-3, 3, 81)  # In ln. A bead's own factors are summed over these.
_IMPOSSIBLE = -1e9


@dataclass(frozen=True)
class Grid:
    """``kinetics`` is the centre, and ``forming`` and ``breaking`` are ln of the factors along the two axes."""

    kinetics: Kinetics
    forming: Array
    breaking: Array

    @classmethod
    def around(cls, kinetics: Kinetics, dataset: Dataset) -> "Grid":
        """A level that was never left is put at one exit in all the time that was seen."""
        flows, fastest_per_s = kinetics.flows(), MOST_LEAVING / 2 / max(bead.dt_s for bead in dataset.beads)
        leaving_per_s = 1 / np.array([flows.tau_lf_s, flows.tau_lb_s])
        centre_per_s = np.clip(leaving_per_s, 1 / dataset.seen_s, fastest_per_s / 2)
        shares_of_the_room = np.minimum(np.log(fastest_per_s / centre_per_s) / _OFFSETS[-1], 1)
        axes = [np.where(_OFFSETS > 0, _OFFSETS * share, _OFFSETS) for share in shares_of_the_room]
        return cls(kinetics.scaled(*np.log(centre_per_s / leaving_per_s)), *axes)

    @property
    def limits(self) -> Array:
        return np.array([self.forming[[0, -1]], self.breaking[[0, -1]]])

    @cached_property
    def everywhere(self) -> Kinetics:
        """Give the kinetics at all points of the grid, in one row."""
        forming, breaking = np.meshgrid(self.forming, self.breaking, indexing="ij")
        return self.kinetics.scaled(forming.ravel(), breaking.ravel())

    @cached_property
    def _splines(self) -> list[CubicSpline]:
        return [CubicSpline(axis, np.eye(len(axis))) for axis in (self.forming, self.breaking)]

    def interpolated(self, surfaces: Array, forming: Array, breaking: Array) -> Array:
        """Evaluate (..., n_forming, n_breaking) surfaces at (..., n) other factors. They are level beyond the grid."""
        across = self._splines[0](np.clip(forming, *self.limits[0]))
        along = self._splines[1](np.clip(breaking, *self.limits[1]))
        return across @ surfaces @ along.swapaxes(-1, -2)


@dataclass(frozen=True)
class OnAGrid:
    """Runs the chains of one dataset at every point of a grid."""

    dataset: Dataset
    grid: Grid

    @cached_property
    def _at_the_centre(self) -> Recursion:
        return Recursion(self.dataset, self.grid.kinetics)

    @cached_property
    def everywhere(self) -> Recursion:
        return Recursion(self.dataset, self.grid.everywhere)

    def by_first_state(self, chains: Chains, end: Array | None = None) -> Array:
        """Return the (n_chains, n_forming, n_breaking, n_states) ln P, given each first state."""
        lattice, transitions = self._at_the_centre.lattice(chains), self.everywhere.transitions(chains)
        if end is not None:
            lattice = lattice._replace(end=np.tile(end, (len(chains), 1)))
        ln_p = backward_at_many_rates(lattice, np.moveaxis(transitions.chances, 0, -1).copy()).swapaxes(1, 2)
        return ln_p.reshape(len(chains), len(self.grid.forming), len(self.grid.breaking), -1)


@dataclass(frozen=True)
class Surfaces:
    """ln of each bead's likelihood in each class of tether, summed over its readings.

    Attributes
    ----------
    active : (n_beads, n_forming, n_breaking)
        If it can loop.
    inactive, junk : (n_beads,)
        If it is sound but never loops, and if it is junk. The share of junk is in all three, but that of inactive
        tethers is in none.
    """

    grid: Grid
    active: Array
    inactive: Array
    junk: Array

    @classmethod
    def of(cls, dataset: Dataset, kinetics: Kinetics, all_chains: Sequence[Chains], ln_evidence: Array) -> "Surfaces":
        """``ln_evidence`` is that of each reading at these kinetics, and for junk it is the same at any."""
        grid = Grid.around(kinetics, dataset)
        on_the_grid = OnAGrid(dataset, grid)
        share = kinetics.factor("inactive") if kinetics.scheme.has_inactive_tethers else 0.0

        def if_active_and_if_not(chains: Chains) -> tuple[Array, Array]:
            transitions, ln_p = on_the_grid.everywhere.transitions(chains), on_the_grid.by_first_state(chains)
            ln_p += chains.ln_weights[:, None, None, None] + np.log(transitions.start + 1e-300).reshape(ln_p.shape[1:])
            never_loops = np.tile(transitions.graph.has_role(Role.INACTIVE), transitions.n_views)
            if_not = ln_sum(ln_p[:, 0, 0, never_loops]) - np.log(share) if share else np.full(len(chains), _IMPOSSIBLE)
            return ln_sum(ln_p[..., ~never_loops]) - np.log1p(-share), if_not

        active = np.full((len(dataset), len(grid.forming), len(grid.breaking)), -np.inf)
        inactive, junk = np.full((2, len(dataset)), _IMPOSSIBLE)
        sound = [chains for chains in all_chains if not chains.makeup.junk]
        for chains, (if_active, if_not) in zip(sound, in_threads(if_active_and_if_not, sound), strict=True):
            np.logaddexp.at(active, chains.beads, if_active)
            np.logaddexp.at(inactive, chains.beads, if_not)
        beads = np.concatenate([chains.beads for chains in all_chains])
        is_junk = np.concatenate([np.full(len(chains), chains.makeup.junk) for chains in all_chains])
        np.logaddexp.at(junk, beads[is_junk], ln_evidence[is_junk])
        return cls(grid, np.maximum(active, _IMPOSSIBLE), inactive, junk)

    def __len__(self) -> int:
        return len(self.active)

    def of_beads(self, beads: Array) -> "Surfaces":
        return replace(self, active=self.active[beads], inactive=self.inactive[beads], junk=self.junk[beads])

    def without(self, beads: Array) -> "Surfaces":
        """Make the marked beads junk for certain, so that they say nothing of the rates."""
        active = np.where(beads[:, None, None], _IMPOSSIBLE, self.active)
        inactive, junk = np.where(beads, _IMPOSSIBLE, self.inactive), np.where(beads, 0.0, self.junk)
        return replace(self, active=active, inactive=inactive, junk=junk)

    @cached_property
    def _on_own_factors(self) -> tuple[Array, Array]:
        """Return each bead's likelihood on OWN_FACTORS over its maximum, and ln of that maximum."""
        ln_p = self.grid.interpolated(self.active, OWN_FACTORS, OWN_FACTORS)
        maxima = ln_p.max(axis=(1, 2))
        ln_p -= maxima[:, None, None]  # It is the largest array of a large field, so all is done in place.
        return np.exp(np.maximum(ln_p, -60, out=ln_p), out=ln_p), maxima

    def ln_active(self, forming: Array, breaking: Array, spread: Array | None = None) -> Array:
        """Return the (n_beads, n_forming, n_breaking) ln likelihoods at these shared factors.

        With a ``spread``, which is an SD in ln for each axis, every bead has factors of its own about the shared ones.
        """
        if spread is None:
            return self.grid.interpolated(self.active, forming, breaking)
        likelihoods, maxima = self._on_own_factors
        mean = _normal(forming, spread[0]) @ likelihoods @ _normal(breaking, spread[1]).T
        return np.log(mean) + maxima[:, None, None]

    def ln_active_in_step(self, factor: float, spread: float) -> Array:
        """Return the (n_beads,) ln likelihoods if a bead that is fast in one rate is as fast in the other."""
        likelihoods, maxima = self._on_own_factors
        return np.log(np.einsum("bii->bi", likelihoods) @ _normal(np.array([factor]), spread)[0]) + maxima

    def total(self, ln_active: Array, active_shares: Array) -> Array:
        """Sum over the classes and the beads. ``ln_active`` is (n_beads, ...), and the result is (..., n_shares)."""
        flat = ln_active.reshape(len(self), -1)
        largest = np.maximum(flat.max(axis=1), np.maximum(self.inactive, self.junk))
        active = np.exp(np.maximum(flat - largest[:, None], -700))
        inactive, junk = np.exp(self.inactive - largest), np.exp(self.junk - largest)
        totals = [
            np.log(share * active + ((1 - share) * inactive + junk)[:, None]).sum(axis=0) for share in active_shares
        ]
        return np.reshape(np.transpose(totals), (*ln_active.shape[1:], -1)) + largest.sum()

    def classes(self, ln_active: Array, active_share: float) -> Array:
        """Return the (3, n_beads) probabilities that each bead is active, inactive and junk."""
        ln_inactive = self.inactive + np.log(max(1 - active_share, 1e-300))
        return softmax([ln_active + np.log(active_share), ln_inactive, self.junk], axis=0)

    def own_factors(self, shared: Array, spread: Array) -> Array:
        """Return each bead's most probable ln factors on forming and on breaking, as (n_beads, 2)."""
        prior = _normal(shared[:1], spread[0]).T * _normal(shared[1:2], spread[1])
        best = np.argmax((self._on_own_factors[0] * prior).reshape(len(self), -1), axis=1)
        return np.minimum(OWN_FACTORS[np.transpose(np.divmod(best, len(OWN_FACTORS)))], self.grid.limits[:, 1])


def _normal(means: Array, sd: float) -> Array:
    """Return the (n_means, OWN_FACTORS) weights of normal distributions."""
    return softmax(-(((OWN_FACTORS - means[:, None]) / sd) ** 2) / 2, axis=1)

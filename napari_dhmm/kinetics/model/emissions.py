"""Step models that all beads share, and the three numbers by which each bead departs from them.

A state's parameters are (coupling, stiffness, wall). The coupling ties a position to the last one, and so sets the
size of the steps; the other two set the range. Without a wall the equilibrium density is exp(-stiffness rho^2).

A bead's effects are (scale, mobility, softness). All its lengths are exp(scale) times the shared ones. Its steps are a
further exp(mobility) times as long, as a smaller bead's are. Softness adds to the stiffness, and so says how gently
its range ends: real beads differ in that by far more than states do. Measured in a unit that follows its steps, every
bead has the same coupling, which is what lets ``WallMoments`` serve all beads at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from .step_models import Model
from .steps import WALL_POWER
from .wall_step import WallStep

N_EFFECTS = 3
_POWERS = np.array([2, 2, WALL_POWER])  # Of length, in the unit of each parameter.
_LARGEST_CHANGE = 0.2  # In one Newton step: of an effect, and of a state's step density in SDs of one step.
_LEAST_STIFFNESS = -5.0  # Times that of a harmonic tether. Far below it, the stiffness no longer changes the density.


@dataclass(frozen=True)
class Emissions:
    """``values`` is (K, 3), with lengths in units of ``reach_nm``. Effects are (n, 3) throughout, for n beads."""

    values: Array
    reach_nm: float

    @classmethod
    def harmonic(cls, moments: Array, reach_nm: float) -> "Emissions":
        """From (K, 3) means of r'.r', r.r' and r.r over steps from r' to r, in nm^2."""
        before, across, after = moments.T / reach_nm**2
        pull = np.clip(across / before, 0.0, 0.99)
        precision = 1 / np.maximum(after - pull * across, 2e-5)
        return cls(np.column_stack([pull * precision, (1 - pull**2) * precision, 0 * pull]), reach_nm)

    def __len__(self) -> int:
        return len(self.values)

    def with_reach(self, reach_nm: float) -> "Emissions":
        return Emissions(self.values * (reach_nm / self.reach_nm) ** _POWERS, reach_nm)

    def at_twice_the_step(self, correlations: Array) -> "Emissions":
        """Exact for harmonic states with these (K,) correlations from one position to the next."""
        values = self.values.copy()
        values[:, 0] *= np.abs(correlations) / (1 + correlations**2)
        return Emissions(values, self.reach_nm)

    def units_nm(self, effects: Array) -> Array:
        return self.reach_nm * np.exp(effects[:, 0] + effects[:, 1])

    @cached_property
    def _harmonic_stiffness(self) -> Array:
        """(K,), for each state's range."""
        return np.array(
            [WallStep(tuple(theta), 1.0).equilibrium.rms_nm ** -2 for theta in _as_thetas(self.values).tolist()]
        )

    @cached_property
    def _per_softness(self) -> Array:
        """(K, 3), such that the ranges of all states change about alike."""
        leverage = _by_stiffness(self.values)
        return np.outer(self._harmonic_stiffness * leverage.min() / leverage, [0, 1, 0])

    def _of_beads(self, effects: Array) -> tuple[Array, Array]:
        """(n, K, 3) parameters in each bead's unit, and the (n, 1, 3) factors that convert to it."""
        factors = np.exp(effects[:, 1, None, None] * _POWERS * [0, 1, 1])
        return (self.values + effects[:, 2, None, None] * self._per_softness) * factors, factors

    def thetas(self, effects: Array) -> Array:
        """(n, K, 3) parameters of ``WallStep``, in each bead's unit."""
        return _as_thetas(self._of_beads(effects)[0])

    def jacobian(self, effects: Array) -> Array:
        """(n, K, 3, 3 K + 3): the derivatives of theta by all shared parameters, and then by the bead's effects."""
        parameters, factors = self._of_beads(effects)
        coupling, stiffness = parameters[..., 0], parameters[..., 1]
        outer = np.zeros((*parameters.shape, 3))
        outer[..., 0, 0], outer[..., 2, 2] = 2, 1
        outer[..., 1, 0], outer[..., 1, 1] = coupling / np.hypot(stiffness / 2, coupling), _by_stiffness(parameters)
        inner = np.zeros((*parameters.shape, self.values.size + N_EFFECTS))
        for state in range(len(self)):
            inner[:, state, :, 3 * state : 3 * state + 3] = factors * np.eye(3)
        inner[..., -3] = -_POWERS * self.values * factors
        inner[..., 0, -2] = -2 * coupling
        inner[..., -1] = self._per_softness * factors
        return outer @ inner

    def model(self, dt_s: float, effects: Array) -> Model:
        """Of the bead with these (3,) effects."""
        unit_nm, thetas = float(self.units_nm(effects[None])[0]), self.thetas(effects[None])[0]
        return Model(dt_s, tuple(WallStep(tuple(theta), unit_nm) for theta in thetas.tolist()))

    def improved(self, gradient: Array, information: Array, steps: Array) -> tuple["Emissions", Array]:
        """The M-step, as one Newton step: the new emissions, and the (n, 3) change of the effects.

        ``gradient`` and ``information`` are per bead, ordered as ``jacobian``. ``steps`` counts those in each state.
        The effects are eliminated bead by bead (the Schur complement).
        """
        n = self.values.size
        inverse = np.linalg.inv(information[:, n:, n:])
        response = inverse @ information[:, n:, :n]  # How the best effects move against the shared parameters.
        total = np.sum(gradient[:, :n] - np.einsum("bez,be->bz", response, gradient[:, n:]), axis=0)
        move = self._allowed_move(total, np.sum(information[:, :n, :n] - information[:, :n, n:] @ response, axis=0))
        per_state = (move * (information[:, :n, :n].sum(axis=0) @ move)).reshape(-1, 3).sum(axis=1)
        move /= max(np.sqrt(np.abs(per_state) / np.maximum(steps, 1e-300)).max() / _LARGEST_CHANGE, 1.0)
        change = np.einsum("bef,bf->be", inverse, gradient[:, n:]) - response @ move
        change /= np.maximum(np.abs(change).max(axis=1, keepdims=True) / _LARGEST_CHANGE, 1.0)
        return Emissions(self.values + move.reshape(-1, 3), self.reach_nm), change

    def _allowed_move(self, gradient: Array, information: Array) -> Array:
        """The Newton step, held at the bounds: no wall is negative, and no stiffness runs away."""
        lowest = np.outer(self._harmonic_stiffness, [-np.inf, _LEAST_STIFFNESS, 0])
        room, held = (lowest - self.values).ravel(), np.zeros(self.values.size, bool)
        information = information + np.diag(1e-10 * np.abs(np.diag(information)) + 1e-30)
        while True:
            move, free = np.where(held, room, 0.0), ~held
            move[free] = np.linalg.solve(information[np.ix_(free, free)], (gradient - information @ move)[free])
            if not (beyond := free & (move < room)).any():
                return move
            held |= beyond


def _by_stiffness(parameters: Array) -> Array:
    """The derivative of theta[1]."""
    return 0.5 + parameters[..., 1] / np.hypot(2 * parameters[..., 1], 4 * parameters[..., 0])


def _as_thetas(parameters: Array) -> Array:
    coupling, stiffness, wall = np.moveaxis(parameters, -1, 0)
    return np.stack([2 * coupling, stiffness / 2 + np.hypot(stiffness / 2, coupling), wall], axis=-1)

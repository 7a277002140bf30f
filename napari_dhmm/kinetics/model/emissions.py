"""Step models that all beads share, and the two numbers by which each bead departs from them.

A state's shape is (coupling, stiffness, wall). The coupling ties a position to the last one, and so sets the size
of the steps; the other two set the range. Without a wall the equilibrium density is exp(-stiffness rho^2).

A bead's effects are (scale, mobility). All its lengths are exp(scale) times the shared ones, and its steps are a
further exp(mobility) times as long, as a smaller bead's are. Measured in a unit that follows its steps, every bead
has the same coupling, which is what lets ``WallMoments`` serve all beads at once.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .step_models import Model
from .steps import WALL_POWER
from .wall_step import WallStep

N_EFFECTS = 2
_POWERS = np.array([2, 2, WALL_POWER])  # Of length, in the unit of each part of a shape.
_LARGEST_CHANGE = 0.2  # In one Newton step: of an effect, and of a state's step density in SDs of one step.


@dataclass(frozen=True)
class Shapes:
    """``values`` is (n_states, 3), with lengths in units of ``reach_nm``. Effects are (n, 2) throughout."""

    values: Array
    reach_nm: float

    @classmethod
    def harmonic(cls, moments: Array, reach_nm: float) -> "Shapes":
        """From (n_states, 3) means of r'.r', r.r' and r.r over steps from r' to r, in nm^2."""
        before, across, after = moments.T / reach_nm**2
        pull = np.clip(across / before, 0.0, 0.99)
        precision = 1 / np.maximum(after - pull * across, 2e-5)
        return cls(np.column_stack([pull * precision, (1 - pull**2) * precision, 0 * pull]), reach_nm)

    def __len__(self) -> int:
        return len(self.values)

    def with_reach(self, reach_nm: float) -> "Shapes":
        return Shapes(self.values * (reach_nm / self.reach_nm) ** _POWERS, reach_nm)

    def at_twice_the_step(self, memories: Array) -> "Shapes":
        """Exact for harmonic states with these correlations from one position to the next."""
        values = self.values.copy()
        values[:, 0] *= np.abs(memories) / (1 + memories**2)
        return Shapes(values, self.reach_nm)

    def units_nm(self, effects: Array) -> Array:
        return self.reach_nm * np.exp(effects.sum(axis=1))

    def _own(self, effects: Array) -> tuple[Array, Array]:
        """(n, n_states, 3) shapes in each bead's unit, and the (n, 1, 3) factors that give them."""
        factors = np.exp(effects[:, 1, None, None] * _POWERS * [0, 1, 1])
        return self.values * factors, factors

    def thetas(self, effects: Array) -> Array:
        """(n, n_states, 3) parameters of ``WallStep``, in each bead's unit."""
        coupling, stiffness, wall = np.moveaxis(self._own(effects)[0], -1, 0)
        return np.stack([2 * coupling, stiffness / 2 + np.hypot(stiffness / 2, coupling), wall], axis=-1)

    def slopes(self, effects: Array) -> Array:
        """(n, n_states, 3, 3 n_states + 2) derivatives of theta by all shapes and by the bead's effects."""
        own, factors = self._own(effects)
        coupling, stiffness = own[..., 0], own[..., 1]
        root = np.hypot(stiffness / 2, coupling)
        by_own = np.zeros((*own.shape, 3))
        by_own[..., 0, 0], by_own[..., 2, 2] = 2, 1
        by_own[..., 1, 0], by_own[..., 1, 1] = coupling / root, 0.5 + stiffness / (4 * root)
        of_own = np.zeros((*own.shape, self.values.size + N_EFFECTS))
        for state in range(len(self)):
            of_own[:, state, :, 3 * state : 3 * state + 3] = factors * np.eye(3)
        of_own[..., -2] = -_POWERS * own
        of_own[..., 0, -1] = -2 * coupling
        return by_own @ of_own

    def model(self, dt_s: float, effects: Array | None = None) -> Model:
        """Of the bead with these (2,) effects, or of the typical bead."""
        one = np.zeros((1, N_EFFECTS)) if effects is None else effects[None]
        unit_nm = float(self.units_nm(one)[0])
        return Model(dt_s, tuple(WallStep(tuple(theta), unit_nm) for theta in self.thetas(one)[0].tolist()))

    def improved(self, score: Array, information: Array, weights: Array, steps: Array) -> tuple["Shapes", Array]:
        """One Newton step for all shapes and effects together: the new shapes, and the change of the effects.

        ``score`` and ``information`` are per bead, ordered as ``slopes``, with the prior on the effects in them.
        ``weights`` is how much each bead counts, and ``steps`` the number of steps in each state.
        """
        n = self.values.size
        inverse = np.linalg.inv(information[:, n:, n:])
        response = inverse @ information[:, n:, :n]  # How the best effects move against the shapes.
        slope = weights @ (score[:, :n] - np.einsum("bez,be->bz", response, score[:, n:]))
        curvature = np.tensordot(weights, information[:, :n, :n] - information[:, :n, n:] @ response, 1)
        move = self._allowed_move(slope, curvature)
        per_state = (move * (np.tensordot(weights, information[:, :n, :n], 1) @ move)).reshape(-1, 3).sum(axis=1)
        largest = np.sqrt(np.abs(per_state) / np.maximum(steps, 1e-300)).max()
        move /= max(largest / _LARGEST_CHANGE, 1.0)
        change = np.einsum("bef,bf->be", inverse, score[:, n:]) - response @ move
        return Shapes(self.values + move.reshape(-1, 3), self.reach_nm), change.clip(-_LARGEST_CHANGE, _LARGEST_CHANGE)

    def _allowed_move(self, slope: Array, curvature: Array) -> Array:
        """The Newton step, with any wall that would turn negative put at zero."""
        values = self.values.ravel()
        curvature = curvature + np.diag(1e-10 * np.abs(np.diag(curvature)) + 1e-30)
        is_wall, held = np.arange(len(values)) % 3 == 2, np.zeros(len(values), bool)
        while True:
            move, free = np.where(held, -values, 0.0), ~held
            move[free] = np.linalg.solve(curvature[np.ix_(free, free)], (slope - curvature @ move)[free])
            negative = is_wall & free & (values + move < 0)
            if not negative.any():
                return move
            held |= negative

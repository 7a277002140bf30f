"""The ways in which each bead can be matched to the shared levels, and how probable each is.

A bead that keeps one range may be small and unlooped, or typical and looped. Each such *reading* has its own effects
and is refined on its own. ln P is nearly a parabola in the effects, so they are integrated out in closed form.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .learning.expectation import Expectation
from .learning.sizes import MOBILITY_SD, Spread

_NEGLIGIBLE = 12.0  # In ln P, below a bead's best reading.
_SAME_SCALE = 0.03  # Half the smallest gap between states.
_STAYS = 0.98  # Share of a bead's steps in one state.
_SPREAD_ITERATIONS = 5


@dataclass(frozen=True)
class Readings:
    """``bead`` is the index of each reading's bead, in ascending order; ``effects`` is (n, 2)."""

    bead: Array
    effects: Array

    @classmethod
    def one_each(cls, effects: Array) -> "Readings":
        return cls(np.arange(len(effects)), effects)

    def ln_sum(self, ln_values: Array) -> Array:
        """For each reading, ln of the sum over all readings of its bead."""
        return np.logaddexp.reduceat(ln_values, np.flatnonzero(np.diff(self.bead, prepend=-1)))[self.bead]

    def per_bead(self, values: Array) -> Array:
        return np.bincount(self.bead, values)

    def best(self, weights: Array) -> Array:
        """For each bead, the index of its most probable reading."""
        order = np.lexsort((-weights, self.bead))
        return order[np.diff(self.bead[order], prepend=-1) > 0]


@dataclass(frozen=True)
class Weighing:
    """Per reading. ``ln_peak`` is ln P with the scale free, ``scale`` its best value, and ``variance`` its error.

    ``ln_typical`` is the evidence for the reading as a typical bead. ``typical`` and ``odd`` are its probabilities
    as either kind; over the readings of a bead they add up to 1.
    """

    ln_peak: Array
    scale: Array
    variance: Array
    ln_typical: Array
    typical: Array
    odd: Array
    spread: Spread
    ln_evidence: float

    @classmethod
    def of(cls, readings: Readings, seen: Expectation, spread: Spread) -> "Weighing":
        """Also learns the spread, starting from ``spread``."""
        mobility = readings.effects[:, 1]
        score = seen.score[:, -2:] - readings.effects * [0, MOBILITY_SD**-2]
        information = seen.information[:, -2:, -2:] + np.diag([1.0, MOBILITY_SD**-2])
        covariance = np.linalg.inv(information)
        move = np.einsum("nij,nj->ni", covariance, score)
        ln_peak = seen.ln_p - (mobility / MOBILITY_SD) ** 2 / 2 + np.sum(move * score, axis=1) / 2
        scale, variance = readings.effects[:, 0] + move[:, 0], covariance[:, 0, 0]
        ln_integral = ln_peak - np.log(np.linalg.det(information)) / 2
        ln_integral[_repeats(readings.bead, scale, ln_integral)] -= 2 * _NEGLIGIBLE
        # Among several levels, only a bead that switches shows which is its own. Those that stay must not widen the
        # spread until any level fits them.
        telling = np.minimum(seen.moves, 1) if seen.steps.shape[1] > 1 else np.ones(len(scale))
        for _ in range(_SPREAD_ITERATIONS):
            ln_typical, ln_odd = ln_integral + np.array(spread.ln_densities(scale, variance))
            ln_bead = readings.ln_sum(np.logaddexp(ln_typical, ln_odd))
            typical, odd = np.exp(ln_typical - ln_bead), np.exp(ln_odd - ln_bead)
            spread = spread.updated(scale, variance, typical, odd, telling)
        return cls(ln_peak, scale, variance, ln_typical, typical, odd, spread, float((typical + odd) @ ln_bead))

    @property
    def weights(self) -> Array:
        return self.typical + self.odd

    def prior_precision(self) -> Array:
        """(n, 2): how strongly the prior pulls each effect to zero."""
        ln_typical, ln_odd = self.spread.ln_densities(self.scale, self.variance)
        p_typical = np.exp(ln_typical - np.logaddexp(ln_typical, ln_odd))
        return np.column_stack([self.spread.precision(p_typical), np.full(len(p_typical), MOBILITY_SD**-2)])


def _repeats(bead: Array, scale: Array, ln_p: Array) -> Array:
    """Marks the readings that have run into a better one of the same bead, and must not count twice."""
    repeated = np.zeros(len(bead), bool)
    for apart in range(1, np.bincount(bead).max()):
        same = (bead[apart:] == bead[:-apart]) & (np.abs(scale[apart:] - scale[:-apart]) < _SAME_SCALE)
        later_is_better = ln_p[apart:] > ln_p[:-apart]
        repeated[:-apart] |= same & later_is_better
        repeated[apart:] |= same & ~later_is_better
    return repeated


def renewed(readings: Readings, weighing: Weighing, seen: Expectation, rms_nm: Array, pinned: Array) -> Readings:
    """Without the hopeless readings and the repeats, and with each bead's best one shifted to other levels.

    ``pinned`` marks the beads whose control leaves no doubt about their scale.
    """
    ln_rms, weights = np.log(rms_nm), weighing.weights
    owners, effects = [], []
    for bead, best in enumerate(readings.best(weights)):
        own = np.flatnonzero((readings.bead == bead) & (weights > np.exp(-_NEGLIGIBLE)))
        kept = list(readings.effects[own])
        for scale in () if pinned[bead] else _other_scales(weighing, best, seen.steps[best], ln_rms):
            if all(abs(scale - other[0]) > _SAME_SCALE for other in kept):
                kept.append(np.array([scale, readings.effects[best, 1]]))
        owners += [bead] * len(kept)
        effects += kept
    return Readings(np.array(owners), np.array(effects))


def _other_scales(weighing: Weighing, reading: int, steps: Array, ln_rms: Array) -> Array:
    """The scales that put the bead's usual level on another state, where such a reading could win.

    For a bead that switches among the levels, that takes a scale as typical as its own. One that stays may also be an
    odd bead that never loops.
    """
    usual = int(np.argmax(steps))
    scales = weighing.scale[reading] + ln_rms[usual] - ln_rms
    ln_prior = np.logaddexp(*weighing.spread.ln_densities(scales, weighing.variance[reading]))
    allowance = np.ones(len(scales))
    if steps[usual] > _STAYS * steps.sum():
        allowance[0], allowance[1:] = _NEGLIGIBLE, _NEGLIGIBLE / 3
    return scales[ln_prior > ln_prior[usual] - allowance]

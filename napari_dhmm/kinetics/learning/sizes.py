"""How the beads of one slide differ in the size of their motion."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array

# Real beads on one construct differ by about 3%. That counts as two beads' worth of evidence.
_USUAL_SD, _USUAL_SD_WEIGHT = 0.03, 2.0
# A few tethers are something else: another bead, another DNA, two of either. They may have any size.
_USUAL_ODD_SHARE, _USUAL_ODD_WEIGHT, _MOST_ODD = 0.02, 10.0, 0.3
_ODD_SD = 0.5
# Steps are measured well on every bead, so this only steadies frames that are too slow to show them.
MOBILITY_SD = 0.25


@dataclass(frozen=True)
class Spread:
    """ln of a bead's scale is normal with ``sd`` about zero, but for the ``odd_share`` of beads."""

    sd: float = _USUAL_SD
    odd_share: float = _USUAL_ODD_SHARE

    def ln_densities(self, scale: Array, variance: Array | float) -> tuple[Array, Array]:
        """Of a scale that is measured with this variance: for a typical bead, and for an odd one."""
        typical = np.log(1 - self.odd_share) + _ln_normal(scale, self.sd**2 + variance)
        return typical, np.log(self.odd_share) + _ln_normal(scale, _ODD_SD**2 + variance)

    def precision(self, p_typical: Array) -> Array:
        return p_typical / self.sd**2 + (1 - p_typical) / _ODD_SD**2

    def updated(self, scale: Array, variance: Array, typical: Array, odd: Array, telling: Array) -> "Spread":
        """One step of expectation-maximisation. ``typical`` and ``odd`` are the weights of each measured scale.

        The SD is learned from each only as far as it is ``telling``.
        """
        shrink = self.sd**2 / (self.sd**2 + variance)
        squares = (typical * telling) @ ((shrink * scale) ** 2 + shrink * variance)
        sd = np.sqrt((squares + _USUAL_SD_WEIGHT * _USUAL_SD**2) / (typical @ telling + _USUAL_SD_WEIGHT))
        n_beads = typical.sum() + odd.sum()
        odd_share = (odd.sum() + _USUAL_ODD_WEIGHT * _USUAL_ODD_SHARE) / (n_beads + _USUAL_ODD_WEIGHT)
        return Spread(float(sd), float(min(odd_share, _MOST_ODD)))


def _ln_normal(value: Array, variance: Array | float) -> Array:
    return -(value**2 / variance + np.log(variance)) / 2

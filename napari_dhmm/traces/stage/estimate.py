"""The one estimate of the stage, for one bead or a thousand.

    a bead's position = the stage + its anchor + its own motion
    the stage = a smooth drift + rare jumps + a vibration

All of it is in seconds and nanometres. docs/tracking.md explains each term.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import compress

import numpy as np

from ...arrays import Array
from . import lone_bead
from .consensus import Consensus, follow_the_tethers
from .drift import papers_drift, smooth_drift
from .jumps import find_jumps
from .own_motion import OwnMotion
from .spectra import Tiling, power
from .vibration import Vibration, mean_square_nm2, shared_vibration
from .witnesses import Blocks, Witness, as_xy

_FAR_OUT = 4.0  # Times the RMS. Such a point is a passing bead's, and says nothing of the stage.
# Shares of a tether's mean square that the stage leaves in doubt.
_SOME, _TOO_MUCH = 0.01, 0.36
_TOO_MUCH_MORE_THAN_USUAL = 0.1


class Follow(Enum):
    """How much of the stage's motion is subtracted."""

    NOTHING = auto()
    THE_PAPERS_DRIFT = auto()
    ALL = auto()


@dataclass(frozen=True)
class Stage:
    """What is known of the stage.

    Attributes
    ----------
    drift_nm : (n_slots, 2)
        The drift with its jumps. It starts at zero.
    swaying : (n_slots,) of bool
        Where the stage moves so that it cannot be told from the beads.
    jumps
        The first slot after each.
    n_distrusted
        The number of stuck objects that do not move with the tethers.
    is_blurred
        Whether enough of the vibration is in doubt to pass for brief dwells.
    ln_occam
        What the drift's freedom to bend costs in ln P.
    """

    drift_nm: Array
    swaying: Array
    vibration: Vibration | None = None
    jumps: list[int] = field(default_factory=list)
    n_distrusted: int = 0
    is_blurred: bool = False
    ln_occam: float = 0.0

    @classmethod
    def at_rest(cls, n_slots: int) -> "Stage":
        return cls(np.zeros((n_slots, 2)), np.zeros(n_slots, bool))

    def xy_nm(self, slots: slice = slice(None)) -> Array:
        """Return its position as (n_fields, n, 2), or as (1, n, 2) if it is the same for all fields."""
        if self.vibration is None:
            return self.drift_nm[None, slots]
        return self.drift_nm[slots] + as_xy(self.vibration.z_nm[:, slots])

    def widening(self, slots: slice, mean_square_nm2: float) -> Array:
        """Return the factor in each slot that gives a trace with this mean square its true range.

        Each bead is a part of the mean that is subtracted from it. So its trace is too narrow, as a sample's variance
        is, by the mean squared error of the estimate.
        """
        assert self.vibration is not None
        error_nm2 = self.vibration.error_nm2[slots]
        return (1 - np.minimum(error_nm2 / (mean_square_nm2 + error_nm2.mean()), _TOO_MUCH)) ** -0.5


def estimate_stage(
    witnesses: Sequence[Witness], n_slots: int, dt_s: float, follow: Follow, gaps: Sequence[int] = ()
) -> Stage:
    """``gaps`` are slots at which no bead counts, and the stage may have jumped unseen."""
    witnesses = [bead for bead in witnesses if np.isfinite(bead.z_nm).any()]
    if not witnesses:
        return Stage.at_rest(n_slots)
    jumps = find_jumps(witnesses, n_slots, dt_s)
    breaks = sorted({*jumps, *(slot for slot in gaps if 0 < slot < n_slots)})

    blocks = Blocks.of(witnesses, n_slots, dt_s, breaks)
    own = OwnMotion.of(blocks)
    weights = own.weights(blocks)
    is_trusted = follow_the_tethers(blocks, weights)
    consensus = Consensus.of(blocks.means_nm[is_trusted], weights[is_trusted])
    if follow is Follow.THE_PAPERS_DRIFT:
        drift_nm, ln_occam = papers_drift(blocks, consensus)
    else:
        drift_nm, ln_occam = smooth_drift(blocks, consensus, own)

    tethers_nm2 = own.variance_nm2 if blocks.is_stuck.all() else own.variance_nm2[~blocks.is_stuck]
    reaches_nm = _FAR_OUT * np.sqrt(np.maximum(own.variance_nm2, np.median(tethers_nm2)))
    residuals = [
        _residual(bead, drift_nm, reach_nm)
        for bead, reach_nm in compress(zip(witnesses, reaches_nm, strict=True), is_trusted)
    ]
    stage = Stage.at_rest(n_slots)
    if follow is not Follow.NOTHING:
        drift_xy_nm, n_distrusted = as_xy(drift_nm - drift_nm[0]), int(np.sum(~is_trusted))
        stage = replace(stage, drift_nm=drift_xy_nm, jumps=jumps, n_distrusted=n_distrusted, ln_occam=ln_occam)
    if blocks.is_stuck.all():
        return stage
    return _with_its_vibration(stage, residuals, Tiling(n_slots, dt_s), follow)


def _residual(bead: Witness, drift_nm: Array, reach_nm: float) -> Witness:
    """Take the drift and the anchor from its positions."""
    z_nm = bead.z_nm - drift_nm[bead.slots].astype(np.complex64)
    for _ in range(2):  # The second anchor is that without the points that are far out.
        is_seen = np.isfinite(z_nm)
        z_nm -= z_nm[is_seen].mean(dtype=complex) if is_seen.any() else 0
        z_nm[power(z_nm) > reach_nm**2] = complex(np.nan, np.nan)
    return replace(bead, z_nm=z_nm)


def _with_its_vibration(stage: Stage, residuals: Sequence[Witness], tiling: Tiling, follow: Follow) -> Stage:
    if len(residuals) > 1:
        vibration = shared_vibration(residuals, tiling)
    else:
        stage = replace(stage, swaying=lone_bead.swaying(residuals[0], tiling))
        vibration = lone_bead.wander(residuals[0], tiling) if follow is Follow.ALL else None
    if vibration is None:
        return stage

    total_nm2 = np.median([mean_square_nm2(bead) for bead in residuals if not bead.is_stuck])
    own_nm2 = max(total_nm2 - vibration.power_nm2.mean(), 0.05 * total_nm2)
    if follow is not Follow.ALL:
        return replace(stage, swaying=_is_unusual(vibration.power_nm2 / own_nm2))
    in_doubt = vibration.error_nm2 / own_nm2
    swaying = stage.swaying | _is_unusual(in_doubt) | (np.median(in_doubt) > _TOO_MUCH)
    return replace(stage, swaying=swaying, vibration=vibration, is_blurred=bool(in_doubt.mean() > _SOME))


def _is_unusual(shares: Array) -> Array:
    """A doubt that is always there only blurs the states. One that comes and goes would pass for a state."""
    return shares > np.median(shares) + _TOO_MUCH_MORE_THAN_USUAL

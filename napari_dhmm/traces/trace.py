"""A bead's cleaned trace."""

from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum

import numpy as np

from ..arrays import Array, length
from ..raw_tracks import Track
from .blocks import nan_mean, percentiles

NEGLIGIBLE_ERROR = 0.01  # A share of a bead's mean square.
_FEW_POINTS = 0.002


class Flag(IntEnum):
    """The lower-case names are those of tracks.csv."""

    OK = 0
    INTERPOLATED = 1
    STUCK = 2
    OUTLIER = 3
    LOST = 4
    EXCLUDED = 5
    OFF_ANCHOR = 6
    SWAY = 7
    DISTURBED = 8
    BEYOND_STEP = 9
    NOISY = 10
    FLOW = 11


class Ending(StrEnum):
    """Of a track, as dwells.csv names it. Only a loss is something that the molecule did."""

    END = "end"
    LOSS = "loss"
    LOST_BY_TRACKER = "lost_by_tracker"
    OUT_OF_VIEW = "out_of_view"


# By the names that are also the codes of their diagnostics.
FOUND_BY_THE_FIT = {flag.name.lower(): flag for flag in (Flag.OFF_ANCHOR, Flag.SWAY, Flag.DISTURBED, Flag.BEYOND_STEP)}


@dataclass(frozen=True)
class Trace:
    """``xy_nm`` is (n_fields, n, 2), drift-free and from each field's own anchor.

    ``pace`` is its diffusion coefficient at each point over the usual one, if that changes.
    """

    track: Track
    xy_nm: Array
    flags: Array
    anchors_nm: Array
    rms_nm: float
    status: str
    reason: str
    axis_ratio: float
    ending: Ending = Ending.END
    pace: Array | None = None

    @property
    def circumstances(self) -> Array | None:
        """Give the fit the (n, 2) paces and added errors, unless all points are alike."""
        added_nm2 = np.zeros(self.flags.shape[1])
        if self.track.error_nm is not None:
            added_nm2 = added_error_nm2(self.track.error_nm) * (self.flags == Flag.OK).any(axis=0)
        if self.pace is None and not np.mean(added_nm2 > NEGLIGIBLE_ERROR * self.rms_nm**2) > _FEW_POINTS:
            return None
        return np.column_stack([np.ones(len(added_nm2)) if self.pace is None else self.pace, added_nm2])

    def for_a_given_model(self) -> "Trace":
        """That knows only the usual viscosity and the usual error, so all other points are flagged."""
        if (circumstances := self.circumstances) is None:
            return self
        paces, added_nm2 = circumstances.T
        flags = np.select([paces != 1, added_nm2 > NEGLIGIBLE_ERROR * self.rms_nm**2], [Flag.EXCLUDED, Flag.NOISY])
        return replace(self.flagged(flags), pace=None)

    def leaves(self, dt_s: float) -> bool:
        """Whether the bead was lost for good while its state was being read."""
        if self.ending != Ending.LOSS:
            return False
        seen, usable = np.flatnonzero(self.flags[0] != Flag.LOST), np.flatnonzero(self.flags[0] == Flag.OK)
        return bool(len(usable) and (seen[-1] - usable[-1]) * dt_s <= 1)

    @property
    def floats_away(self) -> bool:
        """Say whether the track goes on after the loss, and was cut off."""
        last_seen = np.flatnonzero(np.isfinite(self.track.xy_nm[0, :, 0]))[-1:]
        return self.ending == Ending.LOSS and bool(np.any(self.flags[0, last_seen] == Flag.LOST))

    def flagged(self, flags: Array) -> "Trace":
        """Add these (n,) flags where a point has none yet. The RMS is then that of the rest."""
        flags = np.where(self.flags == Flag.OK, flags, self.flags).astype(np.int8)
        distances_nm = length(self.xy_nm[flags == Flag.OK])
        return replace(
            self, flags=flags, rms_nm=float(np.sqrt(np.mean(distances_nm**2))) if len(distances_nm) else self.rms_nm
        )

    @property
    def usable_nm(self) -> Array:
        return only_ok(self.xy_nm, self.flags)


def only_ok(xy_nm: Array, flags: Array) -> Array:
    """Gaps wherever a point is flagged. A filled-in point is one too: its steps are too small to be evidence."""
    usable = np.array(xy_nm, order="C")
    usable.reshape(-1, 2)[np.flatnonzero(flags)] = np.nan  # OK is 0.
    return usable


def added_error_nm2(error_nm: Array) -> Array:
    """Turn (..., n_fields, n) errors per axis into the (..., n) mean squares that they add beyond the usual one."""
    squares_nm2 = 2 * nan_mean(error_nm**2, error_nm.ndim - 2)
    return np.fmax(squares_nm2 - percentiles(squares_nm2, 25)[..., None], 0)

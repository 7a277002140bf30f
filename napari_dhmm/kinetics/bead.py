"""One bead's trace, in the form in which it is fitted."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, length
from .model.step_models import Model
from .step_kinds import StepKinds

WINDOW_S = 4.0  # Laboratories read a trace as RMS over this window.
FEWEST_POINTS = 20  # For a window, a centre or a fit.
# In ln of the ratio of two mean squared steps. Fields that were swapped differ by far more.
_EQUAL_STEPS = 0.09
_MEMORY_IN_CORRELATION_TIMES, _SHORTEST_MEMORY_S = 8, 1.0


@dataclass(frozen=True, eq=False)
class Bead:
    """A drift-free trace, and what else is known of its bead.

    Attributes
    ----------
    fields : (n_fields, n, 2)
        Positions in nm from the anchor, with NaN in gaps.
    start_s
        The time of the first point, by its recording's clock.
    periods
        The name, the start and the end of each period that the user gave.
    control
        The same bead without protein.
    model
        Its step models, if they are given and not to be learned.
    leaves
        Whether the bead is lost for good just after its last step.
    floats_away
        Whether its flight was seen. The start of that is not known well, and was cut off generously.
    unwatched_s
        Had it left sooner than this, it would have been too short to be fitted.
    insisted
        Whether the user vouches that it is no junk.
    kept
        Whether the user vouches that all its changes of range are looping.
    circumstances : (n, 2)
        If they vary: at each point, its diffusion coefficient over the usual one, and the mean square in nm^2 that
        tracking adds beyond its usual error.
    recording
        A name that the beads of one recording share.
    """

    name: str
    fields: Array
    dt_s: float
    start_s: float = 0.0
    periods: tuple[tuple[str, float, float], ...] = ()
    control: "Bead | None" = None
    model: Model | None = None
    leaves: bool = False
    floats_away: bool = False
    unwatched_s: float = 0.0
    insisted: bool = False
    kept: bool = False
    circumstances: Array | None = None
    recording: str = ""

    def __len__(self) -> int:
        return self.fields.shape[1]

    @property
    def times_s(self) -> Array:
        return self.start_s + np.arange(len(self)) * self.dt_s

    @property
    def end_s(self) -> float:
        return self.start_s + len(self) * self.dt_s

    @cached_property
    def steps(self) -> StepKinds:
        """A given model holds for one time step, so it bridges no gap."""
        return StepKinds.of(np.isfinite(self.fields[..., 0]), self.circumstances, self.rms_nm, self.model is None)

    @cached_property
    def known_steps(self) -> Array:
        """Return, for each of the n points, whether the time from it to the next is in a step of any field."""
        points = np.arange(len(self))
        return np.maximum.accumulate(points + self.steps.lags) > points

    @cached_property
    def n_steps(self) -> float:
        """Count the known steps, averaged over the fields."""
        starts, is_known = np.flatnonzero(self.steps.lags), np.isfinite(self.fields[..., 0])
        return float(np.sum(is_known[:, starts] & is_known[:, starts + self.steps.lags[starts]]) / len(self.fields))

    @cached_property
    def seen_s(self) -> float:
        return np.count_nonzero(self.known_steps) * self.dt_s

    @cached_property
    def rms_nm(self) -> float:
        squares = length(self.fields) ** 2
        return math.sqrt(np.nansum(squares, dtype=float) / max(np.isfinite(squares).sum(), 1)) or math.nan

    def without(self, marks: Iterable[Array]) -> "Bead":
        """Make gaps of the points that any of these (n,) arrays marks, and take the anchor from the rest."""
        left_out = np.any([np.zeros(len(self), bool), *marks], axis=0)
        if not left_out.any():
            return self
        return replace(self, fields=np.where(left_out[:, None], np.nan, self.fields)).centred()

    def centred(self) -> "Bead":
        if np.isnan(self.fields).all():
            return self
        return replace(self, fields=self.fields - np.nanmean(self.fields, axis=(0, 1)))

    def of_field(self, field: int) -> "Bead":
        return replace(self, fields=self.fields[[field]])

    @cached_property
    def correlation(self) -> float:
        """Return the correlation of one position with the next."""
        lag = self.usual_lag
        squared_steps = length(self.fields[:, lag:] - self.fields[:, :-lag]) ** 2
        over_that_lag = np.clip(1 - np.nanmean(squared_steps, dtype=float) / (2 * self.rms_nm**2), 0.01, 0.999)
        return float(over_that_lag ** (1 / lag))

    @cached_property
    def usual_lag(self) -> int:
        """Return the number of frames that its steps most often take."""
        return 1 + int(np.argmax(np.bincount(self.steps.lags, minlength=2)[1:]))

    @property
    def correlation_time_s(self) -> float:
        return -self.dt_s / math.log(self.correlation)

    @property
    def size_error(self) -> float:
        """Return the standard error of ln of its RMS, as it is for a harmonic tether."""
        return math.sqrt(self.correlation_time_s / self.seen_s) / 2

    @property
    def memory(self) -> int:
        """Return a number of points in which the bead explores its whole range."""
        memory_s = max(_MEMORY_IN_CORRELATION_TIMES * self.correlation_time_s, _SHORTEST_MEMORY_S)
        return max(round(memory_s / self.dt_s), _MEMORY_IN_CORRELATION_TIMES)

    def points(self, start_s: float, end_s: float) -> slice:
        """Select the points between two times."""
        places = np.ceil((np.array([start_s, end_s]) - self.start_s) / self.dt_s - 1e-6)
        return slice(*np.clip(places, 0, len(self)).astype(int).tolist())

    def between(self, start_s: float, end_s: float) -> "Bead":
        points = self.points(start_s, end_s)
        leaves = self.leaves and not self.known_steps[points.stop :].any()
        start_s = self.start_s + points.start * self.dt_s
        circumstances = None if self.circumstances is None else self.circumstances[points]
        return replace(self, fields=self.fields[:, points], start_s=start_s, leaves=leaves, circumstances=circumstances)

    def trimmed(self) -> "Bead":
        """Cut off the gaps at its ends, and any field that is empty. One that floats away keeps a gap to do so in."""
        first, last = np.flatnonzero(self.known_steps)[[0, -1]]
        fields, is_seen = self.fields[:, first : last + 2], np.isfinite(self.fields[..., 0]).any(axis=1)
        if not is_seen.all():
            fields = fields[is_seen]
        if self.leaves and self.floats_away:
            fields = np.pad(fields, ((0, 0), (0, self.memory), (0, 0)), constant_values=np.nan)
        start_s = self.start_s + first * self.dt_s
        points = first + np.arange(fields.shape[1])
        circumstances = None if self.circumstances is None else self.circumstances.take(points, axis=0, mode="clip")
        fields = np.ascontiguousarray(fields, np.float32)
        return replace(self, fields=fields, start_s=start_s, circumstances=circumstances)

    def as_one_series(self) -> "Bead":
        circumstances = None if self.circumstances is None else self.circumstances.repeat(2, axis=0)
        return replace(self, fields=interleave(self.fields), dt_s=self.dt_s / 2, circumstances=circumstances)


def interleave(fields: Array) -> Array:
    """Turn (2, n, ...) into (1, 2 n, ...)."""
    return fields.swapaxes(0, 1).reshape(1, -1, *fields.shape[2:])


def deinterleave(series: Array) -> Array:
    """Turn (1, 2 n, ...) into (2, n, ...)."""
    return series.reshape(-1, 2, *series.shape[2:]).swapaxes(0, 1)


def evenly_spaced(fields: Array) -> bool:
    """In a consistent order, a bead moves as far from the first field to the second as from there to the next first."""
    first, second = fields
    within = length(second - first)[:-1] ** 2
    between = length(first[1:] - second[:-1]) ** 2
    both = np.isfinite(within + between)
    if not (within[both].sum() > 0 and between[both].sum() > 0):
        return False
    ln_ratio = math.log(within[both].sum() / between[both].sum())
    standard_error = math.sqrt(4 / both.sum())
    return abs(ln_ratio) < _EQUAL_STEPS + 2.7 * standard_error

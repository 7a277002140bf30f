"""One bead's trace, in the form in which it is fitted."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, length, moving_mean
from .evidence import BEYOND_CHANCE
from .model.step_models import Model
from .model.trend import Trend

WINDOW_S = 4.0  # Laboratories read a trace as RMS over this window.
FEWEST_POINTS = 20  # For a window, a centre or a fit.
# A longer control counts as this long. That gives a bead's size to 1%, by which it changes between recordings anyway.
_CONTROL_S = 100.0
# In ln of the ratio of two mean squared steps. Fields that were swapped, or mixed by compression, differ by far more.
_EQUAL_STEPS = 0.09


@dataclass(frozen=True, eq=False)
class Bead:
    """``fields`` is (n_fields, n, 2) in nm from the anchor, NaN in gaps. ``control`` is the bead without protein.

    Where protein has shortened the DNA there is no control, and ``shortened`` holds its RMS and the factor on that.
    With a ``model`` nothing is learned. A ``blurred`` trace holds what is left of the stage's motion. An
    ``interleaved`` bead's one series is two fields in turn. Its positions have been divided by its ``trend`` and
    multiplied by the (2, 2) ``rounding``. The derived arrays hold the fields end to end.

    ``start_s`` and the ``periods`` (name, start, end) are by its recording's clock. A bead that ``leaves`` does so for
    good, just after its last step. Had it left before ``at_risk_from_s``, it would have been too short to be fitted.
    """

    name: str
    fields: Array
    dt_s: float
    control: "Bead | None" = None
    model: Model | None = None
    shortened: tuple[float, float] | None = None
    trend: Trend = field(default_factory=Trend)
    blurred: bool = False
    may_interleave: bool = True
    interleaved: bool = False
    rounding: Array = field(default_factory=lambda: np.eye(2))
    start_s: float = 0.0
    periods: tuple[tuple[str, float, float], ...] = ()
    leaves: bool = False
    at_risk_from_s: float = -np.inf

    @property
    def end_s(self) -> float:
        return self.start_s + self.fields.shape[1] * self.dt_s

    def points(self, start_s: float, end_s: float) -> slice:
        """Those between two times."""
        places = np.ceil((np.array([start_s, end_s]) - self.start_s) / self.dt_s - 1e-6)
        return slice(*np.clip(places, 0, self.fields.shape[1]).astype(int).tolist())

    def between(self, start_s: float, end_s: float) -> "Bead":
        points = self.points(start_s, end_s)
        leaves = self.leaves and not np.isfinite(self.fields[:, points.stop :]).any()
        return replace(
            self, fields=self.fields[:, points], start_s=self.start_s + points.start * self.dt_s, leaves=leaves
        )

    def made_round(self) -> "Bead":
        matrix, control = rounding(self.fields), self.control and self.control.made_round()
        return replace(self, fields=(self.fields @ matrix).astype(np.float32), control=control, rounding=matrix)

    def as_one_series(self) -> "Bead":
        control = self.control and self.control.as_one_series()
        return replace(self, fields=interleave(self.fields), dt_s=self.dt_s / 2, control=control, interleaved=True)

    def as_two_fields(self) -> "Bead":
        control = self.control and self.control.as_two_fields()
        return replace(self, fields=deinterleave(self.fields), dt_s=self.dt_s * 2, control=control, interleaved=False)

    @cached_property
    def rho_nm(self) -> Array:
        return length(self.fields).ravel().astype(np.float32)

    @cached_property
    def product_nm2(self) -> Array:
        """Each position times the next; NaN where the step is unknown."""
        x, y = self.fields[..., 0], self.fields[..., 1]
        product = np.full(x.shape, np.nan, np.float32)
        product[:, :-1] = x[:, :-1] * x[:, 1:] + y[:, :-1] * y[:, 1:]
        return product.ravel()

    @cached_property
    def n_steps(self) -> float:
        """Per field."""
        return np.count_nonzero(np.isfinite(self.product_nm2)) / len(self.fields)

    @property
    def seen_s(self) -> float:
        return self.n_steps * self.dt_s

    @property
    def control_weight(self) -> float:
        """What the control's ln P counts for."""
        return min(_CONTROL_S / self.control.seen_s, 1.0) if self.control else 0.0

    @cached_property
    def rms_nm(self) -> float:
        return float(np.sqrt(np.nanmean(self.rho_nm**2, dtype=float)))

    @property
    def control_nm(self) -> float | None:
        return self.control.rms_nm if self.control else self.shortened[0] if self.shortened else None

    @property
    def unlooped_nm(self) -> float:
        """As its control implies; NaN without one."""
        return math.prod(self.shortened) if self.shortened else self.control_nm or math.nan

    @cached_property
    def farthest_nm(self) -> float:
        """How far the bead goes, with or without protein, but for a few stray points."""
        own = float(np.nanpercentile(self.rho_nm, 99.9))
        return max(own, self.control.farthest_nm) if self.control else own

    @property
    def window(self) -> int:
        """In points."""
        return max(round(WINDOW_S / self.dt_s), FEWEST_POINTS)

    def ln_range(self, window: int) -> Array:
        """ln of the RMS distance from the anchor, in a moving window of this many points."""
        return np.log(moving_mean(self.rho_nm.astype(float) ** 2, window) + 1e-9) / 2

    @cached_property
    def ln_extremes(self) -> Array:
        """ln of the narrowest and the widest range that the bead keeps for seconds."""
        return np.nanpercentile(self.ln_range(self.window)[::4], [1, 90])

    def scatter_nm2(self) -> Array:
        """Squared distance from the running mean, which left-over drift cannot inflate."""
        x, y = self.fields.reshape(-1, 2).T.astype(float)
        return (x - moving_mean(x, self.window)) ** 2 + (y - moving_mean(y, self.window)) ** 2


def interleave(fields: Array) -> Array:
    """(2, n, ...) as (1, 2 n, ...)."""
    return fields.swapaxes(0, 1).reshape(1, -1, *fields.shape[2:])


def deinterleave(series: Array) -> Array:
    return series.reshape(-1, 2, *series.shape[2:]).swapaxes(0, 1)


def evenly_spaced(fields: Array) -> bool:
    """In a consistent order, a bead moves as far from the first field to the second as from there to the next first."""
    first, second = fields
    within, between = length(second - first)[:-1] ** 2, length(first[1:] - second[:-1]) ** 2
    both = np.isfinite(within + between)
    if not (within[both].sum() > 0 and between[both].sum() > 0):
        return False
    ln_ratio = math.log(within[both].sum() / between[both].sum())
    return abs(ln_ratio) < _EQUAL_STEPS + BEYOND_CHANCE * math.sqrt(4 / both.sum())


def rounding(fields: Array) -> Array:
    """The (2, 2) map of unit area that makes an oval motion round.

    Optics and an uneven bead stretch range and steps alike, and in every state, so both give the estimate.
    """
    shape = np.zeros((2, 2))
    for vectors in (fields, np.diff(fields, axis=1)):
        known = vectors.reshape(-1, 2).astype(float)
        known[np.isnan(known)] = 0
        moments = known.T @ known
        shape += moments / max(np.trace(moments), 1e-12)
    variances, axes = np.linalg.eigh(shape + 1e-3 * np.eye(2))
    return (axes * np.sqrt(np.sqrt(variances.prod()) / variances)) @ axes.T

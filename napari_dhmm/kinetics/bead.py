"""One bead's trace, in the form in which its step models are learned."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, length, moving_mean
from .model.step_models import Model

BRIEF_WINDOW_S, LONG_WINDOW_S = 1.0, 4.0


@dataclass(frozen=True, eq=False)
class Bead:
    """``fields`` is (n_fields, n, 2) in nm from the anchor, NaN in gaps. ``control`` is the bead without protein.

    With a ``model`` nothing is learned. The derived arrays hold the fields end to end, as in ``Steps``.
    A ``woven`` bead's one series is two fields in turn.
    """

    name: str
    fields: Array
    dt_s: float
    control: "Bead | None" = None
    model: Model | None = None
    woven: bool = False

    def as_one_series(self) -> "Bead":
        control = self.control and self.control.as_one_series()
        return Bead(self.name, weave(self.fields), self.dt_s / 2, control, woven=True)

    def as_two_fields(self) -> "Bead":
        return Bead(self.name, unweave(self.fields), self.dt_s * 2, self.control and self.control.as_two_fields())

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

    @cached_property
    def rms_nm(self) -> float:
        return float(np.sqrt(np.nanmean(self.rho_nm**2, dtype=float)))

    @cached_property
    def farthest_nm(self) -> float:
        """How far the bead goes, with or without protein, but for a few stray points."""
        own = float(np.nanpercentile(self.rho_nm, 99.9))
        return max(own, self.control.farthest_nm) if self.control else own

    def ln_range(self, window_s: float) -> Array:
        """ln of the RMS distance from the anchor in a moving window."""
        return np.log(moving_mean(self.rho_nm.astype(float) ** 2, max(round(window_s / self.dt_s), 8)) + 1e-9) / 2

    @cached_property
    def levels(self) -> Array:
        """ln of the narrowest and the widest range that the bead keeps for seconds."""
        return np.nanpercentile(self.ln_range(LONG_WINDOW_S)[::4], [1, 90])

    def scatter_nm2(self) -> Array:
        """Squared distance from the running mean, which left-over drift cannot inflate."""
        window = max(round(LONG_WINDOW_S / self.dt_s), 30)
        x, y = self.fields.reshape(-1, 2).T.astype(float)
        return (x - moving_mean(x, window)) ** 2 + (y - moving_mean(y, window)) ** 2


def weave(fields: Array) -> Array:
    """(2, n, ...) as (1, 2 n, ...)."""
    return fields.swapaxes(0, 1).reshape(1, -1, *fields.shape[2:])


def unweave(series: Array) -> Array:
    return series.reshape(-1, 2, *series.shape[2:]).swapaxes(0, 1)


def rounding(fields: Array) -> Array:
    """The 2 x 2 map of unit area that makes an oval motion round.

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

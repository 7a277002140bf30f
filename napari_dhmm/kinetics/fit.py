"""Fit and decode one trace that is given as an array."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import DhmmError
from ..messages.diagnostics import Diagnostic
from .artefacts.decoded import Decoded
from .bead import FEWEST_POINTS, Bead
from .field import MIN_DURATION_S, Options
from .model.step_models import Model, load_model
from .refitting import Artefacts, fit_without_artefacts
from .summary.bead_fit import Fit


def as_fields(xy_nm: ArrayLike, dt: float) -> Array:
    """Checked (n_fields, n, 2) positions."""
    try:
        xy = np.array(xy_nm, dtype=float)
    except (TypeError, ValueError) as error:
        raise DhmmError(f"A trace must be an (n, 2) array of numbers in nm ({error}).") from error
    if xy.ndim not in (2, 3) or xy.shape[-1] != 2:
        raise DhmmError(f"A trace must be an (n, 2) array of x and y in nm, not one of shape {xy.shape}.")
    if not 0 < dt < math.inf:
        raise DhmmError(f"The time step must be a positive number of seconds, not {dt}.")
    xy[~np.isfinite(xy[..., 0] + xy[..., 1])] = np.nan
    return xy[None] if xy.ndim == 2 else xy


def fit(
    xy_nm: ArrayLike,
    dt: float,
    model: Model | str | Path | None = None,
    *,
    states: int | None = None,
    control: ArrayLike | None = None,
    keep_states: bool = False,
) -> Fit:
    """Maximum-likelihood lifetimes and states of a clean trace.

    ``xy_nm`` is (n, 2), drift-free, with the anchor at the origin and NaN in gaps; (n_fields, n, 2) gives the
    combined fit of interlaced fields. ``dt`` is the time step of one field in s. Without ``model`` the step
    models are learned from the trace: ``states`` fixes their number, and a ``control`` trace of the same bead
    without protein pins the unlooped one. States that are off the anchor or oval, a swaying stage and
    disturbances become gaps, unless you ``keep_states``.
    """
    fields = as_fields(xy_nm, dt)
    _require_tether(fields)
    model = load_model(model) if isinstance(model, str | Path) else model
    bead = Bead("trace", fields, dt, None if control is None else Bead("control", as_fields(control, dt), dt), model)
    if bead.control and bead.control.n_steps < FEWEST_POINTS:
        raise DhmmError(f"The control has only {bead.control.n_steps:.0f} usable steps. Give a longer one, or none.")
    options = Options(states, kept=[bead.name] if keep_states else [])
    (trace,), fitted = fit_without_artefacts([_Trace(bead)], options)
    left_out = (Diagnostic(kind, {"share": share}) for kind, share in trace.left_out.items())
    result = fitted.beads[bead.name].combined.noting(*left_out)
    return result.of_its_one_field() if np.ndim(xy_nm) == 2 else result


@dataclass(frozen=True)
class _Trace:
    """A recording of one bead. ``left_out`` holds the share of its time that each kind of artefact took."""

    bead: Bead
    left_out: dict[str, float] = field(default_factory=dict)

    def beads(self) -> list[Bead]:
        return [self.bead]

    def decoded(self, fits: Mapping[str, Fit]) -> dict[str, Decoded]:
        bead, found = self.bead, fits[self.bead.name]
        return (
            {bead.name: Decoded.of(bead.fields[0], found.states[0], bead.dt_s, found.model.rms_nm)}
            if found.model
            else {}
        )

    def without(self, artefacts: Artefacts) -> "_Trace":
        fields, left_out = self.bead.fields.copy(), dict(self.left_out)
        for kind, found in artefacts.items():
            points = found[self.bead.name]
            left_out[kind] = left_out.get(kind, 0) + np.mean(points & np.isfinite(fields[0, :, 0]))
            fields[:, points] = np.nan
        if np.isfinite(fields).any():
            fields -= np.nanmean(fields, axis=(0, 1))
        return _Trace(replace(self.bead, fields=fields), left_out)


def _require_tether(fields: Array) -> None:
    known = np.isfinite(fields[..., 0])
    n_steps = int(np.sum(known[:, 1:] & known[:, :-1])) // len(fields)
    if n_steps < FEWEST_POINTS:
        raise DhmmError(
            f"The trace is too short to fit: it has {n_steps} usable steps. "
            f"Record at least {MIN_DURATION_S:.0f} s, and 10 minutes or more for precise lifetimes."
        )
    x, y = fields[..., 0][known], fields[..., 1][known]
    offset, spread = math.hypot(x.mean(), y.mean()), math.sqrt(x.var() + y.var())
    if spread < 1e-9:
        raise DhmmError("The trace does not move, so it is not a tethered bead.")
    if offset > spread:
        raise DhmmError(
            f"The trace is centred {offset:.0f} nm from the origin. Subtract the anchor and the drift first, "
            "or use analyze(), which does both."
        )

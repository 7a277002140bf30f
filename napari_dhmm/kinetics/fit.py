"""Fit and decode one trace that is given as an array."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import DhmmError
from ..messages.diagnostics import Diagnostic
from .bead import FEWEST_POINTS, Bead
from .field import MIN_DURATION_S, fit_field
from .model.step_models import Model, load_model
from .pool import Options
from .summary.bead_fit import Fit


def as_fields(xy_nm: ArrayLike, dt: float) -> Array:
    """Check the positions, and return them as (n_fields, n, 2)."""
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
    """Find the lifetimes and the states of a clean trace.

    ``xy_nm`` is (n, 2), drift-free, with the anchor at the origin and NaN in gaps; (n_fields, n, 2) gives the
    combined fit of interlaced fields. ``dt`` is the time step of one field in s. Without ``model`` the step
    models are learned from the trace: ``states`` fixes their number, and a ``control`` trace of the same bead
    without protein pins the unlooped one. Time off the anchor, beyond a step or in a disturbance is in none of the
    numbers, unless you ``keep_states``.
    """
    fields = as_fields(xy_nm, dt)
    _require_tether(fields)
    model = load_model(model) if isinstance(model, str | Path) else model
    without_protein = None if control is None else Bead("control", as_fields(control, dt), dt)
    if without_protein is not None and (n_steps := without_protein.known_steps.sum()) < FEWEST_POINTS:
        raise DhmmError(f"The control has only {n_steps} usable steps. Give a longer one, or none.")
    without_protein = without_protein and without_protein.centred()
    bead = Bead("trace", fields, dt, control=without_protein, model=model, kept=keep_states)
    result = fit_field([bead], Options(states)).beads[bead.name]
    seen = np.isfinite(fields[0, :, 0])
    left_out = [Diagnostic(flag, {"share": np.mean(points & seen)}) for flag, points in result.strays.items()]
    found = result.combined.noting(*left_out)
    return found.of_its_one_field() if np.ndim(xy_nm) == 2 else found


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

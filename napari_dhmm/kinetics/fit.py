"""Fit and decode one bead."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import DhmmError
from .artefacts.decoded import Decoded
from .artefacts.search import MOST_ROUNDS, OFF_ANCHOR, SWAY, find_artefacts
from .bead import Bead
from .model.step_models import Model, load_model
from .problem import MIN_DURATION_TO_LEARN_S, Problem, Shared
from .summary.bead_fit import Fit
from .summary.diagnostics import fields_disagree

MIN_STEPS = 20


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
    without protein pins the unlooped one. States that are off the anchor, oval or made by a swaying stage become
    gaps, unless you ``keep_states``.
    """
    fields = as_fields(xy_nm, dt)
    _require_tether(fields)
    model = load_model(model) if isinstance(model, str | Path) else model
    pinning = None if control is None else Bead("control", as_fields(control, dt), dt)

    def fitted() -> Fit:
        return Problem.alone(Bead("trace", fields, dt, pinning, model), states).solve(fields)

    result, notes = fitted(), {}
    for _ in range(0 if keep_states else MOST_ROUNDS):
        if not result.model or not (found := find_artefacts([{"trace": Decoded(fields[0], result.states[0], dt)}])):
            break
        for kind, text in ((found.swaying, SWAY), (found.off_anchor, OFF_ANCHOR)):
            if kind:
                fields[:, kind["trace"]] = np.nan
                notes[text] = f"{text} That time was left out; keep_states=True counts it."
        if np.isfinite(fields).any():
            fields -= np.nanmean(fields, axis=(0, 1))
        result = fitted()
    result = replace(result, warnings=(*result.warnings, *notes.values()))
    return _single(result) if np.ndim(xy_nm) == 2 else result


def fit_fields(bead: Bead, n_states: int | None = None) -> tuple[Fit, list[Fit]]:
    """One bead on its own: the combined fit, and the fit of each field."""
    return solve_fields(Problem.alone(bead, n_states), bead.fields)


def solve_fields(problem: Problem, fields: Array, shared: Shared | None = None) -> tuple[Fit, list[Fit]]:
    """The combined fit, and the fit of each field alone with the same step models."""
    combined = problem.solve(fields, shared)
    if len(fields) == 1:
        return combined, [_single(combined)]
    separate = [_single(problem.of_one_field().solve(field[None], shared)) for field in fields]
    return replace(combined, warnings=combined.warnings + fields_disagree(combined, separate, fields)), separate


def _single(result: Fit) -> Fit:
    return replace(result, states=result.states[0], p_looped=result.p_looped[0])


def _require_tether(fields: Array) -> None:
    known = np.isfinite(fields[..., 0])
    n_steps = int(np.sum(known[:, 1:] & known[:, :-1])) // len(fields)
    if n_steps < MIN_STEPS:
        raise DhmmError(
            f"The trace is too short to fit: it has {n_steps} usable steps. "
            f"Record at least {MIN_DURATION_TO_LEARN_S:.0f} s, and 10 minutes or more for precise lifetimes."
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

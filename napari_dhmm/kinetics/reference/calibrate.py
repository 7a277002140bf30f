"""The paper's calibration: step models from an unlooped and a looped control."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from ...arrays import Array
from ...errors import DhmmError
from ..fit import as_fields
from ..model.paper_step import PaperStep, sigmoid
from ..model.step_models import Model
from ..model.steps import Steps

N_BINS = 30
_MIN_STEPS_PER_BIN = 10
_MIN_CONTROL_STEPS = 1500
_LEAST_GAP = 0.06  # Twice what beads on one construct differ by.


@dataclass(frozen=True)
class StepMoments:
    """Rotated steps in radial bins, in nm. Bins with too few steps are left out."""

    rho_nm: Array
    count: Array
    shift_nm: Array
    sd_along_nm: Array
    sd_across_nm: Array

    @classmethod
    def of(cls, steps: Steps, chosen: Array | bool = True) -> "StepMoments":
        use = steps.known & chosen
        rho, shift, across = steps.rho_nm[use], (steps.along_nm - steps.rho_nm)[use], steps.across_nm[use]
        bins = np.minimum((rho / rho.max(initial=1e-9) * N_BINS).astype(int), N_BINS - 1)
        count = np.bincount(bins, minlength=N_BINS)
        full = count >= _MIN_STEPS_PER_BIN

        def mean(values: Array) -> Array:
            return np.bincount(bins, values, N_BINS)[full] / count[full]

        variance = (mean(shift**2) - mean(shift) ** 2) * count[full] / (count[full] - 1)
        return cls(mean(rho), count[full], mean(shift), np.sqrt(variance), np.sqrt(mean(across**2)))


def _fit_sigmoid(rho_nm: Array, sd_nm: Array, count: Array, rho_max_nm: float) -> tuple[float, ...]:
    typical = float(np.average(sd_nm, weights=count))
    guess = np.array([0.0, 0.5 * rho_max_nm, 0.3 * rho_max_nm, typical])
    slack = np.array([typical, rho_max_nm / 2, rho_max_nm / 4, typical])

    def misfit(parameters: Array) -> Array:
        # A nearly flat curve leaves the four numbers undetermined; the weak pull keeps a short control stable.
        errors = (sigmoid(rho_nm, *parameters) - sd_nm) * np.sqrt(2 * count) / typical
        return np.r_[errors, (parameters - guess) / slack]

    low = [-0.4 * typical, 0, 0.08 * rho_max_nm, 0.45 * typical]
    high = [2 * typical, 1.5 * rho_max_nm, 2 * rho_max_nm, 2 * typical]
    return tuple(least_squares(misfit, guess, bounds=(low, high), x_scale=slack).x.tolist())


def _calibrate_state(fields: Array, name: str) -> PaperStep:
    steps = Steps.of(fields)
    if (n_steps := int(steps.known.sum() * steps.weight)) < _MIN_CONTROL_STEPS:
        raise DhmmError(
            f"The {name} control is too short to calibrate: {n_steps} usable steps, and {_MIN_CONTROL_STEPS} are "
            "needed. Record 5 minutes or more."
        )
    rho_max_nm = float(np.nanmax(steps.rho_nm))
    moments = StepMoments.of(steps)
    # By symmetry a bead at the anchor feels no pull, so a0 is zero.
    powers, weights = np.arange(1, 4), np.sqrt(moments.count) / moments.sd_along_nm
    design = (moments.rho_nm[:, None] / rho_max_nm) ** powers * weights[:, None]
    cubic = np.linalg.lstsq(design, moments.shift_nm * weights)[0] / rho_max_nm**powers
    along = _fit_sigmoid(moments.rho_nm, moments.sd_along_nm, moments.count, rho_max_nm)
    across = _fit_sigmoid(moments.rho_nm, moments.sd_across_nm, moments.count, rho_max_nm)
    return PaperStep((0.0, *cubic.tolist()), along, across, rho_max_nm)


def calibrate(unlooped_nm: ArrayLike, looped_nm: ArrayLike, dt: float) -> Model:
    """A two-state model from clean control traces, shaped as for ``fit`` (the paper's equation 7 and Appendix B)."""
    states = (
        _calibrate_state(as_fields(unlooped_nm, dt), "unlooped"),
        _calibrate_state(as_fields(looped_nm, dt), "looped"),
    )
    model = Model(dt, states, "controls")
    unlooped, looped = model.rms_nm
    if looped > unlooped * (1 - _LEAST_GAP):
        raise DhmmError(
            f"The looped control ({looped:.0f} nm RMS) is not clearly shorter than the unlooped one "
            f"({unlooped:.0f} nm). Check that the two are not swapped or the same."
        )
    return model

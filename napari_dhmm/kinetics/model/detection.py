"""How brief a dwell can be, and still be believed or seen."""

import math

from .step_models import Model

# Unmodelled height and rotation of the bead mimic a state that lasts about one correlation time.
MIN_DWELL_IN_CORRELATION_TIMES, MIN_DWELL_IN_STEPS = 3.0, 5.0
BLURRED = 6  # Times as long, for a component. What is left of the stage's motion is slower than the bead.
# In shortest believable dwells. With fewer independent positions, what is left of an artefact can pass for a state.
MIN_SEEN = 10
# Of ranges, as for Lac repressor on 900 bp. A misfit of the step shape alone gives only milder states.
DEEP_LOOP = 0.75
# One dwell gives more or less evidence by chance, and real steps are not harmonic. See Validation.
_MARGIN = 1.6


def believable_steps(model: Model) -> float:
    return max(MIN_DWELL_IN_CORRELATION_TIMES * model.correlation_time_s / model.dt_s, MIN_DWELL_IN_STEPS)


def state_penalty(n_states: int, n_steps: float) -> float:
    """What the Bayesian information criterion asks for the last of so many states: its step model and its rates."""
    return (3 + 2 * (n_states - 1)) / 2 * math.log(n_steps)


def briefest_dwell(model: Model, state: int, seen_s: float) -> tuple[float, float]:
    """For a bead that stayed in ``state``: by what share a dwell in another changes the range, and how long in s it
    must last to be found nine times in ten."""
    n_steps, stayed = max(seen_s / model.dt_s, 2.0), model.states[state].equilibrium
    # A path pays for where it begins and ends. Unless its step model is known, it must also pay for that, and be
    # long enough to learn it from.
    needed, fewest_steps = 2 * math.log(n_steps), believable_steps(model)
    if len(model.states) > 1:
        ratio = float(model.rms_nm[0 if state else 1] / stayed.rms_nm)
        needed += math.log(n_steps)
    else:
        ratio = DEEP_LOOP
        needed += 2 * state_penalty(2, n_steps)
        fewest_steps *= MIN_SEEN
    per_step = _gain_per_step(stayed.lag_one_correlation, ratio)
    return abs(1 - ratio), model.dt_s * _MARGIN * max(needed / per_step, fewest_steps)


def resolving_steps(model: Model) -> float:
    """The bead's correlation time, and the time in which the longest loop gains 1 in ln P."""
    correlation, ratio = model.states[0].equilibrium.lag_one_correlation, model.rms_nm[1] / model.rms_nm[0]
    return model.correlation_time_s / model.dt_s + 1 / _gain_per_step(correlation, float(ratio))


def _gain_per_step(correlation: float, ratio: float) -> float:
    """The Kullback-Leibler divergence of a harmonic tether of ``ratio`` times the range, with the same diffusion."""
    correlation = min(max(correlation, 1e-3), 0.9999)
    other = correlation ** (ratio**-2)
    step_variance, other_step_variance = 1 - correlation**2, ratio**2 * (1 - other**2)
    misfit = (other_step_variance + (ratio * (correlation - other)) ** 2) / step_variance
    return max(misfit - 1 - math.log(other_step_variance / step_variance), 1e-9)

"""How brief a visit to another state can be, and still show."""

import math

from ..learning.selection import MIN_SEEN, believable_steps, price_of_a_state
from ..model.step_models import Model

# Where no loop is known. That of Lac repressor on 900 bp shortens the range by about this much.
STATED_DEPTH = 0.25
# One visit gives more or less evidence by chance, and real steps are not harmonic. See Validation.
_MARGIN = 1.6


def briefest_visit(model: Model, state: int, seen_s: float) -> tuple[float, float]:
    """By what share such a visit changes the range, and how long in s it must last to be found nine times in ten."""
    n_steps, own = max(seen_s / model.dt_s, 2.0), model.states[state].equilibrium
    # A path pays for where it begins and ends. Unless its step model is known, it must also pay for that, and be
    # long enough to learn it from.
    needed, fewest_steps = 2 * math.log(n_steps), believable_steps(model)
    if len(model.states) > 1:
        ratio = float(model.rms_nm[0 if state else 1] / own.rms_nm)
        needed += math.log(n_steps)
    else:
        ratio = 1 - STATED_DEPTH
        needed += 2 * price_of_a_state(2, n_steps)
        fewest_steps *= MIN_SEEN
    per_step = _evidence_per_step(own.lag_one_correlation, ratio)
    return abs(1 - ratio), model.dt_s * _MARGIN * max(needed / per_step, fewest_steps)


def resolving_steps(model: Model) -> float:
    """The bead's correlation time, and the time in which the longest loop gains 1 in ln P."""
    memory, ratio = model.states[0].equilibrium.lag_one_correlation, model.rms_nm[1] / model.rms_nm[0]
    return model.correlation_time_s / model.dt_s + 1 / _evidence_per_step(memory, float(ratio))


def _evidence_per_step(memory: float, ratio: float) -> float:
    """The mean gain in ln P from a harmonic tether of ``ratio`` times the range, on which the bead diffuses as fast."""
    memory = min(max(memory, 1e-3), 0.9999)
    other_memory = memory ** (ratio**-2)
    step_variance, other_step_variance = 1 - memory**2, ratio**2 * (1 - other_memory**2)
    misfit = (other_step_variance + (ratio * (memory - other_memory)) ** 2) / step_variance
    return max(misfit - 1 - math.log(other_step_variance / step_variance), 1e-9)

"""How brief a dwell can be, and still be believed or seen."""

import math

from . import priors
from .step_models import Model

# In shortest believable dwells. With fewer independent positions, what is left of an artefact can pass for a state.
MIN_SEEN = 10
# Of ranges, as for Lac repressor on 900 bp. A misfit of the step shape alone gives only milder states.
DEEP_LOOP = 0.75
# One dwell gives more or less evidence by chance, and real steps are not harmonic. See Validation.
_MARGIN = 1.6
_TO_SHOW = 2.5  # A dwell that lasts this many times the time to resolve one shows about as often as not.
_FOR_A_NEW_LEVEL = 4 * priors.LEVEL_PENALTY  # In ln P. It must decisively beat one level, which may also have strays.


def briefest_dwell(model: Model, state: int, seen_s: float) -> tuple[float, float]:
    """Say which dwell would have shown nine times in ten, in a bead that stayed in ``state``.

    Return the share by which it changes the range, and its length in s.
    """
    n_steps, stayed = max(seen_s / model.dt_s, 2.0), model.states[state].equilibrium
    # A path pays for where it begins and ends. Unless its step model is known, it must also pay for that, and be
    # long enough to learn it from.
    needed = 2 * math.log(n_steps)
    fewest_steps = priors.shortest_dwell_s(model.correlation_time_s, model.dt_s) / model.dt_s
    if len(model.states) > 1:
        ratio = float(model.rms_nm[0 if state else 1] / stayed.rms_nm)
        needed += math.log(n_steps)
    else:
        ratio = DEEP_LOOP
        needed += _FOR_A_NEW_LEVEL
        fewest_steps *= MIN_SEEN
    per_step = _gain_per_step(stayed.lag_one_correlation, ratio)
    return abs(1 - ratio), model.dt_s * _MARGIN * max(needed / per_step, fewest_steps)


def resolving_steps(model: Model, ratio: float | None = None) -> float:
    """Add up the bead's correlation time and the time in which a loop gains 1 in ln P.

    That is the model's longest loop, unless the ``ratio`` of another one's RMS to the unlooped RMS is given.
    """
    correlation = model.states[0].equilibrium.lag_one_correlation
    ratio = ratio or float(model.rms_nm[1] / model.rms_nm[0])
    return model.correlation_time_s / model.dt_s + 1 / _gain_per_step(correlation, ratio)


def resolution_s(model: Model, ratio: float | None = None) -> float:
    """Give the length from which dwells show. It is a power of two, so that like recordings have the same."""
    return 2.0 ** round(math.log2(_TO_SHOW * resolving_steps(model, ratio) * model.dt_s))


def _gain_per_step(correlation: float, ratio: float) -> float:
    """Give the Kullback-Leibler divergence of a harmonic tether of ``ratio`` times the range that diffuses alike."""
    correlation = min(max(correlation, 1e-3), 0.9999)
    other = correlation ** (ratio**-2)
    step_variance, other_step_variance = 1 - correlation**2, ratio**2 * (1 - other**2)
    misfit = (other_step_variance + (ratio * (correlation - other)) ** 2) / step_variance
    return max(misfit - 1 - math.log(other_step_variance / step_variance), 1e-9)

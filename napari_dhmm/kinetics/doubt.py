"""What widens the intervals of the lifetimes beyond their likelihood."""

import numpy as np

from ..arrays import Array
from .inference.intervals import lifetimes_in_steps
from .inference.rates import Mixture
from .model.step_models import Model
from .summary.detection_limit import resolving_steps

# SD of ln tau that no number of beads removes, because the step model is not the physics. See Validation.
_MODEL_ERROR = 0.025
# What that grows by, per resolving time over the briefest dwell. Events that are too brief to see are inferred from
# the step model, and after each change of state the bead takes a while to follow it.
_PER_UNRESOLVED = 0.35


def further_doubt(model: Model, jumps: Array, mixture: Mixture | None) -> Array:
    """Variances of ln, as [(tau_LF, tau_LB), (below, above)]. A given model counts as exact."""
    variances = np.zeros((2, 2))
    if model.source == "learned":
        unlooped, looped = lifetimes_in_steps(jumps, model.openness)
        unresolved = resolving_steps(model) / min(unlooped / model.openness[0, 1], looped)
        variances += _MODEL_ERROR**2 + (_PER_UNRESOLVED * min(unresolved, 2)) ** 2
    return variances + mixture.lifetime_variances(jumps, model.openness) if mixture else variances

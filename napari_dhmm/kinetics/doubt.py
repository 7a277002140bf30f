"""What widens the intervals of the lifetimes beyond their likelihood."""

import numpy as np

from ..arrays import Array
from .mixture import Mixture
from .model import Model

# SD of ln tau that no number of beads removes, because the step model is not the physics. See Validation.
_MODEL_ERROR = 0.025


def further_doubt(model: Model, jumps: Array, mixture: Mixture | None) -> Array:
    """Variances of ln, as [(tau_LF, tau_LB), (below, above)]."""
    variances = np.full((2, 2), _MODEL_ERROR**2 * (model.source == "learned"))
    return variances + mixture.lifetime_variances(jumps, model.openness) if mixture else variances

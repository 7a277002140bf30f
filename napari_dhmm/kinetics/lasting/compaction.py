"""Bound protein can shorten all DNA, so that a control gives a bead's size but not its unlooped level."""

from collections.abc import Mapping

import numpy as np

from ..artefacts.decoded import Decoded
from ..artefacts.roles import ln_odds_against_state_0
from ..evidence import BEYOND_CHANCE
from ..learning.sizes import USUAL_SD


def shortened_to(beads: Mapping[str, Decoded], controls_nm: Mapping[str, float]) -> float | None:
    """The unlooped level over the controls', if it is clearly less. The beads were fitted with state 0 pinned to them.

    Under a state 0 that they never visit, or only as a disturbance, the next is unlooped if a further one is its loop.
    """
    state = 0
    if len(next(iter(beads.values())).levels_nm) > 2:
        visited = any(bead.counts[bead.dwell_states == 0].any() for bead in beads.values())
        state = int(not visited or ln_odds_against_state_0(beads, float(np.median([*controls_nm.values()]))) > 0)
    ln_ratios, variances = [], []
    for name, control_nm in controls_nm.items():
        if len(squares := beads[name].squares_nm2[(beads[name].states == state) & beads[name].known]):
            ln_ratios.append(np.log(squares.mean() / control_nm**2) / 2)
            variances.append((USUAL_SD / 2) ** 2 + beads[name].points_per_independent_square / (4 * len(squares)))
    if not ln_ratios:
        return None
    weights = 1 / np.array(variances)
    mean = np.average(ln_ratios, weights=weights)
    return float(np.exp(mean)) if -mean > max(USUAL_SD, BEYOND_CHANCE / np.sqrt(weights.sum())) else None

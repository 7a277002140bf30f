"""Tethers that fit none of the levels that the others share."""

from collections.abc import Collection

import numpy as np

from ..arrays import Array
from .learning.em import Refined

_ALONE = "It was fitted alone, and is not in the pooled result."
_VISIT_STEPS = 5.0  # Expected steps in a state that count as having been there.
# The widest level defines "unlooped" for all. A glitch in a bead or two must not make all the others looped.
_FEWEST_UNLOOPED_BEADS, _LEAST_UNLOOPED_SHARE = 2, 0.05


def set_apart(best: Refined, insisted: Collection[str], *, states_given: bool) -> dict[str, str]:
    """The reason for each, by the bead's name. At least one bead stays in the pool."""
    candidate, reasons = best.candidate, {}
    n_beads, levels = len(candidate.beads), ", ".join(f"{rms:.0f}" for rms in candidate.model.rms_nm)
    for at in np.flatnonzero(candidate.readings.per_bead(best.weighing.odd) > 0.5):
        reasons[candidate.beads[at].name] = (
            f"Set apart: it moves {candidate.beads[at].rms_nm:.0f} nm RMS, and does not use the shared levels "
            f"({levels} nm, give or take {2 * candidate.spread.sd:.0%}) as the others do. It may be another bead or "
            f"tether. {_ALONE}"
        )
    unlooped = np.flatnonzero(_visits(best)[:, 0])
    needed = max(_FEWEST_UNLOOPED_BEADS, _LEAST_UNLOOPED_SHARE * n_beads)
    if len(unlooped) < needed < n_beads and not states_given:
        for at in unlooped:
            reasons[candidate.beads[at].name] = (
                f"Set apart: at times it moves more widely than the other beads ever do. {_ALONE} If instead the "
                "others are looped throughout, give a control, or include this bead."
            )
    reasons = {name: reason for name, reason in reasons.items() if name not in insisted}
    return reasons if len(reasons) < n_beads else {}


def have_a_state_of_their_own(best: Refined, apart: Collection[str]) -> bool:
    """Whether a state was learned that only these beads visit, so that it is no shared state."""
    stay = [bead.name not in apart for bead in best.candidate.beads]
    return bool(apart) and not _visits(best)[stay].any(axis=0).all()


def _visits(best: Refined) -> Array:
    """(n_beads, n_states). A control is a visit to the unlooped state."""
    return best.seen.steps[best.best] > _VISIT_STEPS

"""What a fit returns."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...arrays import Array, runs, true_spans
from ..inference.rates import Component
from ..model.step_models import Model

Verdict = Literal["looping", "no_transitions", "too_short"]
UNKNOWN = (np.nan, np.nan)
_LONG_GAP_S = 1.0


@dataclass(frozen=True)
class Fit:
    """Lifetimes in s with 95% intervals. Where the data only bound a lifetime it is NaN and its interval is open.

    ``tau_lf`` counts only the time in which a loop can form, so it is shorter than ``mean_dwell_s[0]``.
    ``states`` and ``p_looped`` have the shape of the trace without its last axis, and run on through gaps.
    State 0 is unlooped; -1 is not decoded. ``rates_per_s[i, j]`` is the rate from state i to state j.
    ``one_chain`` says that it ran through two fields in turn; ``model`` is still that of one field.
    Without transitions, a visit that changed the range by ``loop_depth`` would have shown if it lasted
    ``briefest_loop_s``.
    """

    verdict: Verdict
    model: Model | None
    states: Array
    p_looped: Array
    occupancy: Array
    mean_dwell_s: Array
    rates_per_s: Array
    rates_low_per_s: Array
    rates_high_per_s: Array
    tau_lf: float = np.nan
    tau_lb: float = np.nan
    tau_lf_interval: tuple[float, float] = UNKNOWN
    tau_lb_interval: tuple[float, float] = UNKNOWN
    log_likelihood: float = np.nan
    n_events: int = 0
    converged: bool = True
    warnings: tuple[str, ...] = ()
    components: tuple[Component, ...] = ()
    one_chain: bool = False
    briefest_loop_s: float = np.nan
    loop_depth: float = np.nan

    @property
    def n_states(self) -> int:
        """States that the bead visited."""
        return int(np.count_nonzero(self.occupancy))

    @property
    def looped_fraction(self) -> float:
        return float(self.occupancy[1:].sum()) if len(self.occupancy) else np.nan


@dataclass(frozen=True)
class Dwells:
    """Stays in one state, in points. A censored one began or ended unseen, so it is only a lower bound."""

    state: Array
    start: Array
    length: Array
    censored: Array

    @classmethod
    def of(cls, states: Array, known: Array, dt_s: float) -> "Dwells":
        """From one field's path. A long gap ends a dwell, because anything may have happened in it."""
        seen = states.copy()
        for start, stop in true_spans(~known):
            if (stop - start) * dt_s > _LONG_GAP_S:
                seen[start:stop] = -1
        starts, stops = runs(seen)
        blind = np.r_[True, seen[starts] < 0, True]
        keep = ~blind[1:-1]
        return cls(seen[starts][keep], starts[keep], (stops - starts)[keep], (blind[:-2] | blind[2:])[keep])

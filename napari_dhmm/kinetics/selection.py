"""Choose the number of states, by evidence and by physical sense."""

import math

import numpy as np

from ..arrays import Array, moving_mean
from .learn import Candidate, Features
from .model import MAX_STATES
from .steps import Steps

# Unmodelled height and rotation of the bead mimic a state that lasts about one correlation time.
MIN_DWELL_IN_CORRELATION_TIMES = 3.0
MIN_DWELL_IN_STEPS = 5.0
# Twice the 3% by which beads differ: focus and drift can change one bead's range by that much.
MIN_RMS_GAP = 0.06
_ROUND = 8
_MAX_ROUNDS = 25
# (window in s, percentile of the extreme states): the first finds rare and brief states, the second close ones.
_STARTS = ((1.0, 0.2), (4.0, 10.0))


def learn_states(
    steps: Steps, dt_s: float, n_states: int | None, control: Steps | None
) -> tuple[Candidate, list[str]]:
    """The best supported explanation (or the one with ``n_states``), and warnings."""
    radii = [steps.rho_nm] if control is None else [steps.rho_nm, control.rho_nm]
    features = Features.of(steps, 1.6 * max(float(np.nanpercentile(rho, 99.9)) for rho in radii))
    warnings: list[str] = []
    everywhere = np.ones((len(features.node), 1))
    pinned = None
    if control is not None:
        control_rms, own_rms = (float(np.sqrt(np.nanmean(rho**2))) for rho in radii[::-1])
        if own_rms > control_rms * (1 + MIN_RMS_GAP):
            warnings.append(
                f"The control ({control_rms:.0f} nm RMS) is shorter than this tether ({own_rms:.0f} nm), so it "
                "cannot be its unlooped state and was not used."
            )
        else:
            pinned = Features.of(control, features.reach_nm).single_state_sums()
    best = Candidate.from_labels(features, dt_s, everywhere, pinned).refined(_ROUND)
    for size in range(2, (n_states or MAX_STATES) + 1):
        needed = best.log_likelihood + _price(size, int(steps.known.sum() * steps.weight))
        tried = [_settle(start, needed) for start in _starts(features, dt_s, size, pinned)]
        tried = sorted(tried, key=lambda candidate: -candidate.log_likelihood)
        supported = [c for c in tried if c.log_likelihood > needed and _makes_sense(c)]
        if supported:
            best = supported[0]
        elif n_states is not None and size > 2:
            best = tried[0].refined(_ROUND * _MAX_ROUNDS)
            warnings.append(f"The data do not support {size} states; they were fitted because you asked for them.")
        else:
            warnings += _set_aside(tried[0], needed, size, n_states)
            break
    return best, warnings


def _price(size: int, n_steps: int) -> float:
    """What the Bayesian information criterion asks for one more state."""
    return (3 + 2 * (size - 1)) / 2 * math.log(n_steps)


def _starts(features: Features, dt_s: float, size: int, pinned: Array | None) -> list[Candidate]:
    starts = []
    for window_s, percentile in _STARTS:
        spread = np.log(moving_mean(features.steps.rho_nm**2, max(round(window_s / dt_s), 8)) + 1e-9)
        centres = np.linspace(*np.nanpercentile(spread, [100 - percentile, percentile]), size)
        if pinned is not None:
            # The trace may never leave its loop, so state 0 starts from the control and not from the data.
            control = np.log(-pinned[1] / pinned[3:].sum() * features.reach_nm**2)
            centres = np.linspace(control, min(centres[-1], control - 2 * MIN_RMS_GAP), size)
        nearest = np.argmin(np.abs(np.nan_to_num(spread)[:, None] - centres), axis=1)
        starts.append(Candidate.from_labels(features, dt_s, np.eye(size)[nearest], pinned))
    return starts


def _settle(candidate: Candidate, needed: float) -> Candidate:
    """Refine until converged, or until it is plain that the candidate will be refused."""
    for round_number in range(_MAX_ROUNDS):
        before = candidate.log_likelihood
        candidate = candidate.refined(_ROUND)
        hopeless = candidate.log_likelihood + 4 * (candidate.log_likelihood - before) < needed
        if hopeless or _briefest_dwell(candidate) < 0.7 or (candidate.converged and round_number > 0):
            break
    return candidate


def _briefest_dwell(candidate: Candidate) -> float:
    """The shortest lifetime of a visited state, in units of the shortest believable one."""
    assert candidate.occupancy is not None
    correlation_steps = candidate.model.correlation_time_s / candidate.dt_s
    believable = max(MIN_DWELL_IN_CORRELATION_TIMES * correlation_steps, MIN_DWELL_IN_STEPS)
    leaving = (candidate.jumps * candidate.model.openness).sum(axis=1)
    if candidate.pinned is not None and candidate.occupancy[0] * len(candidate.features.node) < believable:
        leaving = leaving[1:]
    return float(1 / leaving.max() / believable)


def _makes_sense(candidate: Candidate) -> bool:
    rms_nm = candidate.model.rms_nm
    return bool(np.all(rms_nm[1:] < rms_nm[:-1] * (1 - MIN_RMS_GAP))) and _briefest_dwell(candidate) >= 1


def _set_aside(refused: Candidate, needed: float, size: int, asked: int | None) -> list[str]:
    assert refused.occupancy is not None
    rms_nm = refused.model.rms_nm
    substantial = refused.log_likelihood > needed and refused.occupancy.min() > 0.05 and rms_nm[-1] < 0.6 * rms_nm[0]
    if size == 2 and substantial:
        return [
            "The bead's range fluctuates faster than the bead can explore it. If that is looping, it is too fast "
            "to measure with this bead and frame rate."
        ]
    return [f"{asked} states were asked for, but the data show only one."] if asked else []

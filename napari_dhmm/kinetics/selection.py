"""Choose the number of states, by evidence and by physical sense."""

import math

import numpy as np

from ..arrays import Array, length, moving_mean
from .learn import Candidate, Features
from .model import MAX_STATES
from .steps import Steps

# Unmodelled height and rotation of the bead mimic a state that lasts about one correlation time.
MIN_DWELL_IN_CORRELATION_TIMES = 3.0
MIN_DWELL_IN_STEPS = 5.0
# Twice the 3% by which beads differ: focus and drift can change one bead's range by that much.
MIN_RMS_GAP = 0.06
# In shortest believable dwells. With fewer independent positions, what is left of an artefact can pass for a state.
_MIN_SEEN = 10
# In ln P. Any misfit of the step model, however slight, outgrows a fixed price in a long enough trace, as a state
# with countless visits that each show nothing. The visits to a real state can be seen one by one.
_PRICE_PER_MOVE = 0.25
TOO_FAST = (
    "The bead's range also fluctuates too fast to follow. If that is looping, it is too fast to measure with this "
    "bead and frame rate, and the numbers given do not count it."
)
_STRIKING_RATIO = 0.75  # Of ranges. A misfit of the step shape alone gives milder ones.
_ROUND = 8
_MAX_ROUNDS = 25
_BRIEF_WINDOW_S, _LONG_WINDOW_S = 1.0, 4.0


def learn_states(
    fields: Array, dt_s: float, n_states: int | None, control: Array | None
) -> tuple[Candidate, list[str]]:
    """The best supported explanation of (n_fields, n, 2) positions (or the one with ``n_states``), and warnings."""
    steps, warnings = Steps.of(fields), []
    if control is not None and (why := _unfit_as_control(control, fields, dt_s)):
        control, warnings = None, [why]
    reach_nm = 1.6 * max(float(np.nanpercentile(length(xy), 99.9)) for xy in (fields, control) if xy is not None)
    features = Features.of(steps, reach_nm)
    pinned = None if control is None else Features.of(Steps.of(control), reach_nm).single_state_sums()
    scatter = _local_scatter(fields, dt_s)
    best = Candidate.from_labels(features, dt_s, np.ones((len(features.node), 1)), pinned).refined(_ROUND)
    for size in range(2, (n_states or MAX_STATES) + 1):
        price = _price(size, int(steps.known.sum() * steps.weight))
        needed = _merit(best) + price
        tried = sorted((_settle(start, needed) for start in _starts(best)), key=_merit, reverse=True)
        supported = next((c for c in tried if _merit(c) > needed and _makes_sense(c, scatter)), None)
        # The criterion trusts the step model, which real beads do not quite follow. Unasked, a state must pay twice.
        if supported and (n_states is not None or _merit(supported) > needed + price):
            best = supported
        elif supported:
            rms_nm = ", ".join(f"{rms:.0f}" for rms in supported.model.rms_nm)
            warnings.append(
                f"There is weak evidence for {size} states ({rms_nm} nm RMS). To fit them, give --states {size}."
            )
            break
        elif n_states is not None and size > 2:
            best = _least_harmful(tried, best)
            warnings.append(f"The data do not support {size} states; they were fitted because you asked for them.")
        else:
            warnings += _set_aside(tried, best, scatter, n_states)
            break
    return best, warnings


def _merit(candidate: Candidate) -> float:
    return candidate.log_likelihood - _PRICE_PER_MOVE * candidate.n_moves


def _price(size: int, n_steps: int) -> float:
    """What the Bayesian information criterion asks for one more state."""
    return (3 + 2 * (size - 1)) / 2 * math.log(n_steps)


def _local_scatter(fields: Array, dt_s: float) -> Array:
    """Squared distance from the running mean, which left-over drift cannot inflate."""
    series = fields.reshape(-1, 2).T
    return np.sum([(axis - moving_mean(axis, max(round(_LONG_WINDOW_S / dt_s), 30))) ** 2 for axis in series], axis=0)


def _starts(best: Candidate) -> list[Candidate]:
    """Guesses with one more state: a fresh one that finds rare, brief states, and each present state split in two."""
    features, pinned, size = best.features, best.pinned, len(best.states) + 1

    def ln_range(window_s: float) -> Array:
        return np.log(moving_mean(features.steps.rho_nm**2, max(round(window_s / best.dt_s), 8)) + 1e-9)

    brief, lasting = ln_range(_BRIEF_WINDOW_S), ln_range(_LONG_WINDOW_S)
    widest, narrowest = np.nanpercentile(brief, [99.8, 0.2])
    if pinned is not None:
        # The trace may never leave its loop, so state 0 starts from the control and not from the data.
        widest = np.log(-pinned[1] / pinned[3:].sum() * features.reach_nm**2)
        narrowest = min(narrowest, widest - 2 * MIN_RMS_GAP)
    guesses = [np.argmin(np.abs(np.nan_to_num(brief)[:, None] - np.linspace(widest, narrowest, size)), axis=1)]
    path = best.chain().decode(best.jumps)
    for state in range(size - 1):
        if (own := (path == state) & np.isfinite(lasting)).any():
            guesses.append(np.where(own & (lasting < np.percentile(lasting[own], [5, 95]).mean()), size - 1, path))
    return [Candidate.from_labels(features, best.dt_s, np.eye(size)[guess], pinned) for guess in guesses]


def _settle(candidate: Candidate, needed: float) -> Candidate:
    """Refine until converged, or until it is plain that the candidate will be refused."""
    for round_number in range(_MAX_ROUNDS):
        before = _merit(candidate)
        candidate = candidate.refined(_ROUND)
        hopeless = _merit(candidate) + 8 * max(_merit(candidate) - before, 0) < needed
        if hopeless or _briefest_dwell(candidate) < 0.7 or (candidate.converged and round_number > 0):
            break
    return candidate


def _believable_steps(candidate: Candidate) -> float:
    correlation_steps = candidate.model.correlation_time_s / candidate.dt_s
    return max(MIN_DWELL_IN_CORRELATION_TIMES * correlation_steps, MIN_DWELL_IN_STEPS)


def _briefest_dwell(candidate: Candidate) -> float:
    """The shortest lifetime of a visited state, in units of the shortest believable one."""
    assert candidate.occupancy is not None
    believable = _believable_steps(candidate)
    leaving = (candidate.jumps * candidate.model.openness).sum(axis=1)
    steps_unlooped = candidate.occupancy[0] * len(candidate.features.node) * candidate.features.steps.weight
    if candidate.pinned is not None and steps_unlooped < _MIN_SEEN * believable:
        leaving = leaving[1:]
    return float(1 / leaving.max() / believable)


def _makes_sense(candidate: Candidate, scatter: Array) -> bool:
    """Each state outlasts the bead's memory, is seen long enough to be learned, and is shorter than the last."""
    if _briefest_dwell(candidate) < 1:
        return False
    local_nm, n_steps = _local_ranges(candidate, scatter)
    seen = n_steps > _MIN_SEEN * _believable_steps(candidate)
    if not seen[candidate.pinned is not None :].all():
        return False
    return all(np.all(rms[1:] < rms[:-1] * (1 - MIN_RMS_GAP)) for rms in (candidate.model.rms_nm, local_nm[seen]))


def _local_ranges(candidate: Candidate, scatter: Array) -> tuple[Array, Array]:
    """Per state, the RMS about the running mean, and the number of steps that it rests on."""
    known = np.isfinite(scatter)
    posterior = candidate.chain().smooth(candidate.jumps)[1][known]
    weights = posterior.sum(axis=0) + 1e-9
    return np.sqrt(scatter[known] @ posterior / weights), weights * candidate.features.steps.weight


def _set_aside(refused: list[Candidate], kept: Candidate, scatter: Array, asked: int | None) -> list[str]:
    """A warning, if what was refused is too strong to pass over in silence."""
    strongest = max(refused, key=lambda candidate: candidate.log_likelihood)
    assert strongest.occupancy is not None
    gain = strongest.log_likelihood - kept.log_likelihood
    if gain > 2 * _price(len(strongest.states), len(scatter)) and strongest.occupancy.min() > 0.05:
        local_nm = _local_ranges(strongest, scatter)[0]
        if np.all(local_nm[1:] < _STRIKING_RATIO * local_nm[:-1]):
            return [TOO_FAST]
    return [f"{asked} states were asked for, but the data show only one."] if asked else []


def _least_harmful(refused: list[Candidate], kept: Candidate) -> Candidate:
    """For a state that the user insists on: the one that leaves the unlooped state, and so both lifetimes, alone."""
    occupancies = np.array([np.asarray(candidate.occupancy)[0] for candidate in (kept, *refused)])
    return refused[int(np.argmin(np.abs(occupancies[1:] - occupancies[0])))]


def _unfit_as_control(control: Array, fields: Array, dt_s: float) -> str:
    control_rms, own_rms = (float(np.sqrt(np.nanmean(length(xy) ** 2))) for xy in (control, fields))
    if own_rms > control_rms * (1 + MIN_RMS_GAP):
        return f"The control ({control_rms:.0f} nm RMS) is shorter than this tether ({own_rms:.0f}) and was not used."
    if len(learn_states(control, dt_s, None, None)[0].states) > 1:
        return (
            "The control of this bead has several states itself, so it was not used. A control must be free of protein."
        )
    return ""

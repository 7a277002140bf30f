"""Tethers that begin to loop, or cease to, each at its own time.

That shows as a wait for the first loop which is too long for an unlooped dwell. It must be too long beside the bead's
own later dwells, beside the longest of all beads, and beside what the other beads were doing meanwhile: so it is
neither a slow bead, nor a long kind of dwell, nor a change that all share. Ceasing is the same with time reversed.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ...arrays import Array
from ..evidence import STRONG
from ..summary.timeline import ALWAYS, Span, Timeline
from .constancy import FALSE_CHANGES, p_constant

# What is summed over: the share of the beads that were dormant, and how many times longer their waits are.
_SHARES, _FACTORS = np.array([0.1, 0.3, 0.6, 1.0]), np.array([2.0, 4.0, 10.0, 30.0])
_FEWEST_IN_A_TAIL = 3


def awake_spans_s(timelines: list[Timeline]) -> list[Span]:
    """Of each bead. An end at which it was not dormant is infinite."""
    backwards = [own.backwards() for own in timelines]

    def spans_s(*, steady: bool) -> list[Span]:
        return list(zip(_onsets_s(timelines, steady).tolist(), (-_onsets_s(backwards, steady)).tolist(), strict=True))

    proven, suspected = spans_s(steady=True), spans_s(steady=False)
    if set(proven) != {ALWAYS} or set(suspected) == {ALWAYS}:
        return proven
    # A long kind of dwell is steady. So it is ruled out too if the field changes, but not without these waits.
    awake = [own.between(*span_s) for own, span_s in zip(timelines, suspected, strict=True)]
    return suspected if p_constant(timelines) <= FALSE_CHANGES < p_constant(awake) else proven


def p_of_the_waits(timeline: Timeline) -> float:
    """The chance that a lone bead's first or last unlooped dwell is as long as it is."""
    spells = [_unlooped_s(own) for own in (timeline, timeline.backwards())]
    return min(2 * float(np.exp(-_beyond_the_tail(own[:1], own[1:])[0])) for own in spells)


def _onsets_s(timelines: list[Timeline], steady: bool) -> Array:
    """Where the field may be ``steady``, a long wait may be a long kind of dwell."""
    onsets_s = np.full(len(timelines), -np.inf)
    if not any(own.looped.any() for own in timelines):
        return onsets_s
    # A loop that is much briefer than the others may be falsely decoded, and does not end a wait.
    briefest_s = np.median(np.concatenate([own.durations_s[own.looped] for own in timelines])) / 4
    timelines = [replace(own, looped=own.looped & (own.durations_s > briefest_s)) for own in timelines]
    if not (looping := [at for at, own in enumerate(timelines) if own.looped.any() and own.switched.any()]):
        return onsets_s
    # After the last loop of all, the protein may have been washed out.
    last_s = max(timelines[at].ends_s[timelines[at].looped][-1] for at in looping)
    beads = [timelines[at].between(-np.inf, last_s) for at in looping]
    spells = [_unlooped_s(own) for own in beads]
    waits_s, later_s = np.array([own[0] for own in spells]), np.concatenate([own[1:] for own in spells])
    if len(later_s) < _FEWEST_IN_A_TAIL:
        return onsets_s
    counts, totals_s = np.array([(len(own) - 1, own[1:].sum()) for own in spells]).T
    first_loops_s = np.array([own.starts_s[own.looped][0] for own in beads])
    surprises = [counts * np.log1p(waits_s / np.maximum(totals_s, 1e-9))]
    if steady:
        surprises.append(_beyond_the_tail(waits_s, later_s))
    if len(beads) > 1:
        surprises.append(_formed_meanwhile(beads, first_loops_s))
    ln_ratios = np.logaddexp(*_ln_likelihoods(np.min(surprises, axis=0))).sum(axis=-1)
    if logsumexp(ln_ratios) - np.log(ln_ratios.size) < STRONG:
        return onsets_s
    # Some were dormant. Which, is judged by plain exponential dwells; the last dwell of a wait was already awake.
    dwells_s = (totals_s + later_s.mean()) / (counts + 1)
    awake, dormant = _ln_likelihoods(waits_s / dwells_s)
    best = np.unravel_index(np.argmax(np.logaddexp(awake, dormant).sum(axis=-1)), ln_ratios.shape)
    was_dormant = (dormant > awake)[best] & (waits_s > dwells_s)
    onsets_s[looping] = np.where(was_dormant, first_loops_s - dwells_s, -np.inf)
    return onsets_s


def _unlooped_s(timeline: Timeline) -> Array:
    """The time seen before the first loop, which may be none, and then that after each loop."""
    spells_s = np.bincount(np.cumsum(timeline.looped), timeline.durations_s * ~timeline.looped, 1)
    return np.r_[spells_s[0], spells_s[1:][spells_s[1:] > 0]]


# A surprise is -ln of the chance of a wait so long. Without dormancy it is exponential, with a mean of 1 or less.


def _beyond_the_tail(waits_s: Array, dwells_s: Array) -> Array:
    """The surprises if waits decay as the longest dwells do: the longest twentieth, the longest fifth, or all."""
    longest_s, surprises = np.r_[np.sort(dwells_s)[::-1], 0.0], []
    for n in np.clip(len(dwells_s) // np.array([20, 5, 1]), _FEWEST_IN_A_TAIL, len(dwells_s)):
        surprises.append(n * np.log1p(waits_s / (np.sum(longest_s[:n] - longest_s[n]) + 1e-9)))
    return np.min(surprises, axis=0)


def _formed_meanwhile(beads: list[Timeline], first_loops_s: Array) -> Array:
    """The surprises by the beads that had looped already: their cumulative hazard over each wait (Nelson and Aalen)."""
    later = [own.between(first_s, np.inf) for own, first_s in zip(beads, first_loops_s, strict=True)]
    starts_s = np.sort(np.concatenate([own.starts_s[~own.looped] for own in later]))
    ends_s = np.sort(np.concatenate([own.ends_s[~own.looped] for own in later]))
    formed_s = np.sort(np.concatenate([own.ends_s[~own.looped & own.switched] for own in later]))
    at_risk = np.searchsorted(starts_s, formed_s) - np.searchsorted(ends_s, formed_s)
    hazard = np.r_[0, np.cumsum(1 / np.maximum(at_risk, 1))]
    began_s = [own.starts_s[0] for own in beads]
    return hazard[np.searchsorted(formed_s, first_loops_s)] - hazard[np.searchsorted(formed_s, began_s)]


def _ln_likelihoods(surprises: Array) -> tuple[Array, Array]:
    """Each (share, factor, bead): that the bead was awake, and that it was dormant, over that none ever is."""
    shares, factors = _SHARES[:, None, None], _FACTORS[:, None]
    dormant = np.log(shares / factors) + surprises * (1 - 1 / factors)
    return np.broadcast_to(np.log(1 - shares + 1e-300), dormant.shape), dormant

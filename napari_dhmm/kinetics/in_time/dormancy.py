"""Tethers that begin to loop, or cease to, each at its own time.

That shows as a wait for the first loop that is too long for an unlooped dwell, and ceasing as such a wait after the
last one. If unlooped dwells have the survival S and the mean m, a wait w has the density

    S(w) / m  in a bead that was awake, and  (exp(-w / D) - exp(-w / m)) / (D - m)  after a dormant time of mean D.

S is that of one kind of dwell or of two, as far as the dwells between loops allow. It is summed over, with D and the
share of the beads that were dormant. So neither a long kind of dwell nor a slow bead passes for dormancy.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ...arrays import Array, ln_sum
from ..evidence import WEAK
from ..summary.timeline import ALWAYS, Span, Timeline
from .constancy import FALSE_CHANGES, p_constant

# What is summed over. For dormancy: the share of the beads, and D / m.
_SHARES, _FACTORS = np.array([*product([0.1, 0.3, 0.6, 1.0], [2.0, 4.0, 10.0, 30.0])]).T[..., None]
# For two kinds of dwell: the share of the long one, and the ratio of their lifetimes.
_TWO_KINDS = [*product([0.03, 0.1, 0.25, 0.5], [3.0, 6.0, 12.0, 25.0, 60.0])]
_MOST_TESTED = 100  # Beads.


class _DwellModels(NamedTuple):
    """H guesses at the unlooped dwells. ``weights`` and ``lifetimes_s`` are (2, H, 1), for the brief and long kind."""

    weights: Array
    lifetimes_s: Array
    ln_prior: Array

    @classmethod
    def around(cls, dwells_s: Array, waits_s: Array) -> "_DwellModels":
        """With means from well under that of the dwells, to well over that with the waits counted in."""
        margin = 5 / np.sqrt(len(dwells_s))
        means_s = dwells_s.mean() * np.exp(np.linspace(-margin, np.log1p(waits_s.sum() / dwells_s.sum()) + margin, 25))
        long_share, ratio, mean_s = np.array([(*kind, own) for kind in [(0.5, 1.0), *_TWO_KINDS] for own in means_s]).T
        brief_s = mean_s / (1 + long_share * (ratio - 1))
        kept = (ratio == 1) | (ratio * brief_s <= dwells_s.max())  # A kind that is never seen to end is dormancy.
        weights, lifetimes_s = np.array([[1 - long_share, long_share], [brief_s, ratio * brief_s]])[..., kept, None]
        return cls(weights, lifetimes_s, np.log(np.where(ratio == 1, len(_TWO_KINDS), 1))[kept])

    @property
    def mean_s(self) -> Array:
        return np.sum(self.weights * self.lifetimes_s, axis=0)

    def ln_density(self, times_s: Array) -> Array:
        return np.logaddexp(*(np.log(self.weights / self.lifetimes_s) - times_s / self.lifetimes_s))

    def ln_survival(self, times_s: Array) -> Array:
        return np.logaddexp(*(np.log(self.weights) - times_s / self.lifetimes_s))

    def only(self, row: int) -> "_DwellModels":
        return _DwellModels(self.weights[:, [row]], self.lifetimes_s[:, [row]], self.ln_prior[[row]])


def awake_spans_s(timelines: list[Timeline]) -> list[Span]:
    """Of each bead. An end at which it was not dormant is infinite."""
    spans_s, timelines = np.tile(ALWAYS, (len(timelines), 1)), _without_brief_loops(timelines)
    looping = [at for at, own in enumerate(timelines) if own.looped.any() and own.switched.any()]
    beads = [timelines[at] for at in looping]
    for end, (ln_odds, dwells) in enumerate(_evidence(beads[:: len(beads) // _MOST_TESTED + 1])):
        if ln_odds < WEAK:
            continue
        facing = [own.backwards() for own in beads] if end else beads
        first_loops_s = np.array([own.starts_s[own.looped][0] for own in facing])
        # What all beads do at once is a change of period, provided that it is found as one.
        if (
            len(beads) > 1
            and not _others_looped_meanwhile(facing, first_loops_s)
            and p_constant(beads) <= FALSE_CHANGES
        ):
            continue
        awake_s = _awake_s(np.array([_unlooped_s(own)[0] for own in facing]), dwells)
        if end:  # A tether wakes unlooped, but may lose the power to loop during its last loop.
            loop_s = np.concatenate([own.durations_s[own.looped] for own in beads]).mean()
            awake_s *= 1 - loop_s / (loop_s + dwells.mean_s.item())
        spans_s[looping, end] = (first_loops_s - awake_s) * (-1 if end else 1)
    return [(on_s, off_s) for on_s, off_s in spans_s.tolist()]


def p_of_the_waits(timeline: Timeline) -> float:
    """At most the chance that a steady bead's first or last wait speaks so much for dormancy."""
    return float(np.exp(-max([0, *(ln_odds for ln_odds, _ in _evidence(_without_brief_loops([timeline])))])))


def _without_brief_loops(timelines: list[Timeline]) -> list[Timeline]:
    """A loop that is much briefer than the others may be falsely decoded, and does not end a wait."""
    loops_s = np.concatenate([own.durations_s[own.looped] for own in timelines])
    briefest_s = np.median(loops_s) / 4 if len(loops_s) else 0
    return [replace(own, looped=own.looped & (own.durations_s > briefest_s)) for own in timelines]


def _unlooped_s(timeline: Timeline) -> Array:
    """The time seen before the first loop, and then that after each loop. Any may be none."""
    return np.bincount(np.cumsum(timeline.looped), timeline.durations_s * ~timeline.looped)


def _evidence(beads: list[Timeline]) -> list[tuple[float, _DwellModels]]:
    """For the start and for the end: ln of the odds of dormancy, and the dwells that are likeliest with it."""
    spells_s = [_unlooped_s(own) for own in beads]
    dwells_s = np.array([dwell_s for own in spells_s for dwell_s in own[1:-1] if dwell_s])
    if len(dwells_s) < 3:
        return []
    waits_s = np.array([own[[0, -1]] for own in spells_s]).T
    plain_mean_s = (dwells_s.sum() + waits_s.sum() / 2) / (len(dwells_s) + len(beads))
    if max(_gain(own / plain_mean_s, -own / plain_mean_s) for own in waits_s) < 0:
        return []  # No wait is long even for one kind of dwell, which spares the sum over the others.
    models = _DwellModels.around(dwells_s, waits_s)
    survivals = [models.ln_survival(own) for own in waits_s]
    ln_steady = models.ln_prior + models.ln_density(dwells_s).sum(axis=1) + np.sum(survivals, axis=(0, 2))
    ln_steady -= len(beads) * np.log(models.mean_s[:, 0])
    gains = [_gain(own / models.mean_s, ln_survival) for own, ln_survival in zip(waits_s, survivals, strict=True)]
    found = []
    for gain, at_the_other_end in (gains, gains[::-1]):
        ln_p = ln_steady + np.logaddexp(0, at_the_other_end - WEAK)
        found.append((float(ln_sum(ln_p + gain) - ln_sum(ln_p)), models.only(int(np.argmax(ln_p + gain)))))
    return found


def _ln_ratios(waits: Array, ln_survival: Array) -> tuple[Array, Array]:
    """That each bead was awake, and that it was dormant, over that none ever is.

    From (..., n) waits, in mean dwells, and ln S at each. Both are (..., 16, n), by share and factor.
    """
    waits = waits[..., None, :]
    ln_density = np.log(waits * exprel(waits / _FACTORS - waits) / _FACTORS + 1e-300) - waits / _FACTORS
    return np.log(1 - _SHARES + 1e-300), np.log(_SHARES) + ln_density - ln_survival[..., None, :]


def _gain(waits: Array, ln_survival: Array) -> Array:
    """(...,) in ln P, if some beads were dormant."""
    return ln_sum(np.logaddexp(*_ln_ratios(waits, ln_survival)).sum(axis=-1)) - np.log(len(_SHARES))


def _awake_s(waits_s: Array, dwells: _DwellModels) -> Array:
    """How much of its wait each bead is expected to have been awake. Infinite if it was probably never dormant."""
    waits = waits_s / dwells.mean_s.item()
    awake, dormant = _ln_ratios(waits, dwells.ln_survival(waits_s)[0])
    best = np.argmax(np.logaddexp(awake, dormant).sum(axis=-1))
    mean_s = dwells.mean_s.item() / (1 - 1 / _FACTORS[best])  # Of an exponential time that the wait cuts off.
    return np.where((dormant > awake)[best] & (waits > 1), mean_s * (1 - 1 / exprel(waits_s / mean_s)), np.inf)


def _others_looped_meanwhile(beads: list[Timeline], first_loops_s: Array) -> bool:
    """Here a wait is measured by the cumulative hazard of the beads that had looped already (Nelson and Aalen)."""
    later = [own.between(first_s, np.inf) for own, first_s in zip(beads, first_loops_s, strict=True)]
    starts_s = np.sort(np.concatenate([own.starts_s[~own.looped] for own in later]))
    ends_s = np.sort(np.concatenate([own.ends_s[~own.looped] for own in later]))
    formed_s = np.sort(np.concatenate([own.ends_s[~own.looped & own.switched] for own in later]))
    at_risk = np.searchsorted(starts_s, formed_s) - np.searchsorted(ends_s, formed_s)
    hazard = np.r_[0, np.cumsum(1 / np.maximum(at_risk, 1))]
    began_s = [own.starts_s[0] for own in beads]
    waits = hazard[np.searchsorted(formed_s, first_loops_s)] - hazard[np.searchsorted(formed_s, began_s)]
    return bool(_gain(waits, -waits) > WEAK)

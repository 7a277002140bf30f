"""Gives the states their roles: which level is unlooped, and what is wider than that and so a disturbance.

A widest level that is the unlooped state is visited by all beads alike, as often and for as long as it may be, and is
equally wide each time. Disturbances are rare, mostly brief, of any width, and come to some beads or to all at once.
The odds of the two follow from the decoded spells. A control settles the question, and then none of this is needed.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import gammaincc, gammaln, logsumexp, pdtrc

from ...arrays import Array
from ...messages.diagnostics import Diagnostic
from ...threads import over_traces
from ..evidence import STRONG
from ..learning.selection import MIN_RMS_GAP
from ..learning.sizes import USUAL_SD
from ..model.graph import Role, roles_below
from ..summary.timeline import LONG_GAP_S
from .decoded import Decoded, most_points
from .wide_spells import WIDER, Spell, spells, wider_than_state_0

# What is assumed of disturbances: the typical bead has at most one in the first time, and most last at most the second.
_RAREST_S, LONGEST_DISTURBANCE_S = 1000.0, 20.0

Beads = Mapping[str, Decoded]  # Of one pool, by name.


def disturbed(beads: Beads, unlooped_is_known: bool, reference_nm: float | None) -> dict[str, Array]:
    """By the bead's name, the (n,) points at which it is wider than when unlooped."""
    widest_is_disturbed = not unlooped_is_known and ln_odds_against_state_0(beads, reference_nm) > 0
    roles = np.array(roles_below(len(_levels_nm(beads)), unlooped=int(widest_is_disturbed)))
    if Role.DISTURBED in roles:
        return {name: (roles == Role.DISTURBED)[bead.states] for name, bead in beads.items()}
    wider = over_traces(wider_than_state_0, list(beads.values()), most_points(beads.values()))
    return dict(zip(beads, wider, strict=True))


def other_readings(beads: Beads, left_out: list[Spell], reference_nm: float | None) -> Iterator[Diagnostic]:
    """Where the roles of a final fit without controls could well have been given otherwise."""
    seen_s, below_first_s, below_second_s = (_time_below_s(beads, state) for state in (0, 1, 2))
    probability = np.mean(below_first_s / seen_s)
    if ln_odds_against_state_0(beads, reference_nm) > -STRONG:
        n = sum(np.count_nonzero(bead.dwell_states == 0) for bead in beads.values())
        other = below_second_s.sum() / below_first_s.sum()
        yield Diagnostic("may_be_disturbances", {"n": n, "probability": probability, "other_probability": other})
    if (wide := [spell for spell in left_out if spell.bead in beads]) and _ln_odds(wide, beads, 0) < STRONG:
        other = seen_s.sum() / (seen_s.sum() + sum(spell.duration_s for spell in wide))
        values = {"probability": probability, "other_probability": other, "other_loop_s": seen_s.sum() / len(wide)}
        yield Diagnostic("may_be_openings", {"n": len(wide), **values})
    if (
        reference_nm
        and len(_levels_nm(beads)) > 1
        and (unlooped_nm := _levels_nm(beads)[0]) < reference_nm * (1 - MIN_RMS_GAP)
    ):
        yield Diagnostic("shorter_than_without_protein", {"rms_nm": unlooped_nm, "reference_nm": reference_nm})


def _levels_nm(beads: Beads) -> Array:
    return np.median([bead.levels_nm for bead in beads.values()], axis=0)


def _time_below_s(beads: Beads, state: int) -> Array:
    """Per bead, in this state and the shorter ones."""
    return np.array([bead.counts[bead.dwell_states >= state].sum() * bead.dt_s for bead in beads.values()]) + 1e-9


def ln_odds_against_state_0(beads: Beads, reference_nm: float | None) -> float:
    if len(levels_nm := _levels_nm(beads)) == 1:
        return -np.inf
    widest = [spell for name, bead in beads.items() for spell in spells(name, bead, bead.states == 0)]
    if (
        all(len(bead.counts) < 3 for bead in beads.values())
        and max([0, *(one.duration_s for one in widest)]) > LONGEST_DISTURBANCE_S
    ):
        return -np.inf  # A disturbance comes and goes. This is a step.
    # Beads without protein show the unlooped level, with the heavy tail of Student's t: protein may shorten all DNA.
    misfits = np.log(levels_nm[:2] / reference_nm) / USUAL_SD if reference_nm else np.zeros(2)
    return _ln_odds(widest, beads, 1) + 2 * np.log1p(misfits**2 / 3) @ [1, -1]


def _ln_odds(wide: list[Spell], beads: Beads, below: int) -> float:
    """That these spells are disturbances, and not the unlooped state. ``below`` is the first state under them."""
    if not wide:
        return -np.inf
    names, starts_s, durations_s, ln_widths, variances = map(np.array, zip(*wide, strict=True))
    under_s, index = _time_below_s(beads, below), {name: at for at, name in enumerate(beads)}
    share = durations_s.sum() / (durations_s.sum() + under_s.sum())

    # How many beads show it, and how often. Beads differ far more in disturbances than in their rates.
    counts = np.bincount([index[name] for name in names], _shares_of_an_event(starts_s, beads), len(beads))
    means_per_s = np.geomspace(1e-6, 1, 61)
    ln_odds = _ln_p_of_counts(counts, under_s, means_per_s[means_per_s <= 1 / _RAREST_S], shape=0.5)
    ln_odds -= _ln_p_of_counts(counts, under_s, means_per_s, shape=5.0)

    # For how long, as densities of ln of the mean duration. A disturbance is brief, within a range of e^4, or at least
    # takes little of the time. The looped share of an experiment is a Beta(2, 2), and so seldom next to 1.
    brief = gammaincc(len(wide), durations_s.sum() / LONGEST_DISTURBANCE_S) + (1 - share) ** 5 / 5
    ln_odds += np.log(brief / 4 + 1e-300) - np.log(6 * (share * (1 - share)) ** 2 + 1e-300)

    # How wide. Half of all sets of disturbances are taken to be alike too.
    deviations = ln_widths - np.average(ln_widths, weights=1 / variances)
    unlike = (deviations**2 * (1 / variances - 1 / (variances + WIDER**2)) - np.log1p(WIDER**2 / variances)) / 2
    ln_odds += np.logaddexp(0, np.minimum(unlike, STRONG).sum()) - np.log(2)

    # Loops seldom turn into each other far more often than they open.
    under = [bead.dwell_states >= below for bead in beads.values()]
    return float(ln_odds + 2 * np.log1p(sum(np.sum(one[1:] & one[:-1]) for one in under) / counts.sum()))


def _shares_of_an_event(starts_s: Array, beads: Beads) -> Array:
    """Spells that begin together beyond chance are one event, unless they begin with the recording."""
    first_s, span_s = min(bead.time_s(0) for bead in beads.values()), _time_below_s(beads, 0).max()
    together = np.ptp(np.searchsorted(np.sort(starts_s), [starts_s - LONG_GAP_S, starts_s + LONG_GAP_S]), axis=0)
    by_chance = pdtrc(np.maximum(together - 2, 0), 2 * LONG_GAP_S * len(starts_s) / span_s)
    return np.where((together > 2) & (by_chance < np.exp(-2 * STRONG)) & (starts_s > first_s), 1 / together, 1)


def _ln_p_of_counts(counts: Array, times_s: Array, means_per_s: Array, shape: float) -> float:
    """Of so many events in each bead, at rates that are gamma-distributed about any of these means."""
    scales_s = shape / means_per_s[:, None]
    each = gammaln(counts + shape) - gammaln(shape) + shape * np.log(scales_s)
    each -= (counts + shape) * np.log(scales_s + times_s)
    return float(logsumexp(each.sum(axis=1)) - np.log(len(means_per_s)))

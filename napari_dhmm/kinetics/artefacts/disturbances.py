"""Gives the states their roles: which level is unlooped, and what is wider than that and so a disturbance.

A widest level that is the unlooped state is visited by all beads alike, as often and for as long as it may be, and is
equally wide each time. Disturbances are rare, mostly brief, of any width, and come to some beads or to all at once.
The odds of the two follow from the decoded spells. A control settles the question, and then none of this is needed.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, gammaln, logsumexp, pdtrc

from ...arrays import Array, in_threads, true_spans
from ...messages.diagnostics import Diagnostic
from ..evidence import DECISIVE, STRONG
from ..inference.recursions import viterbi
from ..learning.sizes import USUAL_SD
from ..model.graph import Role, roles_below
from ..summary.bead_fit import LONG_GAP_S
from .decoded import NOT_QUITE_MARKOV, Decoded

# What is assumed of disturbances: the typical bead has at most one in this time, and most last at most so long.
_RAREST_S, _LONGEST_S = 1000.0, 20.0
_WIDER = 0.2  # In ln RMS: by how much the slightest that matters is wider, and by how much they differ.


class Spell(NamedTuple):
    """``ln_width`` is ln of its RMS over the bead's size, and ``variance`` the error of that."""

    bead: str
    start_s: float
    duration_s: float
    ln_width: float
    variance: float


def disturbed(beads: Mapping[str, Decoded], unlooped_is_known: bool, reference_nm: float | None) -> dict[str, Array]:
    """By the name of each bead of one pool, the (n,) points at which it is wider than when unlooped."""
    n_states = len(next(iter(beads.values())).levels_nm)
    widest_is_disturbed = not unlooped_is_known and _ln_odds_against_state_0(beads, reference_nm) > 0
    roles = np.array(roles_below(n_states, unlooped=int(widest_is_disturbed)))
    if Role.DISTURBED in roles:
        return {name: (roles == Role.DISTURBED)[bead.states] for name, bead in beads.items()}
    return dict(zip(beads, in_threads(_wider_than_state_0, list(beads.values())), strict=True))


def _wider_than_state_0(bead: Decoded) -> Array:
    """Spells that were too few or too unlike to be learned as a state. Each must be decisive at both of its ends."""
    squares, usual = np.abs(bead.points) ** 2, bead.levels_nm[bead.states] ** 2
    relative = np.minimum(squares / usual, 6)[bead.known]  # Single points farther out are outliers.
    correlation = bead.motion[1][bead.dwell_states].max()
    variance = NOT_QUITE_MARKOV * relative.var() * (1 + correlation**2) / (1 - correlation**2) + 1e-9
    excess, step = np.minimum(squares / bead.levels_nm[0] ** 2 / max(relative.mean(), 1), 6) - 1, np.expm1(2 * _WIDER)
    ratios = np.exp(np.clip(step * (excess - step / 2) / variance, -DECISIVE, DECISIVE) * bead.known)
    change = np.exp(-DECISIVE)
    matrices, gates = np.array([[[1, change], [change, 1]], [[1, change]] * 2]), np.arange(len(ratios)) == 0
    return viterbi(np.column_stack([np.ones(len(ratios)), ratios]), gates.astype(np.int8), matrices) == 1


def spells(name: str, bead: Decoded, points: Array) -> Iterator[Spell]:
    correlation, size_nm = bead.motion[1][bead.dwell_states].max(), bead.levels_nm[-1]
    for start, stop in true_spans(points):
        if n := np.count_nonzero(bead.known[start:stop]):
            ln_width = np.log(np.sum(np.abs(bead.points[start:stop]) ** 2) / n / size_nm**2) / 2
            variance = USUAL_SD**2 + (1 + correlation**2) / (1 - correlation**2) / (4 * n)
            yield Spell(name, (bead.first + start) * bead.dt_s, (stop - start) * bead.dt_s, ln_width, variance)


def _ln_odds_against_state_0(beads: Mapping[str, Decoded], reference_nm: float | None) -> float:
    levels_nm = np.median([bead.levels_nm for bead in beads.values()], axis=0)
    if len(levels_nm) == 1:
        return -np.inf
    widest = [spell for name, bead in beads.items() for spell in spells(name, bead, bead.states == 0)]
    return _ln_odds(widest, beads, 1) + _ln_match(levels_nm[1], reference_nm) - _ln_match(levels_nm[0], reference_nm)


def _ln_match(rms_nm: float, reference_nm: float | None) -> float:
    """ln P of an unlooped level, given other beads without protein. The tail is heavy, as protein may shorten all DNA."""
    return -2 * np.log1p((np.log(rms_nm / reference_nm) / USUAL_SD) ** 2 / 3) if reference_nm else 0.0


def _ln_odds(wide: list[Spell], beads: Mapping[str, Decoded], below: int) -> float:
    """That these spells are disturbances, and not the unlooped state. ``below`` is the first state under them."""
    if not wide:
        return -np.inf
    names, starts_s, durations_s, ln_widths, variances = map(np.array, zip(*wide, strict=True))
    under_s = np.array([bead.counts[bead.dwell_states >= below].sum() * bead.dt_s for bead in beads.values()]) + 1e-9
    share = durations_s.sum() / (durations_s.sum() + under_s.sum())

    # How many beads show it, and how often. Spells that begin together beyond chance are one event.
    ordered_s = np.sort(starts_s)
    together = np.searchsorted(ordered_s, starts_s + LONG_GAP_S) - np.searchsorted(ordered_s, starts_s - LONG_GAP_S)
    by_chance = pdtrc(np.maximum(together - 2, 0), 2 * LONG_GAP_S * len(wide) / (under_s.max() + durations_s.max()))
    at_once = (
        (together > 2)
        & (by_chance < np.exp(-2 * STRONG))
        & (starts_s > min(bead.first * bead.dt_s for bead in beads.values()))
    )
    counts = np.bincount(np.searchsorted(sorted(beads), names), np.where(at_once, 1 / together, 1), len(beads))
    under_s, means_per_s = under_s[np.argsort(list(beads))], np.geomspace(1e-6, 1, 61)
    ln_odds = _ln_p_of_counts(counts, under_s, means_per_s[means_per_s <= 1 / _RAREST_S], 0.5)
    ln_odds -= _ln_p_of_counts(counts, under_s, means_per_s, 5.0)

    # For how long: densities of ln of the mean duration. Few experiments are looped nearly always (a Beta(2, 2)).
    brief = gammaincc(len(wide), durations_s.sum() / _LONGEST_S) + (1 - share) ** 5 / 5
    ln_odds += np.log(brief / 4 + 1e-300) - np.log(6 * (share * (1 - share)) ** 2 + 1e-300)

    # How wide. Half of all sets of disturbances are taken to be alike too.
    deviations = ln_widths - np.average(ln_widths, weights=1 / variances)
    unlike = (deviations**2 * (1 / variances - 1 / (variances + _WIDER**2)) - np.log1p(_WIDER**2 / variances)) / 2
    ln_odds += np.logaddexp(0, np.minimum(unlike, STRONG).sum()) - np.log(2)

    # Loops seldom turn into each other far more often than they open.
    under = [bead.dwell_states >= below for bead in beads.values()]
    return float(ln_odds + 2 * np.log1p(sum(np.sum(one[1:] & one[:-1]) for one in under) / counts.sum()))


def _ln_p_of_counts(counts: Array, times_s: Array, means_per_s: Array, shape: float) -> float:
    """Of so many events in each bead, at rates that are gamma-distributed about any of these means."""
    scales_s = shape / means_per_s[:, None]
    each = (
        gammaln(counts + shape)
        - gammaln(shape)
        + shape * np.log(scales_s)
        - (counts + shape) * np.log(scales_s + times_s)
    )
    return float(logsumexp(each.sum(axis=1)) - np.log(len(means_per_s)))


def other_readings(
    beads: Mapping[str, Decoded], left_out: list[Spell], reference_nm: float | None
) -> Iterator[Diagnostic]:
    """Where the roles of a final fit without controls could well have been given otherwise."""
    times = np.array([np.bincount(bead.dwell_states, bead.counts * bead.dt_s, 2)[:2] for bead in beads.values()])
    seen_s = np.array([bead.counts.sum() * bead.dt_s for bead in beads.values()])
    probability, unlooped_nm = (
        1 - np.mean(times[:, 0] / seen_s),
        np.median([bead.levels_nm[0] for bead in beads.values()]),
    )
    if _ln_odds_against_state_0(beads, reference_nm) > -STRONG:
        n = sum(np.count_nonzero(bead.dwell_states == 0) for bead in beads.values())
        other = 1 - times[:, 1].sum() / (seen_s - times[:, 0]).sum()
        yield Diagnostic("may_be_disturbances", {"n": n, "probability": probability, "other_probability": other})
    if (wide := [spell for spell in left_out if spell.bead in beads]) and _ln_odds(wide, beads, 0) < STRONG:
        other = seen_s.sum() / (seen_s.sum() + sum(spell.duration_s for spell in wide))
        values = {"probability": probability, "other_probability": other, "other_loop_s": seen_s.sum() / len(wide)}
        yield Diagnostic("may_be_openings", {"n": len(wide), **values})
    if reference_nm and unlooped_nm < reference_nm * (1 - 2 * USUAL_SD):
        yield Diagnostic("shorter_than_without_protein", {"rms_nm": unlooped_nm, "reference_nm": reference_nm})

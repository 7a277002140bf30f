"""A step that is never reversed, as when a second tether breaks or the DNA sticks for good.

It looks like a trace's first or last loop. As a loop, it is as probable as loops are frequent, last that long, and
have that depth; all three are known from the beads that go to and fro. Where no bead does, every such change is a step.
A loop that ends when the bead leaves is a whole loop.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Array, runs
from ...threads import in_threads
from ..artefacts.decoded import Decoded
from ..artefacts.roles import LONGEST_DISTURBANCE_S
from ..learning.sizes import USUAL_SD

_STEPS_PER_TETHER = 0.03  # In one recording, and per unit of ln of their size.
_SEVERAL = 5


class Step(NamedTuple):
    """``beyond`` marks the (n,) points on the side that is left out: the shorter one, unless that one switches more."""

    bead: str
    time_s: float
    before_nm: float
    after_nm: float
    beyond: Array


class _Sides(NamedTuple):
    """A bead's runs at or under one level, and above it."""

    starts: Array
    stops: Array
    short: Array
    seen_s: Array


def steps_in(beads: Mapping[str, Decoded]) -> list[Step]:
    """Of the beads of one pool; at most one for each."""
    found: dict[str, Step] = {}
    for level in range(1, max(len(bead.levels_nm) for bead in beads.values())):
        sides = dict(zip(beads, in_threads(partial(_sides, level=level), list(beads.values())), strict=True))
        reversing = [own for own in sides.values() if len(own.starts) > 2]
        loops_s = _loops_s(reversing)
        moves_per_s = sum(len(own.starts) - 1 for own in reversing) / sum(own.seen_s.sum() for own in sides.values())
        for name, own in sides.items():
            for end in (0, -1) if len(own.starts) > 1 and name not in found else ():
                if not own.short[end] or (reversing and own.seen_s[end] < LONGEST_DISTURBANCE_S):
                    continue
                points = np.zeros(len(beads[name].states), bool)
                points[own.starts[end] : own.stops[end]] = True
                as_a_loop = moves_per_s / 2 * _lasting(own.seen_s[end], loops_s) * _of_that_depth(beads[name], points)
                if as_a_loop < _STEPS_PER_TETHER / own.seen_s.sum():
                    found[name] = _step(name, beads[name], points)
    return list(found.values())


def _sides(bead: Decoded, level: int) -> _Sides:
    first, last = runs(bead.dwell_states >= level)
    seen_s = np.add.reduceat(bead.counts, first) * bead.dt_s + 1e-9
    sides = _Sides(bead.edges[0][first], bead.edges[1][last - 1], bead.dwell_states[first] >= level, seen_s)
    if not (bead.leaves and sides.short[-1] and len(first) > 1):
        return sides
    ended = _Sides(sides.stops[-1:], sides.stops[-1:], np.array([False]), np.array([1e-9]))
    return _Sides(*map(np.concatenate, zip(sides, ended, strict=True)))


def _loops_s(reversing: list[_Sides]) -> Array:
    """Given enough whole loops, first and last ones that outlast them all do not count: they may be steps too."""
    whole_s = [duration_s for own in reversing for duration_s in own.seen_s[1:-1][own.short[1:-1]]]
    every_s = np.array([duration_s for own in reversing for duration_s in own.seen_s[own.short]])
    return every_s[every_s <= max(whole_s)] if len(whole_s) >= _SEVERAL else every_s


def _lasting(duration_s: float, loops_s: Array) -> float:
    """The chance that a loop lasts so long, judged by the others. Of a mixture, the long kind counts."""
    others_s = loops_s[loops_s != duration_s]
    if not len(others_s):
        return 1.0
    lifetime_s = max(others_s.mean(), others_s @ others_s / others_s.sum() / 2)
    return float((1 + duration_s / (len(others_s) * lifetime_s)) ** -len(others_s))


def _of_that_depth(bead: Decoded, points: Array) -> float:
    """The density of ln of their RMS about that of their states, with the heavy tails of Student's t."""
    points = points & bead.known
    ln_ratio = np.log(np.mean(bead.squares_nm2[points] / bead.levels_nm[bead.states[points]] ** 2) + 1e-9) / 2
    variance = USUAL_SD**2 + bead.points_per_independent_square / (4 * points.sum())
    return float(0.375 / np.sqrt(variance) * (1 + ln_ratio**2 / variance / 4) ** -2.5)


def _step(name: str, bead: Decoded, short: Array) -> Step:
    at = int(np.argmax(short != short[0]))
    dwell = bead.dwell[at]
    before_nm, after_nm = (
        _level_beside_nm(bead, dwells) for dwells in (np.arange(dwell), np.arange(dwell, len(bead.counts)))
    )
    n_short = np.count_nonzero(short[bead.edges[0]])
    keep_short = n_short >= _SEVERAL and 2 * n_short > len(bead.counts)
    return Step(name, bead.time_s(at), before_nm, after_nm, short ^ keep_short)


def _level_beside_nm(bead: Decoded, dwells: Array) -> float:
    """The RMS in the widest state of these dwells."""
    widest = dwells[bead.dwell_states[dwells] == bead.dwell_states[dwells].min()]
    squares = bead.sums.squares[widest] + bead.counts[widest] * np.abs(bead.sums.centres[widest]) ** 2
    return float(np.sqrt(squares.sum() / max(bead.counts[widest].sum(), 1)))

"""Finds the spells in which the stage sways.

Once a state's memory is taken out, what is left of a bead's motion is white, and has nothing in common with the other
beads. Sway shows as too much power in a band of frequencies, in the sum of those remainders over all beads. A lone
bead's sway may instead have become its widest state, which then has the short steps and the shape of the next.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft, next_fast_len
from scipy.ndimage import maximum_filter1d

from ..arrays import Array, in_threads, moving_mean
from .visits import Decoded, can_be_judged

_WINDOW_S, _HOPS = 6.0, 6
_FEWEST_POINTS = 48
# In ln P. What a window gains beyond _FAINT counts towards its band, which must reach _CLEAR and what chance adds.
_FAINT, _CLEAR, _BY_CHANCE = 3.0, 11.0, 0.05
_LEAST_SHARE = 0.04  # Of the beads' mean square range. Less changes their RMS by under 2%.
_MOST_OF_THE_GAP, _STANDARD_ERRORS = 0.4, 3.0
_LOWER_QUARTILE = 0.55  # Of the power in one band, where nothing sways; with room for chance.


def swaying(beads: Sequence[Decoded]) -> list[Array]:
    """Per bead of one recording, the points that were taken while the stage swayed."""
    n_slots = max(bead.first + len(bead.states) for bead in beads)
    total, present = np.zeros(n_slots, complex), np.zeros(n_slots)
    for bead, (remainder, known) in zip(beads, in_threads(_remainder, beads), strict=True):
        slots = slice(bead.first, bead.first + len(known))
        total[slots] += remainder
        present[slots] += known
    hop = -(-next_fast_len(max(round(_WINDOW_S / beads[0].dt_s), _FEWEST_POINTS)) // _HOPS)
    memory = float(np.mean([bead.motion[1][bead.states].mean() for bead in beads]))
    gains = _gains(total / np.sqrt(np.maximum(present, 1)), present, hop, memory)
    by_band = np.maximum(gains - _FAINT, 0).sum(axis=0) / _HOPS
    found = np.zeros(len(gains), bool)
    if by_band.max() > _CLEAR + _BY_CHANCE * len(gains) / _HOPS:
        found = (gains[:, np.argmax(by_band)] > _FAINT) | (gains.max(axis=1) > _CLEAR)
    found = maximum_filter1d(found, 3).repeat(hop)
    points = [found[bead.first : bead.first + len(bead.states)] for bead in beads]
    if _widest_state_is_sway(beads):
        return [own | maximum_filter1d(bead.states == 0, 2 * hop) for own, bead in zip(points, beads, strict=True)]
    return points


def _widest_state_is_sway(beads: Sequence[Decoded]) -> bool:
    """Whether most of what sets it apart from the next state is slower than the bead, or all along one line."""
    rows = [_against_the_next(bead) for bead in beads if can_be_judged(bead)]
    if not rows:
        return False
    gaps, slow, along_a_line, variances = np.array(rows).T
    gap, *causes = (np.average(values, weights=1 / variances) for values in (gaps, slow, along_a_line))
    return bool(max(causes) > max(_MOST_OF_THE_GAP * gap, _STANDARD_ERRORS / np.sqrt(np.sum(1 / variances))))


def _against_the_next(bead: Decoded) -> tuple[float, float, float, float]:
    """ln of the ratio of the two mean squares; what slow motion adds to it, and motion along a line; its variance."""
    pair = [0, bead.visited[(bead.visited > 0) & (bead.counts > 0)].min()]
    step_squares, decays, errors = (own[pair] for own in _short_steps(bead, bead.about_the_centres))
    ranges = np.log(bead.motion[0][pair])
    slow = ranges - np.log(step_squares / np.clip(1 - decays, 0.01, 1))
    ovals = [
        np.sum(bead.about_the_centres[bead.states == state] ** 2) / max(bead.squares[bead.visited == state].sum(), 1e-9)
        for state in pair
    ]
    steps = np.diff(bead.points) * (bead.known[1:] & bead.known[:-1])
    unlike_the_steps = np.abs(np.array(ovals) - np.sum(steps**2) / np.sum(np.abs(steps) ** 2))
    variance = np.sum((errors / np.clip(1 - decays, 0.1, 1)) ** 2)
    return ranges[0] - ranges[1], slow[0] - slow[1], unlike_the_steps[0] - unlike_the_steps[1], variance


def _remainder(bead: Decoded) -> tuple[Array, Array]:
    """Of each step, with a mean square of 1; and where it is known. A shorter state may have a centre of its own."""
    unlooped = bead.visited == 0
    anchor = bead.centres[unlooped] @ bead.counts[unlooped] / max(bead.counts[unlooped].sum(), 1)
    points = bead.points - np.where(unlooped, anchor, bead.centres)[bead.visit]
    known = np.r_[bead.known[1:] & bead.known[:-1], False]
    remainder = np.r_[points[1:] - _memories(bead, points)[bead.states[:-1]] * points[:-1], 0] * known
    # Steps grow and shrink with the bead's height, which is no sway.
    size = moving_mean(np.where(known, np.abs(remainder) ** 2, np.nan), max(round(1 / bead.dt_s), 20))
    return remainder / np.sqrt(np.where(size > 0, size, 1)), known


def _lag(bead: Decoded) -> int:
    """The shortest correlation time of a state, in points."""
    return max(round(-1 / np.log(max(bead.motion[1][bead.visited].min(), 0.01))), 1)


def _short_steps(bead: Decoded, points: Array) -> tuple[Array, Array, Array]:
    """Per state: the mean squared step over one lag, the correlation that steps over two imply, and its error.

    Slow sway hardly changes either.
    """
    lag = _lag(bead)
    usable = bead.known[: -2 * lag] & bead.known[lag:-lag] & bead.known[2 * lag :]
    usable &= bead.visit[: -2 * lag] == bead.visit[2 * lag :]
    states, starts = bead.states[: -2 * lag], points[: -2 * lag]
    once, twice, count = (
        np.bincount(states, values * usable, bead.states.max() + 1) + 1e-9
        for values in (np.abs(points[lag:-lag] - starts) ** 2, np.abs(points[2 * lag :] - starts) ** 2, 1.0)
    )
    return once / count, twice / once - 1, np.sqrt(lag / count / 2)


def _memories(bead: Decoded, points: Array) -> Array:
    """Per state, without what sway may have added."""
    _, decays, errors = _short_steps(bead, points)
    return np.minimum(bead.motion[1], np.clip(decays + 2 * errors, 0, 1) ** (1 / _lag(bead)))


def _gains(series: Array, present: Array, hop: int, memory: float) -> Array:
    """[hop, band]: the gain in ln P from more power in that band, in the window around that hop, if it matters."""
    size = hop * _HOPS
    padding = (size - hop) // 2, (size - hop + 1) // 2 + -len(series) % hop
    windows, beads = (sliding_window_view(np.pad(own, padding), size)[::hop] for own in (series, present))
    seen = np.count_nonzero(beads, axis=1)
    power = np.abs(fft(windows, axis=1)) ** 2 / np.maximum(seen, size / 2)[:, None]
    frequencies = np.arange(size // 2)
    power = (power[:, frequencies] + power[:, -frequencies]) / 2
    # What is always there, such as a hum, makes no state.
    if (full := seen > size / 2).any():
        usual = np.quantile(power[full], 0.25, axis=0) / _LOWER_QUARTILE
        power /= np.maximum(usual, 1)
    in_the_range = (1 - memory**2) / np.abs(1 - memory * np.exp(2j * np.pi * frequencies / size)) ** 2
    n_bins = np.where(frequencies == 0, 1, 2)
    n_beads = beads.sum(axis=1, keepdims=True) / np.maximum(seen, 1)[:, None]
    shares = (power - 1) * n_bins * in_the_range / size / np.maximum(n_beads, 1)

    gains, width = [], 1
    sums = [np.cumsum(np.pad(own, ((0, 0), (1, 0))), axis=1) for own in (n_bins[None], power * n_bins, shares)]
    while width < 2 * len(frequencies):
        reach = min(width, len(frequencies))
        count, total, share = ((own[:, reach:] - own[:, :-reach])[:, :: max(width // 2, 1)] for own in sums)
        mean = np.maximum(total / count, 1)
        gains.append(count * (mean - 1 - np.log(mean)) * (share > _LEAST_SHARE))
        width *= 2
    return np.hstack(gains)

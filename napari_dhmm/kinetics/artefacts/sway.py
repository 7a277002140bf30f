"""Finds the spells in which the stage sways.

A bead's innovations, which are what each step adds to the AR(1) prediction from the last, are white and have nothing in
common with other beads. Stage motion shows as too much power in a band of frequencies, in their sum over all beads.
In a lone bead it may instead have become the widest state, which then has the short steps and the shape of the next.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft, next_fast_len
from scipy.ndimage import maximum_filter1d

from ...arrays import Array, moving_mean
from ...threads import over_traces
from ..evidence import BEYOND_CHANCE, DECISIVE, SLIGHT_SHARE, WEAK
from .decoded import Decoded
from .off_centre import NEAREST_SITE

_HOPS = 6  # To a window. Each lasts a second, or 8 points.
_MUCH_OF_THE_GAP = 0.3  # A widest state is stage motion if slow motion makes this much of its lead over the next.
_LEAST_SHARE = 0.04  # Of the beads' mean square range. Less changes their RMS by under 2%.
_LOWER_QUARTILE = 0.55  # Of the power in one band, where nothing sways; with room for chance.


def swaying(recording: Mapping[str, Decoded]) -> dict[str, Array]:
    """By the bead's name, the (n,) points that were taken while the stage swayed."""
    beads = list(recording.values())
    n_slots = max(bead.first + len(bead.states) for bead in beads)
    total, present = np.zeros(n_slots, np.complex64), np.zeros(n_slots, np.float32)
    for bead, (innovations, known) in zip(beads, over_traces(_whitened, beads, n_slots), strict=True):
        slots = slice(bead.first, bead.first + len(known))
        total[slots] += innovations
        present[slots] += known
    hop = -(-next_fast_len(_HOPS * max(round(1 / beads[0].dt_s), 8)) // _HOPS)
    correlation = float(
        np.mean([np.average(bead.motion[1][bead.dwell_states], weights=bead.counts + 1e-9) for bead in beads])
    )
    gains = _gains(total / np.sqrt(np.maximum(present, 1)), present, hop, correlation)
    # What a window gains beyond twice a hint counts towards its band, which must then be decisive beyond chance.
    by_band = np.maximum(gains - 2 * WEAK, 0).sum(axis=0) / _HOPS
    is_a_state = _widest_state_is_sway(beads)
    found = np.zeros(len(gains), bool)
    if is_a_state or by_band.max() > DECISIVE + SLIGHT_SHARE * len(gains) / _HOPS:
        # Sway that is left in would end loops early, so once its band is known, a hint of it is enough.
        found = (gains[:, np.argmax(by_band)] > WEAK) | (gains.max(axis=1) > DECISIVE)
    found = maximum_filter1d(found, 3).repeat(hop)
    points = [found[bead.first : bead.first + len(bead.states)] for bead in beads]
    if is_a_state:
        points = [at | maximum_filter1d(bead.states == 0, 2 * hop) for at, bead in zip(points, beads, strict=True)]
    return dict(zip(recording, points, strict=True))


def slow_share(beads: Sequence[Decoded]) -> float:
    """Of their mean square, the part that is too slow for their own steps, as a stage that moves throughout makes it.

    It is 0 unless it is beyond chance, and enough to matter.
    """
    shares, variances = [], []
    for bead in beads:
        (step_squares, decays, errors), state = bead.short_steps, np.argmax(bead.per_state(bead.counts))
        forgotten = np.clip(1 - decays[state], 0.01, 1)
        shares.append(1 - step_squares[state] / (2 * forgotten) / bead.motion[0][state])
        variances.append((errors[state] / forgotten) ** 2)
    weights = 1 / np.array(variances)
    share = float(np.average(shares, weights=weights))
    return share if share > max(2 * SLIGHT_SHARE, BEYOND_CHANCE / np.sqrt(weights.sum())) else 0.0


def _widest_state_is_sway(beads: Sequence[Decoded]) -> bool:
    """Whether much of what sets it apart from the next state is slower than the bead, or all along one line."""
    rows = [_against_the_next(bead) for bead in beads if bead.has_both]
    if not rows:
        return False
    gaps, slow, along_a_line, variances = np.array(rows).T
    gap, slow, along_a_line = (np.average(own, weights=1 / variances) for own in (gaps, slow, along_a_line))
    by_chance = BEYOND_CHANCE / np.sqrt(np.sum(1 / variances))
    return bool(slow > max(_MUCH_OF_THE_GAP * gap, by_chance) or along_a_line > max(NEAREST_SITE, by_chance))


def _against_the_next(bead: Decoded) -> tuple[float, float, float, float]:
    """ln of the ratio of the two mean squares; what slow motion adds to it, and motion along a line; its variance."""
    pair = [0, bead.dwell_states[(bead.dwell_states > 0) & (bead.counts > 0)].min()]
    sums, (step_squares, decays, errors) = bead.sums, (own[pair] for own in bead.short_steps)
    ranges = np.log(bead.motion[0][pair])
    slow = ranges - np.log(step_squares / np.clip(1 - decays, 0.01, 1))
    ovals = bead.per_state(sums.stretches)[pair] / np.maximum(bead.per_state(sums.squares)[pair], 1e-9)
    unlike_the_steps = np.abs(ovals - sums.step_stretches.sum() / max(sums.step_squares.sum(), 1e-9))
    variance = np.sum((errors / np.clip(1 - decays, 0.1, 1)) ** 2)
    return ranges[0] - ranges[1], slow[0] - slow[1], unlike_the_steps[0] - unlike_the_steps[1], variance


def _whitened(bead: Decoded) -> tuple[Array, Array]:
    """Of each step, with a mean square of 1; and where it is known. A shorter state may have a centre of its own."""
    unlooped = bead.dwell_states == 0
    anchor = bead.sums.centres[unlooped] @ bead.counts[unlooped] / max(bead.counts[unlooped].sum(), 1)
    centres, correlations = np.where(unlooped, anchor, bead.sums.centres), _correlations(bead)[bead.dwell_states]
    centred, known = bead.points - bead.per_point(centres), np.append(bead.known[1:] & bead.known[:-1], False)
    known[bead.edges[1] - 1] = False  # A step belongs to one dwell.
    innovations = np.append(centred[1:] - bead.per_point(correlations)[:-1] * centred[:-1], 0) * known
    # Steps grow and shrink with the bead's height, which is no sway.
    size = moving_mean(
        np.where(known, innovations.real**2 + innovations.imag**2, np.nan), max(round(1 / bead.dt_s), 20)
    )
    return innovations * (1 / np.sqrt(np.where(size > 0, size, 1))), known


def _correlations(bead: Decoded) -> Array:
    """Per state, without what sway may have added."""
    _, decays, errors = bead.short_steps
    return np.minimum(bead.motion[1], np.clip(decays + 2 * errors, 0, 1) ** (1 / bead.lag))


def _gains(series: Array, present: Array, hop: int, correlation: float) -> Array:
    """[hop, band]: the gain in ln P from more power in that band, in the window around that hop, if it matters."""
    size = hop * _HOPS
    padding = (size - hop) // 2, (size - hop + 1) // 2 + -len(series) % hop
    windows, beads = (sliding_window_view(np.pad(own, padding), size)[::hop] for own in (series, present))
    seen = np.count_nonzero(beads, axis=1)
    spectra = fft(windows, axis=1)
    power, frequencies = spectra.real**2 + spectra.imag**2, np.arange(size // 2)
    power = (power[:, : size // 2] + power.take(-frequencies, axis=1)) / np.maximum(2 * seen, size, dtype=np.float32)[
        :, None
    ]
    # What is always there, such as a hum, makes no state.
    if (full := seen > size / 2).any():
        usual = np.quantile(power[full][:: _HOPS // 2], 0.25, axis=0) / _LOWER_QUARTILE
        power /= np.maximum(usual, 1)
    # The share of a bead's mean square that a unit of power in one bin stands for.
    in_the_range = (1 - correlation**2) / np.abs(1 - correlation * np.exp(2j * np.pi * frequencies / size)) ** 2 / size
    bins = (np.where(frequencies == 0, 1, 2)[:, None] * _bands(len(frequencies))).astype(np.float32)
    ratios, shares = power @ bins / bins.sum(axis=0), (power - 1) @ (bins * in_the_range[:, None]).astype(np.float32)
    ratios[shares < _LEAST_SHARE * np.maximum(beads.sum(axis=1) / np.maximum(seen, 1), 1)[:, None]] = 1
    ratios = np.maximum(ratios, 1)
    return bins.sum(axis=0) * (ratios - 1 - np.log(ratios))


def _bands(n_frequencies: int) -> Array:
    """[frequency, band]: bands of 1, 2, 4, ... frequencies, which overlap by half."""
    widths = np.minimum(2 ** np.arange(n_frequencies.bit_length() + 1), n_frequencies)
    starts = [np.arange(0, n_frequencies - width + 1, max(width // 2, 1)) for width in widths]
    offsets = [np.arange(n_frequencies)[:, None] - own for own in starts]
    return np.hstack([(own >= 0) & (own < width) for own, width in zip(offsets, widths, strict=True)])

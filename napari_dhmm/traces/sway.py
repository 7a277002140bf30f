"""Find the spells in which the stage sways.

A bead's innovations are what each step adds to the prediction from its last position. They are white, and have nothing
in common with those of other beads. Sway shows as too much power in a band of frequencies, in their sum over all beads.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft, next_fast_len
from scipy.ndimage import maximum_filter1d

from ..arrays import Array, moving_mean
from ..threads import over_traces
from .stage_motion import Motion

_HOPS = 6  # To a window. Each lasts a second, or 8 points.
_LEAST_SHARE = 0.04  # Of the beads' mean square range. Less changes their RMS by under 2%.
_LOWER_QUARTILE = 0.55  # Of the power in one band, where nothing sways; with room for chance.
_HINT, _DECISIVE = 1.5, 11.0  # Gains in ln P.
_SLOWEST_BIN = 1  # In cycles per window. What is slower is a change of a bead's centre, which the fit judges.


def swaying(beads: Sequence[Motion], n_slots: int, dt_s: float) -> Array:
    """Mark the slots in which the stage swayed."""
    total, present, correlations = np.zeros(n_slots, np.complex64), np.zeros(n_slots, np.float32), []
    whitened = over_traces(lambda bead: _innovations(bead.xy_nm[0], dt_s), beads, n_slots)
    for bead, (innovations, known, correlation) in zip(beads, whitened, strict=True):
        slots = slice(bead.first, bead.first + len(known))
        total[slots] += innovations
        present[slots] += known
        correlations.append(correlation)
    hop = -(-next_fast_len(_HOPS * max(round(1 / dt_s), 8)) // _HOPS)
    gains = _gains(total / np.sqrt(np.maximum(present, 1)), present, hop, float(np.mean(correlations)))
    # What a window gains beyond twice a hint counts towards its band, which must then be decisive beyond chance.
    by_band = np.maximum(gains - 2 * _HINT, 0).sum(axis=0) / _HOPS
    if by_band.max() < _DECISIVE + 0.05 * len(gains) / _HOPS:
        return np.zeros(n_slots, bool)
    # Sway that is left in would end loops early, so once its band is known, a hint of it is enough.
    found = (gains[:, np.argmax(by_band)] > _HINT) | (gains.max(axis=1) > _DECISIVE)
    return maximum_filter1d(found, 3).repeat(hop)[:n_slots]


def _innovations(xy_nm: Array, dt_s: float) -> tuple[Array, Array, float]:
    """Return them as complex numbers with a mean square of 1, where they are known, and the bead's correlation."""
    points = xy_nm[:, 0] + 1j * xy_nm[:, 1]
    window = max(round(1 / dt_s), 20)
    squared_steps = moving_mean(np.abs(np.diff(points, append=np.nan)) ** 2, 4 * window)
    # Sway only ever adds to the correlation, so the lower part of its values is the bead's own.
    by_window = (1 - squared_steps / (2 * moving_mean(np.abs(points) ** 2, 4 * window) + 1e-9))[::window]
    by_window = by_window[np.isfinite(by_window)]
    correlation = float(np.clip(np.median(by_window), 0, 0.999)) if len(by_window) else 0.0
    innovations = np.append(points[1:] - correlation * points[:-1], np.nan)
    known = np.isfinite(innovations)
    # Steps grow and shrink with the bead's height and with its loops, which is no sway.
    size = np.sqrt(moving_mean(np.abs(innovations) ** 2, window) + 1e-9)
    return np.where(known, innovations, 0) / np.where(known, size, 1), known, correlation


def _gains(series: Array, present: Array, hop: int, correlation: float) -> Array:
    """Return, as [hop, band], the gain in ln P from more power in that band in the window around that hop."""
    size = hop * _HOPS
    padding = (size - hop) // 2, (size - hop + 1) // 2 + -len(series) % hop
    windows, n_beads = (sliding_window_view(np.pad(values, padding), size)[::hop] for values in (series, present))
    seen = np.count_nonzero(n_beads, axis=1)
    frequencies = np.arange(_SLOWEST_BIN, size // 2)
    both_ways = np.abs(fft(windows, axis=1)) ** 2
    power = (both_ways[:, frequencies] + both_ways[:, -frequencies]) / np.maximum(2 * seen, size)[:, None]
    # What is always there, such as a hum, makes no state.
    if (full := seen > size / 2).any():
        usual = np.quantile(power[full][:: _HOPS // 2], 0.25, axis=0) / _LOWER_QUARTILE
        power /= np.maximum(usual, 1)
    # This is the share of a bead's mean square that a unit of power in one bin stands for.
    in_the_range = (1 - correlation**2) / np.abs(1 - correlation * np.exp(2j * np.pi * frequencies / size)) ** 2 / size
    bins = 2.0 * _bands(len(frequencies))
    ratios = np.maximum(power @ bins / bins.sum(axis=0), 1)
    shares = (power - 1) @ (bins * in_the_range[:, None])
    mean_beads = np.maximum(n_beads.sum(axis=1) / np.maximum(seen, 1), 1)
    ratios[shares < _LEAST_SHARE * mean_beads[:, None]] = 1
    return bins.sum(axis=0) * (ratios - 1 - np.log(ratios))


def _bands(n_frequencies: int) -> Array:
    """Return, as [frequency, band], bands of 1, 2, 4, ... frequencies that overlap by half."""
    bands = []
    for width in np.minimum(2 ** np.arange(n_frequencies.bit_length() + 1), n_frequencies).tolist():
        offsets = np.arange(n_frequencies)[:, None] - np.arange(0, n_frequencies - width + 1, max(width // 2, 1))
        bands.append((offsets >= 0) & (offsets < width))
    return np.hstack(bands)

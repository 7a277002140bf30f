"""The vibration under a bead that has no other to compare with.

In any one state a tether's spectrum is a Lorentzian, whose corner moves with the state. Whatever no Lorentzian explains
is taken for the stage's.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from .spectra import OVERLAP, Tiling, power
from .vibration import Vibration, filtered, on_the_grid
from .witnesses import Witness

_HIGHEST_HZ = 15.0  # What is faster is mostly the error of tracking, and makes no state.
_CORRELATION_TIMES_S = np.geomspace(0.005, 3, 30)
_MOSTLY_SEEN = 0.6

# Of sway, which comes in spells.
_ADDED_SHARES = np.array([0.15, 0.45, 1.35])  # Of the bead's mean square.
_RUNS_OF_BANDS = (1, 2, 4, 8)
_MOST_OF_THE_TIME = 0.4
_DECISIVE = 12.0  # In ln P.
_LIKELY = 0.3  # Sway that is left in would end loops early, so this probability is enough.
_ITERATIONS = 12

# Of wander, which is always there.
_ABOVE_THE_WANDER_HZ = 0.6
_LEAST_EXCESS = 1.5  # Times the bead's own power.


def swaying(bead: Witness, tiling: Tiling) -> Array:
    """Mark the slots in which the stage swayed.

    Each window is a Lorentzian with any corner, or in a spell that plus more power in one run of bands. What is slower
    than a window is left alone, since only the fit can tell it from time off the anchor.
    """
    measured, is_seen = _band_powers(bead, tiling, about_their_means=True)
    bands = np.flatnonzero(tiling.frequencies_hz < _HIGHEST_HZ)[1:]
    if is_seen.sum() < 2 * OVERLAP:
        return np.zeros(tiling.n_slots, bool)
    measured, n_bins = measured[is_seen][:, bands], tiling.n_bins[bands]
    lorentzians = _lorentzians(tiling)[:, bands]

    # What is always there, such as the error of tracking or a hum, makes no state.
    ln_p, levels = _fits(measured, lorentzians, n_bins)
    best = np.argmax(ln_p, axis=1)
    best_fits = levels[np.arange(len(best)), best, None] * lorentzians[best]
    measured = measured / (np.median(measured / best_fits, axis=0) / (1 - 1 / (3 * n_bins)))

    # A window's ln P as [window, correlation time], if the stage is still; and with each run of bands before that.
    ln_still = _fits(measured, lorentzians, n_bins)[0]
    ln_swaying = np.array([_with_more_power_in(run, measured, lorentzians, n_bins) for run in _runs(len(bands))])
    ln_p_of_runs, p_swaying = _mixtures(ln_still, ln_swaying, _MOST_OF_THE_TIME)
    gains = (ln_p_of_runs - _mixtures(ln_still, ln_swaying[:1], 0.0)[0]) / OVERLAP
    found = np.zeros(len(is_seen))
    if gains.max() > _DECISIVE:
        found[is_seen] = p_swaying[np.argmax(gains)] > _LIKELY
    return tiling.in_each_slot(found) > 0


def wander(bead: Witness, tiling: Tiling) -> Vibration | None:
    """Estimate a slow motion that is always there. The bead's own spectrum is fitted above it, and continued down."""
    measured, is_seen = _band_powers(bead, tiling, about_their_means=False)
    if not is_seen.any():
        return None
    measured = measured[is_seen].mean(axis=0)
    is_above = (tiling.frequencies_hz > _ABOVE_THE_WANDER_HZ) & (tiling.frequencies_hz < _HIGHEST_HZ)
    if is_above.sum() < 3:
        return None
    lorentzians = _lorentzians(tiling)
    # Each band counts alike, or the many bins of the highest would decide what lies below the corner.
    ln_p, levels = _fits(measured[None, is_above], lorentzians[:, is_above], np.ones(is_above.sum()))
    best = np.argmax(ln_p[0])
    own = levels[0, best] * lorentzians[best]

    is_excess = np.logical_and.accumulate(measured > _LEAST_EXCESS * own)
    if not is_excess.any():
        return None
    stage = np.where(is_excess, measured - own, 0) * np.ones((len(is_seen), 1))
    return filtered(on_the_grid(bead, tiling.n_slots)[0], stage, own, tiling)


def _band_powers(bead: Witness, tiling: Tiling, about_their_means: bool) -> tuple[Array, Array]:
    """Return the (n_windows, n_bands) powers of its first field, and mark the windows in which it was mostly seen."""
    z_nm, presence = on_the_grid(replace(bead, z_nm=bead.z_nm[:1]), tiling.n_slots)
    seen = tiling.window_means(presence[0])
    measured = tiling.band_means(power(tiling.spectra(z_nm[0], about_their_means))).astype(float)
    return measured / np.maximum(seen, 1e-3)[:, None] + 1e-9, seen > _MOSTLY_SEEN * np.quantile(seen, 0.9) + 0.01


def _lorentzians(tiling: Tiling) -> Array:
    """Return the spectrum, as the frames sample it, for each correlation time."""
    correlation = np.exp(-tiling.dt_s / _CORRELATION_TIMES_S)[:, None]
    phases = 2 * np.pi * np.fft.fftfreq(tiling.size)
    return tiling.band_means(1 / (1 - 2 * correlation * np.cos(phases) + correlation**2))


def _fits(measured: Array, shapes: Array, n_bins: Array) -> tuple[Array, Array]:
    """Fit each shape of spectrum to each window. Return Whittle's ln P and the best level, as [window, shape]."""
    levels = measured @ (n_bins / shapes).T / n_bins.sum()
    return -n_bins.sum() * np.log(levels) - np.log(shapes) @ n_bins, levels


def _runs(n_bands: int) -> list[Array]:
    bands = np.arange(n_bands)
    return [
        (bands >= first) & (bands < first + width)
        for width in _RUNS_OF_BANDS
        for first in range(0, n_bands - width + 1, max(width // 2, 1))
    ]


def _with_more_power_in(run: Array, measured: Array, lorentzians: Array, n_bins: Array) -> Array:
    """Return ln P as [window, correlation time], averaged over the strengths of the sway."""
    share_in_the_run = (lorentzians @ (n_bins * run) / (lorentzians @ n_bins))[:, None]
    ln_p = [_fits(measured, lorentzians * (1 + run * added / share_in_the_run), n_bins)[0] for added in _ADDED_SHARES]
    return np.logaddexp.reduce(ln_p) - np.log(len(ln_p))


def _mixtures(ln_still: Array, ln_swaying: Array, most_of_the_time: float) -> tuple[Array, Array]:
    """For each run of bands, fit by EM how often the bead has each correlation time, and how often the stage sways.

    Return each run's ln P, and as [run, window] the probability of sway.
    """
    largest = np.maximum(ln_still.max(axis=-1), ln_swaying.max(axis=-1))[..., None]
    still, swaying = np.exp(ln_still - largest) + 1e-200, np.exp(ln_swaying - largest)
    p_times = np.full((len(swaying), 1, swaying.shape[-1]), 1 / swaying.shape[-1])
    p_sway = np.full((len(swaying), 1, 1), most_of_the_time / 2)
    for _ in range(_ITERATIONS):
        if_swaying = p_times * p_sway * swaying
        either = p_times * (1 - p_sway) * still + if_swaying
        evidence = either.sum(axis=-1, keepdims=True)
        p_swaying = if_swaying.sum(axis=-1, keepdims=True) / evidence
        p_times = np.mean(either / evidence, axis=1, keepdims=True)
        p_sway = np.minimum(p_swaying.mean(axis=1, keepdims=True), most_of_the_time)
    return np.sum(np.log(evidence) + largest, axis=(1, 2)), p_swaying[..., 0]

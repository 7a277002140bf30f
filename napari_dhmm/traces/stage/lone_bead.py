"""The vibration under a bead that has no other to compare with.

In any one state a tether's spectrum is a Lorentzian, whose corner moves with the state. Whatever no Lorentzian explains
is taken for the stage's.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array, ln_sum, moving_mean
from ..blocks import percentile
from .spectra import OVERLAP, Tiling, power
from .vibration import Vibration, filtered, on_the_grid
from .witnesses import Witness

_HIGHEST_HZ = 15.0  # What is faster is mostly the error of tracking, and makes no state.
_CORRELATION_TIMES_S = np.geomspace(0.005, 3, 60)
_MOSTLY_SEEN = 0.6

# Of sway, which comes in spells.
_ADDED_SHARES = np.array([0.15, 0.45, 1.35])  # Of the bead's mean square.
_RUNS_OF_BANDS = (1, 2, 4, 8)
_MOST_OF_THE_TIME = 0.4
_DECISIVE = 5.0  # In ln P.
_LIKELY = 0.2  # Sway that is left in would end loops early, so this probability is enough.
_ITERATIONS = 8
# A bead's own correlation times, over its median one. Only a state whose steps are larger too is much slower.
_USUAL_TIMES, _ANY_TIMES = np.geomspace(0.6, 1.2, 5), np.geomspace(0.4, 4, 12)
_LARGER_STEPS = 1.1  # In their mean square.

# Of wander, which is always there.
_OWN_HZ = (0.5, 4.0)  # Above the wander, and below where the exposure and the error of tracking bend the spectrum.
_RANGE_S = (1.5, 6.0)  # A bead's range is its mean square about a mean over the first time, during the second.
_SHARE_AT_ITS_WIDEST = 0.4
_MEANS_OVER_S = 4.0
_STANDARD_ERRORS = 2.0
_LEAST_EXCESS = 1.2  # Times the bead's own power.


def swaying(bead: Witness, tiling: Tiling) -> Array:
    """Mark the slots in which the stage swayed.

    What is slower than a window is left alone, since only the fit can tell it from time off the anchor.
    """
    measured, is_seen = _band_powers(bead, tiling, about_their_means=True)
    if is_seen.sum() < 2 * OVERLAP:
        return np.zeros(tiling.n_slots, bool)
    bands = np.flatnonzero(tiling.frequencies_hz < _HIGHEST_HZ)[1:]
    measured, n_bins = measured[is_seen][:, bands], tiling.n_bins[bands]

    # What is always there, such as the error of tracking or a hum, makes no state.
    lorentzians = _lorentzians(tiling, _CORRELATION_TIMES_S)[:, bands]
    ln_p, levels = _fits(measured, lorentzians, n_bins)
    best = np.argmax(ln_p, axis=1)
    best_fits = levels[np.arange(len(best)), best, None] * lorentzians[best]
    median_over_mean = 1 - 1 / (3 * n_bins)
    measured = measured * median_over_mean / np.median(measured / best_fits, axis=0)

    usual_s = np.median(_CORRELATION_TIMES_S[best])
    in_a_spell = _spells(measured, _lorentzians(tiling, usual_s * _USUAL_TIMES)[:, bands], n_bins)
    of_the_steps = measured[:, -3:] @ n_bins[-3:]
    if in_a_spell.any() and of_the_steps[in_a_spell].mean() > _LARGER_STEPS * of_the_steps[~in_a_spell].mean():
        in_a_spell = _spells(measured, _lorentzians(tiling, usual_s * _ANY_TIMES)[:, bands], n_bins)
    by_window = np.zeros(len(is_seen))
    by_window[is_seen] = in_a_spell
    return tiling.in_each_slot(by_window) > 0


def _spells(measured: Array, lorentzians: Array, n_bins: Array) -> Array:
    """Mark the windows that are not one of these Lorentzians, but that with more power in one run of bands."""
    ln_still = _fits(measured, lorentzians, n_bins)[0]
    ln_swaying = np.array([_with_more_power_in(run, measured, lorentzians, n_bins) for run in _runs(len(n_bins))])
    ln_p_of_runs, p_swaying = _mixtures(ln_still, ln_swaying, _MOST_OF_THE_TIME)
    gains = (ln_p_of_runs - _mixtures(ln_still, ln_swaying[:1], 0.0)[0]) / OVERLAP
    return (p_swaying[np.argmax(gains)] > _LIKELY) & (gains.max() > _DECISIVE)


def wander(bead: Witness, tiling: Tiling) -> Vibration | None:
    """Estimate a slow motion that is always there.

    A bead that is at times held off its anchor moves slowly too, but its range is then narrower. So the stage is taken
    to wander only if it does so while the range is at its widest.
    """
    measured, is_seen = _band_powers(bead, tiling, about_their_means=False)
    at_its_widest = _at_its_widest(bead, tiling)
    is_wide = is_seen & (tiling.window_means(at_its_widest) > 0.75)
    if not is_wide.any() or (own := _own_spectrum(measured[is_wide].mean(axis=0), tiling)) is None:
        return None
    if not _moves_too_slowly(bead, at_its_widest[bead.slots], own[0] * tiling.size, tiling.dt_s):
        return None

    measured = measured[is_seen].mean(axis=0)
    own = _own_spectrum(measured, tiling)
    assert own is not None
    is_excess = (measured > _LEAST_EXCESS * own) & (tiling.frequencies_hz < _OWN_HZ[0])
    stage = np.where(is_excess, measured - own, 0) * np.ones((len(is_seen), 1))
    return filtered(on_the_grid(bead, tiling.n_slots)[0], stage, own, tiling)


def _at_its_widest(bead: Witness, tiling: Tiling) -> Array:
    """Give 1 in those slots, and 0 in the others."""
    about, during = (max(round(time_s / tiling.dt_s), 2) for time_s in _RANGE_S)
    z_nm = bead.z_nm[0]
    range_nm2 = moving_mean(power(z_nm - _moving_centre(z_nm, about)), during)
    marks = np.zeros(tiling.n_slots)
    marks[bead.slots] = range_nm2 > percentile(range_nm2, 100 * (1 - _SHARE_AT_ITS_WIDEST))
    return marks


def _moving_centre(z_nm: Array, width: int) -> Array:
    return moving_mean(z_nm.real, width) + 1j * moving_mean(z_nm.imag, width)


def _own_spectrum(measured: Array, tiling: Tiling) -> Array | None:
    """Fit a Lorentzian above the wander, and continue it down. There is none if the frames are too slow for that."""
    is_own = (tiling.frequencies_hz > _OWN_HZ[0]) & (tiling.frequencies_hz < _OWN_HZ[1])
    if is_own.sum() < 3:
        return None
    lorentzians = _lorentzians(tiling, _CORRELATION_TIMES_S)
    # Each band counts alike, or the many bins of the highest would decide what lies below the corner.
    ln_p, levels = _fits(measured[None, is_own], lorentzians[:, is_own], np.ones(is_own.sum()))
    best = np.argmax(ln_p[0])
    return levels[0, best] * lorentzians[best]


def _moves_too_slowly(bead: Witness, is_chosen: Array, of_a_mean_nm2: float, dt_s: float) -> bool:
    """Compare the means of successive times. By itself, a mean of n points would err by ``of_a_mean_nm2`` / n."""
    n = round(_MEANS_OVER_S / dt_s)
    centres_nm = _moving_centre(bead.z_nm[0], n)
    is_between_chosen = moving_mean(is_chosen, n)[n // 2 :][: max(len(centres_nm) - n, 0)] > 0.99
    moves_nm2 = power(centres_nm[n:] - centres_nm[:-n])[is_between_chosen]
    if len(moves_nm2) < 4 * n:
        return False
    excess = percentile(moves_nm2, 50) / np.log(2) / (2 * of_a_mean_nm2 / n)
    return bool(np.log(excess) > _STANDARD_ERRORS * np.sqrt(n / len(moves_nm2)))


def _band_powers(bead: Witness, tiling: Tiling, about_their_means: bool) -> tuple[Array, Array]:
    """Return the (n_windows, n_bands) powers of its first field, and mark the windows in which it was mostly seen."""
    z_nm, presence = on_the_grid(replace(bead, z_nm=bead.z_nm[:1]), tiling.n_slots)
    seen = tiling.window_means(presence[0])
    measured = tiling.band_means(power(tiling.spectra(z_nm[0], about_their_means))).astype(float)
    return measured / np.maximum(seen, 1e-3)[:, None] + 1e-9, seen > _MOSTLY_SEEN * np.quantile(seen, 0.9) + 0.01


def _lorentzians(tiling: Tiling, correlation_times_s: Array) -> Array:
    """Return the spectrum, as the frames sample it, for each correlation time."""
    correlation = np.exp(-tiling.dt_s / correlation_times_s)[:, None]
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
    return ln_sum(np.array(ln_p), axis=0) - np.log(len(ln_p))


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

"""Spectra of what the drift leaves, in overlapping windows of time and in bands of frequency."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft, ifft, next_fast_len

from ...arrays import Array

OVERLAP = 4  # Each slot is in so many windows, so each independent value is counted about so often.
_HOP_S, _FEWEST_FRAMES = 2.0, 8
_BAND_WIDTH = 1.25  # The ratio of a band's edges, where that is wider than one bin.


def bridged(z_nm: Array) -> tuple[Array, Array]:
    """Fill the gaps of an (n,) series with the values that its correlation predicts from the two ends of each.

    Also return the share of any slow motion that each value still holds. It is 1 where there is no gap, and falls to 0
    inside a long one. Zeros in the gaps would have sharp edges, with power at all frequencies.
    """
    is_seen = np.isfinite(z_nm)
    if is_seen.all():
        return z_nm, np.ones(len(z_nm), np.float32)
    filled_nm, presence = np.where(is_seen, z_nm, 0), is_seen.astype(np.float32)
    seen, missing = np.flatnonzero(is_seen), np.flatnonzero(~is_seen)
    if len(seen) < 2:
        return filled_nm, presence

    seen_nm = z_nm[seen]
    to_the_next = np.vdot(seen_nm[:-1], seen_nm[1:]).real / (np.vdot(seen_nm, seen_nm).real + 1e-9)
    per_slot = np.clip(to_the_next, 1e-3, 0.9999) ** (1 / np.minimum(np.diff(seen), _FEWEST_FRAMES).mean())
    following = np.searchsorted(seen, missing)
    last, next_ = seen[np.maximum(following - 1, 0)], seen[np.minimum(following, len(seen) - 1)]
    with_last = np.where(last < missing, per_slot ** np.abs(missing - last), 0)
    with_next = np.where(next_ > missing, per_slot ** np.abs(next_ - missing), 0)
    of_last = with_last * (1 - with_next**2) / (1 - (with_last * with_next) ** 2)
    of_next = with_next * (1 - with_last**2) / (1 - (with_last * with_next) ** 2)
    filled_nm[missing] = of_last * z_nm[last] + of_next * z_nm[next_]
    presence[missing] = of_last + of_next
    return filled_nm, presence


@dataclass(frozen=True)
class Tiling:
    """The short-time Fourier transform of series of ``n_slots``. scipy's own loops over the windows in Python."""

    n_slots: int
    dt_s: float

    @cached_property
    def hop(self) -> int:
        return next_fast_len(max(round(_HOP_S / self.dt_s), _FEWEST_FRAMES))

    @property
    def size(self) -> int:
        return OVERLAP * self.hop

    @cached_property
    def _first_bins(self) -> Array:
        n_bands = int(np.log(self.size / 2) / np.log(_BAND_WIDTH))
        return np.unique(np.r_[0, _BAND_WIDTH ** np.arange(n_bands)].astype(int))

    @cached_property
    def band_of_bin(self) -> Array:
        """A frequency and its negative are in one band, so the direction of a motion does not matter."""
        cycles = np.minimum(np.arange(self.size), self.size - np.arange(self.size))
        return np.searchsorted(self._first_bins, cycles, side="right") - 1

    @cached_property
    def n_bins(self) -> Array:
        """Count the bins in each band."""
        return np.bincount(self.band_of_bin)

    @cached_property
    def frequencies_hz(self) -> Array:
        """Return the mean frequency of each band."""
        return self.band_means(np.abs(np.fft.fftfreq(self.size, self.dt_s)))

    @cached_property
    def _taper(self) -> Array:
        return np.sin(np.pi * (np.arange(self.size) + 0.5) / self.size).astype(np.float32)

    def band_means(self, values: Array) -> Array:
        """Turn (..., n_bins) into (..., n_bands)."""
        in_band = self.band_of_bin[:, None] == np.arange(len(self.n_bins))
        return values @ (in_band / self.n_bins).astype(np.float32)

    def windows(self, series: Array) -> Array:
        """Turn (..., n_slots) into (..., n_windows, size). Zeros go before and after."""
        overhang = self.size - self.hop
        padding = [(0, 0)] * (series.ndim - 1) + [(overhang, overhang + -self.n_slots % self.hop)]
        return sliding_window_view(np.pad(series, padding), self.size, axis=-1)[..., :: self.hop, :]

    def window_means(self, series: Array) -> Array:
        """Weigh the slots as the spectra do."""
        return self.windows(series) @ (self._taper**2 / np.sum(self._taper**2))

    def in_each_slot(self, by_window: Array) -> Array:
        centres = (np.arange(len(by_window)) + 1) * self.hop - self.size / 2
        return np.interp(np.arange(self.n_slots), centres, by_window)

    def spectra(self, series: Array, about_their_means: bool = False) -> Array:
        """Return (..., n_windows, n_bins). A window's squared moduli sum to its mean square."""
        windows = self.windows(series)
        if about_their_means:
            windows = windows - (windows @ self._taper / self._taper.sum())[..., None]
        return fft(windows * (self._taper * np.float32(np.sqrt(2) / self.size)), overwrite_x=True)

    def series(self, spectra: Array) -> Array:
        """Undo ``spectra``."""
        windows = ifft(spectra) * (self._taper * np.float32(np.sqrt(2) * self.hop))
        parts = windows.reshape(*windows.shape[:-1], OVERLAP, self.hop)
        n_hops = parts.shape[-3] - OVERLAP + 1
        summed = sum(parts[..., OVERLAP - 1 - part :, part, :][..., :n_hops, :] for part in range(OVERLAP))
        return np.reshape(summed, (*spectra.shape[:-2], -1))[..., : self.n_slots]


def power(spectra: Array) -> Array:
    return spectra.real**2 + spectra.imag**2

"""The vibration: all of the stage's motion that is faster than the drift, be it wander, sway or a hum.

Its power is a spectrum times a strength that changes with time. Beads move independently, so whatever their
cross-spectra hold is the stage's. A Wiener filter then takes that share from their weighted mean. Where they have
nothing in common, there is no vibration and nothing changes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...arrays import Array
from .spectra import OVERLAP, Tiling, bridged, power
from .witnesses import Witness

_ENOUGH_BEADS = 16  # To show the spectrum of any motion that matters. All beads then give the motion itself.
_DECISIVE = 4.0  # Standard errors, in any run of bands.
_RUNS_OF_BANDS = (1, 3, 9)
_LEAST_MEAN_SHARE, _LEAST_PEAK_SHARE = 0.005, 0.1  # Of a tether's mean square. Less changes no lifetime.
_LEAST_OWN_SHARE = 0.01  # Of a bead's power. A fiducial's own motion cannot be measured more finely.
_PRIOR_STRENGTH = 2.0  # The information, with which each window's strength is drawn to its mean of 1.


class Vibration(NamedTuple):
    """``z_nm`` is (n_fields, n_slots). The others are mean squares in each slot: of the motion, and of its error."""

    z_nm: Array
    power_nm2: Array
    error_nm2: Array


class _Shared(NamedTuple):
    """The stage's power in one bin of each band, its strength in each window, and each bead's own power by band."""

    spectrum: Array
    strength: Array
    own: Array


def shared_vibration(residuals: Sequence[Witness], tiling: Tiling) -> Vibration | None:
    """Estimate it from two or more beads' positions about their anchors, with the drift removed."""
    tethers = [bead for bead in residuals if not bead.is_stuck]
    stuck = [bead for bead in residuals if bead.is_stuck]
    sample = _longest(tethers)
    shared = _shared_power(sample, tiling) if len(sample) > 1 else None
    if shared:  # Dirt on the camera moves less than the stage does.
        stuck = [bead for bead in stuck if mean_square_nm2(bead) > shared.spectrum @ tiling.n_bins / 2]
    if stuck:
        sample = [*_longest(stuck), *sample]
        shared = _shared_power(sample, tiling)
    if shared is None:
        return None

    stage_nm2 = shared.spectrum @ tiling.n_bins
    share = stage_nm2 / np.median([mean_square_nm2(bead) for bead in _longest(tethers) or sample])
    if share < _LEAST_MEAN_SHARE and share * shared.strength.max() < _LEAST_PEAK_SHARE:
        return None

    def weight(bead: Witness) -> float:
        total_nm2 = mean_square_nm2(bead)
        return 1 / max(total_nm2 - stage_nm2, _LEAST_OWN_SHARE * total_nm2, 1.0)

    total_nm = np.zeros((len(sample[0].z_nm), tiling.n_slots), np.complex64)
    total_weight = np.zeros(total_nm.shape, np.float32)
    for bead in (*tethers, *stuck):
        z_nm, presence = on_the_grid(bead, tiling.n_slots)
        total_nm += weight(bead) * z_nm
        total_weight += weight(bead) * presence

    # The mean of beads with weights w has the noise sum(w^2 own) / sum(w)^2.
    weights = np.array([weight(bead) for bead in sample])
    is_known = total_weight > 0.1 * weights.min()
    inverse_weight = is_known / np.where(is_known, total_weight, 1)
    known_share = tiling.window_means(is_known.mean(axis=0))
    by_window = tiling.window_means(inverse_weight.mean(axis=0)) / np.maximum(known_share, 1e-6)
    noise = np.outer(by_window, weights**2 @ shared.own / weights.sum())
    return filtered(total_nm * inverse_weight, np.outer(shared.strength, shared.spectrum), noise, tiling)


def filtered(z_nm: Array, stage: Array, noise: Array, tiling: Tiling) -> Vibration:
    """Apply the Wiener filter, given the (n_windows, n_bands) powers of the stage and of the noise in ``z_nm``."""
    gain = stage / (stage + noise + 1e-12)
    estimate_nm = tiling.series(tiling.spectra(z_nm) * gain.astype(np.float32)[:, tiling.band_of_bin])
    power_nm2, error_nm2 = (tiling.in_each_slot(values @ tiling.n_bins) for values in (stage, gain * noise))
    return Vibration(estimate_nm, power_nm2, error_nm2)


def on_the_grid(bead: Witness, n_slots: int) -> tuple[Array, Array]:
    """Return its bridged positions and its presence, each as (n_fields, n_slots)."""
    z_nm = np.zeros((len(bead.z_nm), n_slots), np.complex64)
    presence = np.zeros(z_nm.shape, np.float32)
    for field, seen_nm in enumerate(bead.z_nm):
        z_nm[field, bead.slots], presence[field, bead.slots] = bridged(seen_nm)
    return z_nm, presence


def mean_square_nm2(bead: Witness) -> float:
    seen_nm = bead.z_nm[np.isfinite(bead.z_nm)]
    return float(np.vdot(seen_nm, seen_nm).real) / max(len(seen_nm), 1)


def _longest(beads: Sequence[Witness]) -> list[Witness]:
    return sorted(beads, key=lambda bead: -bead.z_nm.shape[1])[:_ENOUGH_BEADS]


def _shared_power(beads: Sequence[Witness], tiling: Tiling) -> _Shared | None:
    """Sum the cross-spectra of all pairs of beads, each weighted by the inverse of the two beads' powers.

    A sum over pairs is the square of a sum less the sum of the squares, which is how each is computed here.
    """
    totals, sums = [], np.zeros((2, 1, 1))
    summed_spectra = np.zeros(1, np.complex64)
    squares = fourth_powers = np.zeros(1, np.float32)
    for bead in beads:
        # The second field shows the same motion again.
        z_nm, presence = on_the_grid(replace(bead, z_nm=bead.z_nm[:1]), tiling.n_slots)
        spectra, presence = tiling.spectra(z_nm[0]), tiling.window_means(presence[0])
        its_power = power(spectra)
        totals.append(tiling.band_means(its_power.sum(axis=0)) / (presence @ presence + 1e-9) + 1e-6)
        weights = (1 / totals[-1][tiling.band_of_bin]).astype(np.float32)
        summed_spectra = summed_spectra + weights * spectra
        its_power *= weights**2
        squares = squares + its_power
        fourth_powers = fourth_powers + its_power.astype(float) ** 2
        response = np.outer(presence, 1 / totals[-1])
        sums = sums + np.array([response, response**2])

    # Each is (n_windows, n_bands). The cross-spectra are expected to be the stage's power times the sensitivity.
    cross = tiling.band_means(power(summed_spectra) - squares)
    sensitivity = sums[0] ** 2 - sums[1]
    variance_if_still = OVERLAP * tiling.band_means(squares.astype(float) ** 2 - fourth_powers) / tiling.n_bins

    standard_scores = cross.sum(axis=0) / np.sqrt(np.maximum(variance_if_still.sum(axis=0), 1e-300))
    is_shared = np.zeros(len(tiling.n_bins), bool)
    for width in _RUNS_OF_BANDS:
        is_decisive = np.sqrt(width) * uniform_filter1d(standard_scores, width, mode="constant") > _DECISIVE
        is_shared |= maximum_filter1d(is_decisive, width) & (standard_scores > 1)
    if not is_shared.any():
        return None

    spectrum = np.where(is_shared, cross.sum(axis=0) / (sensitivity.sum(axis=0) + 1e-300), 0)
    information = sensitivity @ (tiling.n_bins * spectrum**2)
    strength = (cross @ (tiling.n_bins * spectrum) + _PRIOR_STRENGTH) / (information + _PRIOR_STRENGTH)
    own = np.maximum(totals - spectrum, _LEAST_OWN_SHARE * np.array(totals))
    return _Shared(spectrum, np.maximum(strength, 0), own)

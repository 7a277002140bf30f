"""The motion of the stage that is faster than the drift, frame by frame.

Each bead's position is the stage's plus its own motion, and beads move independently. So in every window of time and
band of frequencies, their cross-spectrum gives the ratio s of the stage's power to that of a typical bead's own motion.
With weights w (1 for a typical bead, far more for a fiducial) and W their sum over the *other* beads, a bead becomes

    G (its positions - H times the others' mean),    H = s W / (1 + s W),    G^-2 = 1 + w s / (1 + s W).

H is the Wiener filter. A few other beads pass on some of their own motion, and as slow noise that would be decoded as
brief dwells. G takes as much power out again, so that the trace has the spectrum and the RMS of a still stage.
Where the beads have nothing in common, s is 0 and nothing changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import uniform_filter

from ..arrays import Array
from ..raw_tracks import BeadId
from ..threads import in_threads

_WINDOW_S, _FEWEST_POINTS = 8.0, 32
_BOX_SIZES = [3**power for power in range(8, -1, -1)]
_NEEDED_GAIN = 16.0  # In ln P. Chance does not reach it in any of the 1e5 windows and bands of a recording.
_INDEPENDENT = 0.67  # Of the points in a box. Windows overlap, and their taper mixes neighbouring frequencies.
_LEAST_SHARE = 0.005  # Of the beads' mean square. Less does not change a lifetime.
_MOST_WEIGHT = 100.0  # A fiducial's own motion cannot be measured more finely against the tethers'.


class Motion(NamedTuple):
    """One bead's (n_fields, n, 2) drift-free positions from slot ``first`` on, NaN where they must not count."""

    bead: BeadId
    first: int
    xy_nm: Array


@dataclass(frozen=True)
class StageMotion:
    """Series are (n_fields, 2, n_slots). ``ratio`` is s, as (2, n_windows, n_frequencies).

    ``total_nm`` and ``weight`` are the weighted sums of the beads' positions and of their presence. A bead
    whose own weight is 0 is dirt on the camera, which the stage does not move.
    """

    hop: int
    ratio: Array
    weights: dict[BeadId, float]
    total_nm: Array
    weight: Array
    rms_nm: float
    left_share: float

    @property
    def xy_nm(self) -> Array:
        """(n_slots, 2): the best estimate from all beads, at the times of the first field."""
        gain = 1 - 1 / (1 + self.ratio * _per_window(self.weight, self.hop))
        mean = self.total_nm / np.maximum(self.weight, 1e-9)
        return _series(gain * _spectra(mean, self.hop), mean.shape[-1])[0].T

    def correction_nm(self, bead: Motion) -> Array:
        """What to subtract from a bead's positions. It need not be among those that gave the estimate."""
        if self.weights.get(bead.bead) == 0:
            return np.zeros(2)
        own, known = _on_the_grid(bead, self.weight.shape[-1])
        weight = self.weights.get(bead.bead, 0.0)
        others_weight = np.maximum(self.weight - weight * known, 0)
        others = (self.total_nm - weight * own) / np.maximum(others_weight, 1e-3)
        precision = 1 + self.ratio * _per_window(others_weight, self.hop)
        wiener, matching = 1 - 1 / precision, (1 + weight * self.ratio / precision) ** -0.5
        spectra = (1 - matching) * _spectra(np.where(known, own, others), self.hop)
        spectra += matching * wiener * _spectra(others, self.hop)
        return _series(spectra, own.shape[-1])[..., bead.first : bead.first + bead.xy_nm.shape[1]].swapaxes(1, 2)


def estimate_stage_motion(beads: Sequence[Motion], n_slots: int, dt_s: float) -> StageMotion | None:
    """None if the stage is still, or if there are too few beads to tell."""
    hop = next_fast_len(max(round(_WINDOW_S / dt_s), _FEWEST_POINTS) // 2, real=True)
    if len(beads) < 2 or n_slots < 2 * hop:
        return None
    total_nm, count = _sums(beads, np.ones(len(beads)), n_slots)
    n_beads = _per_window(count, hop)

    correlation = float(np.median([_correlation(bead) for bead in beads]))

    def whitened(bead: Motion) -> Array:
        """The edge of a gap in a slow bead's positions has power at all frequencies, which would seem to be shared."""
        innovations = bead.xy_nm[:, 1:] - correlation * bead.xy_nm[:, :-1]
        series = _on_the_grid(bead._replace(xy_nm=innovations), n_slots)[0]
        return _spectra(series / np.sqrt(np.maximum(count, 1)), hop)

    # With S the stage's power and N a bead's own, ``together`` is n S + N and ``each`` is S + N.
    total, each = np.zeros(1, complex), np.zeros(1)
    for spectra in in_threads(whitened, beads):
        total, each = total + spectra, each + np.mean(spectra.real**2 + spectra.imag**2, axis=0)
    together = np.mean(np.abs(total) ** 2, axis=0)
    compared = n_beads > 1.1
    own = compared * np.maximum((n_beads * each - together) / np.maximum(n_beads - 1, 0.1), each / _MOST_WEIGHT)
    ratio = (_smoothed_ratio(together * compared, own, n_beads) - 1) / np.maximum(n_beads, 1)
    whitening = np.abs(1 - correlation * np.exp(1j * np.linspace(0, np.pi, hop + 1))) ** 2
    usual = own.sum(axis=1, keepdims=True) / whitening  # A bead's own spectrum.
    if not compared.any() or (share := np.mean(np.sum(ratio * usual, axis=(0, 2))) / usual.sum()) < _LEAST_SHARE:
        return None

    variances_nm2, covariances_nm2 = _moments(beads, total_nm, count)
    names, shared_nm2 = [bead.bead for bead in beads], np.median(covariances_nm2)
    if (on_the_camera := variances_nm2 < shared_nm2 / 4).any():
        on_the_stage = list(compress(beads, ~on_the_camera))
        found = estimate_stage_motion(on_the_stage, n_slots, dt_s)
        return found and replace(found, weights=found.weights | dict.fromkeys(compress(names, on_the_camera), 0.0))
    variances_nm2 = np.maximum(variances_nm2 - 2 * covariances_nm2 + shared_nm2, 1e-9)  # Of each bead's own motion.
    typical_nm2 = variances_nm2.mean()
    weights = typical_nm2 / np.maximum(variances_nm2, typical_nm2 / _MOST_WEIGHT)
    total_nm, weight = _sums(beads, weights, n_slots)
    # Where a bead is alone, the stage presumably moves as at other times, and all of that is left.
    left = np.where(compared, ratio, ratio[:, compared[:, 0]].mean(axis=1, keepdims=True) * (n_beads > 0))
    left = left / (1 + ratio * np.maximum(_per_window(weight, hop) - 1, 0))
    left_share = np.mean(np.sum(left * usual, axis=(0, 2))) / usual.sum()
    return StageMotion(
        hop,
        ratio,
        dict(zip(names, weights, strict=True)),
        total_nm,
        weight,
        float(np.sqrt(share * typical_nm2)),
        float(left_share),
    )


def _smoothed_ratio(together: Array, own: Array, n_beads: Array) -> Array:
    """Of two (2, n_windows, n_frequencies) powers, each point averaged over as large a box as the data allow.

    It starts at 1. From large boxes to small, it is corrected wherever a box decisively disagrees with it.
    So a hum is resolved in frequency, a bump in time, and a faint wander in neither.
    """
    ratio, n, present = np.ones(own.shape), np.maximum(n_beads, 1), (own > 0).astype(float)
    # Averaged over frequencies too: dividing by a noisy mean of ``own`` would raise every ratio.
    usual = uniform_filter(own.mean(axis=1, keepdims=True), (1, 1, 27)) + 1e-9
    together, own = together / usual, own / usual  # So that all frequencies in a box count alike.
    durations, widths = ([size for size in _BOX_SIZES if size < 6 * length] for length in own.shape[1:])
    for box in product([1], durations, widths):
        n_points, of_all, of_each = (
            uniform_filter(one, box, mode="constant") for one in (present, together / ratio, own)
        )
        factor = np.maximum(of_all, 1e-9) / np.maximum(of_each, 1e-9)
        # The likelihood ratio of two variances, with 1 and n - 1 degrees of freedom a point.
        gain = _INDEPENDENT * n_points * np.prod(box) * (n * np.log1p((factor - 1) / n) - np.log(factor))
        ratio = np.where(gain > _NEEDED_GAIN, np.maximum(ratio * factor, 1), ratio)
    return ratio


def _correlation(bead: Motion) -> float:
    """From one position to the next, short of 1."""
    products, squares = (bead.xy_nm[0, 1:] * bead.xy_nm[0, :-1]).ravel(), (bead.xy_nm[0, 1:] ** 2).ravel()
    known = np.isfinite(products)
    return float(np.clip(products[known].sum() / (squares[known].sum() + 1e-9), 0, 0.98))


def _moments(beads: Sequence[Motion], total_nm: Array, count: Array) -> Array:
    """(2, n_beads): each one's variance per axis, and its covariance with the mean of the others."""

    def moments(bead: Motion) -> tuple[float, float]:
        own, known = _on_the_grid(bead, count.shape[-1])
        n = max(2 * np.count_nonzero(known), 1)
        return np.sum(own**2) / n, np.sum(own * (total_nm - own) / np.maximum(count - 1, 1)) / n

    return np.array(list(in_threads(moments, beads)), float).T


def _on_the_grid(bead: Motion, n_slots: int) -> tuple[Array, Array]:
    """(n_fields, 2, n_slots) positions, zero in gaps; and (n_fields, 1, n_slots) where they are known."""
    series = np.full((len(bead.xy_nm), 2, n_slots), np.nan, np.float32)
    series[..., bead.first : bead.first + bead.xy_nm.shape[1]] = bead.xy_nm.swapaxes(1, 2)
    known = np.isfinite(series[:, :1])
    return np.where(known, series, 0), known


def _sums(beads: Sequence[Motion], weights: Array, n_slots: int) -> tuple[Array, Array]:
    total_nm, weight = np.zeros((len(beads[0].xy_nm), 2, n_slots)), np.zeros((len(beads[0].xy_nm), 1, n_slots))
    for bead, own_weight in zip(beads, weights, strict=True):
        own, known = _on_the_grid(bead, n_slots)
        total_nm += own_weight * own
        weight += own_weight * known
    return total_nm, weight


# The short-time Fourier transform, with sine windows that overlap by half. scipy's loops over the windows in Python.


def _taper(hop: int) -> Array:
    return np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop))


def _windows(series: Array, hop: int) -> Array:
    """(..., n) as (..., n_windows, 2 hop)."""
    padded = np.pad(series, [(0, 0)] * (series.ndim - 1) + [(hop, hop + -series.shape[-1] % hop)])
    halves = padded.reshape(*series.shape[:-1], -1, hop)
    return np.concatenate([halves[..., :-1, :], halves[..., 1:, :]], axis=-1)


def _per_window(weight: Array, hop: int) -> Array:
    """(n_windows, 1): the mean of (n_fields, 1, n_slots) weights where there are any."""
    windows = _windows(weight, hop)
    return (windows.sum(axis=(0, 1, 3)) / np.maximum(np.count_nonzero(windows, axis=(0, 1, 3)), 1))[:, None]


def _spectra(series: Array, hop: int) -> Array:
    return rfft((_windows(series, hop) * _taper(hop)).astype(np.float32))


def _series(spectra: Array, n: int) -> Array:
    hop = spectra.shape[-1] - 1
    windows = irfft(spectra) * _taper(hop)
    return (windows[..., :-1, hop:] + windows[..., 1:, :hop]).reshape(*spectra.shape[:-2], -1)[..., :n]

"""Put loops of a known lifetime into a real bead's own motion.

A tether's next position is its last one times a correlation, plus a kick. The kicks hold all that is particular to a
set-up: its tracking error, its blur and its rare wild steps. So they are taken from real unlooped motion, and are
given to a tether that is unlooped and looped in turn.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ...arrays import Array, length


@dataclass(frozen=True)
class Noise:
    """The (n_fields, n, 2) kicks of a real unlooped bead in nm, and the correlation of a position with the next."""

    kicks_nm: Array
    correlation: float

    @classmethod
    def of(cls, xy_nm: Array) -> "Noise":
        """Take it from (n_fields, n, 2) unlooped positions, with NaN wherever they are not."""
        is_a_step = np.isfinite(xy_nm[:, 1:, 0] + xy_nm[:, :-1, 0]).all(axis=0)
        before_nm, after_nm = xy_nm[:, :-1][:, is_a_step], xy_nm[:, 1:][:, is_a_step]
        correlation = float(np.clip(np.sum(before_nm * after_nm) / (np.sum(before_nm**2) + 1e-9), 0.01, 0.9999))
        return cls(after_nm - correlation * before_nm, correlation)

    def __len__(self) -> int:
        return self.kicks_nm.shape[1]

    def drawn(self, n: int, rng: np.random.Generator) -> Array:
        """Give n kicks from a random start on. Each time that they run out, they begin again in a new direction."""
        passes = []
        for angle in rng.uniform(0, 2 * np.pi, n // len(self) + 2):
            passes.append(self.kicks_nm @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]))
        first = rng.integers(len(self))
        return np.concatenate(passes, axis=1)[:, first : first + n]


@dataclass(frozen=True)
class Loop:
    """A looped state against the unlooped one: the ratios of their RMS and of their correlation times.

    It can form within ``gate`` times the unlooped RMS of the anchor.
    """

    ratio: float
    ratio_of_times: float
    gate: float


def with_loops(noise: Noise, loop: Loop, n: int, mean_dwells: tuple[float, float], rng: np.random.Generator) -> Array:
    """Make (n_fields, n, 2) positions. The ``mean_dwells``, unlooped and looped, are in points."""
    kicks_nm = noise.drawn(n, rng)
    correlations = noise.correlation, noise.correlation ** (1 / loop.ratio_of_times)
    unlooped_nm, unscaled_nm = (_moved(kicks_nm, correlation, 0 * kicks_nm[:, 0]) for correlation in correlations)
    rms_nm = _rms(unlooped_nm)
    scales = 1.0, loop.ratio * rms_nm / _rms(unscaled_nm)
    can_form = np.append(np.flatnonzero(length(unlooped_nm[0]) < loop.gate * rms_nm), n)

    xy_nm, start = unlooped_nm.copy(), 1
    is_looped = bool(rng.random() < mean_dwells[1] / sum(mean_dwells))
    while start < n:
        stop = min(start + int(rng.geometric(1 / max(mean_dwells[is_looped], 1))), n)
        if not is_looped:
            stop = min(can_form[np.searchsorted(can_form, stop - 1)] + 1, n)
        its_kicks_nm = scales[is_looped] * kicks_nm[:, start:stop]
        xy_nm[:, start:stop] = _moved(its_kicks_nm, correlations[is_looped], xy_nm[:, start - 1])
        start, is_looped = stop, not is_looped
    return xy_nm


def _moved(kicks_nm: Array, correlation: float, before_nm: Array) -> Array:
    return lfilter([1.0], [1.0, -correlation], kicks_nm, axis=1, zi=correlation * before_nm[:, None])[0]


def _rms(xy_nm: Array) -> float:
    return float(np.sqrt(np.mean(length(xy_nm) ** 2)))

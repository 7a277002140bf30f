"""The forms that priors take. Each ``ln_density`` is counted from its maximum."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import expit, log_expit

from ...arrays import Array


@dataclass(frozen=True)
class Normal:
    """A normal distribution, of which the share ``outliers`` has the larger SD ``outlier_sd``."""

    mean: float
    sd: float
    outliers: float = 0.0
    outlier_sd: float = 1.0

    @classmethod
    def side_by_side(cls, each: Iterable["Normal"]) -> "Normal":
        """Join several into one whose fields are arrays. It takes a value for each of them along the last axis."""
        return cls(*np.transpose([(one.mean, one.sd, one.outliers, one.outlier_sd) for one in each]))

    @cached_property
    def ln_peak(self) -> Array:
        """Return ln of the density at the mean, times the square root of 2 pi."""
        return np.logaddexp(*self._ln_peaks_of_the_parts)

    def ln_density(self, value: Array) -> Array:
        return np.logaddexp(*self._ln_parts(value)) - self.ln_peak

    def residual(self, value: Array) -> Array:
        """Return the signed number whose square is -2 ``ln_density``. For a plain normal it is the z-score."""
        return np.sign(value - self.mean) * np.sqrt(np.abs(2 * self.ln_density(value)))

    def p_outlier(self, value: Array) -> Array:
        usual, outlying = self._ln_parts(value)
        return expit(outlying - usual)

    @cached_property
    def _ln_peaks_of_the_parts(self) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            return np.log((1 - self.outliers) / self.sd), np.log(self.outliers / self.outlier_sd)

    def _ln_parts(self, value: Array) -> tuple[Array, Array]:
        usual, outlying = self._ln_peaks_of_the_parts
        squared = (value - self.mean) ** 2
        return usual - squared / (2 * self.sd**2), outlying - squared / (2 * self.outlier_sd**2)


class FactorPrior(Protocol):
    """The prior of one of the factors that make up the rates and the first state's probabilities."""

    @property
    def mode(self) -> float: ...

    def ln_density(self, value: Array) -> Array: ...


@dataclass(frozen=True)
class Gamma:
    """The prior of ln of a rate, as if ``events`` had been seen at the ``typical`` rate before the data."""

    typical: float
    events: float

    @property
    def mode(self) -> float:
        return float(np.log(self.typical))

    def ln_density(self, value: Array) -> Array:
        return self.events * (value - self.mode - np.expm1(value - self.mode))


@dataclass(frozen=True)
class Beta:
    """The prior of the log-odds of a share, as if ``cases`` had been seen with the ``typical`` one before the data."""

    typical: float
    cases: float

    @property
    def mode(self) -> float:
        return float(np.log(self.typical / (1 - self.typical)))

    def ln_density(self, value: Array) -> Array:
        with_it = log_expit(value) - log_expit(self.mode)
        without = log_expit(-value) - log_expit(-self.mode)
        return self.cases * (self.typical * with_it + (1 - self.typical) * without)

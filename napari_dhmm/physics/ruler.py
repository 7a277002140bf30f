"""A laboratory's own curve of RMS motion against DNA length, and the lengths that it gives to states."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..arrays import Array
from ..errors import DhmmError
from ..io.track_tables.ruler_table import read_ruler_table
from ..kinetics.inference.region import Z_95
from ..kinetics.model.step_models import Model

FEWEST_LENGTHS = 3
COLUMNS = [f"{name}{part}_bp" for name in ("length", "loop") for part in ("", "_low", "_high")]
# SDs of ln RMS: between beads, where the table has too few to tell; and of a fitted state, however long it is seen.
_USUAL_SCATTER, _STATE_ERROR = 0.03, 0.005
_DECODING = 2.0  # How much the variance of a state's RMS grows because its points have to be told from the others'.


@dataclass(frozen=True)
class _Curve:
    """A polynomial in the length, or in logarithms of both. Errors are relative in either."""

    logarithmic: bool
    coefficients: Array
    covariance: Array
    freedom: int
    misfit: float

    @classmethod
    def through(cls, lengths_bp: Array, rms_nm: Array, degree: int, *, logarithmic: bool) -> "_Curve":
        terms = _terms(lengths_bp, degree, logarithmic)
        design, wanted = (terms, np.log(rms_nm)) if logarithmic else (terms / rms_nm[:, None], np.ones(len(rms_nm)))
        coefficients = np.linalg.lstsq(design, wanted, rcond=None)[0]
        residuals, freedom = wanted - design @ coefficients, len(rms_nm) - degree - 1
        variance = float(residuals @ residuals) / freedom
        # Beads of one length may all err alike, or the curve may miss them. Many beads do not mend that.
        of_lengths = pd.Series(residuals).groupby(lengths_bp).agg(["mean", "size"])
        if (spare := len(of_lengths) - degree - 1) > 0:
            between = float((of_lengths["size"] * of_lengths["mean"] ** 2).sum() / spare)
            if between > variance:
                freedom = max(min(round(spare / (1 - variance / between) ** 2), freedom), 1)  # Satterthwaite
                variance = between
        covariance = variance * np.linalg.inv(design.T @ design)
        return cls(logarithmic, coefficients, covariance, freedom, float(residuals @ residuals))

    def at(self, lengths_bp: Array) -> tuple[Array, Array]:
        """ln RMS, and its derivatives by the coefficients."""
        terms = _terms(lengths_bp, len(self.coefficients) - 1, self.logarithmic)
        values = terms @ self.coefficients
        if self.logarithmic:
            return values, terms
        return np.log(np.maximum(values, 1e-9)), terms / values[:, None]


def _terms(lengths_bp: Array, degree: int, logarithmic: bool) -> Array:
    return np.vander(np.log(lengths_bp / 1000) if logarithmic else lengths_bp / 1000, degree + 1)


@dataclass(frozen=True)
class Ruler:
    """It holds between its shortest and its longest DNA. ``scatter`` is the SD of ln RMS between beads."""

    curve: _Curve
    shortest_bp: float
    longest_bp: float
    scatter: float

    @classmethod
    def read(cls, path: str | Path) -> "Ruler":
        return cls.of(*read_ruler_table(Path(path)), Path(path).name)

    @classmethod
    def of(cls, lengths_bp: Array, rms_nm: Array, name: str) -> "Ruler":
        """With whichever curve fits best, among those that rise throughout."""
        if (n_lengths := len(set(lengths_bp))) < FEWEST_LENGTHS:
            raise DhmmError(f"The ruler '{name}' has {n_lengths} length(s) of DNA. Give at least {FEWEST_LENGTHS}.")
        about_the_means = np.log(rms_nm) - pd.Series(np.log(rms_nm)).groupby(lengths_bp).transform("mean").to_numpy()
        spare = len(rms_nm) - n_lengths
        scatter = np.sqrt((about_the_means @ about_the_means + 2 * _USUAL_SCATTER**2) / (spare + 2))
        for degree in (2, 1) if len(rms_nm) > 3 else (1,):
            curves = [_Curve.through(lengths_bp, rms_nm, degree, logarithmic=kind) for kind in (True, False)]
            for curve in sorted(curves, key=lambda curve: curve.misfit):
                ruler = cls(curve, lengths_bp.min(), lengths_bp.max(), float(scatter))
                if np.all(np.diff(ruler._grid[1]) > 0):
                    return ruler
        raise DhmmError(f"In the ruler '{name}', the RMS does not rise with the length. Check its two columns.")

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """Lengths, and ln of their RMS."""
        lengths_bp = np.geomspace(self.shortest_bp, self.longest_bp, 400)
        return lengths_bp, self.curve.at(lengths_bp)[0]

    @property
    def reach_nm(self) -> Array:
        return np.exp(self._grid[1][[0, -1]])

    def length_bp(self, rms_nm: Array) -> Array:
        """NaN beyond the ruler."""
        return np.interp(np.log(rms_nm), self._grid[1], self._grid[0], left=np.nan, right=np.nan)

    def lengths(self, model: Model, seen_s: Array, n_beads: int) -> pd.DataFrame:
        """COLUMNS for each state, which ``n_beads`` were seen in for so long in all. NaN beyond the ruler."""
        grid_bp, grid = self._grid
        ln_rms = np.log(model.rms_nm)
        lengths_bp = self.length_bp(model.rms_nm)
        slopes_bp = np.interp(lengths_bp, grid_bp, np.gradient(grid_bp, grid))

        # The covariance of ln RMS against the curve: the curve's error, the beads' size, and each state's own error.
        memories = np.array([state.equilibrium.lag_one_correlation for state in model.states])
        independent = np.maximum(seen_s / model.dt_s * (1 - memories**2) / (1 + memories**2), 1)
        derivatives = self.curve.at(lengths_bp)[1]
        student = (stdtrit(self.curve.freedom, 0.975) / Z_95) ** 2
        covariance = student * derivatives @ self.curve.covariance @ derivatives.T + self.scatter**2 / n_beads
        covariance += np.diag(_DECODING / (4 * independent) + _STATE_ERROR**2)

        margins = Z_95 * np.sqrt(np.diag(covariance))
        lows, highs = (np.interp(ln_rms + side * margins, grid, grid_bp, left=0, right=np.inf) for side in (-1, 1))
        in_bp = covariance * np.outer(slopes_bp, slopes_bp)
        loops_bp = np.r_[np.nan, lengths_bp[0] - lengths_bp[1:]]
        loop_margins = Z_95 * np.sqrt(np.abs(in_bp[0, 0] + np.diag(in_bp) - 2 * in_bp[0]))
        columns = lengths_bp, lows, highs, loops_bp, np.maximum(loops_bp - loop_margins, 0), loops_bp + loop_margins
        return pd.DataFrame(np.column_stack(columns), columns=COLUMNS).round(1)

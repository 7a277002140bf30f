"""The J-factor and the dissociation constants of two operators, from looping against concentration.

In the model of Johnson, Linden and Phillips (2012), the odds of being looped at concentration R are
J R / (2 (R + K1) (R + K2)). Their logarithm is fitted. The constants lie on a grid, and are the same for all DNAs.

Conditions scatter about the curve by more than their own errors, as days and dilutions differ. That scatter is a
variance which is added to each, and is estimated as by Paule and Mandel. Student's t allows for the doubt about it.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc, expit, logit, stdtrit

from ..arrays import Array

PROBABILITY = "looping_probability_active"
_BEYOND, _STEP = 7.0, 0.05  # In ln K: how far the grid reaches past the concentrations, and its spacing.
_MISFIT_LEVEL = 0.005
_PLAUSIBLE_SCATTER = 0.3  # An SD in log-odds. What days may differ by does not speak against the model.
_LARGE_SCATTER = 0.5
_LEAST_ERROR = 0.02  # In log-odds. No concentration is known better.


@dataclass(frozen=True)
class Curve:
    concentration_nm: Array
    value: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Titration:
    """``table`` is titration.csv, and is empty if there is no titration. ``curves`` are by construct."""

    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    curves: dict[str, Curve] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    constants_given: bool = False


@dataclass(frozen=True)
class _Points:
    """One construct's conditions: the log-odds, their errors ``below`` and ``above``, and the degrees of ``freedom``
    of those errors.
    """

    concentration_nm: Array
    odds: Array
    below: Array
    above: Array
    freedom: Array

    @classmethod
    def of(cls, conditions: pd.DataFrame) -> "_Points":
        odds, low, high = (_log_odds(conditions[PROBABILITY + part]) for part in ("", "_low", "_high"))
        n_replicates = np.asarray(conditions.get("n_replicates", np.zeros(len(conditions))), float)
        freedom = np.where(n_replicates > 1, n_replicates - 1, np.inf)
        below, above = (margin / stdtrit(freedom, 0.975) for margin in (odds - low, high - odds))
        return cls(conditions.concentration_nm.to_numpy(float), odds, below, above, freedom).with_scatter(_LEAST_ERROR)

    def with_scatter(self, sd: float) -> "_Points":
        return replace(self, below=np.hypot(self.below, sd), above=np.hypot(self.above, sd))

    def implied(self, constants_nm: Array) -> Array:
        """[pair of constants, condition]: the ln J that each condition gives."""
        return self.odds - _odds_per_j(self.concentration_nm, constants_nm)

    def weights(self, implied: Array, ln_j: Array | float) -> Array:
        return np.where(np.reshape(ln_j, (-1, 1)) > implied, self.above, self.below) ** -2.0

    def chi_squared(self, implied: Array, ln_j: Array | float) -> Array:
        return np.sum(self.weights(implied, ln_j) * (implied - np.reshape(ln_j, (-1, 1))) ** 2, axis=1)

    def best(self, implied: Array) -> Array:
        """ln J for each pair of constants."""
        ln_j = implied.mean(axis=1)
        for _ in range(5):  # Which of a condition's two errors counts depends on the answer.
            ln_j = np.average(implied, axis=1, weights=self.weights(implied, ln_j))
        return ln_j


def _log_odds(shares: pd.Series) -> Array:
    return logit(np.clip(shares.to_numpy(float), 1e-9, 1 - 1e-9))


def _odds_per_j(concentration_nm: Array, constants_nm: Array) -> Array:
    return np.log(
        concentration_nm / 2 / (concentration_nm + constants_nm[:, :1]) / (concentration_nm + constants_nm[:, 1:])
    )


def titration(
    conditions: pd.DataFrame, kd_nm: tuple[float, float] | None, replicates: pd.DataFrame | None = None
) -> Titration:
    """``conditions`` and ``replicates`` are as the tables of those names. ``kd_nm`` fixes the two constants."""
    titrated = conditions[conditions.concentration_nm > 0] if len(conditions) else conditions
    measured = titrated[titrated[PROBABILITY].between(0, 1, "neither")] if len(titrated) else titrated
    measured = measured.dropna(subset=f"{PROBABILITY}_low") if len(measured) else measured
    if len(measured) == 0 or (not kd_nm and measured.concentration_nm.nunique() < 2):
        why = "--kd was not used: no condition has both a concentration and beads that loop."
        return Titration(notes=(why,) if kd_nm else ())
    same_but_for_the_camera = measured.condition.str.replace(r", [\d.e-]+ s frames$", "", regex=True)
    if (same_but_for_the_camera.groupby([measured.construct, measured.concentration_nm]).nunique() > 1).any():
        why = "Several conditions have one concentration, so they are no titration. Name DNAs in a construct column."
        return Titration(notes=(why,))
    by_construct = {str(name): rows for name, rows in measured.groupby("construct", sort=False)}
    points = {name: _Points.of(rows) for name, rows in by_construct.items()}
    fit = _Fit(points, kd_nm, {name: _margin_of_shared_days(rows, replicates) for name, rows in by_construct.items()})
    notes = fit.notes()
    if len(unseen := titrated.condition.drop(measured.index)):
        notes.append(f"Not in the titration, because no looping probability was measured: {', '.join(unseen)}.")
    if (conditions[PROBABILITY][conditions.concentration_nm == 0] > 0).any():
        notes.append("Beads loop without protein, which the model does not allow. Look at those beads first.")
    return Titration(fit.table(), {name: fit.curve(name) for name in fit.constructs}, tuple(notes), bool(kd_nm))


def _margin_of_shared_days(conditions: pd.DataFrame, replicates: pd.DataFrame | None) -> float:
    """Return the 95% margin in ln J that comes from days on which several concentrations were measured.

    Such a day raises or lowers all of them together. That does not show as scatter about the curve, and it does not
    average out over the concentrations.
    """
    if replicates is None or not len(replicates):
        return 0.0
    rows = replicates[replicates.condition.isin(conditions.condition)]
    rows = rows[rows[PROBABILITY].between(0, 1, "neither")]
    rows = rows[rows.condition.duplicated(keep=False)]
    rows = rows[rows.replicate.duplicated(keep=False)]
    odds = pd.Series(_log_odds(rows[PROBABILITY]), rows.index)
    departures = odds - odds.groupby(rows.condition).transform("mean")
    of_days = departures.groupby(rows.replicate).mean()
    return float(stdtrit(len(of_days) - 1, 0.975) * of_days.sem()) if len(of_days) > 1 else 0.0


def _held_to_what_days_do(constructs: dict[str, _Points], scatter: float, freedom: int) -> tuple[float, float]:
    """Return the scatter and the degrees of freedom that the intervals are to use.

    With two or three conditions, Student's t allows for a scatter far beyond any between real days. Unless the data
    themselves scatter widely, the interval then need be no wider than with a large scatter that is taken as known.
    """
    error = np.mean(np.concatenate([np.r_[points.below, points.above] for points in constructs.values()]))
    if_estimated = stdtrit(freedom, 0.975) * np.hypot(error, scatter)
    if_large = stdtrit(np.inf, 0.975) * np.hypot(error, _LARGE_SCATTER)
    return (_LARGE_SCATTER, np.inf) if scatter < _LARGE_SCATTER and if_large < if_estimated else (scatter, freedom)


class _Fit:
    """Keeps the pairs of constants that lie within the 95% region. ``day_margins`` widen each construct's ln J."""

    def __init__(
        self, constructs: dict[str, _Points], kd_nm: tuple[float, float] | None, day_margins: dict[str, float]
    ) -> None:
        self._given, self._day_margins = kd_nm, day_margins
        self._amounts_nm = np.concatenate([points.concentration_nm for points in constructs.values()])
        ends = np.log([self._amounts_nm.min(), self._amounts_nm.max()])
        self._grid_nm = np.exp(np.arange(ends[0] - _BEYOND, ends[1] + _BEYOND, _STEP))
        pairs = np.array([kd_nm]) if kd_nm else self._grid_nm[np.transpose(np.triu_indices(len(self._grid_nm)))]
        implied = {name: points.implied(pairs) for name, points in constructs.items()}

        def chi_squared(scatter: float) -> Array:
            """Return it for each pair of constants, with this SD added to every condition's error."""
            widened = [(points.with_scatter(scatter), implied[name]) for name, points in constructs.items()]
            return np.sum([points.chi_squared(values, points.best(values)) for points, values in widened], axis=0)

        self._freedom = len(self._amounts_nm) - len(constructs) - (0 if kd_nm else 2)
        self._chi_squared = float(chi_squared(_PLAUSIBLE_SCATTER).min())
        scatter = 0.0
        if self._freedom > 0:
            self.describes = chdtrc(self._freedom, self._chi_squared) > _MISFIT_LEVEL
            if chi_squared(0).min() > self._freedom:
                scatter = brentq(lambda sd: chi_squared(sd).min() - self._freedom, 0, 100, xtol=2e-3)
            scatter, freedom = _held_to_what_days_do(constructs, scatter, self._freedom)
        else:  # With given constants, a lone condition's own interval is that of J.
            self.describes = bool(kd_nm)
            freedom = min(points.freedom.min() for points in constructs.values())

        self.constructs = {name: points.with_scatter(scatter) for name, points in constructs.items()}
        total = chi_squared(scatter)
        room = total.min() + stdtrit(freedom, 0.975) ** 2 - total
        inside = room > 0
        self._pairs, self._room, self._best = pairs[inside], room[inside], int(np.argmax(room[inside]))
        self._implied = {name: values[inside] for name, values in implied.items()}
        self._ln_j = {name: self.constructs[name].best(values) for name, values in self._implied.items()}

    def _constant(self, which: int) -> tuple[float, float, float]:
        values = self._pairs[:, which]
        low = 0.0 if not self._given and values.min() <= self._grid_nm[0] else values.min()
        high = np.inf if not self._given and values.max() >= self._grid_nm[-1] else values.max()
        return values[self._best] if low > 0 and high < np.inf else np.nan, low, high

    def _j_factor(self, name: str) -> tuple[float, float, float]:
        points, implied, best = self.constructs[name], self._implied[name], self._ln_j[name]
        allowed = points.chi_squared(implied, best) + self._room

        def room_at(ln_j: float) -> float:
            return float(np.max(allowed - points.chi_squared(implied, ln_j)))

        value = best[self._best]
        below = value - brentq(room_at, best.min() - 1000, best.min(), xtol=1e-3)
        above = brentq(room_at, best.max(), best.max() + 1000, xtol=1e-3) - value
        low, high = np.exp(value + np.array([-1, 1]) * np.hypot([below, above], self._day_margins[name]))
        if self._constant(1)[2] == np.inf:  # J then grows along with K2.
            return np.nan, low, np.inf
        return np.exp(value), low, high

    def table(self) -> pd.DataFrame:
        unknown = (np.nan, np.nan, np.nan)
        rows = [("j_factor", *(self._j_factor(name) if self.describes else unknown), name) for name in self.constructs]
        for which in (0, 1):
            rows.append((f"k_{which + 1}", *(self._constant(which) if self.describes or self._given else unknown), ""))
        table = pd.DataFrame(rows, columns=["quantity", "value", "low", "high", "construct"])
        table.insert(4, "unit", "nM")
        return table if any(self.constructs) else table.drop(columns="construct")

    def curve(self, name: str) -> Curve:
        amounts_nm = np.geomspace(self._amounts_nm.min() / 3, self._amounts_nm.max() * 3, 80)
        ln_j, every = self._ln_j[name], len(self._pairs) // 5000 + 1
        information = self.constructs[name].weights(self._implied[name], ln_j).sum(axis=1)
        margins = np.hypot(np.sqrt(self._room / information), self._day_margins[name])[::every, None]
        odds = ln_j[::every, None] + _odds_per_j(amounts_nm, self._pairs[::every])
        best = ln_j[self._best] + _odds_per_j(amounts_nm, self._pairs[[self._best]])[0]
        return Curve(amounts_nm, *expit([best, (odds - margins).min(axis=0), (odds + margins).max(axis=0)]))

    def notes(self) -> list[str]:
        if self._freedom < 1 and not self._given:
            return [
                "There are too few conditions to fit both constants and see how far conditions scatter, so no "
                "J-factor is given. Add concentrations, or give --kd."
            ]
        if not self.describes:
            cause = "The constants given may be wrong, or the protein" if self._given else "The protein"
            return [
                f"The two-operator model does not describe these data (chi squared {self._chi_squared:.0f} with "
                f"{self._freedom} degrees of freedom), so no J-factor is given. {cause} may not be of the Lac kind."
            ]
        (_, first_low, first_high), (_, _, second_high) = self._constant(0), self._constant(1)
        notes = []
        if second_high == np.inf:
            fixed = "J / K2" if first_high < np.inf else "J / (K1 K2)"
            notes.append(
                f"Looping is not seen to fall again at high concentration, so the data fix only {fixed}, and J has "
                "only a lower bound. Add higher concentrations, or give --kd. A protein that is not of the Lac kind "
                "looks the same."
            )
        if first_low == 0:
            notes.append("Looping is not seen to fall at low concentration, so K1 has only an upper bound.")
        if self._freedom < 1:
            notes.append("There are too few conditions to test whether the two-operator model describes them.")
        return notes

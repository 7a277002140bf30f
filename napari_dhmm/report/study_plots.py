"""Plots of a study's conditions side by side, as plain data. A point's "bead" is its row in all_beads.csv."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..physics.titration import PROBABILITY, Titration
from ..tables.study_tables import StudyTables
from .plots import GREY, INK, STATE_COLOURS, TAU_LB, TAU_LF, Plot, Series

_CONSTRUCT_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", *STATE_COLOURS[:2])
_SCATTER = 0.02  # Of the axis, to either side, so that single beads can be seen and clicked.


@dataclass(frozen=True)
class _Axis:
    """Where each condition lies, and an empty plot with that axis."""

    x: Array
    plot: Plot

    @classmethod
    def of(cls, conditions: pd.DataFrame) -> "_Axis":
        """The concentration or the length, if that tells the conditions of each construct apart. Else their names."""
        for column, label in (("concentration_nm", "concentration (nM)"), ("length_bp", "DNA length (bp)")):
            x = conditions[column].to_numpy(float)
            if np.isfinite(x).all() and len(set(x)) > 1 and not conditions.duplicated(["construct", column]).any():
                if column == "length_bp":
                    return cls(x, Plot("", label, ""))
                return cls._logarithmic(x, label)
        ticks = [(float(at), name[:14]) for at, name in enumerate(conditions.condition)]
        return cls(np.arange(len(conditions), dtype=float), Plot("", "condition", "", x_ticks=ticks))

    @classmethod
    def _logarithmic(cls, x: Array, label: str) -> "_Axis":
        """Zero stands a decade to the left of all else."""
        lowest, ticks = x[x > 0].min(), []
        if x.min() == 0:
            decades = 10.0 ** np.arange(np.floor(np.log10(lowest)), np.log10(x.max()) + 1)
            ticks = [(decades[0] / 10, "0"), *((own, f"{own:g}") for own in decades[:: len(decades) // 5 + 1])]
            x = np.where(x > 0, x, decades[0] / 10)
        return cls(x, Plot("", label, "", log_x=True, x_ticks=ticks))

    def shifted(self, x: Array, shares: Array) -> Array:
        """By these shares of the axis."""
        if self.plot.log_x:
            return x * (self.x.max() / self.x.min()) ** shares
        return x + shares * max(np.ptp(self.x), 3)


def _colours(conditions: pd.DataFrame) -> dict[str, str]:
    names = conditions.construct.unique()
    return {
        name: _CONSTRUCT_COLOURS[at % len(_CONSTRUCT_COLOURS)] if len(names) > 1 else INK
        for at, name in enumerate(names)
    }


def _by_condition(study: StudyTables, name: str, of_a_bead: str, label: str, summary: str = "pooled") -> list[Plot]:
    conditions, beads = study.conditions, study.accepted
    if not len(conditions) or not (conditions[name] > 0).any():
        return []
    axis, values = _Axis.of(conditions), beads[of_a_bead].to_numpy(float)
    constructs = pd.factorize(conditions.construct)[0]
    x = axis.shifted(axis.x, 2.5 * _SCATTER * (constructs - constructs.max() / 2) * axis.plot.log_x)
    bead_x = beads.condition.map(dict(zip(conditions.condition, x, strict=True))).to_numpy(float)
    bead_x = axis.shifted(bead_x, _SCATTER * np.random.default_rng(0).uniform(-1, 1, len(beads)))
    series = [Series(bead_x, values, GREY, "points", "beads", beads.index.tolist())]
    for construct, colour in _colours(conditions).items():
        own = (conditions.construct == construct).to_numpy()
        value, low, high = (conditions[f"{name}{part}"].to_numpy(float)[own] for part in ("", "_low", "_high"))
        bars = np.where(np.isfinite(value), [low, high], np.nan).T.ravel()
        series.append(Series(x[own].repeat(2), bars, colour, "bars"))
        series.append(Series(x[own], value, colour, "squares", construct[:14] or summary))
    return [replace(axis.plot, y_label=label, series=series, log_y=name.startswith("tau"))]


def looping(study: StudyTables) -> list[Plot]:
    return _by_condition(study, "looping_probability", "looped_fraction", "looping probability")


def titration(study: StudyTables) -> list[Plot]:
    first_beads = study.accepted.reset_index().drop_duplicates("condition").set_index("condition")["index"]
    return titration_curves(study.titration, study.conditions, first_beads.to_dict())


def titration_curves(fitted: Titration, conditions: pd.DataFrame, first_beads: dict[Any, int]) -> list[Plot]:
    """A point stands for its condition's first bead, where those are given."""
    if not (curves := fitted.curves):
        return []
    titrated = conditions[conditions.concentration_nm > 0]
    series = []
    for construct, curve in curves.items():
        own, colour = titrated[titrated.construct == construct], _colours(conditions)[construct]
        x, outline = curve.concentration_nm, np.r_[curve.low, curve.high[::-1]]
        bars = own[[f"{PROBABILITY}_low", f"{PROBABILITY}_high"]].to_numpy(float).ravel()
        amounts, values = own.concentration_nm.to_numpy(float), own[PROBABILITY].to_numpy(float)
        beads = [first_beads[name] for name in own.condition if first_beads]
        series += [
            Series(np.r_[x, x[::-1]], outline, colour, "band"),
            Series(x, curve.value, colour, label=None if construct else "model, 95% band"),
            Series(amounts.repeat(2), bars, colour, "bars"),
            Series(amounts, values, colour, "squares", construct[:14] or "active beads", beads),
        ]
    return [Plot("", "concentration (nM)", "looping probability", series, log_x=True)]


def looped_lifetimes(study: StudyTables) -> list[Plot]:
    return _by_condition(study, "tau_lb_s", "tau_lb_s", f"{TAU_LB} (s)")


def unlooped_lifetimes(study: StudyTables) -> list[Plot]:
    return _by_condition(study, "tau_lf_s", "tau_lf_s", f"{TAU_LF} (s)")


def ranges(study: StudyTables) -> list[Plot]:
    return _by_condition(study, "rms_nm", "rms_nm", "RMS (nm)", "mean")


BY_CONDITION: dict[str, Callable[[StudyTables], list[Plot]]] = {
    "Looping probability": looping,
    TAU_LB: looped_lifetimes,
    TAU_LF: unlooped_lifetimes,
    "RMS": ranges,
}

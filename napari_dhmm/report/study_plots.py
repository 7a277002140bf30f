"""Plots of a study's conditions side by side, as plain data. A point's "bead" is its row in all_beads.csv."""

from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..physics.titration import PROBABILITY, Titration
from ..tables.histograms import BIN_NM, RELATIVE_BIN
from ..tables.study_tables import StudyTables, as_shown
from ..tables.wording import QUANTITIES, SHOWN_PROBABILITY
from .plots import GREY, INK, STATE_COLOURS, Plot, Series

RELATIVE_RMS = "RMS in 4 s, over that of the bead's control"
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
        ticks = [(float(at), name) for at, name in enumerate(conditions.condition)]
        return cls(np.arange(len(conditions), dtype=float), Plot("", "condition", "", x_ticks=ticks))

    @classmethod
    def _logarithmic(cls, x: Array, label: str) -> "_Axis":
        """Zero stands a decade to the left of all else."""
        lowest, ticks = x[x > 0].min(), []
        if x.min() == 0:
            decades = 10.0 ** np.arange(np.floor(np.log10(lowest)), np.log10(x.max()) + 1)
            ticks = [(decades[0] / 10, "0"), *((decade, f"{decade:g}") for decade in decades[:: len(decades) // 5 + 1])]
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
    conditions, beads = as_shown(study.conditions), study.accepted
    if name not in conditions or not (conditions[name] > 0).any():
        return []
    axis, values = _Axis.of(conditions), beads[of_a_bead].to_numpy(float)
    constructs = pd.factorize(conditions.construct)[0]
    x = axis.shifted(axis.x, 2.5 * _SCATTER * (constructs - constructs.max() / 2) * axis.plot.log_x)
    bead_x = beads.condition.map(dict(zip(conditions.condition, x, strict=True))).to_numpy(float)
    bead_x = axis.shifted(bead_x, _SCATTER * np.random.default_rng(0).uniform(-1, 1, len(beads)))
    series = [Series(bead_x, values, GREY, "points", "beads", beads.index.tolist())]
    replicates = as_shown(study.replicates)
    if len(replicates):
        beside = axis.shifted(x, np.full(len(x), 3 * _SCATTER))
        places = replicates.condition.map(dict(zip(conditions.condition, beside, strict=True))).to_numpy(float)
        series.append(Series(places, replicates[name].to_numpy(float), STATE_COLOURS[1], "rings", "replicates"))
    for construct, colour in _colours(conditions).items():
        own = (conditions.construct == construct).to_numpy()
        value, low, high = (conditions[f"{name}{part}"].to_numpy(float)[own] for part in ("", "_low", "_high"))
        bars = np.where(np.isfinite(value), [low, high], np.nan).T.ravel()
        series.append(Series(x[own].repeat(2), bars, colour, "bars"))
        series.append(Series(x[own], value, colour, "squares", construct or ("mean" if len(replicates) else summary)))
    columns = {name: "value", f"{name}_low": "low", f"{name}_high": "high"}
    points = {"condition": conditions.rename(columns=columns), "replicate": replicates.rename(columns=columns)}
    table = pd.concat(
        [table.assign(point=kind) for kind, table in (*points.items(), ("bead", beads.assign(value=values)))]
    )
    table = table.reindex(columns=["point", "condition", "replicate", "file", "bead", *columns.values()])
    return [replace(axis.plot, y_label=label, series=series, log_y=name.endswith("_s"), table=table)]


def looping(study: StudyTables) -> list[Plot]:
    return _by_condition(study, SHOWN_PROBABILITY, "looped_fraction", "looping probability")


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
            Series(amounts, values, colour, "squares", construct or "active beads", beads),
        ]
    return [Plot("", "concentration (nM)", "looping probability", series, log_x=True)]


def lifetimes(study: StudyTables, quantity: str) -> list[Plot]:
    return _by_condition(study, quantity, quantity, QUANTITIES[quantity])


def ranges(study: StudyTables) -> list[Plot]:
    return _by_condition(study, "rms_nm", "rms_nm", "RMS (nm)", "mean")


def _by_name(study: StudyTables) -> dict[str, str]:
    return dict(zip(study.conditions.get("condition", ()), cycle(_CONSTRUCT_COLOURS), strict=False))


def rms_histograms(study: StudyTables) -> list[Plot]:
    series, table = [], study.rms_histograms
    for name, colour in _by_name(study).items() if len(table) else ():
        if len(own := table[table.condition == name]):
            rms_nm = np.arange(own.rms_nm.min() - BIN_NM, own.rms_nm.max() + 1.5 * BIN_NM, BIN_NM)
            times_s = own.set_index("rms_nm").time_s.reindex(rms_nm, fill_value=0).to_numpy(float)
            series.append(Series(rms_nm, times_s / times_s.sum() / BIN_NM, colour, label=name))
    return [Plot("", "RMS in 4 s (nm)", "share of the time (1/nm)", series, table=table)] if series else []


def relative_rms_histograms(study: StudyTables) -> list[Plot]:
    if not len(table := study.relative_rms_histograms):
        return []
    series = [relative_outline(table, "control_time_s", GREY, "controls")]
    for name, colour in _by_name(study).items():
        if len(own := table[table.condition == name]):
            series.append(relative_outline(own, "time_s", colour, name))
    return [Plot("", RELATIVE_RMS, "density", series, table=table)]


def relative_outline(table: pd.DataFrame, column: str, colour: str, label: str) -> Series:
    """Draw one column of times of a histogram of the RMS over that of the controls."""
    bins = (table.relative_rms.to_numpy(float) / RELATIVE_BIN).astype(int)
    density = np.bincount(bins - bins.min(), table[column]) / max(table[column].sum(), 1e-9) / RELATIVE_BIN
    middles = (np.arange(bins.min() - 1, bins.max() + 2) + 0.5) * RELATIVE_BIN
    return Series(middles, np.r_[0, density, 0], colour, label=label)


def kaplan_meier(times_s: Array, ended: Array, first_s: float = 0.0) -> tuple[Array, Array]:
    """Times, and the share that lasts beyond each. Those that have not ``ended`` were only seen for so long."""
    found, at = np.unique(times_s, return_inverse=True)
    at_risk = np.cumsum(np.bincount(at)[::-1])[::-1]
    return np.r_[first_s, found], np.r_[1, np.cumprod(1 - np.bincount(at, ended) / at_risk)]


def _whole_dwells(study: StudyTables) -> pd.DataFrame:
    """Of the pooled beads' first field: those whose start was seen, with loops that follow each other as one."""
    beads = study.accepted[study.accepted.pooled.ne(False)] if "pooled" in study.beads else study.accepted
    dwells = study.dwells.merge(beads[["folder", "bead"]])
    dwells = dwells[dwells.field == dwells.groupby("folder").field.transform("first")]
    before, looped = dwells.shift(), dwells.state > 0
    same_bead = dwells.bead.eq(before.bead).fillna(False) & dwells.folder.eq(before.folder).fillna(False)
    follows = same_bead & ((before.start_s + before.duration_s - dwells.start_s).abs() < 1e-3)
    spells = dwells.assign(looped=looped, began=follows).groupby((~follows | looped.ne(looped.shift())).cumsum())
    whole = spells.agg({"condition": "first", "looped": "first", "began": "first", "duration_s": "sum"})
    return whole.assign(ended=whole.began.shift(-1, fill_value=False))[whole.began]


def dwell_survival(study: StudyTables, *, looped: bool) -> list[Plot]:
    if not len(study.dwells):
        return []
    dwells, series, tables = _whole_dwells(study), [], []
    for name, colour in _by_name(study).items():
        if len(own := dwells[(dwells.condition == name) & (dwells.looped == looped)]):
            times_s, shares = kaplan_meier(own.duration_s.to_numpy(float), own.ended.to_numpy(bool))
            series.append(Series(times_s.repeat(2)[1:], shares.repeat(2)[:-1], colour, label=name))
            tables.append(pd.DataFrame({"condition": name, "dwell_s": times_s, "share_lasting_longer": shares}))
    label = "looped dwell (s)" if looped else "unlooped dwell (s)"
    return [Plot("", label, "share that last longer", series, log_y=True, table=pd.concat(tables))] if series else []

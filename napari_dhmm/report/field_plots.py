"""Plots of all beads together, as plain data."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Array
from ..kinetics.summary.estimates import dwell_kinds
from ..messages.names import state_name
from ..raw_tracks import BeadId
from ..tables import histograms, wording
from ..tables.bead_lines import BeadLines
from ..tables.kinetics_tables import components_in
from ..tables.result import ResultTables
from . import verdicts
from .plots import CONTROL, GREY, INK, STATE_COLOURS, Limit, Plot, Raster, Series
from .study_plots import RELATIVE_RMS, relative_outline
from .time_plots import period_spans, survival
from .trace import WINDOW_S

_RASTER_COLUMNS = 1100
_RAREST_DRAWN = 0.05  # Dwells in a bin.


def _dwells(results: ResultTables) -> pd.DataFrame:
    """Take those of the first field. Earlier formats have junk among them."""
    if not len(dwells := results.dwells):
        return dwells
    is_junk = dwells.bead.isin(results.beads.bead[results.beads.status == "junk"])
    return dwells[(dwells.field == dwells.field.iloc[0]) & ~is_junk]


def states(results: ResultTables) -> list[Plot]:
    """One row of states per bead. Time that was left out stays empty."""
    if not len(dwells := _dwells(results)):
        return []
    rows, beads = pd.factorize(dwells.bead)
    ends_s = dwells.start_s + dwells.duration_s
    first_s, last_s = dwells.start_s.min(), ends_s.max()
    starts, stops = (
        np.rint((s - first_s) / (last_s - first_s) * _RASTER_COLUMNS).astype(int) for s in (dwells.start_s, ends_s)
    )
    picture = np.full((len(beads), _RASTER_COLUMNS), -1, np.int8)
    for row, start, stop, state in zip(rows, starts, stops, dwells.state, strict=True):
        picture[row, start:stop] = state
    shown = dwells[["bead", "state", "start_s", "duration_s"]]
    raster = Raster(picture, beads.tolist(), first_s, last_s, shown, results.n_states)
    return [Plot("States", "time (s)", "bead", raster=raster, spans=period_spans(results.periods))]


def lifetimes(results: ResultTables, looped: bool) -> list[Plot]:
    """Each bead's own with its interval, in rising order, around the pooled value."""
    quantity, colour = BeadLines(results).quantities[not looped], STATE_COLOURS[looped]
    if not results.fitted or not len(beads := results.summary.dropna(subset=quantity).sort_values(quantity)):
        return []
    rank, taus = np.arange(1.0, len(beads) + 1), beads[quantity].to_numpy(float)
    intervals = np.array([wording.own_lifetime(row, quantity)[1:] for row in beads.to_dict("records")])
    series = [
        Series(rank.repeat(2), np.clip(intervals, taus[:, None] / 30, taus[:, None] * 30).ravel(), colour, "pairs"),
        Series(rank, taus, colour, "points", "each bead", beads.bead.tolist()),
    ]
    ends = np.array([0.5, len(beads) + 0.5])
    for pooled in results.population[results.population.quantity == quantity].itertuples():
        series.append(Series(ends, np.full(2, pooled.value, float), label="pooled"))
        bounds = [bound for bound in (pooled.low, pooled.high) if bound < np.inf]
        series += [Series(ends, np.full(2, bound, float), style="dashed") for bound in bounds]
    title = "Loops of each bead" if looped else "Unlooped dwells of each bead"
    return [Plot(title, "beads in rising order", wording.QUANTITIES[quantity], series, log_y=True, whole_x=True)]


looped_lifetimes = partial(lifetimes, looped=True)
unlooped_lifetimes = partial(lifetimes, looped=False)


def rms_histogram(results: ResultTables) -> list[Plot]:
    """Of the RMS in a sliding window, over the time of all pooled beads. Results of earlier formats lack its table."""
    if not len(table := results.rms_histogram) and "pooled" in results.summary:
        table = _histogram_of(results, results.summary.bead[results.summary.pooled.eq(True)].tolist())
    if not len(table):
        return []
    series = [_outline(table, GREY, "all pooled beads")]
    for state in results.shared_states.itertuples():
        name = state_name(state.state, results.n_states)
        heights = np.array([0, series[0].y.max()])
        series.append(Series(np.full(2, state.rms_nm), heights, STATE_COLOURS[state.state], "dashed", name))
    return [Plot("RMS histogram", f"RMS in {WINDOW_S:g} s (nm)", "share (1/nm)", series)]


def relative_rms_histogram(results: ResultTables) -> list[Plot]:
    """Each bead's RMS is divided by that of its own control, so beads of unequal size have their peaks together."""
    if not len(table := results.relative_rms_histogram):
        return []
    series = [relative_outline(table, "control_time_s", CONTROL, "controls")]
    series.append(relative_outline(table, "time_s", INK, "with protein"))
    return [Plot("RMS against the controls", RELATIVE_RMS, "density", series, table=table)]


def own_rms_histogram(results: ResultTables, bead: BeadId) -> list[Series]:
    return [_outline(own, INK, f"bead {bead}")] if len(own := _histogram_of(results, [bead])) else []


def _histogram_of(results: ResultTables, beads: list[BeadId]) -> pd.DataFrame:
    return histograms.rms_histogram((results.bead(bead).usable_nm[0] for bead in beads), results.run["clock"]["dt_s"])


def _outline(table: pd.DataFrame, colour: str, label: str) -> Series:
    bins = (table.rms_nm.to_numpy(float) / histograms.BIN_NM).astype(int)
    density = np.bincount(bins - bins.min(), table.time_s) / table.time_s.sum() / histograms.BIN_NM
    edges_nm = np.arange(bins.min(), bins.max() + 2) * histograms.BIN_NM
    return Series(edges_nm.repeat(2), np.r_[0, density.repeat(2), 0], colour, label=label)


def own_dwells(results: ResultTables, bead: BeadId, plot: Plot) -> list[Series]:
    """Rings along the foot of the plot of all dwells."""
    dwells = _dwells(results)
    durations_s = dwells.duration_s[(dwells.bead == bead) & ~dwells.censored].to_numpy(float)
    foot = min(np.min(series.y, where=series.y > 0, initial=np.inf) for series in plot.series) / 2
    return [Series(durations_s, np.full(len(durations_s), foot), INK, "rings", f"bead {bead}")]


def screening(results: ResultTables) -> list[Plot]:
    """A limit that is not set is drawn just beyond the beads."""
    if "axis_ratio" not in results.beads or not len(beads := results.beads.dropna(subset=["axis_ratio", "rms_nm"])):
        return []
    series = [
        Series(own.rms_nm.to_numpy(), own.axis_ratio.to_numpy(), colour, "points", label, own.bead.tolist())
        for own, colour, label in (
            (beads[beads.status != "ok"], GREY, "rejected"),
            (beads[beads.status == "ok"], STATE_COLOURS[0], "accepted"),
        )
        if len(own)
    ]
    settings, rms_nm = results.settings, beads.rms_nm
    limits = [
        Limit("min_rms", "x", settings.min_rms, 0.9 * rms_nm.min()),
        Limit("max_rms", "x", settings.max_rms, 1.1 * rms_nm.max()),
        Limit("max_axis_ratio", "y", settings.max_axis_ratio, max(1.05 * beads.axis_ratio.max(), 1.25)),
    ]
    return [
        Plot("Screening", "RMS (nm)", "axis ratio", series, limits=limits, verdict=verdicts.of_screening(results.beads))
    ]


def dwell_histograms(results: ResultTables) -> list[Plot]:
    """Of the dwells that were seen from start to end, and what the shared rates expect of those."""
    if not len(dwells := _dwells(results)) or "pooled" not in results.summary:
        return []
    beads = results.summary[results.summary.pooled.eq(True)]
    dwells, series = dwells[dwells.bead.isin(beads.bead) & ~dwells.censored], []
    for state in results.shared_states.itertuples():
        if len(durations_s := dwells.duration_s[dwells.state == state.state].to_numpy()) < 5:
            continue
        counts, edges = np.histogram(durations_s, min(int(np.sqrt(len(durations_s))) + 1, 20), (0, durations_s.max()))
        colour, name = STATE_COLOURS[state.state], state_name(state.state, results.n_states)
        series.append(Series((edges[1:] + edges[:-1]) / 2, counts / np.diff(edges), colour, "points", name))
        times_s = np.linspace(0, edges[-1], 200)
        kinds = dwell_kinds(components_in(results.shared_components), state.state, state.mean_dwell_s)
        expected = _whole_dwells(times_s, *kinds, beads.usable_s.to_numpy())
        expected *= state.occupancy / state.mean_dwell_s
        series.append(Series(times_s, np.where(expected * edges[1] > _RAREST_DRAWN, expected, np.nan), colour))
    return [Plot("Dwells of all beads, and the fit", "dwell (s)", "dwells per s", series, log_y=True)] if series else []


def _whole_dwells(times_s: Array, weights: Array, lifetimes_s: Array, lengths_s: Array) -> Array:
    """A long dwell fits into a recording in fewer places than a short one."""
    density = np.exp(-times_s[:, None] / lifetimes_s) @ (weights / lifetimes_s)
    return density * np.maximum(lengths_s[:, None] - times_s, 1e-9).sum(axis=0)


def places(results: ResultTables) -> list[Plot]:
    if not len(beads := results.summary.dropna(subset="anchor_x_px")):
        return []
    looping = beads.verdict.eq("looping") if results.fitted else False
    kinds = np.select([looping & (beads.status == "ok"), beads.status == "ok"], [0, 1], 2)
    series = [
        Series(own.anchor_x_px.to_numpy(), own.anchor_y_px.to_numpy(), colour, "rings", label, own.bead.tolist())
        for kind, (label, colour) in enumerate(
            (("looping", STATE_COLOURS[1]), ("no loop", STATE_COLOURS[0]), ("rejected", GREY))
        )
        if len(own := beads[kinds == kind])
    ]
    picture = results.background if results.first_frame is None else results.first_frame
    return [Plot("The field of view", "x (px)", "y (px)", series, square=True, y_down=True, picture=picture)]


FieldMaker = Callable[[ResultTables], list[Plot]]
BESIDE_THE_STATES: tuple[FieldMaker, ...] = (
    places,
    rms_histogram,
    relative_rms_histogram,
    looped_lifetimes,
    unlooped_lifetimes,
    screening,
    dwell_histograms,
    survival,
)

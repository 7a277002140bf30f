"""The tables of one analysis. A fresh result and one read from disk are the same thing."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, length
from ..errors import DhmmError
from ..kinetics.model.step_models import Model
from ..kinetics.model.trend import Trend
from ..kinetics.summary.bead_fit import Fit
from ..messages.diagnostics import Diagnostic
from ..paths import without_endings
from ..raw_tracks import BeadId, RawTracks, Track
from ..settings import Settings
from ..traces.trace import Flag, only_ok
from .kinetics_tables import components_in, headlines


@dataclass(frozen=True)
class BeadView:
    """One bead as (n_fields, n) arrays from slot ``first`` on. ``states`` is -1 where not decoded.

    ``name`` is what it is called on a screen, and ``n_states`` how many its result has. The times of its ``control``
    end just before its own begin.
    """

    bead: BeadId
    status: str
    first: int
    times_s: Array
    xy_nm: Array
    flags: Array
    states: Array
    p_looped: Array
    fit: Fit | None
    changes_s: Array
    name: str = ""
    n_states: int = 2
    control: "BeadView | None" = None

    @property
    def usable_nm(self) -> Array:
        return only_ok(self.xy_nm, self.flags)

    @property
    def rms_nm(self) -> float:
        return float(np.sqrt(np.nanmean(length(self.usable_nm) ** 2)))

    def flag_at(self, time_s: float) -> int:
        return int(self.flags[0, np.argmin(np.abs(self.times_s[0] - time_s))])

    @property
    def rho_nm(self) -> Array:
        return length(self.xy_nm)


@dataclass(frozen=True, eq=False, repr=False)
class ResultTables:
    """Each table is the file of the same name in the result folder, and ``run`` is run.json."""

    run: dict[str, Any]
    tracks: pd.DataFrame = field(default_factory=pd.DataFrame)
    beads: pd.DataFrame = field(default_factory=pd.DataFrame)
    drift: pd.DataFrame = field(default_factory=pd.DataFrame)
    kinetics: pd.DataFrame = field(default_factory=pd.DataFrame)
    states: pd.DataFrame = field(default_factory=pd.DataFrame)
    rates: pd.DataFrame = field(default_factory=pd.DataFrame)
    dwells: pd.DataFrame = field(default_factory=pd.DataFrame)
    regimes: pd.DataFrame = field(default_factory=pd.DataFrame)
    components: pd.DataFrame = field(default_factory=pd.DataFrame)
    population: pd.DataFrame = field(default_factory=pd.DataFrame)
    shared_states: pd.DataFrame = field(default_factory=pd.DataFrame)
    shared_rates: pd.DataFrame = field(default_factory=pd.DataFrame)
    shared_components: pd.DataFrame = field(default_factory=pd.DataFrame)
    background: Array | None = None  # Of a movie, as learned by its end.
    first_frame: Array | None = None
    range_changes: pd.DataFrame = field(default_factory=pd.DataFrame)
    periods: pd.DataFrame = field(default_factory=pd.DataFrame)
    time_course: pd.DataFrame = field(default_factory=pd.DataFrame)
    titration: pd.DataFrame = field(default_factory=pd.DataFrame)
    own_population: pd.DataFrame = field(default_factory=pd.DataFrame)
    rms_histogram: pd.DataFrame = field(default_factory=pd.DataFrame)
    control_tracks: pd.DataFrame = field(default_factory=pd.DataFrame)
    relative_rms_histogram: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def settings(self) -> Settings:
        """As resolved: with the pixel size, interval and fields that were read or found."""
        return Settings(**self.run["settings"])

    @property
    def warnings(self) -> list[str]:
        return list(self.run["warnings"])

    @cached_property
    def diagnostics(self) -> list[Diagnostic]:
        """List the warnings and the plain facts, as codes with values."""
        return [Diagnostic(**stored) for stored in self.run["diagnostics"]]

    @property
    def fitted(self) -> bool:
        """False for the result of tracking alone."""
        return len(self.kinetics.columns) > 0

    @cached_property
    def summary(self) -> pd.DataFrame:
        """One row per bead: its screening and its combined fit."""
        if not self.fitted:
            return self.beads
        combined = headlines(self.kinetics).drop(columns="field").astype({"bead": self.beads.bead.dtype})
        return self.beads.merge(combined, on="bead", how="left")

    @cached_property
    def n_states(self) -> int:
        """Count the states of the bead that has the most. Their names depend on that."""
        return max([2, *(len(model["states"]) for model in self.run["step_models"].values())])

    def name_of(self, bead: BeadId) -> str:
        """A file's only bead goes by the file's name, unless its id is a name already."""
        source = self.run["input"]
        is_the_file = len(self.beads) == 1 and source.get("path") and str(bead).isdecimal()
        return without_endings(source["name"]) if is_the_file else str(bead)

    @cached_property
    def _row_ranges(self) -> dict[BeadId, slice]:
        codes, ids = pd.factorize(self.tracks.bead)
        edges = np.searchsorted(codes, np.arange(len(ids) + 1))
        return {bead: slice(edges[at], edges[at + 1]) for at, bead in enumerate(ids.tolist())}

    def _dense(self, bead: BeadId, columns: list[str]) -> tuple[int, Array]:
        """A bead's first slot, and these columns as (n_fields, n, columns); a category gives its code."""
        if bead not in self._row_ranges:
            raise DhmmError(f"There is no bead {bead!r}. The ids are in the 'bead' column of .beads.")
        rows, clock = self.tracks.iloc[self._row_ranges[bead]], self.run["clock"]
        n_fields = len(clock["fields"])
        steps = np.rint((rows.time_s.to_numpy() - clock["start_s"]) / clock["dt_s"] * n_fields).astype(np.int64)
        slots, turns = np.divmod(steps, n_fields)
        dense = np.full((n_fields, slots[-1] - slots[0] + 1, len(columns)), np.nan)
        for at, name in enumerate(columns):
            dense[turns, slots - slots[0], at] = (rows[name].cat.codes if name == "flag" else rows[name]).to_numpy(
                float, na_value=np.nan
            )
        return int(slots[0]), dense

    def bead(self, bead: BeadId) -> BeadView:
        first, dense = self._dense(bead, ["x_nm", "y_nm", "flag", "state", "p_looped"])
        clock, states = self.run["clock"], np.nan_to_num(dense[..., 3], nan=-1).astype(np.int8)
        slots = first + np.arange(dense.shape[1]) + np.arange(len(dense))[:, None] / len(dense)
        row = self.summary[self.summary.bead == bead].iloc[0]
        times_s = clock["start_s"] + slots * clock["dt_s"]
        fit = self._fit(row, times_s[0], states, dense[..., 4]) if str(bead) in self.run["step_models"] else None
        changes_s = self.regimes.start_s[self.regimes.bead == bead].to_numpy(float)[1:] if self.fitted else np.zeros(0)
        flags = np.nan_to_num(dense[..., 2], nan=Flag.LOST).astype(np.int8)
        p_looped = dense[..., 4]
        if row.status == "junk":  # Earlier formats have it as unlooped.
            fit, states, p_looped = None, np.full_like(states, -1), np.nan * p_looped
        of_its_result = self.name_of(bead), self.n_states, self._control(bead, times_s)
        return BeadView(
            bead, row.status, first, times_s, dense[..., :2], flags, states, p_looped, fit, changes_s, *of_its_result
        )

    def _control(self, bead: BeadId, own_times_s: Array) -> BeadView | None:
        if not len(self.control_tracks) or not len(rows := self.control_tracks[self.control_tracks.bead == bead]):
            return None
        n_fields, clock = len(own_times_s), self.run["clock"]
        slots, turns = np.divmod(np.rint(rows.time_s.to_numpy() / clock["dt_s"] * n_fields).astype(int), n_fields)
        xy_nm = np.full((n_fields, slots.max() + 1, 2), np.nan)
        xy_nm[turns, slots] = rows[["x_nm", "y_nm"]]
        flags = np.where(np.isnan(xy_nm[..., 0]), Flag.LOST, Flag.OK).astype(np.int8)
        times_s = (np.arange(-xy_nm.shape[1], 0) + np.arange(n_fields)[:, None] / n_fields) * clock["dt_s"]
        times_s += self.settings.protein_added or clock["start_s"]
        unknown = np.full_like(flags, -1), np.full(flags.shape, np.nan), None, np.zeros(0)
        return BeadView(bead, "ok", 0, times_s, xy_nm, flags, *unknown)

    def _fit(self, row: Any, times_s: Array, states: Array, p_looped: Array) -> Fit:
        model = Model.from_dict(self.run["step_models"][str(row.bead)])
        n_states, own = len(model.states), self.states[self.states.bead == row.bead]
        occupancy, dwells_s, rates = np.zeros(n_states), np.full(n_states, np.nan), np.zeros((3, n_states, n_states))
        occupancy[own.state], dwells_s[own.state] = own.occupancy, own.mean_dwell_s
        for move in self.rates[self.rates.bead == row.bead].itertuples():
            rates[:, move.from_state, move.to_state] = move.rate_per_s, move.rate_low_per_s, move.rate_high_per_s
        # The table leaves gaps undecoded; a path runs on through them.
        path = pd.DataFrame(np.where(states < 0, np.nan, states).T).ffill().bfill().fillna(0).to_numpy(np.int8).T
        components = self.components[self.components.bead == row.bead] if len(self.components) else self.components
        if self.run["pooling"] == "joint" and row.pooled:
            components = self.shared_components
        diagnostics = tuple(found for found in self.diagnostics if found.bead == str(row.bead))
        return Fit(
            verdict=row.verdict,
            model=model,
            states=path,
            p_looped=p_looped,
            occupancy=occupancy,
            mean_dwell_s=dwells_s,
            rates_per_s=rates[0],
            rates_low_per_s=rates[1],
            rates_high_per_s=rates[2],
            tau_lf=row.tau_lf_s,
            tau_lb=row.tau_lb_s,
            tau_lf_interval=(row.tau_lf_low_s, row.tau_lf_high_s),
            tau_lb_interval=(row.tau_lb_low_s, row.tau_lb_high_s),
            log_likelihood=row.log_likelihood,
            n_events=int(row.n_events),
            converged=bool(row.converged),
            diagnostics=diagnostics,
            components=components_in(components),
            one_chain=row.get("time_step_s", np.inf) < 0.75 * model.dt_s,
            briefest_loop_s=row.get("briefest_loop_s", np.nan),
            loop_depth=row.get("loop_depth", np.nan),
            rounding=np.array(self.run["roundings"].get(str(row.bead), np.eye(2))),
            trend=Trend(*map(tuple, self.run.get("trends", {}).get(str(row.bead), ()))),
            is_in_doubt=bool(np.isnan(row.looped_fraction)),
            idle=self._idle(times_s, diagnostics, pooled=bool(row.get("pooled"))),
        )

    def _idle(self, times_s: Array, diagnostics: tuple[Diagnostic, ...], pooled: bool) -> Array:
        """The points at which a bead was dormant, or in a period without any loop or without numbers."""
        dormancy_s = {found.code: found.values.get("time_s") for found in diagnostics}
        idle = (times_s < dormancy_s.get("dormant_until", -np.inf)) | (times_s > dormancy_s.get("dormant_from", np.inf))
        if pooled and len(self.periods) and self.shared_states.occupancy.iloc[0] < 1:
            shares = self.periods[self.periods.quantity == "looping_probability"]
            for period in shares[(shares.value == 0) | (shares.value.isna() & shares.low.isna())].itertuples():
                idle |= (times_s >= period.start_s) & (times_s < period.end_s)
        return np.flatnonzero(idle)

    def bead_warnings(self, bead: BeadId) -> list[str]:
        return [found.sentence() for found in self.diagnostics if found.bead == str(bead) and not found.is_a_fact]

    def recording(self) -> RawTracks:
        """The raw positions again, to refit without tracking."""
        clock, pixel_size = self.run["clock"], self.settings.pixel_size
        columns = ["flag", "frame", *(["x_px", "y_px"] if pixel_size else ["raw_x_nm", "raw_y_nm"])]
        columns += [name for name in ("error_nm", "fit_quality") if name in self.tracks]
        frames, tracks = np.full(clock["n_slots"], -1), []
        for bead in self._row_ranges:
            first, dense = self._dense(bead, columns)
            xy_nm = np.where(dense[..., :1] == Flag.INTERPOLATED, np.nan, dense[..., 2:4] * (pixel_size or 1.0))
            tracks.append(Track(bead, first, xy_nm, *(dense[..., at].copy() for at in range(4, len(columns)))))
            frames[tracks[-1].slots] = np.nan_to_num(dense[0, :, 1], nan=-1)
        found, warnings = self.run["found"], tuple(self.run["input_warnings"])
        dt_s, fields, start_s = clock["dt_s"], tuple(clock["fields"]), clock["start_s"]
        return RawTracks(
            tracks, dt_s, fields, frames, pixel_size, start_s, found, warnings, self.background, self.first_frame
        )

"""What each figure shows, as plain data. Plotly draws it in a report, matplotlib in a file and pyqtgraph in a dock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..kinetics.change_points import changes_in, split_curve
from ..kinetics.reference.baselines import compare_methods
from ..kinetics.summary.checks import Comparison, check_model, likelihood_surface
from ..messages.names import FORMATION_TIME, LOOP_LIFETIME, state_name
from ..raw_tracks import BeadId
from ..tables.result import BeadView
from ..traces.trace import Flag
from . import verdicts
from .verdicts import Verdict

# Okabe and Ito's palette, which colour-blind readers can tell apart.
STATE_COLOURS = ("#56b4e9", "#e69f00", "#cc79a7", "#009e73")
ALERT, GREY, INK = "#d55e00", "#999999", "ink"  # Ink is the text colour of the page or theme.
OFF_ANCHOR, CONTROL = "#9933ff", "#2f9e8f"
_SCATTER_POINTS = 4000
TAU_LF, TAU_LB = FORMATION_TIME, LOOP_LIFETIME
RHO = "distance from the anchor (nm)"
Style = Literal["line", "thin", "level", "dashed", "pairs", "bars", "band", "points", "dots", "squares", "rings"]


def on_paper(colour: str) -> str:
    return "#222222" if colour == INK else colour


@dataclass(frozen=True)
class Series:
    """The styles "pairs" and "bars" join the points two by two, and a "band" is their outline.

    ``beads`` says whose each point is.
    """

    x: Array
    y: Array
    colour: str = INK
    style: Style = "line"
    label: str | None = None
    beads: Sequence[BeadId] = ()


@dataclass(frozen=True)
class Limit:
    """A line for a setting. While that has no ``value``, it waits at ``idle``."""

    setting: str
    axis: Literal["x", "y"]
    value: float | None
    idle: float


class TimeSpan(NamedTuple):
    name: str
    start_s: float
    end_s: float


class Shade(NamedTuple):
    """The (n, 2) ``spans_s`` of one state; or, if ``hatched``, those that were left out for one reason."""

    name: str
    colour: str
    spans_s: Array
    hatched: bool = True


@dataclass(frozen=True)
class Raster:
    """``states`` is [bead, time], and -1 where there is none. ``dwells`` is what it was made from."""

    states: Array
    beads: list[BeadId]
    first_s: float
    last_s: float
    dwells: pd.DataFrame
    n_states: int = 2


@dataclass(frozen=True)
class Plot:
    """``heights`` is an optional (x, y, z[x, y]) map, drawn with its contour at -2. ``picture`` lies under all."""

    title: str
    x_label: str
    y_label: str
    series: list[Series] = field(default_factory=list)
    log_x: bool = False
    log_y: bool = False
    square: bool = False
    heights: tuple[Array, Array, Array] | None = None
    raster: Raster | None = None
    picture: Array | None = None
    limits: Sequence[Limit] = ()
    y_down: bool = False
    whole_x: bool = False
    x_ticks: Sequence[tuple[float, str]] = ()
    table: pd.DataFrame | None = None  # What it was made from, where that says more than its points.
    spans: Sequence[TimeSpan] = ()  # Periods, on an axis of time.
    shades: Sequence[Shade] = ()
    histogram: tuple[Array, Array] | None = None  # Of y, to stand beside it: counts, and the edges of their bins.
    control_counts: Array | None = None  # Those of a control, in the same bins.
    verdict: Verdict | None = None  # Of a check.
    x_range: tuple[float, float] | None = None  # Otherwise that of its data.
    y_range: tuple[float, float] | None = None

    def with_selected(self, bead: BeadId | None, label: str | None = None) -> "Plot":
        """With that bead's row framed, or its points ringed."""
        marks, label = [], label or f"bead {bead}"
        if (raster := self.raster) and bead in raster.beads:
            x = np.array([raster.first_s, raster.last_s])[[0, 1, 1, 0, 0]]
            marks.append(Series(x, raster.beads.index(bead) + np.array([-0.5, -0.5, 0.5, 0.5, -0.5]), label=label))
        for own in self.series:
            if bead in own.beads:
                at = [own.beads.index(bead)]
                marks.append(Series(own.x[at], own.y[at], INK, "rings", label))
        return replace(self, series=[*self.series, *marks[:1]])

    def numbers(self, x_range: Array) -> pd.DataFrame:
        """What it shows between two values of x."""
        if self.raster:
            dwells = self.raster.dwells
            return dwells[(dwells.start_s < x_range[1]) & (dwells.start_s + dwells.duration_s > x_range[0])]
        if self.heights:
            x, y = np.meshgrid(*self.heights[:2], indexing="ij")
            heights = {"log-likelihood, from its maximum": self.heights[2].ravel()}
            table = pd.DataFrame({self.x_label: x.ravel(), self.y_label: y.ravel(), **heights})
        else:
            table = pd.concat([self._numbers_of(at) for at in range(len(self.series))])
        return table[table[self.x_label].between(*x_range)]

    def _numbers_of(self, at: int) -> pd.DataFrame:
        own = self.series[at]
        columns = {"series": own.label or f"{own.style} {at + 1}", self.x_label: own.x, self.y_label: own.y}
        beads = {"bead": list(map(str, own.beads)) or ""} if any(other.beads for other in self.series) else {}
        return pd.DataFrame(columns | beads)


def envelope(times_s: Array, values: Array, n_bins: int) -> tuple[Array, Array]:
    """A line through the lowest and highest value of each bin: it looks like all points and costs far less."""
    if len(values) <= 2 * n_bins:
        return times_s, values
    starts = np.linspace(0, len(values), n_bins, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return np.repeat(times_s[starts], 2), extremes.ravel()


def scatter(view: BeadView) -> list[Plot]:
    every = max(view.flags.shape[1] // _SCATTER_POINTS, 1)
    xy, states = view.usable_nm[0, ::every], view.states[0, ::every]
    series = [
        Series(xy[states == state, 0], xy[states == state, 1], STATE_COLOURS[state] if state >= 0 else GREY, "dots")
        for state in np.unique(states)
    ]
    if (elsewhere := view.flags[0, ::every] == Flag.OFF_ANCHOR).any():
        x, y = view.xy_nm[0, ::every][elsewhere].T
        series.append(Series(x, y, OFF_ANCHOR, "dots", "off anchor"))
    return [Plot("Positions", "x (nm)", "y (nm)", series, square=True, verdict=verdicts.of_positions(view))]


def drift(table: pd.DataFrame, view: BeadView | None = None) -> list[Plot]:
    if "bead" in table:
        table = table[table.bead == (view.bead if view else table.bead.iloc[0])]
    table = table.iloc[:: max(len(table) // 2000, 1)]
    times_s = table.time_s.to_numpy()
    series = [
        Series(times_s, table[f"drift_{axis}_nm"].to_numpy(), colour, label=axis)
        for axis, colour in (("x", INK), ("y", GREY))
    ]
    return [Plot("Drift", "time (s)", "drift (nm)", series)]


def _against_model(curve: Comparison, colour: str = INK, label: str | None = "measured") -> list[Series]:
    return [
        Series(curve.x, curve.measured, colour, "points", label),
        Series(curve.x, curve.modelled, colour, label="model" if colour == INK else None),
    ]


def model_checks(view: BeadView) -> list[Plot]:
    """Radial distribution, autocorrelation, step mean and step width; then dwell survival if there are dwells."""
    if view.fit is None or view.fit.model is None:
        return []
    check, n_states = check_model(view.usable_nm, view.fit), view.n_states
    shifts, widths, survival = [], [], []
    for state, (measured, modelled) in check.step_moments.items():
        colour = STATE_COLOURS[state]
        shifts += [Series(measured.rho_nm, measured.shift_nm, colour, "points", state_name(state, n_states))]
        shifts += [Series(modelled.rho_nm, modelled.shift_nm, colour)]
        widths += [
            Series(measured.rho_nm, sd, colour, "points") for sd in (measured.sd_along_nm, measured.sd_across_nm)
        ]
        widths += [Series(modelled.rho_nm, modelled.sd_along_nm, colour, label=None if widths[2:] else "along")]
        widths += [Series(modelled.rho_nm, modelled.sd_across_nm, colour, "dashed", None if widths[3:] else "across")]
    for state, curve in check.survival.items():
        survival += _against_model(curve, STATE_COLOURS[state], state_name(state, n_states))
    seen_s = np.isfinite(view.usable_nm[0, :, 0]).sum() * view.fit.model.dt_s
    n_independent = seen_s / max(2 * view.fit.model.correlation_time_s, view.fit.model.dt_s)
    radial, lagged = check.radial_density, check.autocorrelation
    made = [
        Plot("Radial distribution", RHO, "density (1/nm)", _against_model(radial)),
        Plot("Autocorrelation", "lag (s)", "per axis (nm\N{SUPERSCRIPT TWO})", _against_model(lagged), log_y=True),
        Plot("Mean step", RHO, "radial step (nm)", shifts),
        Plot("Step width", RHO, "SD (nm)", widths),
        Plot("Dwell survival", "dwell (s)", "share that last longer", survival, log_y=True),
    ]
    judged = [
        verdicts.of_the_distances(radial, n_independent),
        verdicts.of_the_autocorrelation(lagged, n_independent),
        *verdicts.of_the_steps(check),
        verdicts.of_the_dwells(check),
    ]
    return [replace(plot, verdict=verdict) for plot, verdict in zip(made, judged, strict=True)][: 5 if survival else 4]


def _loops(view: BeadView) -> bool:
    return view.fit is not None and view.fit.verdict == "looping"


def surface(view: BeadView) -> list[Plot]:
    if view.fit is None or not _loops(view) or len(view.fit.occupancy) != 2:
        return []
    if any(kind.strong for kind in view.fit.components):  # The surface is that of exponential dwells.
        return []
    if np.isnan(view.fit.rates_per_s).any():
        return []
    found = likelihood_surface(view.usable_nm, view.fit)
    best = Series(np.array([view.fit.tau_lf]), np.array([view.fit.tau_lb]), STATE_COLOURS[1], "points")
    heights = (found.tau_lf_s, found.tau_lb_s, found.ln_p)
    return [
        Plot("Likelihood, of the two lifetimes", f"{TAU_LF} (s)", f"{TAU_LB} (s)", [best], True, True, heights=heights)
    ]


def change_curve(view: BeadView) -> list[Plot]:
    if view.fit is None or not _loops(view):
        return []
    splits, gains = split_curve(view.usable_nm, view.fit)
    curve = Series(view.times_s[0, splits], gains)
    return [Plot("A change of the rates", "time of the change (s)", "evidence (log-likelihood gained)", [curve])]


def tested_change_curve(view: BeadView) -> list[Plot]:
    """The test takes several fits, so the report goes without it."""
    if view.fit is None or not (curves := change_curve(view)):
        return []
    times_s = [view.times_s[0, 0] + change.time_s for change in changes_in(view.usable_nm, view.fit)]
    return [replace(curves[0], verdict=verdicts.of_changes(times_s))]


def earlier_methods(view: BeadView) -> list[Plot]:
    if view.fit is None or not _loops(view):
        return []
    fit, found = view.fit, compare_methods(view.usable_nm, view.fit)
    assert fit.model is not None

    def beside_dhmm(x: Array, lifetimes_s: Array) -> list[Series]:
        names = ("unlooped", "looped")
        own = [Series(x, lifetimes_s[:, at], STATE_COLOURS[at], "points", names[at]) for at in (0, 1)]
        ends = x[[0, -1]]
        return own + [
            Series(ends, np.full(2, tau), STATE_COLOURS[at], "dashed", "DHMM" if at else None)
            for at, tau in enumerate((fit.tau_lf, fit.tau_lb))
        ]

    steps_s, doubled = fit.model.dt_s * np.array([1, 2]), []
    for at, (name, label) in enumerate((("tau_lf", TAU_LF), ("tau_lb", TAU_LB))):
        x = steps_s * (0.98 + 0.04 * at)
        doubled.append(
            Series(
                x,
                np.array([getattr(one_fit, name) for one_fit in (fit, found.doubled)]),
                STATE_COLOURS[at],
                "points",
                label,
            )
        )
        doubled += [
            Series(np.full(2, x[k]), np.array(getattr(one_fit, f"{name}_interval")), STATE_COLOURS[at])
            for k, one_fit in enumerate((fit, found.doubled))
        ]
    agreement = verdicts.of_the_doubled_step(fit, found.doubled)
    return [
        Plot("Window and threshold", "window (s)", "lifetime (s)", beside_dhmm(found.windows_s, found.threshold_s)),
        Plot(
            "Standard HMM",
            "thinned time step (s)",
            "lifetime (s)",
            beside_dhmm(found.intervals_s, found.hmm_s),
            True,
            True,
        ),
        Plot("DHMM at twice the time step", "time step (s)", "lifetime (s)", doubled, verdict=agreement),
    ]


Maker = Callable[[BeadView], list[Plot]]

"""What a fit returns for one bead."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ...arrays import Array
from ...messages.diagnostics import Diagnostic
from ...messages.numbers import with_interval
from ..bead import Bead
from ..model.detection import briefest_dwell
from ..model.step_models import Model
from ..model.trend import Trend
from .estimates import EXPECTED_IF_NONE_SEEN, Component, Estimate
from .own_estimates import NO_RATE, OwnEstimates
from .tally import Tally

Verdict = Literal["looping", "no_transitions", "too_short", "misfit"]
NOT_FITTED = ("too_short", "misfit")
UNKNOWN = (np.nan, np.nan)


@dataclass(frozen=True, repr=False)
class Fit:
    """Lifetimes in s with 95% intervals. Where the data only bound a lifetime it is NaN and its interval is open.

    ``tau_lf`` counts only the time in which a loop can form, so it is shorter than ``mean_dwell_s[0]``.
    ``states`` and ``p_looped`` have the shape of the trace without its last axis, and run on through gaps.
    State 0 is unlooped; -1 is not decoded. ``rates_per_s[i, j]`` is the rate from state i to state j.
    ``model`` describes the positions ``as_modelled``. ``one_chain`` says that the fit ran through two
    fields in turn; ``model`` is still that of one field. Without transitions, a dwell that changed the range by
    ``loop_depth`` would have shown if it lasted ``briefest_loop_s``. ``idle`` holds the indices of the points at which
    the bead could not loop, as it was dormant or there was no protein; they are in none of the numbers. Nor are the
    ``strays``, at which its range was not that of its DNA. Where two readings fit that disagree on when it was looped,
    it ``is_in_doubt`` and has no looped fraction. ``resolved_dwells_s`` are the unlooped one and the looped one.
    """

    verdict: Verdict
    model: Model | None
    states: Array
    p_looped: Array
    occupancy: Array = field(default_factory=lambda: np.zeros(0))
    mean_dwell_s: Array = field(default_factory=lambda: np.zeros(0))
    rates_per_s: Array = field(default_factory=lambda: np.zeros((0, 0)))
    rates_low_per_s: Array = field(default_factory=lambda: np.zeros((0, 0)))
    rates_high_per_s: Array = field(default_factory=lambda: np.zeros((0, 0)))
    tau_lf: float = np.nan
    tau_lb: float = np.nan
    tau_lf_interval: tuple[float, float] = UNKNOWN
    tau_lb_interval: tuple[float, float] = UNKNOWN
    log_likelihood: float = np.nan
    n_events: int = 0
    converged: bool = True
    diagnostics: tuple[Diagnostic, ...] = ()
    components: tuple[Component, ...] = ()
    one_chain: bool = False
    briefest_loop_s: float = np.nan
    loop_depth: float = np.nan
    anchor_nm: Array = field(default_factory=lambda: np.zeros(2))
    rounding: Array = field(default_factory=lambda: np.eye(2))
    trend: Trend = field(default_factory=Trend)
    idle: Array = field(default_factory=lambda: np.zeros(0, int))
    strays: Array = field(default_factory=lambda: np.zeros(0, int))
    is_in_doubt: bool = False
    resolved_dwells_s: tuple[Estimate, ...] = (Estimate(), Estimate())

    def __repr__(self) -> str:
        lifetimes = (("tau_LF", self.tau_lf, self.tau_lf_interval), ("tau_LB", self.tau_lb, self.tau_lb_interval))
        parts = [f"{name} {text} s" for name, value, limits in lifetimes if (text := with_interval(value, *limits))]
        counts = f"{self.n_states} states, {self.n_events} loops, {len(self.warnings)} warnings"
        return f"<Fit: {', '.join([self.verdict, *parts, counts])}>"

    def as_modelled(self, xy_nm: Array) -> Array:
        """Centre (..., n, 2) positions, make them round, remove any steady change of size, and leave out the strays."""
        modelled = self.trend.removed_from(xy_nm - self.anchor_nm) @ self.rounding
        modelled[..., self.strays[self.strays < modelled.shape[-2]], :] = np.nan
        return modelled

    def as_a_bead(self, fields: Array) -> Bead:
        """Make a bead of (n_fields, n, 2) positions, to be fitted again with these step models held."""
        assert self.model is not None
        return Bead("trace", self.as_modelled(fields), self.model.dt_s, model=self.model)

    def as_counted(self, xy_nm: Array) -> Array:
        """Give them ``as_modelled``, with gaps where the bead is ``idle``."""
        counted = self.as_modelled(xy_nm)
        counted[..., self.idle[self.idle < counted.shape[-2]], :] = np.nan
        return counted

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(diagnostic.sentence("python") for diagnostic in self.diagnostics if not diagnostic.is_a_fact)

    @property
    def n_states(self) -> int:
        """Count the states that the bead visited."""
        return int(np.count_nonzero(self.occupancy))

    @property
    def looped_fraction(self) -> float:
        return float(self.occupancy[1:].sum()) if len(self.occupancy) and not self.is_in_doubt else np.nan

    @classmethod
    def not_fitted(cls, verdict: Verdict, shape: tuple[int, ...]) -> "Fit":
        return cls(verdict, None, np.full(shape, -1, np.int8), np.full(shape, np.nan))

    def of_its_one_field(self) -> "Fit":
        return replace(self, states=self.states[0], p_looped=self.p_looped[0])

    def of_points(self, points: slice) -> "Fit":
        """Keep these points of its path. Its numbers stay those of the whole."""

        def among_them(indices: Array) -> Array:
            return indices[(indices >= points.start) & (indices < points.stop)] - points.start

        return replace(
            self,
            states=self.states[..., points],
            p_looped=self.p_looped[..., points],
            trend=replace(self.trend, points=tuple(point - points.start for point in self.trend.points)),
            idle=among_them(self.idle),
            strays=among_them(self.strays),
        )

    def noting(self, *diagnostics: Diagnostic) -> "Fit":
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics))

    def unchanging(self, tally: Tally, periods: Array, model: Model) -> "Fit":
        """For a bead that never switched in these periods, the time in its state only bounds that state's lifetime."""
        times_s, n_states = tally.times_s[periods].sum(axis=0), len(model.states)
        state, seen_s = int(np.argmax(times_s)), float(times_s.sum())
        depth, briefest_s = briefest_dwell(model, state, seen_s)
        briefest_s *= tally.frames_per_step
        able_to_leave = model.openness[state, min(1, n_states - 1)]
        bound = (float(seen_s * able_to_leave / EXPECTED_IF_NONE_SEEN), np.inf) if seen_s > briefest_s else UNKNOWN
        lifetimes = np.column_stack([UNKNOWN, (UNKNOWN, bound) if state else (bound, UNKNOWN)])
        return replace(
            self._with_lifetimes(lifetimes, NO_RATE + np.zeros((n_states, n_states)), np.full(n_states, np.nan)),
            verdict="no_transitions",
            states=np.full_like(self.states, state),
            p_looped=np.full_like(self.p_looped, state > 0),
            occupancy=np.eye(n_states)[state],
            n_events=0,
            resolved_dwells_s=(Estimate(), Estimate()),
            briefest_loop_s=briefest_s,
            loop_depth=depth,
        )

    def switching(self, own: OwnEstimates) -> "Fit":
        return replace(
            self._with_lifetimes(own.lifetimes_s, own.rates_per_s, own.mean_dwell_s),
            resolved_dwells_s=tuple(Estimate(*numbers) for numbers in own.resolved_s.tolist()),
            verdict="looping",
            occupancy=own.occupancy,
            n_events=own.n_loops,
            briefest_loop_s=np.nan,
            loop_depth=np.nan,
        )

    def as_a_loop_throughout(self, model: Model) -> "Fit":
        """Read the one level of a bead as the second of this model, since its control is wider."""
        seen_s = self.tau_lf_interval[0] * EXPECTED_IF_NONE_SEEN
        tally = Tally.all_in(level=1, seen_s=np.nan_to_num(seen_s))
        return replace(self, model=model).unchanging(tally, np.ones(1, bool), model)

    def without_bounds(self) -> "Fit":
        """A bound counts on loops to have shown, which those that are too fast do not."""
        return self if self.verdict == "looping" else replace(self, tau_lf_interval=UNKNOWN, tau_lb_interval=UNKNOWN)

    def or_else(self, other: "Fit") -> "Fit":
        """Make its intervals hold another account too, which is not decisively worse."""
        if self.model is None or other.model is None:
            return self
        pairs = zip(self._lifetimes, other._lifetimes, strict=True)
        merged = [mine.or_else(theirs, is_a_share=False) for mine, theirs in pairs]
        lifetimes = np.array([(one.value, one.low, one.high) for one in merged])
        rates = np.array([self.rates_per_s, self.rates_low_per_s, self.rates_high_per_s])
        if other.rates_per_s.shape == self.rates_per_s.shape:
            rates[1:] = np.minimum(rates[1], other.rates_low_per_s), np.maximum(rates[2], other.rates_high_per_s)
        mean_dwell_s = self.mean_dwell_s
        if np.any(np.isnan(lifetimes[:, 0]) & np.isfinite([self.tau_lf, self.tau_lb])):
            rates, mean_dwell_s = np.nan * rates, np.nan * mean_dwell_s
        share = Estimate(self.looped_fraction).or_else(Estimate(other.looped_fraction), is_a_share=True)
        resolved = zip(self.resolved_dwells_s, other.resolved_dwells_s, strict=True)
        return replace(
            self._with_lifetimes(lifetimes, rates, mean_dwell_s),
            is_in_doubt=bool(np.isnan(share.value)),
            resolved_dwells_s=tuple(mine.or_else(theirs, is_a_share=False) for mine, theirs in resolved),
        )

    @property
    def _lifetimes(self) -> list[Estimate]:
        return [Estimate(self.tau_lf, *self.tau_lf_interval), Estimate(self.tau_lb, *self.tau_lb_interval)]

    def _with_lifetimes(self, lifetimes: Array, rates: Array, mean_dwell_s: Array) -> "Fit":
        """The first two rows of ``lifetimes`` are tau_LF and tau_LB, each as value, low and high."""
        (tau_lf, *lf_interval), (tau_lb, *lb_interval) = lifetimes[:2].tolist()
        return replace(
            self,
            mean_dwell_s=mean_dwell_s,
            rates_per_s=rates[0],
            rates_low_per_s=rates[1],
            rates_high_per_s=rates[2],
            tau_lf=tau_lf,
            tau_lb=tau_lb,
            tau_lf_interval=(lf_interval[0], lf_interval[1]),
            tau_lb_interval=(lb_interval[0], lb_interval[1]),
        )

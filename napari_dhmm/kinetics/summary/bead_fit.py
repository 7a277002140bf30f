"""What a fit returns for one bead."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ...arrays import Array
from ...messages.diagnostics import Diagnostic, has
from ...messages.numbers import with_interval
from ..inference.estimate import Estimate
from ..model.detection import briefest_dwell
from ..model.step_models import Model
from ..model.trend import Trend
from .lifetimes import EXPECTED_IF_NONE_SEEN, Component, lifetimes_s, rates_per_s

Verdict = Literal["looping", "no_transitions", "too_short", "misfit"]
NOT_FITTED = ("too_short", "misfit")
UNKNOWN = (np.nan, np.nan)


@dataclass(frozen=True)
class Tally:
    """What the decoded states of one bead add up to, per field. ``times_s`` (K,) is the time seen in each state.

    ``looped_s`` is the time that the path is looped, gaps included. ``ends`` are its first and its last state, and
    ``last_looped`` is the probability that it was looped at its end.
    """

    times_s: Array
    looped_s: float = 0.0
    n_loops: float = 0.0
    n_moves: float = 0.0
    ends: tuple[int, int] = (0, 0)
    last_looped: float = 0.0

    @classmethod
    def of(cls, path: Array, times_s: Array, dt_s: float, last_looped: float) -> "Tally":
        """``path`` is (n_fields, n). The posterior's time in a state that the path never visits is shared out."""
        looped, changes = path > 0, np.diff(path) != 0
        visited_s = times_s * np.isin(np.arange(len(times_s)), np.r_[path[:, 0], path[:, 1:][changes]])
        visited_s *= times_s.sum() / max(visited_s.sum(), 1e-300)
        n_loops = np.count_nonzero(looped[:, 1:] > looped[:, :-1]) + looped[:, 0].sum()
        counts = np.array([np.count_nonzero(looped) * dt_s, n_loops, np.count_nonzero(changes)]) / len(path)
        return cls(visited_s, counts[0], counts[1], counts[2], (int(path[0, 0]), int(path[0, -1])), last_looped)

    def followed_by(self, later: "Tally") -> "Tally":
        last, first = self.ends[1], later.ends[0]
        n_loops = self.n_loops + later.n_loops - bool(last and first)
        n_moves, ends = self.n_moves + later.n_moves + (last != first), (self.ends[0], later.ends[1])
        times_s, looped_s = self.times_s + later.times_s, self.looped_s + later.looped_s
        return Tally(times_s, looped_s, n_loops, n_moves, ends, later.last_looped)

    def all_in(self, state: int) -> "Tally":
        return Tally(self.seen_s * np.eye(len(self.times_s))[state], ends=(state, state), last_looped=float(state > 0))

    @property
    def seen_s(self) -> float:
        return float(self.times_s.sum())

    @property
    def occupancy(self) -> Array:
        return self.times_s / max(self.seen_s, 1e-300)


@dataclass(frozen=True, repr=False)
class Fit:
    """Lifetimes in s with 95% intervals. Where the data only bound a lifetime it is NaN and its interval is open.

    ``tau_lf`` counts only the time in which a loop can form, so it is shorter than ``mean_dwell_s[0]``.
    ``states`` and ``p_looped`` have the shape of the trace without its last axis, and run on through gaps.
    State 0 is unlooped; -1 is not decoded. ``rates_per_s[i, j]`` is the rate from state i to state j.
    ``model`` describes the positions ``as_modelled``. ``one_chain`` says that the fit ran through two
    fields in turn; ``model`` is still that of one field. Without transitions, a dwell that changed the range by
    ``loop_depth`` would have shown if it lasted ``briefest_loop_s``. ``idle`` holds the indices of the points at which
    the bead could not loop, as it was dormant or there was no protein; they are in none of the numbers.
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
    rounding: Array = field(default_factory=lambda: np.eye(2))
    trend: Trend = field(default_factory=Trend)
    idle: Array = field(default_factory=lambda: np.zeros(0, int))

    def __repr__(self) -> str:
        lifetimes = (("tau_LF", self.tau_lf, self.tau_lf_interval), ("tau_LB", self.tau_lb, self.tau_lb_interval))
        parts = [f"{name} {text} s" for name, value, limits in lifetimes if (text := with_interval(value, *limits))]
        counts = f"{self.n_states} states, {self.n_events} loops, {len(self.diagnostics)} warnings"
        return f"<Fit: {', '.join([self.verdict, *parts, counts])}>"

    def as_modelled(self, xy_nm: Array) -> Array:
        """(..., n, 2) positions, made round by the (2, 2) ``rounding`` and with any steady change of size removed."""
        return self.trend.removed_from(xy_nm) @ self.rounding

    def as_counted(self, xy_nm: Array) -> Array:
        """``as_modelled``, with gaps where the bead is ``idle``."""
        counted = self.as_modelled(xy_nm)
        counted[..., self.idle[self.idle < counted.shape[-2]], :] = np.nan
        return counted

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(diagnostic.sentence("python") for diagnostic in self.diagnostics)

    @property
    def n_states(self) -> int:
        """States that the bead visited."""
        return int(np.count_nonzero(self.occupancy))

    @property
    def looped_fraction(self) -> float:
        return float(self.occupancy[1:].sum()) if len(self.occupancy) else np.nan

    @classmethod
    def not_fitted(cls, verdict: Verdict, shape: tuple[int, ...]) -> "Fit":
        return cls(verdict, None, np.full(shape, -1, np.int8), np.full(shape, np.nan))

    def of_its_one_field(self) -> "Fit":
        return replace(self, states=self.states[0], p_looped=self.p_looped[0])

    def noting(self, *diagnostics: Diagnostic) -> "Fit":
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics))

    def unchanging(self, tally: Tally, model: Model, of_the_pool: tuple[Diagnostic, ...]) -> "Fit":
        """For a bead that never switched, the time in its state only bounds that state's lifetime."""
        state, n_states = int(np.argmax(tally.times_s)), len(tally.times_s)
        depth, briefest_s = briefest_dwell(model, state, tally.seen_s)
        chance = model.openness[state, min(1, n_states - 1)]
        bound = (float(tally.seen_s * chance / EXPECTED_IF_NONE_SEEN), np.inf)
        if has(of_the_pool, "too_fast") or briefest_s > tally.seen_s:
            bound = UNKNOWN
        intervals = (UNKNOWN, bound) if state else (bound, UNKNOWN)
        lifetimes = np.column_stack([(np.nan, np.nan), intervals])
        fit = self._with("no_transitions", tally, lifetimes, _no_rates(n_states), np.full(n_states, np.nan))
        return replace(fit, n_events=0, briefest_loop_s=briefest_s, loop_depth=depth)

    def switching(self, tally: Tally, own: Estimate, states: Array) -> "Fit":
        """``own`` is the estimate from this bead's trace alone, among these of its ``states``."""
        rates, mean_dwell_s = _no_rates(len(tally.times_s)), np.full(len(tally.times_s), np.nan)
        rates[:, states[:, None], states], mean_dwell_s[states] = rates_per_s(own), own.graph.mean_dwell_s
        mean_dwell_s[~(tally.times_s > mean_dwell_s / 2)] = np.nan  # It was never visited, or never left.
        fit = self._with("looping", tally, lifetimes_s(own), rates, mean_dwell_s)
        return replace(fit, converged=self.converged and own.rates_converged, briefest_loop_s=np.nan, loop_depth=np.nan)

    def _with(self, verdict: Verdict, tally: Tally, lifetimes: Array, rates: Array, mean_dwell_s: Array) -> "Fit":
        (tau_lf, *lf_interval), (tau_lb, *lb_interval) = lifetimes[:2].tolist()
        return replace(
            self,
            verdict=verdict,
            occupancy=tally.occupancy,
            n_events=round(tally.n_loops),
            mean_dwell_s=mean_dwell_s,
            rates_per_s=rates[0],
            rates_low_per_s=rates[1],
            rates_high_per_s=rates[2],
            tau_lf=tau_lf,
            tau_lb=tau_lb,
            tau_lf_interval=(lf_interval[0], lf_interval[1]),
            tau_lb_interval=(lb_interval[0], lb_interval[1]),
        )


def _no_rates(n_states: int) -> Array:
    return np.zeros((n_states, n_states)) + np.array([0, 0, np.nan])[:, None, None]

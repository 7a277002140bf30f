"""A decoded trace as a list of dwells, with the moments of the bead's motion in each."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, kernel, runs
from ..bead import FEWEST_POINTS

NOT_QUITE_MARKOV = 1.2  # The unseen height makes means a little noisier than the correlation over one step says.


@dataclass(frozen=True)
class Decoded:
    """One field of a bead, from slot ``first`` of its recording on. ``xy_nm`` is (n, 2), drift-free, NaN in gaps.

    ``levels_nm`` (K,) is the RMS of each state. Positions are complex numbers below.
    ``own_drift_nm`` is what was subtracted as the bead's own slow mean, if
    anything: that has swallowed a part of every shift of its centre.
    """

    xy_nm: Array
    states: Array
    dt_s: float
    levels_nm: Array
    first: int = 0
    own_drift_nm: Array | None = None
    start_s: float = 0.0  # Of the recording.
    leaves: bool = False  # For good, at its last step.

    def time_s(self, point: int) -> float:
        return self.start_s + (self.first + point) * self.dt_s

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        """Start and stop of each dwell."""
        return runs(self.states)

    @cached_property
    def dwell(self) -> Array:
        """Of each point."""
        starts, stops = self.edges
        return np.repeat(np.arange(len(starts)), stops - starts)

    @cached_property
    def dwell_states(self) -> Array:
        """The state of each dwell."""
        return self.states[self.edges[0]]

    @cached_property
    def known(self) -> Array:
        return np.isfinite(self.xy_nm[:, 0])

    @cached_property
    def points(self) -> Array:
        """Zero in gaps."""
        points = np.array(self.xy_nm, float, order="C").view(complex)[:, 0]
        points[~self.known] = 0
        return points

    @property
    def squares_nm2(self) -> Array:
        """Of the distance from the anchor. Zero in gaps."""
        return self.points.real**2 + self.points.imag**2

    @property
    def drifting_points(self) -> Array:
        if self.own_drift_nm is None:
            return self.points
        return self.points + (self.own_drift_nm[:, 0] + 1j * self.own_drift_nm[:, 1]) * self.known

    @cached_property
    def sums(self) -> "DwellSums":
        return DwellSums(*_dwell_sums(self.points, self.known, *self.edges))

    @property
    def counts(self) -> Array:
        return self.sums.counts

    @property
    def has_both(self) -> bool:
        """Whether it shows state 0 and a shorter one, which can then be compared."""
        return bool(
            self.counts[self.dwell_states == 0].sum() > FEWEST_POINTS and self.counts[self.dwell_states > 0].any()
        )

    def per_state(self, values: Array) -> Array:
        """Sums over the dwells."""
        return values @ np.eye(self.dwell_states.max() + 1)[self.dwell_states]

    @cached_property
    def motion(self) -> tuple[Array, Array]:
        """Per state, the mean square about the centre of a dwell, and the correlation from one point to the next."""
        sums, counts = self.sums, self.counts
        step_squares = self.per_state(sums.step_squares) / np.maximum(self.per_state(sums.n_steps), 1)
        from_the_anchor = self.per_state(sums.squares + counts * np.abs(sums.centres) ** 2)
        variances = widest = np.maximum(from_the_anchor / np.maximum(self.per_state(counts), 1), 1e-6)
        for _ in range(3):  # A dwell's own centre takes a share of its range, which depends on the correlation.
            correlations = np.clip(1 - step_squares / (2 * variances), 0, 0.999)
            free = self.per_state(counts * (1 - variance_of_a_mean(counts, correlations[self.dwell_states])))
            variances = np.clip(self.per_state(sums.squares) / np.maximum(free, 1e-6), widest / 4, widest)
        return variances, correlations

    @cached_property
    def points_per_independent_square(self) -> float:
        correlation = self.motion[1][self.dwell_states].max()
        return float((1 + correlation**2) / (1 - correlation**2))

    @cached_property
    def lag(self) -> int:
        """The shortest correlation time of a state, in points."""
        return max(round(-1 / np.log(max(self.motion[1][self.dwell_states].min(), 0.01))), 1)

    @cached_property
    def short_steps(self) -> tuple[Array, Array, Array]:
        """Per state: the mean squared step over one lag, the correlation that steps over two imply, and its error.

        A slow motion of the centre hardly changes either.
        """
        once, twice, count = self.per_state(_lagged_sums(self.points, self.known, *self.edges, self.lag)) + 1e-9
        return once / count, twice / once - 1, np.sqrt(self.lag / count / 2)


class DwellSums(NamedTuple):
    """``squares`` and ``stretches`` are the sums of |z|^2 and z^2 about the centre. z^2 adds up along an oval."""

    counts: Array
    centres: Array
    squares: Array
    stretches: Array
    n_steps: Array
    step_squares: Array
    step_stretches: Array


@kernel
def _dwell_sums(points: Array, known: Array, starts: Array, stops: Array) -> tuple[Array, ...]:
    counts, squares, n_steps, step_squares = np.zeros((4, len(starts)))
    centres, stretches, step_stretches = np.zeros((3, len(starts)), np.complex128)
    for at in range(len(starts)):
        counts[at] = known[starts[at] : stops[at]].sum()
        centres[at] = points[starts[at] : stops[at]].sum() / max(counts[at], 1)
        for t in range(starts[at], stops[at]):
            if not known[t]:
                continue
            own = points[t] - centres[at]
            squares[at] += own.real**2 + own.imag**2
            stretches[at] += own * own
            if t + 1 < len(points) and known[t + 1]:
                step = points[t + 1] - points[t]
                n_steps[at] += 1
                step_squares[at] += step.real**2 + step.imag**2
                step_stretches[at] += step * step
    return counts, centres, squares, stretches, n_steps, step_squares, step_stretches


@kernel
def _lagged_sums(points: Array, known: Array, starts: Array, stops: Array, lag: int) -> Array:
    """Per dwell: the squared steps over one lag, those over two, and their number."""
    sums = np.zeros((3, len(starts)))
    for at in range(len(starts)):
        for t in range(starts[at], stops[at] - 2 * lag):
            if known[t] and known[t + lag] and known[t + 2 * lag]:
                once, twice = points[t + lag] - points[t], points[t + 2 * lag] - points[t]
                sums[0, at] += once.real**2 + once.imag**2
                sums[1, at] += twice.real**2 + twice.imag**2
                sums[2, at] += 1
    return sums


def variance_of_a_mean(n_points: Array, correlation: Array | float) -> Array:
    """Over that of one point."""
    alike = (1 + correlation) / (1 - correlation)
    return alike / (np.maximum(n_points, 1) + alike - 1)

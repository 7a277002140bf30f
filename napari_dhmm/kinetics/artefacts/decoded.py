"""A decoded trace as a list of dwells, with the moments of the bead's motion in each."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, kernel, runs
from ..bead import FEWEST_POINTS

NOT_QUITE_MARKOV = 1.2  # The unseen height makes means a little noisier than the correlation over one step says.


@dataclass(frozen=True)
class Decoded:
    """One field of a bead, from slot ``first`` of its recording on.

    ``points`` (n,) are drift-free, as complex numbers in nm, and zero where they are not ``known``. ``levels_nm`` (K,)
    is the RMS of each state. ``own_drift_nm`` is what was subtracted as the bead's own slow mean, if anything: that
    has swallowed a part of every shift of its centre.
    """

    points: Array
    known: Array
    states: Array
    dt_s: float
    levels_nm: Array
    first: int = 0
    own_drift_nm: Array | None = None
    start_s: float = 0.0  # Of the recording.
    leaves: bool = False  # For good, at its last step.

    @classmethod
    def of(cls, xy_nm: Array, *rest: Any) -> "Decoded":
        """From (n, 2) positions that are NaN in gaps."""
        points = np.ascontiguousarray(xy_nm, float).view(complex)[:, 0]
        known = np.isfinite(points.real)
        return cls(np.where(known, points, 0), known, *rest)

    def time_s(self, point: int) -> float:
        return self.start_s + (self.first + point) * self.dt_s

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        """Start and stop of each dwell."""
        return runs(self.states)

    @property
    def dwell(self) -> Array:
        """Of each point."""
        return self.per_point(np.arange(len(self.dwell_states)))

    def per_point(self, of_dwells: Array) -> Array:
        return of_dwells.repeat(self.edges[1] - self.edges[0])

    @cached_property
    def dwell_states(self) -> Array:
        """The state of each dwell."""
        return self.states[self.edges[0]]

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
        kinds = float, complex, float, complex, float, float, complex
        sums = DwellSums(*(np.empty(len(self.dwell_states), kind) for kind in kinds))
        _dwell_sums(self.points, self.known, *self.edges, sums)
        return sums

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
        _lagged_sums(self.points, self.known, *self.edges, self.lag, sums := np.zeros((3, len(self.dwell_states))))
        once, twice, count = self.per_state(sums) + 1e-9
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
def _dwell_sums(points: Array, known: Array, starts: Array, stops: Array, sums: DwellSums) -> None:
    for at in range(len(starts)):
        count, total, squares, stretches = 0, 0j, 0.0, 0j
        n_steps, step_squares, step_stretches = 0, 0.0, 0j
        for t in range(starts[at], stops[at]):
            count, total = count + known[t], total + points[t]
        centre = total * (1 / max(count, 1))
        for t in range(starts[at], stops[at]):
            if not known[t]:
                continue
            own = points[t] - centre
            squares, stretches = squares + own.real**2 + own.imag**2, stretches + own * own
            if t + 1 < len(points) and known[t + 1]:
                step, n_steps = points[t + 1] - points[t], n_steps + 1
                step_squares, step_stretches = step_squares + step.real**2 + step.imag**2, step_stretches + step * step
        sums.counts[at], sums.centres[at], sums.squares[at], sums.stretches[at] = count, centre, squares, stretches
        sums.n_steps[at], sums.step_squares[at], sums.step_stretches[at] = n_steps, step_squares, step_stretches


@kernel
def _lagged_sums(points: Array, known: Array, starts: Array, stops: Array, lag: int, sums: Array) -> None:
    """Per dwell: the squared steps over one lag, those over two, and their number."""
    for at in range(len(starts)):
        for t in range(starts[at], stops[at] - 2 * lag):
            if known[t] and known[t + lag] and known[t + 2 * lag]:
                once, twice = points[t + lag] - points[t], points[t + 2 * lag] - points[t]
                sums[0, at] += once.real**2 + once.imag**2
                sums[1, at] += twice.real**2 + twice.imag**2
                sums[2, at] += 1


def variance_of_a_mean(n_points: Array, correlation: Array | float) -> Array:
    """Over that of one point."""
    alike = (1 + correlation) / (1 - correlation)
    return alike / (np.maximum(n_points, 1) + alike - 1)


def most_points(beads: Iterable[Decoded]) -> int:
    return max((len(bead.points) for bead in beads), default=0)

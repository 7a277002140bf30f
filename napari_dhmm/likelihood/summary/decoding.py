"""What each bead did, by its likeliest reading. It is reported, and nothing that is fitted depends on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...kinetics.summary.timeline import Timeline, clear_of_gaps
from ..bead import Bead
from ..inference.chains import Chain, Recursion
from ..inference.recursions import viterbi
from ..model.emissions import Kind
from ..model.graph import Role


@dataclass(frozen=True)
class Decoded:
    """One bead's states. The arrays of length n have an entry for each of its points.

    Attributes
    ----------
    levels : (n,)
        The level of the DNA on the Viterbi path, also through gaps and strays.
    views : (n,)
        0 where that level shows, and otherwise the number of the stray, from 1.
    p_looped : (n,)
        The posterior probability of any loop.
    awake_s
        From when until when it can loop. Outside that it is dormant.
    times_s : (n_periods, n_levels)
        The posterior time in each level, while it shows and the tether is not dormant.
    p_inactive
        The probability that it could never loop.
    last : (n_states,)
        The posterior of the DNA's state at its last point.
    """

    bead: Bead
    kind: Kind
    levels: Array
    views: Array
    p_looped: Array
    periods: Array
    awake_s: tuple[float, float]
    times_s: Array
    p_inactive: float
    last: Array

    @classmethod
    def of(cls, recursion: Recursion, chain: Chain) -> "Decoded":
        bead, transitions = recursion.dataset.beads[chain.bead], recursion.transitions(chain)
        graph, scheme = transitions.graph, recursion.kinetics.scheme
        views, states = np.divmod(viterbi(*recursion.arguments(chain)), len(graph.states))
        by_view = recursion.smooth(chain).posterior.reshape(len(bead), transitions.n_views, -1)
        posterior = by_view.sum(axis=1)
        by_level = posterior @ np.eye(scheme.n_levels)[graph.levels]

        is_inactive = graph.has_role(Role.INACTIVE)
        p_inactive = float(posterior[0] @ is_inactive)
        p_waiting, p_retired = posterior @ graph.has_role(Role.WAITING), posterior @ is_inactive - p_inactive
        by_level[:, 0] = np.maximum(by_level[:, 0] - p_waiting - p_retired, 0)
        shows = bead.known_steps & (views == 0)
        times_s = np.zeros((scheme.n_periods, scheme.n_levels))
        np.add.at(times_s, chain.periods[shows], by_level[shows] * bead.dt_s)

        waiting_s, retired_s = bead.times_s[p_waiting > 0.5], bead.times_s[p_retired > 0.5]
        awake_s = waiting_s.max(initial=-np.inf), retired_s.min(initial=np.inf)
        p_looped = by_level[:, 1:].sum(axis=1).clip(0, 1)
        levels = graph.levels[states].astype(np.int8)
        if graph.has_role(Role.LOST)[states[-1]]:  # It stays in the level from which it left.
            n_there = np.count_nonzero(~graph.has_role(Role.LOST)[states])
            levels[n_there:] = levels[max(n_there - 1, 0)]
        return cls(bead, chain.kind, levels, views, p_looped, chain.periods, awake_s, times_s, p_inactive, posterior[-1])

    @cached_property
    def shows(self) -> Array:
        """Mark the points at which the DNA's level is seen."""
        return self.bead.known_steps & (self.views == 0)

    @cached_property
    def _seen_levels(self) -> Array:
        return self.levels[self.shows]

    @property
    def n_moves(self) -> int:
        return int(np.count_nonzero(np.diff(self._seen_levels)))

    @property
    def n_loops(self) -> int:
        return int(np.count_nonzero(np.diff(self._seen_levels > 0, prepend=False) & (self._seen_levels > 0)))

    @property
    def occupancy(self) -> Array:
        """Return the share of each level. The posterior's time in one that the path never visits is shared out."""
        visited = np.bincount(self._seen_levels, minlength=self.times_s.shape[1]) > 0
        times_s = self.times_s.sum(axis=0) * visited
        return times_s / times_s.sum() if times_s.any() else np.eye(len(visited))[0]

    @property
    def timeline(self) -> Timeline:
        seen = np.isfinite(self.bead.fields[0, :, 0]) & (self.views == 0)
        dwells = Timeline.of(self.levels, clear_of_gaps(seen, self.bead.dt_s), self.bead.dt_s, self.bead.start_s)
        return Timeline(dwells.starts_s, dwells.ends_s, dwells.looped, dwells.switched, self.awake_s)

    @property
    def strays(self) -> dict[str, Array]:
        """Mark, by the name of their flag, the points that are no looping."""
        found: dict[str, Array] = {}
        for view, stray in enumerate(self.kind.strays, 1):
            if (points := self.views == view).any():
                found[stray.flag] = found.get(stray.flag, False) | points
        return found

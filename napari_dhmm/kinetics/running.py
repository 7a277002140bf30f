"""A joint fit that takes in new positions without going over the old ones again.

With the step models held, the likelihood of a new piece of trace, given the state in which the last one ended,
multiplies each bead's surface. The cost of an update therefore depends on the piece alone.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array, in_threads
from .bead import weave
from .field import Evidence, JointFit, population_of, shared_with
from .inference.chain import Chain
from .inference.pooling import Likelihood, pool
from .model.steps import Steps
from .problem import EXPECTED_IF_NONE_SEEN
from .summary.bead_fit import Fit
from .summary.population import Population, Tally


@dataclass(frozen=True)
class RunningFit:
    """Per member: the fit that it was ``learned`` with, and the probabilities of the state in which it is ``now``."""

    evidence: Evidence
    learned: list[Fit]
    now: list[Array]

    @classmethod
    def of(cls, joint: JointFit) -> "RunningFit":
        assert joint.evidence is not None
        evidence, members = joint.evidence, joint.evidence.members.members

        def last_state(at: int) -> Array:
            if evidence.pooling is None:
                return np.ones(1)
            shared = shared_with(evidence.pooling, at)
            chain = members[at].chain(evidence.readings[at], evidence.members.phases)
            return chain.smooth(shared.rates_per_s * members[at].bead.dt_s, shared.start)[1][-1]

        fits = [joint.beads[member.bead.name].combined for member in members]
        return cls(evidence, fits, list(in_threads(last_state, range(len(members)))))

    @property
    def names(self) -> list[str]:
        return [member.bead.name for member in self.evidence.members.members]

    def extended(self, pieces: dict[str, Array]) -> "RunningFit":
        """``pieces`` holds, by the bead's name, the (n_fields, n, 2) positions that came next."""
        before, now = self.evidence, list(self.now)
        tallies, surfaces = list(before.tallies), None if before.surfaces is None else before.surfaces.copy()
        for at, member in enumerate(before.members.members):
            if member.bead.name not in pieces:
                continue
            piece = pieces[member.bead.name] @ member.rounding
            steps, dt_s = Steps.of(weave(piece) if member.bead.woven else piece), member.bead.dt_s
            if not (seen_s := float(steps.known.sum() * steps.weight * dt_s)):
                continue
            if before.pooling is None or surfaces is None:
                tallies[at] = replace(tallies[at], seen_s=tallies[at].seen_s + seen_s)
                continue
            chain = Chain.of(steps, member.models[before.readings[at]], before.members.phases)
            added = before.pooling.grid.surface(chain, dt_s)
            surfaces[at] += logsumexp(added, b=now[at], axis=-1, keepdims=True)
            jumps = shared_with(before.pooling, at).rates_per_s * dt_s
            path = chain.decode(jumps, now[at]).reshape(len(steps.starts), -1)
            tallies[at] = _tallied(tallies[at], int(np.argmax(now[at])), path, seen_s)
            now[at] = chain.smooth(jumps, now[at])[1][-1]
        pooling, information = before.pooling, before.information
        if pooling is not None and surfaces is not None:
            pooling = pool(pooling.grid, surfaces)
        if information is not None:
            information = information * sum(own.seen_s for own in tallies) / sum(own.seen_s for own in before.tallies)
        after = replace(before, surfaces=surfaces, pooling=pooling, tallies=tallies, information=information)
        return RunningFit(after, self.learned, now)

    @property
    def population(self) -> Population:
        return population_of(self.evidence)

    def rates_per_s(self, at: int) -> Array:
        """What to decode a member's newest frames with."""
        return shared_with(self.evidence.pooling, at).rates_per_s

    def own_fit(self, at: int) -> Fit:
        """With its verdict, counts and lifetimes up to date. The rest is as it was learned."""
        evidence, tally = self.evidence, self.evidence.tallies[at]
        fit = replace(self.learned[at], occupancy=tally.occupancy, n_events=tally.n_events)
        if evidence.pooling is None or evidence.surfaces is None or not tally.n_moves:
            bound = (tally.seen_s / EXPECTED_IF_NONE_SEEN, np.inf)
            return replace(fit, tau_lb_interval=bound) if fit.looped_fraction else replace(fit, tau_lf_interval=bound)
        grid = evidence.pooling.grid
        region = Likelihood.of(grid, evidence.surfaces[at : at + 1], np.ones(grid.n_states)).region(all_active=True)
        lifetimes_s, intervals_s = [], []
        for axis, centre_s in enumerate(grid.lifetimes_s):
            high, low = centre_s * np.exp(-region.limits(axis))
            lifetimes_s.append(centre_s * np.exp(-region.highest[axis]) if low > 0 and high < np.inf else np.nan)
            intervals_s.append((low, high))
        return replace(
            fit,
            verdict="looping",
            tau_lf=lifetimes_s[0],
            tau_lb=lifetimes_s[1],
            tau_lf_interval=intervals_s[0],
            tau_lb_interval=intervals_s[1],
        )


def _tallied(before: Tally, last_state: int, path: Array, seen_s: float) -> Tally:
    """With the (n_fields, n) path of a new piece counted in."""
    joined = np.column_stack([np.full(len(path), last_state), path])
    occupancy = np.bincount(path.ravel(), minlength=len(before.occupancy)) / path.size
    return Tally(
        seen_s=before.seen_s + seen_s,
        occupancy=(before.occupancy * before.seen_s + occupancy * seen_s) / (before.seen_s + seen_s),
        n_events=before.n_events + round(np.sum((joined[:, 1:] > 0) & (joined[:, :-1] == 0)) / len(path)),
        n_moves=before.n_moves + np.count_nonzero(np.diff(joined)) / len(path),
    )

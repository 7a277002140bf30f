"""The maximum of the likelihood over all parameters of a graph, and the test for dwells that are not exponential."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from ...arrays import Array
from ...threads import over_traces
from ..evidence import STRONG, WEAK
from ..model.graph import MAX_LEAVING, StateGraph
from .chain import Chain, ln_as_junk
from .optimise import TOLERANCE, information, maximise

INACTIVE_SHARE = 0.1  # Of beads that never loop, as assumed until pooling has measured it.
# Weight of the brief component, ratio of the lifetimes and factor on the mean dwell of the mixtures that are looked at
# first. Brief dwells that one exponential has overlooked make the mean shorter.
_FIRST_MIXTURES = ((0.5, 4.0, 1.0), (0.8, 10.0, 0.8), (0.6, 15.0, 0.55))
_MIXTURE_LIMITS = np.array([logit([0.02, 0.98]), np.log([3.0, 300.0])])  # Lifetimes that are closer pass for one.


@dataclass(frozen=True)
class RateFit:
    """A maximum of ln P = sum over beads of ln(P_b(graph) + P_b(always unlooped) * odds of being inactive + P_b(junk)).

    ``gains`` holds, for each state with two components, what they added to ln P.
    """

    chains: list[Chain]
    graph: StateGraph
    ln_p: float
    converged: bool
    gains: dict[int, float]

    @classmethod
    def of(
        cls, chains: list[Chain], start: StateGraph, gains: dict[int, float] | None = None, forbidden: int | None = None
    ) -> "RateFit":
        """The rate that is parameter number ``forbidden`` is held at next to nothing."""
        slowest = TOLERANCE / sum(chain.seen_s for chain in chains)
        fastest = MAX_LEAVING / max(chain.dt_s for chain in chains)
        limits = np.vstack([np.log([slowest, fastest])] * start.edges.sum() + [_MIXTURE_LIMITS] * len(start.mixtures))
        if forbidden is not None:
            limits[forbidden] = np.log(slowest) - 5
        n_moves = start.moves_per_s[start.edges] * sum(chain.seen_s for chain in chains)
        errors = (1 + np.append(n_moves, [n_moves.max() / 8] * 2 * len(start.mixtures))) ** -0.5
        found = maximise(
            lambda at: ln_p_and_gradient(chains, start.with_parameters(at)), start.parameters, limits, errors
        )
        return cls(chains, start.with_parameters(found.point), found.ln_p, found.converged, gains or {})

    def information(self) -> Array:
        """By the graph's parameters. The limits of a mixture count as a prior of about their width."""
        graph, point = self.graph, self.graph.parameters
        observed = information(lambda at: ln_p_and_gradient(self.chains, graph.with_parameters(at))[1], point, 0.01)
        prior = np.tile(12 / np.ptp(_MIXTURE_LIMITS, axis=1) ** 2, len(graph.mixtures))
        return observed + np.diag(np.r_[np.zeros(graph.edges.sum()), prior])

    def with_components(self, briefest_s: float) -> tuple["RateFit", "RateFit | None"]:
        """With two components in each state that clearly needs them; and the same with a loop that perhaps does."""
        best, doubtful = self, []
        # Loops first: where brief ones are overlooked, the unlooped dwells are wrong too.
        for state in np.argsort(~self.graph.looped, kind="stable").tolist():
            if split := best._split(state, briefest_s):
                best = split if split.gains[state] > STRONG else best
                doubtful += [state] * bool(best is not split and self.graph.looped[state])
        return best, best._split(doubtful[0], briefest_s) if doubtful else None

    def _split(self, state: int, briefest_s: float) -> "RateFit | None":
        """None without even weak evidence, or if a component is so brief that it can be the bead's unseen height."""
        trials = []
        for weight, ratio, factor in _FIRST_MIXTURES:
            rates_per_s = self.graph.rates_per_s.copy()
            rates_per_s[state] /= factor
            mixtures = self.graph.mixtures | {state: np.array([logit(weight), np.log(ratio)])}
            trials.append(replace(self.graph, rates_per_s=rates_per_s, mixtures=mixtures))
        ln_p = [ln_p_and_gradient(self.chains, trial)[0] for trial in trials]
        if max(ln_p) < self.ln_p:
            return None
        split = RateFit.of(self.chains, trials[np.argmax(ln_p)])
        graph, gain = split.graph, split.ln_p - self.ln_p
        believable = graph.component_lifetimes_s[np.isin(graph.state_of, list(graph.mixtures))].min() > briefest_s
        return replace(split, gains=self.gains | {state: gain}) if gain > WEAK and believable else None


def ln_p_and_gradient(chains: list[Chain], graph: StateGraph) -> tuple[float, Array]:
    """ln P is counted from that of beads that never leave state 0."""

    def one(chain: Chain) -> tuple[float, Array]:
        smoothed = chain.smooth(graph)
        return smoothed.ln_p - chain.ln_staying[0], smoothed.counts

    n_points = max(len(chain.gates) for chain in chains)
    ln_ratios, counts = map(np.array, zip(*over_traces(one, chains, n_points), strict=True))
    ln_junk = ln_as_junk(
        *map(np.array, zip(*((chain.ln_junk_odds, chain.ln_staying) for chain in chains), strict=True))
    )
    ln_inactive = np.logaddexp(logit(INACTIVE_SHARE), ln_junk) if len(chains) > 1 else -np.inf
    counts *= expit(ln_ratios - ln_inactive)[:, None, None, None]
    dts_s = np.array([chain.dt_s for chain in chains])
    gradient = np.sum([graph.gradient(counts[dts_s == dt_s].sum(axis=0), dt_s) for dt_s in np.unique(dts_s)], axis=0)
    return float(np.logaddexp(ln_ratios, ln_inactive).sum()), gradient

"""The objective as a function of the rates, with the step densities held (Method, equation 8).

A *reading* takes one bead to be junk or sound, with these strays, and with this size of its own. A bead's
likelihood is the sum over its readings, so a doubt between them stays in everything that follows.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from ...arrays import Array
from ...threads import in_threads
from ..dataset import Dataset
from ..model.emissions import Makeup
from ..model.transitions import Kinetics, Transitions
from .calculus import Maximum, maximise, with_each_nudged
from .recursions import forward_backward


@dataclass(frozen=True, eq=False)
class Chain:
    """One reading, with its step densities worked out.

    Attributes
    ----------
    bead
        Its number in the dataset.
    densities, gates
        See ``StepTables.densities``.
    periods : (n,)
        The period of each point.
    ln_weight
        What the reading adds to ln P beside its steps: the prior of its own parameters, integrated over them.
    start
        The probabilities of the first state, for a piece that goes on from an earlier one.
    """

    bead: int
    makeup: Makeup
    densities: Array
    gates: Array
    periods: Array
    ln_weight: float = 0.0
    start: Array | None = None


class Counts(NamedTuple):
    """What a chain is inferred to have done, for each period and each of the DNA's edges or states.

    ``made`` counts the moves, and ``expected`` those that the rates would make in the time that was spent waiting for
    them. ``first`` is the posterior of the first state.
    """

    made: Array
    expected: Array
    first: Array


class Smoothed(NamedTuple):
    """``posterior`` is (n, n_states)."""

    ln_p: float
    posterior: Array
    counts: Counts


@dataclass(frozen=True)
class Recursion:
    """Runs the chains of one dataset at one set of rates."""

    dataset: Dataset
    kinetics: Kinetics
    _known: dict[tuple[Makeup, float], Transitions] = field(default_factory=dict)

    def transitions(self, chain: Chain) -> Transitions:
        bead = self.dataset.beads[chain.bead]
        if (key := (chain.makeup, bead.dt_s)) not in self._known:
            self._known[key] = Transitions(self.kinetics, *key, self.dataset.duration_s, bead.unwatched_s)
        return self._known[key]

    def contexts(self, chain: Chain) -> Array:
        n_levels = self.kinetics.scheme.n_levels
        gates = chain.gates * np.int16(n_levels) if chain.makeup.junk else chain.gates  # Junk knows only one level.
        return (chain.periods * np.int16(n_levels + 1) + gates).view(np.uint16)

    def arguments(self, chain: Chain) -> tuple[Array, ...]:
        """Gather the first eight arguments of ``forward_backward``, ``viterbi`` and ``draw_paths``."""
        of = self.transitions(chain)
        end = of.end(self.dataset.beads[chain.bead].leaves)
        start = of.start if chain.start is None else chain.start
        return chain.densities, self.contexts(chain), of.columns, of.edges, of.chances, of.stays, start, end

    def smooth(self, chain: Chain, blocks: Array | None = None) -> Smoothed:
        """Run the forward and backward recursions. Given the number of a block for each point, count by those."""
        of, n_gates = self.transitions(chain), self.kinetics.scheme.n_levels + 1
        densities, contexts, columns, edges, chances, stays, start, end = self.arguments(chain)
        if blocks is not None:
            usual_contexts, contexts = contexts, (blocks * n_gates + contexts % n_gates).astype(np.uint16)
            usual = np.zeros((blocks.max() + 1) * n_gates, int)
            usual[contexts] = usual_contexts
            chances, stays = chances[usual], stays[usual]
        posterior = np.empty((len(contexts), len(columns)))
        moved, stayed = np.zeros(chances.shape), np.zeros(stays.shape)
        ln_p = forward_backward(
            densities, contexts, columns, edges, chances, stays, start, end, posterior, moved, stayed
        )
        expected = chances * (stayed / stays)[:, edges[:, 0]]
        over_gates = np.reshape([moved, expected], (2, len(moved) // n_gates, n_gates, len(edges))).sum(axis=2)
        made, expected = of.of_the_dna(over_gates)
        first = posterior[0].reshape(of.n_views, -1).sum(axis=0)
        return Smoothed(ln_p, posterior, Counts(made, expected, first))


@dataclass(frozen=True)
class RatesAndReadings:
    """The objective at one set of rates, from what each reading gave.

    ``beads``, ``is_junk`` and ``ln_evidence`` have an entry for each reading, and so has ``counts``.
    """

    dataset: Dataset
    kinetics: Kinetics
    beads: Array
    is_junk: Array
    ln_evidence: Array
    counts: Sequence[Counts]

    @classmethod
    def of(cls, dataset: Dataset, kinetics: Kinetics, chains: Sequence[Chain]) -> "RatesAndReadings":
        recursion = Recursion(dataset, kinetics)

        def of_a_chain(chain: Chain) -> tuple[float, Counts]:
            smoothed = recursion.smooth(chain)
            return smoothed.ln_p + chain.ln_weight, smoothed.counts

        ln_evidence, counts = zip(*in_threads(of_a_chain, chains), strict=True)
        beads, is_junk = np.array([(chain.bead, chain.makeup.junk) for chain in chains]).T
        return cls(dataset, kinetics, beads, is_junk > 0, np.array(ln_evidence), counts)

    @cached_property
    def ln_p_of_beads(self) -> Array:
        ln_p = np.full(len(self.dataset), -np.inf)
        np.logaddexp.at(ln_p, self.beads, self.ln_evidence)
        return ln_p

    @cached_property
    def weights(self) -> Array:
        """Return the posterior probability of each reading."""
        return np.exp(self.ln_evidence - self.ln_p_of_beads[self.beads])

    @property
    def objective(self) -> float:
        """Return equation 8 without the prior of the shared step model."""
        return float(self.ln_p_of_beads[np.unique(self.beads)].sum() + self.kinetics.ln_priors.sum())

    def total(self, junk: bool = False) -> Counts:
        """Sum the counts of the sound readings, or of the junk ones, each times its probability."""
        graph = self.kinetics.graph(junk)
        made, expected = np.zeros((2, graph.scheme.n_periods, len(graph.edges)))
        first = np.zeros(len(graph.states))
        for at in np.flatnonzero(self.is_junk == junk).tolist():
            made += self.weights[at] * self.counts[at].made
            expected += self.weights[at] * self.counts[at].expected
            first += self.weights[at] * self.counts[at].first
        return Counts(made, expected, first)

    def in_blocks(self, chains: Sequence[Chain], edges_s: Array) -> Array:
        """Count the sound beads' moves in blocks of time. Return (2, n_blocks, n_edges): those made and expected."""
        recursion = Recursion(self.dataset, self.kinetics)
        totals = np.zeros((2, len(edges_s) - 1, len(self.kinetics.graph(junk=False).edges)))
        likely = np.flatnonzero(~self.is_junk & (self.weights > 0.01))

        def of_a_chain(at: int) -> Counts:
            bead = self.dataset.beads[chains[at].bead]
            blocks = np.searchsorted(edges_s[1:-1], bead.times_s)
            made, expected, first = recursion.smooth(chains[at], blocks).counts
            # In a gap the chain only does what the rates say, which is no evidence for them. Moves that it would
            # rather not make there are pressed to the gap's edges.
            has_points = np.bincount(blocks[bead.known_steps], minlength=len(made)) > 0
            is_seen = minimum_filter1d(has_points, 3)[:, None]
            return Counts(made * is_seen, expected * is_seen, first)

        for at, counts in zip(likely, in_threads(of_a_chain, likely.tolist()), strict=True):
            totals[:, : len(counts.made)] += self.weights[at] * np.array([counts.made, counts.expected])
        return totals

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """Return the gradient by the rates' parameters, and the information that known paths would give.

        By ln of one rate, the gradient is the moves that were made less those that were expected (Fisher's identity).
        """
        nudge = 1e-6
        nudged = self.kinetics.at(with_each_nudged(self.kinetics.values, nudge))
        gradient, information = self._of_the_priors()
        for junk in np.unique(self.is_junk).tolist():
            counts = self.total(junk)
            of = Transitions(nudged, Makeup(junk), self.dataset.dt_s, 1.0, self.dataset.beads[0].unwatched_s)
            ln_rates = np.log(of.graph.rates_per_s(nudged.values)).reshape(len(nudged.values), -1)
            ln_start = np.log(of.dna_start)
            by_rate, by_start = ((ln_values[1:] - ln_values[0]) / nudge for ln_values in (ln_rates, ln_start))
            gradient += by_rate @ (counts.made - counts.expected).ravel() + by_start @ counts.first
            # The mean of what was seen and what was expected keeps a step short, whichever of them is the larger.
            n_moves = (counts.made + counts.expected).ravel() / 2
            n_first = (counts.first + of.dna_start[0] * len(np.unique(self.beads))) / 2
            information += (by_rate * n_moves) @ by_rate.T + (by_start * n_first) @ by_start.T
        return gradient, information

    def _of_the_priors(self) -> tuple[Array, Array]:
        nudge = 1e-3
        below, here, above = self.kinetics.at(self.kinetics.values + np.array([[-nudge], [0], [nudge]])).ln_priors
        return (above - below) / (2 * nudge), np.diag((2 * here - above - below) / nudge**2 + 1e-3)


def best_rates(
    dataset: Dataset, start: Kinetics, chains: Sequence[Chain], held: Collection[str] = ()
) -> tuple[RatesAndReadings, bool]:
    """Maximise the objective over the rates alone, but for those that are ``held``, and say whether that converged."""
    free = np.array([name not in held for name in start.scheme.priors], bool)

    def evaluate(free_values: Array) -> Maximum[RatesAndReadings]:
        values = start.values.copy()
        values[free] = free_values
        found = RatesAndReadings.of(dataset, start.at(values), chains)
        gradient, information = found.derivatives
        return Maximum(found.objective, gradient[free], information[np.ix_(free, free)], found)

    return maximise(evaluate, start.values[free])

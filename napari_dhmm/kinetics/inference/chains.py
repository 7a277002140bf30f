"""The objective as a function of the rates, with the step densities held (Method, equation 8).

A *reading* takes one bead to be junk or sound, with these strays, and with this size of its own. A bead's
likelihood is the sum over its readings, so a doubt between them stays in everything that follows.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from ...arrays import Array, ranges
from ...threads import in_threads, over_batches
from ..dataset import Dataset
from ..model.emissions import Makeup
from ..model.transitions import Kinetics, Transitions
from .calculus import Maximum, maximise, with_each_nudged
from .forward_backward import Inferred, forward_backward
from .lattice import Lattice


@dataclass(frozen=True, eq=False)
class Chains:
    """Readings of one makeup and one time step, with their step densities worked out. They lie end to end.

    Attributes
    ----------
    beads, lengths : (n_chains,)
        The number of each one's bead in the dataset, and how many points it has.
    densities, gates
        See ``StepTables.densities``.
    periods : (n,)
        The period of each point.
    ln_weights : (n_chains,)
        What each reading adds to ln P beside its steps: the prior of its own parameters, integrated over them.
    start : (n_chains, n_states)
        The probabilities of the first state, for pieces that go on from earlier ones.
    """

    makeup: Makeup
    beads: Array
    lengths: Array
    densities: Array
    gates: Array
    periods: Array
    ln_weights: Array
    start: Array | None = None

    @classmethod
    def of(cls, dataset: Dataset, makeup: Makeup, beads: Array, densities: Array, gates: Array) -> "Chains":
        periods = dataset.periods_of(beads)
        return cls(makeup, beads, dataset.lengths[beads], densities, gates, periods, np.zeros(len(beads)))

    def __len__(self) -> int:
        return len(self.beads)

    @cached_property
    def bounds(self) -> Array:
        """Give the first point of each, and the end of the last."""
        return np.append(0, np.cumsum(self.lengths))

    def take(self, rows: Array) -> "Chains":
        points = ranges(self.bounds[rows], self.lengths[rows])
        return replace(
            self,
            beads=self.beads[rows],
            lengths=self.lengths[rows],
            densities=self.densities.take(points, axis=1),
            gates=self.gates[points],
            periods=self.periods[points],
            ln_weights=self.ln_weights[rows],
            start=None if self.start is None else self.start[rows],
        )


def marked_among(all_chains: Sequence[Chains], is_marked: Array) -> list[Chains]:
    """Keep the readings that are marked, in an array with an entry for each of them."""
    marks = np.split(is_marked, np.cumsum([len(chains) for chains in all_chains])[:-1])
    pairs = [(chains, its_marks) for chains, its_marks in zip(all_chains, marks, strict=True) if its_marks.any()]
    return [chains if its_marks.all() else chains.take(np.flatnonzero(its_marks)) for chains, its_marks in pairs]


class Counts(NamedTuple):
    """What chains are inferred to have done, for each chain, each period, and each of the DNA's edges or states.

    ``made`` counts the moves, and ``expected`` those that the rates would make in the time that was spent waiting for
    them. ``in_view`` counts the moves that no stray hides. ``first`` is the posterior of the first state.
    """

    made: Array
    expected: Array
    in_view: Array
    first: Array


class Smoothed(NamedTuple):
    """``ln_p`` has an entry for each chain, and ``posterior`` is (n_rows, n)."""

    ln_p: Array
    posterior: Array
    counts: Counts


@dataclass(frozen=True)
class Recursion:
    """Runs the chains of one dataset. The ``kinetics`` have one set of rates, or one for each bead."""

    dataset: Dataset
    kinetics: Kinetics
    _known: dict[tuple[Makeup, float], Transitions] = field(default_factory=dict)

    def transitions(self, chains: Chains) -> Transitions:
        bead = self.dataset.beads[chains.beads[0]]
        if (key := (chains.makeup, bead.dt_s)) not in self._known:
            self._known[key] = Transitions(self.kinetics, *key, self.dataset.duration_s, bead.unwatched_s)
        return self._known[key]

    def lattice(self, chains: Chains) -> Lattice:
        of, scheme = self.transitions(chains), self.kinetics.scheme
        contexts = chains.gates
        if scheme.n_periods > 1:
            contexts = contexts + chains.periods * np.uint16(scheme.n_levels + 1)

        def for_each_chain(values: Array) -> Array:
            return values[chains.beads] if self.kinetics.values.ndim == 2 else values[None].repeat(len(chains), axis=0)

        chances = np.ascontiguousarray(for_each_chain(of.chances))
        start = np.ascontiguousarray(for_each_chain(of.start) if chains.start is None else chains.start)
        end = of.end(self.dataset.leaves[chains.beads])
        return Lattice(chains.bounds, chains.densities, contexts, of.columns, of.edges, chances, start, end)

    def ln_p(self, chains: Chains) -> Array:
        return self.smooth(chains, n_bins=0).ln_p

    def smooth(
        self, chains: Chains, rows: Array | None = None, bins: Array | None = None, n_bins: int | None = None
    ) -> Smoothed:
        """Run the forward and backward recursions.

        Given ``rows``, each state adds to its row of the posterior; one of -1 adds to none. The moves are counted by
        period, unless each point is given one of ``n_bins`` other ``bins``.
        """
        of, lattice = self.transitions(chains), self.lattice(chains)
        rows = np.full(len(of.columns), -1) if rows is None else rows
        n_bins = self.kinetics.scheme.n_periods if n_bins is None else n_bins
        inferred = Inferred(
            ln_p=np.empty(len(chains)),
            first=np.zeros(lattice.start.shape),
            made=np.zeros((len(chains), n_bins, len(of.edges))),
            expected=np.zeros((len(chains), n_bins, len(of.edges))),
            posterior=np.empty((rows.max() + 1, len(chains.gates)), np.float32),
        )
        forward_backward(lattice, chains.periods if bins is None else bins, rows.astype(np.uint32), inferred)
        first = inferred.first.reshape(len(chains), of.n_views, -1).sum(axis=1)
        in_view = inferred.made[..., : len(of.graph.edges)]
        counts = Counts(of.of_the_dna(inferred.made), of.of_the_dna(inferred.expected), in_view, first)
        return Smoothed(inferred.ln_p, inferred.posterior, counts)


@dataclass(frozen=True)
class RatesAndReadings:
    """The objective at one set of rates, from what each reading gave.

    ``beads``, ``is_junk`` and ``ln_evidence`` have an entry for each reading. ``counts`` has one for each group.
    """

    dataset: Dataset
    kinetics: Kinetics
    beads: Array
    is_junk: Array
    ln_evidence: Array
    counts: Sequence[Counts]

    @classmethod
    def of(
        cls, dataset: Dataset, kinetics: Kinetics, all_chains: Sequence[Chains], with_counts: bool = True
    ) -> "RatesAndReadings":
        """Without the counts there is only the objective, in half the time."""
        recursion, n_bins = Recursion(dataset, kinetics), None if with_counts else 0
        n_points = sum(len(chains.gates) for chains in all_chains)
        smoothed = list(over_batches(lambda chains: recursion.smooth(chains, n_bins=n_bins), all_chains, n_points))
        beads = np.concatenate([chains.beads for chains in all_chains])
        is_junk = np.concatenate([np.full(len(chains), chains.makeup.junk) for chains in all_chains])
        ln_weights = np.concatenate([chains.ln_weights for chains in all_chains])
        ln_p = np.concatenate([one.ln_p for one in smoothed])
        return cls(dataset, kinetics, beads, is_junk, ln_p + ln_weights, [one.counts for one in smoothed])

    @cached_property
    def ln_p_of_beads(self) -> Array:
        ln_p = np.full(len(self.dataset), -np.inf)
        np.logaddexp.at(ln_p, self.beads, self.ln_evidence)
        return ln_p

    @cached_property
    def weights(self) -> Array:
        """Return the posterior probability of each reading."""
        return np.exp(self.ln_evidence - self.ln_p_of_beads[self.beads])

    @cached_property
    def objective(self) -> float:
        """Return equation 8 without the prior of the shared step model."""
        return float(self.ln_p_of_beads[np.unique(self.beads)].sum() + self.kinetics.ln_priors.sum())

    def loss_without(self, readings: Array) -> float:
        """Say how far the objective would fall without the marked readings. Each bead must keep one."""
        lost_shares = np.bincount(self.beads, self.weights * readings)
        return float(-np.log1p(-lost_shares.clip(0, 1 - 1e-9)).sum())

    @property
    def n_switches(self) -> Array:
        """Count the moves between levels that each reading makes."""
        groups = zip(self.counts, self._first_readings, strict=True)
        masks = [(counts.made, self.kinetics.graph(bool(self.is_junk[at])).is_a_switch) for counts, at in groups]
        return np.concatenate([made.sum(axis=1) @ is_a_switch for made, is_a_switch in masks])

    @cached_property
    def _first_readings(self) -> list[int]:
        """Give the number of the first reading of each group of the counts."""
        return np.cumsum([0, *(len(counts.first) for counts in self.counts[:-1])]).tolist()

    def total(self, junk: bool = False) -> Counts:
        """Sum the counts of the sound readings, or of the junk ones, each times its probability."""
        graph = self.kinetics.graph(junk)
        made, expected, in_view = np.zeros((3, graph.scheme.n_periods, len(graph.edges)))
        first = np.zeros(len(graph.states))
        for counts, at in zip(self.counts, self._first_readings, strict=True):
            if self.is_junk[at] == junk:
                weights = self.weights[at : at + len(counts.first)]
                made += np.einsum("c,cpe->pe", weights, counts.made)
                expected += np.einsum("c,cpe->pe", weights, counts.expected)
                in_view += np.einsum("c,cpe->pe", weights, counts.in_view)
                first += weights @ counts.first
        return Counts(made, expected, in_view, first)

    @property
    def n_switches_by_period(self) -> Array:
        return self.total().made @ self.kinetics.graph(junk=False).is_a_switch

    def in_blocks(self, all_chains: Sequence[Chains], edges_s: Array) -> Array:
        """Count the sound beads' moves in blocks of time. Return (2, n_blocks, n_edges): those made and expected."""
        recursion, n_blocks = Recursion(self.dataset, self.kinetics), len(edges_s) - 1
        is_likely = ~self.is_junk & (self.weights > 0.01)

        def of_chains(chains: Chains) -> Array:
            beads = [self.dataset.beads[number] for number in chains.beads]
            blocks = np.searchsorted(edges_s[1:-1], np.concatenate([bead.times_s for bead in beads]))
            made, expected, *_ = recursion.smooth(chains, bins=blocks.astype(np.uint16), n_bins=n_blocks).counts
            # In a gap the chain only does what the rates say, which is no evidence for them. Moves that it would
            # rather not make there are pressed to the gap's edges.
            is_known = np.concatenate([bead.known_steps for bead in beads])
            has_points = np.zeros((len(chains), n_blocks), bool)
            has_points[np.arange(len(chains)).repeat(chains.lengths)[is_known], blocks[is_known]] = True
            return np.stack([made, expected], axis=1) * minimum_filter1d(has_points, 3)[:, None, :, None]

        n_edges = len(self.kinetics.graph(junk=False).edges)
        counts = [np.zeros((0, 2, n_blocks, n_edges)), *in_threads(of_chains, marked_among(all_chains, is_likely))]
        return np.tensordot(self.weights[is_likely], np.concatenate(counts), 1)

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
    dataset: Dataset, start: Kinetics, chains: Sequence[Chains], held: Collection[str] = ()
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

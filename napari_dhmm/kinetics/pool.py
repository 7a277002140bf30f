"""The fit of one pool of beads: estimate the shared kinetics, decode each bead, and give each its own lifetimes.

A lone bead is a pool of one. Live mode extends a pool: with the step models held, the likelihood of a new piece of
trace multiplies each bead's surface, so that an update costs as much after hours as after minutes.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..messages.diagnostics import Diagnostic, has
from ..progress import Progress
from ..threads import in_threads, over_traces
from .bead import deinterleave, interleave
from .inference.chain import Chain
from .inference.estimate import Estimate
from .inference.rates import RateFit
from .learning.pooled_beads import PooledBead, PooledBeads
from .summary import diagnostics
from .summary.bead_fit import Fit, Tally
from .summary.lifetimes import Pooled, components
from .summary.population import InTime, Population
from .summary.scheme import required_moves
from .summary.timeline import Timeline, clear_of_gaps


@dataclass(frozen=True)
class BeadResult:
    """``p_active`` is the probability that the bead can loop. ``outlier`` says why it is not among the others."""

    combined: Fit
    fields: list[Fit]
    p_active: float = np.nan
    outlier: Diagnostic | None = None

    @property
    def is_junk(self) -> bool:
        return self.outlier is not None and self.outlier.code.startswith("junk")


class _Decoding(NamedTuple):
    """``path`` is (n_fields, n), and ``posterior`` (n_fields * n, K)."""

    path: Array
    posterior: Array
    tally: Tally


@dataclass(frozen=True)
class Pool:
    """With one state there is no ``estimate``.

    Per bead: its result, what its path adds up to, its dwells, and the (K,) probabilities of the state in which it
    is ``now``.
    """

    pooled: PooledBeads
    estimate: Estimate | None
    results: tuple[BeadResult, ...] = ()
    decoded: tuple[Tally, ...] = ()
    timelines: tuple[Timeline, ...] = ()
    now: tuple[Array, ...] = ()
    in_time: InTime = field(default_factory=InTime)

    @classmethod
    def of(cls, pooled: PooledBeads, progress: Progress, *, each_bead: bool = True) -> "Pool":
        """Without ``each_bead`` there are no ``results``, only what the beads share."""
        progress("Fitting the rates", 0, 1)
        n_points = max(one.bead.fields[..., 0].size for one in pooled.beads)
        chains = list(over_traces(PooledBead.chain, pooled.beads, n_points))
        estimate = None
        if len(pooled.graph) > 1:
            estimate = Estimate.of(chains, pooled.graph, pooled.model, pooled.learning, pooled.briefest_component_s)
        undecoded = cls(pooled, estimate)

        def decoded(at: int) -> tuple[BeadResult | None, Tally, Timeline, Array]:
            one, decoding = pooled.beads[at], undecoded._decode(at, chains[at])
            path = np.where(one.idle(decoding.path.shape[1]), 0, decoding.path[0])
            known = clear_of_gaps(np.isfinite(one.bead.fields[0, :, 0]), one.bead.dt_s)
            timeline = Timeline.of(path, known, one.bead.dt_s, one.bead.start_s)
            result = undecoded._bead_result(at, chains[at], decoding) if each_bead else None
            return result, decoding.tally, replace(timeline, awake_s=one.awake_s), decoding.posterior[-1].copy()

        rows: list[tuple[BeadResult | None, Tally, Timeline, Array]] = []
        for row in over_traces(decoded, range(len(chains)), n_points):
            progress("Decoding", len(rows), len(chains))
            rows.append(row)
        results, tallies, timelines, now = zip(*rows, strict=True)
        return cls(pooled, estimate, tuple(filter(None, results)), tallies, timelines, now)

    @property
    def names(self) -> list[str]:
        return [pooled.bead.name for pooled in self.pooled.beads]

    @cached_property
    def sound(self) -> Array:
        """Per bead, whether it is more likely than not to be no junk. At least one is."""
        sound = self.estimate.pooling.p_junk <= 0.5 if self.estimate else np.zeros(len(self.names), bool)
        return sound | ~sound.any()

    @cached_property
    def members(self) -> list[str]:
        return list(compress(self.names, self.sound))

    @cached_property
    def believed(self) -> list[Timeline]:
        """Each bead's dwells, as far as its path is taken at its word."""
        tallies = (self._believed(at, tally) for at, tally in enumerate(self.decoded))
        return [
            timeline if tally.n_moves else timeline.all_in(tally.ends[0])
            for timeline, tally in zip(self.timelines, tallies, strict=True)
        ]

    @cached_property
    def population(self) -> Population:
        tallies = [self._believed(at, tally) for at, tally in enumerate(self.decoded)]
        estimate = self.estimate if any(tally.n_moves for tally in tallies) else None
        population, n_lost = self._numbers(np.arange(len(tallies)), estimate)
        found = [*self.pooled.diagnostics, *diagnostics.of_losses(population, n_lost)]
        if estimate:
            found += diagnostics.of_the_rates(estimate, population, tallies)
        if estimate and len(tallies) > 1:
            found += diagnostics.of_single_beads(estimate, population, self.pooled.beads, tallies, self.sound)
            looped_throughout = np.array([bool(tally.ends[0] and not tally.n_moves) for tally in self.decoded])
            found += diagnostics.of_doubtful_junk(estimate, tallies, looped_throughout)
        if not estimate:
            found += diagnostics.of_beads_that_stay(self.pooled, self.sound, tallies)
        timelines = tuple(compress(self.believed, self.sound))
        population = replace(population, diagnostics=tuple(found), timelines=timelines).with_changes(self.in_time)
        return population.without_numbers() if has(found, "shorter_throughout") else population

    def quantities_of(self, names: Collection[str]) -> dict[str, Pooled]:
        """What these of its beads give by themselves, with the states of all. Empty if none of them is sound."""
        beads = np.flatnonzero([name in names for name in self.names])
        if not self.sound[beads].any():
            return {}
        if len(beads) == len(self.names) or has(self.population.diagnostics, "shorter_throughout"):
            return self.population.quantities
        switches = any(self._believed(at, self.decoded[at]).n_moves for at in beads.tolist())
        own = self._numbers(beads, self.estimate.of_beads(beads) if self.estimate and switches else None)[0]
        return own.quantities

    def _numbers(self, beads: Array, estimate: Estimate | None) -> tuple[Population, int]:
        """Of these beads, whose ``estimate`` it is; and how many of them left for good."""
        tallies, sound = [self._believed(at, self.decoded[at]) for at in beads], self.sound[beads]
        # Any doubt about the number of states is a doubt that the beads stayed as they were.
        doubted = any(has(self.pooled.diagnostics, code) for code in ("too_fast", "weak_state", "unequal_ranges"))
        population = Population.of(self.pooled.model, tallies, sound, estimate, bounded=not doubted)
        lost = [at for at in beads[sound] if (one := self.pooled.beads[at]).bead.leaves and one.awake_s[1] == np.inf]
        # A loop that was cut at once is on no path, and still has a probability.
        ended = [self.decoded[at] if estimate else self._believed(at, self.decoded[at]) for at in lost]
        p_looped = np.array([tally.last_looped for tally in ended])
        at_risk_s = [self._at_risk_s(at, tally) for at, tally in zip(beads, tallies, strict=True) if self.sound[at]]
        return population.with_loss(np.array(at_risk_s), p_looped), len(lost)

    def _at_risk_s(self, at: int, tally: Tally) -> Array:
        """(2,), unlooped and looped: the time in which a loss of this bead would have been counted."""
        early = self.believed[at].while_awake().between(-np.inf, self.pooled.beads[at].bead.at_risk_from_s)
        seen_s = np.array([tally.times_s[0], tally.times_s[1:].sum()])
        return np.maximum(seen_s - np.bincount(early.looped, early.durations_s, 2), 0)

    def required_moves(self) -> Array | None:
        """(K, K), if the beads switch. With two states, both moves are."""
        if self.estimate is None or self.population.rates_per_s is None:
            return None
        if len(graph := self.estimate.graph) == 2:
            return graph.edges & (self.population.rates_per_s[1] > 0)
        active = [one for at, one in enumerate(self.pooled.beads) if not self._is_inactive(at)]
        return required_moves(list(in_threads(PooledBead.chain, active)), graph)

    def to_be_extended(self) -> "Pool":
        """Without each field's own fit, and without what was worked out from the traces and kept for speed."""
        beads = [replace(one, bead=replace(one.bead)) for one in self.pooled.beads]
        results = tuple(replace(result, fields=[]) for result in self.results)
        return replace(self, pooled=replace(self.pooled, beads=beads), results=results)

    def extended(self, pieces: dict[str, Array], start_s: float) -> "Pool":
        """``pieces`` holds, by the bead's name, the (n_fields, n, 2) positions that came next, from ``start_s`` on."""
        decoded, timelines, now, estimate = list(self.decoded), list(self.timelines), list(self.now), self.estimate
        for at, pooled in enumerate(self.pooled.beads):
            if (piece := pieces.get(pooled.bead.name)) is None:
                continue
            piece = (interleave(piece) if pooled.bead.interleaved else piece) @ pooled.bead.rounding
            piece /= pooled.bead.trend.sizes[-1]
            if (chain := Chain.of(piece, pooled.model, pooled.bead.dt_s)).seen_s:
                path, posterior, tally = self._decode(at, chain, now[at])
                later = Timeline.of(
                    path[0], clear_of_gaps(np.isfinite(piece[0, :, 0]), chain.dt_s), chain.dt_s, start_s
                )
                timelines[at] = timelines[at].followed_by(later)
                estimate = estimate and estimate.extended(at, chain, now[at])
                decoded[at], now[at] = decoded[at].followed_by(tally), posterior[-1]
        return Pool(self.pooled, estimate, self.results, tuple(decoded), tuple(timelines), tuple(now), self.in_time)

    def fit_so_far(self, at: int) -> Fit:
        """After ``extended``: with its verdict, counts and lifetimes up to date. The path is as it was learned."""
        fit, tally = self.results[at].combined, self._believed(at, self.decoded[at])
        if self.estimate and tally.n_moves:
            return fit.switching(tally, self.estimate.of_bead(at), np.arange(len(tally.times_s)))
        return fit.unchanging(tally, self.pooled.beads[at].model, self.pooled.diagnostics)

    def _decode(self, at: int, chain: Chain, start: Array | None = None) -> _Decoding:
        """With the shared rates, so that one brief loop is found in a bead that could not prove it alone."""
        path, posterior = np.zeros(chain.known.shape, np.int8), np.ones((len(chain.gates), 1))
        if self.estimate:
            graph, first_state = self.estimate.for_bead(at)
            start = first_state if start is None else start
            path, posterior = chain.decode(graph, start), chain.smooth(graph, start).posterior
            posterior = posterior @ graph.membership if graph.mixtures else posterior
        times_s = chain.known.ravel() @ posterior * chain.dt_s / chain.n_fields
        # Without what its loss says, since the rates of loss are fitted to this.
        pooled = self.pooled.beads[at]
        unlooped, *looped = posterior[chain.after_last_step(pooled.unseen_s)[0]]
        last_looped = sum(looped) / (sum(looped) + unlooped * pooled.loss_ratio)
        return _Decoding(path, posterior, Tally.of(path, times_s, chain.dt_s, last_looped))

    def _believed(self, at: int, tally: Tally) -> Tally:
        """A path is taken at its word only if the pool loops, and this bead can."""
        if self.estimate is None or self._is_inactive(at):
            return tally.all_in(0)
        if not self.estimate.loops:
            return tally.all_in(int(np.argmax(self.estimate.ln_staying[at])))
        return tally if tally.n_moves else tally.all_in(tally.ends[0])

    def _is_inactive(self, at: int) -> bool:
        assert self.estimate is not None
        return bool(
            self.estimate.pooling.p_active[at] < (1 - self.estimate.pooling.p_junk[at]) / 2 or not self.sound[at]
        )

    def _bead_result(self, at: int, chain: Chain, decoding: _Decoding) -> BeadResult:
        pooled = self.pooled.beads[at]
        bead, fit = pooled.bead, self._fit(at, chain, decoding)
        if bead.interleaved:
            bead = bead.as_two_fields()
            fit = replace(fit, states=deinterleave(fit.states), p_looped=deinterleave(fit.p_looped), one_chain=True)
        fit = replace(fit, idle=np.flatnonzero(pooled.idle(bead.fields.shape[1])))
        by_field = [fit.of_its_one_field()]
        if len(bead.fields) > 1:
            whole = (Chain.of(field[None], pooled.field_model, bead.dt_s) for field in bead.fields)
            chains = map(pooled.as_it_counts, whole)
            by_field = [self._fit(at, one, self._decode(at, one), one_field=True).of_its_one_field() for one in chains]
            fit = fit.noting(*diagnostics.of_the_fields(by_field, bead.fields))

        known, alone = self.pooled.unlooped_is_known or self.estimate is not None, len(self.pooled.beads) == 1
        fit = fit.noting(*pooled.diagnostics, *diagnostics.of_a_bead(fit, known=known, alone=alone))
        p_active = np.nan
        if self.estimate and self.estimate.loops:
            p_active = float(self.estimate.pooling.p_active[at])
            fit = replace(fit, components=components(self.estimate)) if alone else fit
            fit = fit.noting(Diagnostic("inactive")) if self._is_inactive(at) else fit
        for code, time_s in zip(("dormant_until", "dormant_from"), pooled.awake_s, strict=True):
            fit = fit.noting(Diagnostic(code, {"time_s": time_s})) if np.isfinite(time_s) else fit
        return BeadResult(fit, by_field, p_active)

    def _fit(self, at: int, chain: Chain, decoding: _Decoding, *, one_field: bool = False) -> Fit:
        pooled, tally = self.pooled.beads[at], self._believed(at, decoding.tally)
        model, shape = pooled.field_model if one_field else pooled.model, decoding.path.shape
        if not chain.seen_s:
            return Fit.not_fitted("too_short", shape)
        can_loop = ~pooled.idle(shape[1])
        p_looped = np.clip(1 - decoding.posterior[:, 0], 0, 1).reshape(shape) * can_loop
        fit = Fit("looping", pooled.field_model, decoding.path * can_loop, p_looped, rounding=pooled.bead.rounding)
        fit = replace(fit, converged=self.pooled.converged, trend=pooled.bead.trend)
        if not (self.estimate and tally.n_moves):
            state = tally.ends[0]
            fit = replace(
                fit,
                states=np.full(shape, state, np.int8) * can_loop,
                p_looped=np.full(shape, float(state > 0)) * can_loop,
            )
            fit = replace(fit, log_likelihood=float(chain.ln_staying[state]))
            return fit.unchanging(tally, model, self.pooled.diagnostics)

        own, states = self.estimate.of_bead(at), np.arange(len(model.states))
        if one_field or (own is not self.estimate and own.information is not None):
            # Its surface holds the ratios of the shared rates, so they are fitted anew, among the states that it used.
            states = np.union1d(0, np.flatnonzero(tally.times_s))
            model = replace(model, states=tuple(model.states[state] for state in states))
            chain = chain.of_states(states)
            own = Estimate.at(RateFit.of([chain], self.estimate.graph.of_states(states)), model, own.learning)
        return replace(fit.switching(tally, own, states), log_likelihood=chain.smooth(own.graph).ln_p)

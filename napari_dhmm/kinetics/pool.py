"""The fit of one pool of beads: estimate the shared kinetics, decode each bead, and give each its own lifetimes.

A lone bead is a pool of one. Live mode extends a pool: with the step models held, the likelihood of a new piece of
trace multiplies each bead's surface, so that an update costs as much after hours as after minutes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, in_threads
from ..messages.diagnostics import Diagnostic, has
from ..progress import Progress
from .bead import deinterleave, interleave
from .inference.chain import Chain
from .inference.estimate import Estimate
from .inference.rates import RateFit
from .learning.pooled_beads import PooledBeads
from .model.step_models import Model
from .summary import diagnostics
from .summary.bead_fit import Fit, Tally
from .summary.lifetimes import components
from .summary.population import Population


@dataclass(frozen=True)
class BeadResult:
    """``p_active`` is the probability that the bead can loop. ``outlier`` says why it is not in the pool of the others."""

    combined: Fit
    fields: list[Fit]
    p_active: float = np.nan
    outlier: Diagnostic | None = None


@dataclass(frozen=True)
class Pool:
    """With one state there is no ``estimate``. Per bead: its result, what its path adds up to, and the (K,)
    probabilities of the state in which it is ``now``."""

    pooled: PooledBeads
    estimate: Estimate | None
    results: tuple[BeadResult, ...] = ()
    decoded: tuple[Tally, ...] = ()
    now: tuple[Array, ...] = ()

    @classmethod
    def of(cls, pooled: PooledBeads, progress: Progress) -> "Pool":
        progress("Fitting the rates", 0, 1)
        chains = list(in_threads(lambda bead: bead.chain(), pooled.beads))
        estimate = Estimate.of(chains, pooled.graph, pooled.model, pooled.learning) if len(pooled.graph) > 1 else None
        undecoded, rows = cls(pooled, estimate), []
        for row in in_threads(lambda at: undecoded._bead_result(at, chains[at]), range(len(chains))):
            progress("Decoding", len(rows), len(chains))
            rows.append(row)
        return cls(pooled, estimate, *zip(*rows, strict=True))

    @property
    def names(self) -> list[str]:
        return [pooled.bead.name for pooled in self.pooled.beads]

    @cached_property
    def population(self) -> Population:
        tallies = [self._believed(at, tally) for at, tally in enumerate(self.decoded)]
        estimate = self.estimate if any(tally.n_moves for tally in tallies) else None
        # Any doubt about the number of states is a doubt that the beads stayed as they were.
        population = Population.of(self.pooled.model, tallies, estimate, bounded=not self.pooled.diagnostics)
        found = list(self.pooled.diagnostics)
        if estimate:
            found += diagnostics.of_the_rates(estimate, population, tallies)
        if estimate and len(tallies) > 1:
            found += diagnostics.of_single_beads(estimate, population, self.pooled.beads, tallies)
        return replace(population, diagnostics=tuple(found))

    def extended(self, pieces: dict[str, Array]) -> "Pool":
        """``pieces`` holds, by the bead's name, the (n_fields, n, 2) positions that came next."""
        decoded, now, estimate = list(self.decoded), list(self.now), self.estimate
        for at, pooled in enumerate(self.pooled.beads):
            if (piece := pieces.get(pooled.bead.name)) is None:
                continue
            piece = (interleave(piece) if pooled.bead.interleaved else piece) @ pooled.bead.rounding
            if (chain := Chain.of(piece, pooled.model, pooled.bead.dt_s)).seen_s:
                _, posterior, tally = self._decode(at, chain, now[at])
                estimate = estimate and estimate.extended(at, chain, now[at])
                decoded[at], now[at] = decoded[at].followed_by(tally), posterior[-1]
        return Pool(self.pooled, estimate, self.results, tuple(decoded), tuple(now))

    def fit_so_far(self, at: int) -> Fit:
        """After ``extended``: with its verdict, counts and lifetimes up to date. The path is as it was learned."""
        fit, tally = self.results[at].combined, self._believed(at, self.decoded[at])
        if self.estimate and tally.n_moves:
            return fit.switching(tally, self.estimate.of_bead(at), np.arange(len(tally.times_s)))
        return fit.unchanging(tally, self.pooled.beads[at].model, self.pooled.diagnostics)

    def _decode(self, at: int, chain: Chain, start: Array | None = None) -> tuple[Array, Array, Tally]:
        """With the shared rates: the (n_fields, n) path, the (n_points, K) posterior, and their tally."""
        path, posterior = np.zeros(chain.known.shape, np.int8), np.ones((len(chain.gates), 1))
        if self.estimate:
            graph, first_state = self.estimate.for_bead(at)
            start = first_state if start is None else start
            path, posterior = chain.decode(graph, start), chain.smooth(graph, start).posterior @ graph.membership
        return (
            path,
            posterior,
            Tally.of(path, chain.known.ravel() @ posterior * chain.dt_s / chain.n_fields, chain.dt_s),
        )

    def _believed(self, at: int, tally: Tally) -> Tally:
        """A path is taken at its word only if the pool loops, and this bead can."""
        if self.estimate is None or self.estimate.pooling.p_active[at] < 0.5:
            return tally.all_in(0)
        if not self.estimate.loops:
            return tally.all_in(int(np.argmax(self.estimate.ln_staying[at])))
        return tally if tally.n_moves else tally.all_in(tally.ends[0])

    def _bead_result(self, at: int, chain: Chain) -> tuple[BeadResult, Tally, Array]:
        pooled, alone = self.pooled.beads[at], len(self.pooled.beads) == 1
        bead = pooled.bead.as_two_fields() if pooled.bead.interleaved else pooled.bead
        fit, tally, now = self._fit(at, chain, pooled.bead.fields, pooled.model)
        if pooled.bead.interleaved:
            fit = replace(fit, states=deinterleave(fit.states), p_looped=deinterleave(fit.p_looped), one_chain=True)
        by_field = [fit]
        if len(bead.fields) > 1:
            chains = {Chain.of(field[None], pooled.field_model, bead.dt_s): field[None] for field in bead.fields}
            by_field = [self._fit(at, *one, pooled.field_model, of_one_field=True)[0] for one in chains.items()]
        by_field = [replace(one, states=one.states[0], p_looped=one.p_looped[0]) for one in by_field]
        known = self.pooled.unlooped_is_known or self.estimate is not None
        fit = fit.noting(
            *pooled.diagnostics, *diagnostics.of_a_bead(fit, bead.fields, unlooped_is_known=known, alone=alone)
        )
        if len(by_field) == 2:
            fit = fit.noting(*diagnostics.of_the_fields(by_field[0], by_field[1], bead.fields))
        if self.estimate and alone and fit.verdict == "looping":
            fit = replace(fit, components=components(self.estimate))
        p_active = float(self.estimate.pooling.p_active[at]) if self.estimate and self.estimate.loops else np.nan
        return BeadResult(fit.noting(*[Diagnostic("inactive")] * (p_active < 0.5)), by_field, p_active), tally, now

    def _fit(
        self, at: int, chain: Chain, fields: Array, model: Model, *, of_one_field: bool = False
    ) -> tuple[Fit, Tally, Array]:
        pooled, (path, posterior, decoded) = self.pooled.beads[at], self._decode(at, chain)
        tally, p_looped = self._believed(at, decoded), np.clip(1 - posterior[:, 0], 0, 1).reshape(path.shape)
        converged = not any(
            has(self.pooled.diagnostics, code) for code in ("step_models_not_converged", "likelihood_fell")
        )
        fit = Fit("looping", pooled.field_model, path, p_looped, converged=converged, rounding=pooled.bead.rounding)
        if not (self.estimate and tally.n_moves):
            state = tally.ends[0]
            fit = replace(fit, states=np.full_like(path, state), p_looped=np.full(path.shape, float(state > 0)))
            fit = replace(fit, log_likelihood=float(chain.ln_staying[state]))
            return fit.unchanging(tally, model, self.pooled.diagnostics), decoded, posterior[-1]
        own, states = self.estimate.of_bead(at), np.arange(len(model.states))
        if of_one_field or (own is not self.estimate and own.information is not None):
            # Its own surface holds the ratios of the shared rates. And a state that it never entered would only blur.
            states = np.union1d(0, np.flatnonzero(tally.times_s))
            model = replace(model, states=tuple(model.states[state] for state in states))
            chain = Chain.of(fields, model, chain.dt_s)
            own = Estimate.at(RateFit.of([chain], self.estimate.graph.of_states(states)), model, own.learning)
        return (
            replace(fit.switching(tally, own, states), log_likelihood=chain.smooth(own.graph).ln_p),
            decoded,
            posterior[-1],
        )

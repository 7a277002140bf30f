"""A pool whose traces go on, as in a live run.

With the step models held, the likelihood of a new piece of trace multiplies each bead's surfaces. So an update costs as
much after hours as after minutes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, ln_sum
from .bead import Bead
from .dataset import Dataset
from .inference.chains import Chains, Recursion
from .inference.given import given_chains
from .inference.profile import Profile
from .inference.surfaces import OnAGrid, Surfaces
from .model.graph import Role
from .model.transitions import Kinetics
from .pool import Pool, withheld_as_in
from .summary.account import Account
from .summary.bead_fit import Fit
from .summary.decoding import decode
from .summary.population import Population


@dataclass(frozen=True)
class GrowingPool:
    """``learned`` is the pool as it was last fitted whole, and ``account`` its best one with all pieces since."""

    learned: Pool
    account: Account

    @classmethod
    def of(cls, pool: Pool) -> "GrowingPool":
        results = [replace(result, fields=[]) for result in pool.results]
        return cls(replace(pool, results=results), pool.accounts[0])

    @property
    def population(self) -> Population:
        """Give it with the rivals, the periods and the diagnostics as they were last learned."""
        population = Population.of_all([self.account, *self.learned.accounts[1:]])
        earlier = self.learned.population
        of_time = {name: earlier.quantities[name] for name in ("changes_in_time", "mean_dormant_s")}
        population = replace(
            population.with_quantities(of_time), periods=earlier.periods, diagnostics=earlier.diagnostics
        )
        return withheld_as_in(population, earlier.diagnostics)

    def fit_so_far(self, number: int) -> Fit:
        """Bring a bead's verdict, counts and lifetimes up to date. Its path stays as it was learned."""
        account, fit = self.account, self.learned.results[number].combined
        tally, periods = account.tallies[number], account.looping_periods
        if fit.model is None or fit.is_in_doubt:
            return fit
        if not (account.intervals and tally.n_moves.any()):
            has_a_bound = fit.verdict == "no_transitions" and np.isfinite(fit.tau_lf_interval[0])
            return fit.unchanging(tally, periods, account.motions[number].model) if has_a_bound else fit
        own = account.intervals.of_one_active_bead(number)
        return fit.switching(tally, periods, own, account.shares_of_the_time(periods), account.timing)

    def kinetics_of(self, number: int) -> Kinetics:
        """Give the rates with which to decode one bead."""
        if self.account.intervals is None:
            return Kinetics.of(self.account.scheme, {}, np.ones((1, 1)))
        return self.account.intervals.profile.at(self.account.intervals.profile.own_factors[number])

    def extended(self, pieces: Mapping[str, Bead]) -> "GrowingPool":
        """``pieces`` holds, by the bead's name, the trace that came next."""
        account, tallies = self.account, list(self.account.tallies)
        surfaces = account.intervals.profile.surfaces if account.intervals else None
        for number, name in enumerate(self.learned.names):
            if name not in pieces or not account.sound[number]:
                continue
            piece = pieces[name].as_one_series() if self.learned.one_series else pieces[name]
            if not piece.known_steps.any():
                continue
            motion = replace(account.motions[number], anchor_nm=np.zeros(2))
            dataset = Dataset((motion.as_modelled(piece, motion.sizes[-1:]),))
            (chain,) = given_chains(dataset, account.scheme.n_levels)
            chain = replace(chain, periods=chain.periods + tallies[number].period, start=tallies[number].last)
            surfaces = surfaces and _with_a_piece(surfaces, number, dataset, chain)
            (later,) = decode(Recursion(dataset, self.kinetics_of(number)), chain, account.timing.dead_time_s)
            tallies[number] = tallies[number].followed_by(later.tally)
        intervals = account.intervals and surfaces and replace(account.intervals, profile=Profile.of(surfaces))
        return replace(self, account=replace(account, intervals=intervals or None, tallies=tallies))


def _with_a_piece(surfaces: Surfaces, number: int, dataset: Dataset, chain: Chains) -> Surfaces:
    assert chain.start is not None
    grid = surfaces.grid
    by_first_state = OnAGrid(dataset, grid).by_first_state(chain)[0]
    graph = grid.kinetics.graph(junk=False)
    if_active: Array = chain.start * (~graph.has_role(Role.INACTIVE) | graph.scheme.retires) + 1e-300
    ln_staying = np.log(chain.densities).sum(axis=1, dtype=float)
    active, inactive, junk = surfaces.active.copy(), surfaces.inactive.copy(), surfaces.junk.copy()
    active[number] += ln_sum(by_first_state + np.log(if_active / if_active.sum()))
    inactive[number] += ln_staying[0]
    junk[number] += ln_staying[graph.levels[np.argmax(chain.start)]]
    return replace(surfaces, active=active, inactive=inactive, junk=junk)

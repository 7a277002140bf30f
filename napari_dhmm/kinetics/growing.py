"""A pool whose traces go on, as in a live run.

With the step models held, the likelihood of a new piece of trace multiplies each bead's surfaces. So an update costs as
much after hours as after minutes.
"""

from collections.abc import Mapping, Sequence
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
from .summary.own_estimates import on_the_surfaces
from .summary.population import Population


@dataclass(frozen=True)
class GrowingPool:
    """``learned`` is the pool as it was last fitted whole, and ``account`` its best one with all pieces since."""

    learned: Pool
    account: Account

    @classmethod
    def of(cls, pool: Pool) -> "GrowingPool":
        results = [replace(result, fields=[]) for result in pool.results]
        return cls(replace(pool, results=results, solution=None), pool.accounts[0])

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

    def fits_so_far(self) -> dict[int, Fit]:
        """Bring each sound bead's verdict, counts and lifetimes up to date, by its number. Its path stays."""
        account, estimates, fits = self.account, on_the_surfaces(self.account), {}
        for number in np.flatnonzero(account.sound).tolist():
            fits[number] = fit = self.learned.results[number].combined
            if fit.model is None or fit.is_in_doubt:
                continue
            if number in estimates:
                fits[number] = fit.switching(estimates[number])
            elif fit.verdict == "no_transitions" and np.isfinite(fit.tau_lf_interval[0]):
                model = account.motions[number].model
                fits[number] = fit.unchanging(account.tallies[number], account.looping_periods, model)
        return fits

    def kinetics_of(self, numbers: Array) -> Kinetics:
        """Give the rates with which to decode each of these beads."""
        if self.account.intervals is None:
            shared = Kinetics.of(self.account.scheme, {}, np.ones((1, 1)))
            return shared.at(np.tile(shared.values, (len(numbers), 1)))
        return self.account.intervals.profile.at(self.account.intervals.profile.own_factors[numbers])

    def extended(self, pieces: Mapping[str, Bead]) -> "GrowingPool":
        """``pieces`` holds, by the bead's name, the trace that came next."""
        account, modelled = self.account, self._as_modelled(pieces)
        if not modelled:
            return self
        numbers, dataset, tallies = np.array(list(modelled)), Dataset(tuple(modelled.values())), list(account.tallies)
        periods = np.array([tallies[number].period for number in numbers], np.uint16)
        starts = np.array([tallies[number].last for number in numbers])
        batches = [
            replace(chains, periods=periods[chains.beads].repeat(chains.lengths), start=starts[chains.beads])
            for chains in given_chains(dataset, account.scheme.n_levels)
        ]
        recursion = Recursion(dataset, self.kinetics_of(numbers))
        decoded = [one for chains in batches for one in decode(recursion, chains, account.timing.dead_time_s)]
        for number, later in zip(numbers, decoded, strict=True):
            tallies[number] = tallies[number].followed_by(later.tally)
        if intervals := account.intervals:
            surfaces = _with_pieces(intervals.profile.surfaces, numbers, dataset, batches)
            intervals = replace(intervals, profile=Profile.of(surfaces))
        return replace(self, account=replace(account, intervals=intervals, tallies=tallies))

    def _as_modelled(self, pieces: Mapping[str, Bead]) -> dict[int, Bead]:
        """Give the pieces of the sound beads their step models, and list them by the beads' numbers."""
        modelled = {}
        for number, name in enumerate(self.learned.names):
            if name not in pieces or not self.account.sound[number]:
                continue
            piece = pieces[name].as_one_series() if self.learned.one_series else pieces[name]
            motion = replace(self.account.motions[number], anchor_nm=np.zeros(2))
            if (piece := motion.as_modelled(piece, motion.sizes[-1:])).known_steps.any():
                modelled[number] = piece
        return modelled


def _with_pieces(surfaces: Surfaces, numbers: Array, dataset: Dataset, batches: Sequence[Chains]) -> Surfaces:
    """``numbers`` says which bead of the surfaces each piece of the ``dataset`` belongs to."""
    on_the_grid, graph = OnAGrid(dataset, surfaces.grid), surfaces.grid.kinetics.graph(junk=False)
    active, inactive, junk = surfaces.active.copy(), surfaces.inactive.copy(), surfaces.junk.copy()
    for chains in batches:
        assert chains.start is not None
        beads = numbers[chains.beads]
        if_active = chains.start * (~graph.has_role(Role.INACTIVE) | graph.scheme.retires) + 1e-300
        ln_start = np.log(if_active / if_active.sum(axis=1, keepdims=True))
        ln_staying = np.add.reduceat(np.log(chains.densities), chains.bounds[:-1], axis=1, dtype=float)
        active[beads] += ln_sum(on_the_grid.by_first_state(chains) + ln_start[:, None, None])
        inactive[beads] += ln_staying[0]
        junk[beads] += ln_staying[graph.levels[chains.start.argmax(axis=1)], np.arange(len(chains))]
    return replace(surfaces, active=active, inactive=inactive, junk=junk)

"""A contender's *account* of a pool: all that is needed to report it, and nothing that needs its traces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...threads import in_threads
from ..inference.chains import Chains, Recursion, marked_among
from ..inference.contenders import Contender
from ..inference.given import typical_model
from ..inference.intervals import Intervals, covariance_beside_the_grid
from ..inference.profile import Profile
from ..inference.schemes import can_be_followed
from ..inference.surfaces import Surfaces
from ..model import priors
from ..model.detection import resolution_s, resolving_steps
from ..model.emissions import Makeup
from ..model.graph import Scheme
from ..model.step_models import Model
from ..model.transitions import Kinetics
from .decoding import Decoded, decode
from .motion import Motion
from .tally import Tally


class Timing(NamedTuple):
    """The shortest dwell that counts as resolved, and the length from which dwells show. Both need a looped level."""

    dead_time_s: float = np.nan
    resolution_s: float = np.nan

    @classmethod
    def of(cls, contender: Contender, dead_time_s: float | None) -> "Timing":
        """Unless the dead time is given, it is the resolution."""
        dataset, seen = contender.dataset, contender.steps
        of_the_setup = resolution_s(seen.candidate.emissions.model(dataset.step_s) if seen else typical_model(dataset))
        return cls(of_the_setup if dead_time_s is None else dead_time_s, of_the_setup)

    @property
    def shortfall(self) -> float:
        """Give the share by which the dead time is short of the resolution."""
        return 1 - self.dead_time_s / self.resolution_s


@dataclass(frozen=True)
class Account:
    """The sequences have an entry for each bead.

    Attributes
    ----------
    model
        The step models of the typical bead.
    intervals
        It is None where there is only one level.
    p_junk
        The probability that a bead is junk, or is of so odd a size that it is set apart.
    gains
        What each option of the graph added to the objective.
    n_round_trips
        See ``Contender``. It also counts the loops that are too brief to decode.
    timing
        The dead time of its resolved dwells, and the resolution.
    too_fast : (n_periods,)
        Whether a period is left out for its brief dwells. All are marked if that leaves none with loops.
    """

    scheme: Scheme
    model: Model
    intervals: Intervals | None
    motions: Sequence[Motion]
    tallies: Sequence[Tally]
    p_junk: Array
    gains: dict[str, float]
    converged: bool
    n_round_trips: float
    timing: Timing
    too_fast: Array

    @cached_property
    def sound(self) -> Array:
        """Mark the beads that are more likely than not to be no junk. At least one is."""
        return (self.p_junk <= 0.5) | (self.p_junk > 0.5).all()

    @cached_property
    def sound_tallies(self) -> list[Tally]:
        return [tally for tally, is_sound in zip(self.tallies, self.sound, strict=True) if is_sound]

    @cached_property
    def switches(self) -> bool:
        is_decoded = any(tally.n_moves.any() for tally in self.sound_tallies)
        return self.intervals is not None and (is_decoded or self.n_round_trips > priors.SEVERAL_MOVES)

    @cached_property
    def times_s(self) -> Array:
        """Return the (n_periods, n_levels) time that the sound beads were seen while they could loop."""
        return np.sum([tally.times_s for tally in self.sound_tallies], axis=0)

    @cached_property
    def looping_periods(self) -> Array:
        """Mark the periods that count in the pooled numbers. A stray loop at a period's edge does not make it one."""
        n_loops = np.sum([tally.n_loops for tally in self.sound_tallies], axis=0)
        shares = self.times_s[:, 1:].sum(axis=1) / (self.times_s.sum(axis=1) + 1e-9)
        at_the_edges = np.clip(0.01 * n_loops.sum(), 1, priors.SEVERAL_MOVES)
        has_loops = (n_loops > at_the_edges) | (shares >= 0.1 * shares.max())
        return has_loops if self.too_fast.all() else has_loops & ~self.too_fast

    def without_periods(self, too_brief: Array) -> "Account":
        """Leave out those with ``too_brief`` dwells, and those whose loops have the lifetime of another period."""
        is_tied = np.array([self.scheme.is_tied(period) for period in range(self.scheme.n_periods)])
        too_fast = too_brief | (is_tied & self.looping_periods)
        if self.intervals is None or not too_fast.any():
            return self
        if too_fast[self.looping_periods].all():
            return replace(self, too_fast=np.ones_like(too_fast))
        return replace(self, too_fast=too_fast, tallies=[tally.without(too_fast) for tally in self.tallies])

    def has_the_levels_of(self, other: "Account") -> bool:
        return self.scheme.n_levels == other.scheme.n_levels and np.allclose(
            self.model.rms_nm, other.model.rms_nm, rtol=0.02
        )

    def shares_of_the_time(self, periods: Array) -> Array:
        """Say how much each of these periods weighs in an average over them."""
        times_s = (self.times_s.sum(axis=1) + 1e-9) * periods
        return times_s / times_s.sum()

    def of_beads(self, beads: Array) -> "Account":
        """Give what these beads say by themselves, with the levels of all."""
        motions, tallies = [self.motions[bead] for bead in beads], [self.tallies[bead] for bead in beads]
        intervals = self.intervals and self.intervals.of_beads(beads)
        return replace(self, intervals=intervals, motions=motions, tallies=tallies, p_junk=self.p_junk[beads])


def profile_of(contender: Contender) -> Profile | None:
    """Compute the surfaces and find their maximum. A bead of odd size is taken out of them, as junk is."""
    if contender.kinetics.scheme.n_levels == 1:
        return None
    surfaces = Surfaces.of(contender.dataset, contender.kinetics, contender.chains, contender.rates.ln_evidence)
    return Profile.of(surfaces.without(_p_odd(contender) > 0.5))


def _p_odd(contender: Contender) -> Array:
    """Return the probability that each bead is sound, but of another size than the rest."""
    dataset, rates, seen = contender.dataset, contender.rates, contender.steps
    if seen is None or len(dataset) < 3:  # Two beads have no usual size.
        return np.zeros(len(dataset))
    sizes = seen.candidate.sizes
    prior = seen.candidate.emissions.own_priors(Makeup())["size"]
    p_odd = np.bincount(rates.beads, rates.weights * ~rates.is_junk * prior.p_outlier(sizes), len(dataset))
    return p_odd * [not bead.insisted for bead in dataset.beads]


class Reported(NamedTuple):
    """A contender with its account and each bead's states. Those are from the ``chains`` of its likeliest reading."""

    contender: Contender
    account: Account
    decoded: list[Decoded]
    chains: list[Chains]

    @classmethod
    def of(
        cls, contender: Contender, profile: Profile | None, timing: Timing, covariance: Array | None = None
    ) -> "Reported":
        """The ``covariance`` beside the grid is worked out unless it is given."""
        contender = contender.with_its_chains()
        dataset, rates = contender.dataset, contender.rates
        p_junk = np.bincount(rates.beads, rates.weights * rates.is_junk, len(dataset)) + _p_odd(contender)
        p_junk = profile.classes[2] if profile else p_junk
        best = _best_readings(contender, is_junk=(p_junk > 0.5) & (p_junk <= 0.5).any())
        chains = marked_among(contender.chains, np.isin(np.arange(len(rates.beads)), best))
        decoded = _decoded(contender, profile, chains, timing.dead_time_s)
        motions, model = _motions(contender, best, p_junk)
        intervals = None
        if profile:
            covariance = covariance_beside_the_grid(contender) if covariance is None else covariance
            resolving_s = None
            if contender.steps:
                of_its_steps = contender.steps.candidate.emissions.model(dataset.step_s)
                resolving_s = resolving_steps(of_its_steps) * dataset.step_s
            intervals = Intervals(profile, covariance, resolving_s)
        scheme, tallies = contender.kinetics.scheme, [of_a_bead.tally for of_a_bead in decoded]
        of_the_search = contender.gains, contender.converged, contender.n_round_trips if contender.steps else 0.0
        none = np.zeros(scheme.n_periods, bool)
        account = Account(scheme, model, intervals, motions, tallies, p_junk, *of_the_search, timing, too_fast=none)
        return cls(contender, account.without_periods(_with_too_brief_dwells(contender)), decoded, chains)


def _with_too_brief_dwells(contender: Contender) -> Array:
    """Mark the periods that fail the rule for levels. It does not hold for levels that were given or forced."""
    kinetics, seen, n_periods = contender.kinetics, contender.steps, contender.kinetics.scheme.n_periods
    if seen is None or 1 in (n_periods, contender.n_levels):
        return np.zeros(n_periods, bool)
    if not can_be_followed(seen.candidate, seen.candidate.kinetics.flows()):
        return np.zeros(n_periods, bool)
    is_followed = np.array([can_be_followed(seen.candidate, kinetics.flows(one)) for one in np.eye(n_periods)])
    has_rates = contender.rates.n_switches_by_period > priors.SEVERAL_MOVES  # Or they are only those of the priors.
    return has_rates & ~is_followed


def _kinetics_for_decoding(contender: Contender, profile: Profile | None) -> Kinetics:
    """They are shared, so that one brief loop is found in a bead that could not prove it alone."""
    if profile is None:
        return contender.kinetics
    if contender.steps is None:  # A given model's loops must pay to open, as they must to form.
        never_opening, loss = profile.without_opening()
        if loss < priors.GIVEN_LEVELS_PENALTY:
            return never_opening
    return profile.at(profile.own_factors) if profile.heterogeneous.any() else profile.kinetics


def _decoded(
    contender: Contender, profile: Profile | None, all_chains: list[Chains], dead_time_s: float
) -> list[Decoded]:
    recursion = Recursion(contender.dataset, _kinetics_for_decoding(contender, profile))
    decoded = [
        one for batch in in_threads(lambda chains: decode(recursion, chains, dead_time_s), all_chains) for one in batch
    ]
    return [decoded[at] for at in np.argsort(np.concatenate([chains.beads for chains in all_chains]))]


def _best_readings(contender: Contender, is_junk: Array) -> Array:
    """Choose the number of each bead's likeliest reading, among those of its class if it has any.

    A stray is shown only on strong evidence. The numbers allow for it on any.
    """
    rates = contender.rates
    n_strays = np.concatenate([np.full(len(chains), len(chains.makeup.strays)) for chains in contender.chains])
    merits = rates.ln_evidence - priors.OPTION_PENALTY * n_strays
    order = np.lexsort([merits, rates.is_junk == is_junk[rates.beads]])
    best = np.zeros(len(contender.dataset), int)
    best[rates.beads[order]] = order
    return best


def _motions(contender: Contender, best: Array, p_junk: Array) -> tuple[list[Motion], Model]:
    """Return each bead's motion, and the step models of the typical one."""
    dataset, seen = contender.dataset, contender.steps
    if seen is None:
        return [Motion(bead.model) for bead in dataset.beads if bead.model], typical_model(dataset)
    emissions, listed = seen.candidate.emissions, list(seen.candidate.each_reading())
    occupancy = seen.candidate.kinetics.flows().occupancy
    motions = Motion.all_learned(dataset.beads, emissions, [listed[at] for at in best.tolist()], occupancy)
    effects = np.array([motion.effects for motion in motions])
    # A bead of odd size is sound only on the user's word, and must not move the levels of the others.
    is_usual = (p_junk <= 0.5) & (emissions.own_priors(Makeup())["size"].p_outlier(effects[:, 0]) < 0.5)
    typical = np.average(effects, axis=0, weights=is_usual + 1e-9)
    return motions, emissions.model(dataset.dt_s, *typical)

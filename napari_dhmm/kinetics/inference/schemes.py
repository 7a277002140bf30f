"""The search over the options of a graph: kinds of dwell, dormancy, the start, and periods (Method, equation 9)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logit, xlogy

from ...arrays import Array
from ..dataset import Dataset
from ..model import priors
from ..model.graph import Role, Scheme, move_name
from ..model.transitions import Kinetics
from .chains import Chain, RatesAndReadings, best_rates
from .climbing import Climber
from .em import Candidate, Expectation

_BLURRED = 6  # What is left of the stage's motion is this much slower than the bead.
# The share of the brief dwells and how much faster they end, in the mixtures that are looked at first. The last number
# is the factor on the mean dwell, which brief dwells that one exponential has overlooked make shorter.
_FIRST_MIXTURES = ((0.5, 4.0, 1.0), (0.8, 10.0, 0.8), (0.6, 15.0, 0.55), (0.97, 8.0, 1.0))
_FEWEST_MOVES = 1.5
SHORTEST_PERIOD_S = 45.0
_BLOCKS = 240  # Of time. A change is placed between two of them.
_LOOKS_PROMISING = -1.5  # A guess that loses more than this in ln P is not followed up.


@dataclass(frozen=True)
class Contender:
    """One graph at its maximum.

    Attributes
    ----------
    rates
        The objective there, and the probability of each of the ``chains``.
    steps
        The last E-step, from which the chains come. It is None where the step models were given.
    gains
        What each option added to the objective, by its name.
    """

    rates: RatesAndReadings
    chains: Sequence[Chain]
    steps: Expectation | None
    converged: bool
    gains: dict[str, float]

    @classmethod
    def of(cls, seen: Expectation, converged: bool, chains: Sequence[Chain]) -> "Contender":
        return cls(seen.rates, chains, seen, converged, {})

    @property
    def dataset(self) -> Dataset:
        return self.rates.dataset

    @property
    def kinetics(self) -> Kinetics:
        return self.rates.kinetics

    @property
    def objective(self) -> float:
        return self.rates.objective + (self.steps.ln_prior_of_the_steps if self.steps else 0.0)

    def ln_floor(self, number: int) -> float:
        """Return what turns one bead's ln P, which is in units of a step that follows no model, into 1 / nm^2."""
        bead = self.dataset.beads[number]
        floor = bead.model.floor if bead.model else priors.density_of_a_stray_step(bead.rms_nm)
        return float(np.log(floor) * np.isfinite(np.diff(bead.fields[..., 0])).sum() / len(bead.fields))

    @property
    def every_level_is_left(self) -> bool:
        """Levels are states only if beads move between them. Otherwise they may as well be two sizes of bead."""
        graph = self.kinetics.graph(junk=False)
        if graph.scheme.n_levels == 1 or self.steps is None:
            return True
        made = self.rates.total().made.sum(axis=0) * graph.is_a_switch
        in_or_out = np.bincount(graph.levels[np.r_[graph.sources, graph.targets]], np.r_[made, made])
        return bool(in_or_out.min() > _FEWEST_MOVES)

    @cached_property
    def score(self) -> float:
        """Return the objective, less the penalty for each part of the graph."""
        scheme = self.kinetics.scheme
        n_options = len(scheme.two_kinds) + scheme.wakes + scheme.retires
        n_options += not scheme.at_equilibrium
        penalty = priors.OPTION_PENALTY * n_options + priors.CHANGE_PENALTY * len(self.dataset.changes_s)
        if self.steps and scheme.n_levels > 1:
            depths = -np.diff(self.steps.candidate.emissions.sizes)
            penalty += np.interp(depths, *priors.PENALTY_BY_DEPTH).sum() + _penalty_for_moves(self.steps)
            unlooped_share = self.steps.candidate.kinetics.flows().occupancy[0]
            penalty += np.interp(np.log10(unlooped_share), *priors.PENALTY_BY_UNLOOPED_SHARE)
        elif scheme.n_levels > 1:
            penalty += priors.GIVEN_LEVELS_PENALTY
        return self.objective - penalty


def _penalty_for_moves(seen: Expectation) -> float:
    """The moves are those of the first E-steps, so that all options of one set of levels pay the same."""
    graph, sizes = seen.candidate.kinetics.graph(junk=False), seen.candidate.emissions.sizes
    is_deep = np.abs(sizes[graph.levels[graph.sources]] - sizes[graph.levels[graph.targets]]) > priors.DEEP
    per_move = np.where(is_deep, priors.PENALTY_PER_DEEP_MOVE, priors.PENALTY_PER_MOVE) * graph.is_a_switch
    return float(seen.rates.total().made.sum(axis=0) @ per_move)


def shortest_dwell_s(candidate: Candidate, leniency: float = 1.0) -> float:
    dt_s = candidate.dataset.dt_s
    correlation_time_s = candidate.emissions.model(dt_s).correlation_time_s
    return priors.shortest_dwell_s(correlation_time_s / leniency, dt_s)


def with_best_schemes(seen: Expectation, converged: bool, climber: Climber) -> list[Contender]:
    """List the plain graph of these levels, the best one with options, and those that come near that."""
    plain = Contender.of(seen, converged, seen.chains())
    if seen.candidate.emissions.n_levels == 1:
        return [plain]
    return search_schemes(plain, shortest_dwell_s(seen.candidate))


def search_schemes(start: Contender, shortest_s: float) -> list[Contender]:
    """Add the option that gains most, for as long as one pays its penalty."""
    rates, converged = best_rates(start.dataset, start.kinetics, start.chains)
    found = [best := replace(start, rates=rates, converged=start.converged and converged)]
    shortest_s *= _BLURRED if start.dataset.blurred else 1
    while True:
        tried = [*_with_one_more_option(best), *with_one_more_change(best)]
        tried = [contender for contender in tried if _makes_sense(contender, shortest_s)]
        found += tried
        better = max([best, *tried], key=lambda contender: contender.score)
        if better is best:
            return [found[0], *(one for one in found[1:] if one.score > best.score - priors.DOUBT_ABOUT_OPTIONS)]
        best = better


def _with_one_more_option(simpler: Contender) -> Iterator[Contender]:
    for name, guesses in _options(simpler.kinetics):
        looks = [RatesAndReadings.of(simpler.dataset, guess, simpler.chains) for guess in guesses]
        look = max(looks, key=lambda rates: rates.objective)
        if look.objective > simpler.rates.objective + _LOOKS_PROMISING:
            yield _climbed(simpler, name, look.kinetics, simpler.dataset, simpler.chains)


def with_the_kinds_of_dwell(contender: Contender, levels: set[int]) -> Contender:
    """Give these levels two kinds of dwell, whatever that gains."""
    for name in (f"two kinds {level}" for level in levels):
        guess = dict(_options(contender.kinetics))[name][1]
        contender = _climbed(contender, name, guess, contender.dataset, contender.chains)
    return contender


def _climbed(simpler: Contender, name: str, guess: Kinetics, dataset: Dataset, chains: Sequence[Chain]) -> Contender:
    rates, converged = best_rates(dataset, guess, chains)
    gains = simpler.gains | {name: rates.objective - simpler.rates.objective}
    return Contender(rates, chains, simpler.steps, simpler.converged and converged, gains)


def _options(kinetics: Kinetics) -> Iterator[tuple[str, list[Kinetics]]]:
    """Yield the name of each option that the graph lacks, with guesses of its parameters."""
    scheme, named = kinetics.scheme, kinetics.named

    def guess(larger: Scheme, **changes: float) -> Kinetics:
        return Kinetics.of(larger, named | changes, kinetics.openness)

    def faster_from(level: int, factor: float) -> dict[str, float]:
        moves = [move_name(level, other) for other in range(scheme.n_levels) if other != level]
        return {move: named[move] + np.log(factor) for move in moves}

    for level in set(range(scheme.n_levels)) - scheme.two_kinds:
        split, guesses = replace(scheme, two_kinds=scheme.two_kinds | {level}), []
        for share, speed, factor in _FIRST_MIXTURES:
            of_the_mixture = {f"brief {level}": logit(share), f"speed {level}": np.log(speed)}
            guesses.append(guess(split, **of_the_mixture, **faster_from(level, (share / speed + 1 - share) / factor)))
        yield f"two kinds {level}", guesses
    unlooped_s = kinetics.flows().mean_dwell_s[0]
    if not scheme.wakes:
        waking = replace(scheme, wakes=True)
        late = guess(waking, dormant=-1.0, waking=-np.log(8 * unlooped_s), **faster_from(0, 1.15))
        all_soon = guess(waking, dormant=1.5, waking=-np.log(2 * unlooped_s), **faster_from(0, 1.15))
        yield "waking", [late, all_soon]
    if not scheme.retires:
        retiring = replace(scheme, retires=True)
        yield "retiring", [guess(retiring, retiring=-np.log(n * unlooped_s), **faster_from(0, 1.1)) for n in (15, 100)]
    if scheme.at_equilibrium and scheme.many_beads:
        log_odds = logit(kinetics.flows().looped_share)
        free = replace(scheme, at_equilibrium=False)
        yield "start", [guess(free, **{"starts looped": log_odds + change}) for change in (-1.5, 1.5)]


def likeliest_change(contender: Contender, start_s: float = -np.inf, end_s: float = np.inf) -> tuple[float, float]:
    """Find the time at which both rates seem to change most, and what that would gain if the paths were known."""
    edges_s, made, expected = moves_in_time(contender)
    inside = (edges_s[:-1] >= start_s) & (edges_s[1:] <= end_s)
    made, expected = made[:, inside], expected[:, inside]
    if inside.sum() < 2:
        return np.nan, 0.0

    def gain(made: Array, expected: Array) -> Array:
        return (xlogy(made, made / (expected + 1e-9)) - made + expected).sum(axis=0)

    before = [np.cumsum(counts, axis=1)[:, :-1] for counts in (made, expected)]
    after = [np.cumsum(counts[:, ::-1], axis=1)[:, -2::-1] for counts in (made, expected)]
    gains = gain(*before) + gain(*after) - gain(made.sum(axis=1), expected.sum(axis=1))
    times_s, (first_s, last_s) = edges_s[1:][inside][:-1], np.clip([start_s, end_s], edges_s[0], edges_s[-1])
    gains[(times_s < first_s + SHORTEST_PERIOD_S) | (times_s > last_s - SHORTEST_PERIOD_S)] = -1e9
    # The gain spikes at every switch. The median of the likelihood over time is steadier than its maximum.
    mass = np.cumsum(np.exp(gains - gains.max()))
    return float(times_s[np.searchsorted(mass, mass[-1] / 2)]), float(gains.max())


def moves_in_time(contender: Contender) -> tuple[Array, Array, Array]:
    """Count the loops that form and that break in each block of time.

    Returns
    -------
    edges_s : (n_blocks + 1,)
    made, expected : (2, n_blocks)
        See ``Counts``.
    """
    dataset, graph = contender.dataset, contender.kinetics.graph(junk=False)
    first_s, last_s = min(bead.start_s for bead in dataset.beads), max(bead.end_s for bead in dataset.beads)
    edges_s = np.linspace(first_s, last_s, _BLOCKS + 1)
    made, expected = contender.rates.in_blocks(contender.chains, edges_s)
    is_looped = graph.has_role(Role.LOOPED)
    forms, breaks = (graph.is_a_switch & ~is_looped[ends] for ends in (graph.sources, graph.targets))
    forms_and_breaks = np.array([forms, breaks])
    return edges_s, forms_and_breaks @ made.T, forms_and_breaks @ expected.T


def with_one_more_change(simpler: Contender, least_gain: float = priors.CHANGE_PENALTY / 3) -> Iterator[Contender]:
    """Split the period that gains most, unless the user gave them. ``least_gain`` is with the paths known."""
    if simpler.dataset.given_periods:
        return
    edges_s = [-np.inf, *simpler.dataset.changes_s, np.inf]
    found = [likeliest_change(simpler, *edges_s[period : period + 2]) for period in range(len(edges_s) - 1)]
    period = int(np.argmax([gain for _, gain in found]))
    time_s, gain = found[period]
    if gain < least_gain:
        return
    dataset = replace(simpler.dataset, changes_s=tuple(sorted([*simpler.dataset.changes_s, time_s])))
    chains = [replace(chain, periods=dataset.periods_of(dataset.beads[chain.bead])) for chain in simpler.chains]
    named = simpler.kinetics.named
    for rate in ("forming", "breaking"):
        factors = [named.get(f"{rate} {at}", 0.0) for at in range(simpler.dataset.n_periods)]
        named |= {f"{rate} {at}": factor for at, factor in enumerate(np.insert(factors, period, factors[period]))}
    scheme = replace(simpler.kinetics.scheme, n_periods=dataset.n_periods)
    guess = Kinetics.of(scheme, named, simpler.kinetics.openness)
    yield _climbed(simpler, f"change at {time_s}", guess, dataset, chains)


def _makes_sense(contender: Contender, shortest_s: float) -> bool:
    """Two kinds of dwell must differ, and the brief one must not be what the bead's unseen height can make."""
    kinetics, named = contender.kinetics, contender.kinetics.named
    for level in kinetics.scheme.two_kinds:
        brief_s, long_s = kinetics.lifetimes_of_kinds_s(level)
        if brief_s < shortest_s or long_s < 2.5 * brief_s:
            return False
    for period in range(len(contender.dataset.changes_s)):
        changes = [named[f"{rate} {period + 1}"] - named[f"{rate} {period}"] for rate in ("forming", "breaking")]
        if np.abs(changes).max() < np.log(priors.LEAST_CHANGE):
            return False
    return True

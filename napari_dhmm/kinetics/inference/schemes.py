"""The search over the options of a graph: kinds of dwell, dormancy, the start and periods (Method, equation 9)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logit

from ..model import priors
from ..model.flows import Flows
from ..model.graph import Scheme, move_name
from ..model.transitions import Kinetics
from .candidates import Candidate
from .chains import RatesAndReadings
from .contenders import Contender, best_in
from .em import Expectation
from .periods import periods_make_sense, with_its_changes_placed_anew, with_one_more_change
from .ties import believable_rates, untied

# The share of the brief dwells and how much faster they end, in the mixtures that are looked at first. The last number
# is the factor on the mean dwell, which brief dwells that one exponential has overlooked make shorter.
_FIRST_MIXTURES = ((0.5, 4.0, 1.0), (0.8, 10.0, 0.8), (0.6, 15.0, 0.55), (0.97, 8.0, 1.0))
_LOOKS_PROMISING = -1.5  # A guess that loses more than this in ln P is not followed up.


def shortest_dwell_s(candidate: Candidate, leniency: float = 1.0) -> float:
    dt_s = candidate.dataset.dt_s
    correlation_time_s = candidate.emissions.model(dt_s).correlation_time_s
    return priors.shortest_dwell_s(correlation_time_s / leniency, candidate.dataset.step_s)


def can_be_followed(candidate: Candidate, flows: Flows) -> bool:
    """Say whether each level's mean dwell is over the shortest that is believed, which is less if the level is deep."""
    is_deep = np.r_[False, -np.diff(candidate.emissions.sizes) > priors.DEEP]
    shortest_s = np.where(is_deep, shortest_dwell_s(candidate, leniency=2), shortest_dwell_s(candidate))
    return bool(np.all(flows.mean_dwell_s > shortest_s))


def with_best_schemes(seen: Expectation, converged: bool) -> list[Contender]:
    """List the plain graph of these levels, the best one with options, and those that come near that."""
    plain = Contender.of(seen, converged)
    if seen.candidate.emissions.n_levels == 1:
        return [plain]
    return search_schemes(plain.with_its_chains(), shortest_dwell_s(seen.candidate))


def search_schemes(start: Contender, shortest_s: float) -> list[Contender]:
    """List the graph without options, and those with options that come near the best."""
    rates, converged = believable_rates(start.dataset, untied(start.kinetics), start.chains)
    plain = replace(start, rates=rates, converged=start.converged and converged)
    shortest_s *= priors.BLURRED if start.dataset.blurred else 1
    found = _with_options_that_pay(plain, shortest_s, idle=set())
    scheme = best_in([plain, *found]).kinetics.scheme
    with_a_change = [one for one in found if one.dataset.changes_s and len(one.gains) == 1 and one.score > plain.score]
    may_stand_in_for_a_change = scheme.wakes or scheme.retires or scheme.two_kinds
    if with_a_change and may_stand_in_for_a_change:
        found += _with_options_that_pay(with_a_change[0], shortest_s, idle={"waking", "retiring"})
    least_score = best_in([plain, *found]).score - priors.DOUBT_ABOUT_OPTIONS
    by_options = {frozenset(one.gains): one for one in found if one.gains and one.score > least_score}
    return [plain, *by_options.values()]


def _with_options_that_pay(best: Contender, shortest_s: float, idle: set[str]) -> list[Contender]:
    """Add the option that gains most, for as long as one pays its penalty. List all that were tried."""
    found: list[Contender] = []
    while True:
        tried = [*_with_one_more_option(best, idle), *with_one_more_change(best), *_with_one_kind_less(best)]
        known = [contender.gains.keys() for contender in (best, *found)]
        tried = [one for one in tried if one.gains.keys() not in known and _makes_sense(one, shortest_s)]
        found += tried
        if (better := best_in([best, *tried])) is best:
            return found
        best = better


def _with_one_more_option(simpler: Contender, idle: set[str]) -> Iterator[Contender]:
    """An option that gains nothing is added to those that are ``idle``, and is not tried again."""
    for name, guesses in _options(simpler.kinetics):
        if name in idle or (name.startswith("two kinds") and simpler.dataset.one_kind_of_dwell):
            continue
        looks = [RatesAndReadings.of(simpler.dataset, guess, simpler.chains, with_counts=False) for guess in guesses]
        look = max(looks, key=lambda rates: rates.objective)
        is_promising = look.objective > simpler.rates.objective + _LOOKS_PROMISING
        larger = simpler.with_an_option(name, look.kinetics) if is_promising else None
        if larger and larger.gains[name] > priors.LEAST_GAIN:
            yield larger
        elif larger:
            idle.add(name)


def _with_one_kind_less(larger: Contender) -> Iterator[Contender]:
    """Two kinds of dwell can stand in for changes in time, and may be of no use once those are in the graph."""
    kinetics, scheme = larger.kinetics, larger.kinetics.scheme
    if not (larger.dataset.changes_s or scheme.wakes or scheme.retires):
        return
    for level in scheme.two_kinds:
        speed_of_all = kinetics.lifetimes_of_kinds_s(level)[1] / kinetics.flows().mean_dwell_s[level]
        named = kinetics.named | _faster_from(kinetics, level, float(speed_of_all))
        guess = Kinetics.of(replace(scheme, two_kinds=scheme.two_kinds - {level}), named, kinetics.openness)
        smaller = with_its_changes_placed_anew(larger.with_an_option("", guess))
        yield replace(
            smaller, gains={name: gain for name, gain in larger.gains.items() if name != f"two kinds {level}"}
        )


def _faster_from(kinetics: Kinetics, level: int, factor: float) -> dict[str, float]:
    """Name ln of each rate out of a level, times this factor."""
    moves = [move_name(level, other) for other in range(kinetics.scheme.n_levels) if other != level]
    return {move: kinetics.named[move] + np.log(factor) for move in moves}


def with_the_kinds_of_dwell(contender: Contender, levels: set[int]) -> Contender:
    """Give these levels two kinds of dwell, whatever that gains."""
    for name in (f"two kinds {level}" for level in levels):
        guess = dict(_options(contender.kinetics))[name][1]
        contender = contender.with_an_option(name, guess)
    return contender


def _options(kinetics: Kinetics) -> Iterator[tuple[str, list[Kinetics]]]:
    """Yield the name of each option that the graph lacks, with guesses of its parameters."""
    scheme, named = kinetics.scheme, kinetics.named

    def guess(larger: Scheme, **changes: float) -> Kinetics:
        return Kinetics.of(larger, named | changes, kinetics.openness)

    faster_from = partial(_faster_from, kinetics)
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


def _makes_sense(contender: Contender, shortest_s: float) -> bool:
    """Two kinds of dwell must differ, and the brief one must not be what the bead's unseen height can make.

    The long one must be seen to begin or to end. Otherwise it is only junk, or an inactive tether, by another name.
    """
    kinetics, graph = contender.kinetics, contender.kinetics.graph(junk=False)
    made = contender.rates.total().made.sum(axis=0)
    for level in kinetics.scheme.two_kinds:
        brief_s, long_s = kinetics.lifetimes_of_kinds_s(level)
        long_state = np.flatnonzero(graph.switches & (graph.levels == level))[-1]
        n_ends_seen = made @ ((graph.sources == long_state) | (graph.targets == long_state))
        are_alike = long_s < priors.LEAST_SPEED_OF_BRIEF_DWELLS * brief_s
        if brief_s < shortest_s or are_alike or n_ends_seen < 2 * priors.ONE_MOVE:
            return False
    return periods_make_sense(contender)

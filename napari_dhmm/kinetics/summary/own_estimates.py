"""The lifetimes and the rates of each bead from its own trace, worked out for many beads at once."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...threads import in_threads
from ..inference.chains import Recursion, best_rates, marked_among
from ..inference.contenders import Contender
from ..inference.intervals import Intervals, covariance_beside_the_grid
from ..inference.profile import Profile
from ..inference.surfaces import Surfaces
from ..model.graph import is_a_move
from .account import Account, Reported
from .estimates import lifetimes_from
from .population import ln_lifetimes, rates_per_s
from .resolved import resolved_dwells

_BEADS_AT_ONCE = 100  # Their grids still fit in the processor's cache.
NO_RATE = np.array([0, 0, np.nan])[:, None, None]  # The value, low and high of a move that had no chance.


class OwnEstimates(NamedTuple):
    """Those of one bead that switches. A last axis of 3, or a first for the rates, holds value, low and high.

    Attributes
    ----------
    lifetimes_s : (3, 3)
        In the order of ``LIFETIMES``.
    rates_per_s : (3, K, K)
    mean_dwell_s, occupancy : (K,)
    resolved_s : (2, 3)
        The unlooped resolved dwell, and the looped one.
    parameters
        The values of its ``Kinetics`` at its own maximum.
    """

    lifetimes_s: Array
    rates_per_s: Array
    mean_dwell_s: Array
    occupancy: Array
    resolved_s: Array
    n_loops: int
    parameters: Array


def _estimates(account: Account, beads: Sequence[int], own: Intervals) -> list[OwnEstimates]:
    """``own`` holds the intervals of each of these beads."""
    periods, tallies = account.looping_periods, [account.tallies[bead] for bead in beads]
    weights = account.shares_of_the_time(periods)
    own = replace(own, shares_of_the_time=weights)
    times_s = np.array([tally.times_s for tally in tallies])[:, periods].sum(axis=1)
    visited, seen_s = np.array([tally.visited for tally in tallies]), times_s.sum(axis=1, keepdims=True)
    # The posterior's time in a state that the path never visits is shared out.
    occupancy = times_s * visited / np.maximum(np.sum(times_s * visited, axis=1, keepdims=True), 1e-9)

    lifetimes_s = lifetimes_from(own.of(lambda kinetics: ln_lifetimes(kinetics, weights), like_rates=False), seen_s)
    rates = np.where(visited[:, None, :, None], rates_per_s(own, weights), NO_RATE)
    mean_dwell_s = own.kinetics.flows(weights).mean_dwell_s
    mean_dwell_s[~(occupancy * seen_s > mean_dwell_s / 2)] = np.nan  # It was never visited, or never left.
    sums = np.array([tally.resolved for tally in tallies])[:, :, periods].sum(axis=2)
    resolved_s, _ = resolved_dwells(sums[:, None], lifetimes_s, account.timing.shortfall)
    n_loops = np.sum([tally.n_loops for tally in tallies], axis=1).tolist()
    columns = lifetimes_s, rates, mean_dwell_s, occupancy, resolved_s, n_loops, own.kinetics.values
    return [OwnEstimates(*of_a_bead) for of_a_bead in zip(*columns, strict=True)]


def on_the_surfaces(account: Account) -> dict[int, OwnEstimates]:
    """Estimate them for each sound bead that switches, by its number."""
    if (pooled := account.intervals) is None:
        return {}
    beads = _that_switch(account)
    batches = [beads[first : first + _BEADS_AT_ONCE] for first in range(0, len(beads), _BEADS_AT_ONCE)]
    found = in_threads(lambda batch: _estimates(account, batch, pooled.of_each_bead(np.array(batch))), batches)
    return dict(zip(beads, chain.from_iterable(found), strict=True))


def own_estimates(reported: Reported) -> dict[int, OwnEstimates]:
    """Do the same, but with the traces at hand. Over two levels then give each bead its own ratios among the rates."""
    contender, account = reported.contender, reported.account
    if account.intervals is None or account.scheme.n_levels == 2 or len(contender.dataset) == 1:
        return on_the_surfaces(account)
    return {
        bead: _estimates(account, [bead], _with_its_own_ratios(contender, account.intervals, bead))[0]
        for bead in _that_switch(account)
    }


def _that_switch(account: Account) -> list[int]:
    return [bead for bead in np.flatnonzero(account.sound).tolist() if account.tallies[bead].n_moves.any()]


def ln_p_at_own_rates(reported: Reported, estimates: dict[int, OwnEstimates]) -> Array:
    """Give that of each bead's likeliest reading. A bead without ``estimates`` keeps the rates of its decoding."""
    ln_p, kinetics = np.array([decoded.ln_p for decoded in reported.decoded]), reported.contender.kinetics
    if not estimates:
        return ln_p
    values = np.tile(kinetics.values, (len(ln_p), 1))
    values[list(estimates)] = [own.parameters for own in estimates.values()]
    recursion = Recursion(reported.contender.dataset, kinetics.at(values))
    beads = np.concatenate([chains.beads for chains in reported.chains])
    has_them = np.isin(beads, list(estimates))
    ln_p[beads[has_them]] = np.concatenate(list(in_threads(recursion.ln_p, reported.chains)))[has_them]
    return ln_p


def _with_its_own_ratios(contender: Contender, pooled: Intervals, bead: int) -> Intervals:
    """With over two levels the surfaces hold the ratios among the rates, so one bead's are fitted anew."""
    dataset, scheme = contender.dataset, contender.kinetics.scheme
    chains = marked_among(contender.chains, (contender.rates.beads == bead) & ~contender.rates.is_junk)
    held = [name for name in scheme.priors if not is_a_move(name)]
    rates, converged = best_rates(dataset, pooled.kinetics.with_share("inactive", 0), chains, held)
    surfaces = Surfaces.of(dataset, rates.kinetics, chains, rates.ln_evidence).of_beads(np.array([bead]))
    covariance = covariance_beside_the_grid(Contender(rates, chains, None, converged, {}))
    is_free = np.array([name not in held for name in scheme.priors])
    return replace(
        pooled,
        profile=Profile.of_each_bead(surfaces),
        covariance=np.where(np.outer(is_free, is_free), covariance, pooled.covariance),
    )

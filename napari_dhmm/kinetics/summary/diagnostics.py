"""What is said beside the numbers. None of it changes them."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Array
from ...messages.diagnostics import Diagnostic
from .account import Account
from .bead_fit import Fit
from .population import Population, are_cuts

FEW_LOOPS = 10  # With fewer, a lifetime is not known to within a factor of two.


def of_the_pool(account: Account, population: Population, names: Sequence[str]) -> Iterator[Diagnostic]:
    if not account.converged:
        yield Diagnostic("rates_not_converged")
    yield from _of_losses(account, population)
    if not (account.switches and account.intervals):
        return
    if account.intervals.profile.heterogeneous.any():
        yield Diagnostic("heterogeneous")
    if account.scheme.many_beads and not account.scheme.at_equilibrium:
        yield Diagnostic("not_at_equilibrium")
    for quantity, name in (("tau_LF", "tau_lf_s"), ("tau_LB", "tau_lb_s")):
        if np.isnan(population.quantities[name].value) and np.isfinite(population.quantities[name].low):
            yield Diagnostic("only_bounded", {"quantity": quantity})
    if (n_loops := int(sum(tally.n_loops.sum() for tally in account.sound_tallies))) < FEW_LOOPS:
        yield Diagnostic("few_loops", {"n": n_loops})
    switching = [name for name, tally in zip(names, account.tallies, strict=True) if tally.n_moves.any()]
    if len(switching) == 1 < len(names):
        yield Diagnostic("rests_on_one_bead", {"beads": switching})
    yield from _of_kinds_of_dwell(population)
    yield from _of_brief_dwells(account, population, n_loops)


def _of_kinds_of_dwell(population: Population) -> Iterator[Diagnostic]:
    for brief, long in zip(population.components[::2], population.components[1::2], strict=True):
        values: dict[str, object] = {"state": brief.state, "role": "looped" if brief.state else "unlooped"}
        for name, kind in (("brief", brief), ("long", long)):
            lifetime = kind.lifetime_s
            values |= {f"{name}_weight": kind.weight.value, f"{name}_s": (lifetime.value, lifetime.low, lifetime.high)}
        code = "not_exponential" if brief.strong else "may_not_be_exponential"
        yield Diagnostic(code, values | {"mean": "tau_LB" if brief.state else "tau_LF"})


def _of_brief_dwells(account: Account, population: Population, n_loops: int) -> Iterator[Diagnostic]:
    dwells_s, model = population.mean_dwell_s, account.model
    correlation_s = max(model.correlation_time_s, model.dt_s)
    if np.any(dwells_s < 10 * correlation_s):
        yield Diagnostic("near_correlation_time", {"lifetime_s": np.nanmin(dwells_s), "correlation_s": correlation_s})
    active = [tally for tally in account.sound_tallies if tally.n_moves.any()]
    implied_moves = sum(np.sum(tally.times_s[account.looping_periods] / dwells_s) for tally in active)
    if 2 * (sum(tally.n_moves.sum() for tally in active) + 2) < implied_moves:  # The 2 spares small counts.
        looped_s = sum(tally.timeline.durations_s @ tally.timeline.looped for tally in active)
        values = {"n": n_loops, "loop_s": looped_s / max(n_loops, 1), "share": 1 - population.occupancy[0]}
        yield Diagnostic("unseen_dwells", values)


def _of_losses(account: Account, population: Population) -> Iterator[Diagnostic]:
    n_lost = sum(tally.leaves for tally in account.sound_tallies)
    share, dwell = (population.quantities[name] for name in ("loops_ending_in_loss", "mean_looped_dwell_s"))
    if are_cuts(population.quantities):
        yield Diagnostic("loops_end_in_loss", {"n": n_lost, "share": share.value, "dwell_s": dwell.value})
    elif n_lost >= max(3, len(account.sound_tallies) / 4) and population.occupancy[0] == 1:
        yield Diagnostic("lost_without_loops", {"n": n_lost})
    elif n_lost:
        yield Diagnostic("beads_lost", {"n": n_lost})


def of_a_bead(fit: Fit, *, unlooped_is_known: bool, alone: bool) -> Iterator[Diagnostic]:
    if fit.verdict == "no_transitions":
        if fit.looped_fraction > 0:
            yield Diagnostic("stayed_looped")
        elif not unlooped_is_known:
            yield Diagnostic("one_state")
        code = "openings_that_would_show" if fit.looped_fraction > 0 else "loops_that_would_show"
        yield Diagnostic(code, {"depth": fit.loop_depth, "briefest_s": fit.briefest_loop_s})
    elif not alone and fit.n_events < FEW_LOOPS:
        yield Diagnostic("few_loops_of_its_own", {"n": FEW_LOOPS})


def of_the_fields(fits: list[Fit], fields: Array) -> Iterator[Diagnostic]:
    """The fields watch one molecule, so they should agree far better than their intervals."""
    (first, second), both = fits, np.isfinite(fields[..., 0]).all(axis=0)
    if not (first.model and second.model and both.any()):
        return
    agreement = float(np.mean((first.states[both] > 0) == (second.states[both] > 0)))
    pairs = ((first.tau_lf, second.tau_lf_interval), (first.tau_lb, second.tau_lb_interval))
    differences = {
        "verdicts": first.verdict != second.verdict,
        "lifetimes": any(value < low or value > high for value, (low, high) in pairs),
        f"states ({1 - agreement:.0%} of frames)": agreement < 0.9,
    }
    if found := [name for name, differ in differences.items() if differ]:
        yield Diagnostic("fields_disagree", {"differences": " and ".join(found), "agreement": agreement})

"""What is said beside the numbers. None of it changes them."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...messages.diagnostics import Diagnostic
from ...messages.names import state_name
from .account import Account
from .bead_fit import Fit
from .population import Population, are_cuts

FEW_LOOPS = 10  # With fewer, a lifetime is not known to within a factor of two.


def of_the_pool(account: Account, population: Population) -> Iterator[Diagnostic]:
    if not account.converged:
        yield Diagnostic("rates_not_converged")
    yield from _of_losses(account, population)
    if not (account.switches and account.intervals):
        return
    if account.intervals.profile.heterogeneous.any():
        yield Diagnostic("heterogeneous")
    if account.scheme.many_beads and not account.scheme.at_equilibrium:
        yield Diagnostic("not_at_equilibrium")
    if (n_loops := int(sum(tally.n_loops.sum() for tally in account.sound_tallies))) < FEW_LOOPS:
        yield Diagnostic("few_loops", {"n": n_loops})
    yield from of_kinds_of_dwell(population)


def of_kinds_of_dwell(population: Population) -> Iterator[Diagnostic]:
    if population.quantities["unseen_dwells_decide"].value == 1:  # The answer itself says so then.
        return
    for brief, long in zip(population.components[::2], population.components[1::2], strict=True):
        values: dict[str, object] = {"state": state_name(brief.state, len(population.occupancy))}
        for name, kind in (("brief", brief), ("long", long)):
            lifetime = kind.lifetime_s
            values |= {f"{name}_weight": kind.weight.value, f"{name}_s": (lifetime.value, lifetime.low, lifetime.high)}
        if brief.strong:
            yield Diagnostic("not_exponential", values)


def _of_losses(account: Account, population: Population) -> Iterator[Diagnostic]:
    n_lost = sum(tally.leaves for tally in account.sound_tallies)
    share, dwell = (population.quantities[name] for name in ("loops_ending_in_loss", "mean_looped_dwell_s"))
    if are_cuts(population.quantities):
        yield Diagnostic("loops_end_in_loss", {"n": n_lost, "share": share.value, "dwell_s": dwell.value})
    elif n_lost >= max(3, len(account.sound_tallies) / 4) and population.occupancy[0] == 1:
        yield Diagnostic("lost_without_loops", {"n": n_lost})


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

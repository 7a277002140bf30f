"""Reasons to doubt a fit."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from ...arrays import Array
from ...messages.diagnostics import Diagnostic
from ..evidence import SLIGHT_SHARE
from ..inference.estimate import Estimate
from ..learning.pooled_beads import PooledBead, PooledBeads
from ..learning.selection import MIN_RMS_GAP
from ..model.detection import MIN_SEEN
from .bead_fit import Fit, Tally
from .loss import are_cuts
from .population import Population

FEW_LOOPS = 10  # With fewer, a lifetime is not known to within a factor of two.


def of_the_rates(estimate: Estimate, population: Population, tallies: list[Tally]) -> Iterator[Diagnostic]:
    pooling, model, dwells_s = estimate.pooling, estimate.model, estimate.graph.mean_dwell_s
    if not (estimate.rates_converged and pooling.converged):
        yield Diagnostic("rates_not_converged")
    if pooling.heterogeneous.any():
        yield Diagnostic("heterogeneous")
    if pooling.start is not None and len(tallies) > 1:
        yield Diagnostic("not_at_equilibrium")
    for quantity, name in (("tau_LF", "tau_lf_s"), ("tau_LB", "tau_lb_s")):
        if np.isnan(population.quantities[name].value):
            yield Diagnostic("only_bounded", {"quantity": quantity})
    if (n_loops := round(sum(tally.n_loops for tally in tallies))) < FEW_LOOPS:
        yield Diagnostic("few_loops", {"n": n_loops})
    for brief, long in zip(population.components[::2], population.components[1::2], strict=True):
        values = {"state": brief.state, "role": estimate.graph.roles[brief.state].name.lower()}
        for name, kind in (("brief", brief), ("long", long)):
            lifetime = kind.lifetime_s
            values |= {f"{name}_weight": kind.weight.value, f"{name}_s": (lifetime.value, lifetime.low, lifetime.high)}
        code = "not_exponential" if brief.strong else "may_not_be_exponential"
        yield Diagnostic(code, {**values, "mean": "tau_LB" if brief.state else "tau_LF"})
    if dwells_s.min() < MIN_SEEN * (correlation_s := max(model.correlation_time_s, model.dt_s)):
        yield Diagnostic("near_correlation_time", {"lifetime_s": dwells_s.min(), "correlation_s": correlation_s})
    implied_moves = pooling.p_active @ [np.sum(tally.times_s / dwells_s) for tally in tallies]
    if 2 * (sum(tally.n_moves for tally in tallies) + 2) < implied_moves:  # The 2 spares small counts.
        loop_s = sum(tally.looped_s for tally in tallies) / max(n_loops, 1)
        yield Diagnostic("unseen_dwells", {"n": n_loops, "loop_s": loop_s, "share": 1 - population.occupancy[0]})


def of_single_beads(
    estimate: Estimate, population: Population, beads: list[PooledBead], tallies: list[Tally], sound: Array
) -> Iterator[Diagnostic]:
    """Whether the result hangs on one bead, or on which level a bead was taken to be at."""
    switching = [pooled.bead.name for pooled, tally in zip(beads, tallies, strict=True) if tally.n_moves]
    if len(switching) == 1:
        yield Diagnostic("rests_on_one_bead", {"beads": switching})
    else:
        factors = np.exp(estimate.pooling.point[:2] - estimate.pooling.without_each_bead())
        for axis, quantity, name in (
            (1, "tau_LB", "tau_lb_s"),
            (0, "the mean unlooped dwell", "mean_unlooped_dwell_s"),
        ):
            lifetime, at = population.quantities[name], int(np.argmax(np.abs(np.log(factors[:, axis]))))
            if (without_s := lifetime.value * factors[at, axis]) < lifetime.low or without_s > lifetime.high:
                values = {"quantity": quantity, "without_s": without_s, "value_s": lifetime.value}
                yield Diagnostic("hangs_on_one_bead", {"beads": [beads[at].bead.name], **values})
    beads, fractions = list(compress(beads, sound)), np.array([1 - tally.occupancy[0] for tally in tallies])[sound]
    p_unlooped = np.array([pooled.modes[0] for pooled in beads])
    unsure = np.minimum(p_unlooped, 1 - p_unlooped) > SLIGHT_SHARE
    otherwise = np.where(unsure, fractions < 0.5, fractions).mean()
    if abs(otherwise - fractions.mean()) > 2 * SLIGHT_SHARE:
        names = [pooled.bead.name for pooled, doubtful in zip(beads, unsure, strict=True) if doubtful]
        yield Diagnostic(
            "levels_unsure", {"beads": names, "probability": fractions.mean(), "other_probability": otherwise}
        )


def of_doubtful_junk(estimate: Estimate, tallies: list[Tally], looped_throughout: Array) -> Iterator[Diagnostic]:
    """Where beads that stay at a looped level may as well be junk as not, and that matters."""
    p_junk, fractions = estimate.pooling.p_junk, np.array([1 - tally.occupancy[0] for tally in tallies])
    doubtful = looped_throughout & (np.minimum(p_junk, 1 - p_junk) > 2 * SLIGHT_SHARE)
    sure = fractions[~doubtful & (p_junk <= 0.5)]
    if (
        len(sure)
        and (as_loops := (sure.sum() + doubtful.sum()) / (len(sure) + doubtful.sum())) - sure.mean() > SLIGHT_SHARE
    ):
        yield Diagnostic("junk_or_long_loops", {"n": doubtful.sum(), "as_junk": sure.mean(), "as_loops": as_loops})


def of_losses(population: Population, n_lost: int) -> Iterator[Diagnostic]:
    share, dwell = (population.quantities[name] for name in ("loops_ending_in_loss", "mean_looped_dwell_s"))
    if are_cuts(population.quantities):
        yield Diagnostic("loops_end_in_loss", {"n": n_lost, "share": share.value, "dwell_s": dwell.value})
    elif n_lost >= max(3, population.quantities["looping_probability"].n_beads / 4) and population.occupancy[0] == 1:
        yield Diagnostic("lost_without_loops", {"n": n_lost})
    elif n_lost:
        yield Diagnostic("beads_lost", {"n": n_lost})


def of_beads_that_stay(pooled: PooledBeads, sound: Array, tallies: list[Tally]) -> Iterator[Diagnostic]:
    """Where no bead switches, nothing tells a loop from shorter DNA."""
    beads, tallies = list(compress(pooled.beads, sound)), list(compress(tallies, sound))
    after_nm = np.array([one.bead.rms_nm for one in beads])
    before_nm = np.array([one.bead.control_nm or one.model.rms_nm[0] for one in beads])
    shorter = np.array([bool(tally.ends[0] or one.bead.shortened) for one, tally in zip(beads, tallies, strict=True)])
    if not (shorter.any() or pooled.unlooped_is_known) and pooled.reference_nm:
        before_nm[:] = pooled.reference_nm
        shorter[:] = after_nm.mean() < pooled.reference_nm * (1 - MIN_RMS_GAP)
    if shorter.any():
        levels = {"before_nm": before_nm[shorter].mean(), "after_nm": after_nm[shorter].mean()}
        yield Diagnostic("shorter_throughout", {"n": shorter.sum(), **levels})


def of_a_bead(fit: Fit, *, known: bool, alone: bool) -> Iterator[Diagnostic]:
    """The unlooped state may be ``known`` from elsewhere."""
    if fit.verdict == "no_transitions":
        if fit.looped_fraction:
            yield Diagnostic("stayed_looped")
        elif not known:
            yield Diagnostic("one_state")
        code = "openings_that_would_show" if fit.looped_fraction else "loops_that_would_show"
        yield Diagnostic(code, {"depth": fit.loop_depth, "briefest_s": fit.briefest_loop_s})
    elif not alone and fit.n_events < FEW_LOOPS:
        yield Diagnostic("few_loops_of_its_own", {"n": FEW_LOOPS})


def of_the_fields(fits: list[Fit], fields: Array) -> Iterator[Diagnostic]:
    """The fields watch one molecule, so they should agree far better than their intervals."""
    (first, second, *_), both = fits, np.isfinite(fields[:2, :, 0]).all(axis=0)
    if not (first.model and second.model and both.any()):
        return
    agreement = float(np.mean((first.states[both] > 0) == (second.states[both] > 0)))
    pairs = ((first.tau_lf, second.tau_lf_interval), (first.tau_lb, second.tau_lb_interval))
    differences = {
        "verdicts": first.verdict != second.verdict,
        "lifetimes": any(value < low or value > high for value, (low, high) in pairs),
        f"states ({1 - agreement:.0%} of frames)": agreement < 1 - 2 * SLIGHT_SHARE,
    }
    if found := [name for name, differ in differences.items() if differ]:
        yield Diagnostic("fields_disagree", {"differences": " and ".join(found), "agreement": agreement})

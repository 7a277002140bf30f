"""Reasons to doubt a fit, in plain words."""

import numpy as np

from ...arrays import Array
from ..inference.rates import Component
from ..model.step_models import Model
from ..model.steps import Steps
from .bead_fit import Fit

FEW_EVENTS = 10
_NEAR_CORRELATION_TIME = 10
_MOSTLY_SEEN = 0.6
_RMS_MISMATCH = 0.15
_FIELD_AGREEMENT = 0.9


def cautions(fit: Fit, steps: Steps, *, unlooped_known: bool, pooled: bool) -> tuple[str, ...]:
    """For a ``pooled`` bead, what concerns the number and the length of the dwells is said of the pool instead."""
    assert fit.model is not None
    found = []
    for state, expected in enumerate(fit.model.rms_nm):
        rho = steps.rho_nm[(fit.states.ravel() == state) & steps.known]
        if len(rho) > 500 and abs((measured := np.sqrt(np.mean(rho**2))) / expected - 1) > _RMS_MISMATCH:
            found.append(
                f"The step model does not describe this bead: state {state} moves {measured:.0f} nm RMS, the model "
                f"{expected:.0f} nm. Do not trust the result; check the units, or learn the model from the recording."
            )
    if fit.verdict == "no_transitions":
        if fit.looped_fraction > 0:
            found.append("The bead stayed looped throughout, so tau_LB has only a lower bound.")
        elif not unlooped_known:
            found.append("One state throughout, taken as unlooped. A control would tell whether it stayed looped.")
        found.append(what_would_show(fit.loop_depth, fit.briefest_loop_s, looped=fit.looped_fraction > 0))
        return tuple(found)
    if not fit.converged:
        found.append("The fit did not converge; treat its numbers as rough.")
    if pooled:
        if fit.n_events < FEW_EVENTS:
            found.append(f"Under {FEW_EVENTS} loops seen, so its own lifetimes are rough. Quote the pooled ones.")
        return tuple(found)
    for name, value in (("tau_LF", fit.tau_lf), ("tau_LB", fit.tau_lb)):
        if np.isnan(value):
            found.append(f"The data only bound {name}; its interval gives the bound.")
    if fit.n_events < FEW_EVENTS:
        found.append(f"Only {fit.n_events} loop(s) seen, so the lifetimes are rough. Record for longer.")
    found += not_exponential(fit.components)
    implied = fit.states.size * fit.model.dt_s * np.nansum(fit.occupancy / fit.mean_dwell_s)
    return (*found, *brief_dwells(fit.model, fit.mean_dwell_s, int(np.sum(np.diff(fit.states) != 0)), implied))


def what_would_show(depth: float, briefest_s: float, *, looped: bool) -> str:
    visits, change, lifetime = ("Openings", "widen", "tau_LB") if looped else ("Loops", "shorten", "tau_LF")
    return (
        f"{visits} that {change} the range by {depth:.0%} or more would have shown if they lasted over "
        f"{_two_digits(briefest_s)} s. Briefer or slighter ones cannot be measured here, and a bound on {lifetime} "
        "does not count them."
    )


def _two_digits(value: float) -> str:
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")


def not_exponential(components: tuple[Component, ...]) -> list[str]:
    def in_words(own: Component) -> str:
        value, low, high = map(_two_digits, (own.lifetime_s.value, own.lifetime_s.low, own.lifetime_s.high))
        return f"{own.weight.value:.0%} last {value} s ({low}-{high})"

    notes = []
    for brief, long in zip(components[::2], components[1::2], strict=True):
        name, mean = ("looped", "tau_LB") if brief.state else ("unlooped", "tau_LF")
        verdict = "are not exponential" if brief.strong else "may not be exponential (the evidence is weak)"
        notes.append(
            f"Dwells in state {brief.state} ({name}) {verdict}: {in_words(brief)} and {in_words(long)}. {mean} is "
            "their mean, and its interval allows for this. Kinetics that change in time look the same."
        )
    return notes


def brief_dwells(model: Model, mean_dwell_s: Array, n_decoded: float, n_implied: float) -> tuple[str, ...]:
    """``n_decoded`` transitions were seen, and the fitted rates imply ``n_implied``."""
    briefest, correlation = np.fmin.reduce(mean_dwell_s), max(model.correlation_time_s, model.dt_s)
    if briefest < _NEAR_CORRELATION_TIME * correlation:
        return (
            f"A lifetime ({briefest:.2g} s) approaches the bead's correlation time ({correlation:.2g} s). Brief "
            "events are inferred rather than seen, so the lifetimes tend to read too long. The intervals allow for it.",
        )
    if n_decoded + 4 < _MOSTLY_SEEN * n_implied:  # The 4 spares small counts.
        return (
            "Many dwells are too brief to be seen one by one, so the lifetimes lean on the model and may be too long.",
        )
    return ()


def fields_disagree(combined: Fit, separate: list[Fit], fields: Array) -> tuple[str, ...]:
    """The fields watch one molecule, so they should agree far better than their intervals."""
    first, second = separate
    both = np.isfinite(fields[..., 0]).all(axis=0)
    if combined.verdict == "too_short" or not both.any():
        return ()
    agreement = float(np.mean((first.states[both] > 0) == (second.states[both] > 0)))
    apart = any(
        value < low or value > high
        for value, (low, high) in ((first.tau_lf, second.tau_lf_interval), (first.tau_lb, second.tau_lb_interval))
    )
    differences = {
        "their verdicts differ": first.verdict != second.verdict,
        "their lifetimes differ": apart,
        f"they give the same state in only {agreement:.0%} of frames": agreement < _FIELD_AGREEMENT,
    }
    if how := " and ".join(text for text, found in differences.items() if found):
        return (f"The two fields disagree: {how}. See their rows in kinetics.csv, and check the tracking.",)
    return ()

"""Each bead's own result: its path and its lifetimes, from both fields together and from each alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...messages.diagnostics import Diagnostic, has
from ...progress import Progress, silent
from ..bead import FEWEST_POINTS, Bead, deinterleave
from ..inference.chains import RatesAndReadings
from ..inference.climbing import Climber
from ..inference.given import given_chains
from ..model.step_models import Model
from ..model.trend import Trend
from . import adequacy, diagnostics, range_changes
from .account import Reported, profile_of
from .bead_fit import Fit
from .decoding import Decoded
from .own_estimates import ln_p_at_own_rates, own_estimates
from .population import Population
from .resolved import RESOLVED
from .timeline import ALWAYS

_ITERATIONS_FOR_A_FIELD = 3  # Its step models differ from those of both only by the time step.


@dataclass(frozen=True)
class BeadResult:
    """``p_active`` is the probability that the bead can loop. ``outlier`` says why it is not among the others.

    ``strays`` marks, by the name of their flag, the frames that are no looping. ``strays_nm`` gives the RMS in each
    frame of those, and ``misfit`` says how the step models fail the bead, if they do.
    """

    combined: Fit
    fields: list[Fit]
    p_active: float = np.nan
    outlier: Diagnostic | None = None
    strays: dict[str, Array] = field(default_factory=dict)
    strays_nm: Array = field(default_factory=lambda: np.zeros(0))
    misfit: Diagnostic | None = None

    @property
    def is_junk(self) -> bool:
        return self.outlier is not None and self.outlier.code == "junk"

    def or_else(self, other: "BeadResult") -> "BeadResult":
        combined, *fields = (fit.or_else(other.combined) for fit in (self.combined, *self.fields))
        return replace(self, combined=combined, fields=fields)

    def of_points(self, points: slice) -> "BeadResult":
        return replace(
            self,
            combined=self.combined.of_points(points),
            fields=[fit.of_points(points) for fit in self.fields],
            strays={flag: marks[points] for flag, marks in self.strays.items()},
            strays_nm=self.strays_nm[points],
        )


def bead_results(
    beads: Sequence[Bead],
    chosen: Sequence[Reported],
    stairs: Reported | None,
    before_nm: Array,
    measured: adequacy.Displacements,
    said: Sequence[Diagnostic],
    progress: Progress,
) -> list[BeadResult]:
    """``chosen`` is the best account and its rivals. For ``stairs`` and ``before_nm``, see ``range_changes``."""
    best, *rivals = chosen
    account, is_alone = best.account, len(beads) == 1
    is_interlaced = any(len(bead.fields) == 2 for bead in beads)
    by_field = [_of_one_field(beads, best, field) for field in range(2)] if is_interlaced else []
    stays_shorter = range_changes.stays_shorter(account, before_nm)
    components = Population.of_all([one.account for one in chosen]).components if is_alone else ()
    # Among many beads, a doubt about an option hardly touches the rates that each has by itself.
    rivals = [rival for rival in rivals if is_alone or rival.contender.steps is not best.contender.steps]
    own_fits, *rival_fits = (_fits(beads, one) for one in (best, *rivals))
    misfits = adequacy.misfits_of_beads(measured) if beads[0].model else {}

    results = []
    for number, bead in enumerate(beads):
        progress("Decoding", number, len(beads))
        of_its_fields = [fits[bead.name] for fits in by_field if len(bead.fields) == 2]
        combined = _of_all_fields(own_fits[number], bead, best.decoded[number], of_its_fields)
        combined = combined.noting(*range_changes.of_a_bead(number, best, stairs), *_of_dormancy(best.decoded[number]))
        fits = [replace(combined, components=components), *of_its_fields]
        if stays_shorter[number] and account.scheme.n_levels == 1 and bead.control:
            fits = [fit.as_a_loop_throughout(_with_an_unlooped_level(best, number, fit)) for fit in fits]
        for of_a_rival in rival_fits:
            fits = [fit.or_else(of_a_rival[number]) for fit in fits]
        fits = [_withheld_as_in(fit, said) for fit in fits]
        results.append(_result(bead, best, number, fits, misfits.get(number)))
    return results


def own_values(results: Sequence[BeadResult]) -> dict[str, Array]:
    """Collect each bead's own value of the pooled quantities that it has one of."""
    fits = [result.combined for result in results]
    shares = np.array([fit.looped_fraction for fit in fits])
    values = {
        "tau_lf_s": [fit.tau_lf for fit in fits],
        "tau_lb_s": [fit.tau_lb for fit in fits],
        "mean_unlooped_dwell_s": [fit.mean_dwell_s[0] if np.isfinite(fit.tau_lf) else np.nan for fit in fits],
        **{name: [fit.resolved_dwells_s[state].value for fit in fits] for state, name in enumerate(RESOLVED)},
    }
    of_the_active = np.where([result.p_active >= 0.5 for result in results], shares, np.nan)
    of_the_shares = {"looping_probability": shares, "looping_probability_active": of_the_active}
    return {name: np.array(of_beads) for name, of_beads in values.items()} | of_the_shares


def _of_all_fields(fit: Fit, bead: Bead, decoded: Decoded, of_its_fields: list[Fit]) -> Fit:
    if of_its_fields:
        fit = fit.noting(*diagnostics.of_the_fields(of_its_fields, bead.fields))
    if of_its_fields and of_its_fields[0].model:  # The documented model is that of one field.
        fit = replace(fit, model=of_its_fields[0].model, one_chain=decoded.bead.dt_s < bead.dt_s)
    return fit


def _withheld_as_in(fit: Fit, said: Sequence[Diagnostic]) -> Fit:
    if adequacy.fails(said):
        return Fit.not_fitted("misfit", fit.states.shape)
    return fit.without_bounds() if has(said, "too_fast") else fit


def _result(bead: Bead, reported: Reported, number: int, fits: list[Fit], misfit: Diagnostic | None) -> BeadResult:
    """The first of the ``fits`` is that of all fields together."""
    account, decoded, (combined, *of_its_fields) = reported.account, reported.decoded[number], fits
    motion, p_active = account.motions[number], np.nan
    if account.intervals and account.switches:
        p_active = float(account.intervals.profile.classes[0, number])
    strays = {flag: _as_frames(points, decoded.bead, bead).max(axis=0) for flag, points in decoded.strays.items()}
    strays_nm = np.array([np.inf, *motion.strays_nm])[_as_frames(decoded.views, decoded.bead, bead).max(axis=0)]
    return BeadResult(
        combined, of_its_fields or [fits[0].of_its_one_field()], p_active, None, strays, strays_nm, misfit
    )


def _of_dormancy(decoded: Decoded) -> list[Diagnostic]:
    codes_and_times_s = zip(("dormant_until", "dormant_from"), decoded.awake_s, strict=True)
    return [Diagnostic(code, {"time_s": time_s}) for code, time_s in codes_and_times_s if np.isfinite(time_s)]


def _with_an_unlooped_level(reported: Reported, number: int, fit: Fit) -> Model:
    """Put the level of the bead's control above the one level that it shows."""
    contender, account = reported.contender, reported.account
    control, motion = contender.dataset.beads[number].control, account.motions[number]
    assert contender.steps and control and fit.model
    size = motion.effects[0] + np.log(control.rms_nm / motion.model.rms_nm[0])
    unlooped = contender.steps.candidate.emissions.model(fit.model.dt_s, size, *motion.effects[1:])
    return replace(fit.model, states=(*unlooped.states, *fit.model.states))


def _as_frames(values: Array, fitted: Bead, bead: Bead) -> Array:
    """Lay values at the points that were ``fitted`` onto the (n_fields, n) points of the whole trace."""
    per_frame = round(bead.dt_s / fitted.dt_s)
    first = round((fitted.start_s - bead.start_s) / fitted.dt_s)
    whole = np.full((1, len(bead) * per_frame), values[-1])
    whole[0, :first] = values[0]
    whole[0, first : first + len(values)] = values[: whole.size - first]
    return deinterleave(whole) if per_frame == 2 else whole.repeat(len(bead.fields), axis=0)


def _fits(beads: Sequence[Bead], reported: Reported) -> list[Fit]:
    account, estimates = reported.account, own_estimates(reported)
    ln_p, fits = ln_p_at_own_rates(reported, estimates), []
    for number, bead in enumerate(beads):
        fit = _with_its_path(bead, reported, number, ln_p[number] + reported.contender.ln_floor(number))
        if number in estimates:
            fits.append(fit.switching(estimates[number]))
        else:
            fits.append(fit.unchanging(account.tallies[number], account.looping_periods, account.motions[number].model))
    return fits


def _with_its_path(bead: Bead, reported: Reported, number: int, log_likelihood: float) -> Fit:
    account, decoded = reported.account, reported.decoded[number]
    fitted, motion = decoded.bead, account.motions[number]
    idle = strays = np.zeros(0, int)
    if decoded.awake_s != ALWAYS or not account.looping_periods.all():
        is_dormant = (fitted.times_s <= decoded.awake_s[0]) | (fitted.times_s >= decoded.awake_s[1])
        idle = np.flatnonzero(_as_frames(is_dormant | ~account.looping_periods[decoded.periods], fitted, bead)[0])
    if decoded.makeup.strays:
        strays = np.flatnonzero(_as_frames(decoded.views > 0, fitted, bead).any(axis=0))
    first, last = ((time_s - bead.start_s) / bead.dt_s for time_s in (fitted.start_s, fitted.end_s))
    return Fit(
        verdict="looping",
        model=motion.model,
        states=_as_frames(decoded.levels, fitted, bead),
        p_looped=_as_frames(decoded.p_looped, fitted, bead),
        log_likelihood=log_likelihood,
        converged=account.converged,
        anchor_nm=motion.anchor_nm,
        rounding=motion.rounding,
        trend=Trend(tuple(np.linspace(first, last, len(motion.sizes)).tolist()), tuple(motion.sizes.tolist())),
        idle=idle,
        strays=strays,
    )


def _of_one_field(beads: Sequence[Bead], reported: Reported, field: int) -> dict[str, Fit]:
    """Fit one field of each bead alone, as the paper does, starting from the fit of both. The fits are by name."""
    contender, account = reported.contender, reported.account
    alone = [bead.of_field(min(field, len(bead.fields) - 1)) for bead in beads]
    fits = {bead.name: Fit.not_fitted("too_short", (len(bead),)) for bead in alone}
    numbers = [number for number, bead in enumerate(alone) if bead.known_steps.sum() >= FEWEST_POINTS]
    if not numbers:
        return fits
    dataset = replace(contender.dataset, beads=tuple(alone[number].trimmed() for number in numbers))
    if contender.steps:
        likely = contender.steps.candidate.of_readings(contender.rates.weights > 0.1).each_reading()
        places = {number: at for at, number in enumerate(numbers)}
        readings = [(places[bead], makeup, own) for bead, makeup, own in likely if bead in places]
        candidate = replace(contender.steps.candidate, dataset=dataset, kinetics=contender.kinetics)
        seen = Climber((), silent).iterate(candidate.with_readings(readings), _ITERATIONS_FOR_A_FIELD)[0]
        of_the_field = replace(contender, rates=seen.rates, chains=seen.chains(), steps=seen)
    else:
        chains = given_chains(dataset, account.scheme.n_levels)
        of_the_field = replace(contender, rates=RatesAndReadings.of(dataset, contender.kinetics, chains), chains=chains)
    covariance = account.intervals.covariance if account.intervals else None
    reported = Reported.of(of_the_field, profile_of(of_the_field), account.timing, covariance)
    fitted = [alone[number] for number in numbers]
    return fits | {bead.name: fit.of_its_one_field() for bead, fit in zip(fitted, _fits(fitted, reported), strict=True)}

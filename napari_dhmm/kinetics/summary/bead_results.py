"""Each bead's own result: its path and its lifetimes, from both fields together and from each alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...messages.diagnostics import Diagnostic, has
from ...progress import Progress, silent
from ..bead import FEWEST_POINTS, Bead, deinterleave
from ..inference.chains import RatesAndReadings, Recursion
from ..inference.climbing import Climber
from ..inference.given import chain_of
from ..inference.schemes import Contender
from ..model.step_models import Model
from ..model.trend import Trend
from . import adequacy, diagnostics, range_changes
from .account import Account, account_of, intervals_of_one_bead, profile_of
from .bead_fit import Fit
from .decoding import Decoded
from .population import Population

Reported = tuple[Contender, Account, list[Decoded]]
_ITERATIONS_FOR_A_FIELD = 3  # Its step models differ from those of both only by the time step.


@dataclass(frozen=True)
class BeadResult:
    """``p_active`` is the probability that the bead can loop. ``outlier`` says why it is not among the others.

    ``strays`` marks, by the name of their flag, the frames that are no looping. ``strays_nm`` gives their RMS, and
    ``misfit`` says how the step models fail the bead, if they do.
    """

    combined: Fit
    fields: list[Fit]
    p_active: float = np.nan
    outlier: Diagnostic | None = None
    strays: dict[str, Array] = field(default_factory=dict)
    strays_nm: dict[str, float] = field(default_factory=dict)
    misfit: Diagnostic | None = None

    @property
    def is_junk(self) -> bool:
        return self.outlier is not None and self.outlier.code.startswith("junk")


def bead_results(
    beads: Sequence[Bead], chosen: Sequence[Reported], before_nm: Array, said: Sequence[Diagnostic], progress: Progress
) -> list[BeadResult]:
    """``chosen`` is the best account and its rivals. For ``before_nm``, see ``without_protein_nm``."""
    contender, account, decoded = chosen[0]
    n_fields = {len(bead.fields) for bead in beads}
    by_field = [_of_one_field(beads, chosen[0], field) for field in range(2)] if 2 in n_fields else []
    stays_shorter = range_changes.stays_shorter(account, before_nm)
    components = Population.of(account).components if len(beads) == 1 else ()
    results = []
    for number, bead in enumerate(beads):
        progress("Decoding", number, len(beads))
        fit = _fit(bead, chosen[0], number)
        fields = [of_a_field[bead.name] for of_a_field in by_field if len(bead.fields) == 2]
        if fields and fields[0].model:  # The documented model is that of one field.
            fit = replace(fit, model=fields[0].model, one_chain=decoded[number].bead.dt_s < bead.dt_s)
        fit = fit.noting(*diagnostics.of_the_fields(fields, bead.fields)) if fields else fit
        fits = [replace(fit, components=components), *fields]
        for rival in chosen[1:]:
            if len(beads) == 1 or not rival[1].has_the_levels_of(account):
                other = _fit(bead, rival, number)
                fits = [one.or_else(other) for one in fits]
        if stays_shorter[number] and account.scheme.n_levels == 1 and bead.control:
            fits = [one.as_a_loop_throughout(_with_an_unlooped_level(contender, account, number, one)) for one in fits]
        if has(said, "too_fast"):
            fits = [one.without_bounds() for one in fits]
        if has(said, "slow_motion"):
            fits = [Fit.not_fitted("misfit", one.states.shape) for one in fits]

        is_known = bool(np.isfinite(before_nm[number])) or account.scheme.n_levels > 1
        notes = [*range_changes.of_a_bead(decoded[number], account.motions[number]), *_of_dormancy(decoded[number])]
        notes += (
            diagnostics.of_a_bead(fits[0], unlooped_is_known=is_known, alone=len(beads) == 1) if fits[0].model else ()
        )
        p_active = (
            float(account.intervals.profile.classes[0, number]) if account.intervals and account.switches else np.nan
        )
        if p_active < (1 - account.p_junk[number]) / 2:
            notes.append(Diagnostic("inactive"))
        combined = fits[0].noting(*notes)
        strays = {
            flag: _as_frames(points, decoded[number].bead, bead).any(axis=0)
            for flag, points in decoded[number].strays.items()
        }
        strays_nm = {
            stray.flag: rms_nm
            for stray, rms_nm in zip(decoded[number].chain.kind.strays, account.motions[number].strays_nm, strict=True)
        }
        misfit = (
            adequacy.misfit_of_a_bead(adequacy.displacements(decoded[number], account.motions[number]))
            if bead.model
            else None
        )
        results.append(
            BeadResult(combined, fits[1:] or [fits[0].of_its_one_field()], p_active, None, strays, strays_nm, misfit)
        )
    return results


def _of_dormancy(decoded: Decoded) -> list[Diagnostic]:
    codes_and_times_s = zip(("dormant_until", "dormant_from"), decoded.awake_s, strict=True)
    return [Diagnostic(code, {"time_s": time_s}) for code, time_s in codes_and_times_s if np.isfinite(time_s)]


def _with_an_unlooped_level(contender: Contender, account: Account, number: int, fit: Fit) -> Model:
    """Put the level of the bead's control above the one level that it shows."""
    control, motion = contender.dataset.beads[number].control, account.motions[number]
    assert contender.steps and control and fit.model
    size = motion.effects[0] + np.log(control.rms_nm / motion.model.rms_nm[0])
    unlooped = contender.steps.candidate.emissions.model(fit.model.dt_s, size, *motion.effects[1:])
    return replace(fit.model, states=(*unlooped.states, *fit.model.states))


def _as_frames(values: Array, fitted: Bead, bead: Bead) -> Array:
    """Lay values at the points that were ``fitted`` onto the (n_fields, n) points of the whole trace."""
    per_frame = round(bead.dt_s / fitted.dt_s)
    first = round((fitted.start_s - bead.start_s) / fitted.dt_s)
    whole = values[np.clip(np.arange(len(bead) * per_frame) - first, 0, len(values) - 1)][None]
    return deinterleave(whole) if per_frame == 2 else whole.repeat(len(bead.fields), axis=0)


def _fit(bead: Bead, reported: Reported, number: int) -> Fit:
    contender, account, (decoded, motion) = *reported[:2], (reported[2][number], reported[1].motions[number])
    fitted, tally = decoded.bead, account.tallies[number]
    times_s = fitted.times_s
    is_idle = (
        (times_s <= decoded.awake_s[0])
        | (times_s >= decoded.awake_s[1])
        | ~account.looping_periods[decoded.chain.periods]
    )
    first, last = (np.array([fitted.start_s, fitted.end_s]) - bead.start_s) / bead.dt_s
    fit = Fit(
        verdict="looping",
        model=motion.model,
        states=_as_frames(decoded.levels, fitted, bead),
        p_looped=_as_frames(decoded.p_looped, fitted, bead),
        log_likelihood=decoded.ln_p + contender.ln_floor(number),
        converged=account.converged,
        anchor_nm=motion.anchor_nm,
        rounding=motion.rounding,
        trend=Trend(tuple(np.linspace(first, last, len(motion.sizes)).tolist()), tuple(motion.sizes.tolist())),
        idle=np.flatnonzero(_as_frames(is_idle, fitted, bead)[0]),
        strays=np.flatnonzero(_as_frames(decoded.views > 0, fitted, bead).any(axis=0)),
    )
    if not (account.intervals and account.sound[number] and tally.n_moves.any()):
        return fit.unchanging(tally, account.looping_periods, motion.model)
    own = intervals_of_one_bead(contender, account.intervals, number)
    at_its_own_rates = Recursion(contender.dataset, own.kinetics).smooth(decoded.chain).ln_p
    fit = replace(fit, log_likelihood=at_its_own_rates + contender.ln_floor(number))
    return fit.switching(tally, account.looping_periods, own, account.shares_of_the_time(account.looping_periods))


def _of_one_field(beads: Sequence[Bead], reported: Reported, field: int) -> dict[str, Fit]:
    """Fit one field of each bead alone, as the paper does, starting from the fit of both. The fits are by name."""
    contender, account, _ = reported
    alone = [bead.of_field(min(field, len(bead.fields) - 1)) for bead in beads]
    fits = {bead.name: Fit.not_fitted("too_short", (len(bead),)) for bead in alone}
    numbers = [number for number, bead in enumerate(alone) if bead.known_steps.sum() >= FEWEST_POINTS]
    if not numbers:
        return fits
    dataset = replace(contender.dataset, beads=tuple(alone[number].trimmed() for number in numbers))
    if contender.steps:
        likely = contender.steps.candidate.of_readings(contender.rates.weights > 0.1).each_reading()
        readings = [(numbers.index(bead), kind, own) for bead, kind, own in likely if bead in numbers]
        candidate = replace(contender.steps.candidate, dataset=dataset, kinetics=contender.kinetics).with_readings(
            readings
        )
        seen = Climber((), silent).iterate(candidate, _ITERATIONS_FOR_A_FIELD)[0]
        of_the_field = replace(contender, rates=seen.rates, chains=seen.chains(), steps=seen)
    else:
        chains = [chain_of(dataset, at, account.scheme.n_levels) for at in range(len(dataset))]
        of_the_field = replace(contender, rates=RatesAndReadings.of(dataset, contender.kinetics, chains), chains=chains)
    covariance = account.intervals.covariance if account.intervals else None
    reported = of_the_field, *account_of(of_the_field, profile_of(of_the_field), covariance)
    return fits | {
        alone[number].name: _fit(alone[number], reported, at).of_its_one_field() for at, number in enumerate(numbers)
    }

"""Find the beads that a given step model does not describe. They get no lifetimes.

A wrong model explains ordinary motion by false switches, so its lifetimes are too short and look precise.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Array, length
from ..messages.diagnostics import Diagnostic
from ..progress import silent
from .bead import Bead
from .learning.pooled_beads import with_given_models, with_learned_models
from .learning.sizes import USUAL_SD
from .model.detection import MIN_SEEN, believable_steps
from .pool import Pool
from .summary.bead_fit import Fit

# In ln of the RMS. Beads on one construct do not differ by this much, and steps vary more than ranges do.
_GROSS = {"range": 5 * USUAL_SD, "step": 10 * USUAL_SD}
_CODES = {"range": "model_mismatch", "step": "model_mismatch_in_steps"}
# Two sound step models give lifetimes that differ by up to this factor.
_SAME_LIFETIME = 1.1
_LIFETIMES = {"tau_lb_s": "tau_LB", "mean_unlooped_dwell_s": "the mean unlooped dwell"}


def misfits(beads: tuple[Bead, ...], insisted: Collection[str], *, can_learn: bool) -> dict[str, Diagnostic]:
    """Say, by the bead's name, why its model does not describe it.

    A gross departure settles it. A slight one may be harmless, so step models are then learned from the beads, if
    they are long enough that one ``can_learn``, to see whether the lifetimes change.
    """
    pool = Pool.of(with_given_models(beads, insisted), silent)
    found: dict[str, Diagnostic] = {}
    slight = False
    for bead, result, sound in zip(beads, pool.results, pool.sound, strict=True):
        # Junk is no part of the pool, and its path there is not its own.
        fit = result.combined if sound else _fitted_alone(bead)
        if not sound and fit.verdict != "looping":
            continue
        for state, measure, rms_nm, model_nm in _measured_and_modelled(bead.fields, fit):
            departure = abs(np.log(rms_nm / model_nm))
            if departure > _GROSS[measure]:
                values = {"state": state, "rms_nm": rms_nm, "model_nm": model_nm}
                found.setdefault(bead.name, Diagnostic(_CODES[measure], values))
            slight |= departure > _GROSS[measure] / 5
    rest = tuple(bead for bead in beads if bead.name not in found)
    if found and rest:
        return found | misfits(rest, insisted, can_learn=can_learn)
    if rest and slight and can_learn and (contradiction := _against_learned_models(pool, beads, insisted)):
        return dict.fromkeys(pool.names, contradiction)
    return found


def _fitted_alone(bead: Bead) -> Fit:
    return Pool.of(with_given_models((bead,), ()), silent).results[0].combined


def _measured_and_modelled(fields: Array, fit: Fit) -> Iterator[tuple[int, str, float, float]]:
    """Yield the RMS range and the RMS step of each state that was seen well enough, beside those of the model."""
    assert fit.model is not None
    fewest_points = 10 * MIN_SEEN * believable_steps(fit.model)
    ranges_nm = length(fields)[:, :-1]
    steps_nm = length(np.diff(fields, axis=1))
    for state, step_model in enumerate(fit.model.states):
        inside = (fit.states[:, :-1] == state) & np.isfinite(steps_nm)
        if inside.sum() > fewest_points:
            modelled = step_model.equilibrium
            modelled_step_nm = modelled.rms_nm * np.sqrt(2 * (1 - modelled.lag_one_correlation))
            yield state, "range", _rms(ranges_nm[inside]), modelled.rms_nm
            yield state, "step", _rms(steps_nm[inside]), modelled_step_nm


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _against_learned_models(given: Pool, beads: tuple[Bead, ...], insisted: Collection[str]) -> Diagnostic | None:
    """Say which lifetime lies outside the interval that the beads' own step models give, if one does."""
    without_models = tuple(replace(bead, model=None) for bead in beads)
    learned = Pool.of(with_learned_models(without_models, None, insisted, None, silent), silent, each_bead=False)
    for name, quantity in _LIFETIMES.items():
        own, claimed = learned.population.quantities[name], given.population.quantities[name]
        # Where there is only a bound, that bound is the claim.
        least_s, most_s = (claimed.value,) * 2 if np.isfinite(claimed.value) else (claimed.low, claimed.high)
        agrees = most_s * _SAME_LIFETIME > own.low and least_s < own.high * _SAME_LIFETIME
        if np.isfinite(own.value) and not agrees:
            return Diagnostic("model_contradicted", {"quantity": quantity})
    return None

"""The objective, and its maximum by expectation-maximisation (Method, equation 8).

    objective = sum over beads of ln(sum over its readings of evidence) + ln prior of the shared parameters

A reading's evidence is the likelihood of its steps times the prior of its own parameters, integrated over those by
Laplace's method. The E-step runs each reading's chain once. The M-step is one Newton step in all parameters.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...threads import in_threads, over_batches
from ..model import priors
from ..model.densities import StepTables
from ..model.emissions import Makeup, Named
from .calculus import with_each_nudged
from .candidates import Candidate, Readings
from .chains import Chains, Counts, RatesAndReadings, Recursion

_NUDGE = 1e-6
_LONGEST_STEP = {"hardness": 0.7, "mobility": 0.5, "hardness per size": 1.0, "mobility per size": 0.5}
_PACE = 0.85  # Of a Newton step. At a hard wall the true curvature is more than the scores' outer products say.
_LONGEST_OTHER_STEP, _LONGEST_STEP_OF_A_RATE = 0.2, 1.5


def _named(candidate: Candidate, readings: Readings, nudge: float | None) -> tuple[Named, Named]:
    """Give the shared parameters and the readings' own, each as (n_readings, n_sets).

    The first set is as they are. With a ``nudge``, each further set has one parameter a little larger.
    """
    values, n_own = candidate.emissions.values, len(readings.makeup.names)
    nudges = np.zeros((len(values) + n_own, 1))
    if nudge:
        nudges = with_each_nudged(nudges[:, 0], nudge).T
    shared = np.array(list(values.values()))[:, None, None] + nudges[:-n_own, None]
    own = readings.own.T[..., None] + nudges[-n_own:, None]
    return dict(zip(values, shared, strict=True)), dict(zip(readings.makeup.names, own, strict=True))


def _slopes(nudged: Array) -> Array:
    """Differentiate along the last axis, by the shared parameters and then by a reading's own."""
    slopes = nudged[..., 1:] - nudged[..., :1]
    slopes *= 1 / _NUDGE
    return slopes


@dataclass(frozen=True)
class _Passed:
    """What the E-step gives for readings of one makeup. Every array has a row for each.

    The reading's own parameters have been eliminated (the Schur complement): they would move by ``own_step``, less
    ``response`` times any step of the shared ones. That would gain about ``promise``.
    """

    ln_p: Array
    ln_weight: Array
    counts: Counts
    gradient: Array
    information: Array
    raw_gradient: Array
    own_step: Array
    response: Array
    promise: Array
    size_variance: Array


def _chains(candidate: Candidate, readings: Readings, shared: Named, own: Named) -> tuple[Chains, StepTables, Array]:
    """Work out the step densities of one batch. Also return their tables and their descriptions."""
    dataset, emissions, makeup, beads = candidate.dataset, candidate.emissions, readings.makeup, readings.beads
    traits, n_levels = dataset.traits.of_beads(beads), 1 if makeup.junk else emissions.n_levels
    descriptions = emissions.describe(shared, own, makeup, traits, int(candidate.n_segments(readings[:1])[0]))
    roams = [*[None] * n_levels, *(stray.roams for stray in makeup.strays)]
    tables = StepTables.of(descriptions[..., 0], dataset.all_steps, beads, traits, roams)
    return Chains.of(dataset, makeup, beads, *tables.densities(n_levels)), tables, descriptions


def _pass_over(candidate: Candidate, readings: Readings, recursion: Recursion) -> _Passed:
    shared_values, own_values = _named(candidate, readings, _NUDGE)
    chains, tables, descriptions = _chains(candidate, readings, shared_values, own_values)
    columns = recursion.transitions(chains).columns.astype(int)
    ln_p, posterior, counts = recursion.smooth(chains, rows=np.where(columns < len(chains.densities), columns, -1))
    by_description, of_descriptions = tables.derivatives(chains.densities, posterior)

    # The chain rule takes the derivatives from the descriptions to the parameters.
    slopes = _slopes(descriptions)
    flat = len(readings), -1, slopes.shape[-1]
    gradient = (by_description.reshape(len(readings), 1, -1) @ slopes.reshape(flat))[:, 0]
    information = slopes.reshape(flat).swapaxes(1, 2) @ (of_descriptions @ slopes).reshape(flat)

    traits = candidate.dataset.traits.of_beads(readings.beads)
    nudged = np.array(list(candidate.emissions.own_residuals(shared_values, own_values, readings.makeup, traits)))
    residuals, residual_slopes = nudged[..., 0].T, _slopes(nudged).swapaxes(0, 1)
    gradient -= (residuals[:, None] @ residual_slopes)[:, 0]
    information += residual_slopes.swapaxes(1, 2) @ residual_slopes

    n_shared = len(candidate.emissions.values)
    shared, own = slice(n_shared), slice(n_shared, None)
    own_information = information[:, own, own] + 1e-3 * np.eye(len(readings.makeup.names))
    own_covariance = np.linalg.inv(own_information)
    own_step = np.einsum("rij,rj->ri", own_covariance, gradient[:, own])
    response = own_covariance @ information[:, own, shared]

    # Laplace's method: the peak of prior times likelihood, times its width.
    ln_prior = sum(prior.ln_peak for prior in candidate.emissions.own_priors(readings.makeup).values())
    ln_weight = ln_prior - np.sum(residuals**2, axis=1) / 2 - np.linalg.slogdet(own_information)[1] / 2
    ln_weight += sum(np.log(stray.tethers) for stray in readings.makeup.strays)
    return _Passed(
        ln_p=ln_p,
        ln_weight=ln_weight,
        counts=counts,
        gradient=gradient[:, shared] - np.einsum("ris,ri->rs", response, gradient[:, own]),
        information=information[:, shared, shared] - information[:, shared, own] @ response,
        raw_gradient=gradient[:, shared],
        own_step=own_step,
        response=response,
        promise=np.sum(own_step * gradient[:, own], axis=1) / 2,
        size_variance=own_covariance[:, 0, 0],
    )


@dataclass(frozen=True)
class Expectation:
    """A candidate, with what one pass over all its readings shows."""

    candidate: Candidate
    passed: Sequence[_Passed]

    @classmethod
    def of(cls, candidate: Candidate) -> "Expectation":
        """Its readings may come in another order than they were given in."""
        recursion, batched = Recursion(candidate.dataset, candidate.kinetics), candidate.in_batches()
        batched.dataset.all_steps  # noqa: B018  Or each thread would lay them out.
        n_points = batched.dataset.lengths[batched.beads].sum()
        passed = over_batches(lambda batch: _pass_over(batched, batch, recursion), batched.readings, n_points)
        return cls(batched, list(passed))

    def by_reading(self, name: str) -> Array:
        return np.concatenate([getattr(passed, name) for passed in self.passed])

    @cached_property
    def rates(self) -> RatesAndReadings:
        groups = self.candidate.readings
        return RatesAndReadings(
            self.candidate.dataset,
            self.candidate.kinetics,
            beads=self.candidate.beads,
            is_junk=np.repeat([readings.makeup.junk for readings in groups], [len(readings) for readings in groups]),
            ln_evidence=self.by_reading("ln_p") + self.by_reading("ln_weight"),
            counts=[passed.counts for passed in self.passed],
        )

    @cached_property
    def _shared_prior(self) -> tuple[Array, Array]:
        """Return the residuals of the shared parameters' prior, and their (n_parameters, n_residuals) slopes."""
        emissions = self.candidate.emissions
        nudged = with_each_nudged(np.array(list(emissions.values.values())), _NUDGE)
        named = dict(zip(emissions.values, nudged.T, strict=True))
        residuals = np.transpose(list(emissions.shared_residuals(named)))
        return residuals[0], (residuals[1:] - residuals[0]) / _NUDGE

    @cached_property
    def ln_prior_of_the_steps(self) -> float:
        spread = _ln_prior_of_size_sd(self.candidate.emissions.size_sd)
        return float(spread - np.sum(self._shared_prior[0] ** 2) / 2)

    @property
    def objective(self) -> float:
        return self.rates.objective + self.ln_prior_of_the_steps

    @property
    def gradient_with_own_held(self) -> Array:
        """Return the gradient by the shared parameters of the steps."""
        residuals, slopes = self._shared_prior
        return self.rates.weights @ self.by_reading("raw_gradient") - slopes @ residuals

    def chains(self) -> list[Chains]:
        """Work out the densities again and keep them, for what depends on the rates alone."""

        def of_a_batch(number: int) -> Chains:
            readings = self.candidate.readings[number]
            chains = _chains(self.candidate, readings, *_named(self.candidate, readings, nudge=None))[0]
            return replace(chains, ln_weights=self.passed[number].ln_weight)

        return list(in_threads(of_a_batch, range(len(self.passed))))

    def improved(self) -> Candidate:
        """Take the M-step."""
        emissions, kinetics, weights = self.candidate.emissions, self.candidate.kinetics, self.rates.weights
        residuals, slopes = self._shared_prior
        gradient = weights @ self.by_reading("gradient") - slopes @ residuals
        information = np.tensordot(weights, self.by_reading("information"), 1) + slopes @ slopes.T
        step = _shortened(_PACE * np.linalg.solve(information + np.eye(len(gradient)), gradient), emissions.values)
        values = dict(zip(emissions.values, (np.array(list(emissions.values.values())) + step).tolist(), strict=True))
        moved = self.with_own_improved(step)

        gradient, information = self.rates.derivatives
        rates_step = np.clip(np.linalg.solve(information, gradient), -_LONGEST_STEP_OF_A_RATE, _LONGEST_STEP_OF_A_RATE)
        emissions = replace(emissions, values=values, size_sd=self._size_sd(moved))
        moved = replace(moved, emissions=emissions, kinetics=kinetics.at(kinetics.values + rates_step))
        return moved.centred_on(int(np.argmax(weights))) if emissions.is_alone else moved

    def with_own_improved(self, shared_step: Array | None = None) -> Candidate:
        """Move only the readings' own parameters, to where they are best after this step of the shared ones."""
        improved = []
        for readings, passed in zip(self.candidate.readings, self.passed, strict=True):
            step = _PACE * passed.own_step - (0 if shared_step is None else passed.response @ shared_step)
            improved.append(replace(readings, own=readings.own + _shortened(step, readings.makeup.names)))
        return replace(self.candidate, readings=tuple(improved))

    def _size_sd(self, moved: Candidate) -> float:
        if moved.emissions.is_alone:
            return priors.SIZE_SD
        sizes = moved.sizes
        prior = self.candidate.emissions.own_priors(Makeup())["size"]
        weights = self.rates.weights * ~self.rates.is_junk * (1 - prior.p_outlier(sizes))
        squares = weights @ (sizes**2 + self.by_reading("size_variance")) + priors.SIZE_SD_BEADS * priors.SIZE_SD**2
        return float(np.clip(np.sqrt(squares / (weights.sum() + priors.SIZE_SD_BEADS)), *priors.SIZE_SD_LIMITS))


def _ln_prior_of_size_sd(sd: float) -> float:
    """It is as if some more beads had shown the usual SD."""
    ratio = priors.SIZE_SD / sd
    return priors.SIZE_SD_BEADS * float(np.log(ratio) - (ratio**2 - 1) / 2)


def _shortened(step: Array, names: Iterable[str]) -> Array:
    """Far from the maximum a Newton step can overshoot, so each row is scaled down until no part of it is too long."""
    longest = np.array([_LONGEST_STEP.get(name, _LONGEST_OTHER_STEP) for name in names])
    return step / np.maximum(np.abs(step / longest).max(axis=-1, keepdims=True), 1)

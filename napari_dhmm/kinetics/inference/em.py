"""The objective, and its maximum by expectation-maximisation (Method, equation 8).

    objective = sum over beads of ln(sum over its readings of evidence) + ln prior of the shared parameters

A reading's evidence is the likelihood of its steps times the prior of its own parameters, integrated over those by
Laplace's method. The E-step runs each reading's chain once. The M-step is one Newton step in all parameters.
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...threads import in_threads
from ..dataset import Dataset
from ..model import priors
from ..model.densities import StepTables
from ..model.emissions import Emissions, Makeup, Named
from ..model.transitions import Kinetics
from .calculus import with_each_nudged
from .chains import Chain, Counts, RatesAndReadings, Recursion
from .recursions import weights_of_the_densities

_NUDGE = 1e-6
_AT_ONCE = 64  # Readings. The tables of more would only fill the memory.
_LONGEST_STEP = {"hardness": 0.7, "mobility": 0.5, "hardness per size": 1.0, "mobility per size": 0.5}
_PACE = 0.85  # Of a Newton step. At a hard wall the true curvature is more than the scores' outer products say.
_LONGEST_OTHER_STEP, _LONGEST_STEP_OF_A_RATE = 0.2, 1.5


@dataclass(frozen=True)
class Readings:
    """Readings of one ``makeup``. Each has its bead's number, and a row of ``own`` in the order of its names."""

    makeup: Makeup
    beads: Array
    own: Array

    def __len__(self) -> int:
        return len(self.beads)

    def __getitem__(self, chosen: Array | slice) -> "Readings":
        return Readings(self.makeup, self.beads[chosen], self.own[chosen])

    def named(self, row: int) -> dict[str, float]:
        return dict(zip(self.makeup.names, self.own[row].tolist(), strict=True))


@dataclass(frozen=True)
class Candidate:
    """A value for every parameter of one graph, and for those of each reading."""

    dataset: Dataset
    emissions: Emissions
    kinetics: Kinetics
    readings: tuple[Readings, ...]

    def each_reading(self) -> Iterator[tuple[int, Makeup, dict[str, float]]]:
        """Yield the bead's number, the makeup and the own parameters of each, in the order of all arrays by reading."""
        for readings in self.readings:
            for row, bead in enumerate(readings.beads.tolist()):
                yield bead, readings.makeup, readings.named(row)

    def with_readings(self, listed: Iterable[tuple[int, Makeup, dict[str, float]]]) -> "Candidate":
        by_makeup: dict[Makeup, list[tuple[int, list[float]]]] = {}
        for bead, makeup, own in listed:
            by_makeup.setdefault(makeup, []).append((bead, [own[name] for name in makeup.names]))
        grouped = []
        for makeup, rows in by_makeup.items():
            beads, own_values = zip(*rows, strict=True)
            together = Readings(makeup, np.array(beads), np.array(own_values))
            grouped += [together[first : first + _AT_ONCE] for first in range(0, len(together), _AT_ONCE)]
        return replace(self, readings=tuple(grouped))

    def of_readings(self, chosen: Array) -> "Candidate":
        return self.with_readings(one for one, is_chosen in zip(self.each_reading(), chosen, strict=True) if is_chosen)

    def of_beads(self, beads: Container[int]) -> "Candidate":
        return self.with_readings(reading for reading in self.each_reading() if reading[0] in beads)

    def centred_on(self, reading: int) -> "Candidate":
        """Put the shared levels at those of one reading. No step density changes."""
        listed = list(self.each_reading())
        size = listed[reading][2]["size"]
        centred = self.with_readings((bead, makeup, own | {"size": own["size"] - size}) for bead, makeup, own in listed)
        return replace(centred, emissions=self.emissions.with_sizes(self.emissions.sizes + size))

    def with_its_openness(self) -> "Candidate":
        """Work out anew how often the gate is open, which the iterations hold fixed."""
        openness = self.emissions.model(self.dataset.dt_s).openness
        return replace(self, kinetics=replace(self.kinetics, openness=openness))


@dataclass(frozen=True)
class _Linearised:
    """The descriptions and the priors' residuals of some readings, and their derivatives.

    Those are by the shared parameters and then by a reading's own, and have the shape (n_readings, n_parameters, ...).
    """

    descriptions: Array
    description_slopes: Array
    residuals: Array
    residual_slopes: Array

    @classmethod
    def of(cls, candidate: Candidate, readings: Readings) -> "_Linearised":
        emissions, makeup = candidate.emissions, readings.makeup
        beads = [candidate.dataset.beads[bead] for bead in readings.beads]
        shared_values = np.tile(list(emissions.values.values()), (len(readings), 1))
        values = np.hstack([shared_values, readings.own])
        nudged = values + with_each_nudged(np.zeros(values.shape[1]), _NUDGE)[:, None]
        columns = list(np.moveaxis(nudged, -1, 0))
        shared: Named = dict(zip(emissions.values, columns, strict=False))
        own: Named = dict(zip(makeup.names, columns[len(shared) :], strict=True))
        descriptions = emissions.describe(shared, own, makeup, beads)
        residuals = np.stack(list(emissions.own_residuals(shared, own, makeup, beads)), axis=-1)
        return cls(descriptions[0], _slopes(descriptions), residuals[0], _slopes(residuals))


def _slopes(nudged: Array) -> Array:
    return (nudged[1:] - nudged[0]).swapaxes(0, 1) / _NUDGE


@dataclass(frozen=True)
class _Passed:
    """What the E-step gives for readings of one makeup. Every array has a row for each.

    The reading's own parameters have been eliminated (the Schur complement): they would move by ``own_step``, less
    ``response`` times any step of the shared ones. That would gain about ``promise``.
    """

    ln_p: Array
    ln_weight: Array
    counts: Sequence[Counts]
    gradient: Array
    information: Array
    raw_gradient: Array
    own_step: Array
    response: Array
    promise: Array
    size_variance: Array


def _chain(
    candidate: Candidate, readings: Readings, tables: StepTables, row: int
) -> tuple[Chain, list[priors.Roaming | None]]:
    """Return the chain of one reading, and for each of its step densities how it roams."""
    number, makeup = int(readings.beads[row]), readings.makeup
    bead, n_levels = candidate.dataset.beads[number], 1 if makeup.junk else candidate.emissions.n_levels
    roams = [*[None] * n_levels, *(stray.roams for stray in makeup.strays)]
    densities, gates = tables.densities(row, bead, roams, n_levels)
    return Chain(number, makeup, densities, gates, candidate.dataset.periods_of(bead)), roams


def _tables(candidate: Candidate, readings: Readings, linearised: _Linearised) -> StepTables:
    return StepTables.of(linearised.descriptions, [candidate.dataset.beads[bead] for bead in readings.beads])


def _pass_over(candidate: Candidate, readings: Readings, recursion: Recursion) -> _Passed:
    linearised = _Linearised.of(candidate, readings)
    tables = _tables(candidate, readings, linearised)

    def of_a_reading(row: int) -> tuple[float, Counts, Array, Array]:
        chain, roams = _chain(candidate, readings, tables, row)
        ln_p, posterior, counts = recursion.smooth(chain)
        weights = weights_of_the_densities(chain.densities, recursion.transitions(chain).columns, posterior)
        return ln_p, counts, *tables.derivatives(row, candidate.dataset.beads[chain.bead], roams, weights)

    ln_p, counts, by_description, of_descriptions = zip(*in_threads(of_a_reading, range(len(readings))), strict=True)

    # The chain rule takes the derivatives from the descriptions to the parameters.
    slopes, residual_slopes = linearised.description_slopes, linearised.residual_slopes
    flat_slopes = slopes.reshape(*slopes.shape[:2], -1)
    gradient = np.einsum("rpd,rd->rp", flat_slopes, np.reshape(by_description, (len(readings), -1)))
    gradient -= np.einsum("rpd,rd->rp", residual_slopes, linearised.residuals)
    weighted = np.array(of_descriptions) @ np.moveaxis(slopes, 1, -1)
    information = flat_slopes @ weighted.reshape(len(readings), -1, slopes.shape[1])
    information += residual_slopes @ residual_slopes.swapaxes(1, 2)

    n_shared = len(candidate.emissions.values)
    shared, own = slice(n_shared), slice(n_shared, None)
    own_information = information[:, own, own] + 1e-3 * np.eye(len(readings.makeup.names))
    own_covariance = np.linalg.inv(own_information)
    own_step = np.einsum("rij,rj->ri", own_covariance, gradient[:, own])
    response = own_covariance @ information[:, own, shared]

    # Laplace's method: the peak of prior times likelihood, times its width.
    ln_prior = sum(prior.ln_peak for prior in candidate.emissions.own_priors(readings.makeup).values())
    ln_prior += sum(np.log(stray.tethers) for stray in readings.makeup.strays)
    ln_weight = ln_prior - np.sum(linearised.residuals**2, axis=1) / 2 - np.linalg.slogdet(own_information)[1] / 2
    return _Passed(
        ln_p=np.array(ln_p),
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
        recursion = Recursion(candidate.dataset, candidate.kinetics)
        return cls(candidate, [_pass_over(candidate, readings, recursion) for readings in candidate.readings])

    def by_reading(self, name: str) -> Array:
        return np.concatenate([getattr(passed, name) for passed in self.passed])

    @cached_property
    def rates(self) -> RatesAndReadings:
        groups = self.candidate.readings
        return RatesAndReadings(
            self.candidate.dataset,
            self.candidate.kinetics,
            beads=np.concatenate([readings.beads for readings in groups]),
            is_junk=np.repeat([readings.makeup.junk for readings in groups], [len(readings) for readings in groups]),
            ln_evidence=self.by_reading("ln_p") + self.by_reading("ln_weight"),
            counts=[counts for passed in self.passed for counts in passed.counts],
        )

    @cached_property
    def _shared_prior(self) -> tuple[Array, Array]:
        """Return the residuals of the shared parameters' prior, and their (n_parameters, n_residuals) slopes."""
        emissions = self.candidate.emissions
        nudged = with_each_nudged(np.array(list(emissions.values.values())), _NUDGE)
        residuals = np.column_stack(
            list(emissions.shared_residuals(dict(zip(emissions.values, nudged.T, strict=True))))
        )
        return residuals[0], (residuals[1:] - residuals[0]) / _NUDGE

    @property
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

    def chains(self) -> list[Chain]:
        """Work out the densities again and keep them, for what depends on the rates alone."""
        chains = []
        for readings, passed in zip(self.candidate.readings, self.passed, strict=True):
            tables = _tables(self.candidate, readings, _Linearised.of(self.candidate, readings))
            for row, ln_weight in enumerate(passed.ln_weight.tolist()):
                chains.append(replace(_chain(self.candidate, readings, tables, row)[0], ln_weight=ln_weight))
        return chains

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
        sizes = np.concatenate([readings.own[:, 0] for readings in moved.readings])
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

"""The one way to a 95% interval, for any function of the rates (Method, equations 11 and 12).

It is the profile likelihood on the surfaces, widened once for what those hold fixed and for the model's own error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import lambertw, stdtrit

from ...arrays import Array
from ..model import priors
from ..model.transitions import Kinetics
from .calculus import covariance, with_each_nudged
from .chains import RatesAndReadings
from .contenders import Contender
from .em import Expectation
from .profile import Profile
from .region import DROP_95, Z_95

# From kinetics with leading axes to ln of some quantities, or to their log-odds, along one more axis.
Quantities = Callable[[Kinetics], Array]

_NUDGE_OF_A_RATE, _NUDGE_OF_A_STEP = 0.02, 0.002


def covariance_beside_the_grid(contender: Contender) -> Array:
    """Return the covariance of the rates' parameters that the surfaces leave out.

    That is their covariance with everything free, less that with only the grid's three directions free. Both come from
    the observed information.
    """
    kinetics = contender.kinetics
    information = _observed_information(contender)
    n_rates = len(kinetics.values)
    with_all_free = covariance(information)[:n_rates, :n_rates]
    is_inactive = np.array([name == "inactive" for name in kinetics.scheme.priors], float)
    directions = np.vstack([kinetics.factor_directions, *([is_inactive] if is_inactive.any() else [])])
    on_the_grid = covariance(directions @ information[:n_rates, :n_rates] @ directions.T)
    return with_all_free - directions.T @ on_the_grid @ directions


def _observed_information(contender: Contender) -> Array:
    """Differentiate the gradient, by the rates' parameters and then by those that shape the levels."""
    kinetics, seen = contender.kinetics, contender.steps
    nudged = with_each_nudged(kinetics.values, _NUDGE_OF_A_RATE)[1:]
    gradients = [RatesAndReadings.of(contender.dataset, kinetics.at(values), contender.chains) for values in nudged]
    of_the_rates = np.array([contender.rates.derivatives[0] - found.derivatives[0] for found in gradients])
    of_the_rates = (of_the_rates + of_the_rates.T) / (2 * _NUDGE_OF_A_RATE)
    if seen is None:  # A given model counts as exact.
        return of_the_rates

    emissions = seen.candidate.emissions
    names = [name for name in emissions.values if name == "size" or name.startswith("depth")]
    columns = [list(emissions.values).index(name) for name in names]

    def gradient(**changes: float) -> Array:
        moved = replace(emissions, values=emissions.values | changes)
        found = Expectation.of(replace(seen.candidate, dataset=contender.dataset, emissions=moved, kinetics=kinetics))
        return np.r_[found.rates.derivatives[0], found.gradient_with_own_held[columns]]

    here = gradient()
    rows = np.array([here - gradient(**{name: emissions.values[name] + _NUDGE_OF_A_STEP}) for name in names])
    mixed, of_the_levels = np.hsplit(rows / _NUDGE_OF_A_STEP, [len(kinetics.values)])
    return np.block([[of_the_rates, mixed.T], [mixed, (of_the_levels + of_the_levels.T) / 2]])


@dataclass(frozen=True)
class Intervals:
    """The intervals of one profile.

    Attributes
    ----------
    covariance
        What the surfaces leave out; see ``covariance_beside_the_grid``.
    resolving_s
        The time that it takes to see a dwell. It is None for a given step model, which counts as exact.
    shares_of_the_time
        How much each period weighs in the quantities that will be asked for. By default all weigh alike.
    """

    profile: Profile
    covariance: Array
    resolving_s: float | None
    shares_of_the_time: Array | None = None

    @cached_property
    def model_error(self) -> Array:
        """Return the SD of ln of a rate that a learned step model leaves (equation 12)."""
        if self.resolving_s is None:
            return np.zeros(())
        flows = self.kinetics.flows(self.shares_of_the_time)
        unseen = np.minimum(self.resolving_s / np.minimum(flows.mean_dwell_s[..., 0], flows.tau_lb_s), 2)
        return np.hypot(priors.MODEL_ERROR, priors.ERROR_OF_UNSEEN_DWELLS * unseen)

    @cached_property
    def error_of_a_brief_kind(self) -> Array:
        """Return the SD of ln of the number of switches, where some dwells are far briefer than their level's mean."""
        unseen = np.zeros(())
        if self.resolving_s is None:
            return unseen
        for level in self.kinetics.scheme.two_kinds:
            brief_s, _ = self.kinetics.lifetimes_of_kinds_s(level, self.shares_of_the_time)
            unseen = np.maximum(unseen, self.kinetics.factor(f"brief {level}") * -np.expm1(-self.resolving_s / brief_s))
        return priors.ERROR_OF_UNSEEN_DWELLS * unseen

    @property
    def kinetics(self) -> Kinetics:
        return self.profile.kinetics

    @cached_property
    def on_the_grid(self) -> Kinetics:
        forming, breaking = map(self.profile.region.unbounded_axis, (0, 1))
        return self.profile.surfaces.grid.kinetics.scaled(
            *np.broadcast_arrays(forming[..., :, None], breaking[..., None, :])
        )

    def of(self, quantities: Quantities, like_rates: Array | bool = True) -> Array:
        """Return the (..., n, 3) value, low and high of n quantities, on the scale on which they are given.

        The error of one that is not ``like_rates`` is like a lifetime's, with its longer tail above.
        """
        values = quantities(self.kinetics)[..., None]
        grids = np.moveaxis(quantities(self.on_the_grid), -1, 0)
        profiled = np.moveaxis(self.profile.region.extremes(grids[..., None]), 0, -2)
        margins = np.hypot(self._widened(profiled, values), self.other_margins(quantities, like_rates))
        return np.concatenate([values, values + margins * [-1, 1]], axis=-1)

    def _widened(self, limits: Array, values: Array) -> Array:
        """Turn profile limits into margins. A spread between beads rests on few of them, hence Student's t."""
        margins = np.maximum((limits - values) * [-1, 1], 0)
        if self.profile.heterogeneous.any():
            margins *= stdtrit(max(self.profile.n_active, 2), 0.975) / Z_95
        return margins

    def other_margins(self, quantities: Quantities, like_rates: Array | bool = True) -> Array:
        """Return the (..., n, 2) margins, below and above, from all that is not on the surfaces (the delta method)."""
        kinetics, profile, nudge = self.kinetics, self.profile, 1e-5
        nudged = quantities(kinetics.at(with_each_nudged(kinetics.values, nudge))).swapaxes(-1, -2)
        gradients = (nudged[..., 1:] - nudged[..., :1]) / nudge
        of_counts = margins_of_a_count(np.sum(gradients @ self.covariance * gradients, axis=-1))
        of_counts = np.where(np.reshape(like_rates, (-1, 1)), of_counts, of_counts[..., ::-1])

        by_factor = gradients @ kinetics.factor_directions.T
        variances = np.sum(by_factor**2, axis=-1) * self.model_error[..., None] ** 2
        # A miscounted brief dwell moves both factors alike, and leaves the time in each level as it is.
        variances += (by_factor.sum(axis=-1) * self.error_of_a_brief_kind[..., None]) ** 2
        if profile.spread.any() and not profile.heterogeneous.any():  # Beads may differ by less than can be shown.
            variances += by_factor**2 @ profile.spread**2 / profile.n_active
        return np.hypot(of_counts, Z_95 * np.sqrt(variances)[..., None])

    def of_beads(self, beads: Array) -> "Intervals":
        """Estimate from these beads alone. What is not on the surfaces stays as all of them have shown it."""
        return replace(self, profile=Profile.of(self.profile.surfaces.of_beads(beads)))

    def of_each_bead(self, beads: Array) -> "Intervals":
        """Estimate from each of these beads alone. What is asked of the result has a first axis of beads."""
        return replace(self, profile=Profile.of_each_bead(self.profile.surfaces.of_beads(beads)))


def margins_of_a_count(variances: Array) -> Array:
    """Return the (..., 2) margins in ln, below and above a rate that rests on 1 / variance events.

    Next to no events still bound a rate from above, which a symmetric margin would not.
    """
    variances = np.clip(variances, 1e-9, 300)
    argument = -np.exp(-1 - DROP_95 * variances)
    margins = np.abs(np.log(-np.stack([lambertw(argument).real, lambertw(argument, -1).real], axis=-1)))
    # Not every variance is that of a count, so a moderate one is given its symmetric margin at the least.
    return np.maximum(margins, Z_95 * np.sqrt(np.minimum(variances, 0.5))[..., None])

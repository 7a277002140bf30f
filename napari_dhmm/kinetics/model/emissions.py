"""Which step density each state of each bead has (Method, equations 2 and 3).

Seven numbers, its *description*, make the standard step into that of one state at one time: a size, a mobility, a
hardness, two for its centre and two for its oval. Each is a sum of parameters that all beads share and of the bead's
own. Mobility and hardness follow the size along one straight line for all states, so that two states of the same range
are alike in everything, and the shape of the steps cannot decide what a range is called.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from ...arrays import Array
from ..all_steps import Traits
from ..step_kinds import ADDED_ERROR, PACE
from . import priors
from .distributions import Normal
from .priors import Stray
from .standard_step import wall_steps
from .step_models import Model

SIZE, MOBILITY, HARDNESS, CENTRE_X, CENTRE_Y, OVAL_1, OVAL_2 = range(7)  # The parts of a description.
# A size that changes steadily is constant within each segment of a trace. A large change takes more of them.
FEW_SEGMENTS, MANY_SEGMENTS, _LARGE_TREND = 6, 30, 0.03
TRENDS = tuple(f"trend {degree}" for degree in range(1, len(priors.TREND) + 1))
PLACE = ("centre x", "centre y", "oval 1", "oval 2")
_BLURRING_OF_THE_WALL = 10.0  # An error of a tenth of the mean square makes it half as steep.

# Parameters by their names. The values may be arrays that broadcast together.
Named = Mapping[str, Array]


def trend_basis(shares_of_the_time: Array) -> Array:
    """Evaluate Legendre polynomials that are shifted to be 0 at the start, along a new last axis."""
    values = legvander(2 * shares_of_the_time - 1, len(TRENDS))
    return (values - legvander(-1.0, len(TRENDS)))[..., 1:]


@cache
def _trend_by_segment(n_segments: int) -> Array:
    return trend_basis((np.arange(n_segments) + 0.5) / n_segments)


@dataclass(frozen=True)
class Makeup:
    """What a bead is taken to be: ``junk`` or sound, and with these ``strays``."""

    junk: bool = False
    strays: tuple[Stray, ...] = ()

    def with_stray(self, stray: Stray, own: dict[str, float]) -> tuple["Makeup", dict[str, float]]:
        """Also rename the ``own`` parameters of its other strays, which are numbered anew."""
        return self._with_strays(sorted((*self.strays, stray), key=repr), own)

    def without_stray(self, stray: Stray, own: dict[str, float]) -> tuple["Makeup", dict[str, float]]:
        return self._with_strays([other for other in self.strays if other is not stray], own)

    def _with_strays(self, strays: list[Stray], own: dict[str, float]) -> tuple["Makeup", dict[str, float]]:
        changed, values = replace(self, strays=tuple(strays)), dict(own)
        for stray in set(strays) & set(self.strays):
            values |= {new: own[old] for new, old in zip(changed.names_of(stray), self.names_of(stray), strict=True)}
        return changed, values

    def priors(self, size_sd: float) -> dict[str, Normal]:
        """Give the prior of each of the bead's own parameters, by its name."""
        usual_size = Normal(0.0, size_sd, priors.ODD_SIZES, priors.ODD_SIZE_SD)
        found = {
            "size": priors.JUNK_SIZE if self.junk else usual_size,
            "mobility": priors.OWN_MOBILITY,
            "hardness": priors.OWN_HARDNESS,
            "centre x": priors.ANCHOR,
            "centre y": priors.ANCHOR,
            "oval 1": priors.OVAL,
            "oval 2": priors.OVAL,
            **dict(zip(TRENDS, priors.TREND, strict=True)),
        }
        for stray in self.strays:
            of_the_stray = (stray.size, stray.centre, stray.centre, stray.oval, stray.oval)
            found |= dict(zip(self.names_of(stray), of_the_stray, strict=True))
        return found

    def names_of(self, stray: Stray) -> list[str]:
        number = self.strays.index(stray)
        return [f"{name} of stray {number}" for name in ("size", "centre x", "centre y", "oval 1", "oval 2")]

    @cached_property
    def names(self) -> list[str]:
        return list(self.priors(priors.SIZE_SD))


@dataclass(frozen=True)
class Emissions:
    """The parameters of the step densities that all beads share.

    Attributes
    ----------
    values
        By name: the ``size`` of the unlooped level in ln nm, the ``depth`` of each further level under the last, and
        the others of ``shared_priors``.
    dt_s
        The time step for which the mobility holds.
    size_sd
        By how much sound beads differ in size.
    reference_nm
        The RMS of other beads on the same DNA without protein, or NaN.
    is_alone
        Whether there is only one bead. Its size and its trend are then all its own.
    """

    values: dict[str, float]
    dt_s: float
    size_sd: float = priors.SIZE_SD
    reference_nm: float = np.nan
    is_alone: bool = False

    @classmethod
    def first_guess(cls, size: float, mobility: float, hardness: float, dt_s: float) -> "Emissions":
        values = {name: prior.mean for name, prior in shared_priors(n_levels=1).items()}
        return cls(values | {"size": size, "mobility": mobility, "hardness": hardness}, dt_s)

    def own_priors(self, makeup: Makeup) -> dict[str, Normal]:
        return makeup.priors(priors.SIZE_SD_ALONE if self.is_alone else self.size_sd)

    @property
    def n_levels(self) -> int:
        return 1 + sum(name.startswith("depth") for name in self.values)

    @property
    def sizes(self) -> Array:
        """Return ln of each level's RMS in nm, for the typical bead."""
        return self.values["size"] - np.array(_depths(self.values, self.n_levels))

    def with_sizes(self, sizes: Array) -> "Emissions":
        """Put the levels at these sizes, which fall. The line that mobility and hardness follow stays."""
        values = {name: value for name, value in self.values.items() if not name.startswith("depth")}
        change = float(sizes[0] - values["size"])
        values["size"] += change
        values["mobility"] += change * values["mobility per size"]
        values["hardness"] += change * values["hardness per size"]
        depths = {f"depth {level}": float(depth) for level, depth in enumerate(-np.diff(sizes), 1)}
        return replace(self, values=values | depths)

    def describe(self, shared: Named, own: Named, makeup: Makeup, traits: Traits, n_segments: int) -> Array:
        """Describe each step density of some beads, for several sets of the parameters.

        Parameters
        ----------
        shared, own
            Each value broadcasts to (n_beads, n_sets).

        Returns
        -------
        (n_beads, n_densities, n_kinds * n_segments, 7, n_sets)
            Of the densities the levels come first, of which junk has only one, and then the strays. Each kind of step
            has all segments of time in turn.
        """
        coefficients = np.stack([self._trend(shared, own, name) for name in TRENDS], axis=1)
        trend = _trend_by_segment(n_segments) @ coefficients * ~traits.kept[:, None, None]
        mobility = shared["mobility"] + own["mobility"] + np.log(traits.dt_s / self.dt_s)[:, None]
        hardness = shared["hardness"] + own["hardness"]

        # These are each density's size, centre and oval, against those of the bead when it is unlooped.
        depths = _depths(shared, 1 if makeup.junk else self.n_levels)
        zero = np.zeros(())
        departures = [[-depth, depth * shared["flow x"], depth * shared["flow y"], zero, zero] for depth in depths]
        for stray in makeup.strays:
            size, centre_x, centre_y, oval_1, oval_2 = (own[name] for name in makeup.names_of(stray))
            if stray.roams:  # Its centre comes from the trace, and not from the anchor.
                centre_x, centre_y = centre_x - own["centre x"], centre_y - own["centre y"]
            departures.append([size, centre_x, centre_y, oval_1, oval_2])

        n_beads, _, n_sets = trend.shape
        descriptions = np.empty((n_beads, len(departures), n_segments, 7, n_sets))
        for density, (size, *place) in enumerate(departures):
            parts = descriptions[:, density].transpose(2, 1, 0, 3)  # This view is [part, segment, bead, set].
            relative_size = own["size"] + size + trend.swapaxes(0, 1)
            parts[SIZE] = shared["size"] + relative_size
            parts[MOBILITY] = mobility + shared["mobility per size"] * relative_size
            parts[HARDNESS] = hardness + shared["hardness per size"] * relative_size
            for part, name, departure in zip((CENTRE_X, CENTRE_Y, OVAL_1, OVAL_2), PLACE, place, strict=True):
                parts[part] = own[name] + departure
        return _for_each_kind(descriptions, traits)

    def n_segments(self, own_trends: Array, traits: Traits) -> Array:
        """Choose it for each bead, from its own (n_beads, n_trends) coefficients."""
        shared = 0.0 if self.is_alone else np.array([self.values[name] for name in TRENDS])
        is_large = np.abs(shared + own_trends).max(axis=1) > _LARGE_TREND
        return np.where(is_large & ~traits.kept, MANY_SEGMENTS, FEW_SEGMENTS)

    def _trend(self, shared: Named, own: Named, name: str) -> Array:
        return own[name] if self.is_alone else shared[name] + own[name]

    def own_residuals(self, shared: Named, own: Named, makeup: Makeup, traits: Traits) -> Iterator[Array]:
        """Yield the terms of a bead's prior. Each adds minus half of its square to the objective.

        Here and below, the sets of values along the last axis must differ only by nudges.
        """
        # A wider prior's lower peak is mostly made up by its width, which has no gradient here. So the shared slope
        # that widens it is held, or many beads together would resist any slope.
        held = {TRENDS[0]: shared[TRENDS[0]][..., :1]}
        yield from _residuals(self.own_priors(makeup), own, self._trend(held, own, TRENDS[0]))
        if self.is_alone:
            yield self._against_the_reference(shared["size"] + own["size"])
        if np.isfinite(traits.control_nm).any():
            shortening = np.log(traits.control_nm)[:, None] - (shared["size"] + own["size"])
            departure = shortening - shared["compaction"]
            if makeup.junk:  # A protein that shortens sound DNA may shorten junk as much, or less, or not at all.
                departure = np.clip(0, np.minimum(shortening, departure), np.maximum(shortening, departure))
            widening = np.hypot(1, traits.control_error / priors.CONTROL.sd)[:, None]
            yield priors.CONTROL.residual(np.nan_to_num(departure) / widening)
        for stray in makeup.strays:
            size, centre_x, centre_y, oval_1, oval_2 = (own[name] for name in makeup.names_of(stray))
            yield _beyond(size, *stray.sizes)
            departure = np.sqrt(centre_x**2 + centre_y**2 + 2 * (oval_1**2 + oval_2**2))
            yield _beyond(departure, stray.least_departure, np.inf)
            yield _beyond(np.abs(size), stray.least_change, np.inf)

    def shared_residuals(self, shared: Named) -> Iterator[Array]:
        """Yield the terms of the shared parameters' prior."""
        yield from _residuals(shared_priors(self.n_levels, self.is_alone), shared, shared[TRENDS[0]])
        if self.is_alone:
            shift = np.hypot(shared["flow x"], shared["flow y"]) * _depths(shared, self.n_levels)[-1]
            yield _beyond(shift, 0.0, priors.OFF_THE_ANCHOR)
        else:
            yield self._against_the_reference(shared["size"])
        for level in range(1, self.n_levels):
            yield _beyond(shared[f"depth {level}"], priors.LEAST_DEPTH, np.inf)

    def _against_the_reference(self, size: Array) -> Array:
        return priors.REFERENCE.residual(np.nan_to_num(size - np.log(self.reference_nm)))

    def model(self, dt_s: float, size: float = 0.0, mobility: float = 0.0, hardness: float = 0.0) -> Model:
        """Give the levels' step models for a bead with these parameters of its own, or for the typical one."""
        return self.models(np.array([dt_s]), np.array([[size, mobility, hardness]]))[0]

    def models(self, dt_s: Array, effects: Array) -> list[Model]:
        """Give them for many beads. ``effects`` holds the size, the mobility and the hardness of each."""
        values, (size, mobility, hardness) = self.values, effects.T[..., None]
        relative_sizes = self.sizes - values["size"] + size
        mobility = mobility + values["mobility"] + np.log(dt_s[:, None] / self.dt_s)
        steps = wall_steps(
            values["size"] + relative_sizes,
            mobility + values["mobility per size"] * relative_sizes,
            hardness + values["hardness"] + values["hardness per size"] * relative_sizes,
        )
        return [Model(its_dt_s, its_steps) for its_dt_s, its_steps in zip(dt_s.tolist(), steps, strict=True)]


def _for_each_kind(usual: Array, traits: Traits) -> Array:
    """Turn the descriptions of each bead's usual step into those of each of its kinds of step."""
    if traits.is_plain.all():
        return usual
    pace, added_nm2 = (traits.kinds[:, None, :, None, column, None] for column in (PACE, ADDED_ERROR))
    described = np.repeat(usual[:, :, None], traits.kinds.shape[1], axis=2)
    parts = np.moveaxis(described, -2, 0)
    added_share = added_nm2 * np.exp(-2 * parts[SIZE])
    # An error widens the range, dilutes the correlation of a step's two ends, and blurs the wall.
    parts[SIZE] += np.log1p(added_share) / 2
    parts[MOBILITY] = np.log(pace * np.exp(parts[MOBILITY]) + np.log1p(added_share))
    parts[HARDNESS] -= np.log1p(_BLURRING_OF_THE_WALL * added_share)
    return described.reshape(*usual.shape[:2], -1, *usual.shape[-2:])


def shared_priors(n_levels: int, is_alone: bool = False) -> dict[str, Normal]:
    """Give the prior of each shared parameter but the size, which may be any."""
    flow = priors.FLOW_ALONE if is_alone else priors.FLOW
    return {
        "mobility": priors.MOBILITY,
        "mobility per size": priors.MOBILITY_PER_SIZE,
        "hardness": priors.HARDNESS,
        "hardness per size": priors.HARDNESS_PER_SIZE,
        "compaction": priors.COMPACTION,
        "flow x": flow,
        "flow y": flow,
        **dict(zip(TRENDS, priors.TREND, strict=True)),
        **{f"depth {level}": priors.DEPTH for level in range(1, n_levels)},
    }


def _residuals(by_name: Mapping[str, Normal], values: Named, slope: Array) -> Iterator[Array]:
    """Yield each parameter's residual. The ``slope`` of the trend widens the priors of its higher coefficients."""
    nudged = np.array([values[name] for name in by_name])
    for name in TRENDS[1:]:
        widening = np.sqrt(1 + (priors.UNEVEN_PACE / by_name[name].sd * slope) ** 2)
        nudged[list(by_name).index(name)] /= widening
        yield np.copysign(np.sqrt(2 * np.log(widening)), slope)  # A wider prior has a lower peak.
    yield from _on_their_tangents(Normal.side_by_side(by_name.values()), nudged)


def _on_their_tangents(prior: Normal, nudged: Array) -> Array:
    """Turn (n_parameters, ..., n_sets) values into residuals. The sets differ only by nudges, so a tangent does."""
    first, nudge = nudged[..., :1], 1e-6
    here, beside = (prior.residual(values.T).T for values in (first, first + nudge))  # It takes the parameters last.
    residuals = nudged - first
    residuals *= (beside - here) / nudge
    residuals += here
    return residuals


def _depths(shared: Mapping[str, Array] | Mapping[str, float], n_levels: int) -> list[Array]:
    """Return how far each level lies under the unlooped one."""
    depths = [np.zeros(())]
    for level in range(1, n_levels):
        depths.append(depths[-1] + shared[f"depth {level}"])
    return depths


def _beyond(value: Array, lowest: float, highest: float) -> Array:
    return priors.STIFFNESS_OF_LIMITS * (value - np.clip(value, lowest, highest))

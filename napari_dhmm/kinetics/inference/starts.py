"""First guesses: of one level, and of one level more."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array, length
from ..bead import Bead
from ..dataset import Dataset
from ..model import priors
from ..model.emissions import TRENDS, Emissions, Makeup
from ..model.graph import Scheme, move_name
from ..model.transitions import Kinetics
from .candidates import Candidate, Reading
from .climbing import departure
from .em import Expectation
from .windows import Windows

# Levels that are nearer than this take longer to tell apart, as the inverse square of their distance.
_FIRST_DWELL_S, _AT_A_DEPTH = 10.0, 0.17
_RARE = 0.005  # The share of the time that a level is first given, if it is seldom visited.
_SELDOM = 0.05  # A share of the time, too.
_MANY_BEADS, _NEARLY_ON_THE_ANCHOR = 0.4, 0.3
_SIGN_OF_A_FLOW = 0.04, 0.1  # The least shift of a centre, where the beads agree on it and where they scatter.
_BEYOND_NO_FLOW = 5  # Standard deviations of its prior.
_MANY_SWITCHES = 10
_MOST_SIZES_TRIED = 300
_SURELY_APART = 2 * priors.LEAST_DEPTH
_STEADY = dict.fromkeys(TRENDS, 0.0)
_USUAL_SLOPES = {"mobility per size": priors.MOBILITY_PER_SIZE.mean, "hardness per size": priors.HARDNESS_PER_SIZE.mean}


def plain_scheme(dataset: Dataset, n_levels: int) -> Scheme:
    """Make the scheme with no options. While the levels are sought, loops break alike in all periods; see ``ties``."""
    many_beads, loss = len(dataset) > 1, any(bead.leaves for bead in dataset.beads)
    has_junk = many_beads and not dataset.beads[0].model  # With given models, junk has been set aside already.
    ties = frozenset((f"breaking {period}", "breaking 0") for period in range(1, dataset.n_periods))
    return Scheme(n_levels, many_beads, has_junk, loss, n_periods=dataset.n_periods, ties=ties)


def first_kinetics(dataset: Dataset, occupancy: Array, openness: Array, depth: float = np.inf) -> Kinetics:
    n_levels, dwell_s = len(occupancy), _FIRST_DWELL_S * max(_AT_A_DEPTH / depth, 1) ** 2
    ln_rates = np.log(occupancy * n_levels / max(n_levels - 1, 1) / dwell_s)
    named = {move_name(source, target): ln_rates[target] for source, target in np.ndindex(n_levels, n_levels)}
    return Kinetics.of(plain_scheme(dataset, n_levels), named, openness)


def one_level(dataset: Dataset, windows: Sequence[Windows], reference_nm: float) -> Candidate:
    """Put the level where most beads are."""
    size = _commonest(np.array([of_a_bead.usual_size for of_a_bead in windows]))
    mobility = float(np.median([_mobility(bead, dataset) for bead in dataset.beads]))
    hardness = float(np.median([_hardness(bead) for bead in dataset.beads]))
    emissions = Emissions.first_guess(size, mobility, hardness, dataset.dt_s)
    emissions = replace(emissions, reference_nm=reference_nm, is_alone=len(dataset) == 1)
    own = []
    for bead, of_a_bead in zip(dataset.beads, windows, strict=True):
        expected = mobility + priors.MOBILITY_PER_SIZE.mean * (of_a_bead.usual_size - size)
        own.append(dict.fromkeys(Makeup().names, 0.0) | {"mobility": _mobility(bead, dataset) - expected})
    return with_levels(dataset, windows, emissions, np.ones(1), own)


def at_these_levels(dataset: Dataset, windows: Sequence[Windows], sizes: Array) -> Candidate:
    simpler = one_level(dataset, windows, reference_nm=np.nan)
    own = {bead: values for bead, _, values in simpler.each_reading()}
    emissions, occupancy = simpler.emissions.with_sizes(sizes), np.full(len(sizes), 1 / len(sizes))
    return with_levels(dataset, windows, emissions, occupancy, [own[bead] for bead in range(len(dataset))])


def _mobility(bead: Bead, dataset: Dataset) -> float:
    return float(np.log(dataset.dt_s / bead.correlation_time_s))


def _hardness(bead: Bead) -> float:
    """Guess it from the fourth moment of the distance, which is twice the second one squared for a spring."""
    kurtosis = np.nanmean(np.minimum(length(bead.fields) / bead.rms_nm, 3) ** 4)
    return float(np.interp(kurtosis, [1.35, 1.6, 1.8, 2.0], [1.2, -0.3, -1.3, -2.5]))


def _commonest(sizes: Array) -> float:
    """Find the size that has the most others near it. Of two alike, it is the wider."""
    tried = np.sort(sizes)[:: len(sizes) // _MOST_SIZES_TRIED + 1]
    near = np.exp(-(((tried[:, None] - sizes) / (1.5 * priors.SIZE_SD)) ** 2) / 2)
    return float(tried[np.argmax(near.sum(axis=1) + tried)])


def with_levels(
    dataset: Dataset,
    windows: Sequence[Windows],
    emissions: Emissions,
    occupancy: Array,
    own: Sequence[dict[str, float]],
    settled: Container[int] = (),
) -> Candidate:
    """Make a candidate with each bead at every size that it might have. Its other parameters are as in ``own``."""
    emissions = replace(emissions, size_sd=priors.SIZE_SD)
    controls = np.log([bead.control.rms_nm if bead.control else np.nan for bead in dataset.beads])
    if np.isfinite(controls).any():
        compaction = float(np.nanmedian(controls)) - emissions.values["size"]
        emissions = replace(emissions, values=emissions.values | {"compaction": max(compaction, 0.0)})
    deepest = np.max(-np.diff(emissions.sizes)) if len(occupancy) > 1 else np.inf
    kinetics = first_kinetics(dataset, occupancy, np.ones((len(occupancy),) * 2), deepest)
    candidate = Candidate(dataset, emissions, kinetics, ())
    return candidate.with_readings(plain_readings(candidate, windows, own, settled))


def plain_readings(
    candidate: Candidate, windows: Sequence[Windows], own: Sequence[dict[str, float]], settled: Container[int]
) -> Iterator[Reading]:
    """Yield each bead without strays: as junk and at every size at which it might be sound, unless it is settled."""
    levels = candidate.emissions.sizes
    if len(candidate.dataset) == 1:  # A lone bead is the typical one.
        yield 0, Makeup(), own[0] | {"size": 0.0}
        return
    for number, bead in enumerate(candidate.dataset.beads):
        if number in settled:
            yield number, Makeup(), own[number]
            continue
        for size in _likely_sizes(windows[number], levels, bead.insisted):
            yield number, Makeup(), own[number] | {"size": size}
        if not bead.insisted:
            yield number, Makeup(junk=True), own[number] | {"size": windows[number].usual_size - levels[0]}


def _likely_sizes(windows: Windows, levels: Array, is_vouched_for: bool) -> list[float]:
    """A bead that keeps one range may be small and unlooped, or typical and looped. Each is a maximum of its own."""
    if len(levels) == 1:
        return [windows.usual_size - levels[0]]
    usually_at_a_level = [size for size in windows.usual_size - levels if _SURELY_APART / 2 < abs(size) < 0.15]
    widest_is_unlooped = windows.wide_size - levels[0]
    may_be_odd = abs(widest_is_unlooped) >= 0.12
    if is_vouched_for and np.abs(windows.usual_size - levels).min() < priors.SAME_SIZE:
        may_be_odd = False
    return [0.0, *usually_at_a_level, *([widest_is_unlooped] if may_be_odd else [])]


def best_readings(seen: Expectation) -> list[Reading]:
    """List the likeliest reading of each bead."""
    listed = list(seen.candidate.each_reading())
    best = {listed[at][0]: listed[at] for at in np.argsort(seen.rates.ln_evidence).tolist()}
    return [best[bead] for bead in sorted(best)]


def _own_without_strays(readings: Sequence[Reading]) -> list[dict[str, float]]:
    """Give the own parameters of each reading, but for those of its strays."""
    names = Makeup().names
    return [{name: values[name] for name in names} for _, _, values in readings]


def settled_beads(seen: Expectation) -> set[int]:
    """List the beads of a usual size that often switch, which leaves no doubt of what they are or of their size."""
    rates, is_usual = seen.rates, np.abs(seen.candidate.sizes) < priors.SAME_SIZE
    return set(rates.beads[(rates.weights > 0.99) & is_usual & (rates.n_switches > _MANY_SWITCHES)].tolist())


def with_one_more_level(seen: Expectation, windows: Sequence[Windows]) -> Iterator[Candidate]:
    """Guess where a further level might lie, from the ranges that the beads have for a few seconds at a time."""
    dataset, emissions, best = seen.candidate.dataset, seen.candidate.emissions, best_readings(seen)
    levels, settled = emissions.sizes, settled_beads(seen)
    own = _own_without_strays(best)
    if len(levels) == 1:  # One level has had to stand for all by being soft, and by changing with time.
        own = [values | _STEADY | {"hardness": 0.0} for values in own]
        emissions = replace(emissions, values=emissions.values | _USUAL_SLOPES | _STEADY | _flow(windows))
    ranges = [windows[bead].sizes(2)[::2] - values["size"] for bead, _, values in best]
    noise = np.median(np.abs(np.concatenate([np.diff(sizes) for sizes in ranges] + [np.zeros(1)]))) * 1.05
    sizes = np.concatenate(ranges)

    def guess(new_levels: Array, rare: int | None = None) -> Candidate:
        occupancy = np.full(len(new_levels), 1 / len(new_levels))
        if rare is not None:
            occupancy[rare] = 4 * _RARE
        return with_levels(dataset, windows, emissions.with_sizes(new_levels), occupancy, own, settled)

    if len(levels) == 1:
        half_gap = np.sqrt(max(sizes.var() - noise**2, priors.LEAST_DEPTH**2))
        yield guess(levels[0] + np.array([half_gap, -half_gap]))
    else:
        widest_gap = int(np.argmin(np.diff(levels)))
        yield guess(np.insert(levels, widest_gap + 1, levels[widest_gap : widest_gap + 2].mean()))
    narrowest, widest = np.quantile(sizes, [_RARE, 1 - _RARE])
    yield guess(np.append(levels, min(narrowest + noise, levels[-1] - 2 * _SURELY_APART)), rare=-1)
    yield guess(np.insert(levels, 0, max(widest - noise, levels[0] + 2 * _SURELY_APART)), rare=0)
    junk_sizes = np.array([levels[0] + values["size"] for _, makeup, values in best if makeup.junk])
    if len(junk_sizes) and np.abs(levels - (common := _commonest(junk_sizes))).min() > _SURELY_APART:
        yield guess(np.sort(np.append(levels, common))[::-1])


def as_stairs(seen: Expectation, windows: Sequence[Windows]) -> Iterator[Candidate]:
    """Where the shared size changes much with time, guess that it keeps to three or four steady levels instead."""
    candidate, best = seen.candidate, best_readings(seen)
    slope = np.median([candidate.emissions.values[TRENDS[0]] + own[TRENDS[0]] for _, _, own in best])
    if abs(slope) < _SURELY_APART or len(settled_beads(seen)) > len(best) / 2:
        return
    own = [values | _STEADY | {"size": 0.0} for values in _own_without_strays(best)]
    widest, narrowest = np.quantile(np.concatenate([of_a_bead.sizes(8) for of_a_bead in windows]), [0.9, 0.1])
    emissions = replace(candidate.emissions, values=candidate.emissions.values | _STEADY)
    for n_levels in (3, 4):
        stairs = emissions.with_sizes(np.linspace(widest, narrowest, n_levels))
        yield with_levels(candidate.dataset, windows, stairs, np.full(n_levels, 1 / n_levels), own)


def with_strays_as_a_level(seen: Expectation, windows: Sequence[Windows]) -> Candidate | None:
    """Where many beads have a shorter stray that is nearly on their anchor, guess that it is a further level."""
    candidate, levels = seen.candidate, seen.candidate.emissions.sizes
    sizes: dict[int, float] = {}
    readings = []
    for bead, makeup, own in best_readings(seen):
        for stray in () if makeup.junk else makeup.strays:
            size, *place = (own[name] for name in makeup.names_of(stray))
            is_new = np.abs(levels[0] + size - levels).min() > _SURELY_APART
            if size < 0 and is_new and departure(np.array(place)) < _NEARLY_ON_THE_ANCHOR:
                sizes[bead] = max(sizes.get(bead, -np.inf), levels[0] + size)
                makeup, own = makeup.without_stray(stray, own)
        readings.append((bead, makeup, own | _STEADY))
    if len(sizes) < _MANY_BEADS * len(readings):
        return None
    new_levels = np.sort(np.append(levels, _commonest(np.array(list(sizes.values())))))[::-1]
    emissions = candidate.emissions.with_sizes(new_levels)
    emissions = replace(emissions, values=emissions.values | _STEADY)
    return _beside_these_strays(candidate.dataset, windows, emissions, readings)


def split_beside_its_strays(seen: Expectation, windows: Sequence[Windows]) -> Candidate | None:
    """Where many beads have strays beside one level, guess that it stands for two, and that the strays are right."""
    candidate, best = seen.candidate, best_readings(seen)
    if sum(bool(makeup.strays) for _, makeup, _ in best) < _MANY_BEADS * len(best):
        return None
    half_gap = priors.DEPTH.mean / 2
    readings = []
    for bead, makeup, own in best:
        sizes_of_strays = [makeup.names_of(stray)[0] for stray in makeup.strays]
        against_the_wider_level = {name: own[name] - half_gap for name in sizes_of_strays}
        readings.append((bead, replace(makeup, junk=False), own | _STEADY | against_the_wider_level))
    emissions = replace(candidate.emissions, values=candidate.emissions.values | _USUAL_SLOPES | _STEADY)
    emissions = emissions.with_sizes(emissions.sizes[0] + np.array([half_gap, -half_gap]))
    return _beside_these_strays(candidate.dataset, windows, emissions, readings)


def _beside_these_strays(
    dataset: Dataset, windows: Sequence[Windows], emissions: Emissions, readings: Sequence[Reading]
) -> Candidate:
    """Make a candidate from one reading of each bead. Those with strays stay, beside the plain ones of all beads."""
    occupancy = np.full(emissions.n_levels, 1 / emissions.n_levels)
    guess = with_levels(dataset, windows, emissions, occupancy, _own_without_strays(readings))
    return guess.with_readings([*guess.each_reading(), *(reading for reading in readings if reading[1].strays)])


def without_its_rare_levels(seen: Expectation, windows: Sequence[Windows]) -> Iterator[Candidate]:
    """Guess that levels which are seldom visited are no levels, but the strays of a few beads.

    The rarest goes first, then the next as well, and so on. The last guess lacks the rare ones above the commoner.
    """
    candidate = seen.candidate
    occupancy = candidate.kinetics.flows().occupancy
    own = _own_without_strays(best_readings(seen))
    choices = [occupancy > share for share in np.sort(occupancy) if share <= _SELDOM]
    choices.append(np.cumsum(occupancy) > priors.RARELY_UNLOOPED)
    for is_kept in choices:
        if 1 < is_kept.sum() < len(occupancy):
            emissions = candidate.emissions.with_sizes(candidate.emissions.sizes[is_kept])
            yield with_levels(candidate.dataset, windows, emissions, occupancy[is_kept] / occupancy[is_kept].sum(), own)


def without_its_flow(candidate: Candidate) -> Candidate | None:
    """A flow that was guessed is a maximum of its own, whether or not it pays. So guess that there is none."""
    emissions = candidate.emissions
    flow = np.hypot(emissions.values["flow x"], emissions.values["flow y"])
    if emissions.is_alone or flow < _BEYOND_NO_FLOW * priors.FLOW.sd:
        return None
    return replace(candidate, emissions=replace(emissions, values=emissions.values | {"flow x": 0.0, "flow y": 0.0}))


def _flow(windows: Sequence[Windows]) -> dict[str, float]:
    """Guess a lasting flow, if the narrow parts of several beads lie to one side of their anchors."""
    centres = np.array([of_a_bead.narrow.centre for of_a_bead in windows])
    centre = np.median(centres, axis=0)
    by_chance = 3 * np.sqrt(centres.var(axis=0).sum() / len(windows))
    if len(windows) < 3 or np.hypot(*centre) < np.clip(by_chance, *_SIGN_OF_A_FLOW):
        return {}
    flow_x, flow_y = centre / priors.DEPTH.mean
    return {"flow x": flow_x, "flow y": flow_y}

"""First guesses for expectation-maximisation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...threads import in_threads, over_traces
from ..bead import Bead
from ..inference.estimate import SEARCHED_POINTS
from ..model.emissions import Emissions
from ..model.graph import StateGraph
from .em import REACH_PER_EXCURSION, Candidate
from .sizes import USUAL_SD

_RARE = 0.005  # Share of the time, for the first guess of a state that is seldom visited.


def one_state(beads: tuple[Bead, ...]) -> Candidate:
    scales = np.log(list(in_threads(lambda bead: bead.rms_nm, beads)))
    return _from_labels(
        beads, scales - np.median(scales), np.zeros(sum(len(bead.rho_nm) for bead in beads), np.int8), 1
    )


def most_varied(candidate: Candidate) -> Candidate:
    """Of the beads whose range changes most. Guesses are tried on them, and then judged on all."""
    beads = candidate.beads
    order = np.argsort([bead.ln_extremes[0] - _ln_widest(bead) for bead in beads], kind="stable")
    points_before = np.cumsum([0, *(len(beads[at].rho_nm) for at in order[:-1])])
    return candidate.of_beads(np.sort(order[points_before < SEARCHED_POINTS]))


def with_one_more_state(simpler: Candidate) -> Iterator[Candidate]:
    """A fresh guess, each present state split in two, and a rare state below them all, or above a single one."""
    beads, new = simpler.beads, simpler.n_states
    sizes = np.log([simpler.model_of(at).rms_nm[0] / simpler.model.rms_nm[0] for at in range(len(beads))])
    path, lasting = np.concatenate(simpler.posteriors()).argmax(axis=1), _ln_ranges(beads, sizes, 1)
    yield _evenly_spaced(beads, new + 1)
    if 0 < simpler.has_control.sum() < len(beads):
        # The controls of some beads must not hide from the search what the others show without any.
        without_controls = _evenly_spaced(tuple(replace(bead, control=None) for bead in beads), new + 1)
        yield replace(without_controls.refined().next_round().candidate, beads=beads)
    for state in range(new):
        if (in_state := (path == state) & np.isfinite(lasting)).any():
            lower_half = in_state & (lasting < np.percentile(lasting[in_state], [5, 95]).mean())
            yield _from_labels(beads, sizes, np.where(lower_half, new, path), new + 1)
    yield _from_labels(beads, sizes, np.where(lasting < np.nanquantile(lasting, _RARE), new, path), new + 1)
    if new == 1:
        yield _from_labels(beads, sizes, np.where(lasting > np.nanquantile(lasting, 1 - 4 * _RARE), 0, 1), 2)


def for_all(found: Candidate, simpler: Candidate) -> Candidate:
    """A candidate that was found on some beads, applied to all the beads of ``simpler``."""
    known = dict(zip(found.beads, found.effects, strict=True))
    # The other beads start with their widest level unlooped; later rounds place them.
    guesses = {
        bead: np.r_[_ln_widest(bead), before[1:]] for bead, before in zip(simpler.beads, simpler.effects, strict=True)
    }
    offset = np.median([known[bead] - guesses[bead] for bead in known], axis=0)
    effects = np.array([known.get(bead, guesses[bead] + offset) for bead in simpler.beads])
    return replace(found, beads=simpler.beads, effects=effects)


def _ln_widest(bead: Bead) -> float:
    """ln of the range that is presumably unlooped. With a control, the trace itself may never leave its loop."""
    return float((bead.control or bead).ln_extremes[1])


def _ln_ranges(beads: tuple[Bead, ...], scales: Array, per_window: int) -> Array:
    """Of all beads end to end, at the typical bead's size, in windows that are so many times shorter than usual."""
    ranges = [bead.ln_range(max(bead.window // per_window, 8)) for bead in beads]
    return np.concatenate([ln_range - scale for ln_range, scale in zip(ranges, scales, strict=True)])


def _evenly_spaced(beads: tuple[Bead, ...], n_states: int) -> Candidate:
    """States between the extremes of the brief range, with each bead measured by its widest level."""
    scales = np.array([_ln_widest(bead) for bead in beads])
    scales -= np.median(scales)
    brief = _ln_ranges(beads, scales, 4)
    widest, narrowest = np.nanquantile(brief, [1 - _RARE / 2, _RARE / 2])
    if controls := [np.log(bead.control.rms_nm) - at for bead, at in zip(beads, scales, strict=True) if bead.control]:
        widest = np.median(controls)
        narrowest = min(narrowest, widest - 2 * USUAL_SD)
    labels = np.argmin(np.abs(np.nan_to_num(brief)[:, None] - np.linspace(widest, narrowest, n_states)), axis=1)
    return _from_labels(beads, scales, labels, n_states)


def _from_labels(beads: tuple[Bead, ...], scales: Array, labels: Array, n_states: int) -> Candidate:
    """Harmonic states. ``labels`` guesses the state at each point of all beads, end to end."""
    by_bead = np.split(labels, np.cumsum([len(bead.rho_nm) for bead in beads])[:-1])
    every = len(labels) // (2 * SEARCHED_POINTS) + 1

    def of_bead(at: int) -> Array:
        bead, scale = beads[at], np.exp(scales[at])
        own = _harmonic_sums(bead, scale, by_bead[at], n_states, every)
        if bead.control:
            own += _harmonic_sums(bead.control, scale, np.zeros(len(bead.control.rho_nm), int), n_states, every)
        return own

    sums = np.sum(list(over_traces(of_bead, range(len(beads)), max(map(len, by_bead)))), axis=0)
    sums += 1e-6 * sums.sum(axis=0)  # A state that no point was given starts as the average.
    occupancy = np.maximum(sums[:, 3] / sums[:, 3].sum(), _RARE)
    reach_nm = REACH_PER_EXCURSION * float(np.median([bead.farthest_nm for bead in beads]))
    rates_per_s = StateGraph.first_guess(np.ones((n_states, n_states))).rates_per_s * n_states * occupancy
    emissions = Emissions.harmonic(sums[:, :3] / sums[:, 3:], reach_nm)
    return Candidate(beads, emissions, np.outer(scales, [1, 0, 0]), rates_per_s, np.full(n_states, 1 / n_states))


def _harmonic_sums(bead: Bead, scale: float, labels: Array, n_states: int, every: int) -> Array:
    """(K, 4): the sums of r'.r', r.r' and r.r at the typical bead's size, and their number, of ``every`` n-th step."""
    before, after, product = bead.rho_nm[:-1:every], bead.rho_nm[1::every], bead.product_nm2[:-1:every]
    usable = np.isfinite(product) & (np.maximum(before, after) < REACH_PER_EXCURSION * bead.farthest_nm)
    states, terms = labels[:-1:every][usable], (before**2, product, after**2)
    sums = [np.bincount(states, term[usable], n_states) / scale**2 for term in terms]
    return np.column_stack([*sums, np.bincount(states, minlength=n_states)]) / len(bead.fields)

"""First guesses for expectation-maximisation."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..bead import BRIEF_WINDOW_S, LONG_WINDOW_S, Bead
from ..inference.chain import slow_jumps
from ..model.emissions import Shapes
from ..readings import Readings
from .em import REACH_PER_EXCURSION, Candidate, Refined
from .sizes import Spread

_SEARCHED_POINTS = 250_000
_RARE_PERCENT = 0.5
_SHALLOWEST = 0.06  # In ln RMS.


def one_state(beads: tuple[Bead, ...]) -> Candidate:
    scales = np.log([bead.rms_nm for bead in beads])
    effects = np.column_stack([scales - np.median(scales), np.zeros(len(beads))])
    return _from_labels(beads, effects, np.zeros(sum(len(bead.rho_nm) for bead in beads), np.int8), 1)


def most_telling(beads: tuple[Bead, ...]) -> Array:
    """The indices of the beads whose range changes most. Guesses are tried on them, and then judged on all."""
    change = [_widest(bead) - bead.levels[0] for bead in beads]
    order = np.argsort(-np.array(change), kind="stable")
    points_before = np.cumsum([0, *(len(beads[at].rho_nm) for at in order[:-1])])
    return np.sort(order[points_before < _SEARCHED_POINTS])


def with_one_more_state(best: Refined, chosen: Array) -> list[Candidate]:
    """For the ``chosen`` beads: a fresh guess, each present state split in two, and a rare state below them all."""
    size, readings = best.candidate.n_states + 1, best.best[chosen]
    beads = tuple(best.candidate.beads[at] for at in chosen)
    effects = best.candidate.readings.effects[readings]
    path = np.concatenate([best.candidate.posterior(reading).argmax(axis=1) for reading in readings])
    lasting = _ln_ranges(beads, effects[:, 0], LONG_WINDOW_S)
    guesses = [_fresh(beads, effects[:, 1], size)]
    for state in range(size - 1):
        own = (path == state) & np.isfinite(lasting)
        if own.any():
            lower_half = own & (lasting < np.percentile(lasting[own], [5, 95]).mean())
            guesses.append(_from_labels(beads, effects, np.where(lower_half, size - 1, path), size))
    narrowest = lasting < np.nanpercentile(lasting, _RARE_PERCENT)
    return [*guesses, _from_labels(beads, effects, np.where(narrowest, size - 1, path), size)]


def for_all(found: Refined, simpler: Refined) -> Candidate:
    """A candidate that was found on some beads, applied to all the beads of ``simpler``."""
    beads = simpler.candidate.beads
    known = dict(zip(found.candidate.beads, found.candidate.readings.effects[found.best], strict=True))
    before = dict(zip(beads, simpler.candidate.readings.effects[simpler.best], strict=True))
    # The other beads start with their widest level unlooped; later rounds try the other readings.
    guesses = {bead: np.array([_widest(bead), before[bead][1]]) for bead in beads}
    offset = np.median([known[bead] - guesses[bead] for bead in known], axis=0)
    effects = np.array([known.get(bead, guesses[bead] + offset) for bead in beads])
    return replace(found.candidate, beads=beads, readings=Readings.one_each(effects))


def _widest(bead: Bead) -> float:
    """ln of the range that is presumably unlooped. With a control, the trace itself may never leave its loop."""
    return float((bead.control or bead).levels[1])


def _ln_ranges(beads: tuple[Bead, ...], scales: Array, window_s: float) -> Array:
    """Of all beads end to end, at the typical bead's size."""
    return np.concatenate([bead.ln_range(window_s) - scale for bead, scale in zip(beads, scales, strict=True)])


def _fresh(beads: tuple[Bead, ...], mobilities: Array, size: int) -> Candidate:
    """States evenly spaced between the extremes of the brief range, with each bead measured by its widest level."""
    scales = np.array([_widest(bead) for bead in beads])
    scales -= np.median(scales)
    brief = _ln_ranges(beads, scales, BRIEF_WINDOW_S)
    widest, narrowest = np.nanpercentile(brief, [99.8, 0.2])
    if controls := [np.log(bead.control.rms_nm) - at for bead, at in zip(beads, scales, strict=True) if bead.control]:
        widest = np.median(controls)
        narrowest = min(narrowest, widest - _SHALLOWEST)
    labels = np.argmin(np.abs(np.nan_to_num(brief)[:, None] - np.linspace(widest, narrowest, size)), axis=1)
    return _from_labels(beads, np.column_stack([scales, mobilities]), labels, size)


def _from_labels(beads: tuple[Bead, ...], effects: Array, labels: Array, n_states: int) -> Candidate:
    """``labels`` guesses the state at each point of all beads, end to end."""
    sums, ends = np.zeros((n_states, 4)), np.cumsum([len(bead.rho_nm) for bead in beads])
    for bead, scale, own in zip(beads, np.exp(effects[:, 0]), np.split(labels, ends[:-1]), strict=True):
        sums += _harmonic_sums(bead, scale, own, n_states)
        if bead.control:
            sums += _harmonic_sums(bead.control, scale, np.zeros(len(bead.control.rho_nm), int), n_states)
    sums += 1e-6 * sums.sum(axis=0)  # A state that no point was given starts as the average.
    occupancy = sums[:, 3] / sums[:, 3].sum()
    reach_nm = REACH_PER_EXCURSION * float(np.median([bead.farthest_nm for bead in beads]))
    return Candidate(
        beads=beads,
        shapes=Shapes.harmonic(sums[:, :3] / sums[:, 3:], reach_nm),
        readings=Readings.one_each(effects),
        jumps=slow_jumps(n_states, beads[0].dt_s) * n_states * np.maximum(occupancy, _RARE_PERCENT / 100),
        start=np.full(n_states, 1 / n_states),
        spread=Spread(sd=max(float(effects[:, 0].std()), Spread().sd)),
    )


def _harmonic_sums(bead: Bead, scale: float, labels: Array, n_states: int) -> Array:
    """Per state, the sums of r'.r', r.r' and r.r at the typical bead's size, and the number of steps."""
    before, after = bead.rho_nm[:-1], bead.rho_nm[1:]
    usable = np.isfinite(bead.product_nm2[:-1]) & (np.maximum(before, after) < REACH_PER_EXCURSION * bead.farthest_nm)
    states = labels[:-1][usable]
    terms = (before**2, bead.product_nm2[:-1], after**2)
    sums = [np.bincount(states, term[usable], n_states) / scale**2 for term in terms]
    return np.column_stack([*sums, np.bincount(states, minlength=n_states)]) / len(bead.fields)

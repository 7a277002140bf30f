"""Follow beads from field to field, each about its own home, and keep neighbours apart."""

import math

import numpy as np

from ...arrays import Array
from ...compiling import inner, kernel
from ..imaging.windows import Field
from . import states
from .find import LOST_FIELDS, NEW_FIELDS, find, squared_distance
from .pairs import fit_pair
from .refine import AMPLITUDE, SIZE
from .states import State, Work
from .tables import MAX_SHAPES, N_PROBES

_MEMORY_FIELDS, _IMAGE_MEMORY_FIELDS = 200, 50
TRIAL_FIELDS = 100
# Of the sum of two patches' radii. Beads that are nearer than the first take turns; than the second, one fit.
_CROWDED, _CLOSE = 1.15, 0.75
_DISTURBED = 4.0  # Times the probes' usual variance. Noise alone exceeds it in 3 of 1,000 fields.
_CLEARLY = 4.0  # A difference in log-likelihood.
_UNLIKE = 4.5  # Standard deviations of a bead's brightness or size.

_likely_spread = inner(states.likely_spread)


@inner
def _untangle(first: State, second: State, work: Work) -> None:
    """Each of two neighbours gets the position that suits its own range, so a tether's track stays with its anchor."""
    if second.times_missed:
        return
    diameter, reach = work.kinds.layouts[first.kind].diameter_px, work.limits.reach_px
    own, other = (
        _likely_spread(first.spread, first.times_found, reach),
        _likely_spread(second.spread, second.times_found, reach),
    )
    # In log-likelihood: how much better the second position suits the first bead.
    claim = squared_distance(second.fit.xy, second.home) / other - squared_distance(second.fit.xy, first.home) / own
    apart = math.sqrt(squared_distance(first.fit.xy, second.fit.xy))
    if first.times_missed:
        if claim > math.log(own / other) and own < 2 * other:
            second.times_missed = 1
        elif apart < diameter and first.times_missed <= 3:  # The two may have merged.
            second.doubt = (diameter / 8) ** 2
        return
    gain = (
        claim + squared_distance(first.fit.xy, first.home) / own - squared_distance(first.fit.xy, second.home) / other
    )
    if apart < 0.25 * diameter or (gain > _CLEARLY and first.kind != second.kind):
        first.times_missed = second.times_missed = 1
    elif gain > 0 and first.kind == second.kind:
        work.fits[0] = first.fit
        first.fit = second.fit
        second.fit = work.fits[0]
    # A new bead has no range to speak for it, but cannot have changed places with one that is out of reach.
    if abs(gain) < _CLEARLY and (first.times_found > NEW_FIELDS or apart < reach):
        first.doubt = max(first.doubt, apart**2 / (1 + math.exp(abs(gain))) / 2)


@inner
def _remember(bead: State) -> None:
    fit, bead.on_trial = bead.fit, max(bead.on_trial - 1, 0)
    if bead.on_trial:
        return
    bead.times_found += 1
    rate = 1 / min(bead.times_found, _MEMORY_FIELDS)
    bead.spread += rate * (squared_distance(fit.xy, bead.home) - bead.spread)
    bead.step += rate * (squared_distance(fit.xy, bead.xy_before) - bead.step)
    bead.usual_quality += rate * (fit.quality - bead.usual_quality)
    for axis in range(2):
        bead.home[axis] += rate * (fit.xy[axis] - bead.home[axis])
    rate = 1 / min(bead.times_found + 1, _IMAGE_MEMORY_FIELDS)
    for shape in range(MAX_SHAPES):
        change = fit.amounts[shape] - bead.usual_amounts[shape]
        variance = bead.amount_variances[shape] + (0.005 * bead.usual_amounts[AMPLITUDE]) ** 2
        if shape <= SIZE and change**2 > _UNLIKE**2 * variance:  # Another bead has merged with it, or taken its place.
            bead.doubt = max(bead.doubt, (_UNLIKE * fit.error) ** 2)
        bead.usual_amounts[shape] += rate * change
        bead.amount_variances[shape] += rate * (min(change**2, 9 * variance) - bead.amount_variances[shape])


@inner
def _widen_error(bead: State) -> None:
    """Dirt, compression and passers-by disturb whole patches of pixels, and so the position, more than their variance
    tells. The probes show how much; what they always show is the bead's own shape."""
    fit, n_seen = bead.fit, max(bead.times_found, 1)
    rate, stretch, rough = 1 / min(n_seen, _MEMORY_FIELDS), 0.0, 0.0
    for probe in range(N_PROBES):
        power = (fit.probes[probe] - bead.probe_means[probe]) ** 2 / 2
        stretch, rough = stretch + power * (probe < 2), rough + power * (probe >= 2)
    disturbance, limit = (stretch + rough) / 2, _DISTURBED * max(bead.usual_disturbance, fit.residual)
    # A passer-by must not become usual, but a lasting change does.
    share = limit / disturbance if disturbance > limit else 1.0
    for probe in range(N_PROBES):
        bead.probe_means[probe] += rate * math.sqrt(share) * (fit.probes[probe] - bead.probe_means[probe])
    bead.usual_disturbance += rate * (min(disturbance, limit / 2) - bead.usual_disturbance)
    # Blur by motion stretches a bead without displacing it, so the lasting error is judged without the stretch.
    bead.roughness += (share * rough - bead.roughness) / min(n_seen, _IMAGE_MEMORY_FIELDS)
    passing = 2.5 * max(disturbance - limit, 0.0) if n_seen > 3 else 0.0
    fit.error = math.sqrt(fit.unit_error**2 * (max(fit.residual, bead.roughness) + passing) + bead.doubt)


@inner
def _closest(work: Work, bead: State) -> tuple[int, float]:
    """The nearest neighbour that is not lost, and its distance over the sum of the two patches' radii."""
    closest, least, layouts = -1, np.inf, work.kinds.layouts
    for at in range(bead.neighbours[0], bead.neighbours[1]):
        other = work.states[work.neighbours[at]]
        radii = layouts[bead.kind].half_columns + layouts[other.kind].half_columns
        apart = math.sqrt(squared_distance(bead.fit.xy, other.fit.xy)) / radii
        if apart < least and other.times_missed <= LOST_FIELDS:
            closest, least = work.neighbours[at], apart
    return closest, least


@kernel
def follow(
    frames: Array,
    first_rows: Array,
    background: tuple[Array, Array, Array],
    work: Work,
    clusters: tuple[Array, Array],
    fits: Array,
) -> None:
    """Track the beads of these clusters into fits[frame, field, bead], which stay as they are where a bead is lost.

    ``background`` is the level, the weight and the lights. One cluster goes through all frames before the next begins,
    so that its part of the background stays in the processor's cache.
    """
    (level, weight, lights), (starts, members), states = background, clusters, work.states
    for cluster in range(len(starts) - 1):
        beads = members[starts[cluster] : starts[cluster + 1]]
        for index in range(len(frames) * len(first_rows)):
            frame, turn = index // len(first_rows), index % len(first_rows)
            light, first_row = lights[frame, first_rows[turn]], first_rows[turn]
            field, n_turns = Field(frames[frame], level, weight, light, first_row, len(first_rows)), 1
            for at in range(len(beads)):
                bead = states[beads[at]]
                bead.crowded = _closest(work, bead)[1] < _CROWDED and bead.times_missed <= LOST_FIELDS
                bead.xy_before[0], bead.xy_before[1], bead.doubt = bead.fit.xy[0], bead.fit.xy[1], 0.0
                bead.missed_before, n_turns = bead.times_missed, max(n_turns, 1 + bead.crowded)
            # Overlapping beads take two turns, each without the others' latest images; only the last is judged.
            for turns_left in range(n_turns - 1, -1, -1):
                for at in range(len(beads)):
                    if turns_left == 0 or states[beads[at]].crowded:
                        find(field, work, states[beads[at]], turns_left == 0)
                for at in range(len(beads) * (n_turns - 1)):
                    one, (two, apart) = beads[at], _closest(work, states[beads[at]])
                    both_found = apart < _CLOSE and states[one].times_missed + states[two].times_missed == 0
                    if both_found and (one < two or _closest(work, states[two])[0] != one):
                        fit_pair(field, work, one, two, beads)
            for at in range(len(beads)):
                bead = states[beads[at]]
                for other in range(bead.neighbours[0], bead.neighbours[1]):
                    _untangle(bead, states[work.neighbours[other]], work)
            for at in range(len(beads)):
                bead = states[beads[at]]
                if bead.missed_before > LOST_FIELDS:
                    bead.on_trial = TRIAL_FIELDS
                if bead.times_missed:
                    bead.times_missed = bead.missed_before + 1
                else:
                    _remember(bead)
                    _widen_error(bead)
                    fits[frame, turn, beads[at]] = bead.fit

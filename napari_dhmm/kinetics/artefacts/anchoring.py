"""Which dwells in a shorter state are no loops. A loop keeps the bead's anchor and its shape.

In each bead and state, an unknown share of the dwells are artefacts. These are centred elsewhere, or are oval: at one
site throughout, or at a new one each time. The share and the site are summed over a grid. The beads together tell
which shares are usual in a state, so that faint dwells are judged in the light of clear ones.
"""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import softmax

from ...arrays import Array
from ...threads import in_threads, over_traces
from ..evidence import BEYOND_CHANCE
from ..learning.sizes import USUAL_SD
from ..summary.timeline import LONG_GAP_S
from .decoded import Decoded, most_points
from .departures import Departures, offsets, ovals
from .off_centre import NEAREST_SITE, time_off_centre

# The prior of each share. Shorter states are often artefacts throughout, and a false loop does more harm than one
# that is left out.
_SHARES = {0.0: 0.71, 0.1: 0.008, 0.3: 0.008, 0.5: 0.008, 0.7: 0.008, 0.9: 0.008, 1.0: 0.25}
_GRID_STEP = 0.1  # Of the RMS, between sites.
_FEWEST_IN_A_FLOW = 4  # Fewer beads can point the same way by chance.
_FLOW_SCATTER = 0.15  # SD between beads, as a share of the shift.


def off_anchor(beads: Mapping[str, Decoded]) -> dict[str, Array]:
    """By the bead's name, the (n,) points of the dwells that are artefacts."""
    judged = {name: bead for name, bead in beads.items() if bead.has_both}
    each = over_traces(lambda bead: (offsets(bead), ovals(bead)), list(judged.values()), most_points(judged.values()))
    measured = dict(zip(judged, each, strict=True))
    artefact = {name: np.zeros(len(bead.dwell_states), bool) for name, bead in judged.items()}
    for state in range(1, max((bead.states.max() for bead in judged.values()), default=0) + 1):
        dwells = {name: (bead.dwell_states == state) & (bead.counts > 0) for name, bead in judged.items()}
        if names := [name for name in judged if dwells[name].any()]:
            departures = [
                (measured[name][0].only(dwells[name]), measured[name][1].only(dwells[name])) for name in names
            ]
            for name, chances in zip(
                names, _chances(_without_flow([beads[name] for name in names], departures)), strict=True
            ):
                artefact[name][dwells[name]] = chances > 0.5
    points = {
        name: time_off_centre(beads[name], measured[name][0], found) for name, found in artefact.items() if found.any()
    }
    # The ends of a dwell are uncertain, and so is a brief return between two.
    return {
        name: maximum_filter1d(found, round(1.5 * LONG_GAP_S / beads[name].dt_s) | 1) for name, found in points.items()
    }


def _chances(beads: list[tuple[Departures, Departures]]) -> list[Array]:
    """Per bead, the probability that each dwell is an artefact."""
    evidences, if_share = zip(*in_threads(lambda own: _by_share(*own), beads), strict=True)
    prior = np.array(list(_SHARES.values()))
    usual = prior * max(len(beads) / 10, 1)
    shares = softmax(np.log(prior) + evidences, axis=1)
    for _ in range(10):
        shares = (shares + softmax(np.log(usual + shares.sum(axis=0) - shares) + evidences, axis=1)) / 2
    return [own @ chances for own, chances in zip(shares, if_share, strict=True)]


def _by_share(offset: Departures, oval: Departures) -> tuple[Array, Array]:
    """For each of _SHARES: ln of the evidence, and the probability that each dwell is an artefact."""
    axis, shares = np.arange(-1, 1 + _GRID_STEP / 2, _GRID_STEP), np.array(list(_SHARES))[:, None, None]
    grid = axis[:, None] + 1j * axis
    sites = grid[(np.abs(grid) > NEAREST_SITE) & (np.abs(grid) <= 1)]
    ratios = np.concatenate([_site_ratios(offset, sites), _site_ratios(oval, sites)])
    ln_prior = np.log(softmax(-4 * np.abs(np.r_[sites, sites])))  # Near sites are the likelier ones.
    anywhere = np.exp(ln_prior) @ ratios
    # Sites that no dwell favours add next to nothing.
    likely = (ratios > 2).any(axis=1)
    ratios, ln_prior = np.vstack([ratios[likely], anywhere]), np.r_[ln_prior[likely], 0] - np.log(2)
    as_artefact = shares * ratios
    either = 1 - shares + as_artefact
    by_site = np.log(either).sum(axis=2) + ln_prior
    evidences = np.logaddexp.reduce(by_site, axis=1)
    chances = np.einsum("hs,hsv->hv", np.exp(by_site - evidences[:, None]), as_artefact / either)
    evidences[0] = _as_loops(offset) + _as_loops(oval)
    return evidences, chances


def _variances(departures: Departures) -> Array:
    return departures.variances + _GRID_STEP**2 / 6


def _site_ratios(departures: Departures, sites: Array) -> Array:
    """[site, dwell]: the likelihood if the dwell is there, over that if it is a loop."""
    closer = 2 * np.outer(np.conj(sites), departures.values).real - np.abs(sites[:, None]) ** 2
    return np.exp(np.clip(closer / (2 * _variances(departures)), -40, 40))


def _as_loops(departures: Departures) -> float:
    """What ln P gains from the slight departure that all of a bead's loops may share, as real ones do."""
    variances, shared = _variances(departures), USUAL_SD**2 + departures.common_variance
    weights = 1 / np.maximum(variances - departures.common_variance, _GRID_STEP**2 / 6)
    squares, total = np.abs(departures.values) ** 2, weights.sum()
    # Each dwell's variance holds the common one, which counts only once here.
    apart = np.sum(np.log(weights * variances) - squares * (weights - 1 / variances) / 2)
    together = abs(weights @ departures.values) ** 2 / (2 * (total + 1 / shared)) - np.log1p(shared * total)
    return float(apart + together)


def _mean(departures: Departures) -> tuple[complex, float]:
    """And its variance."""
    weights = 1 / _variances(departures)
    return weights @ departures.values / weights.sum(), 1 / weights.sum() + departures.common_variance


def _without_flow(
    beads: list[Decoded], measured: list[tuple[Departures, Departures]]
) -> list[tuple[Departures, Departures]]:
    """A flow pulls a long tether farther than a short one, so all loops lie upstream, in all beads alike."""
    means, variances = np.array([[_mean(kind) for kind in own] for own in measured]).T
    shifts = np.median(means.real, axis=1) + 1j * np.median(means.imag, axis=1)
    tolerance = BEYOND_CHANCE * np.sqrt(variances[0].real + (_FLOW_SCATTER * abs(shifts[0])) ** 2 / 2)
    agreeing = (np.abs(means[0] - shifts[0]) < tolerance) & ((means[0] / (shifts[0] or 1)).real > 0.5)
    shared = agreeing.sum() >= max(_FEWEST_IN_A_FLOW, 3 * len(beads) / 4)
    if abs(shifts[0]) < USUAL_SD / 2 or not (shared or _lean_downstream(beads, shifts[0])):
        return measured

    def corrected(own: Departures, shift: complex) -> Departures:
        scatter = (_FLOW_SCATTER * abs(shift)) ** 2
        return Departures(own.values - shift, own.variances + scatter / 4, own.common_variance + scatter)

    return [(corrected(offset, shifts[0]), corrected(oval, shifts[1])) for offset, oval in measured]


def _lean_downstream(beads: list[Decoded], upstream: complex) -> bool:
    """A flow presses the unlooped bead against the end of its tether, which leaves it a tail upstream."""

    def skew(bead: Decoded) -> tuple[float, float]:
        """And the number of independent points."""
        unlooped, correlation = bead.known & (bead.states == 0), bead.motion[1][0]
        along = ((bead.points[unlooped] - bead.sums.centres[bead.dwell[unlooped]]) * np.conj(upstream)).real
        n = len(along) * (1 - correlation**3) / (1 + correlation**3)
        return np.mean(along**2 * along) / (np.mean(along**2) ** 1.5 + 1e-30), n

    skews, n_independent = np.array(list(in_threads(skew, beads))).T
    return bool(np.average(skews, weights=n_independent) > BEYOND_CHANCE * np.sqrt(6 / np.sum(n_independent)))
